"""A resonator's frequency and linewidth from a sweep."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import least_squares

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.validation import finite, unknown
from qcodes_parity.calibration.fits.statistics import binned
from qcodes_parity.errors import FitError
from qcodes_parity.results import Cell, Check, Quantity, Result, Summary

Geometry = Literal["notch", "reflection", "transmission"]
_GEOMETRIES = ("notch", "reflection", "transmission")
_MIN_POINTS = 12
_SEARCH_POINTS = 250
_DEGREES = (0, 2, 4, 8, 12)
_POINTS_FOR_A_DEGREE = 12
# The fall in chi squared that the line must bring. Searching pure noise reaches about 25.
_MIN_IMPROVEMENT = 60.0


@dataclass(frozen=True, repr=False, eq=False)
class ResonatorFit(Result):
    """Frequencies in Hz, with standard errors.

    Attributes:
        kappa: The full linewidth.
        delay: The cable's delay in seconds, signed as in exp(-2 pi i f delay).
        asymmetry: The line's rotation against the background in radians; 0 is a symmetric dip.
        diameter: The size of the resonance circle, in the sweep's units.
        sweep: The frequencies in order, with the `measured`, `fitted` and `background` values.
            The background includes any neighbouring lines.
    """

    frequency: float
    frequency_error: float
    kappa: float
    kappa_error: float
    delay: float
    asymmetry: float
    diameter: float
    checks: tuple[Check, ...]
    sweep: Floats
    measured: NDArray[Any]
    fitted: NDArray[Any]
    background: NDArray[Any]

    @property
    def loaded_q(self) -> float:
        """Frequency over linewidth."""
        return self.frequency / self.kappa

    def summary(self) -> Summary:
        values: dict[str, Cell] = {
            "frequency": Quantity(self.frequency, self.frequency_error, "Hz"),
            "kappa": Quantity(self.kappa, self.kappa_error, "Hz"),
            "loaded_q": Quantity(self.loaded_q, self.loaded_q * self.kappa_error / self.kappa),
            "delay": Quantity(self.delay, unit="s"),
            "asymmetry": Quantity(self.asymmetry, unit="rad"),
        }
        x = (self.sweep - self.frequency) / 1e6
        series = (self.measured, self.fitted)
        label = f"frequency − {self.frequency / 1e6:.4f} MHz (MHz)"
        panels = [Panel("Magnitude", label, "|S|", _pair(x, x, *map(abs, series)))]
        if np.iscomplexobj(self.measured):
            a, b = (s * np.exp(2e6j * np.pi * x * self.delay) for s in series)
            phase = _pair(x, x, np.angle(a), np.angle(b))
            panels.append(Panel("Phase, delay removed", label, "rad", phase))
            circle = _pair(a.real, b.real, a.imag, b.imag)
            panels.append(Panel("Circle", "Re S", "Im S", circle, equal=True))
        return Summary("Resonator fit", values, self.checks, panels)


def fit_resonator(
    frequency: ArrayLike,
    s: ArrayLike,
    *,
    geometry: Geometry,
    delay: float | None = None,
    neighbours: Sequence[tuple[float, float]] = (),
) -> ResonatorFit:
    """Fit S = exp(-2 pi i f delay) * (background + circle / (1 + 2i (f - f0) / kappa)).

    Background and circle are complex, which allows for an asymmetric line, and the phase may turn
    either way. Magnitudes alone are fitted as a Fano line in power. If that fits badly, the
    background may curve; and if the phase makes no sense, only the magnitude is used. A check then
    says so.

    Args:
        frequency: In Hz, in any order.
        s: The complex response, or its magnitude (not in dB).
        geometry: "notch", "reflection" or "transmission".
        delay: The cable's delay, if it is known.
        neighbours: The frequency and linewidth, in Hz, of other lines that may show with any
            strength, as the ground state's does among shots that have decayed. Needs complex `s`.

    Returns:
        The frequency and the full linewidth in Hz, with standard errors, and the delay in seconds.

    Raises:
        FitError: If the sweep shows no resonance, or does not resolve it.

    Example:
        >>> f = np.linspace(5.995e9, 6.005e9, 201)
        >>> s = 1 / (1 + 2j * (f - 6e9) / 1e6) + np.random.default_rng(0).normal(0, 0.003, 201)
        >>> round(fit_resonator(f, s, geometry="transmission").kappa, -5)
        1000000.0
    """
    if delay is not None or len(neighbours):
        return fit_line(frequency, s, geometry=geometry, delay=delay, neighbours=neighbours)
    try:
        return _on_any_background(frequency, s, geometry)
    except FitError:
        if np.iscomplexobj(s):
            with contextlib.suppress(FitError):
                fit = _on_any_background(frequency, np.abs(s), geometry)
                detail = "the phase does not fit a resonance, so only the magnitude was used"
                return replace(fit, checks=(*fit.checks, Check("phase", False, detail, False)))
        raise


def _on_any_background(frequency: ArrayLike, s: ArrayLike, geometry: Geometry) -> ResonatorFit:
    """Bend the background until no pattern is left, unless that changes nothing."""
    fits: dict[int, ResonatorFit] = {}
    errors = []
    clean = 0
    for degree in _DEGREES:
        if degree and np.size(s) < _POINTS_FOR_A_DEGREE * degree:
            break
        try:
            fits[degree] = fit = fit_line(frequency, s, geometry=geometry, degree=degree)
        except FitError as error:
            errors.append(error)
            continue
        clean += not _has_pattern(fit.measured - fit.fitted)
        # A curve that is too faint to see in the residuals still pulls the line: go one further.
        if clean == (2 if degree else 1):
            break
    if not fits:
        raise errors[0]
    best = fits[max(fits)]
    if errors and not clean and 3 * best.kappa > np.ptp(best.sweep):
        raise FitError(
            "no resonance can be told from a curved background here; sweep at least five linewidths"
        )
    plain = fits.get(0, best)
    agrees = abs(plain.frequency - best.frequency) <= plain.frequency_error
    agrees &= abs(plain.kappa - best.kappa) <= plain.kappa_error
    return plain if agrees and all(check.passed for check in plain.checks) else best


def _memory(residual: NDArray[Any]) -> float:
    """The correlation of neighbouring points."""
    power = max(np.vdot(residual, residual).real, 1e-24)
    return float(np.vdot(residual[1:], residual[:-1]).real / power)


def _has_pattern(residual: NDArray[Any]) -> bool:
    return _memory(residual) > 3 / math.sqrt(len(residual))


def fit_line(
    frequency: ArrayLike,
    s: ArrayLike,
    *,
    geometry: Geometry,
    delay: float | None = None,
    neighbours: Sequence[tuple[float, float]] = (),
    degree: int = 0,
) -> ResonatorFit:
    """As `fit_resonator`, with no second try. The background is a polynomial of this `degree`."""
    if geometry not in _GEOMETRIES:
        raise ValueError(unknown("geometry", geometry, _GEOMETRIES))
    f, measured = _sweep(frequency, s)
    middle = (f[0] + f[-1]) / 2
    span = f[-1] - f[0]
    size = abs(measured).max() or 1.0
    # From here on frequencies are in spans, and the delay is in turns across the span.
    x = (f - middle) / span
    is_complex = np.iscomplexobj(measured)
    y = measured / size if is_complex else (measured / size) ** 2
    known: float | None = 0.0  # a magnitude shows no delay
    if is_complex:
        known = None if delay is None else delay * span
    sloped = geometry != "transmission" and delay is None and not degree
    if len(neighbours) and not is_complex:
        raise ValueError("neighbouring lines can be told apart only in a complex response")
    others = [((at - middle) / span, kappa / span) for at, kappa in neighbours]
    model = _Model(x, y, known, sloped, others, degree)
    starts = [known] if known is not None else _delay_guesses(x, y)
    best = min((model.fit(turns) for turns in starts), key=lambda fit: fit.cost)

    centre, width, turns = model.unpack(best.x)
    fitted, coefficients = model.solve(best.x)
    residual = y - fitted
    components = 1 + is_complex
    variance = 2 * best.cost / (components * (len(x) - len(coefficients)) - len(best.x))
    variance = max(variance, 1e-24)
    covariance = np.linalg.pinv(best.jac.T @ best.jac) * variance
    # A line shape that is slightly off leaves correlated residuals, worth fewer points.
    memory = _memory(residual)
    inflation = (1 + memory) / (1 - min(memory, 0.999)) if _has_pattern(residual) else 1.0
    errors = np.sqrt(np.diag(covariance) * inflation) * span
    improvement = (model.misfit_without_line(starts) - 2 * best.cost) / (variance * inflation)
    where = f"between {f[0] / 1e6:.3f} and {f[-1] / 1e6:.3f} MHz"
    if improvement < _MIN_IMPROVEMENT * (1 + 20 / len(x)):
        raise FitError(f"no resonance stands out of the noise {where}")
    if abs(centre) + abs(width) / 2 > 0.5:
        raise FitError(f"no whole resonance lies {where}: it is outside the sweep or wider than it")
    if (
        np.count_nonzero(abs(x - centre) < 1.5 * abs(width)) < 3
        or errors[1] > abs(width) * span / 3
    ):
        raise FitError(f"the sweep {where} is too coarse or noisy to resolve the linewidth")

    circle = complex(coefficients[-1]) if is_complex else complex(*coefficients[-2:])
    misfit = math.sqrt(variance * max(memory, 0)) / abs(circle)
    background = np.full(len(x), coefficients[0])
    for strength, line in zip(coefficients[1:], model.neighbour_lines(width), strict=False):
        background += strength * line
    if degree and is_complex:
        background = np.polynomial.legendre.legval(2 * x, coefficients[:-1])
    beneath = background[np.argmin(abs(x - centre))]
    shape = f"the residuals' pattern is {misfit:.1%} of the line"
    shape += f", on a curved background of degree {degree}" if degree else ""
    return ResonatorFit(
        frequency=float(middle + centre * span),
        frequency_error=float(errors[0]),
        kappa=float(abs(width) * span),
        kappa_error=float(errors[1]),
        delay=float(turns / span),
        asymmetry=float(np.angle(-circle / beneath)) if geometry != "transmission" else 0.0,
        diameter=float(abs(circle) * size) if is_complex else float(np.ptp(measured)),
        checks=(
            Check("resonance", True, f"{math.sqrt(improvement):.0f} standard errors above noise"),
            Check("line_shape", bool(inflation == 1 or misfit < 0.03), shape, required=False),
        ),
        sweep=f,
        measured=measured,
        background=size * background * np.exp(-2j * np.pi * turns * x),
        fitted=size * (fitted if is_complex else np.sqrt(fitted.clip(min=0))),
    )


@dataclass(frozen=True)
class _Model:
    """Searches centre, width and delay; for each trial the other terms are solved linearly."""

    x: Floats
    y: NDArray[Any]
    turns: float | None
    sloped: bool
    neighbours: list[tuple[float, float]]
    degree: int

    def neighbour_lines(self, sense: float) -> list[NDArray[Any]]:
        """All lines of one sweep turn the same way, which `sense` gives by its sign."""
        return [
            1 / (1 + 2j * (self.x - centre) / math.copysign(width, sense))
            for centre, width in self.neighbours
        ]

    def unpack(self, trial: Floats) -> tuple[float, float, float]:
        return trial[0], trial[1], trial[2] if self.turns is None else self.turns

    def solve(self, trial: Floats) -> tuple[NDArray[Any], NDArray[Any]]:
        centre, width, turns = self.unpack(trial)
        line = width / (width + 2j * (self.x - centre))
        # A line times a polynomial is again a polynomial plus that line.
        background = _powers(self.x, self.degree)
        if not np.iscomplexobj(self.y):
            basis = np.column_stack([_powers(self.x, max(self.degree, 1)), line.real, line.imag])
        else:
            # The slope is real, since an imaginary one would be the delay over again.
            cable = np.exp(-2j * np.pi * turns * self.x)
            cable *= 1 + trial[-1] * self.x if self.sloped else 1
            basis = cable[:, None] * np.column_stack(
                [background, *self.neighbour_lines(width), line]
            )
        coefficients = np.linalg.lstsq(basis, self.y)[0]
        return basis @ coefficients, coefficients

    def fit(self, turns: float) -> Any:
        known = self.neighbour_lines(1)
        undelayed = self.y * np.exp(2j * np.pi * turns * self.x)
        start = list(_best_line(self.x, undelayed, known, max(self.degree, 1)))
        scales = [abs(start[1])] * 2
        if np.iscomplexobj(self.y):
            if self.turns is None:
                start.append(turns)
            if self.sloped:
                start.append(0.0)
            scales += [0.1] * (len(start) - 2)
        return least_squares(
            lambda trial: (self.solve(trial)[0] - self.y).view(float),
            start,
            x_scale=scales,
            method="lm",
            max_nfev=400,
        )

    def misfit_without_line(self, delays: list[float]) -> float:
        misfits = []
        for turns, sense in itertools.product(delays, (1, -1) if self.neighbours else (1,)):
            background = _powers(self.x, self.degree + (2 if self.sloped or self.degree else 0))
            basis = np.column_stack([background, *self.neighbour_lines(sense)])
            y = self.y * np.exp(2j * np.pi * turns * self.x)
            misfits.append(np.sum(abs(y - basis @ np.linalg.lstsq(basis, y)[0]) ** 2))
        return min(misfits)


def _powers(x: Floats, degree: int) -> Floats:
    return np.asarray(np.polynomial.legendre.legvander(2 * x, degree), float)


def _best_line(
    x: Floats, y: NDArray[Any], known: list[NDArray[Any]], degree: int
) -> tuple[float, float]:
    """The centre and signed width, on a grid, of the Lorentzian that explains the most."""
    size = math.ceil(len(x) / _SEARCH_POINTS)
    x = binned(x, size)
    y = binned(y, size)
    # Their real and imaginary parts span the known lines whichever way those turn.
    parts = [part for line in known for part in (line.real, line.imag)]
    background = np.linalg.qr(
        np.column_stack([_powers(x, degree), *(binned(p, size) for p in parts)])
    )[0]
    best = (-1.0, 0.0, 1.0)
    for width in np.geomspace(1 / len(x), 0.5, 8):
        lines = 1 / (1 + 2j * (x - x[:, None]) / width)
        lines -= lines @ background @ background.T
        norms = np.sum(abs(lines) ** 2, axis=1) + 1e-9  # one may be a known line
        for sign, overlap in ((1, lines.conj() @ y), (-1, lines @ y)):
            gains = abs(overlap) ** 2 / norms
            best = max(best, (gains.max(), x[gains.argmax()], sign * width))
    return best[1:]


def _delay_guesses(x: Floats, y: NDArray[Any]) -> list[float]:
    """None at all, that of the strongest tone, and that of the sweep's two ends."""
    even = np.interp(np.linspace(-0.5, 0.5, len(x)), x, y)
    tones = np.fft.fftfreq(16 * len(x), 1 / (len(x) - 1))
    strongest = tones[abs(np.fft.fft(even, 16 * len(x))).argmax()]
    end = max(len(x) // 10, 3)
    slopes = [
        np.polyfit(x[part], np.unwrap(np.angle(y[part])), 1)[0]
        for part in (slice(end), slice(-end, None))
    ]
    return [0.0, -float(strongest), -float(np.mean(slopes)) / (2 * np.pi)]


def _sweep(frequency: ArrayLike, s: ArrayLike) -> tuple[Floats, NDArray[Any]]:
    f = finite("frequency", frequency)
    response = finite("s", s)
    if f.ndim != 1 or f.shape != response.shape or np.iscomplexobj(f):
        raise ValueError(
            f"frequency and s must be lists of one length, got shapes {f.shape}, {response.shape}"
        )
    if len(np.unique(f)) < _MIN_POINTS:
        raise FitError(f"a sweep needs at least {_MIN_POINTS} different frequencies")
    if not np.iscomplexobj(response) and response.min() < 0:
        raise ValueError("s is real and negative; give complex values, or magnitudes not in dB")
    order = np.argsort(f)
    return f[order].astype(float), response[order].astype(np.result_type(response, float))


def _pair(x: ArrayLike, fit_x: ArrayLike, y: ArrayLike, fit_y: ArrayLike) -> list[Curve]:
    return [Curve("measured", x, y, "points"), Curve("fit", fit_x, fit_y)]
