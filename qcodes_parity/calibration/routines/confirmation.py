"""Test the chi match after all else, since the flux may have jumped while the rest was measured.

A jump also moves the qubit away from its pi pulse. Beside a wide resonator that shows sooner than
the mismatch does, so the pulses that the calibration has tuned are tested too.
"""

from dataclasses import dataclass
from typing import NamedTuple

from qcodes_parity._util.units import format_quantity
from qcodes_parity.calibration.routines.matching import ChiMatch
from qcodes_parity.calibration.routines.mismatch import (
    MAX_MISMATCH,
    WORTH_MATCHING,
    MatchLost,
    can_test_match,
    measure_mismatches,
)
from qcodes_parity.calibration.routines.probe import Probe
from qcodes_parity.calibration.routines.pulse_trials import Trials
from qcodes_parity.calibration.routines.qubits import PiPulse, PulseSearch, tune_nearby
from qcodes_parity.calibration.routines.step import RoutineResult, Step
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.results import Check

# In widths of the pulse's band. A square pulse that is so far off misses 1.3 % of the time, of the
# 2 % that a calibration allows.
_MOST_DETUNING = 0.07
# Factors on the shots of a test. The second is used only if the first finds over half the limit.
# With a T1 of 9 us, they give the detuning to 0.027 and 0.016 widths.
_EFFORTS = (3, 10)


@dataclass(frozen=True, eq=False)
class MatchConfirmation(RoutineResult):
    """The match was tested after all else. The mismatches are in the routine's report."""


class PulseError(NamedTuple):
    """How far the best pi pulse is from the present one: in Hz, and as a share of the amplitude."""

    detuning: float
    amplitude: float


def confirm_match(probe: Probe, step: Step, match: ChiMatch | None) -> MatchConfirmation:
    """Run the routine. Without a `match` that was made before, a mismatch is only warned of.

    Raises:
        MatchLost: If a match was made, and has been lost since.
    """
    if not can_test_match(probe):
        detail = "one quadrature shows no mismatch, unless the pumps' phases can be turned"
        step.warn_unless("match_tested", match is None, detail)
        return MatchConfirmation(probe.estimates)
    if match:
        for resonator in match.resonators:
            if resonator.pulse_search:
                _check_pulse(probe, step, resonator.k, resonator.pulse_search)
        probe.switch_pumps(True, True)

    found = measure_mismatches(probe, WORTH_MATCHING if match else MAX_MISMATCH)
    for k, name in enumerate(CHANNELS):
        step.values[f"chi_mismatch_over_kappa{name}"] = found.size(k)
        if match:
            is_kept = not found.is_lost(k, match.mismatch[k])
            advice = f"; {_flux_has_moved(k)}"
        else:
            is_kept = abs(found.value[k]) <= MAX_MISMATCH + 2 * found.error[k]
            advice = "; the odd states dephase unless a whole calibration matches them"
        detail = found.describe(k) + ("" if is_kept else advice)
        step.checks.append(Check(f"still_matched{name}", is_kept, detail, required=bool(match)))
    if failures := step.summary().failures:
        raise MatchLost(failures[0].detail)
    return MatchConfirmation(probe.estimates)


def measure_pulse_error(
    probe: Probe, k: int, search: PulseSearch, effort: int
) -> PulseError | None:
    """Test the outer qubit's pulse, and change neither that nor the pump's frequency.

    Returns:
        The error; None if the qubit does not answer near its pulse.
    """
    readout = probe.readout
    readout.pulses.follow()
    present = PiPulse(*readout.pulses.tuning(k), search.width)
    with readout.pulses.set_aside(k):
        trials = Trials.on_line(probe, k, readout.pumps[k].frequency.get())
        best = tune_nearby(trials.with_effort(effort), search, present)
    if best is None:
        return None
    return PulseError(best.frequency - present.frequency, best.amplitude / present.amplitude - 1)


def _check_pulse(probe: Probe, step: Step, k: int, search: PulseSearch) -> None:
    qubit = 2 * k + 1
    limit = _MOST_DETUNING * search.width
    for effort in _EFFORTS:
        error = measure_pulse_error(probe, k, search, effort)
        if error and abs(error.detuning) < limit / 2:
            break
    is_kept = error is not None and abs(error.detuning) < limit
    detail = f"qubit {qubit} no longer answers its pi pulse"
    if error:
        distance = format_quantity(round(abs(error.detuning), -4), "Hz")
        detail = f"qubit {qubit} lies {distance} from its pi pulse"
    detail += "" if is_kept else f"; {_flux_has_moved(k)}"
    step.checks.append(Check(f"still_in_tune{qubit}", is_kept, detail))


def _flux_has_moved(k: int) -> str:
    return f"the flux of qubit {2 * k + 1} seems to have drifted or jumped since the match"
