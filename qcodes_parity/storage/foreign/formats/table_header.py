"""What the lines above a table say: the names and units of its columns, and its settings.

Throughout, `columns` says which cells of a row hold the table's numbers, and `above` are the lines
above the table's first row.
"""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.labels import Label, is_unit, words_of
from qcodes_parity.storage.foreign.settings import names_a_step, names_a_unit, setting_label
from qcodes_parity.storage.foreign.text import (
    cells_of,
    is_comment,
    is_number,
    number_in,
)

HEADER_ROWS = 3  # names and units stand this close above the data, not counting settings
# Longer text is cut to this many characters, and longer rows to this many cells, to stay fast.
LONGEST_SETTING = 200
_MOST_SETTINGS_IN_A_ROW = 100
# Rigol's header, for one, has "Start" and "Increment" beyond its columns of data.
_MOST_SPARE_HEADINGS = 2

# What the name of an unknown setting looks like, such as "Vertical Offset".
_SEVERAL_WORDS = re.compile(r"[^\W\d_]{2,}([ _][^\W\d_]+)+\W*|dt\b.*")
# Words in the names of an instrument's settings. A row that starts with one holds no samples.
_SETTING_WORDS = {
    *("scale", "offset", "range", "gain", "probe", "position", "attenuation", "impedance"),
    *("size", "samples", "points", "length", "number", "delay", "bandwidth", "resolution"),
    *("rate", "interval", "increment", "origin", "channel", "channels"),
}
# The first cells of rows that give each channel's name or unit, without spaces and in lower case.
_ROW_OF_NAMES = re.compile(r"(trace|channel|signal)?(names?|labels?)|channels?|source")
_ROW_OF_UNITS = re.compile(r"(v|y|vertical)?units?(label)?")
# A number, and the unit that may follow it, as in "1e-8 s".
VALUE_AND_UNIT = re.compile(r"([+-]?[\d.,]{0,40}\d\.?(?:[eE][+-]?\d+)?) ?([^\s:;,]*)\W*")


@dataclass(frozen=True)
class Line:
    """A line of the file. Its `number` is counted from 0."""

    number: int
    text: str
    cells: list[str]

    def at(self, columns: Sequence[int]) -> list[str]:
        """The cells in these places, which are empty beyond the line's end."""
        return [self.cells[c] if c < len(self.cells) else "" for c in columns]


def is_data(line: Line, columns: list[int]) -> bool:
    return all(map(is_number, line.at(columns))) and not is_comment(line.text)


def is_known_setting(cell: str) -> bool:
    return names_a_step(cell) or names_a_unit(cell) or bool(_SETTING_WORDS & set(words_of(cell)))


def _names_a_setting(cell: str) -> bool:
    return is_known_setting(cell) or bool(_SEVERAL_WORDS.fullmatch(cell[:LONGEST_SETTING]))


def labels_in(above: list[Line], delimiter: str, columns: list[int], width: int) -> list[Label]:
    """The columns' labels, from a row of names that may have a row of units under it.

    The last few lines are tried from the bottom up. `width` counts the cells in a row of data.
    """
    names = _row_called(_ROW_OF_NAMES, above, columns)
    units = _row_called(_ROW_OF_UNITS, above, columns)
    # A header may have a few cells more than the data, such as "Comment". Where spaces part the
    # cells it may not, since any sentence would then pass for a header.
    most_cells = width if delimiter == " " else width + _MOST_SPARE_HEADINGS
    candidates = [line for line in above if not _is_setting_row(line, columns)]
    for line in reversed(candidates[-HEADER_ROWS:]):
        row = header_cells(line.text, delimiter)
        cells = [row[c].strip('"') if c < len(row) else "" for c in columns]
        # Small whole numbers, such as an oscilloscope's channels, can be names.
        numbers = [cell for cell in cells if is_number(cell)]
        could_be_names = all(re.fullmatch(r"[0-8]|12|23", cell) for cell in numbers)
        could_be_names |= numbers == [str(k) for k in range(len(numbers))]  # as pandas counts them
        if not could_be_names or (is_number(cells[0]) and len(numbers) < len(cells)):
            if line is above[-1] and not (is_comment(line.text) or _names_a_setting(row[0])):
                raise FileFormatError(f"has a damaged first row: {line.text.strip()[:60]!r}")
        elif not any(units) and _are_units(cells):
            units = [cell if is_unit(cell) else "" for cell in cells]
        elif any(names) and columns[0] > 0 and not is_comment(line.text):
            break  # a row such as "TraceName,CH1,CH2" has named the columns already
        elif columns[-1] < len(row) <= most_cells:
            return list(map(Label.parse, cells, units))
    return list(map(Label.parse, names, units))


def _row_called(name: re.Pattern[str], above: list[Line], columns: list[int]) -> list[str]:
    """The cells of a row such as "TraceName,CH1,CH2", whose name stands where no data does."""
    for line in reversed(above) if columns[0] > 0 else ():
        is_full = len(line.cells) > columns[-1]
        if is_full and name.fullmatch("".join(words_of(line.cells[columns[0] - 1]))):
            return line.at(columns)
    return [""] * len(columns)


def _is_setting_row(line: Line, columns: list[int]) -> bool:
    """Whether the line is like "Scale,0.5,0.5", which may stand between header and data."""
    values = [cell for cell in line.at(columns) if is_number(cell)]
    are_channels = all(re.fullmatch(r"[1-8]|12|23", cell) for cell in values)
    return not are_channels and (is_data(line, columns) or _names_a_setting(line.cells[0]))


def header_cells(text: str, delimiter: str) -> list[str]:
    """The cells of a line that may be the header, without the mark that makes it a comment."""
    if is_comment(text):
        text = re.sub(r"^[#%!/]+(?![,;\t])", "", text.lstrip())
    if delimiter == " ":  # a unit in brackets belongs to the name before it
        return re.findall(r'"[^"]*"|\S+(?: [(\[][^)\]]{0,40}[)\]])?', " ".join(text.split()))
    return cells_of(text, delimiter)


def _are_units(cells: list[str]) -> bool:
    """Whether the cells are a row of units. Under a counter there may be a word like "Sequence"."""
    others = [cell for cell in cells if not is_unit(cell) and cell not in "-"]
    if len(others) == 1 and any(map(is_unit, cells)):
        return Label.parse(others[0]).is_counter
    return any(cells) and not others


def settings_among(
    rows: list[list[str]], rows_above: int, columns: list[int], decimal: str
) -> dict[str, Any]:
    """The first setting that gives the step, and those that give units.

    A value stands in the cell of its name, in the next cell, or in the cell below. The first
    `rows_above` of the `rows` are above the table.
    """
    settings: dict[str, Any] = {}
    has_step = False
    for r, row in enumerate(rows):
        for c, cell in enumerate(row[:_MOST_SETTINGS_IN_A_ROW]):
            if is_number(cell):
                continue
            text = " ".join(cell.lstrip("#%!/ ").split())[:LONGEST_SETTING]
            name, *inline = re.split(r" ?[:=] ?", text, maxsplit=1)
            beside = [each[:LONGEST_SETTING] for each in (*inline, *row[c + 1 : c + 3])]
            if names_a_unit(name) and any(beside):
                settings.setdefault("_".join(words_of(name)), next(filter(None, beside)))
            elif not has_step and names_a_step(name):
                # The cell after a value may hold its unit.
                candidates = [" ".join(beside[k : k + n]) for k in (0, 1) for n in (2, 1)]
                if c not in columns and r + 1 < len(rows):
                    candidates += rows[r + 1][c : c + 1]
                values = _quantities(candidates, name, decimal)[:1]
                if r < rows_above and c + 1 == columns[0]:  # one value for each channel
                    values = _quantities(row[c + 1 : columns[-1] + 1], name, decimal)[1:] + values
                settings["_".join(setting_label(name).words)] = values
                has_step = bool(values)
    return settings


def _quantities(cells: list[str], name: str, decimal: str) -> list[str]:
    """The numbers among the cells, each written like "1e-08 s", with its own unit or the name's."""
    found = []
    for cell in cells:
        match = VALUE_AND_UNIT.fullmatch(cell[:LONGEST_SETTING].strip())
        if match and (not match[2] or is_unit(setting_label(f"x ({match[2]})").unit)):
            with contextlib.suppress(ValueError):
                # An instrument may write its settings with a point, whatever the table has.
                is_scientific = re.fullmatch(r"[^,]*[eE][^,]*", match[1])
                number = float(match[1]) if is_scientific else number_in(match[1], decimal)
                found.append(f"{number!r} {match[2] or setting_label(name).unit}")
    return found


def title_in(above: list[Line]) -> str:
    """The name of a network analyser's trace, from a line such as "BEGIN CH1_DATA"; or empty."""
    for line in reversed(above):
        if line.cells and re.match(r"\W{0,5}(trace|begin)", line.cells[0], re.I):
            return re.sub(r"^\W{0,5}BEGIN\s+", "", line.cells[-1])[:LONGEST_SETTING]
    return ""
