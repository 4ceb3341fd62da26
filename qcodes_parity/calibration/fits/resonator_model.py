"""The model of a resonator's line, and the search for its centre, its width and the cable's delay.

Everything here is scaled. Frequencies `x` run from -0.5 to +0.5 across the sweep, the delay is the
number of turns that it adds to the phase across the sweep, and the response is at most 1 in size. A
width is negative if the line's phase turns the other way, as it does with some mixers.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import orth
from scipy.optimize import OptimizeResult, least_squares

from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits.statistics import binned

# The first guess tries every centre on a sweep that is binned down to this many points, with so
# many widths. A choice: a finer grid finds narrower lines, and its time grows as the points'
# square.
_SEARCH_POINTS = 250
_SEARCH_WIDTHS = 8
# A choice, which bounds the time that is spent on a sweep with no line in it.
_MOST_EVALUATIONS = 400
# Zeros are added to the transform of the sweep, to guess the delay to 1/16 of a turn.
_FINER_DELAYS = 16


class Extras(NamedTuple):
    """What a calibration knows or suspects of a complex sweep, beyond a line behind a cable.

    Attributes:
        gain: An amplifier's complex gain at each frequency, which must then be in rising order.
        has_offset: Whether a straight line is added that has not come through the cable.
        is_excited: Whether the first neighbour is the ground state's line, and pulses were to leave
            that state. They miss more often the more photons there are, which sharpens that line.
        has_kerr: Whether the line may lean, as each photon shifts it. Its centre is then its peak.
    """

    gain: Complexes | None = None
    has_offset: bool = False
    is_excited: bool = False
    has_kerr: bool = False


def lorentzian(x: Floats, centre: float, width: float, kerr: float = 0.0) -> Complexes:
    """A line that is 1 at `centre`, to where its photons have shifted it by `kerr` widths."""
    detuning = 2 * (x - centre) / abs(width)
    shifted = detuning
    if kerr:
        for _ in range(2):  # each round gains a factor of about `kerr` in accuracy
            shifted = detuning + 2 * kerr * shifted**2 / (1 + shifted**2)
    return np.asarray(1 / (1 + 1j * math.copysign(1, width) * shifted), complex)


@dataclass(frozen=True)
class LineModel:
    """A Lorentzian on a background, behind a cable.

    Only a few numbers enter nonlinearly. A `trial` holds these: the centre, the width, the delay
    unless it is known, and the gain's slope or the Kerr shift if there is one. For each trial the
    strengths of the background and the lines are solved by linear least squares.

    Attributes:
        x: The frequencies.
        y: The complex response, or the power if only the magnitude was measured.
        turns: The delay, if it is known.
        sloped: Whether a complex response's gain may rise or fall linearly across the sweep.
        neighbours: The centre and the width of other lines, which may show with any strength.
        degree: The degree of the background's polynomial.
        extras: None for a sweep of unknown origin.
    """

    x: Floats
    y: NDArray[Any]
    turns: float | None
    sloped: bool
    neighbours: list[tuple[float, float]]
    degree: int
    extras: Extras | None = None

    @property
    def gain(self) -> Complexes:
        if self.extras is None or self.extras.gain is None:
            return np.ones(len(self.x), complex)
        return self.extras.gain

    @property
    def has_kerr(self) -> bool:
        return self.extras is not None and self.extras.has_kerr

    def offsets(self) -> list[Floats]:
        has_offset = self.extras is not None and self.extras.has_offset
        return [np.ones(len(self.x)), self.x] if has_offset else []

    def neighbour_lines(self, sense: float) -> list[NDArray[Any]]:
        """The neighbours' Lorentzians. All lines turn the same way, which is `sense`'s sign."""
        lines = [
            lorentzian(self.x, centre, math.copysign(width, sense))
            for centre, width in self.neighbours
        ]
        if lines and self.extras is not None and self.extras.is_excited:
            centre, width = self.neighbours[0]
            if abs(centre) < 0.5 + width:  # from further off, it adds too little to be fitted
                lines.append(lines[0] * abs(lines[0]) ** 2)
        return lines

    def unpack(self, trial: Floats) -> tuple[float, float, float]:
        """The centre, the width and the delay."""
        turns = trial[2] if self.turns is None else self.turns
        return trial[0], trial[1], turns

    def basis(self, trial: Floats) -> NDArray[Any]:
        """The curves whose strengths are solved for, as columns.

        The background's come first, then the neighbours', any offsets, and last the line's. The
        line has one if the response is complex, and otherwise two, for its even and its odd part.
        """
        centre, width, turns = self.unpack(trial)
        line = lorentzian(self.x, centre, width, trial[-1] if self.has_kerr else 0.0)
        # A line times a polynomial is again a polynomial plus that line, so the two are added.
        if not np.iscomplexobj(self.y):
            background = _polynomials(self.x, max(self.degree, 1))
            return np.column_stack([background, line.real, line.imag])
        cable = self.gain * np.exp(-2j * np.pi * turns * self.x)
        if self.sloped:  # the slope is real, since an imaginary one would be the delay again
            cable *= 1 + trial[-1] * self.x
        beneath = np.column_stack([_polynomials(self.x, self.degree), *self.neighbour_lines(width)])
        return np.column_stack([cable[:, None] * beneath, *self.offsets(), cable * line])

    def solve(self, trial: Floats) -> tuple[NDArray[Any], NDArray[Any]]:
        """The best curve for this trial, and the strength of each column of its `basis`."""
        basis = self.basis(trial)
        coefficients = np.linalg.lstsq(basis, self.y)[0]
        return basis @ coefficients, coefficients

    def fit(self, turns: float) -> OptimizeResult:
        """The least-squares fit that starts from a delay of so many `turns`."""
        undo = np.exp(2j * np.pi * turns * self.x) / self.gain
        known = [*self.neighbour_lines(1), *(undo * offset for offset in self.offsets()[:1])]
        centre, width = best_line(self.x, self.y * undo, known, max(self.degree, 1), abs(self.gain))
        start = [centre, width]
        scales = [abs(width), abs(width)]
        if np.iscomplexobj(self.y):
            if self.turns is None:
                start.append(turns)
            if self.sloped or self.has_kerr:
                start.append(0.0)
            scales += [0.1] * (len(start) - 2)  # a typical step of each of those
        return least_squares(
            lambda trial: (self.solve(trial)[0] - self.y).view(float),
            start,
            x_scale=scales,
            method="lm",
            max_nfev=_MOST_EVALUATIONS,
        )

    def misfit_without_line(self, delays: list[float]) -> float:
        """The least sum of squares that the background alone leaves, at any of these delays."""
        # An unknown background that may bend gets two more degrees, so that a mere bend is no line.
        may_bend = self.extras is None and (self.sloped or self.degree)
        background = _polynomials(self.x, self.degree + (2 if may_bend else 0))
        senses = (1, -1) if self.neighbours else (1,)
        misfits = []
        for turns, sense in itertools.product(delays, senses):
            cable = self.gain * np.exp(-2j * np.pi * turns * self.x)
            beneath = np.column_stack([background, *self.neighbour_lines(sense)])
            basis = np.column_stack([cable[:, None] * beneath, *self.offsets()])
            misfits.append(np.sum(abs(self.y - basis @ np.linalg.lstsq(basis, self.y)[0]) ** 2))
        return min(misfits)

    def delay_guesses(self) -> list[float]:
        """The delays to start from: the known one, or else three guesses.

        The guesses are no delay, the peak of the sweep's Fourier transform, and the slope of the
        phase in the outer tenths of the sweep, where the line should have little effect.
        """
        if self.turns is not None:
            return [self.turns]
        x = self.x
        y = self.y
        strongest = strongest_turns(np.interp(np.linspace(-0.5, 0.5, len(x)), x, y))
        end = max(len(x) // 10, 3)
        slopes = [
            np.polyfit(x[part], np.unwrap(np.angle(y[part])), 1)[0]
            for part in (slice(end), slice(-end, None))
        ]
        return [0.0, strongest, -float(np.mean(slopes)) / (2 * np.pi)]


def strongest_turns(y: NDArray[Any]) -> float:
    """The delay at which the Fourier transform of an evenly spaced sweep peaks."""
    turns = np.fft.fftfreq(_FINER_DELAYS * len(y), 1 / (len(y) - 1))
    return -float(turns[abs(np.fft.fft(y, _FINER_DELAYS * len(y))).argmax()])


def _polynomials(x: Floats, degree: int) -> Floats:
    """Legendre polynomials as columns. Unlike powers, they stay well-conditioned."""
    return np.asarray(np.polynomial.legendre.legvander(2 * x, degree), float)


def best_line(
    x: Floats,
    y: NDArray[Any],
    known: list[NDArray[Any]],
    degree: int,
    weights: NDArray[Any] | None = None,
    *,
    allowed: NDArray[np.bool_] | None = None,
    widest: float = 0.5,
) -> tuple[float, float]:
    """The centre and signed width, on a grid, of the Lorentzian that explains the most.

    Only what a polynomial of this `degree` and the `known` lines cannot explain counts. The centre
    is among the `allowed` points.
    """
    size = math.ceil(len(x) / _SEARCH_POINTS)
    weights = binned(np.ones(len(x)) if weights is None else weights, size)
    x = binned(x, size)
    y = binned(y, size) * weights
    centres = x if allowed is None else x[binned(allowed, size) > 0]
    # The real and imaginary parts of the known lines span them whichever way they turn.
    parts = [binned(part, size) for line in known for part in (line.real, line.imag)]
    background = orth(weights[:, None] * np.column_stack([_polynomials(x, degree), *parts]))
    best = (-1.0, 0.0, 1.0)  # the power explained, the centre and the width
    for width in np.geomspace(1 / len(x), widest, _SEARCH_WIDTHS):
        lines = weights / (1 + 2j * (x - centres[:, None]) / width)  # a row for each centre
        lines -= lines @ background @ background.T
        norms = np.sum(abs(lines) ** 2, axis=1) + 1e-9  # nothing is left of a known line
        for sign, overlap in ((1, lines.conj() @ y), (-1, lines @ y)):
            gains = abs(overlap) ** 2 / norms
            best = max(best, (gains.max(), centres[gains.argmax()], sign * width))
    return best[1:]
