"""What the readout costs in logical phase, against pump power.

A parity measurement should not tell an encoding from its complement, such as 000 from 111. Three
things do, and so dephase the logical qubit: the steady tones, the fields that ring down after a
flip has been corrected, and the static ZZ that acts while the flip lasts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._model.calibration import CalibrationData, reported
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.encoding import CHANNELS, Encoding
from qcodes_parity.results import Cell, Check, Quantity, Summary

PHASE_BUDGET_TITLE = "Phase budget"

_PLOTTED_DECIBELS = np.linspace(-6, 6, 25)  # around the calibrated power
_RESONATORS_OF_QUBITS = np.array([[1, 0], [1, 1], [0, 1]])  # (3 qubits, 2 resonators)
_ODDS_TO_CORRECT = 9  # a flip is taken to be corrected once it is 90 % sure


@dataclass(frozen=True)
class PhaseModel:
    """The numbers that set the dephasing. Frequencies are in Hz, and rates per second.

    Each array holds a value for each resonator, except `mu`.

    Attributes:
        photons: The mean photon number in an odd state.
        mu: The flip rate of each of the three qubits.
        mismatch: The difference between the two chi of one resonator.
        zz: The shift of each pair's 11 state.
    """

    kappa: Floats
    chi: Floats
    tau: Floats
    photons: Floats
    mu: Floats
    mismatch: Floats
    zz: Floats

    def brighter(self, factor: float) -> "PhaseModel":
        """The model with the power of both pumps multiplied by `factor`."""
        return replace(self, tau=self.tau / factor, photons=self.photons * factor)

    def tones(self, state: int) -> Floats:
        """The rate at which each tone tells `state` from its complement."""
        # Their lines lie to either side of the pump: by 2 chi if even, and by the mismatch if odd.
        detuning = np.where(np.array(Encoding(state).parities) > 0, 2 * self.chi, self.mismatch)
        # The distance between their two fields, over the field on resonance.
        distance = 2 * (1 / (1 + 2j * detuning / self.kappa)).imag
        return math.pi * self.kappa * self.photons * distance**2

    def kept_in_a_ring_down(self) -> Floats:
        """The share of the coherence that survives each resonator's change from odd to even.

        The odd state's field then leaks out, turning one way for 00 and the other way for 11.
        """
        even = 1 / (1 + 4j * self.chi / self.kappa)  # the steady field, over an odd state's
        return np.exp(-self.photons * ((1 - even) ** 2 * (1 + 3 * even)).real)

    def ring_downs(self) -> float:
        """The dephasing rate from ring-downs.

        A flip and its correction take each of that qubit's resonators from odd to even once.
        """
        kept = np.prod(self.kept_in_a_ring_down() ** _RESONATORS_OF_QUBITS, axis=1)
        return float(self.mu @ (1 - kept))

    def static_zz(self) -> float:
        """The dephasing rate from the phase that ZZ builds up until a flip is corrected.

        That phase is random, because the wait is. A Bayesian filter's log-odds for the flip drift
        and diffuse, and the wait is their time of first passage to the threshold. The coherence
        that is left is the characteristic function of that time, at the ZZ frequency.
        """
        drift = _RESONATORS_OF_QUBITS @ (2 / self.tau)  # of the log-odds, per second
        # Before a flip, the odds for it rest near mu / drift. They must grow by this factor.
        growth = _ODDS_TO_CORRECT * drift / np.maximum(self.mu, 1e-300)
        angular_zz = 2 * np.pi * _RESONATORS_OF_QUBITS @ self.zz
        exponent = np.log(growth.clip(min=1)) / 2 * (1 - np.sqrt(1 - 4j * angular_zz / drift))
        return float(self.mu @ (1 - abs(np.exp(exponent))))


def budget_of(
    calibration: CalibrationData, design: Sequence[Any] | None, state: int | None = None
) -> Summary | None:
    """The dephasing rate by cause, with a plot against the pumps' power.

    Args:
        design: The design values of both resonators, for their `efficiency` and `zz`.
        state: One state of the code space; by default 000, whose complement is 111.

    Returns:
        The report, or None if the calibration lacks kappa and chi.
    """
    if not (calibration.kappa and calibration.chi):
        return None
    kappa: Floats = np.array(calibration.kappa)
    chi: Floats = np.abs(calibration.chi)
    efficiency = np.array([own.efficiency for own in design] if design else [1.0, 1.0])
    zz = np.array([own.zz or 0 for own in design] if design else [0.0, 0.0])
    # The distance from the even fields to the odd one along the measured quadrature, over the odd.
    contrast = 1 - 1 / (1 + (4 * chi / kappa) ** 2)
    model = PhaseModel(
        kappa,
        chi,
        calibration.tau,
        photons=1 / (2 * np.pi * kappa * calibration.tau * efficiency * contrast**2),
        mu=np.array(calibration.mu),
        mismatch=_likely_mismatch(calibration, kappa),
        zz=zz,
    )
    checks = []
    if not design or not all("efficiency" in own.model_fields_set for own in design):
        detail = "an efficiency of 1 is assumed, so the true dephasing is higher; give `efficiency`"
        checks.append(Check("efficiency", False, detail, required=False))
    state = state or 0
    return Summary(PHASE_BUDGET_TITLE, _values(model, state), checks, [_plot(model, state)])


def _likely_mismatch(calibration: CalibrationData, kappa: Floats) -> Floats:
    """Each resonator's rms mismatch in Hz, given its measured value and error; 0 if unmeasured."""
    mismatches = np.zeros(2)
    for k, name in enumerate(CHANNELS):
        if in_hertz := reported(calibration, f"mismatch{name}"):
            mismatches[k] = math.hypot(in_hertz.value, in_hertz.error or 0)
        elif in_kappa := reported(calibration, f"chi_mismatch_over_kappa{name}"):
            mismatches[k] = math.hypot(in_kappa.value, in_kappa.error or 0) * kappa[k]
    return mismatches


def _rates_by_cause(model: PhaseModel, state: int) -> dict[str, float]:
    rates = {"tones": float(model.tones(state).sum()), "ring_downs": model.ring_downs()}
    if model.zz.any():
        rates["zz"] = model.static_zz()
    return rates | {"total": sum(rates.values())}


def _values(model: PhaseModel, state: int) -> dict[str, Cell]:
    values: dict[str, Cell] = {}
    for name, photons in zip(CHANNELS, model.photons, strict=True):
        values[f"photons{name}"] = round(float(photons), 3)
    for cause, rate in _rates_by_cause(model, state).items():
        name = "dephasing" if cause == "total" else f"dephasing_by_{cause}"
        values[name] = Quantity(float(f"{rate:.3g}"), unit="/s")
    return values


def _plot(model: PhaseModel, state: int) -> Panel:
    decibels = _PLOTTED_DECIBELS
    rows = [_rates_by_cause(model.brighter(10 ** (each / 10)), state) for each in decibels]
    curves = [
        Curve(cause.replace("_", "-"), decibels, [row[cause] / 1e3 for row in rows])
        for cause in rows[0]
    ]
    ends_and_middle = decibels[[0, len(decibels) // 2, -1]]
    taus_ns = model.tau.max() * 1e9 * 10 ** (-ends_and_middle / 10)
    label = "pump power (dB); τ goes from {:.0f} through {:.0f} to {:.0f} ns".format(*taus_ns)
    complement = state ^ 0b111
    title = f"Dephasing of {state:03b} and {complement:03b} by the readout"
    return Panel(title, label, "per ms", curves)
