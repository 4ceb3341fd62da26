"""The names of a table's columns, where they do not stand in a plain header.

People often give numpy.savetxt a header with another delimiter than the rows have, or put a note
under the header. If such names were lost, I and Q would be taken for two parities. But any sentence
can be cut into words, so a line is believed only if its words clearly describe columns.
"""

import re

from qcodes_parity.storage.foreign.formats.table_header import HEADER_ROWS, Line, header_cells
from qcodes_parity.storage.foreign.labels import Label, is_unit
from qcodes_parity.storage.foreign.quadratures import signals_among
from qcodes_parity.storage.foreign.text import DELIMITERS, is_comment, is_number

# What may come before the names, as in "# columns: t I Q".
_INTRODUCTION = re.compile(r"(?i)\b(columns?|fields|format) ?[:=]")
# QTLab describes each column in comments: "# Column 2:", and then "# name: X (V)".
_QTLAB_NAME = re.compile(r"^# Column \d+:\n(?:#\t.*\n){0,20}?#\tname: (.*)", re.M)


def better_labels(
    labels: list[Label], above: list[Line], columns: list[int], width: int
) -> list[Label]:
    """The plain header's `labels`, or else those of a line that says more about the columns.

    Args:
        above: The lines above the table.
        columns: Which cells of a row hold the table's numbers.
        width: The number of cells in a row.
    """
    if _describe_columns(labels) or any(each.is_only_time or each.is_frequency for each in labels):
        return labels
    qtlab_names = _QTLAB_NAME.findall("\n".join(line.text for line in above))
    if len(qtlab_names) == width:
        return [Label.parse(qtlab_names[c]) for c in columns]

    below: list[Line] = []
    for line in reversed(above[-HEADER_ROWS:]):
        if is_comment(line.text) and not all(is_comment(each.text) for each in below):
            break  # a comment does not overrule a header that is no comment
        for names in _ways_to_cut(line, width):
            found = [Label.parse(names[c], _unit_in(below, c)) for c in columns]
            if _describe_columns(found):
                return found
        below.append(line)
    return labels


def _ways_to_cut(line: Line, width: int) -> list[list[str]]:
    """The line's cells under each delimiter that gives `width` of them, none of them a number."""
    text = _INTRODUCTION.sub("", line.text, count=1)
    cuts = [header_cells(text, delimiter) for delimiter in DELIMITERS]
    if text.startswith('"'):  # R's write.table gives the column of row numbers no heading
        cuts += [["", *cells] for cells in cuts]
    return [cells for cells in cuts if len(cells) == width and not any(map(is_number, cells))]


def _unit_in(lines: list[Line], column: int) -> str:
    """The unit that one of the lines has in this column; or empty."""
    cells = [line.at([column])[0] for line in lines]
    return next(filter(is_unit, cells), "")


def _describe_columns(labels: list[Label]) -> bool:
    """Whether the labels name both parities, two parts side by side, or an axis with its unit."""
    if {"12", "23"} <= {label.parity for label in labels}:
        return True
    if any(label.unit and (label.is_only_time or label.is_frequency) for label in labels):
        return True
    signals = signals_among(dict(enumerate(labels)), ())
    return any(max(signal.columns) - min(signal.columns) == 1 for signal in signals)
