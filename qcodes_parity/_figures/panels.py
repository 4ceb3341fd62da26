"""A plot as plain data, which can be saved with a result and drawn later."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from numpy.typing import ArrayLike

Style = Literal["line", "dashed", "points", "cloud", "steps", "truth", "limits", "above", "below"]


@dataclass(frozen=True, eq=False)
class Curve:
    """One series of a plot. Curves with the same `colour` number are drawn alike.

    The styles "above" and "below" shade that side of it. `offset` moves only the drawing, so that
    curves do not hide each other.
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
    """One plot, as data. `image` is x, y and values of shape (len(y), len(x)).

    With `equal`, both axes have one scale, as a plane of I and Q needs.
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
