"""A Bayesian filter whose eight hypotheses each carry both resonators' fields.

A vector's eight lanes are the eight encodings. Each has a weight, which is its probability before
normalising, and the field that each resonator would hold by now. Fields are scaled so that the
signal is 1 - 2 Re(field). When probability flows between hypotheses, their fields mix in the same
proportions. `ResonatorTracker` builds the model whose rows are named below.
"""

import math
from typing import NamedTuple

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

# The state.
ESTIMATE = 0
SCALE = 1  # log2 of the true over the held differences between complements; see `keep_frame`
WEIGHTS = 2  # of the eight encodings
LEAKED = 10  # eight more weights for each qubit, for its having leaked
FIELDS = 34  # four rows of eight: the real and imaginary parts of field 12, and then of field 23
HISTORY = 66  # the last samples, for the whitening filter
STATE_SIZE = HISTORY + 2 * MAX_ORDER

# The model of one step, in rows of eight.
ODDS = 0  # a row for each qubit: the odds of arriving in the encoding by its flip, against staying
STAY = 3  # log2 of the chance that no qubit leaves the encoding
RESONATORS = 4  # the first of each resonator's ROWS_EACH rows
# Within one resonator's rows. In a step its field becomes push + decay * field, and the signal's
# mean is level + slope_real * Re(field) + slope_imag * Im(field).
PUSH = 0  # the real part, and then the imaginary part
DECAY = 2  # the real part, and then the imaginary part
LEVEL = 4
SLOPE_REAL = 5
SLOPE_IMAG = 6
ROWS_EACH = 7
LEAKS = RESONATORS + 2 * ROWS_EACH  # the first of each qubit's LEAK_ROWS rows, if any qubit leaks
# One qubit's rows begin with ODDS and STAY as above, for the time that it is leaked. Then follow:
LEAVE = 4  # the chance of leaking
RETURN = 5  # the chance of coming back
LEVELS = 6  # a row for each channel: its signal meanwhile
LEAK_ROWS = 8

# One step counts for at most so many bits of evidence, and the weights are rescaled once the
# estimate's leaves this range. Together they keep all products well within float64.
_MAX_BITS = 200.0
_LARGE = 2.0**200
_SMALL = 2.0**-200
_TINY = 1e-300  # keeps a weight of zero from being divided by
# Differences between complements are magnified once all are below this share of their sums. They
# then still have 25 of their 53 bits. They grow by _BOOST_BITS at a time, up to _MOST_BOOSTS times.
_FADED = 2.0**-28
_BOOST_BITS = 4
_MOST_BOOSTS = 16
# Samples are whitened in chunks that stay in the nearest cache, but of enough steps to be worth it.
_CHUNK_SAMPLES = 512
_LEAST_CHUNK_STEPS = 64

# The evidence, in bits, for each unit of -(signal - expected)² on channel 12 and on channel 23, and
# then the factor of the cross term that correlated noise adds.
Bits = tuple[float, float, float]


class Setup(NamedTuple):
    """A tracker's settings, as the kernels take them."""

    stride: int
    taps: Floats  # of the whitening filter
    limit: Floats  # each channel's cap on a sample
    model: Floats
    bits: Floats  # as `Bits`
    symmetric: bool  # whether the model treats each encoding as it does its complement


@inlined
def _row(model: Floats, index: int) -> Lanes:
    return load(model, 8 * index, 8)


@inlined
def _flip(x: Lanes, model: Floats, at: int) -> Lanes:
    """Let `x` flow between encodings as each qubit flips, by the odds in the rows from `at`."""
    x = fma(swapped(x, 0b100), _row(model, at + ODDS), x)
    x = fma(swapped(x, 0b010), _row(model, at + ODDS + 1), x)
    return fma(swapped(x, 0b001), _row(model, at + ODDS + 2), x)


@inlined
def _expected(real: Lanes, imag: Lanes, model: Floats, at: int) -> Lanes:
    """The mean signal in the next step from a field, for the resonator whose rows are at `at`."""
    slope_real = _row(model, at + SLOPE_REAL)
    slope_imag = _row(model, at + SLOPE_IMAG)
    return fma(real, slope_real, fma(imag, slope_imag, _row(model, at + LEVEL)))


@inlined
def _likelihood(
    r12: float, r23: float, expected12: Lanes, expected23: Lanes, bits: Bits, stay: Lanes
) -> Lanes:
    """The Gaussian likelihood of a step's signals, times 2**stay.

    The terms in the signals alone are left out, since all hypotheses share them.
    """
    evidence = fma(expected12 * bits[0], 2 * r12 - expected12, stay)
    evidence = fma(expected23 * bits[1], 2 * r23 - expected23, evidence)
    if bits[2]:
        evidence = fma(expected12 * (expected23 - r23) - expected23 * r12, 2 * bits[2], evidence)
    return exp2(within(evidence, _MAX_BITS))


@inlined
def _leak(
    r12: float, r23: float, weights: Lanes, model: Floats, bits: Bits, state: Floats
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Step the leaked weights in `state`, which gain from the unleaked `weights`.

    Returns:
        The sum of the leaked weights; the weight that comes back from them; and that weight times
        the real field that it brings to resonator 12, and to resonator 23.
    """
    away = back = field12 = field23 = weights * 0.0
    for qubit in range(3):
        at = LEAKS + LEAK_ROWS * qubit
        leaked = load(state, LEAKED + 8 * qubit, 8)
        level12 = _row(model, at + LEVELS)
        level23 = _row(model, at + LEVELS + 1)
        returning = leaked * _row(model, at + RETURN)
        back = back + returning
        field12 = fma(returning, 0.5 - 0.5 * level12, field12)
        field23 = fma(returning, 0.5 - 0.5 * level23, field23)
        leaked = fma(weights, _row(model, at + LEAVE), _flip(leaked, model, at))
        leaked = leaked * _likelihood(r12, r23, level12, level23, bits, _row(model, at + STAY))
        store(state, LEAKED + 8 * qubit, leaked)
        away = away + leaked
    return away, back, field12, field23


@inlined
def _ring(real: Lanes, imag: Lanes, model: Floats, at: int) -> tuple[Lanes, Lanes]:
    """A field one step later, for the resonator whose rows are at `at`."""
    decay_real = _row(model, at + DECAY)
    decay_imag = _row(model, at + DECAY + 1)
    return (
        fma(real, decay_real, fma(imag, decay_imag * -1.0, _row(model, at + PUSH))),
        fma(real, decay_imag, fma(imag, decay_real, _row(model, at + PUSH + 1))),
    )


@inlined
def _filter_while_steady(
    means: Floats,
    start: int,
    stop: int,
    model: Floats,
    bits: Bits,
    leaks: bool,
    state: Floats,
    totals: Floats,
) -> int:
    """Filter from step `start` until the estimate is overtaken, or the weights need rescaling.

    `totals` is left with each encoding's weight, leaked or not.

    Returns:
        The first step that was not taken.
    """
    estimate = np.uint64(state[ESTIMATE])
    weights = load(state, WEIGHTS, 8)
    real12 = load(state, FIELDS, 8)
    imag12 = load(state, FIELDS + 8, 8)
    real23 = load(state, FIELDS + 16, 8)
    imag23 = load(state, FIELDS + 24, 8)
    at12 = RESONATORS
    at23 = RESONATORS + ROWS_EACH
    n = start
    while n < stop:
        # A sample is judged by the fields before this step's mixing. That ignores the first dt of
        # a transient, and lets the exponential run beside the mixing instead of after it.
        expected12 = _expected(real12, imag12, model, at12)
        expected23 = _expected(real23, imag23, model, at23)
        r12 = lane(load(means, 2 * n, 2), 0)
        r23 = lane(load(means, 2 * n, 2), 1)
        likelihood = _likelihood(r12, r23, expected12, expected23, bits, _row(model, STAY))
        # Each field flows with its weight, and is then divided by the weight that has arrived.
        prior = _flip(weights, model, 0)
        real12 = _flip(weights * real12, model, 0)
        real23 = _flip(weights * real23, model, 0)
        away = weights  # unused without leaks, but numba needs a value
        if leaks:
            away, back, field12, field23 = _leak(r12, r23, weights, model, bits, state)
            prior = prior + back
            real12 = real12 + field12
            real23 = real23 + field23
        share = 1.0 / (prior + _TINY)
        real12, imag12 = _ring(
            real12 * share, _flip(weights * imag12, model, 0) * share, model, at12
        )
        real23, imag23 = _ring(
            real23 * share, _flip(weights * imag23, model, 0) * share, model, at23
        )
        weights = prior * likelihood
        n = n + 1
        total = weights + away if leaks else weights
        store(totals, 0, total)
        if not (_SMALL < totals[estimate] < _LARGE and all_at_most(total, totals[estimate])):
            break
    store(state, WEIGHTS, weights)
    store(state, FIELDS, real12)
    store(state, FIELDS + 8, imag12)
    store(state, FIELDS + 16, real23)
    store(state, FIELDS + 24, imag23)
    return n


@kernel
def keep_frame(state: Floats) -> None:
    """Magnify the differences between complements before rounding can swallow them.

    While they are small they evolve linearly, so their size can be set aside and kept exactly.
    """
    rows = state[WEIGHTS:FIELDS].reshape(4, 8)
    for _ in range(_MOST_BOOSTS):
        for weights in rows:
            for k in range(4):  # the complement of encoding k is 7 - k
                if abs(weights[k] - weights[7 - k]) > _FADED * (weights[k] + weights[7 - k]):
                    return
        for weights in rows:
            for k in range(4):
                mean = (weights[k] + weights[7 - k]) / 2
                half_difference = (weights[k] - weights[7 - k]) / 2 * 2.0**_BOOST_BITS
                weights[k] = mean + half_difference
                weights[7 - k] = mean - half_difference
        state[SCALE] -= _BOOST_BITS


@kernel
def _follow(
    means: Floats,
    steps: int,
    model: Floats,
    bits: Floats,
    symmetric: bool,
    state: Floats,
    events: Events,
) -> int:
    """Filter so many whitened steps, and return the count of events, which are dated in steps."""
    totals = np.empty(8)
    count = 0
    step = 0
    leaks = len(model) > LEAKS
    while step < steps:
        if leaks or bits[2]:
            correlated = (bits[0], bits[1], bits[2])
            step = _filter_while_steady(means, step, steps, model, correlated, leaks, state, totals)
        else:  # constants, so that it is compiled with no choice in its loop
            plain = (bits[0], bits[1], 0.0)
            step = _filter_while_steady(means, step, steps, model, plain, False, state, totals)
        best = int(state[ESTIMATE])
        for k in range(8):
            best = k if totals[k] > totals[best] else best
        # A power of two rescales exactly, so the moment at which it is done cannot matter.
        factor = math.ldexp(1.0, -math.frexp(totals[best])[1])
        for k in range(WEIGHTS, FIELDS):
            state[k] *= factor
        if best != int(state[ESTIMATE]):
            state[ESTIMATE] = best
            events[count]["sample"] = step - 1
            events[count]["encoding"] = best
            count += 1
            if symmetric:
                keep_frame(state)
    return count


@kernel
def advance(r: Floats, setup: Setup, state: Floats, events: Events) -> int:
    """Filter whole steps of a stream, and return the count of events, or `NOT_FINITE`."""
    stride, taps, limit, model, bits, symmetric = setup
    chunk = max(_CHUNK_SAMPLES // stride, _LEAST_CHUNK_STEPS) * stride
    count = 0
    room = min(chunk, len(r)) + 4  # samples are whitened four at a time
    capped = np.zeros(2 * (MAX_ORDER + room))
    means = np.empty((room, 2))
    for k in range(2 * MAX_ORDER):
        capped[k] = state[HISTORY + k]
    for start in range(0, len(r), chunk):
        samples = r[start : start + chunk]
        if stride == 1:
            is_finite = whiten(samples, taps, limit, capped, means)
        else:
            is_finite = whiten_steps(samples, stride, taps, limit, capped, means)
        if not is_finite:
            return NOT_FINITE
        steps = len(samples) // stride
        found = _follow(means, steps, model, bits, symmetric, state, events[count:])
        count = date_steps(events, count, found, start, stride)
    for k in range(2 * MAX_ORDER):
        state[HISTORY + k] = capped[k]
    return count


@kernel
def track_shots(
    r: Floats, setup: Setup, starts: Floats, initial: Masks, stops: Indices, estimates: Masks
) -> int:
    """Fill in each shot's `estimates` at the `stops`. Returns 0, or `NOT_FINITE`.

    `starts` holds the first state for each of the eight encodings.
    """
    whole = r.shape[1] // setup.stride * setup.stride
    events = np.empty(whole, EVENT_DTYPE)
    for shot in range(len(r)):
        count = advance(r[shot, :whole], setup, starts[initial[shot]].copy(), events)
        if count == NOT_FINITE:
            return NOT_FINITE
        read_stops(events, count, initial[shot], stops, estimates[shot])
    return 0
