"""The numbers that turn one channel's raw samples into r."""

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
        angle: The quadrature, towards the even level; 0 or pi for real signals. It lies along the
            line from odd to even, unless the noise is elongated.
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
        """w in r = Re(w * raw) - shift / scale."""
        return complex(math.cos(self.angle), -math.sin(self.angle)) / self.scale

    def apply(self, raw: ArrayLike) -> Floats:
        """Normalise raw samples of any shape, so that even parity is +1 and odd is -1."""
        samples = numeric("raw", raw)
        if np.iscomplexobj(samples) != self.is_complex:
            kinds = ("complex I + iQ", "real") if self.is_complex else ("real", "complex")
            raise ValueError("this was calibrated on {} samples, but raw is {}".format(*kinds))
        weight = self.weight if self.is_complex else self.weight.real
        return np.asarray((samples * weight).real - self.shift / self.scale, float)


def channel_quantities(channel: ChannelCalibration) -> dict[str, Cell]:
    """The four numbers with their errors and units."""
    units = {"angle": "rad", "shift": "", "scale": "", "tau": "s"}
    return {
        name: Quantity(getattr(channel, name), getattr(channel, f"{name}_error"), unit)
        for name, unit in units.items()
    }
