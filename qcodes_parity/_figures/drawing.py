"""Drawing a result's panels with matplotlib."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from qcodes_parity._figures.panels import Curve, Panel

_COLUMNS = 2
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
_MOST_LABELS_INSIDE = 4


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
    places = []
    cell = 0
    for panel in panels:
        span = _COLUMNS if panel.wide or len(panels) == 1 else 1
        cell = math.ceil(cell / span) * span
        places.append((cell // _COLUMNS, cell % _COLUMNS, span))
        cell += span
    heights = {row: 2.3 if p.wide else 3.4 for (row, *_), p in zip(places, panels, strict=True)}
    figure.set_size_inches(11, max(sum(heights.values()), 3.6) + 0.4)
    figure.set_layout_engine("constrained")
    grid = figure.add_gridspec(len(heights), _COLUMNS, height_ratios=list(heights.values()))
    return [figure.add_subplot(grid[row, column : column + span]) for row, column, span in places]


def draw_panel(axes: Axes, panel: Panel) -> None:
    if panel.image is not None:
        axes.pcolormesh(*panel.image, shading="nearest", cmap="Greys", rasterized=True)
    lines = [(i, curve) for i, curve in enumerate(panel.curves) if curve.style not in _SHADES]
    labelled = [(_draw_curve(axes, curve, i), curve.label) for i, curve in lines]
    axes.set_title(panel.title, fontsize=10, parse_math=False)
    axes.set(xlabel=panel.xlabel, ylabel=panel.ylabel)
    axes.ticklabel_format(useOffset=False)
    axes.set(**{f"{axis}scale": "log" for axis in panel.log})
    axes.xaxis.set_major_locator(ticker.MaxNLocator(10 if panel.wide else 5, steps=[1, 2, 5, 10]))
    for name in panel.log:
        _label_logarithms(getattr(axes, f"{name}axis"))
    if panel.equal:
        axes.set_aspect("equal", "datalim")
    labelled += [(_shade(axes, c), c.label) for c in panel.curves if c.style in _SHADES]
    if panel.xticks:
        slanted: dict[str, Any] = {"rotation": 20, "ha": "right"} if len(panel.xticks) > 6 else {}
        axes.set_xticks(range(len(panel.xticks)), panel.xticks, parse_math=False, **slanted)
    if panel.xticks and panel.image is not None:  # a matrix, whose entries are worth reading
        for (row, column), value in np.ndenumerate(np.asarray(panel.image[2])):
            shade = "white" if value > 0.5 else "black"
            axes.text(column, row, f"{value:.3f}", ha="center", va="center", color=shade)
    if panel.yticks:
        axes.set_yticks(range(len(panel.yticks)), panel.yticks)
    if panel.wide:
        axes.margins(x=0)
    axes.grid(alpha=0.25 if panel.image is None else 0)
    if entries := [entry for entry in labelled if entry[1]]:
        outside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        if not panel.wide and len(entries) <= _MOST_LABELS_INSIDE:
            outside = {}
        handles, labels = zip(*entries, strict=True)
        legend = axes.legend(handles, labels, fontsize=8, markerscale=1.5, **outside)
        for label in legend.get_texts():
            label.set_parse_math(False)


def _draw_curve(axes: Axes, curve: Curve, index: int) -> Any:
    style = {"color": f"C{index if curve.colour is None else curve.colour}", **_STYLES[curve.style]}
    y = np.add(curve.y, curve.offset)
    if curve.error is not None:
        return axes.errorbar(curve.x, y, curve.error, **style)
    return axes.plot(curve.x, y, **style)[0]


def _shade(axes: Axes, curve: Curve) -> Any:
    """From the curve to the edge of what the other curves have made the view."""
    limits = axes.get_ylim()
    edge = limits[curve.style == "above"]
    colour = f"C{curve.colour or 0}"
    shaded = axes.fill_between(curve.x, curve.y, edge, color=colour, alpha=0.15, lw=0, zorder=0)
    axes.set_ylim(limits)
    axes.margins(x=0)
    return shaded


def _label_logarithms(axis: Axis) -> None:
    """Over less than a decade or two, matplotlib labels minor ticks too, on top of each other."""
    low, high = axis.get_view_interval()
    decades = math.log10(high / low)
    axis.set_major_locator(ticker.LogLocator(numticks=8))
    axis.set_minor_formatter(ticker.NullFormatter())
    if decades < 2.3:
        wide = ticker.LogLocator(subs=(1, 2, 5))
        axis.set_major_locator(wide if decades > 0.8 else ticker.MaxNLocator(5))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
