"""Which of two levels a signal is on in each bin, and the model that goes with those labels.

The labels and the model are refined in turn. The labels are not the likeliest ones, which would
leave out the brief spells that noise hides. They are drawn at random with the probability that
they have given the signal, and so are statistically like the truth. The levels, the drift and the
noise then come from the bins that lie away from any jump, as they would in a labelled record.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.blind.baseline import Baseline, fit_baseline
from qcodes_parity.calibration.fits.blind.edges import Edges, find_edges, quiet_moments
from qcodes_parity.calibration.fits.blind.whitening import (
    fit_predictor,
    whitened,
)
from qcodes_parity.calibration.fits.hmm import Expectations, States, expectations
from qcodes_parity.calibration.fits.statistics import binned, robust_deviation

# The drift cannot bend within this many of the shorter dwell times, or it could mimic a spell.
_DWELLS_IN_A_BLOCK = 8
# Nor can it bend within this many tau, over which the noise averages to a tenth of half the step.
_TAUS_IN_A_BLOCK = 100
# From one of its points to the next, a drift changes by less than this share of half the step. A
# choice: more would let the baseline follow the jumps of a third level unnoticed.
_FASTEST_DRIFT = 0.6
# The memory is the correlation of successive labels. With less than this, a spell lasts under half
# a bin, and its rate cannot be measured.
_LEAST_MEMORY = 0.15
# With more memory than this, spells last several bins and need no further test against spikes. With
# more jumps than the second number, the memory's error is taken from the rarer level. Both are
# choices of when a test applies: applied more widely, it would refuse more true jumps.
_LONG_MEMORY = 0.7
_MANY_SPIKES = 10
# A bin is a glitch if it lies beyond the levels by half the step and this many standard deviations,
# which noise does not reach in 1e9 bins.
_GLITCH_DEVIATIONS = 6
# Bins this far from their level are left out of the noise's memory. Noise gives one in 1.7 million.
_OUTLIER_DEVIATIONS = 5
# With noise below this share of half the step, a threshold misreads one bin in 30,000.
_READABLE = 0.25
# Noise below this share makes no false jumps whatever its colour, and is not whitened.
_HARMLESS_NOISE = 0.06
# The levels get a variance each only if these differ by this many standard errors, and by a fifth.
# A choice: with less, the wider level could take in the edges and spikes of the other.
_UNEQUAL_NOISE_SIGNIFICANCE = 5
_LEAST_UNEQUAL_NOISE = 1.2


@dataclass(frozen=True, eq=False)
class BinnedSignal:
    """The `(shots, n)` means of `size` successive samples of a real signal."""

    values: Floats
    size: int
    shot_samples: int

    @classmethod
    def of(cls, samples: Floats, size: int) -> "BinnedSignal":
        return cls(binned(samples, size, axis=1), size, samples.shape[1])

    def without(self, baseline: Baseline) -> Floats:
        if baseline.is_flat:
            return self.values
        return self.values - baseline.in_bins(self.values.shape, self.size, self.shot_samples)


@dataclass(frozen=True, eq=False)
class LevelModel:
    """Two levels and their noise, in the signal's own unit and with time in bins.

    Attributes:
        levels: The two levels, without the drift.
        variances: The variance of a whitened bin on each level.
        predictor: The coefficients that whiten the bins.
        baseline: The drift that both levels share.
        chances: The chance of leaving each level from one bin to the next.
        start: The chance of each level at the start of a shot.
    """

    levels: Floats
    variances: Floats
    predictor: Floats
    baseline: Baseline
    chances: Floats
    start: Floats

    @property
    def half_step(self) -> float:
        return float(abs(self.levels[1] - self.levels[0]) / 2)

    @property
    def shares(self) -> Floats:
        """The share of the time that is spent on each level."""
        return self.chances[::-1] / self.chances.sum()

    @property
    def tau(self) -> float:
        """A rough tau, in bins."""
        return float(self.shares @ self.variances / self.half_step**2)

    @property
    def shorter_dwell(self) -> float:
        """The mean length in bins of a spell on the level that is left sooner."""
        return float(1 / self.chances.max())

    @property
    def drifts_slowly(self) -> bool:
        """Whether the baseline is a drift, and not jumps that the two levels have left to it."""
        fastest = abs(np.diff(self.baseline.values)).max(initial=0)
        return bool(fastest < _FASTEST_DRIFT * self.half_step)

    @property
    def drift_block(self) -> float:
        """The fewest bins within which the drift may bend."""
        return _drift_block(self.shorter_dwell, self.tau)

    def cleaned(self, bins: BinnedSignal) -> Floats:
        """The bins without drift, whitened, and with NaN in place of any glitch."""
        values = whitened(bins.without(self.baseline), self.predictor)
        reach = 2 * self.half_step + _GLITCH_DEVIATIONS * math.sqrt(self.variances.max())
        return np.where(abs(values - self.levels.mean()) > reach, np.nan, values)

    def expectations(self, cleaned: Floats, dice: Floats | None = None) -> Expectations:
        """The forward-backward pass over `cleaned` bins. With `dice`, it draws a history too."""
        up, down = self.chances
        step = np.array([[1 - up, up], [down, 1 - down]])
        variances = self.variances[:, None, None]
        return expectations(
            cleaned[..., None], self.levels[:, None], variances, step, self.start, dice
        )


@dataclass(frozen=True, eq=False)
class Labelling:
    """A `model` of some `bins`, and what it `found` in them once they were `cleaned`."""

    bins: BinnedSignal
    model: LevelModel
    cleaned: Floats
    found: Expectations
    edges: Edges

    @property
    def jumps(self) -> Floats:
        """The expected number of jumps away from each level."""
        return self.found.moves.sum(axis=0)[[0, 1], [1, 0]]

    @property
    def rough_tau(self) -> float:
        """Tau in samples, from the scatter of the whitened bins."""
        return self.model.tau * self.bins.size

    @cached_property
    def has_spells(self) -> bool:
        """Whether one bin's level says something of the next, unlike a spike of noise."""
        memory = 1 - self.model.chances.sum()  # the correlation of successive labels
        by_chance = 6 / math.sqrt(self.cleaned.size)  # six standard errors of a correlation
        if self.jumps.min() > _MANY_SPIKES:  # the rarer level's bins are then all that show memory
            by_chance = max(by_chance, 2 / math.sqrt(self.found.moves.sum(axis=(0, 2)).min()))
        if memory < max(_LEAST_MEMORY, by_chance):
            return False
        # Spikes seem to have a short memory if slower jumps change how often they come. But then
        # the signal remembers as much after several of the supposed spells as after one bin.
        lag = math.ceil(-5 / math.log(min(memory, 0.999)))  # five memory times
        if memory > _LONG_MEMORY or lag >= self.cleaned.shape[1]:
            return True
        values = self.bins.without(self.model.baseline)
        values = values - values.mean()
        soon, later = (np.mean(values[:, k:] * values[:, :-k]) for k in (1, lag))
        return bool(later < soon / 2)

    def in_other_bins(self, bins: BinnedSignal, rounds: int) -> "Labelling | None":
        """Fit the same signal with another averaging, starting from these labels."""
        middles = ((np.arange(bins.values.shape[1]) + 0.5) * bins.size / self.bins.size).astype(int)
        is_second = self.found.posterior[..., 1] > 0.5
        labels = is_second[:, middles.clip(max=is_second.shape[1] - 1)].astype(np.uint8)
        # Where each bin can be read by itself, that also finds the spells that these labels missed.
        model = self.model
        steady = bins.without(model.baseline)
        if 0 < robust_deviation(steady - model.levels[labels]) < _READABLE * model.half_step:
            is_second = abs(steady - model.levels[1]) < abs(steady - model.levels[0])
            labels = is_second.astype(np.uint8)
        return refine(bins, labels, model.baseline, rounds)


def refine(bins: BinnedSignal, labels: States, baseline: Baseline, rounds: int) -> Labelling | None:
    """Improve rough labels and a rough baseline in at most so many rounds.

    Returns:
        None if the labels collapse onto one level, or leave no noise.
    """
    # The same dice in every round let the labels settle, and make the fit repeatable.
    dice = np.random.default_rng(0).random(labels.shape)
    cleaned = bins.without(baseline)
    pairs = 2 * labels[:, :-1] + labels[:, 1:]
    moves = np.bincount(pairs.ravel(), minlength=4).reshape(2, 2).astype(float)
    starts = np.eye(2)[labels[:, 0]]
    last = None
    for _ in range(rounds):
        fitted = _model_for(bins, labels, cleaned, baseline, moves, starts)
        if fitted is None:
            return None
        model, edges = fitted
        cleaned = model.cleaned(bins)
        found = model.expectations(cleaned, dice)
        labelling = Labelling(bins, model, cleaned, found, edges)
        if last is not None and _has_settled(last, labelling):
            break
        last = labelling
        labels = found.history
        baseline = model.baseline
        moves = found.moves.sum(axis=0)
        starts = found.starts
    return labelling


def _model_for(
    bins: BinnedSignal,
    labels: States,
    cleaned: Floats,
    baseline: Baseline,
    moves: Floats,
    starts: Floats,
) -> tuple[LevelModel, Edges] | None:
    """The model that these labels imply. `cleaned` are the bins as the last model saw them."""
    edges = find_edges(cleaned, labels)
    if edges is None:
        return None
    is_quiet = edges.is_quiet
    chances = chances_of_leaving(moves)

    levels, variances, counts = quiet_moments(cleaned, labels, is_quiet)
    half_step = abs(levels[1] - levels[0]) / 2
    variance = np.average(variances, weights=counts)
    if not (half_step > 0 and variance > (1e-7 * half_step) ** 2):  # more than rounding leaves
        return None
    block_bins = _drift_block(1 / chances.max(), variance / half_step**2)
    samples = len(labels) * bins.shot_samples
    baseline = fit_baseline(bins.values - levels[labels], is_quiet, samples, block_bins)

    steady = bins.without(baseline)
    noise = steady - quiet_moments(steady, labels, is_quiet)[0][labels]
    # A spell that the labels have missed would pass for a long memory of the noise.
    deviation = robust_deviation(noise[is_quiet])
    predictor = np.empty(0)
    if deviation > _HARMLESS_NOISE * half_step:
        predictor = fit_predictor(noise, is_quiet & (abs(noise) < _OUTLIER_DEVIATIONS * deviation))
    levels, variances, counts = quiet_moments(whitened(steady, predictor), labels, is_quiet)
    if not _differ(variances, counts):
        variances = np.full(2, np.average(variances, weights=counts))

    start = np.full(2, 0.5) if len(starts) == 1 else (starts.sum(axis=0) + 0.5) / (len(starts) + 1)
    return LevelModel(levels, variances, predictor, baseline, chances, start), edges


def chances_of_leaving(moves: Floats) -> Floats:
    """Each level's chance of being left in one bin, from the counts of moves, `(from, to)`."""
    # A hundredth of a move of each kind keeps the chances off 0 and 1, and biases no real count.
    return (moves[[0, 1], [1, 0]] + 0.01) / (moves.sum(axis=1) + 0.02)


def _drift_block(shorter_dwell: float, tau: float) -> float:
    """The fewest bins within which the drift may bend."""
    return max(_DWELLS_IN_A_BLOCK * shorter_dwell, _TAUS_IN_A_BLOCK * tau)


def _differ(variances: Floats, counts: Floats) -> bool:
    """Whether the two levels' variances, from so many bins each, differ beyond doubt."""
    if not variances.min() > 0:
        return False
    error = math.sqrt(np.sum(2 / counts))
    least = max(_UNEQUAL_NOISE_SIGNIFICANCE * error, math.log(_LEAST_UNEQUAL_NOISE))
    return bool(math.log(variances.max() / variances.min()) > least)


def _has_settled(before: Labelling, after: Labelling) -> bool:
    """Whether a round has changed the model by much less than its statistical errors."""
    old = before.model
    new = after.model
    rarer_bins = new.shares.min() * after.cleaned.size
    level_error = math.sqrt(new.variances.max() / max(rarer_bins, 1))
    # The step may move by a fifth of its error, and the chances by a tenth of theirs. Each has a
    # floor as well, or a long record would chase digits that do not matter.
    step_is_steady = abs(new.half_step - old.half_step) < 0.2 * level_error + 1e-3 * new.half_step
    allowed = 0.1 / np.sqrt(after.jumps + 1) + 2e-3
    return bool(
        step_is_steady
        and abs(math.log(new.tau / old.tau)) < 0.01
        and np.all(abs(np.log(new.chances / old.chances)) < allowed)
    )
