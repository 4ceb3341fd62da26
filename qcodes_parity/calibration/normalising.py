"""A calibration applied to a digitizer's stream."""

import numpy as np

from qcodes_parity.calibration.model import Calibration, require_dt
from qcodes_parity.demodulation import FrontEnd, Normaliser
from qcodes_parity.errors import SettingsMismatchError


def normaliser_for(calibration: Calibration, front_end: FrontEnd) -> Normaliser:
    require_dt(calibration, front_end.dt)
    if any(channel.is_complex for channel in calibration.channels) and not front_end.is_complex:
        raise SettingsMismatchError("the calibration needs I and Q, but only I is digitized")
    weights = np.array([channel.weight for channel in calibration.channels])
    shifts = np.array([-channel.shift / channel.scale for channel in calibration.channels])
    return Normaliser(front_end, weights, shifts)
