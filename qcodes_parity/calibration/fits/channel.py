"""One channel's informative quadrature, levels and tau, from records of known parity.

Throughout, a list of records holds the even ones and then the odd ones. `levels` is a 2 x 2 array
with a row for each parity in that order, which holds the level and its standard error.
"""

import math
from typing import Any

import numpy as np
import pydantic
from numpy.typing import ArrayLike, NDArray

from qcodes_parity._model.channel import ChannelCalibration, channel_quantities
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.units import format_quantity
from qcodes_parity._util.validation import finite, positive
from qcodes_parity.calibration.fits.channel_panels import channel_panels
from qcodes_parity.calibration.fits.mixing import best_quadrature, short_covariance
from qcodes_parity.calibration.fits.noise import Noise, integrated_noise
from qcodes_parity.calibration.fits.spurs import find_tones, without_tones
from qcodes_parity.calibration.fits.statistics import (
    SIGMA_OVER_MEDIAN_DEVIATION,
    binned,
    mean_with_error,
    pieces,
    refuse_pile_up,
    screened_sums,
)
from qcodes_parity.errors import FitError
from qcodes_parity.results import Check, Quantity, Result, Summary

# Errors come from the scatter of the records, and this many give them to 27 %.
_MIN_RECORDS = 8
# The parities must differ by this many standard errors, which gives the scale to 20 %.
MIN_CONTRAST_SIGNIFICANCE = 5.0
# The noise's shape in the IQ plane is measured in bins of this many samples. A choice: longer bins
# outlast more of an amplifier's memory, and hold more jumps.
COVARIANCE_SAMPLES = 8

# A sample counts towards a level only if its flanks show that level. The mean over a flank of 4 tau
# has a noise of 1/2 in r. The flank must then lie above the floor, which passes 92 % of the flanks
# on the right level and 0.5 % of those on the wrong one.
_FLANK_TAUS = 4
_FLANK_FLOOR = 0.3
# Among many jumps it pays to throw more samples away. This floor passes 66 % and 0.02 %.
_STRICT_FLOOR = 0.8
# Spells too short for the flanks to show leave some of the jumps' bias in the levels. This share of
# the bias is an allowance for that, which is added to their errors.
_SCREEN_LEAK = 0.01
# The screening is repeated until the levels move by less than this, in r, or for so many rounds. A
# choice: such a change hardly alters which samples pass a flank with a noise of 1/2.
_SETTLED_LEVELS = 0.03
_MAX_SCREENINGS = 6
# Noise alone puts one record in 1.7 million this many standard deviations out.
_OUTLIER_DEVIATIONS = 5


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
        odd: Records with an odd parity, in the same unit.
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
    length = min(x.shape[1] for x in records)
    tones = find_tones(np.concatenate([x[:, :length] for x in records]))
    cleaned = [without_tones(x, tones) for x in records]
    starts = _unmixed_starts(cleaned)
    is_mixed = starts[0].shape != records[0].shape

    axis, contrast = _axis_and_contrast(cleaned, starts)
    turn = axis.conjugate() if is_complex else axis.real
    along = [(x * turn).real for x in cleaned]
    turned_starts = [x * axis.conjugate() for x in starts]
    levels = np.array([_plain_level(x.real) for x in turned_starts])
    _require_contrast_and_noise(contrast, levels, along)
    errors_across = [_plain_level(x.imag)[1] for x in turned_starts] if is_complex else []

    # The tones stay in for the noise, which takes them out of the autocovariance instead.
    with_tones = [(x * turn).real for x in records] if tones else along
    kept = [_without_outliers(x) for x in with_tones]
    noise = integrated_noise(*kept, tones=tones)
    checks = []
    if noise.has_background or is_mixed:
        if is_complex:
            errors_across.append(_sideways_drift(starts, axis))
        levels, check = _levels_without_jumps(along, levels, noise, is_mixed)
        checks.append(check)
    else:
        levels = np.array([_plain_level(x) for x in kept])

    angle_error = math.hypot(*errors_across) / contrast
    channel = from_levels(levels, noise, dt, axis, is_complex, angle_error)
    checks = [*noise.checks(dt, channel.tau), *checks]
    if tones:
        named = ", ".join(format_quantity(float(f"{tone / dt:.4g}"), "Hz") for tone in tones)
        checks.append(Check("no_spurs", False, f"kept out of tau: {named}", required=False))
    return with_plots(channel, checks, [(x - channel.shift) / channel.scale for x in along], dt)


def with_plots(
    channel: ChannelCalibration, checks: list[Check], r: list[Floats], dt: float
) -> ChannelFit:
    """Add checks and plots to a calibration. `r` holds the even records, then the odd ones."""
    panels = channel_panels(r, channel.tau, dt)
    return ChannelFit(**dict(channel), checks=tuple(checks), panels=panels)


def _unmixed_starts(records: list[NDArray[Any]]) -> list[NDArray[Any]]:
    """The even and the odd records; or only their starts, if decay mixes them by the end."""

    def contrast(parts: list[NDArray[Any]]) -> tuple[float, float]:
        even, odd = (x.mean(axis=1) for x in parts)
        error = math.sqrt(sum(means.var() / len(means) for means in (even, odd)))
        return abs(even.mean() - odd.mean()), error

    whole = contrast(records)[0]
    for divisor in (4, 8, 16):
        starts = [x[:, : max(x.shape[1] // divisor, 2)] for x in records]
        early, error = contrast(starts)
        # A quarter of a record has twice the noise, so it must show twice the contrast, and must
        # not owe that to chance.
        if early > max(2 * whole, 1.5 * whole + 3 * error):
            return starts
    return records


def _axis_and_contrast(
    records: list[NDArray[Any]], starts: list[NDArray[Any]]
) -> tuple[complex, float]:
    """The best quadrature, pointing from odd to even, and the distance of the means along it."""
    difference = complex(starts[0].mean() - starts[1].mean())
    axis = difference / abs(difference) if difference else 1 + 0j
    even = records[0]
    if np.iscomplexobj(even) and even.shape[1] > 1:
        axis = best_quadrature(*short_covariance(even[..., None], COVARIANCE_SAMPLES), axis)
        difference = axis * (difference / axis).real
    return axis, abs(difference)


def _require_contrast_and_noise(contrast: float, levels: Floats, records: list[Floats]) -> None:
    error = math.hypot(*levels[:, 1])
    if not contrast > MIN_CONTRAST_SIGNIFICANCE * error:
        raise FitError(
            "even and odd parity are indistinguishable: their means differ by "
            f"{Quantity(contrast, error)}; check the pump and flux, or take more shots"
        )
    if not max(np.ptp(x) for x in records) > 1e-9 * contrast:  # no more than rounding leaves
        raise FitError("the records hold no noise, so they have no tau")


def _sideways_drift(starts: list[NDArray[Any]], axis: complex) -> float:
    """Half of how far the contrast moves across the axis, from the first half to the second.

    Decay carries the means sideways, to where the ground state lies, which makes the angle unsure.
    """

    def means_of_halves(records: NDArray[Any]) -> NDArray[Any]:
        return np.array([half.mean() for half in np.array_split(records, 2, axis=1)])

    contrasts = means_of_halves(starts[0]) - means_of_halves(starts[1])
    return np.diff(contrasts * axis.conjugate())[0].imag / 2


def _levels_without_jumps(
    records: list[Floats], plain_levels: Floats, noise: Noise, is_mixed: bool
) -> tuple[Floats, Check]:
    """The screened levels, or the plain ones if the records are too short; and which they are."""
    even, odd = records
    guess = _levels_from_spread(records, noise) if is_mixed else _early_levels(records)
    screened = screened_levels(even, odd, guess, noise)
    if is_mixed and screened is not None:
        screened = screened_levels(even, odd, screened, noise, _STRICT_FLOOR)
    if screened is None:
        if is_mixed:
            raise FitError(
                "the qubits decay too fast for this tau to show the levels; raise the power"
            )
        detail = "jumps or drift seen; too short a record to screen them out"
        return plain_levels, Check("jumps", False, detail, required=False)
    leak = _SCREEN_LEAK * (screened - plain_levels)[:, 0]
    levels = np.column_stack([screened[:, 0], np.hypot(screened[:, 1], leak)])
    detail = "jumps or drift seen; kept out of the levels"
    return levels, Check("jumps", True, detail, required=False)


def _levels_from_spread(records: list[Floats], noise: Noise) -> Floats:
    """A first guess of the levels, for records that all jump between both.

    The variance that noise does not explain is put down to two levels on either side of the mean.
    """
    # The bins outlast the noise's memory. The floor keeps the levels apart if noise explains all.
    size = min(4 * noise.window, *(x.shape[1] for x in records))
    means = np.concatenate([binned(x, size, axis=1).ravel() for x in records])
    spread = math.sqrt(max(means.var() - noise.density / size, 0.01 * means.var()))
    return np.array([[means.mean() + spread, 0], [means.mean() - spread, 0]])


def screened_levels(
    even: Floats, odd: Floats, levels: Floats, noise: Noise, floor: float = _FLANK_FLOOR
) -> Floats | None:
    """Refine `levels` with only those samples whose two flanks show the prepared parity.

    Returns:
        None if the records are too short for flanks of one tau, or too few of them pass.
    """
    for _ in range(_MAX_SCREENINGS):
        shift = levels[:, 0].mean()
        scale = (levels[0, 0] - levels[1, 0]) / 2
        tau = noise.density / scale**2  # in samples
        refined = []
        for x, sign in ((even, 1), (odd, -1)):
            # The two flanks must leave a third of the record to be measured.
            room = (x.shape[1] - 2 * noise.window) // 3
            flank = min(math.ceil(_FLANK_TAUS * noise.density / scale**2), room)
            if flank < max(tau, 1):
                return None
            sums, counts = screened_sums((x - shift) * (sign / scale), noise.window, flank, floor).T
            if np.count_nonzero(counts) < _MIN_RECORDS:
                return None
            mean, error = mean_with_error(sums, counts)
            refined.append((shift + sign * scale * mean, scale * error))
        before = levels
        levels = np.array(refined)
        if np.all(abs(levels - before)[:, 0] < _SETTLED_LEVELS * scale):
            break
    return levels


def _early_levels(records: list[Floats]) -> Floats:
    """A first guess of the levels, from as short a start as gives their distance to 5 %."""
    for divisor in (64, 16, 4, 1):
        levels = np.array([_plain_level(x[:, : max(x.shape[1] // divisor, 1)]) for x in records])
        if levels[0, 0] - levels[1, 0] > 20 * math.hypot(*levels[:, 1]):
            break
    return levels


def from_levels(
    levels: Floats, noise: Noise, dt: float, axis: complex, is_complex: bool, angle_error: float
) -> ChannelCalibration:
    """The calibration that follows from the two `levels` along `axis`, and from their noise."""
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
    """The caller's records, checked, and cut into pieces if they are few or long."""
    records = finite(name, value)
    if records.ndim != 2 or records.size == 0:
        raise ValueError(f"{name} must have shape (shots, n), got shape {records.shape}")
    refuse_pile_up(name, records)
    records = pieces(records.astype(np.result_type(records, float), copy=False))
    if len(records) < _MIN_RECORDS:
        raise FitError(f"{name} is too short: give {_MIN_RECORDS} shots or 256 samples at least")
    return records


def _plain_level(x: Floats) -> tuple[float, float]:
    """The mean of all `(records, n)` samples, jumps included, and its standard error."""
    return mean_with_error(x.mean(axis=1), np.ones(len(x)))


def _without_outliers(x: Floats) -> Floats:
    """Drop records whose mean is far out; what jumps remain are slight."""
    distance = abs(x.mean(axis=1) - np.median(x.mean(axis=1)))
    # The median of few records is unsure, so the spread is widened for them.
    spread = SIGMA_OVER_MEDIAN_DEVIATION * np.median(distance) * (1 + 8 / len(x))
    return x[distance <= _OUTLIER_DEVIATIONS * spread] if spread else x
