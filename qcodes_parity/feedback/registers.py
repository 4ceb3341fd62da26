"""The gateware's registers, with their values for a calibration and a twin."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qcodes_parity._model.parts import Unmixing
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._signal.normalising import normalise
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.feedback.controllers import GatewareController
from qcodes_parity.trackers.fixed_arithmetic import UNIT

if TYPE_CHECKING:
    from qcodes_parity._model.calibration import CalibrationData

ADDRESS_BITS = 5
SHIFTS = (8, 12, 16, 20)
_PARTS = ("i12", "q12", "i23", "q23")
_MOST_WEIGHT = 2**17 - 1
_LEAST_WEIGHT = 2**10
_FULL_SCALE = 2**15
_OWN = {
    "half": (14, False, "steps in the first half of a box"),
    "box": (14, False, "steps in a box; 2 or more"),
    "limit": (28, True, "the second threshold, as a box's sum"),
    "share": (16, False, "of each step in the filter, over 65,536"),
    "low": (17, True, "threshold, as a step's sum"),
    "high": (17, True, "threshold, as a step's sum"),
    "middle": (17, True, "threshold, as a step's sum"),
    "gain12": (17, False, "32,768 dt / tau of channel 12"),
    "gain23": (17, False, "32,768 dt / tau of channel 23"),
    "cost1": (10, False, "-64 ln of qubit 1's odds of a flip in one step"),
    "cost2": (10, False, "the same of qubit 2"),
    "cost3": (10, False, "the same of qubit 3"),
    "margin": (10, False, "64 ln of the odds at which pulses are sent; 1 or more"),
}


class Register(NamedTuple):
    value: int
    bits: int
    is_signed: bool
    meaning: str


def registers_for(
    calibration: "CalibrationData", controller: GatewareController
) -> dict[str, Register]:
    """In the order of their addresses."""
    tracker = controller.tracker
    registers = {}
    for name, row, channel in zip(
        CHANNELS, _projection(calibration), calibration.channels, strict=True
    ):
        if abs(channel.shift) + channel.scale >= 2**0.5 * _FULL_SCALE:
            raise ValueError(f"channel {name}'s levels are over the limit of the inputs' 16 bits")
        weights = [np.rint(row[:4] * UNIT * 2.0**bits) for bits in SHIFTS]
        fitting = [k for k, own in enumerate(weights) if abs(own).max() <= _MOST_WEIGHT]
        if not fitting or abs(weights[fitting[-1]]).max() < _LEAST_WEIGHT or abs(row[4]) >= 2**15:
            raise ValueError(
                f"channel {name} has {channel.scale:.3g} codes for each unit of r and its middle "
                f"at {channel.shift:.3g}; the limits are 0.5 codes, and 32,768 times those"
            )
        for part, weight in zip(_PARTS, weights[fitting[-1]], strict=True):
            registers[f"r{name}_{part}"] = Register(
                int(weight), 18, True, f"weight of {part.upper()}"
            )
        meaning = "the weighted sum is shifted right by 8 + 4 times this"
        registers[f"r{name}_shift"] = Register(fitting[-1], 2, False, meaning)
        meaning = "is then added, to give 256 r"
        registers[f"r{name}_offset"] = Register(round(row[4] * UNIT), 24, True, meaning)
    registers["stride"] = Register(tracker.stride, 5, False, "samples in a step; 1 to 16")
    registers["initial"] = Register(int(tracker.initial), 3, False, "the encoding at a reset")
    meaning = "steps between the one that sends a pulse and the first that shows it; up to 62"
    registers["arrival"] = Register(controller.arrival, 6, False, meaning)
    return registers | {
        name: Register(value, *_OWN[name]) for name, value in tracker.registers.items()
    }


def as_in_the_gateware(
    calibration: "CalibrationData", registers: dict[str, Register]
) -> "CalibrationData":
    """With just the rounded projection, so that a twin behind it sees the FPGA's own integers."""
    matrix = np.zeros((4, 4))
    offset = np.zeros(4)
    for k, name in enumerate(CHANNELS):
        unit = UNIT * 2.0 ** SHIFTS[registers[f"r{name}_shift"].value]
        matrix[2 * k] = [registers[f"r{name}_{part}"].value / unit for part in _PARTS]
        offset[2 * k] = registers[f"r{name}_offset"].value / UNIT
    plain = {"angle": 0.0, "shift": 0.0, "scale": 1.0, "shift_error": 0.0, "scale_error": 0.0}
    changes = {
        "channels": tuple(channel.model_copy(update=plain) for channel in calibration.channels),
        "unmixing": Unmixing.model_validate({"matrix": matrix.tolist(), "offset": offset.tolist()}),
    }
    return calibration.model_copy(
        update={**changes, "spurs": (), "landmarks": None, "data_file": None}
    )


def codes_for(calibration: "CalibrationData", r: Floats) -> np.ndarray:
    """`(n, 4)` codes that would give about these samples."""
    rows = _projection(calibration)
    codes = (r - rows[:, 4]) @ np.linalg.pinv(rows[:, :4]).T
    return np.rint(codes).clip(-_FULL_SCALE, _FULL_SCALE - 1).astype(np.int16)


def _projection(calibration: "CalibrationData") -> Floats:
    """Each channel's r is its row times I12, Q12, I23, Q23 and 1."""
    codes = np.vstack([np.eye(4), np.zeros(4)]).view(complex)
    raw = codes if calibration.channels[0].is_complex else codes.real
    r = normalise(calibration, raw, remove_spurs=False)
    return np.vstack([r[:4] - r[4], r[4]]).T
