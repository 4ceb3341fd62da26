"""Telling a driver's calls apart by where they come from, and striking one with a fault."""

import _thread
import signal
import threading
import time
import traceback
from collections import Counter
from contextlib import contextmanager
from typing import NamedTuple

# What may happen at any call.
#   error    The call fails, and is not carried out.
#   late     It is carried out, but times out. Any answer arrives later, ahead of the next one.
#   dead     It times out, and so does every later call of the trial.
#   dropped  The connection is closed. A new one would work.
OF_ANY_CALL = ("error", "late", "dead", "dropped", "interrupt", "two interrupts")
# What may happen to a command: it is not carried out, with or without an error in the queue.
OF_A_COMMAND = ("refused", "ignored")
FAULTS = OF_ANY_CALL + OF_A_COMMAND
# The text of every error that is injected, which must reach the user.
MARK = "an injected fault"


class Trial(NamedTuple):
    """One of the `FAULTS`, at the `visit`th call from a `site`, counted from 1.

    `again` says how many calls later the second of two interrupts comes.
    """

    kind: str
    site: tuple
    visit: int = 1
    again: int = 1

    @property
    def place(self):
        """What is sent, and the innermost functions that send it."""
        what, *frames = self.site
        functions = " < ".join(code.co_name for code, _ in frames[:4])
        return f"{what} from {functions}" if frames else what

    def __str__(self):
        return f"{self.kind} at call {self.visit} of {self.place}"


class Tap:
    """A bench reports each call to `meet`, and acts out the fault that it is given.

    Attributes:
        is_open: Whether calls are counted, and so can be struck.
        is_bypassed: Whether the bench itself is talking to the instrument, over a sound link.
        visits: For each kind of fault, how many calls have come from each site where it can happen.
        has_struck: Whether the trial's fault has happened.
    """

    def __init__(self):
        self.is_bypassed = False
        self.begin(None, is_open=False)

    def begin(self, trial, is_open=True):
        """Start counting afresh. An instrument that was dead comes back."""
        self.is_open = is_open
        self.visits = {kind: Counter() for kind in FAULTS}
        self.has_struck = False
        self._trial = trial
        self._calls_since = 0

    @contextmanager
    def bypassed(self):
        self.is_bypassed = True
        try:
            yield
        finally:
            self.is_bypassed = False

    def meet(self, sites):
        """Count a call, whose site is given for each kind of fault that it can suffer.

        Returns:
            The fault that the bench must act out, if any. Interrupts are sent from here.
        """
        trial = self._trial
        if self.is_bypassed or not self.is_open:
            return None
        if self.has_struck:
            self._calls_since += 1
            if trial.kind == "two interrupts" and self._calls_since == trial.again:
                interrupt()
            return "dead" if trial.kind == "dead" else None
        for kind, site in sites.items():
            self.visits[kind][site] += 1
        if trial is None or self.visits[trial.kind][trial.site] < trial.visit:
            return None
        self.has_struck = True
        if "interrupt" in trial.kind:
            interrupt()
            return None
        return trial.kind


def site_of(what, package="qcodes_parity.drivers"):
    """`what` is being sent, from those of the present frames that belong to that package."""
    frames = [
        (frame.f_code, line)
        for frame, line in traceback.walk_stack(None)
        if frame.f_globals.get("__name__", "").startswith(package)
    ]
    return (what, *frames)


def interrupt():
    """Press Ctrl-C, from any thread."""
    main = threading.main_thread()
    if threading.current_thread() is main:
        signal.raise_signal(signal.SIGINT)
        return
    if hasattr(signal, "pthread_kill"):
        signal.pthread_kill(main.ident, signal.SIGINT)  # which also ends a wait
    else:
        _thread.interrupt_main()
    time.sleep(0.005)  # so that the main thread reacts while this call is still under way
