"""The rates at which a signal leaves its two levels, at one averaging, and their errors."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.blind.labelling import Labelling, LevelModel

# With no event seen, the mean number of events is below this at 95 % confidence: exp(-3) = 0.05.
EVENTS_AT_THE_LIMIT = 3.0
# A filter, or a bin that a jump cuts through, blurs the edges, and spells shorter than the blur are
# lost. On 150 records of tests/support/telegraph.py with up to 3,000 jumps each, the rates were
# low by 1.5 times the blur times the sum of the rates. What that left was within the two shares
# below.
_DEAD_TIME_OVER_BLUR = 1.5
_DOUBT_OF_THE_CORRECTION = 0.4
_DOUBT_OF_A_BIN = 0.06
# The two chances add to 1 at an infinite rate. Cutting their sum here keeps that to 3 per bin.
_MOST_TOTAL_CHANCE = 0.95
# The step for numerical derivatives: 1 % of a chance, of the variance, or of the noise for a level.
_NUDGE = 0.01


@dataclass(frozen=True, eq=False)
class Switching:
    """The rates of leaving each level, per sample, as found in bins of `size` samples.

    Attributes:
        statistical: Each rate's relative standard error from the number of jumps.
        systematic: The relative error of both from spells that are too short to be seen.
        jumps: The expected number of jumps away from each level.
        time: The number of samples spent on each level.
        dead_time: In samples. Shorter spells are lost, and the rates were raised for them.
        level_errors: The standard errors of the two levels.
    """

    size: int
    rates: Floats
    statistical: Floats
    systematic: float
    jumps: Floats
    time: Floats
    dead_time: float
    level_errors: Floats

    @property
    def errors(self) -> Floats:
        """The rates' standard errors. Few jumps leave more room above than below; this is above.

        After n Poisson events, the mean is below n + 1 + sqrt(n + 3/4) with the confidence of one
        standard error, 84 %. That is Gehrels' approximation to the exact limit, and n is here the
        count that would give each rate's relative error.
        """
        counts = 1 / (self.statistical**2 + self.systematic**2)
        return self.rates * (1 + np.sqrt(counts + 0.75)) / counts

    @property
    def is_limit(self) -> NDArray[np.bool_]:
        """Whether each level was never left, so that its rate is only an upper limit."""
        return self.jumps < 0.5

    def with_counts(self, moves: Floats) -> "Switching":
        """The rates of a longer record, whose expected transitions between bins are `moves`."""
        jumps = moves[[0, 1], [1, 0]]
        bins = moves.sum(axis=1)
        chances = np.maximum(jumps, 0.01) / bins
        rates, systematic = corrected_rates(chances, self.dead_time / self.size)
        return replace(
            self,
            rates=np.where(jumps < 0.5, EVENTS_AT_THE_LIMIT / bins, rates) / self.size,
            statistical=self.statistical * np.sqrt((self.jumps + 0.25) / (jumps + 0.25)),
            systematic=float(systematic),
            jumps=jumps,
            time=bins * self.size,
        )


def corrected_rates(chances: Floats, dead_time: float) -> tuple[Floats, Floats]:
    """Rates per bin from the `(..., 2)` chances per bin, and their relative systematic error.

    A signal may leave a level and return between two bins, so the chances saturate as
    1 - exp(-rate). The spells within the `dead_time`, in bins, come on top of that.
    """
    total = chances.sum(axis=-1)
    total_rate = -np.log1p(-np.minimum(total, _MOST_TOTAL_CHANCE))
    lost = total_rate * dead_time
    rates = chances * (total_rate * np.exp(lost) / total)[..., None]
    return rates, np.hypot(_DOUBT_OF_THE_CORRECTION * lost, _DOUBT_OF_A_BIN * total_rate)


def fit_switching(labelling: Labelling, *, has_free_variance: bool = True) -> Switching:
    """The rates that a labelling gives, and their errors.

    The errors come from the likelihood's curvature, which allows for what the noise hides. Without
    `has_free_variance`, the noise is taken as known, as it is for thresholded samples.
    """
    model = labelling.model
    size = labelling.bins.size
    slopes = _slopes(model, labelling.cleaned)
    deviation = math.sqrt(model.variances.min())
    nudges = _NUDGE * np.array([1, 1, deviation, deviation, 1])
    nudged = [_slopes(_moved(model, step), labelling.cleaned) for step in np.diag(nudges)]
    curvature = (slopes - np.array(nudged)) / nudges[:, None]
    # A level that is never left gives no curvature, and counts as a quarter of a jump.
    information = (curvature + curvature.T) / 2 + np.diag([0.25, 0.25, 0, 0, 0])
    if not has_free_variance:
        information = information[:4, :4]
    errors = np.sqrt(abs(np.diag(np.linalg.inv(information))))

    # Where noise hides many spells, the labelling's rounds approach the best chances slowly. One
    # step of Newton's method, of limited size, covers the rest.
    step = np.linalg.solve(information[:2, :2], slopes[:2]).clip(-0.5, 0.5)
    chances = _moved(model, np.r_[step, 0, 0, 0]).chances
    dead_time = _DEAD_TIME_OVER_BLUR * max(labelling.edges.blur, 0)
    rates, systematic = corrected_rates(chances, dead_time)
    # The nearer the chances come to saturation, the less they say of the rates.
    total = min(chances.sum(), _MOST_TOTAL_CHANCE)
    saturation = total / (1 - total) / -math.log1p(-total)

    bins = labelling.found.moves.sum(axis=(0, 2))
    rates = np.where(labelling.jumps < 0.5, EVENTS_AT_THE_LIMIT / bins, rates)
    # The levels came from the quiet bins alone, and from one drawn history. Its chance adds to
    # their errors by the same factor as the doubt of the labels has already.
    quiet = np.bincount(labelling.found.history[labelling.edges.is_quiet], minlength=2)
    if_labelled = np.sqrt(model.variances / bins)
    doubt = np.maximum(errors[2:4] / if_labelled, 1)
    return Switching(
        size=size,
        rates=rates / size,
        statistical=errors[:2] * saturation,
        systematic=float(systematic),
        jumps=labelling.jumps,
        time=bins * size,
        dead_time=dead_time * size,
        level_errors=np.sqrt(model.variances / np.maximum(quiet, 1)) * doubt**2,
    )


def _moved(model: LevelModel, step: Floats) -> LevelModel:
    """The model after a `step` of five numbers.

    The step is added to the logarithms of both chances, to both levels, and to the logarithm of the
    variances.
    """
    return replace(
        model,
        chances=(model.chances * np.exp(step[:2])).clip(max=0.999),
        levels=model.levels + step[2:4],
        variances=model.variances * math.exp(step[4]),
    )


def _slopes(model: LevelModel, cleaned: Floats) -> Floats:
    """The derivatives of the log-likelihood by the five numbers of a step."""
    found = model.expectations(cleaned)
    moves = found.moves.sum(axis=0)
    by_chances = moves[[0, 1], [1, 0]] - np.diag(moves) * model.chances / (1 - model.chances)
    weights, sums, squares = found.moments[:, 0].T
    by_levels = (sums - weights * model.levels) / model.variances
    scatter = squares - 2 * sums * model.levels + weights * model.levels**2
    by_variance = np.sum(scatter / model.variances - weights) / 2
    return np.r_[by_chances, by_levels, by_variance]
