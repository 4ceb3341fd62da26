"""A resonator's lines for two states, from the size of the difference between their responses.

That size needs no phase that lasts from one frequency to the next. In any geometry it is
proportional to the product of the two lines' magnitudes, and so has a peak at each line. Decay only
scales it and narrows the ground state's line.
"""

import math

import numpy as np
from scipy.optimize import least_squares

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.resonator import ResonatorFit
from qcodes_parity.errors import FitError

# The fall in chi squared, from a flat line, that a peak must bring: over 6 standard errors. A
# choice: less would accept fainter peaks, and more often the luckiest bump of the noise.
_MIN_IMPROVEMENT = 40.0
# The points' errors depend on the fitted curve, so the fit is repeated with those of the last.
_REWEIGHTINGS = 3
# Shots in which another qubit is excited, about this share of them, pull each peak aside. The share
# is typical of thermal population, and the pull is added to the errors.
_STRAY_SHARE = 0.03


def fit_peak(
    frequency: Floats,
    size: Floats,
    noise: float,
    kappa: float,
    *,
    scatter: float = 0.0,
    partner: float | None = None,
    apart: float | None = None,
) -> ResonatorFit:
    """Fit one state's line, when the other state's line is known.

    Args:
        frequency: In Hz, rising.
        size: The magnitude of the difference between the two states' responses.
        noise: The standard error of either quadrature of that difference.
        kappa: The other line's full width in Hz, which is also the first guess for this one's.
        scatter: A further, relative error of each size, since some shots decay and some do not.
        partner: The other line's frequency, in Hz.
        apart: If `partner` is not given, the other line's frequency less this one's.

    Raises:
        FitError: If no whole line stands out of the noise.
    """

    def model(trial: Floats) -> Floats:
        centre, width, height = trial
        other = centre + (apart or 0) if partner is None else partner
        shape = _magnitude(frequency, centre, width) * _magnitude(frequency, other, kappa)
        # Noise adds to a magnitude in quadrature.
        return np.hypot(height * shape / _magnitude(centre, other, kappa), noise)

    # The partner's own peak may lie within the sweep, and must not be taken for this line.
    starts = [np.array([centre, kappa, size.max()]) for centre in frequency]
    start = min(starts, key=lambda trial: float(np.sum((model(trial) - size) ** 2)))
    for _ in range(_REWEIGHTINGS):
        sigma = np.hypot(noise, scatter * model(start))
        fit = least_squares(
            lambda trial, sigma=sigma: (model(trial) - size) / sigma,
            start,
            x_scale=[kappa, kappa, size.max()],
        )
        start = fit.x
    centre = fit.x[0]
    width, height = abs(fit.x[1:])
    # Errors are scaled up if the points scatter more than expected, and never down.
    variance = max(2 * fit.cost / (len(size) - 3), 1.0)
    errors = np.sqrt(abs(np.diag(np.linalg.pinv(fit.jac.T @ fit.jac, 1e-30))) * variance)
    flat = np.average(size, weights=sigma**-2.0)
    where = f"between {frequency[0] / 1e6:.3f} and {frequency[-1] / 1e6:.3f} MHz"
    if np.sum(((size - flat) / sigma) ** 2) - 2 * fit.cost < _MIN_IMPROVEMENT * variance:
        raise FitError(f"no resonance stands out of the noise {where}")
    if not frequency[0] + width / 2 < centre < frequency[-1] - width / 2 or errors[1] > width / 3:
        raise FitError(f"no whole resonance lies {where}: it is outside the sweep or wider than it")
    separation = (apart or 0) if partner is None else partner - centre
    distance = max(abs(separation), kappa)
    stray = _STRAY_SHARE * kappa**2 / (2 * distance)
    return ResonatorFit(
        frequency=float(centre),
        frequency_error=math.hypot(errors[0], stray),
        kappa=float(width),
        kappa_error=math.hypot(errors[1], stray),
        delay=math.nan,
        asymmetry=0.0,
        diameter=float(height),
        checks=(),
        sweep=frequency,
        measured=size,
        fitted=model(fit.x),
        background=np.zeros(len(size)),
    )


def find_peaks(frequency: Floats, size: Floats, noise: float) -> tuple[float, float, float]:
    """The rough frequencies of the lower and the higher line, and their common width, in Hz.

    The arguments are as for `fit_peak`, for an evenly spaced sweep that holds both lines.
    """
    step = frequency[1] - frequency[0]
    tallest = frequency[size.argmax()]

    def misfit(trial: Floats) -> Floats:
        first, second, width = trial
        shape = _magnitude(frequency, first, width) * _magnitude(frequency, second, width)
        return np.hypot(shape * (shape @ size) / (shape @ shape), noise) - size

    # One line is at the tallest point. The other is tried everywhere, with widths an octave apart.
    widths = step * np.array([1.5, 3, 6, 12])
    starts = [np.array([tallest, other, width]) for other in frequency for width in widths]
    start = min(starts, key=lambda trial: float(np.sum(misfit(trial) ** 2)))
    first, second, width = least_squares(misfit, start, x_scale=step).x
    return min(first, second), max(first, second), abs(width)


def _magnitude(frequency: Floats | float, centre: float, width: float) -> Floats:
    """The magnitude of a Lorentzian of this full `width`, which is 1 at its `centre`."""
    return 1 / np.hypot(1, 2 * (frequency - centre) / width)
