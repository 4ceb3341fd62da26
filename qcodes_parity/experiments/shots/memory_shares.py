"""From each shot's estimate and final readout to the shares that the memory's fit takes.

F is the share of estimates that are right, and C the share that are the truth's complement. They
come alike from a readout of every qubit, and from answers through the parity resonators.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.experiments.shots.answer_errors import AnswerErrors, counts_by_group
from qcodes_parity.experiments.shots.curve_fits import ONE_FAILURE, Points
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
    readout_error: ReadoutError | AnswerErrors,
    groups: Sequence[ArrayLike],
    durations: Floats,
) -> Shares:
    """Each of `groups` picks one duration's shots."""
    cells = counts_by_group(estimates, readouts, groups, readout_error.corrections().shape[-1])
    each = np.arange(8)

    def ratio(top: Floats, bottom: Floats) -> tuple[Floats, Floats]:
        """The ratio of two sums and its error, given what each estimate and readout adds."""
        total = np.maximum((cells * bottom).sum(axis=(1, 2)), 1)  # with no weight, 0 and unsure
        value = (cells * top).sum(axis=(1, 2)) / total
        squares = (cells * (top - value[:, None, None] * bottom) ** 2).sum(axis=(1, 2))
        return value, np.sqrt(squares + ONE_FAILURE * readout_error.shots_for_one**2) / total

    def scores(assumed: ReadoutError | AnswerErrors) -> Floats:
        """The three `Shares` as `(3, value and error, durations)`."""
        # With a perfect readout, each shot's share in F and in C would be 0 or 1.
        corrections = assumed.corrections()
        right = corrections[each, each]
        complement = corrections[each, each ^ 0b111]
        either = right + complement
        every_shot = np.ones_like(right)
        contrast = ratio(right - complement, either)
        return np.array([ratio(right, every_shot), contrast, ratio(2 * either - 1, every_shot)])

    found = scores(readout_error)
    shifts = np.array([scores(varied) - found for varied in readout_error.varied()])[:, :, 0]
    shots = cells.sum(axis=(1, 2)) / readout_error.shots_for_one
    with_right_parities = np.maximum(shots * (1 + found[2, 0]) / 2, 1)
    counts = (np.full(len(shots), np.inf), with_right_parities, shots)
    return Shares(
        *(
            Points(durations, values, errors, counts[k], shifts[:, k])
            for k, (values, errors) in enumerate(found)
        )
    )
