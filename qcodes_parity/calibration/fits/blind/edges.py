"""The edges of a signal's jumps: how long they last, and which bins lie clear of them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._numeric.jit import kernel
from qcodes_parity.calibration.fits.hmm import States

Chosen = NDArray[np.bool_]

# A jump's edge is followed for at most this many bins to either side. A choice: slower edges are
# better fitted in longer bins.
_LONGEST_EDGE = 24
# An edge has ended where the signal is within this share of half the step, and within a tenth of
# the noise, so that it adds under 1 % to the variance. It has also ended within so many standard
# errors.
_SETTLED = 0.01
_SETTLED_SHARE_OF_THE_NOISE = 0.1
_SETTLED_ERRORS = 2.5
# However slow the edges are, this share of each level's bins is kept for measuring that level. A
# choice: less would bias the level less, and leave it noisier.
_LEAST_KEPT = 0.15


@dataclass(frozen=True, eq=False)
class Edges:
    """How the signal behaves around the jumps of a history.

    Attributes:
        is_quiet: The bins that lie beyond the edge of any jump.
        blur: The area between a real edge and a sharp step, over the step's height; in bins.
    """

    is_quiet: Chosen
    blur: float


def find_edges(values: Floats, labels: States) -> Edges | None:
    """Measure the mean shape of a jump in `(shots, n)` bins, and mark those that it disturbs.

    Returns:
        None if one of the levels holds fewer than two bins.
    """
    distances = _distances_to_a_jump(labels, _LONGEST_EDGE + 1)
    counts, sums, squares = _sums_by_distance(values, labels, distances, _LONGEST_EDGE + 1)
    # Column k of these holds the bins that remain if the edges are k bins long.
    counts_beyond, sums_beyond, squares_beyond = (
        np.cumsum(table[:, ::-1], axis=1)[:, ::-1] for table in (counts, sums, squares)
    )
    least_kept = np.maximum(_LEAST_KEPT * counts_beyond[:, 0], 2)
    longest = int(np.sum(np.all(counts_beyond >= least_kept[:, None], axis=0))) - 1
    if longest < 0:
        return None

    # Lengthen the edges until the bins just beyond them lie on their level.
    length = min(1, longest)
    while True:
        levels = sums_beyond[:, length] / counts_beyond[:, length]
        half_step = (levels[1] - levels[0]) / 2
        if not half_step:
            return None
        scatter = squares_beyond[:, length] - levels * sums_beyond[:, length]
        deviation = math.sqrt(max(scatter.sum(), 0) / counts_beyond[:, length].sum())
        # At each distance, the sum of how far the bins lie towards the other level.
        inwards = np.array([1, -1]) @ (sums - levels[:, None] * counts) / half_step
        next_bins = max(counts[:, length].sum(), 1)
        unsettled = abs(inwards[length]) / next_bins
        error = deviation / abs(half_step) / math.sqrt(next_bins)
        settled = min(_SETTLED, _SETTLED_SHARE_OF_THE_NOISE * deviation / abs(half_step))
        if length == longest or unsettled < max(settled, _SETTLED_ERRORS * error):
            break
        length += 1

    jumps = max(np.count_nonzero(np.diff(labels, axis=1)), 1)
    blur = inwards[: max(length, 1)].sum() / 2 / jumps
    is_quiet = (distances >= length) & ~np.isnan(values)
    return Edges(is_quiet, float(blur))


def quiet_moments(
    values: Floats, labels: States, is_quiet: Chosen
) -> tuple[Floats, Floats, Floats]:
    """The mean and the variance of the quiet bins on each level, and how many they are."""
    # With `is_quiet` in place of a distance, the quiet bins are those at distance 1.
    counts, sums, squares = _sums_by_distance(values, labels, is_quiet.view(np.uint8), 1)[:, :, 1]
    means = sums / counts
    return means, np.maximum(squares - means * sums, 0) / (counts - 1), counts


@kernel
def _distances_to_a_jump(labels: States, most: int) -> States:
    """How many bins lie between each bin and the nearest jump of its shot, up to `most`."""
    distances = np.full(labels.shape, most, np.uint8)
    n = labels.shape[1]
    for shot in range(len(labels)):
        for t in range(1, n):
            if labels[shot, t] != labels[shot, t - 1]:
                for k in range(min(most, n - t)):
                    distances[shot, t + k] = min(distances[shot, t + k], k)
                for k in range(min(most, t)):
                    distances[shot, t - 1 - k] = min(distances[shot, t - 1 - k], k)
    return distances


@kernel
def _sums_by_distance(values: Floats, labels: States, distances: States, most: int) -> Floats:
    """The sums of 1, x and x squared, as `(power, label, distance)`. NaN is left out."""
    sums = np.zeros((3, 2, most + 1))
    for shot in range(len(values)):
        for t in range(values.shape[1]):
            value = values[shot, t]
            if not math.isnan(value):
                sums[0, labels[shot, t], distances[shot, t]] += 1
                sums[1, labels[shot, t], distances[shot, t]] += value
                sums[2, labels[shot, t], distances[shot, t]] += value**2
    return sums
