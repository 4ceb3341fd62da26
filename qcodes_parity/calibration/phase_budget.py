"""What the readout costs in logical phase, against pump power."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.encoding import CHANNELS, Encoding
from qcodes_parity.results import Cell, Check, Quantity, Summary

if TYPE_CHECKING:
    from qcodes_parity._model.calibration import CalibrationData

_DECIBELS = np.linspace(-6, 6, 25)
_TOUCHED = np.array([[1, 0], [1, 1], [0, 1]])  # the resonators of each qubit
_ODDS_TO_CORRECT = 9


@dataclass(frozen=True)
class PhaseModel:
    """Pairs hold a value for each resonator. Frequencies are in Hz, and rates per second.

    Attributes:
        photons: In an odd state.
        mismatch: Between the two chi of one resonator.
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
        return PhaseModel(
            **vars(self) | {"tau": self.tau / factor, "photons": self.photons * factor}
        )

    def tones(self, state: int) -> Floats:
        """The rate at which each tone tells `state` from its complement."""
        # Their lines lie to either side of the pump: by 2 chi if even, and by the mismatch if odd.
        detuning = np.where(np.array(Encoding(state).parities) > 0, 2 * self.chi, self.mismatch)
        gap = 2 * (1 / (1 + 2j * detuning / self.kappa)).imag
        return math.pi * self.kappa * self.photons * gap**2

    def kept_in_a_ring_down(self) -> Floats:
        """The coherence that is left once an odd state's field has leaked out of an even one."""
        even = 1 / (1 + 4j * self.chi / self.kappa)  # the steady field, over an odd state's
        return np.exp(-self.photons * ((1 - even) ** 2 * (1 + 3 * even)).real)

    def ring_downs(self) -> float:
        """A flip and its correction take each of that qubit's resonators from odd to even once."""
        kept = np.prod(self.kept_in_a_ring_down() ** _TOUCHED, axis=1)
        return float(self.mu @ (1 - kept))

    def static_zz(self) -> float:
        """The phase that builds up until a flip is corrected is random, because that wait is.

        The wait is that for a Bayesian filter's evidence, which drifts and diffuses, to reach 90 %.
        """
        drift = _TOUCHED @ (2 / self.tau)
        odds = _ODDS_TO_CORRECT * drift / np.maximum(self.mu, 1e-300)
        turning = 2 * np.pi * _TOUCHED @ self.zz
        exponent = np.log(odds.clip(min=1)) / 2 * (1 - np.sqrt(1 - 4j * turning / drift))
        return float(self.mu @ (1 - abs(np.exp(exponent))))


def budget_of(
    calibration: "CalibrationData", design: Sequence[Any] | None, state: int | None = None
) -> Summary | None:
    """For one code space; by default 000 and 111. None if kappa and chi are unknown."""
    if not (calibration.kappa and calibration.chi):
        return None
    kappa: Floats = np.array(calibration.kappa)
    chi: Floats = np.abs(calibration.chi)
    efficiency = np.array([own.efficiency for own in design or ()] or [1.0, 1.0])
    contrast = 1 - 1 / (1 + (4 * chi / kappa) ** 2)
    quoted = {name: cell for step in calibration.steps for name, cell in step.values.items()}
    found = [quoted.get(f"mismatch{name}") for name in CHANNELS]
    model = PhaseModel(
        kappa,
        chi,
        calibration.tau,
        photons=1 / (2 * np.pi * kappa * calibration.tau * efficiency * contrast**2),
        mu=np.array(calibration.mu),
        mismatch=np.array(
            [math.hypot(q.value, q.error or 0) if isinstance(q, Quantity) else 0 for q in found]
        ),
        zz=np.array([own.zz or 0 for own in design or ()] or [0.0, 0.0]),
    )
    checks = []
    if not design or not all("efficiency" in own.model_fields_set for own in design):
        detail = "an efficiency of 1 is assumed, so the true dephasing is higher; give `efficiency`"
        checks.append(Check("efficiency", False, detail, required=False))
    return _summary(model, state or 0, checks)


def _summary(model: PhaseModel, state: int, checks: list[Check]) -> Summary:
    def parts(at: PhaseModel) -> dict[str, float]:
        found = {"tones": float(at.tones(state).sum()), "ring_downs": at.ring_downs()}
        found |= {"zz": at.static_zz()} if at.zz.any() else {}
        return found | {"total": sum(found.values())}

    values: dict[str, Cell] = {
        f"photons{name}": round(float(n), 3)
        for name, n in zip(CHANNELS, model.photons, strict=True)
    }
    for name, rate in parts(model).items():
        values[f"dephasing_by_{name}" if name != "total" else "dephasing"] = Quantity(
            float(f"{rate:.3g}"), unit="/s"
        )
    rows = [parts(model.brighter(10 ** (decibels / 10))) for decibels in _DECIBELS]
    curves = [
        Curve(name.replace("_", "-"), _DECIBELS, [row[name] / 1e3 for row in rows])
        for name in rows[0]
    ]
    taus = model.tau.max() * 1e9 * 10 ** (-_DECIBELS[[0, 12, -1]] / 10)
    label = "pump power (dB); τ goes from {:.0f} through {:.0f} to {:.0f} ns".format(*taus)
    title = f"Dephasing of {state:03b} and {state ^ 7:03b} by the readout"
    return Summary("Phase budget", values, checks, [Panel(title, label, "per ms", curves)])
