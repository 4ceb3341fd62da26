"""The Bayesian filter on eight shots at once, in float32.

A shot whose verdict so few digits cannot vouch for is filtered again as a stream, in float64.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats, Indices
from qcodes_parity._numeric.jit import inlined, kernel
from qcodes_parity._numeric.simd import (
    Lanes,
    doubled,
    fma,
    joined,
    larger,
    load,
    narrow_exp2,
    narrowed,
    pack,
    pairs_transposed,
    prefetch,
    size,
    store,
    swapped,
)
from qcodes_parity.encoding import PARITIES
from qcodes_parity.trackers._bayesian_kernels import (
    BITS,
    ODDS,
    PAIR_MEMBER,
    SHARED,
    UNLIKE,
    advance,
    first_state,
    step,
)
from qcodes_parity.trackers.events import EVENT_DTYPE, NOT_FINITE, Masks, read_stops
from qcodes_parity.trackers.steps import four_means, four_times

Narrow = NDArray[np.float32]
# These shots, the steps that they have taken, and the stride.
Upcoming = tuple[Floats, int, int]

# Between two normalisings, so many bits of evidence and bits against unlike parities stay within
# float32's range, if a flip's odds are no lower than these.
_MOST_BITS = 60.0
_MOST_UNLIKE = 16.0
_LEAST_ODDS = 1e-10
_FLOOR = 1e-20  # keeps a faded difference from the subnormal numbers, which are slow
_DOUBT = 1e-3
_DOUBT_EACH_STEP = 1e-7
_CHUNK = 128  # steps
# Rows of sixteen lanes, two for each shot. The last four hold the pairs.
GAIN = 0
ALONE = 1
EXCESS = 2
FIRST_PAIR = 3
ROWS = 7


@inlined
def _row(rows: Narrow, index: int) -> Lanes:
    return load(rows, 16 * index, 16)


@inlined
def _group(model: Floats) -> int:
    """The steps between two normalisings: as many as bring half of `_MOST_BITS`, on average."""
    gain = model[BITS] + model[BITS + 1]
    usual = gain + 2 * math.sqrt(gain)  # from the signal, and from its noise
    return int(min(_MOST_BITS / 2 / usual, _MOST_UNLIKE / (abs(model[UNLIKE]) + 1e-3), 32))


@inlined
def _begin(rows: Narrow, stride: int, model: Floats, initial: Masks) -> None:
    """Each shot has its own start as its reference."""
    for shot in range(8):
        parities = PARITIES[initial[shot]]
        alone = 2.0 ** (-model[UNLIKE] * parities[0] * parities[1])
        for k in range(2):
            rows[GAIN, shot, k] = -model[BITS + k] * parities[k] / stride
            rows[ALONE, shot, k] = alone
            for row in range(EXCESS, ROWS):
                rows[row, shot, k] = row == FIRST_PAIR


@inlined
def _gather(r: Floats, first: int, steps: int, stride: int, weights: Narrow) -> None:
    """A row of sums for each step. They are read shot by shot, four steps at a time."""
    whole = steps // 4 * 4 if stride == 1 else 0
    for shot in range(8):
        own = r[shot, first * stride :]
        for n in range(0, whole, 4):
            store(weights, 16 * n + 8 * shot, narrowed(load(own, 2 * n, 8)))
        for n in range(whole, steps, 4):
            store(weights, 16 * n + 8 * shot, narrowed(four_means(own, n, steps, stride, 1.0)))
    for n in range(0, steps, 4):
        store(weights, 16 * n, pairs_transposed(load(weights, 16 * n, 64), 8))


@inlined
def _remove_shared_noise(weights: Narrow, steps: int, model: Floats) -> None:
    shared = narrowed(four_times(load(model, SHARED, 2)))
    for n in range(steps):
        sums = _row(weights, n)
        store(weights, 16 * n, sums - swapped(sums, 1) * joined(shared, shared))


@inlined
def _fetch(upcoming: Upcoming, step: int, half: int) -> None:
    """Of the next eight shots, half as much as a step reads of these, from memory to the cache."""
    r, done, stride = upcoming
    first = r.size + 16 * (done + step) * stride + 8 * half
    prefetch(r, first)
    for k in range(1, stride):
        prefetch(r, first + 16 * k)


@inlined
def _weigh(weights: Narrow, steps: int, group: int, rows: Narrow, upcoming: Upcoming) -> None:
    """Turn sums into weights. A group beyond `_MOST_BITS`, or NaN, shows in the row of excess."""
    gain = _row(rows, GAIN)
    excess = _row(rows, EXCESS)
    for first in range(0, steps, group):
        evidence = gain - gain
        for n in range(first, min(first + group, steps)):
            _fetch(upcoming, n, 0)
            bits = _row(weights, n) * gain
            evidence = evidence + size(bits)
            store(weights, 16 * n, narrow_exp2(bits))
        excess = excess + larger(0.0, evidence + swapped(evidence, 1) - _MOST_BITS)
    store(rows, 16 * EXCESS, excess)


@inlined
def _filter(
    weights: Narrow,
    steps: int,
    group: int,
    model: Floats,
    w: Lanes,
    rows: Narrow,
    upcoming: Upcoming,
) -> None:
    t1 = np.float32(model[ODDS])
    t3 = np.float32(model[ODDS + 2])
    t2 = narrowed(four_times(pack((model[ODDS + 1], -model[ODDS + 1]))))
    t2 = joined(t2, t2)
    x0 = _row(rows, FIRST_PAIR)
    x1 = _row(rows, FIRST_PAIR + 1)
    x2 = _row(rows, FIRST_PAIR + 2)
    x3 = _row(rows, FIRST_PAIR + 3)
    for first in range(0, steps, group):
        for n in range(first, min(first + group, steps)):
            _fetch(upcoming, n, 1)
            u = doubled(_row(weights, n), 0)
            v = doubled(_row(weights, n), 1)
            x0, x1, x2, x3 = step((x0, x1, x2, x3), t1, t2, t3, u, v, w)
        norm = 1.0 / doubled((x0 + x1) + (x2 + x3), 0)
        x0 = fma(x0, norm, _FLOOR)
        x1 = fma(x1, norm, _FLOOR)
        x2 = fma(x2, norm, _FLOOR)
        x3 = fma(x3, norm, _FLOOR)
    for pair, x in enumerate((x0, x1, x2, x3)):
        store(rows, 16 * (FIRST_PAIR + pair), x)


@inlined
def _verdict(rows: Narrow, shot: int, doubt: float) -> int:
    """The likeliest flips, or -1 if it is a near thing."""
    best = 0
    top = 0.0
    runner_up = 0.0
    for pair in range(4):
        weight = rows[FIRST_PAIR + pair, shot, 0] + abs(rows[FIRST_PAIR + pair, shot, 1])
        runner_up = max(runner_up, min(weight, top))
        if weight > top:
            best = pair
            top = weight
    difference = rows[FIRST_PAIR + best, shot, 1]
    if not (abs(difference) > doubt * top and top - runner_up > doubt * top):
        return -1
    return PAIR_MEMBER[best] ^ (7 if difference < 0 else 0)


@inlined
def _eight_shots(
    r: Floats,
    stride: int,
    model: Floats,
    initial: Masks,
    stops: Indices,
    estimates: Masks,
    is_sure: NDArray[np.bool_],
    work: tuple[Narrow, Narrow],
) -> None:
    rows, weights = work
    _begin(rows, stride, model, initial)
    done = 0
    group = _group(model)
    for shot in range(8):
        is_sure[shot] = True
    for column in range(len(stops) + 1):
        stop = (stops[column] if column < len(stops) else r.shape[1]) // stride
        while done < stop:
            steps = min(stop - done, _CHUNK)
            upcoming = (r, done, stride)
            _gather(r, done, steps, stride, weights)
            if model[UNLIKE]:
                _remove_shared_noise(weights, steps, model)
            _weigh(weights, steps, group, rows, upcoming)
            if model[UNLIKE]:
                _filter(weights, steps, group, model, _row(rows, ALONE), rows, upcoming)
            else:
                _filter(weights, steps, group, model, 1.0, rows, upcoming)
            done += steps
        for shot in range(8 if column < len(stops) else 0):
            flips = _verdict(rows, shot, _DOUBT + _DOUBT_EACH_STEP * stop)
            estimates[shot, column] = initial[shot] ^ flips & 7
            is_sure[shot] &= flips >= 0
    for shot in range(8):
        is_sure[shot] &= rows[EXCESS, shot, 0] == 0


@kernel
def _track_roughly(
    r: Floats, stride: int, model: Floats, initial: Masks, stops: Indices, estimates: Masks
) -> NDArray[np.bool_]:
    """Returns which shots' estimates are sure."""
    is_sure = np.zeros(len(r), np.bool_)
    work = np.empty((ROWS, 8, 2), np.float32), np.empty(16 * _CHUNK, np.float32)
    fits = min(model[ODDS], model[ODDS + 1], model[ODDS + 2]) > _LEAST_ODDS and _group(model) > 0
    for first in range(0, len(r) if len(r) >= 8 and fits else 0, 8):
        own = slice(min(first, len(r) - 8), min(first + 8, len(r)))
        _eight_shots(r[own], stride, model, initial[own], stops, estimates[own], is_sure[own], work)
    return is_sure


def track_shots(
    r: Floats, stride: int, model: Floats, initial: Masks, stops: Indices, estimates: Masks
) -> int:
    is_sure = _track_roughly(r, stride, model, initial, stops, estimates)
    events = np.empty(r.shape[1] // stride, EVENT_DTYPE)
    for shot in np.flatnonzero(~is_sure).tolist():
        mask = int(initial[shot])
        count = advance(r[shot], stride, model, False, first_state(mask), events)
        if count == NOT_FINITE:
            return NOT_FINITE
        read_stops(events, count, mask, stops, estimates[shot])
    return 0
