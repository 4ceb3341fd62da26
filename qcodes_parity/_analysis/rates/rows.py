"""What a run keeps of the likelihood: a row for each cell of signal, and sums of such rows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats, Indices

# `counts / exposures`, summed over any rows, estimates the six rates. The variance of such a count
# is the count times its `inflation`. The last three of those do the same for the covariance of each
# qubit's counts up and down. In a `tied` row, those two were held equal. `misfit` has bit 0 set if
# channel 12 did not fit the model, and bit 1 for channel 23.
ROW_DTYPE = np.dtype(
    [
        ("start", "<i8"),
        ("stop", "<i8"),
        ("seconds", "<f4"),
        ("counts", "<f4", (6,)),
        ("exposures", "<f4", (6,)),
        ("inflation", "<f4", (9,)),
        ("tied", "u1"),
        ("misfit", "u1"),
    ]
)
Rows = NDArray[np.void]


class Sums(NamedTuple):
    """Sums of rows. The first axis of each is the bin of time.

    Attributes:
        seconds: The signal in all rows.
        flips: Each qubit's flips in all rows.
        tied_seconds: The signal in the tied rows.
        counts: The six counts in the other rows.
        exposures: The six exposures in those.
        weights: For each qubit, the weight of all rows, which goes with their flips.
        inflation: The nine factors, each times its qubit's weight.
    """

    seconds: Floats
    flips: Floats
    tied_seconds: Floats
    counts: Floats
    exposures: Floats
    weights: Floats
    inflation: Floats

    @classmethod
    def of(cls, rows: Rows, bins: Indices, count: int) -> "Sums":
        """The sums in `count` bins, where `bins` says which of them each row goes into."""

        def summed(values: NDArray[np.floating]) -> Floats:
            return np.array([np.bincount(bins, column, count) for column in values.T], float).T

        seconds = rows["seconds"][:, None]
        is_tied = rows["tied"][:, None] > 0
        flips = rows["counts"][:, :3] + rows["counts"][:, 3:]
        weights = flips.clip(min=1e-9)
        return cls(
            seconds=summed(seconds),
            flips=summed(flips),
            tied_seconds=summed(seconds * is_tied),
            counts=summed(rows["counts"] * ~is_tied),
            exposures=summed(rows["exposures"] * ~is_tied),
            weights=summed(weights),
            inflation=summed(rows["inflation"] * np.tile(weights, 3)),
        )

    def plus(self, other: "Sums") -> "Sums":
        return Sums(*(own + added for own, added in zip(self, other, strict=True)))

    def merged(self, firsts: Indices) -> "Sums":
        """The sums over longer bins, which begin with these of the present ones."""
        return Sums(*(np.add.reduceat(field, firsts) for field in self))
