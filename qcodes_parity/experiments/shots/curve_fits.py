"""Weighted fits of a curve to the mean scores of shots, against the length of those shots."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.optimize import approx_fprime, least_squares
from scipy.stats import chi2

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.results import Quantity

# A shot that scores -1 for +1 adds 4 to a sum of squared deviations. One such failure is added to
# each sum, so that a group of shots that happens to have few or none is not taken as exact.
ONE_FAILURE = 4.0
# A fit is called bad if chance would give so high a chi-squared less often than this.
_LEAST_P_VALUE = 1e-3
# Below this, the scatter is no longer put down to chance, and the errors grow to match it.
_DOUBTFUL_P_VALUE = 0.05
# The first fit is weighted by the points' own errors, and each later one by the fit before it.
_WEIGHTINGS = 3
# Parameters are of order 1. One on which no point depends gets the inverse of this as its error.
_LEAST_SENSITIVITY = 1e-9


class Points(NamedTuple):
    """The mean of a score at each of some durations.

    Attributes:
        times: The durations in seconds, in rising order.
        values: The mean scores.
        errors: Their standard errors, which are independent of each other.
        counts: For a score of +1 or -1, the number of shots in each mean. Otherwise infinite.
        shifts: A row for each error that the points share: how far one sigma of it moves each.
    """

    times: Floats
    values: Floats
    errors: Floats
    counts: Floats
    shifts: Floats

    @property
    def whole_errors(self) -> Floats:
        """Each point's standard error, with its part of those that are shared."""
        return np.sqrt(self.errors**2 + np.sum(self.shifts**2, axis=0))

    def chosen(self, is_kept: NDArray[np.bool_]) -> "Points":
        return Points(*(array[..., is_kept] for array in self))

    def covariance(self, expected: Floats) -> Floats:
        """The covariance that the points would have if their true values were `expected`.

        A point that happens to hold few failures has a small error of its own. A fit that trusted
        it more for that would find too little loss.
        """
        correction = (self.values**2 - expected.clip(-1, 1) ** 2) / self.counts
        variances = np.maximum(self.errors**2 + correction, ONE_FAILURE / self.counts**2)
        return np.diag(variances) + self.shifts.T @ self.shifts


class CurveFit(NamedTuple):
    """The best `parameters` with their `covariance`, and whether the curve describes the points."""

    parameters: Floats
    covariance: Floats
    is_good: bool

    def figure(self, function: Callable[[Floats], float], unit: str = "") -> Quantity:
        """A function of the parameters, with its standard error."""
        gradient = approx_fprime(self.parameters, function)
        variance = max(gradient @ self.covariance @ gradient, 0)
        return Quantity(float(function(self.parameters)), math.sqrt(variance), unit)


def fit_curve(
    curve: Callable[[Floats], Floats], points: Points, guess: Floats, guess_errors: Floats
) -> CurveFit:
    """Fit a curve by least squares.

    Args:
        curve: Takes parameters of order 1, and gives the value at each of the points.
        points: What was measured.
        guess: The parameters to start from.
        guess_errors: How well each is known beforehand; infinite for one that is free.
    """

    def residuals(parameters: Floats, root: Floats) -> Floats:
        misses = solve_triangular(root, curve(parameters) - points.values, lower=True)
        return np.concatenate([misses, (parameters - guess) / guess_errors])

    parameters = guess
    expected = points.values
    for _ in range(_WEIGHTINGS):
        root = np.linalg.cholesky(points.covariance(expected))
        fit = least_squares(residuals, parameters, args=(root,), method="lm")
        parameters = fit.x
        expected = curve(parameters)

    _, sensitivities, directions = np.linalg.svd(fit.jac, full_matrices=False)
    spreads = directions / np.maximum(sensitivities, _LEAST_SENSITIVITY)[:, None]
    covariance = spreads.T @ spreads
    chi_squared = 2 * fit.cost
    freedom = len(points.times) - np.count_nonzero(np.isinf(guess_errors))
    p_value = chi2.sf(chi_squared, freedom) if freedom > 0 else 1.0
    if p_value < _DOUBTFUL_P_VALUE:
        covariance *= chi_squared / freedom
    return CurveFit(parameters, covariance, bool(p_value > _LEAST_P_VALUE))


def decayed(exponent: Floats | float) -> Floats:
    """exp(-exponent), which stays finite for whatever a fit may try."""
    return np.exp(np.minimum(-exponent, 50))
