"""Setting a readout to where a calibration holds, and testing that it still is."""

from qcodes_parity._model.calibration import CalibrationData, require_dt
from qcodes_parity._util.units import format_quantity
from qcodes_parity.drivers.readout import ParityReadout, settling_of
from qcodes_parity.errors import SettingsMismatchError
from qcodes_parity.results import Quantity


def apply_calibration(calibration: CalibrationData, readout: ParityReadout) -> None:
    """Ramp the flux, and set the pumps and the pi pulses, as `Calibration.apply_to` describes."""
    require_bias_units(calibration, readout)
    with readout.hold("applying a calibration"):
        for flux in readout.fluxes:
            flux.require_on()
        settling_of(readout).use(calibration.bias_time_constants)
        readout.restore(calibration.settings)
        require_calibrated(calibration, readout)
        readout.pulses.use(calibration.qubit_curves)
        if readout.has_sequencer:
            readout.pulses.follow()


def require_calibrated(calibration: CalibrationData, readout: ParityReadout) -> None:
    """Raise `SettingsMismatchError` unless `readout` is set as it was when calibrated."""
    require_bias_units(calibration, readout)
    readout.require_settings(calibration.settings)
    require_dt(calibration, readout.homodyne.front_end().dt)


def require_bias_units(calibration: CalibrationData, readout: ParityReadout) -> None:
    """Raise `SettingsMismatchError` if a bias in volts would be set in amperes, or the reverse."""
    for index, flux in enumerate(readout.fluxes):
        key = f"{flux.short_name}.bias"
        unit = _bias_unit(calibration, index)
        if key in calibration.settings and unit and unit != flux.bias.unit:
            raise SettingsMismatchError(
                f"the calibration does not fit: {key} was calibrated at "
                f"{format_quantity(calibration.settings[key], unit)}, but its source here is set "
                f"in {flux.bias.unit}; use the source that it was made with, or calibrate again"
            )


def _bias_unit(calibration: CalibrationData, index: int) -> str:
    """The unit in which flux 1 (`index` 0) or flux 3 (1) was calibrated; empty if unknown.

    A file of version 1 has no `bias_units`, but the steps that tuned a bias give it with its unit.
    """
    if calibration.bias_units[index]:
        return calibration.bias_units[index]
    for step in calibration.steps:
        tuned_bias = step.values.get(("bias1", "bias3")[index])
        if isinstance(tuned_bias, Quantity) and tuned_bias.unit:
            return tuned_bias.unit
    return ""
