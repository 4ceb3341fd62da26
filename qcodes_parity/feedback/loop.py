"""Closing the loop between a controller and any simulated chip."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.encoding import QUBIT_FLIPS, Encoding
from qcodes_parity.feedback.controllers import Controller
from qcodes_parity.trackers.events import Masks

_LONGEST_STRETCH = 64


@dataclass(frozen=True, eq=False)
class FeedbackData:
    """What shots under feedback gave.

    Attributes:
        readouts: Each one's final readout, as a mask.
        pulses: How many corrections each qubit was sent in all.
    """

    readouts: Masks
    pulses: NDArray[np.int64]


def close_loop(
    chip: Callable[[Masks], Floats],
    controller: Controller,
    code: Encoding,
    shape: tuple[int, int],
    delay: int,
) -> NDArray[np.int64]:
    """Run `(shots, samples)`, and count each qubit's pulses.

    No pulse shows within `delay` samples, so all shots can go through such a stretch at once, first
    on the chip and then in the controller.

    Args:
        chip: Takes the `(shots, n)` pulses that show from each sample on, and gives those samples.
        controller: Answers them.
        code: The code space.
        shape: Shots and samples.
        delay: The whole samples between one that causes a pulse and the first that shows it.
    """
    shots, samples = shape
    due = np.zeros((shots, delay + 1), np.uint8)
    counts = np.zeros(8, np.int64)
    state = controller.start(shots, code)
    stretch = min(delay + 1, _LONGEST_STRETCH)
    for done in range(0, samples, stretch):
        size = min(stretch, samples - done)
        sent = controller.advance(chip(np.ascontiguousarray(due[:, :size])), state)
        counts += np.bincount(sent[sent != 0], minlength=8)
        due = np.concatenate([due[:, size:], sent], axis=1)
    return np.array([counts[np.arange(8) & mask != 0].sum() for mask in QUBIT_FLIPS])
