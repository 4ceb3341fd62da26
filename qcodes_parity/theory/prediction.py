"""A filter's best settings according to the paper's formulas, and what it achieves with them."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._util.validation import positive
from qcodes_parity.results import Cell, Check, Result, Summary
from qcodes_parity.theory import formulas

# The values of mu tau for which the paper checked its formulas by simulation, in Section 6.
VALID_RANGE = (1e-6, 1e-3)
# The paper's best settings give the longest time until the fidelity has fallen by this much: Eq.
# (51), `eq:maxt`.
TOLERATED_DROP = 0.1
# Above this mu tau the initial drop takes up much of those 10 %, so that another aim is needed.
LAST_TEN_PERCENT_OPTIMUM = 2e-3
# The best threshold is sought up to here. By Eq. (56), `eq:thresholda`, it stays below 0.525.
HIGHEST_THRESHOLD = 0.9

# Each round of `minimum` keeps 2/5 of the range or less, so these rounds leave 4e-7 of it. With 17
# points that is 3.2 grid steps to either side of the best one, so that a slanting valley is not
# lost.
_SEARCH_ROUNDS = 16
_SEARCH_POINTS = 17


@dataclass(frozen=True, repr=False)
class Prediction(Result):
    """F(t) = 1 - initial_drop - gamma_tau * t / tau, for one method at one flip rate.

    This is the paper's Eq. (13), `eq:lineardecay`.

    Attributes:
        name: The filter or the ancilla case.
        mu_tau: A qubit's flip rate times the measurement time.
        initial_drop: ΔF. At the best settings, and up to mu_tau = 2e-3, this is the short form in
            the paper's Table 2; otherwise it equals `general_drop`.
        gamma_tau: The logical error rate Γ, times tau.
        box_over_tau: A box filter's averaging time, or the ancillas' readout time.
        threshold: The double threshold's a.
        general_drop: ΔF from Eq. (46), which holds for any box and threshold.
        cycle_over_tau: For an ancilla case, the time from one parity check to the next.
    """

    name: str
    mu_tau: float
    initial_drop: float
    gamma_tau: float
    box_over_tau: float | None = None
    threshold: float | None = None
    general_drop: float | None = None
    cycle_over_tau: float | None = None

    @property
    def in_range(self) -> bool:
        """Whether the paper checked its formulas at this flip rate."""
        return VALID_RANGE[0] * (1 - 1e-9) <= self.mu_tau <= VALID_RANGE[1] * (1 + 1e-9)

    @property
    def time_to_drop(self) -> float:
        """The time for the fidelity to fall by 10 %, in units of tau."""
        return max(TOLERATED_DROP - self.initial_drop, 0) / self.gamma_tau

    def summary(self) -> Summary:
        return compare([self])


def compare(predictions: Sequence[Prediction]) -> Summary:
    """A table and a plot of several predictions for one flip rate."""
    first = predictions[0]
    columns: tuple[str, ...] = (
        "initial_drop",
        "gamma_tau",
        "box_over_tau",
        "threshold",
        "time_to_drop",
    )
    columns += ("cycle_over_tau",) if first.cycle_over_tau else ("general_drop",)
    table: dict[str, dict[str, Cell]] = {
        p.name: {column: getattr(p, column) for column in columns} for p in predictions
    }
    # The plot ends when the steepest line has fallen by 5 %, well within the linear regime.
    times = np.array([0, 0.05 / max(p.gamma_tau for p in predictions)])
    curves = [Curve(p.name, times, 1 - p.initial_drop - p.gamma_tau * times) for p in predictions]
    detail = f"the formulas were checked for mu_tau from {VALID_RANGE[0]:g} to {VALID_RANGE[1]:g}"
    if not first.in_range:
        detail += "; outside that the settings are usable but the figures are rough, so simulate"
    return Summary(
        "Theory (times in units of tau)",
        {"mu_tau": first.mu_tau, "in_range": first.in_range},
        [Check("formula_range", first.in_range, detail, required=False)],
        [Panel("Average fidelity", "t / τ", "F", curves)],
        table,
    )


def predict(
    tracker: str,
    mu_tau: float,
    *,
    box_over_tau: float | None = None,
    threshold: float | None = None,
) -> Prediction:
    """The paper's formulas for `tracker`, with any setting that is not given at its optimum.

    The formulas are those of Table 2, `tab:fingamma`. The optimum gives the longest time to a 10 %
    drop, (0.1 - ΔF) / Γ, as in Eq. (51), `eq:maxt`. Above mu_tau = 2e-3 that time dwindles, and the
    optimum gives the least infidelity after a time 1 / mu instead. That second aim is not the
    paper's.

    Args:
        tracker: One of the paper's filters, by its name.
        mu_tau: A qubit's flip rate times the measurement time.
        box_over_tau: The box's length, in units of tau.
        threshold: The double threshold's a.

    Returns:
        The settings, the initial drop and the logical error rate, with times in units of tau.

    Raises:
        ValueError: If the name is unknown, or `mu_tau` is not between 1e-12 and 0.2.

    Example:
        >>> round(predict("boxcar", 1e-3).box_over_tau, 1)
        13.0
        >>> round(predict("boxcar", 1e-3, box_over_tau=4).initial_drop, 3)
        0.051
    """
    name = formulas.checked_filter(tracker)
    mu_tau = formulas.checked_mu_tau(mu_tau)
    if box_over_tau is not None and name == "bayesian":
        raise ValueError(f"the {tracker} tracker has no box")
    if threshold is not None and not (name == "double-threshold" and 0 <= threshold < 1):
        raise ValueError("threshold is for the double-threshold tracker, from 0 to below 1")
    box, level = _best_settings(name, mu_tau, box_over_tau, threshold)
    general = formulas.general_drop(name, mu_tau, box, level)
    is_in_table = box_over_tau is None and threshold is None and mu_tau <= LAST_TEN_PERCENT_OPTIMUM
    return Prediction(
        name=tracker,
        mu_tau=mu_tau,
        initial_drop=formulas.initial_drop(name, mu_tau, box) if is_in_table else general,
        gamma_tau=formulas.gamma_tau(name, mu_tau, box, level),
        box_over_tau=box or None,
        threshold=level if name == "double-threshold" else None,
        general_drop=general,
    )


def _best_settings(
    name: str, mu_tau: float, box: float | None, threshold: float | None
) -> tuple[float, float]:
    """The box and the threshold: as given, or else the best. A filter that lacks one gets 0."""
    if name == "bayesian":
        return 0.0, 0.0
    if box is None:
        # From 1 tau to far beyond the boxcar's best, which is the longest and is about 0.207 (mu
        # tau) ** (-2/3) by Eq. (52).
        log_boxes = (0.0, math.log(10 + mu_tau**-0.7 * 10))
    else:
        given = math.log(positive("box_over_tau", box))
        log_boxes = (given, given)
    if name == "double-threshold" and threshold is None:
        thresholds = (0.0, HIGHEST_THRESHOLD)
    else:
        thresholds = (threshold or 0.0, threshold or 0.0)

    def cost(log_box: float, level: float) -> float:
        return _cost(name, mu_tau, math.exp(log_box), level)

    best_log_box, best_threshold = minimum(cost, log_boxes, thresholds)
    return box or math.exp(best_log_box), best_threshold


def _cost(name: str, mu_tau: float, box: float, threshold: float) -> float:
    """What the best settings minimise: minus the time of Eq. (51), or at high rates ΔF + Γ / μ."""
    gamma = formulas.gamma_tau(name, mu_tau, box, threshold)
    if mu_tau <= LAST_TEN_PERCENT_OPTIMUM:
        return (formulas.initial_drop(name, mu_tau, box) - TOLERATED_DROP) / gamma
    drop = 1.5 * mu_tau * box + 2 * formulas.misidentification(box)  # Eq. (46) with P₂ = 1
    return drop + gamma / mu_tau


def minimum(cost: Callable[..., float], *bounds: tuple[float, float]) -> tuple[float, ...]:
    """The arguments at which `cost` is least, found on a grid that closes in on its best point.

    Each argument has a pair of `bounds`, and equal bounds fix it. Importing scipy's optimisers
    would take longer than this search.
    """
    for _ in range(_SEARCH_ROUNDS):
        axes = [
            np.linspace(low, high, _SEARCH_POINTS if high > low else 1).tolist()
            for low, high in bounds
        ]
        best = min(itertools.product(*axes), key=lambda point: cost(*point))
        bounds = tuple(
            (max(low, x - (high - low) / 5), min(high, x + (high - low) / 5))
            for x, (low, high) in zip(best, bounds, strict=True)
        )
    return best
