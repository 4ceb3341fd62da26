"""The numbers that turn one channel's raw samples into r.

`_signal.projection` puts them together with the unmixing of crosstalk.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.config import NonNegative, Positive, Settings
from qcodes_parity._util.validation import numeric
from qcodes_parity.results import Cell, Quantity


class ChannelCalibration(Settings):
    """r = (Re(raw * exp(-i angle)) - shift) / scale, with a standard error for each number.

    Attributes:
        angle: The direction in the IQ plane that is read, in radians, pointing to the even level;
            0 or pi for real signals. It lies along the line from odd to even, unless the noise is
            larger in some directions than in others.
        shift: The middle between the two levels along that direction, in the units of `raw`.
        scale: Half the distance between the levels, in the same units.
        tau: Seconds, defined by Var(mean of r over T) = tau / T for long T.
        is_complex: Whether `raw` is I + iQ.
        noise_filter: Autoregressive coefficients of the noise; none if it is white.
    """

    angle: float
    shift: float
    scale: Positive
    tau: Positive
    angle_error: NonNegative = 0.0
    shift_error: NonNegative = 0.0
    scale_error: NonNegative = 0.0
    tau_error: NonNegative = 0.0
    is_complex: bool = False
    noise_filter: tuple[float, ...] = ()

    @property
    def weight(self) -> complex:
        """The factor exp(-i angle) / scale, with which r = Re(weight * raw) - shift / scale."""
        return complex(math.cos(self.angle), -math.sin(self.angle)) / self.scale

    def apply(self, raw: ArrayLike) -> Floats:
        """Normalise raw samples of any shape, so that even parity is +1 and odd is -1."""
        samples = numeric("raw", raw)
        if np.iscomplexobj(samples) != self.is_complex:
            expected = "complex I + iQ" if self.is_complex else "real"
            found = "real" if self.is_complex else "complex"
            raise ValueError(f"this was calibrated on {expected} samples, but raw is {found}")
        weight = self.weight if self.is_complex else self.weight.real
        return np.asarray((samples * weight).real - self.shift / self.scale, float)


def channel_quantities(channel: ChannelCalibration) -> dict[str, Cell]:
    """The channel's angle, shift, scale and tau, with their errors and units, for a report."""
    units = {"angle": "rad", "shift": "", "scale": "", "tau": "s"}
    return {
        name: Quantity(getattr(channel, name), getattr(channel, f"{name}_error"), unit)
        for name, unit in units.items()
    }
