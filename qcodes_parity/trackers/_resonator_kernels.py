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
# weights, four rows of fields (12 real, 12 imaginary, 23 real, 23 imaginary), and past samples.
SCALE, WEIGHTS, FIELDS, HISTORY = 1, 2, 10, 42
STATE_SIZE = HISTORY + 2 * MAX_ORDER
# Rows of the model, eight values each: every qubit's odds of arriving by a flip, and the bits that
# staying put costs. Then ROWS_EACH for each resonator: the field's push and its decay in one step,
# and the signal's level and slopes, real part before imaginary.
ODDS, STAY, RESONATORS, ROWS_EACH = 0, 3, 4, 7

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
def _flip(x: Lanes, model: Floats) -> Lanes:
    x = fma(swapped(x, 4), _row(model, ODDS), x)
    x = fma(swapped(x, 2), _row(model, ODDS + 1), x)
    return fma(swapped(x, 1), _row(model, ODDS + 2), x)


@inlined
def _evidence(y: float, real: Lanes, imag: Lanes, model: Floats, at: int) -> Lanes:
    expected = fma(real, _row(model, at + 5), fma(imag, _row(model, at + 6), _row(model, at + 4)))
    return expected * (2 * y - expected)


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
    while n < stop:
        # A sample is judged by the fields before this step's mixing. That ignores the first dt of
        # a transient, and lets the exponential run beside the mixing instead of after it.
        evidence = fma(_evidence(y[n, 0], a, b, model, first), bits[0], _row(model, STAY))
        evidence = fma(_evidence(y[n, 1], c, d, model, second), bits[1], evidence)
        likelihood = exp2(smaller(larger(evidence, -_MAX_BITS), _MAX_BITS))
        prior = _flip(p, model)
        share = 1.0 / (prior + 1e-300)
        a, b = _ring(_flip(p * a, model) * share, _flip(p * b, model) * share, model, first)
        c, d = _ring(_flip(p * c, model) * share, _flip(p * d, model) * share, model, second)
        p, n = prior * likelihood, n + 1
        store(work, 0, p)
        top = larger(p, swapped(p, 4))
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
    p = state[WEIGHTS : WEIGHTS + 8]
    for _ in range(16):
        for k in range(4):
            if abs(p[k] - p[7 - k]) > _FADED * (p[k] + p[7 - k]):
                return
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
            best = k if state[WEIGHTS + k] > state[WEIGHTS + best] else best
        factor = math.ldexp(1.0, -math.frexp(state[WEIGHTS + best])[1])
        for k in range(8):
            state[WEIGHTS + k] *= factor
        if best != int(state[0]):
            state[0] = best
            events[count]["sample"] = sample - 1
            events[count]["encoding"] = best
            count += 1
            if symmetric:
                keep_frame(state)
    return count
