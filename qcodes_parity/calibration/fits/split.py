"""Two states' lines from the size of the difference between their responses.

That needs no phase that lasts from one frequency to the next. It is the product of the two lines'
magnitudes in any geometry, and decay only scales it and narrows the ground state's line.
"""

import math

import numpy as np
from scipy.optimize import least_squares

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.resonator import ResonatorFit
from qcodes_parity.errors import FitError

_MIN_IMPROVEMENT = 40.0
# Shots in which another qubit is excited, about this share of them, pull each peak aside.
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
    """One line, with the other, of width `kappa`, at `partner` or so far `apart` from it.

    `noise` is that of either quadrature of the difference. As some shots decay and some do not,
    each size also has the relative error `scatter`.
    """

    def model(trial: Floats) -> Floats:
        centre, width, height = trial
        other = centre + (apart or 0) if partner is None else partner
        shape = _magnitude(frequency, centre, width) * _magnitude(frequency, other, kappa)
        return np.hypot(height * shape / _magnitude(centre, other, kappa), noise)

    # The partner's own peak may lie within the sweep, and must not be taken for this line.
    starts = [np.array([centre, kappa, size.max()]) for centre in frequency]
    start = min(starts, key=lambda trial: float(np.sum((model(trial) - size) ** 2)))
    fit = None
    for _ in range(3):
        start = start if fit is None else fit.x
        sigma = np.hypot(noise, scatter * model(start))
        fit = least_squares(
            lambda trial, sigma=sigma: (model(trial) - size) / sigma,
            start,
            x_scale=[kappa, kappa, size.max()],
        )
    assert fit is not None
    centre, width, height = fit.x[0], abs(fit.x[1]), abs(fit.x[2])
    variance = max(2 * fit.cost / (len(size) - 3), 1.0)
    errors = np.sqrt(abs(np.diag(np.linalg.pinv(fit.jac.T @ fit.jac, 1e-30))) * variance)
    flat = np.average(size, weights=sigma**-2.0)
    where = f"between {frequency[0] / 1e6:.3f} and {frequency[-1] / 1e6:.3f} MHz"
    if np.sum(((size - flat) / sigma) ** 2) - 2 * fit.cost < _MIN_IMPROVEMENT * variance:
        raise FitError(f"no resonance stands out of the noise {where}")
    if not frequency[0] + width / 2 < centre < frequency[-1] - width / 2 or errors[1] > width / 3:
        raise FitError(f"no whole resonance lies {where}: it is outside the sweep or wider than it")
    distance = max(abs(apart or 0 if partner is None else partner - centre), kappa)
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
    """Roughly: the lower line, the higher line and their width, in a sweep that holds both."""
    step = frequency[1] - frequency[0]
    tallest = frequency[size.argmax()]

    def misfit(trial: Floats) -> Floats:
        shape = _magnitude(frequency, trial[0], trial[2]) * _magnitude(frequency, *trial[1:])
        return np.hypot(shape * (shape @ size) / (shape @ shape), noise) - size

    widths = step * np.array([1.5, 3, 6, 12])
    starts = [np.array([tallest, other, width]) for other in frequency for width in widths]
    start = min(starts, key=lambda trial: float(np.sum(misfit(trial) ** 2)))
    first, second, width = least_squares(misfit, start, x_scale=step).x
    return min(first, second), max(first, second), abs(width)


def _magnitude(frequency: Floats | float, centre: float, width: float) -> Floats:
    return 1 / np.hypot(1, 2 * (frequency - centre) / width)
