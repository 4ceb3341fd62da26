"""Testing the tuning of a chip whose chi has been matched before, and mending what has gone stale.

A refresh does this to an old calibration. A whole calibration does it to its own match, if that is
lost before the end. Either way the logbook must hold a `ChiMatch`, which is replaced.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.logbook import Logbook
from qcodes_parity.calibration.routines.dephasing import dephasing_within_parities
from qcodes_parity.calibration.routines.levels import measure_levels
from qcodes_parity.calibration.routines.matching import ChiMatch
from qcodes_parity.calibration.routines.power import WantedTau, power_ratio
from qcodes_parity.calibration.routines.probe import MIDDLE, Probe
from qcodes_parity.calibration.routines.pump_phase import align_phase
from qcodes_parity.calibration.routines.pumps import PumpTuning
from qcodes_parity.calibration.routines.recentring import (
    Centring,
    keep_centred,
    measure_kappa_and_chi,
)
from qcodes_parity.calibration.routines.rematching import keep_match, keep_pulse
from qcodes_parity.calibration.routines.resonators import Resonator, Resonators, ResultWithLines
from qcodes_parity.calibration.routines.step import Step
from qcodes_parity.calibration.routines.table import ROUTINES
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.results import Quantity

MATCH_TEST_TITLE = "Test of the match"
LINES_TITLE = "Kappa and chi"
THE_MATCH = "the chi match"

# Looks at tau: the shots of each state, and the share by which tau may then be off. The first is
# good to about 3.5 %, and the second, which is taken only if the first fails, to 1.8 %.
_LOOKS = ((250, 0.055), (1000, 0.035))
# The same share for the final tau. It leaves room for the measurement's own error within the 5 % to
# which tau is promised.
_TAU_TOLERANCE = 0.032
# In rad. A signal that is nearer to I is left there; the first look gives its angle to about 0.025.
_PHASE_TOLERANCE = 0.1
# In dB. The photons' pull on the line then changes by under 0.02 kappa. For a larger step, the
# pumps are tuned as in a whole calibration.
_SMALL_POWER_STEP = 1.0


def renew_match(logbook: Logbook, *, may_move_biases: bool, was_lost_meanwhile: bool) -> None:
    """Bring the biases, the pi pulses and the pumps' frequencies up to date.

    Args:
        was_lost_meanwhile: Whether the flux may have moved while the lines were being measured.
            Any line that is not where it was then puts chi in doubt.
    """
    match = logbook.result(ChiMatch)
    probe = logbook.present_probe()
    frequencies = [pump.frequency.get() for pump in logbook.readout.pumps]
    lines = logbook.result(ResultWithLines).resonators
    found = logbook.perform(
        MATCH_TEST_TITLE,
        lambda step: keep_match(probe, step, lines, match, may_move_biases=may_move_biases),
    )
    if found.was_lost:
        logbook.note_tuned_again(THE_MATCH)
    resonators = found.resonators
    if any(resonator.pulse_search for resonator in resonators):
        keep = partial(_keep_pulses, logbook, probe, resonators)
        resonators = logbook.perform("Test of the pi pulses", keep)

    left = found.mismatches
    keep_lines = partial(_keep_centred, logbook, probe, resonators, frequencies, abs(left.value))
    centrings = logbook.perform("Test of the lines", keep_lines)
    resonators = tuple(each.resonator for each in centrings)
    chi = match.chi
    if any(not c.is_as_before or (was_lost_meanwhile and c.has_pump_moved) for c in centrings):
        logbook.note_tuned_again("kappa and chi")
        rows = logbook.perform(
            LINES_TITLE, lambda step: [measure_kappa_and_chi(probe, step, c) for c in centrings]
        )
        resonators = tuple(resonator for resonator, _, _ in rows)
        probe = probe.updated(kappa=np.array([kappa for _, kappa, _ in rows]))
        chi = np.array([own_chi for _, _, own_chi in rows])

    logbook.keep(
        replace(
            match,
            estimates=probe.estimates,
            resonators=resonators,
            chi=chi,
            dephasing=dephasing_within_parities(
                left.value, left.error, chi / probe.kappa, match.dephasing.kappa_error
            ),
            mismatch=(left.size(0), left.size(1)),
            slopes=found.slopes,
        )
    )


def _keep_pulses(logbook: Logbook, probe: Probe, resonators: Resonators, step: Step) -> Resonators:
    kept = []
    for resonator in resonators:
        tested, was_tuned = keep_pulse(probe, step, resonator)
        kept.append(tested)
        if was_tuned:
            logbook.note_tuned_again(f"the pi pulse of qubit {resonator.outer_qubit}")
    return tuple(kept)


def _keep_centred(
    logbook: Logbook,
    probe: Probe,
    resonators: Resonators,
    frequencies: Sequence[float],
    mismatches: Floats,
    step: Step,
) -> list[Centring]:
    found = []
    for k, resonator in enumerate(resonators):
        found.append(keep_centred(probe, step, resonator, frequencies[k], mismatches[k]))
        if found[k].has_pump_moved:
            logbook.note_tuned_again(f"the frequency of pump {resonator.name}")
    return found


def renew_pumps(logbook: Logbook, wanted_tau: WantedTau, tau: Floats | None = None) -> None:
    """Correct the pumps' powers by a `tau` that is given; without one, look and set the phases."""
    probe = logbook.present_probe()
    resonators = logbook.result(ResultWithLines).resonators

    def correct(step: Step) -> PumpTuning | None:
        if tau is None:
            found, steps = _look_and_align(logbook, probe, step, resonators, wanted_tau)
        else:
            found, steps = tau, power_steps(tau, wanted_tau)
        for k in np.flatnonzero(steps):
            logbook.note_tuned_again(f"the power of pump {CHANNELS[k]}")
        if abs(steps).max() > _SMALL_POWER_STEP:
            return None
        expected = [_raise_power(probe, step, k, steps[k]) * found[k] for k in (0, 1)]
        return PumpTuning(probe.updated(tau=np.array(expected)).estimates, resonators)

    if tuning := logbook.perform(ROUTINES[PumpTuning].title, correct):
        logbook.keep(tuning, wanted_tau)
    else:
        logbook.run(PumpTuning, wanted_tau)


def power_steps(tau: Floats, wanted_tau: WantedTau, tolerance: float = _TAU_TOLERANCE) -> Floats:
    """The decibels by which each pump must be raised; 0 if its tau is within `tolerance`."""
    steps = np.zeros(2)
    for k, wanted in enumerate(wanted_tau):
        if wanted and abs(math.log(tau[k] / wanted)) > tolerance:
            steps[k] = 10 * math.log10(tau[k] / wanted)
    return steps


def _look_and_align(
    logbook: Logbook,
    probe: Probe,
    step: Step,
    resonators: Sequence[Resonator],
    wanted_tau: WantedTau,
) -> tuple[Floats, Floats]:
    """Turn each signal back onto the quadrature that is read. Returns tau and the `power_steps`."""
    for k, resonator in enumerate(resonators):
        if probe.turns_phase(k):  # the levels would not show such a signal's angle
            align_phase(probe, k, resonator.chi(MIDDLE))
    probe.switch_pumps(True, True)
    for shots, tolerance in _LOOKS:
        levels = measure_levels(probe, step, shots)[0]
        steps = power_steps(levels.tau, wanted_tau, tolerance)
        if not steps.any():
            break
    for k, (pump, channel) in enumerate(zip(probe.readout.pumps, levels.channels, strict=True)):
        is_turned = abs(channel.angle) > _PHASE_TOLERANCE and not probe.turns_phase(k)
        if is_turned and "phase" in pump.parameters:
            align_phase(probe, k, resonators[k].chi(MIDDLE))
            logbook.note_tuned_again(f"the phase of pump {CHANNELS[k]}")
    return levels.tau, steps


def _raise_power(probe: Probe, step: Step, k: int, decibels: float) -> float:
    """Raise pump `k` as far as its limit allows, and return the factor by which tau changes."""
    pump = probe.readout.pumps[k]
    before = pump.power.get()
    if decibels:
        pump.power.set(min(round(before + decibels, 2), pump.max_power))
    step.values[f"frequency{CHANNELS[k]}"] = Quantity(pump.frequency.get(), unit="Hz")
    step.values[f"power{CHANNELS[k]}"] = Quantity(pump.power.get(), unit="dBm")
    return 1 / power_ratio(pump.power.get() - before)
