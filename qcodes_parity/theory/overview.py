"""The tables that `qcodes-parity theory` prints: all that the formulas say of one flip rate."""

import contextlib

from qcodes_parity.results import Cell, Quantity, Summary
from qcodes_parity.theory.comparisons import ANCILLA_CASES, ancilla, scaling
from qcodes_parity.theory.formulas import FILTERS, response_times
from qcodes_parity.theory.prediction import Prediction, compare, predict


def overview(mu_tau: float, gate_over_tau: float) -> tuple[Summary, dict[str, Summary]]:
    """The table of the four filters, and further tables by name. Times are in units of tau."""
    delays = {f"qubit{qubit}": time for qubit, time in enumerate(response_times(mu_tau), 1)}
    further = {"response_times": Summary("The Bayesian filter responds after (in tau)", delays)}
    cases = [ancilla(case, mu_tau, gate_over_tau=gate_over_tau) for case in ANCILLA_CASES]
    further["ancilla"] = Summary(
        "With ancilla qubits (times in units of tau)",
        {"gate_over_tau": gate_over_tau},
        table=compare(cases).table,
        row_name="case",
    )
    with contextlib.suppress(ValueError):  # the scalings turn negative at high rates
        rough = compare([scaling(name, mu_tau) for name in FILTERS]).table
        further["scalings"] = Summary("Simplified scalings (times in units of tau)", table=rough)
    return compare([predict(name, mu_tau) for name in FILTERS]), further


def overview_in_seconds(mu_tau: float, gate_over_tau: float, tau: float) -> dict[str, Summary]:
    """The tables of the filters and of the ancilla cases in SI units, for `tau` in seconds."""

    def seconds(taus: float | None) -> Quantity | None:
        return Quantity(taus * tau, unit="s") if taus else None

    def row(found: Prediction, **times: float | None) -> dict[str, Cell]:
        gamma = Quantity(found.gamma_tau / tau, unit="/s")
        cells: dict[str, Cell] = {"initial_drop": found.initial_drop, "gamma": gamma}
        times = {"time_to_drop": found.time_to_drop, **times}
        return cells | {name: seconds(time) for name, time in times.items()}

    filters = [predict(name, mu_tau) for name in FILTERS]
    cases = [ancilla(case, mu_tau, gate_over_tau=gate_over_tau) for case in ANCILLA_CASES]
    values: dict[str, Cell] = {"tau": seconds(1), "mu": Quantity(mu_tau / tau, unit="/s")}
    values["mu_tau"] = mu_tau
    for qubit, time in enumerate(response_times(mu_tau), 1):
        values[f"bayesian_delay{qubit}"] = seconds(time)
    table = {
        prediction.name: row(prediction, box=prediction.box_over_tau)
        | {"threshold": prediction.threshold}
        for prediction in filters
    }
    return {
        "si": Summary("Theory", values, compare(filters).checks, table=table),
        "ancilla_si": Summary(
            "With ancilla qubits",
            {"gate_time": seconds(gate_over_tau)},
            table={
                prediction.name: row(
                    prediction, readout=prediction.box_over_tau, cycle=prediction.cycle_over_tau
                )
                for prediction in cases
            },
            row_name="case",
        ),
    }
