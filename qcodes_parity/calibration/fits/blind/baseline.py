"""The slow drift that both levels of a signal share."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg

from qcodes_parity._numeric.arrays import Floats

# A record is summed in at least this many blocks, so that a drift can be followed even where the
# jumps are few, and in at most this many, which bounds the time taken.
_FEWEST_BLOCKS = 32
_MOST_BLOCKS = 1024
# A drift is taken out only if that lowers the error of prediction by so many standard errors. A
# choice, and a low one: following a drift that is not there costs less than missing a real one.
_LEAST_SIGNIFICANCE = 2.0
# In log-likelihood: half of the logarithm of some 50 bins, as in Schwarz's criterion.
_PRICE_OF_A_PARAMETER = 2.0
# The stiffnesses that are tried lie this factor apart, and so their bending lengths 1.7 apart.
_STIFFNESS_STEP = 8.0


@dataclass(frozen=True, eq=False)
class Baseline:
    """Straight lines through `values` at `times`, which count samples through all the shots.

    Attributes:
        price: The log-likelihood that a curve as free as this one would gain on any smooth signal.
    """

    times: Floats = field(default_factory=lambda: np.zeros(1))
    values: Floats = field(default_factory=lambda: np.zeros(1))
    price: float = 0.0

    @property
    def is_flat(self) -> bool:
        return not self.values.any()

    def in_bins(self, shape: tuple[int, ...], size: int, shot_samples: int) -> Floats:
        """The drift under `(shots, n)` bins of `size` samples."""
        if self.is_flat:
            return np.zeros(shape)
        return self.at(bin_times(shape, size, shot_samples))

    def at(self, times: ArrayLike) -> Floats:
        return np.interp(np.asarray(times, float), self.times, self.values)


def bin_times(shape: tuple[int, ...], size: int, shot_samples: int) -> Floats:
    """The middles of `(shots, n)` bins of `size` samples, counted through all the shots."""
    return (
        np.arange(shape[0], dtype=float)[:, None] * shot_samples
        + (np.arange(shape[1]) + 0.5) * size
    )


def fit_baseline(
    residuals: Floats, is_used: NDArray[np.bool_], samples: int, block_bins: float
) -> Baseline:
    """A smooth curve through the used `residuals`, as stiff as predicts them best.

    Args:
        residuals: Bins less their levels, `(shots, n)`.
        is_used: Which of those bins to go by.
        samples: How many samples the bins span in all.
        block_bins: The curve cannot bend within fewer bins than this.
    """
    blocks = int(np.clip(residuals.size / block_bins, _FEWEST_BLOCKS, _MOST_BLOCKS))
    if residuals.size < 2 * blocks:
        return Baseline()
    edges = np.linspace(0, residuals.size, blocks + 1).astype(int)
    counts = np.add.reduceat(is_used.ravel(), edges[:-1], dtype=float)
    sums = np.add.reduceat(np.where(is_used, residuals, 0).ravel(), edges[:-1])
    if min(np.count_nonzero(counts[0::2]), np.count_nonzero(counts[1::2])) < 4:
        return Baseline()  # too few blocks to predict the even ones from the odd ones
    means = sums / np.maximum(counts, 1)
    weights = counts / counts.mean()

    # The curve bends over about stiffness ** (1 / 4) blocks.
    # The stiffest one bends over a quarter of the record at most.
    powers = np.arange(-1, 4 * np.log(blocks / 4) / np.log(_STIFFNESS_STEP))
    stiffnesses = _STIFFNESS_STEP**powers
    misses = [
        weights * (means - _from_neighbours(means, weights, stiffness)) ** 2
        for stiffness in stiffnesses
    ]
    best = int(np.argmin([miss.sum() for miss in misses]))
    overall = np.average(means, weights=weights)
    gains = weights * (means - overall) ** 2 - misses[best]
    if not gains.mean() > _LEAST_SIGNIFICANCE * gains.std() / np.sqrt(blocks):
        return Baseline()

    curve = _smoothed(means, weights, stiffnesses[best])
    curve -= curve.mean()
    middles = (edges[:-1] + edges[1:]) / 2 * samples / residuals.size
    # The curve goes straight on through the outer halves of the first and the last block.
    first = 1.5 * curve[0] - 0.5 * curve[1]
    last = 1.5 * curve[-1] - 0.5 * curve[-2]
    parameters = 2 + blocks * stiffnesses[best] ** -0.25 / math.sqrt(8)  # the smoother's trace
    price = _PRICE_OF_A_PARAMETER * parameters
    return Baseline(np.r_[0, middles, samples], np.r_[first, curve, last], price)


def _from_neighbours(means: Floats, weights: Floats, stiffness: float) -> Floats:
    """Each even block as predicted from the odd ones, and each odd block from the even ones."""
    is_odd = np.arange(len(means)) % 2 == 1
    from_odd = _smoothed(means, 2 * weights * is_odd, stiffness)
    from_even = _smoothed(means, 2 * weights * ~is_odd, stiffness)
    return np.where(is_odd, from_even, from_odd)


def _smoothed(means: Floats, weights: Floats, stiffness: float) -> Floats:
    """Whittaker's smoother: least squares, with a penalty on the second differences."""
    bends = np.ones(len(means) - 2)
    bands = np.zeros((3, len(means)))
    bands[0] = weights + stiffness * np.convolve(bends, [1, 4, 1])
    bands[1, :-1] = stiffness * np.convolve(bends, [-2, -2])
    bands[2, :-2] = stiffness * bends
    return linalg.solveh_banded(bands, weights * means, lower=True, check_finite=False)
