"""What a tracker's lasting flips say of the qubits: rates, dwell times, coincidences and bursts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._analysis.bursts import BURST_DTYPE, find_bursts
from qcodes_parity._analysis.expected_flips import (
    TINY,
    fano_factors,
    flip_rate_errors,
    flip_rates_in_shots,
    rates_up_and_down,
)
from qcodes_parity._analysis.flips import Flips
from qcodes_parity._analysis.timeline import Window
from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._model.calibration import CalibrationData
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.units import format_quantity
from qcodes_parity._util.validation import unknown
from qcodes_parity.results import Cell, Check, Quantity, Result, Summary
from qcodes_parity.theory import predict
from qcodes_parity.theory.formulas import FILTERS

# The kinds of tracker whose flips are most to be trusted, best first. All others come after them.
_SUREST_FIRST = ("resonator", "bayesian", "wonham", "smoothed")

# The rates are plotted in bins of about 20 flips for each qubit, and in no more than a plot can
# show.
_FLIPS_IN_A_RATE_BIN = 60
_MOST_RATE_BINS = 60

# The histograms of waits have logarithmic bins. They reach from the hold to this many of the
# slowest qubit's mean waits between flips, beyond which hardly any can lie, and span at least 4
# holds.
_WAIT_BINS = 20
_LONGEST_WAIT_IN_MEAN_WAITS = 30
_LONGEST_WAIT_IN_HOLDS_AT_LEAST = 4

# `frame_trusted_for` is the time after which the chance of a logical error has reached about this.
_TRUSTED_LOSS = 0.1
# The range of mu tau for which the paper's formulas are evaluated. They assume mu tau << 1.
_MU_TAU_RANGE = (1e-12, 0.2)

# Colours 0 to 2 are those of the qubits.
_BURST_COLOUR = 3
_COINCIDENCE_COLOUR = 4


@dataclass(frozen=True)
class FlipSource:
    """The tracker that some flips come from.

    Attributes:
        name: The tracker's label.
        kind: The kind of tracker, such as "boxcar".
        hold: For how many samples new parities had to last to count as a flip.
        count: How many flips there are.
        box: The seconds between the tracker's decisions, if it has a box.
    """

    name: str
    kind: str
    hold: int
    count: int
    box: float | None = None


class ShotLayout(NamedTuple):
    """For a run made of shots: each shot's length in samples, and the encoding that it prepares."""

    samples: int
    initial: int


def surest_tracker(kinds: Mapping[str, str], asked: str | None = None) -> str:
    """The label that was `asked` for, or else that of the tracker whose flips are most reliable.

    `kinds` gives each tracker's kind by its label.
    """
    if asked is not None and asked not in kinds:
        raise ValueError(unknown("tracker", asked, kinds))
    rank = {kind: place for place, kind in enumerate(_SUREST_FIRST)}
    return asked or min(kinds, key=lambda name: rank.get(kinds[name], len(rank)))


class FlipReport(Result):
    """The statistics of one tracker's flips within a window of time.

    The flips are read once and only histograms are kept, so a run of any length fits in memory.

    Args:
        source: The tracker that found the flips.
        pieces: The flips, in order, in any number of arrays.
        window: The samples that the flips cover.
        calibration: Supplies the expected rates.
        gaps: A row for each gap, with its first sample and the first sample after it.
        shots: The shots' length and prepared state, if the samples are shots end to end.

    Attributes:
        edges: The borders of the time bins of `rates`, in samples.
        bursts: `start` and `stop` in samples, number of `flips` and mask of `qubits` of each burst.
    """

    def __init__(
        self,
        source: FlipSource,
        pieces: Iterable[Flips],
        window: Window,
        calibration: CalibrationData,
        gaps: NDArray[np.int64] | None = None,
        shots: ShotLayout | None = None,
    ) -> None:
        self.source = source
        self.window = window
        self._calibration = calibration
        self._shots = shots
        samples = max(window.stop - window.start, 1)

        most_bins = min(_MOST_RATE_BINS, samples)
        bins = int(np.clip(source.count // _FLIPS_IN_A_RATE_BIN, 1, most_bins))
        self.edges = window.start + np.linspace(0, samples, bins + 1).round()
        self._live_seconds = self._live_seconds_in_bins(gaps)
        self._counts = np.zeros((3, bins))

        self._wait_edges = self._wait_bin_edges(samples)
        self._dwell_counts = np.zeros((3, _WAIT_BINS))
        self._coincidence_counts = np.zeros(_WAIT_BINS)

        # In shots that prepare any qubit in 1, each shot's first decays would pass for a burst.
        seeks_bursts = not (shots and shots.initial)
        bursts = [np.empty(0, BURST_DTYPE)]
        for flips in pieces:
            self._add_to_histograms(flips)
            if seeks_bursts:
                bursts.append(find_bursts(flips, source.count / samples, source.count))
        self.bursts = np.concatenate(bursts)

    @property
    def rates(self) -> tuple[Floats, Floats]:
        """Flips per second, as `(qubit, time bin)`, and their standard errors. NaN within a gap."""
        seconds = np.where(self._live_seconds > 0, self._live_seconds, np.nan)
        return self._counts / seconds, self._count_errors(self._counts) / seconds

    def summary(self) -> Summary:
        return Summary("Flips", self.values(), self.checks(), self.panels())

    def values(self) -> dict[str, Cell]:
        """The summary's figures, which those of a run and of a replay begin with."""
        seconds = self._live_seconds.sum()
        totals = self._counts.sum(axis=1, keepdims=True)
        errors = self._count_errors(totals)
        expected = self._expected_rates()
        expected_errors = flip_rate_errors(self._calibration)

        values: dict[str, Cell] = {}
        for k in range(3):
            found = None
            if seconds:
                found = Quantity(totals[k, 0] / seconds, errors[k, 0] / seconds, "/s")
            values[f"flip_rate{k + 1}"] = found
            values[f"calibrated_flip_rate{k + 1}"] = Quantity(expected[k], expected_errors[k], "/s")

        duration = (self.window.stop - self.window.start) * self.window.dt
        trusted_for = _TRUSTED_LOSS / self._logical_error_rate()
        return values | {
            "flips_by": self.source.name,
            "shortest_spell": Quantity(self.source.hold * self.window.dt, unit="s"),
            "bursts": len(self.bursts),
            "duration": Quantity(duration, unit="s"),
            "frame_trusted_for": Quantity(float(f"{trusted_for:.2g}"), unit="s"),  # it is rough
        }

    def checks(self) -> list[Check]:
        """A warning of bursts, if there are any."""
        if not len(self.bursts):
            return []
        largest = self.bursts[self.bursts["flips"].argmax()]
        dt = self.window.dt
        length = format_quantity((largest["stop"] - largest["start"]) * dt, "s")
        time = format_quantity(largest["start"] * dt, "s")
        detail = (
            f"{len(self.bursts)} burst(s) that chance does not explain; the largest has "
            f"{largest['flips']} flips within {length}, at {time}"
        )
        return [Check("no_bursts", False, detail, required=False)]

    def rate_panel(self) -> Panel:
        """A plot of each qubit's flips per millisecond against time, with any bursts marked."""
        window = self.window
        rates, errors = self.rates
        times = window.times((self.edges[1:] + self.edges[:-1]) / 2)
        ends = window.times([window.start, window.stop])
        curves = []
        for k, expected in enumerate(self._expected_rates() / 1e3):
            curves += [
                Curve(f"qubit {k + 1}", times, rates[k] / 1e3, "points", errors[k] / 1e3, k),
                Curve(_calibrated_label(k), ends, [expected] * 2, "dashed", colour=k),
            ]
        if len(self.bursts):
            above_all = np.full(len(self.bursts), 1.1 * np.nanmax(rates + errors) / 1e3)
            starts = window.times(self.bursts["start"])
            curves.append(Curve("burst", starts, above_all, "limits", colour=_BURST_COLOUR))
        title = window.titled(f"Lasting flips, by {self.source.name}")
        return Panel(title, window.label, "flips per ms", curves, wide=True)

    def panels(self) -> list[Panel]:
        """Plots of the rates, the dwell times and the coincidences."""
        return [self.rate_panel(), self._dwell_panel(), self._coincidence_panel()]

    def _live_seconds_in_bins(self, gaps: NDArray[np.int64] | None) -> Floats:
        """For how long in each time bin a flip could have been seen."""
        # Either way, `unseen` counts the samples before each edge in which none could.
        if self._shots:
            # A flip in a shot's last moments has no time to last.
            shot_samples = self._shots.samples
            too_late = min(self.source.hold - 1, shot_samples)
            whole_shots, rest = np.divmod(self.edges, shot_samples)
            unseen = whole_shots * too_late + (rest - shot_samples + too_late).clip(min=0)
        else:
            lost = np.zeros((0, 2)) if gaps is None else gaps.reshape(-1, 2)
            unseen = [np.diff(lost.clip(max=edge), axis=1).sum() for edge in self.edges]
        has_samples = self.window.stop > self.window.start
        return np.diff(self.edges - unseen) * self.window.dt * has_samples

    def _wait_bin_edges(self, samples: int) -> Floats:
        """The borders of the histograms of waits, in samples, for a window of so many `samples`."""
        dt = self.window.dt
        hold = self.source.hold
        slowest_rate = max(self._calibration.flip_rates.min(), 1 / (samples * dt))
        longest = min(samples, _LONGEST_WAIT_IN_MEAN_WAITS / (slowest_rate * dt))
        longest = max(longest, _LONGEST_WAIT_IN_HOLDS_AT_LEAST * hold)
        return np.geomspace(hold, longest, _WAIT_BINS + 1)

    def _add_to_histograms(self, flips: Flips) -> None:
        samples = flips["sample"]
        for k in range(3):
            is_own = flips["qubit"] == k + 1
            own = samples[is_own]
            others = samples[~is_own]
            self._counts[k] += np.histogram(own, self.edges)[0]
            self._dwell_counts[k] += self._histogram_of_waits(own[:-1], own[1:])

            next_other = np.searchsorted(others, own)
            has_next = next_other < len(others)
            self._coincidence_counts += self._histogram_of_waits(
                own[has_next], others[next_other[has_next]]
            )

    def _histogram_of_waits(
        self, starts: NDArray[np.int64], ends: NDArray[np.int64]
    ) -> NDArray[np.intp]:
        """Count the waits between these samples. One that reaches into another shot is left out."""
        waits = ends - starts
        if self._shots:
            waits = waits[starts % self._shots.samples + waits < self._shots.samples]
        return np.histogram(waits, self._wait_edges)[0]

    def _dwell_panel(self) -> Panel:
        """The times between one qubit's flips. Half are spent in 0, and half in 1."""
        middles = self._wait_middles_in_us()
        totals = self._counts.sum(axis=1)
        up, down = rates_up_and_down(self._calibration)
        curves = []
        for k in range(3):
            expected = totals[k] * (self._wait_shares(up[k]) + self._wait_shares(down[k])) / 2
            curves += [
                Curve(f"qubit {k + 1}", middles, self._dwell_counts[k], "points", colour=k),
                Curve(_calibrated_label(k), middles, expected, colour=k),
            ]
        return Panel("Dwell times", "time between a qubit's flips (µs)", "count", curves, log="x")

    def _coincidence_panel(self) -> Panel:
        """The times from a flip to the next of another qubit. A common cause makes short ones."""
        middles = self._wait_middles_in_us()
        totals = self._counts.sum(axis=1)
        rates = totals / max(self._live_seconds.sum(), TINY)
        # Where flips come in pairs, a wait is ended by the first of a pair, which is half as
        # common.
        onset_rates = rates / fano_factors(self._calibration)
        by_chance = np.zeros(_WAIT_BINS)
        for k in range(3):
            rate_of_others = float(np.delete(onset_rates, k).sum())
            by_chance += totals[k] * self._wait_shares(rate_of_others)

        found = self._coincidence_counts
        curves = [
            Curve("found", middles, found, "points", np.sqrt(found), _COINCIDENCE_COLOUR),
            Curve("independent qubits", middles, by_chance, colour=_COINCIDENCE_COLOUR),
        ]
        return Panel(
            "Coincidences", "time until another qubit flips (µs)", "count", curves, log="x"
        )

    def _wait_middles_in_us(self) -> Floats:
        edges = self._wait_edges * self.window.dt
        return np.sqrt(edges[1:] * edges[:-1]) * 1e6

    def _wait_shares(self, rate: float) -> Floats:
        """The share of exponential waits, at this rate per second, that is seen in each bin."""
        edges = self._wait_edges * self.window.dt
        shares = -np.diff(np.exp(-rate * edges))
        if self._shots:  # only a wait that ends within its shot is seen
            shot_duration = self._shots.samples * self.window.dt
            shares *= (1 - self._wait_middles_in_us() * 1e-6 / shot_duration).clip(min=0)
        return shares

    def _expected_rates(self) -> Floats:
        """Each qubit's flips per second, according to the calibration."""
        if not self._shots:
            return self._calibration.flip_rates
        return flip_rates_in_shots(
            self._calibration, self._shots.initial, self._shots.samples, self.window.dt
        )

    def _count_errors(self, counts: Floats) -> Floats:
        """The standard errors of `(qubit, bin)` counts of flips. An empty bin counts as one."""
        return np.sqrt(fano_factors(self._calibration)[:, None] * np.maximum(counts, 1))

    def _logical_error_rate(self) -> float:
        """The paper's Gamma per second, at the calibrated flip rate or the found one if higher.

        A tracker for which the paper has no formula gets that of the Bayesian filter.
        """
        source = self.source
        tau = float(self._calibration.tau.max())
        found_rate = source.count / 3 / max(self._live_seconds.sum(), tau)
        rate = max(self._calibration.flip_rates.mean(), found_rate)
        mu_tau = float(np.clip(rate * tau, *_MU_TAU_RANGE))
        if source.kind in FILTERS and source.box:
            return predict(source.kind, mu_tau, box_over_tau=source.box / tau).gamma_tau / tau
        return predict("bayesian", mu_tau).gamma_tau / tau


def _calibrated_label(k: int) -> str:
    """The legend names the three qubits' calibrated curves once, after the last qubit."""
    return "calibrated" if k == 2 else ""
