"""The one way this package compiles a function, and the cache that keeps what it has compiled.

Mark a function with `kernel` if Python calls it, and with `inlined` if only kernels do. The cache
watches only a kernel's own file: after editing a helper in another file, delete `__pycache__`.
"""

import hashlib
import logging
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize
from numba.extending import register_jitable

_log = logging.getLogger(__name__)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, release the GIL, and keep the result between runs.

    Fast-math stays off, since reordered sums would make results depend on where blocks are cut.
    """
    compiled: Any = numba.njit(nogil=True, error_model="numpy")(function)
    # The cache does not tell code with bounds checks from code without.
    if not numba.config.BOUNDSCHECK:  # type: ignore[attr-defined]
        with suppress(RuntimeError, OSError):  # no folder for a cache can be written
            compiled._cache = _TolerantCache(function)  # noqa: SLF001  # as `cache=True` does
    return compiled


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into the kernels that call it. The helper must not allocate arrays.

    Numba's memory management is switched off in it, since that would count references to the
    arguments on each call, in the innermost loops.
    """
    options: dict[str, Any] = {"forceinline": True, "error_model": "numpy", "_nrt": False}
    # Unlike `njit`, this does not compile it anew for each constant that it is given.
    return register_jitable(**options)(function)


def cores() -> int:
    """How many cores this process may use, or else the environment's NUMBA_NUM_THREADS."""
    return int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


class _CheckedFiles(caching.IndexDataCacheFile):
    """A kernel's index and data files, of which a damaged one counts as absent.

    Numba does not sync these files, so a power cut can leave them empty or partly zeros. Damaged
    machine code would crash the process, so each entry carries a checksum. Each also says what it
    was compiled from, since the index may have been updated when the entry could not be.
    """

    def load(self, key: Any) -> Any:
        try:
            entry = super().load(key)
            if entry is None:
                return None
            checksum, packed = entry
            if checksum == hashlib.sha256(packed).digest():
                origin, data = pickle.loads(packed)
                if origin == self._origin(key):
                    return data
        except Exception as error:  # a damaged pickle can raise anything
            _log.debug("cannot read %s: %r", self._index_path, error)
        return None

    def save(self, key: Any, data: Any) -> None:
        packed = serialize.dumps((self._origin(key), data))
        entry = (hashlib.sha256(packed).digest(), packed)
        try:
            super().save(key, entry)
        except Exception:  # the index may be damaged, so begin a new one
            self.flush()
            super().save(key, entry)

    def _origin(self, key: Any) -> tuple[Any, ...]:
        """What an entry was compiled from: its signature, its source and numba's version."""
        return key, self._source_stamp, self._version


def _trying_once(locator: Any) -> type:
    """Make one of numba's ways to choose a folder give up at the first refusal.

    Numba tries a folder with `tempfile`. On Windows that takes "access denied" for a name that is
    in use and tries two billion more, so an install for all users would hang on import.
    """

    class Locator(locator):
        def ensure_cache_path(self) -> None:
            folder = Path(self.get_cache_path())
            folder.mkdir(parents=True, exist_ok=True)
            trial = folder / uuid.uuid4().hex
            trial.touch()
            trial.unlink()

    return Locator


class _CacheFolders(caching.CompileResultCacheImpl):
    """Numba's list of folders in which a cache may be kept, each tried only once."""

    _locator_classes: Any = [  # noqa: RUF012
        _trying_once(locator)
        for locator in caching.CompileResultCacheImpl._locator_classes  # noqa: SLF001
    ]


class _TolerantCache(caching.FunctionCache):
    """Numba's cache, except that a fault in it costs only the time to compile again."""

    _impl_class = _CacheFolders

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # The files have a name of their own, since numba's plain cache could not read them.
        name = f"{self._impl.filename_base}.checked"
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, name, stamp)

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            _log.debug("cannot write to %s: %r", self.cache_path, error)
