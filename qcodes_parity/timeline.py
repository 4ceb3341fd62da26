"""Plots of a stretch of signal with what the trackers made of it."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._units import format_quantity
from qcodes_parity._validation import Floats
from qcodes_parity.encoding import CHANNELS, PARITIES, Encoding
from qcodes_parity.results import Check, Curve, Panel
from qcodes_parity.trackers.events import Events

_ENCODINGS = [member.name for member in Encoding]
_SMOOTHING_TAUS = 8
_POINTS = 2000


def timeline_panels(
    r: Floats,
    dt: float,
    tau: float | None,
    events: Mapping[str, Events],
    initial: Mapping[str, int],
    truth: Events | None = None,
    first: int = 0,
) -> list[Panel]:
    """`r` begins at sample `first`, where each tracker's estimate is `initial`."""
    size = int(np.clip(_SMOOTHING_TAUS * (tau or 0) / dt, 1, max(len(r) // 4, 1)))
    sums = np.cumsum(np.concatenate([np.zeros((1, 2)), r]), axis=0)
    ends = np.arange(size, len(r) + 1, max(min(len(r) // _POINTS, size), 1))
    smooth, times = (sums[ends] - sums[ends - size]) / size, (ends - size / 2) * dt * 1e6
    label = "time (µs)" if not first else f"time (µs) from {first * dt:.6f} s"

    def steps(changes: Events, start: int) -> tuple[Floats, NDArray[np.int64]]:
        changes = changes[(changes["sample"] >= first) & (changes["sample"] < first + len(r))]
        values = np.array([start, *changes["encoding"]], np.int64)
        return np.r_[0, changes["sample"] - first, len(r)] * dt * 1e6, np.r_[values, values[-1]]

    panels, estimates = [], []
    for k, name in enumerate(CHANNELS):
        curves = [Curve(f"mean over {size * dt * 1e6:.3g} µs", times, smooth[:, k])]
        if truth is not None:
            x, y = steps(truth, Encoding.III)
            curves.append(Curve("true parity", x, np.array(PARITIES)[y, k], "truth"))
        panels.append(Panel(f"Parity signal {name}", label, "r", curves, wide=True))
    if truth is not None:
        estimates.append(Curve("truth", *steps(truth, Encoding.III), "truth"))
    for index, (name, changes) in enumerate(events.items()):
        x, y = steps(changes, initial[name])
        apart = 0.4 * ((index + 0.5) / len(events) - 0.5)  # or the last drawn would hide the rest
        estimates.append(Curve(name, x, y + apart, "steps", colour=index))
    return [*panels, Panel("Encoding", label, "", estimates, yticks=_ENCODINGS, wide=True)]


def describe_alarm(alarm: np.void, dt: float) -> str:
    sample, channel, _, value = alarm.tolist()
    cause = {
        b"scatter": f"it scatters {value:.2g} times as much as tau implies",
        b"turned": f"it has turned by {value:.1f} rad or more; are all the clocks locked?",
        b"dark": f"it has shown no pump for {value * dt * 1e3:.2g} ms; is the pump dead?",
        b"inverted": f"it reads odd {value:.0%} of the time; has a source relocked 180 deg away?",
    }.get(alarm["kind"], f"its levels have moved by {value:.2f} in r")
    time = format_quantity(sample * dt, "s")
    return f"at {time} channel {CHANNELS[channel]} stopped fitting the calibration: {cause}"


def alarm_check(alarms: NDArray[np.void], dt: float) -> Check:
    detail = f"{len(alarms)} alarm(s); {describe_alarm(alarms[0], dt)}" if len(alarms) else "none"
    return Check("no_alarms", not len(alarms), detail, required=False)
