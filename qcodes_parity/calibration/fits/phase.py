"""Whether a signal keeps its phase, in a stream and from one trigger to the next.

Signals come with their dark level taken away. Products of neighbouring means are used: a flip
leaves them alone in reflection, and the noise has no share in them.
"""

import math

import numpy as np
from scipy import fft

from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits.statistics import binned, grouped, jackknife
from qcodes_parity.results import Quantity

_SEGMENTS = 16
_LEAST_PEAK = 30.0  # over the median around it; noise reaches about 15
_LEAST_COHERENCE = 0.3


def stream_slope(bins: Complexes, width: float) -> Quantity | None:
    """In Hz, from successive means over `width` seconds. None if there is too little signal."""
    doubled = bins[1:] * bins[:-1]
    # In transmission, faint even states and rare bright ones can cancel. Then the bright must do.
    return _slope_of_peak(doubled, width) or _slope_of_peak(doubled * abs(doubled), width)


def _slope_of_peak(doubled: Complexes, width: float) -> Quantity | None:
    power = abs(fft.fft(doubled, 8 * len(doubled))) ** 2
    # Flips raise the spectrum around zero, so only the peak's surroundings are a fair floor.
    around = np.take(power, power.argmax() + np.arange(-512, 512), mode="wrap")
    if not power.max() > _LEAST_PEAK * np.median(around):
        return None
    coarse = fft.fftfreq(len(power), width)[power.argmax()]
    times = np.arange(len(doubled)) * width
    size = len(doubled) // _SEGMENTS
    steady = doubled * np.exp(-2j * np.pi * coarse * times)
    segments = binned(steady, size)
    # A segment in which the signal is weak, as even states are in transmission, counts for little.
    (slope, _), covariance = np.polyfit(
        binned(times, size), np.angle(segments / segments.mean()), 1, w=abs(segments), cov=True
    )
    return Quantity(coarse / 2 + slope / (4 * np.pi), covariance[0, 0] ** 0.5 / (4 * np.pi), "Hz")


def record_slope(quarters: Complexes, length: float) -> Quantity | None:
    """In Hz, from `(records, 4)` means that together last `length` seconds."""
    turns = quarters[:, 2] * quarters[:, 3] * (quarters[:, 0] * quarters[:, 1]).conj()
    if not abs(turns.mean()) > 6 * turns.std() / math.sqrt(len(turns)):
        return None
    angle, error = jackknife(np.angle, grouped(turns), grouped(np.ones(len(turns))))
    return Quantity(angle / (2 * np.pi * length), error / (2 * np.pi * length), "Hz")


def jitter(halves: Complexes) -> tuple[Quantity, float] | None:
    """The rms phase between records, from `(records, 2)` means, and how clear those are.

    What both halves of a record share, but different records do not, is jitter.
    """
    bright = halves[abs(halves).min(axis=1) > np.quantile(abs(halves), 0.75) / 2]
    if len(bright) < 50:
        return None
    unit = (bright / abs(bright)) ** 2
    rows = np.column_stack([unit, unit[:, 0] * unit[:, 1].conj()])
    if (within := rows[:, 2].mean().real) < _LEAST_COHERENCE:
        return None

    def variance(mean: Floats) -> float:
        return -math.log(max((mean[0] * np.conj(mean[1])).real / mean[2].real, 1e-2)) / 4

    value, error = jackknife(variance, grouped(rows), grouped(np.ones((len(rows), 1))))
    rms = math.sqrt(max(value, 0))
    return Quantity(rms, math.sqrt(rms**2 + error) - rms, "rad"), float(within)
