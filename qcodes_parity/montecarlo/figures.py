"""The paper's figures, from this package's formulas and trackers."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from qcodes_parity._analysis.timeline import timeline_panels
from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity.encoding import Encoding
from qcodes_parity.montecarlo import ideal
from qcodes_parity.montecarlo.study import Study, estimate_cells, simulate
from qcodes_parity.results import Cell, Quantity, Summary, for_part
from qcodes_parity.theory import Prediction, ancilla, predict, scaling
from qcodes_parity.theory.comparisons import ANCILLA_CASES, GATE_TIME, threshold_scaling
from qcodes_parity.theory.formulas import FILTERS
from qcodes_parity.trackers import BayesianTracker
from qcodes_parity.trackers.events import changes_of

# The values of mu tau that are simulated, and those of the formulas' curves: the paper's range.
_SIMULATED = (1e-3, 1e-4, 1e-5, 1e-6)
_RATES = np.geomspace(1e-6, 1e-3, 16)
# The example trajectories, in SI units. They have mu tau = 5e-4 and 4.5 flips on average.
_EXAMPLE_TAU = 100e-9
_EXAMPLE_DT = 10e-9
_EXAMPLE_MU = 5e3
_EXAMPLE_SAMPLES = 30_000
_FEWEST_FLIPS_IN_AN_EXAMPLE = 3
# The labels of the shaded regions.
_UNATTAINABLE = "beyond an ideal code"
_WORSE = "worse than one qubit"


def paper_figures(*, seed: int = 0, **options: Any) -> dict[str, Summary]:
    """Simulate and draw the paper's figures. `options` are those of `simulate`.

    Returns:
        "tracking", "fidelity", "settings" and "errors" to plot, and a "table" of simulation against
        formula.
    """
    studies = [simulate(mu_tau, seed=seed, **options) for mu_tau in _SIMULATED]
    formulas = {name: [predict(name, x) for x in _RATES] for name in FILTERS}
    settings = [
        _against_rate("Optimal box", "box_over_tau", "Δt / τ", formulas),
        _threshold(formulas),
    ]
    results = [
        _against_rate("Initial drop", "initial_drop", "ΔF", formulas, studies),
        _against_rate("Logical error rate", "gamma_tau", "Γτ", formulas, studies),
    ]
    legend = "formula (solid), simplified scaling (dashed)"
    return {
        "tracking": Summary("The Bayesian filter at μτ = 5e-4", panels=_examples(seed)),
        "fidelity": Summary("Simulation (points) and formula", panels=[_fidelity(studies[0])]),
        "settings": Summary(f"Best settings: {legend}", panels=settings),
        "errors": Summary(f"Simulation (points), {legend}", panels=results),
        "table": _table(studies),
    }


def _examples(seed: int) -> list[Panel]:
    """Plots of this seed's first trajectory that is tracked rightly, and its first that is not."""
    rng = np.random.default_rng(seed)
    found: dict[int, list[Panel]] = {}  # by the final estimate XOR the truth
    while len(found) < 2:
        drawn = ideal.draw(rng, 1, _EXAMPLE_SAMPLES, dt=0.1, mu_tau=_EXAMPLE_MU * _EXAMPLE_TAU)
        tracker = BayesianTracker(dt=_EXAMPLE_DT, tau=_EXAMPLE_TAU, mu=_EXAMPLE_MU)
        truth = changes_of(drawn.truth[0])
        events = {"bayesian": tracker.update(drawn.r[0])}
        error = tracker.encoding ^ drawn.truth[0, -1]
        is_wanted = error in (Encoding.III, Encoding.XXX) and error not in found
        if is_wanted and len(truth) >= _FEWEST_FLIPS_IN_AN_EXAMPLE:
            start = {"bayesian": Encoding.III}
            panels = timeline_panels(drawn.r[0], tracker.dt, _EXAMPLE_TAU, events, start, truth)
            title = "A logical error" if error else "Successful tracking"
            found[error] = [
                replace(panels[0], title=f"{title}: signal 12"),
                replace(panels[2], title=title),
            ]
    return found[Encoding.III] + found[Encoding.XXX]


def _fidelity(study: Study) -> Panel:
    """F(t) of each filter, between that of an ideal code and that of one unprotected qubit."""
    curves = []
    times = np.array([0.0, 300.0])
    for colour, (name, found) in enumerate(study.estimates.items()):
        formula = predict(name, study.mu_tau)
        shown = found.times <= times[-1]
        # A box filter's initial drop belongs to the middle of its first box.
        elapsed = times - (formula.box_over_tau or 0) / 2
        line = 1 - formula.initial_drop - formula.gamma_tau * elapsed
        points = found.times[shown], found.fidelity[shown]
        curves.append(Curve(name, *points, "points", found.fidelity_error[shown], colour))
        curves.append(Curve("", times, line, colour=colour))
    best = ancilla("idealistic", study.mu_tau)
    ideal_code = 1 - best.initial_drop - best.gamma_tau * times
    curves.append(Curve("ancilla, idealistic", times, ideal_code, colour=7))
    curves.append(Curve(_UNATTAINABLE, times, ideal_code, "above", colour=7))
    fine = np.linspace(0, times[-1], 100)
    one_qubit = (1 + np.exp(-2 * study.mu_tau * fine)) / 2
    early = fine < 90  # or it would dwarf the rest
    curves.append(Curve("one qubit", fine[early], one_qubit[early], "dashed", colour=9))
    curves.append(Curve(_WORSE, fine, one_qubit, "below", colour=3))
    return Panel(f"Average fidelity at μτ = {study.mu_tau:g}", "t / τ", "F", curves)


def _against_rate(
    title: str,
    figure: str,
    label: str,
    formulas: dict[str, list[Prediction]],
    studies: list[Study] | None = None,
) -> Panel:
    """Plot one `figure`, which is an attribute of `Prediction`, against mu tau.

    With `studies`, their points and the ancilla cases are drawn too. Without, the gate time is.
    """

    def along(source: Callable[[str, float], Prediction], name: str) -> list[float]:
        return [getattr(source(name, mu_tau), figure) for mu_tau in _RATES]

    curves = []
    for colour, (name, line) in enumerate(formulas.items()):
        if getattr(line[0], figure) is not None:
            curves.append(Curve(name, _RATES, [getattr(p, figure) for p in line], colour=colour))
            curves.append(Curve("", _RATES, along(_simplified, name), "dashed", colour=colour))
        for study in studies or ():
            value = getattr(study.estimates[name], figure)
            error = getattr(study.estimates[name], f"{figure}_error")
            if value is None:
                bound = [study.estimates[name].gamma_tau_bound or np.nan]
                curves.append(Curve("", [study.mu_tau], bound, "limits", colour=colour))
            else:
                curves.append(Curve("", [study.mu_tau], [value], "points", [error], colour))
    if studies:
        for case, colour in zip(ANCILLA_CASES, (7, 5, 6), strict=True):
            curves.append(Curve(f"ancilla, {case}", _RATES, along(ancilla, case), colour=colour))
        curves.append(Curve(_UNATTAINABLE, _RATES, along(ancilla, "idealistic"), "below", colour=7))
    else:
        curves.append(Curve("gate time, 4 τ", _RATES[[0, -1]], [GATE_TIME] * 2, colour=7))
        curves.append(Curve("", _RATES[[0, -1]], [GATE_TIME] * 2, "below", colour=7))
    if figure == "gamma_tau":
        curves.append(Curve("one qubit", _RATES, _RATES, "dashed", colour=9))
        curves.append(Curve(_WORSE, _RATES, _RATES, "above", colour=3))
    return Panel(title, "μτ", label, curves, log="xy")


def _simplified(name: str, mu_tau: float) -> Prediction:
    """The scaling that the paper draws: for the double threshold, the form that depends on a."""
    return threshold_scaling(mu_tau) if name == "double-threshold" else scaling(name, mu_tau)


def _threshold(formulas: dict[str, list[Prediction]]) -> Panel:
    optimum = [p.threshold or 0 for p in formulas["double-threshold"]]
    fitted = [threshold_scaling(x).threshold or 0 for x in _RATES]
    curves = [
        Curve("optimum", _RATES, optimum, colour=3),
        Curve("the paper's fit", _RATES, fitted, "dashed", colour=3),
    ]
    return Panel("Optimal second threshold", "μτ", "a", curves, log="x")


def _table(studies: list[Study]) -> Summary:
    """Each simulated figure, and its ratio to the formula."""
    rows: dict[str, dict[str, Cell]] = {}
    for name, study in itertools.product(FILTERS, studies):
        found = study.estimates[name]
        formula = predict(name, study.mu_tau)
        row = rows[f"{name} {study.mu_tau:.0e}"] = {}
        for figure, ratio, expected in (
            ("initial_drop", "initial_drop_over_formula", formula.initial_drop),
            ("initial_drop", "over_general_drop", formula.general_drop),
            ("gamma_tau", "gamma_tau_over_formula", formula.gamma_tau),
        ):
            cell = row[figure] = estimate_cells(found)[figure]
            if isinstance(cell, Quantity) and expected:
                row[ratio] = Quantity(cell.value / expected, (cell.error or 0) / expected)
    checks = []
    for study in studies:
        failed = [check for check in study.summary().checks if not check.passed]
        checks += [for_part(check, f" {study.mu_tau:.0e}") for check in failed]
    return Summary("Simulation against formula", checks=checks, table=rows, row_name="case")
