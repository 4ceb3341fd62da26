"""A quick test of whether a saved calibration still holds."""

import math
from typing import TYPE_CHECKING

import numpy as np

from qcodes_parity._interrupts import notes_of
from qcodes_parity.calibration.fits.channel import ChannelFit
from qcodes_parity.calibration.fits.statistics import mean_with_error
from qcodes_parity.calibration.model import Calibration
from qcodes_parity.calibration.routines import signals
from qcodes_parity.calibration.routines.bench import Bench, Step
from qcodes_parity.calibration.routines.matching import MAX_MISMATCH
from qcodes_parity.demodulation import Complexes
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.errors import FitError, SettingsMismatchError
from qcodes_parity.results import Check, Panel, Quantity, Summary

if TYPE_CHECKING:
    from qcodes_parity.drivers import ParityReadout

_SHOTS = 1000
_LEVEL_TOLERANCE, _TAU_TOLERANCE = 0.05, 0.10


def verify_calibration(readout: "ParityReadout", calibration: Calibration) -> Summary:
    """Compare the settings, levels, tau and chi match with a few thousand fresh shots.

    No bias or pump setting moves.

    Returns:
        A check for each comparison; `passed` says whether the calibration still holds.

    Raises:
        AcquisitionError: If a run or another thread is using the chain, or an instrument fails.
    """
    step = Step("Does the calibration still hold?")
    try:
        with readout.hold("a verification") as hold:
            calibration.require(readout)
            step.checks.append(
                Check("settings", True, "flux, pumps and digitizer are as calibrated")
            )
            bench = Bench(readout, calibration)
            hold.switch_pumps_on()
            records = signals.measure(bench, step, _SHOTS)
    except (SettingsMismatchError, FitError) as failure:
        name = "signal" if step.checks else "settings"
        step.checks.append(Check(name, False, "; ".join([str(failure), *notes_of(failure)])))
        return step.summary()

    def expect(name: str, found: Quantity, nominal: float, tolerance: float) -> None:
        close = abs(found.value - nominal) <= tolerance + 3 * (found.error or 0)
        step.values[name] = found
        step.checks.append(Check(name, close, f"{found}; {nominal:g} +/- {tolerance:g} is allowed"))

    for k, (name, now) in enumerate(zip(CHANNELS, bench.channels, strict=True)):
        then, settled = calibration.channels[k], records[:, :, bench.settle :, k]
        step.panels.append(Panel(**vars(now.panels[0]) | {"title": f"Levels now, channel {name}"}))
        across = (settled.mean() * now.weight).imag
        error = math.hypot(now.shift_error, now.scale_error, then.shift_error, then.scale_error)
        for parity, level in (("even", 1), ("odd", -1)):
            raw = (level + now.shift / now.scale + 1j * across) / now.weight
            r = float(then.apply(raw if then.is_complex else raw.real))
            expect(
                f"{parity}_level{name}", Quantity(r, error / then.scale), level, _LEVEL_TOLERANCE
            )
        spread = math.hypot(now.tau_error, then.tau_error) / then.tau
        expect(f"tau_ratio{name}", Quantity(now.tau / then.tau, spread), 1, _TAU_TOLERANCE)
        if now.is_complex:
            mismatch = _mismatch(now, settled[:, 2:, : bench.settle])
            expect(f"chi_mismatch_over_kappa{name}", mismatch, 0, 1.5 * MAX_MISMATCH)
    return step.summary()


def _mismatch(channel: ChannelFit, odd: Complexes) -> Quantity:
    """A mismatch of kappa / 8 parts 10 from 01 by one unit of r, across the signal's axis."""
    parted = ((odd[:, 0] - odd[:, 1]).mean(axis=1) * channel.weight).imag / 8
    value, error = mean_with_error(parted, np.ones(len(parted)))
    return Quantity(abs(value), error)
