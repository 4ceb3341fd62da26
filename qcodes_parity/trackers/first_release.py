"""The adapter for trackers that were written against the first release's private hooks.

A new tracker needs nothing from here. The first release had no public way to write a tracker, so
laboratories overrode these methods, and such trackers must keep working:

    first release                           today
    _start(initial)                         initial_state(initial)
    _advance(r, state, events)              advance(r, state)
    _skip(samples, state)                   advance_unseen(samples, state)
    _shots(r, initial, stops, estimates)    estimate_shots(r, initial, stops)
    _settings()                             constructor_arguments()

In the first release the state was an array of floats whose first entry was the estimate. `_advance`
filled a buffer of events and returned their count, and `_shots` filled an array of estimates. Both
returned `NOT_FINITE` if they met NaN or infinity.

The translation goes both ways. `FirstReleaseHooks` gives every tracker the old methods, for code
that calls them. `hooks_of` lets `Tracker` reach overridden old methods under today's names.
"""

# ruff: noqa: SLF001  # calling those private methods is the purpose of this module

from typing import Any, Protocol, cast

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._numeric.arrays import Floats, Indices
from qcodes_parity.encoding import Encoding
from qcodes_parity.trackers.events import (
    EVENT_DTYPE,
    NOT_FINITE,
    Events,
    Masks,
    as_events,
    refuse_non_finite,
)

# Each of today's hooks, and the first release's name for it.
OLD_NAMES = {
    "initial_state": "_start",
    "advance": "_advance",
    "advance_unseen": "_skip",
    "estimate_shots": "_shots",
    "constructor_arguments": "_settings",
}


class Hooks(Protocol):
    """Today's hooks, which `Tracker` describes."""

    def initial_state(self, initial: Encoding) -> Any: ...

    def advance(self, r: Floats, state: Any) -> ArrayLike: ...

    def advance_unseen(self, samples: int, state: Any) -> None: ...

    def estimate_shots(self, r: Floats, initial: Masks, stops: Indices) -> Masks: ...

    def constructor_arguments(self) -> dict[str, Any]: ...


class FirstReleaseHooks:
    """The old methods in terms of today's, so that `super()._advance(...)` finds a stock filter."""

    def _start(self: Any, initial: Encoding) -> Any:
        return self.initial_state(initial)

    def _advance(self: Any, r: Floats, state: Any, events: Events) -> int:
        before = int(state[0])
        found = as_events(self.advance(r, state), len(r), before, type(self).__name__)
        events[: len(found)] = found
        return len(found)

    def _skip(self: Any, samples: int, state: Any) -> None:
        self.advance_unseen(samples, state)

    def _shots(self: Any, r: Floats, initial: Masks, stops: Indices, estimates: Masks) -> int:
        estimates[:] = self.estimate_shots(r, initial, stops)
        return 0

    def _settings(self: Any) -> dict[str, Any]:
        return self.constructor_arguments()


# The unchanged old methods, by name. A class is compared with these on each use, and not once as it
# is defined, because a class that is sent to a cluster gets its methods only after it is made.
_UNCHANGED = {name: vars(FirstReleaseHooks)[name] for name in OLD_NAMES.values()}


def hooks_of(tracker: Hooks) -> Hooks:
    """The object on which to call today's hooks: the tracker, unless it overrides an old one."""
    kind = type(tracker)
    for name, unchanged in _UNCHANGED.items():
        if getattr(kind, name) is not unchanged:
            return _Adapter(tracker)
    return tracker


def has_old_advance(tracker: object) -> bool:
    """Whether the tracker overrides `_advance`, and so keeps its estimate first in its state."""
    return cast(Any, type(tracker))._advance is not _UNCHANGED["_advance"]


class _Adapter:
    """Today's hooks in terms of a tracker's old methods."""

    def __init__(self, tracker: Any) -> None:
        self._tracker = tracker

    def initial_state(self, initial: Encoding) -> Any:
        return self._tracker._start(initial)

    def advance(self, r: Floats, state: Any) -> ArrayLike:
        if not has_old_advance(self._tracker):  # so its state need not be an array
            return self._tracker.advance(r, state)
        buffer = np.empty(len(r), EVENT_DTYPE)
        count = self._tracker._advance(r, state, buffer)
        if count == NOT_FINITE:
            refuse_non_finite(r)
        return buffer[:count].copy()

    def advance_unseen(self, samples: int, state: Any) -> None:
        self._tracker._skip(samples, state)

    def estimate_shots(self, r: Floats, initial: Masks, stops: Indices) -> Masks:
        estimates = np.empty((len(r), len(stops)), np.uint8)
        if self._tracker._shots(r, initial, stops, estimates) == NOT_FINITE:
            refuse_non_finite(r)
        return estimates

    def constructor_arguments(self) -> dict[str, Any]:
        return self._tracker._settings()
