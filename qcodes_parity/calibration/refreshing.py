"""Bringing an old calibration up to date: test what it knows, and redo only what has gone stale.

The tests go in the order of a whole calibration, so that whatever one of them mends is in place
before the next: the chi match, the pi pulses, the lines, and the pumps. The signals and rates take
no longer to measure than to test, so they are always measured. What is left is carried over.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from qcodes_parity._model.calibration import reported
from qcodes_parity._model.conditions import date_text
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration import recalling, upkeep
from qcodes_parity.calibration.comparison import change_between, quantities_of, stem_of
from qcodes_parity.calibration.logbook import Logbook
from qcodes_parity.calibration.model import Calibration
from qcodes_parity.calibration.routines.confirmation import MatchConfirmation
from qcodes_parity.calibration.routines.corrections import Corrections
from qcodes_parity.calibration.routines.dark_decay import DarkDecay
from qcodes_parity.calibration.routines.flip_rates import FlipRates
from qcodes_parity.calibration.routines.flux_maps import FluxMaps
from qcodes_parity.calibration.routines.matching import ChiMatch
from qcodes_parity.calibration.routines.mismatch import (
    MAX_MISMATCH,
    can_test_match,
    measure_mismatches,
)
from qcodes_parity.calibration.routines.power import WantedTau
from qcodes_parity.calibration.routines.probe import Probe
from qcodes_parity.calibration.routines.pumps import PumpTuning
from qcodes_parity.calibration.routines.receiver import measure_noise
from qcodes_parity.calibration.routines.relevelling import measure_levels_again
from qcodes_parity.calibration.routines.signals import Signals, measure_signals
from qcodes_parity.calibration.routines.spectroscopy import Spectroscopy
from qcodes_parity.calibration.routines.step import Step
from qcodes_parity.calibration.routines.stream import StreamFit
from qcodes_parity.calibration.routines.table import ROUTINES
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.results import Cell, Check, Summary

CHANGES_TITLE = "What changed"
_TUNING_TITLES = {
    *(ROUTINES[kind].title for kind in (Spectroscopy, FluxMaps, ChiMatch)),
    upkeep.LINES_TITLE,
}
# The settings whose change is worth telling, by their stems. Each has the relative change that is
# only rounding, as in the table of a qubit's curve.
_SETTINGS = dict.fromkeys(("bias", "frequency", "power", "phase", "dt"), 1e-9)
_SETTINGS |= {"qubit_frequency": 1e-6, "pi_amplitude": 1e-4}

# T1 in the dark is measured again if that with the pumps on has surely changed by this share.
_SAME_T1 = 0.1


def refresh(
    logbook: Logbook, old: Calibration, wanted_tau: WantedTau, may_move_biases: bool
) -> Calibration:
    """Refresh `old` on a chain that is held, and set as `old` has it.

    Raises:
        FitError: If a test fails, and what is known does not suffice to mend that.
    """
    readout = logbook.readout
    logbook.describe = lambda new: what_changed(old, new, logbook.tuned_again)
    if not readout.takes_shots:
        logbook.run(StreamFit)
        return logbook.finish()

    probe = Probe.from_calibration(readout, old)
    logbook.probe = probe
    titles = {ROUTINES[DarkDecay].title}
    if can_test_match(probe) and recalling.has_match(old, readout):
        titles |= _TUNING_TITLES
        probe = logbook.perform("Noise", partial(measure_noise, probe))
        logbook.keep(recalling.match_of(old, probe))
        renew = partial(upkeep.renew_match, logbook, may_move_biases=may_move_biases)
        renew(was_lost_meanwhile=False)
        logbook.until_the_match_holds(
            partial(_set_pumps_and_measure, logbook, old, wanted_tau),
            partial(renew, was_lost_meanwhile=True),
        )
    else:
        logbook.perform(
            upkeep.MATCH_TEST_TITLE, partial(_require_no_tuning, probe, old, wanted_tau)
        )
        _measure_signals(logbook, old)
        _measure_the_rest(logbook, old)

    fresh = {name for report in logbook.reports.values() for name in report.values}
    has_flux_moved = upkeep.THE_MATCH in logbook.tuned_again
    for step in recalling.carried_steps(old, titles - set(logbook.reports), fresh, has_flux_moved):
        logbook.report(step)
    return logbook.finish()


def _set_pumps_and_measure(logbook: Logbook, old: Calibration, wanted_tau: WantedTau) -> None:
    """The signals give the best tau, so the pumps may need one more correction after them."""
    upkeep.renew_pumps(logbook, wanted_tau)
    tau = _measure_signals(logbook, old)
    if upkeep.power_steps(tau, wanted_tau).any():
        upkeep.renew_pumps(logbook, wanted_tau, tau)
        tau = _measure_signals(logbook, old)
    if upkeep.power_steps(tau, wanted_tau).any():
        logbook.run(PumpTuning, wanted_tau)  # which says why, if it cannot reach that tau either
        _measure_signals(logbook, old)
    _measure_the_rest(logbook, old)


def _require_no_tuning(probe: Probe, old: Calibration, wanted_tau: WantedTau, step: Step) -> None:
    """Fail if a calibration that knows only the signals is not enough to start from."""
    if upkeep.power_steps(old.tau, wanted_tau).any():
        detail = "another tau is wanted, and the old calibration did not tune this chip"
        step.require("tau", False, detail)
    if not can_test_match(probe):
        return
    found = measure_mismatches(probe, MAX_MISMATCH)
    for k, name in enumerate(CHANNELS):
        before = recalling.mismatch_of(old, k)
        was_unmatched = before is not None and before.value > MAX_MISMATCH
        is_matched = abs(found.value[k]) <= MAX_MISMATCH + 2 * found.error[k]
        if not was_unmatched:
            advice = "the old calibration did not match them, so it cannot say how"
            step.require(f"matched{name}", is_matched, found.describe(k), advice)


def _measure_signals(logbook: Logbook, old: Calibration) -> Floats:
    """Run that routine with the help of the old levels, and return tau."""
    work = partial(
        measure_signals,
        logbook.present_probe(),
        match=logbook.known.get(ChiMatch),
        measure=partial(measure_levels_again, old=old),
    )
    signals = logbook.perform(ROUTINES[Signals].title, work)
    logbook.keep(signals)
    return signals.levels.tau


def _measure_the_rest(logbook: Logbook, old: Calibration) -> None:
    logbook.run(FlipRates)
    logbook.run(Corrections)
    rates = logbook.result(FlipRates).rates
    allowed = _SAME_T1 * np.array(old.mu) + 2 * np.hypot(rates.mu_error, old.mu_error)
    is_known = any(reported(old, f"T1_dark_qubit{qubit}") for qubit in (1, 2, 3))
    if not is_known or np.any(abs(rates.mu - old.mu) > allowed):
        logbook.run(DarkDecay)
    logbook.run(MatchConfirmation)


def what_changed(
    old: Calibration, new: Calibration, redone: Sequence[str], checks: Sequence[Check] = ()
) -> Summary:
    """What was tuned again, and each setting that has moved or number that has surely changed."""
    values: dict[str, Cell] = {
        "refreshed_from": date_text(old.created),
        "tuned_again": ", ".join(redone) or "nothing",
    }
    before = quantities_of(old)
    for name, quantity in quantities_of(new).items():
        change = change_between(before.get(name), quantity)
        rounding = _SETTINGS.get(stem_of(name), math.inf) * max(abs(quantity.value), 1e-12)
        if change and (change.is_significant or abs(change.size.value) > rounding):
            values[f"change_of_{name}"] = change.size
    return Summary(CHANGES_TITLE, values, checks)
