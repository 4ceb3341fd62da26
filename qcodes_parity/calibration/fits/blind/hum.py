"""Tones that are about as slow as a stream's jumps, as mains hum often is."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, signal

from qcodes_parity.calibration.fits.spurs import find_tones, without_tones
from qcodes_parity.calibration.fits.statistics import binned

# The stream is averaged down by each of these factors, the largest first, and searched in at least
# so many pieces, whose length lies within these bounds. The steps of 8 are a choice that lets the
# bands overlap, since a search covers from 5 periods in a piece up to `_HIGHEST_TONE`.
_FACTORS = (8, 64, 512)
_PIECES = 4
_SHORTEST_PIECE = 128
_LONGEST_PIECE = 2048
# In turns per mean. A line nearer to the top of the band, at 0.5, may be the alias of a faster one.
_HIGHEST_TONE = 0.2
# A tone's size and phase are fitted anew after this many periods, since the mains wander. Fewer
# would take more of the jumps along with the tone.
_PERIODS_IN_A_FIT = 48
# For one transform of the whole stream, that is averaged down to about this many bins.
_WHOLE_BINS = 4096
_FINER = 8  # zeros are added to the transform, to place a line this much more finely
# Over a floor from so many frequency bins, noise has a line this high in about one record of 1,000.
_FLOOR_BINS = 41
_LEAST_HEIGHT = 28.0


def find_hum(stream: NDArray[Any]) -> list[float]:
    """The slow lines of `(n,)` samples, in turns per sample."""
    for factor in reversed(_FACTORS):
        length = min(len(stream) // factor // _PIECES, _LONGEST_PIECE)
        if length >= _SHORTEST_PIECE:
            means = binned(stream, factor)
            tones = find_tones(means[: len(means) // length * length].reshape(-1, length))
            slow = [tone / factor for tone in tones if tone < _HIGHEST_TONE]
            if slow:
                return slow
    return _line_of_the_whole(stream)


def _line_of_the_whole(stream: NDArray[Any]) -> list[float]:
    """A steady tone stands out further in one transform of the whole stream than in its pieces."""
    factor = max(len(stream) // _WHOLE_BINS, 1)
    means = binned(stream, factor)
    tapered = (means - means.mean()) * signal.get_window("hann", len(means))
    spectrum = fft.fft(tapered, _FINER * len(means))
    power = abs(spectrum[: len(spectrum) // 5]) ** 2  # up to `_HIGHEST_TONE`
    # The median of noise's power is ln 2 times its mean.
    floor = ndimage.median_filter(power[::_FINER], _FLOOR_BINS, mode="mirror") / math.log(2)
    heights = power / np.repeat(floor, _FINER)[: len(power)].clip(min=1e-300)
    heights[: _FINER * _FLOOR_BINS // 2] = 0  # where the spectrum of jumps and drift is too steep
    best = int(heights.argmax())
    return [best / len(spectrum) / factor] if heights[best] > _LEAST_HEIGHT else []


def hum_in(stream: NDArray[Any], tones: Sequence[float]) -> NDArray[Any]:
    """The part of `(n,)` samples that these tones make up."""
    pieces = np.array_split(stream, max(int(len(stream) * min(tones) / _PERIODS_IN_A_FIT), 1))
    return stream - np.concatenate([without_tones(piece, tones) for piece in pieces])
