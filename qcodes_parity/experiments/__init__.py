"""Acquire, normalise, track, save."""

from qcodes_parity.experiments.checking import check_station
from qcodes_parity.experiments.meter import ParityMeter
from qcodes_parity.experiments.replaying import Replay, replay_run
from qcodes_parity.experiments.tracking import TrackingExperiment

__all__ = ["ParityMeter", "Replay", "TrackingExperiment", "check_station", "replay_run"]
