"""Writing a run from a thread of its own, so that a slow disk does not hold up the trackers."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from qcodes_parity._analysis.assessing import Assessment
from qcodes_parity._model.codes import Codes
from qcodes_parity.experiments.pipeline import TrackedBlock
from qcodes_parity.storage.run_layout import CHANGE_DTYPE, EXCERPT_SAMPLES, GAP_DTYPE
from qcodes_parity.storage.run_writer import RunWriter
from qcodes_parity.trackers.events import Masks

# How many writes may be queued before the caller waits for the oldest. A choice: more would bridge
# a longer stall of the disk, but each keeps its block's samples in memory.
_MOST_QUEUED_WRITES = 4


class SettingChange(NamedTuple):
    """A bias or pump setting that changed during a run, as a row of `CHANGE_DTYPE`."""

    time: float
    sample: int
    setting: str
    before: float
    after: float
    found_at_end: bool


class WriterThread:
    """Passes a run's results to its `RunWriter`, in order, in the thread "parity saving".

    The error of a write that fails is raised by a later call, and the writes that were queued
    behind it are dropped.

    Args:
        writer: The open run file.
        changes: The changes of setting that are yet to be written. Any thread may append to it.
    """

    def __init__(self, writer: RunWriter, changes: deque[SettingChange]) -> None:
        self._writer = writer
        self._changes = changes
        self._thread = ThreadPoolExecutor(1, "parity saving")
        self._queued: deque[Future[None]] = deque()
        self._excerpt_end = 0
        self._error: BaseException | None = None

    def save_gap(self, start: int, length: int) -> None:
        """Queue the record of lost samples. Both numbers count the digitizer's samples."""
        self._submit(self._writer.append, "gaps", np.array([(start, length)], GAP_DTYPE))

    def save_block(self, tracked: TrackedBlock, raw: list[Codes], readouts: Masks | None) -> None:
        """Queue a block's results, with any `raw` codes to keep and any final `readouts`."""
        self._submit(self._write_block, tracked, raw, readouts)

    def save_assessment(self, assessment: Assessment) -> None:
        """Queue rates and faults that come with no block."""
        self._submit(self._write_assessment, assessment)

    def commit_while_idle(self) -> None:
        """Let a commit that has fallen due begin although no block is coming."""
        self._submit(self._commit_if_due)

    def close(self, status: str, cause: str, raised: bool) -> None:
        """Wait for the queued writes, and close the file as `RunWriter.close` describes."""
        self._thread.shutdown()
        if self._error and status != "failed":
            status = "failed"
            cause = f"{type(self._error).__name__}: {self._error}"
        self._append_changes()
        self._writer.close(status, cause, raised=raised or self._error is not None)
        if self._error:
            raise self._error

    def _submit(self, work: Callable[..., None], *arguments: Any) -> None:
        def unless_failed() -> None:
            try:
                if not self._error:
                    work(*arguments)
            except BaseException as error:
                self._error = error

        self._queued.append(self._thread.submit(unless_failed))
        if len(self._queued) > _MOST_QUEUED_WRITES:
            self._queued.popleft().result()
        if self._error:
            raise self._error

    def _write_block(self, tracked: TrackedBlock, raw: list[Codes], readouts: Masks | None) -> None:
        writer = self._writer
        raw = [codes for codes in raw if len(codes)]
        if len(tracked.samples) or raw:
            writer.claim_name()
        for codes in raw:
            writer.append("raw", codes)
        self._extend_excerpt(tracked)
        writer.append("alarms", tracked.alarms)
        self._write_assessment(tracked.assessment)
        for name, events in tracked.events.items():
            writer.append(f"events/{name}", events)
            writer.append(f"flips/{name}", tracked.flips[name])
        for name, estimates in tracked.estimates.items():
            writer.append(f"estimates/{name}", estimates)
        if readouts is not None:
            writer.append("readouts", readouts)
        writer.samples = tracked.end
        self._commit_if_due()

    def _write_assessment(self, assessment: Assessment) -> None:
        self._writer.append("rates", assessment.rates)
        self._writer.append("faults", assessment.faults)

    def _extend_excerpt(self, tracked: TrackedBlock) -> None:
        """Keep the run's first normalised samples for plots, up to any gap."""
        follows_on = tracked.first == self._excerpt_end
        if follows_on and self._excerpt_end < EXCERPT_SAMPLES:
            r = tracked.samples.between(0, EXCERPT_SAMPLES - tracked.first)
            self._writer.append("excerpt", r.astype(np.float32))
            self._excerpt_end = tracked.end

    def _commit_if_due(self) -> None:
        self._append_changes()
        self._writer.commit_if_due()

    def _append_changes(self) -> None:
        while self._changes:
            self._writer.append("changes", np.array([self._changes.popleft()], CHANGE_DTYPE))
