"""The Bayesian filter of `_bayesian_kernels` on eight shots at once, in float32.

A vector of sixteen lanes holds two numbers for each shot: both channels' signals, or a pair's sum
and difference. Where float32 is too coarse to be sure of a shot's estimate, that shot is filtered
again as a stream, in float64. So the estimates are always those of the stream's filter.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats, Indices
from qcodes_parity._numeric.jit import inlined, kernel
from qcodes_parity._numeric.simd import (
    Lanes,
    absolute,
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

# The pairs are normalised after each group of steps. A group stays within the range of float32 if
# it brings at most so many bits of evidence, and so many bits against unlike parities, and if no
# qubit's odds of a flip are lower than these.
_MOST_BITS = 60.0
_MOST_UNLIKE = 16.0
_LEAST_ODDS = 1e-10
_LONGEST_GROUP = 32  # steps; normalising is by then a small share of the work
_FLOOR = 1e-20  # keeps a faded difference from the subnormal numbers, which are slow
# An estimate is sure if it leads by this share of its weight, and by so much more for each step,
# which is about the rounding of float32. A wider margin would only filter more shots twice.
_DOUBT = 1e-3
_DOUBT_EACH_STEP = 1e-7
_UNSURE = -1
_CHUNK = 128  # steps whose weights are made at a time, so that they stay in the nearest cache

# The state of the eight shots, in rows of sixteen lanes.
GAIN = 0  # the evidence against each changed parity from a unit of a step's sum
ALONE = 1  # the weight that correlated noise gives a change of one parity alone
EXCESS = 2  # not zero once a group has brought more than _MOST_BITS, or NaN
FIRST_PAIR = 3  # the first of the four pairs
ROWS = 7


class _Progress(NamedTuple):
    """How far eight shots have been read, by which to fetch as much of the next eight."""

    r: Floats
    steps_done: int
    stride: int


@inlined
def _row(rows: Narrow, index: int) -> Lanes:
    return load(rows, 16 * index, 16)


@inlined
def _group(model: Floats) -> int:
    """The steps between two normalisings: as many as bring half of `_MOST_BITS`, on average."""
    gain = model[BITS] + model[BITS + 1]
    usual_bits = gain + 2 * math.sqrt(gain)  # from the signal, and from its noise
    unlike_bits = abs(model[UNLIKE]) + 1e-3  # never zero, so that it can be divided by
    return int(min(_MOST_BITS / 2 / usual_bits, _MOST_UNLIKE / unlike_bits, _LONGEST_GROUP))


@inlined
def _begin(rows: Narrow, stride: int, model: Floats, initial: Masks) -> None:
    """Fill the rows for the shots' starts. Each shot keeps its own start as its reference."""
    for shot in range(8):
        parities = PARITIES[initial[shot]]
        alone = 2.0 ** (-model[UNLIKE] * parities[0] * parities[1])
        for k in range(2):
            rows[GAIN, shot, k] = -model[BITS + k] * parities[k] / stride
            rows[ALONE, shot, k] = alone
            for row in range(EXCESS, ROWS):
                rows[row, shot, k] = row == FIRST_PAIR


@inlined
def _gather_sums(r: Floats, first: int, steps: int, stride: int, weights: Narrow) -> None:
    """Fill a row of `weights` with the sums of each step from `first` on.

    The samples are read shot by shot, four steps at a time, and then transposed.
    """
    whole = steps // 4 * 4 if stride == 1 else 0
    for shot in range(8):
        samples = r[shot, first * stride :]
        for n in range(0, whole, 4):
            store(weights, 16 * n + 8 * shot, narrowed(load(samples, 2 * n, 8)))
        for n in range(whole, steps, 4):
            sums = four_means(samples, n, steps, stride, 1.0)
            store(weights, 16 * n + 8 * shot, narrowed(sums))
    for n in range(0, steps, 4):
        store(weights, 16 * n, pairs_transposed(load(weights, 16 * n, 64), 8))


@inlined
def _remove_shared_noise(weights: Narrow, steps: int, model: Floats) -> None:
    """Take from each channel's sums the noise that the other channel shows them to have."""
    shared = narrowed(four_times(load(model, SHARED, 2)))
    for n in range(steps):
        sums = _row(weights, n)
        store(weights, 16 * n, sums - swapped(sums, 1) * joined(shared, shared))


@inlined
def _fetch(progress: _Progress, step: int, half: int) -> None:
    """Bring one `half` of a step's worth of the next eight shots from memory into the cache.

    Those shots lie just beyond the end of `r`. Spreading the fetches out keeps them from stalling.
    """
    r, done, stride = progress
    first = r.size + 16 * (done + step) * stride + 8 * half
    prefetch(r, first)
    for k in range(1, stride):
        prefetch(r, first + 16 * k)


@inlined
def _weigh(weights: Narrow, steps: int, group: int, rows: Narrow, progress: _Progress) -> None:
    """Turn each step's sums into the weights of changed parities, and note any excess."""
    gain = _row(rows, GAIN)
    excess = _row(rows, EXCESS)
    for first in range(0, steps, group):
        evidence = gain - gain
        for n in range(first, min(first + group, steps)):
            _fetch(progress, n, 0)
            bits = _row(weights, n) * gain
            evidence = evidence + absolute(bits)
            store(weights, 16 * n, narrow_exp2(bits))
        excess = excess + larger(0.0, evidence + swapped(evidence, 1) - _MOST_BITS)
    store(rows, 16 * EXCESS, excess)


@inlined
def _filter(
    weights: Narrow,
    steps: int,
    group: int,
    model: Floats,
    alone: Lanes,
    rows: Narrow,
    progress: _Progress,
) -> None:
    """Step the pairs over `weights`, and normalise them after each group."""
    odds1 = np.float32(model[ODDS])
    odds3 = np.float32(model[ODDS + 2])
    odds2 = narrowed(four_times(pack((model[ODDS + 1], -model[ODDS + 1]))))
    odds2 = joined(odds2, odds2)
    x0 = _row(rows, FIRST_PAIR)
    x1 = _row(rows, FIRST_PAIR + 1)
    x2 = _row(rows, FIRST_PAIR + 2)
    x3 = _row(rows, FIRST_PAIR + 3)
    for first in range(0, steps, group):
        for n in range(first, min(first + group, steps)):
            _fetch(progress, n, 1)
            weight12 = doubled(_row(weights, n), 0)
            weight23 = doubled(_row(weights, n), 1)
            x0, x1, x2, x3 = step((x0, x1, x2, x3), odds1, odds2, odds3, weight12, weight23, alone)
        norm = 1.0 / doubled((x0 + x1) + (x2 + x3), 0)
        x0 = fma(x0, norm, _FLOOR)
        x1 = fma(x1, norm, _FLOOR)
        x2 = fma(x2, norm, _FLOOR)
        x3 = fma(x3, norm, _FLOOR)
    for pair, x in enumerate((x0, x1, x2, x3)):
        store(rows, 16 * (FIRST_PAIR + pair), x)


@inlined
def _verdict(rows: Narrow, shot: int, doubt: float) -> int:
    """The likeliest flips since the start, or `_UNSURE` if they lead by less than `doubt`."""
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
        return _UNSURE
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
    """Fill in the `estimates` of eight shots, and whether all of each shot's are sure."""
    rows, weights = work
    _begin(rows, stride, model, initial)
    done = 0
    group = _group(model)
    for shot in range(8):
        is_sure[shot] = True
    # The last round goes on to the shots' end, only so that NaN is found there too.
    for column in range(len(stops) + 1):
        stop = (stops[column] if column < len(stops) else r.shape[1]) // stride
        while done < stop:
            steps = min(stop - done, _CHUNK)
            progress = _Progress(r, done, stride)
            _gather_sums(r, done, steps, stride, weights)
            if model[UNLIKE]:
                _remove_shared_noise(weights, steps, model)
            _weigh(weights, steps, group, rows, progress)
            if model[UNLIKE]:
                _filter(weights, steps, group, model, _row(rows, ALONE), rows, progress)
            else:  # a constant, so that the compiler drops its multiplications
                _filter(weights, steps, group, model, 1.0, rows, progress)
            done += steps
        for shot in range(8 if column < len(stops) else 0):
            flips = _verdict(rows, shot, _DOUBT + _DOUBT_EACH_STEP * stop)
            estimates[shot, column] = initial[shot] ^ (flips & 7)
            is_sure[shot] &= flips >= 0
    for shot in range(8):
        is_sure[shot] &= rows[EXCESS, shot, 0] == 0


@kernel
def _track_roughly(
    r: Floats, stride: int, model: Floats, initial: Masks, stops: Indices, estimates: Masks
) -> NDArray[np.bool_]:
    """Fill in the estimates by float32, and return for which shots they are sure."""
    is_sure = np.zeros(len(r), np.bool_)
    work = np.empty((ROWS, 8, 2), np.float32), np.empty(16 * _CHUNK, np.float32)
    fits = min(model[ODDS], model[ODDS + 1], model[ODDS + 2]) > _LEAST_ODDS and _group(model) > 0
    for first in range(0, len(r) if len(r) >= 8 and fits else 0, 8):
        # The last eight may overlap those before them.
        own = slice(min(first, len(r) - 8), min(first + 8, len(r)))
        _eight_shots(r[own], stride, model, initial[own], stops, estimates[own], is_sure[own], work)
    return is_sure


def track_shots(
    r: Floats, stride: int, model: Floats, initial: Masks, stops: Indices, estimates: Masks
) -> int:
    """Fill in each shot's `estimates` at the `stops`. Returns 0, or `NOT_FINITE`."""
    is_sure = _track_roughly(r, stride, model, initial, stops, estimates)
    events = np.empty(r.shape[1] // stride, EVENT_DTYPE)
    for shot in np.flatnonzero(~is_sure).tolist():
        mask = int(initial[shot])
        count = advance(r[shot], stride, model, False, first_state(mask), events)
        if count == NOT_FINITE:
            return NOT_FINITE
        read_stops(events, count, mask, stops, estimates[shot])
    return 0
