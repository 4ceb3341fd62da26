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

MOST_TONES = 4
_MOST_SAMPLES = 1 << 19
_LEAST_PERIODS = 5  # in a record; a slower tone cannot be told from jumps and drift
_FALSE_ALARMS = 1e-5
_FLOOR_BINS = 21
_TONE_PIECE = 4096


def find_tones(*channels: NDArray[Any]) -> list[float]:
    """The sharp lines in `(records, n)` samples, in turns per sample and the strongest first."""
    tones: list[float] = []
    own: list[list[float]] = [[] for _ in channels]  # another channel's may lie close by
    channels = tuple(x[: max(_MOST_SAMPLES // x.shape[1], 1)] for x in channels)
    while sum(map(len, own)) < 2 * MOST_TONES and channels[0].shape[1] >= 4 * _FLOOR_BINS:
        lines = [_tallest_line(without_tones(x, own[k]), own[k]) for k, x in enumerate(channels)]
        height, tone = max(lines)
        if height < 1:
            break
        same = [known for known in tones if abs(known - tone) * channels[0].shape[1] < 0.3]
        own[lines.index((height, tone))].append(same[0] if same else tone)
        tones += [] if same else [tone]
    return tones[:MOST_TONES]


def resolved_tones(records: NDArray[Any], tones: Sequence[float], samples: int) -> list[float]:
    """Of tones that so few `samples` cannot tell apart, the strongest in these longer `records`."""
    strengths = [np.sum(abs(records @ _waves(records.shape[1], [t])[1].T) ** 2) for t in tones]
    kept: list[float] = []
    for _, tone in sorted(zip(strengths, tones, strict=True), reverse=True):
        if all(abs(tone - other) * samples > 0.7 for other in kept):
            kept.append(tone)
    return kept


def without_tones(records: NDArray[Any], tones: Sequence[float]) -> NDArray[Any]:
    """`(..., n)` records, each less its own best fit of each tone that it is long enough for."""
    tones = [tone for tone in tones if tone * records.shape[-1] > 1.5]
    if not tones:
        return records
    waves, estimator = _waves(records.shape[-1], tones)
    kind = np.result_type(records, np.float32)
    return records - records @ estimator.T.astype(kind) @ waves.T.astype(kind)


def records_without(records: NDArray[Any], tones: Sequence[float]) -> NDArray[Any]:
    """The same for `(..., n, 2)` records of both channels."""
    return without_tones(records.swapaxes(-1, -2), tones).swapaxes(-1, -2)


def without_wandering(records: NDArray[Any], tones: Sequence[float]) -> NDArray[Any]:
    """The same for `(records, n, channels)`, piece by piece, so that a tone may wander."""
    if not tones:
        return records
    parts = np.array_split(records, max(records.shape[1] // _TONE_PIECE, 1), axis=1)
    return np.concatenate([records_without(part, tones) for part in parts], axis=1)


def spurs_in(r: Floats, tones: Sequence[float], dt: float) -> tuple[Spur, ...]:
    """The tones' sizes in `(records, n, 2)` normalised samples."""
    if not tones:
        return ()
    r = r[: max(_MOST_SAMPLES // r.shape[1], 1)]

    def squared_sizes(tone: float) -> Floats:
        parts = np.einsum("wn,snc->swc", _waves(r.shape[1], [tone])[1], r)
        return np.mean(parts**2, axis=0).sum(axis=0)

    spurs = []
    for tone in tones:
        noise = squared_sizes(tone - 3 / r.shape[1])  # as much as a fit finds where there is none
        sizes = np.sqrt((squared_sizes(tone) - noise).clip(min=0))
        spurs.append(Spur(frequency=tone / dt, amplitude=tuple(sizes)))
    return tuple(spurs)


def spur_check(spurs: Sequence[Spur]) -> Check:
    found = [
        f"{format_quantity(float(f'{spur.frequency:.4g}'), 'Hz')} from the pump, of "
        f"{spur.amplitude[0]:.2f} and {spur.amplitude[1]:.2f} in r"
        for spur in spurs
    ]
    detail = f"a tone at {'; another at '.join(found)}, filtered out; finding its source is better"
    return Check("no_spurs", not spurs, detail if spurs else "none seen", required=False)


def _waves(samples: int, tones: Sequence[float]) -> tuple[Floats, Floats]:
    """Each tone's cosine and sine, and the rows that fit them beside a constant."""
    angles = 2 * np.pi * np.outer(np.arange(samples), tones)
    waves = np.column_stack([np.cos(angles), np.sin(angles)])
    return waves, np.linalg.pinv(np.column_stack([np.ones(samples), waves]), 1e-6)[1:]


def _tallest_line(records: NDArray[Any], known: Sequence[float]) -> tuple[float, float]:
    """Its height over what chance allows, and its frequency."""
    n = records.shape[1]
    tapered = (records - records.mean(axis=1, keepdims=True)) * signal.get_window("hann", n)
    powers = abs(fft.fft(tapered)) ** 2
    power = powers.mean(axis=0)
    frequency = fft.fftfreq(n)
    # The higher of the floors on its two sides, since the spectrum of jumps rises towards zero.
    floor = ndimage.median_filter(power, _FLOOR_BINS // 2 | 1, mode="wrap")
    floor = np.maximum(np.roll(floor, _FLOOR_BINS // 2), np.roll(floor, -(_FLOOR_BINS // 2)))
    near = np.maximum(np.roll(power, 3), np.roll(power, -3))
    chance = stats.f.isf(_FALSE_ALARMS / n, 2 * len(records), 8 * len(records))
    heights = power / (np.maximum(floor, near / 2) * max(chance, 1.5) + 1e-300)
    heights[abs(frequency) * n < _LEAST_PERIODS] = 0
    for tone in known:
        heights[abs(abs(frequency) - tone) * n < 3] = 0
    # Where a steep filter leaves no noise, a few sharp jumps make lines too, but in few records.
    tall = np.flatnonzero(heights >= 1)
    heights[tall] *= np.quantile(powers[:, tall], 0.75, axis=0) > power[tall] / 4
    best = int(heights.argmax())
    if heights[best] < 1:
        return 0.0, 0.0

    def weakness(tone: float) -> float:
        return -np.sum(abs(tapered @ np.exp(-2j * np.pi * tone * np.arange(n))) ** 2)

    bounds = frequency[best] + np.array([-1.5, 1.5]) / n
    found = optimize.minimize_scalar(weakness, bounds=bounds, options={"xatol": 1e-3 / n})
    return float(heights[best]), abs(math.remainder(found.x, 1))
