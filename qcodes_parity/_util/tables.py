"""Tables of text, for a terminal or a browser, that fit a laptop's screen."""

import html
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from tabulate import tabulate

# The widest table, in characters. A choice: wider ones would wrap in a laptop's terminal, and a
# lower limit would cut a table into more parts.
_WIDEST = 120
# The room that is allowed between two columns.
_GAP = 3
# In HTML, a cell that is longer than this is taken for a sentence, and may be wrapped.
_LONGEST_UNBROKEN = 40


@dataclass(frozen=True)
class Table:
    """Cells that are text already, so that their digits are printed exactly as they are given."""

    rows: Sequence[Sequence[str]]
    headers: Sequence[str] = ()

    def text(self) -> str:
        form = "simple" if self.headers else "plain"
        return str(tabulate(self.rows, self.headers, tablefmt=form, disable_numparse=True))

    def html(self) -> str:
        lines = [_row("th", self.headers)] if self.headers else []
        lines += [_row("td", row) for row in self.rows]
        return "\n".join(["<table>", *lines, "</table>"])


def split_table(row_name: str, cells: Mapping[str, Mapping[str, str]]) -> Iterator[Table]:
    """One table for each set of columns that the same rows have, cut again where it is too wide.

    Args:
        row_name: The heading of the first column, which holds the rows' names.
        cells: The text of each cell, by row and then by column.
    """
    for rows, columns in _columns_by_rows(cells).items():
        widths = {}
        for column in columns:
            texts = [column, *(cells[row][column] for row in rows)]
            widths[column] = _GAP + max(map(len, texts))
        room = _WIDEST - max(map(len, [row_name, *rows]))
        for part in _parts_that_fit(widths, room):
            body = [[row, *(cells[row][column] for column in part)] for row in rows]
            yield Table(body, [row_name, *part])


def _columns_by_rows(cells: Mapping[str, Mapping[str, str]]) -> dict[tuple[str, ...], list[str]]:
    """Group the columns by the rows that have them. A column of nothing but "-" is left out."""
    groups: dict[tuple[str, ...], list[str]] = {}
    all_columns = dict.fromkeys(column for row in cells.values() for column in row)
    for column in all_columns:
        rows = tuple(name for name, row in cells.items() if column in row)
        if any(cells[row][column] != "-" for row in rows):
            groups.setdefault(rows, []).append(column)
    return groups


def _parts_that_fit(widths: Mapping[str, int], room: int) -> list[list[str]]:
    """Cut the columns, in their order, into runs that are no wider than `room`."""
    parts: list[list[str]] = []
    used = 0
    for column, width in widths.items():
        if not parts or used + width > room:
            parts.append([])
            used = 0
        parts[-1].append(column)
        used += width
    return parts


def _row(tag: str, texts: Sequence[str]) -> str:
    """One row of HTML. Each cell has its own style, since a notebook has no style sheet of ours."""
    cells = []
    for text in texts:
        is_prose = len(text) > _LONGEST_UNBROKEN
        wrapping = "overflow-wrap:anywhere" if is_prose else "white-space:nowrap"
        cells.append(f'<{tag} style="text-align:left;{wrapping}">{html.escape(text)}</{tag}>')
    return f"<tr>{''.join(cells)}</tr>"
