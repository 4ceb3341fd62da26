"""A resonator's frequency and linewidth from a sweep."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import OptimizeResult

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.validation import finite, unknown
from qcodes_parity.calibration.fits.resonator_model import Extras, LineModel
from qcodes_parity.errors import FitError
from qcodes_parity.results import Cell, Check, Quantity, Result, Summary

Geometry = Literal["notch", "reflection", "transmission"]
_GEOMETRIES = ("notch", "reflection", "transmission")
# A choice: the plainest fit of a magnitude has 6 free numbers, and needs as many points again to
# show its errors.
_MIN_POINTS = 12
# The degrees of background that are tried in turn, and the points that each degree needs. A choice:
# higher degrees follow more ripple, but can also swallow the line.
_DEGREES = (0, 2, 4, 8, 12)
_POINTS_FOR_A_DEGREE = 12
# The fall in chi squared that the line must bring. Searching pure noise reaches about 25.
_MIN_IMPROVEMENT = 60.0
# Residuals have a pattern if neighbours are correlated by this many standard errors, as they are in
# one of 700 sweeps of white noise.
_PATTERN_SIGNIFICANCE = 3
# A pattern is warned of from this share of the line's size. A choice: a clean sweep shows patterns
# that are far too small to matter.
_MOST_MISFIT = 0.03
# The response is scaled to 1, so a smaller variance than this is only rounding.
_LEAST_VARIANCE = 1e-24


@dataclass(frozen=True, repr=False, eq=False)
class ResonatorFit(Result):
    """A resonator's line. Frequencies are in Hz, and errors are standard errors.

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
        detuning = (self.sweep - self.frequency) / 1e6
        label = f"frequency − {self.frequency / 1e6:.4f} MHz (MHz)"
        magnitude = _measured_and_fit(detuning, detuning, abs(self.measured), abs(self.fitted))
        panels = [Panel("Magnitude", label, "|S|", magnitude)]
        if np.iscomplexobj(self.measured):
            undo_delay = np.exp(2e6j * np.pi * detuning * self.delay)
            measured = self.measured * undo_delay
            fitted = self.fitted * undo_delay
            phase = _measured_and_fit(detuning, detuning, np.angle(measured), np.angle(fitted))
            panels.append(Panel("Phase, delay removed", label, "rad", phase))
            circle = _measured_and_fit(measured.real, fitted.real, measured.imag, fitted.imag)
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
    """Raise the background's degree until the residuals show no pattern.

    The fit on a plain background is still preferred if it agrees with that one within its errors.
    """
    fits: dict[int, ResonatorFit] = {}
    failures = []
    fits_without_pattern = 0
    for degree in _DEGREES:
        if degree and np.size(s) < _POINTS_FOR_A_DEGREE * degree:
            break
        try:
            fits[degree] = fit = fit_line(frequency, s, geometry=geometry, degree=degree)
        except FitError as error:
            failures.append(error)
            continue
        fits_without_pattern += not _has_pattern(fit.measured - fit.fitted)
        # A curve that is too faint to see in the residuals still pulls the line: go one further.
        if fits_without_pattern == (2 if degree else 1):
            break
    if not fits:
        raise failures[0]
    best = fits[max(fits)]
    if failures and not fits_without_pattern and 3 * best.kappa > np.ptp(best.sweep):
        raise FitError(
            "no resonance can be told from a curved background here; sweep at least five linewidths"
        )
    plain = fits.get(0, best)
    agrees = abs(plain.frequency - best.frequency) <= plain.frequency_error
    agrees &= abs(plain.kappa - best.kappa) <= plain.kappa_error
    return plain if agrees and all(check.passed for check in plain.checks) else best


def _neighbour_correlation(residual: NDArray[Any]) -> float:
    power = max(np.vdot(residual, residual).real, _LEAST_VARIANCE)
    return float(np.vdot(residual[1:], residual[:-1]).real / power)


def _has_pattern(residual: NDArray[Any]) -> bool:
    return _neighbour_correlation(residual) > _PATTERN_SIGNIFICANCE / math.sqrt(len(residual))


def fit_line(
    frequency: ArrayLike,
    s: ArrayLike,
    *,
    geometry: Geometry,
    delay: float | None = None,
    neighbours: Sequence[tuple[float, float]] = (),
    degree: int = 0,
    extras: Extras | None = None,
) -> ResonatorFit:
    """As `fit_resonator`, with no second try. The background is a polynomial of this `degree`."""
    if geometry not in _GEOMETRIES:
        raise ValueError(unknown("geometry", geometry, _GEOMETRIES))
    f, measured = _sweep(frequency, s)
    is_complex = np.iscomplexobj(measured)
    if len(neighbours) and not is_complex:
        raise ValueError("neighbouring lines can be told apart only in a complex response")

    # The model has its frequencies in spans, and its delay in turns across the span.
    middle = (f[0] + f[-1]) / 2
    span = f[-1] - f[0]
    size = abs(measured).max() or 1.0
    x = (f - middle) / span
    known_turns: float | None = 0.0  # a magnitude shows no delay
    if is_complex:
        known_turns = None if delay is None else delay * span
    model = LineModel(
        x=x,
        y=measured / size if is_complex else (measured / size) ** 2,
        turns=known_turns,
        sloped=geometry != "transmission" and delay is None and not degree and extras is None,
        neighbours=[((at - middle) / span, kappa / span) for at, kappa in neighbours],
        degree=degree,
        extras=extras,
    )
    delays = model.delay_guesses()
    best = min((model.fit(turns) for turns in delays), key=lambda fit: fit.cost)
    centre, width, turns = model.unpack(best.x)
    fitted, coefficients = model.solve(best.x)

    residual = model.y - fitted
    components = 2 if is_complex else 1
    freedom = components * (len(x) - len(coefficients)) - len(best.x)
    variance = max(2 * best.cost / freedom, _LEAST_VARIANCE)
    covariance = np.linalg.pinv(best.jac.T @ best.jac) * variance
    # A line shape that is slightly off leaves correlated residuals, which are worth fewer points.
    correlation = _neighbour_correlation(residual)
    inflation = (1 + correlation) / (1 - min(correlation, 0.999)) if _has_pattern(residual) else 1.0
    linear_share = components * len(coefficients) / len(best.fun)
    variances = np.maximum(np.diag(covariance) * inflation, _sandwich(best, linear_share))
    centre_error, kappa_error = np.sqrt(variances[:2]) * span
    improvement = (model.misfit_without_line(delays) - 2 * best.cost) / (variance * inflation)
    _require_resonance(f, x, centre, abs(width), kappa_error, improvement)

    circle = complex(coefficients[-1]) if is_complex else complex(*coefficients[-2:])
    background = _background(model, coefficients, width)
    beneath = background[np.argmin(abs(x - centre))]
    if is_complex:
        drawn_background = fitted - circle * model.basis(best.x)[:, -1]
        circle *= abs(model.gain[np.argmin(abs(x - centre))])
    else:  # the model is then of the power, and its last two coefficients are the line's
        drawn_background = np.sqrt(np.polynomial.legendre.legval(2 * x, coefficients[:-2]).clip(0))
    misfit = math.sqrt(variance * max(correlation, 0)) / abs(circle)
    shape = f"the residuals' pattern is {misfit:.1%} of the line"
    shape += f", on a curved background of degree {degree}" if degree else ""
    has_its_shape = bool(inflation == 1 or misfit < _MOST_MISFIT)
    return ResonatorFit(
        frequency=float(middle + centre * span),
        frequency_error=float(centre_error),
        kappa=float(abs(width) * span),
        kappa_error=float(kappa_error),
        delay=float(turns / span),
        asymmetry=float(np.angle(-circle / beneath)) if geometry != "transmission" else 0.0,
        diameter=float(abs(circle) * size) if is_complex else float(np.ptp(measured)),
        checks=(
            Check("resonance", True, f"{math.sqrt(improvement):.0f} standard errors above noise"),
            Check("line_shape", has_its_shape, shape, required=False),
        ),
        sweep=f,
        measured=measured,
        background=size * drawn_background,
        fitted=size * (fitted if is_complex else np.sqrt(fitted.clip(min=0))),
    )


def _sandwich(fit: OptimizeResult, linear_share: float) -> Floats:
    """The variances of a fit's parameters, with each point's noise taken from its own residual.

    Shots in which a qubit flips add noise on the line, where the fit is most sensitive, and none
    beside it. One pooled variance then understates the errors. A fit absorbs some of each point's
    noise, its leverage, to which the linear coefficients add about `linear_share`.
    """
    influence = np.linalg.pinv(fit.jac)
    leverage = (np.einsum("np,pn->n", fit.jac, influence) + linear_share).clip(max=0.8)
    return influence**2 @ (fit.fun / (1 - leverage)) ** 2


def _require_resonance(
    f: Floats, x: Floats, centre: float, width: float, kappa_error: float, improvement: float
) -> None:
    """Refuse a line that is faint, cut off or unresolved.

    `f` and `kappa_error` are in Hz. `x`, `centre` and `width` are in spans, as in the model.
    """
    where = f"between {f[0] / 1e6:.3f} and {f[-1] / 1e6:.3f} MHz"
    # Few points give an unsure variance, with which chance goes further.
    if improvement < _MIN_IMPROVEMENT * (1 + 20 / len(x)):
        raise FitError(f"no resonance stands out of the noise {where}")
    if abs(centre) + width / 2 > 0.5:
        raise FitError(f"no whole resonance lies {where}: it is outside the sweep or wider than it")
    # A centre, a width and a height need three points above a tenth of the line's power.
    points_on_the_line = np.count_nonzero(abs(x - centre) < 1.5 * width)
    if points_on_the_line < 3 or kappa_error > width * (f[-1] - f[0]) / 3:
        raise FitError(f"the sweep {where} is too coarse or noisy to resolve the linewidth")


def _background(model: LineModel, coefficients: NDArray[Any], width: float) -> NDArray[Any]:
    """What lies beneath the line, with its neighbours and without the cable's delay."""
    terms = model.degree + 1 if np.iscomplexobj(model.y) else 1
    background = np.polynomial.legendre.legval(2 * model.x, coefficients[:terms])
    for strength, line in zip(coefficients[terms:], model.neighbour_lines(width), strict=False):
        background += strength * line
    return background


def _sweep(frequency: ArrayLike, s: ArrayLike) -> tuple[Floats, NDArray[Any]]:
    """The caller's frequencies and response, checked, and in order of frequency."""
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


def _measured_and_fit(
    x: ArrayLike, fit_x: ArrayLike, y: ArrayLike, fit_y: ArrayLike
) -> list[Curve]:
    return [Curve("measured", x, y, "points"), Curve("fit", fit_x, fit_y)]
