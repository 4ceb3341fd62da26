"""The lines and cells of a text file, as people, spreadsheets and instruments save them."""

import csv
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from qcodes_parity._util.text import text_encoding
from qcodes_parity.errors import FileFormatError

# The longest line, in characters. A whole signal may stand in one line, which is held in memory.
MAX_LINE = 64 << 20
# In the order in which they are tried. Commas and spaces come last, since they also occur in cells.
DELIMITERS = ("\t", ";", "|", ",", " ")
# The characters that are read at a time.
_CHUNK = 1 << 20
_LONGEST_NUMBER = 400  # a float with all its digits, and no exponent
# A spreadsheet's error values, such as #N/A and #DIV/0!, are damage and not comments.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|#{3,}[,;\t])|%|!|//|```")
# Digits with any marks for decimals and thousands, and an exponent that may be Fortran's D.
_NUMBER = re.compile(
    r"[+-]?(\d[\d.,'’ ]*|[.,]\d+)([eEdD][+-]?\d+)?|[+-]?(nan|inf|infinity)", re.I | re.A
)
# Turns typographic minus signs into "-". Drops byte-order marks, zero-width spaces and Ctrl-Z, with
# which DOS programs end a file.
_PLAIN = str.maketrans("−–", "--", "\ufeff\u200b\x1a")
_TWO_DECIMAL_COMMAS = re.compile(r"\d,\d{1,30} +[+-]?\d{1,30},\d")

# Lines, with the number of lines that come before them.
Chunk = tuple[int, list[str]]


def chunks_of(path: Path) -> Iterator[Chunk]:
    """The file's lines, about a megabyte at a time."""
    number = 0
    unfinished = [""]  # the pieces of a line whose end has not been read yet
    with path.open(encoding=text_encoding(path), errors="replace") as file:
        while text := file.read(_CHUNK):
            if not text.isascii() or "\x1a" in text:
                text = unicodedata.normalize("NFKC", text).translate(_PLAIN)
            *lines, last = text.split("\n")
            if lines:
                lines[0] = "".join([*unfinished, lines[0]])
                unfinished = []
                yield number, lines
            unfinished.append(last)
            number += len(lines)
            if sum(map(len, unfinished)) > MAX_LINE:
                raise FileFormatError(f"{path} has a line over the limit of {MAX_LINE >> 20} MB")
    yield number, ["".join(unfinished)]


def parts_of_line(line: str, delimiter: str) -> Iterator[list[str]]:
    """The cells of a line that may be millions of cells long, about a megabyte at a time."""
    line = line.rstrip(f" {delimiter}")
    start = 0
    while start < len(line):
        end = line.find(delimiter, start + _CHUNK)
        end = len(line) if end < 0 else end
        yield cells_of(line[start:end], delimiter)
        start = end + 1


def cells_of(line: str, delimiter: str) -> list[str]:
    """The cells of a line, without quotes, padding, and the empty cells at the line's end."""
    if delimiter == " ":
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    elif '"' in line:
        cells = _quoted_cells(line, delimiter)
    else:
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line.lstrip()))


def is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"')


def is_number(cell: str) -> bool:
    return len(cell) <= _LONGEST_NUMBER and bool(_NUMBER.fullmatch(cell))


def has_spaced_decimal_commas(line: str) -> bool:
    """Whether the line is like "1,5 2,5", where the commas must not be taken for delimiters."""
    return bool(_TWO_DECIMAL_COMMAS.search(line))


def number_in(cell: str, decimal: str) -> float:
    """Read a number with this decimal mark, and perhaps with marks between its thousands."""
    if not is_number(cell):
        raise ValueError(cell)
    thousands = "," if decimal == "." else "."
    grouped_in_threes = rf"[+-]?[1-9]\d{{0,2}}([{thousands}'’ ]\d{{3}})+(\{decimal}\d*)?"
    if re.fullmatch(grouped_in_threes, cell):
        cell = re.sub(rf"[^\d+\-{decimal}]", "", cell)
    elif decimal == "," and "." in cell:
        raise ValueError(cell)
    return float(re.sub("[dD]", "e", cell.replace(decimal, ".")))


def _quoted_cells(line: str, delimiter: str) -> list[str]:
    """The cells of a line that has quotes, within which the delimiter may stand."""
    # The csv module limits the length of a cell. That limit is shared by the whole process, so it
    # is left alone. A cell so long is a note, of which the start will do.
    longest = csv.field_size_limit() // 4
    if len(line) > longest:
        line = re.sub(r'"[^"]*"', lambda quoted: quoted[0][:-1][:longest] + '"', line)
    try:
        return next(
            csv.reader([line.replace("\0", "")], delimiter=delimiter, skipinitialspace=True)
        )
    except csv.Error:
        return [cell.strip('" ') for cell in line.split(delimiter)]
