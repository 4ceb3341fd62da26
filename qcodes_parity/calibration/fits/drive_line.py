"""The pi amplitude against frequency, which shows what a qubit's drive line passes.

Loss makes the amplitude change smoothly. Two reflections in the line add standing waves, which make
it ripple with a period of one over their round trip.
"""

from dataclasses import dataclass

import numpy as np

from qcodes_parity._numeric.arrays import Floats

# In Hz. A choice: over a narrower range of frequencies, a slope of the pi amplitude would be noise.
_LEAST_TUNING_RANGE = 1e6
# Ripples are sought from one in the measured range, which the smooth curve no longer follows, to
# one for so many points. A step moves the ends of the range by 4 degrees.
_POINTS_IN_A_RIPPLE = 2.5
_RIPPLE_STEP = 0.02
_LEAST_POINTS_FOR_RIPPLES = 12  # twice the parameters of the fit
# Ripples count if they raise the logarithm of the likelihood by this much. Noise alone does so in
# about 1 of 100 maps, and the ripples that it then gives are as small as the noise.
_LEAST_GAIN_FROM_RIPPLES = 10
# No amplitude is predicted beyond the measured ones by more than this factor.
_MOST_BEYOND = 1.15


@dataclass(frozen=True, eq=False)
class DriveLine:
    """A curve through the pi amplitudes that were measured at some frequencies, in Hz.

    Attributes:
        ripple_period: That of the standing waves in Hz; None if none were seen.
    """

    frequency: Floats
    amplitude: Floats
    ripple_period: float | None

    def amplitude_at(self, frequency: Floats) -> Floats:
        logarithms = np.log(self.amplitude)
        weights = np.linalg.lstsq(self._basis(self.frequency), logarithms)[0]
        lowest = self.amplitude.min() / _MOST_BEYOND
        highest = self.amplitude.max() * _MOST_BEYOND
        return np.exp(self._basis(frequency) @ weights).clip(lowest, highest)

    def misfit(self) -> float:
        return float(np.sum(np.log(self.amplitude_at(self.frequency) / self.amplitude) ** 2))

    def _basis(self, frequency: Floats) -> Floats:
        """A parabola, and a sine and a cosine for any ripples, as columns."""
        span = np.ptp(self.frequency)
        if span < _LEAST_TUNING_RANGE:
            return np.ones((len(frequency), 1))
        offset = frequency - self.frequency.mean()
        parabola = np.vander(offset / span, 3)
        if self.ripple_period is None:
            return parabola
        angle = 2 * np.pi * offset / self.ripple_period
        return np.column_stack([parabola, np.cos(angle), np.sin(angle)])


def fit_drive_line(frequency: Floats, amplitude: Floats) -> DriveLine:
    """The smooth curve through the amplitudes, or one with ripples if that fits far better."""
    smooth = DriveLine(frequency, amplitude, None)
    points = len(frequency)
    if points < _LEAST_POINTS_FOR_RIPPLES or np.ptp(frequency) < _LEAST_TUNING_RANGE:
        return smooth
    periods = np.ptp(frequency) / np.arange(1, points / _POINTS_IN_A_RIPPLE, _RIPPLE_STEP)
    candidates = (DriveLine(frequency, amplitude, float(period)) for period in periods)
    rippled = min(candidates, key=DriveLine.misfit)
    # For Gaussian noise of unknown size, the likelihood goes as misfit ** (-points / 2).
    is_better = smooth.misfit() > rippled.misfit() * np.exp(2 * _LEAST_GAIN_FROM_RIPPLES / points)
    return rippled if is_better else smooth
