"""What a run file knows of its rates and of the time that was not valid, whatever its version."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._analysis.assessing import Assessment, Assessor, assessed_cuts
from qcodes_parity._analysis.expected_flips import ShotLayout
from qcodes_parity._analysis.flip_report import Evidence
from qcodes_parity._analysis.rates.rows import Rows
from qcodes_parity._analysis.timeline import Window
from qcodes_parity._analysis.validity import Faults, LeftOut, all_follow_drift, faults_of
from qcodes_parity._model.calibration import CalibrationData
from qcodes_parity._signal.normalising import normaliser_for
from qcodes_parity._signal.verdicts import BEGUN, VERDICT_DTYPE, Alarms
from qcodes_parity.encoding import Encoding
from qcodes_parity.storage.run_file import RunFile
from qcodes_parity.storage.run_signal import SavedSignal
from qcodes_parity.storage.saved_tracker import SavedTracker

# These bound the memory that a long run takes. A piece of rows comes to about 14 MB.
_ROWS_IN_A_PIECE = 1 << 17
_CODES_AT_ONCE = 1 << 20


class SavedRun(SavedSignal, Protocol):
    """The part of a `Run` from which its evidence is put together."""

    settings: dict[str, Any]

    @property
    def trackers(self) -> Mapping[str, SavedTracker]: ...

    @property
    def gaps(self) -> NDArray[np.void]: ...

    @property
    def alarms(self) -> Alarms: ...


def evidence_in(file: RunFile, run: SavedRun) -> Evidence:
    """The file's own tables; for an older file, what its raw codes give, or else its alarms."""
    initial = Encoding[run.settings["initial"]]
    rows: Any = None
    if "rates" in file.lengths:
        rows = partial(_saved_rows, file)
        faults = file.table("faults")
    elif run.has_raw:
        assessment = _assessed_anew(run, initial, file.samples)
        rows = assessment.overlapping
        faults = assessment.faults
    else:
        faults = _endless_faults(run.alarms, run.calibration)

    gap_starts = run.gaps["start"]
    gaps = (
        np.column_stack([gap_starts, gap_starts + run.gaps["length"]]) // run.front_end.decimation
    )
    follows_drift = all_follow_drift(saved.class_name for saved in run.trackers.values())
    left_out = LeftOut(gaps, faults, file.samples, follows_drift=follows_drift)
    shots = ShotLayout(run.shot_samples, initial) if run.shot_samples else None
    return Evidence(run.calibration, rows, left_out, run.alarms, shots)


def _saved_rows(file: RunFile, window: Window) -> Iterator[Rows]:
    """The rows that overlap a window, in pieces."""
    first, end = file.rows_before("rates", [window.start, window.stop], key="start")
    for row in range(max(first - 1, 0), end, _ROWS_IN_A_PIECE):
        yield file.table("rates", row, min(row + _ROWS_IN_A_PIECE, end))


def _assessed_anew(run: SavedRun, initial: int, samples: int) -> Assessment:
    calibration = run.calibration
    cuts = assessed_cuts(calibration)
    normaliser = normaliser_for(calibration, run.front_end, run.shot_samples, cuts)
    assessor = Assessor(calibration, initial, run.shot_samples)
    parts = []
    for block in map(normaliser.feed, run.blocks(_CODES_AT_ONCE, start=0, stop=samples)):
        _, faults = assessor.watch(block)
        parts += [Assessment.empty()._replace(faults=faults), assessor.measure(block)]
    return Assessment.joined([*parts, assessor.finish()])


def _endless_faults(alarms: Alarms, calibration: CalibrationData) -> Faults:
    """An older file does not say when an alarm ended, so each kind lasts from its first one on."""
    _, firsts = np.unique(alarms[["channel", "kind"]], return_index=True)
    verdicts = np.array([(*alarm, BEGUN) for alarm in alarms[firsts].tolist()], VERDICT_DTYPE)
    return faults_of(verdicts, calibration)
