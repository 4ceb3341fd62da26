"""Which parts of a prepared state's records still show that state.

A bin counts only if its flanks, the stretches before and after it, show the prepared parity. The
bin's own noise has no say in that choice. So decays and failed preparations are kept out of the
levels without a bias.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits import mixing
from qcodes_parity.calibration.fits.channel import COVARIANCE_SAMPLES
from qcodes_parity.calibration.fits.noise import integrated_noise
from qcodes_parity.calibration.fits.spurs import LEAST_PERIODS_TO_REMOVE, without_tones
from qcodes_parity.calibration.fits.statistics import binned
from qcodes_parity.encoding import PARITIES
from qcodes_parity.errors import FitError

PARITY = np.array(PARITIES, float)  # (8 states, 2 channels)
# For each channel: the states with its own pair in 00, and those with its pair odd.
GROUND_STATES = ([0b000, 0b001], [0b000, 0b100])
ODD_STATES = ([0b010, 0b011, 0b100, 0b101], [0b001, 0b010, 0b101, 0b110])

# The mean over a flank of 4 tau has a noise of 1/2 in r. The flank must lie above the floor, which
# passes 88 % of the flanks on the right level and 0.3 % of those on the wrong one.
_FLANK_TAUS = 4
_FLANK_FLOOR = 0.4
# The mean share of a flank that can lie on the wrong level and still pass. Without noise that is (1
# - 0.4) / 2 = 0.3, and the noise adds a little.
_UNSEEN_FLANK = 0.36
# A level's error comes from the scatter of the shots, and this many give it to 27 %.
_LEAST_SHOTS = 8
# A choice: the rough tau only sets the lengths of bins and flanks, so more shots would only take
# longer.
_SHOTS_FOR_ROUGH_NOISE = 500
# The screening is repeated until the contrast changes by less than this share, or for so many
# rounds. A choice: such a change hardly alters which bins pass.
_SETTLED_CONTRAST = 0.05
_MOST_ROUNDS = 5
# Tones with more turns than this in a bin are ignored. The bin's mean keeps less than a quarter of
# such a tone.
_MOST_TURNS_IN_A_BIN = 0.8

Quiet = NDArray[np.bool_]


@dataclass(frozen=True)
class Place:
    """A level in the IQ plane, with the standard error of its I and of its Q.

    A level that was never seen is NaN, with an infinite error.
    """

    value: complex
    error: float

    def pooled(self, other: "Place") -> "Place":
        """The mean of two measurements, each weighted by its precision."""
        if not math.isfinite(self.error + other.error):
            return min(self, other, key=lambda place: place.error)
        weights = np.array([self.error, other.error]) ** -2.0
        return Place(weights @ [self.value, other.value] / weights.sum(), weights.sum() ** -0.5)


class Screen:
    """One channel's records in short bins, and which of those bins show the prepared parity.

    Making a screen gives a rough tau. `choose` then screens the records, and `place` gives levels.

    Args:
        records: The channel's `(shots, 8 states, n)` samples.
        coarse: The same records in coarse bins.
        resting: The `(shots, n)` records of 000, without tones.
        k: The channel's index, 0 for 12 and 1 for 23.
        tones: The channel's spurs, in turns per sample.

    Attributes:
        tau: A rough tau, in samples.
        quiet: Which bins show the prepared parity, `(shots, 8 states, bins)`.
        is_screened: Whether the records were long enough to be screened. If not, all bins count.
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
        odd = coarse[:, ODD_STATES[k], 0].mean()  # the first bin only, before most decays
        axis = (even - odd) / abs(even - odd)
        axis = mixing.best_quadrature(
            *mixing.short_covariance(resting[..., None], COVARIANCE_SAMPLES), axis
        )
        noise = integrated_noise((records[:_SHOTS_FOR_ROUGH_NOISE, 0] / axis).real, tones=tones)
        if not noise.density > 1e-18 * abs(even - odd) ** 2:  # no more than rounding leaves
            raise FitError("the records hold no noise, so they have no tau")
        self.tau = 4 * noise.density / ((even - odd) / axis).real ** 2
        self.hidden = 0.0
        self._drawn_in = {1: 0j, -1: 0j}  # by parity: how far hidden spells moved its level
        self._k = k
        self._noise = noise
        self._axis = axis
        self._rough_even = even
        self._rough_odd = odd

    def choose(self, records: NDArray[Any], size: int, tones: Sequence[float]) -> None:
        """Average the records into bins of `size` samples, and mark the quiet ones."""
        k = self._k
        axis = self._axis
        even = self._rough_even
        odd = self._rough_odd
        self._bins, tones_in_bins = _binned_without_locked_tones(records, size, tones)
        along = (self._bins / axis).real.astype(np.float32)
        # The flanks keep clear of the noise's memory, and leave a third of a record to be measured.
        guard = math.ceil(self._noise.window / size)
        room = (along.shape[2] - 2 * guard) // 3
        self.quiet: Quiet = np.ones(along.shape, bool)
        for _ in range(_MOST_ROUNDS if room > 0 else 0):  # decays made the first contrast too small
            middle = ((even + odd) / 2 / axis).real
            half = ((even - odd) / 2 / axis).real
            flank = min(math.ceil(_FLANK_TAUS * self.tau / size), room)
            as_prepared = (along - float(middle)) * (PARITY[:, k, None] / half).astype(np.float32)
            self.quiet = _quiet(as_prepared, guard, flank, tones_in_bins)
            even = self.place(GROUND_STATES[k]).value
            odd = self.place(ODD_STATES[k]).value
            new_half = ((even - odd) / 2 / axis).real
            if not new_half > 0:
                break
            self.tau = self._noise.density / new_half**2
            if abs(new_half - half) < _SETTLED_CONTRAST * half:
                break
        self.is_screened = room * size >= self.tau
        if not self.is_screened:
            self.quiet = np.ones(along.shape, bool)
            return
        # How far a spell of the other parity can reach to either side, and still pass unseen.
        reach = guard + 0.5 + _UNSEEN_FLANK * flank
        turning_odd, returning = _rates_of_spells(as_prepared, k)
        # A bin lies in a hidden spell if that began within the reach before it and ends within the
        # reach after it. Either qubit can begin an odd state's spells, so it has up to twice as
        # many.
        hidden = turning_odd * np.array([returning, 2 * returning - turning_odd]) * reach**2
        self.hidden = float(hidden.sum())
        self._drawn_in = {1: hidden[0] * (even - odd), -1: hidden[1] * (odd - even)}

    def place(self, states: Sequence[int], quiet: Quiet | None = None) -> Place:
        """The level of these states, which share a parity, from their quiet bins.

        `quiet` may give another choice of bins than this screen's own.
        """
        chosen = (self.quiet if quiet is None else quiet)[:, states]
        counts = chosen.sum(axis=(1, 2)).astype(float)
        if np.count_nonzero(counts) < _LEAST_SHOTS:
            return Place(complex(math.nan), math.inf)
        sums = np.einsum("sjn,sjn->s", self._bins[:, states], chosen)
        mean = complex(sums.sum() / counts.sum())
        quadratures = 2 if np.iscomplexobj(sums) else 1
        error = math.sqrt(np.sum(abs(sums - mean * counts) ** 2) / quadratures) / counts.sum()
        return Place(mean + self._drawn_in[int(PARITY[states[0], self._k])], error)


def _binned_without_locked_tones(
    records: NDArray[Any], size: int, tones: Sequence[float]
) -> tuple[NDArray[Any], list[float]]:
    """`(shots, 8 states, n)` records in bins, and the tones that these show, in turns per bin.

    A tone averages out of the levels unless it is locked to the trigger. Whatever part of it is
    locked shows in the mean record of 000, and is subtracted.
    """
    tones = [tone for tone in tones if tone * records.shape[2] > LEAST_PERIODS_TO_REMOVE]
    resting = records[:, 0].mean(axis=0, dtype=np.result_type(records, float))
    locked = resting - without_tones(resting, tones)
    bins = binned(records, size, axis=2) - binned(locked, size)
    aliases = [
        abs(math.remainder(tone * size, 1)) for tone in tones if tone * size < _MOST_TURNS_IN_A_BIN
    ]
    return bins, [tone for tone in aliases if tone * bins.shape[2] > LEAST_PERIODS_TO_REMOVE]


def _rates_of_spells(as_prepared: Floats, k: int) -> tuple[float, float]:
    """The rates, per bin, at which channel `k`'s ground state turns odd, and at which it returns.

    Even and odd records relax towards one steady state, at the sum of these rates. Comparing their
    first and last thirds gives both that sum and the steady state.

    Args:
        as_prepared: `(shots, 8 states, n)` bins, +1 for the prepared parity and -1 for the other.
        k: The channel's index.
    """
    length = as_prepared.shape[2]
    third = length // 3
    means = as_prepared.mean(axis=0, dtype=float)
    first_and_last = np.array([means[:, :third].mean(axis=1), means[:, -third:].mean(axis=1)])
    on_other_parity = (1 - first_and_last) / 2
    # The shares of the shots that are odd, in the first third and in the last.
    from_even = on_other_parity[:, GROUND_STATES[k]].mean(axis=1)
    from_odd = 1 - on_other_parity[:, ODD_STATES[k]].mean(axis=1)
    apart = from_odd - from_even
    if not 0 < apart[1] < apart[0]:
        return 0.0, 0.0
    remaining = apart[1] / apart[0]
    total_rate = math.log(apart[0] / apart[1]) / (length - third)
    steady_odd = np.clip((from_even[1] - remaining * from_even[0]) / (1 - remaining), 0, 0.5)
    return total_rate * steady_odd, total_rate * (1 - steady_odd)


def _quiet(x: Floats, guard: int, flank: int, tones: Sequence[float]) -> Quiet:
    """The bins whose two flanks lie on the level +1, while no earlier flank lay on the level -1."""
    reach = flank + guard
    quiet = np.zeros(x.shape, bool)
    rows = x.reshape(-1, x.shape[-1])
    before, after = (
        rows @ weights.T.astype(x.dtype) for weights in _flanks(x.shape[-1], guard, flank, tones)
    )
    unbroken = np.minimum.accumulate(before, axis=-1) > -_FLANK_FLOOR
    chosen = unbroken & (np.minimum(before, after) > _FLANK_FLOOR)
    quiet[..., reach:-reach] = chosen.reshape(*x.shape[:-1], -1)
    return quiet


def _flanks(length: int, guard: int, flank: int, tones: Sequence[float]) -> Floats:
    """The weights that give the means before and after each bin, less any tones.

    The tones are fitted without the bin itself, or its noise would have a say after all.

    Returns:
        `(before or after, bins that have room for both flanks, length)`.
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
