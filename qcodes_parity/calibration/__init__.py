"""Calibrating a readout chain: finding its working point, and how to normalise its signals.

`Calibrator` tunes the instruments and returns a `Calibration`, and `verify_calibration` tests a
saved one. The `fit_*` functions need no instruments: each takes arrays and returns a result.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qcodes_parity._model.channel import ChannelCalibration
from qcodes_parity.calibration.fits.channel import ChannelFit, fit_channel
from qcodes_parity.calibration.fits.flux import FluxFit, fit_flux, fit_flux_map
from qcodes_parity.calibration.fits.labelled import fit_shots
from qcodes_parity.calibration.fits.rates import RateFit, fit_rates
from qcodes_parity.calibration.fits.record import fit_record
from qcodes_parity.calibration.fits.resonator import ResonatorFit, fit_resonator
from qcodes_parity.calibration.model import Calibration, load_calibration

if TYPE_CHECKING:
    from qcodes_parity.calibration.calibrator import Calibrator
    from qcodes_parity.calibration.routines.verification import verify_calibration

__all__ = [
    "Calibration",
    "Calibrator",
    "ChannelCalibration",
    "ChannelFit",
    "FluxFit",
    "RateFit",
    "ResonatorFit",
    "fit_channel",
    "fit_flux",
    "fit_flux_map",
    "fit_rates",
    "fit_record",
    "fit_resonator",
    "fit_shots",
    "load_calibration",
    "verify_calibration",
]

# These use instruments. They are imported on first use, so that a fit does not wait for QCoDeS.
_MODULES_OF_LAZY_NAMES = {"Calibrator": "calibrator", "verify_calibration": "routines.verification"}


def __getattr__(name: str) -> Any:
    if name in _MODULES_OF_LAZY_NAMES:
        return getattr(import_module(f"{__name__}.{_MODULES_OF_LAZY_NAMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
