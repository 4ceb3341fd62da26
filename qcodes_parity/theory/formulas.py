"""The paper's closed forms. Times are in units of tau, and rates in units of 1 / tau.

With a tracker, the average fidelity soon falls as F(t) = 1 - ΔF - Γ t, Eq. (13), `eq:lineardecay`.
The initial drop ΔF is the chance that the estimate is wrong for the moment, mostly because the last
flip has not been noticed yet. The logical error rate Γ is the rate at which it goes wrong for good.

The paper's symbols have these names here:

    mu_tau     μτ, one qubit's flip rate times the measurement time
    box        Δt / τ, the time over which a box filter averages each parity signal
    threshold  a, the second threshold of the double-threshold filter
    p_mis      P_mis, the chance that noise gives a box's mean the wrong parity
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.validation import finite, one_or_each, positive, unknown
from qcodes_parity.encoding import QUBIT_FLIPS

FILTERS = ("bayesian", "boxcar", "half-boxcar", "double-threshold")
# A choice: far wider than the range that the paper checked, but narrow enough to catch a rate that
# was given in place of mu tau. Above about 0.09 the last term of Eq. (34) is already negative.
_MU_TAU_LIMITS = (1e-12, 0.2)
# Points for the midpoint rule in Eq. (45). A choice: more would follow the sharp edge of the
# integrand in a very long box better, and take longer.
_POINTS_IN_THE_P2_INTEGRAL = 1000


def checked_mu_tau(mu_tau: float) -> float:
    low, high = _MU_TAU_LIMITS
    if not low <= positive("mu_tau", mu_tau) <= high:
        raise ValueError(
            f"mu_tau must lie between {low:g} and {high:g}, got {mu_tau:g}; it is the flip rate "
            "per second times tau in seconds, such as 1e4 * 100e-9 = 1e-3"
        )
    return float(mu_tau)


def checked_filter(name: str) -> str:
    """The filter whose formulas describe the tracker `name`.

    The Wonham filter is the Bayesian filter in its nonlinear form, and makes the same estimates.
    """
    if name not in (*FILTERS, "wonham"):
        raise ValueError(unknown("filter of the paper", name, FILTERS))
    return "bayesian" if name == "wonham" else name


def markov_matrix(mu: ArrayLike) -> Floats:
    """The matrix M of the master equation dP/dt = M P, for the probabilities of the encodings.

    M says how the encoding changes when nothing is measured, which is what the Bayesian filter
    expects between samples. This is Eq. (11), `eq:markovmatrix`: the element between two encodings
    that differ in one qubit is that qubit's flip rate, and the diagonal holds minus the sum of the
    rates. Unlike in the paper, each qubit may have its own rate, and rows and columns are in the
    order of `Encoding`, whose bits are the flipped qubits.

    Args:
        mu: The flip rate, one value or one for each qubit.

    Returns:
        An `(8, 8)` matrix in the unit of `mu`, whose columns sum to zero.

    Example:
        >>> markov_matrix([1, 2, 3])[:, 0].tolist()  # from III: IIX is 1, IXI is 2, XII is 4
        [-6.0, 3.0, 2.0, 0.0, 1.0, 0.0, 0.0, 0.0]
    """
    states = np.arange(8)
    matrix = np.zeros((8, 8))
    for mask, rate in zip(QUBIT_FLIPS, one_or_each("mu", mu, 3), strict=True):
        matrix[states ^ mask, states] += rate
        matrix[states, states] -= rate
    return matrix


def untracked_fidelity(time: ArrayLike, mu: ArrayLike) -> Floats:
    """The chance of being in the initial encoding after `time`, with no tracking.

    A tracker must do better than this. Each qubit must have flipped an even number of times, which
    gives Eq. (12), `eq:fidnotrack`:

        F(t) = [(1 + exp(-2 μ t)) / 2]³

    For unequal rates, which the paper does not treat, each qubit has its own factor.

    Args:
        time: One time or an array of them, in any unit.
        mu: The flip rate in the inverse of that unit, one value or one for each qubit.

    Returns:
        Probabilities in the shape of `time`.

    Example:
        >>> untracked_fidelity([0, 10e-6, 1], mu=1e3).round(3).tolist()
        [1.0, 0.971, 0.125]
    """
    times = finite("time", time)
    if np.any(times < 0):
        raise ValueError("time must not be negative")
    each_qubit = (1 + np.exp(-2 * times[..., None] * one_or_each("mu", mu, 3))) / 2
    return np.prod(each_qubit, axis=-1)


def misidentification(box_over_tau: float, threshold: float = 0.0) -> float:
    """P_mis: the chance that the mean of an even signal over a box falls below `threshold`.

    Such a box is read as odd although no qubit has flipped, so this sets how short a box can be.
    The mean is Gaussian about +1 with the variance τ / Δt, which gives Eqs. (35) and (36),
    `eq:Idisc` and `eq:pmis2`:

        P_mis(a) = erfc[(1 - a) sqrt(Δt / 2τ)] / 2

    The paper also approximates this by an exponential, in Eq. (38), `eq:pmis`. That is not done
    here.

    Args:
        box_over_tau: The box's length Δt, in units of tau.
        threshold: The level a, on the scale on which even is +1 and odd is -1.

    Returns:
        A probability.

    Example:
        Over 4 tau the noise is 1/2, so zero lies two standard deviations below the even level.

        >>> round(misidentification(4), 4)
        0.0228
    """
    return math.erfc((1 - threshold) * math.sqrt(positive("box_over_tau", box_over_tau) / 2)) / 2


def response_times(mu_tau: float) -> tuple[float, float, float]:
    """How long the Bayesian filter takes to notice a flip, without noise.

    The filter is wrong during this time, which causes its initial drop. The formulas stand in the
    text of Section 4.2.1, between Eqs. (27) and (29):

        qubits 1 and 3:  (τ / 2) ln(1 / μτ)
        qubit 2:         (τ / 4) ln(2 / μτ)

    Qubit 2 is noticed sooner, because its flip changes both parities.

    Args:
        mu_tau: A qubit's flip rate times the measurement time.

    Returns:
        The times for qubits 1, 2 and 3, in units of tau.

    Example:
        >>> [round(time, 2) for time in response_times(1e-3)]
        [3.45, 1.9, 3.45]
    """
    outer = math.log(1 / checked_mu_tau(mu_tau)) / 2
    middle = math.log(2 / mu_tau) / 4
    return outer, middle, outer


def initial_drop(name: str, mu_tau: float, box: float) -> float:
    """ΔF as in Table 2, `tab:fingamma`. For a box filter this holds only near the best box.

    The Bayesian filter's drop is μ times the sum of its response times, Eq. (29),
    `eq:bayesiandrop`. As the paper advises, the prefactor 5/4 is replaced by 3/2 to allow for
    noise:

        ΔF = μτ [(3/2) ln(1 / μτ) + (1/4) ln 2]

    A box filter misses the flips in the second half of its last box. For the boxcar and the double
    threshold that gives Eqs. (48) and (50), `eq:finboxcar` and `eq:findouble`:

        ΔF = (3/2) μ Δt

    The half-boxcar's best box is so short that two more terms count, Eq. (49), `eq:finhalfbox`:

        ΔF = (3/2) μ Δt + sqrt(2τ / πΔt) exp(-Δt / 2τ) - (μτ / 2) sqrt(Δt / πτ)

    Args:
        name: One of `FILTERS`.
        mu_tau: A qubit's flip rate times the measurement time.
        box: The box's length in units of tau. The Bayesian filter ignores it.

    Example:
        >>> round(initial_drop("boxcar", 1e-3, box=13), 4)
        0.0195
    """
    if name == "bayesian":
        return mu_tau * (1.5 * math.log(1 / mu_tau) + math.log(2) / 4)
    drop = 1.5 * mu_tau * box
    if name == "half-boxcar":
        drop += math.sqrt(2 / (math.pi * box)) * math.exp(-box / 2)
        drop -= mu_tau / 2 * math.sqrt(box / math.pi)
    return drop


def general_drop(name: str, mu_tau: float, box: float, threshold: float) -> float:
    """ΔF for any box and threshold: flips too late in the last box, and misread parities.

    `initial_drop` neglects terms that dominate in a short box. This is the paper's form before it
    does so, Eq. (46), with P₂ from Eq. (45), `eq:p2`:

        ΔF = (2 + P₂) μ Δt / 2 + 2 P_mis

    The half-boxcar cannot look again at its last box, which is therefore only as good as a
    boxcar's. Following the text of Section 6, Δt (Γ_boxcar - Γ_half-boxcar) is added for that.

    The arguments are those of `gamma_tau`.

    Example:
        For this short box, `initial_drop` gives 0.006 and a simulation 0.0495.

        >>> round(general_drop("boxcar", 1e-3, box=4, threshold=0), 3)
        0.051
    """
    if name == "bayesian":
        return initial_drop(name, mu_tau, box)
    drop = (2 + _p2(box, threshold)) * mu_tau * box / 2 + 2 * misidentification(box)
    if name == "half-boxcar":
        drop += box * (gamma_tau("boxcar", mu_tau, box, 0) - gamma_tau(name, mu_tau, box, 0))
    return drop


def _p2(box: float, threshold: float) -> float:
    """P₂ of Eq. (45): twice the chance that a flip of qubit 2 within the last box is missed."""
    # The box's mean without noise runs from -1 to +1 as the flip moves from its start to its end.
    points = _POINTS_IN_THE_P2_INTEGRAL
    means = (np.arange(points) + 0.5) / points * 2 - 1

    def chances_above(level: float) -> Floats:
        return np.array([math.erfc((level - mean) * math.sqrt(box / 2)) / 2 for mean in means])

    above_threshold = chances_above(threshold)
    above_zero = chances_above(0.0)
    return 2 * float(np.mean(2 * above_threshold * above_zero - above_threshold**2))


def gamma_tau(name: str, mu_tau: float, box: float, threshold: float) -> float:
    """Γτ, the logical error rate in units of 1 / tau, as in Table 2, `tab:fingamma`.

    A logical error leaves the estimate on the complement of the true encoding. Both have the same
    parities, so nothing that is measured later can undo it. With S = sqrt(τ / πΔt):

    Bayesian filter, Eq. (34), `eq:bayesiangamma`:

        Γ = μ²τ [3 ln(2 / μτ) + ln(ln(5 / μτ) / 4)]

    Boxcar, Eq. (40), `eq:gammaboxcar`:

        Γ = μ S + 3 μ² Δt + 8 μ P_mis + 2 P_mis² / Δt

    Half-boxcar, Eq. (41), `eq:gammahalfbox`:

        Γ = (7/2) μ² Δt + [3 + (1 / sqrt(2) + 3/2) S] μ P_mis + 2 P_mis² / Δt

    Double threshold, Eq. (43), `eq:gammadouble`:

        Γ = 3 μ² Δt + 4 μ P_mis + 2 μ P_mis(a) + 2 P_mis P_mis(a) / Δt
            + 2 μ S exp(-0.9 a sqrt(Δt / τ) - 0.15 a² Δt / τ)

    Terms in μ² count two flips close together, those in μ P_mis a flip with a misread parity, and
    those in P_mis² two misread parities. The term in μ S counts a flip of qubit 2 near the middle
    of a box: one signal shows it a box later than the other, so it passes for flips of qubits 1 and
    3.

    These are approximations. The half-boxcar's simulated rate is 1.4 to 1.5 times its formula at μτ
    = 1e-3 and 1e-4.

    Args:
        name: One of `FILTERS`.
        mu_tau: A qubit's flip rate times the measurement time.
        box: The box's length in units of tau. The Bayesian filter ignores it.
        threshold: The double threshold's a; 0 for the other filters.

    Example:
        >>> print(f"{gamma_tau('boxcar', 1e-3, box=13, threshold=0):.2e}")
        1.97e-04
    """
    if name == "bayesian":
        return mu_tau**2 * (3 * math.log(2 / mu_tau) + math.log(math.log(5 / mu_tau) / 4))
    p_mis = misidentification(box)
    split_flip = 1 / math.sqrt(math.pi * box)  # S, from Eq. (39), `eq:halfboxerror`
    if name == "boxcar":
        return mu_tau * (split_flip + 3 * mu_tau * box + 8 * p_mis) + 2 * p_mis**2 / box
    if name == "half-boxcar":
        flip_and_misreading = p_mis * (3 + (1 / math.sqrt(2) + 1.5) * split_flip)
        return mu_tau * (3.5 * mu_tau * box + flip_and_misreading) + 2 * p_mis**2 / box
    p_mis_at_a = misidentification(box, threshold)
    # The paper's approximation of an integral, Eq. (42), `eq:doublethresherror`.
    split_flip *= 2 * math.exp(-0.9 * threshold * math.sqrt(box) - 0.15 * threshold**2 * box)
    errors_per_flip = 3 * mu_tau * box + 4 * p_mis + 2 * p_mis_at_a + split_flip
    return mu_tau * errors_per_flip + 2 * p_mis * p_mis_at_a / box
