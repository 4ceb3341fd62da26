"""Both channels' calibrations at once, from settled records of all eight prepared states.

Unlike `fit_channel`, this sees crosstalk, noise that the channels share, and levels that differ
between states of one parity. `k` is a channel's index: 0 for 12, and 1 for 23.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from qcodes_parity._model.parts import Landmarks, Unmixing
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits import mixing
from qcodes_parity.calibration.fits.channel import (
    MIN_CONTRAST_SIGNIFICANCE,
    ChannelFit,
    from_levels,
    with_plots,
)
from qcodes_parity.calibration.fits.crosstalk import fit_crosstalk, in_coarse_bins
from qcodes_parity.calibration.fits.noise import Noise, integrated_noise
from qcodes_parity.calibration.fits.screening import (
    GROUND_STATES,
    ODD_STATES,
    PARITY,
    Place,
    Screen,
)
from qcodes_parity.calibration.fits.spurs import without_tones
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.errors import FitError
from qcodes_parity.results import Check, Quantity

# For each channel, the one state with its pair in 11 that no decays can mimic, as three of them
# turn 111 into 000.
_PAIR_IN_11 = (0b110, 0b011)
# The level of 11 is used only if the contrast is this many times its error; otherwise that of 00
# stands in. A choice: less would let a short-lived 11 spoil the scale.
_CONTRAST_OVER_ERROR_OF_11 = 30
# How many qubits of each channel's pair are excited, `(8 states, 2 channels)`.
_EXCITATIONS = np.array(
    [[(state >> 1).bit_count(), (state & 0b011).bit_count()] for state in range(8)]
)

# Records are screened in bins of a quarter of tau, but in about 80 to 256 of them. A choice:
# shorter bins place the flanks more finely, and the work grows as the square of their number.
_BINS_IN_TAU = 4
_LEAST_BINS = 80
_MOST_BINS = 256

# With tau under so many samples, jumps can swamp the noise, but are easily seen. If the noise's
# relative error then exceeds the second number, it is also measured on the records without a jump.
# Both are choices that only decide whether that is tried, since the better result is kept.
_COARSE_TAU = 4
_SWAMPED = 0.03
# Such a record keeps its parity in every mean over this many tau, whose noise is 1/4 in r.
_STEADY_TAUS = 16
# A choice: fewer records without a jump would give too unsure an error to be compared.
_LEAST_STEADY_RECORDS = 50

# Trackers are told of the levels if one lies this far from +1 or -1, in r, on top of 4 standard
# errors. A choice: less would give them levels that differ only by chance or too little to matter.
_LEAST_DEVIATION = 0.03
_DEVIATION_SIGNIFICANCE = 4
# Crosstalk is undone from this many standard errors. With fewer, that could add as much as it
# removes.
_CROSSTALK_SIGNIFICANCE = 3
# Allowances in the errors for spells that no flank shows: a fixed one in r, and this share of the
# correction that was made for them, whose model is rough.
_SCREEN_LEAK = 0.001
_HIDDEN_DOUBT = 0.25
# So many records are plenty for a plot, and so many shots for a ratio of variances.
_PLOTTED_RECORDS = 2000
_SHOTS_TO_COMPARE_QUADRATURES = 500


class _Places(NamedTuple):
    """The levels that the screens found. The last index of each list is the channel.

    Attributes:
        states: The levels of each of the eight states.
        ground: The level of all states in which the channel's pair is 00.
        odd: The level of all states in which that pair is odd.
    """

    states: list[list[Place]]
    ground: list[Place]
    odd: list[Place]

    def pooled(self, other: "_Places") -> "_Places":
        def both_channels(new: list[Place], old: list[Place]) -> list[Place]:
            return [new[k].pooled(old[k]) for k in (0, 1)]

        return _Places(
            list(map(both_channels, self.states, other.states)),
            both_channels(self.ground, other.ground),
            both_channels(self.odd, other.odd),
        )

    def pair_levels(self, k: int) -> "_PairLevels":
        ground = self.ground[k]
        odd = self.odd[k]
        excited = self.states[0b111][k]
        is_known = excited.error < abs(ground.value - odd.value) / _CONTRAST_OVER_ERROR_OF_11
        return _PairLevels(ground, excited if is_known else ground, odd)


class _PairLevels(NamedTuple):
    """One channel's levels, with its pair of qubits in 00, in 11 and odd."""

    ground: Place
    excited: Place
    odd: Place

    @property
    def half_step(self) -> complex:
        """Half of the step from the odd level to the mean of the two even ones."""
        return (self.ground.value + self.excited.value) / 4 - self.odd.value / 2


@dataclass(frozen=True, eq=False)
class _Evidence:
    """What a fit of further shots at the same settings can build on.

    Attributes:
        unmixing: The map that undoes the crosstalk, if any was significant.
        crosstalk: The size of the crosstalk into each channel, in r.
        crosstalk_left: How much may remain after `unmixing`, in r, `(channel, along the signal or
            across it)`.
        places: The levels so far, once the records have been screened.
    """

    unmixing: Unmixing | None
    crosstalk: list[Quantity]
    crosstalk_left: Floats
    places: _Places | None = None


@dataclass(frozen=True, eq=False)
class StatesFit:
    """The two channels' calibrations, and the level of each state on each channel.

    Attributes:
        channels: The calibrations, which apply after `unmixing`.
        unmixing: The map that undoes crosstalk and cancels shared noise, if either is needed.
        places: `(8 states, 2 channels)` levels as I + iQ in codes, after `unmixing`.
        levels: The same levels in r. A level is NaN if its state never lasted.
        level_errors: The standard errors of `levels`.
        crosstalk: How far the other channel's parity moved each, in r, before `unmixing`.
        correlation: The correlation of the two channels' noise in r.
        covariance: The covariance of the noise on I12, Q12, I23 and Q23, after `unmixing`.
        evidence: What a later fit needs in order to add its shots to these.
    """

    channels: list[ChannelFit]
    unmixing: Unmixing | None
    places: Complexes
    levels: Floats
    level_errors: Floats
    crosstalk: list[Quantity]
    correlation: Quantity
    covariance: Floats
    evidence: _Evidence

    @property
    def deviations(self) -> Floats:
        """How far each level lies from +1 or -1, beyond doubt."""
        by_chance = _DEVIATION_SIGNIFICANCE * self.level_errors
        return np.nan_to_num(abs(self.levels - PARITY) - by_chance).clip(min=0)

    @property
    def used_levels(self) -> list[list[float]] | None:
        """The levels to tell the trackers of; None if +1 and -1 will do."""
        if self.deviations.max() < _LEAST_DEVIATION:
            return None
        return np.where(np.isfinite(self.levels), self.levels, PARITY).tolist()

    def landmarks(self, dark: Complexes) -> Landmarks:
        return mixing.landmarks(self.places, dark, self.channels, self.unmixing, self.covariance)

    def apply(self, raw: NDArray[Any]) -> Floats:
        """Turn `(..., 2)` raw samples into r."""
        samples = mixing.unmixed(self.unmixing, raw if self.channels[0].is_complex else raw.real)
        return np.stack([c.apply(samples[..., k]) for k, c in enumerate(self.channels)], axis=-1)


def fit_states(
    records: NDArray[Any],
    dt: float,
    tones: Sequence[Sequence[float]],
    far: NDArray[Any] | None = None,
    earlier: StatesFit | None = None,
) -> StatesFit:
    """Undo the crosstalk, screen out the jumps, and calibrate both channels.

    Args:
        records: Real or complex samples, `(shots, 8 states, n, 2)`.
        dt: Time between samples, in seconds.
        tones: Each channel's spurs, in turns per sample.
        far: More shots of the `crosstalk.FAR_STATES`, in coarse bins, to pin down the crosstalk.
        earlier: A fit at the same settings. It supplies the crosstalk instead, and its shots count
            towards the levels.

    Raises:
        FitError: If a channel cannot tell the parities apart, or the qubits decay too fast.
    """
    coarse = in_coarse_bins(records)
    for k in (0, 1):
        _require_contrast(coarse[..., k], k)
    evidence = earlier.evidence if earlier else _undoing_crosstalk(coarse, far)
    unmixing = evidence.unmixing
    records = mixing.unmixed(unmixing, records)
    coarse = mixing.unmixed(unmixing, coarse)

    resting = np.stack([without_tones(records[:, 0, :, k], tones[k]) for k in (0, 1)], axis=-1)
    screens = _screens(records, coarse, resting, tones)
    found = _places(screens, evidence.places)
    pairs = [found.pair_levels(k) for k in (0, 1)]
    halves = np.array([pair.half_step for pair in pairs])

    samples_in_tau = round(min(screen.tau for screen in screens))
    covariance, count = mixing.short_covariance(resting, samples_in_tau)
    if np.iscomplexobj(records):
        middles = np.array([pair.odd.value for pair in pairs]) + halves
        spreads = np.array([abs(pair.excited.value - pair.ground.value) / 2 for pair in pairs])
        # Noise must be shared as it arrives. What only the unmixing makes shared is mostly that of
        # a squeezed quadrature, and a tau that rested on it would not be the channel's own.
        remixing = np.linalg.inv(unmixing.matrix) if unmixing else np.eye(4)
        is_shared = mixing.borrowing_noise(
            remixing @ covariance @ remixing.T, halves, middles, spreads
        )
        if is_shared and (borrowed := mixing.borrowing_noise(covariance, halves, middles, spreads)):
            unmixing = mixing.chained(unmixing, borrowed)
            records = borrowed.apply(records)
            resting = borrowed.apply(resting)
            covariance, count = mixing.short_covariance(resting, samples_in_tau)

    channels = []
    noise_along = np.ones(2)
    for k, screen in enumerate(screens):
        own = slice(2 * k, 2 * k + 2)
        axis = mixing.best_quadrature(covariance[own, own], count, halves[k] / abs(halves[k]))
        noise_along[k] = _noise_along(records[..., k], axis)
        channel = _channel(records[..., k], k, axis, noise_along[k], pairs[k], screen, tones[k], dt)
        channels.append(_with_wider_errors(channel, evidence.crosstalk_left[k], screen.hidden))

    places = np.array([[place.value for place in row] for row in found.states])
    weights = [channel.weight for channel in channels]
    offsets = [channel.shift / channel.scale for channel in channels]
    fit = StatesFit(
        channels=channels,
        unmixing=unmixing,
        places=_with_gaps_filled(places, pairs),
        levels=(places * weights).real - offsets,
        level_errors=_level_errors(found, channels, noise_along, evidence.crosstalk_left),
        crosstalk=evidence.crosstalk,
        evidence=replace(evidence, places=found),
        correlation=Quantity(0.0),
        covariance=covariance,
    )
    r = replace(fit, unmixing=None).apply(resting)  # `resting` is unmixed already
    return replace(fit, correlation=mixing.noise_correlation(r, samples_in_tau))


def _undoing_crosstalk(coarse: Complexes, far: Complexes | None) -> _Evidence:
    shares, sizes, errors = fit_crosstalk(coarse, far)
    is_undone = sizes > _CROSSTALK_SIGNIFICANCE * errors.max(axis=1)
    return _Evidence(
        unmixing=mixing.undoing_crosstalk(shares * is_undone, coarse.mean(axis=(0, 1, 2))),
        crosstalk=[Quantity(sizes[k], errors[k].max()) for k in (0, 1)],
        crosstalk_left=np.where(is_undone[:, None], errors, np.hypot(errors, sizes[:, None] / 2)),
    )


def _screens(
    records: NDArray[Any],
    coarse: Complexes,
    resting: NDArray[Any],
    tones: Sequence[Sequence[float]],
) -> list[Screen]:
    """Screen both channels in bins of one length, so that their quiet bins can be compared."""
    screens = [
        Screen(records[..., k], coarse[..., k], resting[..., k], k, tones[k]) for k in (0, 1)
    ]
    tau = min(screen.tau for screen in screens)
    length = records.shape[2]
    size = np.clip(tau / _BINS_IN_TAU, length / _MOST_BINS + 1, length / _LEAST_BINS + 1)
    for k, screen in enumerate(screens):
        screen.choose(records[..., k], int(size), tones[k])
    return screens


def _places(screens: Sequence[Screen], earlier: _Places | None) -> _Places:
    """The levels that these screens show, pooled with any `earlier` ones."""
    quiet_on_both = screens[0].quiet & screens[1].quiet
    states = [[screen.place([state], quiet_on_both) for screen in screens] for state in range(7)]
    states.append([states[_PAIR_IN_11[k]][k] for k in (0, 1)])  # these stand in for 111
    found = _Places(
        states,
        ground=[screen.place(GROUND_STATES[k]) for k, screen in enumerate(screens)],
        odd=[screen.place(ODD_STATES[k]) for k, screen in enumerate(screens)],
    )
    if earlier is not None:
        found = found.pooled(earlier)
    for k, name in enumerate(CHANNELS):
        if not math.isfinite(found.ground[k].error + found.odd[k].error):
            raise FitError(
                f"on channel {name} the qubits decay too fast for this tau to show the levels; "
                "raise the power"
            )
    return found


def _with_gaps_filled(places: Complexes, pairs: Sequence[_PairLevels]) -> Complexes:
    """Give a state that never lasted the level of all states with as many excitations."""
    typical = np.array([[pair.ground.value, pair.odd.value, pair.excited.value] for pair in pairs])
    return np.where(np.isfinite(places), places, typical[[0, 1], _EXCITATIONS])


def _level_errors(
    found: _Places, channels: Sequence[ChannelFit], noise_along: Floats, crosstalk_left: Floats
) -> Floats:
    """The `(8 states, 2 channels)` standard errors of the levels, in r."""
    in_codes = np.array([[place.error for place in row] for row in found.states])
    statistical = in_codes * noise_along / [channel.scale for channel in channels]
    # The stand-ins for 111 have the other channel odd, where 111 has it even: a step of 2 in r.
    of_stand_ins = np.outer(np.arange(8) == 0b111, 2 * crosstalk_left[:, 0])
    return np.hypot(statistical, of_stand_ins)


def _require_contrast(coarse: Complexes, k: int) -> None:
    """Refuse a channel whose parities look alike even early on, before decay has mixed them."""
    early = coarse[:, :, : max(coarse.shape[2] // 2, 1)].mean(axis=2)
    differences = early @ PARITY[:, k] / 4  # the mean of 4 even states less that of 4 odd ones
    size = abs(differences.mean())
    error = differences.std() / math.sqrt(len(differences))
    if not size > MIN_CONTRAST_SIGNIFICANCE * error:
        raise FitError(
            f"even and odd parity are indistinguishable on channel {CHANNELS[k]}: their means "
            f"differ by {Quantity(size, error)}; check the pump and flux, or take more shots"
        )


def _noise_along(records: NDArray[Any], axis: complex) -> float:
    """One channel's noise along `axis`, over the mean of both quadratures that a `Place` gives."""
    if not np.iscomplexobj(records):
        return 1.0
    turned = records[:_SHOTS_TO_COMPARE_QUADRATURES, 0] * np.complex64(1 / axis)
    return math.sqrt(2 * turned.real.var() / turned.var())


def _channel(
    records: NDArray[Any],
    k: int,
    axis: complex,
    noise_along: float,
    places: _PairLevels,
    screen: Screen,
    tones: Sequence[float],
    dt: float,
) -> ChannelFit:
    """One channel's calibration along `axis`, from its `(shots, 8 states, n)` records."""
    is_complex = np.iscomplexobj(records)
    n = records.shape[2]
    turn = np.complex64(1 / axis) if is_complex else axis.real
    even, odd = (
        (records[:, states] * turn).real.reshape(-1, n)
        for states in (GROUND_STATES[k], ODD_STATES[k])
    )
    noise = _pooled(*(integrated_noise(x, tones=tones) for x in (even, odd[: len(even)])))
    if screen.tau < _COARSE_TAU and noise.error > _SWAMPED * noise.density:
        middle = ((places.ground.value + places.odd.value) / 2 / axis).real
        steady = _noise_without_jumps(even - middle, middle - odd, screen.tau, tones)
        noise = steady if steady and steady.error < noise.error else noise
    ground, excited, odd_level = np.array([(place.value / axis).real for place in places])
    even_level = (ground + excited) / 2
    errors = np.array([place.error for place in places])
    angle_error = math.hypot(*errors / [2, 2, 1]) / (even_level - odd_level) if is_complex else 0.0
    errors *= noise_along
    levels = np.array([(even_level, math.hypot(*errors[:2]) / 2), (odd_level, errors[2])])
    channel = from_levels(levels, noise, dt, axis, is_complex, angle_error)
    detail = "kept out of the levels" if screen.is_screened else "too short a record to screen"
    checks = [*noise.checks(dt, channel.tau), Check("jumps", screen.is_screened, detail, False)]
    shown = [without_tones(x[:_PLOTTED_RECORDS], tones) for x in (even, odd)]
    return with_plots(channel, checks, [(x - channel.shift) / channel.scale for x in shown], dt)


def _noise_without_jumps(
    even: Floats, odd: Floats, tau: float, tones: Sequence[float]
) -> Noise | None:
    """The noise of the even records that show no jump; None if those are too few.

    `even` and `odd` are both positive on their prepared level, and 0 halfway to the other. A record
    counts if its running mean stays positive, which noise alone needs 4 standard deviations to
    spoil.
    """
    length = math.ceil(_STEADY_TAUS * tau)
    stays = [uniform_filter1d(x, length, axis=1).min(axis=1) > 0 for x in (even, odd)]
    if np.count_nonzero(stays[0]) < _LEAST_STEADY_RECORDS:
        return None
    noise = integrated_noise(even[stays[0]], tones=tones)
    # Spells shorter than half the running mean go unseen. A spell of length L adds (2 L) ** 2 to
    # the integrated noise, and they come at the rate leaving * returning * dL. The error allows for
    # the integral of that.
    leaving, returning = (-math.log((x.sum() + 1) / (len(x) + 1)) / even.shape[1] for x in stays)
    doubt = 4 * leaving * returning * (length / 2) ** 3 / 3 / tau
    return replace(noise, error=math.hypot(noise.error, doubt * noise.density))


def _with_wider_errors(channel: ChannelFit, crosstalk_left: Floats, hidden: float) -> ChannelFit:
    """Add to a channel's errors what the remaining crosstalk and the hidden spells may do.

    While both parities are alike, crosstalk looks like a change of the scale and of the angle.
    """
    # The factor allows for 11, which was seen beside an odd pair, so that crosstalk counts twice.
    along, across = 1.25 * crosstalk_left
    unseen = math.hypot(_SCREEN_LEAK, _HIDDEN_DOUBT * hidden)
    added = math.hypot(along, unseen)
    errors = {
        "scale_error": math.hypot(channel.scale_error, added * channel.scale),
        "tau_error": math.hypot(channel.tau_error, 2 * unseen * channel.tau),
        "angle_error": math.hypot(channel.angle_error, across * channel.is_complex),
    }
    return channel.model_copy(update=errors)


def _pooled(even: Noise, odd: Noise) -> Noise:
    """The mean of both parities' noise. Each is weighted by its precision, which jumps spoil."""
    weights = np.array([even.error, odd.error]) ** -2.0
    density = weights @ [even.density, odd.density] / weights.sum()
    return replace(even, density=float(density), error=float(weights.sum() ** -0.5))
