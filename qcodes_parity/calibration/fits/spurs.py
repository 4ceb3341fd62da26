"""Finding tones that are not locked to the trigger, and taking them out of whole records."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, optimize, signal, stats

from qcodes_parity._model.parts import Spur
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.units import format_quantity
from qcodes_parity.results import Check

# A choice: each tone that is filtered out costs time, and takes a little of the signal with it.
MOST_TONES = 4
# A tone is taken out only of records that hold this many of its periods. A choice: with fewer it
# looks like a level or a jump, and would take some of that along.
LEAST_PERIODS_TO_REMOVE = 1.5
# A tone is sought only from this many periods in a record. A choice: a slower one cannot be told
# from jumps and drift, whose spectrum rises towards zero.
_LEAST_PERIODS_TO_FIND = 5
# A choice: more samples would show fainter tones, and take longer.
_MOST_SAMPLES = 1 << 19
# The chance that noise passes for a tone anywhere in one spectrum. A choice: a lower one would miss
# more of the faint tones.
_FALSE_ALARMS = 1e-5
# However many records make it significant, a line must stand this high over the floor. A choice,
# which keeps a ripple in the amplifier's response from counting.
_LEAST_HEIGHT = 1.5
# A line's floor is measured within about this many frequency bins to either side. A choice: more
# would scatter less, and follow a sloping spectrum worse.
_FLOOR_BINS = 21
# The Hann window spreads a tone over 2 frequency bins to either side, so it has ended at 3.
_BEYOND_A_LINE = 3
# In frequency bins. Lines closer than the first are taken for one tone, seen on both channels.
# Tones closer than the second cannot be fitted side by side. Both are choices below the resolution
# of one bin: smaller ones would keep more pairs whose fit is ill-conditioned.
_SAME_TONE = 0.3
_RESOLVED = 0.7
# A tone that may wander is fitted anew after this many samples. A choice: fewer would follow it
# better, and take more of the signal along.
_SAMPLES_OF_A_STEADY_TONE = 4096


def find_tones(*channels: NDArray[Any]) -> list[float]:
    """The sharp lines in each channel's `(records, n)` samples, the strongest first.

    The tallest line is taken out of its channel, and the search is repeated on what is left.

    Returns:
        Frequencies in turns per sample. A tone that several channels show is listed once.
    """
    channels = tuple(x[: max(_MOST_SAMPLES // x.shape[1], 1)] for x in channels)
    length = channels[0].shape[1]
    if length < 4 * _FLOOR_BINS:  # too few frequency bins to measure a floor
        return []
    tones: list[float] = []
    # Each channel loses only its own tones, since another channel's may lie close to one of them.
    own_tones: list[list[float]] = [[] for _ in channels]
    for _ in range(2 * MOST_TONES):  # each tone may be found on both channels
        lines = [
            _tallest_line(without_tones(x, own), own)
            for x, own in zip(channels, own_tones, strict=True)
        ]
        height, tone = max(lines)
        if height < 1:
            break
        channel = lines.index((height, tone))
        same = [known for known in tones if abs(known - tone) * length < _SAME_TONE]
        if same:
            own_tones[channel].append(same[0])
        else:
            own_tones[channel].append(tone)
            tones.append(tone)
    return tones[:MOST_TONES]


def resolved_tones(records: NDArray[Any], tones: Sequence[float], samples: int) -> list[float]:
    """The tones that a record of only `samples` samples can tell apart.

    Of tones that lie closer, the one that is strongest in the longer `(records, n)` is kept.
    """

    def strength(tone: float) -> float:
        _, estimator = _waves(records.shape[1], [tone])
        return np.sum(abs(records @ estimator.T) ** 2)

    kept: list[float] = []
    for _, tone in sorted(((strength(tone), tone) for tone in tones), reverse=True):
        if all(abs(tone - other) * samples > _RESOLVED for other in kept):
            kept.append(tone)
    return kept


def without_tones(records: NDArray[Any], tones: Sequence[float]) -> NDArray[Any]:
    """`(..., n)` records, each less its own best fit of each tone that it is long enough for."""
    tones = [tone for tone in tones if tone * records.shape[-1] > LEAST_PERIODS_TO_REMOVE]
    if not tones:
        return records
    waves, estimator = _waves(records.shape[-1], tones)
    kind = np.result_type(records, np.float32)
    return records - records @ estimator.T.astype(kind) @ waves.T.astype(kind)


def records_without(records: NDArray[Any], tones: Sequence[float]) -> NDArray[Any]:
    """`without_tones` for `(..., n, 2)` records, which hold both channels."""
    return without_tones(records.swapaxes(-1, -2), tones).swapaxes(-1, -2)


def without_wandering(records: NDArray[Any], tones: Sequence[float]) -> NDArray[Any]:
    """`(records, n, channels)` without the tones, fitted piece by piece so that they may wander."""
    if not tones:
        return records
    parts = np.array_split(records, max(records.shape[1] // _SAMPLES_OF_A_STEADY_TONE, 1), axis=1)
    return np.concatenate([records_without(part, tones) for part in parts], axis=1)


def spurs_in(r: Floats, tones: Sequence[float], dt: float) -> tuple[Spur, ...]:
    """Each tone's frequency in Hz and amplitude, from `(records, n, 2)` normalised samples."""
    if not tones:
        return ()
    r = r[: max(_MOST_SAMPLES // r.shape[1], 1)]

    def squared_sizes(tone: float) -> Floats:
        _, estimator = _waves(r.shape[1], [tone])
        parts = np.einsum("wn,snc->swc", estimator, r)  # (records, cosine or sine, channel)
        return np.mean(parts**2, axis=0).sum(axis=0)

    spurs = []
    for tone in tones:
        # A fit finds some amplitude even where there is no tone, as it does beside this one.
        noise = squared_sizes(tone - _BEYOND_A_LINE / r.shape[1])
        sizes = np.sqrt((squared_sizes(tone) - noise).clip(min=0))
        spurs.append(Spur(frequency=tone / dt, amplitude=tuple(sizes)))
    return tuple(spurs)


def spur_check(spurs: Sequence[Spur]) -> Check:
    """A warning that names these spurs, or passes if there are none."""
    found = [
        f"{format_quantity(float(f'{spur.frequency:.4g}'), 'Hz')} from the pump, of "
        f"{spur.amplitude[0]:.2f} and {spur.amplitude[1]:.2f} in r"
        for spur in spurs
    ]
    detail = f"a tone at {'; another at '.join(found)}, filtered out; finding its source is better"
    return Check("no_spurs", not spurs, detail if spurs else "none seen", required=False)


def _waves(samples: int, tones: Sequence[float]) -> tuple[Floats, Floats]:
    """The tones' cosines and sines as columns, and the matrix that fits their amplitudes.

    That matrix times a record is the least-squares fit of the waves beside a constant.
    """
    angles = 2 * np.pi * np.outer(np.arange(samples), tones)
    waves = np.column_stack([np.cos(angles), np.sin(angles)])
    return waves, np.linalg.pinv(np.column_stack([np.ones(samples), waves]), 1e-6)[1:]


def _tallest_line(records: NDArray[Any], known: Sequence[float]) -> tuple[float, float]:
    """The height and the frequency of the tallest line that is not `known`.

    The height is 1 for a line that chance can just explain. Both are 0 if no line is as tall.
    """
    n = records.shape[1]
    tapered = (records - records.mean(axis=1, keepdims=True)) * signal.get_window("hann", n)
    powers = abs(fft.fft(tapered)) ** 2
    power = powers.mean(axis=0)
    frequency = fft.fftfreq(n)
    # The higher of the floors on its two sides, since the spectrum of jumps rises towards zero.
    floor = ndimage.median_filter(power, _FLOOR_BINS // 2 | 1, mode="wrap")
    floor = np.maximum(np.roll(floor, _FLOOR_BINS // 2), np.roll(floor, -(_FLOOR_BINS // 2)))
    # A broad hump is no tone: it is still high just beside its top.
    beside = np.maximum(np.roll(power, _BEYOND_A_LINE), np.roll(power, -_BEYOND_A_LINE))
    # A bin has 2 degrees of freedom in each record, and the floor is counted as 4 such bins.
    chance = stats.f.isf(_FALSE_ALARMS / n, 2 * len(records), 8 * len(records))
    heights = power / (np.maximum(floor, beside / 2) * max(chance, _LEAST_HEIGHT) + 1e-300)
    heights[abs(frequency) * n < _LEAST_PERIODS_TO_FIND] = 0
    for tone in known:
        heights[abs(abs(frequency) - tone) * n < _BEYOND_A_LINE] = 0
    # Where a steep filter leaves no noise, a few sharp jumps make lines too, but in few records. So
    # a quarter of the records must show a quarter of a line's mean power.
    tall = np.flatnonzero(heights >= 1)
    heights[tall] *= np.quantile(powers[:, tall], 0.75, axis=0) > power[tall] / 4
    best = int(heights.argmax())
    if heights[best] < 1:
        return 0.0, 0.0

    def weakness(tone: float) -> float:
        return -np.sum(abs(tapered @ np.exp(-2j * np.pi * tone * np.arange(n))) ** 2)

    # Place the tone between the frequency bins, to a thousandth of one.
    bounds = frequency[best] + np.array([-1.5, 1.5]) / n
    found = optimize.minimize_scalar(weakness, bounds=bounds, options={"xatol": 1e-3 / n})
    return float(heights[best]), abs(math.remainder(found.x, 1))
