"""Undoing the amplifier's filter, so that the resonator tracker sees white noise.

Outliers are capped first, since the inverse filter would spread them over the next samples. Both
functions return False if they met NaN or infinity. They find that out from a probe: a sum of 0
times each sample, which stays 0 unless a sample is not finite. Their arguments are:

    r       the `(n, 2)` samples
    taps    a row for each lag of the inverse filter, with both channels' factors four times over
    limit   each channel's cap
    capped  begins with the last `MAX_ORDER` capped samples before `r`, which are brought up to date
    out     gets the whitened samples, or each step's mean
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

MAX_ORDER = 8  # the most coefficients in a noise filter; the state has room for so many samples


@inlined
def whiten(r: Floats, taps: Floats, limit: Floats, capped: Floats, out: Floats) -> bool:
    """Whiten each sample, four at a time. `capped` and `out` need room for four samples more."""
    past = 2 * MAX_ORDER
    caps = four_times(load(limit, 0, 2))
    probe = caps * 0.0
    whole = r.size // 8 * 8
    for n in range(0, whole, 8):
        probe = fma(load(r, n, 8), 0.0, probe)
        store(capped, past + n, within(load(r, n, 8), caps))
    if whole < r.size:
        samples = four_means(r, whole // 2, len(r), 1, 1.0)
        probe = fma(samples, 0.0, probe)
        store(capped, past + whole, within(samples, caps))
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
def _sample(r: Floats, n: int, cap: Lanes, capped: Floats) -> Lanes:
    """Sample `n`, capped. A negative `n` reaches into the samples before `r`."""
    return within(load(r, 2 * n, 2), cap) if n >= 0 else load(capped, 2 * (MAX_ORDER + n), 2)


@inlined
def _overhang(r: Floats, border: int, taps: Floats, cap: Lanes, capped: Floats) -> Lanes:
    """What the samples before a border add to the whitened ones after it."""
    overhang = pack((0.0, 0.0))
    reaching = overhang  # the sum of the taps by which a sample reaches across the border
    for lag in range(len(taps) - 1, 0, -1):
        reaching = reaching + load(taps, 8 * lag, 2)
        overhang = fma(reaching, _sample(r, border - lag, cap, capped), overhang)
    return overhang


@inlined
def whiten_steps(
    r: Floats, stride: int, taps: Floats, limit: Floats, capped: Floats, out: Floats
) -> bool:
    """Whiten the mean of each step of `stride` samples.

    The taps add up to 1. So the whitened sum of a step is its plain sum, plus what overhangs from
    the step before, less what overhangs into the next.
    """
    cap = load(limit, 0, 2)
    share = 1 / stride
    whole = stride // 4 * 4
    caps = four_times(cap)
    before = _overhang(r, 0, taps, cap, capped)
    probes = caps * 0.0
    probe = cap * 0.0
    for step in range(len(r) // stride):
        start = step * stride
        sums = caps * 0.0
        for n in range(start, start + whole, 4):
            prefetch(r, r.size + 2 * n)
            probes = fma(load(r, 2 * n, 8), 0.0, probes)
            sums = sums + within(load(r, 2 * n, 8), caps)
        summed = folded(folded(sums))
        for n in range(start + whole, start + stride):
            probe = fma(load(r, 2 * n, 2), 0.0, probe)
            summed = summed + within(load(r, 2 * n, 2), cap)
        after = _overhang(r, start + stride, taps, cap, capped)
        store(out, 2 * step, (summed + (before - after)) * share)
        before = after
    for k in range(MAX_ORDER):
        store(capped, 2 * k, _sample(r, len(r) - MAX_ORDER + k, cap, capped))
    return lane(total(probes + four_times(probe)), 0) == 0
