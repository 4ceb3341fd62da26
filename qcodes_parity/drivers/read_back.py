"""A parameter that remembers what its source took, not what it was asked for."""

from collections.abc import Callable
from typing import Any

from qcodes.parameters import Parameter


class ReadBackParameter(Parameter):
    """A QCoDeS parameter whose cache, and so its snapshot, holds the source's own reading.

    Args:
        name: The parameter's name.
        read: Asks the source for its value.
        move: Sets the source, and returns the value that the source then reports.
    """

    def __init__(
        self, name: str, *, read: Callable[[], Any], move: Callable[[Any], Any], **kwargs: Any
    ) -> None:
        self._read = read
        self._move = move
        # What `move` has just returned. The next `get` gives this instead of asking the source.
        self._reached: Any = None
        super().__init__(name, **kwargs)
        # QCoDeS ends each `set` by caching the request, so the correction must come after it.
        self._set_as_asked = self.set
        self.set = self._set_and_correct  # type: ignore[method-assign]

    def get_raw(self) -> Any:
        reached = self._reached
        self._reached = None
        return self._read() if reached is None else reached

    def set_raw(self, value: Any) -> None:
        self._reached = self._move(value)

    def _set_and_correct(self, value: Any) -> None:
        try:
            self._set_as_asked(value)
            self.get()
        except BaseException:
            self._reached = None
            self.cache.invalidate()
            raise
