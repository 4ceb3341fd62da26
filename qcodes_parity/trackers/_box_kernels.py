"""One kernel for the three box filters.

A box is summed as two halves, since the half-boxcar needs them, and each half in the order of its
samples. `box` is a count of samples. `threshold` is the double threshold's second one, and 0 for
the other filters. `recheck` is true for the half-boxcar.
"""

import math

import numpy as np

from qcodes_parity._numeric.arrays import Floats, Indices
from qcodes_parity._numeric.jit import inlined, kernel
from qcodes_parity._numeric.simd import Lanes, all_at_most, fma, joined, lane, load, pack, store
from qcodes_parity._signal.sums import four_sums
from qcodes_parity.encoding import PARITIES
from qcodes_parity.trackers.events import EVENT_DTYPE, NOT_FINITE, Events, Masks, read_stops

# The state. Each of the three sums has one value for each channel.
ESTIMATE = 0
FILLED = 1  # the samples that this box has so far
LAST_FLIP = 2  # the flip that the last box reported, as a mask
RUNNING = 3  # the sum of the half that is being filled
FIRST = 5  # the sum of this box's first half, once that is full
PREVIOUS = 7  # the sum of the last box's second half
STATE_SIZE = 9


@inlined
def _close_box(state: Floats, middle_limit: float, recheck: bool) -> int:
    """The flips to apply to the estimate, now that a box is full.

    `middle_limit` is the threshold for a flip of qubit 2, as a sum over the box.
    """
    estimate = int(state[ESTIMATE])
    last_flip = int(state[LAST_FLIP])
    parity12, parity23 = PARITIES[estimate]
    # Each sum is positive while it agrees with the estimate.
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
        # Qubits 1 and 3 seem to have flipped in successive boxes. If both parities had changed
        # around the border between those, undo the first flip and flip qubit 2 instead.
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
    """Apply any `flip` and add its event. Returns the new count of events."""
    if flip:
        state[ESTIMATE] = int(state[ESTIMATE]) ^ flip
        events[count]["sample"] = sample
        events[count]["encoding"] = int(state[ESTIMATE])
    return count + (flip != 0)


@inlined
def _halves_of_two(r: Floats, start: int, box: int) -> tuple[Lanes, ...]:
    """The sums of the four halves of the two boxes from `start`."""
    half = box // 2
    if box == 2:
        at = 2 * start
        return load(r, at, 2), load(r, at + 2, 2), load(r, at + 4, 2), load(r, at + 6, 2)
    starts = (start, start + half, start + box, start + box + half)
    first, second, third, fourth = four_sums(r, starts, half, 2, pack((0.0, 0.0)))
    if box % 2:  # each box's second half has one sample more
        second = second + load(r, 2 * (start + box - 1), 2)
        fourth = fourth + load(r, 2 * (start + 2 * box - 1), 2)
    return first, second, third, fourth


@inlined
def _pass_quiet_boxes(
    r: Floats, start: int, box: int, middle_limit: float, state: Floats
) -> tuple[int, tuple[Lanes, ...]]:
    """Pass over boxes that agree with the estimate, two at a time, without deciding each.

    Returns:
        The start of the first two boxes that may hold a flip, or that are the last two, and the
        sums of their four halves.
    """
    parity12, parity23 = PARITIES[int(state[ESTIMATE])]
    against = pack((-1.0 * parity12, -1.0 * parity23))
    while True:
        halves = _halves_of_two(r, start, box)
        sums = joined((halves[0] + halves[1]) * against, (halves[2] + halves[3]) * against)
        # Adding 0 times the sums turns infinity into NaN, which is not at most anything.
        if start + 4 * box > len(r) or not all_at_most(fma(sums, 0.0, sums), -middle_limit):
            return start, halves
        state[LAST_FLIP] = 0
        start = start + 2 * box
        store(state, PREVIOUS, halves[3])


@kernel
def advance(
    r: Floats, box: int, threshold: float, recheck: bool, state: Floats, events: Events
) -> int:
    """Filter the samples of a stream, and return the count of events, or `NOT_FINITE`."""
    count = 0
    start = 0
    filled = int(state[FILLED])
    half = box // 2
    running = load(state, RUNNING, 2)
    while start < len(r):
        if filled == 0 and half and start + 2 * box <= len(r):
            # The quick way, for whole boxes.
            start, halves = _pass_quiet_boxes(r, start, box, threshold * box, state)
            everything = (halves[0] + halves[1]) + (halves[2] + halves[3])
            if math.isfinite(lane(everything, 0) + lane(everything, 1)):
                for first, second in ((halves[0], halves[1]), (halves[2], halves[3])):
                    store(state, FIRST, first)
                    store(state, RUNNING, second)
                    flip = _close_box(state, threshold * box, recheck)
                    start = start + box
                    count = _report(flip, start - 1, state, events, count)
                continue
        # The plain way, up to the end of this half box or of the samples.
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
    """Fill in each shot's `estimates` at the `stops`. Returns 0, or `NOT_FINITE`."""
    state = np.empty(STATE_SIZE)
    events = np.empty(r.shape[1] // box + 1, EVENT_DTYPE)
    for shot in range(len(r)):
        state[:] = 0.0
        state[ESTIMATE] = initial[shot]
        count = advance(r[shot], box, threshold, recheck, state, events)
        if count == NOT_FINITE:
            return NOT_FINITE
        read_stops(events, count, initial[shot], stops, estimates[shot])
    return 0
