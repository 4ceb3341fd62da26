"""A simulated chip, and instruments attached to it."""

from qcodes_parity.sim_backend.instruments import (
    SimulatedChip,
    SimulatedDigitizer,
    SimulatedSequencer,
)
from qcodes_parity.sim_backend.model import DeviceModel
from qcodes_parity.sim_backend.presets import load_device
from qcodes_parity.sim_backend.rack.clients import RackAlazar, RackSequencer
from qcodes_parity.sim_backend.rack.rack import RehearsalRack
from qcodes_parity.sim_backend.station import simulated_station

__all__ = [
    "DeviceModel",
    "RackAlazar",
    "RackSequencer",
    "RehearsalRack",
    "SimulatedChip",
    "SimulatedDigitizer",
    "SimulatedSequencer",
    "load_device",
    "simulated_station",
]
