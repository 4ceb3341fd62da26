"""A plot as plain data, which can be saved with a result and drawn later."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from numpy.typing import ArrayLike

Style = Literal["line", "dashed", "points", "cloud", "steps", "truth", "limits", "above", "below"]


@dataclass(frozen=True, eq=False)
class Curve:
    """One series of a plot.

    Attributes:
        label: Its entry in the legend. With an empty label it has none.
        x: The points' positions.
        y: The points' values.
        style: How it is drawn. "cloud" is for many faint points, "truth" for broad grey steps
            behind the others, and "limits" for hollow triangles, as of upper limits. "above"
            and "below" shade that side of the curve.
        error: The size of each point's error bar.
        colour: An index into matplotlib's cycle of colours; by default the curve's own position.
        offset: Is added to `y` in the drawing only, so that curves do not hide each other.
    """

    label: str
    x: ArrayLike
    y: ArrayLike
    style: Style = "line"
    error: ArrayLike | None = None
    colour: int | None = None
    offset: float = 0.0


@dataclass(frozen=True, eq=False)
class Panel:
    """One plot, as data.

    Attributes:
        title: Stands above the plot.
        xlabel: The label of the x axis, with its unit.
        ylabel: The label of the y axis, with its unit.
        curves: The series, which are drawn in this order.
        image: A map behind them: x, y, and values of shape `(len(y), len(x))`.
        log: Which axes are logarithmic.
        xticks: Names for the positions 0, 1, ... on the x axis.
        yticks: Names for the positions 0, 1, ... on the y axis.
        wide: Whether the plot takes a whole row of the figure.
        equal: Whether both axes have one scale, as a plane of I and Q needs.
    """

    title: str
    xlabel: str
    ylabel: str
    curves: Sequence[Curve] = ()
    image: tuple[ArrayLike, ArrayLike, ArrayLike] | None = None
    log: Literal["", "x", "y", "xy"] = ""
    xticks: Sequence[str] = ()
    yticks: Sequence[str] = ()
    wide: bool = False
    equal: bool = False
