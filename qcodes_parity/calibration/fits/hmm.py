"""The expectation step for a hidden Markov model of two noisy parities."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._jit import kernel
from qcodes_parity._validation import Floats

Whole = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Expectations:
    """Posterior sums.

    Attributes:
        moves: Transitions in each shot, `(shots, from, to)`.
        starts: The posterior at each shot's first sample.
        moments: Sums of 1, x and x squared, `(state, channel, 3)`.
    """

    moves: Floats
    starts: Floats
    moments: Floats
    log_likelihood: float


def noise_covariance(variance: Floats, correlation: float = 0.0) -> Floats:
    shared = correlation * math.sqrt(variance[0] * variance[1])
    return np.array([[variance[0], shared], [shared, variance[1]]])


def expectations(
    x: Floats, levels: Floats, covariance: Floats, step: Floats, prior: Floats
) -> Expectations:
    """Forward-backward over `(shots, n, 2)`, in which state s shows the pair `levels[s]`."""
    size = len(step)
    shapes = (x.shape[2:], levels.shape, covariance.shape, step.shape)
    if shapes != ((2,), (size, 2), (2, 2), (size, size)):
        raise ValueError(f"samples of shape {x.shape} do not fit a model of two channels")
    distinct, shown = np.unique(levels, axis=0, return_inverse=True)
    origins, targets = (np.ascontiguousarray(index) for index in np.nonzero(step))
    counts, starts = np.zeros((len(x), len(origins))), np.empty((len(x), size))
    moments = np.zeros((size, 2, 3))
    evidence = _sweep(
        np.ascontiguousarray(x, float),
        shown.ravel(),
        np.ascontiguousarray(distinct, float),
        np.linalg.inv(covariance) / 2,
        (origins, targets, step[origins, targets]),
        np.array(np.broadcast_to(prior, starts.shape), float, order="C"),
        counts,
        starts,
        moments,
    )
    moves = np.zeros((len(x), size, size))
    moves[:, origins, targets] = counts
    evidence -= x.size / 4 * math.log(np.linalg.det(covariance))
    return Expectations(moves, starts, moments, evidence)


@kernel
def _sweep(
    x: Floats,
    shown: Whole,
    levels: Floats,
    precision: Floats,
    transitions: tuple[Whole, Whole, Floats],
    prior: Floats,
    moves: Floats,
    starts: Floats,
    moments: Floats,
) -> float:
    origins, targets, chances = transitions
    n, size, kinds = x.shape[1], len(shown), len(levels)
    forward, likelihood = np.empty((n, size)), np.empty((n, kinds))
    back, ahead, evidence = np.empty(size), np.empty(size), 0.0
    for shot in range(len(x)):
        running = 1.0
        for t in range(n):
            nearest = math.inf
            for k in range(kinds):
                a, b = x[shot, t, 0] - levels[k, 0], x[shot, t, 1] - levels[k, 1]
                misfit = a * (precision[0, 0] * a + 2 * precision[0, 1] * b)
                likelihood[t, k] = misfit + precision[1, 1] * b * b
                nearest = min(nearest, likelihood[t, k])
            for k in range(kinds):
                excess = likelihood[t, k] - nearest
                likelihood[t, k] = math.exp(-min(excess, 90.0)) if excess else 1.0
            evidence -= nearest
            for j in range(size):
                ahead[j] = 0.0 if t else prior[shot, j]
            for e in range(len(chances) if t else 0):
                ahead[targets[e]] += forward[t - 1, origins[e]] * chances[e]
            norm = 0.0
            for j in range(size):
                ahead[j] *= likelihood[t, shown[j]]
                norm += ahead[j]
            running, scale = running * norm, 1 / norm
            for j in range(size):
                forward[t, j] = ahead[j] * scale
            for k in range(kinds):
                likelihood[t, k] *= scale
            if running < 1e-200 or t == n - 1:
                evidence, running = evidence + math.log(running), 1.0
        back[:] = 1.0
        for t in range(n - 1, -1, -1):
            for j in range(size):
                weight = starts[shot, j] = forward[t, j] * back[j]
                ahead[j], back[j] = back[j] * likelihood[t, shown[j]], 0.0
                for c in range(2):
                    moments[j, c, 0] += weight
                    moments[j, c, 1] += weight * x[shot, t, c]
                    moments[j, c, 2] += weight * x[shot, t, c] ** 2
            for e in range(len(chances) if t else 0):
                term = chances[e] * ahead[targets[e]]
                moves[shot, e] += forward[t - 1, origins[e]] * term
                back[origins[e]] += term
    return evidence
