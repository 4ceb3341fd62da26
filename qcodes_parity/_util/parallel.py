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


@dataclass(frozen=True)
class Pool:
    executor: Executor
    size: Callable[[], int]
    by_value: Sequence[ModuleType] = ()

    def map(
        self, task: Callable[[Any], Outcome], items: Iterable[Any]
    ) -> Generator[Outcome, None, None]:
        """Lazily, so that `items` may be endless; closing the generator cancels the rest."""
        pending: deque[Future[Outcome]] = deque()
        if self.by_value:
            task = partial(_unpack_and_run, _pack(task, self.by_value))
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
def open_pool(
    scheduler: Any = None, workers: int | None = None, modules: Sequence[ModuleType] = ()
) -> Iterator[Pool]:
    """`scheduler` is a Dask address or client; without one, threads do, as kernels free the GIL.

    What a task uses of `modules` is sent along to a cluster, whose workers need not have them.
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
            client = stack.enter_context(Client(scheduler, set_as_default=False, timeout=10))
        yield Pool(
            client.get_executor(pure=False),
            lambda: max(sum(client.nthreads().values()), 1),
            modules,
        )


def _result(future: Future[Outcome]) -> Outcome:
    while not wait([future], 0.2).done:  # short waits let Ctrl-C in on Windows too
        pass
    return future.result()


def _pack(task: Callable[[Any], Any], modules: Sequence[ModuleType]) -> bytes:
    import cloudpickle  # which comes with Dask

    with ExitStack() as stack:
        for module in modules:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(task)


def _unpack_and_run(packed: bytes, item: Any) -> Any:
    return pickle.loads(packed)(item)
