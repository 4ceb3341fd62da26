"""What the paper sets its filters against: simplified scalings, and codes with ancilla qubits."""

import math

from qcodes_parity._util.validation import positive, unknown
from qcodes_parity.theory.formulas import (
    FILTERS,
    checked_mu_tau,
    gamma_tau,
    initial_drop,
    misidentification,
)
from qcodes_parity.theory.prediction import LAST_TEN_PERCENT_OPTIMUM, Prediction, minimum

ANCILLA_CASES = ("idealistic", "pessimistic", "optimistic")
GATE_TIME = 4.0  # the paper's for two CNOTs, in units of tau


def scaling(name: str, mu_tau: float) -> Prediction:
    """The paper's dominant scaling of a filter or an ancilla case, fitted for 1e-6 to 1e-3.

    Returns:
        The initial drop and the logical error rate, with times in units of tau.

    Raises:
        ValueError: If the name is unknown, or `mu_tau` is not between 1e-12 and 0.2.
    """
    x = checked_mu_tau(mu_tau)

    def log(factor: float) -> float:
        return math.log(1 / (factor * x))

    pessimistic = 8 * x**1.5 * (1 + 8 * math.sqrt(x))
    cycles = {
        "idealistic": GATE_TIME,
        "pessimistic": math.sqrt(5 / (3 * x)),
        "optimistic": GATE_TIME + 2 * log(100),
    }
    rows = {  # initial drop, gamma tau, box or readout time, threshold
        "bayesian": (1.5 * x * log(1), 3 * x**2 * log(1), None, None),
        "boxcar": (0.31 * x ** (1 / 3), 1.86 * x ** (4 / 3), 0.207 * x ** (-2 / 3), None),
        "half-boxcar": (3 * x * log(15), 8.4 * x**2 * log(15), 2 * log(15), None),
        "double-threshold": (12 * x * log(150), 33 * x**2 * log(150), 8 * log(150), 0.5),
        "idealistic": (GATE_TIME * x, 3 * GATE_TIME * x**2, None, None),
        "pessimistic": (8 * x * log(15), pessimistic, 2 * log(15), None),
        "optimistic": (12 * x * log(100), 3 * x**2 * cycles["optimistic"], 2 * log(100), None),
    }
    if name not in rows:
        raise ValueError(unknown("filter or case", name, FILTERS + ANCILLA_CASES))
    if rows[name][0] <= 0:
        raise ValueError(f"the simplified {name} scaling turns negative at mu_tau = {x:g}")
    return Prediction(name, x, *rows[name], cycle_over_tau=cycles.get(name))


def threshold_scaling(mu_tau: float) -> Prediction:
    """The paper's closer approximation for the double threshold, from its fit to the best a."""
    threshold = 0.525 * (1 - 2.5 * mu_tau ** (1 / 3))
    odds = (1 - threshold) ** 2 / (6 * mu_tau * math.sqrt(math.pi))
    box = 2 / (1 - threshold) ** 2 * math.log(odds / math.sqrt(math.log(odds)))
    name = "double-threshold"
    drop = initial_drop(name, mu_tau, box)
    gamma = gamma_tau(name, mu_tau, box, threshold)
    return Prediction(name, mu_tau, drop, gamma, box, threshold)


def ancilla(case: str, mu_tau: float, *, gate_over_tau: float = GATE_TIME) -> Prediction:
    """The appendix's "idealistic", "pessimistic" or "optimistic" case, from its full formulas.

    Args:
        case: Which of the three.
        mu_tau: A qubit's flip rate times the ancillas' measurement time.
        gate_over_tau: The time for two CNOT gates.

    Returns:
        The initial drop, the logical error rate, the ancillas' readout time as `box_over_tau`, and
        the cycle time. Times are in units of tau.

    Raises:
        ValueError: If the name is unknown, or `mu_tau` is not between 1e-12 and 0.2.
    """
    x, gates = checked_mu_tau(mu_tau), positive("gate_over_tau", gate_over_tau)
    if case not in ANCILLA_CASES:
        raise ValueError(unknown("ancilla case", case, ANCILLA_CASES))
    if case == "idealistic":
        return Prediction(case, x, gates * x, 3 * gates * x**2, cycle_over_tau=gates)

    def drop(readout: float) -> float:
        return 4 * x * readout + 2 * misidentification(readout)

    if case == "optimistic":  # reads for just long enough that misreadings are as rare as flips
        (readout,) = minimum(lambda t: abs(math.log(misidentification(t) / (x * t))), (0.1, 80))
        cycle = gates + readout
        return Prediction(case, x, drop(readout), 3 * x**2 * cycle, readout, cycle_over_tau=cycle)

    def gamma(readout: float, log_wait: float) -> float:
        cycle = gates + readout + math.exp(log_wait)
        miss = misidentification(readout)
        each_cycle = 1.25 * x * gates + 1.5 * (x * readout) ** 2 + 5 * miss * x * readout
        steady = 3 * x**2 * cycle + 8 * x**2 * (readout + gates) + 12 * miss * x
        return steady + (each_cycle + 6 * miss**2) / cycle

    def cost(readout: float, log_wait: float) -> float:
        if x <= LAST_TEN_PERCENT_OPTIMUM:
            return (drop(readout) - 0.1) / gamma(readout, log_wait)
        return drop(readout) + gamma(readout, log_wait) / x

    readout, log_wait = minimum(cost, (1, 60), (-3, math.log(5 * math.sqrt(gates / x))))
    cycle, rate = gates + readout + math.exp(log_wait), gamma(readout, log_wait)
    return Prediction(case, x, drop(readout), rate, readout, cycle_over_tau=cycle)
