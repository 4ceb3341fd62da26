"""The one way in which a tracker is run when it is to be scored.

The tracker of a memory cannot know the logical state. If it were told that state, a tracker that
merely expects every qubit to decay would seem right far more often than it is.
"""

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.trackers.base import Tracker
from qcodes_parity.trackers.events import Masks, as_masks
from qcodes_parity.trackers.tuning import final_estimates


def blind_estimates(
    tracker: Tracker, r: Floats, prepared: ArrayLike, at: ArrayLike | None = None
) -> Masks:
    """Each shot's last estimate, or those after `at` samples, knowing only its first parities.

    A state and its complement both start the tracker in the same encoding, so even one whose
    `blinded` does nothing cannot gain from the answer.
    """
    starts = as_masks("prepared", prepared, len(r))
    # A shot with two or three qubits excited is tracked as its complement, and then turned back.
    complement = np.where(np.bitwise_count(starts) > 1, 0b111, 0).astype(np.uint8)
    blind = tracker.blinded()
    if at is None:
        return final_estimates(blind, r, starts ^ complement) ^ complement
    return blind.track_shots(r, initial=starts ^ complement, at=at) ^ complement[:, None]
