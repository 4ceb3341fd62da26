"""What the signal itself says, whatever the trackers are: its alarms, its faults and its rates."""

from typing import NamedTuple

import numpy as np

from qcodes_parity._analysis.rates.meter import RateMeter, bin_samples
from qcodes_parity._analysis.rates.rows import ROW_DTYPE, Rows
from qcodes_parity._analysis.silence import Change, silence_watches
from qcodes_parity._analysis.timeline import Window
from qcodes_parity._analysis.validity import FAULT_DTYPE, Faults, faults_of
from qcodes_parity._model.calibration import CalibrationData
from qcodes_parity._signal.cuts import Cut
from qcodes_parity._signal.level_watch import KINDS as LEVEL_KINDS
from qcodes_parity._signal.level_watch import LevelWatch
from qcodes_parity._signal.normalising import Normalised
from qcodes_parity._signal.verdicts import ALARM_DTYPE, Alarms, alarms_among

# A fault that shows at once in I and Q reaches the level watch later, since that follows the levels
# with a time constant of 5,000 tau. An alarm within three such times is taken for the same fault.
_ECHO_TAUS = 15_000


class Assessment(NamedTuple):
    """Some rows of a run's tables `rates` and `faults`."""

    rates: Rows
    faults: Faults

    @classmethod
    def empty(cls) -> "Assessment":
        return cls(np.empty(0, ROW_DTYPE), np.empty(0, FAULT_DTYPE))

    @classmethod
    def joined(cls, parts: "list[Assessment]") -> "Assessment":
        return cls(*map(np.concatenate, zip(cls.empty(), *parts, strict=True)))

    def overlapping(self, window: Window) -> list[Rows]:
        """The rows of rates that overlap a window, as one piece."""
        first = np.searchsorted(self.rates["stop"], window.start, side="right")
        return [self.rates[first : np.searchsorted(self.rates["start"], window.stop)]]


def assessed_cuts(calibration: CalibrationData) -> list[Cut]:
    """The bins whose means are all that an `Assessor` reads of a stream."""
    return [LevelWatch(calibration.dt, calibration.tau).cut, Cut.of_means(bin_samples(calibration))]


class Assessor:
    """Takes the blocks of one stream in order. The arguments are those of `RateMeter`.

    `watch` and `measure` keep separate states, so one block can be in each at the same time.
    """

    def __init__(
        self, calibration: CalibrationData, initial: int = 0, shot_samples: int | None = None
    ) -> None:
        self._calibration = calibration
        self._watch = LevelWatch(calibration.dt, calibration.tau)
        self._watch_state = self._watch.start()
        self._watched_until = 0
        self._echo_samples = _ECHO_TAUS * calibration.tau.max() / calibration.dt
        self._explained_until = [-1.0, -1.0]  # a sample for each channel; see `_without_echoes`

        self._meter = RateMeter(calibration, initial, shot_samples)
        self._silence_watches = silence_watches(calibration)
        self._last_misfit = 0
        self._last_start = 0

    def watch(self, block: Normalised) -> tuple[Alarms, Faults]:
        """The alarms that a block raises, here or in the normaliser, and the faults behind them."""
        first, samples, in_the_plane = block
        if first != self._watched_until:
            self._watch.skip(self._watch_state)
        self._watched_until = first + len(samples)
        if self._watch.cut in samples.binned:
            verdicts = self._watch.judge(samples.binned[self._watch.cut], self._watch_state)
        else:
            verdicts = self._watch.feed(samples.r, self._watch_state)

        if in_the_plane is not None and len(in_the_plane):
            verdicts = np.concatenate([verdicts, in_the_plane])
            verdicts = verdicts[np.lexsort((verdicts["channel"], verdicts["sample"]))]
        if not len(verdicts):
            return np.empty(0, ALARM_DTYPE), np.empty(0, FAULT_DTYPE)
        verdicts["sample"] += first
        return self._without_echoes(alarms_among(verdicts)), faults_of(verdicts, self._calibration)

    def measure(self, block: Normalised) -> Assessment:
        """The rows of rates that a block completes, and the faults that those show."""
        return self._with_faults(self._meter.feed(block.first, block.samples))

    def finish(self) -> Assessment:
        """As `measure`, for what is left once the stream has ended."""
        return self._with_faults(self._meter.finish())

    def _without_echoes(self, alarms: Alarms) -> Alarms:
        """Drop the level alarms that follow an alarm from I and Q, which has named the cause."""
        is_news = np.ones(len(alarms), bool)
        for row, (sample, channel, kind, _) in enumerate(alarms.tolist()):
            if kind.decode() in LEVEL_KINDS:
                is_news[row] = sample > self._explained_until[channel]
            else:
                self._explained_until[channel] = sample + self._echo_samples
        return alarms[is_news]

    def _with_faults(self, rows: Rows) -> Assessment:
        if not len(rows):
            return Assessment.empty()
        faults = self._misfits(rows)
        for watch in self._silence_watches:
            faults += watch.judge(rows)
        return Assessment(rows, np.array(faults, FAULT_DTYPE))

    def _misfits(self, rows: Rows) -> list[Change]:
        """A misfit takes in the cell on either side, which may hold too little of it to show."""
        faults: list[Change] = []
        if self._last_misfit or rows["misfit"].any():
            for start, stop, misfit in rows[["start", "stop", "misfit"]].tolist():
                for channel in (0, 1):
                    if (misfit ^ self._last_misfit) >> channel & 1:
                        begins = misfit >> channel & 1
                        sample = self._last_start if begins else stop
                        faults.append((sample, channel, "misfit", begins))
                self._last_misfit = misfit
                self._last_start = start
        else:
            self._last_start = int(rows["start"][-1])
        return faults
