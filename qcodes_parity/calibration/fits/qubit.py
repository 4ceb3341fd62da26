"""A qubit's line, its pi amplitude, and the curves of both against the bias."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from qcodes_parity._model.qubit_curve import QubitCurve
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.drive_line import DriveLine, fit_drive_line
from qcodes_parity.calibration.fits.flux import FluxFit

# A typical transmon's E_C, in Hz. If the real one differs, the curve's harmonics make up for that.
_CHARGING_ENERGY = 300e6
# How finely a curve is tabulated. A choice: more points interpolate better, and lengthen the file.
_POINTS_IN_A_PERIOD = 24
_POINTS_IN_A_PERIOD_WITH_RIPPLES = 96
_LEAST_POINTS = 41
# The fit of a sweep starts from the best of these detunings, pi amplitudes and tilts.
_CENTRES = np.linspace(-1.2, 1.2, 13)
_LOG_PI_FACTORS = np.linspace(-1, 0.8, 19)
_TILTS = np.array([0, -0.4, 0.4])
# How far each of its parameters may go, in the order of `shape`.
_FURTHEST = np.array([1.5, 1.2, 1.2, 2, 2])
# The fit expects these to stay within about this much, which keeps noise from carrying them off.
# Standing waves of 30 % with a period of 90 MHz tilt the band of a 40 ns pulse by up to 0.6.
_USUAL_LOG_WIDTH_TILT_AND_BEND = np.array([0.4, 0.4, 0.5])
_LEAST_ERROR = 0.01  # no real pulse follows the fitted shape more closely
# The pi amplitudes that are tried, over the largest in the sweep: from one Rabi period in the
# sweep down to a quarter of one. The steps are 0.2 %.
_PI_AMPLITUDE_RANGE = (0.5, 2)
_PI_AMPLITUDE_TRIALS = 800
# A map is slid by up to this share of a period, in so many steps, to meet the present frequency. A
# choice: further would follow larger jumps of the flux, but may reach the other side of a top.
_MOST_SLIDE = 0.05
_SLIDES = 201
# A slide of a whole period counts as a miss of this many Hz. That is so little that it only decides
# between slides which fit alike, as those on both sides of a sweet spot do.
_PRICE_OF_SLIDING = 1e6


class PulseFit(NamedTuple):
    """Where the pi pulse lies in a sweep, in the units of the sweep.

    Attributes:
        detuning: The qubit's.
        factor: The pi pulse's amplitude there.
        width: The full width at half height of the response.
        largest_response: The largest fitted response among the pulses that were played.
        misfit: The rms of the residuals.
    """

    detuning: float
    factor: float
    width: float
    largest_response: float
    misfit: float


def fit_pulse(detuning: Floats, factor: Floats, response: Floats, error: float) -> PulseFit:
    """Fit the responses to pulses around an expected pi pulse.

    At a distance d from the qubit, a pulse of the amplitude a has the response

        height * sin(turn)**2 * 0.5**((2 * d / width)**2),
        turn = pi / 2 * a / a_pi * exp(tilt * d + bend * d**2).

    The tilt is that of the drive line's transmission. The bend also allows for the pulse's shape.

    Args:
        detuning: Each pulse's frequency less the expected one, over the expected width.
        factor: Each pulse's amplitude over the expected one.
        response: The response to each, which is 0 for no pulse.
        error: The standard error of one response.
    """

    def shape(centre: Any, log_pi: Any, log_width: Any, tilt: Any, bend: Any) -> Floats:
        distance = detuning - centre
        turn = np.pi / 2 * factor * np.exp(tilt * distance + bend * distance**2 - log_pi)
        return np.sin(turn) ** 2 * 0.5 ** ((2 * distance / np.exp(log_width)) ** 2)

    def scaled(shapes: Floats) -> Floats:
        """Each shape with the height that fits best."""
        heights = (shapes @ response) / (np.sum(shapes**2, axis=-1) + 1e-12)
        return shapes * heights[..., None].clip(min=0)

    def residuals(trial: Floats) -> Floats:
        misfit = (scaled(shape(*trial)) - response) / max(error, _LEAST_ERROR)
        return np.concatenate([misfit, trial[2:] / _USUAL_LOG_WIDTH_TILT_AND_BEND])

    starts = np.reshape(np.meshgrid(_CENTRES, _LOG_PI_FACTORS, 0, _TILTS, 0), (5, -1, 1))
    start = starts[:, np.argmin(np.sum((scaled(shape(*starts)) - response) ** 2, axis=1)), 0]
    fitted = least_squares(residuals, start, bounds=(-_FURTHEST, _FURTHEST)).x
    centre, log_pi, log_width, *_ = fitted
    curve = scaled(shape(*fitted))
    misfit = math.sqrt(np.mean((curve - response) ** 2))
    return PulseFit(float(centre), math.exp(log_pi), math.exp(log_width), curve.max(), misfit)


def rough_line(frequency: Floats, response: Floats) -> tuple[float, float]:
    """The middle and the width of the band around the highest response that reaches half of it."""
    peak = int(response.argmax())
    is_low = response < response[peak] / 2
    first = peak
    while first > 0 and not is_low[first - 1]:
        first -= 1
    last = peak
    while last < len(response) - 1 and not is_low[last + 1]:
        last += 1
    # Each edge lies halfway between the last point inside and the first outside.
    low, high = np.interp([first - 0.5, last + 0.5], np.arange(len(frequency)), frequency)
    return float(low + high) / 2, float(high - low)


def fit_rabi(amplitude: Floats, excited: Floats) -> float:
    """The amplitude of a pi pulse, from a sine squared through `excited`."""
    lowest, highest = (share * amplitude.max() for share in _PI_AMPLITUDE_RANGE)
    trials = np.geomspace(lowest, highest, _PI_AMPLITUDE_TRIALS)
    shapes = np.sin(np.pi / 2 * amplitude / trials[:, None]) ** 2
    overlaps = shapes @ excited
    norms = (shapes**2).sum(axis=1)
    best = int(np.argmax(overlaps / np.sqrt(norms)))
    return float(trials[best])


def as_cosine(frequency: Floats) -> Floats:
    """The function of a qubit's frequency, in Hz, that follows the flux as a plain cosine.

    A transmon has f + E_C = sqrt(8 E_J E_C), so (f + E_C) ** 4 is proportional to E_J squared. That
    is a constant plus a cosine of the flux, whatever the SQUID's asymmetry.
    """
    return ((frequency + _CHARGING_ENERGY) / 1e9) ** 4


def relative_chi(qubit: float, resonator: float) -> float:
    """A transmon's chi over the square of its coupling, for these two frequencies in Hz."""
    detuning = qubit - resonator
    return -_CHARGING_ENERGY / (detuning * (detuning - _CHARGING_ENERGY))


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
        return self._drive_line.amplitude_at(self.frequency_at(bias))

    @cached_property
    def _drive_line(self) -> DriveLine:
        return fit_drive_line(self.frequency, self.amplitude)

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
        has_ripples = self._drive_line.ripple_period is not None
        density = _POINTS_IN_A_PERIOD_WITH_RIPPLES if has_ripples else _POINTS_IN_A_PERIOD
        bias = np.linspace(
            *limits, max(math.ceil(density * np.ptp(limits) / period), _LEAST_POINTS)
        )
        bias[np.argmin(abs(bias - own_bias))] = own_bias  # so that no interpolation spoils it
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
