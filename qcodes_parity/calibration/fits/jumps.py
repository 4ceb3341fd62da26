"""Two channels that each jump between two levels, fitted with no labels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from qcodes_parity._validation import Floats
from qcodes_parity.calibration.fits.channel import ChannelCalibration, from_levels, screened_levels
from qcodes_parity.calibration.fits.hmm import Expectations, expectations, noise_covariance
from qcodes_parity.calibration.fits.mixing import short_covariance
from qcodes_parity.calibration.fits.noise import Noise, integrated_noise
from qcodes_parity.calibration.fits.statistics import binned, pieces
from qcodes_parity.demodulation import Complexes
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.errors import FitError
from qcodes_parity.results import Check, for_part

_MAX_ITERATIONS = 200
_NOISE_SAMPLES = 1 << 17
_LABELS = "with their prepared states, use the command `shots`, or fit_shots or fit_channel"
_LONGEST_RINGING = 2.5e-6
_ROUGH = 0.1  # the relative error of a noise that is taken from the plain scatter
# The four hidden states are the pairs of levels; qubits 1, 2 and 3 toggle these bits of them.
_LEVEL_OF = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
_TOGGLES = (2, 3, 1)
_STATES = np.arange(4)
# Splitting one Gaussian in two leaves halves this many of their own widths apart.
_GAUSSIAN_CONTRAST = 2.65


@dataclass(frozen=True, eq=False)
class Jumps:
    """`flips` of each qubit were seen in `seconds`, in bins of `size` samples, about 2 tau."""

    channels: list[ChannelCalibration]
    checks: list[Check]
    flips: Floats
    seconds: float
    size: int

    def apply(self, raw: NDArray[Any]) -> Floats:
        return np.stack([c.apply(raw[..., k]) for k, c in enumerate(self.channels)], axis=-1)


def fit_jumps(
    raw: NDArray[Any],
    cleaned: NDArray[Any],
    tones: Sequence[float],
    dt: float,
    parities: tuple[int, int],
    quadratures: Complexes | None = None,
    correlation: float = 0.0,
) -> Jumps:
    """`raw` holds `(records, n, 2)` samples that start with `parities`; `cleaned` lacks `tones`."""
    length, samples, is_complex = raw.shape[1], cleaned.reshape(-1, 2), np.iscomplexobj(raw)
    advice = "check the pump and flux, or record for longer"
    if len(raw) > 1:
        advice = f"shots of {length} samples may be too short to show that; {_LABELS}"
    axes, signals, guesses = zip(
        *(
            _two_levels(
                name, samples[:, c], None if quadratures is None else quadratures[c], advice
            )
            for c, name in enumerate(CHANNELS)
        ),
        strict=True,
    )
    levels, density = np.array(guesses)[:, :2], np.array(guesses)[:, 2]
    for c, x in enumerate(signals):  # crosstalk and jumps make that guess too large
        plain = integrated_noise(pieces(x[None, :_NOISE_SAMPLES]))
        if plain.resolved and plain.density > 5 * plain.error:
            density[c] = min(density[c], 2 * plain.density)
    # Bins of about 2 tau hide the noise's colour and most ringing, and make each pass short.
    size = int(np.clip(8 * np.max(density / np.diff(levels)[:, 0] ** 2), 1, len(samples) // 64))
    if length < 8 * size:
        raise FitError(f"the shots are too short to show their jumps; {_LABELS}")
    bins = np.stack([binned(x.reshape(-1, length), size, axis=1) for x in signals], axis=-1)
    levels, variance, found = _maximise(bins, levels, density / size, correlation)
    moves = found.moves.sum(axis=0)
    flips = np.array([moves[_STATES, _STATES ^ toggle].sum() for toggle in _TOGGLES])
    seconds = moves.sum() * size * dt

    channels, checks, weights = [], [], _by_level(found)[..., 0]
    for c, name in enumerate(CHANNELS):
        high_first = found.starts[: len(bins)].mean(axis=0) @ _LEVEL_OF[:, c]
        if parities[c] < 0:
            ringing = min(_LONGEST_RINGING, 0.3 * seconds / max(flips[c] + flips[c + 1], 1))
            later = _high_shares(bins, levels, variance, found, c, ringing / (size * dt))
            time_high = weights[c, 1] / weights[c].sum()
            high_first = _odd_is_high(high_first, later, len(bins), time_high)
        if abs(high_first - 0.5) < 0.2:
            raise FitError(f"channel {name} starts on no one level, so its sign is unknown")
        sign = parities[c] * (1 if high_first > 0.5 else -1)
        x = pieces(sign * signals[c].reshape(-1, length))
        jumps_per_sample = (flips[c] + flips[c + 1]) / len(samples)
        with_tones = pieces((raw[..., c] / axes[c]).real) if tones else x
        noise = _noise(name, with_tones, tones, variance[c], size, jumps_per_sample)
        errors = np.sqrt(variance[c] / weights[c])
        rows = np.column_stack([sign * levels[c], errors])[::-sign]
        if (screened := screened_levels(x, x, rows, noise)) is not None:
            rows = screened
        angle_error = math.hypot(*errors) / np.ptp(levels[c]) if is_complex else 0.0
        channels.append(from_levels(rows, noise, dt, sign * axes[c], is_complex, angle_error))
        checks += [for_part(check, name) for check in noise.checks(dt, channels[-1].tau)]
        sure = max(high_first, 1 - high_first)
        detail = f"the level at the start is known with probability {sure:.3f}"
        checks.append(Check(f"sign{name}", bool(sure > 0.9), detail, required=False))
    return Jumps(channels, checks, flips, seconds, size)


def _high_shares(
    bins: Floats, levels: Floats, variance: Floats, found: Expectations, c: int, reach: float
) -> Floats:
    """The share of the shots on channel `c`'s high level, at times up to `reach` bins."""
    step = found.moves.sum(axis=0) + 1e-3
    step /= step.sum(axis=1, keepdims=True)
    shares = []
    for first in np.unique(np.linspace(0, min(reach, bins.shape[1] - 1), 9).round()).astype(int):
        part = np.ascontiguousarray(bins[:, first : first + 8])
        starts = expectations(
            part, _shown(levels), np.diag(variance), step, np.full(4, 0.25)
        ).starts
        shares.append(starts.mean(axis=0) @ _LEVEL_OF[:, c])
    return np.array(shares)


def _odd_is_high(first: float, later: Floats, shots: int, time_high: float) -> float:
    """The chance of that, on a channel prepared odd, from the shares that are high early on.

    A resonator rings for a while from the ground state's level, so the very start may be even.
    """
    furthest = later[np.argmax(abs(later - round(first)))]
    has_crossed = (furthest - 0.5) * (first - 0.5) < 0
    if shots > 1:  # no decay is so quick as to take most of them across
        return furthest if has_crossed or abs(first - 0.5) < 0.2 else first
    # One crossing may be a flip. But qubits that prefer a state prefer 000, which is even.
    return float(time_high < 0.5) if has_crossed and abs(time_high - 0.5) > 0.3 else first


def _two_levels(
    name: str, raw: NDArray[Any], quadrature: complex | None, advice: str
) -> tuple[complex, Floats, tuple[float, float, float]]:
    """Axis, projection, and rough (low, high, noise density), at the averaging that parts best."""
    values = np.ascontiguousarray(raw, np.result_type(raw, float))
    noise = short_covariance(values[None, :100_000, None], 4)[0]
    best, found, level, size = 0.0, None, values, 1
    while len(level) >= 64:
        sample = level[:: max(len(level) // 8000, 1)]
        axis = _widest(sample, noise) if quadrature is None else complex(quadrature)
        low, high, within = _split((sample * axis.conjugate()).real)
        merit = (high - low) / math.sqrt(within) - 10 / math.sqrt(len(sample)) if within > 0 else 0
        if merit > max(best, _GAUSSIAN_CONTRAST + 0.15):
            best, found = merit, (axis, (low, high, within * size))
        level, size = (level[:-1:2] + level[1::2]) / 2, size * 2
    if found is None:
        raise FitError(
            f"the parities are indistinguishable on channel {name}: it does not jump between two "
            f"levels; {advice}"
        )
    axis, guess = found
    return axis, (values * axis.conjugate()).real if np.iscomplexobj(values) else values, guess


def _widest(values: NDArray[Any], noise: Floats) -> complex:
    """The quadrature in which the values spread most, against noise of this covariance."""
    if not np.iscomplexobj(values):
        return 1 + 0j
    shortest, longest = np.linalg.eigvalsh(noise)
    is_elongated = longest > 1.5 * shortest > 1e-9 * longest
    spread = np.cov(values.real, values.imag)
    axis = complex(*linalg.eigh(spread, noise if is_elongated else None)[1][:, -1])
    return axis / abs(axis)


def _split(values: Floats) -> tuple[float, float, float]:
    """The means of the best two clusters, and the variance left within them (Otsu's method)."""
    mean = values.mean()
    ordered, below = np.sort(values) - mean, np.arange(1, len(values))
    sums = np.cumsum(ordered)[:-1]
    between = sums**2 / (below * (len(values) - below))
    k = int(between.argmax())
    low, high = mean + sums[k] / below[k], mean - sums[k] / (len(values) - below[k])
    return low, high, ordered.var() - between[k] if np.ptp(values) else 0.0


def _maximise(
    bins: Floats, levels: Floats, variance: Floats, correlation: float
) -> tuple[Floats, Floats, Expectations]:
    # One long record is cut up, which bounds memory and loses next to nothing.
    count = max(bins.shape[1] // 16384, 1) if len(bins) == 1 else 1
    centre = levels.mean(axis=1)  # keeps a large offset out of the sums of squares
    x = (bins[:, : bins.shape[1] // count * count] - centre).reshape(len(bins) * count, -1, 2)
    levels, chances, last = levels - centre[:, None], np.array([0.97, 0.01, 0.01, 0.01]), -math.inf
    for _ in range(_MAX_ITERATIONS):
        step = chances[_STATES[:, None] ^ _STATES]
        covariance = noise_covariance(variance, correlation)
        found = expectations(x, _shown(levels), covariance, step, np.full(4, 0.25))
        weight, first, second = _by_level(found).transpose(2, 0, 1)
        if weight.min() < 2:
            raise FitError("a channel stays on one level throughout; record for longer")
        levels = first / weight
        variance = (second - first * levels).sum(axis=1) / weight.sum(axis=1)
        if not np.all(variance > 1e-12 * np.diff(levels)[:, 0] ** 2):
            raise FitError("the record holds no noise, so it has no tau")
        moves = found.moves.sum(axis=0)
        chances = np.array([moves[_STATES, _STATES ^ k].sum() + 1e-3 for k in range(4)])
        chances /= chances.sum()
        if found.log_likelihood - last < 0.05:
            return levels + centre[:, None], variance, found
        last = found.log_likelihood
    raise FitError("the fit did not converge; the record does not look like two jumping parities")


def _shown(levels: Floats) -> Floats:
    """Each hidden state's pair of values, from `(channel, low or high)`."""
    return levels[[0, 1], _LEVEL_OF]


def _by_level(found: Expectations) -> Floats:
    """The moments as `(channel, low or high, 3)`."""
    return np.einsum("scl,scm->clm", np.eye(2)[_LEVEL_OF], found.moments)


def _noise(
    name: str,
    x: Floats,
    tones: Sequence[float],
    variance: float,
    size: int,
    jumps_per_sample: float,
) -> Noise:
    if jumps_per_sample * size > 0.3:
        raise FitError(f"the parities on channel {name} change too fast to be told from noise")
    noise = integrated_noise(x, tones=tones)
    blurred = noise.window * jumps_per_sample if noise.resolved else math.inf
    if size == 1 and (blurred > 0.02 or noise.error > _ROUGH * noise.density):
        # Samples longer than tau: jumps swamp the autocovariance, but the scatter is plain.
        scatter = (1.4826 * np.median(abs(np.diff(x)))) ** 2 / 2
        if scatter > 0.6 * variance:
            error = variance * math.hypot(math.sqrt(2 / x.size), _ROUGH)
            return Noise(variance, error, np.array([variance]), True, False, x.size)
    if blurred > 0.25 or not 0.4 * noise.density < variance * size < 1.5 * noise.density:
        raise FitError(f"channel {name} wanders in a way that two levels and noise do not explain")
    return noise
