"""How `Tracker` runs a subclass's `advance` over the blocks of a stream, and over shots.

`is_trusted` is the tracker's `_is_trusted`: whether its `advance` may go unchecked.
"""

import copy
from typing import Any, Protocol, cast

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._numeric.arrays import Floats, Indices
from qcodes_parity._util.validation import finite
from qcodes_parity.encoding import Encoding
from qcodes_parity.trackers.events import EVENT_DTYPE, Events, Masks, as_events, read_stops
from qcodes_parity.trackers.first_release import Hooks, has_old_advance, hooks_of

# The most samples in one call of `advance`. A kernel needs room for an event of 9 bytes at every
# sample, so this keeps its buffer below 5 MB.
_MOST_SAMPLES_IN_A_CALL = 1 << 19


class _Streaming(Protocol):
    """The part of a tracker that follows a stream."""

    def reset(self, initial: int | str | None = None) -> None: ...

    def update(self, r: ArrayLike) -> Events: ...


def copied(state: Any) -> Any:
    """A copy of a tracker's state that shares nothing with it."""
    return state.copy() if isinstance(state, np.ndarray) else copy.deepcopy(state)


def advance_over_block(
    tracker: Hooks, r: Floats, state: Any, estimate: Encoding, *, is_trusted: bool
) -> Events:
    """Move `state` over a block of any length, starting from `estimate`.

    Returns:
        The changes of estimate, with `sample` counted within the block.
    """
    found = []
    for start in range(0, len(r), _MOST_SAMPLES_IN_A_CALL):
        piece = r[start : start + _MOST_SAMPLES_IN_A_CALL]
        try:
            events = _advance(tracker, piece, state, estimate, is_trusted)
        except ValueError:
            finite("r", r)  # which names a bad sample's place within the whole block
            raise
        if start:
            events["sample"] += start
        found.append(events)
        if len(events):
            estimate = Encoding(int(events["encoding"][-1]))
    return found[0] if len(found) == 1 else np.concatenate([np.empty(0, EVENT_DTYPE), *found])


def shots_by_advance(
    tracker: Hooks, r: Floats, initial: Masks, stops: Indices, *, is_trusted: bool
) -> Masks:
    """The work of `estimate_shots`, with one call of `advance` on a fresh state for each shot."""
    estimates = np.empty((len(r), len(stops)), np.uint8)
    starts = initial.tolist()
    fresh = {start: hooks_of(tracker).initial_state(Encoding(start)) for start in set(starts)}
    for shot, start, row in zip(r, starts, estimates, strict=True):
        events = _advance(tracker, shot, copied(fresh[start]), start, is_trusted)
        read_stops(events, len(events), start, stops, row)
    return estimates


def shots_by_update(tracker: _Streaming, r: Floats, initial: Masks, stops: Indices) -> Masks:
    """The work of `estimate_shots`, with each shot as a new stream of a copy of the tracker."""
    estimates = np.empty((len(r), len(stops)), np.uint8)
    twin = copy.deepcopy(tracker)
    for shot, start, row in zip(r, initial.tolist(), estimates, strict=True):
        twin.reset(start)
        events = twin.update(shot)
        read_stops(events, len(events), start, stops, row)
    return estimates


def _advance(tracker: Hooks, r: Floats, state: Any, before: int, is_trusted: bool) -> Events:
    """Call `advance` once, and return the changes from the estimate `before` as events."""
    hooks = hooks_of(tracker)
    if is_trusted or has_old_advance(tracker):
        return cast(Events, hooks.advance(r, state))
    read_only = r.view()
    read_only.flags.writeable = False  # other trackers read the same block
    return as_events(hooks.advance(read_only, state), len(r), before, type(tracker).__name__)
