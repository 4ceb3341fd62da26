"""Summing a stream's codes for all that read only sums, in one pass and while they are integers.

Boxes, long steps and the watches each cut the stream their own way. Any such sum is the difference
of two running totals. It is exact even once those wrap around, so where blocks begin cannot matter.
"""

from collections.abc import Iterable

import numpy as np

from qcodes_parity._numeric.arrays import Floats, Indices
from qcodes_parity._numeric.buffers import Buffers
from qcodes_parity._numeric.jit import inlined, kernel
from qcodes_parity._numeric.simd import (
    as_floats,
    even_lanes,
    fma,
    load,
    load_like,
    prefetch,
    store,
    swapped,
)
from qcodes_parity._signal.cuts import Binned, Cut
from qcodes_parity._signal.samples import Parts, ProjectedSamples, Projection

_LONGEST = 1 << 16  # samples, whose sum fits in int32
_TILE = 1024  # samples, whose totals stay in the nearest cache
_AHEAD = 2048  # codes
_SPARE = 8  # values after each cut's last, since four bins are written at a time
# Each cut's place: the samples that its bin still lacks, both lengths, which of them that bin has,
# where its next sum goes, and how many values that has.
LACKING = 0
LENGTHS = 1
TURN = 3
OUTPUT = 4
WIDTH = 5
# Each cut's weights, repeated for four bins: of a channel's own I and Q, of the other's I and Q,
# and the shifts of bins from either turn on.
OWN_I = 0
OWN_Q = 8
OTHER_I = 16
OTHER_Q = 24
SHIFTS = 32


class CodeBinner:
    """For the blocks of one stream of int16 codes, in order. It leaves out very long bins."""

    def __init__(self, cuts: Iterable[Cut], projection: Projection) -> None:
        self.cuts = [cut for cut in dict.fromkeys(cuts) if max(cut.first, cut.second) <= _LONGEST]
        self._weights = np.array([_weights(cut, projection) for cut in self.cuts]).reshape(-1, 48)
        self._buffers = Buffers()
        self.restart()

    def restart(self) -> None:
        """Drop the unfinished bins, as after a gap."""
        places = [(c.first, c.first, c.second, 0, 0, 4 if c.of_parts else 2) for c in self.cuts]
        self._places = np.array(places, np.int64).reshape(-1, 6)
        self._unfinished = np.zeros((len(self.cuts), 4), np.int32)
        self._since = 0

    def feed(self, samples: ProjectedSamples) -> dict[Cut, Binned]:
        since = self._since
        self._since = self._since + len(samples)
        spans = {}
        size = 0
        for cut, place in zip(self.cuts, self._places, strict=True):
            width = 4 if cut.of_parts else 2
            place[OUTPUT] = size
            size += width * (cut.bins_in(self._since) - cut.bins_in(since))
            spans[cut] = (slice(place[OUTPUT], size), width)
            size += _SPARE
        sums = self._buffers.empty((size,))
        _sum_up(samples.pieces, self._weights, self._places, self._unfinished, sums)
        return {
            cut: Binned(sums[span].reshape(-1, width), cut, since)
            for cut, (span, width) in spans.items()
        }


def _weights(cut: Cut, projection: Projection) -> Floats:
    (a, b, c, d, e), (f, g, h, i, j) = projection.rows * cut.share
    shifts = np.outer([cut.first, cut.second], [e, j])
    factors = np.tile([(a, h), (b, i), (c, f), (d, g)], 4)
    return np.concatenate([factors, shifts, shifts, shifts[::-1], shifts[::-1]], axis=None)


@inlined
def _accumulate(codes: Parts, start: int, count: int, totals: Parts) -> None:
    """Even and odd samples are added up side by side, after two rows of zeros.

    So rows n and n + 1 of `totals` together hold the sum of the first n samples.
    """
    running = load(totals, 0, 8)
    whole = count // 16 * 16
    for group in range(0, whole, 16):
        prefetch(codes, 4 * (start + group) + _AHEAD)
        prefetch(codes, 4 * (start + group + 8) + _AHEAD)
        for k in range(0, 16, 2):
            running = running + load_like(codes, 4 * (start + group + k), running)
            store(totals, 4 * (group + k + 2), running)
    for n in range(whole, count):
        before = load(totals, 4 * n, 4)
        store(totals, 4 * (n + 2), before + load_like(codes, 4 * (start + n), before))


@inlined
def _read_off(totals: Parts, count: int, place: Indices, unfinished: Parts, sums: Parts) -> int:
    """The sums of one cut's bins that end within these `count` samples, and how many do."""
    end = place[LACKING]
    bins = 0
    turn = place[TURN]
    length = place[LENGTHS + turn]
    next_length = place[LENGTHS + 1 - turn]
    before = load(totals, 0, 4) - load(unfinished, 0, 4)
    while end + next_length <= count:
        middle = load(totals, 4 * end, 4) + load(totals, 4 * end + 4, 4)
        end += next_length
        store(sums, 4 * bins, middle - before)
        before = load(totals, 4 * end, 4) + load(totals, 4 * end + 4, 4)
        store(sums, 4 * bins + 4, before - middle)
        bins = bins + 2
        end = end + length
    if end <= count:
        last = load(totals, 4 * end, 4) + load(totals, 4 * end + 4, 4)
        store(sums, 4 * bins, last - before)
        before = last
        bins = bins + 1
        end = end + next_length
        place[TURN] = 1 - turn
    store(unfinished, 0, load(totals, 4 * count, 4) + load(totals, 4 * count + 4, 4) - before)
    place[LACKING] = end - count
    return bins


@inlined
def _project(sums: Parts, bins: int, weights: Floats, turn: int, out: Floats, at: int) -> None:
    own_i = load(weights, OWN_I, 8)
    own_q = load(weights, OWN_Q, 8)
    other_i = load(weights, OTHER_I, 8)
    other_q = load(weights, OTHER_Q, 8)
    shifts = load(weights, SHIFTS + 8 * turn, 8)
    for n in range(0, bins, 4):
        parts = load(sums, 4 * n, 16)
        i = as_floats(even_lanes(parts))
        q = as_floats(even_lanes(swapped(parts, 1)))
        others = fma(swapped(i, 1), other_i, fma(swapped(q, 1), other_q, shifts))
        store(out, at + 2 * n, fma(i, own_i, fma(q, own_q, others)))


@kernel
def _sum_up(
    pieces: tuple[Parts, ...], weights: Floats, places: Indices, unfinished: Parts, out: Floats
) -> None:
    totals = np.zeros((_TILE + 2, 4), np.int32)
    sums = np.zeros((_TILE + 4, 4), np.int32)
    for codes in pieces:
        for start in range(0, len(codes) // 4, _TILE):
            count = min(len(codes) // 4 - start, _TILE)
            _accumulate(codes, start, count, totals)
            for k in range(len(places)):
                turn = places[k, TURN]
                at = places[k, OUTPUT]
                bins = _read_off(totals, count, places[k], unfinished[k], sums)
                if places[k, WIDTH] == 2:
                    _project(sums, bins, weights[k], turn, out, at)
                else:
                    for n in range(bins):
                        store(out, at + 4 * n, as_floats(load(sums, 4 * n, 4)))
                places[k, OUTPUT] += bins * places[k, WIDTH]
