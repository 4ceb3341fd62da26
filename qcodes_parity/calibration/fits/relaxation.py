"""Each qubit's rate of relaxation, 1 / T1, from signals that need not show single flips.

The rate is the sum of the rates up and down. Neither fit depends on how well the states are
prepared or read, since that only scales the curves.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.rates import RateFit
from qcodes_parity.calibration.fits.statistics import binned, jackknife

# Each qubit on each of its channels, as (qubit, channel, the other qubit of that channel).
_SEEN_BESIDE = ((0, 0, 1), (1, 0, 0), (1, 1, 2), (2, 1, 1))
# The groups of shots from which errors come. Each takes a fit, and so many give the errors to 14 %.
_GROUPS = 25


class Relaxation(NamedTuple):
    """The three qubits' decay curves, and their rates per second with standard errors.

    Attributes:
        times: In seconds.
        measured: `(3 qubits, times)`, in any unit; `fitted` is the same of the fit.
    """

    rate: Floats
    error: Floats
    times: Floats
    measured: Floats
    fitted: Floats


def fit_readouts(times: Floats, ones: Floats, shots: Floats) -> Relaxation:
    """Fit how much more often each qubit is read as 1 if it was prepared in 1 than in 0.

    Args:
        times: The durations of the shots, of which there are two or more.
        ones: How often a qubit was read as 1, `(times, prepared in 0 or 1, 3 qubits)`.
        shots: How often it was prepared in either state, for each time.
    """
    shares = (ones + 0.5) / (shots[:, None, None] + 1)  # so that no variance is zero
    contrasts = (shares[:, 1] - shares[:, 0]).T
    errors = np.sqrt((shares * (1 - shares)).sum(axis=1) / shots[:, None]).T
    scaled = times / times.max()  # so that both parameters are of order 1
    rows = []
    for contrast, error in zip(contrasts, errors, strict=True):
        fit = least_squares(
            lambda trial, y=contrast, sigma=error: (
                (trial[0] * np.exp(-trial[1] * scaled) - y) / sigma
            ),
            [contrast[0], 1.0],
        )
        # The error grows if the points scatter more than they should, and never shrinks.
        excess = max(2 * fit.cost / max(len(times) - 2, 1), 1)
        rows.append((*fit.x, np.sqrt(np.linalg.pinv(fit.jac.T @ fit.jac)[1, 1] * excess)))
    height, rate, rate_error = np.transpose(rows)
    fitted = height[:, None] * np.exp(-rate[:, None] * scaled)
    return Relaxation(rate / times.max(), rate_error / times.max(), times, contrasts, fitted)


def fit_mean_records(times: Floats, r: Floats, known: RateFit) -> Relaxation:
    """Fit how the mean record of each qubit excited alone approaches that of 000.

    A parity is the product of two qubits' z. The difference between the two records is therefore
    exp(-rate t) times the mean z of the other qubit, which relaxes towards its thermal population.

    Args:
        times: The seconds from the preparation to each bin.
        r: `(shots, 4 states, bins, 2)` for 000, 100, 010 and 001, with any scale and offset.
        known: Gives the rates up, the failed preparations, and a first guess.
    """
    guess = known.up + known.down

    def curves(rate: Floats, up: Floats, means: Floats) -> tuple[Floats, Floats]:
        """The measured and the fitted difference for each row of `_SEEN_BESIDE`."""
        left = np.exp(-np.outer(rate, times))
        thermal = (up / rate)[:, None]
        z = 1 - 2 * (thermal + (known.slips[:, :1] - thermal) * left)
        measured = np.array([means[0, :, k] - means[1 + q, :, k] for q, k, _ in _SEEN_BESIDE])
        shapes = np.array([left[q] * z[other] for q, _, other in _SEEN_BESIDE])
        heights = (measured * shapes).sum(axis=1) / (shapes**2).sum(axis=1)
        return measured, heights[:, None] * shapes

    def best_rate(means: Floats, up: Floats = known.up) -> Floats:
        def misfit(logarithms: Floats) -> Floats:
            return np.subtract(*curves(guess * np.exp(logarithms), up, means)).ravel()

        # A rate that is over e^3 = 20 times off its guess is outside what these times resolve.
        return guess * np.exp(least_squares(misfit, np.zeros(3), bounds=(-3, 3)).x)

    groups = binned(r, len(r) // _GROUPS)
    means = groups.mean(axis=0)
    rate, error = jackknife(best_rate, groups, np.ones((len(groups), 1, 1, 1)))
    for change in np.diag(known.up_error):
        error = np.hypot(error, best_rate(means, known.up + change) - rate)
    measured, fitted = curves(rate, known.up, means)
    shown = [0, 1, 3]  # qubit 2 on channel 12 only
    return Relaxation(rate, error, times, measured[shown], fitted[shown])
