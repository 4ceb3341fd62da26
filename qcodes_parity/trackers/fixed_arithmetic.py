"""The gateware's arithmetic, in integers. feedback/gateware/ must agree with it bit for bit.

All happens relative to the initial encoding, so even parity is what a quiet signal shows.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._numeric.jit import inlined, kernel
from qcodes_parity.trackers.events import Masks

Integers = NDArray[np.int64]

UNIT = 256  # of r
MOST_SAMPLE = (1 << 15) - 1
MOST_STEP = (1 << 16) - 1
MOST_STRIDE = 16
MOST_ARRIVAL = 62
NAT = 64
MOST_EVIDENCE = 1023
UNLIKELY = 2048
# log(1 + exp(-|d|)), for d from -8 to 8 nats in eighths.
SOFT_STEP = 8
SOFT_REACH = 512
SOFTENING = np.rint(
    NAT * np.log1p(np.exp(-abs(np.arange(-SOFT_REACH, SOFT_REACH, SOFT_STEP) + 3.5) / NAT))
).astype(np.int64)

BOX, HALF_BOX, EXPONENTIAL, BAYESIAN = range(4)
# The settings: these, and then the core's own.
KIND, STRIDE, ARRIVAL, FEEDBACK, OWN = range(5)
# The state: the front end's, the pulses sent so far, their parities by step, and then the core's.
ESTIMATE = 0
FILLED = 1
SUMS = 2
STEPS = 4
SENT = 5
FRAMES = 6
CORE = FRAMES + MOST_ARRIVAL + 2
STATE_SIZE = CORE + 16


@inlined
def _odd(encoding: int) -> int:
    """Bit 1 is set if Z1Z2 is odd, and bit 0 if Z2Z3 is."""
    return (encoding ^ encoding >> 1) & 3


@inlined
def _signed(value: int, is_odd: int) -> int:
    return -value if is_odd else value


@inlined
def _box(a: int, b: int, settings: Integers, state: Integers) -> None:
    half = settings[OWN]
    box = settings[OWN + 1]
    limit = settings[OWN + 2]
    filled = CORE
    last = CORE + 1
    running = CORE + 2
    first = CORE + 4
    previous = CORE + 6
    state[filled] += 1
    state[running] += a
    state[running + 1] += b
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
        if state[filled] == half or state[filled] == 0:
            state[(first if state[filled] else previous) + k] = state[running + k]
            state[running + k] = 0


@inlined
def _exponential(a: int, b: int, settings: Integers, state: Integers) -> None:
    share = settings[OWN]
    low = settings[OWN + 1]
    high = settings[OWN + 2]
    middle = settings[OWN + 3]
    if state[STEPS] == 0:
        state[CORE] = state[CORE + 1] = settings[STRIDE] * UNIT << 8
    state[CORE] += (a - (state[CORE] >> 8)) * share >> 8
    state[CORE + 1] += (b - (state[CORE + 1] >> 8)) * share >> 8
    odd = _odd(state[ESTIMATE])
    y12 = _signed(state[CORE] >> 8, odd & 2)
    y23 = _signed(state[CORE + 1] >> 8, odd & 1)
    if y12 < middle and y23 < middle:
        state[ESTIMATE] ^= 0b010
    elif y12 < low and y23 > high:
        state[ESTIMATE] ^= 0b100
    elif y23 < low and y12 > high:
        state[ESTIMATE] ^= 0b001


@inlined
def _bayesian(a: int, b: int, settings: Integers, state: Integers) -> bool:
    """Each log-probability takes in its likeliest neighbour's. Gives whether it is sure."""
    odd12 = min(max(-a * settings[OWN] >> 16, -MOST_EVIDENCE), MOST_EVIDENCE)
    odd23 = min(max(-b * settings[OWN + 1] >> 16, -MOST_EVIDENCE), MOST_EVIDENCE)
    cost1 = settings[OWN + 2]
    cost2 = settings[OWN + 3]
    cost3 = settings[OWN + 4]
    margin = settings[OWN + 5]
    new = CORE + 8
    for s in range(8):
        own = state[CORE + s]
        arriving = max(state[CORE + (s ^ 4)] - cost1, state[CORE + (s ^ 2)] - cost2)
        arriving = max(arriving, state[CORE + (s ^ 1)] - cost3)
        score = max(own, arriving)
        lead = own - arriving
        if -SOFT_REACH <= lead < SOFT_REACH:
            score += SOFTENING[(lead + SOFT_REACH) // SOFT_STEP]
        # Complements would draw together until rounding chose between them. This parts them.
        score -= own - state[CORE + (s ^ 7)] < (s >= 4)
        state[new + s] = score + odd12 * (_odd(s) >> 1) + odd23 * (_odd(s) & 1)
    best = 0
    top = -(1 << 60)
    second = -(1 << 60)
    for s in range(4):
        member = s if state[new + s] >= state[new + (s ^ 7)] else s ^ 7
        score = state[new + member]
        second = max(second, min(score, top))
        if score > top:
            best = member
            top = score
    for s in range(8):
        state[CORE + s] = state[new + s] - top
    state[ESTIMATE] = best
    return top - second >= margin


@inlined
def _quantised(r: float) -> int:
    return math.floor(min(max(r * UNIT, -MOST_SAMPLE), MOST_SAMPLE))


@kernel
def advance(
    r: Floats, initial: Masks, settings: Integers, states: Integers, estimates: Masks, pulses: Masks
) -> None:
    """For `(shots, n, 2)` samples, fill in the estimate after each, and any pulses."""
    kind = settings[KIND]
    stride = settings[STRIDE]
    slots = MOST_ARRIVAL + 2
    for shot in range(len(r)):
        state = states[shot]
        start = np.int64(initial[shot])
        filled = state[FILLED]
        a = state[SUMS]
        b = state[SUMS + 1]
        for n in range(r.shape[1]):
            filled = filled + 1
            pulse = 0
            a = a + _quantised(r[shot, n, 0])
            b = b + _quantised(r[shot, n, 1])
            if filled == stride:
                odd = _odd(start)
                step = state[STEPS]
                is_sure = True
                if step > settings[ARRIVAL]:
                    odd ^= state[FRAMES + (step - settings[ARRIVAL] - 1) % slots]
                a = _signed(min(max(a, -MOST_STEP), MOST_STEP), odd & 2)
                b = _signed(min(max(b, -MOST_STEP), MOST_STEP), odd & 1)
                if kind == BAYESIAN:
                    is_sure = _bayesian(a, b, settings, state)
                elif kind == EXPONENTIAL:
                    _exponential(a, b, settings, state)
                else:
                    _box(a, b, settings, state)
                if settings[FEEDBACK] and is_sure:
                    pulse = state[ESTIMATE] ^ state[SENT]
                    state[SENT] = state[ESTIMATE]
                state[FRAMES + step % slots] = _odd(state[SENT])
                state[STEPS] = step + 1
                filled = 0
                a = 0
                b = 0
            estimates[shot, n] = state[ESTIMATE] ^ start
            pulses[shot, n] = pulse
        state[FILLED] = filled
        state[SUMS] = a
        state[SUMS + 1] = b
