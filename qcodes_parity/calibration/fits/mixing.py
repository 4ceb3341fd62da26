"""Which combination of I and Q, and of the two channels, shows each parity best.

Covariances are of I12, Q12, I23, Q23. Directions in the IQ plane are complex numbers.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qcodes_parity._model.parts import Landmarks, Unmixing, pairs
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits.statistics import binned, mean_with_error, pieces
from qcodes_parity.results import Quantity

if TYPE_CHECKING:
    from qcodes_parity._model.channel import ChannelCalibration

# A correction is made only if it shortens tau by this share, so that chance makes none.
_LEAST_GAIN = 0.03
_LEAST_CORRELATION = 0.05
_MOST_BORROWED_ERROR = 0.015  # in r
_MOST_BINS = 200_000


def beyond_doubt(found: Quantity, least: float) -> bool:
    return abs(found.value) > max(least, 4 * (found.error or 0))


def short_covariance(records: NDArray[Any], size: int) -> tuple[Floats, int]:
    """Of the I and Q of `(records, n, channels)`, and from how many bins of `size` samples.

    Differences of short means keep the noise that trackers see, and lose most of the jumps.
    """
    changes = _changes(records, size).astype(complex).view(float)
    changes = changes.reshape(-1, changes.shape[-1])
    return changes.T @ changes / len(changes), len(changes)


def best_quadrature(covariance: Floats, count: int, axis: complex) -> complex:
    """For a signal along the unit `axis`, in noise of this 2 x 2 covariance from `count` bins."""
    signal = np.array([axis.real, axis.imag])
    if not np.linalg.det(covariance) > 1e-12 * np.trace(covariance) ** 2:
        return axis
    weights = np.linalg.solve(covariance, signal)
    gain = 1 - 1 / ((weights @ signal) * (signal @ covariance @ signal))
    return complex(*weights) / np.hypot(*weights) if gain > _LEAST_GAIN + 30 / count else axis


def noise_correlation(r: Floats, size: int) -> Quantity:
    """Between the two channels of `(records, n, 2)` real samples."""
    changes = _changes(r, size)
    changes /= changes.std(axis=(0, 1))
    value = float(changes.prod(axis=-1).mean())
    # The part of each product that the two variances do not already account for.
    spread = pieces(changes.prod(axis=-1) - value * (changes**2).mean(axis=-1)).mean(axis=1)
    return Quantity(value, mean_with_error(spread, np.ones(len(spread)))[1])


def used_correlation(found: Quantity) -> float:
    return (
        float(np.clip(found.value, -0.95, 0.95)) if beyond_doubt(found, _LEAST_CORRELATION) else 0.0
    )


def undoing_crosstalk(shares: Complexes, centre: Complexes) -> Unmixing | None:
    """`shares` says how much of the other channel's signal each holds. `centre` stays in place."""
    if not shares.any():
        return None
    inverse = np.linalg.inv([[1, shares[0]], [shares[1], 1]])
    matrix = np.kron(inverse.real, np.eye(2)) + np.kron(inverse.imag, [[0, -1], [1, 0]])
    return _about(matrix, centre)


def borrowing_noise(
    covariance: Floats, halves: Complexes, middles: Complexes, spreads: Floats
) -> Unmixing | None:
    """Where the other channel has no signal, it may still show some of this one's noise.

    `halves` leads from each channel's `middles` to its even level. `spreads` is how far 00 and 11
    lie off that line, in codes: what is borrowed brings that along, so it must be small.
    """
    matrix = np.eye(4)
    for k in (0, 1):
        own = np.zeros(2, complex)
        idle = np.zeros(2, complex)
        own[k], idle[1 - k] = halves[k] / abs(halves[k]), 1j * halves[1 - k] / abs(halves[1 - k])
        a = own.view(float)
        b = idle.view(float)
        share = (a @ covariance @ b) / (b @ covariance @ b)
        gain = share * (a @ covariance @ b) / (a @ covariance @ a)
        if gain > _LEAST_GAIN and abs(share * spreads[1 - k] / halves[k]) < _MOST_BORROWED_ERROR:
            matrix -= share * np.outer(a, b)
    return None if np.array_equal(matrix, np.eye(4)) else _about(matrix, middles)


def chained(first: Unmixing | None, then: Unmixing | None) -> Unmixing | None:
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
    channels: Sequence["ChannelCalibration"],
    unmixing: Unmixing | None,
    covariance: Floats,
) -> Landmarks:
    """All but `dark` come after `unmixing`. `places` is `(8 states, 2 channels)`."""
    taus = []
    for k, channel in enumerate(channels):
        own = covariance[2 * k : 2 * k + 2, 2 * k : 2 * k + 2]
        axis = np.array([np.cos(channel.angle), np.sin(channel.angle)])
        taus.append(channel.tau * np.linalg.eigvalsh(own)[-1] / (axis @ own @ axis))
    dark = unmixed(unmixing, dark if channels[0].is_complex else dark.real)
    return Landmarks(states=pairs(places.T), dark=pairs(dark), noisiest_tau=(taus[0], taus[1]))


def _about(matrix: Floats, centre: ArrayLike) -> Unmixing:
    fixed = np.array(centre, complex).view(float)
    return Unmixing(matrix=matrix.tolist(), offset=(fixed - matrix @ fixed).tolist())


def _changes(records: NDArray[Any], size: int) -> NDArray[Any]:
    size = min(max(size, 1), max(records.shape[1] // 4, 1))
    records = records[: max(_MOST_BINS * size // records.shape[1], 1), : _MOST_BINS * size]
    return np.diff(binned(records, size, axis=1), axis=1)
