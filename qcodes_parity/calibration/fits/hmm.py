"""The forward-backward pass of a hidden Markov model of one noisy signal, or of two."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._numeric.jit import inlined, kernel

Whole = NDArray[np.int64]
States = NDArray[np.uint8]
# No sample may favour one state by more than this, in log-likelihood, or the others would vanish.
_MOST_EVIDENCE = 90.0


@dataclass(frozen=True, eq=False)
class Expectations:
    """What the samples say of the hidden states.

    Attributes:
        moves: The expected number of transitions in each shot, `(shots, from, to)`.
        starts: The probability of each state at each shot's first sample.
        moments: Sums of 1, x and x squared, weighted by probability, `(state, channel, 3)`.
        posterior: The probability of each state at each sample, `(shots, n, state)`.
        history: One sequence of states, `(shots, n)`, drawn with the probability that it has
            given the samples. Both this and `posterior` are empty unless `dice` were given.
    """

    moves: Floats
    starts: Floats
    moments: Floats
    log_likelihood: float
    posterior: Floats
    history: States


def noise_covariance(variance: Floats, correlation: float = 0.0) -> Floats:
    shared = correlation * math.sqrt(variance[0] * variance[1])
    return np.array([[variance[0], shared], [shared, variance[1]]])


def expectations(
    x: Floats,
    levels: Floats,
    covariance: Floats,
    step: Floats,
    prior: Floats,
    dice: Floats | None = None,
) -> Expectations:
    """Run the forward-backward pass.

    Args:
        x: Samples of one channel or two, `(shots, n, channels)`. NaN marks one that is missing.
        levels: What each state shows, `(states, channels)`.
        covariance: Of the noise, `(channels, channels)`; or one such matrix for each state.
        step: The chances of going from each state to each other in one sample.
        prior: The chances of the states at the start; one row, or a row for each shot.
        dice: Uniform random numbers, `(shots, n)`, with which to draw a history.
    """
    states, channels = levels.shape
    if channels not in (1, 2) or x.shape[2:] != (channels,) or step.shape != (states, states):
        raise ValueError(f"samples of shape {x.shape} do not fit a model of {channels} channels")
    covariances = np.broadcast_to(covariance, (states, channels, channels))

    # States that look alike, as an encoding and its complement do, share one likelihood.
    looks = np.column_stack([levels, covariances.reshape(states, -1)])
    _, distinct, look_of_state = np.unique(looks, axis=0, return_index=True, return_inverse=True)
    gaussians = (
        np.ascontiguousarray(levels[distinct], float),
        np.linalg.inv(covariances[distinct]) / 2,
        np.linalg.slogdet(covariances[distinct])[1] / 2,
    )
    origins, targets = (np.ascontiguousarray(index) for index in np.nonzero(step))

    counts = np.zeros((len(x), len(origins)))
    starts = np.empty((len(x), states))
    moments = np.zeros((states, channels, 3))
    dice = np.empty((0, 0)) if dice is None else np.ascontiguousarray(dice, float)
    if dice.size and dice.shape != x.shape[:2]:
        raise ValueError(f"dice of shape {dice.shape} do not fit samples of shape {x.shape}")
    posterior = np.empty((*dice.shape, states))
    history = np.empty(dice.shape, np.uint8)
    log_likelihood = _sweep(
        np.ascontiguousarray(x, float),
        look_of_state.ravel(),
        gaussians,
        (origins, targets, step[origins, targets]),
        np.array(np.broadcast_to(prior, starts.shape), float, order="C"),
        dice,
        (counts, starts, moments, posterior, history),
    )
    moves = np.zeros((len(x), states, states))
    moves[:, origins, targets] = counts
    return Expectations(moves, starts, moments, log_likelihood, posterior, history)


@kernel
def _sweep(
    x: Floats,
    look_of_state: Whole,
    gaussians: tuple[Floats, Floats, Floats],
    transitions: tuple[Whole, Whole, Floats],
    prior: Floats,
    dice: Floats,
    results: tuple[Floats, Floats, Floats, Floats, States],
) -> float:
    """Fill `results`, and return the log-likelihood without its constant factors of 2 pi."""
    origins, targets, chances = transitions
    moves, starts, moments, posterior, history = results
    n = x.shape[1]
    states = len(look_of_state)
    looks = len(gaussians[0])
    forward = np.empty((n, states))  # each state's probability, given the samples so far
    likelihood = np.empty((n, looks))
    back = np.empty(states)  # the likelihood of all later samples, given each state
    ahead = np.empty(states)
    log_likelihood = 0.0
    for shot in range(len(x)):
        product = 1.0  # of the norms since a logarithm was last taken, which is slow
        for t in range(n):
            log_likelihood += _relative_likelihoods(x, shot, t, gaussians, likelihood)
            for j in range(states):
                ahead[j] = 0.0 if t else prior[shot, j]
            for e in range(len(chances) if t else 0):
                ahead[targets[e]] += forward[t - 1, origins[e]] * chances[e]
            norm = 0.0
            for j in range(states):
                ahead[j] *= likelihood[t, look_of_state[j]]
                norm += ahead[j]
            product *= norm
            scale = 1 / norm
            for j in range(states):
                forward[t, j] = ahead[j] * scale
            for k in range(looks):
                likelihood[t, k] *= scale
            if product < 1e-200 or t == n - 1:
                log_likelihood += math.log(product)
                product = 1.0

        back[:] = 1.0
        for t in range(n - 1, -1, -1):
            is_missing = math.isnan(x[shot, t, 0])
            for j in range(states):
                weight = forward[t, j] * back[j]
                starts[shot, j] = weight  # the last to be written is that of the first sample
                if dice.size:
                    posterior[shot, t, j] = weight
                ahead[j] = back[j] * likelihood[t, look_of_state[j]]
                back[j] = 0.0
                for c in range(0 if is_missing else x.shape[2]):
                    moments[j, c, 0] += weight
                    moments[j, c, 1] += weight * x[shot, t, c]
                    moments[j, c, 2] += weight * x[shot, t, c] ** 2
            for e in range(len(chances) if t else 0):
                term = chances[e] * ahead[targets[e]]
                moves[shot, e] += forward[t - 1, origins[e]] * term
                back[origins[e]] += term

        if dice.size:
            _draw_history(forward, transitions, dice[shot], ahead, history[shot])
    return log_likelihood


@inlined
def _relative_likelihoods(
    x: Floats, shot: int, t: int, gaussians: tuple[Floats, Floats, Floats], likelihood: Floats
) -> float:
    """Fill row `t` with each look's likelihood over the largest, and return the largest's log."""
    levels, precisions, log_widths = gaussians
    if math.isnan(x[shot, t, 0]):
        for k in range(len(levels)):
            likelihood[t, k] = 1.0
        return -log_widths[0] - x.shape[2] / 2  # as for a typical sample
    least = math.inf
    for k in range(len(levels)):
        first = x[shot, t, 0] - levels[k, 0]
        misfit = log_widths[k] + precisions[k, 0, 0] * first**2
        if x.shape[2] == 2:
            second = x[shot, t, 1] - levels[k, 1]
            misfit += (2 * precisions[k, 0, 1] * first + precisions[k, 1, 1] * second) * second
        likelihood[t, k] = misfit
        least = min(least, misfit)
    for k in range(len(levels)):
        excess = likelihood[t, k] - least
        likelihood[t, k] = math.exp(-min(excess, _MOST_EVIDENCE)) if excess else 1.0
    return -least


@inlined
def _draw_history(
    forward: Floats,
    transitions: tuple[Whole, Whole, Floats],
    dice: Floats,
    weights: Floats,
    history: States,
) -> None:
    """Draw each state given the samples up to it and the state after it, from the last back."""
    origins, targets, chances = transitions
    last = len(history) - 1
    for t in range(last, -1, -1):
        for j in range(len(weights)):
            weights[j] = forward[t, j] if t == last else 0.0
        for e in range(0 if t == last else len(chances)):
            if targets[e] == history[t + 1]:
                weights[origins[e]] = forward[t, origins[e]] * chances[e]
        total = 0.0
        for j in range(len(weights)):
            total += weights[j]
        remainder = dice[t] * total - weights[0]
        state = 0
        while remainder > 0 and state < len(weights) - 1:
            state += 1
            remainder -= weights[state]
        history[t] = state
