"""The ways in which a stream is cut into bins, and the sums over those bins."""

from typing import NamedTuple

from qcodes_parity._numeric.arrays import Floats, Indices


class Cut(NamedTuple):
    """Bins of two lengths in turn, from a stream's start and anew after each gap.

    Each gives its sum of r times `share`; or, with `of_parts`, its sums of I and Q.
    """

    first: int
    second: int
    share: float = 1.0
    of_parts: bool = False

    @classmethod
    def of_means(cls, length: int) -> "Cut":
        return cls(length, length, 1 / length)

    def bins_in(self, samples: int) -> int:
        pairs, rest = divmod(samples, self.first + self.second)
        return 2 * pairs + (rest >= self.first)


class Binned(NamedTuple):
    """A row for each bin that ends in a block, which began `since` samples into its stretch."""

    values: Floats
    cut: Cut
    since: int

    def last_samples(self, rows: Indices) -> Indices:
        """Of the bins in these rows, counted within the block."""
        ended = rows + (self.cut.bins_in(self.since) + 1)
        return (ended + 1) // 2 * self.cut.first + ended // 2 * self.cut.second - (self.since + 1)
