"""Writing a run from a thread of its own, so that a slow disk does not hold up the trackers."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from qcodes_parity._model.codes import Codes
from qcodes_parity.experiments.pipeline import TrackedBlock
from qcodes_parity.storage.run_layout import CHANGE_DTYPE, EXCERPT_SAMPLES, GAP_DTYPE
from qcodes_parity.storage.run_writer import RunWriter
from qcodes_parity.trackers.events import Masks

_BACKLOG = 4


class WriterThread:
    """A write that fails raises from a later call; the writes queued behind it are dropped."""

    def __init__(self, writer: RunWriter, changes: deque[tuple[Any, ...]]) -> None:
        """Any thread may add a row to `changes`."""
        self._writer = writer
        self._changes = changes
        self._thread = ThreadPoolExecutor(1, "parity saving")
        self._backlog: deque[Future[None]] = deque()
        self._excerpt = 0
        self._error: BaseException | None = None

    def gap(self, start: int, length: int) -> None:
        self._submit(self._writer.append, "gaps", np.array([(start, length)], GAP_DTYPE))

    def block(self, tracked: TrackedBlock, raw: list[Codes], readouts: Masks | None = None) -> None:
        self._submit(self._write, tracked, raw, readouts)

    def idle(self) -> None:
        self._submit(self._commit_if_due)

    def close(self, status: str, cause: str, raised: bool) -> None:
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

        self._backlog.append(self._thread.submit(unless_failed))
        if len(self._backlog) > _BACKLOG:
            self._backlog.popleft().result()
        if self._error:
            raise self._error

    def _write(self, tracked: TrackedBlock, raw: list[Codes], readouts: Masks | None) -> None:
        writer = self._writer
        raw = [codes for codes in raw if len(codes)]
        if len(tracked.samples) or raw:
            writer.claim_name()
        for codes in raw:
            writer.append("raw", codes)
        if tracked.first == self._excerpt < EXCERPT_SAMPLES:
            excerpt = tracked.samples.between(0, EXCERPT_SAMPLES - tracked.first)
            writer.append("excerpt", excerpt.astype(np.float32))
            self._excerpt = tracked.end
        writer.append("alarms", tracked.alarms)
        for name, events in tracked.events.items():
            writer.append(f"events/{name}", events)
            writer.append(f"flips/{name}", tracked.flips[name])
        for name, estimates in tracked.estimates.items():
            writer.append(f"estimates/{name}", estimates)
        if readouts is not None:
            writer.append("readouts", readouts)
        writer.samples = tracked.end
        self._commit_if_due()

    def _commit_if_due(self) -> None:
        self._append_changes()
        self._writer.commit_if_due()

    def _append_changes(self) -> None:
        while self._changes:
            self._writer.append("changes", np.array([self._changes.popleft()], CHANGE_DTYPE))
