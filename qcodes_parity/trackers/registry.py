"""Trackers by the names that commands and run files use."""

from typing import Any

from qcodes_parity._validation import unknown
from qcodes_parity.trackers.base import Tracker
from qcodes_parity.trackers.bayesian import BayesianTracker, WonhamTracker
from qcodes_parity.trackers.boxcar import BoxcarTracker, DoubleThresholdTracker, HalfBoxcarTracker
from qcodes_parity.trackers.drift import DriftTracker
from qcodes_parity.trackers.exponential import ExponentialTracker
from qcodes_parity.trackers.resonator import ResonatorTracker

_CLASSES: tuple[type[Tracker], ...] = (
    BayesianTracker,
    WonhamTracker,
    BoxcarTracker,
    HalfBoxcarTracker,
    DoubleThresholdTracker,
    ExponentialTracker,
    ResonatorTracker,
)
TRACKERS = {kind.name: kind for kind in _CLASSES}


def tracker_class(name: str) -> type[Tracker]:
    if name not in TRACKERS:
        raise ValueError(unknown("tracker", name, TRACKERS))
    return TRACKERS[name]


def make_tracker(name: str, **settings: Any) -> Tracker:
    """Build the tracker called `name`, such as "half-boxcar", from its constructor's arguments."""
    return (DriftTracker if name == DriftTracker.name else tracker_class(name))(**settings)
