"""Tasks on this computer's cores or on a Dask cluster, with results in a fixed order."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from qcodes_parity._validation import whole

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Pool:
    executor: Executor
    size: Callable[[], int]

    def map(
        self, task: Callable[[Any], Outcome], items: Iterable[Any]
    ) -> Generator[Outcome, None, None]:
        """Lazily, so that `items` may be endless; closing the generator cancels the rest."""
        pending: deque[Future[Outcome]] = deque()
        try:
            for item in items:
                pending.append(self.executor.submit(task, item))
                if len(pending) > 2 * self.size():
                    yield _result(pending.popleft())
            while pending:
                yield _result(pending.popleft())
        finally:
            for future in pending:
                future.cancel()


@contextmanager
def open_pool(scheduler: Any = None, workers: int | None = None) -> Iterator[Pool]:
    """`scheduler` is a Dask address or `Client`; else threads serve, as kernels free the GIL."""
    with ExitStack() as stack:
        if scheduler is None:
            count = whole("workers", (os.cpu_count() or 1) if workers is None else workers)
            yield Pool(stack.enter_context(ThreadPoolExecutor(count)), lambda: count)
            return
        try:
            from distributed import Client
        except ImportError:
            raise ValueError(
                "a Dask scheduler needs the cluster extra: pip install distributed"
            ) from None
        client = scheduler
        if isinstance(scheduler, str):
            client = stack.enter_context(Client(scheduler, set_as_default=False, timeout=10))
        yield Pool(client.get_executor(pure=False), lambda: max(sum(client.nthreads().values()), 1))


def _result(future: Future[Outcome]) -> Outcome:
    while not wait([future], 0.2).done:  # short waits let Ctrl-C in on Windows too
        pass
    return future.result()
