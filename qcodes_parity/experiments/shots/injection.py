"""How each tracker answers flips that the sequencer injects."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from qcodes_parity._analysis.shares import binomial_share, count_error
from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration import Calibration
from qcodes_parity.drivers import ParityReadout
from qcodes_parity.encoding import QUBIT_FLIPS, Encoding
from qcodes_parity.experiments.shots.base import Data, ShotExperiment
from qcodes_parity.experiments.shots.crossings import falls_through_half, median
from qcodes_parity.experiments.shots.decays import FLIPPED
from qcodes_parity.experiments.shots.results import INJECTIONS, VERDICTS, InjectionResult
from qcodes_parity.results import Cell, Quantity
from qcodes_parity.trackers import Tracker, encodings_at
from qcodes_parity.trackers.choosing import TrackerChoice
from qcodes_parity.trackers.events import Masks
from qcodes_parity.trackers.judging import blind_estimates
from qcodes_parity.trackers.tuning import is_error

# The masks that are injected, in the order of `INJECTIONS`. A verdict is such a mask too.
_INJECTED = (Encoding.III, *QUBIT_FLIPS)
# The verdict of a shot whose estimate was not III when the flip came, because the preparation
# failed or a qubit had flipped by itself. Such shots are left out.
_NOT_READY = 255

# The times of a shot are choices: longer ones suit slower trackers, but let more natural flips in.
# Before a flip, the trackers get this long to settle, or one box if that is longer.
_LEAD_TAUS = 10
# After it, they get this long for a verdict. It spans several boxes, since the half-boxcar
# corrects one box only at the end of the next.
_WINDOW_TAUS = 20
_WINDOW_BOXES = 3.5
# Dark counts are looked for during this long in each shot.
_DARK_TAUS = 200
# The gap between two flips goes from zero to this long, or one box, in so many steps.
_LONGEST_GAP_TAUS = 8
_GAPS = 9
# Flips come at this many times, spread over a box, so that they meet all parts of its cycle.
_TIMINGS = 8

_DELAY_CURVE_POINTS = 200


class _Verdict(NamedTuple):
    """The mask that a tracker said had flipped, and the samples for which that was waited."""

    mask: int
    wait: int


class InjectionExperiment(ShotExperiment[InjectionResult]):
    """Injects single flips, no flip, and pairs of flips into 000.

    A tracker's verdict is its first change of estimate that lasts: for 2 tau in a Bayesian tracker,
    beyond its second look in the half-boxcar, and for any time at all in the others.

    - Efficiency: the share of injected flips whose verdict names that qubit.
    - Delay: the median time from the flip to that verdict.
    - Dark counts: verdicts per second with nothing injected. They include natural excitations.
    - Dead time: the gap between flips of two qubits at which half the shots end in a logical error.

    Args:
        readout: The chain, with a sequencer that offers a final readout.
        calibration: Normalises the signals and supplies the trackers' settings.
        trackers: As for `TrackingExperiment`; by default one of each kind.
        shots: How many to take for each kind of injection.
    """

    _title = "Injected errors"

    def __init__(
        self,
        readout: ParityReadout,
        calibration: Calibration,
        trackers: TrackerChoice = None,
        *,
        shots: int = 2000,
    ) -> None:
        super().__init__(readout, calibration, trackers, shots)
        box = max(tracker.decision_period for tracker in self._trackers.values())
        # With a positive latency, a pulse shows that much earlier in the record than it is played.
        shows_early_by = max(calibration.latency, 0)
        self._lead = self._whole_samples(max(_LEAD_TAUS * self._tau, box) + shows_early_by)
        self._window = self._whole_samples(max(_WINDOW_TAUS * self._tau, _WINDOW_BOXES * box))
        offsets = np.arange(_TIMINGS) / _TIMINGS * max(box, self._tau)
        self._flip_times = [self._whole_samples(self._lead + offset) for offset in offsets]
        gaps = np.linspace(0, max(_LONGEST_GAP_TAUS * self._tau, box), _GAPS)
        self._gaps = np.round(gaps / self._dt) * self._dt

    def _acquire(self) -> None:
        shows_late_by = max(-self._calibration.latency, 0)
        duration = self._whole_samples(self._flip_times[-1] + self._window + shows_late_by)
        self._acquire_single_flips(duration)
        self._acquire_dark_counts()
        self._acquire_pairs(duration + self._gaps[-1])

    def _acquire_single_flips(self, duration: float) -> None:
        cases = list(itertools.product(self._flip_times, _INJECTED))
        shots = [Shot(Encoding.III, duration, ((time, mask),)) for time, mask in cases]
        for batch in self._play(shots, math.ceil(self._shots / _TIMINGS)):
            times, masks = np.resize(cases, (len(batch.r), 2)).T
            self._keep({"injected": masks.astype(np.uint8)})
            self._keep_verdicts("", batch.r, times - self._calibration.latency, self._window)

    def _acquire_dark_counts(self) -> None:
        watched = self._whole_samples(max(_DARK_TAUS * self._tau, self._window))
        # The record goes on for another window, to show whether a late change of estimate lasts.
        shot = Shot(Encoding.III, self._lead + watched + self._window)
        for batch in self._play([shot], self._shots):
            self._keep_verdicts("dark_", batch.r, np.full(len(batch.r), self._lead), watched)

    def _acquire_pairs(self, duration: float) -> None:
        """Flip two different qubits, a gap apart. Each gap gets half of `shots`."""
        orders = list(itertools.permutations(QUBIT_FLIPS, 2))
        shots = [
            Shot(Encoding.III, duration, ((time, first), (time + gap, second)), readout=True)
            for time, (first, second), gap in itertools.product(
                self._flip_times, orders, self._gaps
            )
        ]
        repetitions = math.ceil(self._shots / (2 * len(orders) * _TIMINGS))
        for r, prepared, readouts in self._play(shots, repetitions):
            estimates = {
                f"pair_estimate/{name}": blind_estimates(tracker, r, prepared)
                for name, tracker in self._trackers.items()
            }
            gaps = np.resize(self._gaps, len(r))  # the gap changes fastest in the list of shots
            self._keep({"pair_gap": gaps, "pair_readout": readouts, **estimates})

    def _keep_verdicts(self, prefix: str, r: Floats, times: Floats, window: float) -> None:
        """Keep each tracker's verdict in each shot, within `window` seconds of its `times`."""
        starts = np.round(times / self._dt).astype(int)
        span = round(window / self._dt)
        for name, tracker in self._trackers.items():
            hold = tracker.verdict_hold(self._tau)
            verdicts = [
                self._verdict(tracker, hold, shot, start, span)
                for shot, start in zip(r, starts, strict=True)
            ]
            masks, waits = np.array(verdicts).T
            self._keep(
                {
                    f"{prefix}verdict/{name}": masks.astype(np.uint8),
                    f"{prefix}wait/{name}": waits * self._dt,
                }
            )

    def _verdict(self, tracker: Tracker, hold: float, r: Floats, start: int, span: int) -> _Verdict:
        """The first estimate other than III that comes within `span` samples and lasts `hold`."""
        tracker.reset(Encoding.III)
        events = tracker.update(r)
        if encodings_at(events, start - 1) != Encoding.III:
            return _Verdict(_NOT_READY, 0)
        samples = events["sample"]
        encodings = events["encoding"]
        lasts = np.diff(samples, append=math.inf) * self._dt > hold
        is_in_time = (samples >= start) & (samples < start + span)
        found = np.flatnonzero(lasts & is_in_time & (encodings != Encoding.III))
        if not len(found):
            return _Verdict(Encoding.III, span)
        return _Verdict(encodings[found[0]], samples[found[0]] + 1 - start)

    def _analyse(self, data: Data) -> InjectionResult:
        table: dict[str, dict[str, Cell]] = {}
        delay_curves = []
        pair_curves = []
        confusion_panels = []
        for colour, name in enumerate(self._trackers):
            shares, errors = _confusion(data["injected"], data[f"verdict/{name}"])
            table |= self._table_rows(data, name, shares, errors)
            confusion_panels.append(_confusion_panel(name, shares))
            delay_curves.append(self._delay_curve(data, name, colour))

            chances, chance_errors = self._logical_errors_by_gap(data, name)
            shots_at_a_gap = len(data["pair_gap"]) / _GAPS
            if self._answer_errors:  # as many as would give that error with a perfect readout
                shots_at_a_gap = 0.25 / chance_errors[abs(chances - 0.5).argmin()] ** 2
            dead_time = falls_through_half(self._gaps, chances, shots_at_a_gap)
            table[f"{name}: none"]["dead_time"] = dead_time
            pair_curves.append(
                Curve(name, self._gaps * 1e6, chances, "line", chance_errors, colour)
            )

        panels = [
            Panel("Single flips found", "time after the flip (µs)", "share", delay_curves),
            Panel("Two flips in a row", "gap (µs)", "share with a logical error", pair_curves),
            *confusion_panels,
        ]
        rates = self._calibration.rate_up or self._calibration.mu
        values = {f"excitation{q}": Quantity(rate, unit="/s") for q, rate in enumerate(rates, 1)}
        return InjectionResult(
            self._title, values, panels=panels, table=table, row_name="injection"
        )

    def _table_rows(
        self, data: Data, name: str, shares: Floats, errors: Floats
    ) -> dict[str, dict[str, Cell]]:
        """One tracker's row for each injection, given its confusion matrix with the errors."""
        verdicts = data[f"verdict/{name}"]
        # A shot is watched only until its first verdict. If none was ready, the rate is unknown.
        exposure = data[f"dark_wait/{name}"].sum() or math.nan
        rows = {}
        for k, mask in enumerate(_INJECTED):
            row: dict[str, Cell] = dict(zip(VERDICTS, shares[k].round(4).tolist(), strict=True))
            if mask != Encoding.III:
                is_found = (data["injected"] == mask) & (verdicts == mask)
                dark_counts = int(np.sum(data[f"dark_verdict/{name}"] == mask))
                row["efficiency"] = Quantity(shares[k, k], errors[k, k])
                row["delay"] = median(data[f"wait/{name}"][is_found], self._dt)
                row["dark_counts"] = Quantity(
                    dark_counts / exposure, count_error(dark_counts) / exposure, "/s"
                )
            rows[f"{name}: {INJECTIONS[k]}"] = row
        return rows

    def _delay_curve(self, data: Data, name: str, colour: int) -> Curve:
        """The share of single flips that have had the right verdict, against the time since."""
        verdicts = data[f"verdict/{name}"]
        is_counted = (data["injected"] != Encoding.III) & (verdicts != _NOT_READY)
        delays = np.sort(data[f"wait/{name}"][is_counted & (verdicts == data["injected"])])
        times = np.linspace(0, self._window, _DELAY_CURVE_POINTS)
        share_found = np.searchsorted(delays, times) / max(is_counted.sum(), 1)
        return Curve(name, times * 1e6, share_found, colour=colour)

    def _logical_errors_by_gap(self, data: Data, name: str) -> tuple[Floats, Floats]:
        """The share of pairs at each gap that end in a logical error, and its standard error."""
        estimates = data[f"pair_estimate/{name}"]
        readouts = data["pair_readout"]
        is_at_gap = data["pair_gap"] == self._gaps[:, None]
        if self._answer_errors:
            failures = is_error(FLIPPED, "logical").astype(float)
            points = self._answer_errors.mean_scores(
                failures, estimates, readouts, list(is_at_gap), self._gaps, of_estimates=True
            )
            return points.values, points.whole_errors
        has_failed = is_error(estimates ^ readouts, "logical")
        return binomial_share((is_at_gap & has_failed).sum(axis=1), is_at_gap.sum(axis=1))


def _confusion(injected: Masks, verdicts: Masks) -> tuple[Floats, Floats]:
    """The share of each verdict, as `(INJECTIONS, VERDICTS)`, and its standard error."""
    counts = np.zeros((len(INJECTIONS), len(VERDICTS)), np.int64)
    for row, mask in zip(counts, _INJECTED, strict=True):
        given = verdicts[(injected == mask) & (verdicts != _NOT_READY)]
        row[:-1] = [np.count_nonzero(given == verdict) for verdict in _INJECTED]
        row[-1] = len(given) - row[:-1].sum()
    return binomial_share(counts, counts.sum(axis=1, keepdims=True))


def _confusion_panel(name: str, shares: Floats) -> Panel:
    image = (np.arange(len(VERDICTS)), np.arange(len(INJECTIONS)), shares)
    return Panel(
        f"Confusion: {name}", "verdict", "injected", image=image, xticks=VERDICTS, yticks=INJECTIONS
    )
