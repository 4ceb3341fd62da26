"""The model of a resonator's line, and the search for its centre, its width and the cable's delay.

Everything here is scaled. Frequencies `x` run from -0.5 to +0.5 across the sweep, the delay is the
number of turns that it adds to the phase across the sweep, and the response is at most 1 in size. A
width is negative if the line's phase turns the other way, as it does with some mixers.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import OptimizeResult, least_squares

from qcodes_parity._numeric.arrays import Floats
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


@dataclass(frozen=True)
class LineModel:
    """A Lorentzian on a background, behind a cable.

    Only a few numbers enter nonlinearly. A `trial` holds these: the centre, the width, the delay
    unless it is known, and the gain's slope if there is one. For each trial the strengths of the
    background and the lines are solved by linear least squares.

    Attributes:
        x: The frequencies.
        y: The complex response, or the power if only the magnitude was measured.
        turns: The delay, if it is known.
        sloped: Whether a complex response's gain may rise or fall linearly across the sweep.
        neighbours: The centre and the width of other lines, which may show with any strength.
        degree: The degree of the background's polynomial.
    """

    x: Floats
    y: NDArray[Any]
    turns: float | None
    sloped: bool
    neighbours: list[tuple[float, float]]
    degree: int

    def neighbour_lines(self, sense: float) -> list[NDArray[Any]]:
        """The neighbours' Lorentzians. All lines turn the same way, which is `sense`'s sign."""
        return [
            1 / (1 + 2j * (self.x - centre) / math.copysign(width, sense))
            for centre, width in self.neighbours
        ]

    def unpack(self, trial: Floats) -> tuple[float, float, float]:
        """The centre, the width and the delay."""
        turns = trial[2] if self.turns is None else self.turns
        return trial[0], trial[1], turns

    def solve(self, trial: Floats) -> tuple[NDArray[Any], NDArray[Any]]:
        """The best curve for this trial, and its linear coefficients.

        The background's coefficients come first, then the neighbours', then the line's. The line
        has one if the response is complex, and otherwise two, for its even and its odd part.
        """
        centre, width, turns = self.unpack(trial)
        line = width / (width + 2j * (self.x - centre))
        # A line times a polynomial is again a polynomial plus that line, so the two are added.
        if not np.iscomplexobj(self.y):
            background = _polynomials(self.x, max(self.degree, 1))
            basis = np.column_stack([background, line.real, line.imag])
        else:
            background = _polynomials(self.x, self.degree)
            cable = np.exp(-2j * np.pi * turns * self.x)
            if self.sloped:  # the slope is real, since an imaginary one would be the delay again
                cable *= 1 + trial[-1] * self.x
            basis = cable[:, None] * np.column_stack(
                [background, *self.neighbour_lines(width), line]
            )
        coefficients = np.linalg.lstsq(basis, self.y)[0]
        return basis @ coefficients, coefficients

    def fit(self, turns: float) -> OptimizeResult:
        """The least-squares fit that starts from a delay of so many `turns`."""
        undelayed = self.y * np.exp(2j * np.pi * turns * self.x)
        centre, width = _best_line(self.x, undelayed, self.neighbour_lines(1), max(self.degree, 1))
        start = [centre, width]
        scales = [abs(width), abs(width)]
        if np.iscomplexobj(self.y):
            if self.turns is None:
                start.append(turns)
            if self.sloped:
                start.append(0.0)
            scales += [0.1] * (len(start) - 2)  # a typical step of the delay and of the slope
        return least_squares(
            lambda trial: (self.solve(trial)[0] - self.y).view(float),
            start,
            x_scale=scales,
            method="lm",
            max_nfev=_MOST_EVALUATIONS,
        )

    def misfit_without_line(self, delays: list[float]) -> float:
        """The least sum of squares that the background alone leaves, at any of these delays."""
        # A background that may bend gets two more degrees, so that a mere bend is no line.
        background = _polynomials(self.x, self.degree + (2 if self.sloped or self.degree else 0))
        senses = (1, -1) if self.neighbours else (1,)
        misfits = []
        for turns, sense in itertools.product(delays, senses):
            basis = np.column_stack([background, *self.neighbour_lines(sense)])
            y = self.y * np.exp(2j * np.pi * turns * self.x)
            misfits.append(np.sum(abs(y - basis @ np.linalg.lstsq(basis, y)[0]) ** 2))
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
        evenly_spaced = np.interp(np.linspace(-0.5, 0.5, len(x)), x, y)
        turns = np.fft.fftfreq(_FINER_DELAYS * len(x), 1 / (len(x) - 1))
        strongest = turns[abs(np.fft.fft(evenly_spaced, _FINER_DELAYS * len(x))).argmax()]
        end = max(len(x) // 10, 3)
        slopes = [
            np.polyfit(x[part], np.unwrap(np.angle(y[part])), 1)[0]
            for part in (slice(end), slice(-end, None))
        ]
        return [0.0, -float(strongest), -float(np.mean(slopes)) / (2 * np.pi)]


def _polynomials(x: Floats, degree: int) -> Floats:
    """Legendre polynomials as columns. Unlike powers, they stay well-conditioned."""
    return np.asarray(np.polynomial.legendre.legvander(2 * x, degree), float)


def _best_line(
    x: Floats, y: NDArray[Any], known: list[NDArray[Any]], degree: int
) -> tuple[float, float]:
    """The centre and signed width, on a grid, of the Lorentzian that explains the most.

    Only what a polynomial of this `degree` and the `known` lines cannot explain counts.
    """
    size = math.ceil(len(x) / _SEARCH_POINTS)
    x = binned(x, size)
    y = binned(y, size)
    # The real and imaginary parts of the known lines span them whichever way they turn.
    parts = [binned(part, size) for line in known for part in (line.real, line.imag)]
    background = np.linalg.qr(np.column_stack([_polynomials(x, degree), *parts]))[0]
    best = (-1.0, 0.0, 1.0)  # the power explained, the centre and the width
    for width in np.geomspace(1 / len(x), 0.5, _SEARCH_WIDTHS):
        lines = 1 / (1 + 2j * (x - x[:, None]) / width)  # a row for each centre
        lines -= lines @ background @ background.T
        norms = np.sum(abs(lines) ** 2, axis=1) + 1e-9  # nothing is left of a known line
        for sign, overlap in ((1, lines.conj() @ y), (-1, lines @ y)):
            gains = abs(overlap) ** 2 / norms
            best = max(best, (gains.max(), x[gains.argmax()], sign * width))
    return best[1:]
