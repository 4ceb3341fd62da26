"""The paper's signal, written plainly and sharing no code with the trackers or the simulator."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qcodes_parity._numeric.arrays import Floats

DT = 1e-8
TAU = 1e-7
MU = 1e4
BITS = np.array([[(k >> 2) & 1, (k >> 1) & 1, k & 1] for k in range(8)])
LEVELS = 1.0 - 2.0 * (BITS[:, :2] ^ BITS[:, 1:])


def ideal_signal(
    rng: np.random.Generator,
    shape: int | tuple[int, ...],
    tau: ArrayLike = TAU,
    mu: ArrayLike = MU,
    dt: float = DT,
    initial: ArrayLike = 0,
) -> tuple[Floats, NDArray[np.uint8]]:
    """Normalised parity signals with instant flips and white noise, and the truth behind them.

    Args:
        rng: The source of all chance.
        shape: The number of samples, or `(shots, samples)`.
        tau: Measurement time in seconds, one value or one for each channel.
        mu: Flip rate per second, one value or one for each qubit.
        dt: Time between samples, in seconds.
        initial: The mask at the start; for shots, one or `(shots, 1)`.

    Returns:
        The signal `(*shape, 2)`, and each sample's true encoding as masks of `shape`.

    Example:
        >>> r, truth = ideal_signal(np.random.default_rng(0), (5, 1000))
        >>> r.shape, truth.shape
        ((5, 1000, 2), (5, 1000))
    """
    truth = true_encodings(rng, shape, mu, dt, initial)
    noise = rng.standard_normal((*truth.shape, 2)) * np.sqrt(np.asarray(tau) / dt)
    return LEVELS[truth] + noise, truth


def true_encodings(
    rng: np.random.Generator,
    shape: int | tuple[int, ...],
    mu: ArrayLike = MU,
    dt: float = DT,
    initial: ArrayLike = 0,
) -> NDArray[np.uint8]:
    flips = np.zeros(shape, np.uint8)
    for mask, rate in zip((4, 2, 1), np.broadcast_to(mu, 3), strict=True):
        where = rng.integers(0, flips.size, rng.poisson(rate * dt * flips.size))
        np.bitwise_xor.at(flips.reshape(-1), where, mask)
    return np.bitwise_xor(np.bitwise_xor.accumulate(flips, axis=-1), np.asarray(initial, np.uint8))
