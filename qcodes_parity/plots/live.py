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
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from qcodes_parity._analysis.timeline import timeline_panels
from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity.results import Summary

if TYPE_CHECKING:
    from qcodes_parity.experiments import TrackingExperiment
    from qcodes_parity.experiments.online.live import LiveState
    from qcodes_parity.storage import Run

_SHOWN_TAUS = 600
_HISTORY = 240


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
        experiment: One whose `start` has been called.
        interval: Seconds between frames, at least.
        on_frame: Takes each frame as a PNG, in place of the notebook or window.

    Returns:
        The saved run.
    """
    show = on_frame or _notebook_display()
    command = [sys.executable, "-m", "qcodes_parity.plots._painter", "png" if show else "window"]
    priority = getattr(subprocess, "BELOW_NORMAL_PRIORITY_CLASS", 0)
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    try:
        # A painter that has gone, with its window, must not take the run with it.
        with (
            suppress(OSError),
            subprocess.Popen(command, creationflags=priority, **pipes) as painter,
        ):
            try:
                _animate(experiment, painter, interval, show)
            except KeyboardInterrupt:
                experiment.interrupt()  # here already, since closing the pipes may raise instead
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
    history: deque[Any] = deque(maxlen=_HISTORY)
    running = True
    while running:
        running = experiment.running
        began = time.monotonic()
        if state := experiment.live():
            frame = json.dumps(asdict(live_summary(state, history)), default=lambda x: x.tolist())
            try:
                painter.stdin.write(frame.encode() + b"\n")
                painter.stdin.flush()
            except OSError:
                return
            if not (reply := painter.stdout.readline().strip()):
                return
            if reply == b"no-window":
                warnings.warn("no window can be opened here, so the run goes unseen", stacklevel=3)
                return
            if show:
                show(base64.b64decode(reply))
        while experiment.running and time.monotonic() < began + interval:
            time.sleep(0.05)


def live_summary(state: "LiveState", history: "deque[Any]") -> Summary:
    """One frame; `history` gains a row of the slowly changing figures."""
    calibration = state.calibration
    block = state.block
    tau = float(calibration.tau.max())
    shown = block.samples.between(0, max(round(_SHOWN_TAUS * tau / calibration.dt), 100))
    panels = timeline_panels(
        shown, calibration.dt, tau, block.events, block.before, first=block.first
    )
    if not history or state.time > history[-1][0]:
        slow = (state.flip_counts, state.syndrome_confidence, state.buffer_fill)
        history.append((state.time, *slow))
    times, counts, confidence, fill = zip(*history, strict=True)
    spans = np.diff(times, prepend=0)
    # Once the oldest rows are gone, the first that is left has nothing before it to count from.
    known = slice(1 if len(history) == history.maxlen else 0, None)
    rates = [
        Curve(
            name,
            times[known],
            (np.diff([row[name] for row in counts], prepend=0) / spans / 1e3)[known],
        )
        for name in state.counts
    ]
    levels = [
        Curve(f"parities, {name}", times, [row[name] for row in confidence], "points")
        for name in state.confidence
    ]
    levels.append(Curve("buffer fill", times, fill, colour=3))
    panels.append(Panel("Lasting flips of all three qubits", "time (s)", "flips per ms", rates))
    panels.append(Panel("Confidence in the parities, and buffer fill", "time (s)", "", levels))
    now = ", ".join(f"{name} {encoding.name}" for name, encoding in state.encodings.items())
    lost = f"; {state.lost_samples} samples lost" if state.lost_samples else ""
    return Summary(f"{state.time:.4g} s{lost}: {now}", panels=panels)


def _notebook_display() -> Callable[[bytes], None] | None:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if not hasattr(shell, "kernel"):
        return None
    from IPython.display import Image, display

    handle: Any = display("Waiting for the first block ...", display_id=True)
    return lambda png: handle.update(Image(png))
