"""What an unlabelled record shows once its parities can roughly be read."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._model.channel import ChannelCalibration
from qcodes_parity._model.parts import Landmarks, Unmixing
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits import mixing
from qcodes_parity.calibration.fits.hmm import expectations
from qcodes_parity.calibration.fits.rates import Bins, joint, prior
from qcodes_parity.calibration.fits.statistics import binned
from qcodes_parity.encoding import PARITIES
from qcodes_parity.results import Quantity

_LEAST_CROSSTALK = 0.03  # in r; 00 and 11 taking turns can mimic less than that
_LEAST_BINS = 20
# +1 where a channel's own pair is 00, and -1 where it is 11.
_SIDE = np.array([[1, 1], [1, 0], [0, 0], [0, -1], [0, 1], [0, 0], [-1, 0], [-1, -1]])
_LEAST_SPLIT = 0.08
_LEAST_EVIDENCE = 15.0
_LEAST_SHARE = 0.03
_TRIAL_BINS = 20_000


def separating(
    raw: NDArray[Any], r: Floats, noise: tuple[Floats, int]
) -> tuple[Unmixing | None, Complexes, list[Quantity]] | None:
    """What undoes crosstalk, the best quadratures after it, and the crosstalk in r.

    `raw` and `r` are `(records, n, 2)` bins of about 2 tau, the latter roughly normalised, and
    `noise` is their `short_covariance`. None if some pair of parities is too seldom seen.
    """
    before = r[:, :-5] + r[:, 1:-4]
    after = r[:, 5:] + r[:, 4:-1]
    sure = ((before * after > 0) & (np.minimum(abs(before), abs(after)) > 0.6)).all(axis=-1)
    syndromes = (before[sure] < 0) @ [2, 1]
    chosen = (raw[:, 2:-3] + raw[:, 3:-2])[sure] / 2
    clusters = [chosen[syndromes == syndrome].astype(complex) for syndrome in range(4)]
    if min(map(len, clusters)) < _LEAST_BINS:
        return None
    means = np.array([cluster.mean(axis=0) for cluster in clusters])
    # Neighbouring pairs of bins overlap, so half as many are independent.
    errors = np.sqrt(sum(2 * cluster.var(axis=0) / len(cluster) for cluster in clusters)) / 4
    # Column k: half of what parity k does to both channels.
    effects = means.T @ np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) / 4
    halves = np.diag(effects)
    strays = np.diag(effects[:, ::-1])
    crosstalk = [Quantity(abs(strays[k] / halves[k]), errors[k] / abs(halves[k])) for k in (0, 1)]
    shares = strays / halves[::-1] * [mixing.beyond_doubt(c, _LEAST_CROSSTALK) for c in crosstalk]
    middles = means.mean(axis=0)
    (covariance, count) = noise
    unmixing = mixing.undoing_crosstalk(shares, middles)
    if not np.iscomplexobj(raw):
        return unmixing, halves / abs(halves), crosstalk
    across = ((mixing.unmixed(unmixing, raw) - middles) * abs(halves) / halves).imag
    # What neighbouring bins share across the signal is 00 and 11 taking turns, not noise.
    spreads = np.sqrt(np.mean(across[:, 2:] * across[:, :-2], axis=(0, 1)).clip(min=0))
    spreads *= spreads**2 > 4 * across.var(axis=(0, 1)) / math.sqrt(across[..., 0].size)
    borrowed = mixing.borrowing_noise(_after(unmixing, covariance), halves, middles, spreads)
    unmixing = mixing.chained(unmixing, borrowed)
    covariance = _after(unmixing, covariance)
    axes = [
        mixing.best_quadrature(covariance[own, own], count, half / abs(half))
        for own, half in zip((slice(0, 2), slice(2, 4)), halves, strict=True)
    ]
    return unmixing, np.array(axes), crosstalk


def split_levels(bins: Bins, initial: int, chances: Floats) -> Floats | None:
    """The eight levels, if 00 and 11 differ beyond doubt. `chances` are of (up, down) in a bin."""
    start = np.array(
        np.broadcast_to(prior(bins.prepared, chances, np.full((3, 2), 0.03)), (len(bins.x), 8))
    )
    start[0] = joint(np.full((3, 2), 0.01))[initial]  # which alone may tell 00 from 11

    def refine(x: Floats, offsets: Floats, rounds: int) -> tuple[float, Floats, Floats]:
        for _ in range(rounds):
            levels = bins.levels + offsets
            found = expectations(x, levels, bins.covariance, joint(chances), start[: len(x)])
            weight, total = (found.moments[..., power] for power in (0, 1))
            times = np.array([(weight * (side == _SIDE)).sum(axis=0) for side in (1, -1)])
            sums = np.array([(total * (side == _SIDE)).sum(axis=0) for side in (1, -1)])
            # About the mean of both, since bins with a jump in them draw all levels inwards.
            apart = sums / (times + 1) - sums.sum(axis=0) / times.sum(axis=0)
            offsets = apart[0] * (_SIDE == 1) + apart[1] * (_SIDE == -1)
        return found.log_likelihood, offsets, times / weight.sum(axis=0)

    few = bins.x[: max(_TRIAL_BINS // bins.x.shape[1], 1)]
    trials = [refine(few, 0.1 * _SIDE * [a, b], 2) for a in (1, -1) for b in (1, -1)]
    evidence, offsets, _ = max(trials, key=lambda trial: trial[0])
    if evidence - refine(few, 0 * offsets, 1)[0] < _LEAST_EVIDENCE / 3:
        return None
    evidence, offsets, shares = refine(bins.x, offsets, 6)
    matters = (np.ptp(offsets, axis=0) > _LEAST_SPLIT) & (shares.min(axis=0) > _LEAST_SHARE)
    if not matters.any() or evidence - refine(bins.x, 0 * offsets, 1)[0] < _LEAST_EVIDENCE:
        return None
    return bins.levels + offsets * matters


def landmarks_of(
    raw: NDArray[Any],
    dt: float,
    channels: Sequence[ChannelCalibration],
    unmixing: Unmixing | None,
    dark: Complexes,
) -> Landmarks | None:
    """From an `(n, 2)` stream; None if a parity is too seldom seen."""
    size = math.ceil(4 * max(channel.tau for channel in channels) / dt)
    bins = mixing.unmixed(unmixing, binned(raw, size))
    places = np.empty((8, 2), complex)
    for k, channel in enumerate(channels):
        r = channel.apply(bins[:, k])
        aside = 1j * np.exp(1j * channel.angle)
        for parity in (1, -1):
            sure = np.flatnonzero(np.minimum(parity * r[:-3], parity * r[3:]) > 0.5)
            if len(sure) < _LEAST_BINS:
                return None
            first = bins[sure + 1, k]
            second = bins[sure + 2, k]
            mean = (first + second).mean() / 2
            # Which way 00 and 11 lie is unknown, and does not matter here.
            shared = np.mean(((first - mean) / aside).real * ((second - mean) / aside).real)
            spread = aside * math.sqrt(max(shared, 0)) * channel.is_complex
            states = np.array(PARITIES)[:, k] == parity
            places[states, k] = mean + _SIDE[states, k] * spread
    noise = mixing.short_covariance(raw[None], max(size // 8, 1))[0]
    return mixing.landmarks(places, dark, channels, unmixing, _after(unmixing, noise))


def _after(unmixing: Unmixing | None, covariance: Floats) -> Floats:
    matrix = np.eye(4) if unmixing is None else np.array(unmixing.matrix)
    return matrix @ covariance @ matrix.T
