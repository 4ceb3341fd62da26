"""A tracker's list of lasting flips, set against the true flips."""

import numpy as np

from support.generator import Flips

EARLY_TAUS = 5
LATE_TAUS = 25


def found_on_the_right_qubit(true: np.ndarray, listed: np.ndarray, tau: float) -> int:
    """Of the times of one qubit's flips. Each that is listed stands for one true flip at most."""
    found = next_listed = 0
    for time in true:
        next_listed = max(next_listed, np.searchsorted(listed, time - EARLY_TAUS * tau))
        if next_listed < len(listed) and listed[next_listed] < time + LATE_TAUS * tau:
            found += 1
            next_listed += 1
    return found


def listed_and_found(true: Flips, listed, tau: float) -> tuple[int, int]:
    """How many flips a table of `Run.flips` lists, and how many true ones it finds."""
    found = 0
    for qubit in (1, 2, 3):
        own = listed["time"][listed["qubit"] == qubit].to_numpy()
        found += found_on_the_right_qubit(true.time[true.qubit == qubit], own, tau)
    return len(listed), found
