"""How long the tracked logical qubit keeps its value."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._analysis.shares import binomial_share
from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.validation import one_or_each
from qcodes_parity.calibration import Calibration
from qcodes_parity.drivers import ParityReadout
from qcodes_parity.encoding import QUBIT_FLIPS, Encoding
from qcodes_parity.errors import FitError
from qcodes_parity.experiments.shots.base import Data, ShotExperiment
from qcodes_parity.experiments.shots.decays import (
    CURVE_POINTS,
    Decay,
    fit_bare_qubits,
    fit_decay,
    means,
    quotient,
    ratios,
)
from qcodes_parity.experiments.shots.results import MemoryResult
from qcodes_parity.results import Cell, Check, Quantity
from qcodes_parity.theory import predict
from qcodes_parity.trackers.choosing import TrackerChoice
from qcodes_parity.trackers.events import Masks
from qcodes_parity.trackers.judging import blind_estimates

# The default durations, in units of tau. The longest is that in which the Bayesian filter is
# predicted to lose a tenth of the shots, within limits. The shortest is a quarter of it, or less.
_DEFAULT_DURATIONS = 6
_LOSS_AT_THE_LONGEST = 0.1
_LONGEST_TAUS_RANGE = (60, 2000)
_SHORTEST_TAUS_AT_MOST = 40
# The range of mu tau for which the paper's formula is evaluated. It assumes mu tau << 1.
_MU_TAU_RANGE = (1e-9, 0.2)

# The readout error is measured on heralded shots: those whose parities read even, in a mean over
# this many tau just before the readout. An odd parity lies 2.8 standard deviations from passing.
_HERALD_TAUS = 8
# Those shots are short, and their result enters every figure, so this many times as many are taken.
_READOUT_SHOTS_FACTOR = 10
# The relative error allowed for the estimate of how many excitations the herald misses. A
# judgement.
_DOUBT_OF_THE_MISSED = 0.15
# The correction for readout error magnifies noise, and without bound as that error nears one half.
_WORST_READOUT_ERROR = 0.3


class _ReadoutError(NamedTuple):
    """The `chances` of misreading each `(qubit, true value)`, and their standard `errors`."""

    chances: Floats
    errors: Floats

    def correction(self) -> Floats:
        """The inverse of the readout's confusion matrix, as `(true encoding, readout)`.

        A shot with that readout counts so much towards that true encoding.
        """
        for_each_qubit = [
            np.array([[1 - misread_0, misread_1], [misread_0, 1 - misread_1]])
            for misread_0, misread_1 in self.chances
        ]
        return np.linalg.inv(reduce(np.kron, for_each_qubit))

    def values(self) -> dict[str, Quantity]:
        """Each qubit's chance of being misread, as a mean over 0 and 1."""
        return {
            f"readout_error{k + 1}": Quantity(
                self.chances[k].mean(), math.hypot(*self.errors[k]) / 2
            )
            for k in range(3)
        }


class _TrackerFit(NamedTuple):
    """One tracker's memory. The arrays have a value for each duration.

    Attributes:
        right_parities: F + C, the share of estimates with the right parities, over all durations.
        initial_drop: 1 - F - C, with its error.
        fidelity: F.
        contrast: (F - C) / (F + C), to which `decay` is fitted.
    """

    right_parities: float
    initial_drop: Quantity
    fidelity: Floats
    fidelity_error: Floats
    contrast: Floats
    contrast_error: Floats
    decay: Decay


class MemoryExperiment(ShotExperiment[MemoryResult]):
    """Prepares 000 and 111, tracks for a while, and sets each estimate against a final readout.

    Let F be the share of estimates that are right, and C the share that are the truth's complement,
    both corrected for readout error. Then (F - C) / (F + C) is fitted to B exp(-2 gamma t), where
    gamma is the logical error rate. B takes up preparation error, and the initial drop is
    1 - F - C. The lifetime 1 / (2 gamma) is set against each bare qubit's T1.

    Args:
        readout: The chain, with a sequencer that offers a final readout.
        calibration: Normalises the signals and supplies the trackers' settings.
        trackers: As for `TrackingExperiment`; by default one of each kind.
        durations: Three or more, in seconds; by default six, up to a 10 % loss or 2,000 tau.
        shots: How many to take for each state and duration.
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
        readout: ParityReadout,
        calibration: Calibration,
        trackers: TrackerChoice = None,
        *,
        durations: ArrayLike | None = None,
        shots: int = 1000,
        readout_error: ArrayLike | None = None,
    ) -> None:
        super().__init__(readout, calibration, trackers, shots)
        if durations is None:
            durations = self._default_durations()
        self._durations = self._checked_durations(durations)
        self._readout_error = None
        if readout_error is not None:
            self._readout_error = one_or_each("readout_error", readout_error, 3, zero_ok=True)

    def _default_durations(self) -> Floats:
        mu_tau = float(np.clip(np.mean(self._calibration.mu) * self._tau, *_MU_TAU_RANGE))
        gamma_tau = predict("bayesian", mu_tau).gamma_tau
        longest = np.clip(_LOSS_AT_THE_LONGEST / gamma_tau, *_LONGEST_TAUS_RANGE)
        shortest = min(longest / 4, _SHORTEST_TAUS_AT_MOST)
        return np.linspace(shortest, longest, _DEFAULT_DURATIONS) * self._tau

    def _acquire(self) -> None:
        if self._readout_error is None:
            self._acquire_heralded_readouts()
        for duration in self._durations:
            shots = [Shot(state, duration, readout=True) for state in (Encoding.III, Encoding.XXX)]
            for r, prepared, readouts in self._play(shots, self._shots):
                estimates = {
                    f"estimate/{name}": blind_estimates(tracker, r, prepared)
                    for name, tracker in self._trackers.items()
                }
                times = np.full(len(r), duration)
                self._keep(
                    {"duration": times, "prepared": prepared, "readout": readouts, **estimates}
                )

    def _acquire_heralded_readouts(self) -> None:
        """Read out 000 and 111, in shots that the parity signals show to have been in 000.

        Each shot waits for one window, and is heralded in a second. Every other shot then has all
        its qubits flipped, in the one sample that is left.
        """
        window = math.ceil(_HERALD_TAUS * self._tau / self._dt)
        duration = (2 * window + 1) * self._dt
        flip_all = (2 * window * self._dt, Encoding.XXX)
        shots = [
            Shot(Encoding.III, duration, readout=True),
            Shot(Encoding.III, duration, (flip_all,), readout=True),
        ]
        for r, _, readouts in self._play(shots, _READOUT_SHOTS_FACTOR * self._shots):
            meant = np.resize(np.array([Encoding.III, Encoding.XXX], np.uint8), len(r))
            is_even = (r[:, window:-1].mean(axis=1) > 0).all(axis=1)
            self._keep({"herald_meant": meant[is_even], "herald_readout": readouts[is_even]})

    def _find_readout_error(self, data: Data) -> _ReadoutError:
        if self._readout_error is not None:
            return _ReadoutError(np.column_stack([self._readout_error] * 2), np.zeros((3, 2)))

        meant = data["herald_meant"]
        misread = data["herald_readout"] ^ meant
        # If all three qubits seem misread, the shot was in the complement, which is even too.
        is_usable = np.bitwise_count(misread) < 3
        by_value = [misread[(meant == state) & is_usable] for state in (Encoding.III, Encoding.XXX)]
        hits = np.array(
            [[np.count_nonzero(own & mask) for own in by_value] for mask in QUBIT_FLIPS]
        )
        chances, errors = binomial_share(hits, np.array([len(own) for own in by_value]))

        # A qubit that is excited in the second half of the herald's window, or within the time that
        # its resonator takes to ring up, passes the herald. Its readout is right, but looks wrong.
        calibration = self._calibration
        ring_up = 0.0
        if calibration.kappa and calibration.ringing:
            ring_up = 1 / (math.pi * min(calibration.kappa))
        blind_time = _HERALD_TAUS / 2 * self._tau + ring_up
        missed = (np.array(calibration.rate_up or calibration.mu) * blind_time)[:, None]
        return _ReadoutError(chances - missed, np.hypot(errors, _DOUBT_OF_THE_MISSED * missed))

    def _analyse(self, data: Data) -> MemoryResult:
        readout_error = self._find_readout_error(data)
        if readout_error.chances.max() > _WORST_READOUT_ERROR:
            raise FitError("the final readout is wrong more than 30 % of the time")
        times = np.array(self._durations)
        groups = [data["duration"] == time for time in times]
        bare = fit_bare_qubits(data["prepared"], data["readout"], groups, times)
        fits = {
            name: _fit_tracker(
                data[f"estimate/{name}"], data["readout"], readout_error, groups, times
            )
            for name in self._trackers
        }

        values: dict[str, Cell] = {**bare.values(), **readout_error.values()}
        checks = [check for name, fit in fits.items() for check in _warnings(name, fit.decay)]
        table = {name: _table_row(fit, bare.best) for name, fit in fits.items()}
        return MemoryResult(self._title, values, checks, _panels(fits, bare.curves, times), table)


def _fit_tracker(
    estimates: Masks,
    readouts: Masks,
    readout_error: _ReadoutError,
    groups: Sequence[ArrayLike],
    times: Floats,
) -> _TrackerFit:
    # With a perfect readout, each shot's share in F and in C would be 0 or 1.
    correction = readout_error.correction()
    right = correction[estimates, readouts]
    complement = correction[estimates ^ 0b111, readouts]
    either = right + complement

    drop_error = math.hypot(
        either.std() / math.sqrt(len(either)), np.linalg.norm(readout_error.errors) / 2
    )
    fidelity, fidelity_error = means(right, groups)
    contrast, contrast_error = ratios(right - complement, either, groups)
    return _TrackerFit(
        right_parities=either.mean(),
        initial_drop=Quantity(1 - either.mean(), drop_error),
        fidelity=fidelity,
        fidelity_error=fidelity_error,
        contrast=contrast,
        contrast_error=contrast_error,
        decay=fit_decay(times, contrast, contrast_error),
    )


def _table_row(fit: _TrackerFit, best_t1: Quantity) -> dict[str, Cell]:
    rate = fit.decay.rate  # which is 2 gamma
    lifetime = fit.decay.lifetime
    return {
        "initial_drop": fit.initial_drop,
        "gamma": Quantity(rate.value / 2, rate.error and rate.error / 2, "/s"),
        "lifetime": lifetime,
        "over_best_qubit": lifetime and quotient(lifetime, best_t1),
    }


def _warnings(name: str, decay: Decay) -> list[Check]:
    checks = []
    if decay.lifetime is None:
        detail = "too slow a loss to resolve; track for longer"
        checks.append(Check(f"gamma {name}", False, detail, required=False))
    if not decay.is_exponential:
        checks.append(Check(f"fit {name}", False, "the loss is not exponential", required=False))
    return checks


def _panels(
    fits: Mapping[str, _TrackerFit], bare_curves: list[Curve], times: Floats
) -> list[Panel]:
    fine_times = np.linspace(0, times[-1], CURVE_POINTS)
    fidelities = []
    contrasts = []
    for colour, (name, fit) in enumerate(fits.items()):
        fitted_contrast = fit.decay.at(fine_times)
        fitted_fidelity = fit.right_parities * (1 + fitted_contrast) / 2
        fidelities += [
            Curve(name, times * 1e6, fit.fidelity, "points", fit.fidelity_error, colour),
            Curve("", fine_times * 1e6, fitted_fidelity, colour=colour),
        ]
        contrasts += [
            Curve(name, times * 1e6, fit.contrast, "points", fit.contrast_error, colour),
            Curve("", fine_times * 1e6, fitted_contrast, colour=colour),
        ]
    return [
        Panel("Fidelity, corrected for readout error", "time (µs)", "F", fidelities),
        Panel(
            "Logical and bare memory", "time (µs)", "contrast of 0 and 1", contrasts + bare_curves
        ),
    ]
