"""How each tracker answers flips that the sequencer injects."""

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration import Calibration
from qcodes_parity.encoding import QUBIT_FLIPS, Encoding
from qcodes_parity.experiments.shots.base import Data, ShotExperiment, share
from qcodes_parity.experiments.shots.results import VERDICTS, InjectionResult
from qcodes_parity.results import Cell, Quantity
from qcodes_parity.trackers import Tracker, encodings_at
from qcodes_parity.trackers.choosing import TrackerChoice
from qcodes_parity.trackers.judging import blind_estimates
from qcodes_parity.trackers.tuning import is_error

if TYPE_CHECKING:
    from qcodes_parity.drivers import ParityReadout

_INJECTED = (Encoding.III, *QUBIT_FLIPS)
_NOT_READY = 255
_TIMINGS = 8
_DARK_TAUS = 200
_GAPS = 9


class InjectionExperiment(ShotExperiment[InjectionResult]):
    """Injects single flips, no flip, and pairs of flips into 000.

    A verdict is a tracker's first change of estimate that it keeps: at once for the trackers that
    commit, for 2 tau for the Bayesian ones, and beyond its second look for the half-boxcar.
    - Efficiency: the share of injected flips whose verdict names that qubit.
    - Delay: the median time from the flip to that verdict.
    - Dark counts: verdicts per second with nothing injected. They include natural excitations.
    - Dead time: the gap between flips of two qubits at which half the shots end in a logical error.

    Args:
        readout: The chain, with a sequencer that offers a final readout.
        calibration: Normalises the signals and supplies the trackers' settings.
        trackers: As for `TrackingExperiment`; by default one of each kind.
        shots: For each kind of injection.
    """

    _title = "Injected errors"

    def __init__(
        self,
        readout: "ParityReadout",
        calibration: Calibration,
        trackers: TrackerChoice = None,
        *,
        shots: int = 2000,
    ) -> None:
        super().__init__(readout, calibration, trackers, shots)
        box = max(tracker.decision_period for tracker in self._trackers.values())
        self._lead = self._whole_samples(max(10 * self._tau, box) + max(calibration.latency, 0))
        self._window = self._whole_samples(max(20 * self._tau, 3.5 * box))
        # Spread over a box, so that no filter always meets the flip at one point of its cycle.
        offsets = np.arange(_TIMINGS) / _TIMINGS * max(box, self._tau)
        self._times = [self._whole_samples(self._lead + offset) for offset in offsets]
        self._gaps = np.round(np.linspace(0, max(8 * self._tau, box), _GAPS) / self._dt) * self._dt

    def _acquire(self) -> None:
        cases = list(itertools.product(self._times, _INJECTED))
        late = max(-self._calibration.latency, 0)
        duration = self._whole_samples(self._times[-1] + self._window + late)
        shots = [Shot(Encoding.III, duration, ((time, mask),)) for time, mask in cases]
        for r, _, _ in self._play(shots, math.ceil(self._shots / _TIMINGS)):
            times, masks = np.resize(cases, (len(r), 2)).T
            self._keep({"injected": masks.astype(np.uint8)})
            self._judge("", r, times - self._calibration.latency, self._window)
        dark = self._whole_samples(max(_DARK_TAUS * self._tau, self._window))
        for r, _, _ in self._play(
            [Shot(Encoding.III, self._lead + dark + self._window)], self._shots
        ):
            self._judge("dark_", r, np.full(len(r), self._lead), dark)
        pairs = itertools.product(self._times, itertools.permutations(QUBIT_FLIPS, 2), self._gaps)
        duration += self._gaps[-1]
        shots = [
            Shot(Encoding.III, duration, ((t, a), (t + gap, b)), True) for t, (a, b), gap in pairs
        ]
        for r, prepared, readouts in self._play(shots, math.ceil(self._shots / (6 * _TIMINGS * 2))):
            found = {
                f"pair_estimate/{n}": blind_estimates(t, r, prepared)
                for n, t in self._trackers.items()
            }
            self._keep(
                {"pair_gap": np.resize(self._gaps, len(r)), "pair_readout": readouts, **found}
            )

    def _judge(self, prefix: str, r: Floats, times: Floats, window: float) -> None:
        starts = np.round(times / self._dt).astype(int)
        span = round(window / self._dt)
        for name, tracker in self._trackers.items():
            verdicts, waits = np.array(list(self._verdicts(tracker, r, starts, span))).T
            kept = {"verdict": verdicts.astype(np.uint8), "wait": waits * self._dt}
            self._keep({f"{prefix}{key}/{name}": values for key, values in kept.items()})

    def _verdicts(
        self, tracker: Tracker, r: Floats, starts: Floats, span: int
    ) -> Iterator[tuple[int, int]]:
        """Each shot's verdict, and the samples waited for it; `span` if none came."""
        hold = tracker.verdict_hold(self._tau)
        for shot, start in zip(r, starts, strict=True):
            tracker.reset(Encoding.III)
            events = tracker.update(shot)
            samples = events["sample"]
            encodings = events["encoding"]
            lasting = np.diff(samples, append=math.inf) * self._dt > hold
            found = np.flatnonzero(
                lasting & (encodings != 0) & (samples >= start) & (samples < start + span)
            )
            if encodings_at(events, start - 1) != Encoding.III:
                yield _NOT_READY, 0  # a failed preparation, or an earlier flip
            else:
                yield (
                    (encodings[found[0]], samples[found[0]] + 1 - start)
                    if len(found)
                    else (0, span)
                )

    def _analyse(self, data: Data) -> InjectionResult:
        table: dict[str, dict[str, Cell]] = {}
        delays = []
        pairs = []
        matrices = []
        for colour, name in enumerate(self._trackers):
            verdicts = data[f"verdict/{name}"]
            waits = data[f"wait/{name}"]
            dark = data[f"dark_verdict/{name}"]
            exposure = data[f"dark_wait/{name}"].sum()
            rows = []
            for label, injected in zip(VERDICTS, _INJECTED, strict=False):
                given = verdicts[(data["injected"] == injected) & (verdicts != _NOT_READY)]
                counts = [np.count_nonzero(given == verdict) for verdict in _INJECTED]
                shares, errors = share(np.array([*counts, len(given) - sum(counts)]), len(given))
                rows.append(shares)
                row: dict[str, Cell] = dict(zip(VERDICTS, shares.round(4).tolist(), strict=True))
                table[f"{name}: {label}"] = row
                if injected:
                    hit = _INJECTED.index(injected)
                    false = np.count_nonzero(dark == injected)
                    row["efficiency"] = Quantity(shares[hit], errors[hit])
                    row["delay"] = _median(
                        waits[(data["injected"] == injected) & (verdicts == injected)], self._dt
                    )
                    row["dark_counts"] = Quantity(
                        false / exposure, math.sqrt(false + 1) / exposure, "/s"
                    )
            image = (np.arange(5), np.arange(4), np.array(rows))
            matrices.append(
                Panel(
                    f"Confusion: {name}",
                    "verdict",
                    "injected",
                    image=image,
                    xticks=VERDICTS,
                    yticks=VERDICTS[:4],
                )
            )
            counted = (data["injected"] != 0) & (verdicts != _NOT_READY)
            times = np.linspace(0, self._window, 200)
            caught = np.sort(waits[counted & (verdicts == data["injected"])])
            found = np.searchsorted(caught, times) / max(counted.sum(), 1)
            delays.append(Curve(name, times * 1e6, found, colour=colour))
            failed = is_error(data[f"pair_estimate/{name}"] ^ data["pair_readout"], "logical")
            at_gap = data["pair_gap"] == self._gaps[:, None]
            chance, error = share((at_gap & failed).sum(axis=1), at_gap.sum(axis=1))
            pairs.append(Curve(name, self._gaps * 1e6, chance, "line", error, colour))
            table[f"{name}: none"]["dead_time"] = _half_way(self._gaps, chance, error)
        panels = [
            Panel("Single flips found", "time after the flip (µs)", "share", delays),
            Panel("Two flips in a row", "gap (µs)", "share with a logical error", pairs),
            *matrices,
        ]
        rates = self._calibration.rate_up or self._calibration.mu
        values = {f"excitation{q}": Quantity(rate, unit="/s") for q, rate in enumerate(rates, 1)}
        return InjectionResult(
            self._title, values, panels=panels, table=table, row_name="injection"
        )


def _median(times: Floats, dt: float) -> Quantity | None:
    if len(times) < 4:
        return None
    # The median's rank is uncertain by half the root of the count.
    low, middle, high = np.quantile(times, 0.5 + np.array([-0.5, 0, 0.5]) / math.sqrt(len(times)))
    return Quantity(middle, max(high - low, dt) / 2, "s")  # the times are whole samples


def _half_way(gaps: Floats, chance: Floats, error: Floats) -> Quantity | None:
    below = np.flatnonzero(chance < 0.5)
    if not len(below) or below[0] == 0:
        return None
    k = below[0]
    slope = (chance[k - 1] - chance[k]) / (gaps[k] - gaps[k - 1])
    return Quantity(gaps[k] - (0.5 - chance[k]) / slope, error[k] / slope, "s")
