"""Treating every request to end the process as a Ctrl-C, so that commands clean up after it."""

import _thread
import ctypes
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from qcodes_parity._util.interrupts import interrupt_now, is_being_interrupted

# `kill`, a dropped ssh session, and Ctrl-Break on Windows.
_ENDINGS = ("SIGTERM", "SIGHUP", "SIGBREAK")
# Windows' events for a closed console, logging off and shutting down.
_CONSOLE_ENDINGS = (2, 5, 6)


@contextmanager
def endings_as_ctrl_c() -> Iterator[None]:
    """While the first ending is being dealt with, any further one is ignored."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            _handle(stack, "SIGINT", _interrupt_once)
            for name in _ENDINGS:
                _handle(stack, name, lambda number, frame: interrupt_now())
            if sys.platform == "win32":
                stack.enter_context(console_endings(ctypes.windll.kernel32, ctypes.WINFUNCTYPE))
        yield


@contextmanager
def console_endings(kernel32: Any, function_type: Any) -> Iterator[None]:
    """Windows calls the handler in a new thread, and ends the process as soon as that returns."""
    finished = threading.Event()

    @function_type(ctypes.c_int, ctypes.c_uint)
    def handler(event: int) -> bool:
        if event not in _CONSOLE_ENDINGS:
            return False
        _thread.interrupt_main()
        return finished.wait()

    kernel32.SetConsoleCtrlHandler(handler, True)
    try:
        yield
    finally:
        finished.set()
        kernel32.SetConsoleCtrlHandler(handler, False)


def _handle(stack: ExitStack, name: str, handler: Any) -> None:
    number = getattr(signal, name, None)
    # A signal that is ignored, as under nohup, stays so.
    if number is not None and signal.getsignal(number) not in (signal.SIG_IGN, None):
        stack.callback(signal.signal, number, signal.signal(number, handler))


def _interrupt_once(number: int, frame: object) -> None:
    if not is_being_interrupted():
        raise KeyboardInterrupt
