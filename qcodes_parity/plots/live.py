"""Watching a run, in a notebook or a window.

Drawing holds the GIL for many milliseconds at a time, which would stall the trackers. So frames go
to a second process of low priority, and this one only waits for it.
"""

import base64
import json
import subprocess
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qcodes_parity._analysis.timeline import timeline_panels
from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity.results import Cell, Quantity, Summary

if TYPE_CHECKING:
    from qcodes_parity.experiments import TrackingExperiment
    from qcodes_parity.experiments.online.live import LiveState
    from qcodes_parity.storage import Run

# The view shows this much of the latest block, but at least so many samples. A choice: more would
# show more flips, and squeeze the edge of each.
_SHOWN_TAUS = 600
_LEAST_SHOWN_SAMPLES = 100
# The slowly changing figures are shown for this many frames: two minutes at the default interval.
_HISTORY = 240
# The seconds between checks whether the run has ended, while waiting for the next frame.
_POLL_INTERVAL = 0.05


class _Moment(NamedTuple):
    """The slowly changing figures of one frame. `confidence` is by tracker."""

    time: float
    recent: Mapping[str, Cell]
    confidence: Mapping[str, float]
    buffer_fill: float


def watch(
    experiment: "TrackingExperiment",
    *,
    interval: float = 0.5,
    on_frame: Callable[[bytes], None] | None = None,
) -> "Run":
    """Show a started run until it ends, then return it as `wait` would.

    The view is in the cell's output in a notebook, and in a window otherwise. It is fed from
    memory. Closing the window leaves the run going; Ctrl-C stops it.

    Args:
        experiment: A run whose `start` has been called.
        interval: Seconds between frames, at least.
        on_frame: Takes each frame as a PNG, in place of the notebook or window.

    Returns:
        The saved run.
    """
    show = on_frame or _notebook_display()
    command = [sys.executable, "-m", "qcodes_parity.plots._painter", "png" if show else "window"]
    priority = getattr(subprocess, "BELOW_NORMAL_PRIORITY_CLASS", 0)  # only Windows has it
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    try:
        # The painter ends when its window is closed. The broken pipe must not end the run.
        with (
            suppress(OSError),
            subprocess.Popen(command, creationflags=priority, **pipes) as painter,
        ):
            try:
                _animate(experiment, painter, interval, show)
            except KeyboardInterrupt:
                # Closing the pipes may raise an OSError in place of this, so stop the run now.
                experiment.interrupt()
                raise
            finally:
                painter.kill()
    except KeyboardInterrupt:
        experiment.interrupt()
        raise
    return experiment.wait()


def _animate(
    experiment: "TrackingExperiment",
    painter: Any,
    interval: float,
    show: Callable[[bytes], None] | None,
) -> None:
    """Send the painter frames until the run has ended or the painter has gone."""
    history: deque[_Moment] = deque(maxlen=_HISTORY)
    running = True
    while running:
        running = experiment.running  # read before the state, so that the last state is drawn too
        began = time.monotonic()
        state = experiment.live()
        if state:
            frame = json.dumps(asdict(live_summary(state, history)), default=lambda x: x.tolist())
            try:
                painter.stdin.write(frame.encode() + b"\n")
                painter.stdin.flush()
            except OSError:
                return
            reply = painter.stdout.readline().strip()
            if not reply:
                return
            if reply == b"no-window":
                warnings.warn("no window can be opened here, so the run goes unseen", stacklevel=3)
                return
            if show:
                show(base64.b64decode(reply))
        while experiment.running and time.monotonic() < began + interval:
            time.sleep(_POLL_INTERVAL)


def live_summary(state: "LiveState", history: deque[_Moment]) -> Summary:
    """The panels of one frame. This frame's slowly changing figures are added to `history`."""
    dt = state.calibration.dt
    tau = float(state.calibration.tau.max())
    block = state.block
    shown = block.samples.between(0, max(round(_SHOWN_TAUS * tau / dt), _LEAST_SHOWN_SAMPLES))
    panels = timeline_panels(shown, dt, tau, block.events, block.before, first=block.first)
    if not history or state.time > history[-1].time:
        history.append(
            _Moment(state.time, state.recent, state.syndrome_confidence, state.buffer_fill)
        )
    panels += [
        _qubit_panel(history, "flip_rate", 1e-3, "Recent flip rates", "flips per ms"),
        _qubit_panel(history, "T1_qubit", 1e6, "Recent T1", "T1 (µs)"),
        replace(_confidence_panel(state, history), wide=True),
    ]
    now = ", ".join(f"{name} {encoding.name}" for name, encoding in state.encodings.items())
    lost = f"; {state.lost_samples} samples lost" if state.lost_samples else ""
    title = f"{state.time:.4g} s{lost}: {now}"
    if reasons := state.recent.get("left_out_because"):
        title += f"\n{state.recent['left_out']} left out: {reasons}"
    return Summary(title, panels=panels)


def _qubit_panel(history: deque[_Moment], key: str, scale: float, title: str, label: str) -> Panel:
    """One of the recent figures of each qubit, times `scale`, against time."""
    times = tuple(moment.time for moment in history)
    curves = []
    for qubit in (1, 2, 3):
        cells = [moment.recent.get(f"{key}{qubit}") for moment in history]
        pairs = [
            (cell.value, cell.error or 0) if isinstance(cell, Quantity) else (np.nan, np.nan)
            for cell in cells
        ]
        values, errors = scale * np.array(pairs).T
        curves.append(Curve(f"qubit {qubit}", times, values, "points", errors))
    return Panel(title, "time (s)", label, curves)


def _confidence_panel(state: "LiveState", history: deque[_Moment]) -> Panel:
    times = tuple(moment.time for moment in history)
    curves = []
    for name in state.confidence:
        confidence = [moment.confidence[name] for moment in history]
        curves.append(Curve(f"parities, {name}", times, confidence, "points"))
    fill = tuple(moment.buffer_fill for moment in history)
    curves.append(Curve("buffer fill", times, fill, colour=3))
    return Panel("Confidence in the parities, and buffer fill", "time (s)", "", curves)


def _notebook_display() -> Callable[[bytes], None] | None:
    """A function that shows a PNG in the cell's output, or None outside a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if not hasattr(shell, "kernel"):
        return None
    from IPython.display import Image, display

    handle: Any = display("Waiting for the first block ...", display_id=True)
    return lambda png: handle.update(Image(png))
