"""Setting a readout to where a calibration holds, and testing that it still is."""

from qcodes_parity._model.calibration import CalibrationData, require_dt
from qcodes_parity._util.units import format_quantity
from qcodes_parity.drivers.readout import ParityReadout
from qcodes_parity.errors import SettingsMismatchError
from qcodes_parity.results import Quantity


def apply_calibration(calibration: CalibrationData, readout: ParityReadout) -> None:
    """Ramp the flux, and set the pumps and the pi pulses, as `Calibration.apply_to` describes."""
    require_bias_units(calibration, readout)
    with readout.hold("applying a calibration"):
        for flux in readout.fluxes:
            flux.require_on()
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
    """Raise `SettingsMismatchError` if its volts would be taken for amperes, or the reverse."""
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
    """That of flux 1 or 3, for an `index` of 0 or 1; empty if the calibration does not tell.

    A file of version 1 has no `bias_units`, but the steps that tuned a bias give it with its unit.
    """
    tuned = [step.values.get(f"bias{2 * index + 1}") for step in calibration.steps]
    units = [calibration.bias_units[index], *(x.unit for x in tuned if isinstance(x, Quantity))]
    return next(filter(None, units), "")
