"""Putting Ctrl-C off while work goes on that must not be left half done."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Hold back Ctrl-C within the block. Any number of presses become one interrupt at its end.

    If the block is cleaning up after an earlier interrupt, no second one is raised.
    """
    usual_handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or usual_handler is None:
        yield  # Python interrupts only its main thread, and only through its own handlers
        return
    received: list[int] = []
    signal.signal(signal.SIGINT, lambda number, frame: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual_handler)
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
    """The notes (see `add_note`) of `error`, and of the errors that it arose from, each once."""
    notes: list[str] = []
    for each in _with_context(error):
        notes += getattr(each, "__notes__", [])
    return list(dict.fromkeys(notes))


def describe_error(error: BaseException) -> str:
    """One line with the kind of error, its message and its notes."""
    headline = f"{type(error).__name__}: {error}".removesuffix(": ")
    return "; ".join([headline, *notes_of(error)])


def _with_context(error: BaseException | None) -> Iterator[BaseException]:
    """`error`, then the error that was being handled when it was raised, and so on."""
    while error is not None:
        yield error
        error = error.__context__
