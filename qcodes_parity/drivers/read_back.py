"""A parameter that remembers what its source took, not what it was asked for."""

from collections.abc import Callable
from typing import Any

from qcodes.parameters import Parameter


class ReadBackParameter(Parameter):
    """`read` asks the source; `move` sets it and returns the value that it then reports."""

    def __init__(
        self, name: str, *, read: Callable[[], Any], move: Callable[[Any], Any], **kwargs: Any
    ) -> None:
        self._read = read
        self._move = move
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
