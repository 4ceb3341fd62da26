"""How a calibration is shown."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import erfc

from qcodes_parity._validation import Floats
from qcodes_parity.calibration.fits.channel import channel_quantities
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.results import Cell, Curve, Panel, Quantity, Summary

if TYPE_CHECKING:
    from qcodes_parity.calibration.model import Calibration


def calibration_summary(calibration: "Calibration", panels: Sequence[Panel]) -> Summary:
    """`panels` are those of its steps, which one that was read from a file no longer has."""
    values: dict[str, Cell] = {"dt": Quantity(calibration.dt, unit="s")}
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
    return Summary("Calibration", values, warnings, panels or [_misreading(calibration.tau)])


def step_summaries(calibration: "Calibration") -> list[Summary]:
    """The steps' numbers and checks; their plots are in `data_file`."""
    return [Summary(step.title, step.values, step.checks) for step in calibration.steps]


def _misreading(taus: Floats) -> Panel:
    times = np.linspace(0, 16 * taus.max(), 100)
    curves = [
        Curve(name, times * 1e6, erfc(np.sqrt(times / (2 * tau))) / 2)
        for name, tau in zip(CHANNELS, taus, strict=True)
    ]
    return Panel("Chance of misreading a parity", "averaging time (µs)", "P", curves, log="y")
