"""A Bayesian filter whose eight hypotheses each carry both resonators' fields.

Fields are scaled so that the signal is 1 - 2 Re(field). When probability flows between hypotheses,
their fields mix in the same proportions.
"""

import math

import numpy as np

from qcodes_parity._jit import inlined, kernel
from qcodes_parity._validation import Floats
from qcodes_parity.trackers._simd import (
    Lanes,
    exp2,
    fma,
    lane,
    larger,
    load,
    smaller,
    store,
    swapped,
)
from qcodes_parity.trackers.events import Events

MAX_ORDER = 8
# The state: estimate, log2 of the true over the held differences between complements, eight
# weights, as many again for each qubit having leaked, four rows of fields (12 real, 12 imaginary,
# 23 real, 23 imaginary), and past samples.
SCALE, WEIGHTS, LEAKED, FIELDS, HISTORY = 1, 2, 10, 34, 66
STATE_SIZE = HISTORY + 2 * MAX_ORDER
# Rows of the model, eight values each: every qubit's odds of arriving by a flip, and the bits that
# staying put costs. Then ROWS_EACH for each resonator: the field's push and its decay in one step,
# and the signal's level and slopes, real part before imaginary.
ODDS, STAY, RESONATORS, ROWS_EACH = 0, 3, 4, 7
# If qubits leak, LEAK_ROWS follow for each: odds and bits as above while it is away, the chances of
# leaking and of returning, and the two levels meanwhile.
LEAKS, LEAK_ROWS = RESONATORS + 2 * ROWS_EACH, 8
LEAVE, RETURN, LEVELS = 4, 5, 6

_MAX_BITS = 200.0
_LARGE, _SMALL = 2.0**200, 2.0**-200
_FADED, _BOOST_BITS = 2.0**-28, 4


@kernel
def whiten(r: Floats, taps: Floats, limit: Floats, history: Floats, out: Floats) -> bool:
    """Undo the amplifier's filter, after capping outliers; False on NaN or infinity.

    Each row of `taps` repeats both channels four times, and `out` has room for four more samples.
    """
    size, past = r.size, len(history)
    capped = np.zeros(past + size + 8)
    capped[:past] = history
    top = load(limit, 0, 2)
    probe = top * 0.0
    for n in range(0, size, 2):
        probe = probe + load(r, n, 2) * 0.0
        store(capped, past + n, smaller(larger(load(r, n, 2), 0.0 - top), top))
    for n in range(0, size, 8):
        y = load(taps, 0, 8) * load(capped, past + n, 8)
        for lag in range(1, len(taps)):
            y = fma(load(taps, 8 * lag, 8), load(capped, past + n - 2 * lag, 8), y)
        store(out, n, y)
    history[:] = capped[size : size + past]
    return lane(probe, 0) + lane(probe, 1) == 0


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
def _likelihood(y: float, z: float, e: Lanes, f: Lanes, bits: Floats, stay: Lanes) -> Lanes:
    """Of the samples y and z where e and f are expected, less what all hypotheses share."""
    evidence = fma(e * (2 * y - e), bits[0], stay)
    evidence = fma(f * (2 * z - f), bits[1], evidence)
    if bits[2]:
        evidence = fma(e * (f - z) - f * y, 2 * bits[2], evidence)
    return exp2(smaller(larger(evidence, -_MAX_BITS), _MAX_BITS))


@inlined
def _leak(
    y: float, z: float, p: Lanes, model: Floats, bits: Floats, state: Floats
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Step the leaked weights. Gives their sum, what returns, and that times each field."""
    away = back = field12 = field23 = p * 0.0
    for qubit in range(3):
        at, held = LEAKS + LEAK_ROWS * qubit, load(state, LEAKED + 8 * qubit, 8)
        e, f = _row(model, at + LEVELS), _row(model, at + LEVELS + 1)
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
    c, s = _row(model, at + 2), _row(model, at + 3)
    return (
        fma(real, c, fma(imag, 0.0 - s, _row(model, at))),
        fma(real, s, fma(imag, c, _row(model, at + 1))),
    )


@inlined
def _coast(
    y: Floats, start: int, stop: int, model: Floats, bits: Floats, state: Floats, work: Floats
) -> int:
    """Filter while the estimate stays the likeliest; return the first sample not taken."""
    estimate, p = int(state[0]), load(state, WEIGHTS, 8)
    a, b = load(state, FIELDS, 8), load(state, FIELDS + 8, 8)
    c, d = load(state, FIELDS + 16, 8), load(state, FIELDS + 24, 8)
    first, second, n = RESONATORS, RESONATORS + ROWS_EACH, start
    leaks = len(model) > LEAKS
    while n < stop:
        # A sample is judged by the fields before this step's mixing. That ignores the first dt of
        # a transient, and lets the exponential run beside the mixing instead of after it.
        e, f = _expected(a, b, model, first), _expected(c, d, model, second)
        likelihood = _likelihood(y[n, 0], y[n, 1], e, f, bits, _row(model, STAY))
        prior, a, c = _flip(p, model, 0), _flip(p * a, model, 0), _flip(p * c, model, 0)
        away = p * 0.0
        if leaks:
            away, back, field12, field23 = _leak(y[n, 0], y[n, 1], p, model, bits, state)
            prior, a, c = prior + back, a + field12, c + field23
        share = 1.0 / (prior + 1e-300)
        a, b = _ring(a * share, _flip(p * b, model, 0) * share, model, first)
        c, d = _ring(c * share, _flip(p * d, model, 0) * share, model, second)
        p, n = prior * likelihood, n + 1
        top = p + away
        store(work, 0, top)
        top = larger(top, swapped(top, 4))
        top = larger(top, swapped(top, 2))
        if not _SMALL < lane(larger(top, swapped(top, 1)), 0) <= work[estimate] < _LARGE:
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
                mean, half = (p[k] + p[7 - k]) / 2, (p[k] - p[7 - k]) / 2 * 2.0**_BOOST_BITS
                p[k], p[7 - k] = mean + half, mean - half
        state[SCALE] -= _BOOST_BITS


@kernel
def advance(
    y: Floats,
    size: int,
    model: Floats,
    bits: Floats,
    symmetric: bool,
    state: Floats,
    events: Events,
) -> int:
    work, count, sample = np.empty(8), 0, 0
    while sample < size:
        sample = _coast(y, sample, size, model, bits, state, work)
        best = int(state[0])
        for k in range(8):
            best = k if work[k] > work[best] else best
        factor = math.ldexp(1.0, -math.frexp(work[best])[1])
        for k in range(WEIGHTS, FIELDS):
            state[k] *= factor
        if best != int(state[0]):
            state[0] = best
            events[count]["sample"] = sample - 1
            events[count]["encoding"] = best
            count += 1
            if symmetric:
                keep_frame(state)
    return count
