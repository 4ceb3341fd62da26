"""Finding a table in a text file's first lines: its delimiter, decimal mark, columns and rows."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from qcodes_parity._util.units import unit_factor
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.formats.loose_header import better_labels
from qcodes_parity.storage.foreign.formats.table_header import (
    HEADER_ROWS,
    LONGEST_SETTING,
    VALUE_AND_UNIT,
    Line,
    is_data,
    is_known_setting,
    labels_in,
    settings_among,
    title_in,
)
from qcodes_parity.storage.foreign.labels import Label, is_unit
from qcodes_parity.storage.foreign.text import (
    DELIMITERS,
    Chunk,
    cells_of,
    has_spaced_decimal_commas,
    is_blank,
    is_comment,
    is_number,
)

# The most lines above a table, not counting comments.
MAX_PREAMBLE_LINES = 1000
# The rows by which the layout is judged.
_SAMPLE_ROWS = 30
# Some oscilloscopes write their settings beside the table. This many rows are searched for them.
_SETTING_ROWS = 60
# A line of more characters than this is cut to its first cells, to judge the layout quickly.
_LONG_LINE = 20_000
_CELLS_OF_A_LONG_LINE = 100
# The characters of such a line that are searched for cells, since much of it may be padding.
_PADDED_LINE = 50 * _LONG_LINE

# A line that could be one number with a decimal comma, such as "1,25".
_DECIMAL_COMMA = re.compile(r";?[+-]?\d+(,\d+)?([eE][+-]?\d+)?;?")
# A line such as "1,05" or "-0,5", which is not how anyone writes two integers.
_NO_PAIR_OF_INTEGERS = re.compile(r"\s*([+-]?(0|[1-9]\d*),0\d+|-0,\d+)([eE][+-]?\d+)?\s*")
# A complex number as Python or MATLAB writes it, such as "(1+2j)".
_COMPLEX = re.compile(r"\(?[\d.eE+-]+[\d.] ?[+-] ?[\d.][\d.eE+-]*[ij]\)?")


@dataclass(frozen=True)
class Layout:
    """How a table is written.

    Attributes:
        columns: Which cells of a row hold the table's numbers, counted from 0.
        first_line: The number of lines above its first row.
        labels: A label for each column, whose text is empty where the file names none.
        settings: The settings above or beside the table that bear on the time between samples.
        header: The cells of the lines just above it, which may come again before each segment.
        title: The name of a network analyser's trace, if it stands above the table.
    """

    delimiter: str
    decimal: str
    columns: list[int]
    first_line: int
    labels: list[Label]
    settings: dict[str, Any]
    header: list[list[str]]
    title: str


def find_layout(chunks: Iterable[Chunk], decimal: str | None, least_columns: int) -> Layout:
    """Work out how the table is written. A refusal is worded to follow the file's name."""
    head = _head(chunks)
    delimiter, columns = _delimiter_and_columns([text for _, text in head], decimal, least_columns)
    lines = [Line(number, text, cells_of(text, delimiter)) for number, text in head]
    data = [line for line in lines if is_data(line, columns)]
    if not data:
        raise FileFormatError("holds no table of numbers")
    data = data[_rows_of_settings(lines, data, columns) :]
    if _numbers_the_columns(data[0], data[1 : _SAMPLE_ROWS + 1], columns):
        data = data[1:]
    _refuse_numbers_that_pass_for_text(data)
    above = lines[: lines.index(data[0])]
    cells = [cell for line in data for cell in line.at(columns)]
    decimal = decimal or _decimal_mark(cells, delimiter)
    rows = [line.cells for line in lines[: len(above) + _SETTING_ROWS]]
    if delimiter == " ":
        # A setting's name may have several words, so also cut each line just before its value.
        plain = [" ".join(line.text.split()) for line in above]
        rows += [re.split(r" ?[:=] ?| (?=[\d.])", text, maxsplit=1) for text in plain]
    width = len(data[0].cells)
    plain_labels = labels_in(above, delimiter, columns, width)
    return Layout(
        delimiter=delimiter,
        decimal=decimal,
        columns=columns,
        first_line=data[0].number,
        labels=better_labels(plain_labels, above, columns, width),
        settings=settings_among(rows, len(above), columns, decimal),
        header=[line.cells for line in above[-HEADER_ROWS:]],
        title=title_in(above),
    )


def _head(chunks: Iterable[Chunk]) -> list[tuple[int, str]]:
    """The first lines that are not blank, each with its number.

    Comments do not count towards the limit, since a capture may list thousands of segments in them.
    """
    head: list[tuple[int, str]] = []
    comments = 0
    for first, lines in chunks:
        for number, line in enumerate(lines, first):
            if is_blank(line):
                continue
            if is_comment(line):
                comments += 1
                if comments > MAX_PREAMBLE_LINES and is_comment(head[-1][1]):
                    head.pop()  # only the last comment of a run can be the header
                    comments -= 1
            head.append((number, _shortened(line)))
            if len(head) - comments >= MAX_PREAMBLE_LINES + _SAMPLE_ROWS:
                return head
    return head


def _shortened(line: str) -> str:
    """The start of a very long line, which is enough to tell its layout."""
    if len(line) <= _LONG_LINE:
        return line
    start = re.sub(" {3,}", "  ", line[:_PADDED_LINE])[:_LONG_LINE]
    for delimiter in DELIMITERS:
        cells = start.split() if delimiter == " " else start.split(delimiter)
        is_decimal_mark = delimiter == "," and has_spaced_decimal_commas(start)
        if len(cells) > _CELLS_OF_A_LONG_LINE and not is_decimal_mark:
            return delimiter.join(cells[:_CELLS_OF_A_LONG_LINE])
    return start


def _delimiter_and_columns(
    lines: list[str], decimal: str | None, least_columns: int
) -> tuple[str, list[int]]:
    """The delimiter, and which cells of a row are numbers.

    The last of the `lines` are surest to be rows of the table. The delimiter is the first under
    which at least half of those have numbers in the same two or more places.
    """
    sample = [line for line in lines if not is_comment(line)][-_SAMPLE_ROWS:]
    has_decimal_commas = bool(sample) and (
        has_spaced_decimal_commas(sample[-1]) or _are_single_decimals(lines, sample, decimal)
    )
    for delimiter in DELIMITERS if sample else ():
        counts = Counter(_places_of_numbers(line, delimiter) for line in sample)
        usual = max(counts, key=lambda places: (counts[places], len(places)))
        is_decimal_mark = delimiter == "," and has_decimal_commas
        if len(usual) >= 2 and 2 * counts[usual] >= len(sample) and not is_decimal_mark:
            return delimiter, list(usual)
    if least_columns == 1 and (single := _single_column(lines, sample, has_decimal_commas)):
        return single
    raise FileFormatError(
        f"holds no table of two or more columns of numbers within {MAX_PREAMBLE_LINES} lines"
    )


def _places_of_numbers(line: str, delimiter: str) -> tuple[int, ...]:
    return tuple(k for k, cell in enumerate(cells_of(line, delimiter)) if is_number(cell))


def _are_single_decimals(lines: list[str], sample: list[str], decimal: str | None) -> bool:
    """Whether lines like "1,25" are one number each, and not two integers."""
    if not all(_DECIMAL_COMMA.fullmatch(line.strip()) for line in sample[len(sample) // 2 :]):
        return False
    is_indented = sample[-1].startswith(("\t", ";"))  # then the delimiter is that, and no comma
    return decimal == "," or is_indented or any(map(_NO_PAIR_OF_INTEGERS.fullmatch, lines))


def _single_column(
    lines: list[str], sample: list[str], has_decimal_commas: bool
) -> tuple[str, list[int]] | None:
    """The delimiter and the place of the number, if each row holds just one."""
    alone = [line for line in sample if is_number(line.strip(' \t,;"'))]
    if 2 * len(alone) >= max(len(sample), 1):
        possible = "\t;" if has_decimal_commas else "\t;,"
        marks = [mark for line in (alone[-1], *lines) for mark in possible if mark in line]
        delimiter = marks[0] if marks else possible[-1]
        return delimiter, [max(len(cells_of(alone[-1], delimiter)) - 1, 0)]
    for delimiter in DELIMITERS[:-1] if sample else ():  # the number stands beside a date or a note
        places = list(_places_of_numbers(sample[-1], delimiter))
        rows = [Line(0, line, cells_of(line, delimiter)) for line in sample]
        if len(places) == 1 and sum(is_data(row, places) for row in rows) == _SAMPLE_ROWS:
            return delimiter, places
    return None


def _rows_of_settings(lines: list[Line], data: list[Line], columns: list[int]) -> int:
    """How many of the first rows of numbers are settings with a value for each channel.

    Such a row has a name just before its numbers, where a row of samples has none, or a date.
    """

    def is_named(line: Line) -> bool:
        outside = [c for c, cell in enumerate(line.cells) if cell and c not in columns]
        return outside[:1] == [columns[0] - 1] and line.cells[outside[0]][0].isalpha()

    count = next((n for n, line in enumerate(data) if not is_named(line)), 0)
    if not count or any(is_known_setting(line.cells[columns[0] - 1]) for line in data[:count]):
        return count
    # Unknown names may also mark events, at the first samples and at later ones.
    is_set_apart = lines.index(data[count]) > lines.index(data[count - 1]) + 1
    return count if is_set_apart or (count > 1 and not any(map(is_named, data[count:]))) else 0


def _refuse_numbers_that_pass_for_text(data: list[Line]) -> None:
    """Refuse a column of cells such as "0.5 V" or "(1+2j)", which would be left out unnoticed."""
    for place, cell in enumerate(data[-1].cells):
        cells = [line.at([place])[0][:LONGEST_SETTING] for line in data[-_SAMPLE_ROWS:]]
        if all(map(_COMPLEX.fullmatch, cells)):
            raise FileFormatError(
                f"has complex numbers such as {cell!r}; save their real and imaginary parts as "
                "two columns, or save the array with numpy.save"
            )
        units = [match[2] if match else "" for match in map(VALUE_AND_UNIT.fullmatch, cells)]
        # Times may be left out, since dt is then asked for.
        if all(map(is_unit, units)) and not unit_factor(units[0], "s") and len(set(cells)) > 1:
            raise FileFormatError(
                f"has a unit in each cell of column {place + 1}, as in {cell!r}; move it to the "
                "header"
            )


def _numbers_the_columns(first: Line, following: list[Line], columns: list[int]) -> bool:
    """Whether `first` is a header: the 0, 1, 2 of pandas, or an oscilloscope's channels."""

    def has_fractions(column: int) -> bool:
        """Among whole numbers, such as ADC codes, the first row may just as well be data."""
        return any(not line.cells[column].lstrip("+-").isdigit() for line in following)

    if first.cells == [str(k) for k in range(len(first.cells))]:
        return has_fractions(columns[-1])
    names = first.at(columns)
    are_channels = all(re.fullmatch("[1-8]", name) for name in names)
    return are_channels and names == sorted(set(names)) and all(map(has_fractions, columns))


def _decimal_mark(cells: list[str], delimiter: str) -> str:
    """The decimal mark that the cells show. If all are like "1,234", the user must say."""
    for cell in cells:
        if "." in cell and "," in cell:  # the later mark is the decimal one
            return max(".,", key=cell.rfind)
    marks = [mark for mark in ".," if any(mark in cell for cell in cells)]
    for mark in marks:
        marked = [cell for cell in cells if mark in cell]
        if any(cell.count(mark) > 1 for cell in marked):  # then it marks thousands
            return "," if mark == "." else "."
        could_be_thousands = rf"[+-]?[1-9]\d{{0,2}}\{mark}\d{{3}}"
        if not all(re.fullmatch(could_be_thousands, cell) for cell in marked):
            return mark
    # Semicolons suggest a language in which the point marks thousands.
    if not marks or (marks == ["."] and delimiter != ";"):
        return "."
    example = next(cell for cell in cells if marks[0] in cell)
    raise FileFormatError(
        f"is ambiguous: is {example!r} a decimal or thousands? Give the decimal mark with "
        "--decimal . or --decimal ,"
    )
