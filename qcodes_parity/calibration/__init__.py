"""Fits (arrays in, result out), and the routines that acquire for them."""

from qcodes_parity.calibration.calibrator import Calibrator
from qcodes_parity.calibration.fits.channel import ChannelCalibration, ChannelFit, fit_channel
from qcodes_parity.calibration.fits.flux import FluxFit, fit_flux, fit_flux_map
from qcodes_parity.calibration.fits.labelled import fit_shots
from qcodes_parity.calibration.fits.rates import RateFit, fit_rates
from qcodes_parity.calibration.fits.record import fit_record
from qcodes_parity.calibration.fits.resonator import ResonatorFit, fit_resonator
from qcodes_parity.calibration.model import Calibration, load_calibration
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
