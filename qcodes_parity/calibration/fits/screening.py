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

from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits import mixing
from qcodes_parity.calibration.fits.noise import integrated_noise
from qcodes_parity.calibration.fits.spurs import without_tones
from qcodes_parity.calibration.fits.statistics import binned
from qcodes_parity.encoding import PARITIES
from qcodes_parity.errors import FitError

PARITY = np.array(PARITIES, float)
# For each channel: the states with its own pair in 00, and those with its pair odd.
GROUND_STATES = ([0, 1], [0, 4])
ODD_STATES = ([2, 3, 4, 5], [1, 2, 5, 6])
_FLANK_TAUS = 4
_FLANK_FLOOR = 0.4
_UNSEEN_FLANK = 0.36  # the mean share of a flank that may be wrong, with that floor and its noise
_LEAST_SHOTS = 8
_MOST_ROUNDS = 5

Quiet = NDArray[np.bool_]


@dataclass(frozen=True)
class Place:
    """A level in the IQ plane, with the standard error of either part."""

    value: complex
    error: float

    def pooled(self, other: "Place") -> "Place":
        if not math.isfinite(self.error + other.error):
            return min(self, other, key=lambda place: place.error)
        weights = np.array([self.error, other.error]) ** -2.0
        return Place(weights @ [self.value, other.value] / weights.sum(), weights.sum() ** -0.5)


class Screen:
    """One channel's records in short bins, and which of those bins show the prepared parity.

    Attributes:
        tau: A rough one, in samples.
        is_screened: Whether the records were long enough for that.
        hidden: The share by which spells too brief to show had shrunk the contrast. The places are
            corrected for that.
    """

    def __init__(
        self,
        records: NDArray[Any],
        coarse: Complexes,
        resting: NDArray[Any],
        k: int,
        tones: Sequence[float],
    ) -> None:
        even = coarse[:, GROUND_STATES[k]].mean()
        odd = coarse[:, ODD_STATES[k], 0].mean()
        axis = (even - odd) / abs(even - odd)
        axis = mixing.best_quadrature(*mixing.short_covariance(resting[..., None], 8), axis)
        noise = integrated_noise((records[:500, 0] / axis).real, tones=tones)
        if not noise.density > 1e-18 * abs(even - odd) ** 2:
            raise FitError("the records hold no noise, so they have no tau")
        self.tau = 4 * noise.density / ((even - odd) / axis).real ** 2
        self.hidden = 0.0
        self._drawn_in = {1: 0j, -1: 0j}
        self._k = k
        self._noise = noise
        self._rough = (axis, even, odd)

    def choose(self, records: NDArray[Any], size: int, tones: Sequence[float]) -> None:
        """In bins of `size` samples."""
        k = self._k
        noise = self._noise
        (axis, even, odd) = self._rough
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
        for _ in range(_MOST_ROUNDS if room > 0 else 0):  # decays made the first contrast too small
            middle = ((even + odd) / 2 / axis).real
            half = ((even - odd) / 2 / axis).real
            flank = min(math.ceil(_FLANK_TAUS * self.tau / size), room)
            x = (along - float(middle)) * (PARITY[:, k, None] / half).astype(np.float32)
            self.quiet = _quiet(x, guard, flank, tones)
            even, odd = (self.place(states[k]).value for states in (GROUND_STATES, ODD_STATES))
            if not (grown := ((even - odd) / 2 / axis).real) > 0:
                break
            self.tau = noise.density / grown**2
            if abs(grown - half) < 0.05 * half:
                break
        self.is_screened = room * size >= self.tau
        if not self.is_screened:
            self.quiet = np.ones(along.shape, bool)
            return
        # How far a spell of the other parity can reach to either side, and still pass unseen.
        reach = guard + 0.5 + _UNSEEN_FLANK * flank
        turning_odd, returning = _spells(x, k)
        # Either qubit can begin an odd state's spells, so it has up to twice as many.
        hidden = turning_odd * np.array([returning, 2 * returning - turning_odd]) * reach**2
        self.hidden = float(hidden.sum())
        self._drawn_in = {1: hidden[0] * (even - odd), -1: hidden[1] * (odd - even)}

    def place(self, states: Sequence[int], quiet: Quiet | None = None) -> Place:
        chosen = (self.quiet if quiet is None else quiet)[:, states]
        counts = chosen.sum(axis=(1, 2)).astype(float)
        if np.count_nonzero(counts) < _LEAST_SHOTS:
            return Place(complex(math.nan), math.inf)
        sums = np.einsum("sjn,sjn->s", self._bins[:, states], chosen)
        mean = complex(sums.sum() / counts.sum())
        parts = 2 if np.iscomplexobj(sums) else 1
        error = math.sqrt(np.sum(abs(sums - mean * counts) ** 2) / parts) / counts.sum()
        return Place(mean + self._drawn_in[int(PARITY[states[0], self._k])], error)


def _spells(x: Floats, k: int) -> tuple[float, float]:
    """The rates for each bin at which the ground state turns odd, and at which it returns.

    `x` is `(shots, 8 states, n)`, and +1 for the prepared parity.
    """
    third = x.shape[2] // 3
    means = x.mean(axis=0, dtype=float)
    first, last = (1 - means[:, part].mean(axis=1) for part in (slice(third), slice(-third, None)))
    shares = np.array([first, last]) / 2  # of the other parity
    from_even = shares[:, GROUND_STATES[k]].mean(axis=1)
    from_odd = 1 - shares[:, ODD_STATES[k]].mean(axis=1)
    apart = from_odd - from_even
    if not 0 < apart[1] < apart[0]:
        return 0.0, 0.0
    left = apart[1] / apart[0]
    rate = math.log(apart[0] / apart[1]) / (x.shape[2] - third)
    steady = np.clip((from_even[1] - left * from_even[0]) / (1 - left), 0, 0.5)
    return rate * steady, rate * (1 - steady)


def _quiet(x: Floats, guard: int, flank: int, tones: Sequence[float]) -> Quiet:
    """Where both flanks lie on the level +1, and no earlier one lay on the other."""
    reach = flank + guard
    quiet = np.zeros(x.shape, bool)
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
    reach = flank + guard
    bins = np.arange(length)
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
