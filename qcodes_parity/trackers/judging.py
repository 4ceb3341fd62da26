"""The one way in which a tracker is run when it is to be scored.

A memory's tracker cannot know the logical state. Told it, one that expects every qubit to decay
would seem right far more often than it is.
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
    frames = np.where(np.bitwise_count(starts) > 1, 7, 0).astype(np.uint8)
    if at is None:
        return final_estimates(tracker.blinded(), r, starts ^ frames) ^ frames
    return tracker.blinded().track_shots(r, initial=starts ^ frames, at=at) ^ frames[:, None]
