"""Acquire, normalise, track, save."""

from qcodes_parity.experiments.replaying import Replay, replay_run
from qcodes_parity.experiments.tracking import TrackingExperiment

__all__ = ["Replay", "TrackingExperiment", "replay_run"]
