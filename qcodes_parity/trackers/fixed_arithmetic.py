"""The gateware's arithmetic, in integers. feedback/gateware/ must agree with it bit for bit.

A front end rounds each sample down, and sums `stride` of them into a step. One of three cores then
takes the step's two sums, and updates the estimate. In a closed loop, a change of estimate is sent
out as a pulse, and the front end undoes that pulse's change of sign once it shows in the signal.

Everything is relative to the initial encoding, so a signal without flips shows even parity.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._numeric.jit import inlined, kernel
from qcodes_parity.trackers.events import Masks

Integers = NDArray[np.int64]

UNIT = 256  # the integer that stands for r = 1
NAT = 64  # the integer that stands for 1 in a natural logarithm of probability

# The limits that the widths of the gateware's signals and registers set.
MOST_SAMPLE = (1 << 15) - 1  # 16 bits with the sign
MOST_STEP = (1 << 16) - 1  # a step's sum; 17 bits with the sign
MOST_STRIDE = 16
MOST_ARRIVAL = 62  # steps between sending a pulse and seeing it
MOST_EVIDENCE = 1023  # from one channel in one step, and the cost of one flip; 10 bits, or 16 nats

UNLIKELY = 2048  # how far the other encodings trail the initial one at the start; 32 nats
# log(exp(a) + exp(b)) = max(a, b) + log(1 + exp(-|a - b|)). The table holds the last term, for
# a - b from -8 to 8 nats in eighths. Each entry is taken at the middle of the integers it covers.
SOFT_STEP = 8
SOFT_REACH = 512
_SOFT_MIDDLES = np.arange(-SOFT_REACH, SOFT_REACH, SOFT_STEP) + (SOFT_STEP - 1) / 2
SOFTENING = np.rint(NAT * np.log1p(np.exp(-abs(_SOFT_MIDDLES) / NAT))).astype(np.int64)

BOX, HALF_BOX, EXPONENTIAL, BAYESIAN = range(4)
# The settings.
KIND = 0  # one of the four above
STRIDE = 1
ARRIVAL = 2  # the steps between the one that sends a pulse and the first that shows it
FEEDBACK = 3  # whether pulses are sent
OWN = 4  # the first of the core's own, in the order of its tracker's `registers`

# The state.
ESTIMATE = 0
FILLED = 1  # the samples in the unfinished step
SUMS = 2  # each channel's sum over those
STEPS = 4  # the steps taken
SENT = 5  # all pulses that were sent so far, as one mask
FRAMES = 6  # a ring buffer: the parities that the pulses had changed by each of the last steps
_FRAME_SLOTS = MOST_ARRIVAL + 2
CORE = FRAMES + _FRAME_SLOTS  # the first of the core's own values
STATE_SIZE = CORE + 16

_FINE_BITS = 8  # the exponential filter keeps so many bits below those of a step's sum
FACTOR_BITS = 16  # the registers `share` and `gain` are fractions of 2**16
_LOWEST = -(1 << 60)  # below any score


@inlined
def _odd(encoding: int) -> int:
    """Bit 1 is set if Z1Z2 is odd, and bit 0 if Z2Z3 is."""
    return (encoding ^ encoding >> 1) & 3


@inlined
def _signed(value: int, is_odd: int) -> int:
    return -value if is_odd else value


@inlined
def _box(sum12: int, sum23: int, settings: Integers, state: Integers) -> None:
    """One step of the three box filters, by the rules of `_box_kernels`."""
    half = settings[OWN]
    box = settings[OWN + 1]
    limit = settings[OWN + 2]
    # Places in the state. Each of the three sums has one value for each channel.
    filled = CORE  # the steps in this box
    last = CORE + 1  # the flip that the last box reported
    running = CORE + 2  # the sum of the half that is being filled
    first = CORE + 4  # the sum of this box's first half
    previous = CORE + 6  # the sum of the last box's second half
    state[filled] += 1
    state[running] += sum12
    state[running + 1] += sum23
    if state[filled] == box:
        odd = _odd(state[ESTIMATE])
        flip = 0
        r12 = _signed(state[first] + state[running], odd & 2)
        r23 = _signed(state[first + 1] + state[running + 1], odd & 1)
        if r12 < limit and r23 < limit:
            flip = 0b010
        elif r12 < 0:
            flip = 0b100
        elif r23 < 0:
            flip = 0b001
        before = state[last]
        state[last] = flip
        if settings[KIND] == HALF_BOX and flip ^ before == 0b101:
            odd = _odd(state[ESTIMATE] ^ before)
            border12 = _signed(state[previous] + state[first], odd & 2)
            border23 = _signed(state[previous + 1] + state[first + 1], odd & 1)
            if border12 < 0 and border23 < 0:
                flip = before ^ 0b010
                state[last] = 0
        state[ESTIMATE] ^= flip
        state[filled] = 0
    for k in range(2):
        if state[filled] == half or state[filled] == 0:  # a half has just ended
            state[(first if state[filled] else previous) + k] = state[running + k]
            state[running + k] = 0


@inlined
def _exponential(sum12: int, sum23: int, settings: Integers, state: Integers) -> None:
    """One step of the exponential filter, whose own state is each channel's filtered sum."""
    share = settings[OWN]
    low = settings[OWN + 1]
    high = settings[OWN + 2]
    middle = settings[OWN + 3]
    if state[STEPS] == 0:  # start on even parity
        state[CORE] = state[CORE + 1] = (settings[STRIDE] * UNIT) << _FINE_BITS
    to_fine = FACTOR_BITS - _FINE_BITS
    state[CORE] += ((sum12 - (state[CORE] >> _FINE_BITS)) * share) >> to_fine
    state[CORE + 1] += ((sum23 - (state[CORE + 1] >> _FINE_BITS)) * share) >> to_fine
    odd = _odd(state[ESTIMATE])
    agreement12 = _signed(state[CORE] >> _FINE_BITS, odd & 2)
    agreement23 = _signed(state[CORE + 1] >> _FINE_BITS, odd & 1)
    if agreement12 < middle and agreement23 < middle:
        state[ESTIMATE] ^= 0b010
    elif agreement12 < low and agreement23 > high:
        state[ESTIMATE] ^= 0b100
    elif agreement23 < low and agreement12 > high:
        state[ESTIMATE] ^= 0b001


@inlined
def _evidence_for_odd(step_sum: int, gain: int) -> int:
    return min(max((-step_sum * gain) >> FACTOR_BITS, -MOST_EVIDENCE), MOST_EVIDENCE)


@inlined
def _bayesian(sum12: int, sum23: int, settings: Integers, state: Integers) -> bool:
    """One step of the Bayesian filter, whose own state is the eight encodings' scores.

    A score is the logarithm of a probability. Of the three flips that lead to an encoding, only the
    likeliest is added to it.

    Returns:
        Whether the estimate leads all encodings with other parities by the margin.
    """
    odd12 = _evidence_for_odd(sum12, settings[OWN])
    odd23 = _evidence_for_odd(sum23, settings[OWN + 1])
    cost1 = settings[OWN + 2]
    cost2 = settings[OWN + 3]
    cost3 = settings[OWN + 4]
    margin = settings[OWN + 5]
    new = CORE + 8  # where the new scores wait until all are made
    for mask in range(8):
        own = state[CORE + mask]
        arriving = max(state[CORE + (mask ^ 0b100)] - cost1, state[CORE + (mask ^ 0b010)] - cost2)
        arriving = max(arriving, state[CORE + (mask ^ 0b001)] - cost3)
        score = max(own, arriving)
        lead = own - arriving
        if -SOFT_REACH <= lead < SOFT_REACH:
            score += SOFTENING[(lead + SOFT_REACH) // SOFT_STEP]
        # Complements would draw together until rounding chose between them. So the one that trails
        # loses 1 more in each step, and in a tie that is the one with qubit 1 flipped.
        trails = own - state[CORE + (mask ^ 0b111)] < (mask >= 0b100)
        score -= trails
        state[new + mask] = score + odd12 * (_odd(mask) >> 1) + odd23 * (_odd(mask) & 1)
    best = 0
    top = _LOWEST
    second = _LOWEST
    for mask in range(4):
        member = mask if state[new + mask] >= state[new + (mask ^ 0b111)] else mask ^ 0b111
        score = state[new + member]
        second = max(second, min(score, top))
        if score > top:
            best = member
            top = score
    for mask in range(8):
        state[CORE + mask] = state[new + mask] - top
    state[ESTIMATE] = best
    return top - second >= margin


@inlined
def _quantised(r: float) -> int:
    return math.floor(min(max(r * UNIT, -MOST_SAMPLE), MOST_SAMPLE))


@kernel
def advance(
    r: Floats, initial: Masks, settings: Integers, states: Integers, estimates: Masks, pulses: Masks
) -> None:
    """For `(shots, n, 2)` samples, fill in the estimate after each, and any pulse sent then.

    `states` has a row for each shot, and is brought up to date.
    """
    kind = settings[KIND]
    stride = settings[STRIDE]
    for shot in range(len(r)):
        state = states[shot]
        start = np.int64(initial[shot])
        filled = state[FILLED]
        sum12 = state[SUMS]
        sum23 = state[SUMS + 1]
        for n in range(r.shape[1]):
            filled = filled + 1
            pulse = 0
            sum12 = sum12 + _quantised(r[shot, n, 0])
            sum23 = sum23 + _quantised(r[shot, n, 1])
            if filled == stride:
                # Undo the signs of the initial encoding, and of the pulses that show by now.
                odd = _odd(start)
                step = state[STEPS]
                is_sure = True
                if step > settings[ARRIVAL]:
                    odd ^= state[FRAMES + (step - settings[ARRIVAL] - 1) % _FRAME_SLOTS]
                sum12 = _signed(min(max(sum12, -MOST_STEP), MOST_STEP), odd & 2)
                sum23 = _signed(min(max(sum23, -MOST_STEP), MOST_STEP), odd & 1)
                if kind == BAYESIAN:
                    is_sure = _bayesian(sum12, sum23, settings, state)
                elif kind == EXPONENTIAL:
                    _exponential(sum12, sum23, settings, state)
                else:
                    _box(sum12, sum23, settings, state)
                if settings[FEEDBACK] and is_sure:
                    pulse = state[ESTIMATE] ^ state[SENT]
                    state[SENT] = state[ESTIMATE]
                state[FRAMES + step % _FRAME_SLOTS] = _odd(state[SENT])
                state[STEPS] = step + 1
                filled = 0
                sum12 = 0
                sum23 = 0
            estimates[shot, n] = state[ESTIMATE] ^ start
            pulses[shot, n] = pulse
        state[FILLED] = filled
        state[SUMS] = sum12
        state[SUMS + 1] = sum23
