"""The times at which a share of the shots passes one half, with their errors."""

import math

import numpy as np
from scipy.optimize import isotonic_regression

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.results import Quantity

# The error of a median or of a crossing is read off an interval of so many standard errors. The
# slope within a narrower one would rest on too few shots.
_INTERVAL_SIGMAS = 2
# With fewer values, even the lowest and the highest do not enclose the median 95 % of the time.
_LEAST_FOR_A_MEDIAN = 6


def median(times: Floats, dt: float) -> Quantity | None:
    """The median of times that are whole multiples of `dt`; None for too few to give one.

    Many of the times are equal, so a plain median would jump from one value to the next. Instead,
    each value is placed at the middle of its ranks, and the median is interpolated between them.
    """
    count = len(times)
    if count < _LEAST_FOR_A_MEDIAN:
        return None
    values, repeats = np.unique(times, return_counts=True)
    ranks = (np.cumsum(repeats) - repeats / 2) / count
    # The median's rank is uncertain by half the root of the count.
    reach = _INTERVAL_SIGMAS * 0.5 / math.sqrt(count)
    low, middle, high = np.interp([0.5 - reach, 0.5, 0.5 + reach], ranks, values)
    # If all times are equal, they still say only within which sample the median lies.
    error = (high - low) / (2 * _INTERVAL_SIGMAS) or dt / math.sqrt(12)
    return Quantity(float(middle), float(error), "s")


def falls_through_half(times: Floats, shares: Floats, count: float) -> Quantity | None:
    """The time at which a falling share passes 1/2, given `count` shots at each of `times`.

    Returns:
        None if the share begins below 1/2, or does not end clearly below it.
    """
    falling = isotonic_regression(shares, increasing=False).x
    reach = _INTERVAL_SIGMAS * 0.5 / math.sqrt(count)
    if falling[0] <= 0.5 or falling[-1] >= 0.5 - reach:
        return None
    levels = [0.5 + reach, 0.5, 0.5 - reach]
    earliest, middle, latest = np.interp(levels, falling[::-1], times[::-1])
    return Quantity(float(middle), float(latest - earliest) / (2 * _INTERVAL_SIGMAS), "s")
