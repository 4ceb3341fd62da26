"""Putting Ctrl-C off while work goes on that must not be left half done."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Any number of Ctrl-Cs within the block become one at its end.

    If an earlier interrupt is already on its way out, they add nothing to it.
    """
    usual = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or usual is None:
        yield  # Python interrupts only its main thread, and only through its own handlers
        return
    received: list[int] = []
    signal.signal(signal.SIGINT, lambda number, frame: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if received and not is_being_interrupted():
            interrupt_now()


def interrupt_now() -> None:
    """Do what a Ctrl-C would do at this point, even in a process that ignores real ones."""
    handler = signal.getsignal(signal.SIGINT)
    if callable(handler):
        handler(signal.SIGINT, None)
    elif not is_being_interrupted():
        raise KeyboardInterrupt


def is_being_interrupted() -> bool:
    """Whether the code now running is cleaning up after a `KeyboardInterrupt`."""
    return any(isinstance(error, KeyboardInterrupt) for error in _with_context(sys.exception()))


def notes_of(error: BaseException) -> list[str]:
    """What was added to `error`, or to an error that it displaced, on the way out."""
    notes = [note for link in _with_context(error) for note in getattr(link, "__notes__", [])]
    return list(dict.fromkeys(notes))


def describe_error(error: BaseException) -> str:
    """One line with the kind of error, its message and its notes."""
    headline = f"{type(error).__name__}: {error}".removesuffix(": ")
    return "; ".join([headline, *notes_of(error)])


def _with_context(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__context__
