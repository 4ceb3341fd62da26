"""Undoing what a filter leaves of one bin in the next.

A hidden Markov model takes the noise of successive bins to be independent. If it is not, the model
counts the noise's own excursions as jumps. So each bin has what the earlier ones predict of it
taken away. That also sharpens the edges of a signal that went through the same filter.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._numeric.jit import kernel

# The most earlier bins that predict a bin. A choice: the bins are made long enough to have little
# memory, and each further coefficient spreads a jump over one more bin.
ORDER = 3
# Stronger whitening turns the edges of a signal that is sharper than its noise into spikes. Bins
# that would need it are too short, and lose against longer ones when the fits are compared.
_MOST_PREDICTED = 0.6
# In log-likelihood. White noise gains this much from one more coefficient once in 200 fits.
_PRICE_OF_A_COEFFICIENT = 4.0


def whitened(values: Floats, predictor: Floats) -> Floats:
    """`(shots, n)` values less their prediction, scaled so that a constant stays as it is."""
    if not len(predictor):
        return values
    before = np.pad(values, ((0, 0), (len(predictor), 0)), mode="edge")
    result = values.copy()
    for lag, coefficient in enumerate(predictor, 1):
        result -= coefficient * before[:, len(predictor) - lag : -lag]
    return result / (1 - predictor.sum())


def fit_predictor(noise: Floats, is_quiet: NDArray[np.bool_]) -> Floats:
    """The coefficients of as few earlier bins as predict the quiet ones of `(shots, n)` noise."""
    order = min(ORDER, noise.shape[1] // 4)
    products, count = _products_of_neighbours(noise, is_quiet, order)
    return predictor_for(products, count)


def predictor_for(products: Floats, count: float) -> Floats:
    """The whitening coefficients for this covariance matrix of successive bins.

    `count` is the number of bins that the matrix came from. The matrix may have any scale.
    """
    best = np.empty(0)
    best_gain = 0.0
    if count < 10 * len(products) or np.linalg.eigvalsh(products)[0] <= 1e-12 * products[0, 0]:
        return best  # too few bins for so many coefficients, or a singular matrix
    for order in range(1, len(products)):
        earlier = slice(1, order + 1)
        coefficients = linalg.solve(products[earlier, earlier], products[0, earlier])
        remainder = 1 - coefficients @ products[0, earlier] / products[0, 0]
        gain = -count / 2 * math.log(remainder) - order * _PRICE_OF_A_COEFFICIENT
        if gain > best_gain:
            best = coefficients
            best_gain = gain
    excess = max(best.sum(), abs(best).max(initial=0)) / _MOST_PREDICTED
    return best / max(excess, 1)


def gaussian_log_likelihood(values: Floats) -> float:
    """The log-likelihood of `(shots, n)` values as coloured Gaussian noise without jumps.

    As in `hmm`, the factors of 2 pi are left out.
    """
    order = min(ORDER + 1, values.shape[1] - 1)
    is_used = np.ones(values.shape, bool)
    products, count = _products_of_neighbours(values - values.mean(), is_used, order)
    products += 1e-12 * products[0, 0] * np.eye(order + 1)
    # Entry k is the variance that is left of a bin once it is predicted from k earlier ones.
    variances = np.diag(np.linalg.cholesky(products / count)) ** 2
    bins_of_each = np.r_[np.ones(order), values.shape[1] - order] * len(values)
    return float(-bins_of_each @ (np.log(variances) + 1) / 2)


@kernel
def _products_of_neighbours(
    values: Floats, is_used: NDArray[np.bool_], order: int
) -> tuple[Floats, int]:
    """Sum x[t - i] * x[t - j] over all runs of `order` + 1 used bins, and count those runs."""
    products = np.zeros((order + 1, order + 1))
    count = 0
    for shot in range(len(values)):
        run = 0
        for t in range(values.shape[1]):
            run = run + 1 if is_used[shot, t] else 0
            if run > order:
                count += 1
                for i in range(order + 1):
                    for j in range(i + 1):
                        products[i, j] += values[shot, t - i] * values[shot, t - j]
    for i in range(order + 1):
        for j in range(i):
            products[j, i] = products[i, j]
    return products, count
