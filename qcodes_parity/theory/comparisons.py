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
from qcodes_parity.theory.prediction import (
    LAST_TEN_PERCENT_OPTIMUM,
    TOLERATED_DROP,
    Prediction,
    minimum,
)

ANCILLA_CASES = ("idealistic", "pessimistic", "optimistic")
GATE_TIME = 4.0  # δt, the time that the paper's appendix allows for two CNOTs, in units of tau


def scaling(name: str, mu_tau: float) -> Prediction:
    """The paper's dominant scaling of a filter or an ancilla case with the flip rate.

    These short forms show how the methods compare. The filters' are in Table 3, `tab:optscaling`,
    and the ancilla cases' in the appendix. Their prefactors were fitted for mu_tau from 1e-6 to
    1e-3. For numbers, prefer `predict` and `ancilla`.

    Args:
        name: One of the paper's filters, or "idealistic", "pessimistic" or "optimistic".
        mu_tau: A qubit's flip rate times the measurement time.

    Returns:
        The initial drop and the logical error rate, with times in units of tau.

    Raises:
        ValueError: If the name is unknown, or `mu_tau` is not between 1e-12 and 0.2.

    Example:
        >>> round(scaling("boxcar", 1e-3).box_over_tau, 1)  # 0.207 * 1e-3 ** (-2 / 3)
        20.7
    """
    mu_tau = checked_mu_tau(mu_tau)

    def log_one_over(factor: float) -> float:
        return math.log(1 / (factor * mu_tau))

    box = threshold = cycle = None
    if name == "bayesian":  # the leading terms of Eqs. (29) and (34)
        drop = 1.5 * mu_tau * log_one_over(1)
        gamma = 3 * mu_tau**2 * log_one_over(1)
    elif name == "boxcar":  # Eq. (52), with only the leading term of the box
        drop = 0.31 * mu_tau ** (1 / 3)
        gamma = 1.86 * mu_tau ** (4 / 3)
        box = 0.207 * mu_tau ** (-2 / 3)
    elif name == "half-boxcar":  # Eqs. (53) and (54), `eq:halfboxdeltat` and `eq:halfboxgamma`
        drop = 3 * mu_tau * log_one_over(15)
        gamma = 8.4 * mu_tau**2 * log_one_over(15)
        box = 2 * log_one_over(15)
    elif name == "double-threshold":  # Eq. (57), `eq:thresholdgamma`
        drop = 12 * mu_tau * log_one_over(150)
        gamma = 33 * mu_tau**2 * log_one_over(150)
        box = 8 * log_one_over(150)
        threshold = 0.5
    elif name == "idealistic":  # Eqs. (59) and (60)
        drop = GATE_TIME * mu_tau
        gamma = 3 * GATE_TIME * mu_tau**2
        cycle = GATE_TIME
    elif name == "pessimistic":  # Eqs. (64) to (66), the last being `eq:ancpessgamma`
        drop = 8 * mu_tau * log_one_over(15)
        gamma = 8 * mu_tau**1.5 * (1 + 8 * math.sqrt(mu_tau))
        box = 2 * log_one_over(15)
        cycle = math.sqrt(5 / (3 * mu_tau))
    elif name == "optimistic":  # Eqs. (67), `eq:ancoptgamma`, and (68)
        drop = 12 * mu_tau * log_one_over(100)
        box = 2 * log_one_over(100)
        cycle = GATE_TIME + box
        gamma = 3 * mu_tau**2 * cycle
    else:
        raise ValueError(unknown("filter or case", name, FILTERS + ANCILLA_CASES))
    if drop <= 0:
        raise ValueError(f"the simplified {name} scaling turns negative at mu_tau = {mu_tau:g}")
    return Prediction(name, mu_tau, drop, gamma, box, threshold, cycle_over_tau=cycle)


def threshold_scaling(mu_tau: float) -> Prediction:
    """The paper's closer approximation for the double threshold, which its figures show dashed.

    The threshold is its fit to the best one, Eq. (56), `eq:thresholda`. The box is Eq. (55),
    `eq:thresholddeltat`, with the nested logarithm cut off at second order.
    """
    threshold = 0.525 * (1 - 2.5 * mu_tau ** (1 / 3))
    argument = (1 - threshold) ** 2 / (6 * mu_tau * math.sqrt(math.pi))
    box = 2 / (1 - threshold) ** 2 * math.log(argument / math.sqrt(math.log(argument)))
    name = "double-threshold"
    drop = initial_drop(name, mu_tau, box)
    gamma = gamma_tau(name, mu_tau, box, threshold)
    return Prediction(name, mu_tau, drop, gamma, box, threshold)


def ancilla(case: str, mu_tau: float, *, gate_over_tau: float = GATE_TIME) -> Prediction:
    """The code's performance if ancilla qubits measure its parities, as in the paper's appendix.

    This is the usual method, against which continuous tracking is compared. A cycle of length ΔT
    holds two CNOTs, which take δt, and a readout of the ancillas, which takes Δt.

    "idealistic" has perfect ancillas, as many as it needs, so that ΔT = δt. By Eqs. (59) and (60):

        Γ = 3 μ² δt,  ΔF = μ δt

    "optimistic" assumes that a larger code corrects the ancillas' errors. The readout is just so
    long that P_mis = μ Δt, and ΔT = δt + Δt. By Eqs. (67), `eq:ancoptgamma`, and (63),
    `eq:ancilladrop`:

        Γ = 3 μ² ΔT,  ΔF = 4 μ Δt + 2 P_mis

    "pessimistic" counts every error of the ancillas. Its ΔF is Eq. (63) too, and its Γ is Eq. (62).
    Δt and ΔT are optimised as `predict` optimises a box.

    Args:
        case: "idealistic", "pessimistic" or "optimistic".
        mu_tau: A qubit's flip rate times the ancillas' measurement time.
        gate_over_tau: The time δt for two CNOT gates, in units of tau.

    Returns:
        The initial drop, the logical error rate, the ancillas' readout time as `box_over_tau`, and
        the cycle time. Times are in units of tau.

    Raises:
        ValueError: If the name is unknown, or `mu_tau` is not between 1e-12 and 0.2.

    Example:
        >>> round(ancilla("idealistic", 1e-3).gamma_tau, 9)  # 3 * 4 * 1e-3 ** 2
        1.2e-05
    """
    mu_tau = checked_mu_tau(mu_tau)
    gates = positive("gate_over_tau", gate_over_tau)
    if case not in ANCILLA_CASES:
        raise ValueError(unknown("ancilla case", case, ANCILLA_CASES))
    if case == "idealistic":
        return Prediction(case, mu_tau, gates * mu_tau, 3 * gates * mu_tau**2, cycle_over_tau=gates)
    if case == "optimistic":
        readout = _optimistic_readout(mu_tau)
        cycle = gates + readout
        gamma = 3 * mu_tau**2 * cycle
    else:
        readout, cycle = _pessimistic_times(mu_tau, gates)
        gamma = _pessimistic_gamma_tau(mu_tau, gates, readout, cycle)
    return Prediction(
        case, mu_tau, _ancilla_drop(mu_tau, readout), gamma, readout, cycle_over_tau=cycle
    )


def _ancilla_drop(mu_tau: float, readout: float) -> float:
    """Eq. (63), `eq:ancilladrop`: flips during the last readout, or either ancilla misread."""
    return 4 * mu_tau * readout + 2 * misidentification(readout)


def _optimistic_readout(mu_tau: float) -> float:
    """The readout time at which P_mis = μ Δt, so that misreadings are as rare as flips."""

    def mismatch(readout: float) -> float:
        return abs(math.log(misidentification(readout) / (mu_tau * readout)))

    # The solution is about 2 ln(1 / 100 mu tau), which is 46 at the least mu tau that is accepted.
    (readout,) = minimum(mismatch, (0.1, 80))
    return readout


def _pessimistic_gamma_tau(mu_tau: float, gates: float, readout: float, cycle: float) -> float:
    """Eq. (62), with δt, Δt and ΔT given in units of tau as `gates`, `readout` and `cycle`."""
    p_mis = misidentification(readout)
    steady = 3 * mu_tau**2 * cycle + 8 * mu_tau**2 * (readout + gates) + 12 * p_mis * mu_tau
    each_cycle = (
        1.25 * mu_tau * gates
        + 1.5 * (mu_tau * readout) ** 2
        + 5 * p_mis * mu_tau * readout
        + 6 * p_mis**2
    )
    return steady + each_cycle / cycle


def _pessimistic_times(mu_tau: float, gates: float) -> tuple[float, float]:
    """The best readout time and cycle time. The cycle includes a wait, since gates add errors."""

    def cost(readout: float, log_wait: float) -> float:
        drop = _ancilla_drop(mu_tau, readout)
        gamma = _pessimistic_gamma_tau(mu_tau, gates, readout, gates + readout + math.exp(log_wait))
        if mu_tau <= LAST_TEN_PERCENT_OPTIMUM:
            return (drop - TOLERATED_DROP) / gamma
        return drop + gamma / mu_tau

    # The bounds enclose the estimates of Eqs. (64) and (65): a readout of 2 ln(1 / 15 mu tau),
    # which is 50 at most, and a cycle of 0.65 sqrt(gates / mu tau). The least wait is as good as
    # none.
    readout, log_wait = minimum(cost, (1, 60), (-3, math.log(5 * math.sqrt(gates / mu_tau))))
    return readout, gates + readout + math.exp(log_wait)
