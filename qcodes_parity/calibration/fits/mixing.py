"""Which combination of I and Q, and of the two channels, shows each parity best.

Three things can be gained by mixing. The noise may be weaker in one quadrature. One channel's
signal may show in the other, which is crosstalk. And the quadrature of one channel that holds no
signal may hold some of the other channel's noise, which can then be subtracted, or "borrowed".

A 4 x 4 covariance is that of I12, Q12, I23 and Q23. Directions in the IQ plane are complex numbers.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qcodes_parity._model.channel import ChannelCalibration
from qcodes_parity._model.parts import Landmarks, Unmixing, pairs
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits.statistics import binned, mean_with_error, pieces
from qcodes_parity.results import Quantity

# A correction is made only if it shortens tau by this share. A choice: with less, chance would make
# corrections that gain nothing.
_LEAST_GAIN = 0.03
# A covariance from n bins shows a gain of the order of 1 / n by chance. This over n is demanded on
# top, as a generous margin.
_CHANCE_GAIN = 30
# An effect is beyond doubt at this many standard errors, which chance gives once in 16,000 fits.
_SIGNIFICANCE = 4
# A weaker correlation of the two channels' noise is ignored, since allowing for it would gain only
# about its square, 0.25 %. One stronger than the second number is cut, since at 1 the covariance
# has no inverse.
_LEAST_CORRELATION = 0.05
_MOST_CORRELATION = 0.95
# Borrowing noise may move a level by this much, in r. A choice: more would allow it on more chips,
# and make the levels depend more on whether a pair is in 00 or 11.
_MOST_BORROWED_ERROR = 0.015
# So many bins give a variance to about 0.4 %, far finer than `_LEAST_GAIN`.
_MOST_BINS = 200_000


def beyond_doubt(found: Quantity, least: float) -> bool:
    """Whether a value is both statistically significant and larger in size than `least`."""
    return abs(found.value) > max(least, _SIGNIFICANCE * (found.error or 0))


def short_covariance(records: NDArray[Any], size: int) -> tuple[Floats, int]:
    """The covariance of the noise in the I and Q of `(records, n, channels)` samples.

    The covariance is that of the differences between successive bins of `size` samples. Those keep
    the noise that trackers see, and lose most of the jumps.

    Returns:
        A square matrix with two rows for each channel, and the number of differences behind it.
    """
    changes = _changes(records, size).astype(complex).view(float)
    changes = changes.reshape(-1, changes.shape[-1])
    return changes.T @ changes / len(changes), len(changes)


def best_quadrature(covariance: Floats, count: int, axis: complex) -> complex:
    """The quadrature with the best signal-to-noise ratio, or `axis` if that is nearly as good.

    Args:
        covariance: The 2 x 2 covariance of the noise in I and Q.
        count: How many bins that was measured from.
        axis: The direction in which the two levels lie apart.
    """
    signal = np.array([axis.real, axis.imag])
    if not np.linalg.det(covariance) > 1e-12 * np.trace(covariance) ** 2:
        return axis  # the samples are real, or have noise in one quadrature only
    weights = np.linalg.solve(covariance, signal)
    # The share by which tau is shorter along `weights` than along `axis`.
    gain = 1 - 1 / ((weights @ signal) * (signal @ covariance @ signal))
    if gain > _LEAST_GAIN + _CHANCE_GAIN / count:
        return complex(*weights) / np.hypot(*weights)
    return axis


def noise_correlation(r: Floats, size: int) -> Quantity:
    """The correlation of the two channels' noise, from real `(records, n, 2)` in bins of `size`."""
    changes = _changes(r, size)
    changes /= changes.std(axis=(0, 1))
    value = float(changes.prod(axis=-1).mean())
    # The part of each product that the two variances do not already account for.
    spread = pieces(changes.prod(axis=-1) - value * (changes**2).mean(axis=-1)).mean(axis=1)
    return Quantity(value, mean_with_error(spread, np.ones(len(spread)))[1])


def used_correlation(found: Quantity) -> float:
    """The correlation that trackers are told of, which is 0 unless it is beyond doubt."""
    if not beyond_doubt(found, _LEAST_CORRELATION):
        return 0.0
    return float(np.clip(found.value, -_MOST_CORRELATION, _MOST_CORRELATION))


def undoing_crosstalk(shares: Complexes, centre: Complexes) -> Unmixing | None:
    """The map that takes each channel's signal out of the other; None if there is no crosstalk.

    Args:
        shares: For each channel, the complex factor with which the other's signal shows in it.
        centre: A point, I + iQ for each channel, that the map leaves in place.
    """
    if not shares.any():
        return None
    inverse = np.linalg.inv([[1, shares[0]], [shares[1], 1]])
    # The complex 2 x 2 matrix, written as a real 4 x 4 one.
    matrix = np.kron(inverse.real, np.eye(2)) + np.kron(inverse.imag, [[0, -1], [1, 0]])
    return _about(matrix, centre)


def borrowing_noise(
    covariance: Floats, halves: Complexes, middles: Complexes, spreads: Floats
) -> Unmixing | None:
    """The map that cancels noise which the channels share; None if that gains too little.

    The other channel's idle quadrature, which lies across its signal, may show some of this
    channel's noise. Subtracting a share of it then shortens tau.

    Args:
        covariance: The 4 x 4 covariance of the noise.
        halves: For each channel, the step from its middle to its even level.
        middles: For each channel, the point halfway between its levels.
        spreads: How far 00 and 11 lie off each channel's axis, in codes. Borrowing brings that
            offset along, so it must be small.
    """
    matrix = np.eye(4)
    for k in (0, 1):
        own = np.zeros(2, complex)
        idle = np.zeros(2, complex)
        own[k] = halves[k] / abs(halves[k])
        idle[1 - k] = 1j * halves[1 - k] / abs(halves[1 - k])
        own_axis = own.view(float)
        idle_axis = idle.view(float)
        common = own_axis @ covariance @ idle_axis
        share = common / (idle_axis @ covariance @ idle_axis)
        gain = share * common / (own_axis @ covariance @ own_axis)
        if gain > _LEAST_GAIN and abs(share * spreads[1 - k] / halves[k]) < _MOST_BORROWED_ERROR:
            matrix -= share * np.outer(own_axis, idle_axis)
    return None if np.array_equal(matrix, np.eye(4)) else _about(matrix, middles)


def chained(first: Unmixing | None, then: Unmixing | None) -> Unmixing | None:
    """One map that applies `first` and then `then`. None stands for no change."""
    if first is None or then is None:
        return first or then
    matrix = np.array(then.matrix)
    offset = matrix @ first.offset + then.offset
    return Unmixing(matrix=(matrix @ first.matrix).tolist(), offset=offset.tolist())


def unmixed(unmixing: Unmixing | None, raw: NDArray[Any]) -> NDArray[Any]:
    return raw if unmixing is None else unmixing.apply(raw)


def landmarks(
    places: Complexes,
    dark: Complexes,
    channels: Sequence[ChannelCalibration],
    unmixing: Unmixing | None,
    covariance: Floats,
) -> Landmarks:
    """Where the signals lie in the IQ plane, by which a run can notice that they have turned.

    Args:
        places: `(8 states, 2 channels)` levels as I + iQ, after `unmixing`.
        dark: Each channel's I + iQ with its pump off, before `unmixing`.
        channels: The two channels' calibrations.
        unmixing: The map that undoes crosstalk, if there is one.
        covariance: The 4 x 4 covariance of the noise, after `unmixing`.
    """
    noisiest_taus = []
    for k, channel in enumerate(channels):
        own_covariance = covariance[2 * k : 2 * k + 2, 2 * k : 2 * k + 2]
        axis = np.array([np.cos(channel.angle), np.sin(channel.angle)])
        noisiest_taus.append(
            channel.tau * np.linalg.eigvalsh(own_covariance)[-1] / (axis @ own_covariance @ axis)
        )
    dark = unmixed(unmixing, dark if channels[0].is_complex else dark.real)
    return Landmarks(
        states=pairs(places.T), dark=pairs(dark), noisiest_tau=(noisiest_taus[0], noisiest_taus[1])
    )


def _about(matrix: Floats, centre: ArrayLike) -> Unmixing:
    """The map that applies `matrix` and leaves the point `centre` in place."""
    fixed = np.array(centre, complex).view(float)
    return Unmixing(matrix=matrix.tolist(), offset=(fixed - matrix @ fixed).tolist())


def _changes(records: NDArray[Any], size: int) -> NDArray[Any]:
    """The differences of successive bins, which are shortened to fit four in a record."""
    size = min(max(size, 1), max(records.shape[1] // 4, 1))
    records = records[: max(_MOST_BINS * size // records.shape[1], 1), : _MOST_BINS * size]
    return np.diff(binned(records, size, axis=1), axis=1)
