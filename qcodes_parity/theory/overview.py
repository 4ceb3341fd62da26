"""All that the paper's formulas say of one flip rate."""

import contextlib

from qcodes_parity.results import Cell, Quantity, Summary
from qcodes_parity.theory.comparisons import ANCILLA_CASES, ancilla, scaling
from qcodes_parity.theory.formulas import FILTERS, response_times
from qcodes_parity.theory.prediction import compare, predict


def overview(mu_tau: float, tau: float | None) -> tuple[Summary, dict[str, Summary]]:
    """The four filters, and further tables by a short name. `tau` adds one in SI units."""
    filters, further = [predict(name, mu_tau) for name in FILTERS], {}
    if tau is not None:
        table: dict[str, dict[str, Cell]] = {}
        for found in filters:
            box = Quantity(found.box_over_tau * tau, unit="s") if found.box_over_tau else None
            table[found.name] = {"gamma": Quantity(found.gamma_tau / tau, unit="/s"), "box": box}
        further["si"] = Summary("In SI units", table=table)
    delays = {f"qubit{q}": time for q, time in enumerate(response_times(mu_tau), 1)}
    further["response_times"] = Summary("Response times of the Bayesian filter", delays)
    cases = compare([ancilla(case, mu_tau) for case in ANCILLA_CASES]).table
    further["ancilla"] = Summary("With ancilla qubits", table=cases, row_name="case")
    with contextlib.suppress(ValueError):  # they turn negative at high rates
        rough = compare([scaling(name, mu_tau) for name in FILTERS]).table
        further["scalings"] = Summary("Simplified scalings", table=rough)
    return compare(filters), further
