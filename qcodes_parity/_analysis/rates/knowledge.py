"""The working point, and how it follows the signal.

The likelihood is evaluated at a working point, which must lie near the truth. That goes for the
levels and the noise as well as for the rates: where T1 is 10 tau, a level that is 0.03 off makes
noise pass for several percent more flips. The calibration is therefore only a first guess. Each
value is a mean of what the signal has lately said, and its past is dropped when the signal clearly
says something else.
"""

from typing import NamedTuple

import numpy as np

from qcodes_parity._analysis.expected_flips import rates_up_and_down
from qcodes_parity._analysis.rates import kernels
from qcodes_parity._analysis.rates.passes import (
    CORRELATION,
    EVEN,
    FIRST_LAG,
    NOISE,
    ODD,
    PREPARED,
    SECOND_LAG,
    SIGNAL_SIZE,
    Expected,
    Point,
)
from qcodes_parity._model.calibration import CalibrationData
from qcodes_parity._numeric.arrays import Floats

# A step is one, two or four bins long. Longer steps are quicker, but their bias grows with their
# share of T1. A step is halved above the first share, and doubled if it stays below the second.
MOST_MERGED = 4
_LONGEST_STEP_IN_T1 = 0.1
GOOD_STEP_IN_T1 = 0.05

# For each entry of `Point.signal`: the doubt in a first guess; the least doubt that is ever
# reached, which sets how long the past is remembered; and the move that is too small to bias a rate
# by 1 %.
_SIZES = [4, 2, 4, 1, 3]  # levels, noises, lags, correlation, prepared populations
_FIRST_DOUBT = np.repeat([0.05, 0.3, 0.1, 0.1, 0.1], _SIZES)
_LEAST_DOUBT = np.repeat([0.002, 0.003, 0.002, 0.003, 0.002], _SIZES)
_HARMLESS_MOVE = np.repeat([0.004, 0.006, 0.004, 0.01, 0.005], _SIZES)
# The limits of each entry, within which the model stays well defined.
_LOWEST = np.repeat([-5.0, -12.0, -0.45, -0.95, 1e-3], _SIZES)
_HIGHEST = np.repeat([5.0, 5.0, 0.45, 0.95, 1 - 1e-3], _SIZES)
_LEAST_HALF_DISTANCE = 0.1
# The variance of one shot's evidence on a prepared population, for a preparation 90 % sure.
_VARIANCE_OF_A_PREPARATION = 0.1
_PREPARATION_ERROR = 0.03  # a first guess

# So many jumps are remembered of each rate, which then has a noise of 6 %. The counts are corrected
# to first order for the distance to the truth, so a rate may be that far off without harm.
_REMEMBERED_JUMPS = 300
_HARMLESS_RATE_MOVE = 0.08
# A correction changes what is remembered by at most this factor, since it is only of first order.
_LARGEST_CORRECTION = 1.6
# The past is dropped at a difference of so many standard errors. Dropping it needlessly costs only
# a few more passes.
_CLEARLY_DIFFERENT = 4
# The range of a rate times the length of a bin. Faster jumps could not be told from noise.
_RATE_RANGE = (1e-10, 0.4)

# With equal rates up and down, a stream cannot tell an encoding from its complement, and only the
# mean rate can be known. The rates are tied while no product such as <Z1 Z2> clearly exceeds this,
# which is its value for excited populations of 34 %.
_LEAST_AGREEMENT = 0.1
# The excited population at which rates are untied: anything far from a half would do.
_POPULATION_TO_TRY = 0.15
# A qubit with this |<Z>| shows the frame by itself, however hot the others are.
_POLARISED = 0.6


class Knowledge(NamedTuple):
    """A working point, with the evidence that it rests on.

    Attributes:
        point: Where the next pass is to be made.
        guess: The six rates that are assumed until jumps are seen.
        counts: The jumps that are remembered of each rate.
        exposures: The seconds in which those happened.
        weights: One over the variance of each entry of `point.signal`.
        agreement: The remembered seconds times Z1 Z2, Z2 Z3 and Z1 Z3, and those seconds.
    """

    point: Point
    guess: Floats
    counts: Floats
    exposures: Floats
    weights: Floats
    agreement: Floats


class Learner:
    """Makes the first `Knowledge` of a stream, and each from the one before.

    Args:
        calibration: Supplies the first guesses.
        bin_time: The seconds in a bin.
        prepared: The encoding that each shot prepares; None for a stream.
    """

    def __init__(self, calibration: CalibrationData, bin_time: float, prepared: int | None) -> None:
        self._calibration = calibration
        self._bin_time = bin_time
        self._prepared = prepared

    def first(self) -> Knowledge:
        """What the calibration says."""
        calibration = self._calibration
        rates = self._within_range(np.concatenate(rates_up_and_down(calibration)))
        second_largest, largest = np.sort(abs(_polarisations(rates)))[1:]
        # Shots begin in a known state, so they never lose the frame.
        is_tied = self._prepared is None and second_largest * largest < _LEAST_AGREEMENT
        if is_tied:
            rates = np.tile(rates.reshape(2, 3).mean(axis=0), 2)
        merged = self._merged_for(rates, 1)

        signal = np.zeros(SIGNAL_SIZE)
        signal[EVEN] = 1.0
        signal[ODD] = -1.0
        signal[NOISE] = np.log(calibration.tau / (merged * self._bin_time))
        signal[CORRELATION] = calibration.correlation
        is_excited = (self._prepared or 0) >> np.array([2, 1, 0]) & 1
        signal[PREPARED] = abs(is_excited - _PREPARATION_ERROR)
        point = Point(rates, signal.clip(_LOWEST, _HIGHEST), merged, bool(is_tied))
        return Knowledge(point, rates, np.zeros(6), np.zeros(6), _FIRST_DOUBT**-2, np.zeros(4))

    def with_first_levels(self, known: Knowledge) -> Knowledge:
        """`known`, but with the calibration's levels and noise."""
        first = _in_steps_of(self.first(), known.point.merged)
        point = known.point._replace(signal=first.point.signal)
        return known._replace(point=point, weights=first.weights)

    def updated(self, known: Knowledge, point: Point, found: Expected) -> Knowledge:
        """Add to `known` what a pass at `point` has `found` in all its cells together."""
        counts, exposures = _joined_counts(known, found)
        rates = self._rates(counts, exposures, known.guess, is_tied=point.is_tied)
        signal, weights = _joined_signal(known, *_signal_estimates(point, found))

        seconds = found.sums[kernels.STEADY] * point.merged * self._bin_time
        agreement = known.agreement + np.append(found.agreement, seconds)
        remembered = _REMEMBERED_JUMPS / np.maximum(counts, _REMEMBERED_JUMPS)
        return Knowledge(
            point._replace(rates=rates, signal=signal),
            known.guess,
            counts * remembered,
            exposures * remembered,
            weights,
            agreement * remembered.max(),
        )

    def corrected(self, known: Knowledge, found: Expected, corrections: Floats) -> Knowledge:
        """`known`, with `corrections` to the six counts and exposures that it last `found`."""
        remembered = np.r_[known.counts, known.exposures]
        # Of a stretch with many jumps, only a share is remembered.
        whole = np.maximum(remembered, np.r_[found.counts, found.exposures]) + 1e-300
        factors = (1 + corrections / whole).clip(1 / _LARGEST_CORRECTION, _LARGEST_CORRECTION)
        counts, exposures = (remembered * factors).reshape(2, 6)
        rates = self._rates(counts, exposures, known.guess, is_tied=known.point.is_tied)
        point = known.point._replace(rates=rates)
        return known._replace(point=point, counts=counts, exposures=exposures)

    def reconsidered(self, before: Knowledge, after: Knowledge) -> Knowledge | None:
        """If `after` calls for another form of the model: `before`, put into that form."""
        point = after.point
        if self._prepared is None:
            up, down = point.rates.reshape(2, 3)
            polarisations = _polarisations(point.rates)
            least, most = _agreement_limits(after)
            if point.is_tied and least > _LEAST_AGREEMENT:
                shares = np.repeat([_POPULATION_TO_TRY, 1 - _POPULATION_TO_TRY], 3)
                return _with_rates(before, np.tile(up + down, 2) * shares, is_tied=False)
            has_no_frame = most < _LEAST_AGREEMENT and abs(polarisations).max() < _POLARISED
            if not point.is_tied and has_no_frame:
                return _with_rates(before, np.tile(2 * up * down / (up + down), 2), is_tied=True)
            # The mirror image fits as well, but qubits rest in their ground states.
            if polarisations.sum() < -_POLARISED:
                return _with_rates(before, np.r_[down, up], is_tied=False)
        merged = self._merged_for(point.rates, point.merged)
        return None if merged == point.merged else _in_steps_of(before, merged)

    def _rates(self, counts: Floats, exposures: Floats, guess: Floats, *, is_tied: bool) -> Floats:
        # The guess counts as one jump at first. It must fade fast, since it may be far too slow.
        say = (1 + counts) ** -3.0
        rates = self._within_range((counts + say) / (exposures + say / guess))
        return np.tile(rates.reshape(2, 3).mean(axis=0), 2) if is_tied else rates

    def _merged_for(self, rates: Floats, merged: int) -> int:
        bin_in_t1 = rates.reshape(2, 3).sum(axis=0).max() * self._bin_time
        while merged > 1 and merged * bin_in_t1 > _LONGEST_STEP_IN_T1:
            merged //= 2
        while merged < MOST_MERGED and 2 * merged * bin_in_t1 < GOOD_STEP_IN_T1:
            merged *= 2
        return merged

    def _within_range(self, rates: Floats) -> Floats:
        slowest, fastest = _RATE_RANGE
        return np.minimum(np.maximum(rates, slowest / self._bin_time), fastest / self._bin_time)


def is_near(point: Point, known: Knowledge) -> bool:
    """Whether a pass at `point` is as good as one at the working point of `known`."""
    # A move well within a value's own error gains nothing either.
    rate_limits = np.maximum(_HARMLESS_RATE_MOVE, 0.3 / np.sqrt(known.counts + 0.1))
    signal_limits = np.maximum(_HARMLESS_MOVE, 0.2 / np.sqrt(known.weights))
    rates_are_near = (abs(np.log(point.rates / known.point.rates)) < rate_limits).all()
    return bool(rates_are_near and (abs(point.signal - known.point.signal) < signal_limits).all())


def _polarisations(rates: Floats) -> Floats:
    """Each qubit's <Z> in a long run, with the ground state as +1."""
    up, down = rates.reshape(2, 3)
    return (down - up) / (down + up)


def _agreement_limits(known: Knowledge) -> tuple[float, float]:
    """A sure lower limit on the largest of the products such as <Z1 Z2>, and a likely upper one."""
    seconds = max(known.agreement[-1], 1e-300)
    # A product changes sign at each flip of its two qubits, so it decays at their summed 1 / T1.
    relaxations = np.sort(known.point.rates.reshape(2, 3).sum(axis=0))
    error = np.sqrt(2 / (relaxations[:2].sum() * seconds))
    largest = abs(known.agreement[:-1]).max() / seconds
    return largest - 3.5 * error, largest + 2 * error


def _with_rates(known: Knowledge, rates: Floats, *, is_tied: bool) -> Knowledge:
    """`known`, with these rates as a new guess and with no memory of jumps."""
    point = known.point._replace(rates=rates, is_tied=is_tied)
    return Knowledge(point, rates, np.zeros(6), np.zeros(6), known.weights, np.zeros(4))


def _in_steps_of(known: Knowledge, merged: int) -> Knowledge:
    """`known`, for steps of another number of bins. Their noise has to be learnt anew."""
    signal = known.point.signal.copy()
    density = known.point.variances * known.point.half_distances**2 * known.point.merged
    signal[NOISE] = np.log(density / merged)
    signal[FIRST_LAG] = signal[SECOND_LAG] = 0.0
    weights = known.weights.copy()
    weights[NOISE.start : CORRELATION] = _FIRST_DOUBT[NOISE.start : CORRELATION] ** -2
    return known._replace(point=known.point._replace(signal=signal, merged=merged), weights=weights)


def _joined_counts(known: Knowledge, found: Expected) -> tuple[Floats, Floats]:
    """The old counts and exposures with the new, or the new alone for a qubit that has changed."""
    counts = known.counts + found.counts
    exposures = known.exposures + found.exposures
    # If the rate is the same, the new jumps are a binomial share of all.
    share = found.exposures / np.maximum(exposures, 1e-300)
    spread = np.sqrt(counts * share * (1 - share) + 1)
    has_changed = abs(found.counts - share * counts) > _CLEARLY_DIFFERENT * spread
    is_kept = np.tile(~(has_changed[:3] | has_changed[3:]), 2)
    return found.counts + is_kept * known.counts, found.exposures + is_kept * known.exposures


def _signal_estimates(point: Point, found: Expected) -> tuple[Floats, Floats]:
    """What one pass says of each entry of `Point.signal`, and one over the variance of that."""
    sums = found.sums
    steps = sums[kernels.STEADY] + 1e-9
    parity, residual, signed, square = sums[kernels.PARITY : kernels.CROSS].reshape(4, 2)
    lag0, lag1, lag2 = sums[kernels.LAGGED : kernels.WEAKEST].reshape(3, 2)
    half_distances = point.half_distances
    variances = point.variances
    values = point.signal.copy()
    weights = np.full(SIGNAL_SIZE, steps)

    for place, sign in ((EVEN, 1), (ODD, -1)):
        steps_there = np.maximum((steps + sign * parity) / 2, 1e-3)
        shifts = (residual + sign * signed) / 2 / steps_there
        values[place] += shifts * half_distances
        weights[place] = steps_there / (variances * half_distances**2)
        square = square - steps_there * shifts**2
    square = np.maximum(square, 1e-9 * steps)
    values[NOISE] += np.log(square / steps / variances)
    weights[NOISE] = steps / 2
    values[CORRELATION] = sums[kernels.CROSS] / np.sqrt(square[0] * square[1])

    # What correlation is left in the surprises corrects the coefficients, to first order.
    first = lag1 / (lag0 + 1e-9)
    values[SECOND_LAG] += lag2 / (lag0 + 1e-9) - values[FIRST_LAG] * first
    values[FIRST_LAG] += first

    values[PREPARED] = found.restarts[1:] / (found.restarts[0] + 1e-9)
    weights[PREPARED] = (found.restarts[0] + 1e-9) / _VARIANCE_OF_A_PREPARATION
    return values, weights


def _joined_signal(known: Knowledge, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The weighted mean of the old and the new estimates of `Point.signal`, and its weight."""
    old = known.point.signal
    old_weights = known.weights
    has_changed = abs(values - old) > _CLEARLY_DIFFERENT * np.sqrt(1 / weights + 1 / old_weights)
    # What moves one level, such as a turn or a change of gain, moves the seldom seen one too.
    if has_changed[: PREPARED.start].any():
        old_weights = _FIRST_DOUBT**-2
    joined = (old * old_weights + values * weights) / (old_weights + weights)
    joined = np.minimum(np.maximum(joined, _LOWEST), _HIGHEST)
    joined[ODD] = np.minimum(joined[ODD], joined[EVEN] - 2 * _LEAST_HALF_DISTANCE)
    return joined, np.minimum(old_weights + weights, _LEAST_DOUBT**-2)
