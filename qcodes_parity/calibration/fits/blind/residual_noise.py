"""The integrated noise of a signal between its jumps."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, signal

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.noise import Noise, lagged_products, less_tones
from qcodes_parity.calibration.fits.statistics import GROUPS, binned

# Long records are cut into pieces of this many samples, or of 64 bins if that is more. A choice:
# longer pieces lose fewer pairs of samples at their cuts, and take longer to transform.
_SHORTEST_PIECE = 2048
# The noise's memory is sought up to this many bins. The bins were chosen to outlast it.
_LONGEST_WINDOW_BINS = 4
# A window has taken in the whole memory once two longer ones agree with it, within so many standard
# errors of the difference plus this share. Both are choices: stricter ones lead to longer windows,
# which have less bias and more scatter.
_AGREEMENT = 2.5
_CLOSE_ENOUGH = 0.005
# Tau is called rough if even the longest window leaves this much doubt. A choice of what to warn
# of.
_ROUGH = 0.05
# The integrated noise must reach this share of what the bins' variance implies. It is below 1 to
# leave room for the scatter of both.
_LEAST_SHARE_OF_THE_BINS = 0.7
# A background counts from this many standard errors, which chance gives once in 700 fits.
_BACKGROUND_SIGNIFICANCE = 3


def noise_between_jumps(
    residuals: Floats, is_quiet: NDArray[np.bool_], bin_size: int, tones: Sequence[float]
) -> Noise:
    """Sum the autocovariance of the quiet samples over as many lags as it lasts.

    Args:
        residuals: `(shots, n)` samples less their level and the drift.
        is_quiet: Which of those samples lie away from any jump.
        bin_size: The samples in a bin whose noise is not far from white.
        tones: Spurs to leave out, in turns per sample.
    """
    covariances = _covariances(residuals, is_quiet, bin_size, tones)
    lags = covariances.shape[1]
    # The windows double, up to the longest memory that is sought or an eighth of a piece.
    windows = [0, 1]
    while 4 * windows[-1] < min(4 * _LONGEST_WINDOW_BINS * bin_size, lags // 2) or len(windows) < 3:
        windows.append(2 * windows[-1])
    densities = np.column_stack(
        [_integrated(_near_lags(window, covariances)[0]) for window in windows]
    )

    # A noise that changes little from one sample to the next looks like a background to the
    # shortest windows, which then agree on too little. The bins show how much there must be.
    least = _LEAST_SHARE_OF_THE_BINS * bin_size * _variance_of_bins(residuals, is_quiet, bin_size)
    enough = len(windows) - 1
    for k in range(len(windows) - 1):
        changes = densities[:, k + 1 : k + 3] - densities[:, [k]]
        allowed = _AGREEMENT * _error(changes) + _CLOSE_ENOUGH * densities[0, k]
        if densities[0, k] > least and np.all(abs(changes[0]) < allowed):
            enough = k
            break
    # That window may still miss as much as the errors hide, so the next one is used.
    used = min(enough + 1, len(windows) - 1)
    doubt = abs(densities[0, used] - densities[0, used - 1]) / 2

    near, has_background = _near_lags(windows[used], covariances)
    return Noise(
        density=float(densities[0, used]),
        error=math.hypot(_error(densities[:, used]), doubt),
        covariance=near[0],
        has_background=has_background,
        resolved=bool(enough < used or doubt < _ROUGH * densities[0, used]),
        samples=int(is_quiet.sum()),
    )


def covariance_both_ways(noise: Noise) -> Floats:
    """The autocovariance at negative and positive lags, weighted as in the integrated noise."""
    tapered = noise.covariance * _taper(len(noise.covariance))
    return np.r_[tapered[:0:-1], tapered]


def covariance_of_bins(noise: Noise, size: int, count: int) -> Floats:
    """The covariance matrix of `count` successive means of `size` samples of this noise."""
    triangle = (size - abs(np.arange(1 - size, size))) / size**2
    smoothed = signal.convolve(covariance_both_ways(noise), triangle)
    at_whole_bins = smoothed[len(smoothed) // 2 :: size]
    return linalg.toeplitz(np.r_[at_whole_bins, np.zeros(count)][:count])


def _covariances(
    residuals: Floats, is_quiet: NDArray[np.bool_], bin_size: int, tones: Sequence[float]
) -> Floats:
    """Row 0 is the autocovariance. Each further row leaves out one part of the record."""
    shots, length = residuals.shape
    pieces = max(length // max(_SHORTEST_PIECE, 64 * bin_size), 1)
    # A few short records are cut further, into pieces of 16 bins or more, to give the errors.
    pieces = max(pieces, min(math.ceil(GROUPS / 2 / shots), length // (16 * bin_size)))
    length //= pieces
    quiet_only = np.where(is_quiet, residuals, 0.0)[:, : pieces * length].reshape(-1, length)
    weights = is_quiet[:, : pieces * length].reshape(-1, length)

    groups = np.array_split(np.arange(len(weights)), min(len(weights), GROUPS))
    sums = np.array([lagged_products(quiet_only[group], length) for group in groups])
    pairs = np.array([lagged_products(weights[group].astype(float), length) for group in groups])
    sums = sums.sum(axis=0) - np.vstack([np.zeros(length), sums])
    pairs = pairs.sum(axis=0) - np.vstack([np.zeros(length), pairs])
    covariances = sums / np.maximum(pairs, 1)
    return less_tones(covariances, tones) if tones else covariances


def _error(estimates: Floats) -> Floats:
    """The jackknife's standard error, from the rows that `_covariances` gives."""
    return estimates[1:].std(axis=0) * math.sqrt(len(estimates) - 2)


def _taper(lags: int) -> Floats:
    """Weights that fall off over the later half, which averages out a steep filter's ringing."""
    return np.minimum(1, (lags - np.arange(lags)) / (lags // 2 + 1))


def _near_lags(window: int, covariances: Floats) -> tuple[Floats, bool]:
    """The autocovariances up to twice `window`, and whether a background was taken from them.

    What remains of the drift is a straight line through the later lags, if those show any.
    """
    near = np.arange(min(max(2 * window, 1), covariances.shape[1]))
    far = np.arange(len(near), min(4 * len(near) + 4, covariances.shape[1]))
    if len(far) > len(near):
        heights = covariances[:, far].mean(axis=1)
        if heights[0] > _BACKGROUND_SIGNIFICANCE * _error(heights):
            slopes, intercepts = np.polyfit(far, covariances[:, far].T, 1)
            return covariances[:, near] - np.outer(slopes, near) - intercepts[:, None], True
    return covariances[:, near], False


def _integrated(near: Floats) -> Floats:
    """The sum of each row over negative and positive lags."""
    return 2 * near @ _taper(near.shape[1]) - near[:, 0]


def _variance_of_bins(residuals: Floats, is_quiet: NDArray[np.bool_], size: int) -> float:
    """The variance of quiet bins, from the differences of neighbours, which drift hardly moves."""
    steps = np.diff(binned(np.where(is_quiet, residuals, np.nan), size, axis=1), axis=1)
    steps = steps[~np.isnan(steps)]
    return float(np.mean(steps**2) / 2) if steps.size else 0.0
