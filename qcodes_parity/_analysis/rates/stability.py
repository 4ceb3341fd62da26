"""Whether T1 wanders: its Allan deviation, beside what the scatter of its estimates alone gives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qcodes_parity._analysis.rates.figures import Estimate
from qcodes_parity._analysis.rates.rows import Sums
from qcodes_parity._figures.panels import Curve, Panel

# T1 is taken over times that hold at least so many flips, or half as many decays. The logarithm of
# its estimate is then close to normal.
_FEWEST_FLIPS = 30
# A deviation needs so many pairs of neighbouring estimates, and a plot so many averaging times.
_FEWEST_PAIRS = 3
_FEWEST_TIMES = 3


class _Deviation(NamedTuple):
    """One point of an Allan deviation. All but the averaging time are shares of T1."""

    seconds: float
    found: float
    error: float
    by_chance: float


def allan_panel(sums: Sums, bin_seconds: float, t1_of: Callable[[Sums], Estimate]) -> Panel | None:
    """A plot for the qubits that have flipped often enough; None if none has.

    Args:
        sums: The sums over equally long bins.
        bin_seconds: The length of each.
        t1_of: Gives each bin's T1, with its statistical error.
    """
    points: list[list[_Deviation]] = [[], [], []]
    bins = len(sums.seconds)
    size = 1
    while bins // size > _FEWEST_PAIRS:
        longer = sums.merged(np.arange(0, bins, size))
        t1 = t1_of(longer)
        # A bin is chosen by its time and not by its own flips, which would favour a short T1.
        usual_flips = longer.seconds * sums.flips.sum(axis=0) / max(sums.seconds.sum(), 1e-300)
        logarithms = np.where(usual_flips >= _FEWEST_FLIPS, np.log(t1.value), np.nan)
        variances = (t1.error / t1.value) ** 2
        for k in range(3):
            steps = np.diff(logarithms[:, k])
            is_known = np.isfinite(steps)
            if (pairs := np.count_nonzero(is_known)) >= _FEWEST_PAIRS:
                found = np.sqrt(np.mean(steps[is_known] ** 2) / 2)
                chance = np.sqrt(np.mean((variances[1:, k] + variances[:-1, k])[is_known]) / 2)
                # Neighbouring steps share an estimate, which leaves 2/3 of their degrees of
                # freedom.
                error = found / np.sqrt(4 / 3 * pairs)
                points[k].append(_Deviation(size * bin_seconds, found, error, chance))
        size *= 2

    curves = []
    shown = [k for k in range(3) if len(points[k]) >= _FEWEST_TIMES]
    for k in shown:
        seconds, found, error, by_chance = np.array(points[k]).T
        label = "by chance alone" if k == shown[-1] else ""
        curves += [
            Curve(f"qubit {k + 1}", seconds, 100 * found, "points", 100 * error, k),
            Curve(label, seconds, 100 * by_chance, "dashed", colour=k),
        ]
    if not curves:
        return None
    return Panel("Allan deviation of T1", "averaging time (s)", "% of T1", curves, log="xy")
