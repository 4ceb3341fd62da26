"""Tasks on this computer's cores or on a Dask cluster, with results in a fixed order."""

import os
import pickle
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any, TypeVar

from qcodes_parity._util.validation import whole

Outcome = TypeVar("Outcome")

# Tasks that are handed out ahead, for each worker. A choice: with fewer a worker would stand idle
# between tasks, and with more there is more to throw away when a study stops.
_TASKS_AHEAD = 2
# On Windows, Ctrl-C gets in only between waits, so each wait is this many seconds at most.
_LONGEST_WAIT = 0.2
_SECONDS_TO_CONNECT = 10


@dataclass(frozen=True)
class Pool:
    """Workers to run tasks on. Make one with `open_pool`.

    Attributes:
        size: Gives the present number of workers, which can change on a cluster.
        by_value: Modules whose code is sent along with each task.
    """

    executor: Executor
    size: Callable[[], int]
    by_value: Sequence[ModuleType] = ()

    def map(
        self, task: Callable[[Any], Outcome], items: Iterable[Any]
    ) -> Generator[Outcome, None, None]:
        """Yield `task(item)` for each item, in order.

        Items are taken only as they are needed, so they may be endless. Closing the generator
        cancels the tasks that have not started.
        """
        pending: deque[Future[Outcome]] = deque()
        if self.by_value:
            task = partial(_unpack_and_run, _pack(task, self.by_value))
        try:
            for item in items:
                pending.append(self.executor.submit(task, item))
                if len(pending) > _TASKS_AHEAD * self.size():
                    yield _result(pending.popleft())
            while pending:
                yield _result(pending.popleft())
        finally:
            for future in pending:
                future.cancel()


@contextmanager
def open_pool(
    scheduler: Any = None, workers: int | None = None, modules: Sequence[ModuleType] = ()
) -> Iterator[Pool]:
    """A pool of this computer's threads, or of a Dask cluster's workers.

    Threads do run in parallel here, since the compiled kernels release Python's global lock.

    Args:
        scheduler: A Dask address or client; None for threads.
        workers: The number of threads; by default one for each core.
        modules: What a task uses of these is sent along to a cluster, whose workers then need not
            have them installed.
    """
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
            client = stack.enter_context(
                Client(scheduler, set_as_default=False, timeout=_SECONDS_TO_CONNECT)
            )
        yield Pool(
            executor=client.get_executor(pure=False),
            size=lambda: max(sum(client.nthreads().values()), 1),
            by_value=modules,
        )


def _result(future: Future[Outcome]) -> Outcome:
    while not wait([future], _LONGEST_WAIT).done:
        pass
    return future.result()


def _pack(task: Callable[[Any], Any], modules: Sequence[ModuleType]) -> bytes:
    """Pickle a task together with the code that it uses from `modules`."""
    import cloudpickle  # which comes with Dask

    with ExitStack() as stack:
        for module in modules:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(task)


def _unpack_and_run(packed: bytes, item: Any) -> Any:
    return pickle.loads(packed)(item)
