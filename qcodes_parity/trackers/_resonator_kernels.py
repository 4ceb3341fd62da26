"""A Bayesian filter whose eight hypotheses each carry both resonators' fields.

Fields are scaled so that the signal is 1 - 2 Re(field). When probability flows between hypotheses,
their fields mix in the same proportions.
"""

import math

import numpy as np

from qcodes_parity._numeric.arrays import Floats, Indices
from qcodes_parity._numeric.jit import inlined, kernel
from qcodes_parity._numeric.simd import (
    Lanes,
    all_at_most,
    exp2,
    fma,
    lane,
    load,
    store,
    swapped,
    within,
)
from qcodes_parity.trackers._whitening import MAX_ORDER, whiten, whiten_steps
from qcodes_parity.trackers.events import EVENT_DTYPE, NOT_FINITE, Events, Masks, read_stops
from qcodes_parity.trackers.steps import date_steps

# The state: estimate, log2 of the true over the held differences between complements, eight
# weights, as many again for each qubit having leaked, four rows of fields (12 real, 12 imaginary,
# 23 real, 23 imaginary), and past samples.
SCALE = 1
WEIGHTS = 2
LEAKED = 10
FIELDS = 34
HISTORY = 66
STATE_SIZE = HISTORY + 2 * MAX_ORDER
# Rows of the model, eight values each: every qubit's odds of arriving by a flip, and the bits that
# staying put costs. Then ROWS_EACH for each resonator: the field's push and its decay in one step,
# and the signal's level and slopes, real part before imaginary.
ODDS = 0
STAY = 3
RESONATORS = 4
ROWS_EACH = 7
# If qubits leak, LEAK_ROWS follow for each: odds and bits as above while it is away, the chances of
# leaking and of returning, and the two levels meanwhile.
LEAKS = RESONATORS + 2 * ROWS_EACH
LEAK_ROWS = 8
LEAVE = 4
RETURN = 5
LEVELS = 6
# The stride, the whitening filter, the cap on samples, the model, the bits for a unit of signal,
# and whether complements are alike.
Setup = tuple[int, Floats, Floats, Floats, Floats, bool]
Bits = tuple[float, float, float]

_MAX_BITS = 200.0
_LARGE = 2.0**200
_SMALL = 2.0**-200
_FADED = 2.0**-28
_BOOST_BITS = 4
_CHUNK = 512  # samples, which stay in the nearest cache


@inlined
def _row(model: Floats, index: int) -> Lanes:
    return load(model, 8 * index, 8)


@inlined
def _flip(x: Lanes, model: Floats, at: int) -> Lanes:
    x = fma(swapped(x, 4), _row(model, at + ODDS), x)
    x = fma(swapped(x, 2), _row(model, at + ODDS + 1), x)
    return fma(swapped(x, 1), _row(model, at + ODDS + 2), x)


@inlined
def _expected(real: Lanes, imag: Lanes, model: Floats, at: int) -> Lanes:
    return fma(real, _row(model, at + 5), fma(imag, _row(model, at + 6), _row(model, at + 4)))


@inlined
def _likelihood(y: float, z: float, e: Lanes, f: Lanes, bits: Bits, stay: Lanes) -> Lanes:
    """Of the samples y and z where e and f are expected, less what all hypotheses share."""
    evidence = fma(f * bits[1], 2 * z - f, fma(e * bits[0], 2 * y - e, stay))
    if bits[2]:
        evidence = fma(e * (f - z) - f * y, 2 * bits[2], evidence)
    return exp2(within(evidence, _MAX_BITS))


@inlined
def _leak(
    y: float, z: float, p: Lanes, model: Floats, bits: Bits, state: Floats
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Step the leaked weights. Gives their sum, what returns, and that times each field."""
    away = back = field12 = field23 = p * 0.0
    for qubit in range(3):
        at = LEAKS + LEAK_ROWS * qubit
        held = load(state, LEAKED + 8 * qubit, 8)
        e = _row(model, at + LEVELS)
        f = _row(model, at + LEVELS + 1)
        returning = held * _row(model, at + RETURN)
        back = back + returning
        field12 = fma(returning, 0.5 - 0.5 * e, field12)
        field23 = fma(returning, 0.5 - 0.5 * f, field23)
        held = fma(p, _row(model, at + LEAVE), _flip(held, model, at))
        held = held * _likelihood(y, z, e, f, bits, _row(model, at + STAY))
        store(state, LEAKED + 8 * qubit, held)
        away = away + held
    return away, back, field12, field23


@inlined
def _ring(real: Lanes, imag: Lanes, model: Floats, at: int) -> tuple[Lanes, Lanes]:
    c = _row(model, at + 2)
    s = _row(model, at + 3)
    return (
        fma(real, c, fma(imag, s * -1.0, _row(model, at))),
        fma(real, s, fma(imag, c, _row(model, at + 1))),
    )


@inlined
def _coast(
    y: Floats,
    start: int,
    stop: int,
    model: Floats,
    bits: Bits,
    leaks: bool,
    state: Floats,
    work: Floats,
) -> int:
    """Filter while the estimate stays the likeliest; return the first sample not taken."""
    estimate = np.uint64(state[0])
    p = load(state, WEIGHTS, 8)
    a = load(state, FIELDS, 8)
    b = load(state, FIELDS + 8, 8)
    c = load(state, FIELDS + 16, 8)
    d = load(state, FIELDS + 24, 8)
    first = RESONATORS
    second = RESONATORS + ROWS_EACH
    n = start
    while n < stop:
        # A sample is judged by the fields before this step's mixing. That ignores the first dt of
        # a transient, and lets the exponential run beside the mixing instead of after it.
        e = _expected(a, b, model, first)
        f = _expected(c, d, model, second)
        y12 = lane(load(y, 2 * n, 2), 0)
        y23 = lane(load(y, 2 * n, 2), 1)
        likelihood = _likelihood(y12, y23, e, f, bits, _row(model, STAY))
        prior = _flip(p, model, 0)
        a = _flip(p * a, model, 0)
        c = _flip(p * c, model, 0)
        away = p
        if leaks:
            away, back, field12, field23 = _leak(y12, y23, p, model, bits, state)
            prior = prior + back
            a = a + field12
            c = c + field23
        share = 1.0 / (prior + 1e-300)
        a, b = _ring(a * share, _flip(p * b, model, 0) * share, model, first)
        c, d = _ring(c * share, _flip(p * d, model, 0) * share, model, second)
        p = prior * likelihood
        n = n + 1
        top = p + away if leaks else p
        store(work, 0, top)
        if not (_SMALL < work[estimate] < _LARGE and all_at_most(top, work[estimate])):
            break
    store(state, WEIGHTS, p)
    store(state, FIELDS, a)
    store(state, FIELDS + 8, b)
    store(state, FIELDS + 16, c)
    store(state, FIELDS + 24, d)
    return n


@kernel
def keep_frame(state: Floats) -> None:
    """Magnify the differences between complements before rounding can swallow them.

    While they are small they evolve linearly, so their size can be set aside and kept exactly.
    """
    rows = state[WEIGHTS:FIELDS].reshape(4, 8)
    for _ in range(16):
        for p in rows:
            for k in range(4):
                if abs(p[k] - p[7 - k]) > _FADED * (p[k] + p[7 - k]):
                    return
        for p in rows:
            for k in range(4):
                mean = (p[k] + p[7 - k]) / 2
                half = (p[k] - p[7 - k]) / 2 * 2.0**_BOOST_BITS
                p[k] = mean + half
                p[7 - k] = mean - half
        state[SCALE] -= _BOOST_BITS


@kernel
def _follow(
    y: Floats,
    size: int,
    model: Floats,
    bits: Floats,
    symmetric: bool,
    state: Floats,
    events: Events,
) -> int:
    """The events within `size` whitened steps, counted in steps."""
    work = np.empty(8)
    count = 0
    step = 0
    leaks = len(model) > LEAKS
    while step < size:
        if leaks or bits[2]:
            step = _coast(y, step, size, model, (bits[0], bits[1], bits[2]), leaks, state, work)
        else:  # so that it is compiled with no choice left in its loop
            step = _coast(y, step, size, model, (bits[0], bits[1], 0.0), False, state, work)
        best = int(state[0])
        for k in range(8):
            best = k if work[k] > work[best] else best
        factor = math.ldexp(1.0, -math.frexp(work[best])[1])
        for k in range(WEIGHTS, FIELDS):
            state[k] *= factor
        if best != int(state[0]):
            state[0] = best
            events[count]["sample"] = step - 1
            events[count]["encoding"] = best
            count += 1
            if symmetric:
                keep_frame(state)
    return count


@kernel
def advance(r: Floats, setup: Setup, state: Floats, events: Events) -> int:
    """Filter whole steps of a stream."""
    stride, taps, limit, model, bits, symmetric = setup
    chunk = max(_CHUNK // stride, 64) * stride
    count = 0
    room = min(chunk, len(r)) + 4
    capped = np.zeros(2 * (MAX_ORDER + room))
    y = np.empty((room, 2))
    for k in range(2 * MAX_ORDER):
        capped[k] = state[HISTORY + k]
    for start in range(0, len(r), chunk):
        samples = r[start : start + chunk]
        if stride == 1:
            is_finite = whiten(samples, taps, limit, capped, y)
        else:
            is_finite = whiten_steps(samples, stride, taps, limit, capped, y)
        if not is_finite:
            return NOT_FINITE
        steps = len(samples) // stride
        found = _follow(y, steps, model, bits, symmetric, state, events[count:])
        count = date_steps(events, count, found, start, stride)
    for k in range(2 * MAX_ORDER):
        state[HISTORY + k] = capped[k]
    return count


@kernel
def track_shots(
    r: Floats, setup: Setup, starts: Floats, initial: Masks, stops: Indices, estimates: Masks
) -> int:
    """`starts` holds the first state for each encoding."""
    whole = r.shape[1] // setup[0] * setup[0]
    events = np.empty(whole, EVENT_DTYPE)
    for shot in range(len(r)):
        count = advance(r[shot, :whole], setup, starts[initial[shot]].copy(), events)
        if count == NOT_FINITE:
            return NOT_FINITE
        read_stops(events, count, initial[shot], stops, estimates[shot])
    return 0
