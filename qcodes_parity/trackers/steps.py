"""Filters that take one step for each `stride` samples, on the mean of those."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qcodes_parity._numeric.arrays import Floats, Indices
from qcodes_parity._numeric.jit import inlined
from qcodes_parity._numeric.simd import Lanes, fma, joined, load
from qcodes_parity._util.validation import whole
from qcodes_parity.trackers.events import NOT_FINITE, Events, Masks, run_kernel, run_shots_kernel

MOST_STRIDE = 4096
# Steps of so many tau cost no logical errors that can be measured.
HARMLESS_TAUS = 0.4

Advance = Callable[[Floats, Floats, Events], int]
TrackShots = Callable[[Floats, Masks, Indices, Masks], int]


def as_stride(value: Any) -> int:
    if value == "auto":
        raise ValueError('the stride "auto" needs a calibration; use its `tracker` method')
    if (stride := whole("stride", value)) > MOST_STRIDE:
        raise ValueError(f"stride is {stride}, over the limit of {MOST_STRIDE}")
    return stride


def stride_choice(value: int | str) -> int | str:
    """A number of samples, perhaps as text, or "auto"."""
    if not isinstance(value, str):
        return as_stride(value)
    if value != "auto" and not value.isdecimal():
        raise ValueError(f'a stride is a whole number of samples or "auto", got {value!r}')
    return value if value == "auto" else as_stride(int(value))


def room_for_a_step(stride: int) -> int:
    """What a state needs at its end: how many samples wait for their step to fill, and those."""
    return 0 if stride == 1 else 1 + 2 * stride


def drop_waiting(state: Floats, size: int, stride: int) -> int:
    """Forget an unfinished step, and say how many samples it had."""
    if stride == 1:
        return 0
    waiting = int(state[size])
    state[size] = 0
    return waiting


def run_in_steps(advance: Advance, r: Floats, state: Floats, size: int, stride: int) -> Events:
    """As `run_kernel`, for a kernel that takes only whole steps, and a state of `size`."""

    def with_waiting(r: Floats, state: Floats, events: Events) -> int:
        waiting = state[size + 1 : size + room_for_a_step(stride)].reshape(stride, 2)
        had = int(state[size])
        begin = min(-had % stride, len(r))
        end = begin + (len(r) - begin) // stride * stride
        count = 0
        if begin:
            waiting[had : had + begin] = r[:begin]
        if had + begin == stride:
            if (count := advance(waiting, state, events)) == NOT_FINITE:
                return NOT_FINITE
            events["sample"][:count] = begin - 1
        if (found := advance(r[begin:end], state, events[count:])) == NOT_FINITE:
            return NOT_FINITE
        if begin:
            events["sample"][count : count + found] += begin
        if end < len(r):
            waiting[: len(r) - end] = r[end:]
        state[size] = left = (had + len(r)) % stride
        return NOT_FINITE if left and not np.isfinite(waiting[:left]).all() else count + found

    kernel = advance if stride == 1 else with_waiting
    return run_kernel(kernel, r, state, size + room_for_a_step(stride))


def run_shots_in_steps(
    track: TrackShots, r: Floats, initial: Masks, stops: Indices, stride: int
) -> Masks:
    """As `run_shots_kernel`, for a kernel that never reads a shot's unfinished step."""

    def with_the_rest(r: Floats, *others: Any) -> int:
        if 0 < r.shape[1] < stride:
            raise ValueError(
                f"shots of {r.shape[1]} samples are shorter than the stride of {stride}"
            )
        rest = r[:, r.shape[1] // stride * stride :]
        return track(r, *others) if np.isfinite(rest).all() else NOT_FINITE

    return run_shots_kernel(with_the_rest, r, initial, stops)


@inlined
def four_samples(r: Floats, a: int, b: int, c: int, d: int) -> Lanes:
    first = joined(load(r, 2 * a, 2), load(r, 2 * b, 2))
    return joined(first, joined(load(r, 2 * c, 2), load(r, 2 * d, 2)))


@inlined
def four_means(r: Floats, step: int, steps: int, stride: int, share: float) -> Lanes:
    """Of this step and the next three, with the last in place of any beyond it.

    Each sample is scaled by `share`, which is 1 / stride, before it is added, so none overflows.
    """
    if stride == 1 and step + 4 <= steps:
        return load(r, 2 * step, 8)
    a = min(step, steps - 1) * stride
    b = min(step + 1, steps - 1) * stride
    c = min(step + 2, steps - 1) * stride
    d = min(step + 3, steps - 1) * stride
    means = four_samples(r, a, b, c, d) * share
    for k in range(1, stride):
        means = fma(four_samples(r, a + k, b + k, c + k, d + k), share, means)
    return means


@inlined
def four_times(pair: Lanes) -> Lanes:
    return joined(joined(pair, pair), joined(pair, pair))


@inlined
def date_steps(events: Events, count: int, found: int, first: int, stride: int) -> int:
    """Move `found` new events from their steps to those steps' last samples; give the new count."""
    for k in range(count, count + found):
        events[k]["sample"] = first + (events[k]["sample"] + 1) * stride - 1
    return count + found
