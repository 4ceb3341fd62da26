"""A quick test of whether a saved calibration still holds."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from qcodes_parity._figures.panels import Panel
from qcodes_parity._model.channel import ChannelCalibration
from qcodes_parity._model.parts import complexes
from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._util.interrupts import notes_of
from qcodes_parity.calibration.model import Calibration
from qcodes_parity.calibration.routines import phase, signals, stream
from qcodes_parity.calibration.routines.bench import GROUND, MIDDLE, OUTER, Bench, Step
from qcodes_parity.calibration.routines.matching import MAX_MISMATCH, turn_between
from qcodes_parity.encoding import CHANNELS, PARITIES
from qcodes_parity.errors import FitError, SettingsMismatchError
from qcodes_parity.results import Check, Quantity, Summary

if TYPE_CHECKING:
    from qcodes_parity.drivers import ParityReadout

_SHOTS = 800
_LEVEL_TOLERANCE = 0.05
_TAU_TOLERANCE = 0.10


def verify_calibration(readout: "ParityReadout", calibration: Calibration) -> Summary:
    """Compare the settings, levels, tau and chi match with a few thousand fresh shots.

    It also tests that the signals keep their phase. No bias or pump setting moves; the pumps are
    off for a moment. Where no shots can be recorded it judges by the stream, without the chi match.

    Returns:
        A check for each comparison; `passed` says whether the calibration still holds.

    Raises:
        AcquisitionError: If a run or another thread is using the chain, or an instrument fails.
    """
    step = Step("Does the calibration still hold?")
    before = readout.shots_played
    try:
        with readout.hold("a verification") as hold:
            calibration.require(readout)
            step.checks.append(
                Check("settings", True, "flux, pumps and digitizer are as calibrated")
            )
            bench = Bench(readout, calibration)
            hold.switch_pumps_on()
            bench.measure_dark()
            phase.run(bench, step)
            if readout.takes_shots:
                now = _from_shots(bench, step, calibration)
            else:
                now = stream.run(bench, Step("stream"))
    except (SettingsMismatchError, FitError) as failure:
        name = "signal" if step.checks else "settings"
        step.checks.append(Check(name, False, "; ".join([str(failure), *notes_of(failure)])))
    else:
        _compare(step, now, calibration)
    return replace(step.summary(), about=readout.conditions(readout.shots_played - before))


def _from_shots(bench: Bench, step: Step, then: Calibration) -> Calibration:
    records = signals.measure(bench, step, _SHOTS)
    means = records[:, [GROUND, OUTER, MIDDLE], bench.settle :][:, :, : bench.window].mean(axis=2)
    now = bench.renewed(then)
    means = now.unmixing.apply(means) if now.unmixing else means
    for k, (name, channel) in enumerate(zip(CHANNELS, bench.channels, strict=True)):
        title = f"Levels now, channel {name}"
        step.panels.append(Panel(**vars(channel.panels[0]) | {"title": title}))
        if channel.is_complex:
            mismatch, error = turn_between(means[..., k]) / 4
            found = Quantity(abs(mismatch), error)
            _expect(step, f"chi_mismatch_over_kappa{name}", found, 0, 1.5 * MAX_MISMATCH)
    return now


def _compare(step: Step, now: Calibration, then: Calibration) -> None:
    raw = _raw_places(now)
    r = then.apply(raw if then.channels[0].is_complex else raw.real)
    for k, name in enumerate(CHANNELS):
        new = now.channels[k]
        old = then.channels[k]
        error = math.hypot(_level_error(new), _level_error(old))
        for parity, level in (("even", 1), ("odd", -1)):
            found = Quantity(r[np.array(PARITIES)[:, k] == level, k].mean(), error)
            _expect(step, f"{parity}_level{name}", found, level, _LEVEL_TOLERANCE)
        spread = math.hypot(new.tau_error, old.tau_error) / old.tau
        _expect(step, f"tau_ratio{name}", Quantity(new.tau / old.tau, spread), 1, _TAU_TOLERANCE)
        # How far the other parity moves this channel, by the old calibration.
        left = Quantity(float(r[:, k] @ np.array(PARITIES)[:, 1 - k] / 8), error)
        _expect(step, f"crosstalk{name}", left, 0, _LEVEL_TOLERANCE)


def _raw_places(calibration: Calibration) -> Complexes:
    """I + iQ of the eight states as the digitizer gives them, as `(8, 2)`."""
    if calibration.landmarks is None:
        raise FitError("the stream shows too few flips to judge the levels by")
    places = np.ascontiguousarray(complexes(calibration.landmarks.states).T)
    if (unmixing := calibration.unmixing) is None:
        return places
    raw = np.linalg.solve(unmixing.matrix, (places.view(float) - unmixing.offset).T)
    return np.ascontiguousarray(raw.T).view(complex)


def _level_error(channel: ChannelCalibration) -> float:
    return math.hypot(channel.shift_error, channel.scale_error) / channel.scale


def _expect(step: Step, name: str, found: Quantity, nominal: float, tolerance: float) -> None:
    close = abs(found.value - nominal) <= tolerance + 3 * (found.error or 0)
    step.values[name] = found
    step.checks.append(Check(name, close, f"{found}; {nominal:g} +/- {tolerance:g} is allowed"))
