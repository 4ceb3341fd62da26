"""A tunable qubit's pi pulse as a function of the flux biases."""

from typing import Self

import numpy as np
import pydantic
from scipy.interpolate import CubicSpline

from qcodes_parity._util.config import ChipFrequency, Number, Positive, Settings


class QubitCurve(Settings):
    """A qubit's frequency and pi pulse against its own flux line's bias, as a table.

    Between the points of the table, the values come from cubic splines.

    Attributes:
        bias: The biases, rising, in the line's unit.
        frequency: The qubit's frequency at each bias, in Hz.
        amplitude: The pi pulse's amplitude at each bias, in the sequencer's unit. None leaves the
            amplitude alone.
        crosstalk: The share of a change in the other line's bias that adds to this line's.
        other_bias: The other line's bias for which the table holds.

    Example:
        >>> curve = QubitCurve(bias=[0, 0.1, 0.2], frequency=["5.4 GHz", "5.39 GHz", "5.36 GHz"])
        >>> round(curve.at(0.15)[0])
        5377500000
    """

    bias: tuple[Number, ...]
    frequency: tuple[ChipFrequency, ...]
    amplitude: tuple[Positive, ...] | None = None
    crosstalk: Number = 0.0
    other_bias: Number = 0.0

    @pydantic.model_validator(mode="after")
    def _is_a_table(self) -> Self:
        columns = [self.frequency] if self.amplitude is None else [self.frequency, self.amplitude]
        if len(self.bias) < 2 or any(len(column) != len(self.bias) for column in columns):
            raise ValueError("give two biases or more, and one frequency and amplitude for each")
        if np.any(np.diff(self.bias) <= 0):
            raise ValueError("the biases must rise")
        return self

    def at(self, bias: float, other: float | None = None) -> tuple[float, float | None]:
        """The frequency and amplitude at a bias. Beyond the table, they are those at its end.

        Args:
            bias: The bias of the qubit's own line.
            other: The bias of the other line; by default `other_bias`.

        Returns:
            The frequency in Hz, and the amplitude if the curve has one.
        """
        if other is not None:
            bias += self.crosstalk * (other - self.other_bias)
        bias = min(max(bias, self.bias[0]), self.bias[-1])
        frequency = float(CubicSpline(self.bias, self.frequency)(bias))
        if self.amplitude is None:
            return frequency, None
        return frequency, float(CubicSpline(self.bias, self.amplitude)(bias))
