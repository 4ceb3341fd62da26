"""How long the tracked logical qubit keeps its value."""

import math
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.validation import finite, one_or_each
from qcodes_parity.calibration import Calibration
from qcodes_parity.encoding import QUBIT_FLIPS, Encoding
from qcodes_parity.errors import FitError
from qcodes_parity.experiments.shots import decays
from qcodes_parity.experiments.shots.base import Data, ShotExperiment, share
from qcodes_parity.experiments.shots.results import MemoryResult
from qcodes_parity.results import Cell, Check, Quantity
from qcodes_parity.theory import predict
from qcodes_parity.trackers.choosing import TrackerChoice
from qcodes_parity.trackers.judging import blind_estimates

if TYPE_CHECKING:
    from qcodes_parity.drivers import ParityReadout

_HERALD_TAUS = 8
_READOUT_SHOTS_FACTOR = 10


class MemoryExperiment(ShotExperiment[MemoryResult]):
    """Prepares 000 and 111, tracks for a while, and sets each estimate against a final readout.

    With F the share of right estimates and C that of complements, both corrected for readout error,
    (F - C) / (F + C) is fitted to B exp(-2 gamma t). B takes up preparation error, and the initial
    drop is 1 - F - C. The lifetime 1 / (2 gamma) is set against each bare qubit's T1.

    Args:
        readout: The chain, with a sequencer that offers a final readout.
        calibration: Normalises the signals and supplies the trackers' settings.
        trackers: As for `TrackingExperiment`; by default one of each kind.
        durations: Three or more, in seconds; by default six, up to a 10 % loss or 2,000 tau.
        shots: For each state and duration.
        readout_error: Each qubit's chance of being misread, if known. Otherwise it is measured on
            shots that the parity signals show to be in 000, with and without a last flip to 111.

    Example:
        >>> from qcodes_parity.sim_backend import DeviceModel, simulated_station
        >>> readout, calibration = simulated_station().readout, DeviceModel("ideal").calibration
        >>> experiment = MemoryExperiment(readout, calibration, "boxcar", shots=100)
        >>> gamma = experiment.run("memory.h5", progress=False).trackers["boxcar"].gamma
        >>> gamma.unit, bool(1000 < gamma.value < 3000)
        ('/s', True)
    """

    _title = "Logical memory"

    def __init__(
        self,
        readout: "ParityReadout",
        calibration: Calibration,
        trackers: TrackerChoice = None,
        *,
        durations: ArrayLike | None = None,
        shots: int = 1000,
        readout_error: ArrayLike | None = None,
    ) -> None:
        super().__init__(readout, calibration, trackers, shots)
        if durations is None:
            best = predict(
                "bayesian", float(np.clip(np.mean(calibration.mu) * self._tau, 1e-9, 0.2))
            )
            longest = np.clip(0.1 / best.gamma_tau, 60, 2000)
            durations = np.linspace(min(longest / 4, 40), longest, 6) * self._tau
        times = np.ravel(finite("durations", durations))
        self._durations = sorted({self._whole_samples(time) for time in times})
        if len(self._durations) < 3 or times.min() <= 0:
            raise ValueError("durations must hold three or more different positive times")
        self._readout_error = None
        if readout_error is not None:
            self._readout_error = one_or_each("readout_error", readout_error, 3, zero_ok=True)

    def _acquire(self) -> None:
        if self._readout_error is None:
            self._herald()
        for duration in self._durations:
            shots = [Shot(state, duration, readout=True) for state in (Encoding.III, Encoding.XXX)]
            for r, prepared, readouts in self._play(shots, self._shots):
                found = {
                    f"estimate/{n}": blind_estimates(t, r, prepared)
                    for n, t in self._trackers.items()
                }
                times = np.full(len(r), duration)
                self._keep({"duration": times, "prepared": prepared, "readout": readouts, **found})

    def _herald(self) -> None:
        window = math.ceil(_HERALD_TAUS * self._tau / self._dt)
        duration = (2 * window + 1) * self._dt
        last = 2 * window * self._dt
        shots = [
            Shot(Encoding.III, duration, flips, True) for flips in ((), ((last, Encoding.XXX),))
        ]
        for r, _, readouts in self._play(shots, _READOUT_SHOTS_FACTOR * self._shots):
            meant = np.resize(np.array([0, 7], np.uint8), len(r))
            even = (r[:, window:-1].mean(axis=1) > 0).all(axis=1)
            self._keep({"herald_meant": meant[even], "herald_readout": readouts[even]})

    def _misreadings(self, data: Data) -> tuple[Floats, Floats]:
        """The chance of misreading each `(qubit, value)`, and its standard error."""
        if self._readout_error is not None:
            return np.column_stack([self._readout_error] * 2), np.zeros((3, 2))
        wrong = data["herald_readout"] ^ data["herald_meant"]
        rows = [wrong[(data["herald_meant"] == v) & (np.bitwise_count(wrong) < 3)] for v in (0, 7)]
        hits = np.array([[np.count_nonzero(row & mask) for row in rows] for mask in QUBIT_FLIPS])
        chances, errors = share(hits, np.array([len(row) for row in rows]))
        # A qubit that was excited in the herald's second half, or as it rang, slipped through.
        known = self._calibration
        ring = 1 / (math.pi * min(known.kappa)) if known.kappa and known.ringing else 0
        blind = np.array(known.rate_up or known.mu) * (_HERALD_TAUS / 2 * self._tau + ring)
        return chances - blind[:, None], np.hypot(errors, 0.15 * blind[:, None])

    def _analyse(self, data: Data) -> MemoryResult:
        misread, misread_error = self._misreadings(data)
        if misread.max() > 0.3:
            raise FitError("the final readout is wrong more than 30 % of the time")
        confusion = reduce(np.kron, [np.array([[1 - a, b], [a, 1 - b]]) for a, b in misread])
        corrected = np.linalg.inv(confusion)
        times = np.array(self._durations)
        groups = [data["duration"] == time for time in times]
        bare, bare_curves = decays.bare_lifetimes(data, groups, times)
        # A T1 too long to resolve is NaN, and may well be the best.
        best = bare[int(np.argmax([lifetime.value for lifetime in bare]))]
        values: dict[str, Cell] = {f"T1_qubit{q}": t for q, t in enumerate(bare, 1)}
        for q, (chances, errors) in enumerate(zip(misread, misread_error, strict=True), 1):
            values[f"readout_error{q}"] = Quantity(chances.mean(), math.hypot(*errors) / 2)

        table: dict[str, dict[str, Cell]] = {}
        checks = []
        curves = []
        contrasts = []
        for colour, name in enumerate(self._trackers):
            estimates = data[f"estimate/{name}"]
            readouts = data["readout"]
            right = corrected[estimates, readouts]
            opposite = corrected[estimates ^ 7, readouts]
            kept = right + opposite
            contrast, contrast_error = decays.ratios(right - opposite, kept, groups)
            start, rate, fit_is_good = decays.decay(times, contrast, contrast_error)
            gamma = Quantity(rate.value / 2, rate.error and rate.error / 2, "/s")
            seen = decays.is_seen(rate)
            drop_error = math.hypot(
                kept.std() / math.sqrt(len(kept)), np.linalg.norm(misread_error) / 2
            )
            lifetime = decays.inverse(rate) if seen else None
            table[name] = {
                "initial_drop": Quantity(1 - kept.mean(), drop_error),
                "gamma": gamma,
                "lifetime": lifetime,
                "over_best_qubit": lifetime and decays.quotient(lifetime, best),
            }
            detail = "resolved" if seen else "too slow a loss to resolve; track for longer"
            checks.append(Check(f"gamma {name}", seen, detail, required=False))
            if not fit_is_good:
                checks.append(Check(f"fit {name}", False, "the loss is not exponential", False))
            fine = np.linspace(0, times[-1], 100)
            line = start * np.exp(-rate.value * fine)
            fidelity, fidelity_error = decays.means(right, groups)
            curves.append(Curve(name, times * 1e6, fidelity, "points", fidelity_error, colour))
            curves.append(Curve("", fine * 1e6, kept.mean() * (1 + line) / 2, colour=colour))
            contrasts.append(Curve(name, times * 1e6, contrast, "points", contrast_error, colour))
            contrasts.append(Curve("", fine * 1e6, line, colour=colour))
        panels = [
            Panel("Fidelity, corrected for readout error", "time (µs)", "F", curves),
            Panel(
                "Logical and bare memory",
                "time (µs)",
                "contrast of 0 and 1",
                contrasts + bare_curves,
            ),
        ]
        return MemoryResult(self._title, values, [c for c in checks if not c.passed], panels, table)
