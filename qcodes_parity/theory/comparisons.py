"""What the paper sets its filters against: simplified scalings, and codes with ancilla qubits."""

import math

from qcodes_parity._validation import unknown
from qcodes_parity.theory.formulas import FILTERS, checked_mu_tau, misidentification
from qcodes_parity.theory.prediction import LAST_TEN_PERCENT_OPTIMUM, Prediction, minimum

ANCILLA_CASES = ("idealistic", "pessimistic", "optimistic")
_GATES = 4.0  # two CNOTs, in units of tau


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
    rows = {  # initial drop, gamma tau, box or readout time, threshold
        "bayesian": (1.5 * x * log(1), 3 * x**2 * log(1), None, None),
        "boxcar": (0.31 * x ** (1 / 3), 1.86 * x ** (4 / 3), 0.207 * x ** (-2 / 3), None),
        "half-boxcar": (3 * x * log(15), 8.4 * x**2 * log(15), 2 * log(15), None),
        "double-threshold": (12 * x * log(150), 33 * x**2 * log(150), 8 * log(150), 0.5),
        "idealistic": (_GATES * x, 3 * _GATES * x**2, None, None),
        "pessimistic": (8 * x * log(15), pessimistic, 2 * log(15), None),
        "optimistic": (12 * x * log(100), 3 * x**2 * (_GATES + 2 * log(100)), 2 * log(100), None),
    }
    if name not in rows:
        raise ValueError(unknown("filter or case", name, FILTERS + ANCILLA_CASES))
    if rows[name][0] <= 0:
        raise ValueError(f"the simplified {name} scaling turns negative at mu_tau = {x:g}")
    return Prediction(name, x, *rows[name])


def ancilla(case: str, mu_tau: float) -> Prediction:
    """The appendix's "idealistic", "pessimistic" or "optimistic" case, from its full formulas.

    `box_over_tau` is the ancillas' readout time.

    Returns:
        The initial drop and the logical error rate, with times in units of tau.

    Raises:
        ValueError: If the name is unknown, or `mu_tau` is not between 1e-12 and 0.2.
    """
    x = checked_mu_tau(mu_tau)
    if case not in ANCILLA_CASES:
        raise ValueError(unknown("ancilla case", case, ANCILLA_CASES))
    if case == "idealistic":
        return scaling(case, x)

    def drop(readout: float) -> float:
        return 4 * x * readout + 2 * misidentification(readout)

    if case == "optimistic":  # reads for just long enough that misreadings are as rare as flips
        (readout,) = minimum(lambda t: abs(math.log(misidentification(t) / (x * t))), (0.1, 80))
        return Prediction(case, x, drop(readout), 3 * x**2 * (_GATES + readout), readout)

    def gamma(readout: float, log_wait: float) -> float:
        cycle, miss = _GATES + readout + math.exp(log_wait), misidentification(readout)
        each_cycle = 1.25 * x * _GATES + 1.5 * (x * readout) ** 2 + 5 * miss * x * readout
        steady = 3 * x**2 * cycle + 8 * x**2 * (readout + _GATES) + 12 * miss * x
        return steady + (each_cycle + 6 * miss**2) / cycle

    def cost(readout: float, log_wait: float) -> float:
        if x <= LAST_TEN_PERCENT_OPTIMUM:
            return (drop(readout) - 0.1) / gamma(readout, log_wait)
        return drop(readout) + gamma(readout, log_wait) / x

    readout, log_wait = minimum(cost, (1, 60), (-3, math.log(10 / math.sqrt(x))))
    return Prediction(case, x, drop(readout), gamma(readout, log_wait), readout)
