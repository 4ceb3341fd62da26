"""Fidelity, initial drop and logical error rate by simulation."""

import math
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from tqdm.auto import tqdm

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.files import PathLike
from qcodes_parity._util.parallel import Pool, open_pool
from qcodes_parity._util.validation import positive, unknown, whole
from qcodes_parity.montecarlo.checkpoint import Checkpoint
from qcodes_parity.montecarlo.ideal import MAX_WEIGHT
from qcodes_parity.montecarlo.plan import Model, Plan, calibration_of, make_plan
from qcodes_parity.montecarlo.tally import Tally
from qcodes_parity.results import Cell, Check, Quantity, Result, Summary
from qcodes_parity.theory.formulas import FILTERS
from qcodes_parity.trackers import Tracker
from qcodes_parity.trackers.choosing import TrackerChoice, labelled
from qcodes_parity.trackers.shipping import classes_in, own_modules
from qcodes_parity.trackers.spec import TrackerSpec, as_spec

Method = Literal["auto", "brute", "rare"]
# Below this mu tau, rare events are weighted. A choice: brute force is plainer, but the samples
# that it needs grow as 1 / (mu tau) squared.
_RARE_BELOW = 5e-4
# Error bars from fewer failures than this, which give a rate to 10 %, cannot be trusted to stop on.
_MIN_FAILURES = 100
# A weighted sample can look precise before it has met its rarer, heavier trajectories. A choice:
# more tasks guard better against that, and lengthen the quickest studies.
_MIN_RARE_TASKS = 16
# That is 5e9 samples. A choice, which ends a study that cannot reach its precision.
_MAX_TASKS = 5000


@dataclass(frozen=True, eq=False)
class Estimate:
    """One tracker's figures with standard errors, times being in units of tau.

    Attributes:
        gamma_tau: The logical error rate; None if too few failures were seen, or too many.
        gamma_tau_bound: With too few failures, an upper bound on that rate at 95 % confidence.
        initial_drop: How far below 1 the late part of F(t) starts, if it is followed back to zero.
            For a box filter it is followed back to half a box, as in the paper.
        box_over_tau: A box filter's averaging time.
        threshold: The tracker's setting of that name, if it has one.
        shots: How many trajectories were simulated.
        failures: How many of them had a logical error after the tracker had settled.
        converged: Whether the precision asked for was reached.
        times: The times at which `fidelity` was read.
        fidelity: F(t), the chance that the estimate is the true encoding.
    """

    gamma_tau: float | None
    gamma_tau_error: float | None
    gamma_tau_bound: float | None
    initial_drop: float
    initial_drop_error: float
    box_over_tau: float | None
    threshold: float | None
    shots: int
    failures: int
    converged: bool
    times: Floats
    fidelity: Floats
    fidelity_error: Floats

    @property
    def resolved(self) -> bool:
        """Whether there is a rate or a bound. There is neither if the shots lost all memory."""
        return self.gamma_tau is not None or self.gamma_tau_bound is not None


def estimate_cells(estimate: Estimate) -> dict[str, Cell]:
    """The figures as a row of a table."""
    cells: dict[str, Cell] = {
        "initial_drop": Quantity(estimate.initial_drop, estimate.initial_drop_error)
    }
    if estimate.gamma_tau is None:
        cells |= {"gamma_tau": None, "gamma_tau_error": None}
        cells["gamma_tau_bound"] = estimate.gamma_tau_bound
    else:
        cells["gamma_tau"] = Quantity(estimate.gamma_tau, estimate.gamma_tau_error)
    for name in ("box_over_tau", "threshold", "shots", "failures"):
        cells[name] = getattr(estimate, name)
    return cells


@dataclass(frozen=True, repr=False, eq=False)
class Study(Result):
    """What `simulate` found.

    Attributes:
        mu_tau: The mean flip rate times the mean tau.
        method: "brute" or "rare".
        seed: The seed with which the study can be repeated.
        estimates: Each tracker's figures, by its label.
    """

    mu_tau: float
    method: str
    seed: int
    estimates: Mapping[str, Estimate]

    def summary(self) -> Summary:
        short = [name for name, estimate in self.estimates.items() if not estimate.converged]
        detail = f"not reached for {', '.join(short)}; allow more shots" if short else "reached"
        curves = [
            Curve(name, each.times, each.fidelity, "points", each.fidelity_error)
            for name, each in self.estimates.items()
        ]
        checks = [Check("precision", not short, detail, required=False)]
        if lost := [name for name, estimate in self.estimates.items() if not estimate.resolved]:
            detail = (
                f"unresolved for {', '.join(lost)}: as far as these shots show, the logical state "
                "is lost before they end, so there is no rate and no bound; allow more shots"
            )
            checks.append(Check("resolved", False, detail, required=False))
        return Summary(
            "Monte Carlo (times in units of tau)",
            {"mu_tau": self.mu_tau, "method": self.method, "seed": self.seed},
            checks,
            [Panel("Average fidelity", "t / τ", "F", curves, log="x")],
            {name: estimate_cells(estimate) for name, estimate in self.estimates.items()},
            about={"shots": sum(estimate.shots for estimate in self.estimates.values())},
        )


def simulate(
    model: float | Model,
    trackers: TrackerChoice | Mapping[str, Mapping[str, Any]] = FILTERS,
    *,
    method: Method = "auto",
    precision: float = 0.04,
    max_shots: int | None = None,
    seed: int = 0,
    scheduler: Any = None,
    workers: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> Study:
    """Simulate each tracker until its logical error rate is known to `precision`.

    The same seed gives the same numbers on any workers, interrupted or not.

    Args:
        model: mu tau, for the paper's model; or a `sim_backend.DeviceModel`.
        trackers: As for `TrackingExperiment`; or for each name the settings to change, such as
            `box_over_tau`. In the paper's model, times are in units of tau.
        method: "rare" weights rare events, and is the default below mu tau = 5e-4.
        precision: The relative standard error at which to stop.
        max_shots: Stop a tracker here in any case; by default after 5e9 samples.
        seed: Fixes every trajectory.
        scheduler: A Dask scheduler's address, or a `Client`; by default the local cores.
        workers: How many local cores to use.
        checkpoint: A file that keeps the progress; if it exists, the study resumes from it.
        progress: Whether to show a progress bar.

    Returns:
        Each tracker's logical error rate and initial drop, with times in units of tau.

    Raises:
        ValueError: If an argument is out of range, or a tracker is too slow for the flips.
        FileFormatError: If `checkpoint` is some other file.

    Example:
        >>> estimate = simulate(1e-3, "boxcar", precision=0.1).estimates["boxcar"]
        >>> round(estimate.gamma_tau, 4)
        0.0002
    """
    calibration = calibration_of(model)
    is_device = hasattr(model, "sample")
    mu_tau = float(np.mean(calibration.mu) * calibration.tau.mean())
    if method not in ("auto", "brute", "rare"):
        raise ValueError(unknown("method", method, ("auto", "brute", "rare")))
    if method == "rare" and is_device:
        raise ValueError("the rare-event method is for the paper's model; a device needs brute")
    if positive("precision", precision) >= 1:
        raise ValueError(f"precision is a fraction, such as 0.05; got {precision:g}")
    rare = method == "rare" or (method == "auto" and not is_device and mu_tau < _RARE_BELOW)
    most_shots = math.inf if max_shots is None else whole("max_shots", max_shots, minimum=2)
    seed = whole("seed", seed, minimum=0)
    plans = {
        name: make_plan(model, choice, rare, seed, most_shots)
        for name, choice in _chosen(trackers).items()
    }
    modules = own_modules(kind for plan in plans.values() for kind in classes_in(plan.tracker))
    saved = Checkpoint(checkpoint)
    estimates = {}
    try:
        with open_pool(scheduler, workers, modules) as pool:
            for name, plan in plans.items():
                tasks = _MAX_TASKS if max_shots is None else max_shots // plan.shots
                with tqdm(desc=name, total=100, unit="%", leave=False, disable=not progress) as bar:
                    estimates[name] = _converge(plan, tasks, precision, pool, saved, bar)
    finally:
        saved.save()
    return Study(mu_tau, "rare" if rare else "brute", seed, estimates)


def _chosen(trackers: Any) -> dict[str, Tracker | TrackerSpec]:
    """The trackers by label, from any of the forms that `simulate` takes."""
    if not isinstance(trackers, Mapping):
        return labelled(trackers)
    chosen: dict[str, Tracker | TrackerSpec] = {}
    for name, item in trackers.items():
        chosen |= labelled(
            as_spec(name).changed(**item) if isinstance(item, Mapping) else {name: item}
        )
    return chosen


def _converge(
    plan: Plan, tasks: int, precision: float, pool: Pool, saved: Checkpoint, bar: tqdm
) -> Estimate:
    """Add up at most so many `tasks`, until the error rate is known to `precision`.

    Tasks count strictly in order, so where to stop cannot depend on which of them ended first.
    """
    key = plan.key
    tally = saved.tallies.get(key)
    first_task = tally.tasks if tally else 0
    with closing(pool.map(plan.run, range(first_task, tasks))) as parts:
        while not (tally and _estimate(plan, tally, precision).converged):
            part = next(parts, None)
            if part is None:
                break
            tally = tally + part if tally else part
            saved.record(key, tally)
            now = _estimate(plan, tally, precision)
            # The error falls as the square root of the work that has been done.
            to_precision = (precision * (now.gamma_tau or 0) / (now.gamma_tau_error or 1)) ** 2
            done = min(max(to_precision, tally.tasks / tasks), 1)
            bar.update(max(int(100 * done) - bar.n, 0))
    assert tally is not None
    return _estimate(plan, tally, precision)


def _estimate(plan: Plan, tally: Tally, precision: float) -> Estimate:
    # As in Section 6 of the paper, a box filter's time counts from the middle of its first box.
    early, late = plan.times[[plan.settled, -1]] - (plan.box_over_tau or 0) / 2
    figures, errors = tally.figures(early, late)
    gamma, drop = figures.tolist()
    gamma_error, drop_error = errors.tolist()
    if math.isnan(gamma) and tally.failures >= _MIN_FAILURES:
        raise ValueError(
            f"the {plan.tracker.name} tracker loses the logical state before it has settled, so it "
            "has no error rate: the flips are too fast for it, or its settings far off"
        )
    enough = tally.failures >= _MIN_FAILURES and (not plan.bumps or tally.tasks >= _MIN_RARE_TASKS)
    saturated = tally.is_saturated()
    seen = tally.failures > 0 and gamma > 0 and not saturated
    bound = None
    if not (seen or saturated):
        bound = tally.gamma_bound(float(late - early), MAX_WEIGHT if plan.bumps else 1)
    fidelity, fidelity_error = tally.curve()
    return Estimate(
        gamma_tau=gamma if seen else None,
        gamma_tau_error=gamma_error if seen else None,
        gamma_tau_bound=bound,
        initial_drop=drop,
        initial_drop_error=drop_error,
        box_over_tau=plan.box_over_tau,
        threshold=plan.tracker.settings.get("threshold"),
        shots=tally.shots,
        failures=tally.failures,
        converged=seen and enough and gamma_error <= precision * gamma,
        times=plan.times,
        fidelity=fidelity,
        fidelity_error=fidelity_error,
    )
