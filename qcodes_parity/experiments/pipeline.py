"""Samples to events: the one path that both a live run and a replay take."""

import copy
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np

from qcodes_parity._validation import Floats
from qcodes_parity.calibration import Calibration
from qcodes_parity.encoding import Encoding
from qcodes_parity.trackers import Tracker
from qcodes_parity.trackers.events import Events
from qcodes_parity.trackers.flips import FlipFinder, Flips
from qcodes_parity.trackers.levels import KINDS as LEVEL_KINDS
from qcodes_parity.trackers.levels import Alarms, LevelWatch

_WORTH_A_THREAD = 50_000
_ECHO_TAUS = 15_000  # the level watch takes up to so long to notice


@dataclass(frozen=True, eq=False)
class TrackedBlock:
    """One block's samples from index `first`, with each estimate before it and its changes.

    `flips` holds those that have lasted long enough by its end, which may have begun before it.
    """

    first: int
    r: Floats
    before: dict[str, Encoding]
    events: dict[str, Events]
    alarms: Alarms
    flips: dict[str, Flips] = field(default_factory=dict)


class Pipeline:
    """Feeds fresh copies of the trackers, tells them of any gap, and watches the levels."""

    def __init__(self, trackers: Mapping[str, Tracker], calibration: Calibration) -> None:
        self.trackers = copy.deepcopy(dict(trackers))
        for tracker in self.trackers.values():
            tracker.reset()
        self.counts = dict.fromkeys(trackers, 0)
        self.flip_counts = dict.fromkeys(trackers, 0)
        self.samples = 0
        self._finders = {n: FlipFinder.for_tracker(t, calibration) for n, t in trackers.items()}
        self._watch = LevelWatch(calibration.dt, calibration.tau)
        self._levels = self._watch.start()
        self._echo_samples = _ECHO_TAUS * calibration.tau.max() / calibration.dt
        self._explained_until = [-1.0, -1.0]
        self._helper = ThreadPoolExecutor(1, "parity trackers")

    def feed(self, first: int, r: Floats, raised: Alarms | None = None) -> TrackedBlock:
        """`raised` holds alarms that were found before normalising, counted from `first`."""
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
        if raised is not None and len(raised):
            alarms = np.sort(np.concatenate([alarms, raised]), order=["sample", "channel"])
        alarms["sample"] += first
        alarms = self._without_echoes(alarms)
        self.counts = {name: count + len(events[name]) for name, count in self.counts.items()}
        self.samples = first + len(r)
        flips = {n: self._finders[n].feed(found, self.samples, r) for n, found in events.items()}
        self.flip_counts = {name: n + len(flips[name]) for name, n in self.flip_counts.items()}
        return TrackedBlock(first, r, before, events, alarms, flips)

    def _without_echoes(self, alarms: Alarms) -> Alarms:
        """Once I and Q have shown the cause, that the levels no longer fit is no news."""
        is_news = np.ones(len(alarms), bool)
        for row, (sample, channel, kind, _) in enumerate(alarms.tolist()):
            if kind.decode() in LEVEL_KINDS:
                is_news[row] = sample > self._explained_until[channel]
            else:
                self._explained_until[channel] = sample + self._echo_samples
        return alarms[is_news]
