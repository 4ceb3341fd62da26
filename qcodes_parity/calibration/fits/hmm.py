"""The expectation step for a hidden Markov model of two noisy parities."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._jit import kernel
from qcodes_parity._validation import Floats


@dataclass(frozen=True, eq=False)
class Expectations:
    """Posterior sums.

    Attributes:
        moves: Transitions in each shot, `(shots, from, to)`.
        starts: The posterior at each shot's first sample.
        moments: Sums of 1, x and x squared, `(channel, level, 3)`.
    """

    moves: Floats
    starts: Floats
    moments: Floats
    log_likelihood: float


def expectations(
    x: Floats,
    level_of: NDArray[np.int64],
    levels: Floats,
    variance: Floats,
    step: Floats,
    prior: Floats,
) -> Expectations:
    """Forward-backward over `(shots, n, 2)`; state s shows `levels[c, level_of[s, c]]` on c."""
    size = len(step)
    shapes = (x.shape[2:], level_of.shape, levels.shape, np.shape(variance), step.shape)
    if shapes != ((2,), (size, 2), (2, 2), (2,), (size, size)):
        raise ValueError(f"samples of shape {x.shape} do not fit a model of two channels")
    moves, starts = np.zeros((len(x), size, size)), np.empty((len(x), size))
    moments = np.zeros((2, 2, 3))
    shown = 2 * level_of[:, 0] + level_of[:, 1]
    prior = np.ascontiguousarray(np.broadcast_to(prior, starts.shape)).copy()
    evidence = _sweep(x, shown, levels, variance, step, prior, moves, starts, moments)
    return Expectations(moves, starts, moments, evidence - x.size / 4 * np.log(variance).sum())


@kernel
def _sweep(
    x: Floats,
    shown: NDArray[np.int64],
    levels: Floats,
    variance: Floats,
    step: Floats,
    prior: Floats,
    moves: Floats,
    starts: Floats,
    moments: Floats,
) -> float:
    n, size = x.shape[1], len(step)
    forward, likelihood, factors = np.empty((n, size)), np.empty((n, 4)), np.empty((2, 2))
    back, ahead, evidence = np.empty(size), np.empty(size), 0.0
    for shot in range(len(x)):
        running = 1.0
        for t in range(n):
            for c in range(2):
                a = (x[shot, t, c] - levels[c, 0]) ** 2 / (2 * variance[c])
                b = (x[shot, t, c] - levels[c, 1]) ** 2 / (2 * variance[c])
                odds = math.exp(-min(abs(a - b), 60.0))
                factors[c, 0], factors[c, 1] = (1.0, odds) if a < b else (odds, 1.0)
                evidence -= min(a, b)
            for k in range(4):
                likelihood[t, k] = factors[0, k >> 1] * factors[1, k & 1]
            norm = 0.0
            for j in range(size):
                arriving = prior[shot, j] if t == 0 else 0.0
                for i in range(size if t else 0):
                    arriving += forward[t - 1, i] * step[i, j]
                forward[t, j] = arriving * likelihood[t, shown[j]]
                norm += forward[t, j]
            running, scale = running * norm, 1 / norm
            for j in range(size):
                forward[t, j] *= scale
            for k in range(4):
                likelihood[t, k] *= scale
            if running < 1e-200 or t == n - 1:
                evidence, running = evidence + math.log(running), 1.0
        back[:] = 1.0
        for t in range(n - 1, -1, -1):
            high0 = high1 = 0.0
            for j in range(size):
                weight = starts[shot, j] = forward[t, j] * back[j]
                high0, high1 = high0 + weight * (shown[j] >> 1), high1 + weight * (shown[j] & 1)
                ahead[j] = back[j] * likelihood[t, shown[j]]
            for c in range(2):
                value, high = x[shot, t, c], high1 if c else high0
                for level in range(2):
                    weight = high if level else 1 - high
                    moments[c, level, 0] += weight
                    moments[c, level, 1] += weight * value
                    moments[c, level, 2] += weight * value * value
            for i in range(size if t else 0):
                total = 0.0
                for j in range(size):
                    term = step[i, j] * ahead[j]
                    moves[shot, i, j] += forward[t - 1, i] * term
                    total += term
                back[i] = total
    return evidence
