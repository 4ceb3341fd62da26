"""Find each resonator, check that its pump reaches its channel, and measure each qubit's chi."""

import contextlib
import math

import numpy as np

from qcodes_parity._validation import Floats
from qcodes_parity.calibration.fits.noise import integrated_noise
from qcodes_parity.calibration.fits.resonator import ResonatorFit, fit_resonator
from qcodes_parity.calibration.routines.bench import GROUND, MIDDLE, OUTER, Bench, Step, line_panel
from qcodes_parity.demodulation import Complexes
from qcodes_parity.encoding import CHANNELS, Encoding
from qcodes_parity.errors import FitError
from qcodes_parity.results import Curve, Panel, Quantity, for_part

_POINTS_PER_LINEWIDTH = 3
_SEARCH_TAUS = 400
_LINE_TAUS = 20_000
_WEAK = 1.5  # times the wanted tau


def run(bench: Bench, step: Step) -> None:
    design, pumps = bench.readout.design, bench.readout.pumps
    step.require(
        "quadratures",
        bench.readout.homodyne.front_end().is_complex,
        "I and Q are both needed",
        "digitize both, or use an intermediate frequency",
    )
    for pump in pumps:
        pump.output.set(False)
    dark = np.concatenate(list(bench.batches([GROUND], 1024, 500)))[:, 0]
    bench.dark = dark.mean(axis=(0, 1))
    noise = np.array([integrated_noise(dark[..., k].real).density for k in (0, 1)])
    found = [_search(bench, step, k) for k in (0, 1)]
    for pump in pumps:
        pump.output.set(True)
    bench.lines = {GROUND: np.array([fit.frequency for fit in found])}
    bench.kappa = np.array([fit.kappa for fit in found])
    bench.delay = np.array([fit.delay for fit in found])
    bench.tau = noise * bench.dt / np.array([fit.diameter / 2 for fit in found]) ** 2
    _raise_power(bench, step)

    # Exciting a qubit may move its resonator either way, and a mistuned one further than designed.
    reach = 4 * np.abs([d.chi for d in design]) + 3 * bench.kappa
    points = math.ceil(2 * _POINTS_PER_LINEWIDTH * np.max(reach / bench.kappa))
    frequencies = bench.lines[GROUND][:, None] + np.outer(reach, np.linspace(-1, 1, points))
    responses = bench.sweep([OUTER, MIDDLE], dict(enumerate(frequencies)), _SEARCH_TAUS)
    step.data.update(excited_frequency=frequencies, excited_response=responses)
    for state, response in zip((OUTER, MIDDLE), responses, strict=True):
        bench.lines[state] = np.array(
            [_excited_line(bench, step, state, k, frequencies[k], response[:, k]) for k in (0, 1)]
        )
    fits = {s: bench.find_lines(step, s, _LINE_TAUS, "line") for s in (GROUND, OUTER, MIDDLE)}
    for k, name in enumerate(CHANNELS):
        step.panels.append(line_panel(f"Resonator {name}", {s: f[k] for s, f in fits.items()}))
        ground = fits[GROUND][k]
        step.values[f"frequency{name}"] = Quantity(ground.frequency, ground.frequency_error, "Hz")
        step.values[f"kappa{name}"] = Quantity(found[k].kappa, found[k].kappa_error, "Hz")
        step.values[f"delay{name}"] = Quantity(abs(found[k].delay), unit="s")
        for state, qubit in ((OUTER, 2 * k + 1), (MIDDLE, 2)):
            error = math.hypot(ground.frequency_error, fits[state][k].frequency_error) / 2
            chi = Quantity(bench.chi(state)[k], error, "Hz")
            step.values[f"chi{name}_qubit{qubit}"] = chi
            step.require(
                f"shift{name}_qubit{qubit}",
                abs(chi.value) > max(10 * error, 0.05 * bench.kappa[k]),
                f"exciting qubit {qubit} shifts resonator {name} by twice {chi}",
                "check that the sequencer's pi pulses reach it",
            )


def _raise_power(bench: Bench, step: Step) -> None:
    """Every later sweep takes a time that grows with tau, so a weak pump is turned up now."""
    for k, (pump, wanted) in enumerate(zip(bench.readout.pumps, bench.wanted_tau, strict=True)):
        if wanted and bench.tau[k] > _WEAK * wanted:
            before = pump.power.get()
            needed = round(before + 10 * math.log10(bench.tau[k] / wanted), 1)
            pump.power.set(min(needed, pump.max_power))
            bench.tau[k] /= 10 ** ((pump.power.get() - before) / 10)
            step.values[f"power{CHANNELS[k]}"] = Quantity(pump.power.get(), unit="dBm")


def _excited_line(
    bench: Bench, step: Step, state: Encoding, k: int, frequency: Floats, response: Complexes
) -> float:
    """The line beside the ground state's, which shots that have decayed show as well."""
    try:
        return bench.fit(k, frequency, response, [bench.lines[GROUND][k]]).frequency
    except FitError as error:
        qubit = 2 if state == MIDDLE else 2 * k + 1
        step.require(
            f"shift{CHANNELS[k]}_qubit{qubit}",
            False,
            f"exciting qubit {qubit} gives resonator {CHANNELS[k]} no second line ({error})",
            "check that the sequencer's pi pulses reach it, and that chi is near its design value",
        )
        raise


def _search(bench: Bench, step: Step, k: int) -> ResonatorFit:
    """Sweep one pump alone, listening on both channels."""
    design, pump, name = bench.readout.design[k], bench.readout.pumps[k], CHANNELS[k]
    points = math.ceil(_POINTS_PER_LINEWIDTH * design.span / design.kappa) + 12
    frequency = design.frequency + design.span * np.linspace(-0.5, 0.5, points)
    pump.output.set(True)
    response = bench.sweep([GROUND], {k: frequency}, _SEARCH_TAUS)[0].T
    pump.output.set(False)
    step.data.update({f"search{name}_frequency": frequency, f"search{name}_response": response})
    curves = [
        Curve(f"channel {c}", frequency / 1e6, abs(s))
        for c, s in zip(CHANNELS, response, strict=True)
    ]
    step.panels.append(Panel(f"Pump {name} alone", "frequency (MHz)", "|response| (codes)", curves))

    fit, cause = None, ""
    try:
        fit = fit_resonator(frequency, response[k], geometry=design.geometry)
    except FitError as error:
        cause = str(error)
    here, there = _signal_to_noise(response[[k, 1 - k]])
    if fit is None and there < 2:
        with contextlib.suppress(FitError):  # in transmission only the line itself is a signal
            fit_resonator(frequency, response[1 - k], geometry=design.geometry)
            there = math.inf
    swapped = there > max(2, 10 * here) or (fit is None and there > max(2, 2 * here))
    step.require(
        f"wiring{name}",
        not swapped,
        f"pump {name} arrives on channel {CHANNELS[1 - k]}" if swapped else "no crossed cables",
        "the digitizer's channels or the pumps are swapped",
    )
    alive = fit is not None or here > 2
    step.require(
        f"pump{name}",
        alive,
        f"{'a' if alive else 'no'} signal arrives from pump {name}",
        "the pump is off, unplugged or far too weak"
        + (", or the resonator is outside the sweep" if design.geometry == "transmission" else ""),
    )
    step.require(
        f"resonance{name}",
        fit is not None,
        f"resonator {name}: {cause or 'found'}",
        "if the resonator is outside the sweep, correct its design frequency or widen `span`",
    )
    assert fit is not None
    # A reflection's magnitude is flat; the line shows once the background is taken away.
    curves.append(Curve("less the background", frequency / 1e6, abs(fit.measured - fit.background)))
    step.checks.extend(for_part(check, name) for check in fit.checks[1:])
    return fit


def _signal_to_noise(responses: Complexes) -> Floats:
    """Mean power over that of the scatter between neighbouring points; about 1 for noise alone."""
    scatter = np.diff(abs(responses)) ** 2
    return np.mean(abs(responses) ** 2, axis=1) / (2.3 * scatter.mean(axis=1) + 1e-12)
