"""Levels, tau and mu from one record whose flips nobody labelled."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qcodes_parity._validation import Floats, finite, positive
from qcodes_parity.calibration.fits.channel import from_levels, screened_levels
from qcodes_parity.calibration.fits.hmm import Expectations, expectations
from qcodes_parity.calibration.fits.noise import Noise, integrated_noise
from qcodes_parity.calibration.fits.rates import RateFit, unequal_rates
from qcodes_parity.calibration.fits.statistics import binned, pieces, refuse_pile_up
from qcodes_parity.calibration.model import Calibration, calibration_from_steps
from qcodes_parity.encoding import CHANNELS, Encoding, as_encoding
from qcodes_parity.errors import FitError
from qcodes_parity.results import Cell, Check, Curve, Panel, Summary, for_part

_MIN_SAMPLES = 512
_MAX_ITERATIONS = 200
_LONGEST_RINGING = 2.5e-6
# The four hidden states are the pairs of levels; qubits 1, 2 and 3 toggle these bits of them.
_LEVEL_OF = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
_TOGGLES = (2, 3, 1)
_STATES = np.arange(4)
# Splitting one Gaussian in two leaves halves this many of their own widths apart.
_GAUSSIAN_CONTRAST = 2.65


def fit_record(raw: ArrayLike, *, dt: float, initial: int | str = Encoding.III) -> Calibration:
    """Calibrate from one `(n, 2)` record, or from shots, by expectation maximisation.

    Args:
        raw: Real or complex samples of any gain, offset and sign; `(shots, n, 2)` for shots.
            Each channel must show some natural jumps.
        dt: Time between samples, in seconds.
        initial: The encoding at the start of the record or of every shot,
            which alone tells even from odd.

    Returns:
        A whole calibration, with no settings of flux or pumps. `mu` is the mean of the rates up and
        down, which it also holds if they differ beyond doubt.

    Raises:
        FitError: If a channel does not jump between two levels, or the digitizer was clipping.

    Example:
        >>> from qcodes_parity.testing import ideal_signal
        >>> r, _ = ideal_signal(np.random.default_rng(0), 500_000, tau=100e-9, dt=10e-9)
        >>> fit_record(300 * r + 1500, dt=10e-9).tau.round(8).tolist()
        [1e-07, 1e-07]
    """
    dt, parities = positive("dt", dt), as_encoding(initial).parities
    samples = finite("raw", raw)
    if samples.ndim not in (2, 3) or samples.shape[-1] != 2:
        raise ValueError(f"raw must have shape (n, 2), channels last, got shape {samples.shape}")
    length, samples = samples.shape[-2], samples.reshape(-1, 2)
    if len(samples) < _MIN_SAMPLES:
        raise FitError(f"{len(samples)} samples are too few to calibrate from; give thousands")
    axes, signals, guesses = zip(
        *(_two_levels(name, column) for name, column in zip(CHANNELS, samples.T, strict=True)),
        strict=True,
    )
    levels, density = np.array(guesses)[:, :2], np.array(guesses)[:, 2]
    # Bins of about 2 tau hide the noise's colour and most ringing, and make each pass short.
    size = int(np.clip(8 * np.max(density / np.diff(levels)[:, 0] ** 2), 1, len(samples) // 64))
    if length < 8 * size:
        raise FitError("the shots are too short to show their jumps; calibrate with fit_channel")
    bins = np.stack([binned(x.reshape(-1, length), size, axis=1) for x in signals], axis=-1)
    levels, variance, found = _maximise(bins, levels, density / size)
    moves = found.moves.sum(axis=0)
    flips = np.array([moves[_STATES, _STATES ^ toggle].sum() for toggle in _TOGGLES])
    seconds = moves.sum() * size * dt

    channels, checks = [], []
    for c, name in enumerate(CHANNELS):
        high_first = found.starts[: len(bins)].mean(axis=0) @ _LEVEL_OF[:, c]
        if parities[c] < 0:
            ringing = min(_LONGEST_RINGING, 0.3 * seconds / max(flips[c] + flips[c + 1], 1))
            later = _high_shares(bins, levels, variance, found, c, ringing / (size * dt))
            time_high = found.moments[c, 1, 0] / found.moments[c, :, 0].sum()
            high_first = _odd_is_high(high_first, later, len(bins), time_high)
        if abs(high_first - 0.5) < 0.2:
            raise FitError(f"channel {name} starts on no one level, so its sign is unknown")
        sign = parities[c] * (1 if high_first > 0.5 else -1)
        x = pieces(sign * signals[c].reshape(-1, length))
        jumps_per_sample = (flips[c] + flips[c + 1]) / len(samples)
        noise = _noise(name, x, variance[c], size, jumps_per_sample)
        errors = np.sqrt(variance[c] / found.moments[c, :, 0])
        rows = np.column_stack([sign * levels[c], errors])[::-sign]
        if (screened := screened_levels(x, x, rows, noise)) is not None:
            rows = screened
        is_complex = np.iscomplexobj(samples)
        angle_error = math.hypot(*errors) / np.ptp(levels[c]) if is_complex else 0.0
        channels.append(from_levels(rows, noise, dt, sign * axes[c], is_complex, angle_error))
        checks += [for_part(check, name) for check in noise.checks()]
        sure = max(high_first, 1 - high_first)
        detail = f"the level at the start is known with probability {sure:.3f}"
        checks.append(Check(f"sign{name}", bool(sure > 0.9), detail, required=False))
    counted = f"about {', '.join(f'{count:.0f}' for count in flips)} flips of qubits 1, 2, 3 seen"
    checks.append(Check("flip_count", bool(flips.min() >= 10), counted, required=False))

    curves = [
        Curve(name, np.arange(len(r)) * size * dt * 1e6, r)
        for name, channel, column in zip(CHANNELS, channels, samples.T, strict=True)
        for r in [channel.apply(binned(column[: 1500 * size], size))]
    ]
    panel = Panel("Start of the record", "time (µs)", "r", curves, wide=True)
    rates: dict[str, Any] = {
        "mu": (flips + 0.5) / seconds,
        "mu_error": np.sqrt(flips + 0.5) / seconds,
    }
    values: dict[str, Cell] = {"samples": len(samples)}
    r = [
        channel.apply(binned(column.reshape(-1, length), size, axis=1))
        for channel, column in zip(channels, samples.T, strict=True)
    ]
    taus = np.array([channel.tau for channel in channels])
    if fit := _up_and_down(np.stack(r, axis=-1), size * dt, taus, initial, flips, seconds):
        rates = {"mu": fit.mu, "mu_error": fit.mu_error, "rate_up": fit.up, "rate_down": fit.down}
        values |= fit.summary().values
    step = Summary("Unlabelled record", values, checks, [panel])
    return calibration_from_steps([step], dt=dt, channels=channels, **rates)


def _high_shares(
    bins: Floats, levels: Floats, variance: Floats, found: Expectations, c: int, reach: float
) -> Floats:
    """The share of the shots on channel `c`'s high level, at times up to `reach` bins."""
    step = found.moves.sum(axis=0) + 1e-3
    step /= step.sum(axis=1, keepdims=True)
    shares = []
    for first in np.unique(np.linspace(0, min(reach, bins.shape[1] - 1), 9).round()).astype(int):
        part = np.ascontiguousarray(bins[:, first : first + 8])
        starts = expectations(part, _LEVEL_OF, levels, variance, step, np.full(4, 0.25)).starts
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


def _up_and_down(
    r: Floats, width: float, taus: Floats, initial: int | str, flips: Floats, seconds: float
) -> RateFit | None:
    """Qubits that mostly rest in 0 flip far less often than the mean of their two rates."""
    flip_rates = (flips + 0.5) / seconds
    if len(r) > 1:
        return unequal_rates(r, width, taus, as_encoding(initial), flip_rates)
    # Equal rates leave each parity even for half of a long stream, and that is quick to see.
    excess = abs(r[0].mean(axis=0)) * np.sqrt([flips[0] + flips[1], flips[1] + flips[2]])
    if excess.max() < 3:
        return None
    count = int(np.clip(flips.sum() / 10, 1, 200))  # the errors come from the pieces' scatter
    stream = r[0, : r.shape[1] // count * count].reshape(count, -1, 2)
    return unequal_rates(stream, width, taus, None, flip_rates)


def _two_levels(name: str, raw: NDArray[Any]) -> tuple[complex, Floats, tuple[float, float, float]]:
    """Axis, projection, and rough (low, high, noise density), at the averaging that parts best."""
    refuse_pile_up(f"channel {name}", raw[: 1 << 21])
    values = np.ascontiguousarray(raw, np.result_type(raw, float))
    best, found, level, size = 0.0, None, values, 1
    while len(level) >= 64:
        sample = level[:: max(len(level) // 8000, 1)]
        square = complex(np.mean((sample - sample.mean()) ** 2))
        axis = complex(np.exp(0.5j * np.angle(square)))
        low, high, within = _split((sample * axis.conjugate()).real)
        merit = (high - low) / math.sqrt(within) - 10 / math.sqrt(len(sample)) if within > 0 else 0
        if merit > max(best, _GAUSSIAN_CONTRAST + 0.15):
            best, found = merit, (axis, (low, high, within * size))
        level, size = (level[:-1:2] + level[1::2]) / 2, size * 2
    if found is None:
        raise FitError(
            f"the parities are indistinguishable on channel {name}: it does not jump between two "
            "levels; check the pump and flux, or record for longer"
        )
    axis, guess = found
    return axis, (values * axis.conjugate()).real if np.iscomplexobj(values) else values, guess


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
    bins: Floats, levels: Floats, variance: Floats
) -> tuple[Floats, Floats, Expectations]:
    # One long record is cut up, which bounds memory and loses next to nothing.
    count = max(bins.shape[1] // 16384, 1) if len(bins) == 1 else 1
    centre = levels.mean(axis=1)  # keeps a large offset out of the sums of squares
    x = (bins[:, : bins.shape[1] // count * count] - centre).reshape(len(bins) * count, -1, 2)
    levels, chances, last = levels - centre[:, None], np.array([0.97, 0.01, 0.01, 0.01]), -math.inf
    for _ in range(_MAX_ITERATIONS):
        step = chances[_STATES[:, None] ^ _STATES]
        found = expectations(x, _LEVEL_OF, levels, variance, step, np.full(4, 0.25))
        weight, first, second = found.moments.transpose(2, 0, 1)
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


def _noise(name: str, x: Floats, variance: float, size: int, jumps_per_sample: float) -> Noise:
    if jumps_per_sample * size > 0.3:
        raise FitError(f"the parities on channel {name} change too fast to be told from noise")
    noise = integrated_noise(x)
    blurred = noise.window * jumps_per_sample if noise.resolved else math.inf
    if size == 1 and blurred > 0.02:
        # Samples longer than tau: jumps swamp the autocovariance, but the scatter is plain.
        scatter = (1.4826 * np.median(abs(np.diff(x)))) ** 2 / 2
        if scatter > 0.6 * variance:
            error = variance * math.hypot(math.sqrt(2 / x.size), 0.1)
            return Noise(variance, error, np.array([variance]), True, False, x.size)
    if blurred > 0.25 or not 0.4 * noise.density < variance * size < 1.5 * noise.density:
        raise FitError(f"channel {name} wanders in a way that two levels and noise do not explain")
    return noise
