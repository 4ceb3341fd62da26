"""The time in which a signal was not valid, and which therefore counts for no figure.

That is every gap, and every fault from its cause until its end. A fault is what an alarm reports,
a cell of signal that does not fit the likelihood's model, whose kind is "misfit", or a stretch in
which a channel's flips failed to come, whose kind is "silent".
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qcodes_parity._analysis.timeline import Window
from qcodes_parity._figures.panels import Curve
from qcodes_parity._model.calibration import CalibrationData
from qcodes_parity._numeric.arrays import Indices
from qcodes_parity._signal import level_watch, plane_watch
from qcodes_parity._signal.verdicts import ENDED, Verdicts
from qcodes_parity._util.units import format_quantity
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.results import Cell, Check, Quantity

if TYPE_CHECKING:
    import pandas

# A row where a fault `begins`, and another where it ends. One that has no end lasts to the end of
# the run. The rows are in the order in which they were found, which need not be that of `sample`.
FAULT_DTYPE = np.dtype([("sample", "<i8"), ("channel", "u1"), ("kind", "S8"), ("begins", "?")])
Faults = NDArray[np.void]

# One cause often trips several of these. An unbroken fault is put down to the first that it has,
# since the earlier ones say more of the cause.
_REASONS = {
    "dark": "was dark",
    "inverted": "was inverted",
    "turned": "had turned",
    "level": "had moved levels",
    "scatter": "had the wrong scatter",
    "misfit": "did not fit two levels and their noise",
    "silent": "looked dark and showed almost no flips",
}
_GAP = "samples were lost"
_GREY = 7  # in matplotlib's cycle of colours
_MOST_SPANS_DRAWN = 500  # a plot is not wide enough to show more


def faults_of(verdicts: Verdicts, calibration: CalibrationData) -> Faults:
    """The faults that the watches' changes of verdict show, each beginning at its cause."""
    rows = []
    for sample, channel, kind, value, change in verdicts.tolist():
        if change == ENDED:
            rows.append((sample, channel, kind, False))
            continue
        if kind.decode() in level_watch.KINDS:
            delay = level_watch.longest_delay(calibration, kind.decode())
        else:
            delay = plane_watch.longest_delay(calibration, channel, kind.decode(), value)
        rows.append((max(sample - delay, 0), channel, kind, True))
    return np.array(rows, FAULT_DTYPE)


def all_follow_drift(kinds: Iterable[str]) -> bool:
    """Whether the trackers of these kinds all follow the levels as they drift."""
    return all(kind == "drift" for kind in kinds)


class Spans:
    """The union of some spans of samples, given as rows of the first and the one after the last."""

    def __init__(self, spans: ArrayLike) -> None:
        rows = np.array(spans, np.int64).reshape(-1, 2)
        rows = rows[rows[:, 0] < rows[:, 1]]
        starts = np.sort(rows[:, 0])
        stops = np.sort(rows[:, 1])
        is_apart = starts[1:] > stops[:-1]
        self.starts = starts[np.r_[True, is_apart][: len(starts)]]
        self.stops = stops[np.r_[is_apart, True][: len(stops)]]

    @property
    def rows(self) -> Indices:
        return np.column_stack([self.starts, self.stops])

    def before(self, samples: ArrayLike) -> Indices:
        """How many of the spans' samples come before each of `samples`."""
        begun = np.searchsorted(self.starts, samples, side="right")
        totals = np.r_[0, np.cumsum(self.stops - self.starts)]
        return totals[begun] - np.maximum(np.r_[0, self.stops][begun] - np.asarray(samples), 0)

    def within(self, start: ArrayLike, stop: ArrayLike) -> Indices:
        """How many of the spans' samples lie from `start` to before `stop`."""
        return self.before(stop) - self.before(start)

    def holds(self, samples: Indices) -> NDArray[np.bool_]:
        return self.within(samples, samples + 1) > 0


class LeftOut:
    """The spans of a run that count for no figure, with their reasons.

    Args:
        gaps: A row for each gap, with its first sample and the first sample after it.
        faults: All the run's faults.
        samples: The length of the run.
        follows_drift: Whether the trackers follow the levels, so that a moved level is no fault.

    Attributes:
        faulty: The samples within faults.
        spans: Those, and the samples within gaps.
    """

    def __init__(
        self, gaps: ArrayLike, faults: Faults, samples: int, *, follows_drift: bool = False
    ) -> None:
        if follows_drift:
            faults = faults[faults["kind"] != b"level"]
        self._by_reason = {}
        for channel, name in enumerate(CHANNELS):
            own = faults[faults["channel"] == channel]
            by_kind = [_spans_of(own[own["kind"] == kind.encode()], samples) for kind in _REASONS]
            unnamed = _union(by_kind).rows
            for words, spans in zip(_REASONS.values(), by_kind, strict=True):
                has_kind = spans.within(*unnamed.T) > 0
                if has_kind.any():
                    self._by_reason[f"channel {name} {words}"] = Spans(unnamed[has_kind])
                    unnamed = unnamed[~has_kind]
        self.faulty = _union(self._by_reason.values())
        self._by_reason[_GAP] = Spans(gaps)
        self.spans = _union(self._by_reason.values())

    def seconds(self, window: Window) -> float:
        """How much of a window is left out."""
        return float(self.spans.within(window.start, window.stop)) * window.dt

    def values(self, window: Window) -> dict[str, Cell]:
        """How much of a window is left out, and why, for a summary."""
        return {
            "left_out": Quantity(self.seconds(window), unit="s"),
            "left_out_because": ", ".join(self._seconds_by_reason(window)) or None,
        }

    def account(self, window: Window) -> str:
        """The same as a sentence; empty if nothing is left out."""
        reasons = [
            f"{reason} for {format_quantity(seconds, 's')}"
            for reason, seconds in self._seconds_by_reason(window).items()
        ]
        if not reasons:
            return ""
        return f"{self._share(window)} counts for no figure: {'; '.join(reasons)}"

    def check(self, window: Window) -> Check:
        account = self.account(window)
        return Check("all_valid", not account, account or "no time was left out", required=False)

    def shading(self, window: Window, height: float = 0.0) -> list[Curve]:
        """A curve that shades a plot above `height` wherever time is left out; none if none is."""
        reasons = self._seconds_by_reason(window)
        if not reasons:
            return []
        rows = self.spans.rows.clip(window.start, window.stop)
        rows = rows[rows[:, 0] < rows[:, 1]]
        rows = rows[np.sort(np.argsort(rows[:, 0] - rows[:, 1])[:_MOST_SPANS_DRAWN])]
        times = window.times(rows[:, [0, 1, 1]].ravel())
        heights = np.tile([height, height, np.nan], len(rows))
        label = f"left out: {self._share(window)};\n{next(iter(reasons))}"
        return [Curve(label.replace(" us", " µs"), times, heights, "above", colour=_GREY)]

    def reasons_at(self, samples: Indices) -> NDArray[np.object_]:
        """Why each of these samples is left out; an empty text if it is not."""
        reasons = np.full(len(samples), "", object)
        for reason, spans in reversed(self._by_reason.items()):
            reasons[spans.holds(samples)] = reason
        return reasons

    def frame(self, window: Window) -> "pandas.DataFrame":
        """A row for each span in a window, by its `time`, `duration` and `reason`."""
        import pandas

        rows = [
            (start * window.dt, (stop - start) * window.dt, reason)
            for reason, spans in self._by_reason.items()
            for start, stop in spans.rows.clip(window.start, window.stop).tolist()
            if start < stop
        ]
        return pandas.DataFrame(sorted(rows), columns=["time", "duration", "reason"])

    def _share(self, window: Window) -> str:
        whole = format_quantity((window.stop - window.start) * window.dt, "s")
        return f"{format_quantity(self.seconds(window), 's')} of {whole}"

    def _seconds_by_reason(self, window: Window) -> dict[str, float]:
        """The reasons that apply within a window, the longest first. They may overlap in time."""
        seconds = {
            reason: float(spans.within(window.start, window.stop)) * window.dt
            for reason, spans in self._by_reason.items()
        }
        return {
            key: seconds[key] for key in sorted(seconds, key=lambda k: -seconds[k]) if seconds[key]
        }


def _spans_of(faults: Faults, samples: int) -> Spans:
    """For one kind on one channel. Beginnings and ends take turns; the last end may be missing."""
    return Spans(np.append(faults["sample"], [samples] * (len(faults) % 2)).clip(max=samples))


def _union(all_spans: Iterable[Spans]) -> Spans:
    return Spans(np.concatenate([np.empty((0, 2), np.int64), *(spans.rows for spans in all_spans)]))
