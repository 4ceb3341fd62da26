"""The integrated noise of records that may hold jumps and drift.

tau is the sum of the autocovariance over the few lags that the amplifier correlates. Jumps, failed
preparations and drift add a slow background beneath those, which is measured at later lags and
extrapolated back.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.units import format_quantity
from qcodes_parity.calibration.fits.statistics import GROUPS, jackknife
from qcodes_parity.results import Check

# A choice: more whitening coefficients follow a steep filter better, and slow the trackers.
_MAX_FILTER_ORDER = 6
# Each coefficient must lower the noise's variance by this share. A choice: in a long record, far
# smaller gains are statistically significant but of no use.
_LEAST_GAIN_OF_AN_ORDER = 1e-3
# A filter's time constant, over tau, above which it is warned of. A choice: a filter much faster
# than tau hardly delays a tracker, which needs a few tau to notice a flip.
_MOST_MEMORY = 0.3
# The autocovariance is summed over at least this many lags, and over three times the sum of the
# noise's autocorrelation. For a one-pole filter that is six time constants, and leaves out exp(-6).
# More lags would add only scatter.
_LEAST_WINDOW = 3
_WINDOW_OVER_MEMORY = 3
# Tones are fitted from this lag on, or sooner in a short record, and over 8 periods of the slowest.
# A choice: later lags are freer of the noise's memory, but fewer pairs of samples have them.
_FIRST_LAG_FOR_TONES = 64
_PERIODS_TO_FIT_A_TONE = 8
# A background counts from this many standard errors, which chance gives once in 700 fits.
_BACKGROUND_SIGNIFICANCE = 3


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of one channel, in the records' own units and with time in samples.

    Attributes:
        density: The integrated noise, Var(mean over n samples) * n for large n. Divided by the
            square of half the distance between the levels, this is tau.
        error: The standard error of `density`.
        covariance: The autocovariance at lags 0 to `window`, without the background.
        has_background: Whether jumps or drift were seen.
        resolved: Whether the records were long enough for the correlation to die out.
        samples: How many samples all this was measured from.
    """

    density: float
    error: float
    covariance: Floats
    has_background: bool
    resolved: bool
    samples: int

    @property
    def window(self) -> int:
        """The lag beyond which the noise has no memory."""
        return len(self.covariance) - 1

    @property
    def colour(self) -> float:
        """The integrated noise over what the per-sample variance suggests; 1 if white."""
        return float(self.density / self.covariance[0])

    def predictor(self) -> tuple[float, ...]:
        """The autoregressive coefficients that whiten this noise, as few as the data need."""
        best = np.empty(0)
        best_score = 0.0
        covariance = self.covariance
        variance = covariance[0]
        # An order must pay for itself statistically, at twice the price of Schwarz's criterion.
        price = max(2 * np.log(self.samples) / self.samples, _LEAST_GAIN_OF_AN_ORDER)
        for order in range(1, min(self.window, _MAX_FILTER_ORDER) + 1):
            if np.linalg.eigvalsh(linalg.toeplitz(covariance[: order + 1]))[0] <= 1e-6 * variance:
                break  # the equations are nearly singular
            lagged = covariance[1 : order + 1]
            coefficients = linalg.solve_toeplitz(covariance[:order], lagged)  # Yule-Walker
            score = np.log(1 - coefficients @ lagged / variance) + order * price
            if score < best_score:
                best = coefficients
                best_score = score
        return tuple(best.tolist())

    def checks(self, dt: float, tau: float | None) -> list[Check]:
        """The warnings about this noise. `dt` and `tau` are in seconds; None is an unknown tau."""
        length = "the records outlast" if self.resolved else "tau is unreliable: nothing outlasts"
        return [
            self._colour_check(dt, tau),
            Check("record_length", self.resolved, f"{length} the noise's memory", required=False),
        ]

    def _colour_check(self, dt: float, tau: float | None) -> Check:
        """Filtered noise is normal, and tau allows for it. Only a filter nearly as slow hurts."""
        detail = f"the integrated noise is {self.colour:.2f} times variance x dt"
        memory = (self.colour - 1) * dt / 2  # about the time constant, for a one-pole filter
        if tau is None or memory < _MOST_MEMORY * tau:
            return Check("white_noise", True, f"{detail}, which tau allows for", required=False)
        detail += (
            f": a filter of about {format_quantity(float(f'{memory:.2g}'), 's')} blurs the flips; "
            "widen the amplifier's or demodulator's bandwidth, or use the resonator tracker, "
            "which undoes it"
        )
        return Check("white_noise", False, detail, required=False)


def integrated_noise(*sets: Floats, tones: Sequence[float] = ()) -> Noise:
    """The noise that several sets of records have in common.

    Args:
        sets: Each is `(shots, n)`, and holds shots that were all prepared alike.
        tones: Spurs to leave out, in turns per sample.
    """
    # What all shots share is not noise: the level, its relaxation, spurs locked to the trigger.
    residuals = [(x - x.mean(axis=0)) * np.sqrt(len(x) / (len(x) - 1)) for x in sets]
    lags = min(records.shape[1] for records in residuals)
    parts = [part for x in residuals for part in np.array_split(x, min(len(x), GROUPS))]
    sums = np.array([lagged_products(part, lags) for part in parts])
    counts = np.array([len(part) * (part.shape[1] - np.arange(lags)) for part in parts], float)
    if tones:
        sums = less_tones(sums / counts, tones) * counts
    covariance = sums.sum(axis=0) / counts.sum(axis=0)
    window, resolved = _window(covariance)
    # The near lags hold the noise and the background. The far ones hold only the background.
    near = np.arange(window + 1)
    far = np.arange(window + 1, min(4 * window + 1, lags))
    sums = sums[:, : len(near) + len(far)]
    counts = counts[:, : len(near) + len(far)]

    has_background = False
    if len(far) >= max(window, 2):
        level, error = jackknife(lambda pooled: pooled[far].mean(), sums, counts)
        has_background = bool(level > _BACKGROUND_SIGNIFICANCE * error)
    # Each row extrapolates the far lags to one near lag, as a straight line or as a constant.
    line, constant = np.zeros((2, len(near), len(far)))
    if has_background:
        line = np.vander(near * 1.0, 2) @ np.linalg.pinv(np.vander(far * 1.0, 2))
        constant += 1 / len(far)
    weights = np.where(near == 0, 1.0, 2.0)  # the negative lags count too
    density, error = jackknife(
        lambda pooled: weights @ (pooled[near] - line @ pooled[far]), sums, counts
    )
    # Ringing rounds the background off near lag 0, so the truth lies between the line and the
    # constant. A quarter of their difference is added to the error.
    doubt = weights @ (line - constant) @ covariance[far] / 4
    return Noise(
        density=float(density),
        error=float(np.hypot(error, doubt)),
        covariance=covariance[near] - line @ covariance[far],
        has_background=has_background,
        resolved=resolved,
        samples=sum(x.size for x in residuals),
    )


def less_tones(covariances: Floats, tones: Sequence[float]) -> Floats:
    """Rows of autocovariances, `(rows, lags)`, less what these tones add to them.

    A tone adds one cosine at all lags. Its size is fitted at late lags, where the noise has died
    out, beside a cubic that stands for jumps and drift.
    """
    lags = np.arange(covariances.shape[1])
    first = min(len(lags) // 8, _FIRST_LAG_FOR_TONES)
    stop = min(first + math.ceil(_PERIODS_TO_FIT_A_TONE / min(tones)), 3 * len(lags) // 4)
    late = lags[first:stop]
    cosines = np.cos(2 * np.pi * np.outer(lags, tones))
    background = np.vander((late - late.mean()) / len(late), 4)
    estimator = np.linalg.pinv(np.column_stack([cosines[late], background]))[: len(tones)]
    return covariances - covariances[:, late] @ estimator.T @ cosines.T


def lagged_products(records: Floats, lags: int) -> Floats:
    """The sum of x[t] * x[t + lag] over `(shots, n)` records, for each lag below `lags`."""
    size = fft.next_fast_len(records.shape[1] + lags - 1, real=True)
    spectrum = fft.rfft(records, size).view(float)
    power = np.einsum("ij,ij->j", spectrum, spectrum)
    return fft.irfft(power[::2] + power[1::2], size)[:lags]


def _window(covariance: Floats) -> tuple[int, bool]:
    """The lag up to which to sum, and whether the records were long enough to find it.

    This is Sokal's rule: the first lag that is three times the memory which the lags up to it show.
    """
    if _is_white_over_jumps(covariance):
        return _LEAST_WINDOW, True
    sums = covariance.cumsum()
    for window in range(_LEAST_WINDOW, len(covariance)):
        later = covariance[window + 1 : 2 * window + 1]
        background = later.mean() if len(later) == window else 0.0
        area = 2 * sums[window] - covariance[0] - (2 * window + 1) * background
        if window + 0.5 >= _WINDOW_OVER_MEMORY * area / (covariance[0] - background):
            return window, True
    return len(covariance) // 2, False


def _is_white_over_jumps(covariance: Floats) -> bool:
    """Whether the autocovariance is a spike at lag 0 on top of a high and straight slope.

    That is white noise in samples as long as tau. Jumps then outweigh the noise, and their slope
    would pass for the noise's memory.
    """
    if len(covariance) <= 4 * _LEAST_WINDOW:
        return False
    first_fall, *later_falls = -np.diff(covariance[: _LEAST_WINDOW + 2])
    spike = first_fall - np.mean(later_falls)
    # The three shares are choices: looser ones would take the tail of a filter for jumps.
    is_spike = spike > first_fall / 2
    is_straight = np.ptp(later_falls) < 0.1 * spike
    is_high = covariance[_LEAST_WINDOW + 1] > 0.3 * spike
    return bool(is_spike and is_straight and is_high)
