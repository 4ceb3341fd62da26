"""What a run says of its qubits within a window: rates, T1, and one tracker's list of flips."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qcodes_parity._analysis.alarms import alarm_check
from qcodes_parity._analysis.bursts import BURST_DTYPE, find_bursts
from qcodes_parity._analysis.completeness import Share, completeness
from qcodes_parity._analysis.expected_flips import ShotLayout, rates_up_and_down
from qcodes_parity._analysis.flips import Flips
from qcodes_parity._analysis.frames import doubt_about_frame, final_cells, trusted_time
from qcodes_parity._analysis.rates.report import CountedRates, RateReport
from qcodes_parity._analysis.rates.rows import Rows
from qcodes_parity._analysis.tables import with_rates
from qcodes_parity._analysis.timeline import Window
from qcodes_parity._analysis.validity import LeftOut
from qcodes_parity._analysis.waits import Waits
from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._model.calibration import CalibrationData
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._signal.verdicts import Alarms
from qcodes_parity._util.units import format_quantity
from qcodes_parity._util.validation import unknown
from qcodes_parity.encoding import Encoding
from qcodes_parity.results import Cell, Check, Quantity, Result, Summary
from qcodes_parity.trackers import Smoother, Tracker

if TYPE_CHECKING:
    import pandas
    import xarray

# The kinds of tracker whose flips are most to be trusted, best first. All others come after them.
_SUREST_FIRST = ("resonator", "bayesian", "wonham", "smoothed")

_BURST_COLOUR = 3  # colours 0 to 2 are those of the qubits
# The list's completeness and purity are stated if it should hold at least so many true flips.
_FEWEST_FLIPS_TO_JUDGE = 10


@dataclass(frozen=True)
class FlipSource:
    """The tracker that some flips come from.

    Attributes:
        name: The tracker's label.
        kind: The kind of tracker, such as "boxcar".
        hold: For how many samples new parities had to last to count as a flip.
        count: How many flips there are.
        box: The seconds between the tracker's decisions, if it has a box.
        tracker: The tracker itself, if it is at hand.
    """

    name: str
    kind: str
    hold: int
    count: int
    box: float | None = None
    tracker: Tracker | Smoother | None = field(default=None, repr=False, compare=False)


class Evidence(NamedTuple):
    """What a run or a replay knows apart from its trackers.

    Attributes:
        calibration: The calibration that was used.
        rows: Gives the likelihood's rows that overlap a window, in pieces; None if there are none.
        left_out: The time that counts for no figure.
        alarms: All the alarms.
        shots: The shots' length and prepared state, if the samples are shots end to end.
    """

    calibration: CalibrationData
    rows: Callable[[Window], Iterable[Rows]] | None
    left_out: LeftOut
    alarms: Alarms
    shots: ShotLayout | None


def surest_tracker(kinds: Mapping[str, str], asked: str | None = None) -> str:
    """The label that was `asked` for, or else that of the tracker whose flips are most reliable.

    `kinds` gives each tracker's kind by its label.
    """
    if asked is not None and asked not in kinds:
        raise ValueError(unknown("tracker", asked, kinds))
    rank = {kind: place for place, kind in enumerate(_SUREST_FIRST)}
    return asked or min(kinds, key=lambda name: rank.get(kinds[name], len(rank)))


class FlipReport(Result):
    """The qubits' rates within a window of time, and the statistics of one tracker's flips there.

    Flips and rows are read in pieces and only sums are kept, so a run of any length fits in memory.

    Args:
        source: The tracker that found the flips.
        pieces: Gives the flips, in order, in any number of arrays.
        window: The samples that the flips cover.
        evidence: All else that is known.

    Attributes:
        edges: The borders of the time bins of `rates` and `t1`, in samples.
        bursts: `start` and `stop` in samples, number of `flips` and mask of `qubits` of each burst.
    """

    def __init__(
        self,
        source: FlipSource,
        pieces: Callable[[], Iterable[Flips]],
        window: Window,
        evidence: Evidence,
    ) -> None:
        self.source = source
        self.window = window
        self._evidence = evidence
        calibration, rows, left_out, _, shots = evidence
        self._valid_seconds = (window.stop - window.start) * window.dt - left_out.seconds(window)

        def valid_pieces() -> Iterator[Flips]:
            return (flips[~left_out.spans.holds(flips["sample"])] for flips in pieces())

        if rows:
            self._rates = RateReport(rows(window), window, calibration, left_out, shots)
        else:
            by_qubit = (
                [flips["sample"][flips["qubit"] == qubit] for qubit in (1, 2, 3)]
                for flips in valid_pieces()
            )
            self._rates = CountedRates(by_qubit, window, calibration, left_out, shots)
        self.edges = self._rates.edges

        self._waits = Waits(source.hold, window, calibration, left_out.spans, shots)
        self.bursts = self._read_flips(valid_pieces())

    @property
    def rates(self) -> tuple[Floats, Floats]:
        """Flips per second, as `(qubit, time bin)`, and their standard errors. NaN if unknown."""
        value, error = self._rates.against_time.flip_rate
        return value.T, error.T

    @property
    def t1(self) -> tuple[Floats, Floats]:
        """T1 in seconds, as `(qubit, time bin)`, and its standard errors. NaN if unknown."""
        value, error = self._rates.against_time.t1
        return value.T, error.T

    @property
    def left_out(self) -> "pandas.DataFrame":
        """The `time`, `duration` and `reason` of each span that counts for no figure."""
        return self._evidence.left_out.frame(self.window)

    def summary(self) -> Summary:
        alarms = self._evidence.alarms
        is_within = (alarms["sample"] >= self.window.start) & (alarms["sample"] < self.window.stop)
        checks = [alarm_check(alarms[is_within], self.window.dt), *self.checks()]
        return Summary("Flips", self.values(), checks, self.panels())

    def to_xarray(self) -> "xarray.Dataset":
        """The summary, the figures along `rate_time`, and the spans that are left out."""
        return with_time_series(super().to_xarray(), self)

    def values(self) -> dict[str, Cell]:
        """The summary's figures, which those of a run and of a replay begin with."""
        window = self.window
        complete, pure = self._completeness_and_purity()
        return self._rates.values() | {
            "flips_by": self.source.name,
            "list_completeness": complete and Quantity(*complete),
            "list_purity": pure and Quantity(*pure),
            "shortest_spell": Quantity(self.source.hold * window.dt, unit="s"),
            "bursts": len(self.bursts),
            "duration": Quantity((window.stop - window.start) * window.dt, unit="s"),
            "frame_trusted_for": Quantity(self._trusted_time(self.source), unit="s"),
        }

    def checks(self) -> list[Check]:
        """Warnings of time that was left out, of rates that have changed, and of any bursts."""
        checks = self._rates.checks()
        if not len(self.bursts):
            return checks
        largest = self.bursts[self.bursts["flips"].argmax()]
        dt = self.window.dt
        length = format_quantity((largest["stop"] - largest["start"]) * dt, "s")
        time = format_quantity(largest["start"] * dt, "s")
        detail = (
            f"{len(self.bursts)} burst(s) that chance does not explain; the largest has "
            f"{largest['flips']} flips within {length}, at {time}"
        )
        return [*checks, Check("no_bursts", False, detail, required=False)]

    def rate_panel(self) -> Panel:
        """A plot of each qubit's flips per millisecond against time, with any bursts marked."""
        panel = self._rates.rate_panel()
        if not len(self.bursts):
            return panel
        rates, errors = self.rates
        above_all = np.full(len(self.bursts), 1.1 * np.nan_to_num(rates + errors).max() / 1e3)
        starts = self.window.times(self.bursts["start"])
        marks = Curve("burst", starts, above_all, "limits", colour=_BURST_COLOUR)
        return replace(panel, curves=[*panel.curves, marks])

    def panels(self) -> list[Panel]:
        """Plots of the rates, dwell times and coincidences, and of T1 and its stability."""
        return [
            self.rate_panel(),
            self._waits.dwell_panel(),
            self._waits.coincidence_panel(self._valid_seconds),
            *self._rates.t1_panels(),
            *self._rates.stability_panels(),
        ]

    def _read_flips(self, pieces: Iterable[Flips]) -> np.ndarray:
        """Add the valid flips to the histograms, and return the bursts among them."""
        spans = self._evidence.left_out.spans
        shots = self._evidence.shots
        ends = np.array([self.window.start, self.window.stop])
        start, stop = (ends - spans.before(ends)).tolist()
        bursts = [np.empty(0, BURST_DTYPE)]
        filled = (flips for flips in pieces if len(flips))
        flips = next(filled, None)
        while flips is not None:
            following = next(filled, None)
            self._waits.add(flips)
            clock = flips["sample"] - spans.before(flips["sample"])
            end = stop if following is None else int(clock[-1])
            # In shots that prepare any qubit in 1, each shot's first decays would pass for a burst.
            if not (shots and shots.initial):
                bursts.append(find_bursts(flips, clock, (start, end), self.source.count))
            start = end
            flips = following
        return np.concatenate(bursts)

    def _best_rates(self) -> tuple[Floats, Floats]:
        """The rates up and down that were found, and the calibration's where none were."""
        found = self._rates.whole
        up, down = rates_up_and_down(self._evidence.calibration)
        is_tied = np.isnan(found.up.value[0]) & np.isfinite(found.t1.value[0])
        found_up = np.where(is_tied, found.flip_rate.value[0], found.up.value[0])
        found_down = np.where(is_tied, found.flip_rate.value[0], found.down.value[0])
        is_known = np.isfinite(found_up + found_down)
        return np.where(is_known, found_up, up), np.where(is_known, found_down, down)

    def _completeness_and_purity(self) -> tuple[Share | None, Share | None]:
        """The share of true flips that are listed, and of listed flips that are true."""
        calibration, rows, _, _, shots = self._evidence
        source = self.source
        flip_rate = self._rates.whole.flip_rate
        true = float(flip_rate.value.sum()) * self._valid_seconds
        listed = float(self._waits.totals.sum())
        if not (rows and source.tracker and listed and true >= _FEWEST_FLIPS_TO_JUDGE):
            return None, None
        complete = completeness(source.tracker, source.hold, calibration, *self._best_rates())
        if complete is None:
            return None, None
        # The last flips of a shot, or before a gap, have no time to show and to last.
        breaks = np.diff(np.searchsorted(self._evidence.left_out.spans.starts, self.edges[[0, -1]]))
        if shots:
            breaks += (self.window.stop - self.window.start) // shots.samples
        too_late = min(float(breaks[0]) * source.hold * self.window.dt / self._valid_seconds, 1)
        share = complete.value * (1 - too_late)

        # Which of this window's flips were missed is a matter of chance too, and they go in pairs.
        by_chance = np.sqrt(2 * share * (1 - share) / true)
        error = float(np.sqrt(complete.error**2 + by_chance**2 + (too_late / 2) ** 2))
        purity = share * true / listed
        return Share(share, error), Share(min(purity, 1.0), error * true / listed)

    def _flip_rate_for_frames(self) -> float:
        """A qubit's mean flip rate: the calibrated one, or the found one if surely higher."""
        value, error = self._rates.whole.flip_rate
        found = float(np.nan_to_num(value - error).mean())
        return max(float(self._evidence.calibration.flip_rates.mean()), found)

    def _trusted_time(self, source: FlipSource) -> float:
        tau = float(self._evidence.calibration.tau.max())
        return trusted_time(source.kind, source.box, tau, self._flip_rate_for_frames())

    def _final_cells(self, source: FlipSource, final: Encoding) -> dict[str, Cell]:
        window = self.window
        shots = self._evidence.shots
        # Each shot starts the trackers afresh.
        tracked = replace(window, start=window.stop - shots.samples) if shots else window
        unseen_flips = 3 * self._flip_rate_for_frames() * self._evidence.left_out.seconds(tracked)
        seconds = (tracked.stop - tracked.start) * window.dt
        doubt = doubt_about_frame(self._trusted_time(source), seconds, unseen_flips)
        return final_cells(final, doubt, *self._best_rates())


def ending_of(report: FlipReport, source: FlipSource, final: Encoding) -> dict[str, Cell]:
    """The cells of a summary for any tracker's last estimate, by the report of the whole run."""
    return report._final_cells(source, final)  # noqa: SLF001


def left_out_of(report: FlipReport) -> LeftOut:
    """What is left out of the whole run, for a file of its flips."""
    return report._evidence.left_out  # noqa: SLF001


def rates_of(report: FlipReport) -> RateReport:
    """All of a report's figures, for the database and for a plot of a window."""
    return report._rates  # noqa: SLF001


def with_time_series(dataset: "xarray.Dataset", report: FlipReport) -> "xarray.Dataset":
    """Add a report's figures against time, and the spans that it has left out."""
    return with_rates(dataset, rates_of(report), report.left_out, report.window.dt)
