"""Plots of a run's events over any length of time, from as few rows of its file as will do."""

from collections.abc import Iterable, Mapping

import numpy as np

from qcodes_parity._analysis.timeline import Window, encoding_panel
from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity.encoding import Encoding
from qcodes_parity.storage.run_file import RunFile
from qcodes_parity.storage.saved_tracker import SavedTracker

# Both are chosen for the eye: a plot is not wide enough to show more.
_RATE_BINS = 60
_MOST_EVENTS_DRAWN = 3000


def event_rate_panel(file: RunFile, trackers: Iterable[str]) -> Panel:
    """Each tracker's events per millisecond, over the whole run."""
    edges = np.unique(np.linspace(0, file.samples, _RATE_BINS + 1).astype(np.int64))
    times_in_ms = (edges[1:] + edges[:-1]) / 2 * file.dt * 1e3
    curves = []
    for name in trackers:
        counts = np.diff(file.rows_before(f"events/{name}", edges.tolist()))
        curves.append(Curve(name, times_in_ms, counts / np.diff(edges) / file.dt / 1e3))
    return Panel(
        "Changes of estimate over the whole run, flicker included",
        "time (ms)",
        "events per ms",
        curves,
        wide=True,
    )


def window_encodings(file: RunFile, trackers: Mapping[str, SavedTracker], window: Window) -> Panel:
    """Each tracker's estimate within a window. Of too many events, only every n-th is drawn."""
    events = {}
    at_start = {}
    title = "Encoding"
    for name, saved in trackers.items():
        table = f"events/{name}"
        first_row, end_row = file.rows_before(table, [window.start, window.stop])
        every = (end_row - first_row) // _MOST_EVENTS_DRAWN + 1
        if every != 1:
            title = "Encoding, at only some of its changes"
        events[name] = file.table(table, first_row, end_row, every)
        at_start[name] = file.encoding_after(name, first_row, Encoding[saved.settings["initial"]])
    return encoding_panel(window, events, at_start, title=title)
