"""Large arrays in memory that is used again, since fresh pages cost more than filling them does."""

import math
import threading
import weakref
from collections import deque

import numpy as np
from numpy.typing import NDArray

_LEAST_BYTES, _MOST_SPARE = 1 << 18, 4


class Buffers:
    """An array's memory comes back once neither it nor any view of it is left.

    It goes to the thread that had it, in whose core's cache it may still be.
    """

    def __init__(self) -> None:
        self._spare: dict[int, deque[NDArray[np.uint8]]] = {}

    def empty(self, shape: tuple[int, ...]) -> NDArray[np.float64]:
        size, memory = math.prod(shape) * np.dtype(float).itemsize, None
        if size < _LEAST_BYTES:
            return np.empty(shape)
        spare = self._spare.setdefault(threading.get_ident(), deque(maxlen=_MOST_SPARE))
        if spare:
            memory = spare.pop()
        if memory is None or len(memory) < size:
            memory = np.empty(size, np.uint8)
        # Through a memoryview, so that views of this array keep it alive, and not just its memory.
        array = np.frombuffer(memory.data[:size], float)
        weakref.finalize(array, spare.append, memory)
        return array.reshape(shape)
