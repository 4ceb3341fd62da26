"""The first sweep of each pump: is it wired right, does it keep its phase, where is the line?"""

import contextlib
import math
from dataclasses import replace

import numpy as np

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits.resonator import ResonatorFit, fit_line
from qcodes_parity.calibration.fits.split import find_peaks, fit_peak
from qcodes_parity.calibration.routines.bench import GROUND, MIDDLE, Bench, Step
from qcodes_parity.calibration.routines.lines import around, difference_noise, sweep
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.errors import FitError
from qcodes_parity.results import for_part

POINTS_PER_LINEWIDTH = 3
SEARCH_TAUS = 400
_RETUNES = 16  # a source that relocks in one of two ways hides that once in 30,000 times
_SAME_PHASE = 0.15


def find_resonator(bench: Bench, step: Step, k: int) -> ResonatorFit:
    """The ground state's line. Sweeps one pump alone, listening on both channels."""
    design = bench.readout.design[k]
    name = CHANNELS[k]
    points = math.ceil(POINTS_PER_LINEWIDTH * design.span / design.kappa) + 12
    frequency = around(design.frequency, design.span / 2, points)
    response = sweep(bench, k, [GROUND], frequency, SEARCH_TAUS)[0].T
    step.data.update({f"search{name}_frequency": frequency, f"search{name}_response": response})
    curves = [
        Curve(f"channel {c}", frequency / 1e6, abs(s))
        for c, s in zip(CHANNELS, response, strict=True)
    ]
    step.panels.append(Panel(f"Pump {name} alone", "frequency (MHz)", "|response| (codes)", curves))

    bench.relocks[k] = _relocks(bench, k, frequency, response[k])
    step.values[f"keeps_phase{name}"] = not bench.relocks[k]
    fit = None
    cause = ""
    try:
        if bench.relocks[k]:
            fit = _without_phase(bench, k, frequency, float(abs(response[k]).max()))
        else:
            fit = fit_line(frequency, response[k], geometry=design.geometry)
    except FitError as error:
        cause = str(error)
    _require_signal(bench, step, k, frequency, response, fit is not None)
    advice = "if the resonator is outside the sweep, correct its design frequency or widen `span`"
    if bench.relocks[k]:
        advice += "; these sources lose their phase, so the search needs qubit 2's pi pulse too"
    step.require(
        f"resonance{name}", fit is not None, f"resonator {name}: {cause or 'found'}", advice
    )
    assert fit is not None
    # A reflection's magnitude is flat; the line shows once the background is taken away.
    label = "010 less 000" if bench.relocks[k] else "less the background"
    curves.append(Curve(label, fit.sweep / 1e6, abs(fit.measured - fit.background)))
    step.checks.extend(for_part(check, name) for check in fit.checks[1:])
    return fit


def excited_reach(bench: Bench, k: int) -> float:
    """Exciting a qubit may move its resonator either way, and further than was designed."""
    return 4 * abs(bench.readout.design[k].chi) + 3 * bench.kappa[k]


def _relocks(bench: Bench, k: int, frequency: Floats, response: Complexes) -> bool:
    """Whether the brightest point's phase changes when the pump goes away and comes back."""
    here = frequency[abs(response).argmax()]
    away = frequency[0] if here > frequency.mean() else frequency[-1]
    again = []
    for _ in range(_RETUNES):
        bench.readout.pumps[k].frequency.set(float(away))
        again.append(sweep(bench, k, [GROUND], np.array([here]), SEARCH_TAUS)[0, 0, k])
    size = np.mean(np.abs(again))
    noise = difference_noise(bench, k, SEARCH_TAUS)
    return bool(np.std(again) > max(2 * noise, _SAME_PHASE * size))


def _without_phase(bench: Bench, k: int, frequency: Floats, brightest: float) -> ResonatorFit:
    """Two lines show, the ground state's and qubit 2's. A transmon's pulls its resonator down."""
    noise = difference_noise(bench, k, SEARCH_TAUS)
    spacing = frequency[1] - frequency[0]

    def sizes(frequencies: Floats) -> Floats:
        ground, middle = sweep(bench, k, [GROUND, MIDDLE], frequencies, SEARCH_TAUS)[..., k]
        return abs(middle - ground)

    tallest = frequency[sizes(frequency).argmax()]
    reach = excited_reach(bench, k)
    near = around(tallest, reach, math.ceil(2 * reach / spacing))
    size = sizes(near)
    lower, _, kappa = find_peaks(near, size, noise)
    scatter = 1 / math.sqrt(bench.shots_for(k, SEARCH_TAUS))  # if half the shots have decayed
    fit = fit_peak(near, size, noise, kappa, scatter=scatter, partner=lower)
    # Decay has shrunk the difference, to no less than half; the ground state's signal it has not.
    across = 2 if bench.readout.design[k].geometry == "reflection" else 1
    bench.lines[MIDDLE][k] = lower
    return replace(fit, diameter=min(across * brightest, 2 * fit.diameter))


def _require_signal(
    bench: Bench, step: Step, k: int, frequency: Floats, response: Complexes, is_found: bool
) -> None:
    name = CHANNELS[k]
    geometry = bench.readout.design[k].geometry
    here, there = _signal_to_noise(response[[k, 1 - k]])
    if not is_found and there < 2:
        with contextlib.suppress(FitError):  # in transmission only the line itself is a signal
            fit_line(frequency, abs(response[1 - k]), geometry=geometry)
            there = math.inf
    swapped = there > max(2, 10 * here) or (not is_found and there > max(2, 2 * here))
    step.require(
        f"wiring{name}",
        not swapped,
        f"pump {name} arrives on channel {CHANNELS[1 - k]}" if swapped else "no crossed cables",
        "the digitizer's channels or the pumps are swapped",
    )
    alive = is_found or here > 2
    advice = "the pump is off, unplugged or far too weak"
    if geometry == "transmission":
        advice += ", or the resonator is outside the sweep"
    if f"oscillator{name}" not in bench.readout.submodules:
        advice += f"; a separate local oscillator must follow it, as `oscillator{name}`"
    detail = f"{'a' if alive else 'no'} signal arrives from pump {name}"
    step.require(f"pump{name}", alive, detail, advice)


def _signal_to_noise(responses: Complexes) -> Floats:
    """Mean power over that of the scatter between neighbouring points; about 1 for noise alone."""
    scatter = np.diff(abs(responses)) ** 2
    return np.mean(abs(responses) ** 2, axis=1) / (2.3 * scatter.mean(axis=1) + 1e-12)
