"""Sums over stretches of a stream, each added in the samples' order so that cuts cannot matter.

An addition must wait for the one before it, so four stretches are summed side by side.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._numeric.jit import inlined, kernel
from qcodes_parity._numeric.simd import Lanes, load_like, pack, prefetch, store

_AHEAD = 8192  # bytes


@inlined
def four_sums(
    values: NDArray[Any], starts: tuple[int, ...], count: int, width: int, zero: Lanes
) -> tuple[Lanes, ...]:
    """Of `count` samples from each start. A sample is `width` values, as many as `zero` has."""
    (a, b, c, d) = starts
    w = zero
    x = zero
    y = zero
    z = zero
    ahead = width * a + _AHEAD // values.itemsize
    for n in range(count):
        prefetch(values, ahead + 4 * width * n)  # the processor cannot foresee these jumps
        w = w + load_like(values, width * (a + n), zero)
        x = x + load_like(values, width * (b + n), zero)
        y = y + load_like(values, width * (c + n), zero)
        z = z + load_like(values, width * (d + n), zero)
    return w, x, y, z


@inlined
def sum_bins(values: NDArray[Any], size: int, filled: int, zero: Lanes, sums: Floats) -> int:
    """Fill a row of `sums` for each bin that ends, and one more for the unfinished one.

    The first row holds the `filled` samples that came before. Returns how many bins ended.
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
    """The sums of each bin that ends, for samples of four values. `running` holds the rest."""
    sums = np.empty(((filled + len(values) // 4) // size + 1, 4))
    zero = pack((0.0, 0.0, 0.0, 0.0))
    store(sums, 0, load_like(running, 0, zero))
    bins = sum_bins(values, size, filled, zero, sums)
    store(running, 0, load_like(sums, 4 * bins, zero))
    return sums[:bins]
