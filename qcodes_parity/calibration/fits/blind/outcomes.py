"""A signal that was thresholded before it was saved, so that each sample is one of two values.

Its noise is a chance of misreading each level. Where that chance is small, Gaussian noise is a poor
likeness of it, and would take every misreading for two jumps.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.blind.baseline import Baseline
from qcodes_parity.calibration.fits.blind.edges import Edges
from qcodes_parity.calibration.fits.blind.labelling import (
    BinnedSignal,
    Labelling,
    LevelModel,
    chances_of_leaving,
)
from qcodes_parity.calibration.fits.blind.signal import SignalFit
from qcodes_parity.calibration.fits.blind.switching import fit_switching
from qcodes_parity.calibration.fits.hmm import Expectations
from qcodes_parity.calibration.fits.noise import Noise

# The fit ends once a round gains less log-likelihood than this. One standard error is worth 0.5.
# The limit on the rounds is a choice that bounds the time.
_CONVERGED = 0.005
_MOST_ROUNDS = 200
# In log-likelihood, over outcomes that are independent of each other. `search` asks for as much.
_LEAST_EVIDENCE = 15.0
# With a tau of more samples, which means misreadings above 15 %, means of several samples are
# needed anyway. Those are nearly Gaussian, and the usual fit also follows their drift.
_MOST_TAU = 1.0
_NEVER = 1e-12  # a chance that stands for 0, and has a logarithm


@dataclass(frozen=True, eq=False)
class OutcomeModel(LevelModel):
    """Each level is the mean of the outcomes on it, which are `low` and `high`."""

    low: float
    high: float

    def cleaned(self, bins: BinnedSignal) -> Floats:
        return bins.values

    def expectations(self, cleaned: Floats, dice: Floats | None = None) -> Expectations:
        span = self.high - self.low
        high_chances = ((self.levels - self.low) / span).clip(_NEVER, 1 - _NEVER)
        logs = np.log([1 - high_chances, high_chances])  # (outcome, level)
        is_high = (cleaned > self.low + span / 2).astype(int)
        # A Gaussian sample y about levels of -1 and +1 has a log-likelihood ratio of 2 y. So each
        # outcome is replaced by the y that is just as much evidence.
        stand_ins = (logs[:, 1] - logs[:, 0]) / 2
        gaussian = LevelModel(
            np.array([-1.0, 1.0]), np.ones(2), np.empty(0), Baseline(), self.chances, self.start
        )
        found = gaussian.expectations(stand_ins[is_high], dice)

        # Turn the stand-ins' likelihood and moments back into those of the outcomes.
        counts = np.bincount(is_high.ravel(), minlength=2)
        lacking = counts @ (logs[:, 1] + (stand_ins - 1) ** 2 / 2)
        weights, sums, _ = found.moments[:, 0].T
        highs = (sums - weights * stand_ins[0]) / (stand_ins[1] - stand_ins[0])
        powers = np.arange(3)
        moments = np.outer(weights - highs, self.low**powers) + np.outer(highs, self.high**powers)
        return replace(
            found, moments=moments[:, None], log_likelihood=found.log_likelihood + lacking
        )


def fit_outcomes(samples: Floats) -> SignalFit | None:
    """Fit `(shots, n)` samples if they are clear outcomes of a threshold; otherwise give None."""
    if np.iscomplexobj(samples):
        return None
    low = float(samples.min())
    high = float(samples.max())
    if low == high or np.any((samples != low) & (samples != high)):
        return None
    bins = BinnedSignal(samples, 1, samples.shape[1])
    # Expectation maximisation, from a guess of 5 % misreadings and spells of 50 samples.
    high_chances = np.array([0.05, 0.95])
    chances = np.full(2, 0.02)
    start = np.full(2, 0.5)
    last = -math.inf
    for _ in range(_MOST_ROUNDS):
        levels = low + (high - low) * high_chances
        variances = (levels - low) * (high - levels)
        model = OutcomeModel(levels, variances, np.empty(0), Baseline(), chances, start, low, high)
        found = model.expectations(samples)
        if found.log_likelihood - last < _CONVERGED:
            break
        last = found.log_likelihood
        weights, sums, _ = found.moments[:, 0].T
        high_chances = ((sums - weights * low) / (high - low) + 0.5) / (weights + 1)
        chances = chances_of_leaving(found.moves.sum(axis=0))
        if len(samples) > 1:
            start = (found.starts.sum(axis=0) + 0.5) / (len(samples) + 1)

    found = model.expectations(samples, np.random.default_rng(0).random(samples.shape))
    labelling = Labelling(bins, model, samples, found, Edges(np.ones(samples.shape, bool), 0.0))
    counts = np.array([np.sum(samples == low), np.sum(samples == high)])
    evidence = found.log_likelihood - counts @ np.log(counts / samples.size)
    if evidence < _LEAST_EVIDENCE or model.tau > _MOST_TAU or not labelling.has_spells:
        return None

    switching = fit_switching(labelling, has_free_variance=False)
    # The noise follows from the levels, and so does its error.
    tau_slopes = model.shares * (low + high - 2 * model.levels) / model.half_step**2
    tau_slopes += model.tau / model.half_step * np.array([1, -1])
    variance = float(model.shares @ model.variances)
    tau_error = float(np.hypot(*(tau_slopes * switching.level_errors)))
    error = variance * tau_error / model.tau
    return SignalFit(
        axis=1 + 0j,
        is_complex=False,
        centre=0.0,
        labelling=labelling,
        first_look=labelling,
        noise=Noise(
            density=variance,
            error=error,
            covariance=np.array([variance]),
            has_background=False,
            resolved=True,
            samples=samples.size,
        ),
        tau=model.tau,
        tau_error=tau_error,
        switching=switching,
        averagings=[switching],
        has_plateau=None,
    )
