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

_SIMULATED = (1e-3, 1e-4, 1e-5, 1e-6)
_RATES = np.geomspace(1e-6, 1e-3, 16)
_EXAMPLE = {"dt": 10e-9, "tau": 100e-9, "mu": 5e3}
_EXAMPLE_SAMPLES = 30_000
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
    """The first trajectories, of this seed's, that are tracked rightly and wrongly."""
    rng = np.random.default_rng(seed)
    found: dict[int, list[Panel]] = {}
    while len(found) < 2:
        drawn = ideal.draw(rng, 1, _EXAMPLE_SAMPLES, 0.1, _EXAMPLE["mu"] * _EXAMPLE["tau"])
        tracker, truth = BayesianTracker(**_EXAMPLE), changes_of(drawn.truth[0])  # type: ignore[arg-type]
        events = {"bayesian": tracker.update(drawn.r[0])}
        error = tracker.encoding ^ drawn.truth[0, -1]
        if error in (0, 7) and len(truth) >= 3 and error not in found:
            start = {"bayesian": Encoding.III}
            panels = timeline_panels(drawn.r[0], tracker.dt, _EXAMPLE["tau"], events, start, truth)
            title = "A logical error" if error else "Successful tracking"
            found[error] = [
                replace(panels[0], title=f"{title}: signal 12"),
                replace(panels[2], title=title),
            ]
    return found[0] + found[7]


def _fidelity(study: Study) -> Panel:
    curves = []
    times = np.array([0.0, 300.0])
    for colour, (name, found) in enumerate(study.estimates.items()):
        formula = predict(name, study.mu_tau)
        shown = found.times <= times[-1]
        line = (
            1 - formula.initial_drop - formula.gamma_tau * (times - (formula.box_over_tau or 0) / 2)
        )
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
    def along(source: Callable[[str, float], Prediction], name: str) -> list[float]:
        return [getattr(source(name, x), figure) for x in _RATES]

    curves = []
    for colour, (name, line) in enumerate(formulas.items()):
        if getattr(line[0], figure) is not None:
            curves.append(Curve(name, _RATES, [getattr(p, figure) for p in line], colour=colour))
            curves.append(Curve("", _RATES, along(_simplified, name), "dashed", colour=colour))
        for study in studies or ():
            value, error = (getattr(study.estimates[name], figure + end) for end in ("", "_error"))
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
    """As the paper draws them: for the double threshold, the form that depends on the threshold."""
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
    checks = [
        for_part(c, f" {s.mu_tau:.0e}") for s in studies for c in s.summary().checks if not c.passed
    ]
    return Summary("Simulation against formula", checks=checks, table=rows, row_name="case")
