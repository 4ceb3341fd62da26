"""What fits and experiments hand back, in a form that prints, plots, converts and saves."""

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
    """A named test of a result. One that is not `required` only warns."""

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
    """`check`, named for one resonator or qubit."""
    return replace(check, name=f"{check.name}{part}")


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
        for p, panel in enumerate(summary.panels):
            for c, curve in enumerate(panel.curves):
                axis = f"panel{p}_x{c}"
                dataset.coords[axis] = (axis, np.asarray(curve.x), {"long_name": panel.xlabel})
                about = {"long_name": panel.ylabel, "panel": panel.title, "label": curve.label}
                dataset[f"panel{p}_y{c}"] = (axis, np.asarray(curve.y), about)
        for name, values in summary.data.items():
            name = f"data_{name.replace('/', '_')}"
            dataset[name] = ([f"{name}_axis{k}" for k in range(np.ndim(values))], values)
        known = {name: v for name, v in flatten(summary.about).items() if v is not None}
        return dataset.assign_attrs(title=summary.title, **known)

    def __repr__(self) -> str:
        summary = self.summary()
        tables = [table.text() for table in _tables(summary)]
        # A name and its value stay on one line.
        about = textwrap.fill("; ".join(part.replace(" ", "\0") for part in _about(summary)), 100)
        return "\n\n".join(filter(None, [summary.title, *tables, about.replace("\0", " ")]))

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
        title: What it reports on.
        values: Single figures by name; a `Quantity` where they have an error or a unit.
        checks: What was tested of the result.
        panels: Its plots, as data.
        table: Cells by row and column.
        row_name: What a row stands for.
        data: The arrays that were measured.
        about: The date, station, settings and shots behind it, as far as they apply.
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


def _tables(summary: Summary) -> list[Table]:
    tables = []
    values = dict(summary.values)
    # What was measured leads, each figure beside what the calibration makes of it.
    if paired := [name for name in values if f"calibrated_{name}" in values]:
        rows = [[n, _text(values.pop(n)), _text(values.pop(f"calibrated_{n}"))] for n in paired]
        tables.append(Table(rows, ["", "found", "calibrated"]))
    if values:
        tables.append(Table([[name, _text(cell)] for name, cell in values.items()]))
    texts = {name: {k: _text(c) for k, c in row.items()} for name, row in summary.table.items()}
    tables += split_table(summary.row_name, texts)
    if summary.checks:
        tables.append(Table([[c.verdict, c.name, c.detail] for c in summary.checks]))
    return tables


def _about(summary: Summary) -> list[str]:
    return [f"{name} {_text(cell)}" for name, cell in summary.about.items() if cell is not None]


def flatten(cells: Mapping[str, Cell]) -> dict[str, Any]:
    plain: dict[str, Any] = {}
    for name, cell in cells.items():
        plain[name] = _plain(cell.value if isinstance(cell, Quantity) else cell)
        if isinstance(cell, Quantity) and cell.error is not None:
            plain[f"{name}_error"] = _plain(cell.error)
    return plain


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _text(cell: Cell) -> str:
    if cell is None:
        return "-"
    return format_quantity(cell) if isinstance(cell, float) else str(cell)
