"""The one way this package compiles a function."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, release the GIL, and keep the result between runs.

    No fast-math: reordered sums would make results depend on where blocks are cut.
    """
    # The cache does not tell code with bounds checks from code without.
    cache = not numba.config.BOUNDSCHECK  # type: ignore[attr-defined]
    try:
        return numba.njit(cache=cache, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(nogil=True, error_model="numpy")(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into the kernels that call it. It may not allocate.

    Numba would otherwise count references to its arrays on each call, in the innermost loops.
    """
    options: dict[str, Any] = {"forceinline": True, "error_model": "numpy", "_nrt": False}
    # Unlike `njit`, this does not compile it anew for each constant that it is given.
    return register_jitable(**options)(function)


def cores() -> int:
    """Those that this process may use, or the environment's NUMBA_NUM_THREADS."""
    return int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
