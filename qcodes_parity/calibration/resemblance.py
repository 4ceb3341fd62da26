"""Whether normalised samples look like their calibration's levels and noise, however few.

A replay uses this to notice a wrong calibration, sample rate or choice of columns. Nothing is
fitted, and only a misfit that is beyond statistical doubt counts.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.signal import freqz

from qcodes_parity._model.channel import ChannelCalibration
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.statistics import binned
from qcodes_parity.calibration.model import Calibration
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.results import Check

_MOST_SAMPLES = 1 << 20  # of each channel; they take 16 MB
_SURE = 4  # standard errors that are taken off each misfit before it is judged

# The misfits that warn and that fail. They are choices, and wide, since they are to catch the wrong
# calibration and not a slightly old one. A level's is its distance from +1 or -1.
_LEVEL_WARNS = 0.3
_LEVEL_FAILS = 0.45
# The noise's is the factor, either way, between its variance and what tau implies.
_NOISE_WARNS = 1.8
_NOISE_FAILS = 3.0

# Levels are read in bins of so many tau, whose noise is 0.7 in r. A bin is put on a level if both
# of its neighbours lie beyond the threshold on that side.
_BIN_TAUS = 2
_THRESHOLD = 0.3
_LEAST_SHARE = 0.1  # of the bins, for a level to be judged
_BINS_TO_EXPECT_A_LEVEL = 100  # among more than these, finding neither level is itself a misfit
# The error of a median over that of a mean: 1.25 for Gaussian noise, and rounded up.
_MEDIAN_ERROR = 1.5

# For Gaussian noise, the standard deviation over the median of the absolute values.
_SIGMA_OVER_MEDIAN = 1.4826
# The relative error of a variance that comes from that median of n values, times sqrt(n). It is
# 2.3 for independent values, and successive steps are not quite independent.
_VARIANCE_ERROR = 2.8
_FREQUENCIES_PER_SAMPLE = 64  # of a bin, to integrate the noise's spectrum


class _LevelMisfit(NamedTuple):
    """How far a level is surely from its place, and where it lies, both in r."""

    excess: float
    level: float


class _NoiseMisfit(NamedTuple):
    """The factor by which the noise is surely off, either way, and its ratio to the expected."""

    factor: float
    ratio: float


class Resemblance:
    """Keeps the first million samples of r that it is given, and judges them."""

    def __init__(self, calibration: Calibration) -> None:
        self._calibration = calibration
        self._kept: list[Floats] = []
        self._room = _MOST_SAMPLES

    def feed(self, r: Floats) -> None:
        """Take the next `(n, 2)` samples of a stream, or the next `(shots, n, 2)` records."""
        if self._room > 0:
            samples_in_a_row = max(r[:1].size // 2, 1)  # a row is one sample, or a whole record
            kept = r[: math.ceil(self._room / samples_in_a_row)].copy()
            self._kept.append(kept)
            self._room -= kept.size // 2

    def checks(self, *, levels_may_drift: bool = False) -> list[Check]:
        """A failed check for each level or noise that does not fit; none if all do.

        With `levels_may_drift`, a level that is off only ever warns.
        """
        if self._room == _MOST_SAMPLES:
            return []
        r = np.concatenate(self._kept)
        r = r.reshape(-1, *r.shape[-2:])  # a stream is one record
        dt = self._calibration.dt
        advice = "is this the right calibration, sample rate and choice of columns?"
        checks = []
        for k, (name, channel) in enumerate(zip(CHANNELS, self._calibration.channels, strict=True)):
            excess, level = _worst_level(r[..., k], channel.tau / dt)
            if excess > _LEVEL_WARNS:
                detail = f"channel {name} lies at r = {level:.2g}, not at +1 or -1; {advice}"
                is_gross = excess > _LEVEL_FAILS and not levels_may_drift
                checks.append(Check(f"levels{name}", False, detail, required=is_gross))
            factor, ratio = _noise_misfit(r[..., k], channel, dt)
            if factor > _NOISE_WARNS:
                detail = (
                    f"channel {name} has {ratio:.2g} times the noise that tau implies; {advice}"
                )
                checks.append(Check(f"noise{name}", False, detail, required=factor > _NOISE_FAILS))
        return checks


def _worst_level(r: Floats, tau: float) -> _LevelMisfit:
    """The worst misfit of a level in one channel's `(records, n)` samples. `tau` is in samples."""
    # This test serves records of any length: no mixture of the two levels can lie beyond them.
    means = r.mean(axis=1)
    noise = math.sqrt(tau / r.shape[1])
    rms = float(np.sqrt(np.mean(means**2)))
    excess = rms - math.hypot(1, noise) - _SURE * noise / math.sqrt(len(r))
    of_means = _LevelMisfit(excess, rms)

    bin_samples = math.ceil(_BIN_TAUS * tau)
    if r.shape[1] < 3 * bin_samples:
        return of_means
    bins = binned(r, bin_samples, axis=1)
    inner = bins[:, 1:-1]
    of_bins = []
    for side in (1, -1):  # a bin is chosen by its neighbours, so that its own noise has no say
        chosen = inner[np.minimum(side * bins[:, :-2], side * bins[:, 2:]) > _THRESHOLD]
        if len(chosen) > _LEAST_SHARE * inner.size:
            level = np.median(chosen)
            error = _MEDIAN_ERROR * math.sqrt(tau / bin_samples / len(chosen))
            of_bins.append(_LevelMisfit(abs(level - side) - _SURE * error, level))
    if not of_bins and inner.size > _BINS_TO_EXPECT_A_LEVEL:
        of_bins.append(_LevelMisfit(1.0, float(means.mean())))
    return max([of_means, *of_bins])


def _noise_misfit(r: Floats, channel: ChannelCalibration, dt: float) -> _NoiseMisfit:
    """Judge the noise of `(records, n)` samples by the steps between bins of about tau.

    The median step is used, since it ignores the few steps that hold a jump.
    """
    bin_samples = int(np.clip(channel.tau / dt, 1, max(r.shape[1] // 4, 1)))
    steps = np.diff(binned(r, bin_samples, axis=1), axis=1)
    if not steps.size:
        return _NoiseMisfit(1.0, 1.0)
    variance = (_SIGMA_OVER_MEDIAN * np.median(abs(steps))) ** 2
    ratio = float(variance / _variance_of_steps(channel, dt, bin_samples))
    if not ratio:
        return _NoiseMisfit(math.inf, 0.0)
    doubt = _SURE * _VARIANCE_ERROR / math.sqrt(steps.size)  # in the ratio's logarithm
    if ratio < 1 and not channel.noise_filter:  # a filter that nobody mentioned lowers short steps
        doubt += math.log(1 + channel.tau / dt / bin_samples)
    return _NoiseMisfit(math.exp(abs(math.log(ratio)) - doubt), ratio)


def _variance_of_steps(channel: ChannelCalibration, dt: float, bin_samples: int) -> float:
    """What tau and the channel's noise filter predict for the steps between neighbouring bins."""
    gain = 1 - sum(channel.noise_filter)  # which makes the filter's response 1 at zero frequency
    poles = np.r_[1, np.negative(channel.noise_filter)]
    frequencies = _FREQUENCIES_PER_SAMPLE * bin_samples
    _, of_filter = freqz(gain, poles, frequencies)
    _, of_step = freqz(np.repeat([-1.0, 1.0], bin_samples) / bin_samples, 1, frequencies)
    return channel.tau / dt * np.mean(abs(of_filter * of_step) ** 2)
