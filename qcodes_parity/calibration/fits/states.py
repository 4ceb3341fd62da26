"""Both channels at once, from settled records of all eight prepared states.

A sample counts towards its state's level only if the stretches before and after it show that state.
Since its own noise has no say, that keeps out decays and failed preparations without a bias.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._validation import Floats
from qcodes_parity.calibration.fits import mixing
from qcodes_parity.calibration.fits.channel import ChannelFit, from_levels, with_plots
from qcodes_parity.calibration.fits.noise import Noise, integrated_noise
from qcodes_parity.calibration.fits.spurs import without_tones
from qcodes_parity.calibration.fits.statistics import binned, grouped, jackknife
from qcodes_parity.calibration.parts import Unmixing
from qcodes_parity.demodulation import Complexes
from qcodes_parity.encoding import CHANNELS, PARITIES
from qcodes_parity.errors import FitError
from qcodes_parity.results import Check, Quantity

_PARITY = np.array(PARITIES, float)
# For each channel: the states with its own pair in 00, and with its pair odd. Then the one state
# with its pair in 11 that no decays can mimic, as three of them turn 111 into 000.
_GROUND, _ODD, _BOTH = ([0, 1], [0, 4]), ([2, 3, 4, 5], [1, 2, 5, 6]), (0b110, 0b011)
_OTHER_OUTER = (0b001, 0b100)
_FLANK_TAUS, _FLANK_FLOOR, _BINS_IN_TAU = 4, 0.4, 3
_MIN_SIGNIFICANCE, _LEAST_SHOTS = 5.0, 8
_LEAST_CROSSTALK, _LEAST_DEVIATION = 0.01, 0.03  # in r
_PLOTTED_SHOTS = 500

Quiet = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class StatesFit:
    """Arrays of levels are `(8 states, 2 channels)`, NaN for a state that never lasted.

    Attributes:
        places: The levels as I + iQ in codes, after `unmixing`.
        crosstalk: How far the other channel's parity moved each, in r, before `unmixing`.
    """

    channels: list[ChannelFit]
    unmixing: Unmixing | None
    places: Complexes
    levels: Floats
    level_errors: Floats
    crosstalk: list[Quantity]
    correlation: Quantity

    @property
    def deviations(self) -> Floats:
        """How far each level lies from +1 or -1, beyond doubt."""
        return np.nan_to_num(abs(self.levels - _PARITY) - 4 * self.level_errors).clip(min=0)

    @property
    def used_levels(self) -> list[list[float]] | None:
        """The levels, if trackers had better be told of them."""
        if self.deviations.max() < _LEAST_DEVIATION:
            return None
        return np.where(np.isfinite(self.levels), self.levels, _PARITY).tolist()

    def apply(self, raw: NDArray[Any]) -> Floats:
        samples = mixing.unmixed(self.unmixing, raw if self.channels[0].is_complex else raw.real)
        return np.stack([c.apply(samples[..., k]) for k, c in enumerate(self.channels)], axis=-1)


@dataclass(frozen=True)
class _Place:
    """A level in the IQ plane, with the standard error of either part."""

    value: complex
    error: float


def fit_states(records: NDArray[Any], dt: float, tones: Sequence[float] = ()) -> StatesFit:
    """`records` is `(shots, 8 states, n, 2)`, real or complex; `tones` are in turns per sample."""
    is_complex = np.iscomplexobj(records)
    coarse = binned(records, max(records.shape[2] // 8, 1), axis=2).astype(complex)
    for k in (0, 1):
        _require_contrast(coarse[..., k], k)
    shares, errors, sizes = _crosstalk(coarse)
    crosstalk = [Quantity(abs(shares[k]) * sizes[k], errors[k] * sizes[k]) for k in (0, 1)]
    shares *= [mixing.beyond_doubt(found, _LEAST_CROSSTALK) for found in crosstalk]
    unmixing = mixing.undoing_crosstalk(shares, coarse.mean(axis=(0, 1, 2)))
    records, coarse = mixing.unmixed(unmixing, records), mixing.unmixed(unmixing, coarse)

    resting = _cleaned(records[:, 0], tones)
    screens = [_Screen(records[..., k], coarse[..., k], resting[..., k], k, tones) for k in (0, 1)]
    both = screens[0].quiet & screens[1].quiet
    table = [[screen.place([state], both) for screen in screens] for state in range(8)]
    table[7] = [table[_BOTH[0]][0], table[_BOTH[1]][1]]
    ground = [screen.place(_GROUND[k]) for k, screen in enumerate(screens)]
    odd = [screen.place(_ODD[k]) for k, screen in enumerate(screens)]
    for k, name in enumerate(CHANNELS):
        if not math.isfinite(ground[k].error + odd[k].error):
            raise FitError(
                f"on channel {name} the qubits decay too fast for this tau to show the levels; "
                "raise the power"
            )
    excited = [
        e if e.error < abs(g.value - o.value) / 8 else g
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
            records, resting = borrowed.apply(records), borrowed.apply(resting)
            covariance, count = mixing.short_covariance(resting, round(size))

    channels = []
    for k, screen in enumerate(screens):
        axis, own = halves[k] / abs(halves[k]), slice(2 * k, 2 * k + 2)
        axis = mixing.best_quadrature(covariance[own, own], count, axis)
        own_places = (ground[k], excited[k], odd[k])
        channels.append(_channel(records[..., k], k, axis, own_places, screen, tones, dt))
    places = np.array([[place.value for place in row] for row in table])
    fit = StatesFit(
        channels,
        unmixing,
        places,
        levels=(places * [c.weight for c in channels]).real - [c.shift / c.scale for c in channels],
        level_errors=np.array([[p.error for p in row] for row in table])
        / [c.scale for c in channels],
        crosstalk=crosstalk,
        correlation=Quantity(0.0),
    )
    r = replace(fit, unmixing=None).apply(resting)
    return replace(fit, correlation=mixing.noise_correlation(r, round(size)))


class _Screen:
    """One channel's records in short bins, and which of those bins show the prepared parity.

    Attributes:
        tau: A rough one, in samples.
        is_screened: Whether the records were long enough for that.
    """

    def __init__(
        self,
        records: NDArray[Any],
        coarse: Complexes,
        resting: NDArray[Any],
        k: int,
        tones: Sequence[float],
    ) -> None:
        even, odd = coarse[:, _GROUND[k]].mean(), coarse[:, _ODD[k], 0].mean()
        axis = (even - odd) / abs(even - odd)
        axis = mixing.best_quadrature(*mixing.short_covariance(resting[..., None], 8), axis)
        noise = integrated_noise((records[:500, 0] / axis).real, tones=tones)
        if not noise.density > 1e-18 * abs(even - odd) ** 2:
            raise FitError("the records hold no noise, so they have no tau")
        self.tau = 4 * noise.density / ((even - odd) / axis).real ** 2
        size = int(np.clip(self.tau / (2 * _BINS_IN_TAU), 1, records.shape[2] / 24 + 1))
        self._bins = binned(records, size, axis=2)
        # Tones average out of the levels, but would sway the choice of samples.
        along = without_tones((self._bins / axis).real, [tone * size for tone in tones])
        guard = math.ceil(noise.window / size)
        room = (along.shape[2] - 2 * guard) // 3
        self.quiet: Quiet = np.ones(along.shape, bool)
        self.is_screened = room * size >= self.tau
        for _ in range(3 if self.is_screened else 0):  # decays made the first contrast too small
            middle, half = ((even + odd) / 2 / axis).real, ((even - odd) / 2 / axis).real
            self.tau = noise.density / half**2
            flank = min(math.ceil(_FLANK_TAUS * self.tau / size), room)
            self.quiet = _quiet((along - middle) / half * _PARITY[:, k, None], guard, flank)
            before, even, odd = odd, self.place(_GROUND[k]).value, self.place(_ODD[k]).value
            if not abs(odd - before) > 0.1 * half:
                break

    def place(self, states: Sequence[int], quiet: Quiet | None = None) -> _Place:
        chosen = (self.quiet if quiet is None else quiet)[:, states]
        counts = chosen.sum(axis=(1, 2)).astype(float)
        if np.count_nonzero(counts) < _LEAST_SHOTS:
            return _Place(complex(math.nan), math.inf)
        sums = np.einsum("sjn,sjn->s", self._bins[:, states], chosen)
        mean = complex(sums.sum() / counts.sum())
        parts = 2 if np.iscomplexobj(sums) else 1
        return _Place(
            mean, math.sqrt(np.sum(abs(sums - mean * counts) ** 2) / parts) / counts.sum()
        )


def _quiet(x: Floats, guard: int, flank: int) -> Quiet:
    """Where both flanks lie on the level +1, and no earlier one lay on the other."""
    running = np.cumsum(x, axis=-1, dtype=np.float32)
    means = (
        running[..., flank - 1 :] - np.pad(running[..., :-flank], ((0, 0), (0, 0), (1, 0)))
    ) / flank
    unbroken = np.minimum.accumulate(means, axis=-1) > -_FLANK_FLOOR
    reach, quiet = flank + guard, np.zeros(x.shape, bool)
    count = x.shape[-1] - 2 * reach
    before, after = means[..., :count], means[..., reach + guard + 1 :]
    quiet[..., reach:-reach] = unbroken[..., :count] & (np.minimum(before, after) > _FLANK_FLOOR)
    return quiet


def _require_contrast(coarse: Complexes, k: int) -> None:
    """Early in the records, before decay has mixed the parities."""
    early = coarse[:, :, : max(coarse.shape[2] // 2, 1)].mean(axis=2)
    differences = early @ _PARITY[:, k] / 4
    size, error = abs(differences.mean()), differences.std() / math.sqrt(len(differences))
    if not size > _MIN_SIGNIFICANCE * error:
        raise FitError(
            f"even and odd parity are indistinguishable on channel {CHANNELS[k]}: their means "
            f"differ by {Quantity(size, error)}; check the pump and flux, or take more shots"
        )


def _crosstalk(coarse: Complexes) -> tuple[Complexes, Floats, Floats]:
    """Each channel's share of the other, its error, and the other's contrast over its own.

    The far qubit changes only the other resonator, so this holds however the qubits decay.
    """
    states = np.arange(8)
    sums, counts = grouped(coarse), grouped(np.ones((len(coarse), 1, 1, 1)))

    def shares(means: Complexes) -> Complexes:
        found = []
        for k, mask in enumerate(_OTHER_OUTER):
            change = means[states | mask] - means[states & ~mask]
            cause = change[..., 1 - k]
            found.append(np.vdot(cause, change[..., k]) / (np.vdot(cause, cause).real + 1e-300))
        return np.array(found)

    found, errors = jackknife(shares, sums, counts)
    contrast = abs(np.einsum("sk,sk->k", coarse[:, :, 0].mean(axis=0), _PARITY))
    return found, errors / math.sqrt(2), contrast[::-1] / contrast


def _cleaned(records: NDArray[Any], tones: Sequence[float]) -> NDArray[Any]:
    """`(shots, n, 2)` records without their tones."""
    return without_tones(records.transpose(0, 2, 1), tones).transpose(0, 2, 1)


def _channel(
    records: NDArray[Any],
    k: int,
    axis: complex,
    places: tuple[_Place, _Place, _Place],
    screen: _Screen,
    tones: Sequence[float],
    dt: float,
) -> ChannelFit:
    is_complex, n = np.iscomplexobj(records), records.shape[2]
    turn = np.complex64(1 / axis) if is_complex else axis.real
    even, odd = (
        (records[:, states] * turn).real.reshape(-1, n) for states in (_GROUND[k], _ODD[k])
    )
    noise = _pooled(*(integrated_noise(x, tones=tones) for x in (even, odd[: len(even)])))
    # The errors of the places are the mean of both quadratures; this one may be the quieter.
    quieter = 1.0
    if is_complex:
        across = (records[:500, 0] * turn).imag
        quieter = math.sqrt(2 * even[:1000].var() / (even[:1000].var() + across.var()))
    (ground, excited, low), errors = (
        np.array([(place.value / axis).real for place in places]),
        np.array([place.error for place in places]),
    )
    contrast = (ground + excited) / 2 - low
    angle_error = math.hypot(*errors / [2, 2, 1]) / contrast if is_complex else 0.0
    errors *= quieter
    split = Quantity(2 * (ground - excited) / contrast, 2 * math.hypot(*errors[:2]) / contrast)
    # Where 00 and 11 agree, the better known of them counts for more.
    weights = np.ones(2) if mixing.beyond_doubt(split, _LEAST_DEVIATION) else errors[:2] ** -2.0
    weights /= weights.sum()
    high = (weights @ [ground, excited], math.hypot(*weights * errors[:2]))
    levels = np.array([high, (low, errors[2])])
    channel = from_levels(levels, noise, dt, axis, is_complex, angle_error)
    detail = "kept out of the levels" if screen.is_screened else "too short a record to screen"
    checks = [*noise.checks(dt, channel.tau), Check("jumps", screen.is_screened, detail, False)]
    shown = [without_tones(x[: 4 * _PLOTTED_SHOTS], tones) for x in (even, odd)]
    return with_plots(channel, checks, [(x - channel.shift) / channel.scale for x in shown], dt)


def _pooled(even: Noise, odd: Noise) -> Noise:
    """Each by its precision, which many jumps spoil."""
    weights = np.array([even.error, odd.error]) ** -2.0
    density = weights @ [even.density, odd.density] / weights.sum()
    return replace(even, density=float(density), error=float(weights.sum() ** -0.5))
