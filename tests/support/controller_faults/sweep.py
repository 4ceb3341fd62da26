"""Making the trials of one work on one bench, and judging what each leaves behind."""

import contextlib
import importlib
import io
import re
import signal
import time

import numpy as np

from qcodes_parity._util.interrupts import describe_error
from qcodes_parity.errors import AcquisitionError
from support.controller_faults.tap import MARK, OF_A_COMMAND, OF_ANY_CALL, Trial

# By name, each bench's module and class. A vendor's package is imported only if it is needed.
BENCHES = {
    "qblox": ("qblox", "QbloxBench"),
    "qblox-feedback": ("qblox_feedback", "FeedbackBench"),
    "shfqc": ("shfqc", "ShfqcBench"),
    "awg5014": ("tektronix", "Awg5014Bench"),
    "awg70000": ("tektronix", "Awg70000Bench"),
}
_FIRST_FAILURE = "the chip has failed"
# The second of two interrupts comes up to so many calls after the first: often in the clean-up.
_MOST_CALLS_BETWEEN = 30


def open_bench(name, folder):
    module, kind = BENCHES[name]
    return getattr(importlib.import_module(f"{__package__}.{module}"), kind)(folder)


class Sweep:
    """Does the work once without a fault, to learn its calls and its data. Use it with `with`."""

    def __init__(self, bench, work):
        self._bench = bench
        self._work = work
        self._exits = contextlib.ExitStack()

    def __enter__(self):
        bench = self._bench
        work = self._work
        usual_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        self._exits.callback(signal.signal, signal.SIGINT, usual_handler)
        bench.set_as_found()
        self._settings = bench.laboratorys_settings()
        self._exits.enter_context(work.hold())
        self._preface_data = work.preface() if work.preface else None
        self._data = work.act()
        self._prepare()
        _, _, self._visits = self._attempt(None)
        return self

    def __exit__(self, *_):
        self._bench.set_as_found()
        if self._work.preface:
            self._work.preface()  # which takes back any retuning
        self._exits.close()

    @property
    def calls(self):
        return self._visits["error"].total()

    @property
    def sites(self):
        return len(self._visits["error"])

    def trials(self, chance):
        """The work's share of the faults at each site, each in one call from there."""
        chosen = [(kind, site) for kind in OF_A_COMMAND for site in self._visits[kind]]
        for site in self._visits["error"]:
            kinds = [kind for kind in OF_ANY_CALL if site in self._visits[kind]]
            chance.shuffle(kinds)
            chosen += [(kind, site) for kind in kinds[: self._work.faults_at_a_site]]
        return [
            Trial(
                kind,
                site,
                visit=chance.randint(1, self._visits[kind][site]),
                again=chance.randint(1, _MOST_CALLS_BETWEEN),
            )
            for kind, site in chosen
        ]

    def broken_promises(self, trial):
        bench = self._bench
        broken = self._next_use(self._prepare, self._preface_data)
        data, error, visits = self._attempt(trial)
        message = describe_error(error) if error else ""
        if visits[trial.kind][trial.site] < trial.visit:
            broken.append("the fault was not reached")
        broken += self._judge_error(trial, error, message)
        if error is None and (bench.has_misplayed or not _are_equal(data, self._data)):
            broken.append("wrong data without a word")
        has_ended = self._work.is_in_a_thread and isinstance(error, KeyboardInterrupt)
        is_safe = bench.is_idle() if error is None or has_ended else bench.is_off()
        # Only an instrument that is dead may be left on, and then the user must be told.
        if not (is_safe or (trial.kind == "dead" and re.search(bench.warning, message))):
            broken.append("left on")
        if bench.laboratorys_settings() != self._settings:
            if not (trial.kind == "dead" and "could not be set back" in message):
                broken.append("the laboratory's settings have changed")
            self._bench.set_as_found()  # as the user would now do
        broken += self._next_use(self._work.act, self._data)
        if bench.laboratorys_settings() != self._settings:
            broken.append("the next use has changed the laboratory's settings")
        return [f"{promise} ({message[:300]})" for promise in broken]

    def _prepare(self):
        if self._work.preface:
            return self._work.preface()
        self._bench.set_as_found()
        return None

    def _attempt(self, trial):
        """The work's data or its error, and the tap's count of its calls."""
        bench = self._bench
        tap = bench.tap

        def fail():
            tap.is_open = True
            raise AcquisitionError(_FIRST_FAILURE)

        if self._work.fails_first:
            bench.before_playing = fail
        bench.has_misplayed = False
        tap.begin(trial, is_open=not self._work.fails_first)
        data = None
        error = None
        try:
            with contextlib.redirect_stdout(io.StringIO()):  # QCoDeS announces each Ctrl-C
                data = self._work.act()
                time.sleep(0.001)  # an interrupt from another thread may still be on its way
        except BaseException as raised:
            error = raised
        visits = tap.visits
        tap.begin(None, is_open=False)
        bench.before_playing = lambda: None
        return data, error, visits

    def _judge_error(self, trial, error, message):
        if trial.kind.startswith(("interrupt", "two")):
            return [] if isinstance(error, KeyboardInterrupt) else ["Ctrl-C was lost"]
        if self._work.fails_first:
            return [] if _FIRST_FAILURE in message else ["the first failure is hidden"]
        if error is None:
            return []
        broken = []
        if not re.search(self._bench.names, message):
            broken.append("the error does not name the instrument")
        if MARK not in message and trial.kind != "ignored":
            broken.append("the error does not name the cause")
        return broken

    def _next_use(self, act, expected):
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                data = act()
        except Exception as error:
            return [f"the next use fails with {describe_error(error)[:200]}"]
        return [] if _are_equal(data, expected) else ["the next use gives wrong data"]


def _are_equal(data, expected):
    pairs = zip(data or [], expected or [], strict=True)
    return all(np.array_equal(found, wanted) for found, wanted in pairs)
