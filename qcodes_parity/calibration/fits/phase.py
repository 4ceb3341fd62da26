"""Whether a signal keeps its phase, in a stream and from one trigger to the next.

The signals come with their dark level, that with the pump off, taken away. The fits use products of
neighbouring means, which have twice the signal's phase. In reflection a flip changes the signal's
sign, and so leaves such a product alone. The noise of two means is independent, so it does not bias
their product.
"""

import math

import numpy as np
from scipy import fft

from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits.statistics import binned, grouped, jackknife
from qcodes_parity.results import Quantity

# A stream's phase is followed through this many segments, whose scatter gives the error to 19 %.
_SEGMENTS = 16
# A peak's power over the median around it. Noise reaches about 15.
_LEAST_PEAK = 30.0
# Zeros are added to the transform, so that the peak is placed to 1/8 of a turn over the stream. The
# floor is taken from this many of those finer points to either side.
_FINER = 8
_FLOOR_POINTS = 512
# A mean product must have this many standard errors, which gives its phase to 0.12 rad.
_LEAST_SIGNIFICANCE = 6
# Jitter is measured only on so many bright records, whose two halves agree this well in phase. Both
# are choices: with less, the logarithm of their ratio would be mostly noise.
_LEAST_BRIGHT_RECORDS = 50
_LEAST_COHERENCE = 0.3
# A smaller ratio of coherences is taken for this one, so that the jitter reads 1.07 rad at most.
_LEAST_COHERENCE_RATIO = 1e-2


def stream_slope(bins: Complexes, width: float) -> Quantity | None:
    """The frequency in Hz at which a stream's phase turns; None if there is too little signal.

    `bins` holds successive means over `width` seconds each.
    """
    doubled = bins[1:] * bins[:-1]
    # In transmission, faint even states and rare bright ones can cancel. The second try therefore
    # gives the bright ones more weight.
    return _slope_of_peak(doubled, width) or _slope_of_peak(doubled * abs(doubled), width)


def _slope_of_peak(doubled: Complexes, width: float) -> Quantity | None:
    """Half the frequency of `doubled`, from its spectrum's peak and the slope of the phase left."""
    power = abs(fft.fft(doubled, _FINER * len(doubled))) ** 2
    # Flips raise the spectrum around zero, so only the peak's surroundings are a fair floor.
    around = np.take(power, power.argmax() + np.arange(-_FLOOR_POINTS, _FLOOR_POINTS), mode="wrap")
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
    """The frequency in Hz at which the phase turns within records; None if the signal is too weak.

    `quarters` is `(records, 4)`: the means of the four quarters of records of `length` seconds.
    """
    # Twice the phase, over half of a record, is what the phase gains over a whole one.
    turns = quarters[:, 2] * quarters[:, 3] * (quarters[:, 0] * quarters[:, 1]).conj()
    if not abs(turns.mean()) > _LEAST_SIGNIFICANCE * turns.std() / math.sqrt(len(turns)):
        return None
    angle, error = jackknife(np.angle, grouped(turns), grouped(np.ones(len(turns))))
    return Quantity(angle / (2 * np.pi * length), error / (2 * np.pi * length), "Hz")


def jitter(halves: Complexes) -> tuple[Quantity, float] | None:
    """The rms by which the phase differs from one record to another.

    A phase that both halves of a record share, but different records do not, is jitter. A Gaussian
    jitter of variance v makes the coherence of twice the phase exp(-4 v) times as large between
    records as it is within one.

    Args:
        halves: `(records, 2)`, the means of each record's two halves.

    Returns:
        The jitter in radians, and the coherence within a record, which is 1 without noise. None if
        the records are too faint or too noisy.
    """
    # Records in a dark state have no phase. A bright one has half the size of the upper quartile.
    bright = halves[abs(halves).min(axis=1) > np.quantile(abs(halves), 0.75) / 2]
    if len(bright) < _LEAST_BRIGHT_RECORDS:
        return None
    doubled = (bright / abs(bright)) ** 2
    rows = np.column_stack([doubled, doubled[:, 0] * doubled[:, 1].conj()])
    within = rows[:, 2].mean().real
    if within < _LEAST_COHERENCE:
        return None

    def variance(means: Floats) -> float:
        first_half, second_half, product = means
        between = (first_half * np.conj(second_half)).real
        return -math.log(max(between / product.real, _LEAST_COHERENCE_RATIO)) / 4

    value, error = jackknife(variance, grouped(rows), grouped(np.ones((len(rows), 1))))
    rms = math.sqrt(max(value, 0))
    return Quantity(rms, math.sqrt(rms**2 + error) - rms, "rad"), float(within)
