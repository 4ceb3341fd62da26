"""A run that is made of shots: each one's last estimates beside its final readout."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from qcodes_parity.encoding import Encoding
from qcodes_parity.results import Cell, Quantity
from qcodes_parity.trackers.events import Masks
from qcodes_parity.trackers.tuning import is_error

if TYPE_CHECKING:
    import pandas

_NAMES = np.array([member.name for member in Encoding])


def against_readouts(estimates: Masks, readouts: Masks) -> dict[str, Cell]:
    """Shares of the shots, with no correction for the readout's own errors."""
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
    import pandas

    columns = {"time": np.arange(count) * duration}
    columns |= {"readout": _NAMES[readouts]} if len(readouts) else {}
    named = {f"estimate: {name}": _NAMES[masks] for name, masks in estimates.items()}
    return pandas.DataFrame(columns | named)


def _share(hits: int, count: int) -> Quantity:
    eased = (hits + 0.5) / (count + 1)  # so that a share of 0 or 1 has an error too
    return Quantity(hits / count, math.sqrt(eased * (1 - eased) / count))
