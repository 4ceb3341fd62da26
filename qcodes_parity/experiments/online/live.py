"""A running experiment's state, for views and monitors."""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qcodes_parity._analysis.assessing import Assessment
from qcodes_parity._analysis.expected_flips import ShotLayout
from qcodes_parity._analysis.rates.report import RateReport
from qcodes_parity._analysis.rates.rows import Rows
from qcodes_parity._analysis.timeline import Window
from qcodes_parity._analysis.validity import FAULT_DTYPE, LeftOut, all_follow_drift
from qcodes_parity.calibration import Calibration
from qcodes_parity.encoding import Encoding
from qcodes_parity.experiments.pipeline import TrackedBlock
from qcodes_parity.results import Cell
from qcodes_parity.trackers import Tracker

# The live rates are those of so many seconds of signal, as far as so many blocks' rows reach. More
# would give smaller errors, but show a change later.
_RECENT_SECONDS = 1.0
_RECENT_BLOCKS = 16


@dataclass(frozen=True, eq=False)
class LiveState:
    """How a run stands at one moment. The mappings are keyed by tracker.

    Attributes:
        running: Whether the run is still going.
        calibration: The calibration that the run uses.
        encodings: The present estimate.
        confidence: The largest posterior probability, for the trackers that have probabilities. An
            encoding and its complement give the same signals, so in a long run it settles at 1/2.
        counts: The number of events so far.
        buffer_fill: How full the queue behind the digitizer is, from 0 to 1.
        lost_samples: How many of the digitizer's samples have been lost in gaps.
        block: The block that was tracked last.
        syndrome_confidence: The probability of the likeliest parities, which stays high while all
            is well.
        flip_counts: The number of lasting flips so far.
    """

    running: bool
    calibration: Calibration
    encodings: Mapping[str, Encoding]
    confidence: Mapping[str, float]
    counts: Mapping[str, int]
    buffer_fill: float
    lost_samples: int
    block: TrackedBlock
    syndrome_confidence: Mapping[str, float] = field(default_factory=dict)
    flip_counts: Mapping[str, int] = field(default_factory=dict)
    _read_recent: Callable[[], Mapping[str, Cell]] = field(default=dict, repr=False)

    @cached_property
    def recent(self) -> Mapping[str, Cell]:
        """The flip rates, T1 and rates up and down of the last second or so of signal.

        The keys are those of a run's summary. `left_out` and `left_out_because` are those of the
        whole run so far.
        """
        return self._read_recent()

    @property
    def time(self) -> float:
        """Seconds of signal so far."""
        return self.block.end * self.calibration.dt


class RecentRates:
    """What the live figures need of a run. One thread adds to it, and any other may read it."""

    def __init__(
        self,
        calibration: Calibration,
        trackers: Mapping[str, Tracker],
        initial: int,
        shot_samples: int | None,
    ) -> None:
        self._calibration = calibration
        self._follows_drift = all_follow_drift(tracker.name for tracker in trackers.values())
        self._shots = ShotLayout(shot_samples, initial) if shot_samples else None
        self._rows: deque[Rows] = deque(maxlen=_RECENT_BLOCKS)
        self._faults = [np.empty(0, FAULT_DTYPE)]
        self._gaps: list[tuple[int, int]] = []

    def add(self, assessment: Assessment) -> None:
        if len(assessment.faults):
            self._faults.append(assessment.faults)
        if len(assessment.rates):
            self._rows.append(assessment.rates)

    def add_gap(self, start: int, length: int) -> None:
        self._gaps.append((start, start + length))

    def values(self, samples: int) -> dict[str, Cell]:
        """The figures of `LiveState.recent`, for a run that has come so many samples."""
        dt = self._calibration.dt
        rows = self._rows.copy()  # the copies are safe from the thread that adds
        faults = np.concatenate(self._faults.copy())
        left_out = LeftOut(self._gaps.copy(), faults, samples, follows_drift=self._follows_drift)
        start = 0
        if rows:  # the newest rows always count, however long ago they began
            recently = max(samples - round(_RECENT_SECONDS / dt), int(rows[0]["start"][0]))
            start = min(recently, int(rows[-1]["start"][0]))
        window = Window(start, samples, dt)
        report = RateReport(rows, window, self._calibration, left_out, self._shots)
        return report.values() | left_out.values(Window(0, samples, dt))
