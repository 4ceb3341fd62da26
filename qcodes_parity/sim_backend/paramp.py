"""A parametric amplifier: its band, and the one quadrature that it may favour."""

import math
from typing import NamedTuple

import numpy as np

from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity.sim_backend.device import ParametricAmplifier


class Paramp(NamedTuple):
    """What one channel's parametric amplifier does at the pump's present frequency.

    Attributes:
        response: The complex gain, relative to that at the centre of the band.
        excess_noise: The factor by which the noise power, referred to the input, exceeds that at
            the centre of the band.
        axis: The amplified quadrature in the plane of the codes, as a complex number of size 1.
        weak_signal: The signal's gain on the other quadrature, relative to that on the axis.
        weak_noise: The same ratio for the standard deviation of the noise.
    """

    response: complex
    excess_noise: float
    axis: complex
    weak_signal: float
    weak_noise: float

    @property
    def is_phase_sensitive(self) -> bool:
        return self.weak_signal < 1


def paramp_at(amplifier: ParametricAmplifier, frequency: float) -> Paramp:
    """The amplifier for a signal of this frequency in Hz.

    The band is the single pole 1 / (1 + 2i (frequency - centre) / width). A phase-sensitive
    amplifier squeezes one quadrature by as much as it amplifies the other. Noise from its input is
    treated as the signal is, whereas the `later_noise` is the same everywhere.
    """
    response = 1 + 0j
    if amplifier.centre is not None and amplifier.width is not None:
        response /= 1 + 2j * (frequency - amplifier.centre) / amplifier.width
    weak_signal = 10 ** (-amplifier.phase_sensitive_gain / 10)
    amplified_noise = (1 - amplifier.later_noise) * abs(response) ** 2
    noise_on_axis = amplified_noise + amplifier.later_noise
    noise_across = amplified_noise * weak_signal**2 + amplifier.later_noise
    return Paramp(
        response=response,
        excess_noise=1 + amplifier.later_noise * (1 / abs(response) ** 2 - 1),
        axis=complex(np.exp(1j * amplifier.axis)),
        weak_signal=weak_signal,
        weak_noise=math.sqrt(noise_across / noise_on_axis),
    )


def squeezed(values: Complexes, axes: Complexes, weak: np.ndarray) -> Complexes:
    """`values` with their parts across `axes` multiplied by `weak`. The three are broadcast."""
    return ((1 + weak) * values + (1 - weak) * axes**2 * values.conj()) / 2
