"""Both channels at once, from settled records of all eight prepared states."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from qcodes_parity._model.parts import Landmarks, Unmixing
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits import mixing
from qcodes_parity.calibration.fits.channel import ChannelFit, from_levels, with_plots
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
_BOTH = (0b110, 0b011)
# With tau under so many samples, jumps swamp the noise, but are easily seen.
_COARSE_TAU = 4
_SWAMPED = 0.03
_STEADY_TAUS = 16
_LEAST_STEADY = 50
_BINS_IN_TAU = 4
_LEAST_BINS = 80
_MOST_BINS = 256
_MIN_SIGNIFICANCE = 5.0
_LEAST_DEVIATION = 0.03  # in r
# How well the levels are corrected for jumps that no flank shows: in r, and as a share of that.
_SCREEN_LEAK = 0.001
_HIDDEN_DOUBT = 0.25
_PLOTTED_SHOTS = 500


@dataclass(frozen=True, eq=False)
class _Evidence:
    """What further shots can build on.

    Attributes:
        left: In r, what may be left of the other parity in each level, along the signal and across.
        places: For each channel, of the eight states, and then of all with its pair in 00 or odd.
    """

    unmixing: Unmixing | None
    crosstalk: list[Quantity]
    left: Floats
    places: list[list[Place]] | None = None


@dataclass(frozen=True, eq=False)
class StatesFit:
    """Arrays are `(8 states, 2 channels)`. A level is NaN if its state never lasted.

    Attributes:
        places: The levels as I + iQ in codes, after `unmixing`.
        crosstalk: How far the other channel's parity moved each, in r, before `unmixing`.
        covariance: Of the noise on I12, Q12, I23 and Q23, after `unmixing`.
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
        return np.nan_to_num(abs(self.levels - PARITY) - 4 * self.level_errors).clip(min=0)

    @property
    def used_levels(self) -> list[list[float]] | None:
        """The levels, if trackers had better be told of them."""
        if self.deviations.max() < _LEAST_DEVIATION:
            return None
        return np.where(np.isfinite(self.levels), self.levels, PARITY).tolist()

    def landmarks(self, dark: Complexes) -> Landmarks:
        return mixing.landmarks(self.places, dark, self.channels, self.unmixing, self.covariance)

    def apply(self, raw: NDArray[Any]) -> Floats:
        samples = mixing.unmixed(self.unmixing, raw if self.channels[0].is_complex else raw.real)
        return np.stack([c.apply(samples[..., k]) for k, c in enumerate(self.channels)], axis=-1)


def fit_states(
    records: NDArray[Any],
    dt: float,
    tones: Sequence[Sequence[float]],
    far: NDArray[Any] | None = None,
    earlier: StatesFit | None = None,
) -> StatesFit:
    """`records` is `(shots, 8 states, n, 2)`. Each channel's `tones` are in turns per sample.

    `far` holds more shots of the `crosstalk.FAR_STATES`, in coarse bins, to pin down the crosstalk.
    An `earlier` fit at the same settings supplies the crosstalk instead, and adds its shots.
    """
    is_complex = np.iscomplexobj(records)
    coarse = in_coarse_bins(records)
    for k in (0, 1):
        _require_contrast(coarse[..., k], k)
    evidence = earlier.evidence if earlier else _undoing_crosstalk(coarse, far)
    unmixing = evidence.unmixing
    left = evidence.left
    records = mixing.unmixed(unmixing, records)
    coarse = mixing.unmixed(unmixing, coarse)

    resting = np.stack([without_tones(records[:, 0, :, k], tones[k]) for k in (0, 1)], axis=-1)
    screens = [
        Screen(records[..., k], coarse[..., k], resting[..., k], k, tones[k]) for k in (0, 1)
    ]
    size = min(screen.tau for screen in screens)
    length = records.shape[2]
    size = np.clip(size / _BINS_IN_TAU, length / _MOST_BINS + 1, length / _LEAST_BINS + 1)
    for k, screen in enumerate(screens):
        screen.choose(records[..., k], int(size), tones[k])
    *table, ground, odd = pooled = _places(screens, evidence.places)
    for k, name in enumerate(CHANNELS):
        if not math.isfinite(ground[k].error + odd[k].error):
            raise FitError(
                f"on channel {name} the qubits decay too fast for this tau to show the levels; "
                "raise the power"
            )
    excited = [
        e if e.error < abs(g.value - o.value) / 30 else g
        for e, g, o in zip(table[7], ground, odd, strict=True)
    ]
    halves = np.array([(ground[k].value + excited[k].value) / 4 - odd[k].value / 2 for k in (0, 1)])

    size = min(screen.tau for screen in screens)
    covariance, count = mixing.short_covariance(resting, round(size))
    if is_complex:
        middles = np.array([place.value for place in odd]) + halves
        spreads = np.array([abs(excited[k].value - ground[k].value) / 2 for k in (0, 1)])
        if borrowed := mixing.borrowing_noise(covariance, halves, middles, spreads):
            unmixing = mixing.chained(unmixing, borrowed)
            records = borrowed.apply(records)
            resting = borrowed.apply(resting)
            covariance, count = mixing.short_covariance(resting, round(size))

    channels = []
    for k, screen in enumerate(screens):
        axis = halves[k] / abs(halves[k])
        own = slice(2 * k, 2 * k + 2)
        axis = mixing.best_quadrature(covariance[own, own], count, axis)
        own_places = (ground[k], excited[k], odd[k])
        channel = _channel(records[..., k], k, axis, own_places, screen, tones[k], dt)
        channels.append(_less_sure(channel, left[k], screen.hidden))
    places = np.array([[place.value for place in row] for row in table])
    level_errors = np.array([[p.error for p in row] for row in table]) / [c.scale for c in channels]
    excitations = np.array([[(s >> 1).bit_count(), (s & 3).bit_count()] for s in range(8)])
    typical = np.array([[place.value for place in kind] for kind in (ground, odd, excited)])
    fit = StatesFit(
        channels,
        unmixing,
        np.where(np.isfinite(places), places, typical[excitations, [0, 1]]),
        levels=(places * [c.weight for c in channels]).real - [c.shift / c.scale for c in channels],
        level_errors=np.hypot(level_errors, np.outer(np.arange(8) == 7, 2 * left[:, 0])),
        crosstalk=evidence.crosstalk,
        evidence=replace(evidence, places=pooled),
        correlation=Quantity(0.0),
        covariance=covariance,
    )
    r = replace(fit, unmixing=None).apply(resting)
    return replace(fit, correlation=mixing.noise_correlation(r, round(size)))


def _undoing_crosstalk(coarse: Complexes, far: Complexes | None) -> _Evidence:
    shares, sizes, errors = fit_crosstalk(coarse, far)
    is_undone = sizes > 3 * errors.max(axis=1)
    return _Evidence(
        mixing.undoing_crosstalk(shares * is_undone, coarse.mean(axis=(0, 1, 2))),
        [Quantity(sizes[k], errors[k].max()) for k in (0, 1)],
        np.where(is_undone[:, None], errors, np.hypot(errors, sizes[:, None] / 2)),
    )


def _places(screens: Sequence[Screen], earlier: list[list[Place]] | None) -> list[list[Place]]:
    both = screens[0].quiet & screens[1].quiet
    rows = [[screen.place([state], both) for screen in screens] for state in range(7)]
    rows.append([rows[_BOTH[k]][k] for k in (0, 1)])
    for states in (GROUND_STATES, ODD_STATES):
        rows.append([screen.place(states[k]) for k, screen in enumerate(screens)])
    if earlier is None:
        return rows
    return [[row[k].pooled(old[k]) for k in (0, 1)] for row, old in zip(rows, earlier, strict=True)]


def _require_contrast(coarse: Complexes, k: int) -> None:
    """Early in the records, before decay has mixed the parities."""
    early = coarse[:, :, : max(coarse.shape[2] // 2, 1)].mean(axis=2)
    differences = early @ PARITY[:, k] / 4
    size = abs(differences.mean())
    error = differences.std() / math.sqrt(len(differences))
    if not size > _MIN_SIGNIFICANCE * error:
        raise FitError(
            f"even and odd parity are indistinguishable on channel {CHANNELS[k]}: their means "
            f"differ by {Quantity(size, error)}; check the pump and flux, or take more shots"
        )


def _channel(
    records: NDArray[Any],
    k: int,
    axis: complex,
    places: tuple[Place, Place, Place],
    screen: Screen,
    tones: Sequence[float],
    dt: float,
) -> ChannelFit:
    is_complex = np.iscomplexobj(records)
    n = records.shape[2]
    turn = np.complex64(1 / axis) if is_complex else axis.real
    even, odd = (
        (records[:, states] * turn).real.reshape(-1, n)
        for states in (GROUND_STATES[k], ODD_STATES[k])
    )
    noise = _pooled(*(integrated_noise(x, tones=tones) for x in (even, odd[: len(even)])))
    if screen.tau < _COARSE_TAU and noise.error > _SWAMPED * noise.density:
        middle = ((places[0].value + places[2].value) / 2 / axis).real
        steady = _noise_without_jumps(even - middle, middle - odd, screen.tau, tones)
        noise = steady if steady and steady.error < noise.error else noise
    # The errors of the places are the mean of both quadratures; this one may be the quieter.
    quieter = 1.0
    if is_complex:
        across = (records[:500, 0] * turn).imag
        quieter = math.sqrt(2 * even[:1000].var() / (even[:1000].var() + across.var()))
    (ground, excited, low) = np.array([(place.value / axis).real for place in places])
    errors = np.array([place.error for place in places])
    contrast = (ground + excited) / 2 - low
    angle_error = math.hypot(*errors / [2, 2, 1]) / contrast if is_complex else 0.0
    errors *= quieter
    high = ((ground + excited) / 2, math.hypot(*errors[:2]) / 2)
    levels = np.array([high, (low, errors[2])])
    channel = from_levels(levels, noise, dt, axis, is_complex, angle_error)
    detail = "kept out of the levels" if screen.is_screened else "too short a record to screen"
    checks = [*noise.checks(dt, channel.tau), Check("jumps", screen.is_screened, detail, False)]
    shown = [without_tones(x[: 4 * _PLOTTED_SHOTS], tones) for x in (even, odd)]
    return with_plots(channel, checks, [(x - channel.shift) / channel.scale for x in shown], dt)


def _noise_without_jumps(
    even: Floats, odd: Floats, tau: float, tones: Sequence[float]
) -> Noise | None:
    """From the even records that stay above 0, which noise alone would need 4 sigma to spoil."""
    length = math.ceil(_STEADY_TAUS * tau)
    stays = [uniform_filter1d(x, length, axis=1).min(axis=1) > 0 for x in (even, odd)]
    if np.count_nonzero(stays[0]) < _LEAST_STEADY:
        return None
    noise = integrated_noise(even[stays[0]], tones=tones)
    # What spells could add that are too brief to see, from the rates at which they begin and end.
    leaving, returning = (-math.log((x.sum() + 1) / (len(x) + 1)) / even.shape[1] for x in stays)
    doubt = 4 * leaving * returning * (length / 2) ** 3 / 3 / tau
    return replace(noise, error=math.hypot(noise.error, doubt * noise.density))


def _less_sure(channel: ChannelFit, left: Floats, hidden: float) -> ChannelFit:
    """Where both parities are alike, crosstalk that is left adds to the scale and the angle."""
    along, across = 1.25 * left  # it counts twice in 11, which was seen beside an odd pair
    unseen = math.hypot(_SCREEN_LEAK, _HIDDEN_DOUBT * hidden)
    added = math.hypot(along, unseen)
    errors = {
        "scale_error": math.hypot(channel.scale_error, added * channel.scale),
        "tau_error": math.hypot(channel.tau_error, 2 * unseen * channel.tau),
        "angle_error": math.hypot(channel.angle_error, across * channel.is_complex),
    }
    return channel.model_copy(update=errors)


def _pooled(even: Noise, odd: Noise) -> Noise:
    """Each by its precision, which many jumps spoil."""
    weights = np.array([even.error, odd.error]) ** -2.0
    density = weights @ [even.density, odd.density] / weights.sum()
    return replace(even, density=float(density), error=float(weights.sum() ** -0.5))
