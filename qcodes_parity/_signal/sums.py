"""Sums of samples over bins of one length, for samples that `bins` cannot sum as integers.

Each sum is added in the order of its samples, so that its rounding does not depend on where blocks
begin. Each addition must then wait for the one before, so four bins are summed side by side.

A sample is `width` successive values. The argument `zero` is a vector of so many zeros, by which a
compiled function knows the width.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._numeric.jit import inlined, kernel
from qcodes_parity._numeric.simd import Lanes, load_like, pack, prefetch, store

_PREFETCH_BYTES = 8192  # how far ahead of the additions the samples are fetched from memory


@inlined
def four_sums(
    values: NDArray[Any], starts: tuple[int, ...], count: int, width: int, zero: Lanes
) -> tuple[Lanes, ...]:
    """The sums of `count` samples from each of four `starts`."""
    start0, start1, start2, start3 = starts
    sum0 = sum1 = sum2 = sum3 = zero
    ahead = width * start0 + _PREFETCH_BYTES // values.itemsize
    for n in range(count):
        prefetch(values, ahead + 4 * width * n)  # the processor cannot foresee these jumps
        sum0 = sum0 + load_like(values, width * (start0 + n), zero)
        sum1 = sum1 + load_like(values, width * (start1 + n), zero)
        sum2 = sum2 + load_like(values, width * (start2 + n), zero)
        sum3 = sum3 + load_like(values, width * (start3 + n), zero)
    return sum0, sum1, sum2, sum3


@inlined
def sum_bins(values: NDArray[Any], size: int, filled: int, zero: Lanes, sums: Floats) -> int:
    """Fill a row of `sums` for each bin of `size` that ends, and one more for the unfinished bin.

    On entry, the first row holds the sum of the `filled` samples that the first bin has already.

    Returns:
        How many bins ended.
    """
    width = sums.shape[1]
    start = 0
    bins = 0
    samples = values.size // width
    running = load_like(sums, 0, zero)
    while start < samples:
        if filled == 0 and start + 4 * size <= samples:
            starts = (start, start + size, start + 2 * size, start + 3 * size)
            for total in four_sums(values, starts, size, width, zero):
                store(sums, width * bins, total)
                start = start + size
                bins = bins + 1
            running = zero
            continue
        stop = min(start + size - filled, samples)
        for n in range(start, stop):
            running = running + load_like(values, width * n, zero)
        filled = filled + stop - start
        start = stop
        if filled == size:
            store(sums, width * bins, running)
            filled = 0
            bins = bins + 1
            running = zero
    store(sums, width * bins, running)
    return bins


@kernel
def sum_fours(values: NDArray[Any], size: int, filled: int, running: Floats) -> Floats:
    """The sums of I12, Q12, I23, Q23 over each bin of `size` that ends within `values`.

    `running` is the sum of the unfinished bin's `filled` samples, and is brought up to date.
    """
    sums = np.empty(((filled + len(values) // 4) // size + 1, 4))
    zero = pack((0.0, 0.0, 0.0, 0.0))
    store(sums, 0, load_like(running, 0, zero))
    bins = sum_bins(values, size, filled, zero, sums)
    store(running, 0, load_like(sums, 4 * bins, zero))
    return sums[:bins]


@kernel
def sum_pairs(r: Floats, size: int, filled: int, running: Floats) -> Floats:
    """As `sum_fours`, for `(n, 2)` normalised samples."""
    sums = np.empty(((filled + len(r)) // size + 1, 2))
    zero = pack((0.0, 0.0))
    store(sums, 0, load_like(running, 0, zero))
    bins = sum_bins(r, size, filled, zero, sums)
    store(running, 0, load_like(sums, 2 * bins, zero))
    return sums[:bins]
