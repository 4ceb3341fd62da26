"""Estimators that the fits share: binning, errors from groups of records, and robust spreads."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._numeric.jit import kernel
from qcodes_parity.errors import ClippingError

# Errors come from the scatter of at most this many groups of records, which gives them to 1 /
# sqrt(2 * 64) = 9 %. More groups would take longer, and see less of a slow drift.
GROUPS = 64
# The standard deviation of a Gaussian, over its median absolute deviation.
SIGMA_OVER_MEDIAN_DEVIATION = 1.4826

# Long records are cut into pieces of about this many samples. A choice: longer pieces resolve spurs
# more finely, and shorter ones give more records to take errors from.
_PIECE_SAMPLES = 2048
# Few records are cut into this many pieces in all, whose scatter gives an error to 18 %. But no
# piece is made shorter than 32 samples: a choice, to leave room for the noise's memory.
_FEWEST_PIECES = 16
_SHORTEST_PIECE = 32
# The median of so many values is good to 1.25 / sqrt(20,000) = 0.9 % of their standard deviation.
_ENOUGH_FOR_QUANTILES = 20_000

# Clipping is sought in about this many samples, and counts if so many of them, plus this share, sit
# on one extreme. A choice: less would refuse records for a few harmless peaks.
_SAMPLES_TO_SEEK_CLIPPING = 50_000
_LEAST_CLIPPED_SAMPLES = 10
_LEAST_CLIPPED_SHARE = 1e-3


def pieces(records: NDArray[Any]) -> NDArray[Any]:
    """Cut few or long `(shots, n)` records into more and shorter ones."""
    shots, n = records.shape
    is_long = shots * n > GROUPS * _PIECE_SAMPLES
    to_be_short = n // _PIECE_SAMPLES if is_long else 1
    to_be_many = min(math.ceil(_FEWEST_PIECES / shots), n // _SHORTEST_PIECE)
    count = max(to_be_short, to_be_many, 1)
    return records[:, : n // count * count].reshape(shots * count, -1)


def grouped(rows: NDArray[Any]) -> NDArray[Any]:
    """Sums of neighbouring rows, so that errors taken between groups include slow drift."""
    edges = np.linspace(0, len(rows), min(len(rows), GROUPS) + 1).astype(int)[:-1]
    return np.add.reduceat(rows, edges, axis=0)


def jackknife(estimate: Callable[..., Any], sums: NDArray[Any], counts: Floats) -> tuple[Any, Any]:
    """`estimate` of the pooled means, and its standard error from leaving out each group in turn.

    Args:
        estimate: Any function of the means, which returns a number or an array.
        sums: One row of sums for each group of records.
        counts: How many values went into each sum, in a shape that broadcasts to that of `sums`.
    """
    total = sums.sum(axis=0)
    count = counts.sum(axis=0)
    groups = len(sums)
    without = [estimate((total - s) / (count - c)) for s, c in zip(sums, counts, strict=True)]
    return estimate(total / count), np.std(without, axis=0) * math.sqrt(groups - 1)


def mean_with_error(sums: Floats, counts: Floats) -> tuple[float, float]:
    """The mean and its standard error, from each record's sum and its count of values."""
    mean, error = jackknife(float, grouped(sums), grouped(counts))
    return mean, float(error)


def thinned(values: NDArray[Any]) -> NDArray[Any]:
    """Enough of the values, evenly spread, to give their quantiles to about a per cent."""
    # An odd stride does not fall in step with a record whose length is a power of two.
    stride = values.size // _ENOUGH_FOR_QUANTILES | 1
    return values.ravel()[::stride]


def robust_deviation(values: Floats) -> float:
    """The standard deviation of the Gaussian that most of the values follow."""
    some = thinned(values)
    return float(SIGMA_OVER_MEDIAN_DEVIATION * np.median(abs(some - np.median(some))))


def binned(values: NDArray[Any], size: int, axis: int = 0) -> NDArray[Any]:
    """Means of `size` successive entries along `axis`; a remainder is dropped."""
    before = values.shape[:axis]
    length = values.shape[axis]
    after = values.shape[axis + 1 :]
    kind = np.result_type(values, np.float32)
    rows = np.asarray(values, kind).reshape(math.prod(before), length, math.prod(after))
    means = np.zeros((len(rows), length // size, rows.shape[2]), np.result_type(kind, float))
    _sum_bins(rows, size, means)
    means /= size
    return means.reshape(*before, length // size, *after)


@kernel
def _sum_bins(rows: NDArray[Any], size: int, sums: NDArray[Any]) -> None:
    for row in range(len(sums)):
        for n in range(sums.shape[1]):
            for column in range(sums.shape[2]):
                total = sums[row, n, column]
                for k in range(n * size, (n + 1) * size):
                    total += rows[row, k, column]
                sums[row, n, column] = total


@kernel
def screened_sums(x: Floats, guard: int, flank: int, floor: float) -> Floats:
    """For each record, the sum and the count of the samples that show no jump nearby.

    A sample counts if the `flank` samples before it and the `flank` samples after it both average
    above `floor`. Each flank keeps `guard` samples away, beyond the noise's memory. A sample is
    thus never chosen by its own noise, so the choice keeps jumps out of the mean without biasing
    it.

    Args:
        x: `(records, n)` samples, scaled so that the wanted level is +1 and the other is -1.

    Returns:
        `(records, 2)`: the sums, then the counts.
    """
    out = np.zeros((len(x), 2))
    reach = guard + flank
    running = np.zeros(x.shape[1] + 1)
    for shot in range(len(x)):
        row = x[shot]
        so_far = 0.0
        for n in range(len(row)):
            so_far += row[n]
            running[n + 1] = so_far
        total = count = 0.0
        for n in range(reach, x.shape[1] - reach):
            before = running[n - guard] - running[n - reach]
            after = running[n + 1 + reach] - running[n + 1 + guard]
            quiet = min(before, after) > floor * flank
            total = total + quiet * row[n]
            count = count + quiet
        out[shot, 0] = total
        out[shot, 1] = count
    return out


def refuse_pile_up(name: str, raw: NDArray[Any]) -> None:
    """Raise `ClippingError` if the samples, which the message calls `name`, were clipped.

    The digitizer's range is not known here. But the tail of real noise thins out, whereas clipping
    leaves a heap on the extreme value that is far higher than on the value next to it.
    """
    sample = raw.reshape(-1)[:: max(raw.size // _SAMPLES_TO_SEEK_CLIPPING, 1)]
    for quadrature in (sample.real, sample.imag) if np.iscomplexobj(sample) else (sample,):
        for extreme, pick in ((quadrature.max(), np.max), (quadrature.min(), np.min)):
            inner = quadrature[quadrature != extreme]
            heap = quadrature.size - inner.size
            if heap < _LEAST_CLIPPED_SAMPLES + _LEAST_CLIPPED_SHARE * quadrature.size:
                continue
            if len(np.unique(inner[:4096])) < 3:  # thresholded or noiseless, so with no tail at all
                continue
            if heap > 2 * np.count_nonzero(inner == pick(inner)):
                raise ClippingError(
                    f"the digitizer is clipping: {heap / quadrature.size:.1%} of {name} sits at "
                    f"{extreme:g}; widen its range or lower the gain"
                )
