"""Turning what a user names into trackers."""

import re
from collections.abc import Iterable, Mapping

from qcodes_parity.calibration import Calibration
from qcodes_parity.encoding import Encoding
from qcodes_parity.theory.formulas import FILTERS
from qcodes_parity.trackers import DriftTracker, Tracker

TrackerChoice = str | Iterable[str | Tracker] | Mapping[str, str | Tracker] | None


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
