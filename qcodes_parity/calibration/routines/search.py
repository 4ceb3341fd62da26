"""The first sweep of each pump: is it wired right, does it keep its phase, where is the line?"""

import contextlib
import math
from dataclasses import replace

import numpy as np

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits.resonator import ResonatorFit, fit_line
from qcodes_parity.calibration.fits.split import find_peaks, fit_peak
from qcodes_parity.calibration.routines.lines import around, difference_noise, sweep
from qcodes_parity.calibration.routines.probe import GROUND, MIDDLE, Probe
from qcodes_parity.calibration.routines.resonators import Resonator
from qcodes_parity.calibration.routines.step import Step
from qcodes_parity.drivers import ParityReadout
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.errors import FitError
from qcodes_parity.results import for_part

# The density of a wide sweep. A choice: fewer points could step over a line that is narrower than
# designed, and more take longer. The extra points leave enough to fit if the span is narrow.
POINTS_PER_LINEWIDTH = 3
_EXTRA_POINTS = 12
# Signal to average at each point of a wide sweep. The noise is then 1 / 20 of the line's radius.
TAUS_PER_POINT = 400

# An excited state's line is sought to twice the designed shift of 2 chi on either side, and some
# linewidths further, so that a line at that distance is still whole.
_REACH_IN_CHI = 4
_REACH_IN_KAPPA = 3

# The test for relocking. A source that relocks in one of two ways hides that once in 2 ** 15 times.
_RETUNES = 16
# The phase counts as kept if the response scatters by less than this share of its size, or by less
# than so many times the noise. A choice: sources that relock scatter by about their whole size.
_SAME_PHASE = 0.15
_SAME_PHASE_IN_NOISE = 2

# Limits on `_signal_to_noise`, which is about 1 for noise alone. Crosstalk also puts a pump on the
# wrong channel. So if the right one shows a line, the wrong one must be far stronger to be blamed.
_LEAST_SIGNAL = 2
_SWAPPED_RATIO = 2
_SWAPPED_RATIO_DESPITE_A_LINE = 10
# For complex Gaussian noise, the mean power over the mean squared step in magnitude between
# neighbouring points is 2 / (4 - pi).
_NOISE_POWER_OVER_SCATTER = 2.3


def find_resonator(probe: Probe, step: Step, k: int) -> tuple[Resonator, ResonatorFit]:
    """Sweep pump `k` over its design span, and listen on both channels.

    Returns:
        The resonator, of whose lines only the ground state's is known, and the fit of that line.
    """
    design = probe.readout.design[k]
    name = CHANNELS[k]
    points = math.ceil(POINTS_PER_LINEWIDTH * design.span / design.kappa) + _EXTRA_POINTS
    frequency = around(design.frequency, design.span / 2, points)
    response = sweep(probe, k, [GROUND], frequency, TAUS_PER_POINT)[0].T  # (channels, points)
    step.data[f"search{name}_frequency"] = frequency
    step.data[f"search{name}_response"] = response
    step.panels.append(_plot_search(name, frequency, response))

    relocks = _relocks(probe, k, frequency, response[k])
    step.values[f"keeps_phase{name}"] = not relocks
    fit = None
    cause = ""
    try:
        if relocks:
            brightest = float(abs(response[k]).max())
            fit = _find_without_phase(probe, k, frequency, brightest)
        else:
            fit = fit_line(frequency, response[k], geometry=design.geometry)
    except FitError as error:
        cause = str(error)

    # A fault in the wiring explains a missing line better than the fit's own complaint does.
    _require_signal(probe.readout, step, k, frequency, response, is_line_found=fit is not None)
    advice = "if the resonator is outside the sweep, correct its design frequency or widen `span`"
    if relocks:
        advice += "; these sources lose their phase, so the search needs qubit 2's pi pulse too"
    step.require(
        f"resonance{name}", fit is not None, f"resonator {name}: {cause or 'found'}", advice
    )
    assert fit is not None
    step.panels[-1] = _with_line_shown(step.panels[-1], fit, relocks)
    # The fit's first check is that it found a resonance, which has just been reported.
    step.checks.extend(for_part(check, name) for check in fit.checks[1:])
    return Resonator(k, design.geometry, relocks, fit.delay, ground=fit.frequency), fit


def excited_reach(probe: Probe, k: int) -> float:
    """How far in Hz to either side of the ground state's line an excited state's is sought."""
    return _REACH_IN_CHI * abs(probe.readout.design[k].chi) + _REACH_IN_KAPPA * probe.kappa[k]


def _relocks(probe: Probe, k: int, frequency: Floats, response: Complexes) -> bool:
    """Whether the brightest point's phase changes when the pump goes away and comes back."""
    here = frequency[abs(response).argmax()]
    away = frequency[0] if here > frequency.mean() else frequency[-1]
    repeats = []
    for _ in range(_RETUNES):
        probe.readout.pumps[k].frequency.set(float(away))
        repeats.append(sweep(probe, k, [GROUND], np.array([here]), TAUS_PER_POINT)[0, 0, k])
    size = np.mean(np.abs(repeats))
    noise = difference_noise(probe, k, TAUS_PER_POINT)
    return bool(np.std(repeats) > max(_SAME_PHASE_IN_NOISE * noise, _SAME_PHASE * size))


def _find_without_phase(probe: Probe, k: int, frequency: Floats, brightest: float) -> ResonatorFit:
    """Find the ground state's line from the size of the difference between 010 and 000.

    That difference peaks at both states' lines. The upper one is taken for the ground state's,
    since exciting a transmon usually pulls its resonator down.

    Args:
        brightest: The largest response of the ground state alone, in codes.
    """

    def acquire_difference(frequencies: Floats) -> Floats:
        ground, middle = sweep(probe, k, [GROUND, MIDDLE], frequencies, TAUS_PER_POINT)[..., k]
        return abs(middle - ground)

    # The other peak may lie outside the first sweep, so a second is centred on the taller peak.
    tallest = frequency[acquire_difference(frequency).argmax()]
    reach = excited_reach(probe, k)
    spacing = frequency[1] - frequency[0]
    near = around(tallest, reach, math.ceil(2 * reach / spacing))
    size = acquire_difference(near)

    noise = difference_noise(probe, k, TAUS_PER_POINT)
    lower, _, kappa = find_peaks(near, size, noise)
    scatter = 1 / math.sqrt(probe.shots_for(k, TAUS_PER_POINT))  # if half the shots have decayed
    fit = fit_peak(near, size, noise, kappa, scatter=scatter, partner=lower)
    # Decay has shrunk the difference, to no less than half, but not the ground state's own signal.
    # In reflection the circle's diameter is up to twice that signal, and otherwise up to once.
    diameter_over_signal = 2 if probe.readout.design[k].geometry == "reflection" else 1
    return replace(fit, diameter=min(diameter_over_signal * brightest, 2 * fit.diameter))


def _require_signal(
    readout: ParityReadout,
    step: Step,
    k: int,
    frequency: Floats,
    response: Complexes,
    is_line_found: bool,
) -> None:
    """Check that pump `k` arrives at the digitizer, and on its own channel."""
    name = CHANNELS[k]
    geometry = readout.design[k].geometry
    own, other = _signal_to_noise(response[[k, 1 - k]])
    if not is_line_found and other < _LEAST_SIGNAL:
        with contextlib.suppress(FitError):  # in transmission only the line itself is a signal
            fit_line(frequency, abs(response[1 - k]), geometry=geometry)
            other = math.inf
    ratio = _SWAPPED_RATIO_DESPITE_A_LINE if is_line_found else _SWAPPED_RATIO
    is_swapped = other > max(_LEAST_SIGNAL, ratio * own)
    step.require(
        f"wiring{name}",
        not is_swapped,
        f"pump {name} arrives on channel {CHANNELS[1 - k]}" if is_swapped else "no crossed cables",
        "the digitizer's channels or the pumps are swapped",
    )

    arrives = is_line_found or own > _LEAST_SIGNAL
    advice = "the pump is off, unplugged or far too weak"
    if geometry == "transmission":
        advice += ", or the resonator is outside the sweep"
    if f"oscillator{name}" not in readout.submodules:
        advice += f"; a separate local oscillator must follow it, as `oscillator{name}`"
    detail = f"{'a' if arrives else 'no'} signal arrives from pump {name}"
    step.require(f"pump{name}", arrives, detail, advice)


def _signal_to_noise(responses: Complexes) -> Floats:
    """Each sweep's mean power, over the noise power that its point-to-point scatter implies."""
    scatter = np.diff(abs(responses)) ** 2
    noise_power = _NOISE_POWER_OVER_SCATTER * scatter.mean(axis=1) + 1e-12  # never zero
    return np.mean(abs(responses) ** 2, axis=1) / noise_power


def _plot_search(name: str, frequency: Floats, response: Complexes) -> Panel:
    curves = [
        Curve(f"channel {channel}", frequency / 1e6, abs(on_channel))
        for channel, on_channel in zip(CHANNELS, response, strict=True)
    ]
    return Panel(f"Pump {name} alone", "frequency (MHz)", "|response| (codes)", curves)


def _with_line_shown(panel: Panel, fit: ResonatorFit, relocks: bool) -> Panel:
    """Add the response less its background, since in reflection the magnitude alone is flat."""
    label = "010 less 000" if relocks else "less the background"
    line = Curve(label, fit.sweep / 1e6, abs(fit.measured - fit.background))
    return replace(panel, curves=[*panel.curves, line])
