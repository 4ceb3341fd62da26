"""The start of a shot, in which a resonator has not yet reached the level of its state."""

import numpy as np

from qcodes_parity.calibration.fits.blind.labelling import Labelling

# A choice: with fewer shots, their scatter says too little of what is unusual.
_FEWEST_SHOTS = 16
# A ring-up is sought in this share of a shot. A choice: more would leave too little to fit.
_LONGEST_SHARE = 1 / 3
# The shots' mean has settled once it is this near its levels, over half the step. A choice: less
# would also cut for slight misfits, such as the blur of the edges.
_SETTLED = 0.15
# In standard errors. It is high because every bin of a shot is tested.
_SIGNIFICANCE = 5.0
# How often a fit is repeated on the rest of the shots. The first may have seen only the ring-up.
MOST_CROPS = 3


def ring_up_samples(labelling: Labelling) -> int:
    """How many samples at the start of each shot are unlike the rest.

    A real jump is as likely at one time as at another, and leaves the signal on a level. A ring-up
    crosses from level to level at the same time in every shot, or lies between them.
    """
    labels = labelling.found.history
    shots, length = labels.shape
    if shots < _FEWEST_SHOTS:
        return 0
    is_unusual = np.zeros(length, bool)
    for level in (0, 1):
        is_on_it = labels[:, :-1] == level
        jumps = np.sum(is_on_it & (labels[:, 1:] != level), axis=0)
        expected = is_on_it.sum(axis=0) * jumps.sum() / max(is_on_it.sum(), 1)
        is_unusual[:-1] |= jumps > 2 * expected + _SIGNIFICANCE * np.sqrt(expected + 1)

    model = labelling.model
    residuals = labelling.bins.without(model.baseline) - model.levels[labels]
    errors = residuals.std(axis=0) / np.sqrt(shots)
    is_unusual |= abs(residuals.mean(axis=0)) > _SETTLED * model.half_step + _SIGNIFICANCE * errors

    early = np.flatnonzero(is_unusual[: int(_LONGEST_SHARE * length)])
    return int(early[-1] + 1) * labelling.bins.size if len(early) else 0
