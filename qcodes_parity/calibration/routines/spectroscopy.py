"""Find each resonator, check that its pump reaches its channel, and measure each qubit's chi.

This is the first routine, and starts from the design values. It moves no bias. On the way it
measures what every later sweep relies on: the noise, a rough tau and a rough latency.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity._util.units import format_quantity
from qcodes_parity.calibration.fits.noise import integrated_noise
from qcodes_parity.calibration.fits.resonator import ResonatorFit
from qcodes_parity.calibration.fits.spurs import find_tones, without_tones
from qcodes_parity.calibration.routines import search
from qcodes_parity.calibration.routines.lines import (
    acquire_line,
    around,
    fit_sweep,
    measure_lines,
    plot_lines,
)
from qcodes_parity.calibration.routines.power import WantedTau, power_for_tau, power_ratio
from qcodes_parity.calibration.routines.probe import (
    GROUND,
    MIDDLE,
    OUTER,
    DarkTone,
    Probe,
    dark_level,
    whole_kilohertz,
)
from qcodes_parity.calibration.routines.qubits import (
    PulseSearch,
    beside_the_ground_line,
    find_pulse,
    why_pulses_miss,
)
from qcodes_parity.calibration.routines.resonators import Resonator, ResultWithLines
from qcodes_parity.calibration.routines.step import Step
from qcodes_parity.calibration.routines.timing import find_flip
from qcodes_parity.drivers.abilities import can_tune_qubits
from qcodes_parity.encoding import CHANNELS, Encoding
from qcodes_parity.errors import FitError
from qcodes_parity.results import Quantity

# Signal to average for each of the three lines. A choice: the error of a line's centre falls as
# the square root of this, and chi matching measures the lines again, for longer.
_TAUS_TO_FIT_A_LINE = 20_000
# A pump is turned up at once if tau is over so many times the wanted one. A choice: this tau is
# only rough, and the power is set exactly later.
_WEAK_PUMP = 1.5
# A qubit counts as shifting its resonator if chi is above both of these. Either is far below any
# chi that could measure a parity, and far above what two fits of one line differ by.
_LEAST_CHI_IN_ERRORS = 10
_LEAST_CHI_IN_KAPPA = 0.05


@dataclass(frozen=True, eq=False)
class Spectroscopy(ResultWithLines):
    """Both resonators at the biases that were found. Kappa and the noise are in `estimates`."""


def measure_spectroscopy(probe: Probe, step: Step, wanted_tau: WantedTau) -> Spectroscopy:
    """Run the routine. A pump that is far too weak for its `wanted_tau` is turned up."""
    step.require(
        "quadratures",
        probe.readout.homodyne.front_end().is_complex,
        "I and Q are both needed",
        "digitize both, or use an intermediate frequency",
    )
    probe = _measure_noise(probe, step)
    resonators = []
    first_fits = []
    for k in (0, 1):
        resonator, fit = search.find_resonator(probe, step, k)
        resonators.append(resonator)
        first_fits.append(fit)

    # At the match, the even and odd signals lie about a diameter of the circle apart: 2 in r.
    radii = np.array([fit.diameter / 2 for fit in first_fits])
    probe = probe.updated(
        kappa=np.array([fit.kappa for fit in first_fits]),
        tau=probe.estimates.noise * probe.dt / radii**2,
    )
    probe = _raise_weak_pumps(probe, step, wanted_tau)
    for pump, resonator in zip(probe.readout.pumps, resonators, strict=True):
        pump.frequency.set(whole_kilohertz(resonator.ground))
    probe.switch_pumps(True, True)
    if flip := find_flip(probe):
        probe = probe.updated(latency=flip.rough_latency)

    # Both resonators' wide sweeps have as many points, so that they can share arrays in the data.
    linewidths = max(search.excited_reach(probe, k) / probe.kappa[k] for k in (0, 1))
    points = math.ceil(2 * search.POINTS_PER_LINEWIDTH * linewidths)
    frequencies = np.full((2, points), np.nan)  # (resonators, points)
    responses = np.full((2, points, 2), np.nan, complex)  # (outer or middle, points, resonators)
    step.data.update(excited_frequency=frequencies, excited_response=responses)
    for k in (0, 1):
        resonator = resonators[k]
        frequencies[k] = around(resonator.ground, search.excited_reach(probe, k), points)
        resonator = _find_line(probe, step, resonator, MIDDLE, frequencies[k], responses[1, :, k])
        resonator = _find_outer_qubit(probe, step, resonator)
        resonator = _find_line(probe, step, resonator, OUTER, frequencies[k], responses[0, :, k])

        taus = dict.fromkeys((GROUND, OUTER, MIDDLE), _TAUS_TO_FIT_A_LINE)
        resonator, fits = measure_lines(probe, step, resonator, taus, "line")
        step.panels += plot_lines(f"Resonator {resonator.name}", fits)
        # In a difference, decay narrows the ground state's line.
        kappa_fit = fits[MIDDLE] if resonator.relocks else first_fits[k]
        probe = probe.with_kappa(k, kappa_fit.kappa)
        _report(probe, step, resonator, fits, kappa_fit)
        resonators[k] = resonator
    return Spectroscopy(probe.estimates, tuple(resonators))


def _measure_noise(probe: Probe, step: Step) -> Probe:
    """Return a probe that knows the level, the noise and the tones with both pumps off."""
    dark = probe.dark_records()
    for k, name in enumerate(CHANNELS):
        if np.all(dark[..., k] == dark[0, :, k]):  # every record is like the first
            advice = (
                "check its cable and amplifiers; a separate local oscillator must be near its "
                f"pump, and follow it as `oscillator{name}`"
            )
            step.require(f"noise{name}", False, f"channel {name} shows not even noise", advice)
    tones = find_tones(dark[..., 0], dark[..., 1])
    return probe.updated(
        dark=dark_level(dark),
        noise=np.array([_fit_noise(dark[..., k], tones) for k in (0, 1)]),
        dark_tones=tuple(_fit_tones(dark[..., k], tones) for k in (0, 1)),
    )


def _fit_noise(dark: Complexes, tones: list[float]) -> float:
    """The integrated noise of one channel's records, as the mean of I and Q, without the tones."""
    quadratures = (dark.real.astype(float), dark.imag.astype(float))
    return float(np.mean([integrated_noise(x, tones=tones).density for x in quadratures]))


def _fit_tones(dark: Complexes, tones: list[float]) -> tuple[DarkTone, ...]:
    """The size of each tone in one channel's records."""
    sizes = [np.std(dark - without_tones(dark, [tone])) for tone in tones]
    on_one_quadrature = np.divide(sizes, math.sqrt(2))
    return tuple(map(DarkTone, tones, on_one_quadrature))


def _raise_weak_pumps(probe: Probe, step: Step, wanted_tau: WantedTau) -> Probe:
    """Turn up a weak pump now, since every later sweep takes a time that grows with tau.

    Returns:
        A probe that expects the tau of the new power.
    """
    tau = probe.tau.copy()
    for k, (pump, wanted) in enumerate(zip(probe.readout.pumps, wanted_tau, strict=True)):
        if wanted and tau[k] > _WEAK_PUMP * wanted:
            before = pump.power.get()
            pump.power.set(power_for_tau(wanted, tau=tau[k], power=before, limit=pump.max_power))
            tau[k] /= power_ratio(pump.power.get() - before)
            step.values[f"power{CHANNELS[k]}"] = Quantity(pump.power.get(), unit="dBm")
    return probe.updated(tau=tau)


def _find_line(
    probe: Probe,
    step: Step,
    resonator: Resonator,
    state: Encoding,
    frequency: Floats,
    kept_response: Complexes,
) -> Resonator:
    """Find an excited state's line in a wide sweep, and return the resonator with that line.

    Args:
        kept_response: The place in the step's data for the sweep, which is filled before the fit.
    """
    taken = acquire_line(probe, resonator, state, frequency, search.TAUS_PER_POINT * len(frequency))
    kept_response[:] = taken.response
    ground = resonator.ground  # shots that have decayed show this line as well
    try:
        fit = fit_sweep(taken, resonator, probe.kappa[resonator.k], ground, neighbours=[ground])
    except FitError as error:
        qubit = 2 if state == MIDDLE else resonator.outer_qubit
        step.require(
            f"shift{resonator.name}_qubit{qubit}",
            False,
            f"exciting qubit {qubit} gives resonator {resonator.name} no second line ({error})",
            f"{why_pulses_miss(probe.readout, qubit)}; or chi is far from its design value",
        )
        raise
    return resonator.with_line(state, fit.frequency)


def _find_outer_qubit(probe: Probe, step: Step, resonator: Resonator) -> Resonator:
    """Tune the outer qubit's pi pulse, unless its curve is given or the sequencer cannot retune.

    Returns:
        The resonator, with what later routines need to find the qubit again.
    """
    readout = probe.readout
    k = resonator.k
    if readout.pulses.given[k] or not can_tune_qubits(readout.sequencer):
        return resonator
    old_frequency, _ = readout.pulses.tuning(k)
    first_search = PulseSearch.first(readout, k)
    line = beside_the_ground_line(resonator.ground, resonator.chi(MIDDLE), probe.kappa[k])
    pulse = find_pulse(probe, k, first_search, line)
    qubit = resonator.outer_qubit
    where = format_quantity(pulse.frequency if pulse else old_frequency, "Hz")
    step.require(
        f"qubit{qubit}",
        pulse is not None,
        f"qubit {qubit} {'lies at' if pulse else 'does not answer to pulses around'} {where}",
        "give the sequencer a frequency within 600 MHz of it and an amplitude near that of a pi "
        "pulse; check its drive line, and that it does not decay at once",
    )
    assert pulse is not None
    return replace(resonator, pulse_search=replace(first_search, width=pulse.width))


def _report(
    probe: Probe,
    step: Step,
    resonator: Resonator,
    fits: Mapping[Encoding, ResonatorFit],
    kappa_fit: ResonatorFit,
) -> None:
    name = resonator.name
    ground = fits[GROUND]
    step.values[f"frequency{name}"] = Quantity(ground.frequency, ground.frequency_error, "Hz")
    step.values[f"kappa{name}"] = Quantity(kappa_fit.kappa, kappa_fit.kappa_error, "Hz")
    step.values[f"delay{name}"] = Quantity(abs(resonator.delay), unit="s")
    for state, qubit in ((OUTER, resonator.outer_qubit), (MIDDLE, 2)):
        error = math.hypot(ground.frequency_error, fits[state].frequency_error) / 2
        chi = Quantity(resonator.chi(state), error, "Hz")
        step.values[f"chi{name}_qubit{qubit}"] = chi
        least = max(_LEAST_CHI_IN_ERRORS * error, _LEAST_CHI_IN_KAPPA * kappa_fit.kappa)
        step.require(
            f"shift{name}_qubit{qubit}",
            abs(chi.value) > least,
            f"exciting qubit {qubit} shifts resonator {name} by twice {chi}",
            why_pulses_miss(probe.readout, qubit),
        )
