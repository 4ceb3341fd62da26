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
# Windows' CTRL_CLOSE_EVENT, CTRL_LOGOFF_EVENT and CTRL_SHUTDOWN_EVENT.
_CONSOLE_ENDINGS = (2, 5, 6)


@contextmanager
def endings_as_ctrl_c() -> Iterator[None]:
    """Within the block, any request to end the process raises `KeyboardInterrupt`.

    Further requests are ignored while the program is cleaning up after the first.
    """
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
    """Interrupt the main thread when Windows closes the console, logs off or shuts down.

    Windows calls the handler in a new thread, and ends the process as soon as it returns. So the
    handler waits until the block has been left.
    """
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
    """Install `handler` for the signal of that name, if this system has it, until `stack` ends."""
    number = getattr(signal, name, None)
    # A signal that is ignored, as under nohup, stays so.
    if number is not None and signal.getsignal(number) not in (signal.SIG_IGN, None):
        usual_handler = signal.signal(number, handler)
        stack.callback(signal.signal, number, usual_handler)


def _interrupt_once(number: int, frame: object) -> None:
    if not is_being_interrupted():
        raise KeyboardInterrupt
