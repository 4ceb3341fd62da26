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

_MAX_FILTER_ORDER = 6
_MOST_MEMORY = 0.3  # of tau
_LEAST_WINDOW, _LONGEST_MEMORY = 3, 64  # samples


@dataclass(frozen=True, eq=False)
class Noise:
    """In the records' own units, with time in samples.

    Attributes:
        density: Var(mean over n samples) * n, for long n.
        covariance: At lags 0 to `window`, without the background.
        has_background: Whether jumps or drift were seen.
        resolved: Whether the records were long enough for the correlation to die out.
    """

    density: float
    error: float
    covariance: Floats
    has_background: bool
    resolved: bool
    samples: int

    @property
    def window(self) -> int:
        return len(self.covariance) - 1

    @property
    def colour(self) -> float:
        """The integrated noise over what the per-sample variance suggests; 1 if white."""
        return float(self.density / self.covariance[0])

    def predictor(self) -> tuple[float, ...]:
        """The autoregressive coefficients that whiten this noise, as few as the data need."""
        best = np.empty(0)
        best_score = 0.0
        c = self.covariance
        for order in range(1, min(self.window, _MAX_FILTER_ORDER) + 1):
            if np.linalg.eigvalsh(linalg.toeplitz(c[: order + 1]))[0] <= 1e-6 * c[0]:
                break
            a = linalg.solve_toeplitz(c[:order], c[1 : order + 1])
            # An order must pay for itself statistically, and gain at least 0.1 % in variance.
            price = max(2 * np.log(self.samples) / self.samples, 1e-3)
            score = np.log(1 - a @ c[1 : order + 1] / c[0]) + order * price
            if score < best_score:
                best = a
                best_score = score
        return tuple(best.tolist())

    def checks(self, dt: float, tau: float | None) -> list[Check]:
        length = "the records outlast" if self.resolved else "tau is unreliable: nothing outlasts"
        return [
            self._colour_check(dt, tau),
            Check("record_length", self.resolved, f"{length} the noise's memory", required=False),
        ]

    def _colour_check(self, dt: float, tau: float | None) -> Check:
        """Filtered noise is normal, and tau allows for it. Only a filter slower than that hurts."""
        detail = f"the integrated noise is {self.colour:.2f} times variance x dt"
        memory = (self.colour - 1) * dt / 2
        if tau is None or memory < _MOST_MEMORY * tau:
            return Check("white_noise", True, f"{detail}, which tau allows for", required=False)
        detail += (
            f": a filter of about {format_quantity(float(f'{memory:.2g}'), 's')} blurs the flips; "
            "widen the amplifier's or demodulator's bandwidth, or use the resonator tracker, "
            "which undoes it"
        )
        return Check("white_noise", False, detail, required=False)


def integrated_noise(*sets: Floats, tones: Sequence[float] = ()) -> Noise:
    """Pool sets of alike `(shots, n)` records, leaving out `tones` of so many turns per sample."""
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
    near, far = np.arange(window + 1), np.arange(window + 1, min(4 * window + 1, lags))
    sums = sums[:, : len(near) + len(far)]
    counts = counts[:, : len(near) + len(far)]

    present = False
    if len(far) >= max(window, 2):
        level, error = jackknife(lambda c: c[far].mean(), sums, counts)
        present = bool(level > 3 * error)
    # Each row extrapolates the far lags to one near lag, as a straight line or as a constant.
    line, constant = np.zeros((2, len(near), len(far)))
    if present:
        line = np.vander(near * 1.0, 2) @ np.linalg.pinv(np.vander(far * 1.0, 2))
        constant += 1 / len(far)
    weights = np.where(near == 0, 1.0, 2.0)
    density, error = jackknife(lambda c: weights @ (c[near] - line @ c[far]), sums, counts)
    # Ringing rounds the background off near lag 0, towards the constant.
    doubt = weights @ (line - constant) @ covariance[far] / 4
    return Noise(
        float(density),
        float(np.hypot(error, doubt)),
        covariance[near] - line @ covariance[far],
        present,
        resolved,
        sum(x.size for x in residuals),
    )


def less_tones(covariances: Floats, tones: Sequence[float]) -> Floats:
    """A tone adds one cosine at all lags, which can be fitted where the noise has died out."""
    lags = np.arange(covariances.shape[1])
    first = min(len(lags) // 8, _LONGEST_MEMORY)
    late = lags[first : min(first + math.ceil(8 / min(tones)), 3 * len(lags) // 4)]
    cosines = np.cos(2 * np.pi * np.outer(lags, tones))
    background = np.vander((late - late.mean()) / len(late), 4)
    estimator = np.linalg.pinv(np.column_stack([cosines[late], background]))[: len(tones)]
    return covariances - covariances[:, late] @ estimator.T @ cosines.T


def lagged_products(records: Floats, lags: int) -> Floats:
    size = fft.next_fast_len(records.shape[1] + lags - 1, real=True)
    spectrum = fft.rfft(records, size).view(float)
    power = np.einsum("ij,ij->j", spectrum, spectrum)
    return fft.irfft(power[::2] + power[1::2], size)[:lags]


def _window(covariance: Floats) -> tuple[int, bool]:
    """The first lag that is three times the noise's own memory (Sokal's rule)."""
    if _is_white_over_jumps(covariance):
        return _LEAST_WINDOW, True
    sums = covariance.cumsum()
    for window in range(_LEAST_WINDOW, len(covariance)):
        later = covariance[window + 1 : 2 * window + 1]
        floor = later.mean() if len(later) == window else 0.0
        area = 2 * sums[window] - covariance[0] - (2 * window + 1) * floor
        if window + 0.5 >= 3 * area / (covariance[0] - floor):
            return window, True
    return len(covariance) // 2, False


def _is_white_over_jumps(covariance: Floats) -> bool:
    """In bins as long as tau, jumps outweigh the noise, and their slope would pass for memory."""
    if len(covariance) <= 4 * _LEAST_WINDOW:
        return False
    first, *later = -np.diff(covariance[: _LEAST_WINDOW + 2])
    white = first - np.mean(later)
    is_straight = white > first / 2 and np.ptp(later) < 0.1 * white
    return bool(is_straight and covariance[_LEAST_WINDOW + 1] > 0.3 * white)
