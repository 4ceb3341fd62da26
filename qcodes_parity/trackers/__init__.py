"""Trackers: filters that take the normalised parity signals r, and estimate the encoding.

All share the interface of `Tracker`, from which a laboratory's own also derives.
"""

from qcodes_parity.trackers.base import Tracker
from qcodes_parity.trackers.bayesian import BayesianTracker, WonhamTracker
from qcodes_parity.trackers.boxcar import BoxcarTracker, DoubleThresholdTracker, HalfBoxcarTracker
from qcodes_parity.trackers.drift import DriftTracker
from qcodes_parity.trackers.events import EVENT_DTYPE, encodings_at
from qcodes_parity.trackers.exponential import ExponentialTracker
from qcodes_parity.trackers.fixed_point import FixedPointTracker
from qcodes_parity.trackers.registry import make_tracker
from qcodes_parity.trackers.resonator import ResonatorTracker
from qcodes_parity.trackers.smoothing import Smoother
from qcodes_parity.trackers.tuning import final_estimates, tune_tracker

__all__ = [
    "EVENT_DTYPE",
    "BayesianTracker",
    "BoxcarTracker",
    "DoubleThresholdTracker",
    "DriftTracker",
    "ExponentialTracker",
    "FixedPointTracker",
    "HalfBoxcarTracker",
    "ResonatorTracker",
    "Smoother",
    "Tracker",
    "WonhamTracker",
    "encodings_at",
    "final_estimates",
    "make_tracker",
    "tune_tracker",
]
