"""Normalised samples in, encodings out."""

from qcodes_parity.trackers.base import Tracker, encodings_at
from qcodes_parity.trackers.bayesian import BayesianTracker, WonhamTracker
from qcodes_parity.trackers.boxcar import BoxcarTracker, DoubleThresholdTracker, HalfBoxcarTracker
from qcodes_parity.trackers.registry import make_tracker

__all__ = [
    "BayesianTracker",
    "BoxcarTracker",
    "DoubleThresholdTracker",
    "HalfBoxcarTracker",
    "Tracker",
    "WonhamTracker",
    "encodings_at",
    "make_tracker",
]
