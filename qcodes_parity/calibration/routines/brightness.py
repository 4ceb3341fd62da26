"""Bringing a pump near its working power before the lines and the qubits are measured.

A weak pump makes every sweep slow. A strong one bends the line by its Kerr shift, and makes an
excited qubit decay or leak before it is seen. The power is set exactly only after the match.
"""

import math

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.channel import fit_channel
from qcodes_parity.calibration.fits.noise import integrated_noise
from qcodes_parity.calibration.routines.lines import around, sweep
from qcodes_parity.calibration.routines.power import power_for_tau, power_ratio
from qcodes_parity.calibration.routines.probe import GROUND, MIDDLE, Probe, whole_kilohertz
from qcodes_parity.calibration.routines.pump_phase import align_phase
from qcodes_parity.calibration.routines.resonators import Resonator
from qcodes_parity.calibration.routines.step import Step
from qcodes_parity.errors import FitError

# No pump is turned down for a longer tau than this until the end, since all sweeps would be slow.
# It is well above the 0.6 us of the published device, which works at 0.7 photons.
_LONGEST_TAU_FOR_TUNING = 1e-6

# Tau on qubit 2's line comes from so many records of each state, so many tau long, to about 4 %.
_SHOTS_FOR_TAU = 800
_RECORD_TAUS = 20
_RANGE_OF_SAMPLES = (128, 2048)
# The contrast that is extrapolated to the pulse counts only beyond this factor, which is about its
# error, and only if it falls by less than the second from one third of the record to the next.
_SURELY_LARGER = 1.05
_MOST_DECAY = 5

# Brightness is suspected if qubit 2's line is smaller than this share of the ground state's. On the
# published device it is 0.75.
_SUSPECT_LINE = 0.6
# A pump is too bright if, with so many dB less, qubit 2's line grows by this factor against the
# pump's own field. A choice: at the published power, a decay that doubles with each photon gives
# 1.1, and a compressed amplifier as much again.
_DIMMER = 6.0
_TOO_BRIGHT = 1.3
_STEP_DOWN = 3.0  # dB
_MOST_STEPS_DOWN = 5
# The line's size is taken over this many linewidths to each side, since a Kerr shift moves it.
_LINEWIDTHS_EACH_SIDE = 0.75
_POINTS_ON_THE_LINE = 7
_TAUS_PER_POINT = 1200  # the dimmer line is then good to about 5 %


def approach_power(probe: Probe, k: int, wanted: float | None, tolerance: float) -> Probe:
    """Set pump `k` for the `wanted` tau, if the probe's tau is off by over the factor `tolerance`.

    Returns:
        A probe that expects the tau of the new power.
    """
    if not wanted:
        return probe
    tau = probe.tau[k]
    if tau < wanted:
        wanted = max(min(wanted, _LONGEST_TAU_FOR_TUNING), tau)
    if abs(math.log(tau / wanted)) < math.log(tolerance):
        return probe
    pump = probe.readout.pumps[k]
    power = power_for_tau(wanted, tau=tau, power=pump.power.get(), limit=pump.max_power)
    return _at_power(probe, k, power)


def _at_power(probe: Probe, k: int, power: float) -> Probe:
    pump = probe.readout.pumps[k]
    before = pump.power.get()
    pump.set_power_within_range(power)
    return probe.with_tau(k, probe.tau[k] / power_ratio(pump.power.get() - before))


def with_tau_on_the_odd_line(probe: Probe, resonator: Resonator) -> Probe:
    """Measure tau with the pump on qubit 2's line. The rough one stays if that is not possible.

    An amplifier's band makes the signal and the noise differ from those on the ground state's line.
    """
    k = resonator.k
    probe.pump_alone(k)
    probe.readout.pumps[k].frequency.set(whole_kilohertz(resonator.middle))
    if probe.turns_phase(k):
        align_phase(probe, k, resonator.chi(MIDDLE))
    settling = probe.settling_samples
    samples = int(np.clip(_RECORD_TAUS * probe.tau[k] / probe.dt, *_RANGE_OF_SAMPLES))
    records = probe.records([GROUND, MIDDLE], settling + samples, _SHOTS_FOR_TAU)
    settled = records[:, :, settling:, k]
    if not probe.readout.homodyne.front_end().is_complex:
        settled = settled.real
    try:
        channel = fit_channel(settled[:, 0], settled[:, 1], dt=probe.dt)
    except FitError:
        return probe
    # These records are too short to tell a slow tone from noise, and those in the dark are not.
    dark = (probe.dark_records()[..., k] * channel.weight).real.astype(float)
    tones = [tone.frequency for tone in probe.estimates.dark_tones[k]]
    tau = integrated_noise(dark, tones=tones).density * probe.dt
    # A qubit that decays within a few tau draws the fitted levels together, and the pump would then
    # be made brighter still.
    contrast = channel.apply(settled.mean(axis=0)).T @ [1, -1]
    at_the_pulse = _extrapolated(contrast, probe.ringing_samples)
    return probe.with_tau(k, tau / max(at_the_pulse / 2 / _SURELY_LARGER, 1) ** 2)


def _extrapolated(record: Floats, samples: int) -> float:
    """What a decaying `record` was so many `samples` before its start; 0 if it cannot be told."""
    third = len(record) // 3
    early = record[:third].mean()
    later = record[third : 2 * third].mean()
    if not early > later > early / _MOST_DECAY:
        return 0.0
    decay = math.log(early / later)  # in a third of the record
    at_start = early * decay / -math.expm1(-decay)
    return float(at_start * math.exp(decay * samples / third))


def dim_if_too_bright(probe: Probe, step: Step, resonator: Resonator, share: float) -> Probe:
    """Turn the pump down while its photons rob qubit 2 of much of its excitation.

    Args:
        share: The size of qubit 2's line over that of the ground state's.
    """
    if share > _SUSPECT_LINE:
        return probe
    k = resonator.k
    pump = probe.readout.pumps[k]
    first_power = pump.power.get()
    for _ in range(_MOST_STEPS_DOWN):
        power = pump.power.get()
        bright = _line_over_field(probe, resonator)
        pump.set_power_within_range(power - _DIMMER)
        dim = _line_over_field(probe, resonator)
        pump.power.set(power)
        if not dim > _TOO_BRIGHT * bright:
            break
        probe = _at_power(probe, k, power - _STEP_DOWN)
    if pump.power.get() < first_power:
        step.warn_unless(
            f"brightness{resonator.name}",
            False,
            f"at {first_power:g} dBm, the photons of pump {resonator.name} make qubit 2 decay or "
            f"leak before it is seen; the pump was turned down to {pump.power.get():g} dBm",
        )
    return probe


def _line_over_field(probe: Probe, resonator: Resonator) -> float:
    """The rms of what exciting qubit 2 changes around its line, over the amplitude of the pump."""
    k = resonator.k
    frequency = around(
        resonator.middle, _LINEWIDTHS_EACH_SIDE * probe.kappa[k], _POINTS_ON_THE_LINE
    )
    ground, middle = sweep(probe, k, [GROUND, MIDDLE], frequency, _TAUS_PER_POINT)[..., k]
    signal = (
        np.mean(abs(middle - ground) ** 2) - 2 * probe.difference_noise(k, _TAUS_PER_POINT) ** 2
    )
    return math.sqrt(max(signal, 0) / power_ratio(probe.readout.pumps[k].power.get()))
