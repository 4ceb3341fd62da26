"""A long, mostly silent timeline as the steps of an AWG's sequence."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qcodes_parity._numeric.arrays import Floats


class Piece(NamedTuple):
    """Samples that begin at `start` on one of the AWG's tracks."""

    start: int
    track: int
    samples: Floats


class Step(NamedTuple):
    """`(tracks, samples)`, played so many times."""

    waves: Floats
    repeats: int


@dataclass(frozen=True)
class StepLimits:
    """Of a step's length, which is also a multiple of `granularity`, and of its repeats."""

    shortest: int
    granularity: int
    most_repeats: int


def as_steps(pieces: Sequence[Piece], tracks: int, length: int, limits: StepLimits) -> list[Step]:
    """Silence is one short step, repeated. The last `2 * shortest` samples must be silent."""
    shortest = limits.shortest
    steps = []
    now = 0
    groups = _groups(sorted(pieces, key=lambda piece: piece.start), limits)
    for index, (group, end) in enumerate(groups):
        idle = max(group[0].start - now, 0) // shortest
        steps += _silence(idle, tracks, limits)
        now += idle * shortest
        size = max(-(-(end - now) // limits.granularity) * limits.granularity, shortest)
        if index == len(groups) - 1:  # what is left must be whole steps of silence
            size += (length - now - size) % shortest
        waves = np.zeros((tracks, size))
        for start, track, samples in group:
            waves[track, start - now : start - now + len(samples)] += samples
        steps.append(Step(waves, 1))
        now += size
    return steps + _silence((length - now) // shortest, tracks, limits)


def _groups(pieces: Sequence[Piece], limits: StepLimits) -> list[tuple[list[Piece], int]]:
    """Pieces that lie too close for a step of silence between them, and where they end."""
    groups: list[tuple[list[Piece], int]] = []
    for piece in pieces:
        end = piece.start + len(piece.samples)
        if groups and piece.start < groups[-1][1] + 2 * limits.shortest:
            groups[-1][0].append(piece)
            groups[-1] = (groups[-1][0], max(groups[-1][1], end))
        else:
            groups.append(([piece], end))
    return groups


def _silence(repeats: int, tracks: int, limits: StepLimits) -> list[Step]:
    waves = np.zeros((tracks, limits.shortest))
    most = limits.most_repeats
    return [Step(waves, min(most, repeats - done)) for done in range(0, repeats, most)]
