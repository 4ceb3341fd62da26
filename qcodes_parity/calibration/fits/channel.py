"""One channel's informative quadrature, levels and tau, from records of known parity."""

import math
from typing import Any

import numpy as np
import pydantic
from numpy.typing import ArrayLike, NDArray

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._model.channel import ChannelCalibration, channel_quantities
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.units import format_quantity
from qcodes_parity._util.validation import finite, positive
from qcodes_parity.calibration.fits.mixing import best_quadrature, short_covariance
from qcodes_parity.calibration.fits.noise import Noise, integrated_noise
from qcodes_parity.calibration.fits.spurs import find_tones, without_tones
from qcodes_parity.calibration.fits.statistics import (
    binned,
    mean_with_error,
    pieces,
    refuse_pile_up,
    screened_sums,
)
from qcodes_parity.errors import FitError
from qcodes_parity.results import Check, Quantity, Result, Summary

_MIN_RECORDS = 8
_MAX_SCREENINGS = 6
_COVARIANCE_SAMPLES = 8
_MIN_SIGNIFICANCE = 5.0
# A flank of 4 tau must lie this far on a level's side, in units of r, to vouch for a sample.
_FLANK_TAUS = 4
_FLANK_FLOOR = 0.3
# Among many jumps it pays to throw more samples away.
_STRICT_FLOOR = 0.8
# Excursions too short for the flanks to show leave about this share of the jumps' bias.
_SCREEN_LEAK = 0.01


class ChannelFit(Result, ChannelCalibration):
    """A `ChannelCalibration` with the checks and plots of the fit that made it."""

    checks: pydantic.SkipValidation[tuple[Check, ...]]
    panels: Any = pydantic.Field(exclude=True)

    def summary(self) -> Summary:
        return Summary("Channel fit", channel_quantities(self), self.checks, self.panels)


def fit_channel(even: ArrayLike, odd: ArrayLike, *, dt: float) -> ChannelFit:
    """Calibrate one channel from settled `(shots, n)` records of each parity, real or complex.

    Natural jumps and failed preparations are kept out of the levels and tau, as far as the records
    are long enough (some 10 tau) to show them. Spurs are named in a check, and kept out of tau.

    Args:
        even: Records with an even parity, in any unit.
        odd: Those with an odd parity, in the same unit.
        dt: Time between samples, in seconds.

    Returns:
        The axis, shift and scale in that unit and tau in seconds, with standard errors.

    Raises:
        FitError: If the parities cannot be told apart, or the digitizer was clipping.

    Example:
        >>> even, odd = np.random.default_rng(0).normal([[[130]], [[70]]], 95, (2, 500, 200))
        >>> fit = fit_channel(even, odd, dt=10e-9)
        >>> round(fit.shift), round(fit.scale), round(fit.tau, 8)
        (100, 30, 1e-07)
    """
    dt = positive("dt", dt)
    records = [_records("even", even), _records("odd", odd)]
    is_complex = np.iscomplexobj(records[0])
    if is_complex != np.iscomplexobj(records[1]):
        raise ValueError("even and odd must both be real or both be complex")
    tones = find_tones(np.concatenate([x[:, : min(map(_length, records))] for x in records]))
    cleaned = [without_tones(x, tones) for x in records]
    starts = _telling_starts(cleaned)
    is_mixed = starts[0].shape != records[0].shape
    difference = complex(starts[0].mean() - starts[1].mean())
    axis = difference / abs(difference) if difference else 1 + 0j
    if is_complex and records[0].shape[1] > 1:
        axis = best_quadrature(*short_covariance(cleaned[0][..., None], _COVARIANCE_SAMPLES), axis)
        difference = axis * (difference / axis).real
    turn = axis.conjugate() if is_complex else axis.real
    along = [(x * turn).real for x in cleaned]
    with_tones = [(x * turn).real for x in records] if tones else along
    levels = np.array([_plain_level((x * axis.conjugate()).real) for x in starts])
    if not abs(difference) > _MIN_SIGNIFICANCE * math.hypot(*levels[:, 1]):
        raise FitError(
            "even and odd parity are indistinguishable: their means differ by "
            f"{Quantity(abs(difference), math.hypot(*levels[:, 1]))}; "
            "check the pump and flux, or take more shots"
        )
    if not max(np.ptp(x) for x in along) > 1e-9 * abs(difference):
        raise FitError("the records hold no noise, so they have no tau")
    across = [_plain_level((x * axis.conjugate()).imag)[1] for x in starts] if is_complex else []
    kept = [_without_outliers(x) for x in with_tones]
    noise = integrated_noise(*kept, tones=tones)
    checks = []
    if noise.has_background or is_mixed:
        if is_complex:  # decay carries the means sideways, to where the ground state lies
            halves = np.array([[h.mean() for h in np.array_split(x, 2, axis=1)] for x in starts])
            across.append(np.diff((halves[0] - halves[1]) * axis.conjugate())[0].imag / 2)
        guess = _levels_from_spread(along, noise) if is_mixed else _early_levels(along)
        refined = screened_levels(along[0], along[1], guess, noise)
        if is_mixed and refined is not None:
            refined = screened_levels(along[0], along[1], refined, noise, _STRICT_FLOOR)
        screened = refined is not None
        if is_mixed and not screened:
            raise FitError(
                "the qubits decay too fast for this tau to show the levels; raise the power"
            )
        if refined is not None:
            leak = _SCREEN_LEAK * (refined - levels)[:, 0]
            levels = np.column_stack([refined[:, 0], np.hypot(refined[:, 1], leak)])
        detail = "kept out of the levels" if screened else "too short a record to screen them out"
        checks.append(Check("jumps", screened, f"jumps or drift seen; {detail}", required=False))
    else:
        levels = np.array([_plain_level(x) for x in kept])
    channel = from_levels(
        levels, noise, dt, axis, is_complex, math.hypot(*across) / abs(difference)
    )
    checks = [*noise.checks(dt, channel.tau), *checks]
    if tones:
        named = ", ".join(format_quantity(float(f"{tone / dt:.4g}"), "Hz") for tone in tones)
        checks.append(Check("no_spurs", False, f"kept out of tau: {named}", required=False))
    return with_plots(channel, checks, [(x - channel.shift) / channel.scale for x in along], dt)


def with_plots(
    channel: ChannelCalibration, checks: list[Check], r: list[Floats], dt: float
) -> ChannelFit:
    """`r` holds normalised records that were prepared even, then those prepared odd."""
    panels = (_histogram(r, channel.tau, dt), _averaging(r, channel.tau, dt))
    return ChannelFit(**dict(channel), checks=tuple(checks), panels=panels)


def _length(records: NDArray[Any]) -> int:
    return records.shape[1]


def _telling_starts(records: list[NDArray[Any]]) -> list[NDArray[Any]]:
    """The whole records; or only their starts, where decay has mixed the parities by the end."""

    def contrast(parts: list[NDArray[Any]]) -> tuple[float, float]:
        means = [x.mean(axis=1) for x in parts]
        error = math.sqrt(sum(m.var() / len(m) for m in means))
        return abs(means[0].mean() - means[1].mean()), error

    whole = contrast(records)[0]
    for share in (4, 8, 16):
        starts = [x[:, : max(x.shape[1] // share, 2)] for x in records]
        early, error = contrast(starts)
        if early > max(2 * whole, 1.5 * whole + 3 * error):
            return starts
    return records


def _levels_from_spread(records: list[Floats], noise: Noise) -> Floats:
    """A first guess for records that all jump between both levels, from what is not noise."""
    size = min(4 * noise.window, *(x.shape[1] for x in records))
    means = np.concatenate([binned(x, size, axis=1).ravel() for x in records])
    spread = math.sqrt(max(means.var() - noise.density / size, 0.01 * means.var()))
    return np.array([[means.mean() + spread, 0], [means.mean() - spread, 0]])


def screened_levels(
    even: Floats, odd: Floats, levels: Floats, noise: Noise, floor: float = _FLANK_FLOOR
) -> Floats | None:
    """Refine rows of (level, error) with only those samples that lie between quiet flanks."""
    for _ in range(_MAX_SCREENINGS):
        shift = levels[:, 0].mean()
        scale = (levels[0, 0] - levels[1, 0]) / 2
        refined = []
        for x, sign in ((even, 1), (odd, -1)):
            room = (x.shape[1] - 2 * noise.window) // 3
            flank = min(math.ceil(_FLANK_TAUS * noise.density / scale**2), room)
            if flank < max(noise.density / scale**2, 1):
                return None
            sums, counts = screened_sums((x - shift) * (sign / scale), noise.window, flank, floor).T
            if np.count_nonzero(counts) < _MIN_RECORDS:
                return None
            mean, error = mean_with_error(sums, counts)
            refined.append((shift + sign * scale * mean, scale * error))
        before = levels
        levels = np.array(refined)
        if np.all(abs(levels - before)[:, 0] < 0.03 * scale):
            break
    return levels


def _early_levels(records: list[Floats]) -> Floats:
    """The levels before most jumps: over as short a start as gives them to 5 %."""
    for share in (64, 16, 4, 1):
        levels = np.array([_plain_level(x[:, : max(x.shape[1] // share, 1)]) for x in records])
        if levels[0, 0] - levels[1, 0] > 20 * math.hypot(*levels[:, 1]):
            break
    return levels


def from_levels(
    levels: Floats, noise: Noise, dt: float, axis: complex, is_complex: bool, angle_error: float
) -> ChannelCalibration:
    scale = (levels[0, 0] - levels[1, 0]) / 2
    error = math.hypot(*levels[:, 1]) / 2
    if not (scale > 0 and noise.density > 2 * noise.error):
        raise FitError("too few samples to measure the noise at low frequency, and so tau")
    tau = noise.density * dt / scale**2
    return ChannelCalibration(
        angle=math.atan2(axis.imag, axis.real),
        angle_error=angle_error,
        shift=levels[:, 0].mean(),
        shift_error=error,
        scale=scale,
        scale_error=error,
        tau=tau,
        tau_error=tau * math.hypot(noise.error / noise.density, 2 * error / scale),
        is_complex=is_complex,
        noise_filter=noise.predictor(),
    )


def _records(name: str, value: ArrayLike) -> NDArray[Any]:
    records = finite(name, value)
    if records.ndim != 2 or records.size == 0:
        raise ValueError(f"{name} must have shape (shots, n), got shape {records.shape}")
    refuse_pile_up(name, records)
    records = pieces(records.astype(np.result_type(records, float), copy=False))
    if len(records) < _MIN_RECORDS:
        raise FitError(f"{name} is too short: give {_MIN_RECORDS} shots or 256 samples at least")
    return records


def _plain_level(x: Floats) -> tuple[float, float]:
    return mean_with_error(x.mean(axis=1), np.ones(len(x)))


def _without_outliers(x: Floats) -> Floats:
    """Drop records whose mean is far out; what jumps remain are slight."""
    distance = abs(x.mean(axis=1) - np.median(x.mean(axis=1)))
    spread = 1.4826 * np.median(distance) * (1 + 8 / len(x))
    return x[distance <= 5 * spread] if spread else x


def _histogram(r: list[Floats], tau: float, dt: float) -> Panel:
    size = min(max(round(4 * tau / dt), 1), *(x.shape[1] for x in r))
    width = math.sqrt(tau / (size * dt))
    edges = np.linspace(-1 - 4 * width, 1 + 4 * width, 61)
    centres = binned(edges.repeat(2)[1:-1], 2)
    curves = []
    for colour, (name, x, level) in enumerate(zip(("even", "odd"), r, (1, -1), strict=True)):
        density = np.histogram(binned(x, size, axis=1), edges, density=True)[0]
        gaussian = np.exp(-(((centres - level) / width) ** 2) / 2) / (width * math.tau**0.5)
        curves.append(Curve(f"prepared {name}", centres, density, "points", colour=colour))
        curves.append(Curve("without jumps" if colour else "", centres, gaussian, colour=colour))
    return Panel("Levels", f"mean of r over {size * dt * 1e6:.3g} µs", "density", curves)


def _averaging(r: list[Floats], tau: float, dt: float) -> Panel:
    x = r[0][:: max(r[0].size // 500_000, 1)]
    sizes = np.unique(np.geomspace(1, x.shape[1], 12).astype(int))
    spread = [binned(x, size, axis=1).var() * size * dt * 1e9 for size in sizes]
    times = sizes * dt * 1e6
    curves = [
        Curve("even records, jumps included", times, spread, "points"),
        Curve("τ", times, np.full(len(times), tau * 1e9), "dashed"),
    ]
    return Panel("Integrated noise", "T (µs)", "T · Var(mean of r) (ns)", curves, log="xy")
