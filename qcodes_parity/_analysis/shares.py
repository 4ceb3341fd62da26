"""Counts of events and shares of shots, with errors that hold for small counts too."""

import math
from typing import Any

import numpy as np

# A count that happens to be low would give itself too small an error: 0 would seem exact. So errors
# are computed as if this many more events had been seen, as Agresti and Coull do for 95 %.
_ADDED_EVENTS = 2


def count_error(count: int) -> float:
    """The standard error of a number of independent events."""
    return math.sqrt(count + _ADDED_EVENTS)


def binomial_share(hits: Any, count: Any) -> tuple[Any, Any]:
    """`hits / count` and its standard error, for numbers or arrays. A count of 0 gives NaN."""
    eased_count = count + 2 * _ADDED_EVENTS
    eased = (hits + _ADDED_EVENTS) / eased_count
    return hits / np.where(count, count, math.nan), np.sqrt(eased * (1 - eased) / eased_count)
