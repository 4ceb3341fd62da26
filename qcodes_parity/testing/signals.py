"""The paper's signal, written plainly and sharing no code with the trackers or the simulator."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qcodes_parity._numeric.arrays import Floats

# The case that Mohseninia et al., Quantum (2020), simulate: tau = 100 ns, dt = tau / 10, and
# mu tau = 1e-3. Times are in seconds, and the flip rate is per second.
DT = 1e-8
TAU = 1e-7
MU = 1e4
# For each of the eight encodings: which of the three qubits are flipped, and its two parities.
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
        rng: Draws the flips and the noise.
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
    """The encoding in each sample, when each qubit flips as a Poisson process of rate `mu`."""
    flips = np.zeros(shape, np.uint8)
    for mask, rate in zip((0b100, 0b010, 0b001), np.broadcast_to(mu, 3), strict=True):
        count = rng.poisson(rate * dt * flips.size)
        np.bitwise_xor.at(flips.reshape(-1), rng.integers(0, flips.size, count), mask)
    return np.bitwise_xor(np.bitwise_xor.accumulate(flips, axis=-1), np.asarray(initial, np.uint8))
