"""Estimators that the fits share."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._numeric.jit import kernel
from qcodes_parity.errors import ClippingError

GROUPS = 64
_PIECE = 2048
_ENOUGH_FOR_QUANTILES = 20_000


def pieces(records: NDArray[Any]) -> NDArray[Any]:
    """Cut few or long `(shots, n)` records into more and shorter ones."""
    shots, n = records.shape
    count = max(n // _PIECE if shots * n > GROUPS * _PIECE else 1, 1)
    count = max(count, min(math.ceil(16 / shots), n // 32))
    return records[:, : n // count * count].reshape(shots * count, -1)


def grouped(rows: NDArray[Any]) -> NDArray[Any]:
    """Sums of neighbouring rows, so that errors taken between groups include slow drift."""
    edges = np.linspace(0, len(rows), min(len(rows), GROUPS) + 1).astype(int)[:-1]
    return np.add.reduceat(rows, edges, axis=0)


def jackknife(estimate: Callable[..., Any], sums: NDArray[Any], counts: Floats) -> tuple[Any, Any]:
    """`estimate` of the pooled means, and its standard error from leaving out each group."""
    total = sums.sum(axis=0)
    count = counts.sum(axis=0)
    groups = len(sums)
    without = [estimate((total - s) / (count - c)) for s, c in zip(sums, counts, strict=True)]
    return estimate(total / count), np.std(without, axis=0) * math.sqrt(groups - 1)


def mean_with_error(sums: Floats, counts: Floats) -> tuple[float, float]:
    mean, error = jackknife(float, grouped(sums), grouped(counts))
    return mean, float(error)


def thinned(values: NDArray[Any]) -> NDArray[Any]:
    """Enough of the values, evenly spread, to give their quantiles to about a per cent."""
    return values.ravel()[:: values.size // _ENOUGH_FOR_QUANTILES | 1]


def robust_deviation(values: Floats) -> float:
    """The standard deviation of the Gaussian that most of the values follow."""
    some = thinned(values)
    return float(1.4826 * np.median(abs(some - np.median(some))))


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
    """For each record, sum and count of the samples whose two flanks both average above `floor`.

    A sample is chosen by its neighbours beyond `guard`, never by its own noise, so the choice
    keeps jumps out of the mean without biasing it.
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
    """Without knowing the digitizer's range, clipping shows as a heap of equal extreme values."""
    sample = raw.reshape(-1)[:: max(raw.size // 50_000, 1)]
    for part in (sample.real, sample.imag) if np.iscomplexobj(sample) else (sample,):
        for extreme, pick in ((part.max(), np.max), (part.min(), np.min)):
            inner = part[part != extreme]
            heap = part.size - inner.size
            if heap < 10 + 1e-3 * part.size or len(np.unique(inner[:4096])) < 3:
                continue
            if heap > 2 * np.count_nonzero(inner == pick(inner)):
                raise ClippingError(
                    f"the digitizer is clipping: {heap / part.size:.1%} of {name} sits at "
                    f"{extreme:g}; widen its range or lower the gain"
                )
