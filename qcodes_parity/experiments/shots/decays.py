"""Fitting how quickly final readouts lose what was prepared, against the length of the shots.

Throughout, `groups` holds a boolean mask for each duration, which picks the shots of that length.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares
from scipy.stats import chi2

from qcodes_parity._figures.panels import Curve
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.encoding import QUBIT_FLIPS
from qcodes_parity.results import Quantity
from qcodes_parity.trackers.events import Masks

# A fit is called bad if chance would give so high a chi-squared less often than this.
_LEAST_P_VALUE = 1e-3
# A decay counts as resolved if its rate lies this many standard errors above zero.
_RESOLVED_SIGMAS = 2
# The colours before this one are left to the trackers or controllers in the same plot.
_FIRST_QUBIT_COLOUR = 7
# The points along a fitted curve in a plot.
CURVE_POINTS = 100


class Decay(NamedTuple):
    """A fit of `amplitude` exp(-`rate` t), and whether that describes the points."""

    amplitude: float
    rate: Quantity
    is_exponential: bool

    @property
    def lifetime(self) -> Quantity | None:
        """1 / rate in seconds; None if the decay is too slow to be told from none."""
        rate = self.rate.value
        error = self.rate.error or 0
        if rate > _RESOLVED_SIGMAS * error:
            return Quantity(float(1 / rate), float(error / rate**2), "s")
        return None

    def at(self, times: Floats) -> Floats:
        return self.amplitude * np.exp(-self.rate.value * times)


class BareQubits(NamedTuple):
    """Each qubit's own T1, which is NaN if too long to resolve, and a curve of its decay."""

    lifetimes: list[Quantity]
    curves: list[Curve]

    @property
    def best(self) -> Quantity:
        """The longest T1. One that is NaN may well be the longest, and `argmax` takes it to be."""
        return self.lifetimes[int(np.argmax([lifetime.value for lifetime in self.lifetimes]))]

    def values(self) -> dict[str, Quantity]:
        return {f"T1_qubit{qubit}": t1 for qubit, t1 in enumerate(self.lifetimes, 1)}


def fit_bare_qubits(
    prepared: Masks, readouts: Masks, groups: Sequence[ArrayLike], times: Floats
) -> BareQubits:
    """Fit each qubit's loss of its prepared value, in shots that prepare 0 and 1 equally often."""
    lifetimes = []
    curves = []
    for k, mask in enumerate(QUBIT_FLIPS):
        agreement = np.where((readouts ^ prepared) & mask, -1.0, 1.0)
        contrast, error = means(agreement, groups)
        lifetimes.append(
            fit_decay(times, contrast, error).lifetime or Quantity(math.nan, None, "s")
        )
        label = f"bare qubit {k + 1}"
        curves.append(Curve(label, times * 1e6, contrast, "dashed", colour=_FIRST_QUBIT_COLOUR + k))
    return BareQubits(lifetimes, curves)


def means(values: Floats, groups: Sequence[ArrayLike]) -> tuple[Floats, Floats]:
    """The mean of each group's values, and its standard error."""
    return ratios(values, np.ones(len(values)), groups)


def ratios(top: Floats, bottom: Floats, groups: Sequence[ArrayLike]) -> tuple[Floats, Floats]:
    """The sum of `top` over that of `bottom` in each group, and its standard error."""
    rows = []
    for group in map(np.asarray, groups):
        total = bottom[group].sum()
        ratio = top[group].sum() / total
        residuals = (top - ratio * bottom)[group]
        # A shot that scores -1 for +1 adds 4 to the squares. Half of one such failure is added, so
        # that a group without any is not taken as exact.
        rows.append((ratio, math.sqrt(np.sum(residuals**2) + 2) / total))
    values, errors = np.array(rows).T
    return values, errors


def fit_decay(times: Floats, values: Floats, errors: Floats) -> Decay:
    """A weighted fit. If the points scatter more than their errors say, the rate's error grows."""
    longest = times[-1]
    scaled_times = times / longest  # so that both parameters are of order 1

    def residuals(parameters: Floats) -> Floats:
        amplitude, scaled_rate = parameters
        return (amplitude * np.exp(-scaled_rate * scaled_times) - values) / errors

    fit = least_squares(residuals, [1.0, 0.1])
    amplitude, scaled_rate = fit.x
    chi_squared = 2 * fit.cost
    freedom = len(times) - 2
    variance = np.linalg.pinv(fit.jac.T @ fit.jac)[1, 1] * max(chi_squared / freedom, 1)
    rate = Quantity(scaled_rate / longest, math.sqrt(variance) / longest, "/s")
    return Decay(amplitude, rate, bool(chi2.sf(chi_squared, freedom) > _LEAST_P_VALUE))


def quotient(top: Quantity, bottom: Quantity) -> Quantity:
    """The ratio of two quantities whose errors are independent."""
    relative_error = math.hypot((top.error or 0) / top.value, (bottom.error or 0) / bottom.value)
    ratio = top.value / bottom.value
    return Quantity(float(ratio), float(ratio * relative_error))
