"""A box and a threshold found by simulation, for where the formulas are off."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.montecarlo.plan import Model, calibration_of
from qcodes_parity.montecarlo.study import Study, simulate
from qcodes_parity.theory.prediction import (
    HIGHEST_THRESHOLD,
    LAST_TEN_PERCENT_OPTIMUM,
    TOLERATED_DROP,
)
from qcodes_parity.trackers import Tracker
from qcodes_parity.trackers.arguments import accepted_by
from qcodes_parity.trackers.choosing import labelled
from qcodes_parity.trackers.spec import TrackerSpec, as_spec

# A setting is tried at five points, which are these numbers of steps from its present value.
_OFFSETS = np.arange(-2.0, 3.0)
# The steps are choices: over shorter ones the cost's curvature drowns in the simulation's noise,
# and over longer ones it is no parabola.
_BOX_STEP = math.log(1.3)
_THRESHOLD_STEP = 0.1
# The box is at least one tau, and in effect has no upper limit.
_LOG_BOX_BOUNDS = (0, 20)
# How often the five points may move on. A choice that bounds the time: the box can then go about 8
# times above or below its start in one round.
_MOST_MOVES = 4


def tune(
    model: float | Model,
    tracker: str | type[Tracker] | TrackerSpec,
    *,
    seed: int = 0,
    **options: Any,
) -> Study:
    """Search for a tracker's best box and threshold, by the aim that `theory.predict` has.

    The arguments are those of `simulate`, for one tracker with a setting `box`.

    Returns:
        A study of the best settings with a new seed, so that the luck which picked them does not
        flatter them.

    Raises:
        ValueError: If the tracker has no box, or its logical error rate was not resolved.
    """
    calibration = calibration_of(model)
    spec = as_spec(tracker)
    if not _has_box(spec):
        raise ValueError(f"the {spec.label} tracker has no box to tune")
    start = spec.kind.from_calibration(calibration, **accepted_by(spec.kind, spec.changes))
    settings = {"box_over_tau": start.settings["box"] / float(calibration.tau.mean())}
    settings["box_over_tau"] = spec.changes.get("box_over_tau", settings["box_over_tau"])
    if "threshold" in start.settings:
        settings["threshold"] = start.settings["threshold"]

    def cost(**changes: float) -> float:
        """The aim of `predict`, from simulated figures, as a logarithm that is to be least."""
        study = simulate(model, spec.changed(**settings | changes), seed=seed + 1, **options)
        found = study.estimates[spec.label]
        if found.gamma_tau is None:
            raise ValueError(
                "the error rate was not resolved, so cannot be tuned; allow more shots"
            )
        if study.mu_tau > LAST_TEN_PERCENT_OPTIMUM:
            return math.log(found.initial_drop + found.gamma_tau / study.mu_tau)
        # The floor keeps the cost finite where the initial drop alone exceeds 10 %.
        return math.log(found.gamma_tau / max(TOLERATED_DROP - found.initial_drop, 1e-3))

    def cost_of_box(log_box: float) -> float:
        return cost(box_over_tau=math.exp(log_box))

    def cost_of_threshold(threshold: float) -> float:
        return cost(threshold=threshold)

    for _ in range(len(settings)):  # two settings depend on each other, so each is tuned twice
        log_box = math.log(settings["box_over_tau"])
        log_box = _valley(cost_of_box, log_box, _BOX_STEP, _LOG_BOX_BOUNDS)
        settings["box_over_tau"] = math.exp(log_box)
        if "threshold" in settings:
            settings["threshold"] = _valley(
                cost_of_threshold, settings["threshold"], _THRESHOLD_STEP, (0, HIGHEST_THRESHOLD)
            )
    return simulate(model, spec.changed(**settings), seed=seed, **options)


def simulate_tuned(model: float | Model, trackers: Sequence[str], **options: Any) -> Study:
    """As `simulate`, but each tracker that has a box is tuned first."""
    specs = {label: as_spec(item) for label, item in labelled(trackers).items()}  # type: ignore[arg-type]
    study = simulate(model, [spec for spec in specs.values() if not _has_box(spec)], **options)
    estimates = dict(study.estimates)
    for spec in filter(_has_box, specs.values()):
        estimates |= tune(model, spec, **options).estimates
    return replace(study, estimates={label: estimates[label] for label in specs})


def _has_box(spec: TrackerSpec) -> bool:
    return bool(accepted_by(spec.kind, {"box": None}))


def _valley(
    cost: Callable[[float], float], centre: float, step: float, bounds: tuple[float, float]
) -> float:
    """The bottom of a parabola through five noisy costs, moving on while it lies at their edge."""
    low, high = bounds
    for _ in range(_MOST_MOVES):
        middle = np.clip(centre, low + 2 * step, high - 2 * step)
        points: Floats = (middle + step * _OFFSETS).clip(low, high)
        parabola = np.polynomial.Polynomial.fit(points, [cost(float(x)) for x in points], 2)
        fine = np.linspace(points[0], points[-1], 81)  # twentieths of a step
        centre = float(fine[parabola(fine).argmin()])
        if points[0] < centre < points[-1] or min(abs(centre - edge) for edge in bounds) < 1e-9:
            break
    return centre
