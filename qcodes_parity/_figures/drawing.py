"""Drawing a result's panels with matplotlib."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from qcodes_parity._figures.panels import Curve, Panel

# The sizes and limits in this module are choices of appearance. Sizes are in inches.
_COLUMNS = 2
_FIGURE_WIDTH = 11
_ROW_HEIGHT = 3.4
_WIDE_ROW_HEIGHT = 2.3
_LEAST_HEIGHT = 3.6
_TITLE_HEIGHT = 0.4

_MOST_LABELS_INSIDE = 4  # a longer legend goes beside its panel
_MOST_UPRIGHT_TICKS = 6  # more names than this on the x axis are slanted
# A logarithmic axis of this many decades is labelled at powers of ten. A shorter one is labelled
# at 1, 2 and 5 too, and one no longer than the second limit at evenly spaced values.
_DECADES_FOR_POWERS_OF_TEN = 2.3
_DECADES_FOR_1_2_5 = 0.8

_STYLES: dict[str, dict[str, Any]] = {
    "line": {"linewidth": 1.1},
    "dashed": {"linewidth": 1.1, "linestyle": "--"},
    "steps": {"linewidth": 1.1, "drawstyle": "steps-post"},
    "points": {"linestyle": "none", "marker": "o", "markersize": 3},
    "cloud": {"linestyle": "none", "marker": ".", "markersize": 2, "alpha": 0.5},
    "limits": {"linestyle": "none", "marker": "v", "markerfacecolor": "none"},
    "truth": {"color": "0.75", "linewidth": 5, "drawstyle": "steps-post", "zorder": 1},
}
_SHADES = ("above", "below")


class _Place(NamedTuple):
    """A panel's row and first column in the figure's grid, and how many columns it spans."""

    row: int
    column: int
    span: int


def draw_panels(title: str, panels: Sequence[Panel], figure: Figure | None = None) -> Figure:
    """Draw into `figure`, or into a new one that pyplot will show."""
    if not panels:
        raise ValueError(f"{title} has nothing to plot")
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    for axes, panel in zip(lay_out(figure, panels), panels, strict=True):
        draw_panel(axes, panel)
    figure.suptitle(title, parse_math=False)
    return figure


def lay_out(figure: Figure, panels: Sequence[Panel]) -> list[Axes]:
    """Size the figure, and make axes for each panel, filling the rows from left to right."""
    places = []
    row_heights = {}
    cell = 0
    for panel in panels:
        span = _COLUMNS if panel.wide or len(panels) == 1 else 1
        cell = math.ceil(cell / span) * span  # a wide panel starts a new row
        row, column = divmod(cell, _COLUMNS)
        places.append(_Place(row, column, span))
        row_heights[row] = _WIDE_ROW_HEIGHT if panel.wide else _ROW_HEIGHT
        cell += span
    heights = list(row_heights.values())
    figure.set_size_inches(_FIGURE_WIDTH, max(sum(heights), _LEAST_HEIGHT) + _TITLE_HEIGHT)
    figure.set_layout_engine("constrained")
    grid = figure.add_gridspec(len(heights), _COLUMNS, height_ratios=heights)
    return [figure.add_subplot(grid[row, column : column + span]) for row, column, span in places]


def draw_panel(axes: Axes, panel: Panel) -> None:
    if panel.image is not None:
        axes.pcolormesh(*panel.image, shading="nearest", cmap="Greys", rasterized=True)
    drawn = [
        (_draw_curve(axes, curve, index), curve.label)
        for index, curve in enumerate(panel.curves)
        if curve.style not in _SHADES
    ]
    _set_labels_and_scales(axes, panel)
    # Shades come after the curves and scales, which fix the edges of the view.
    drawn += [
        (_shade(axes, curve), curve.label) for curve in panel.curves if curve.style in _SHADES
    ]
    _name_ticks(axes, panel)
    if panel.wide:
        axes.margins(x=0)
    axes.grid(alpha=0.25 if panel.image is None else 0)
    _add_legend(axes, panel, [(handle, label) for handle, label in drawn if label])


def _set_labels_and_scales(axes: Axes, panel: Panel) -> None:
    axes.set_title(panel.title, fontsize=10, parse_math=False)
    axes.set(xlabel=panel.xlabel, ylabel=panel.ylabel)
    axes.ticklabel_format(useOffset=False)
    axes.set(**{f"{axis}scale": "log" for axis in panel.log})
    axes.xaxis.set_major_locator(ticker.MaxNLocator(10 if panel.wide else 5, steps=[1, 2, 5, 10]))
    for name in panel.log:
        _label_logarithms(getattr(axes, f"{name}axis"))
    if panel.equal:
        axes.set_aspect("equal", "datalim")


def _name_ticks(axes: Axes, panel: Panel) -> None:
    if panel.xticks:
        is_crowded = len(panel.xticks) > _MOST_UPRIGHT_TICKS
        slanted: dict[str, Any] = {"rotation": 20, "ha": "right"} if is_crowded else {}
        axes.set_xticks(range(len(panel.xticks)), panel.xticks, parse_math=False, **slanted)
    if panel.xticks and panel.image is not None:
        # An image with named columns is a matrix of probabilities, whose entries are written in.
        _, _, values = panel.image
        for (row, column), value in np.ndenumerate(np.asarray(values)):
            colour = "white" if value > 0.5 else "black"
            axes.text(column, row, f"{value:.3f}", ha="center", va="center", color=colour)
    if panel.yticks:
        axes.set_yticks(range(len(panel.yticks)), panel.yticks)


def _add_legend(axes: Axes, panel: Panel, entries: list[tuple[Any, str]]) -> None:
    if not entries:
        return
    position: dict[str, Any] = {}
    if panel.wide or len(entries) > _MOST_LABELS_INSIDE:
        position = {"loc": "upper left", "bbox_to_anchor": (1, 1)}  # beside the panel
    handles, labels = zip(*entries, strict=True)
    legend = axes.legend(handles, labels, fontsize=8, markerscale=1.5, **position)
    for label in legend.get_texts():
        label.set_parse_math(False)  # a label may be a user's text, with dollar signs in it


def _draw_curve(axes: Axes, curve: Curve, index: int) -> Any:
    style = {"color": f"C{index if curve.colour is None else curve.colour}", **_STYLES[curve.style]}
    y = np.add(curve.y, curve.offset)
    if curve.error is not None:
        return axes.errorbar(curve.x, y, curve.error, **style)
    return axes.plot(curve.x, y, **style)[0]


def _shade(axes: Axes, curve: Curve) -> Any:
    """Shade from the curve to the top or the bottom of the view, without moving the view."""
    bottom, top = axes.get_ylim()
    edge = top if curve.style == "above" else bottom
    colour = f"C{curve.colour or 0}"
    shaded = axes.fill_between(curve.x, curve.y, edge, color=colour, alpha=0.15, lw=0, zorder=0)
    axes.set_ylim(bottom, top)
    axes.margins(x=0)
    return shaded


def _label_logarithms(axis: Axis) -> None:
    """Choose a logarithmic axis' labels. On a short one, matplotlib's own would overlap."""
    low, high = axis.get_view_interval()
    decades = math.log10(high / low)
    axis.set_major_locator(ticker.LogLocator(numticks=8))
    axis.set_minor_formatter(ticker.NullFormatter())
    if decades < _DECADES_FOR_POWERS_OF_TEN:
        if decades > _DECADES_FOR_1_2_5:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        else:
            axis.set_major_locator(ticker.MaxNLocator(5))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
