"""What an unlabelled record shows once its parities can roughly be read.

A syndrome is a pair of parities, one for each channel. Sorting the bins by their syndrome shows the
crosstalk and where the levels lie. As in `screening`, a bin is sorted by its neighbours only, so
that its own noise does not bias the result.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._model.channel import ChannelCalibration
from qcodes_parity._model.parts import Landmarks, Unmixing
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits import mixing
from qcodes_parity.calibration.fits.hmm import expectations
from qcodes_parity.calibration.fits.rates import TYPICAL_SLIP, Bins, joint, prior
from qcodes_parity.calibration.fits.statistics import binned
from qcodes_parity.encoding import PARITIES
from qcodes_parity.results import Quantity

# Crosstalk is undone only above this, in r. A pair that takes turns in 00 and 11 can mimic less.
_LEAST_CROSSTALK = 0.03
# A level is taken from at least this many bins of 4 tau, which give it to 0.11 in r.
_LEAST_BINS = 20
# A parity is sure if the 4 tau before a bin and those after it both lie beyond this, in r. Their
# noise is 1/2, so the other parity passes one side 0.5 % of the time, or 0.1 % for the landmarks.
_SURE_FOR_CROSSTALK = 0.3
_SURE_FOR_LANDMARKS = 0.5
# The parities of the four syndromes, `(syndrome, channel)`.
_SYNDROMES = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
# `(8 states, 2 channels)`: +1 where the channel's own pair is 00, -1 where it is 11, and else 0.
_SIDE = np.array([[1, 1], [1, 0], [0, 0], [0, -1], [0, 1], [0, 0], [-1, 0], [-1, -1]])

# 00 and 11 get levels of their own if these lie this far apart in r, each holds this share of the
# time, and the log-likelihood gains this much. All three are choices: with less, drift or chance
# would more often give the trackers two levels where there is one.
_LEAST_SPLIT = 0.08
_LEAST_SHARE = 0.03
_LEAST_EVIDENCE = 15.0
# Which of 00 and 11 lies higher is first tried on so many bins, from offsets of this size in r. A
# choice: more bins would see a smaller split, and slow the fit of every record that has none.
_TRIAL_BINS = 20_000
_TRIAL_OFFSET = 0.1
# The first record is taken to start in the given state, with this much doubt for each qubit.
_DOUBT_OF_THE_START = 0.01


def separating(
    raw: NDArray[Any], r: Floats, noise: tuple[Floats, int]
) -> tuple[Unmixing | None, Complexes, list[Quantity]] | None:
    """Measure the crosstalk, and find how best to separate the two parities.

    Args:
        raw: `(records, n, 2)` bins of about 2 tau, real or complex.
        r: The same bins, roughly normalised.
        noise: What `mixing.short_covariance` gives for the raw samples.

    Returns:
        The map that undoes crosstalk and cancels shared noise, if either is needed; each channel's
        best quadrature after that map; and the crosstalk into each channel, in r. None if some
        syndrome is too seldom seen.
    """
    # In each run of six bins, the first two and the last two show the syndrome of the middle two.
    before = r[:, :-5] + r[:, 1:-4]
    after = r[:, 5:] + r[:, 4:-1]
    is_clear = np.minimum(abs(before), abs(after)) > 2 * _SURE_FOR_CROSSTALK
    sure = ((before * after > 0) & is_clear).all(axis=-1)
    syndromes = (before[sure] < 0) @ [2, 1]
    chosen = (raw[:, 2:-3] + raw[:, 3:-2])[sure] / 2
    clusters = [chosen[syndromes == syndrome].astype(complex) for syndrome in range(4)]
    if min(map(len, clusters)) < _LEAST_BINS:
        return None
    means = np.array([cluster.mean(axis=0) for cluster in clusters])
    # Neighbouring pairs of bins overlap, so half as many are independent.
    errors = np.sqrt(sum(2 * cluster.var(axis=0) / len(cluster) for cluster in clusters)) / 4
    # Column k: half of what parity k does to both channels.
    effects = means.T @ _SYNDROMES / 4
    own_halves = np.diag(effects)
    from_the_other = np.diag(effects[:, ::-1])
    crosstalk = [
        Quantity(abs(from_the_other[k] / own_halves[k]), errors[k] / abs(own_halves[k]))
        for k in (0, 1)
    ]
    is_undone = [mixing.beyond_doubt(size, _LEAST_CROSSTALK) for size in crosstalk]
    shares = from_the_other / own_halves[::-1] * is_undone
    middles = means.mean(axis=0)
    covariance, count = noise
    unmixing = mixing.undoing_crosstalk(shares, middles)
    if not np.iscomplexobj(raw):
        return unmixing, own_halves / abs(own_halves), crosstalk
    across = ((mixing.unmixed(unmixing, raw) - middles) * abs(own_halves) / own_halves).imag
    # What neighbouring bins share across the signal is 00 and 11 taking turns, not noise.
    spreads = np.sqrt(np.mean(across[:, 2:] * across[:, :-2], axis=(0, 1)).clip(min=0))
    # Below 4 standard errors, the spread counts as none.
    spreads *= spreads**2 > 4 * across.var(axis=(0, 1)) / math.sqrt(across[..., 0].size)
    borrowed = mixing.borrowing_noise(_after(unmixing, covariance), own_halves, middles, spreads)
    unmixing = mixing.chained(unmixing, borrowed)
    covariance = _after(unmixing, covariance)
    axes = [
        mixing.best_quadrature(covariance[own, own], count, half / abs(half))
        for own, half in zip((slice(0, 2), slice(2, 4)), own_halves, strict=True)
    ]
    return unmixing, np.array(axes), crosstalk


class _Split(NamedTuple):
    """A fit of separate levels for 00 and 11.

    Attributes:
        offsets: What is added to the `(8, 2)` levels.
        shares: The shares of the time, `(in 00 or in 11, channel)`.
    """

    log_likelihood: float
    offsets: Floats
    shares: Floats


def split_levels(bins: Bins, initial: int, chances: Floats) -> Floats | None:
    """The `(8, 2)` levels in r, if those of 00 and 11 differ beyond doubt; otherwise None.

    Args:
        bins: The normalised record.
        initial: The state at its start, which alone may tell 00 from 11.
        chances: Each qubit's chances of flipping up and down in a bin, `(3, 2)`.
    """
    usual_start = prior(bins.prepared, chances, np.full((3, 2), TYPICAL_SLIP))
    start = np.array(np.broadcast_to(usual_start, (len(bins.x), 8)))
    start[0] = joint(np.full((3, 2), _DOUBT_OF_THE_START))[initial]

    def refine(x: Floats, offsets: Floats, rounds: int) -> _Split:
        """So many rounds of expectation maximisation of the offsets."""
        for _ in range(rounds):
            levels = bins.levels + offsets
            found = expectations(x, levels, bins.covariance, joint(chances), start[: len(x)])
            weight, total = (found.moments[..., power] for power in (0, 1))
            times = np.array([(weight * (side == _SIDE)).sum(axis=0) for side in (1, -1)])
            sums = np.array([(total * (side == _SIDE)).sum(axis=0) for side in (1, -1)])
            # The offsets count from the mean of both, as bins with a jump draw all levels inwards.
            apart = sums / (times + 1) - sums.sum(axis=0) / times.sum(axis=0)
            offsets = apart[0] * (_SIDE == 1) + apart[1] * (_SIDE == -1)
        return _Split(found.log_likelihood, offsets, times / weight.sum(axis=0))

    def evidence(split: _Split, x: Floats) -> float:
        return split.log_likelihood - refine(x, 0 * split.offsets, rounds=1).log_likelihood

    few = bins.x[: max(_TRIAL_BINS // bins.x.shape[1], 1)]
    trials = [
        refine(few, _TRIAL_OFFSET * _SIDE * signs, rounds=2)
        for signs in itertools.product((1, -1), repeat=2)
    ]
    trial = max(trials, key=lambda split: split.log_likelihood)
    if evidence(trial, few) < _LEAST_EVIDENCE / 3:  # less is asked of a part of the record
        return None
    best = refine(bins.x, trial.offsets, rounds=6)
    is_wide = np.ptp(best.offsets, axis=0) > _LEAST_SPLIT
    matters = is_wide & (best.shares.min(axis=0) > _LEAST_SHARE)
    if not matters.any() or evidence(best, bins.x) < _LEAST_EVIDENCE:
        return None
    return bins.levels + best.offsets * matters


def landmarks_of(
    raw: NDArray[Any],
    dt: float,
    channels: Sequence[ChannelCalibration],
    unmixing: Unmixing | None,
    dark: Complexes,
) -> Landmarks | None:
    """Where the signals of an `(n, 2)` stream lie in the IQ plane; None if a parity is too rare.

    The last three arguments are those of `mixing.landmarks`.
    """
    size = math.ceil(4 * max(channel.tau for channel in channels) / dt)
    bins = mixing.unmixed(unmixing, binned(raw, size))
    places = np.empty((8, 2), complex)
    for k, channel in enumerate(channels):
        r = channel.apply(bins[:, k])
        aside = 1j * np.exp(1j * channel.angle)
        for parity in (1, -1):
            # In each run of four bins, the outer two show the parity of the inner two.
            outer = np.minimum(parity * r[:-3], parity * r[3:])
            sure = np.flatnonzero(outer > _SURE_FOR_LANDMARKS)
            if len(sure) < _LEAST_BINS:
                return None
            first = bins[sure + 1, k]
            second = bins[sure + 2, k]
            mean = (first + second).mean() / 2
            # What the two bins share across the axis is the offset of 00 and 11, not noise. Which
            # way each lies is unknown, and does not matter here.
            shared = np.mean(((first - mean) / aside).real * ((second - mean) / aside).real)
            spread = aside * math.sqrt(max(shared, 0)) * channel.is_complex
            states = np.array(PARITIES)[:, k] == parity
            places[states, k] = mean + _SIDE[states, k] * spread
    noise = mixing.short_covariance(raw[None], max(size // 8, 1))[0]
    return mixing.landmarks(places, dark, channels, unmixing, _after(unmixing, noise))


def _after(unmixing: Unmixing | None, covariance: Floats) -> Floats:
    """The 4 x 4 covariance that the noise has after `unmixing`."""
    matrix = np.eye(4) if unmixing is None else np.array(unmixing.matrix)
    return matrix @ covariance @ matrix.T
