"""Fitting how quickly readouts lose what was prepared. `groups` pick each duration's shots."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares
from scipy.stats import chi2

from qcodes_parity._figures.panels import Curve
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.encoding import QUBIT_FLIPS
from qcodes_parity.experiments.shots.base import Data
from qcodes_parity.results import Quantity


def bare_lifetimes(
    data: Data, groups: Sequence[ArrayLike], times: Floats
) -> tuple[list[Quantity], list[Curve]]:
    lifetimes = []
    curves = []
    for q, mask in enumerate(QUBIT_FLIPS, 1):
        unchanged = np.where((data["readout"] ^ data["prepared"]) & mask, -1.0, 1.0)
        contrast, error = means(unchanged, groups)
        rate = decay(times, contrast, error)[1]
        lifetimes.append(inverse(rate) if is_seen(rate) else Quantity(math.nan, None, "s"))
        curves.append(Curve(f"bare qubit {q}", times * 1e6, contrast, "dashed", colour=6 + q))
    return lifetimes, curves


def means(values: Floats, groups: Sequence[ArrayLike]) -> tuple[Floats, Floats]:
    return ratios(values, np.ones(len(values)), groups)


def ratios(top: Floats, bottom: Floats, groups: Sequence[ArrayLike]) -> tuple[Floats, Floats]:
    rows = []
    for group in map(np.asarray, groups):
        total = bottom[group].sum()
        ratio = top[group].sum() / total
        # The 2 is half a failure, so that a group without one is not taken as exact.
        rows.append((ratio, math.sqrt(np.sum((top - ratio * bottom)[group] ** 2) + 2) / total))
    values, errors = np.array(rows).T
    return values, errors


def decay(times: Floats, values: Floats, errors: Floats) -> tuple[float, Quantity, bool]:
    """B and the rate of B exp(-rate t), and whether that describes the points."""
    x = times / times[-1]
    fit = least_squares(lambda p: (p[0] * np.exp(-p[1] * x) - values) / errors, [1.0, 0.1])
    freedom = len(x) - 2
    variance = np.linalg.pinv(fit.jac.T @ fit.jac)[1, 1] * max(2 * fit.cost / freedom, 1)
    rate = Quantity(fit.x[1] / times[-1], math.sqrt(variance) / times[-1], "/s")
    return fit.x[0], rate, bool(chi2.sf(2 * fit.cost, freedom) > 1e-3)


def is_seen(rate: Quantity) -> bool:
    return rate.value > 2 * (rate.error or 0)


def inverse(rate: Quantity) -> Quantity:
    return Quantity(float(1 / rate.value), float((rate.error or 0) / rate.value**2), "s")


def quotient(a: Quantity, b: Quantity) -> Quantity:
    spread = math.hypot((a.error or 0) / a.value, (b.error or 0) / b.value)
    return Quantity(float(a.value / b.value), float(a.value / b.value * spread))
