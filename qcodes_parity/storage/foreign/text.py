"""Tables of numbers in text files, as people, spreadsheets and oscilloscopes save them."""

import contextlib
import csv
import math
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qcodes_parity._text import text_encoding
from qcodes_parity._validation import Floats
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.labels import Label, is_unit
from qcodes_parity.storage.foreign.settings import step_in_rows

MAX_LINE = 64 << 20
MAX_PREAMBLE_LINES = 1000
_CHUNK = 1 << 20
_SAMPLE_ROWS = 30
_DELIMITERS = ("\t", ";", "|", ",", " ")
# A spreadsheet's error values, such as #N/A and #DIV/0!, are damage and not comments.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|#{3,}[,;\t])|%|!|//|```)")
_SETTING = re.compile(r"[^\W\d]{2,}([ _][^\W\d]+)+\W*|dt\b.*")
_NUMBER = re.compile(r"[+-]?(\d[\d.,'’ ]*|[.,]\d+)([eEdD][+-]?\d+)?|[+-]?(nan|inf|infinity)", re.I)
_PLAIN = str.maketrans("−–", "--", "\ufeff\u200b\x1a")
_END = re.compile(r"\W*END(\b|_)[^\d]*", re.I)
_NUMBERS_IN_A_LINE = re.compile(r"(?<![\w.])[+-]?\.?\d[\w.+-]*")
_LONG_LINE, _CELLS_OF_A_LONG_LINE = 20_000, 100
_SETTING_ROWS = 60  # of the table, beside which settings may stand


class TextTable:
    """Finds the delimiter, decimal mark and header from the file's start, then streams its rows.

    Attributes:
        labels: One for each column of numbers; empty text where the file names none.
        preamble: The cells of the lines above the table.
        step: The seconds between samples, if a setting above or beside the table gives them.
    """

    def __init__(
        self,
        path: Path,
        decimal: str | None = None,
        *,
        lines: tuple[int, float] = (0, math.inf),
        least_columns: int = 2,
    ) -> None:
        """Of the file's `lines`, only those from the first to before the second are read."""
        if decimal not in (None, ".", ","):
            raise ValueError(f"the decimal mark is '.' or ',', got {decimal!r}")
        self._path, self._span, self._least_columns = path, lines, least_columns
        head: list[str] = []
        for _, chunk in self._chunks():
            head += map(_shortened, chunk)
            if len(head) > 2 * MAX_PREAMBLE_LINES + _SAMPLE_ROWS:
                break
        filled = [(n, line) for n, line in enumerate(head, lines[0]) if line.strip(' \t,;|"')]
        filled = filled[: MAX_PREAMBLE_LINES + _SAMPLE_ROWS]
        self._delimiter, self._columns = self._layout([line for _, line in filled])
        rows = [self._split(line) for _, line in filled]
        is_data = [
            self._is_data(row) and not _is_comment(line)
            for row, (_, line) in zip(rows, filled, strict=True)
        ]
        if not any(is_data):
            raise self._refusal("holds no table of numbers")
        first = is_data.index(True)
        later = [k for k in range(first + 1, len(rows)) if is_data[k]][:_SAMPLE_ROWS]
        if _numbers_columns(rows[first], [rows[k] for k in later], self._columns):
            first = later[0]
        self._first_line, self._width = filled[first][0], len(rows[first])
        cells = [rows[k][c] for k in range(first, len(rows)) if is_data[k] for c in self._columns]
        self._decimal = decimal or self._decimal_mark(cells)
        self._row_names = [row[0] for row in rows[first:]] if self._columns[0] else []
        self.labels = self._header([line for _, line in filled[max(first - 3, 0) : first]])
        self.preamble = [row for row in rows[:first] if row]
        settings = rows[: first + _SETTING_ROWS]
        if self._delimiter == " ":  # a name may have several words
            settings += [
                re.split(r"\s*[:=]\s*|\s+(?=[\d.])", line, maxsplit=1) for _, line in filled[:first]
            ]
        self.step = step_in_rows(settings, self._setting, self._columns)

    def blocks(self) -> Iterator[Floats]:
        """`(rows, columns)` arrays. A row that cannot be read is an error, never skipped."""
        ended_at = None
        for number, lines in self._chunks():
            skip = max(self._first_line - number, 0)
            lines, number = lines[skip:], number + skip
            if ended_at is None:
                closing = (
                    n for n, line in enumerate(lines) if "N" in line and _END.fullmatch(line)
                )
                end = next(closing, None)
                if len(values := self._parse(lines[:end], number)):
                    yield values
                lines, ended_at = ([], None) if end is None else (lines[end:], number + end + 1)
            if any(self._is_data(self._split(line)) for line in lines):
                raise self._refusal(f"holds several tables: one ends at line {ended_at}")

    def rows(self) -> Iterator[Floats]:
        """For a table with a signal in each row, which may be millions of cells long."""
        for number, lines in self._chunks():
            for n, line in enumerate(lines, number):
                if n < self._first_line or _is_comment(line) or not line.strip(' \t,;|"'):
                    continue
                try:
                    yield np.concatenate(list(self._parts_of_row(line)))
                except ValueError:
                    raise self._refusal(
                        f"line {n + 1} holds a cell that is no finite number"
                    ) from None

    def row_names(self, count: int) -> list[str]:
        """For a table with a signal in each row, the text at the start of each."""
        return (self._row_names + [""] * count)[:count]

    def number(self, cell: str) -> float:
        mark = self._decimal
        grouped = rf"[+-]?[1-9]\d{{0,2}}([{',' if mark == '.' else '.'}'’ ]\d{{3}})+(\{mark}\d*)?"
        if re.fullmatch(grouped, cell):
            cell = re.sub(rf"[^\d+\-{mark}]", "", cell)
        elif not _NUMBER.fullmatch(cell) or (mark == "," and "." in cell):
            raise ValueError(cell)
        return float(re.sub("[dD]", "e", cell.replace(mark, ".")))

    def _setting(self, cell: str) -> float:
        """An instrument may write its settings with a point, whatever the table has."""
        return float(cell) if re.fullmatch(r"[^,]*[eE][^,]*", cell) else self.number(cell)

    def _parts_of_row(self, line: str) -> Iterator[Floats]:
        start, line = 0, line.rstrip(f" {self._delimiter}")
        while start < len(line):
            end = line.find(self._delimiter, start + _CHUNK)
            end = len(line) if end < 0 else end
            cells = self._split(line[start:end])[self._columns[0] if start == 0 else 0 :]
            try:
                if self._decimal != ".":
                    raise ValueError("not plain")
                values = np.array(cells, float)
            except ValueError:
                values = np.array([self.number(cell) for cell in cells])
            if not np.isfinite(values).all():
                raise ValueError("not finite")
            yield values
            start = end + 1

    def _chunks(self) -> Iterator[tuple[int, list[str]]]:
        first, stop = self._span
        for number, lines in _lines_of(self._path):
            if number >= stop:
                return
            skip = max(first - number, 0)
            yield number + skip, lines[skip : int(min(stop - number, len(lines)))]

    def _split(self, line: str, delimiter: str | None = None) -> list[str]:
        delimiter = delimiter or self._delimiter
        if delimiter == " ":
            cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
        elif '"' in line:
            cells = next(
                csv.reader([line.replace("\0", "")], delimiter=delimiter, skipinitialspace=True)
            )
        else:
            cells = line.split(delimiter)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def _layout(self, lines: list[str]) -> tuple[str, list[int]]:
        """The first delimiter under which most late lines hold numbers in the same places."""
        sample = [line for line in lines if not _is_comment(line)][-_SAMPLE_ROWS:]
        for delimiter in _DELIMITERS:
            shapes = [
                tuple(
                    k
                    for k, cell in enumerate(self._split(line, delimiter))
                    if _NUMBER.fullmatch(cell)
                )
                for line in sample
            ]
            usual = max(set(shapes), key=shapes.count, default=())
            # Only a space is left between the halves of two numbers with decimal commas.
            halves = delimiter == "," and re.search(
                r"\d,\d+ +[+-]?\d+,\d", sample[-1] if sample else ""
            )
            if len(usual) >= 2 and 2 * shapes.count(usual) >= len(shapes) and not halves:
                return delimiter, list(usual)
        alone = [line for line in sample if _NUMBER.fullmatch(line.strip(' \t,;"'))]
        if self._least_columns == 1 and 2 * len(alone) >= max(len(sample), 1):
            marked = [mark for line in (alone[-1], *lines) for mark in "\t;," if mark in line]
            delimiter = marked[0] if marked else ","
            return delimiter, [len(self._split(alone[-1], delimiter)) - 1]
        raise self._refusal(
            f"holds no table of two or more columns of numbers within {MAX_PREAMBLE_LINES} lines"
        )

    def _is_data(self, row: list[str]) -> bool:
        return len(row) > self._columns[-1] and all(
            _NUMBER.fullmatch(row[c]) for c in self._columns
        )

    def _decimal_mark(self, cells: list[str]) -> str:
        for cell in cells:
            if "." in cell and "," in cell:
                return max(".,", key=cell.rfind)
        marks = [mark for mark in ".," if any(mark in cell for cell in cells)]
        for mark in marks:
            marked = [cell for cell in cells if mark in cell]
            if any(cell.count(mark) > 1 for cell in marked):
                return "," if mark == "." else "."
            if not all(
                re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}\{mark}\d{{3}}", cell) for cell in marked
            ):
                return mark
        if not marks or (marks == ["."] and self._delimiter != ";"):
            return "."
        example = next(cell for cell in cells if marks[0] in cell)
        raise self._refusal(
            f"is ambiguous: is {example!r} a decimal or thousands? Give the decimal mark with "
            "--decimal . or --decimal ,"
        )

    def _header(self, lines: list[str]) -> list[Label]:
        """From the lines just above the data: names, perhaps with a row of units under them."""
        units = [""] * len(self._columns)
        for line in reversed(lines):
            text = re.sub(r"^\s*[#%!/]+(?![,;\t])", "", line) if _is_comment(line) else line
            row = self._split(text)
            if self._delimiter == " ":
                row = re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?', text)
            cells = [(row + [""] * self._width)[c].strip('"') for c in self._columns]
            # Small whole numbers, such as an oscilloscope's channels, can be names.
            numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
            named = all(re.fullmatch(r"[0-8]|12|23", cell) for cell in numbers)
            if not named or (_NUMBER.fullmatch(cells[0]) and len(numbers) < len(cells)):
                if line is lines[-1] and not (_is_comment(line) or _SETTING.fullmatch(row[0])):
                    raise self._refusal(f"has a damaged first row: {line.strip()[:60]!r}")
            elif not any(units) and _are_units(cells):
                units = [cell if is_unit(cell) else "" for cell in cells]
            elif self._columns[-1] < len(row) <= self._width + (0 if self._delimiter == " " else 2):
                return list(map(Label.parse, cells, units))
        return [Label.parse("", unit) for unit in units]

    def _parse(self, lines: list[str], first: int) -> Floats:
        with contextlib.suppress(ValueError):  # the careful way finds the line, or copes with it
            return self._parse_clean([line for line in lines if line])
        rows = []
        for number, line in enumerate(lines, first + 1):
            if not (cells := self._split(line)) or _is_comment(line):
                continue
            try:
                rows.append([self.number(cells[c]) for c in self._columns])
                if not all(map(math.isfinite, rows[-1])) or self._has_stray_number(cells):
                    raise ValueError(line)
            except (ValueError, IndexError):
                raise self._refusal(
                    f"line {number} is cut short, or does not hold {len(self._columns)} finite "
                    f"numbers with the decimal mark {self._decimal!r}: {line.strip()[:60]!r}"
                ) from None
        return np.array(rows).reshape(-1, len(self._columns))

    def _has_stray_number(self, cells: list[str]) -> bool:
        """Outside the columns, a number may only be the value of a setting named just before it."""
        for c, cell in enumerate(cells):
            if c not in self._columns and _NUMBER.fullmatch(cell):
                name = cells[c - 1] if c and c - 1 not in self._columns else ""
                if not name or _NUMBER.fullmatch(name):
                    return True
        return False

    def _parse_clean(self, lines: list[str]) -> Floats:
        """Many times faster, for lines that hold nothing but finite numbers."""
        delimiter = None if self._delimiter == " " else self._delimiter
        if self._decimal == ",":
            if delimiter == "," or any("." in line for line in lines):
                raise ValueError("not plain")
            lines = [line.replace(",", ".") for line in lines]
        if delimiter and self._columns[0]:  # the empty cells under settings
            blank = delimiter * self._columns[0]
            lines = [line[len(blank) :] if line.startswith(blank) else "?" for line in lines]
        if not any(line.strip() for line in lines) or np.ptp(self._columns) >= len(self._columns):
            raise ValueError("not plain")
        if self._columns[0] and not delimiter:
            raise ValueError("not plain")
        if delimiter and lines[0].endswith(delimiter):
            lines = [line.rstrip(delimiter) or "?" for line in lines]
        values = np.loadtxt(lines, delimiter=delimiter, comments=None, quotechar='"', ndmin=2)
        if values.shape[1] != len(self._columns) or not np.isfinite(values).all():
            raise ValueError("not plain")
        return values

    def _refusal(self, words: str) -> FileFormatError:
        return FileFormatError(f"{self._path} {words}")


def table_spans(path: Path) -> list[tuple[int, float]]:
    """For each table of a file, its lines: a new one begins with words, after rows of numbers."""
    starts, rows = [0], 0
    for number, lines in _lines_of(path):
        for n, line in enumerate(lines, number):
            if len(_NUMBERS_IN_A_LINE.findall(line[:200])) >= 2 and not _is_comment(line):
                rows += 1
            elif rows > 5 and re.match(r"[\s\"!#]*[^\W\d]{3}", line) and not _is_aside(line):
                starts, rows = [*starts, n], 0
    if rows <= 5 and len(starts) > 1:  # only closing words, which the table itself must judge
        starts.pop()
    return list(zip(starts, [*starts[1:], math.inf], strict=True))


def _is_aside(line: str) -> bool:
    return bool(_END.fullmatch(line)) or _is_comment(line)


def _lines_of(path: Path) -> Iterator[tuple[int, list[str]]]:
    """In chunks, each with the number of lines before it."""
    number, rest = 0, [""]
    with path.open(encoding=text_encoding(path), errors="replace") as file:
        while text := file.read(_CHUNK):
            if not text.isascii() or "\x1a" in text:
                text = unicodedata.normalize("NFKC", text).translate(_PLAIN)
            *lines, last = text.split("\n")
            if lines:
                lines[0], rest = "".join([*rest, lines[0]]), []
                yield number, lines
            rest.append(last)
            number += len(lines)
            if sum(map(len, rest)) > MAX_LINE:
                raise FileFormatError(f"{path} has a line over the limit of {MAX_LINE >> 20} MB")
    yield number, ["".join(rest)]


def _shortened(line: str) -> str:
    """The start of a very long line, which is enough to tell its layout."""
    start = line[:_LONG_LINE]
    has_decimal_commas = re.search(r"\d,\d+ +[+-]?\d+,\d", start)
    for delimiter in _DELIMITERS if len(line) > _LONG_LINE else ():
        cells = start.split() if delimiter == " " else start.split(delimiter)
        if len(cells) > _CELLS_OF_A_LONG_LINE and not (delimiter == "," and has_decimal_commas):
            return delimiter.join(cells[:_CELLS_OF_A_LONG_LINE])
    return start


def _are_units(cells: list[str]) -> bool:
    """Under the name of a counter there may be a word such as "Sequence"."""
    others = [cell for cell in cells if not is_unit(cell) and cell not in "-"]
    if len(others) == 1 and any(map(is_unit, cells)):
        return Label.parse(others[0]).is_index
    return any(cells) and not others


def _is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def _numbers_columns(row: list[str], following: list[list[str]], columns: list[int]) -> bool:
    """Whether `row` is a header: the 0, 1, 2 of pandas, or an oscilloscope's channels."""
    has_fractions = [
        any(not cells[c].lstrip("+-").isdigit() for cells in following) for c in columns
    ]
    if row == [str(k) for k in range(len(row))]:
        return has_fractions[-1]
    names = [row[c] for c in columns]
    are_channels = all(re.fullmatch("[1-8]", name) for name in names)
    return are_channels and names == sorted(set(names)) and all(has_fractions)
