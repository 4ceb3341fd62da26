"""From each shot's estimate and final readout to the shares that the memory's fit takes.

F is the share of estimates that are right, and C the share that are the truth's complement. Only
this module knows what kind of final readout they come from.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.experiments.shots.curve_fits import Points
from qcodes_parity.experiments.shots.decays import means, ratios
from qcodes_parity.experiments.shots.readout_error import ReadoutError
from qcodes_parity.trackers.events import Masks


class Shares(NamedTuple):
    """How one tracker fared at each duration, corrected for readout error.

    Attributes:
        fidelity: F.
        contrast: (F - C) / (F + C). Among the shots with the right parities, this is the mean of +1
            for the right logical state and -1 for the wrong one.
        parity_score: 2 (F + C) - 1, the mean of +1 for the right parities and -1 for wrong ones.
    """

    fidelity: Points
    contrast: Points
    parity_score: Points


def estimate_shares(
    estimates: Masks,
    readouts: Masks,
    readout_error: ReadoutError,
    groups: Sequence[ArrayLike],
    durations: Floats,
) -> Shares:
    """The shares from a readout of every qubit. Each of `groups` picks one duration's shots."""

    def scores(assumed: ReadoutError) -> Floats:
        """The three `Shares` as `(3, value and error, durations)`."""
        # With a perfect readout, each shot's share in F and in C would be 0 or 1.
        correction = assumed.correction()
        right = correction[estimates, readouts]
        complement = correction[estimates ^ 0b111, readouts]
        either = right + complement
        contrast = ratios(right - complement, either, groups)
        return np.array([means(right, groups), contrast, means(2 * either - 1, groups)])

    found = scores(readout_error)
    shifts = np.array([scores(varied) - found for varied in readout_error.varied()])[:, :, 0]
    shots = np.array(groups).sum(axis=1).astype(float)
    with_right_parities = np.maximum(shots * (1 + found[2, 0]) / 2, 1)
    counts = (np.full(len(shots), np.inf), with_right_parities, shots)
    return Shares(
        *(
            Points(durations, values, errors, counts[k], shifts[:, k])
            for k, (values, errors) in enumerate(found)
        )
    )
