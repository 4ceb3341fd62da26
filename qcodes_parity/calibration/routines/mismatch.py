"""Testing the chi match with the pumps and the biases left where they are.

Each qubit is excited alone. On a matched resonator, its two qubits move the signal in the same
direction of the IQ plane, however many of them decay or miss their pulse. A mismatch turns one
response against the other by arctan(4 mismatch / kappa).

Exciting an outer qubit moves only its own resonator, so those two responses also show any
crosstalk. Qubit 2's response is written as a sum of them, and the phase of each factor is the turn.
The test therefore needs no calibration of the signals, and holds after their gain or phase changed.
"""

import math
from dataclasses import dataclass

import numpy as np

from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits.statistics import grouped, jackknife
from qcodes_parity.calibration.routines.immutable import Immutable
from qcodes_parity.calibration.routines.probe import GROUND, MIDDLE, Probe
from qcodes_parity.calibration.routines.step import CheckFailed, RoutineResult, Step
from qcodes_parity.encoding import CHANNELS, Encoding
from qcodes_parity.results import Check, Quantity

# The largest mismatch that passes, in kappa. 01 and 10 then dephase at under 1 % of the rate at
# which the parity is measured.
MAX_MISMATCH = 0.02
# A match that has moved beyond this is made again. A choice: it lies midway between the limit and
# the 0.006 that a new match leaves at most, so that noise seldom causes either mistake.
WORTH_MATCHING = 0.013
# In rad. Towards pi / 2 the tangent diverges; this caps a measured mismatch at 0.9 kappa.
FURTHEST_TURN = 1.3
# The outer qubit's pulse has missed if its response is below this share of qubit 2's.
LEAST_RESPONSE = 0.1

WHAT_TO_DO = "refresh the calibration with `calibrate --from`, or `Calibrator.refresh`"

_STATES = (GROUND, Encoding.XII, Encoding.IIX, MIDDLE)
# Signal to average for each state, in units of tau. The first gives the mismatch to about 0.01
# kappa. The limit is a choice that bounds the time spent on a mismatch that lies at the limit.
_FIRST_TAUS = 1300
_MOST_TAUS = 80_000
_RANGE_OF_GROWTH = (1.5, 6)  # of all shots so far; a rough error must not decide on very many
# Shots are added until the error is below the first share of the limit or the second of the
# mismatch itself, and the mismatch lies so many errors to either side of the limit.
_ERROR_OVER_LIMIT = 0.28
_ERROR_OVER_MISMATCH = 0.1
_SURE = 2.5
# A channel has no signal unless qubit 2's response is so many times its error. It is about 30.
_LEAST_SIGNAL = 4


class MatchLost(CheckFailed):
    """The two chi of a resonator were matched, and no longer are."""


@dataclass(frozen=True, eq=False)
class Mismatches(Immutable):
    """Each resonator's mismatch in units of kappa, with its standard error.

    The sign depends on the mixer. Both are NaN where one of the two qubits shows no response.
    """

    value: Floats
    error: Floats

    def size(self, k: int) -> Quantity | None:
        """The size of one resonator's mismatch; None if it could not be measured."""
        if np.isnan(self.value[k]):
            return None
        return Quantity(abs(float(self.value[k])), float(self.error[k]))

    def describe(self, k: int) -> str:
        if (size := self.size(k)) is None:
            return (
                f"resonator {CHANNELS[k]} hardly answers the pi pulse of qubit {2 * k + 1} or of "
                "qubit 2, so its two chi cannot be compared"
            )
        return f"the two chi of resonator {CHANNELS[k]} differ by {size} kappa"

    def is_lost(self, k: int, before: Quantity | None) -> bool:
        """Whether resonator `k` needs matching, given the size that its mismatch had `before`.

        A mismatch that is within the limit is left alone unless it has grown.
        """
        size = abs(self.value[k])
        error = self.error[k]
        if size <= WORTH_MATCHING:
            return False
        if before is None or not size + 2 * error <= MAX_MISMATCH:  # true of NaN too
            return True
        return bool(size - before.value > 2 * math.hypot(error, before.error or 0))


@dataclass(frozen=True, eq=False)
class MatchConfirmation(RoutineResult):
    """The match was tested after all else. The mismatches are in the routine's report."""


def can_test_match(probe: Probe) -> bool:
    """Whether the chain can show a turn of the signal."""
    return probe.readout.takes_shots and probe.readout.homodyne.front_end().is_complex


def measure_mismatches(probe: Probe, limit: float) -> Mismatches:
    """Measure both mismatches, for as long as it takes to tell whether they exceed `limit`."""
    slower = int(probe.tau.argmax())
    most = probe.shots_for(slower, _MOST_TAUS)
    means = probe.settled_means(_STATES, probe.shots_for(slower, _FIRST_TAUS))
    while True:
        found = fit_mismatches(means)
        size = abs(found.value)
        precise = np.maximum(_ERROR_OVER_LIMIT * limit, _ERROR_OVER_MISMATCH * size)
        wanted = np.minimum(precise, abs(size - limit) / _SURE).clip(min=1e-9)
        growth = np.max((found.error / wanted) ** 2)
        if not growth > 1 or len(means) >= most:  # a pulse that misses gives NaN, and ends it too
            return found
        shots = min(math.ceil(len(means) * np.clip(growth, *_RANGE_OF_GROWTH)), most)
        means = np.concatenate([means, probe.settled_means(_STATES, shots - len(means))])


def fit_mismatches(means: Complexes) -> Mismatches:
    """Fit settled means of shape `(shots, 4, 2 channels)`, for 000, 100, 001 and 010."""
    changes = means[:, 1:] - means[:, :1]
    responses = abs(changes.mean(axis=0))
    answers = responses[:2].diagonal() > LEAST_RESPONSE * responses[2]
    answers &= responses[2] > _LEAST_SIGNAL * changes[:, 2].std(axis=0) / math.sqrt(len(means))

    def mismatches(mean: Complexes) -> Floats:
        outer = (mean[1:3] - mean[0]).T  # (channels, outer qubits)
        middle = mean[3] - mean[0]
        if answers.all():
            factors = np.linalg.solve(outer, middle)
        else:  # the crosstalk is then unknown, and is left in
            factors = middle * outer.diagonal().conj()
        return np.tan(np.clip(-np.angle(factors), -FURTHEST_TURN, FURTHEST_TURN)) / 4

    value, error = jackknife(mismatches, grouped(means), grouped(np.ones((len(means), 1, 1))))
    return Mismatches(np.where(answers, value, np.nan), np.where(answers, error, np.nan))


def confirm_match(
    probe: Probe, step: Step, matched: tuple[Quantity | None, ...] | None
) -> MatchConfirmation:
    """Run the routine.

    Args:
        matched: The size of each mismatch, in kappa, when chi was matched. If no match was made,
            this is None, and a mismatch is only warned of.

    Raises:
        MatchLost: If a match was made, and has been lost since.
    """
    if not can_test_match(probe):
        detail = "one quadrature shows no mismatch, unless the pumps' phases can be turned"
        step.warn_unless("match_tested", matched is None, detail)
        return MatchConfirmation(probe.estimates)
    found = measure_mismatches(probe, WORTH_MATCHING if matched else MAX_MISMATCH)
    for k, name in enumerate(CHANNELS):
        step.values[f"chi_mismatch_over_kappa{name}"] = found.size(k)
        detail = found.describe(k)
        if matched:
            is_kept = not found.is_lost(k, matched[k])
            advice = (
                f"; the flux of qubit {2 * k + 1} seems to have drifted or jumped since the match"
            )
        else:
            is_kept = abs(found.value[k]) <= MAX_MISMATCH + 2 * found.error[k]
            advice = ", so the pump dephases its two odd states; a whole calibration matches them"
        detail += "" if is_kept else advice
        step.checks.append(Check(f"still_matched{name}", is_kept, detail, required=bool(matched)))
    if failures := step.summary().failures:
        raise MatchLost(failures[0].detail)
    return MatchConfirmation(probe.estimates)
