"""Samples to events: the one path that both a live run and a replay take."""

import copy
import re
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._validation import Floats
from qcodes_parity.calibration import Calibration
from qcodes_parity.demodulation import FrontEnd, Normaliser
from qcodes_parity.encoding import Encoding
from qcodes_parity.errors import SettingsMismatchError
from qcodes_parity.storage.run_writer import ALARM_DTYPE
from qcodes_parity.theory.formulas import FILTERS
from qcodes_parity.trackers import Tracker
from qcodes_parity.trackers.base import Events

_WORTH_A_THREAD = 50_000
TrackerChoice = str | Iterable[str | Tracker] | Mapping[str, str | Tracker] | None


@dataclass(frozen=True, eq=False)
class Tracked:
    """One block's samples from index `first`, with each estimate before it and its changes."""

    first: int
    r: Floats
    before: dict[str, Encoding]
    events: dict[str, Events]
    alarms: NDArray[np.void]


class Pipeline:
    """Feeds fresh copies of the trackers, telling them of any gap."""

    def __init__(self, trackers: Mapping[str, Tracker]) -> None:
        self.trackers = copy.deepcopy(dict(trackers))
        for tracker in self.trackers.values():
            tracker.reset()
        self.counts = dict.fromkeys(trackers, 0)
        self.samples = 0
        self._helper = ThreadPoolExecutor(1, "parity trackers")

    def feed(self, first: int, r: Floats) -> Tracked:
        alarms = np.empty(0, ALARM_DTYPE)
        before = {name: tracker.encoding for name, tracker in self.trackers.items()}

        def run(names: list[str]) -> dict[str, Events]:
            for name in names:
                self.trackers[name].skip(first - self.samples)
            return {name: self.trackers[name].update(r) for name in names}

        names = list(self.trackers)
        if len(names) > 1 and len(r) >= _WORTH_A_THREAD:
            others = self._helper.submit(run, names[1:])  # the kernels release the GIL
            events = run(names[:1]) | others.result()
        else:
            events = run(names)
        self.counts = {name: self.counts[name] + len(events[name]) for name in names}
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


def normaliser_for(calibration: Calibration, front_end: FrontEnd) -> Normaliser:
    calibration.require_dt(front_end.dt)
    if any(channel.is_complex for channel in calibration.channels) and not front_end.is_complex:
        raise SettingsMismatchError("the calibration needs I and Q, but only I is digitized")
    weights = np.array([channel.weight for channel in calibration.channels])
    shifts = np.array([-channel.shift / channel.scale for channel in calibration.channels])
    return Normaliser(front_end, weights, shifts)
