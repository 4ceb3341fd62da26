"""Measure each qubit's T1 without the pumps' photons, which speed its decay.

A pump is too slow to be switched within a shot, and with the pumps off the parity signals show
nothing. So the qubits are read by the sequencer's final readout. Where there is none, they are
watched with the pumps turned far down, and their rates are extrapolated to no power at all.
"""

import math
from dataclasses import dataclass

import numpy as np

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.rates import RateFit
from qcodes_parity.calibration.fits.relaxation import Relaxation, fit_mean_records, fit_readouts
from qcodes_parity.calibration.fits.statistics import binned
from qcodes_parity.calibration.routines.levels import Levels
from qcodes_parity.calibration.routines.power import power_ratio
from qcodes_parity.calibration.routines.probe import GROUND, MIDDLE, OUTER, Probe
from qcodes_parity.calibration.routines.refusals import refusal_as_fit_error
from qcodes_parity.calibration.routines.step import RoutineResult, Step
from qcodes_parity.drivers.abilities import can_read_out
from qcodes_parity.drivers.controls import SettingNotTakenError
from qcodes_parity.encoding import QUBIT_FLIPS
from qcodes_parity.errors import FitError
from qcodes_parity.results import Quantity

# A decay shows best after 1.2 lifetimes. This many of the T1 with the pumps on is about that.
_WAIT_IN_T1 = 1.5
# Qubits whose waits differ by less than this factor share one, since each is a list to upload.
_SAME_WAIT = 1.7
# The first wait, which gives the contrast before any decay, as a share of the shortest T1.
_FIRST_WAIT_IN_T1 = 0.05
# Limits on any wait, in samples. The upper one is a choice that bounds the length of a record.
_RANGE_OF_SAMPLES = (4, 16_000)
# Of each state at each wait. The most give T1 to 3 %. A digitizer records the whole wait, so there
# are fewer of a long one, to bound the samples that are taken for nothing.
_RANGE_OF_SHOTS = (500, 2500)
_SAMPLES_FOR_A_WAIT = 5_000_000
# A readout with less contrast than this does not work without the pumps.
_LEAST_CONTRAST = 0.2

# How far the pumps are turned down. A choice: further leaves less to extrapolate, but more noise.
_DIMMING = 8.0  # dB
_RECORD_IN_T1 = 3  # of the longest T1 with the pumps on
_RECORD_BINS = 60
_RANGE_OF_DIM_SHOTS = (500, 2500)  # of each state; the most give T1 to about 5 %
_DIM_SAMPLES = 20_000_000

# Beyond this relative error of the rate, its inverse has no standard error worth the name.
_MOST_RELATIVE_ERROR = 0.3


@dataclass(frozen=True, eq=False)
class DarkDecay(RoutineResult):
    """T1 without photons was sought. The values are in the routine's report."""


def measure_dark_decay(
    probe: Probe, step: Step, levels: Levels, bright: RateFit, *, may_dim: bool
) -> DarkDecay:
    """Run the routine, given the `bright` rates. It only warns, since no tracker needs its result.

    Args:
        may_dim: Whether the pumps' powers may be changed for a while.
    """
    step.values |= {f"T1_dark_qubit{qubit}": None for qubit in (1, 2, 3)}
    try:
        method, found = _measure(probe, levels, bright, may_dim)
    except FitError as error:
        step.values["T1_dark_method"] = "not measured"
        step.warn_unless("T1_dark", False, f"T1 with the pumps off was not measured: {error}")
        return DarkDecay(probe.estimates)

    step.values["T1_dark_method"] = method
    unresolved = []
    for qubit, (rate, rate_error) in enumerate(zip(found.rate, found.error, strict=True), 1):
        if 0 < rate_error < _MOST_RELATIVE_ERROR * rate:
            step.values[f"T1_dark_qubit{qubit}"] = Quantity(1 / rate, rate_error / rate**2, "s")
        else:
            unresolved.append(f"qubit {qubit} relaxes at {Quantity(rate, rate_error, '/s')}")
    detail = f"T1 with the pumps off is from {method}"
    if unresolved:
        detail += f"; {' and '.join(unresolved)}, which is too unsure to give a T1"
    step.warn_unless("T1_dark", not unresolved, detail)
    step.data |= {"times": found.times, "contrast": found.measured}
    step.panels.append(_plot(found, method))
    return DarkDecay(probe.estimates)


def _measure(
    probe: Probe, levels: Levels, bright: RateFit, may_dim: bool
) -> tuple[str, Relaxation]:
    """The name of the best method that this chain allows, and the dark rates that it gives."""
    obstacle = "the sequencer offers no final readout"
    if can_read_out(probe.readout.sequencer):
        try:
            return "the final readout", _by_final_readout(probe, bright)
        except FitError as error:
            obstacle = str(error)
    if not may_dim:
        raise FitError(f"{obstacle}, and only a calibration that sets the pumps turns them down")
    return "extrapolation in pump power", _by_extrapolation(probe, levels, bright)


# By the final readout


def _by_final_readout(probe: Probe, bright: RateFit) -> Relaxation:
    probe.switch_pumps(False, False)
    waits = _waits(1 / (bright.up + bright.down) / probe.dt)
    ones = {wait: _count_ones(probe, wait) for wait in waits}
    found = _fit_ones(ones, probe.dt)
    if found.measured[:, 0].min() < _LEAST_CONTRAST:
        raise FitError("with the pumps off, the final readout does not show the prepared states")

    # Among many photons a qubit lives far less long than in the dark, and all waits were too short.
    slowest = max(found.rate.min() * probe.dt, 1 / _RANGE_OF_SAMPLES[1])
    longer = round(1 / slowest)
    if longer > _SAME_WAIT * waits[-1]:
        ones[longer] = _count_ones(probe, longer)
    return _fit_ones(ones, probe.dt)


def _fit_ones(ones: dict[int, Floats], dt: float) -> Relaxation:
    shots = np.array([_shots_for(wait) for wait in ones])
    return fit_readouts(np.array(list(ones)) * dt, np.array(list(ones.values())), shots)


def _shots_for(wait: int) -> int:
    return int(np.clip(_SAMPLES_FOR_A_WAIT // (2 * wait), *_RANGE_OF_SHOTS))


def _waits(lifetimes: Floats) -> list[int]:
    """The rising lengths of the shots that suit these three lifetimes. All are in samples."""
    first = np.clip(_FIRST_WAIT_IN_T1 * lifetimes.min(), *_RANGE_OF_SAMPLES)
    waits = [min(first, _RANGE_OF_SAMPLES[1] / 10)]
    for wait in np.sort(_WAIT_IN_T1 * lifetimes).clip(2 * waits[0], _RANGE_OF_SAMPLES[1]):
        if wait > _SAME_WAIT * waits[-1]:
            waits.append(wait)
    return [round(wait) for wait in waits]


def _count_ones(probe: Probe, wait: int) -> Floats:
    """How often each qubit is read as 1, as `(prepared in 0 or in 1, 3 qubits)`."""
    sequence = [Shot(state, wait * probe.dt, readout=True) for state in (MIDDLE, OUTER)]
    with refusal_as_fit_error("these shots with a final readout"):
        batches = probe.readout.shot_batches(sequence, _shots_for(wait))
        masks = np.concatenate([np.asarray(batch.readouts) for batch in batches])
    ones = (masks[..., None] & np.array(QUBIT_FLIPS, np.uint8) > 0).sum(axis=0)
    ones[:, 1] = ones[::-1, 1].copy()  # qubit 2 is excited in the first shot, and not the second
    return ones


# By extrapolation


def _by_extrapolation(probe: Probe, levels: Levels, bright: RateFit) -> Relaxation:
    """Measure the rates with weak pumps, and take them to be linear in the pumps' power."""
    pumps = probe.readout.pumps
    powers = [pump.power.get() for pump in pumps]
    probe.switch_pumps(True, True)
    try:
        with refusal_as_fit_error("weaker pumps, or records of several T1"):
            for pump, power in zip(pumps, powers, strict=True):
                pump.power.set(power - _DIMMING)
            times, r = _acquire_decays(probe, levels, bright)
        dim: Relaxation | FitError = fit_mean_records(times, r, bright)
    except (FitError, SettingNotTakenError) as error:
        dim = FitError(str(error))
    # After any other error, the hold puts the powers back once the pumps are safe.
    for pump, power in zip(pumps, powers, strict=True):
        pump.power.set(power)
    if isinstance(dim, FitError):
        raise dim

    beyond = 1 / (power_ratio(_DIMMING) - 1)  # the dim power, over its distance from the full one
    rate = dim.rate - beyond * (bright.up + bright.down - dim.rate)
    return dim._replace(
        rate=rate, error=np.hypot((1 + beyond) * dim.error, beyond * 2 * bright.mu_error)
    )


def _acquire_decays(probe: Probe, levels: Levels, bright: RateFit) -> tuple[Floats, Floats]:
    """The times of the bins, and `(shots, 4 states, bins, 2)` records in the bright pumps' r."""
    states = (GROUND, *QUBIT_FLIPS)
    wanted = min(_RECORD_IN_T1 / (bright.up + bright.down).min() / probe.dt, _RANGE_OF_SAMPLES[1])
    bin_samples = math.ceil(wanted / _RECORD_BINS)
    bins = max(round(wanted / bin_samples), _RANGE_OF_SAMPLES[0])
    settling = probe.settling_samples
    samples = settling + bins * bin_samples
    shots = int(np.clip(_DIM_SAMPLES // (len(states) * samples), *_RANGE_OF_DIM_SHOTS))
    r = [
        levels.states.apply(binned(batch[:, :, settling:], bin_samples, axis=2))
        for batch in probe.batches(states, samples, shots)
    ]
    times = (settling + (np.arange(bins) + 0.5) * bin_samples) * probe.dt + probe.latency
    return times, np.concatenate(r)


# Plotting


def _plot(found: Relaxation, method: str) -> Panel:
    microseconds = found.times * 1e6
    curves = []
    for index, (measured, fitted) in enumerate(zip(found.measured, found.fitted, strict=True)):
        curves.append(Curve(f"qubit {index + 1}", microseconds, measured, "points", colour=index))
        drawn_at = np.linspace(microseconds[0], microseconds[-1], 100)
        # Between its points, a decay is straight on a logarithmic scale.
        logarithm = np.interp(drawn_at, microseconds, np.log(abs(fitted) + 1e-12))
        curves.append(Curve("", drawn_at, np.sign(fitted[0]) * np.exp(logarithm), colour=index))
    return Panel(f"Decay, for {method}", "time (µs)", "prepared 1 less prepared 0", curves)
