"""Samples to events: the one path that both a live run and a replay take."""

import copy
import itertools
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from qcodes_parity._analysis.flips import FLIP_DTYPE, FlipFinder, Flips
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._signal.cuts import Cut
from qcodes_parity._signal.level_watch import KINDS as LEVEL_KINDS
from qcodes_parity._signal.level_watch import Alarms, LevelWatch
from qcodes_parity._signal.normalising import Normalised
from qcodes_parity._signal.samples import Samples
from qcodes_parity._util.units import format_quantity
from qcodes_parity.calibration import Calibration
from qcodes_parity.encoding import Encoding
from qcodes_parity.experiments.relay import THREADS, Relay, Turns
from qcodes_parity.trackers import Tracker
from qcodes_parity.trackers.base import cut_of, update_with
from qcodes_parity.trackers.events import EVENT_DTYPE, Events, Masks
from qcodes_parity.trackers.judging import blind_estimates

_ECHO_TAUS = 15_000  # the level watch takes up to so long to notice


@dataclass(frozen=True, eq=False)
class TrackedBlock:
    """One block's samples from index `first`, with each estimate before it and its changes.

    `flips` holds those that have lasted long enough by its end, which may have begun before it.
    If it is made of shots, `estimates` holds the last of each.
    """

    first: int
    samples: Samples
    before: dict[str, Encoding]
    events: dict[str, Events]
    alarms: Alarms
    flips: dict[str, Flips] = field(default_factory=dict)
    estimates: dict[str, Masks] = field(default_factory=dict)

    @property
    def r(self) -> Floats:
        return self.samples.r

    @property
    def end(self) -> int:
        return self.first + len(self.samples)


def cuts_for(trackers: Mapping[str, Tracker], calibration: Calibration) -> list[Cut]:
    """The sums that spare a pipeline from reading each sample."""
    cuts = [LevelWatch(calibration.dt, calibration.tau).cut, *map(cut_of, trackers.values())]
    return [cut for cut in cuts if cut]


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
        self._end = 0
        self.relay = Relay(len(trackers) + 2)

    def feed_all(self, blocks: Iterable[Normalised]) -> Generator[TrackedBlock, None, None]:
        """In order, with a few under way at a time. The pipeline takes no more afterwards."""
        under_way: deque[Future[TrackedBlock]] = deque()
        try:
            for block in blocks:
                under_way.append(self.relay.begin(partial(self._track_ready, block)))
                if len(under_way) > THREADS:
                    yield self.finish(under_way.popleft().result())
            while under_way:
                yield self.finish(under_way.popleft().result())
        finally:
            self.relay.close()

    def reads_only(self, cuts: Collection[Cut]) -> bool:
        """Whether these sums spare it from reading each sample."""
        return all(cut in cuts for cut in (self._watch.cut, *map(cut_of, self.trackers.values())))

    def samples_at_once(self, cuts: Collection[Cut]) -> int:
        """Enough to make Python's share small; fewer where r takes memory, and may take long."""
        return 1 << 21 if self.reads_only(cuts) else 1 << 20

    def track(self, normalise: Callable[[], Normalised], turns: Turns) -> TrackedBlock:
        """A job for `relay`, whose result then goes to `finish`."""
        with turns.next_stage():
            first, samples, raised = normalise()
            lost = max(first - self._end, 0)
            self._end = first + len(samples)
        if not self.reads_only(samples.binned):
            samples.make_all()  # between turns, so that it holds up no other block
        with turns.next_stage():
            alarms = self._all_alarms(first, self._level_alarms(lost, samples), raised)
        block = TrackedBlock(first, samples, {}, {}, alarms)
        for name, tracker in self.trackers.items():
            with turns.next_stage():
                block.before[name] = tracker.encoding
                self._follow(name, lost, block)
        return block

    def finish(self, block: TrackedBlock) -> TrackedBlock:
        self.samples = block.end
        self.counts = {name: n + len(block.events[name]) for name, n in self.counts.items()}
        self.flip_counts = {
            name: n + len(block.flips[name]) for name, n in self.flip_counts.items()
        }
        return block

    def _track_ready(self, block: Normalised, turns: Turns) -> TrackedBlock:
        return self.track(lambda: block, turns)

    def _follow(self, name: str, lost: int, block: TrackedBlock) -> None:
        tracker = self.trackers[name]
        if lost:
            tracker.skip(lost)
        block.events[name] = update_with(tracker, block.samples)
        block.flips[name] = self._finders[name].feed(block.events[name], block.end, block.samples)

    def _level_alarms(self, lost: int, samples: Samples) -> Alarms:
        if lost:
            self._watch.skip(self._levels)
        if self._watch.cut in samples.binned:
            return self._watch.judge(samples.binned[self._watch.cut], self._levels)
        return self._watch.feed(samples.r, self._levels)

    def _all_alarms(self, first: int, alarms: Alarms, raised: Alarms | None) -> Alarms:
        """`raised` holds those that were found before normalising, counted from `first`."""
        if raised is not None and len(raised):
            alarms = np.sort(np.concatenate([alarms, raised]), order=["sample", "channel"])
        alarms["sample"] += first
        return self._without_echoes(alarms)

    def _without_echoes(self, alarms: Alarms) -> Alarms:
        """Once I and Q have shown the cause, that the levels no longer fit is no news."""
        is_news = np.ones(len(alarms), bool)
        for row, (sample, channel, kind, _) in enumerate(alarms.tolist()):
            if kind.decode() in LEVEL_KINDS:
                is_news[row] = sample > self._explained_until[channel]
            else:
                self._explained_until[channel] = sample + self._echo_samples
        return alarms[is_news]


class ShotPipeline(Pipeline):
    """For blocks of whole shots, end to end. Every tracker starts afresh in each."""

    def __init__(
        self, trackers: Mapping[str, Tracker], calibration: Calibration, samples: int
    ) -> None:
        super().__init__(trackers, calibration)
        self._length = samples
        for name, tracker in trackers.items():
            if tracker.name == "drift":
                raise ValueError(f"{name} cannot follow drift, since it starts afresh in each shot")
            if round(tracker.decision_period / tracker.dt) > samples:
                raise ValueError(
                    f"{name} decides once in {format_quantity(tracker.decision_period, 's')}, and "
                    f"so never within shots of {format_quantity(samples * tracker.dt, 's')}"
                )

    def _follow(self, name: str, lost: int, block: TrackedBlock) -> None:
        tracker = self.trackers[name]
        shots = block.r.reshape(-1, self._length, 2)
        block.events[name], block.flips[name] = self._each_shot(name, block.first, shots)
        block.estimates[name] = blind_estimates(tracker, shots, tracker.initial)

    def _each_shot(self, name: str, first: int, shots: Floats) -> tuple[Events, Flips]:
        """Going back to the prepared state is an event, but no flip."""
        tracker = self.trackers[name]
        finder = self._finders[name]
        events = [np.empty(0, EVENT_DTYPE)]
        flips = [np.empty(0, FLIP_DTYPE)]
        for start, shot in zip(itertools.count(first, self._length), shots, strict=False):
            last = tracker.encoding
            tracker.reset()
            found = tracker.update(shot)
            found["sample"] += start
            finder.restart(tracker.initial, start)
            flips.append(finder.feed(found, start + self._length, Samples(shot)))
            if last != tracker.initial and not (len(found) and found["sample"][0] == start):
                events.append(np.array([(start, tracker.initial)], EVENT_DTYPE))
            events.append(found)
        return np.concatenate(events), np.concatenate(flips)


def pipeline_for(
    trackers: Mapping[str, Tracker], calibration: Calibration, shot_samples: int | None
) -> Pipeline:
    if shot_samples:
        return ShotPipeline(trackers, calibration, shot_samples)
    return Pipeline(trackers, calibration)
