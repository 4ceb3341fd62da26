"""Acquire, normalise, track, save."""

from qcodes_parity.experiments.checking import check_station
from qcodes_parity.experiments.comparison import ComparisonExperiment, compare_trackers
from qcodes_parity.experiments.injection import InjectionExperiment
from qcodes_parity.experiments.memory import MemoryExperiment
from qcodes_parity.experiments.meter import ParityMeter
from qcodes_parity.experiments.offline import Replay
from qcodes_parity.experiments.replaying import replay, replay_many
from qcodes_parity.experiments.tracking import TrackingExperiment

__all__ = [
    "ComparisonExperiment",
    "InjectionExperiment",
    "MemoryExperiment",
    "ParityMeter",
    "Replay",
    "TrackingExperiment",
    "check_station",
    "compare_trackers",
    "replay",
    "replay_many",
]
