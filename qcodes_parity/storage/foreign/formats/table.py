"""Tables of numbers in text files.

The text is parsed once, a piece at a time, into a scratch file of binary rows. After that a table
is an array like any other: its length is known, and any part of it can be read.
"""

import contextlib
import itertools
import math
import re
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.contents import COLUMN, COLUMN_UNITS, FIRST_COLUMN, ROW, Contents
from qcodes_parity.storage.foreign.formats.labelled import in_memory, labelled, on_disk
from qcodes_parity.storage.foreign.formats.table_layout import find_layout
from qcodes_parity.storage.foreign.labels import Label
from qcodes_parity.storage.foreign.text import (
    Chunk,
    cells_of,
    chunks_of,
    is_blank,
    is_comment,
    is_number,
    number_in,
    parts_of_line,
)

# A table that is wider than this has a signal or a shot in each row.
_MOST_COLUMNS = 64
# If such a table has more unnamed rows than this, they are not taken for channels.
_MOST_SIGNALS_IN_ROWS = 8
_MOST_TABLES = 1000
# Fewer rows of numbers than this are part of a header, and no table of their own.
_FEWEST_ROWS_OF_A_TABLE = 6
# The characters of a line that are searched for numbers, to tell a row from a heading.
_START_OF_A_LINE = 200
_SCRATCH_KEPT_IN_MEMORY = 16 << 20
# A line that closes a table, such as "END" or "!END_OF_DATA".
_END = re.compile(r"\W*END(\b|_)[^\d]*", re.I)
_NUMBERS_IN_A_LINE = re.compile(r"(?<![\w.])[+-]?\.?\d[\w.+-]*")


def read_table(path: Path, decimal: str | None) -> Contents:
    """The file's one table, as one array."""
    table = TextTable(path, partial(chunks_of, path), decimal, least_columns=1)
    return Contents({"": _array_of(table)}, table.layout.settings)


def read_stacked_tables(path: Path, decimal: str | None) -> Contents:
    """Each table of a file, such as the traces that a network analyser writes under one another."""
    arrays = {}
    for number, (start, stop) in enumerate(_table_spans(path), 1):
        chunks = partial(_chunks_between, path, start, stop)
        table = TextTable(path, chunks, decimal, least_columns=2)
        arrays[str(number)] = _array_of(table).assign_attrs(title=table.layout.title)
    return Contents(arrays)


class TextTable:
    """Finds the layout from the first lines, then streams the rows.

    A row that cannot be read is an error, and is never skipped.

    Args:
        path: The file, for messages.
        chunks: Gives the table's lines from the start, each time that it is called.
        decimal: The decimal mark, if the user gave it.
        least_columns: The fewest columns of numbers that count as a table.
    """

    def __init__(
        self,
        path: Path,
        chunks: Callable[[], Iterator[Chunk]],
        decimal: str | None,
        least_columns: int,
    ) -> None:
        self._path = path
        self._chunks = chunks
        try:
            self.layout = find_layout(chunks(), decimal, least_columns)
        except FileFormatError as error:
            raise error if str(path) in str(error) else self.refusal(str(error)) from None
        self.labels = self.layout.labels

    def blocks(self) -> Iterator[Floats]:
        """The table's numbers, as arrays of shape `(rows, columns)`."""
        ended_at = None  # the number of the line that says END
        for number, lines in self._body():
            if ended_at is None:
                end = _closing_line(lines)
                yield self._parse(lines[:end], number)
                if end is None:
                    continue
                ended_at = number + end + 1
                lines = lines[end:]
            if any(map(self._holds_data, lines)):
                raise self.refusal(f"holds several tables: one ends at line {ended_at}")

    def long_rows(self) -> Iterator[tuple[str, Floats]]:
        """For a table with a signal in each row: the text at the row's start, and its numbers."""
        first_column = self.layout.columns[0]
        for first, lines in self._body():
            for number, line in enumerate(lines, first + 1):
                if is_comment(line) or is_blank(line):
                    continue
                parts = parts_of_line(line, self.layout.delimiter)
                start = next(parts, [])
                try:
                    cells = itertools.chain([start[first_column:]], parts)
                    values = np.concatenate([self._finite_numbers(part) for part in cells])
                except ValueError:
                    raise self.refusal(
                        f"line {number} holds a cell that is no finite number"
                    ) from None
                yield start[0] if start and first_column else "", values

    def refusal(self, words: str) -> FileFormatError:
        return FileFormatError(f"{self._path} {words}")

    def _body(self) -> Iterator[Chunk]:
        """The lines from the table's first row on."""
        for number, lines in self._chunks():
            skip = max(self.layout.first_line - number, 0)
            yield number + skip, lines[skip:]

    def _holds_data(self, line: str) -> bool:
        cells = [] if is_comment(line) else cells_of(line, self.layout.delimiter)
        return all(c < len(cells) and is_number(cells[c]) for c in self.layout.columns)

    def _finite_numbers(self, cells: list[str]) -> Floats:
        values = None
        if self.layout.decimal == ".":
            with contextlib.suppress(ValueError):
                values = np.array(cells, float)
        if values is None:
            values = np.array([number_in(cell, self.layout.decimal) for cell in cells])
        if not np.isfinite(values).all():
            raise ValueError("not finite")
        return values

    def _parse(self, lines: list[str], first: int) -> Floats:
        """The numbers in some lines, before which come `first` lines of the file."""
        with contextlib.suppress(ValueError):  # the careful way finds the line, or copes with it
            return self._parse_plain([line for line in lines if line])
        return self._parse_carefully(lines, first)

    def _parse_carefully(self, lines: list[str], first: int) -> Floats:
        """Parse cell by cell, passing over comments and repeated headers."""
        columns = self.layout.columns
        decimal = self.layout.decimal
        rows = []
        for number, line in enumerate(lines, first + 1):
            cells = [] if is_comment(line) else cells_of(line, self.layout.delimiter)
            if not cells:
                continue
            if cells in self.layout.header and any(label.is_time for label in self.labels):
                continue  # the times tell whether what follows is another shot
            try:
                rows.append([number_in(cells[c], decimal) for c in columns])
                if not all(map(math.isfinite, rows[-1])) or self._has_stray_number(cells):
                    raise ValueError(line)
            except (ValueError, IndexError):
                raise self.refusal(
                    f"line {number} is cut short, or does not hold {len(columns)} finite "
                    f"numbers with the decimal mark {decimal!r}: {line.strip()[:60]!r}"
                ) from None
        return np.array(rows).reshape(-1, len(columns))

    def _has_stray_number(self, cells: list[str]) -> bool:
        """Outside the columns, a number may only be the value of a setting named just before it."""
        columns = self.layout.columns
        for c, cell in enumerate(cells):
            if c not in columns and is_number(cell):
                name = cells[c - 1] if c and c - 1 not in columns else ""
                if not name or is_number(name):
                    return True
        return False

    def _parse_plain(self, lines: list[str]) -> Floats:
        """Parse with numpy, which is many times faster, lines that hold only finite numbers.

        Raises `ValueError` for anything else. A line that numpy might pass over, or misread, is
        replaced by "?" to make sure of that.
        """
        columns = self.layout.columns
        delimiter = None if self.layout.delimiter == " " else self.layout.delimiter
        if self.layout.decimal == ",":
            if delimiter == "," or any("." in line for line in lines):
                raise ValueError("not plain")
            lines = [line.replace(",", ".") for line in lines]
        if delimiter and columns[0]:  # the rows start with empty cells, which stand under settings
            indent = delimiter * columns[0]
            lines = [line[len(indent) :] if line.startswith(indent) else "" for line in lines]
            lines = [line or "?" for line in lines]
        has_gaps = np.ptp(columns) >= len(columns)  # text stands between the columns of numbers
        if not any(line.strip() for line in lines) or has_gaps:
            raise ValueError("not plain")
        if columns[0] and not delimiter:
            raise ValueError("not plain")
        if delimiter and lines[0].endswith(delimiter):
            lines = [line.rstrip(delimiter) or "?" for line in lines]
        values = np.loadtxt(lines, delimiter=delimiter, comments=None, quotechar='"', ndmin=2)
        if values.shape[1] != len(columns) or not np.isfinite(values).all():
            raise ValueError("not plain")
        return values


class Rows:
    """Rows of numbers in a scratch file, which stays in memory while it is small."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.count = 0
        self._file = tempfile.SpooledTemporaryFile(_SCRATCH_KEPT_IN_MEMORY)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def append(self, block: Floats) -> None:
        self._file.write(np.asarray(block, np.float64).tobytes())
        self.count += len(block)

    def read(self, start: int, stop: int, columns: slice = slice(None)) -> Floats:
        """Some `columns` of the rows from `start` to `stop`.

        A row may be very long, so of a single row only those columns are fetched from the file.
        """
        first = start * self.width
        if stop - start == 1:
            left, right, step = columns.indices(self.width)
            return self._values(first + left, max(right - left, 0))[None, ::step]
        count = max(stop - start, 0)
        return self._values(first, count * self.width).reshape(count, self.width)[:, columns]

    def _values(self, first: int, count: int) -> Floats:
        values = np.empty(count)
        with self._lock:
            self._file.seek(first * values.itemsize)
            self._file.readinto(values.data)
        return values


def spooled(table: TextTable) -> Rows:
    """Parse the whole table into a scratch file."""
    rows = Rows(len(table.labels))
    for block in table.blocks():
        rows.append(block)
    return rows


def as_array(rows: Rows, labels: Sequence[Label], shots: int = 1) -> xr.DataArray:
    """The table with its columns' labels, cut into `shots` of one length."""
    length = rows.count // shots

    def read(index: tuple[slice, ...]) -> NDArray[Any]:
        wanted_shots, wanted_rows, wanted_columns = index
        start, stop, step = wanted_rows.indices(length)
        first_rows = range(0, rows.count, max(length, 1))[wanted_shots]
        return np.array(
            [rows.read(first + start, first + stop, wanted_columns)[::step] for first in first_rows]
        )

    variable = on_disk((shots, length, rows.width), float, read, ("shot", ROW, COLUMN))
    return labelled(variable[0] if shots == 1 else variable, _column_coordinates(labels))


def _array_of(table: TextTable) -> xr.DataArray:
    if len(table.labels) <= _MOST_COLUMNS:
        return as_array(spooled(table), table.labels)
    names = []
    rows = None
    for name, values in table.long_rows():
        rows = rows or Rows(len(values))
        if len(values) != rows.width:
            raise table.refusal(
                f"has a row that is cut short: the first holds {rows.width} numbers, but row "
                f"{rows.count + 1} holds {len(values)}"
            )
        rows.append(values[None])
        names.append(name)
    if rows is None:
        raise table.refusal("holds no table of numbers")
    return _array_of_long_rows(rows, names, table.labels[0])


def _array_of_long_rows(rows: Rows, names: list[str], first_column: Label) -> xr.DataArray:
    """A few long rows, or named ones, are signals. What many of them are, the file does not say."""

    def read(index: tuple[slice, ...]) -> NDArray[Any]:
        return np.concatenate([rows.read(n, n + 1, index[1]) for n in range(rows.count)[index[0]]])

    shape = (rows.count, rows.width)
    if rows.count > (_MOST_COLUMNS if all(names) else _MOST_SIGNALS_IN_ROWS):
        return labelled(on_disk(shape, float, read)).assign_attrs({FIRST_COLUMN: first_column})
    coordinates = _column_coordinates([Label.parse(name) for name in names])
    return labelled(on_disk(shape, float, read, (COLUMN, ROW)), coordinates)


def _column_coordinates(labels: Sequence[Label]) -> dict[str, xr.Variable]:
    return {
        COLUMN: in_memory(np.array([label.text for label in labels], object), [COLUMN]),
        COLUMN_UNITS: in_memory(np.array([label.unit for label in labels], object), [COLUMN]),
    }


def _closing_line(lines: list[str]) -> int | None:
    """The index of the first line that says END, if there is one."""
    for index, line in enumerate(lines):
        if "N" in line and _END.fullmatch(line):  # the first test is much the faster
            return index
    return None


def _table_spans(path: Path) -> list[tuple[int, float]]:
    """For each table, the span of its lines. A new one begins with words, after rows of numbers."""
    starts = [0]
    rows = 0
    for first, lines in chunks_of(path):
        for number, line in enumerate(lines, first):
            numbers = _NUMBERS_IN_A_LINE.findall(line[:_START_OF_A_LINE])
            if len(numbers) >= 2 and not is_comment(line):
                rows += 1
            elif rows >= _FEWEST_ROWS_OF_A_TABLE and _starts_a_table(line):
                starts.append(number)
                rows = 0
    if rows < _FEWEST_ROWS_OF_A_TABLE and len(starts) > 1:
        starts.pop()  # only closing words, which the table itself must judge
    if len(starts) > _MOST_TABLES:
        raise FileFormatError(f"{path} is over the limit of {_MOST_TABLES} tables")
    return list(zip(starts, [*starts[1:], math.inf], strict=True))


def _chunks_between(path: Path, start: int, stop: float) -> Iterator[Chunk]:
    for number, lines in chunks_of(path):
        if number >= stop:
            return
        skip = max(start - number, 0)
        yield number + skip, lines[skip : int(min(stop - number, len(lines)))]


def _starts_a_table(line: str) -> bool:
    """Whether the line begins with a word of three letters or more, and is no comment or END."""
    is_aside = _END.fullmatch(line) or is_comment(line)
    return bool(re.match(r"[\s\"!#]*[^\W\d]{3}", line)) and not is_aside
