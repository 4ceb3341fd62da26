"""A SQUID's sweet spot and period, from how a spectral line moves with its bias."""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import least_squares

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.validation import finite
from qcodes_parity.calibration.fits.resonator import Geometry, fit_resonator
from qcodes_parity.errors import FitError
from qcodes_parity.results import Cell, Check, Quantity, Result, Summary

# The plainest curve has 5 free numbers, and this leaves 3 points to show its errors.
_MIN_POINTS = 8
# A third harmonic is fitted from this many biases. A choice: with fewer it would follow the noise.
_POINTS_FOR_THREE_HARMONICS = 14
# A period is fitted only if the sweep covers this share of it. A choice: on a shorter sweep a
# change of the period looks like a change of the harmonics.
_LEAST_COVERAGE = 0.8
# The curve may leave this share of the line's variance unexplained. A choice: more would accept
# noisier maps, and more often a line that only drifts.
_MOST_UNEXPLAINED = 0.05
# The straightness of a response is 1 along a line in the IQ plane, and near 0 round a circle. A
# choice between the two, with room for noise.
_LEAST_STRAIGHTNESS = 0.8
# The first guess tries this many periods across the sweep, and more in these steps. A step moves
# the sweep's far end by 7 degrees, which the fit then easily corrects.
_FEWEST_CYCLES = 0.2
_CYCLE_STEP = 0.02
# A jump counts at this many standard errors, which noise gives in about 1 of 200 maps of 21 points.
_JUMP_IN_ERRORS = 5
_LEAST_FREEDOM_TO_SEE_A_JUMP = 8  # with less, the noise itself is too poorly known


@dataclass(frozen=True, repr=False, eq=False)
class FluxFit(Result):
    """How a line's frequency follows a flux bias.

    Biases are in the unit they were given in, and frequencies in Hz. Errors are standard errors.

    Attributes:
        sweet_spot: The bias nearest zero at which the line is highest.
        period: The bias of one flux quantum; NaN if the sweep covers too little of one.
        frequency: The line's frequency at the sweet spot.
        bias: The biases that were fitted.
        line: The line's frequency at each of those.
    """

    sweet_spot: float
    sweet_spot_error: float
    period: float
    period_error: float
    frequency: float
    bias: Floats
    line: Floats
    _cycle: float  # the period of the fitted curve, even where `period` is not known
    _harmonics: int
    _image: tuple[ArrayLike, ArrayLike, ArrayLike] | None = None

    def interpolate(self, values: Floats, at: ArrayLike) -> Floats:
        """Fit `values`, one for each of `bias`, with this symmetry and period; evaluate `at`."""
        shape = (self.sweet_spot, self._cycle, self._harmonics)
        weights = np.linalg.lstsq(_basis(self.bias, *shape), values)[0]
        return _basis(np.asarray(at, float), *shape) @ weights

    def summary(self) -> Summary:
        values: dict[str, Cell] = {
            "sweet_spot": Quantity(self.sweet_spot, self.sweet_spot_error),
            "period": Quantity(self.period, self.period_error),
            "frequency": Quantity(self.frequency, unit="Hz"),
        }
        resolved = math.isfinite(self.period)
        detail = f"the sweep covers {'enough' if resolved else 'too little'} of a flux period"
        fine = np.linspace(self.bias.min(), self.bias.max(), 200)
        curves = [
            Curve("line", self.bias, self.line / 1e6, "points", colour=3),
            Curve("fit", fine, self.interpolate(self.line, fine) / 1e6, colour=1),
        ]
        panel = Panel("Flux map", "bias", "frequency (MHz)", curves, self._image)
        return Summary("Flux fit", values, [Check("period", resolved, detail, False)], [panel])


def fit_flux_map(
    bias: ArrayLike, frequency: ArrayLike, response: ArrayLike, *, geometry: Geometry = "notch"
) -> FluxFit:
    """Follow one line, of a resonator or a qubit, through a map, and fit it as `fit_flux` does.

    Args:
        bias: `(biases,)`, in any unit.
        frequency: `(frequencies,)`, in Hz.
        response: `(biases, frequencies)`, complex or a magnitude. Rows that are NaN or show no line
            are left out.
        geometry: As for `fit_resonator`.

    Returns:
        The sweet spot and the period in the unit of `bias`, with standard errors.

    Raises:
        FitError: If too few rows show a line, or it has no top within the sweep.
    """
    biases = finite("bias", bias)
    sweep = finite("frequency", frequency)
    rows = np.asarray(response)
    if rows.shape != (biases.size, sweep.size):
        raise ValueError(f"response must have shape {biases.size, sweep.size}, got {rows.shape}")
    line = np.full(len(rows), np.nan)
    taken = np.isfinite(rows).all(axis=1)
    if np.iscomplexobj(rows) and taken.any():
        rows = _projected_if_straight(rows, taken)
    for k in np.flatnonzero(taken):
        with contextlib.suppress(FitError):
            line[k] = fit_resonator(sweep, rows[k], geometry=geometry).frequency
    seen = np.isfinite(line)
    return replace(fit_flux(biases[seen], line[seen]), _image=(biases, sweep / 1e6, abs(rows).T))


def _projected_if_straight(rows: NDArray[Any], taken: NDArray[np.bool_]) -> NDArray[Any]:
    """Turn a complex map into magnitudes if it shows a qubit's line, and else leave it as it is.

    A qubit moves the response to and fro along one direction, where a resonator moves it round a
    circle. Each row then becomes its position along that direction, with the peak upwards.
    """
    moved = rows - (np.median(rows.real, axis=1) + 1j * np.median(rows.imag, axis=1))[:, None]
    # Neighbouring points share the line but not the noise. On a circle the squares cancel.
    squares = np.sum(moved[:, 1:] * moved[:, :-1], axis=1)
    powers = np.sum(moved[:, 1:] * moved[:, :-1].conj(), axis=1).real
    if abs(squares[taken]).sum() < _LEAST_STRAIGHTNESS * powers[taken].sum():
        return rows
    along = (moved * np.exp(-0.5j * np.angle(squares))[:, None]).real
    along *= np.sign(np.sum(along**3, axis=1, keepdims=True))
    # Magnitudes must be positive. On so high an offset, their squares keep nearly the line's shape.
    return along + 4 * abs(along[taken]).max()


def fit_flux(bias: ArrayLike, frequency: ArrayLike) -> FluxFit:
    """Fit a line's frequency at each bias with a curve that is periodic and even about its top.

    Args:
        bias: `(n,)`, in any unit.
        frequency: `(n,)`, in Hz.

    Returns:
        The sweet spot and the period in the unit of `bias`, with standard errors.

    Raises:
        FitError: If the line does not move with the bias, or has no top within the sweep.
    """
    x = finite("bias", bias).astype(float)
    line = finite("frequency", frequency).astype(float)
    if x.ndim != 1 or x.shape != line.shape:
        raise ValueError(f"bias and frequency must be alike, got shapes {x.shape}, {line.shape}")
    if len(np.unique(x)) < _MIN_POINTS:
        raise FitError(f"a line was found at {len(x)} biases, but {_MIN_POINTS} are needed")
    span = np.ptp(x)
    y = (line - line.mean()) / (line.std() or 1.0)
    top, cycle = _best_cosine(x, y)
    covered = span > _LEAST_COVERAGE * cycle
    harmonics = 3 if len(x) >= _POINTS_FOR_THREE_HARMONICS and covered else 2

    def residuals(trial: Floats) -> Floats:
        basis = _basis(x, trial[0], trial[1] if covered else cycle, harmonics)
        return basis @ np.linalg.lstsq(basis, y)[0] - y

    fit = least_squares(residuals, [top, cycle] if covered else [top], x_scale=span)
    freedom = len(x) - len(fit.x) - harmonics - 1
    if 2 * fit.cost / freedom > _MOST_UNEXPLAINED:
        raise FitError(
            "the line does not follow the bias periodically; is the flux line connected?"
        )
    errors = np.sqrt(np.diag(np.linalg.pinv(fit.jac.T @ fit.jac)) * 2 * fit.cost / freedom)
    sweet_spot = fit.x[0]
    if not x.min() <= sweet_spot <= x.max():
        raise FitError(f"no sweet spot lies between the biases {x.min():g} and {x.max():g}")
    cycle = fit.x[1] if covered else cycle
    has_period = covered and span > _LEAST_COVERAGE * cycle
    result = FluxFit(
        sweet_spot=sweet_spot,
        sweet_spot_error=errors[0],
        period=cycle if has_period else math.nan,
        period_error=errors[1] if has_period else math.nan,
        frequency=0.0,
        bias=x,
        line=line,
        _cycle=cycle,
        _harmonics=harmonics,
    )
    return replace(result, frequency=float(result.interpolate(line, [sweet_spot])[0]))


def unexplained_share(fit: FluxFit) -> float:
    """The share of the line's variance that the fitted curve leaves."""
    return float(np.var(fit.line - fit.interpolate(fit.line, fit.bias)) / np.var(fit.line))


def find_jump(fit: FluxFit, order: NDArray[np.intp]) -> float:
    """The step in the flux, as a bias, that the fit's residuals show; 0 if they show none.

    A small jump adds its size times the curve's slope to every point that was measured after it.

    Args:
        order: The indices of the fitted points, in the order in which they were measured.
    """
    bias = fit.bias[order]
    line = fit.line[order] - fit.line.mean()
    nudge = 1e-4 * np.ptp(bias)
    above, below = (fit.interpolate(fit.line, bias + side * nudge) for side in (1, -1))
    slope = (above - below) / (2 * nudge)
    # A change of the sweet spot adds the slope too, and one of the period the slope times the bias.
    shape = (fit.sweet_spot, fit._cycle, fit._harmonics)  # noqa: SLF001  # of this module's class
    without_a_jump = np.column_stack([_basis(bias, *shape), slope, slope * bias])
    freedom = len(bias) - without_a_jump.shape[1] - 1
    if freedom < _LEAST_FREEDOM_TO_SEE_A_JUMP:
        return 0.0
    orthonormal, _ = np.linalg.qr(without_a_jump)
    jumps = np.tril(np.ones((len(bias), len(bias))))[:, 1:] * slope[:, None]
    jumps -= orthonormal @ (orthonormal.T @ jumps)
    residuals = line - orthonormal @ (orthonormal.T @ line)
    norms = np.sum(jumps**2, axis=0) + np.finfo(float).tiny
    sizes = residuals @ jumps / norms
    explained = sizes**2 * norms
    best = int(explained.argmax())
    variance = (residuals @ residuals - explained[best]) / freedom
    return float(sizes[best]) if explained[best] > _JUMP_IN_ERRORS**2 * variance else 0.0


def _basis(x: Floats, top: float, cycle: float, harmonics: int) -> Floats:
    """A constant and the cosines that are even about `top` and repeat after `cycle`, as columns."""
    return np.cos(2 * np.pi * np.outer((x - top) / cycle, np.arange(harmonics + 1)))


def _best_cosine(x: Floats, y: Floats) -> tuple[float, float]:
    """A first guess of the sweet spot and the period, from the single cosine that fits best."""
    span = np.ptp(x)
    best = (math.inf, 0.0, 1.0)  # the sum of squares, a top and the period
    gaps = np.diff(np.unique(x))
    # Even steps cannot tell a period from its aliases; uneven ones can, far beyond that limit.
    # That takes enough steps, which differ by a fifth. The numbers are choices: a search of shorter
    # periods finds more of the true ones, and more aliases.
    is_uneven = gaps.std() > 0.2 * gaps.mean() and len(gaps) > 14
    points_in_a_period = 1.5 if is_uneven else 3
    for cycles in np.arange(_FEWEST_CYCLES, (len(gaps) + 1) / points_in_a_period, _CYCLE_STEP):
        angle = 2 * np.pi * cycles * x / span
        basis = np.column_stack([np.ones_like(x), np.cos(angle), np.sin(angle)])
        weights = np.linalg.lstsq(basis, y)[0]
        top = math.atan2(weights[2], weights[1]) / (2 * np.pi) * span / cycles
        best = min(best, (float(np.sum((basis @ weights - y) ** 2)), top, span / cycles))
    _, top, cycle = best
    # Of the cosine's tops, prefer those within the sweep, and of these the one nearest zero bias.
    tops = top + cycle * (round((x.mean() - top) / cycle) + np.arange(-len(x), len(x)))
    outside = abs(tops - tops.clip(x.min(), x.max()))
    return min(zip(outside, abs(tops), tops, strict=True))[2], cycle
