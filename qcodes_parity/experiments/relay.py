"""Jobs on two threads, which pass the same stages in the order that they were begun.

Each thread takes a whole block through all the trackers, close behind the other. Sharing one block
between them instead would move its samples from one core's cache to the other's.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

Outcome = TypeVar("Outcome")
THREADS = 2


class Turns:
    """One job's way through the stages."""

    def __init__(self, stages: int, earlier: "Turns | None" = None) -> None:
        self.passed = [threading.Event() for _ in range(stages)]
        self._earlier = earlier.passed if earlier else None
        self._stage = 0

    @contextmanager
    def next_stage(self) -> Iterator[None]:
        if self._earlier:
            self._earlier[self._stage].wait()
        yield
        self.passed[self._stage].set()
        self._stage += 1

    def pass_the_rest(self) -> None:
        while self._stage < len(self.passed):
            with self.next_stage():
                pass


class Relay:
    def __init__(self, stages: int) -> None:
        self._stages = stages
        self._threads = ThreadPoolExecutor(THREADS, "parity trackers")
        self._last: Turns | None = None

    def begin(self, job: Callable[[Turns], Outcome]) -> Future[Outcome]:
        self._last = turns = Turns(self._stages, self._last)

        def run() -> Outcome:
            try:
                return job(turns)
            finally:
                turns.pass_the_rest()

        return self._threads.submit(run)

    def close(self) -> None:
        """Wait for the jobs that have been begun."""
        self._threads.shutdown()
