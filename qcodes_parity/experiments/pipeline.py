"""Samples to events: the one path that both a live run and a replay take."""

import copy
import re
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from qcodes_parity._validation import Floats
from qcodes_parity.calibration import Calibration
from qcodes_parity.demodulation import FrontEnd, Normaliser
from qcodes_parity.encoding import Encoding
from qcodes_parity.errors import SettingsMismatchError
from qcodes_parity.theory.formulas import FILTERS
from qcodes_parity.trackers import DriftTracker, Tracker
from qcodes_parity.trackers.base import Events
from qcodes_parity.trackers.levels import Alarms, LevelWatch

_WORTH_A_THREAD = 50_000
TrackerChoice = str | Iterable[str | Tracker] | Mapping[str, str | Tracker] | None


@dataclass(frozen=True, eq=False)
class Tracked:
    """One block's samples from index `first`, with each estimate before it and its changes."""

    first: int
    r: Floats
    before: dict[str, Encoding]
    events: dict[str, Events]
    alarms: Alarms


class Pipeline:
    """Feeds fresh copies of the trackers, tells them of any gap, and watches the levels."""

    def __init__(self, trackers: Mapping[str, Tracker], calibration: Calibration) -> None:
        self.trackers = copy.deepcopy(dict(trackers))
        for tracker in self.trackers.values():
            tracker.reset()
        self.counts = dict.fromkeys(trackers, 0)
        self.samples = 0
        self._watch = LevelWatch(calibration.dt, calibration.tau)
        self._levels = self._watch.start()
        self._helper = ThreadPoolExecutor(1, "parity trackers")

    def feed(self, first: int, r: Floats) -> Tracked:
        before = {name: tracker.encoding for name, tracker in self.trackers.items()}
        if first > self.samples:
            self._watch.skip(self._levels)
            for tracker in self.trackers.values():
                tracker.skip(first - self.samples)
        leader, *others = self.trackers

        def the_rest() -> tuple[dict[str, Events], Alarms]:
            found = {name: self.trackers[name].update(r) for name in others}
            return found, self._watch.feed(r, self._levels)

        # The kernels release the GIL, so the first tracker can have a core to itself.
        finish = self._helper.submit(the_rest).result if len(r) >= _WORTH_A_THREAD else the_rest
        events = {leader: self.trackers[leader].update(r)}
        found, alarms = finish()
        events |= found
        alarms["sample"] += first
        self.counts = {name: count + len(events[name]) for name, count in self.counts.items()}
        self.samples = first + len(r)
        return Tracked(first, r, before, events, alarms)


def choose_trackers(
    choice: TrackerChoice, calibration: Calibration, initial: int | str = Encoding.III
) -> dict[str, Tracker]:
    """Names become trackers with the calibration's best settings; None is the paper's four."""
    items = FILTERS if choice is None else [choice] if isinstance(choice, str | Tracker) else choice
    pairs = (
        list(items.items())
        if isinstance(items, Mapping)
        else [(item if isinstance(item, str) else item.name, item) for item in items]
    )
    trackers: dict[str, Tracker] = {}
    for name, item in pairs:
        tracker = calibration.tracker(item, initial=initial) if isinstance(item, str) else item
        if name in trackers:
            raise ValueError(f"two trackers are named {name!r}; pass a dict with a name for each")
        if not re.fullmatch(r"\w[\w .=+-]*", name):
            raise ValueError(f"a tracker's name takes letters, digits and ' .=+-', got {name!r}")
        if abs(tracker.dt / calibration.dt - 1) > 1e-4:
            raise ValueError(f"{name} has dt = {tracker.dt:g} s, the samples {calibration.dt:g} s")
        trackers[name] = tracker
    if not trackers:
        raise ValueError("give at least one tracker")
    return trackers


def following_drift(
    trackers: Mapping[str, Tracker], calibration: Calibration
) -> dict[str, Tracker]:
    def wrapped(inner: Tracker) -> Tracker:
        return DriftTracker(
            dt=inner.dt,
            tau=calibration.tau,
            tracker=inner.name,
            options=inner.settings,
            initial=inner.initial,
        )

    return {name: t if isinstance(t, DriftTracker) else wrapped(t) for name, t in trackers.items()}


def normaliser_for(calibration: Calibration, front_end: FrontEnd) -> Normaliser:
    calibration._require_dt(front_end.dt)
    if any(channel.is_complex for channel in calibration.channels) and not front_end.is_complex:
        raise SettingsMismatchError("the calibration needs I and Q, but only I is digitized")
    weights = np.array([channel.weight for channel in calibration.channels])
    shifts = np.array([-channel.shift / channel.scale for channel in calibration.channels])
    return Normaliser(front_end, weights, shifts)
