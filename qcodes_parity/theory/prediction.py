"""A filter's best settings, and what it then achieves."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._util.validation import positive
from qcodes_parity.results import Cell, Check, Result, Summary
from qcodes_parity.theory import formulas

VALID_RANGE = (1e-6, 1e-3)
# Beyond this the initial drop takes up most of the 10 % that the paper optimises the time to.
LAST_TEN_PERCENT_OPTIMUM = 2e-3


@dataclass(frozen=True, repr=False)
class Prediction(Result):
    """F(t) = 1 - initial_drop - gamma_tau * t / tau, for one method at one flip rate.

    Attributes:
        initial_drop: At the best settings, as in the paper's table; otherwise `general_drop`.
        general_drop: From the paper's general form, which holds for any box and threshold.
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
        return max(0.1 - self.initial_drop, 0) / self.gamma_tau

    def summary(self) -> Summary:
        return compare([self])


def compare(predictions: Sequence[Prediction]) -> Summary:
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

    The optimum gives the longest time to a 10 % drop. Above mu_tau = 2e-3, where that time
    vanishes, it gives the least infidelity after a time 1 / mu instead.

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
    name, mu_tau = formulas.checked_filter(tracker), formulas.checked_mu_tau(mu_tau)
    if box_over_tau is not None and name == "bayesian":
        raise ValueError(f"the {tracker} tracker has no box")
    if threshold is not None and not (name == "double-threshold" and 0 <= threshold < 1):
        raise ValueError("threshold is for the double-threshold tracker, from 0 to below 1")
    box = 0.0
    level = 0.0
    if name != "bayesian":
        boxes = (0.0, math.log(10 + mu_tau**-0.7 * 10))
        if box_over_tau is not None:
            boxes = (math.log(positive("box_over_tau", box_over_tau)),) * 2
        free = name == "double-threshold" and threshold is None
        levels = (0.0, 0.9) if free else (threshold or 0.0,) * 2
        log_box, level = minimum(lambda b, a: _cost(name, mu_tau, math.exp(b), a), boxes, levels)
        box = box_over_tau or math.exp(log_box)
    general = formulas.general_drop(name, mu_tau, box, level)
    is_in_table = (box_over_tau, threshold) == (None, None) and mu_tau <= LAST_TEN_PERCENT_OPTIMUM
    return Prediction(
        tracker,
        mu_tau,
        formulas.initial_drop(name, mu_tau, box) if is_in_table else general,
        formulas.gamma_tau(name, mu_tau, box, level),
        box or None,
        level if name == "double-threshold" else None,
        general,
    )


def _cost(name: str, mu_tau: float, box: float, threshold: float) -> float:
    gamma = formulas.gamma_tau(name, mu_tau, box, threshold)
    if mu_tau <= LAST_TEN_PERCENT_OPTIMUM:
        return (formulas.initial_drop(name, mu_tau, box) - 0.1) / gamma
    return 1.5 * mu_tau * box + 2 * formulas.misidentification(box) + gamma / mu_tau


def minimum(cost: Callable[..., float], *bounds: tuple[float, float]) -> tuple[float, ...]:
    """A grid that closes in on its best point. Importing scipy would take longer than this."""
    for _ in range(16):
        axes = [np.linspace(low, high, 17 if high > low else 1).tolist() for low, high in bounds]
        best = min(itertools.product(*axes), key=lambda point: cost(*point))
        bounds = tuple(
            (max(low, x - (high - low) / 5), min(high, x + (high - low) / 5))
            for x, (low, high) in zip(best, bounds, strict=True)
        )
    return best
