"""Measuring one line of a resonator, by sweeping its pump with a state prepared.

The other pump is off during a sweep, so that no crosstalk comes in.

Sources that relock take a new phase at each frequency, so the complex response traces no circle.
The line then comes from the size of the difference between two states' responses at each frequency.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qcodes_parity._figures.panels import Curve, Panel, Style
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits.resonator import ResonatorFit, fit_resonator
from qcodes_parity.calibration.fits.split import fit_peak
from qcodes_parity.calibration.fits.statistics import binned
from qcodes_parity.calibration.routines.probe import GROUND, MIDDLE, Probe
from qcodes_parity.calibration.routines.resonators import Resonator
from qcodes_parity.calibration.routines.step import Step
from qcodes_parity.encoding import Encoding
from qcodes_parity.errors import FitError

# A close sweep reaches so many linewidths to each side, which gives at least four points in a
# linewidth. A difference has no background to measure, so its sweep stays nearer to the peak.
LINE_POINTS = 21
_LINEWIDTHS_EACH_SIDE = 2.5
_LINEWIDTHS_EACH_SIDE_OF_A_DIFFERENCE = 1.4
# Factors on the averaging time: a line that is lost in the noise is measured once more, for longer.
_EFFORTS = (1, 5)
# The variance of a difference is taken between groups of shots and not between single shots,
# because a spur averages out faster than noise does.
_GROUPS = 4
_PLOTTED_POINTS = 200  # of a fitted line


@dataclass(frozen=True, eq=False)
class LineSweep:
    """The response of one resonator over `frequency`, with `state` prepared.

    Attributes:
        response: I + iQ in codes. If the sources relock, it is the difference between an excited
            state and the ground state: `state` less `GROUND`, or `MIDDLE` less `GROUND`.
        noise: What the amplifiers' noise adds to either quadrature of such a difference.
        variance: The measured variance of the difference at each point; None if there is no
            difference, because the sources keep their phase.
    """

    state: Encoding
    frequency: Floats
    response: Complexes
    noise: float
    variance: Floats | None = None


def measure_line(
    probe: Probe,
    step: Step,
    resonator: Resonator,
    state: Encoding,
    taus: float,
    label: str | None = None,
) -> ResonatorFit:
    """Sweep closely around where the line of `state` last was, and fit it.

    Args:
        taus: The averaging time of the whole sweep.
        label: If given, the sweep is kept in the step's data under names that begin with it.
    """
    kappa = probe.kappa[resonator.k]
    reach = _LINEWIDTHS_EACH_SIDE_OF_A_DIFFERENCE if resonator.relocks else _LINEWIDTHS_EACH_SIDE
    frequency = around(resonator.line(state), reach * kappa, LINE_POINTS)
    neighbours = _neighbouring_lines(resonator, state, kappa)
    for effort in _EFFORTS:
        taken = acquire_line(probe, resonator, state, frequency, effort * taus)
        if label:
            _keep_sweep(step, label, resonator.k, taken)
        try:
            fit = fit_sweep(taken, resonator, kappa, resonator.ground, neighbours)
            break
        except FitError as error:
            if effort == _EFFORTS[-1]:
                error.args = (f"resonator {resonator.name} with {state:03b} prepared: {error}",)
                raise
    return fit


def measure_lines(
    probe: Probe, step: Step, resonator: Resonator, taus: Mapping[Encoding, float], label: str
) -> tuple[Resonator, dict[Encoding, ResonatorFit]]:
    """Measure the line of each state in `taus` in turn, each with the help of those before it.

    Returns:
        The resonator with the new lines, and the fit of each.
    """
    fits = {}
    for state, own_taus in taus.items():
        fits[state] = measure_line(probe, step, resonator, state, own_taus, label)
        resonator = resonator.with_line(state, fits[state].frequency)
    return resonator, fits


def _keep_sweep(step: Step, label: str, k: int, taken: LineSweep) -> None:
    """Store a sweep as row `k` of arrays for both resonators. A row not yet swept is NaN."""
    for kind, values in (("frequency", taken.frequency), ("response", taken.response)):
        empty = np.full((2, LINE_POINTS), np.nan, values.dtype)
        both = step.data.setdefault(f"{label}_{taken.state:03b}_{kind}", empty)
        np.asarray(both)[k] = values


# Acquiring


def around(centre: float, reach: float, points: int) -> Floats:
    """Frequencies to `reach` on each side, in whole kilohertz, which every source can give."""
    return np.round(centre + reach * np.linspace(-1, 1, points), -3)


def sweep(
    probe: Probe, k: int, states: Sequence[Encoding], frequencies: Floats, taus: float
) -> Complexes:
    """Sweep pump `k`, and average for `taus` tau at each point.

    Returns:
        The settled response on both channels, as `(states, points, 2)`.
    """
    return _sweep_shots(probe, k, states, frequencies, taus).mean(axis=0)


def _sweep_shots(
    probe: Probe, k: int, states: Sequence[Encoding], frequencies: Floats, taus: float
) -> Complexes:
    """The single shots behind `sweep`, as `(shots, states, points, 2)`."""
    pump = probe.readout.pumps[k]
    pump.check_frequency(float(frequencies.min()))
    pump.check_frequency(float(frequencies.max()))
    probe.pump_alone(k)
    responses = []
    for frequency in frequencies:
        pump.frequency.set(float(frequency))
        responses.append(probe.settled_means(states, probe.shots_for(k, taus)))
    return np.stack(responses, axis=2)


def difference_noise(probe: Probe, k: int, taus: float) -> float:
    """The noise on either quadrature of two states' difference, at one point of a sweep."""
    samples = probe.shots_for(k, taus) * probe.window_samples
    return math.sqrt(2 * probe.estimates.noise[k] / samples)


def acquire_line(
    probe: Probe, resonator: Resonator, state: Encoding, frequency: Floats, taus: float
) -> LineSweep:
    """Sweep over `frequency` with `state` prepared, and average for `taus` tau in all."""
    k = resonator.k
    taus_per_point = taus / len(frequency)
    noise = difference_noise(probe, k, taus_per_point)
    if not resonator.relocks:
        response = sweep(probe, k, [state], frequency, taus_per_point)[0, :, k]
        return LineSweep(state, frequency, response, noise)
    excited = MIDDLE if state == GROUND else state
    shots = _sweep_shots(probe, k, [GROUND, excited], frequency, taus_per_point)[..., k]
    differences = shots[:, 1] - shots[:, 0]
    groups = binned(differences, len(shots) // _GROUPS)
    variance = np.var(groups, axis=0, ddof=1) / len(groups)
    return LineSweep(state, frequency, np.mean(differences, axis=0), noise, variance)


# Fitting


def fit_sweep(
    taken: LineSweep, resonator: Resonator, kappa: float, ground: float, neighbours: Sequence[float]
) -> ResonatorFit:
    """Fit the line of the prepared state.

    Args:
        kappa: The linewidth of the other lines in the sweep.
        ground: Where the ground state's line now lies.
        neighbours: Lines to which some shots may have gone over, by a decay or an excitation.
    """
    if taken.variance is None:
        return fit_resonator(
            taken.frequency,
            taken.response,
            geometry=resonator.geometry,
            delay=resonator.delay,
            neighbours=[(line, kappa) for line in neighbours],
        )
    # What the amplifiers do not explain of the variance comes from shots that decay, and is in
    # proportion to the response.
    size = np.abs(taken.response)
    excess = max(np.sum(taken.variance - 2 * taken.noise**2), 0)
    scatter = math.sqrt(excess / np.sum(size**2))
    if taken.state == GROUND:  # the flux moves both lines, but leaves qubit 2's shift alone
        shift = 2 * resonator.chi(MIDDLE)
        return fit_peak(taken.frequency, size, taken.noise, kappa, scatter=scatter, apart=shift)
    return fit_peak(taken.frequency, size, taken.noise, kappa, scatter=scatter, partner=ground)


def _neighbouring_lines(resonator: Resonator, state: Encoding, kappa: float) -> list[float]:
    """The lines one flip away from that of `state`, if they lie over a linewidth from it."""
    if state == GROUND:
        odd = (resonator.outer + resonator.middle) / 2
        one_flip_away = [odd]
    else:
        both_excited = resonator.outer + resonator.middle - resonator.ground
        one_flip_away = [resonator.ground, both_excited]
    return [line for line in one_flip_away if abs(line - resonator.line(state)) > kappa]


# Plotting


def plot_lines(title: str, fits: Mapping[Encoding, ResonatorFit]) -> list[Panel]:
    """Plot each state's line with its background taken away, which is a peak in any geometry.

    If the sources keep their phase, plots of the phase and of the circle in the IQ plane follow.
    """
    sizes = []
    phases = []
    circles = []
    for colour, (state, fit) in enumerate(fits.items()):
        megahertz = fit.sweep / 1e6
        series: list[tuple[str, np.ndarray, Style, Floats]] = [
            (f"prepared {state:03b}", fit.measured, "points", megahertz),
            ("", fit.fitted, "line", np.linspace(megahertz[0], megahertz[-1], _PLOTTED_POINTS)),
        ]
        for label, response, style, drawn_at in series:
            line = response - fit.background
            sizes.append(Curve(label, megahertz, abs(line), style, colour=colour))
            if np.iscomplexobj(response):
                line = line / _phase_on_resonance(fit)
                # The inverse of a Lorentzian is straight, so it can be interpolated linearly.
                line = 1 / np.interp(drawn_at, megahertz, 1 / line)
                phases.append(Curve(label, drawn_at, np.angle(line), style, colour=colour))
                circles.append(Curve(label, line.real, line.imag, style, colour=colour))
    panels = [Panel(title, "pump frequency (MHz)", "|response − background| (codes)", sizes)]
    if phases:
        panels.append(Panel(f"{title}: phase", "pump frequency (MHz)", "rad", phases))
        panels.append(Panel(f"{title}: circle", "I (codes)", "Q (codes)", circles, equal=True))
    return panels


def _phase_on_resonance(fit: ResonatorFit) -> Complexes:
    """The line's phase factor on resonance, carried along the sweep by the cable's delay."""
    delayed = np.exp(-2j * np.pi * (fit.sweep - fit.frequency) * fit.delay)
    inverse_lorentzian = 1 + 4 * ((fit.sweep - fit.frequency) / fit.kappa) ** 2
    centre = np.sum((fit.fitted - fit.background) / delayed / inverse_lorentzian)
    return delayed * centre / abs(centre)
