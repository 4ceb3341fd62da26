"""From two fitted parity signals to the flips of three qubits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.blind.signal import SignalFit
from qcodes_parity.calibration.fits.blind.switching import EVENTS_AT_THE_LIMIT
from qcodes_parity.calibration.fits.hmm import expectations
from qcodes_parity.calibration.fits.rates import Bins

# In seconds. A choice, which allows five ring-up times, 1 / (pi kappa), to a resonator as narrow as
# 640 kHz. The narrower one of Livingston et al. (2022) has that width.
_LONGEST_RINGING = 2.5e-6
# The start is followed for no longer than this many jumps take on average. A choice: longer would
# more often take a real flip for ringing.
_JUMPS_WHILE_RINGING = 0.3
# The four hidden states are the pairs of parities. Qubits 1, 2 and 3 toggle these bits of them.
_PARITIES = np.array([[1.0, 1.0], [1.0, -1.0], [-1.0, 1.0], [-1.0, -1.0]])
_TOGGLES = [2, 3, 1]
_STATES = np.arange(4)
# A qubit has flipped if that makes the record this much likelier, in log-likelihood. Chance gives
# one that never flips so much in fewer than 1 of 100 records.
_LEAST_EVIDENCE = 3.0
# A qubit with this many flips, and this share of the most active qubit's, is not put to that test.
# A choice that saves time, since so many flips are not mimicked by the other qubits'.
_SURE_FLIPS = 20
_SURE_SHARE = 0.2
# The fit ends once a round gains less log-likelihood than this. One standard error is worth 0.5.
# The limit on the rounds is a choice that bounds the time.
_CONVERGED = 0.02
_MOST_ROUNDS = 100
# A chance of 1/2 would leave no memory from bin to bin, so the guess and the fit stay below that.
_MOST_GUESSED_CHANCE = 0.3
_MOST_CHANCE = 0.45


@dataclass(frozen=True, eq=False)
class QubitFlips:
    """How often each qubit flipped, in either direction.

    Attributes:
        counts: The expected number of flips in the record; 0 for a quiet qubit.
        chances: The chance of a flip in one bin; for a quiet qubit, the upper limit at 95 %
            confidence.
        is_quiet: Whether the record is explained as well without any flip of each qubit.
    """

    counts: Floats
    chances: Floats
    is_quiet: NDArray[np.bool_]


def chance_that_even_is_first(fit: SignalFit, parity: int, dt: float) -> float:
    """The chance that the level numbered 0 is the even one, if the records start with `parity`."""
    on_first = fit.labelling.found.posterior[..., 0].mean(axis=0)
    if parity > 0:
        return float(on_first[0])
    # A resonator rings for a while from the ground state's level, so the very start may be even.
    jump_rate = max(fit.switching.jumps.sum(), 1) / fit.switching.time.sum()
    ringing = min(_LONGEST_RINGING / dt, _JUMPS_WHILE_RINGING / jump_rate) / fit.size
    at_start = on_first[0]
    early = on_first[: round(ringing) + 1]
    furthest = early[np.argmax(abs(early - round(at_start)))]
    has_crossed = (furthest - 0.5) * (at_start - 0.5) < 0
    if len(fit.labelling.cleaned) > 1:  # no decay is so quick as to take most of the shots across
        is_undecided = abs(at_start - 0.5) < 0.2  # the shots split more evenly than 70 to 30
        return float(1 - (furthest if has_crossed or is_undecided else at_start))
    # One crossing may be a flip. But qubits that prefer a state prefer 000, which is even.
    time_on_first = on_first.mean()
    if has_crossed and abs(time_on_first - 0.5) > 0.3:  # over 80 % of the time on one level
        return float(time_on_first > 0.5)
    return float(1 - at_start)


def count_flips(bins: Bins, fits: Sequence[SignalFit]) -> QubitFlips:
    """Share the two parities' jumps among the qubits, and find any qubit that never flipped.

    A jump of one parity is a flip of an outer qubit, and a jump of both is a flip of qubit 2.
    """
    total = bins.x.shape[0] * (bins.x.shape[1] - 1)
    on_12, on_23 = (max(fit.switching.jumps.sum(), 1) for fit in fits)
    shared = min(on_12, on_23) / 2
    guess = np.array([on_12 - shared, shared, on_23 - shared]) / total
    chances, likelihood = _maximise(bins, guess.clip(max=_MOST_GUESSED_CHANCE))

    is_quiet = np.zeros(3, bool)
    # Try to do without each of the two rarest qubits. Flips of both others can mimic its own.
    for qubit in np.argsort(chances)[:2]:
        if chances[qubit] > max(_SURE_FLIPS / total, _SURE_SHARE * chances.max()):
            break
        others = chances * (np.arange(3) != qubit)
        without, likelihood_without = _maximise(bins, others + chances[qubit] * (others > 0))
        if likelihood - likelihood_without < _LEAST_EVIDENCE:
            is_quiet[qubit] = True
            chances = without
            likelihood = likelihood_without

    counts = chances * total
    limits = [
        _upper_limit(bins, chances, each, likelihood) if is_quiet[each] else 0 for each in range(3)
    ]
    return QubitFlips(counts, chances + limits, is_quiet)


def _upper_limit(bins: Bins, chances: Floats, qubit: int, if_quiet: float) -> float:
    """The chance at which a record with no sign of this qubit's flips is 20 times less likely."""
    least = EVENTS_AT_THE_LIMIT / (bins.x.shape[0] * (bins.x.shape[1] - 1))

    def excess(log_chance: float) -> float:
        trial = chances + math.exp(log_chance) * (np.arange(3) == qubit)
        return _flips_and_likelihood(bins, trial)[1] - if_quiet + EVENTS_AT_THE_LIMIT

    if excess(math.log(least)) <= 0:
        return least
    return math.exp(optimize.brentq(excess, math.log(least), math.log(0.5), xtol=0.02))


def _maximise(bins: Bins, chances: Floats) -> tuple[Floats, float]:
    """Expectation maximisation of each qubit's chance of flipping. A chance of 0 stays 0."""
    total = bins.x.shape[0] * (bins.x.shape[1] - 1)
    last = -math.inf
    for _ in range(_MOST_ROUNDS):
        flips, likelihood = _flips_and_likelihood(bins, chances)
        chances = (flips / total).clip(max=_MOST_CHANCE)
        if likelihood - last < _CONVERGED:
            break
        last = likelihood
    return chances, likelihood


def _flips_and_likelihood(bins: Bins, chances: Floats) -> tuple[Floats, float]:
    """Each qubit's expected number of flips, and the log-likelihood, for these chances in a bin."""
    # The parities change as they would for one qubit's flip if instead both of the others flip.
    stays = 1 - chances
    alone = chances * stays.prod() / stays
    both_others = stays * np.roll(chances, 1) * np.roll(chances, 2)
    toggles = np.empty(4)
    toggles[_TOGGLES] = alone + both_others
    toggles[0] = stays.prod() + chances.prod()
    step = toggles[_STATES[:, None] ^ _STATES]
    found = expectations(bins.x, _PARITIES, bins.covariance, step, np.full(4, 0.25))

    moves = found.moves.sum(axis=0)
    seen = np.array([moves[_STATES, _STATES ^ toggle].sum() for toggle in _TOGGLES])
    in_pairs = seen * both_others / np.maximum(alone + both_others, 1e-300)
    # A change that came from a pair of flips counts for the two other qubits.
    return seen - in_pairs + (in_pairs.sum() - in_pairs), found.log_likelihood
