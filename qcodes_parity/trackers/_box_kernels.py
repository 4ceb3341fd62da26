"""One kernel for the three box filters. A box is summed as two halves, in sample order."""

import math

import numpy as np

from qcodes_parity._numeric.arrays import Floats, Indices
from qcodes_parity._numeric.jit import inlined, kernel
from qcodes_parity._numeric.simd import Lanes, all_at_most, fma, joined, lane, load, pack, store
from qcodes_parity._signal.sums import four_sums
from qcodes_parity.encoding import PARITIES
from qcodes_parity.trackers.events import EVENT_DTYPE, NOT_FINITE, Events, Masks, read_stops

# The state: estimate, samples in this box, the flip that the last box reported, then two sums each
# for the running half, this box's first half and the last box's second half.
FILLED = 1
LAST_FLIP = 2
RUNNING = 3
FIRST = 5
PREVIOUS = 7
STATE_SIZE = 9


@inlined
def _close_box(state: Floats, middle_limit: float, recheck: bool) -> int:
    """The flips to apply to the estimate now that a box is full."""
    estimate = int(state[0])
    last_flip = int(state[LAST_FLIP])
    parity12, parity23 = PARITIES[estimate]
    r12 = parity12 * (state[FIRST] + state[RUNNING])
    r23 = parity23 * (state[FIRST + 1] + state[RUNNING + 1])
    if r12 < middle_limit and r23 < middle_limit:
        flip = 0b010
    elif r12 < 0:
        flip = 0b100
    elif r23 < 0:
        flip = 0b001
    else:
        flip = 0
    state[LAST_FLIP] = flip
    if recheck and flip ^ last_flip == 0b101:
        parity12, parity23 = PARITIES[estimate ^ last_flip]
        border12 = parity12 * (state[PREVIOUS] + state[FIRST])
        border23 = parity23 * (state[PREVIOUS + 1] + state[FIRST + 1])
        if border12 < 0 and border23 < 0:
            flip = last_flip ^ 0b010
            state[LAST_FLIP] = 0
    state[PREVIOUS], state[PREVIOUS + 1] = state[RUNNING], state[RUNNING + 1]
    return flip


@inlined
def _report(flip: int, sample: int, state: Floats, events: Events, count: int) -> int:
    if flip:
        state[0] = int(state[0]) ^ flip
        events[count]["sample"], events[count]["encoding"] = sample, int(state[0])
    return count + (flip != 0)


@inlined
def _halves_of_two(r: Floats, start: int, box: int) -> tuple[Lanes, ...]:
    half = box // 2
    if box == 2:
        at = 2 * start
        return load(r, at, 2), load(r, at + 2, 2), load(r, at + 4, 2), load(r, at + 6, 2)
    starts = (start, start + half, start + box, start + box + half)
    a, b, c, d = four_sums(r, starts, half, 2, pack((0.0, 0.0)))
    if box % 2:
        b = b + load(r, 2 * (start + box - 1), 2)
        d = d + load(r, 2 * (start + 2 * box - 1), 2)
    return a, b, c, d


@inlined
def _pass_quiet_boxes(
    r: Floats, start: int, box: int, middle_limit: float, state: Floats
) -> tuple[int, tuple[Lanes, ...]]:
    """Up to two boxes that may hold a flip, or are the last. Gives their start and their halves."""
    parity12, parity23 = PARITIES[int(state[0])]
    against = pack((-1.0 * parity12, -1.0 * parity23))
    while True:
        halves = a, b, c, d = _halves_of_two(r, start, box)
        sums = joined((a + b) * against, (c + d) * against)
        # Adding 0 times the sums turns infinity into NaN, which is not at most anything.
        if start + 4 * box > len(r) or not all_at_most(fma(sums, 0.0, sums), -middle_limit):
            return start, halves
        state[LAST_FLIP] = 0
        start = start + 2 * box
        store(state, PREVIOUS, d)


@kernel
def advance(
    r: Floats, box: int, threshold: float, recheck: bool, state: Floats, events: Events
) -> int:
    count = start = 0
    filled = int(state[FILLED])
    half = box // 2
    running = load(state, RUNNING, 2)
    while start < len(r):
        if filled == 0 and half and start + 2 * box <= len(r):
            start, (a, b, c, d) = _pass_quiet_boxes(r, start, box, threshold * box, state)
            everything = (a + b) + (c + d)
            if math.isfinite(lane(everything, 0) + lane(everything, 1)):
                for first, second in ((a, b), (c, d)):
                    store(state, FIRST, first)
                    store(state, RUNNING, second)
                    flip = _close_box(state, threshold * box, recheck)
                    start = start + box
                    count = _report(flip, start - 1, state, events, count)
                continue
        target = half if filled < half else box
        stop = min(start + target - filled, len(r))
        for sample in range(start, stop):
            running = running + load(r, 2 * sample, 2)
        if not math.isfinite(lane(running, 0) + lane(running, 1)):
            for sample in range(start, stop):  # huge but finite samples can overflow a sum
                if not (math.isfinite(r[sample, 0]) and math.isfinite(r[sample, 1])):
                    return NOT_FINITE
        filled = filled + stop - start
        start = stop
        if filled == box:
            store(state, RUNNING, running)
            flip = _close_box(state, threshold * box, recheck)
            count = _report(flip, stop - 1, state, events, count)
            filled = 0
            running = pack((0.0, 0.0))
        elif filled == half:
            store(state, FIRST, running)
            running = pack((0.0, 0.0))
    state[FILLED] = filled
    store(state, RUNNING, running)
    return count


@kernel
def track_shots(
    r: Floats,
    box: int,
    threshold: float,
    recheck: bool,
    initial: Masks,
    stops: Indices,
    estimates: Masks,
) -> int:
    state = np.empty(STATE_SIZE)
    events = np.empty(r.shape[1] // box + 1, EVENT_DTYPE)
    for shot in range(len(r)):
        state[:] = 0.0
        state[0] = initial[shot]
        count = advance(r[shot], box, threshold, recheck, state, events)
        if count == NOT_FINITE:
            return NOT_FINITE
        read_stops(events, count, initial[shot], stops, estimates[shot])
    return 0
