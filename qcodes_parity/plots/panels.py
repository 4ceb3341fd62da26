"""Drawing a result's panels with matplotlib."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qcodes_parity.results import Curve, Panel, Summary

_COLUMNS = 2
_STYLES: dict[str, dict[str, Any]] = {
    "line": {"linewidth": 1.1},
    "dashed": {"linewidth": 1.1, "linestyle": "--"},
    "steps": {"linewidth": 1.1, "drawstyle": "steps-post"},
    "points": {"linestyle": "none", "marker": "o", "markersize": 3},
    "limits": {"linestyle": "none", "marker": "v", "markerfacecolor": "none"},
    "truth": {"color": "0.75", "linewidth": 5, "drawstyle": "steps-post", "zorder": 1},
}


def draw(summary: Summary, figure: Figure | None = None) -> Figure:
    """Draw into `figure`, or into a new one that pyplot will show."""
    if not summary.panels:
        raise ValueError(f"{summary.title} has nothing to plot")
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    for axes, panel in zip(lay_out(figure, summary.panels), summary.panels, strict=True):
        draw_panel(axes, panel)
    figure.suptitle(summary.title, parse_math=False)
    return figure


def lay_out(figure: Figure, panels: Sequence[Panel]) -> list[Axes]:
    places, cell = [], 0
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
    labelled = [(_draw_curve(axes, c, i), c.label) for i, c in enumerate(panel.curves)]
    axes.set_title(panel.title, fontsize=10, parse_math=False)
    axes.set(xlabel=panel.xlabel, ylabel=panel.ylabel)
    axes.ticklabel_format(useOffset=False)
    axes.set(**{f"{axis}scale": "log" for axis in panel.log})
    if panel.xticks:
        axes.set_xticks(range(len(panel.xticks)), panel.xticks, parse_math=False)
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
        outside: dict[str, Any] = (
            {"loc": "upper left", "bbox_to_anchor": (1, 1)} if panel.wide else {}
        )
        handles, labels = zip(*entries, strict=True)
        legend = axes.legend(handles, labels, fontsize=8, **outside)
        for label in legend.get_texts():
            label.set_parse_math(False)


def _draw_curve(axes: Axes, curve: Curve, index: int) -> Any:
    style = {"color": f"C{index if curve.colour is None else curve.colour}", **_STYLES[curve.style]}
    if curve.error is not None:
        return axes.errorbar(curve.x, curve.y, curve.error, **style)
    return axes.plot(curve.x, curve.y, **style)[0]
