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

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._numeric.jit import inlined, kernel
from qcodes_parity._numeric.simd import (
    Lanes,
    exp2,
    fma,
    joined,
    lane,
    larger,
    load,
    pack,
    prefetch,
    size,
    smaller,
    store,
    swapped,
    within,
)
from qcodes_parity.encoding import PARITIES
from qcodes_parity.trackers.events import NOT_FINITE, Events
from qcodes_parity.trackers.steps import date_steps, four_means, four_times

# The state: estimate, log2 of the differences' scale, then (sum, difference) of each pair.
SCALE = 1
PAIRS = 2
STATE_SIZE = 10
PAIR_MEMBER = (0b000, 0b001, 0b100, 0b101)
# The model of one step: the bits of evidence against each changed parity for a unit of signal, each
# channel's `shared_noise`, the bits against unlike parities, and each qubit's odds of a flip.
BITS = 0
SHARED = 2
UNLIKE = 4
ODDS = 5

# One step counts for at most this many bits of evidence, which outweighs any prior already and
# keeps four successive outliers within float64.
MAX_BITS = 100.0
_LARGE = 2.0**100
_SMALL = 2.0**-100
_NEARLY = 1 - 1e-9
_HUGE = 1e300
_GROUP, _CHUNK = 8, 1024  # steps
_PLAIN, _GENERAL, _NORMALISED = range(3)

# Each step's mean; and the samples to fetch from memory meanwhile, with their stride.
Source = tuple[Floats, Floats, int]


def first_state(initial: int, spare: int = 0) -> Floats:
    state = np.zeros(STATE_SIZE + spare)
    state[0] = initial
    state[PAIRS] = 1.0
    state[PAIRS + 1] = 1.0
    return state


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
def capped(bits: Lanes) -> Lanes:
    return within(bits, MAX_BITS)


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


@inlined
def _scale(state: Floats) -> float:
    return math.ldexp(1.0, int(max(state[SCALE], -900.0)))


@inlined
def _recentre(state: Floats) -> bool:
    """Make the likeliest encoding the reference, and say whether that changed it."""
    scale = _scale(state)
    best = 0
    best_weight = -1.0
    for pair in range(4):
        weight = state[PAIRS + 2 * pair] + scale * abs(state[PAIRS + 2 * pair + 1])
        if weight > best_weight:
            best = pair
            best_weight = weight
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


# A stream's filter holds two vectors: `a` has the sums of pairs 0 and 1 and then their differences,
# and `b` those of pairs 2 and 3. Each step waits for the last, so all here serves to shorten it.


@inlined
def _factors(model: Floats, estimate: int) -> tuple[Lanes, ...]:
    """`step`'s three flips multiplied out, and what spreads two weights over the lanes."""
    t1 = model[ODDS]
    t3 = model[ODDS + 2]
    t2 = model[ODDS + 1] * pack((1.0, 1.0, -1.0, -1.0))
    stay = 1.0 + t1 * t2 * t3
    by12 = (t1 + t2 * t3) / stay
    by23 = (t3 + t1 * t2) / stay
    by_both = (t2 + t1 * t3) / stay
    parity12, parity23 = PARITIES[estimate]
    alone = 2.0 ** (-model[UNLIKE] * parity12 * parity23) if model[UNLIKE] else 1.0
    even = stay * pack((1.0, 0.0, 1.0, 0.0))
    odd = stay * pack((0.0, 1.0, 0.0, 1.0))
    return by12, by23, by_both, even, odd, even * alone, odd * alone


@inlined
def _stepped(
    a: Lanes, b: Lanes, weights: Floats, at: int, factors: tuple[Lanes, ...], form: int
) -> tuple[Lanes, Lanes]:
    by12, by23, by_both, even, odd, even_alone, odd_alone = factors
    pair = joined(load(weights, at, 2), load(weights, at, 2))
    u = weights[np.uint64(at)]
    of_a = fma(pair, odd_alone, even)
    c = swapped(a, 1)
    d = swapped(b, 1)
    if form == _PLAIN:  # the same as below, a tenth sooner
        of_b = of_a * u
        ratio = by_both / by23
        return (
            fma(of_a * by23, fma(ratio, d, c), of_a * fma(by12, b, a)),
            fma(of_b * by23, fma(ratio, c, d), of_b * fma(by12, a, b)),
        )
    of_b = fma(pair, odd, even_alone) * u
    a, b = (
        fma(of_a, fma(by23, c, by_both * d), of_a * fma(by12, b, a)),
        fma(of_b, fma(by23, d, by_both * c), of_b * fma(by12, a, b)),
    )
    if form == _NORMALISED:
        norm = 1.0 / (lane(a + b, 0) + lane(a + b, 1))
        a = a * norm
        b = b * norm
    return a, b


@inlined
def _rival(a: Lanes, b: Lanes) -> float:
    return lane(larger(swapped(a, 1), larger(b, swapped(b, 1))), 0)


@inlined
def _stays(a: Lanes, b: Lanes, scale: float) -> bool:
    """Whether the reference is the likeliest by more than rounding, and nothing needs rescaling."""
    in_range = lane(a, 2) > _SMALL and lane(a, 0) + lane(a, 2) < _LARGE
    a = fma(swapped(size(a), 2), scale, a)
    b = fma(swapped(size(b), 2), scale, b)
    return in_range and _rival(a, b) < _NEARLY * lane(a, 0)


@inlined
def _hurry(
    source: Source,
    n: int,
    a: Lanes,
    b: Lanes,
    scale: float,
    gain: Lanes,
    factors: tuple[Lanes, ...],
    form: int,
    work: Floats,
) -> tuple[int, Lanes, Lanes]:
    """Take whole groups of steps from `n`, up to one that holds an outlier or leaves a doubt."""
    (y, upcoming, stride) = source
    evidence = gain - gain
    now = 0
    for k in range(0, 2 * _GROUP, 4):
        bits = load(y, 2 * n + k, 4) * gain
        evidence = evidence + size(bits)
        store(work, k, exp2(bits))
    while n + _GROUP <= len(y):
        evidence = evidence + swapped(evidence, 2)
        if not lane(evidence + swapped(evidence, 1), 0) < MAX_BITS:
            break
        c = a
        d = b
        least = a
        most = a
        most_of_b = b
        evidence = gain - gain
        ahead = 2 * min(n + _GROUP, len(y) - _GROUP)
        later = 2 * _GROUP - now
        for k in range(0, 2 * _GROUP, 4):
            # The next group's exponentials fill the waits of this one.
            bits = load(y, ahead + k, 4) * gain
            evidence = evidence + size(bits)
            store(work, later + k, exp2(bits))
            for at in (k, k + 2):
                prefetch(upcoming, (2 * n + at) * stride)
                c, d = _stepped(c, d, work, now + at, factors, form)
                least = smaller(c, least)
                most = larger(c, most)
                most_of_b = larger(d, most_of_b)
        # No difference outweighs its sum, so twice the sum bounds a rival.
        lead = _NEARLY * (lane(least, 0) + scale * lane(least, 2))
        if not (2 * _rival(most, most_of_b) < lead and lane(least, 2) > _SMALL):
            break
        if not lane(most, 0) + lane(most, 2) < _LARGE:
            break
        n = n + _GROUP
        a = c
        b = d
        now = later
    return n, a, b


@inlined
def _coast(
    source: Source, n: int, model: Floats, normalise: bool, state: Floats, work: Floats
) -> int:
    """Filter from step `n` while the estimate stays; return the first step not taken."""
    y = source[0]
    estimate = int(state[0])
    factors = _factors(model, estimate)
    (parity12, parity23) = PARITIES[estimate]
    gain = load(model, BITS, 2) * pack((-1.0 * parity12, -1.0 * parity23))
    gains = joined(gain, gain)
    scale = _scale(state)
    stays = True
    # The plain form divides by the chance that Z2Z3 alone changes.
    form = _PLAIN if not model[UNLIKE] and lane(size(factors[1]), 2) > _SMALL else _GENERAL
    form = _NORMALISED if normalise else form
    a = pack((state[2], state[4], state[3], state[5]))
    b = pack((state[6], state[8], state[7], state[9]))
    while stays and n < len(y):
        if n + _GROUP <= len(y) and 2 * _rival(a, b) < lane(a, 0):
            if form == _PLAIN:  # so that it is compiled with no choice left in its loop
                n, a, b = _hurry(source, n, a, b, scale, gains, factors, _PLAIN, work)
            else:
                n, a, b = _hurry(source, n, a, b, scale, gains, factors, form, work)
        stop = min(n + _GROUP, len(y))
        while stays and n < stop:
            if not (math.isfinite(y[n, 0]) and math.isfinite(y[n, 1])):
                return NOT_FINITE
            store(work, 0, exp2(capped(load(y, 2 * n, 2) * gain)))
            a, b = _stepped(a, b, work, 0, factors, form)
            n = n + 1
            stays = _stays(a, b, scale)
    state[2], state[4], state[3], state[5] = lane(a, 0), lane(a, 1), lane(a, 2), lane(a, 3)
    state[6], state[8], state[7], state[9] = lane(b, 0), lane(b, 1), lane(b, 2), lane(b, 3)
    return n


@inlined
def _follow(
    source: Source, model: Floats, normalise: bool, state: Floats, work: Floats, events: Events
) -> int:
    """The events, counted in steps, with the current estimate as the reference."""
    count = done = 0
    while done < len(source[0]):
        done = _coast(source, done, model, normalise, state, work)
        if done == NOT_FINITE:
            return NOT_FINITE
        if _recentre(state):
            events[count]["sample"] = done - 1
            events[count]["encoding"] = int(state[0])
            count += 1
        lead = state[PAIRS]
        margin = state[PAIRS + 1]
        if not (min(lead, margin) > _SMALL and lead + margin < _LARGE):
            rescale(state)
    return count


@inlined
def _take_means(r: Floats, steps: int, stride: int, model: Floats, y: Floats) -> None:
    """Of each step, less the noise that the other channel shows."""
    shared = four_times(load(model, SHARED, 2))
    for n in range(0, steps, 4):
        means = four_means(r, n, steps, stride, 1 / stride)
        if model[UNLIKE]:
            # Adding 0 times the means keeps NaN and infinity, which the cap would hide.
            means = fma(means, 0.0, within(means, _HUGE))
            means = means - swapped(means, 1) * shared
        store(y, 2 * n, means)


@kernel
def advance(
    r: Floats, stride: int, model: Floats, normalise: bool, state: Floats, events: Events
) -> int:
    """Filter the whole steps of a stream."""
    steps = len(r) // stride
    count = 0
    work = np.empty(4 * _GROUP)
    needs_means = stride > 1 or model[UNLIKE] != 0
    y = np.empty((_CHUNK + 4, 2))
    chunk = _CHUNK if needs_means else max(steps, 1)
    for start in range(0, steps, chunk):
        length = min(steps - start, chunk)
        if needs_means:
            _take_means(r[start * stride :], length, stride, model, y)
        source = (y[:length] if needs_means else r, r[(start + _CHUNK) * stride :], stride)
        found = _follow(source, model, normalise, state, work, events[count:])
        if found == NOT_FINITE:
            return NOT_FINITE
        count = date_steps(events, count, found, start * stride, stride)
    return count
