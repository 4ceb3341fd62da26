"""The ways in which a stream is cut into bins, and the sums over those bins."""

from typing import NamedTuple

from qcodes_parity._numeric.arrays import Floats, Indices


class Cut(NamedTuple):
    """A way to cut a stream into bins, from its start and anew after each gap.

    Attributes:
        first: The samples in the first bin, and in every second bin after it.
        second: The samples in the bins between those. The two halves of a box may differ.
        share: The factor on each bin's sum of r; one over the length gives the mean.
        of_parts: Whether a bin gives its sums of I12, Q12, I23, Q23 in codes, instead of r.
    """

    first: int
    second: int
    share: float = 1.0
    of_parts: bool = False

    @classmethod
    def of_means(cls, length: int) -> "Cut":
        """The means of r over bins of one length."""
        return cls(length, length, 1 / length)

    @property
    def width(self) -> int:
        """How many values each bin gives."""
        return 4 if self.of_parts else 2

    def bins_in(self, samples: int) -> int:
        """How many bins end within the first so many samples."""
        pairs, rest = divmod(samples, self.first + self.second)
        return 2 * pairs + (rest >= self.first)


class Binned(NamedTuple):
    """The bins of one cut that end within one block.

    Attributes:
        values: A row for each bin.
        cut: How the stream is cut.
        since: The samples between the stream's start, or its last gap, and the block.
    """

    values: Floats
    cut: Cut
    since: int

    def last_samples(self, rows: Indices) -> Indices:
        """The last sample of the bin in each of these rows, counted within the block."""
        bins_ended = rows + (self.cut.bins_in(self.since) + 1)
        samples_ended = (bins_ended + 1) // 2 * self.cut.first + bins_ended // 2 * self.cut.second
        return samples_ended - (self.since + 1)
