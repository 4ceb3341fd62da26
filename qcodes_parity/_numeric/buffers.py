"""Large arrays in memory that is used again, since fresh pages cost more than filling them does."""

import math
import threading
import weakref
from collections import deque

import numpy as np
from numpy.typing import NDArray

_LEAST_BYTES = 1 << 18
_MOST_SPARE = 4


class Buffers:
    """An array's memory comes back once neither it nor any view of it is left.

    It goes to the thread that had it, in whose core's cache it may still be, and is freed when
    that thread ends.
    """

    def __init__(self) -> None:
        self._own = threading.local()

    def __reduce__(self) -> tuple[type["Buffers"], tuple[()]]:
        return Buffers, ()

    def empty(self, shape: tuple[int, ...]) -> NDArray[np.float64]:
        size = math.prod(shape) * np.dtype(float).itemsize
        memory = None
        if size < _LEAST_BYTES:
            return np.empty(shape)
        spare = vars(self._own).setdefault("spare", deque(maxlen=_MOST_SPARE))
        if spare:
            memory = spare.pop()
        if memory is None or len(memory) < size:
            memory = np.empty(size, np.uint8)
        # Through a memoryview, so that views of this array keep it alive, and not just its memory.
        array = np.frombuffer(memory.data[:size], float)
        weakref.finalize(array, _give_back, weakref.ref(spare), memory)
        return array.reshape(shape)


def _give_back(owner: "weakref.ref[deque[NDArray[np.uint8]]]", memory: NDArray[np.uint8]) -> None:
    if (spare := owner()) is not None:
        spare.append(memory)
