"""A qubit's line, its pi amplitude, and the curves of both against the bias."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from qcodes_parity._model.qubit_curve import QubitCurve
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.flux import FluxFit

# A typical transmon's E_C, in Hz. If the real one differs, the curve's harmonics make up for that.
_CHARGING_ENERGY = 300e6
# How finely a curve is tabulated. A choice: more points interpolate better, and lengthen the file.
_POINTS_IN_A_PERIOD = 24
_LEAST_POINTS = 41
# The pi amplitudes that are tried, over the largest in the sweep: from 1.25 Rabi periods in the
# sweep down to a quarter of one. The steps are 0.2 %.
_PI_AMPLITUDE_RANGE = (0.4, 2)
_PI_AMPLITUDE_TRIALS = 800
# In Hz. A choice: over a narrower range of frequencies, a slope of the pi amplitude would be noise.
_LEAST_TUNING_RANGE = 1e6
# A map is slid by up to this share of a period, in so many steps, to meet the present frequency. A
# choice: further would follow larger jumps of the flux, but may reach the other side of a top.
_MOST_SLIDE = 0.05
_SLIDES = 201
# A slide of a whole period counts as a miss of this many Hz. That is so little that it only decides
# between slides which fit alike, as those on both sides of a sweet spot do.
_PRICE_OF_SLIDING = 1e6


def fit_line(frequency: Floats, excited: Floats, width: float) -> tuple[float, float]:
    """The centre and the full width at half height of a Gaussian through a pulse's response.

    Args:
        frequency: The pulse's frequencies, in Hz.
        excited: The response at each, which is 0 far from the line.
        width: The expected width in Hz. The fitted one stays within a factor of 4 of this.
    """

    def misfit(trial: Floats) -> Floats:
        centre, full_width, height = trial
        return height * 0.5 ** ((2 * (frequency - centre) / full_width) ** 2) - excited

    start = [frequency[excited.argmax()], width, excited.max()]
    # The 1 Hz keeps a start on the sweep's last point strictly within the bounds.
    bounds = ([frequency.min() - 1, width / 4, -np.inf], [frequency.max() + 1, 4 * width, np.inf])
    centre, width, _ = least_squares(misfit, start, bounds=bounds, x_scale=[width, width, 1]).x
    return float(centre), float(width)


def fit_rabi(amplitude: Floats, excited: Floats) -> tuple[float, float]:
    """The amplitude of a pi pulse and the response to it, from a sine squared through `excited`."""
    lowest, highest = (share * amplitude.max() for share in _PI_AMPLITUDE_RANGE)
    trials = np.geomspace(lowest, highest, _PI_AMPLITUDE_TRIALS)
    shapes = np.sin(np.pi / 2 * amplitude / trials[:, None]) ** 2
    overlaps = shapes @ excited
    norms = (shapes**2).sum(axis=1)
    best = int(np.argmax(overlaps / np.sqrt(norms)))
    return float(trials[best]), float(overlaps[best] / norms[best])


def as_cosine(frequency: Floats) -> Floats:
    """The function of a qubit's frequency, in Hz, that follows the flux as a plain cosine.

    A transmon has f + E_C = sqrt(8 E_J E_C), so (f + E_C) ** 4 is proportional to E_J squared. That
    is a constant plus a cosine of the flux, whatever the SQUID's asymmetry.
    """
    return ((frequency + _CHARGING_ENERGY) / 1e9) ** 4


@dataclass(frozen=True, eq=False)
class PulseModel:
    """A qubit's pi pulse at any bias, from the pulses that were measured at some.

    Attributes:
        bias: The biases of the measurements.
        frequency: The pulse's frequency at each, in Hz.
        amplitude: The pulse's amplitude at each.
        fit: A periodic fit to the same biases. Without one, a quartic in the bias is used.
    """

    bias: Floats
    frequency: Floats
    amplitude: Floats
    fit: FluxFit | None

    def frequency_at(self, bias: ArrayLike) -> Floats:
        if self.fit is None:
            return np.polynomial.Polynomial.fit(self.bias, self.frequency, 4)(np.asarray(bias))
        cosine = self.fit.interpolate(as_cosine(self.frequency), bias)
        return 1e9 * cosine.clip(min=0) ** 0.25 - _CHARGING_ENERGY

    def amplitude_at(self, bias: ArrayLike) -> Floats:
        """The amplitude changes with the bias only as the drive line's loss does with frequency."""
        order = 2 if np.ptp(self.frequency) > _LEAST_TUNING_RANGE else 0
        line = np.polynomial.Polynomial.fit(self.frequency, np.log(self.amplitude), order)
        return np.exp(line(self.frequency_at(bias)))

    def curve(
        self,
        limits: tuple[float, float],
        biases: tuple[float, float],
        tuning: tuple[float, float],
        shift: float,
        crosstalk: float = 0.0,
    ) -> QubitCurve:
        """A table of the pi pulse against the bias, which passes through the present pulse.

        Args:
            limits: The lowest and the highest bias of the table.
            biases: The present bias of this qubit's line, and that of the other line.
            tuning: The frequency and the amplitude of the present pi pulse.
            shift: About how much the other line has added to this one's bias since the map was
                taken. The exact shift is found from the present frequency.
            crosstalk: The crosstalk from the other line, which is stored in the table.
        """
        period = self.fit.period if self.fit and math.isfinite(self.fit.period) else np.ptp(limits)
        own_bias, other_bias = biases
        present_frequency, present_amplitude = tuning
        shifts = shift + period * np.linspace(-_MOST_SLIDE, _MOST_SLIDE, _SLIDES)
        misses = abs(self.frequency_at(own_bias + shifts) - present_frequency)
        shift = shifts[np.argmin(misses + _PRICE_OF_SLIDING * abs(shifts - shift) / period)]
        points = max(math.ceil(_POINTS_IN_A_PERIOD * np.ptp(limits) / period), _LEAST_POINTS)
        bias = np.linspace(*limits, points)
        here = [own_bias + shift]
        frequency = self.frequency_at(bias + shift) + present_frequency - self.frequency_at(here)
        amplitude = self.amplitude_at(bias + shift) * present_amplitude / self.amplitude_at(here)
        return QubitCurve(
            bias=bias.tolist(),
            frequency=frequency.round(-3).tolist(),
            amplitude=tuple(float(f"{value:.5g}") for value in amplitude),
            crosstalk=crosstalk,
            other_bias=other_bias,
        )
