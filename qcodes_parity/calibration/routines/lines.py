"""Sweeping one pump across its resonator, with the other off so that no crosstalk comes in."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits.resonator import ResonatorFit, fit_resonator
from qcodes_parity.calibration.fits.split import fit_peak
from qcodes_parity.calibration.fits.statistics import binned
from qcodes_parity.calibration.routines.bench import GROUND, MIDDLE, OUTER, Bench, Step
from qcodes_parity.encoding import CHANNELS, Encoding
from qcodes_parity.errors import FitError

LINE_POINTS = 21
_GROUPS = 4
_EFFORTS = (1, 5)  # a line that is lost in the noise is measured once more, for longer


def around(centre: float, reach: float, points: int) -> Floats:
    """In whole kilohertz, which every source and its local oscillator can give."""
    return np.round(centre + reach * np.linspace(-1, 1, points), -3)


def sweep(
    bench: Bench, k: int, states: Sequence[Encoding], frequencies: Floats, taus: float
) -> Complexes:
    """The settled response `(states, points, 2)`, averaged for `taus` tau at each point."""
    return _each_shot(bench, k, states, frequencies, taus).mean(axis=0)


def _each_shot(
    bench: Bench, k: int, states: Sequence[Encoding], frequencies: Floats, taus: float
) -> Complexes:
    pump = bench.readout.pumps[k]
    pump.check_frequency(float(frequencies.min()))
    pump.check_frequency(float(frequencies.max()))
    bench.pump_alone(k)
    responses = []
    for frequency in frequencies:
        pump.frequency.set(float(frequency))
        responses.append(bench.settled_means(states, bench.shots_for(k, taus)))
    return np.stack(responses, axis=2)


def difference_noise(bench: Bench, k: int, taus: float) -> float:
    """On either quadrature of the difference between two states, at one point of a sweep."""
    return math.sqrt(2 * bench.noise[k] / (bench.shots_for(k, taus) * bench.window))


class LineSweep:
    """One state's line on resonator `k`, over `frequency`, averaged for `taus` tau in all."""

    def __init__(
        self, bench: Bench, k: int, state: Encoding, frequency: Floats, taus: float
    ) -> None:
        self._bench = bench
        self._k = k
        self._state = state
        self.frequency = frequency
        self._taus = taus / len(frequency)
        if bench.relocks[k]:
            excited = MIDDLE if state == GROUND else state
            both = _each_shot(bench, k, [GROUND, excited], frequency, self._taus)[..., k]
            self.response = np.mean(both[:, 1] - both[:, 0], axis=0)
            # Between a few groups of shots, since a spur averages out faster than noise does.
            groups = binned(both[:, 1] - both[:, 0], len(both) // _GROUPS)
            self._variance = np.var(groups, axis=0, ddof=1) / len(groups)
        else:
            self.response = sweep(bench, k, [state], frequency, self._taus)[0, :, k]

    def fit(self, ground: float, strays: Sequence[float] = ()) -> ResonatorFit:
        """`ground` is that state's line. Some shots may have gone over to the lines at `strays`."""
        bench = self._bench
        k = self._k
        if not bench.relocks[k]:
            return fit_resonator(
                self.frequency,
                self.response,
                geometry=bench.readout.design[k].geometry,
                delay=bench.delay[k],
                neighbours=[(line, bench.kappa[k]) for line in strays],
            )
        noise = difference_noise(bench, k, self._taus)
        excess = max(np.sum(self._variance - 2 * noise**2), 0)
        scatter = math.sqrt(excess / np.sum(abs(self.response) ** 2))
        measured = (self.frequency, abs(self.response), noise, bench.kappa[k])
        if self._state == GROUND:  # the flux leaves qubit 2's shift alone
            return fit_peak(*measured, scatter=scatter, apart=2 * bench.chi(MIDDLE)[k])
        return fit_peak(*measured, scatter=scatter, partner=ground)

    def line(self, ground: float, strays: Sequence[float] = ()) -> float:
        """Its frequency, or NaN."""
        try:
            return self.fit(ground, strays).frequency
        except FitError:
            return math.nan


def find_line(
    bench: Bench, step: Step, k: int, state: Encoding, taus: float, label: str | None = None
) -> ResonatorFit:
    """Measure closely around where `state` last put resonator `k`, and move `bench.lines`."""
    linewidths = 1.4 if bench.relocks[k] else 2.5  # a difference has no background to measure
    frequency = around(bench.lines[state][k], linewidths * bench.kappa[k], LINE_POINTS)
    for effort in _EFFORTS:
        measured = LineSweep(bench, k, state, frequency, effort * taus)
        for kind, values in (("frequency", frequency), ("response", measured.response)):
            if label:
                both = np.full((2, LINE_POINTS), np.nan, values.dtype)
                np.asarray(step.data.setdefault(f"{label}_{state:03b}_{kind}", both))[k] = values
        try:
            fit = measured.fit(bench.lines[GROUND][k], _strays(bench, k, state))
            break
        except FitError as error:
            if effort == _EFFORTS[-1]:
                error.args = (f"resonator {CHANNELS[k]} with {state:03b} prepared: {error}",)
                raise
    bench.lines[state][k] = fit.frequency
    return fit


def _strays(bench: Bench, k: int, state: Encoding) -> list[float]:
    """The lines one flip away from that of `state`, as far as they stand apart from it."""
    ground, outer, middle = (bench.lines[s][k] for s in (GROUND, OUTER, MIDDLE))
    near = [(outer + middle) / 2] if state == GROUND else [ground, outer + middle - ground]
    return [line for line in near if abs(line - bench.lines[state][k]) > bench.kappa[k]]


def line_panels(title: str, fits: dict[Encoding, ResonatorFit]) -> list[Panel]:
    """Each state's line with its background taken away, which is a peak in any geometry.

    Where the sources keep their phase, that and the circle in the plane of I and Q follow.
    """
    sizes = []
    phases = []
    circles = []
    for colour, (state, fit) in enumerate(fits.items()):
        x = fit.sweep / 1e6
        label = f"prepared {state:03b}"
        for response, style in ((fit.measured, "points"), (fit.fitted, "line")):
            look: dict[str, Any] = {"style": style, "colour": colour}
            sizes.append(Curve(label, x, abs(response - fit.background), **look))
            if np.iscomplexobj(response):
                line = (response - fit.background) / _phase_on_resonance(fit)
                fine = x if style == "points" else np.linspace(x[0], x[-1], 200)
                line = 1 / np.interp(fine, x, 1 / line)  # a line's inverse is straight
                phases.append(Curve(label, fine, np.angle(line), **look))
                circles.append(Curve(label, line.real, line.imag, **look))
            label = ""
    panels = [Panel(title, "pump frequency (MHz)", "|response − background| (codes)", sizes)]
    if phases:
        panels.append(Panel(f"{title}: phase", "pump frequency (MHz)", "rad", phases))
        panels.append(Panel(f"{title}: circle", "I (codes)", "Q (codes)", circles, equal=True))
    return panels


def _phase_on_resonance(fit: ResonatorFit) -> Complexes:
    """The line's own, carried along the sweep by the cable's delay."""
    delayed = np.exp(-2j * np.pi * (fit.sweep - fit.frequency) * fit.delay)
    shape = 1 + 4 * ((fit.sweep - fit.frequency) / fit.kappa) ** 2
    centre = np.sum((fit.fitted - fit.background) / delayed / shape)
    return delayed * centre / abs(centre)
