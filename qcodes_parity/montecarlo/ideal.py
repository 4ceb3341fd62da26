"""Trajectories of the paper's model, drawn plainly or with rare events made common.

The model is Eq. (14), `eq:paritysignals`: each signal is its parity plus white noise. Time is in
units of tau. Flips fall at continuous times and a sample is the exact mean over its `dt`, so a box
filter needs only two samples in each box, however long that is.

At low flip rates, almost no plain trajectory has a logical error. The rare-event draw (importance
sampling) therefore changes two things:
- The number of flips comes from a mixture rich in one, two and three.
- With some chance each channel's noise gets a bump, which is a constant offset over a short window.
  The window lies anywhere, or over a flip. That makes misreadings common.

A trajectory's weight is its probability in the model over its probability in this draw, which
undoes both changes exactly. The weight counts every bump that could have been drawn, so it is
bounded.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.stats import poisson

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._numeric.jit import kernel
from qcodes_parity.encoding import PARITIES

# These chances are choices. They set how fast a study converges, but not what it converges to.
# This share of the trajectories keeps the model's own number of flips, which bounds the weights.
_PLAIN_SHARE = 0.1
# The others have 0, 1, 2 or 3 flips with these chances. Most logical errors need two flips, or one
# flip and a misreading.
_FLIP_COUNTS = np.array([0.1, 0.4, 0.4, 0.1])
# In this share of the trajectories, bumps lie only over flips. In the rest they lie anywhere.
_AT_FLIPS_SHARE = 0.5
# The chance that a channel gets a bump, in each of those two kinds of trajectory.
_CHANCE_AT_FLIPS = 0.7
_CHANCE_ANYWHERE = 0.3
# One over the chance of drawing the flips plainly and then no bump in the second kind.
MAX_WEIGHT = 1 / (_PLAIN_SHARE * (1 - _AT_FLIPS_SHARE) * (1 - _CHANCE_ANYWHERE) ** 2)
# The product of two channels' odds, each up to the exponential of this, still fits in a float.
_MOST_LOG_ODDS = 300.0


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Simulated shots, which all start in III.

    Attributes:
        r: The two signals, `(shots, samples, 2)`.
        truth: The encoding at the end of each sample, `(shots, samples)`.
        weights: How much each shot counts in a mean; all 1 for a plain draw.
    """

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
    """Draw `shots` trajectories of so many `samples`.

    Args:
        rng: The source of all chance.
        shots: The number of trajectories.
        samples: The length of each.
        dt: A sample's duration, in units of tau.
        mu_tau: Each qubit's flip rate, times tau.
        bumps: The kinds of bump, each as (length in samples, height in r). With none, the draw is
            plain.
    """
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
        # A bump may start at every quarter of its length. Its height is in units of the noise.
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
    """Add bumps to the unit-variance `noise`, and divide the `weights` by what that favours.

    Each row of `windows` is the start, the stop and the height of one possible bump.
    """
    samples = noise.shape[1]
    count = len(windows)
    sums = np.zeros(samples + 1)  # of one channel's noise before each sample
    flips = np.zeros(samples + 1, np.int64)  # how many came before each sample
    odds = np.empty(count)  # how much likelier the noise is with each bump than with none
    near = np.empty(count, np.int64)  # the windows that hold a flip, or all if there is no flip
    for shot in range(len(noise)):
        for n in range(samples):
            flips[n + 1] = flips[n] + (truth[shot, n] != (truth[shot, n - 1] if n else 0))
        near_count = 0
        for k in range(count):
            if flips[-1] == 0 or flips[int(windows[k, 1])] > flips[int(windows[k, 0])]:
                near[near_count] = k
                near_count = near_count + 1
        at_flips = rng.random() < _AT_FLIPS_SHARE
        odds_anywhere = 1.0
        odds_at_flips = 1.0
        for channel in range(2):
            chance = _CHANCE_ANYWHERE
            if at_flips:
                chance = _CHANCE_AT_FLIPS if near_count else 0.0
            if rng.random() < chance:
                k = near[int(rng.random() * near_count)] if at_flips else int(rng.random() * count)
                height = windows[k, 2] if rng.random() < 0.5 else -windows[k, 2]
                for n in range(int(windows[k, 0]), int(windows[k, 1])):
                    noise[shot, n, channel] += height
            for n in range(samples):
                sums[n + 1] = sums[n] + noise[shot, n, channel]
            for k in range(count):
                start = windows[k, 0]
                stop = windows[k, 1]
                height = windows[k, 2]
                # For Gaussian noise the log-odds of a bump are its overlap with the noise, less
                # half its energy. The bump has either sign with equal chance.
                overlap = height * (sums[int(stop)] - sums[int(start)])
                half_energy = height**2 * (stop - start) / 2
                if_upwards = math.exp(min(overlap - half_energy, _MOST_LOG_ODDS))
                if_downwards = math.exp(min(-overlap - half_energy, _MOST_LOG_ODDS))
                odds[k] = (if_upwards + if_downwards) / 2
            odds_anywhere *= 1 + _CHANCE_ANYWHERE * (odds.mean() - 1)
            excess = 0.0
            for k in near[:near_count]:
                excess += (odds[k] - 1) / near_count
            odds_at_flips *= 1 + _CHANCE_AT_FLIPS * excess
        weights[shot] /= (1 - _AT_FLIPS_SHARE) * odds_anywhere + _AT_FLIPS_SHARE * odds_at_flips


@kernel
def _flip(
    rng: np.random.Generator, counts: NDArray[np.int64], r: Floats, truth: NDArray[np.uint8]
) -> None:
    """Flip random qubits at random times, `counts` of them in each shot.

    `r` is filled with each sample's mean parities, and `truth` with the state at each sample's end.
    """
    samples = r.shape[1]
    for shot in range(len(r)):
        state = 0
        left = counts[shot]
        # The least of k uniform times, then the least of the rest, and so on.
        next_flip = samples * (1 - rng.random() ** (1 / left)) if left else math.inf
        parity12 = 1.0
        parity23 = 1.0
        for n in range(samples):
            mean12 = parity12
            mean23 = parity23
            while next_flip < n + 1:
                state = state ^ (1 << int(3 * rng.random()))
                left = left - 1
                mean12 += (PARITIES[state][0] - parity12) * (n + 1 - next_flip)
                mean23 += (PARITIES[state][1] - parity23) * (n + 1 - next_flip)
                parity12 = float(PARITIES[state][0])
                parity23 = float(PARITIES[state][1])
                if left:
                    next_flip += (samples - next_flip) * (1 - rng.random() ** (1 / left))
                else:
                    next_flip = math.inf
            r[shot, n, 0] = mean12
            r[shot, n, 1] = mean23
            truth[shot, n] = state
