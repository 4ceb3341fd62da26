"""The share of shots in which something happened, with its error."""

from typing import Any

import numpy as np


def binomial_share(hits: Any, count: Any) -> tuple[Any, Any]:
    """`hits / count` and its standard error, for numbers or arrays. A count of 0 gives 0.

    The error is computed as if half a hit and half a miss had been added, so that it is not zero
    even for a share of 0 or 1.
    """
    eased = (hits + 0.5) / (count + 1)
    trials = np.maximum(count, 1)
    return hits / trials, np.sqrt(eased * (1 - eased) / trials)
