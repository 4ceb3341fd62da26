"""How a calibration is shown."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import erfc

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._model.channel import channel_quantities
from qcodes_parity._model.conditions import date_text, setting_cells
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.results import Cell, Quantity, Summary

if TYPE_CHECKING:
    from qcodes_parity._model.calibration import CalibrationData

_WORKING_POINT = {
    "flux1.bias": "bias1",
    "flux3.bias": "bias3",
    "pump12.frequency": "frequency12",
    "pump12.power": "power12",
    "pump23.frequency": "frequency23",
    "pump23.power": "power23",
}


def calibration_summary(calibration: "CalibrationData", panels: Sequence[Panel]) -> Summary:
    """`panels` are those of its steps, which one that was read from a file no longer has."""
    values = _working_point(calibration) | {"dt": Quantity(calibration.dt, unit="s")}
    for k, name in enumerate(CHANNELS):
        for key, value in channel_quantities(calibration.channels[k]).items():
            values[f"{key}{name}"] = value
        if calibration.kappa and calibration.chi:
            values[f"kappa{name}"] = Quantity(calibration.kappa[k], unit="Hz")
            values[f"chi{name}"] = Quantity(calibration.chi[k], unit="Hz")
    if calibration.kappa and calibration.steps:
        measured = any("odd_frequency12" in step.values for step in calibration.steps)
        values["kappa_and_chi"] = "measured" if measured else "assumed, not measured"
    for q in range(3):
        values[f"mu{q + 1}"] = Quantity(calibration.mu[q], calibration.mu_error[q], "/s")
        if _is_upper_limit(calibration, q):
            values[f"mu{q + 1}_is_upper_limit"] = True
    for q, rate in enumerate(calibration.leakage or (), 1):
        values[f"leakage{q}"] = Quantity(rate, unit="/s")
    for number, spur in enumerate(calibration.spurs, 1):
        values[f"spur{number}"] = Quantity(spur.frequency, unit="Hz")
    if calibration.unmixing:
        values["crosstalk"] = "undone"
    if calibration.correlation:
        values["noise_correlation"] = round(calibration.correlation, 3)
    if abs(calibration.latency) > 2 * calibration.dt:
        values["latency"] = Quantity(round(calibration.latency, 9), unit="s")
    warnings = [check for check in calibration.checks if not check.passed]
    shots = [step.values["shots"] for step in calibration.steps if step.title == "Cost"]
    about: dict[str, Cell] = {"station": calibration.station, "shots": shots[0] if shots else None}
    settings = setting_cells(calibration.settings, calibration.bias_units)
    about |= {key: cell for key, cell in settings.items() if key not in _WORKING_POINT}
    panels = panels or [_misreading(calibration.tau)]
    return Summary("Calibration", values, warnings, panels, about=about)


def _is_upper_limit(calibration: "CalibrationData", qubit: int) -> bool:
    """Whether a fit never saw this qubit flip, and nobody has since replaced the limit it gave."""
    limit = Quantity(calibration.mu[qubit], unit="/s")
    return any(step.values.get(f"mu{qubit + 1}_upper_limit") == limit for step in calibration.steps)


def _working_point(calibration: "CalibrationData") -> dict[str, Cell]:
    settings = setting_cells(calibration.settings, calibration.bias_units)
    values = {name: settings[key] for key, name in _WORKING_POINT.items() if key in settings}
    for name, channel in zip(CHANNELS, calibration.channels, strict=True):
        values[f"tau{name}"] = Quantity(channel.tau, channel.tau_error, "s")
    for q, (mu, error) in enumerate(zip(calibration.mu, calibration.mu_error, strict=True), 1):
        # 1 / T1 is the sum of the rates up and down. A rate with no error was never measured.
        if mu and error > 0:
            values[f"T1_qubit{q}"] = Quantity(1 / (2 * mu), error / (2 * mu**2), "s")
    return values | {"created": date_text(calibration.created)}


def step_summaries(calibration: "CalibrationData") -> list[Summary]:
    """The steps' numbers and checks; their plots are in `data_file`."""
    return [Summary(step.title, step.values, step.checks) for step in calibration.steps]


def _misreading(taus: Floats) -> Panel:
    times = np.linspace(0, 16 * taus.max(), 100)
    curves = [
        Curve(name, times * 1e6, erfc(np.sqrt(times / (2 * tau))) / 2)
        for name, tau in zip(CHANNELS, taus, strict=True)
    ]
    return Panel("Chance of misreading a parity", "averaging time (µs)", "P", curves, log="y")
