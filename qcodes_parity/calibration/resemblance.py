"""Whether normalised samples look like their calibration's levels and noise, however few."""

import math

import numpy as np
from scipy.signal import freqz

from qcodes_parity._model.channel import ChannelCalibration
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.statistics import binned
from qcodes_parity.calibration.model import Calibration
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.results import Check

_MOST_SAMPLES = 1 << 20
# What warns and what fails: a level's distance from its place, and the factor in the noise.
_LEVEL_LIMITS = (0.3, 0.45)
_NOISE_LIMITS = (1.8, 3.0)
_LEAST_SHARE = 0.1  # of the time, for a level to be judged
_SURE = 4


class Resemblance:
    """Judges the first million samples that it is given."""

    def __init__(self, calibration: Calibration) -> None:
        self._calibration = calibration
        self._kept: list[Floats] = []
        self._room = _MOST_SAMPLES

    def feed(self, r: Floats) -> None:
        """The next `(n, 2)` samples of a stream, or `(shots, n, 2)`."""
        if self._room > 0:
            self._kept.append(r[: math.ceil(self._room / max(r[:1].size // 2, 1))].copy())
            self._room -= self._kept[-1].size // 2

    def checks(self, *, levels_may_drift: bool = False) -> list[Check]:
        """One for each thing that does not fit."""
        if self._room == _MOST_SAMPLES:
            return []
        r = np.concatenate(self._kept)
        dt = self._calibration.dt
        checks = []
        r = r.reshape(-1, *r.shape[-2:])
        advice = "is this the right calibration, sample rate and choice of columns?"
        for k, (name, channel) in enumerate(zip(CHANNELS, self._calibration.channels, strict=True)):
            excess, level = _worst_level(r[..., k], channel.tau / dt)
            if excess > _LEVEL_LIMITS[0]:
                detail = f"channel {name} lies at r = {level:.2g}, not at +1 or -1; {advice}"
                is_gross = excess > _LEVEL_LIMITS[1] and not levels_may_drift
                checks.append(Check(f"levels{name}", False, detail, is_gross))
            factor, ratio = _noise_misfit(r[..., k], channel, dt)
            if factor > _NOISE_LIMITS[0]:
                detail = (
                    f"channel {name} has {ratio:.2g} times the noise that tau implies; {advice}"
                )
                checks.append(Check(f"noise{name}", False, detail, factor > _NOISE_LIMITS[1]))
        return checks


def _worst_level(x: Floats, tau: float) -> tuple[float, float]:
    """How far a level of `(records, n)` is surely off, and where it is. `tau` is in samples."""
    means = x.mean(axis=1)
    spread = math.sqrt(tau / x.shape[1])
    typical = float(np.sqrt(np.mean(means**2)))
    # No mixture of the two levels can lie beyond them.
    found = [(typical - math.hypot(1, spread) - _SURE * spread / math.sqrt(len(x)), typical)]
    size = math.ceil(2 * tau)
    if x.shape[1] >= 3 * size:
        bins = binned(x, size, axis=1)
        for side in (1, -1):  # a bin is chosen by its neighbours, so that its own noise has no say
            chosen = bins[:, 1:-1][np.minimum(side * bins[:, :-2], side * bins[:, 2:]) > 0.3]
            if len(chosen) > _LEAST_SHARE * bins[:, 1:-1].size:
                level = np.median(chosen)
                error = 1.5 * math.sqrt(tau / size / len(chosen))
                found.append((abs(level - side) - _SURE * error, level))
        if len(found) == 1 and bins[:, 1:-1].size > 100:  # on neither level
            found.append((1.0, float(means.mean())))
    return max(found)


def _noise_misfit(x: Floats, channel: ChannelCalibration, dt: float) -> tuple[float, float]:
    """The factor by which the noise is off beyond doubt, and its ratio to what is expected."""
    size = int(np.clip(channel.tau / dt, 1, max(x.shape[1] // 4, 1)))
    steps = np.diff(binned(x, size, axis=1), axis=1)
    if not steps.size:
        return 1.0, 1.0
    turns, filtered = freqz(
        1 - sum(channel.noise_filter), np.r_[1, np.negative(channel.noise_filter)], 64 * size
    )
    stepped = freqz(np.repeat([-1.0, 1.0], size) / size, 1, len(turns))[1]
    expected = channel.tau / dt * np.mean(abs(filtered * stepped) ** 2)
    ratio = float((1.4826 * np.median(abs(steps))) ** 2 / expected)  # the median ignores jumps
    if not ratio:
        return math.inf, 0.0
    doubt = _SURE * 2.8 / math.sqrt(steps.size)
    if ratio < 1 and not channel.noise_filter:  # a filter that nobody mentioned lowers short steps
        doubt += math.log(1 + channel.tau / dt / size)
    return math.exp(abs(math.log(ratio)) - doubt), ratio
