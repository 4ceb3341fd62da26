"""Each qubit's rate of leaking to its second excited level, from the parity records alone.

A leaked qubit pulls its resonators far from the pump, so its parities read as even whatever its
neighbours do. That looks like a decay, but one that is undone too soon and too often.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.hmm import expectations
from qcodes_parity.calibration.fits.rates import Bins, prior
from qcodes_parity.results import Cell, Check, Quantity

# Each state's three levels: the eight encodings, then those with one qubit on level 2.
_STATES = np.array(sorted((s for s in np.ndindex(3, 3, 3) if s.count(2) < 2), key=lambda s: 2 in s))
_MASKS = (_STATES > 0) @ [4, 2, 1]
_READS_EVEN = (_STATES[:, :2] == 2) | (_STATES[:, 1:] == 2)
# The rows of a table of rates, and the levels between which each leads.
UP, DOWN, LEAK, BACK = range(4)
_ENDS = ((0, 1), (1, 0), (1, 2), (2, 1))
_TRIAL_LEAK = 0.02  # of the decay rate
_SIGNIFICANCE = 4.0
# How far, in its logarithm, each kind of rate may stray from its start if the data do not say.
_FREEDOM = np.array([3.0, 3.0, 3.0, 0.7])
_MAX_ITERATIONS = 25


@dataclass(frozen=True, eq=False)
class LeakageFit:
    """`rates` and `errors` are `(UP, DOWN, LEAK or BACK, qubit)`, per second."""

    rates: Floats
    errors: Floats
    is_seen: bool

    def values(self) -> dict[str, Cell]:
        rows = {"leakage": LEAK}
        if self.is_seen:
            rows = {"up": UP, "down": DOWN, "leakage": LEAK, "seepage": BACK}
        return {
            f"{name}{q + 1}": Quantity(max(self.rates[row, q], 0.0), self.errors[row, q], "/s")
            for name, row in rows.items()
            for q in range(3)
        }

    def fields(self) -> dict[str, Floats]:
        """For a `Calibration`. Leakage that is not allowed for passes for decay and excitation."""
        up, down, leak, back = self.rates
        mean = {"mu": (up + down) / 2, "mu_error": np.hypot(*self.errors[:LEAK]) / 2}
        return {**mean, "rate_up": up, "rate_down": down, "leakage": leak, "seepage": back}

    def check(self) -> Check:
        if not self.is_seen:
            limit = np.max(self.rates[LEAK].clip(min=0) + 2 * self.errors[LEAK])
            return Check("no_leakage", True, f"none seen; below {limit:.2g} /s", required=False)
        rates = ", ".join(f"{rate:.0f}" for rate in self.rates[LEAK])
        detail = f"qubits 1, 2, 3 leak at {rates} /s; only the resonator tracker allows for that"
        return Check("no_leakage", False, f"{detail}; a weaker pump may lessen it", required=False)


def fit_leakage(bins: Bins, up: Floats, down: Floats, slips: Floats) -> LeakageFit:
    """Starts from the rates that were fitted without leakage.

    One step of Fisher scoring, with a transmon's rate back, tests for leakage. Only where that
    finds any are all twelve rates fitted.
    """
    start = np.array([up, down, _TRIAL_LEAK * down, 2 * down])
    scores = _scores(bins, start, slips)[0][:, :BACK].reshape(len(bins.x), -1)
    covariance = np.linalg.inv(scores.T @ scores + 1e-2 * np.eye(9))
    rates = start.copy()
    errors = np.zeros((4, 3))
    rates[:BACK] *= 1 + (covariance @ scores.sum(axis=0)).reshape(3, 3)
    errors[:BACK] = start[:BACK] * np.sqrt(np.diag(covariance)).reshape(3, 3)
    if _significance(rates, errors) < _SIGNIFICANCE - 1:
        return LeakageFit(rates, errors, False)
    start[LEAK] = np.maximum(rates[LEAK], start[LEAK] / 2)
    rates, errors = _maximise(bins, start, slips)
    return LeakageFit(rates, errors, _significance(rates, errors) > _SIGNIFICANCE)


def _significance(rates: Floats, errors: Floats) -> float:
    """In standard errors: of the worst qubit, or of all three together."""
    each = rates[LEAK] / errors[LEAK]
    return max(each.max(), each.sum() / math.sqrt(3))


def _maximise(bins: Bins, start: Floats, slips: Floats) -> tuple[Floats, Floats]:
    stiffness = np.repeat(_FREEDOM, 3) ** -2.0
    moved = np.zeros(12)
    best = -math.inf
    kept = moved
    step = np.zeros(12)
    for _ in range(_MAX_ITERATIONS):
        scores, evidence = _scores(bins, start * np.exp(moved.reshape(4, 3)), slips)
        evidence -= stiffness @ moved**2 / 2
        if evidence < best:  # it overshot
            step /= 3
        else:
            scores = scores.reshape(len(scores), 12)
            covariance = np.linalg.inv(scores.T @ scores + np.diag(stiffness))
            gained = evidence - best
            best = evidence
            kept = moved
            if gained < 0.05:
                break
            step = (covariance @ (scores.sum(axis=0) - stiffness * moved)).clip(-1, 1)
        moved = kept + step
    rates = start * np.exp(kept.reshape(4, 3))
    return rates, rates * np.sqrt(np.diag(covariance)).reshape(4, 3)


def _scores(bins: Bins, rates: Floats, slips: Floats) -> tuple[Floats, float]:
    """Each record's slope of the log-likelihood against each log rate, and the total likelihood."""
    start = prior(bins.prepared, rates[:LEAK].T, slips)
    start = np.pad(np.atleast_2d(start), ((0, 0), (0, len(_STATES) - 8)))
    levels = np.where(_READS_EVEN, 1.0, bins.levels[_MASKS])
    step = _step(rates * bins.width)
    found = expectations(bins.x, levels, bins.covariance, step, start)
    slopes = np.zeros((12, *step.shape))
    for index, slope in enumerate(slopes):
        nudged = rates * (1 + 1e-5 * (np.arange(12) == index).reshape(4, 3))
        np.divide(_step(nudged * bins.width) - step, 1e-5 * step, out=slope, where=step > 0)
    scores = found.moves.reshape(len(bins.x), -1) @ slopes.reshape(12, -1).T
    return scores.reshape(-1, 4, 3), found.log_likelihood


def _step(expected: Floats) -> Floats:
    """The chances of each move in a bin in which so many jumps of each kind are expected."""
    step = np.ones((len(_STATES),) * 2)
    for qubit in range(3):
        generator = np.zeros((3, 3))
        for (origin, target), count in zip(_ENDS, expected[:, qubit], strict=True):
            generator[origin, target] += count
            generator[origin, origin] -= count
        step *= expm(generator)[np.ix_(_STATES[:, qubit], _STATES[:, qubit])]
    return step
