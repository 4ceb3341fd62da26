"""A qubit's line, its pi amplitude, and the curves of both against the bias."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from qcodes_parity._model.qubit_curve import QubitCurve
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.flux import FluxFit

# In Hz. The curve's harmonics make up for a transmon that has another.
_CHARGING_ENERGY = 300e6
_POINTS_IN_A_PERIOD = 24
_LEAST_POINTS = 41


def fit_line(frequency: Floats, excited: Floats, width: float) -> tuple[float, float]:
    """The centre of a pulse's response, and its full width at half height."""

    def misfit(trial: Floats) -> Floats:
        return trial[2] * 0.5 ** ((2 * (frequency - trial[0]) / trial[1]) ** 2) - excited

    start = [frequency[excited.argmax()], width, excited.max()]
    bounds = ([frequency.min() - 1, width / 4, -np.inf], [frequency.max() + 1, 4 * width, np.inf])
    centre, width, _ = least_squares(misfit, start, bounds=bounds, x_scale=[width, width, 1]).x
    return float(centre), float(width)


def fit_rabi(amplitude: Floats, excited: Floats) -> tuple[float, float]:
    """The amplitude of a pi pulse, and the response to it."""
    trials = np.geomspace(0.4 * amplitude.max(), 2 * amplitude.max(), 800)
    shapes = np.sin(np.pi / 2 * amplitude / trials[:, None]) ** 2
    overlaps = shapes @ excited
    norms = (shapes**2).sum(axis=1)
    best = int(np.argmax(overlaps / np.sqrt(norms)))
    return float(trials[best]), float(overlaps[best] / norms[best])


def as_cosine(frequency: Floats) -> Floats:
    """What a SQUID's flux moves as a plain cosine, whatever its asymmetry."""
    return ((frequency + _CHARGING_ENERGY) / 1e9) ** 4


@dataclass(frozen=True, eq=False)
class PulseModel:
    """The pi pulse at any bias, from those measured at `bias`, with the periodic `fit` if any."""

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
        """It changes with the bias only because the drive line's loss does with frequency."""
        order = 2 if np.ptp(self.frequency) > 1e6 else 0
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
        """A table that gives `tuning` at the present own and other `biases`.

        Since the map was taken, the other line has added about `shift` to this one.
        """
        period = self.fit.period if self.fit and math.isfinite(self.fit.period) else np.ptp(limits)
        shifts = shift + period * np.linspace(-0.05, 0.05, 201)
        misses = abs(self.frequency_at(biases[0] + shifts) - tuning[0])
        shift = shifts[np.argmin(misses + 1e6 * abs(shifts - shift) / period)]
        points = max(math.ceil(_POINTS_IN_A_PERIOD * np.ptp(limits) / period), _LEAST_POINTS)
        bias = np.linspace(*limits, points)
        here = [biases[0] + shift]
        frequency = self.frequency_at(bias + shift) + tuning[0] - self.frequency_at(here)
        amplitude = self.amplitude_at(bias + shift) * tuning[1] / self.amplitude_at(here)
        return QubitCurve(
            bias=bias.tolist(),
            frequency=frequency.round(-3).tolist(),
            amplitude=tuple(float(f"{value:.5g}") for value in amplitude),
            crosstalk=crosstalk,
            other_bias=biases[1],
        )
