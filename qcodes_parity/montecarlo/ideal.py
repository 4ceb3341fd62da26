"""Trajectories of the paper's model, drawn plainly or with rare events made common.

Time is in units of tau. Flips fall at continuous times and a sample is the exact mean over its
`dt`, so a box filter needs only two samples in each box, however long that is.

The rare-event draw changes two things, and each trajectory's weight undoes both exactly:
- The number of flips comes from a mixture rich in one, two and three.
- With some chance each channel's noise gets a bump, anywhere or over a flip, which makes
  misreadings common. The weight counts every bump that could have been drawn, so it is bounded.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.stats import poisson

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._numeric.jit import kernel
from qcodes_parity.encoding import PARITIES

_PLAIN_SHARE = 0.1
_FLIP_COUNTS = np.array([0.1, 0.4, 0.4, 0.1])
_AT_FLIPS_SHARE = 0.5
_CHANCE_AT_FLIPS = 0.7
_CHANCE_ANYWHERE = 0.3
MAX_WEIGHT = 1 / (_PLAIN_SHARE * (1 - _AT_FLIPS_SHARE) * (1 - _CHANCE_ANYWHERE) ** 2)


@dataclass(frozen=True, eq=False)
class Trajectories:
    r: Floats
    truth: NDArray[np.uint8]
    weights: Floats


def draw(
    rng: np.random.Generator,
    shots: int,
    samples: int,
    dt: float,
    mu_tau: float,
    bumps: tuple[tuple[int, float], ...] = (),
) -> Trajectories:
    """`bumps` lists each (length in samples, height in r) to try; with none the draw is plain."""
    expected = 3 * mu_tau * samples * dt
    counts = rng.poisson(expected, shots)
    weights = np.ones(shots)
    if bumps:
        enriched = rng.choice(len(_FLIP_COUNTS), shots, p=_FLIP_COUNTS)
        counts = np.where(rng.random(shots) < _PLAIN_SHARE, counts, enriched)
        plain = poisson.pmf(np.arange(counts.max() + len(_FLIP_COUNTS)), expected)
        proposal = _PLAIN_SHARE * plain
        proposal[: len(_FLIP_COUNTS)] += (1 - _PLAIN_SHARE) * _FLIP_COUNTS
        weights = plain[counts] / proposal[counts]
    r = np.empty((shots, samples, 2))
    truth = np.empty((shots, samples), np.uint8)
    _flip(rng, counts, r, truth)
    noise = rng.standard_normal(r.shape)
    if bumps:
        windows = [
            (start, start + length, height * math.sqrt(dt))
            for length, height in bumps
            for start in range(0, samples - length + 1, max(length // 4, 1))
        ]
        _bump(rng, noise, truth, np.array(windows), weights)
    noise /= math.sqrt(dt)
    r += noise
    return Trajectories(r, truth, weights)


@kernel
def _bump(
    rng: np.random.Generator,
    noise: Floats,
    truth: NDArray[np.uint8],
    windows: Floats,
    weights: Floats,
) -> None:
    samples = noise.shape[1]
    count = len(windows)
    sums = np.zeros(samples + 1)
    flips = np.zeros(samples + 1, np.int64)
    odds = np.empty(count)
    near = np.empty(count, np.int64)
    for shot in range(len(noise)):
        for n in range(samples):
            flips[n + 1] = flips[n] + (truth[shot, n] != (truth[shot, n - 1] if n else 0))
        nearby = 0
        for k in range(count):
            if flips[-1] == 0 or flips[int(windows[k, 1])] > flips[int(windows[k, 0])]:
                near[nearby] = k
                nearby = nearby + 1
        at_flips = rng.random() < _AT_FLIPS_SHARE
        odds_anywhere = 1.0
        odds_at_flips = 1.0
        for channel in range(2):
            chance = _CHANCE_ANYWHERE
            if at_flips:
                chance = _CHANCE_AT_FLIPS if nearby else 0.0
            if rng.random() < chance:
                k = near[int(rng.random() * nearby)] if at_flips else int(rng.random() * count)
                height = windows[k, 2] if rng.random() < 0.5 else -windows[k, 2]
                for n in range(int(windows[k, 0]), int(windows[k, 1])):
                    noise[shot, n, channel] += height
            for n in range(samples):
                sums[n + 1] = sums[n] + noise[shot, n, channel]
            for k in range(count):
                start = windows[k, 0]
                stop = windows[k, 1]
                height = windows[k, 2]
                pull = height * (sums[int(stop)] - sums[int(start)])
                price = height**2 * (stop - start) / 2
                odds[k] = (
                    math.exp(min(pull - price, 300.0)) + math.exp(min(-pull - price, 300.0))
                ) / 2
            odds_anywhere *= 1 + _CHANCE_ANYWHERE * (odds.mean() - 1)
            excess = 0.0
            for k in near[:nearby]:
                excess += (odds[k] - 1) / nearby
            odds_at_flips *= 1 + _CHANCE_AT_FLIPS * excess
        weights[shot] /= (1 - _AT_FLIPS_SHARE) * odds_anywhere + _AT_FLIPS_SHARE * odds_at_flips


@kernel
def _flip(
    rng: np.random.Generator, counts: NDArray[np.int64], r: Floats, truth: NDArray[np.uint8]
) -> None:
    """Fill in each sample's mean parities, and the state at its end."""
    samples = r.shape[1]
    for shot in range(len(r)):
        state = 0
        left = counts[shot]
        # The least of k uniform times, then the least of the rest, and so on.
        due = samples * (1 - rng.random() ** (1 / left)) if left else math.inf
        first = 1.0
        second = 1.0
        for n in range(samples):
            a = first
            b = second
            while due < n + 1:
                state = state ^ (1 << int(3 * rng.random()))
                left = left - 1
                a += (PARITIES[state][0] - first) * (n + 1 - due)
                b += (PARITIES[state][1] - second) * (n + 1 - due)
                first = float(PARITIES[state][0])
                second = float(PARITIES[state][1])
                due = due + (samples - due) * (1 - rng.random() ** (1 / left)) if left else math.inf
            r[shot, n, 0] = a
            r[shot, n, 1] = b
            truth[shot, n] = state
