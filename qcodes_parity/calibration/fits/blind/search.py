"""The first labels of a signal's two levels, from nothing but the signal.

Jumps stand out best at some averaging between tau and the dwell time, and neither is known. So two
levels are fitted to bins of 1, 2, 4 and more samples. Each fit is scored against Gaussian noise of
any colour on the same bins, which explains filters, drift and ripple, but cannot explain jumps.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.blind.baseline import Baseline, bin_times
from qcodes_parity.calibration.fits.blind.labelling import BinnedSignal, Labelling, refine
from qcodes_parity.calibration.fits.blind.whitening import gaussian_log_likelihood
from qcodes_parity.calibration.fits.hmm import States
from qcodes_parity.calibration.fits.mixing import short_covariance
from qcodes_parity.calibration.fits.statistics import binned, robust_deviation, thinned

# In log-likelihood. Noise without jumps scores up to about 8, at its luckiest averaging.
_LEAST_EVIDENCE = 15.0
# Averaging stops at this many bins in a shot, and in all. Both are choices: fewer could show
# fainter levels, but leave too little to fit the levels, the noise and the drift.
FEWEST_BINS_IN_A_SHOT = 4
FEWEST_BINS = 128
# In bins much shorter than tau, a few earlier bins cannot predict a slow wander, so that two levels
# would win against Gaussian noise even without jumps.
_MOST_TAU = 0.8
# Rounds of `labelling.refine`. A choice: enough to compare the fits, of which the best is refined.
_ROUNDS = 5
# Once two levels are 4.5 standard deviations apart and have long spells, shorter bins are fitted
# only if they show spells that this fit has missed. That saves the slowest fits. The dwell, in
# bins, and the evidence are choices: higher ones would save them less often.
_CLEAR_TAU = 0.2
_CLEAR_DWELL = 4.0
_CLEAR_EVIDENCE = 100.0
# So few bins are quick to fit. More are fitted only if their histogram is plainly not a Gaussian's,
# of whose variance a split in two explains 2 / pi = 0.64.
_ALWAYS_FITTED_BINS = 8192
_LEAST_SPLIT_SHARE = 0.68
# So many bins beyond the reach of noise suggest a rare level. Noise gives under one on average.
_FEWEST_OUTLIERS = 6
# Bins that take fewer values than this fit any narrow level that is placed on one of them.
_FEWEST_VALUES = 6
# The first guess of the drift has this many points. A choice: more could follow the spells instead.
_TREND_BLOCKS = 16


@dataclass(frozen=True, eq=False)
class Candidate:
    """Two levels along the unit vector `axis`, and their log-likelihood over that of noise."""

    axis: complex
    labelling: Labelling
    evidence: float

    @property
    def has_two_levels(self) -> bool:
        model = self.labelling.model
        return self.evidence > _LEAST_EVIDENCE and model.tau < _MOST_TAU and model.drifts_slowly

    @property
    def is_convincing(self) -> bool:
        return self.has_two_levels and self.labelling.has_spells


def search(
    samples: NDArray[Any], axis: complex | None
) -> tuple[Candidate | None, Candidate | None]:
    """Fit `(shots, n)` samples at every averaging. `axis` is the quadrature, if it is known.

    Returns:
        The fit with the most evidence, and the one whose levels lie furthest apart in its noise.
    """
    ladder = [samples]
    while ladder[-1].size >= 2 * FEWEST_BINS and ladder[-1].shape[1] >= 2 * FEWEST_BINS_IN_A_SHOT:
        ladder.append(binned(ladder[-1], 2, axis=1))

    # Equal means of a few coarse codes may differ in their last digits.
    decimals = 6 - math.floor(math.log10(abs(thinned(samples)).max() or 1))
    best = clearest = None
    for doublings in reversed(range(len(ladder))):
        values = ladder.pop()
        size = 2**doublings
        if len(np.unique(thinned(values).round(decimals))) < _FEWEST_VALUES:
            continue
        if best and _is_clear(best) and not _has_missed_spells(best, values, size):
            continue
        for direction, bins, labels, baseline in _guesses(values, size, samples.shape[1], axis):
            labelling = refine(bins, labels, baseline, _ROUNDS)
            if labelling is None:
                continue
            found = Candidate(direction, labelling, _evidence(labelling))
            if best is None or _is_better(found, best):
                best = found
            clearest = min(clearest or found, found, key=lambda each: each.labelling.model.tau)
    return best, clearest


def along(values: NDArray[Any], axis: complex) -> Floats:
    """The quadrature of `values` in the direction of the unit vector `axis`."""
    return (values * axis.conjugate()).real if np.iscomplexobj(values) else values * axis.real


def _is_better(new: Candidate, old: Candidate) -> bool:
    """Whether to prefer `new`, whose bins are no longer than those of `old`."""
    new_rank = (new.is_convincing, new.has_two_levels)
    old_rank = (old.is_convincing, old.has_two_levels)
    if new_rank != old_rank:
        return new_rank > old_rank
    # Slow edges cost short bins much of their evidence, although they resolve the spells better. So
    # a fit with a quarter of the tau needs only a quarter of the evidence.
    is_sharper = new.is_convincing and new.labelling.rough_tau < old.labelling.rough_tau / 4
    return new.evidence > (old.evidence / 4 if is_sharper else old.evidence)


def _is_clear(candidate: Candidate) -> bool:
    model = candidate.labelling.model
    return (
        candidate.is_convincing
        and candidate.evidence > _CLEAR_EVIDENCE
        and model.tau < _CLEAR_TAU
        and model.shorter_dwell > _CLEAR_DWELL
    )


def _has_missed_spells(candidate: Candidate, values: NDArray[Any], size: int) -> bool:
    """Whether these shorter bins visit the other level where the candidate saw no jump."""
    labelling = candidate.labelling
    model = labelling.model
    repeats = labelling.bins.size // size
    labels = np.repeat(labelling.found.history, repeats, axis=1)
    shorter = along(values[:, : labels.shape[1]], candidate.axis)
    residuals = replace(labelling.bins, values=shorter, size=size).without(model.baseline)
    residuals = residuals - model.levels[labels]
    inwards = residuals * np.sign(model.levels.mean() - model.levels)[labels]
    inwards = inwards[np.repeat(labelling.edges.is_quiet, repeats, axis=1)]
    threshold = max(model.half_step, _beyond_chance(inwards))
    return bool(np.count_nonzero(inwards > threshold) >= _FEWEST_OUTLIERS)


def _beyond_chance(noise: Floats) -> float:
    """The height that Gaussian noise like most of this would pass in about one record of two."""
    return robust_deviation(noise) * math.sqrt(2 * math.log(max(noise.size / 6, 2)))


def _evidence(labelling: Labelling) -> float:
    """The log-likelihood of two levels, less that of coloured Gaussian noise on the same bins."""
    model = labelling.model
    bins = labelling.bins
    # Whitening scales the bins, and a density scales inversely.
    stretch = -bins.values.size * math.log(1 - model.predictor.sum())
    # The two levels were excused their glitches, so the noise must be too.
    drift = model.baseline.in_bins(bins.values.shape, bins.size, bins.shot_samples)
    typical = model.levels[labelling.found.history] + drift
    values = np.where(np.isnan(labelling.cleaned), typical, bins.values)
    noise_only = gaussian_log_likelihood(values - drift)
    if not model.baseline.is_flat:  # it was fitted beside the labels, and may have helped them
        noise_only = max(noise_only, gaussian_log_likelihood(values) + model.baseline.price)
    return labelling.found.log_likelihood + stretch - noise_only


def _guesses(
    values: NDArray[Any], size: int, shot_samples: int, axis: complex | None
) -> Iterator[tuple[complex, BinnedSignal, States, Baseline]]:
    """Rough labels: as if both levels were common, and as if one of them were rare."""
    if not np.iscomplexobj(values):
        axis = 1 + 0j
    times = bin_times(values.shape, size, shot_samples)

    direction = _widest(values) if axis is None else axis
    bins = BinnedSignal(along(values, direction), size, shot_samples)
    baseline = max(
        (Baseline(), _trend(bins.values, times, np.mean)),
        key=lambda trend: _split(bins.without(trend))[1],
    )
    steady = bins.without(baseline)
    threshold, share = _split(steady)
    if values.size <= _ALWAYS_FITTED_BINS or share > _LEAST_SPLIT_SHARE:
        yield direction, bins, (steady > threshold).astype(np.uint8), baseline

    direction = _towards_outliers(values) if axis is None else axis
    bins = BinnedSignal(along(values, direction), size, shot_samples)
    baseline = _trend(bins.values, times, np.median)
    if (labels := _outliers(bins.without(baseline))) is not None:
        yield direction, bins, labels, baseline


def _trend(values: Floats, times: Floats, average: Callable[[Floats], float]) -> Baseline:
    """A rough drift, through the `average` (a mean or a median) of each block of bins."""
    blocks = np.array_split(values.ravel(), _TREND_BLOCKS)
    middles = [block.mean() for block in np.array_split(times.ravel(), _TREND_BLOCKS)]
    heights = np.array([average(thinned(block)) for block in blocks])
    return Baseline(np.array(middles), heights - heights.mean())


def _widest(values: NDArray[Any]) -> complex:
    """The quadrature in which complex values spread most, compared with their noise."""
    noise = short_covariance(values[..., None], 1)[0]
    shortest, longest = np.linalg.eigvalsh(noise)
    # The noise's shape counts only if it is plainly not round, and has some width in both axes.
    is_elongated = longest > 1.5 * shortest > 1e-9 * longest
    some = thinned(values)
    spread = np.cov(some.real, some.imag)
    axis = complex(*linalg.eigh(spread, noise if is_elongated else None)[1][:, -1])
    return axis / abs(axis)


def _towards_outliers(values: NDArray[Any]) -> complex:
    """The direction in which the furthest of some complex values lie."""
    offsets = values - values.mean()
    # So high a power lets a few far values outweigh all the rest.
    skew = complex(np.sum(offsets * abs(offsets) ** 6))
    return skew / abs(skew) if skew else 1 + 0j


def _split(values: Floats) -> tuple[float, float]:
    """Otsu's threshold between two clusters, and the share of the variance that they explain."""
    ordered = np.sort(thinned(values))
    if ordered[0] == ordered[-1]:
        return float(ordered[0]), 0.0
    below = np.arange(1, len(ordered))
    sums = np.cumsum(ordered - ordered.mean())[:-1]
    between = sums**2 / (below * (len(ordered) - below))
    best = int(between.argmax())
    return float(ordered[best : best + 2].mean()), float(between[best] / ordered.var())


def _outliers(values: Floats) -> States | None:
    """Label the bins that stand out to one side, if there are more than noise would give."""
    offsets = values - np.median(thinned(values))
    rare = _beyond_chance(offsets)
    heights = offsets * np.sign(np.sum(offsets[abs(offsets) > rare]))
    outliers = heights[heights > rare]
    fewest = _FEWEST_OUTLIERS / 2 if values.size <= _ALWAYS_FITTED_BINS else _FEWEST_OUTLIERS
    if len(outliers) < fewest:
        return None
    # The rare level lies among the higher outliers, and the threshold halfway to it.
    return (heights > max(np.quantile(outliers, 0.7) / 2, rare)).astype(np.uint8)
