"""Undoing the amplifier's filter, after capping outliers. Each returns False on NaN or infinity.

Each row of `taps` repeats both channels four times. `capped` begins with the past samples, which
are brought up to date.
"""

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._numeric.jit import inlined
from qcodes_parity._numeric.simd import (
    Lanes,
    fma,
    folded,
    lane,
    load,
    pack,
    prefetch,
    store,
    total,
    within,
)
from qcodes_parity.trackers.steps import four_means, four_times

MAX_ORDER = 8


@inlined
def whiten(r: Floats, taps: Floats, limit: Floats, capped: Floats, out: Floats) -> bool:
    """Each sample. Both `capped` and `out` have room for four more samples than they need."""
    past = 2 * MAX_ORDER
    tops = four_times(load(limit, 0, 2))
    probe = tops * 0.0
    whole = r.size // 8 * 8
    for n in range(0, whole, 8):
        probe = fma(load(r, n, 8), 0.0, probe)
        store(capped, past + n, within(load(r, n, 8), tops))
    if whole < r.size:
        samples = four_means(r, whole // 2, len(r), 1, 1.0)
        probe = fma(samples, 0.0, probe)
        store(capped, past + whole, within(samples, tops))
    tap = load(taps, 0, 8)
    for n in range(0, r.size, 8):
        prefetch(r, r.size + n)
        store(out, n, tap * load(capped, past + n, 8))
    for lag in range(1, len(taps)):
        tap = load(taps, 8 * lag, 8)
        for n in range(0, r.size, 8):
            store(out, n, fma(tap, load(capped, past + n - 2 * lag, 8), load(out, n, 8)))
    for k in range(past):
        capped[k] = capped[r.size + k]
    return lane(total(probe), 0) == 0


@inlined
def _sample(r: Floats, n: int, top: Lanes, capped: Floats) -> Lanes:
    """A negative `n` reaches into the past."""
    return within(load(r, 2 * n, 2), top) if n >= 0 else load(capped, 2 * (MAX_ORDER + n), 2)


@inlined
def _overhang(r: Floats, border: int, taps: Floats, top: Lanes, capped: Floats) -> Lanes:
    """What the samples before a border add to the whitened ones after it."""
    reaching = overhang = pack((0.0, 0.0))
    for lag in range(len(taps) - 1, 0, -1):
        reaching = reaching + load(taps, 8 * lag, 2)
        overhang = fma(reaching, _sample(r, border - lag, top, capped), overhang)
    return overhang


@inlined
def whiten_steps(
    r: Floats, stride: int, taps: Floats, limit: Floats, capped: Floats, out: Floats
) -> bool:
    """Each step's mean. The taps add up to 1, so they change it only at the step's borders."""
    top = load(limit, 0, 2)
    share = 1 / stride
    whole = stride // 4 * 4
    tops = four_times(top)
    before = _overhang(r, 0, taps, top, capped)
    probes = tops * 0.0
    probe = top * 0.0
    for step in range(len(r) // stride):
        start = step * stride
        sums = tops * 0.0
        for n in range(start, start + whole, 4):
            prefetch(r, r.size + 2 * n)
            probes = fma(load(r, 2 * n, 8), 0.0, probes)
            sums = sums + within(load(r, 2 * n, 8), tops)
        summed = folded(folded(sums))
        for n in range(start + whole, start + stride):
            probe = fma(load(r, 2 * n, 2), 0.0, probe)
            summed = summed + within(load(r, 2 * n, 2), top)
        after = _overhang(r, start + stride, taps, top, capped)
        store(out, 2 * step, (summed + (before - after)) * share)
        before = after
    for k in range(MAX_ORDER):
        store(capped, 2 * k, _sample(r, len(r) - MAX_ORDER + k, top, capped))
    return lane(total(probes + four_times(probe)), 0) == 0
