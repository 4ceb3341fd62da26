"""Reading the settings on which a calibration depends, comparing them, and returning to them.

Settings go by keys such as "flux1.bias", which name one of the readout's modules and one of that
module's parameters.
"""

from collections.abc import Mapping
from typing import Any

from qcodes_parity.drivers.controls import Control
from qcodes_parity.drivers.homodyne import HomodyneModule
from qcodes_parity.errors import SettingsMismatchError

# These are set on the digitizer's own driver, so the readout can only compare them.
_DIGITIZER_SETTINGS = ("homodyne.sample_rate", "homodyne.volts_per_code")
# The homodyne settings have no tolerance of their own. This share allows only for rounding.
_RELATIVE_TOLERANCE = 1e-6


def read_settings(controls: Mapping[str, Control], homodyne: HomodyneModule) -> dict[str, float]:
    """Ask the digitizer and the sources. Switches and local oscillators are left out."""
    front_end = homodyne.front_end()
    of_sources = {
        key: control.parameter.get()
        for key, control in controls.items()
        if not key.endswith((".output", ".oscillator"))
    }
    return of_sources | {
        "homodyne.sample_rate": front_end.sample_rate,
        "homodyne.volts_per_code": front_end.codes.volts_per_code,
        "homodyne.intermediate_frequency": front_end.intermediate_frequency,
        "homodyne.decimation": front_end.decimation,
    }


def cached_settings(controls: Mapping[str, Control]) -> dict[str, float]:
    """The last reading of each setting that has been read. No instrument is asked."""
    cached = {
        key: control.parameter.cache.get(get_if_invalid=False) for key, control in controls.items()
    }
    return {key: value for key, value in cached.items() if value is not None}


def require_same(
    controls: Mapping[str, Control], present: Mapping[str, float], calibrated: Mapping[str, float]
) -> None:
    """Raise `SettingsMismatchError`, naming each calibrated setting that is not in force."""
    differences = []
    for key, value in calibrated.items():
        if key not in present:
            differences.append(f"{key} is absent, calibrated at {value:.10g}")
        elif not _is_same(controls.get(key), present[key], value):
            differences.append(f"{key} is {present[key]:.10g}, calibrated at {value:.10g}")
    if differences:
        raise SettingsMismatchError(f"the calibration does not fit: {'; '.join(differences)}")


def changes_to_reach(
    controls: Mapping[str, Control], present: Mapping[str, float], wanted: Mapping[str, float]
) -> dict[str, float]:
    """The wanted settings that differ from the present ones.

    Raises:
        SettingsMismatchError: If one differs that the readout cannot change.
    """
    unchangeable = {
        key: value
        for key, value in wanted.items()
        if key in _DIGITIZER_SETTINGS or key not in present
    }
    require_same(controls, present, unchangeable)
    return {
        key: value
        for key, value in wanted.items()
        if key not in unchangeable and value != present[key]
    }


def make_changes(modules: Mapping[str, Any], changes: Mapping[str, float]) -> None:
    """Check every change against its limits, and only then make them. `modules` are by role."""
    for key, value in changes.items():
        role, _, name = key.partition(".")
        if name == "bias":
            modules[role].check(value)
        elif name == "power":
            modules[role].check_power(value)
        elif name == "frequency":
            modules[role].check_frequency(value)
    for key, value in changes.items():
        role, _, name = key.partition(".")
        modules[role].parameters[name].set(int(value) if name == "decimation" else value)


def _is_same(control: Control | None, present: float, calibrated: float) -> bool:
    if control:
        return control.same(present, calibrated)
    return abs(present - calibrated) <= _RELATIVE_TOLERANCE * abs(calibrated)
