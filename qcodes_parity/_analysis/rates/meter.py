"""Cutting a stream into the cells whose jumps are estimated, however its blocks are cut.

    bin       the mean of r over 1.5 or 3 tau, which a normaliser can take from the ADC codes
    cell      about a thousand bins, which give one row. It goes on across gaps and shots
    stretch   the cells that are fitted together, at one working point unless something changes

Each cell is filtered by itself, from the state of a long run. That wastes a little of what its
first few tau say, but biases nothing.
"""

import math

import numpy as np

from qcodes_parity._analysis.expected_flips import rates_up_and_down
from qcodes_parity._analysis.rates.fitting import Fitter
from qcodes_parity._analysis.rates.kernels import LANES
from qcodes_parity._analysis.rates.knowledge import MOST_MERGED
from qcodes_parity._analysis.rates.passes import Cells
from qcodes_parity._analysis.rates.rows import ROW_DTYPE, Rows
from qcodes_parity._analysis.rates.trellis import Readout
from qcodes_parity._model.calibration import CalibrationData
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._signal.cuts import Cut
from qcodes_parity._signal.samples import Samples
from qcodes_parity._signal.sums import sum_pairs

# The length of a bin in units of tau, and its least length in units of a resonator's ring-up time.
# Shorter bins would take more time, and in the second case many more states.
_BIN_TAUS = 1.5
_BIN_RING_UPS = 0.8
# Where T1 is so many tau or more, bins are twice as long, which halves the cost. They still serve
# if T1 falls to a twentieth.
_LONG_T1_TAUS = 400
# A cell sets how finely a window can be cut. Its row takes 106 bytes of the file.
BINS_IN_A_CELL = 1024
# A stretch is long enough to make the interpreter's overhead small. But its seconds are limited,
# since a killed run loses the last one, and a live run must wait while one is fitted anew.
_MOST_CELLS_IN_A_STRETCH = 256
_LONGEST_STRETCH = 0.065
# A shot's first signal is left out for so many ring-up times, and at least one bin for the filters
# of the amplifiers. The fields are then within 2 % of their prepared state's.
_RING_UPS_TO_SETTLE = 4
# A stream that was prepared with excited qubits is left out for so many T1. Its first decays would
# otherwise be read as excitations from the complement.
_T1_TO_RELAX = 5


def bin_samples(calibration: CalibrationData) -> int:
    """The samples in one bin."""
    tau = calibration.tau.min()
    has_long_t1 = np.add(*rates_up_and_down(calibration)).max() * tau * _LONG_T1_TAUS < 1
    for_noise = _BIN_TAUS * tau * (2 if has_long_t1 else 1)
    for_ringing = _BIN_RING_UPS * max(Readout.of(calibration).ring_up)
    return max(round(max(for_noise, for_ringing) / calibration.dt), 1)


def used_part_of_a_shot(calibration: CalibrationData, samples: int) -> tuple[int, int]:
    """The first sample that is used of each shot, and the one after the last."""
    size = bin_samples(calibration)
    settling = _RING_UPS_TO_SETTLE * max(Readout.of(calibration).ring_up)
    early_bins = max(math.ceil(settling / (size * calibration.dt)), 1)
    available = max(samples // size - early_bins, 0)
    # A long shot is cut into equal cells, and each of those is whole steps.
    unit = MOST_MERGED * max(available // BINS_IN_A_CELL, 1)
    return early_bins * size, (early_bins + available // unit * unit) * size


def warm_up_rates(calibration: CalibrationData) -> None:
    """Compile or load the kernels, and build the model, so that no live run has to wait."""
    meter = RateMeter(calibration)
    meter.feed(0, Samples(np.ones((MOST_MERGED * meter.cut.first, 2))))
    meter.finish()


class RateMeter:
    """Takes the blocks of one stream in order, and gives their rows as soon as they are fitted.

    Args:
        calibration: Supplies the model of the readout, and first guesses of all else.
        initial: The encoding in which the stream begins.
        shot_samples: The length of each shot, if every block is whole shots that prepare `initial`.

    Attributes:
        cut: The bins whose means it reads, if they come with the samples.
    """

    def __init__(
        self, calibration: CalibrationData, initial: int = 0, shot_samples: int | None = None
    ) -> None:
        size = bin_samples(calibration)
        bin_time = size * calibration.dt
        self.cut = Cut.of_means(size)
        self._shot_samples = shot_samples
        self._fitter = Fitter(calibration, bin_time, initial if shot_samples else None)

        self._early_bins = 0  # that are still to be left out at the start of a stream
        cell_bins = BINS_IN_A_CELL
        if shot_samples:
            self._used = slice(*used_part_of_a_shot(calibration, shot_samples))
            shot_bins = (self._used.stop - self._used.start) // size
            # A cell is whole shots, or else a long shot is whole cells.
            if shot_bins >= BINS_IN_A_CELL:
                cell_bins = shot_bins // (shot_bins // BINS_IN_A_CELL)
            elif shot_bins:
                cell_bins = BINS_IN_A_CELL // shot_bins * shot_bins
        elif initial and not self._fitter.is_tied:
            up, down = rates_up_and_down(calibration)
            self._early_bins = math.ceil(_T1_TO_RELAX / max((up + down).min() * bin_time, 1e-9))

        groups = _LONGEST_STRETCH / (LANES * cell_bins * bin_time)
        cells = min(LANES * max(int(groups), 1), _MOST_CELLS_IN_A_STRETCH)
        self._cell_bins = cell_bins
        self._bins = np.zeros((cells * cell_bins, 2))
        self._restarts = np.zeros(len(self._bins), bool)
        self._filled = 0
        # The stretches double in length, so that the first rates come soon.
        self._stretch_bins = LANES * cell_bins
        # For each unbroken piece in the stretch: its first bin there, and that bin's first sample.
        self._pieces: list[tuple[int, int]] = []
        self._next_sample = 0  # after the last block
        self._next_bin = 0  # the first sample of the next bin
        self._is_new_piece = True
        self._unfinished = np.zeros(2)  # the sum of the unfinished bin, if the summing is done here

    def feed(self, first: int, samples: Samples) -> Rows:
        """The rows that are completed by the block whose first sample has this index."""
        found = [np.empty(0, ROW_DTYPE)]
        if self._shot_samples:
            self._take_shots(first, samples.r.reshape(-1, self._shot_samples, 2), found)
        else:
            self._take_stream(first, samples, found)
        return np.concatenate(found) if len(found) > 1 else found[0]

    def finish(self) -> Rows:
        """The rows of what is left once the stream has ended."""
        self._end_piece()
        return self._fit_stretch() if self._filled else np.empty(0, ROW_DTYPE)

    def _take_stream(self, first: int, samples: Samples, found: list[Rows]) -> None:
        size = self.cut.first
        if first != self._next_sample:
            self._end_piece()
            self._next_bin = first
            self._unfinished[:] = 0
        if self.cut in samples.binned:
            means = samples.binned[self.cut].values
        else:
            r = np.ascontiguousarray(samples.r, float)
            means = sum_pairs(r, size, first - self._next_bin, self._unfinished) / size
        self._next_sample = first + len(samples)

        early = min(self._early_bins, len(means))
        self._early_bins -= early
        self._next_bin += early * size
        self._append(means[early:], found)

    def _take_shots(self, first: int, shots: Floats, found: list[Rows]) -> None:
        size = self.cut.first
        used = shots[:, self._used]
        means = used.reshape(len(shots), used.shape[1] // size, size, 2).mean(axis=2)
        for number, own in enumerate(means):
            self._is_new_piece = True
            self._next_bin = first + number * shots.shape[1] + self._used.start
            self._append(own, found)

    def _append(self, means: Floats, found: list[Rows]) -> None:
        """Add the bins that begin at `_next_bin`, and the rows of any stretch that they fill."""
        while len(means):
            if self._is_new_piece or not self._filled:
                self._pieces.append((self._filled, self._next_bin))
                self._restarts[self._filled] = self._is_new_piece
                self._is_new_piece = False
            taken = min(len(means), self._stretch_bins - self._filled)
            self._bins[self._filled : self._filled + taken] = means[:taken]
            self._filled += taken
            self._next_bin += taken * self.cut.first
            means = means[taken:]
            if self._filled == self._stretch_bins:
                found.append(self._fit_stretch())
                self._stretch_bins = min(2 * self._stretch_bins, len(self._bins))

    def _end_piece(self) -> None:
        """Drop the last bins before a gap, if they do not fill a step of the longest kind."""
        self._filled -= self._filled % MOST_MERGED
        if self._pieces and self._pieces[-1][0] == self._filled:
            self._pieces.pop()
        self._is_new_piece = True

    def _fit_stretch(self) -> Rows:
        firsts = np.arange(0, self._filled, self._cell_bins)
        lengths = np.minimum(self._filled - firsts, self._cell_bins)
        bins = self._bins.reshape(-1, self._cell_bins, 2)[: len(firsts)]
        restarts = self._restarts.reshape(-1, self._cell_bins)[: len(firsts)]
        rows = self._fitter.rows(Cells(bins, restarts, lengths))

        piece_bins, piece_samples = np.array(self._pieces).T
        ends = np.array([firsts, firsts + lengths - 1])
        piece = np.searchsorted(piece_bins, ends, side="right") - 1
        start, last = piece_samples[piece] + (ends - piece_bins[piece]) * self.cut.first
        rows["start"] = start
        rows["stop"] = last + self.cut.first

        self._filled = 0
        self._pieces = []
        self._restarts[:] = False
        return rows
