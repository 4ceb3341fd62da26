"""Find each resonator, check that its pump reaches its channel, and measure each qubit's chi."""

import math

import numpy as np

from qcodes_parity._util.units import format_quantity
from qcodes_parity.calibration.fits.noise import integrated_noise
from qcodes_parity.calibration.fits.resonator import ResonatorFit
from qcodes_parity.calibration.fits.spurs import find_tones, without_tones
from qcodes_parity.calibration.routines import search, timing
from qcodes_parity.calibration.routines.bench import GROUND, MIDDLE, OUTER, Bench, Step
from qcodes_parity.calibration.routines.lines import LineSweep, around, find_line, line_panels
from qcodes_parity.calibration.routines.pumps import power_for
from qcodes_parity.calibration.routines.qubits import QubitFinder
from qcodes_parity.drivers.abilities import can_tune_qubits
from qcodes_parity.encoding import CHANNELS, Encoding
from qcodes_parity.errors import FitError
from qcodes_parity.results import Quantity

_LINE_TAUS = 20_000
_WEAK = 1.5  # times the wanted tau


def run(bench: Bench, step: Step) -> None:
    step.require(
        "quadratures",
        bench.readout.homodyne.front_end().is_complex,
        "I and Q are both needed",
        "digitize both, or use an intermediate frequency",
    )
    _measure_noise(bench, step)
    bench.lines = {state: np.full(2, np.nan) for state in (GROUND, OUTER, MIDDLE)}
    found = [search.find_resonator(bench, step, k) for k in (0, 1)]
    bench.lines[GROUND] = np.array([fit.frequency for fit in found])
    bench.kappa = np.array([fit.kappa for fit in found])
    bench.delay = np.array([fit.delay for fit in found])
    bench.tau = bench.noise * bench.dt / np.array([fit.diameter / 2 for fit in found]) ** 2
    _raise_power(bench, step)
    for pump, line in zip(bench.readout.pumps, bench.lines[GROUND], strict=True):
        pump.frequency.set(round(line, -3))
    bench.switch_pumps(True, True)
    timing.find_latency(bench)

    points = max(search.excited_reach(bench, k) / bench.kappa[k] for k in (0, 1))
    points = math.ceil(2 * search.POINTS_PER_LINEWIDTH * points)
    frequencies = np.full((2, points), np.nan)
    responses = np.full((2, points, 2), np.nan, complex)
    step.data.update(excited_frequency=frequencies, excited_response=responses)
    for k in (0, 1):
        frequencies[k] = around(bench.lines[GROUND][k], search.excited_reach(bench, k), points)
        for row, state in ((1, MIDDLE), (0, OUTER)):
            if state == OUTER:
                _find_qubit(bench, step, k)
            wide = LineSweep(bench, k, state, frequencies[k], search.SEARCH_TAUS * points)
            responses[row, :, k] = wide.response
            bench.lines[state][k] = _excited_line(bench, step, state, k, wide)
        _report(bench, step, k, found[k])


def _measure_noise(bench: Bench, step: Step) -> None:
    dark = bench.measure_dark()
    for k, name in enumerate(CHANNELS):
        if np.all(dark[..., k] == dark[0, :, k]):
            advice = (
                "check its cable and amplifiers; a separate local oscillator must be near its "
                f"pump, and follow it as `oscillator{name}`"
            )
            step.require(f"noise{name}", False, f"channel {name} shows not even noise", advice)
    tones = find_tones(dark[..., 0], dark[..., 1])
    for k in (0, 1):
        parts = (part(dark[..., k]).astype(float) for part in (np.real, np.imag))
        bench.noise[k] = np.mean([integrated_noise(x, tones=tones).density for x in parts])
        sizes = [np.std(dark[..., k] - without_tones(dark[..., k], [tone])) for tone in tones]
        bench.dark_tones[k] = list(zip(tones, np.divide(sizes, math.sqrt(2)), strict=True))


def _raise_power(bench: Bench, step: Step) -> None:
    """Every later sweep takes a time that grows with tau, so a weak pump is turned up now."""
    for k, (pump, wanted) in enumerate(zip(bench.readout.pumps, bench.wanted_tau, strict=True)):
        if wanted and bench.tau[k] > _WEAK * wanted:
            before = pump.power.get()
            pump.power.set(min(power_for(wanted, before, bench.tau[k]), pump.max_power))
            bench.tau[k] /= 10 ** ((pump.power.get() - before) / 10)
            step.values[f"power{CHANNELS[k]}"] = Quantity(pump.power.get(), unit="dBm")


def _find_qubit(bench: Bench, step: Step, k: int) -> None:
    readout = bench.readout
    qubit = 2 * k + 1
    if readout.pulses.given[k] or not can_tune_qubits(readout.sequencer):
        return
    before = readout.pulses.tuning(k)[0]
    finder = QubitFinder(bench, k)
    frequency, _ = finder.find(bench.lines[GROUND][k])
    is_found = math.isfinite(frequency)
    where = format_quantity(frequency if is_found else before, "Hz")
    step.require(
        f"qubit{qubit}",
        is_found,
        f"qubit {qubit} {'lies at' if is_found else 'does not answer to pulses around'} {where}",
        "give the sequencer a frequency within 600 MHz of it and an amplitude near that of a pi "
        "pulse; check its drive line, and that it does not decay at once",
    )
    bench.finders[k] = finder


def _excited_line(bench: Bench, step: Step, state: Encoding, k: int, wide: LineSweep) -> float:
    """The line beside the ground state's, which shots that have decayed show as well."""
    ground = bench.lines[GROUND][k]
    qubit = 2 if state == MIDDLE else 2 * k + 1
    try:
        return wide.fit(ground, [ground]).frequency
    except FitError as error:
        step.require(
            f"shift{CHANNELS[k]}_qubit{qubit}",
            False,
            f"exciting qubit {qubit} gives resonator {CHANNELS[k]} no second line ({error})",
            f"{bench.why_pulses_miss(qubit)}; or chi is far from its design value",
        )
        raise


def _report(bench: Bench, step: Step, k: int, found: ResonatorFit) -> None:
    name = CHANNELS[k]
    fits = {s: find_line(bench, step, k, s, _LINE_TAUS, "line") for s in (GROUND, OUTER, MIDDLE)}
    step.panels += line_panels(f"Resonator {name}", fits)
    ground = fits[GROUND]
    width = fits[MIDDLE] if bench.relocks[k] else found
    bench.kappa[k] = width.kappa
    step.values[f"frequency{name}"] = Quantity(ground.frequency, ground.frequency_error, "Hz")
    step.values[f"kappa{name}"] = Quantity(width.kappa, width.kappa_error, "Hz")
    step.values[f"delay{name}"] = Quantity(abs(found.delay), unit="s")
    for state, qubit in ((OUTER, 2 * k + 1), (MIDDLE, 2)):
        error = math.hypot(ground.frequency_error, fits[state].frequency_error) / 2
        chi = Quantity(bench.chi(state)[k], error, "Hz")
        step.values[f"chi{name}_qubit{qubit}"] = chi
        step.require(
            f"shift{name}_qubit{qubit}",
            abs(chi.value) > max(10 * error, 0.05 * bench.kappa[k]),
            f"exciting qubit {qubit} shifts resonator {name} by twice {chi}",
            bench.why_pulses_miss(qubit),
        )
