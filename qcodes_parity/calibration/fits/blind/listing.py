"""The times of a fitted signal's jumps, also beyond the part of a record that was fitted."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.blind.baseline import Baseline, fit_baseline
from qcodes_parity.calibration.fits.blind.labelling import BinnedSignal, LevelModel
from qcodes_parity.calibration.fits.blind.signal import SignalFit
from qcodes_parity.calibration.fits.hmm import Expectations

# `sample` is the first on the new `level`, counted within its `shot`.
JUMP_DTYPE = np.dtype([("shot", "<i8"), ("sample", "<i8"), ("level", "u1"), ("confidence", "<f8")])
JumpList = NDArray[np.void]
# A new part's labels and drift are refined in turn this often. A choice: the levels are known
# already, so more rounds would mostly cost time.
_ROUNDS = 3
# A part is unlike the fitted one if its noise differs by this factor in power, or if this share of
# its bins are glitches. A choice: far beyond chance in a part of thousands of bins, and beyond the
# few per cent that the edges of more or fewer jumps add.
_UNLIKE_NOISE = 1.5
_MANY_GLITCHES = 0.01


@dataclass(frozen=True, eq=False)
class Listing:
    """The `jumps` of a record of so many `shots` and `samples` in all.

    Attributes:
        moves: The expected transitions between bins, `(from, to)`.
        unlike_parts: The first sample of each part whose noise is unlike the fitted part's, or
            that has many glitches. Samples are counted through all the shots.
    """

    jumps: JumpList
    moves: Floats
    shots: int
    samples: int
    unlike_parts: tuple[int, ...] = ()


def list_jumps(signal: Floats, model: LevelModel, size: int, posterior: Floats) -> JumpList:
    """Where the likelier level changes, placed to the nearest sample.

    Args:
        signal: The `(shots, n)` samples, as the model saw them before they were binned.
        model: The levels and the drift.
        size: The samples in a bin.
        posterior: The probability of each level in each bin.
    """
    levels = (posterior[..., 1] > 0.5).astype(np.uint8)
    # No level is numbered 2, so each shot's first bin begins a spell.
    begins_a_spell = np.diff(levels, axis=1, prepend=2).astype(bool)
    beginnings = np.flatnonzero(begins_a_spell)
    # A spell is as sure as its surest bin, and a jump as the less sure of its two spells.
    certainties = np.maximum.reduceat(posterior.max(axis=-1).ravel(), beginnings)
    shots, bins = np.divmod(beginnings, levels.shape[1])
    is_jump = bins > 0

    jumps = np.empty(np.count_nonzero(is_jump), JUMP_DTYPE)
    jumps["shot"] = shots[is_jump]
    jumps["level"] = levels.ravel()[beginnings[is_jump]]
    jumps["confidence"] = np.minimum(certainties, np.roll(certainties, 1))[is_jump]

    # Within the two bins that meet at a jump, the best place is where the sum of the samples'
    # leanings towards the new level is lowest. Neighbouring jumps share a bin by halves.
    gaps = np.diff(beginnings, append=levels.size)
    back = np.where(np.roll(gaps, 1) > 1, size - 1, (size - 1) // 2)[is_jump]
    ahead = np.where(gaps > 1, size - 1, size // 2)[is_jump]
    offsets = np.arange(-size, size)
    borders = bins[is_jump] * size
    nearby = signal[jumps["shot"][:, None], borders[:, None] + offsets]
    middles = model.levels.mean() + model.baseline.at(jumps["shot"] * signal.shape[1] + borders)
    towards = np.sign(model.levels[jumps["level"]] - model.levels.mean())
    leanings = (nearby - middles[:, None]) * towards[:, None]
    sums_before = np.cumsum(leanings, axis=1) - leanings
    is_allowed = (offsets >= -back[:, None]) & (offsets <= ahead[:, None])
    jumps["sample"] = borders + offsets[np.where(is_allowed, sums_before, np.inf).argmin(axis=1)]
    return jumps


def follow(fit: SignalFit, parts: Iterable[Floats], is_stream: bool) -> Listing:
    """List the jumps in all the parts of a record, with the levels and noise of one part's fit.

    Args:
        fit: The fit of one part.
        parts: `(shots, n)` centred samples without spurs. A stream's parts hold whole bins.
        is_stream: Whether each part goes on where the last one ended.
    """
    model = replace(fit.labelling.model, baseline=Baseline())
    fitted_noise = _noise_power(model, fit.labelling.cleaned, fit.labelling.found.posterior)
    unlike_parts = []
    lists = []
    moves = np.zeros((2, 2))
    shots = samples = 0
    last_bin = None
    for part in parts:
        # The bin before the border is gone through again, so that a jump on the border is seen.
        overlap = 0 if last_bin is None else fit.size
        signal = part if last_bin is None else np.concatenate([last_bin, part], axis=1)
        model, cleaned, found = _adapted(model, BinnedSignal.of(signal, fit.size))
        noise = _noise_power(model, cleaned, found.posterior)
        is_alike = fitted_noise / _UNLIKE_NOISE <= noise <= fitted_noise * _UNLIKE_NOISE
        if not is_alike or np.isnan(cleaned).mean() > _MANY_GLITCHES:
            unlike_parts.append(samples)
        jumps = list_jumps(signal, model, fit.size, found.posterior)
        if is_stream:
            jumps["sample"] += samples - overlap
            last_bin = part[:, -fit.size :]
            is_second = found.posterior[0, -1, 1] > 0.5
            model = replace(model, start=np.array([not is_second, is_second], float))
        else:
            jumps["shot"] += shots
        lists.append(jumps)
        moves += found.moves.sum(axis=0)
        shots += len(part)
        samples += part.size
    shots = 1 if is_stream else shots
    return Listing(np.concatenate(lists), moves, shots, samples, tuple(unlike_parts))


def _noise_power(model: LevelModel, cleaned: Floats, posterior: Floats) -> float:
    """The mean square of the bins about their likelier level, over what the model expects."""
    labels = (posterior[..., 1] > 0.5).astype(int)
    squares = (cleaned - model.levels[labels]) ** 2 / model.variances[labels]
    return float(np.nansum(squares) / squares.size)


def _adapted(model: LevelModel, bins: BinnedSignal) -> tuple[LevelModel, Floats, Expectations]:
    """Follow the drift through a new part, starting where it was at the end of the last.

    Returns:
        The model with this part's drift, the bins as it cleans them, and what it finds in them.
    """
    offset = model.baseline.values[-1]
    model = replace(model, baseline=Baseline(np.zeros(1), np.array([offset])))
    dice = np.random.default_rng(0).random(bins.values.shape)
    samples = len(bins.values) * bins.shot_samples
    for _ in range(_ROUNDS):
        cleaned = model.cleaned(bins)
        residuals = bins.values - model.levels[model.expectations(cleaned, dice).history]
        is_used = ~np.isnan(cleaned)
        if not is_used.any():
            break
        drift = fit_baseline(residuals, is_used, samples, model.drift_block)
        drift = replace(drift, values=drift.values + residuals[is_used].mean())
        model = replace(model, baseline=drift)
    cleaned = model.cleaned(bins)
    return model, cleaned, model.expectations(cleaned, dice)
