"""A calibration as a `Summary`: its working point, its numbers and its warnings."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import erfc

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._model.calibration import CalibrationData, carried_since, reported
from qcodes_parity._model.channel import channel_quantities
from qcodes_parity._model.conditions import date_text, setting_cells
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.results import Cell, Quantity, Summary

# The settings that lead a summary, and their names there. The other settings go into `about`.
_WORKING_POINT = {
    "flux1.bias": "bias1",
    "flux3.bias": "bias3",
    "pump12.frequency": "frequency12",
    "pump12.power": "power12",
    "pump23.frequency": "frequency23",
    "pump23.power": "power23",
}

# The values of steps that follow them, by how their names begin.
_LEADING = ("T1_dark_", "correction_success", "chi_mismatch_over_kappa", "tuned_again")

# A shorter latency, in samples, is not shown: it is known only to about half a sample.
_LEAST_SHOWN_LATENCY = 2
_PLOTTED_TAUS = 16  # by then the chance of misreading has fallen to 3e-5


def calibration_summary(calibration: CalibrationData, panels: Sequence[Panel]) -> Summary:
    """Summarise a calibration, with the `panels` of its steps.

    A calibration that was read from a file has no panels, and is shown with one plot of its tau.
    """
    values = {
        **_working_point(calibration),
        "dt": Quantity(calibration.dt, unit="s"),
        **_channel_values(calibration),
        **_rate_values(calibration),
        **_imperfections(calibration),
    }
    warnings = [check for check in calibration.checks if not check.passed]
    panels = panels or [_plot_misreading(calibration.tau)]
    return Summary("Calibration", values, warnings, panels, about=_about(calibration))


def step_summaries(calibration: CalibrationData) -> list[Summary]:
    """The numbers and checks of a calibration's steps. Their plots are in its `data_file`."""
    return [Summary(step.title, step.values, step.checks) for step in calibration.steps]


def _channel_values(calibration: CalibrationData) -> dict[str, Cell]:
    values: dict[str, Cell] = {}
    for k, name in enumerate(CHANNELS):
        for key, value in channel_quantities(calibration.channels[k]).items():
            values[f"{key}{name}"] = value
        if calibration.kappa and calibration.chi:
            values[f"kappa{name}"] = _with_error(calibration, f"kappa{name}", calibration.kappa[k])
            values[f"chi{name}"] = _with_error(calibration, f"chi{name}", calibration.chi[k])
    if calibration.kappa and calibration.steps:
        # Only chi matching reports this value, and without it kappa and chi are design values.
        is_measured = reported(calibration, "chi12") is not None
        values["kappa_and_chi"] = "measured" if is_measured else "assumed, not measured"
        if date := carried_since(calibration, "chi12"):
            values["kappa_and_chi_measured_at"] = date
    return values


def _with_error(calibration: CalibrationData, name: str, hertz: float) -> Quantity:
    """A frequency with the error that its step gave it; with none if it was assumed or edited."""
    measured = reported(calibration, name)
    if measured and math.isclose(measured.value, hertz, rel_tol=1e-6):
        return Quantity(hertz, measured.error, "Hz")
    return Quantity(hertz, unit="Hz")


def _rate_values(calibration: CalibrationData) -> dict[str, Cell]:
    values: dict[str, Cell] = {}
    for qubit, (mu, error) in enumerate(zip(calibration.mu, calibration.mu_error, strict=True), 1):
        values[f"mu{qubit}"] = Quantity(mu, error, "/s")
        if _is_upper_limit(calibration, qubit):
            values[f"mu{qubit}_is_upper_limit"] = True
    for qubit, rate in enumerate(calibration.leakage or (), 1):
        values[f"leakage{qubit}"] = Quantity(rate, unit="/s")
    return values


def _imperfections(calibration: CalibrationData) -> dict[str, Cell]:
    """The spurs, crosstalk, correlated noise and latency, each only if there is any."""
    values: dict[str, Cell] = {}
    for number, spur in enumerate(calibration.spurs, 1):
        values[f"spur{number}"] = Quantity(spur.frequency, unit="Hz")
    if calibration.unmixing:
        values["crosstalk"] = "undone"
    if calibration.correlation:
        values["noise_correlation"] = round(calibration.correlation, 3)
    if abs(calibration.latency) > _LEAST_SHOWN_LATENCY * calibration.dt:
        values["latency"] = Quantity(round(calibration.latency, 9), unit="s")
    return values


def _about(calibration: CalibrationData) -> dict[str, Cell]:
    shots = [step.values["shots"] for step in calibration.steps if step.title == "Cost"]
    about: dict[str, Cell] = {"station": calibration.station, "shots": shots[0] if shots else None}
    settings = setting_cells(calibration.settings, calibration.bias_units)
    return about | {key: cell for key, cell in settings.items() if key not in _WORKING_POINT}


def _is_upper_limit(calibration: CalibrationData, qubit: int) -> bool:
    """Whether a fit never saw qubit 1, 2 or 3 flip, and `mu` is still the limit that it gave."""
    limit = Quantity(calibration.mu[qubit - 1], unit="/s")
    return any(step.values.get(f"mu{qubit}_upper_limit") == limit for step in calibration.steps)


def _working_point(calibration: CalibrationData) -> dict[str, Cell]:
    """What a reader looks for first: the settings, tau, T1, the corrections and the date."""
    settings = setting_cells(calibration.settings, calibration.bias_units)
    values = {name: settings[key] for key, name in _WORKING_POINT.items() if key in settings}
    for name, channel in zip(CHANNELS, calibration.channels, strict=True):
        values[f"tau{name}"] = Quantity(channel.tau, channel.tau_error, "s")
    for qubit, (mu, error) in enumerate(zip(calibration.mu, calibration.mu_error, strict=True), 1):
        # 1 / T1 is the sum of the rates up and down. A rate with no error was never measured.
        if mu and error > 0:
            values[f"T1_qubit{qubit}"] = Quantity(1 / (2 * mu), error / (2 * mu**2), "s")
    for step in calibration.steps:
        values |= {key: cell for key, cell in step.values.items() if key.startswith(_LEADING)}
    if date := carried_since(calibration, "T1_dark_method"):
        values["T1_dark_measured_at"] = date
    return values | {"created": date_text(calibration.created)}


def _plot_misreading(taus: Floats) -> Panel:
    """Plot the chance that noise gives the mean of r the wrong sign, against the averaging time."""
    times = np.linspace(0, _PLOTTED_TAUS * taus.max(), 100)
    curves = [
        Curve(name, times * 1e6, erfc(np.sqrt(times / (2 * tau))) / 2)
        for name, tau in zip(CHANNELS, taus, strict=True)
    ]
    return Panel("Chance of misreading a parity", "averaging time (µs)", "P", curves, log="y")
