"""The paper's closed forms. Times are in units of tau and rates in units of 1 / tau."""

import math

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.validation import finite, one_or_each, positive, unknown
from qcodes_parity.encoding import QUBIT_FLIPS

FILTERS = ("bayesian", "boxcar", "half-boxcar", "double-threshold")
_MU_TAU_LIMITS = (1e-12, 0.2)
_FLIP_TIMES = 1000


def checked_mu_tau(mu_tau: float) -> float:
    low, high = _MU_TAU_LIMITS
    if not low <= positive("mu_tau", mu_tau) <= high:
        raise ValueError(
            f"mu_tau must lie between {low:g} and {high:g}, got {mu_tau:g}; it is the flip rate "
            "per second times tau in seconds, such as 1e4 * 100e-9 = 1e-3"
        )
    return float(mu_tau)


def checked_filter(name: str) -> str:
    """The filter whose formulas describe the tracker `name`."""
    if name not in (*FILTERS, "wonham"):
        raise ValueError(unknown("filter of the paper", name, FILTERS))
    return "bayesian" if name == "wonham" else name


def markov_matrix(mu: ArrayLike) -> Floats:
    """M of the master equation dP/dt = M P, indexed by `Encoding`, for one rate or three.

    Returns:
        An `(8, 8)` matrix in the unit of `mu`, whose columns sum to zero.
    """
    states = np.arange(8)
    matrix = np.zeros((8, 8))
    for mask, rate in zip(QUBIT_FLIPS, one_or_each("mu", mu, 3), strict=True):
        matrix[states ^ mask, states] += rate
        matrix[states, states] -= rate
    return matrix


def untracked_fidelity(time: ArrayLike, mu: ArrayLike) -> Floats:
    """The chance of still being in the first encoding, with no tracking.

    Returns:
        Probabilities in the shape of `time`. `mu` is one rate or three, in its inverse unit.
    """
    times = finite("time", time)
    if np.any(times < 0):
        raise ValueError("time must not be negative")
    return np.prod((1 + np.exp(-2 * times[..., None] * one_or_each("mu", mu, 3))) / 2, axis=-1)


def misidentification(box_over_tau: float, threshold: float = 0.0) -> float:
    """P_mis: the chance that the mean of an even signal over a box falls below `threshold`.

    Returns:
        A probability, for a box of `box_over_tau` times tau.
    """
    return math.erfc((1 - threshold) * math.sqrt(positive("box_over_tau", box_over_tau) / 2)) / 2


def response_times(mu_tau: float) -> tuple[float, float, float]:
    """How long the Bayesian filter takes to notice a flip, without noise.

    Returns:
        The times for qubits 1, 2 and 3, in units of tau.
    """
    outer = math.log(1 / checked_mu_tau(mu_tau)) / 2
    return outer, math.log(2 / mu_tau) / 4, outer


def initial_drop(name: str, mu_tau: float, box: float) -> float:
    """The form in the paper's table, which holds only near the best box."""
    if name == "bayesian":  # with the paper's prefactor of 3/2 for 5/4, which allows for noise
        return mu_tau * (1.5 * math.log(1 / mu_tau) + math.log(2) / 4)
    drop = 1.5 * mu_tau * box
    if name == "half-boxcar":
        drop += math.sqrt(2 / (math.pi * box)) * math.exp(-box / 2)
        drop -= mu_tau / 2 * math.sqrt(box / math.pi)
    return drop


def general_drop(name: str, mu_tau: float, box: float, threshold: float) -> float:
    """The drop for any box and threshold: flips too late in the last box, and misread parities."""
    if name == "bayesian":
        return initial_drop(name, mu_tau, box)
    # The last box's mean without noise, for each time at which qubit 2 may flip within it.
    means = (np.arange(_FLIP_TIMES) + 0.5) / _FLIP_TIMES * 2 - 1
    high, even = (
        np.array([math.erfc((level - mean) * math.sqrt(box / 2)) / 2 for mean in means])
        for level in (threshold, 0.0)
    )
    missed = 2 * float(np.mean(2 * high * even - high**2))  # the paper's P_2
    drop = (2 + missed) * mu_tau * box / 2 + 2 * misidentification(box)
    if name == "half-boxcar":  # the last box gets no second look
        drop += box * (gamma_tau("boxcar", mu_tau, box, 0) - gamma_tau(name, mu_tau, box, 0))
    return drop


def gamma_tau(name: str, mu_tau: float, box: float, threshold: float) -> float:
    if name == "bayesian":
        return mu_tau**2 * (3 * math.log(2 / mu_tau) + math.log(math.log(5 / mu_tau) / 4))
    miss = misidentification(box)
    split = 1 / math.sqrt(math.pi * box)
    if name == "boxcar":
        return mu_tau * (split + 3 * mu_tau * box + 8 * miss) + 2 * miss**2 / box
    if name == "half-boxcar":
        one_miss = miss * (3 + (1 / math.sqrt(2) + 1.5) * split)
        return mu_tau * (3.5 * mu_tau * box + one_miss) + 2 * miss**2 / box
    near_miss = misidentification(box, threshold)
    split *= 2 * math.exp(-0.9 * threshold * math.sqrt(box) - 0.15 * threshold**2 * box)
    return (
        mu_tau * (3 * mu_tau * box + 4 * miss + 2 * near_miss + split) + 2 * miss * near_miss / box
    )
