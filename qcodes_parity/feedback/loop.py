"""Closing the loop between a controller and any simulated chip."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.encoding import QUBIT_FLIPS, Encoding
from qcodes_parity.feedback.controllers import Controller
from qcodes_parity.trackers.events import Masks

# Samples of each shot in one call, however long the delay. A choice: longer stretches need more
# memory, and shorter ones more calls. Changing it changes the noise that a seed gives.
_LONGEST_STRETCH = 64


@dataclass(frozen=True, eq=False)
class FeedbackData:
    """What shots under feedback gave.

    Attributes:
        readouts: Each shot's final readout, as a mask.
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
    """Run many shots with a controller in the loop.

    No pulse shows within `delay` samples, so all shots can go through such a stretch at once, first
    on the chip and then in the controller.

    Args:
        chip: Takes the `(shots, n)` pulses that show from each sample on, and gives those samples.
        controller: Takes the samples, and sends the pulses.
        code: The code space.
        shape: The number of shots, and of samples in each.
        delay: The whole samples between one that causes a pulse and the first that shows it.

    Returns:
        How many pulses each of the three qubits was sent.
    """
    shots, samples = shape
    due = np.zeros((shots, delay + 1), np.uint8)  # the pulses that show in the coming samples
    count_by_mask = np.zeros(8, np.int64)
    state = controller.start(shots, code)
    stretch = min(delay + 1, _LONGEST_STRETCH)
    for done in range(0, samples, stretch):
        size = min(stretch, samples - done)
        r = chip(np.ascontiguousarray(due[:, :size]))
        sent = controller.advance(r, state)
        count_by_mask += np.bincount(sent[sent != 0], minlength=8)
        due = np.concatenate([due[:, size:], sent], axis=1)
    return np.array([count_by_mask[(np.arange(8) & mask) != 0].sum() for mask in QUBIT_FLIPS])
