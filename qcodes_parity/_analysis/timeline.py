"""Plots of a stretch of signal with what the trackers made of it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qcodes_parity._figures.panels import Curve, Panel, Style
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.units import format_quantity, parse_quantity
from qcodes_parity.encoding import CHANNELS, PARITIES, Encoding
from qcodes_parity.results import Check
from qcodes_parity.trackers.events import Events

_ENCODINGS = [member.name for member in Encoding]
_SMOOTHING_TAUS = 8
_POINTS = 2000

Time = float | str | None


def timeline_panels(
    r: Floats,
    dt: float,
    tau: float | None,
    events: Mapping[str, Events],
    initial: Mapping[str, int],
    truth: Events | None = None,
    first: int = 0,
    whole: int | None = None,
) -> list[Panel]:
    """`r` begins at sample `first`, where each tracker's estimate is `initial`.

    If it is only a part of `whole` samples, the titles say so.
    """
    window = Window(first, first + len(r), dt, whole)
    size = smoothing(tau, dt, len(r))
    panels = signal_panels(window, *smoothed(r, size, first), size, truth)
    return [*panels, encoding_panel(window, events, initial, truth)]


@dataclass(frozen=True)
class Window:
    """From sample `start` to before `stop`, of `whole`. Its times count from its start."""

    start: int
    stop: int
    dt: float
    whole: int | None = None

    @classmethod
    def between(cls, start: Time, stop: Time, dt: float, whole: int) -> "Window":
        """From times in seconds or as text. None is that end, as is a `stop` beyond it."""
        first = 0 if start is None else round(parse_quantity(start, "s") / dt)
        last = whole if stop is None else min(round(parse_quantity(stop, "s") / dt), whole)
        if (start, stop) != (None, None) and not 0 <= first < last:
            raise ValueError(
                f"there is no sample from {start or 0} to {stop or 'the end'}: the run lasts "
                f"{format_quantity(whole * dt, 's')}, and a time without a unit is in seconds"
            )
        return cls(first, last, dt, whole)

    @property
    def label(self) -> str:
        since = f" from {self.start * self.dt:.9g} s" if self.start else ""
        return f"time ({self._unit[1]}){since}"

    def titled(self, title: str) -> str:
        if self.whole is None or self.stop - self.start >= self.whole:
            return title
        shown, whole = (
            format_quantity(n * self.dt, "s") for n in (self.stop - self.start, self.whole)
        )
        return f"{title}: an excerpt, {shown} of {whole}".replace(" us", " µs")

    def times(self, samples: ArrayLike) -> Floats:
        return np.subtract(samples, self.start) * self.dt / self._unit[0]

    def steps(self, changes: Events, before: int) -> tuple[Floats, NDArray[np.int64]]:
        changes = changes[(changes["sample"] >= self.start) & (changes["sample"] < self.stop)]
        values = np.array([before, *changes["encoding"]], np.int64)
        return self.times(np.r_[self.start, changes["sample"], self.stop]), np.r_[
            values, values[-1]
        ]

    @property
    def _unit(self) -> tuple[float, str]:
        length = (self.stop - self.start) * self.dt
        return (1.0, "s") if length > 5 else (1e-3, "ms") if length > 5e-3 else (1e-6, "µs")


def smoothing(tau: float | None, dt: float, samples: int) -> int:
    """Over how many samples to average a signal for the eye."""
    return int(np.clip(_SMOOTHING_TAUS * (tau or 0) / dt, 1, max(samples // 4, 1)))


def smoothed(r: Floats, size: int, first: int) -> tuple[Floats, Floats]:
    """The middles of windows of `size` samples, and the `(n, 2)` means over them."""
    sums = np.cumsum(np.concatenate([np.zeros((1, 2)), r]), axis=0)
    ends = np.arange(size, len(r) + 1, max(min(len(r) // _POINTS, size), 1))
    return np.asarray(first + ends - size / 2, float), (sums[ends] - sums[ends - size]) / size


def signal_panels(
    window: Window,
    samples: Floats,
    means: Floats,
    size: int,
    truth: Events | None = None,
    style: Style = "line",
) -> list[Panel]:
    panels = []
    for k, name in enumerate(CHANNELS):
        label = f"mean over {size * window.dt * 1e6:.3g} µs"
        curves = [Curve(label, window.times(samples), means[:, k], style)]
        if truth is not None:
            x, y = window.steps(truth, Encoding.III)
            curves.append(Curve("true parity", x, np.array(PARITIES)[y, k], "truth"))
        title = window.titled(f"Parity signal {name}")
        panels.append(Panel(title, window.label, "r", curves, wide=True))
    return panels


def encoding_panel(
    window: Window,
    events: Mapping[str, Events],
    initial: Mapping[str, int],
    truth: Events | None = None,
    title: str = "Encoding",
) -> Panel:
    curves = [] if truth is None else [Curve("truth", *window.steps(truth, Encoding.III), "truth")]
    for index, (name, changes) in enumerate(events.items()):
        apart = 0.4 * ((index + 0.5) / len(events) - 0.5)  # or the last drawn would hide the rest
        x, y = window.steps(changes, initial[name])
        curves.append(Curve(name, x, y, "steps", colour=index, offset=apart))
    return Panel(window.titled(title), window.label, "", curves, yticks=_ENCODINGS, wide=True)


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
