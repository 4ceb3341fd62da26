"""What fits and experiments hand back, in a form that prints, plots, converts and saves.

A new kind of result derives from `Result` and writes one method, `summary`. Its text, its HTML for
a notebook, its figure and its pandas and xarray forms are all made from that `Summary`.
"""

import html
import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._figures.panels import Curve, Panel, Style  # noqa: F401  # importable from here
from qcodes_parity._util.tables import Table, split_table
from qcodes_parity._util.units import format_quantity

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure

__all__ = ["Check", "Quantity", "Result", "Summary"]

# The characters in a line of the paragraph that ends a printed result.
_ABOUT_WIDTH = 100


@dataclass(frozen=True)
class Quantity:
    """A value in SI units with one standard error, where it has one."""

    value: float
    error: float | None = None
    unit: str = ""

    def __str__(self) -> str:
        return format_quantity(self.value, self.unit, self.error)


@dataclass(frozen=True)
class Check:
    """A named test of a result. A failed check that is not `required` only warns."""

    name: str
    passed: bool
    detail: str
    required: bool = True

    def __post_init__(self) -> None:
        # A comparison of numpy's numbers gives numpy's own bool, which JSON cannot write.
        object.__setattr__(self, "passed", bool(self.passed))
        object.__setattr__(self, "required", bool(self.required))

    @property
    def verdict(self) -> str:
        """One of "pass", "FAIL" and "warning"."""
        if self.passed:
            return "pass"
        return "FAIL" if self.required else "warning"


def for_part(check: Check, part: str) -> Check:
    """A copy of `check` whose name ends in `part`, such as a resonator's name."""
    return replace(check, name=f"{check.name}{part}")


# One value of a summary. None stands for a value that is unknown or does not apply.
Cell = Quantity | str | float | bool | None


class Result(ABC):
    """Gives a result its printed forms, `plot`, `to_pandas` and `to_xarray`."""

    @abstractmethod
    def summary(self) -> "Summary":
        """The numbers, checks and plots of this result."""

    def plot(self) -> "Figure":
        """Draw the result's panels.

        Returns:
            A matplotlib figure, which a notebook shows by itself.
        """
        return draw(self.summary())

    def to_pandas(self) -> "pandas.DataFrame":
        """The result's table if it has one, or else its values with errors and units."""
        import pandas

        summary = self.summary()
        if summary.table:
            rows = {name: flatten(row) for name, row in summary.table.items()}
            return pandas.DataFrame.from_dict(rows, orient="index").rename_axis(summary.row_name)
        values = {
            name: asdict(cell) if isinstance(cell, Quantity) else {"value": cell}
            for name, cell in summary.values.items()
        }
        return pandas.DataFrame.from_dict(values, orient="index")

    def to_xarray(self) -> "xarray.Dataset":
        """Values, table, measured arrays and the data of the plots, as one dataset."""
        import xarray

        summary = self.summary()
        dataset = summary.to_pandas().to_xarray() if summary.table else xarray.Dataset()
        for name, value in flatten(summary.values).items():
            cell = summary.values.get(name.removesuffix("_error"))
            units = {"units": cell.unit} if isinstance(cell, Quantity) else {}
            dataset[name] = ((), math.nan if value is None else value, units)
        for panel_number, panel in enumerate(summary.panels):
            _add_curves(dataset, panel, f"panel{panel_number}")
        for key, values in summary.data.items():
            name = f"data_{key.replace('/', '_')}"
            dims = [f"{name}_axis{axis}" for axis in range(np.ndim(values))]
            dataset[name] = (dims, values)
        about = flatten(summary.about)
        known = {name: value for name, value in about.items() if value is not None}
        return dataset.assign_attrs(title=summary.title, **known)

    def __repr__(self) -> str:
        summary = self.summary()
        tables = [table.text() for table in _tables(summary)]
        about = _wrapped(_about(summary))
        return "\n\n".join(filter(None, [summary.title, *tables, about]))

    def __str__(self) -> str:
        return repr(self)

    def _repr_html_(self) -> str:
        summary = self.summary()
        parts = [f"<h3>{html.escape(summary.title)}</h3>"]
        if about := _about(summary):
            parts.append(f"<p><small>{html.escape('; '.join(about))}</small></p>")
        return "\n".join([*parts, *(table.html() for table in _tables(summary))])


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Result):
    """Named values, a table with named rows, checks, plots, and the arrays behind them.

    Attributes:
        title: What the summary reports on.
        values: Single figures by name; a `Quantity` where they have an error or a unit.
        checks: What was tested of the result.
        panels: The result's plots, as data.
        table: Cells by row and column.
        row_name: What a row stands for.
        data: The arrays that were measured.
        about: The date, station, settings and shots behind the result, as far as they apply.
    """

    title: str
    values: Mapping[str, Cell] = field(default_factory=dict)
    checks: Sequence[Check] = ()
    panels: Sequence[Panel] = ()
    table: Mapping[str, Mapping[str, Cell]] = field(default_factory=dict)
    row_name: str = "tracker"
    data: Mapping[str, ArrayLike] = field(default_factory=dict)
    about: Mapping[str, Cell] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        """Whether every required check passed."""
        return not self.failures

    @property
    def failures(self) -> list[Check]:
        """The required checks that did not pass."""
        return [check for check in self.checks if check.required and not check.passed]

    def summary(self) -> "Summary":
        return self

    def to_dict(self) -> dict[str, Any]:
        """Plain values fit for JSON; the error of `x` is `x_error`."""
        plain = flatten(self.values)
        if self.table:
            plain[f"{self.row_name}s"] = {name: flatten(row) for name, row in self.table.items()}
        if self.checks:
            plain["checks"] = [asdict(check) for check in self.checks]
        if self.about:
            plain["about"] = flatten(self.about)
        return plain


def draw(summary: Summary, figure: "Figure | None" = None) -> "Figure":
    """Draw a summary's panels into `figure`, or into a new figure that pyplot will show."""
    from qcodes_parity._figures.drawing import draw_panels  # matplotlib is slow to import

    return draw_panels(summary.title, summary.panels, figure)


def flatten(cells: Mapping[str, Cell]) -> dict[str, Any]:
    """Plain Python values without units. A `Quantity` named x gives the keys x and x_error."""
    plain: dict[str, Any] = {}
    for name, cell in cells.items():
        plain[name] = _plain(cell.value if isinstance(cell, Quantity) else cell)
        if isinstance(cell, Quantity) and cell.error is not None:
            plain[f"{name}_error"] = _plain(cell.error)
    return plain


def _plain(value: Any) -> Any:
    """A value that JSON can write: no numpy scalar, and None in place of NaN or infinity."""
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _add_curves(dataset: "xarray.Dataset", panel: Panel, prefix: str) -> None:
    """Add each of a panel's curves as a variable with a coordinate of its own."""
    for number, curve in enumerate(panel.curves):
        axis = f"{prefix}_x{number}"
        dataset.coords[axis] = (axis, np.asarray(curve.x), {"long_name": panel.xlabel})
        attributes = {"long_name": panel.ylabel, "panel": panel.title, "label": curve.label}
        dataset[f"{prefix}_y{number}"] = (axis, np.asarray(curve.y), attributes)


def _tables(summary: Summary) -> list[Table]:
    """The tables of a printed summary: its values, its own table, and its checks."""
    tables = _tables_of_values(summary.values)
    texts = {}
    for name, row in summary.table.items():
        texts[name] = {column: _text(cell) for column, cell in row.items()}
    tables += split_table(summary.row_name, texts)
    if summary.checks:
        tables.append(Table([[each.verdict, each.name, each.detail] for each in summary.checks]))
    return tables


def _tables_of_values(values: Mapping[str, Cell]) -> list[Table]:
    """First each value x that has a calibrated_x to compare with, and then all the others."""
    others = dict(values)
    paired_names = [name for name in values if f"calibrated_{name}" in values]
    comparisons = []
    for name in paired_names:
        found = others.pop(name)
        calibrated = others.pop(f"calibrated_{name}")
        comparisons.append([name, _text(found), _text(calibrated)])

    tables = []
    if comparisons:
        tables.append(Table(comparisons, ["", "found", "calibrated"]))
    if others:
        tables.append(Table([[name, _text(cell)] for name, cell in others.items()]))
    return tables


def _about(summary: Summary) -> list[str]:
    """A phrase such as "shots 400" for each entry of `summary.about` that is known."""
    return [f"{name} {_text(cell)}" for name, cell in summary.about.items() if cell is not None]


def _wrapped(phrases: list[str]) -> str:
    """One paragraph, in which a name and its value stay on the same line."""
    unbreakable = [phrase.replace(" ", "\0") for phrase in phrases]  # textwrap breaks at spaces
    return textwrap.fill("; ".join(unbreakable), _ABOUT_WIDTH).replace("\0", " ")


def _text(cell: Cell) -> str:
    if cell is None:
        return "-"
    return format_quantity(cell) if isinstance(cell, float) else str(cell)
