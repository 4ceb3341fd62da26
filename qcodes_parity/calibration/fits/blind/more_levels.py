"""Whether a signal that was fitted with two levels has more."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.blind.labelling import Labelling
from qcodes_parity.calibration.fits.blind.whitening import gaussian_log_likelihood
from qcodes_parity.calibration.fits.hmm import expectations
from qcodes_parity.calibration.fits.statistics import binned

# The numbers here are choices. Lower thresholds would find fainter levels, and would more often see
# one in coloured noise or on a slow edge.

# These bound the time that a fit takes.
_MOST_BINS = 20_000
_ROUNDS = 12
# A fit ends once a round gains less log-likelihood than this, which is small against the evidence.
_CONVERGED = 0.5
_LEAST_EVIDENCE = 30.0  # in log-likelihood, over two levels and over coloured noise
# A signal passes the middle on every slow edge. A level there is one on which it stays: for this
# many bins, and for this share of the shorter of the other two dwell times.
_LEAST_MIDDLE_DWELL = 2.5
_LEAST_MIDDLE_DWELL_SHARE = 0.2
_LEAST_DWELL = 1.5  # bins, on any level; spikes of noise last one
# A stream must leave each level three times. The expected count is no whole number, hence the half.
_FEWEST_VISITS = 2.5
# Coloured noise can always be split into two levels that are barely apart. Real neighbours differ
# by this many standard errors of the mean of a spell.
_LEAST_SEPARATION = 5.0


@dataclass(frozen=True, eq=False)
class MoreLevels:
    """The `levels` in rising order, and the `shares` of the time that are spent on them."""

    levels: Floats
    shares: Floats

    @property
    def closest(self) -> float:
        """The distance between the two nearest levels, over that of evenly spaced ones."""
        return float(np.diff(self.levels).min() / np.diff(self.levels).mean())

    @property
    def rarest(self) -> float:
        """The time on the rarest level, over that on the next rarest."""
        rarest, next_rarest = np.sort(self.shares)[:2]
        return float(rarest / next_rarest)

    def described(self) -> str:
        *first, last = (f"{100 * share:.2g}" for share in self.shares)
        places = (self.levels - self.levels[0]) / np.ptp(self.levels)
        return (
            f"{'three' if len(places) == 3 else 'four'} levels or more, at "
            f"{', '.join(f'{100 * place:.0f}' for place in places)} % of their span, on which it "
            f"spends {', '.join(first)} and {last} % of the time"
        )


@dataclass(frozen=True, eq=False)
class _Fit:
    """Any number of levels in white noise, with the expected `moves` as `(from, to)`."""

    levels: Floats
    variance: float
    moves: Floats
    log_likelihood: float


def find_more_levels(labelling: Labelling, count: int = 3) -> MoreLevels | None:
    """Fit `count` levels, three or four, and give them if the signal surely has as many."""
    model = labelling.model
    bins = labelling.bins
    # Average the noise to a quarter of half the step, as far as that leaves 6 bins in a spell, 4 in
    # a shot and 128 in all.
    longest = min(model.shorter_dwell / 6, bins.values.shape[1] / 4, bins.values.size / 128)
    factor = max(int(min(16 * model.tau, longest)), 1)

    def prepared(values: Floats) -> Floats:
        values = binned(values[:, : _MOST_BINS * factor], factor, axis=1)
        return values[: max(_MOST_BINS // values.shape[1], 1)]

    steady = prepared(bins.without(model.baseline))
    deviation = model.half_step * math.sqrt(model.tau / factor)
    two = _maximise(steady, model.levels, deviation, _ROUNDS)
    to_beat = max(two.log_likelihood, gaussian_log_likelihood(steady))

    more = _with_more(steady, two.levels, deviation, count)
    if np.ptp(model.baseline.values) > model.half_step / 2:  # it may have followed a third level
        plain = _with_more(prepared(bins.values), two.levels, deviation, count)
        saved = model.baseline.price * steady.size * factor / bins.values.size
        plain = replace(plain, log_likelihood=plain.log_likelihood + saved)
        more = max(more, plain, key=_likelihood)
    if more.log_likelihood < to_beat + _LEAST_EVIDENCE:
        return None
    order = np.argsort(more.levels)
    time = more.moves.sum(axis=1)[order]
    visits = time - np.diag(more.moves)[order]
    dwells = time / np.maximum(visits, 1)
    errors = np.sqrt(more.variance / np.minimum(dwells[:-1], dwells[1:]))
    if np.any(np.diff(more.levels[order]) < _LEAST_SEPARATION * errors):
        return None
    least_dwell = max(_LEAST_MIDDLE_DWELL, _LEAST_MIDDLE_DWELL_SHARE * dwells[[0, -1]].min())
    if dwells.min() < _LEAST_DWELL:
        return None
    if dwells[1:-1].min() < least_dwell or (len(steady) == 1 and visits.min() < _FEWEST_VISITS):
        return None
    return MoreLevels(more.levels[order], time / time.sum())


def _likelihood(fit: _Fit) -> float:
    return fit.log_likelihood


def _with_more(values: Floats, two_levels: Floats, deviation: float, count: int) -> _Fit:
    """Start with evenly spaced levels, or with a third below, between or above the two."""
    low, high = np.sort(two_levels)
    bottom, top = np.quantile(values, [0.005, 0.995])
    starts = [np.linspace(bottom, top, count).tolist()]
    if count == 3:
        starts += [[bottom, low, high], [low, (low + high) / 2, high], [low, high, top]]
    trials = [_maximise(values, np.array(start), deviation, rounds=2) for start in starts]
    return _maximise(values, max(trials, key=_likelihood).levels, deviation, _ROUNDS)


def _maximise(values: Floats, levels: Floats, deviation: float, rounds: int) -> _Fit:
    """Expectation maximisation for any number of levels in white noise."""
    count = len(levels)
    # The first guess has spells of 10 to 20 bins.
    step = 0.9 * np.eye(count) + 0.1 / count
    prior = np.full(count, 1 / count)
    variance = deviation**2
    last = -math.inf
    for _ in range(rounds):
        covariance = np.full((1, 1), variance)
        found = expectations(values[..., None], levels[:, None], covariance, step, prior)
        weights, sums, squares = found.moments[:, 0].T
        # The floors keep a level that is never visited, and its moves, from becoming NaN.
        levels = np.where(weights > 0.1, sums / np.maximum(weights, 0.1), levels)
        variance = max(np.sum(squares - sums * levels) / weights.sum(), 1e-6 * deviation**2)
        moves = found.moves.sum(axis=0) + 1e-3
        step = moves / moves.sum(axis=1, keepdims=True)
        if found.log_likelihood - last < _CONVERGED:
            break
        last = found.log_likelihood
    return _Fit(levels, variance, moves, found.log_likelihood)
