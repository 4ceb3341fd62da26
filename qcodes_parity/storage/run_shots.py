"""A run that is made of shots: each one's last estimates beside its final readout."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from qcodes_parity._analysis.shares import binomial_share
from qcodes_parity._analysis.tables import ENCODING_NAMES
from qcodes_parity.results import Cell, Quantity
from qcodes_parity.trackers.events import Masks
from qcodes_parity.trackers.tuning import is_error

if TYPE_CHECKING:
    import pandas


def against_readouts(estimates: Masks, readouts: Masks) -> dict[str, Cell]:
    """The shares of shots whose estimate equals the readout, and is a logical error against it.

    Neither is corrected for the readout's own errors.
    """
    if not len(readouts):
        return {}
    differences = estimates ^ readouts
    counts = {
        "same_as_readout": np.count_nonzero(differences == 0),
        "logical_errors": np.count_nonzero(is_error(differences, "logical")),
    }
    return {key: _share(int(count), len(readouts)) for key, count in counts.items()}


def shots_frame(
    estimates: Mapping[str, Masks], readouts: Masks, duration: float, count: int
) -> "pandas.DataFrame":
    """The table of `Run.shots`, for `count` shots that last `duration` seconds each."""
    import pandas

    columns = {"time": np.arange(count) * duration}
    if len(readouts):
        columns["readout"] = ENCODING_NAMES[readouts]
    for name, masks in estimates.items():
        columns[f"estimate: {name}"] = ENCODING_NAMES[masks]
    return pandas.DataFrame(columns)


def _share(hits: int, count: int) -> Quantity:
    share, error = binomial_share(hits, count)
    return Quantity(float(share), float(error))
