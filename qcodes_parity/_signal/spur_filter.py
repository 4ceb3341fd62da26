"""Taking known tones out of r as it comes, the same however the stream is cut.

A Kalman filter follows each tone's amplitude and phase, beside a level that may jump. Its gains
start large, so that it locks within a period of a short shot, and settle into a narrow notch.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from qcodes_parity._model.parts import Spur
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._numeric.jit import kernel

# The notch's half width, as a share of the tone's frequency: a tone may wander a tenth of it.
_WIDTH = 0.02
_LEVEL_TAUS = 2
_MOST_STEPS = 200_000


class SpurFilter:
    """For the samples of one stream, or for whole shots."""

    def __init__(self, spurs: Sequence[Spur], dt: float, tau: Floats) -> None:
        turns = tuple(2 * np.pi * spur.frequency * dt for spur in spurs)
        self._gains = [
            _gains(turns, tuple(spur.amplitude[k] for spur in spurs), float(tau[k] / dt))
            for k in (0, 1)
        ]
        self._turns = np.exp(1j * np.array(turns))
        self.restart()

    def restart(self) -> None:
        """Forget the tones' phases, as after a gap."""
        self._seen, self._state = 0, np.zeros((2, 1 + len(self._turns)), complex)

    def clean_next(self, r: Floats) -> None:
        """Clean the stream's next `(n, 2)` samples in place."""
        for k in (0, 1):
            _cancel(r[:, k], self._turns, self._gains[k], self._seen, self._state[k])
        self._seen += len(r)

    def clean_shots(self, r: Floats) -> None:
        """Clean `(shots, n, 2)` samples in place, each shot by itself."""
        for k in (0, 1):
            _cancel_each(r[:, :, k], self._turns, self._gains[k])


@lru_cache(maxsize=16)
def _gains(turns: tuple[float, ...], amplitudes: tuple[float, ...], variance: float) -> np.ndarray:
    """For each step until they settle: the level's gain, then each tone's, as complex numbers."""
    size = 1 + 2 * len(turns)
    step = np.eye(size)
    seen = np.zeros(size)
    start = np.ones(size)
    wander = np.zeros(size)
    seen[0] = 1.0
    wander[0] = 1 / (_LEVEL_TAUS**2 * variance + 1)
    for j, (turn, amplitude) in enumerate(zip(turns, amplitudes, strict=True)):
        pair = slice(1 + 2 * j, 3 + 2 * j)
        c = np.cos(turn)
        s = np.sin(turn)
        step[pair, pair] = [[c, -s], [s, c]]
        seen[pair.start] = 1.0
        start[pair] = amplitude**2 / 2
        wander[pair] = 2 * variance * (_WIDTH * turn) ** 2 if amplitude else 0.0
    steps = int(min(10 / (_WIDTH * min(turns)) + 10 * variance, _MOST_STEPS)) + 1
    gains = _riccati(step, seen, np.diag(start), np.diag(wander), variance, steps)
    return np.column_stack([gains[:, 0], gains[:, 1::2] + 1j * gains[:, 2::2]])


@kernel
def _riccati(
    step: Floats, seen: Floats, doubt: Floats, wander: Floats, variance: float, steps: int
) -> Floats:
    size = len(seen)
    gains = np.empty((steps, size))
    for n in range(steps):
        shared = (doubt * seen).sum(axis=1)
        gains[n] = shared / ((shared * seen).sum() + variance)
        updated = doubt - gains[n].reshape(-1, 1) * shared
        doubt = wander.copy()
        for i, j, k, m in np.ndindex((size, size, size, size)):
            if step[i, k] and step[j, m]:
                doubt[i, j] += step[i, k] * updated[k, m] * step[j, m]
    return gains


@kernel
def _cancel(x: Floats, turns: np.ndarray, gains: np.ndarray, seen: int, state: np.ndarray) -> None:
    for n in range(len(x)):
        row = min(seen + n, len(gains) - 1)
        tones = 0.0
        for j in range(len(turns)):
            tones += state[1 + j].real
        x[n] -= tones
        # A sample that is not finite is passed on for the trackers to refuse.
        surprise = x[n] - state[0].real if np.isfinite(x[n]) else 0.0
        state[0] += gains[row, 0] * surprise
        for j in range(len(turns)):
            state[1 + j] = (state[1 + j] + gains[row, 1 + j] * surprise) * turns[j]


@kernel
def _cancel_each(shots: Floats, turns: np.ndarray, gains: np.ndarray) -> None:
    for x in shots:
        _cancel(x, turns, gains, 0, np.zeros(1 + len(turns), np.complex128))
