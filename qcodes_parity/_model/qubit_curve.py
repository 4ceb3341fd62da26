"""A tunable qubit's pi pulse as a function of the flux biases."""

from typing import Self

import numpy as np
import pydantic
from scipy.interpolate import CubicSpline

from qcodes_parity._util.config import ChipFrequency, Number, Positive, Settings


class QubitCurve(Settings):
    """A table against the bias of the qubit's own line, with cubic splines between its points.

    Attributes:
        bias: Rising, in the line's unit.
        frequency: The qubit's, in Hz, at each bias.
        amplitude: Its pi pulse's, in the sequencer's unit; None leaves the amplitude alone.
        crosstalk: The share of the other line's bias, counted from `other_bias`, that adds to it.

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
        """The frequency and amplitude; beyond the table, those at its end.

        Args:
            bias: Of the qubit's own line.
            other: Of the other line; by default `other_bias`.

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
