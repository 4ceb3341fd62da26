"""Which parts of a prepared state's records still show that state.

A sample counts only if the stretches before and after it show the state. Since its own noise has no
say, that keeps out decays and failed preparations without a bias.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._validation import Floats
from qcodes_parity.calibration.fits import mixing
from qcodes_parity.calibration.fits.noise import integrated_noise
from qcodes_parity.calibration.fits.spurs import without_tones
from qcodes_parity.calibration.fits.statistics import binned
from qcodes_parity.demodulation import Complexes
from qcodes_parity.encoding import PARITIES
from qcodes_parity.errors import FitError

PARITY = np.array(PARITIES, float)
# For each channel: the states with its own pair in 00, and those with its pair odd.
GROUND_STATES, ODD_STATES = ([0, 1], [0, 4]), ([2, 3, 4, 5], [1, 2, 5, 6])
_FLANK_TAUS, _FLANK_FLOOR = 4, 0.4
_LEAST_SHOTS = 8

Quiet = NDArray[np.bool_]


@dataclass(frozen=True)
class Place:
    """A level in the IQ plane, with the standard error of either part."""

    value: complex
    error: float


class Screen:
    """One channel's records in short bins, and which of those bins show the prepared parity.

    Attributes:
        tau: A rough one, in samples.
        is_screened: Whether the records were long enough for that.
    """

    def __init__(
        self,
        records: NDArray[Any],
        coarse: Complexes,
        resting: NDArray[Any],
        k: int,
        tones: Sequence[float],
    ) -> None:
        even, odd = coarse[:, GROUND_STATES[k]].mean(), coarse[:, ODD_STATES[k], 0].mean()
        axis = (even - odd) / abs(even - odd)
        axis = mixing.best_quadrature(*mixing.short_covariance(resting[..., None], 8), axis)
        noise = integrated_noise((records[:500, 0] / axis).real, tones=tones)
        if not noise.density > 1e-18 * abs(even - odd) ** 2:
            raise FitError("the records hold no noise, so they have no tau")
        self.tau = 4 * noise.density / ((even - odd) / axis).real ** 2
        self._k, self._noise, self._rough = k, noise, (axis, even, odd)

    def choose(self, records: NDArray[Any], size: int, tones: Sequence[float]) -> None:
        """In bins of `size` samples."""
        k, noise, (axis, even, odd) = self._k, self._noise, self._rough
        # A tone averages out of the levels, unless it is locked to the trigger.
        tones = [tone for tone in tones if tone * records.shape[2] > 1.5]
        resting = records[:, 0].mean(axis=0, dtype=np.result_type(records, float))
        locked = resting - without_tones(resting, tones)
        self._bins = binned(records, size, axis=2) - binned(locked, size)
        tones = [abs(math.remainder(tone * size, 1)) for tone in tones if tone * size < 0.8]
        tones = [tone for tone in tones if tone * self._bins.shape[2] > 1.5]
        along = (self._bins / axis).real.astype(np.float32)
        guard = math.ceil(noise.window / size)
        room = (along.shape[2] - 2 * guard) // 3
        self.quiet: Quiet = np.ones(along.shape, bool)
        self.is_screened = room * size >= self.tau
        for _ in range(3 if self.is_screened else 0):  # decays made the first contrast too small
            middle, half = ((even + odd) / 2 / axis).real, ((even - odd) / 2 / axis).real
            self.tau = noise.density / half**2
            flank = min(math.ceil(_FLANK_TAUS * self.tau / size), room)
            x = (along - float(middle)) * (PARITY[:, k, None] / half).astype(np.float32)
            self.quiet = _quiet(x, guard, flank, tones)
            before, even, odd = (
                odd,
                self.place(GROUND_STATES[k]).value,
                self.place(ODD_STATES[k]).value,
            )
            if not abs(odd - before) > 0.1 * half:
                break

    def place(self, states: Sequence[int], quiet: Quiet | None = None) -> Place:
        chosen = (self.quiet if quiet is None else quiet)[:, states]
        counts = chosen.sum(axis=(1, 2)).astype(float)
        if np.count_nonzero(counts) < _LEAST_SHOTS:
            return Place(complex(math.nan), math.inf)
        sums = np.einsum("sjn,sjn->s", self._bins[:, states], chosen)
        mean = complex(sums.sum() / counts.sum())
        parts = 2 if np.iscomplexobj(sums) else 1
        return Place(mean, math.sqrt(np.sum(abs(sums - mean * counts) ** 2) / parts) / counts.sum())


def _quiet(x: Floats, guard: int, flank: int, tones: Sequence[float]) -> Quiet:
    """Where both flanks lie on the level +1, and no earlier one lay on the other."""
    reach, quiet = flank + guard, np.zeros(x.shape, bool)
    rows = x.reshape(-1, x.shape[-1])
    before, after = (rows @ w.T.astype(x.dtype) for w in _flanks(x.shape[-1], guard, flank, tones))
    unbroken = np.minimum.accumulate(before, axis=-1) > -_FLANK_FLOOR
    chosen = unbroken & (np.minimum(before, after) > _FLANK_FLOOR)
    quiet[..., reach:-reach] = chosen.reshape(*x.shape[:-1], -1)
    return quiet


def _flanks(length: int, guard: int, flank: int, tones: Sequence[float]) -> Floats:
    """For each bin, the weights that give the means before and after it, less any tones.

    The tones are fitted without the bin itself, or its noise would have a say after all.
    """
    reach, bins = flank + guard, np.arange(length)
    angles = 2 * np.pi * np.outer(bins, tones)
    waves = np.column_stack([np.cos(angles), np.sin(angles)])
    weights = np.zeros((2, length - 2 * reach, length))
    for row, centre in enumerate(range(reach, length - reach)):
        weights[0, row, centre - reach : centre - guard] = 1 / flank
        weights[1, row, centre + guard + 1 : centre + reach + 1] = 1 / flank
        others = abs(bins - centre) > guard
        fit = np.linalg.pinv(np.column_stack([np.ones(length), waves])[others], 1e-6)[1:]
        weights[:, row, others] -= weights[:, row] @ waves @ fit
    return weights
