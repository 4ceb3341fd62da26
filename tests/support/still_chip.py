"""A simulated chip on which nothing happens unless a test asks for it."""

from qcodes_parity.sim_backend import load_device
from qcodes_parity.sim_backend.chip import Chip

STILL = {"decay": 0, "excitation": 0, "preparation_error": 0, "readout_error": 0}


def still_chip(preset="published", **changes):
    """A tuned chip without jumps or drift."""
    device = {"preset": preset, "tuned": True, "drift": {"gain": 0, "offset": 0, "phase": 0}}
    device |= changes | {f"qubit{q}": STILL | changes.get(f"qubit{q}", {}) for q in (1, 2, 3)}
    return Chip(load_device(device), 5)
