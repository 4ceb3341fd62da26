"""Windows of time, and plots of the signals and of the trackers' estimates within one."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qcodes_parity._figures.panels import Curve, Panel, Style
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.units import format_quantity, parse_quantity
from qcodes_parity.encoding import CHANNELS, PARITIES, Encoding
from qcodes_parity.trackers.events import Events

_ENCODINGS = [member.name for member in Encoding]
# Signals are plotted as running means over this many tau. The noise of such a mean is 1 / sqrt(8),
# or 0.35, beside levels at +1 and -1. A longer mean would blur brief spells away.
_SMOOTHING_TAUS = 8
# About how many points a plotted signal has, unless that would leave samples out of every mean.
_POINTS = 2000
# The trackers' curves are spread over this much of the step between two encodings. Otherwise the
# last one drawn would hide the rest.
_SPREAD_OF_TRACKERS = 0.4

# A time in seconds or as text such as "2 ms"; None stands for the beginning or the end.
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
    """Plots of both signals and of each tracker's estimate.

    Args:
        r: The normalised `(n, 2)` signals.
        dt: The seconds between samples.
        tau: Sets how much the signals are smoothed; None for not at all.
        events: Each tracker's events, by its label.
        initial: Each tracker's estimate before the first sample of `r`.
        truth: The true changes of encoding, if they are known.
        first: The index of the first sample of `r`.
        whole: The samples in the whole record. If `r` is only a part of it, the titles say so.
    """
    window = Window(first, first + len(r), dt, whole)
    averaged = smoothing_samples(tau, dt, len(r))
    middles, means = smoothed(r, averaged, first)
    panels = signal_panels(window, middles, means, averaged, truth)
    return [*panels, encoding_panel(window, events, initial, truth)]


class _TimeUnit(NamedTuple):
    seconds: float
    symbol: str


@dataclass(frozen=True)
class Window:
    """The samples from `start` to before `stop`, in a record of `whole` samples of `dt` seconds."""

    start: int
    stop: int
    dt: float
    whole: int | None = None

    @classmethod
    def between(cls, start: Time, stop: Time, dt: float, whole: int) -> "Window":
        """The window between two times. A `stop` beyond the record's end is taken as that end."""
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
        """The label of an axis of `times`."""
        since = f" from {self.start * self.dt:.9g} s" if self.start else ""
        return f"time ({self._unit.symbol}){since}"

    def titled(self, title: str) -> str:
        """A plot's title, with a remark if the window is only a part of the record."""
        if self.whole is None or self.stop - self.start >= self.whole:
            return title
        shown = format_quantity((self.stop - self.start) * self.dt, "s")
        whole = format_quantity(self.whole * self.dt, "s")
        return f"{title}: an excerpt, {shown} of {whole}".replace(" us", " µs")

    def times(self, samples: ArrayLike) -> Floats:
        """The times of samples from the window's start, in the unit that `label` names."""
        return np.subtract(samples, self.start) * self.dt / self._unit.seconds

    def steps(self, changes: Events, before: int) -> tuple[Floats, NDArray[np.int64]]:
        """The times and encodings of a step plot across the window, which starts at `before`."""
        changes = changes[(changes["sample"] >= self.start) & (changes["sample"] < self.stop)]
        encodings = np.array([before, *changes["encoding"]], np.int64)
        times = self.times(np.r_[self.start, changes["sample"], self.stop])
        return times, np.r_[encodings, encodings[-1]]

    @property
    def _unit(self) -> _TimeUnit:
        """The largest unit of which the window lasts more than five."""
        seconds = (self.stop - self.start) * self.dt
        if seconds > 5:
            return _TimeUnit(1.0, "s")
        if seconds > 5e-3:
            return _TimeUnit(1e-3, "ms")
        return _TimeUnit(1e-6, "µs")


def smoothing_samples(tau: float | None, dt: float, samples: int) -> int:
    """Over how many samples to average a signal for the eye: at most a quarter of those shown."""
    return int(np.clip(_SMOOTHING_TAUS * (tau or 0) / dt, 1, max(samples // 4, 1)))


def smoothed(r: Floats, size: int, first: int) -> tuple[Floats, Floats]:
    """Running means over `size` samples of `r`, which begins at sample `first`.

    Returns:
        The sample at the middle of each mean, and the `(n, 2)` means.
    """
    sums = np.cumsum(np.concatenate([np.zeros((1, 2)), r]), axis=0)
    step = max(min(len(r) // _POINTS, size), 1)
    ends = np.arange(size, len(r) + 1, step)
    middles = np.asarray(first + ends - size / 2, float)
    return middles, (sums[ends] - sums[ends - size]) / size


def signal_panels(
    window: Window,
    middles: Floats,
    means: Floats,
    size: int,
    truth: Events | None = None,
    style: Style = "line",
) -> list[Panel]:
    """A plot for each channel, of means over `size` samples as `smoothed` gives them."""
    label = f"mean over {size * window.dt * 1e6:.3g} µs"
    panels = []
    for k, name in enumerate(CHANNELS):
        curves = [Curve(label, window.times(middles), means[:, k], style)]
        if truth is not None:
            times, encodings = window.steps(truth, Encoding.III)
            curves.append(Curve("true parity", times, np.array(PARITIES)[encodings, k], "truth"))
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
    """A plot of each tracker's estimate, which is `initial` at the window's start."""
    curves = [] if truth is None else [Curve("truth", *window.steps(truth, Encoding.III), "truth")]
    for index, (name, changes) in enumerate(events.items()):
        offset = _SPREAD_OF_TRACKERS * ((index + 0.5) / len(events) - 0.5)
        times, encodings = window.steps(changes, initial[name])
        curves.append(Curve(name, times, encodings, "steps", colour=index, offset=offset))
    return Panel(window.titled(title), window.label, "", curves, yticks=_ENCODINGS, wide=True)
