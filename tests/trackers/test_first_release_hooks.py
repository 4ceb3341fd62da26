"""The first release's private hooks work in both directions: overridden, and called."""

import numpy as np
import pytest

from qcodes_parity.trackers import BoxcarTracker, Tracker, base
from qcodes_parity.trackers.base import EVENT_DTYPE, NOT_FINITE
from qcodes_parity.trackers.first_release import OLD_NAMES, hooks_of
from qcodes_parity.trackers.registry import STOCK

SETTINGS = {"dt": 1.0, "box": 4.0}
R = np.repeat([[1.0, 1.0], [-1.0, 1.0], [-1.0, -1.0]], 8, axis=0)


def everything_it_does(tracker):
    events = tracker.update(R[:14]).tolist()
    tracker.skip(3)
    events += tracker.update(R[14:]).tolist()
    shots = tracker.track_shots(R[None], at=[8, 24]).tolist()
    return events, tracker.encoding, shots, tracker.settings


@pytest.mark.parametrize("hook", OLD_NAMES.values())
def test_an_overridden_hook_is_called_and_reaches_its_stock_parent(hook):
    calls = []

    def passed_on(self, *arguments):
        calls.append(hook)
        return getattr(super(kind, self), hook)(*arguments)

    kind = type("Old", (BoxcarTracker,), {hook: passed_on})
    assert everything_it_does(kind(**SETTINGS)) == everything_it_does(BoxcarTracker(**SETTINGS))
    assert calls


def test_the_hooks_can_be_called_on_a_stock_tracker():
    stock = BoxcarTracker(**SETTINGS)
    events = np.empty(len(R), EVENT_DTYPE)
    count = stock._advance(R, stock._start(stock.initial), events)
    assert events[:count].tolist() == stock.update(R).tolist() == [(11, 4), (19, 5)]
    assert stock._settings() == {"box": 4.0}


def test_one_old_hook_goes_with_a_state_of_any_kind():
    class Mixed(Tracker):
        def _start(self, initial):
            return {}

        def advance(self, r, state):
            return (r < 0) @ [4, 1]

    assert Mixed(1.0).update(R).tolist() == [(8, 4), (16, 5)]


def test_an_old_hook_may_refuse_a_block():
    class Overflowing(BoxcarTracker):
        def _advance(self, r, state, events):
            return NOT_FINITE

        def _shots(self, r, initial, stops, estimates):
            return NOT_FINITE

    tracker = Overflowing(**SETTINGS)
    with pytest.raises(ValueError, match="overflows"):
        tracker.update(R)
    with pytest.raises(ValueError, match="overflows"):
        tracker.track_shots(R[None])
    assert tracker.samples == 0


@pytest.mark.parametrize("kind", STOCK.values())
def test_no_stock_tracker_needs_the_adapter(kind):
    tracker = kind.__new__(kind)
    assert hooks_of(tracker) is tracker


def test_the_first_releases_names_are_still_in_base():
    names = "EVENT_DTYPE Events Floats Indices Masks NOT_FINITE"
    names += " as_masks as_samples changes_of encodings_at read_stops"
    assert [name for name in names.split() if not hasattr(base, name)] == []
