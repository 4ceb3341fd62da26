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
_INTERVAL = re.compile(r"\W*(sample ?interval|sampling interval|x ?increment|dt)\b", re.I)


class TextTable:
    """Finds the delimiter, decimal mark and header from the file's start, then streams its rows.

    Attributes:
        labels: One for each column of numbers; empty text where the file names none.
        interval: The cells of a preamble line that gives the time between samples.
    """

    def __init__(self, path: Path, decimal: str | None = None) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f"the decimal mark is '.' or ',', got {decimal!r}")
        self._path, self._encoding = path, text_encoding(path)
        head: list[str] = []
        for _, lines in self._chunks():
            head += lines
            if len(head) > 2 * MAX_PREAMBLE_LINES + _SAMPLE_ROWS:
                break
        filled = [(n, line) for n, line in enumerate(head) if line.strip(' \t,;|"')]
        filled = filled[: MAX_PREAMBLE_LINES + _SAMPLE_ROWS]
        self._delimiter, self._columns = self._layout([line for _, line in filled])
        rows = [self._split(line) for _, line in filled]
        is_data = [
            self._is_data(row) and not _is_comment(line)
            for row, (_, line) in zip(rows, filled, strict=True)
        ]
        first = is_data.index(True)
        first += _counts_columns(rows[first], rows[first + 1 : first + _SAMPLE_ROWS])
        self._first_line, self._width = filled[first][0], len(rows[first])
        cells = [rows[k][c] for k in range(first, len(rows)) if is_data[k] for c in self._columns]
        self._decimal = decimal or self._decimal_mark(cells)
        self._row_names = [row[0] for row in rows[first:]] if self._columns[0] else []
        self.labels = self._header([line for _, line in filled[max(first - 3, 0) : first]])
        self.interval = next((row for row in rows[:first] if row and _INTERVAL.match(row[0])), None)

    def blocks(self) -> Iterator[Floats]:
        """`(rows, columns)` arrays. A row that cannot be read is an error, never skipped."""
        for number, lines in self._chunks():
            skip = max(self._first_line - number, 0)
            if len(values := self._parse(lines[skip:], number + skip)):
                yield values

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

    def _chunks(self) -> Iterator[tuple[int, list[str]]]:
        number, rest = 0, ""
        with self._path.open(encoding=self._encoding, errors="replace") as file:
            while text := file.read(_CHUNK):
                if not text.isascii() or "\x1a" in text:
                    text = unicodedata.normalize("NFKC", text).translate(_PLAIN)
                *lines, rest = (rest + text).split("\n")
                if len(rest) > MAX_LINE:
                    raise self._refusal(f"has a line over the limit of {MAX_LINE >> 20} MB")
                yield number, lines
                number += len(lines)
        yield number, [rest]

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
            if not named or (row and _NUMBER.fullmatch(row[0]) and len(numbers) < len(cells)):
                if line is lines[-1] and not (_is_comment(line) or _SETTING.fullmatch(row[0])):
                    raise self._refusal(f"has a damaged first row: {line.strip()[:60]!r}")
            elif not any(units) and any(cells) and all(is_unit(c) or c in "-" for c in cells):
                units = [cell.strip("-") for cell in cells]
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
                others = (cell for c, cell in enumerate(cells) if c not in self._columns)
                if not all(map(math.isfinite, rows[-1])) or any(map(_NUMBER.fullmatch, others)):
                    raise ValueError(line)
            except (ValueError, IndexError):
                raise self._refusal(
                    f"line {number} is cut short, or does not hold {len(self._columns)} finite "
                    f"numbers with the decimal mark {self._decimal!r}: {line.strip()[:60]!r}"
                ) from None
        return np.array(rows).reshape(-1, len(self._columns))

    def _parse_clean(self, lines: list[str]) -> Floats:
        """Many times faster, for lines that hold nothing but finite numbers."""
        delimiter = None if self._delimiter == " " else self._delimiter
        if self._decimal == ",":
            if delimiter == "," or any("." in line for line in lines):
                raise ValueError("not plain")
            lines = [line.replace(",", ".") for line in lines]
        if len(self._columns) != self._width or not any(line.strip() for line in lines):
            raise ValueError("not plain")
        if delimiter and lines[0].endswith(delimiter):
            lines = [line.rstrip(delimiter) or "?" for line in lines]
        values = np.loadtxt(lines, delimiter=delimiter, comments=None, quotechar='"', ndmin=2)
        if values.shape[1] != self._width or not np.isfinite(values).all():
            raise ValueError("not plain")
        return values

    def _refusal(self, words: str) -> FileFormatError:
        return FileFormatError(f"{self._path} {words}")


def _is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def _counts_columns(row: list[str], following: list[list[str]]) -> bool:
    """Whether `row` is the 0, 1, 2 that pandas writes over columns without names."""
    fractions = any(not cell.lstrip("+-").isdigit() for cells in following for cell in cells[-1:])
    return row == [str(k) for k in range(len(row))] and fractions
