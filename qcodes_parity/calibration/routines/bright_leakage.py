"""Finding the tau at which a pump no longer makes the qubits leak.

A transmon leaks to its second excited level above some number of photons. If leakage is seen at the
wanted tau, both pumps are turned down step by step until it has gone, and are then put back.
"""

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.units import format_quantity
from qcodes_parity.calibration.fits.leakage import LEAK, LeakageFit
from qcodes_parity.calibration.routines.flip_rates import measure_flip_rates
from qcodes_parity.calibration.routines.levels import SHOTS, measure_levels
from qcodes_parity.calibration.routines.power import power_ratio
from qcodes_parity.calibration.routines.probe import Probe
from qcodes_parity.calibration.routines.step import Step
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.errors import FitError
from qcodes_parity.results import Quantity

# In dB. A choice: each step takes a few seconds, and beyond the last, tau is six times as long.
_DIMMINGS = (1.0, 2.0, 3.5, 5.5, 8.0)
_SHOTS_FOR_LEVELS = SHOTS // 3
# Leakage has gone once its sum over the qubits is below this share of what it was, by so many
# errors. Leakage in proportion to the photons gets there only at the last step.
_SHARE_LEFT = 0.3
_SURE = 1.0


def advise_on_leakage(probe: Probe, step: Step, seen: LeakageFit, *, ringing: bool) -> None:
    """Say in `step` which tau would avoid the leakage that was `seen` at the present powers."""
    pumps = probe.readout.pumps
    powers = [pump.power.get() for pump in pumps]
    serving = None
    tried = 0.0
    for dimming in _DIMMINGS:
        dimmer = [power - dimming for power in powers]
        if not all(pump.allows_power(power) for pump, power in zip(pumps, dimmer, strict=True)):
            break
        for pump, power in zip(pumps, dimmer, strict=True):
            pump.power.set(power)
        try:
            tau, left = _measure(probe.updated(tau=probe.tau * power_ratio(dimming)), ringing)
        except FitError:  # the signal has become too weak for these qubits
            break
        tried = dimming
        most = left.rates[LEAK].sum() + _SURE * np.linalg.norm(left.errors[LEAK])
        if most < _SHARE_LEFT * seen.rates[LEAK].sum():
            serving = tau
            break
    # After any other error, the hold puts the powers back once the pumps are safe.
    for pump, power in zip(pumps, powers, strict=True):
        pump.power.set(power)

    if serving is None:
        detail = "weaker pumps could not be tried, so it is unknown whether they cause the leakage"
        if tried:
            detail = f"the leakage is not seen to go with the pumps up to {tried:g} dB weaker"
    else:
        for name, seconds in zip(CHANNELS, serving, strict=True):
            step.values[f"tau_without_leakage{name}"] = Quantity(seconds, unit="s")
        taus = " and ".join(format_quantity(round(seconds, 8), "s") for seconds in serving)
        detail = (
            "this tau cannot be had without leakage, which the pumps' photons cause; it goes with "
            f"the pumps {tried:g} dB weaker, so ask for a tau of {taus}, or longer"
        )
    step.warn_unless("leakage_and_power", False, detail)


def _measure(probe: Probe, ringing: bool) -> tuple[Floats, LeakageFit]:
    """Tau and the leakage at the present powers. The reports of both measurements are not shown."""
    levels, _ = measure_levels(probe, Step("levels"), _SHOTS_FOR_LEVELS)
    rates = measure_flip_rates(
        probe.updated(tau=levels.tau), Step("rates"), levels, ringing=ringing
    )
    return levels.tau, rates.leakage
