"""Taking spurs, which are tones of known frequency, out of r, the same however a stream is cut.

A Kalman filter on each channel follows each tone's amplitude and phase, beside the parity's level,
which may jump. Its gains start large, so that it locks on within a period even in a short shot, and
then settle into a narrow notch. The gains do not depend on the samples, so they are found once.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from qcodes_parity._model.parts import Spur
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity._numeric.jit import kernel

# The notch's half width, as a share of the tone's frequency. A tone may wander by a tenth of the
# half width. A wider notch would follow more, but take more of the parity's own signal with it.
_WIDTH = 0.02
# The time constant with which the filter follows the level, in units of tau. A choice: a slower
# level would leave more of each jump to be taken for tones, and a faster one would take up tones.
_LEVEL_TAUS = 2
# The gains are tabulated for so many time constants of the narrowest notch, and so many tau
# besides, after which they count as settled. The limit on the steps bounds the table's memory.
_SETTLING = 10
_MOST_STEPS = 200_000


class SpurFilter:
    """Cleans the samples of one stream, or whole shots.

    Args:
        spurs: The tones to take out.
        dt: Time between samples, in seconds.
        tau: Each channel's measurement time, in seconds.
    """

    def __init__(self, spurs: Sequence[Spur], dt: float, tau: Floats) -> None:
        angles = tuple(2 * np.pi * spur.frequency * dt for spur in spurs)
        self._rotations = np.exp(1j * np.array(angles))
        self._gains = []
        for k in (0, 1):
            amplitudes = tuple(spur.amplitude[k] for spur in spurs)
            self._gains.append(_gains(angles, amplitudes, float(tau[k] / dt)))
        self.restart()

    def restart(self) -> None:
        """Forget the tones' phases, as after a gap."""
        self._seen = 0
        # For each channel the level, and then each tone's complex amplitude.
        self._state = np.zeros((2, 1 + len(self._rotations)), complex)

    def clean_next(self, r: Floats) -> None:
        """Clean the stream's next `(n, 2)` samples in place."""
        for k in (0, 1):
            _cancel(r[:, k], self._rotations, self._gains[k], self._seen, self._state[k])
        self._seen += len(r)

    def clean_shots(self, r: Floats) -> None:
        """Clean `(shots, n, 2)` samples in place, each shot by itself."""
        for k in (0, 1):
            _cancel_each(r[:, :, k], self._rotations, self._gains[k])


@lru_cache(maxsize=16)
def _gains(angles: tuple[float, ...], amplitudes: tuple[float, ...], variance: float) -> Complexes:
    """One channel's Kalman gains: a row for each sample, with the level's and then each tone's.

    Args:
        angles: The angle by which each tone turns from one sample to the next.
        amplitudes: Each tone's expected amplitude on this channel.
        variance: The variance of one sample's noise, which is tau / dt.
    """
    # The filter's variables are the level, and then each tone's real and imaginary parts.
    size = 1 + 2 * len(angles)
    transition = np.eye(size)
    observed = np.zeros(size)  # a sample is the sum of the variables that have a 1 here
    first_variance = np.ones(size)
    wander = np.zeros(size)  # the variance that each variable gains in one sample
    observed[0] = 1.0
    wander[0] = 1 / (_LEVEL_TAUS**2 * variance + 1)
    for tone, (angle, amplitude) in enumerate(zip(angles, amplitudes, strict=True)):
        pair = slice(1 + 2 * tone, 3 + 2 * tone)
        transition[pair, pair] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        observed[pair.start] = 1.0
        first_variance[pair] = amplitude**2 / 2
        wander[pair] = 2 * variance * (_WIDTH * angle) ** 2 if amplitude else 0.0
    settling = _SETTLING / (_WIDTH * min(angles)) + _SETTLING * variance
    steps = int(min(settling, _MOST_STEPS)) + 1
    gains = _riccati(
        transition, observed, np.diag(first_variance), np.diag(wander), variance, steps
    )
    return np.column_stack([gains[:, 0], gains[:, 1::2] + 1j * gains[:, 2::2]])


@kernel
def _riccati(
    transition: Floats,
    observed: Floats,
    covariance: Floats,
    wander: Floats,
    variance: float,
    steps: int,
) -> Floats:
    """The Kalman gains of the first `steps` samples, by the recursion of the `covariance`."""
    size = len(observed)
    gains = np.empty((steps, size))
    for n in range(steps):
        with_sample = (covariance * observed).sum(axis=1)  # each variable's covariance with it
        gains[n] = with_sample / ((with_sample * observed).sum() + variance)
        updated = covariance - gains[n].reshape(-1, 1) * with_sample
        # This is wander + transition @ updated @ transition.T, without the many zeros.
        covariance = wander.copy()
        for i, j, k, m in np.ndindex((size, size, size, size)):
            if transition[i, k] and transition[j, m]:
                covariance[i, j] += transition[i, k] * updated[k, m] * transition[j, m]
    return gains


@kernel
def _cancel(r: Floats, rotations: Complexes, gains: Complexes, seen: int, state: Complexes) -> None:
    """Clean one channel's samples in place. `seen` samples have passed since the filter began."""
    for n in range(len(r)):
        row = min(seen + n, len(gains) - 1)
        tones = 0.0
        for j in range(len(rotations)):
            tones += state[1 + j].real
        r[n] -= tones
        # A sample that is not finite is passed on for the trackers to refuse.
        surprise = r[n] - state[0].real if np.isfinite(r[n]) else 0.0
        state[0] += gains[row, 0] * surprise
        for j in range(len(rotations)):
            state[1 + j] = (state[1 + j] + gains[row, 1 + j] * surprise) * rotations[j]


@kernel
def _cancel_each(shots: Floats, rotations: Complexes, gains: Complexes) -> None:
    for shot in shots:
        _cancel(shot, rotations, gains, 0, np.zeros(1 + len(rotations), np.complex128))
