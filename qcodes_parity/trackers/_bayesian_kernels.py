"""The Bayesian filter in sum-and-difference form.

An encoding and its complement have the same parities, so eight plain probabilities draw together
in pairs until rounding decides between them. Here each pair is held as its sum and its difference.
The four sums and the four differences evolve independently, each is rescaled by itself, and their
relative scale is kept as a power of two.

Pairs are indexed by which parities differ from a reference encoding (2 for Z1Z2, 1 for Z2Z3). A
difference is that of the member whose qubit 2 agrees with the reference, minus the other.
"""

import math

import numpy as np

from qcodes_parity._jit import inlined, kernel
from qcodes_parity._validation import Floats
from qcodes_parity.encoding import PARITIES
from qcodes_parity.trackers._simd import (
    Lanes,
    doubled,
    exp2,
    fma,
    joined,
    lane,
    larger,
    load,
    pack,
    quick_exp2,
    smaller,
    store,
    total,
)
from qcodes_parity.trackers.events import NOT_FINITE, Events, Indices, Masks

# The state: estimate, log2 of the differences' scale, then (sum, difference) of each pair.
SCALE, PAIRS, STATE_SIZE = 1, 2, 10
PAIR_MEMBER = (0b000, 0b001, 0b100, 0b101)

# One sample counts for at most this many bits of evidence, which outweighs any prior already and
# keeps four successive outliers within float64.
MAX_BITS = 100.0
_LARGE, _SMALL = 2.0**100, 2.0**-100


@inlined
def step(
    x: tuple[Lanes, Lanes, Lanes, Lanes],
    t1: Lanes,
    t2: Lanes,
    t3: Lanes,
    u: Lanes,
    v: Lanes,
    w: Lanes,
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Flip each qubit with odds t, then weigh a changed Z1Z2 by u and a changed Z2Z3 by v.

    Correlated noise weighs a change of one parity alone by w besides.
    """
    x0, x1, x2, x3 = x
    x0, x1, x2, x3 = fma(t1, x2, x0), fma(t1, x3, x1), fma(t1, x0, x2), fma(t1, x1, x3)
    x0, x1, x2, x3 = fma(t3, x1, x0), fma(t3, x0, x1), fma(t3, x3, x2), fma(t3, x2, x3)
    x0, x1, x2, x3 = fma(t2, x3, x0), fma(t2, x2, x1), fma(t2, x1, x2), fma(t2, x0, x3)
    return x0, x1 * (v * w), x2 * (u * w), x3 * (u * v)


@inlined
def evidence(r: Lanes, gain: Lanes) -> Lanes:
    return smaller(larger(r * gain, -MAX_BITS), MAX_BITS)


@inlined
def pairs(state: Floats) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    return load(state, 2, 2), load(state, 4, 2), load(state, 6, 2), load(state, 8, 2)


@inlined
def keep_pairs(state: Floats, x0: Lanes, x1: Lanes, x2: Lanes, x3: Lanes) -> None:
    store(state, 2, x0)
    store(state, 4, x1)
    store(state, 6, x2)
    store(state, 8, x3)


@kernel
def rescale(state: Floats) -> None:
    """Bring sums and differences near 1 by powers of two, so that when it happens cannot matter."""
    for part in range(2):
        largest = 0.0
        for pair in range(4):
            largest = max(largest, abs(state[PAIRS + 2 * pair + part]))
        exponent = math.frexp(largest)[1]
        factor = math.ldexp(1.0, -exponent)
        for pair in range(4):
            state[PAIRS + 2 * pair + part] *= factor
        state[SCALE] += exponent if part else -exponent


@kernel
def _recentre(state: Floats) -> bool:
    """Make the likeliest encoding the reference, and say whether that changed it."""
    scale = math.ldexp(1.0, int(max(state[SCALE], -900.0)))
    best, best_weight = 0, -1.0
    for pair in range(4):
        weight = state[PAIRS + 2 * pair] + scale * abs(state[PAIRS + 2 * pair + 1])
        if weight > best_weight:
            best, best_weight = pair, weight
    sign = -1.0 if state[PAIRS + 2 * best + 1] < 0 else 1.0
    if best == 0 and sign > 0:
        return False
    turn = pack((1.0, sign))
    keep_pairs(
        state,
        load(state, PAIRS + 2 * best, 2) * turn,
        load(state, PAIRS + 2 * (best ^ 1), 2) * turn,
        load(state, PAIRS + 2 * (best ^ 2), 2) * turn,
        load(state, PAIRS + 2 * (best ^ 3), 2) * turn,
    )
    state[0] = int(state[0]) ^ PAIR_MEMBER[best] ^ (7 if sign < 0 else 0)
    return True


@inlined
def _settled(x0: Lanes, x1: Lanes, x2: Lanes, x3: Lanes) -> bool:
    """A cheap proof that the reference is still the likeliest and that nothing needs rescaling."""
    lead, margin, rest = lane(x0, 0), lane(x0, 1), lane(x1 + x2 + x3, 0)
    return 2 * rest < lead < _LARGE and _SMALL < margin < _LARGE


@inlined
def _four_samples(r: Floats, start: int, work: Floats) -> Lanes:
    if start + 4 <= len(r):
        return load(r, 2 * start, 8)
    for k in range(8):
        work[k] = r[start + k // 2, k % 2] if start + k // 2 < len(r) else 0.0
    return load(work, 0, 8)


@inlined
def _coast(
    r: Floats, start: int, bits: Floats, odds: Floats, normalise: bool, state: Floats, work: Floats
) -> int:
    """Filter from `start` while the estimate is beyond doubt; return the first sample not taken."""
    t1, t2, t3 = pack((odds[0], odds[0])), pack((odds[1], -odds[1])), pack((odds[2], odds[2]))
    parity12, parity23 = PARITIES[int(state[0])]
    g, h = -bits[0] * parity12, -bits[1] * parity23
    gain = pack((g, h, g, h, g, h, g, h))
    alone = 2.0 ** (-bits[2] * parity12 * parity23)
    w = pack((alone, alone))
    x0, x1, x2, x3 = pairs(state)
    samples = _four_samples(r, start, work)
    probe = samples * 0.0  # turns NaN on NaN or infinity
    coming = exp2(evidence(samples, gain))
    sample, settled = start, True
    while settled and sample < len(r):
        # The next four samples' exponentials fill the latency of these four steps.
        samples = _four_samples(r, sample + 4, work)
        probe = fma(samples, 0.0, probe)
        store(work, 0, coming)
        coming = exp2(evidence(samples, gain))
        for k in range(4):
            weights = load(work, 2 * k, 2)
            u, v = doubled(weights, 0), doubled(weights, 1)
            x0, x1, x2, x3 = step((x0, x1, x2, x3), t1, t2, t3, u, v, w)
            if normalise:
                norm = 1.0 / doubled((x0 + x1) + (x2 + x3), 0)
                x0, x1, x2, x3 = x0 * norm, x1 * norm, x2 * norm, x3 * norm
            sample += 1
            settled = _settled(x0, x1, x2, x3)
            if not settled or sample == len(r):
                break
    keep_pairs(state, x0, x1, x2, x3)
    return sample if lane(total(probe), 0) == 0 else NOT_FINITE


@kernel
def advance(
    r: Floats, bits: Floats, odds: Floats, normalise: bool, state: Floats, events: Events
) -> int:
    """Filter a stream, with the current estimate as the reference.

    `bits` is the evidence against a changed parity for each unit of signal, then that against
    unlike parities. `odds` are each qubit's odds of flipping in one step.
    """
    work = np.empty(8)
    count = sample = 0
    while sample < len(r):
        sample = _coast(r, sample, bits, odds, normalise, state, work)
        if sample == NOT_FINITE:
            return NOT_FINITE
        x0, x1, x2, x3 = pairs(state)
        if not _settled(x0, x1, x2, x3):
            rescale(state)
            if _recentre(state):
                events[count]["sample"] = sample - 1
                events[count]["encoding"] = int(state[0])
                count += 1
    return count


@inlined
def _size(x: Lanes) -> Lanes:
    return larger(x, 0.0 - x)


@kernel
def track_shots(
    r: Floats, bits: Floats, odds: Floats, initial: Masks, stops: Indices, estimates: Masks
) -> int:
    """Filter four shots at a time, two lanes each, with each one's start as its reference."""
    signs = pack((1.0, -1.0, 1.0, -1.0, 1.0, -1.0, 1.0, -1.0))
    zero, length = signs - signs, r.shape[1]
    t1, t2, t3, probe = zero + odds[0], signs * odds[1], zero + odds[2], zero
    rows, gains, scores = np.empty(4, np.int64), np.empty((4, 2)), np.empty((2, 4, 4, 2))
    alone = np.empty((4, 2))
    for first in range(0, len(r), 4):
        for k in range(4):
            rows[k] = min(first + k, len(r) - 1)
            parity12, parity23 = PARITIES[initial[rows[k]]]
            gains[k, 0], gains[k, 1] = -bits[0] * parity12, -bits[1] * parity23
            alone[k] = 2.0 ** (-bits[2] * parity12 * parity23)
        a, b, c, d = rows[0] * length, rows[1] * length, rows[2] * length, rows[3] * length
        gain, w, x0, scale = load(gains, 0, 8), load(alone, 0, 8), zero + 1.0, zero + 1.0
        x1 = x2 = x3 = zero
        start = 0
        for column in range(len(stops) + 1):
            stop = stops[column] if column < len(stops) else length
            for n in range(start, stop):
                samples = joined(
                    joined(load(r, 2 * (a + n), 2), load(r, 2 * (b + n), 2)),
                    joined(load(r, 2 * (c + n), 2), load(r, 2 * (d + n), 2)),
                )
                probe = fma(samples, 0.0, probe)
                weights = quick_exp2(evidence(samples, gain))
                u, v = doubled(weights, 0), doubled(weights, 1)
                x0, x1, x2, x3 = step((x0, x1, x2, x3), t1, t2, t3, u, v, w)
                if n & 3 == 3:
                    sizes = (_size(x0) + _size(x1)) + (_size(x2) + _size(x3))
                    norm = 1.0 / sizes
                    x0, x1, x2, x3 = x0 * norm, x1 * norm, x2 * norm, x3 * norm
                    scale = larger(scale * (doubled(sizes, 1) * doubled(norm, 0)), _SMALL)
            if column < len(stops):
                for pair, x in enumerate((x0, x1, x2, x3)):
                    store(scores, 8 * pair, fma(scale, _size(doubled(x, 1)), x))
                    store(scores, 32 + 8 * pair, x)
                for k in range(4):
                    best = 0
                    for pair in range(1, 4):
                        best = pair if scores[0, pair, k, 0] > scores[0, best, k, 0] else best
                    flips = PAIR_MEMBER[best] ^ (7 if scores[1, best, k, 1] < 0 else 0)
                    estimates[rows[k], column] = initial[rows[k]] ^ flips
            start = stop
    return 0 if lane(total(probe), 0) == 0 else NOT_FINITE
