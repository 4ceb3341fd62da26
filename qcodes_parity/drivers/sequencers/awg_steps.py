"""Turning a long, mostly silent timeline into the steps of an AWG's sequence.

A *step* is one waveform that the AWG plays a given number of times. Silence is a single short step
that is repeated, so only the pulses take up memory. A *track* is one row of a waveform: a channel's
voltage, or a marker.
"""

import math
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
    """A waveform of shape `(tracks, samples)`, and how many times it is played."""

    waves: Floats
    repeats: int


@dataclass(frozen=True)
class StepLimits:
    """What an AWG allows in one step.

    Attributes:
        shortest: The least number of samples.
        granularity: The number of samples must be a multiple of this.
        most_repeats: The greatest number of repeats.
    """

    shortest: int
    granularity: int
    most_repeats: int


@dataclass
class _Group:
    """Pieces that share one step, and the sample after the last of them."""

    pieces: list[Piece]
    end: int


def as_steps(pieces: Sequence[Piece], tracks: int, length: int, limits: StepLimits) -> list[Step]:
    """The steps that play these pieces, and that last `length` samples in all.

    The last `2 * limits.shortest` samples must be silent, since the last step may be padded.
    """
    shortest = limits.shortest
    steps = []
    now = 0
    groups = _groups(sorted(pieces, key=lambda piece: piece.start), limits)
    for group in groups:
        silent_repeats = max(group.pieces[0].start - now, 0) // shortest
        steps += _silence(silent_repeats, tracks, limits)
        now += silent_repeats * shortest

        granules = math.ceil((group.end - now) / limits.granularity)
        size = max(granules * limits.granularity, shortest)
        if group is groups[-1]:  # what is left must be whole repeats of silence
            size += (length - now - size) % shortest
        waves = np.zeros((tracks, size))
        for start, track, samples in group.pieces:
            waves[track, start - now : start - now + len(samples)] += samples
        steps.append(Step(waves, 1))
        now += size
    return steps + _silence((length - now) // shortest, tracks, limits)


def _groups(pieces: Sequence[Piece], limits: StepLimits) -> list[_Group]:
    """Join sorted pieces that lie too close together for a step of silence between them."""
    groups: list[_Group] = []
    for piece in pieces:
        end = piece.start + len(piece.samples)
        if groups and piece.start < groups[-1].end + 2 * limits.shortest:
            groups[-1].pieces.append(piece)
            groups[-1].end = max(groups[-1].end, end)
        else:
            groups.append(_Group([piece], end))
    return groups


def _silence(repeats: int, tracks: int, limits: StepLimits) -> list[Step]:
    """The steps that play the shortest silence `repeats` times."""
    waves = np.zeros((tracks, limits.shortest))
    most = limits.most_repeats
    return [Step(waves, min(most, repeats - done)) for done in range(0, repeats, most)]
