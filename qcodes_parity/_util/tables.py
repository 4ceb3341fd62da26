"""Tables of text, for a terminal or a browser, that fit a laptop's screen."""

import html
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from tabulate import tabulate

_WIDEST = 120  # characters, with the gaps between columns
_LONGEST_UNBROKEN = 40


@dataclass(frozen=True)
class Table:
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
    """One table for each set of columns that the same rows have, cut again where it is too wide."""
    groups: dict[tuple[str, ...], list[str]] = {}
    for column in dict.fromkeys(key for row in cells.values() for key in row):
        names = tuple(name for name, row in cells.items() if column in row)
        if any(cells[name][column] != "-" for name in names):
            groups.setdefault(names, []).append(column)
    for names, columns in groups.items():
        room = _WIDEST - max(map(len, [row_name, *names]))
        parts: list[list[str]] = []
        used = room
        for column in columns:
            width = 3 + max(len(column), *(len(cells[name][column]) for name in names))
            if used + width > room:
                parts.append([])
                used = 0
            parts[-1].append(column)
            used += width
        for part in parts:
            rows = [[name, *(cells[name][column] for column in part)] for name in names]
            yield Table(rows, [row_name, *part])


def _row(tag: str, texts: Sequence[str]) -> str:
    """Styled in place, since a notebook has no style sheet of ours. A value is never broken."""
    cells = []
    for text in texts:
        is_prose = len(text) > _LONGEST_UNBROKEN
        wrapping = "overflow-wrap:anywhere" if is_prose else "white-space:nowrap"
        cells.append(f'<{tag} style="text-align:left;{wrapping}">{html.escape(text)}</{tag}>')
    return f"<tr>{''.join(cells)}</tr>"
