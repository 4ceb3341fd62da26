"""One tracker's lasting flips in a run file, whether the file lists them or holds only events."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from qcodes_parity._analysis.flips import FlipFinder, Flips, hold_samples
from qcodes_parity._analysis.validity import Spans
from qcodes_parity.calibration import Calibration
from qcodes_parity.encoding import Encoding
from qcodes_parity.storage.run_file import RunFile
from qcodes_parity.storage.saved_tracker import SavedTracker, tracker_if_defined

# These bound the memory that a long run takes. A piece of flips comes to about 60 MB.
_FLIPS_IN_A_PIECE = 1 << 22
_SAMPLES_OF_EVENTS_AT_ONCE = 1 << 27


class RunFlips(ABC):
    """The flips of one tracker, by the samples at which they began.

    Attributes:
        hold: For how many samples new parities had to last to count as a flip.
    """

    def __init__(self, hold: int, run_samples: int) -> None:
        self.hold = hold
        # After a kill, the table may list flips whose hold reaches into samples that were not
        # saved.
        self._end = run_samples - hold + 1

    def count(self, start: int = 0, stop: int | None = None) -> int:
        """How many flips there are from sample `start` to before `stop`."""
        first_row, end_row = self._row_bounds(start, stop)
        return end_row - first_row

    def count_within(self, spans: Spans) -> int:
        """How many flips there are in all these spans together."""
        rows = self._rows_before(spans.rows.clip(max=self._end).ravel().tolist())
        return sum(rows[1::2]) - sum(rows[::2])

    def pieces(self, start: int = 0, stop: int | None = None) -> Iterator[Flips]:
        """The flips from sample `start` to before `stop`, a bounded number at a time."""
        first_row, end_row = self._row_bounds(start, stop)
        for row in range(first_row, end_row, _FLIPS_IN_A_PIECE):
            yield self._rows(row, min(row + _FLIPS_IN_A_PIECE, end_row))

    def _row_bounds(self, start: int, stop: int | None) -> list[int]:
        stop = self._end if stop is None else min(stop, self._end)
        return self._rows_before([min(start, self._end), stop])

    @abstractmethod
    def _rows_before(self, samples: list[int]) -> list[int]:
        """How many flips come before each of `samples`."""

    @abstractmethod
    def _rows(self, first_row: int, end_row: int) -> Flips:
        """A slice of the list of flips."""


class ListedFlips(RunFlips):
    """The flips that were found during the run, and written to its file."""

    def __init__(self, file: RunFile, name: str) -> None:
        super().__init__(file.holds[name], file.samples)
        self._file = file
        self._table = f"flips/{name}"

    def _rows_before(self, samples: list[int]) -> list[int]:
        return self._file.rows_before(self._table, samples)

    def _rows(self, first_row: int, end_row: int) -> Flips:
        return self._file.table(self._table, first_row, end_row)


class FlipsFromEvents(RunFlips):
    """Flips found afterwards, for a file that holds only events. They have no confidence."""

    def __init__(
        self, file: RunFile, name: str, saved: SavedTracker, calibration: Calibration
    ) -> None:
        super().__init__(hold_samples(tracker_if_defined(saved), calibration), file.samples)

        finder = FlipFinder(self.hold, Encoding[saved.settings["initial"]])
        found = []
        for start in range(0, max(file.samples, 1), _SAMPLES_OF_EVENTS_AT_ONCE):
            stop = min(start + _SAMPLES_OF_EVENTS_AT_ONCE, file.samples)
            found.append(finder.feed(file.events(name, start, stop), stop))
        self._flips = np.concatenate(found)

    def _rows_before(self, samples: list[int]) -> list[int]:
        return np.searchsorted(self._flips["sample"], samples).tolist()

    def _rows(self, first_row: int, end_row: int) -> Flips:
        return self._flips[first_row:end_row]
