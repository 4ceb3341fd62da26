"""What filters share that take one step for each `stride` samples, on the mean of those.

A block may end within a step. The samples of that unfinished step wait at the end of the tracker's
state, after the `size` values that its kernel uses: first their count, and then the samples.
"""

from typing import Any

import numpy as np

from qcodes_parity._numeric.arrays import Floats, Indices
from qcodes_parity._numeric.jit import inlined
from qcodes_parity._numeric.simd import Lanes, fma, joined, load
from qcodes_parity._util.validation import whole
from qcodes_parity.trackers.events import (
    NOT_FINITE,
    Advance,
    Events,
    Masks,
    TrackShots,
    run_kernel,
    run_shots_kernel,
)

# A choice: the state has room for a whole step, and is copied for each block.
MOST_STRIDE = 4096
# Steps of so many tau add no logical errors that benchmarks/shortcuts.py can measure.
HARMLESS_TAUS = 0.4


def as_stride(value: Any) -> int:
    """A constructor's `stride` as a whole number of samples, checked."""
    if value == "auto":
        raise ValueError('the stride "auto" needs a calibration; use its `tracker` method')
    stride = whole("stride", value)
    if stride > MOST_STRIDE:
        raise ValueError(f"stride is {stride}, over the limit of {MOST_STRIDE}")
    return stride


def stride_choice(value: int | str) -> int | str:
    """A user's choice of stride, checked: "auto", or a number of samples, which may be text."""
    if not isinstance(value, str):
        return as_stride(value)
    if value != "auto" and not value.isdecimal():
        raise ValueError(f'a stride is a whole number of samples or "auto", got {value!r}')
    return value if value == "auto" else as_stride(int(value))


def room_for_a_step(stride: int) -> int:
    """How many values a state needs at its end for the samples of an unfinished step."""
    return 0 if stride == 1 else 1 + 2 * stride


def drop_waiting(state: Floats, size: int, stride: int) -> int:
    """Forget an unfinished step, and say how many samples it had."""
    if stride == 1:
        return 0
    waiting = int(state[size])
    state[size] = 0
    return waiting


def run_in_steps(advance: Advance, r: Floats, state: Floats, size: int, stride: int) -> Events:
    """As `run_kernel`, for a kernel that takes only whole steps."""

    def with_waiting(r: Floats, state: Floats, events: Events) -> int:
        waiting = state[size + 1 : size + room_for_a_step(stride)].reshape(stride, 2)
        had = int(state[size])
        # r[:begin] goes to the waiting step, r[begin:end] is whole steps, and the rest must wait.
        begin = min(-had % stride, len(r))
        end = begin + (len(r) - begin) // stride * stride

        count = 0
        if begin:
            waiting[had : had + begin] = r[:begin]
        if had + begin == stride:
            count = advance(waiting, state, events)
            if count == NOT_FINITE:
                return NOT_FINITE
            events["sample"][:count] = begin - 1

        found = advance(r[begin:end], state, events[count:])
        if found == NOT_FINITE:
            return NOT_FINITE
        if begin:
            events["sample"][count : count + found] += begin

        if end < len(r):
            waiting[: len(r) - end] = r[end:]
        left = (had + len(r)) % stride
        state[size] = left
        if left and not np.isfinite(waiting[:left]).all():
            return NOT_FINITE
        return count + found

    kernel = advance if stride == 1 else with_waiting
    return run_kernel(kernel, r, state, size + room_for_a_step(stride))


def run_shots_in_steps(
    track: TrackShots, r: Floats, initial: Masks, stops: Indices, stride: int
) -> Masks:
    """As `run_shots_kernel`, for a kernel that never reads a shot's unfinished step."""

    def with_the_rest(r: Floats, initial: Masks, stops: Indices, estimates: Masks) -> int:
        if 0 < r.shape[1] < stride:
            raise ValueError(
                f"shots of {r.shape[1]} samples are shorter than the stride of {stride}"
            )
        rest = r[:, r.shape[1] // stride * stride :]
        return track(r, initial, stops, estimates) if np.isfinite(rest).all() else NOT_FINITE

    return run_shots_kernel(with_the_rest, r, initial, stops)


@inlined
def four_samples(r: Floats, a: int, b: int, c: int, d: int) -> Lanes:
    """The samples with these four indices, in one vector of eight lanes."""
    first = joined(load(r, 2 * a, 2), load(r, 2 * b, 2))
    return joined(first, joined(load(r, 2 * c, 2), load(r, 2 * d, 2)))


@inlined
def four_means(r: Floats, step: int, steps: int, stride: int, share: float) -> Lanes:
    """The means of this `step` and the next three. The last step stands in for any beyond it.

    Each sample is multiplied by `share` before it is added, so that no sum overflows. A share of
    1 / stride gives means, and a share of 1 gives sums.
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
    """A vector of two lanes, repeated to fill eight."""
    return joined(joined(pair, pair), joined(pair, pair))


@inlined
def date_steps(events: Events, count: int, found: int, first: int, stride: int) -> int:
    """Date the `found` events after the first `count` in samples, instead of in steps.

    Each goes to its step's last sample, where step 0 starts at sample `first`.

    Returns:
        The new count of events.
    """
    for k in range(count, count + found):
        events[k]["sample"] = first + (events[k]["sample"] + 1) * stride - 1
    return count + found
