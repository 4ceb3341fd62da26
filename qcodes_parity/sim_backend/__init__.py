"""A simulated chip, and instruments attached to it. docs/simulator.md describes the model.

To follow a signal, read the modules in this order:

- `device` holds a device's parameters, and `presets` the ready-made devices.
- `physics` turns parameters and settings into frequencies, dispersive shifts and steady fields.
- `pulses` describes pi pulses, and `light` what the photons do to the qubits.
- `qubits` judges pulses and draws jumps; `chain` and `paramp` turn the states into ADC codes.
- `chip` plays shots and streams on those, while `slow` moves the flux as its clock runs.
- `instruments` and `station` put the chip behind QCoDeS instruments.

`truth` and `scoring` judge results against the chip's true values. `controllers` and `rack` put
the chip behind the drivers of real instruments.
"""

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
