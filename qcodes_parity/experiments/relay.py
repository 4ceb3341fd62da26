"""Running jobs on two threads, so that they pass each stage in the order in which they were begun.

A job is the tracking of one block. Its stages are the normaliser, the level watch, the rates and
each tracker, all of which keep state and so must see the blocks in order. Two jobs can still run at
once, one a stage behind the other:

    thread 1:  block 1: normalise | watch     | tracker A | tracker B | block 3: normalise ...
    thread 2:  block 2:           | normalise | watch     | tracker A | tracker B ...

The compiled kernels release the GIL, so the threads do run in parallel. Giving each thread some of
the trackers instead would move every block's samples from one core's cache to the other's.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

Outcome = TypeVar("Outcome")
# A choice: the performance figures are for two cores, and a run has four more threads besides.
THREADS = 2


class Turns:
    """One job's way through the stages, each of which it enters after the job before has left it.

    Attributes:
        passed: For each stage, an event that is set once this job has left it.
    """

    def __init__(self, stages: int, earlier: "Turns | None" = None) -> None:
        self.passed = [threading.Event() for _ in range(stages)]
        # Keeping `earlier` itself would chain all the jobs of a run together, and free none.
        self._earlier_passed = earlier.passed if earlier else None
        self._stage = 0

    @contextmanager
    def next_stage(self) -> Iterator[None]:
        """Wait for this job's turn. The `with` block then has the next stage to itself."""
        if self._earlier_passed:
            self._earlier_passed[self._stage].wait()
        yield
        self.passed[self._stage].set()
        self._stage += 1

    def pass_the_rest(self) -> None:
        """Go through the remaining stages without work, or the next job would wait for ever."""
        while self._stage < len(self.passed):
            with self.next_stage():
                pass


class Relay:
    """The threads that run jobs of so many `stages`. Only one thread may begin jobs."""

    def __init__(self, stages: int) -> None:
        self._stages = stages
        self._threads = ThreadPoolExecutor(THREADS, "parity trackers")
        self._last_turns: Turns | None = None

    def begin(self, job: Callable[[Turns], Outcome]) -> Future[Outcome]:
        """Queue a job, which must do each stage's work within `Turns.next_stage`."""
        turns = Turns(self._stages, self._last_turns)
        self._last_turns = turns

        def run() -> Outcome:
            try:
                return job(turns)
            finally:
                turns.pass_the_rest()  # the job may have raised, or found nothing to track

        return self._threads.submit(run)

    def close(self) -> None:
        """Wait for the jobs that have been begun."""
        self._threads.shutdown()
