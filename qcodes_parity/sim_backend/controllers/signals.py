"""What is read back from a controller's program: pulses, tones and integration windows.

Times are in seconds from the program's start, frequencies in Hz, and amplitudes in shares of the
controller's full scale.
"""

from dataclasses import dataclass

import numpy as np

from qcodes_parity._numeric.arrays import Complexes, Floats


@dataclass(frozen=True, eq=False)
class Burst:
    """A pulse that leaves a port at each of `starts`.

    Its signal is `samples`, at `rate` per second, times exp(2 pi i `carrier` t).
    """

    samples: Complexes
    rate: float
    carrier: float
    starts: Floats

    @property
    def duration(self) -> float:
        return len(self.samples) / self.rate


@dataclass(frozen=True, eq=False)
class Steady:
    """A tone of one amplitude, from each of `starts` to each of `stops`."""

    amplitude: float
    frequency: float
    starts: Floats
    stops: Floats


@dataclass(frozen=True, eq=False)
class Windows:
    """Where one integrator listens: from each of `starts`, with `(length,)` weights at `rate`.

    It gives the mean of the signal * conj(`weights`), in the frame of `carrier`.
    """

    starts: Floats
    weights: Complexes
    rate: float
    carrier: float

    @property
    def frequency(self) -> float:
        """The frequency to which the integrator listens: the carrier plus the weights' rotation."""
        angle_per_sample = np.angle(np.vdot(self.weights[:-1], self.weights[1:]))
        return float(self.carrier + angle_per_sample * self.rate / (2 * np.pi))
