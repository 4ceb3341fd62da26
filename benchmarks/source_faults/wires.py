"""Counting the calls on the rack's sockets, and injecting faults into them."""

import itertools
import select
import threading
import time
import traceback
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from pyvisa import VisaIOError
from pyvisa.constants import StatusCode

from qcodes_parity.drivers import links
from qcodes_parity.sim_backend import RehearsalRack
from support.controller_faults.tap import interrupt

# A flux source's largest step, its rate and its limit, as in the rack's Station file.
STEP = 0.02  # V
RATE = 50  # V/s
LIMIT = 0.8  # V
MOVE = 0.1  # volts, by which someone else moves a source: five steps
FLUX_SOURCES = ("flux_source1", "flux_source3")
# The name of the rack's server behind each VISA instrument of the station.
SERVERS = {
    "flux_source1": "flux1",
    "flux_source3": "flux3",
    "pump_source12": "pump12",
    "pump_source23": "pump23",
    "sequencer": "sequencer",
}


class Level(NamedTuple):
    """A level that a flux source was given, by the product or by someone else."""

    time: float
    volts: float
    is_ours: bool


class Wires:
    """Sits between the drivers and their sockets: counts calls, logs levels, injects faults.

    Attributes:
        levels: By flux source, all that it was given.
        sites: If a list, it collects the place in the code from which each call comes.
        before_call: Called with the number of each call, before any fault strikes there.
    """

    def __init__(self, station: Any, rack: RehearsalRack) -> None:
        self.levels: dict[str, list[Level]] = {name: [] for name in FLUX_SOURCES}
        self.sites: list[object] | None = None
        self.before_call: Callable[[int], None] = lambda call: None
        self._station = station
        self._rack = rack
        self.arm({})
        for name in SERVERS:
            handle = station.components[name].visa_handle
            handle.write = partial(self._write, name, handle.write)
            handle._read_raw = partial(self._read, name, handle._read_raw)
        board = station.card.api
        board._ask = partial(self._ask_board, board._ask)

    def arm(self, faults: dict[int, str]) -> None:
        """`faults` says what happens at which call from now on. Dead instruments come back."""
        self.faults = dict(faults)
        self._calls = itertools.count()
        self._dead: set[str] = set()
        self._late: set[str] = set()

    def wait_until_obeyed(self) -> None:
        """A write has no answer, so ask a question after it, unseen by the count."""
        for name in SERVERS:
            handle = self._station.components[name].visa_handle
            type(handle).write(handle, "*IDN?")
            handle.read()

    def _call(self, name: str, command: str) -> str | None:
        """Count a call, and begin the fault that is due at it. Returns that fault, if any."""
        if self.sites is not None:
            frames = traceback.walk_stack(None)
            place = [
                (f.f_code, line) for f, line in frames if "qcodes_parity" in f.f_code.co_filename
            ]
            self.sites.append((name, command.split()[0], tuple(place)))
        call = next(self._calls)
        self.before_call(call)
        fault = self.faults.pop(call, None)
        if fault == "error":
            raise VisaIOError(StatusCode.error_system_error)
        if fault in ("dead", "late"):
            (self._dead if fault == "dead" else self._late).add(name)
        if fault == "dropped":  # all links at once, and this one with a command on its way
            for server in SERVERS.values():
                self._rack.servers[server].drop_connections()
        if fault == "moved" and not _sets_level(command):
            self._move(name, call)
        return fault

    def _move(self, name: str, call: int) -> None:
        """Move a flux source as a hand at its panel would: the one being called, or else either."""
        self.wait_until_obeyed()
        line = FLUX_SOURCES.index(name) if name in FLUX_SOURCES else call % 2
        biases = self._rack.chip.controls.bias
        move = MOVE if call % 4 < 2 else -MOVE
        biases[line] += move if abs(biases[line] + move) <= LIMIT else -move
        self.levels[FLUX_SOURCES[line]].append(Level(time.perf_counter(), biases[line], False))

    def _write(self, name: str, write: Callable[..., int], command: str) -> int:
        fault = self._call(name, command)
        if name in self._dead:
            return 0
        if _sets_level(command) and not links.has_dropped(self._station.components[name]):
            self.levels[name].append(Level(time.perf_counter(), float(command.split()[1]), True))
        count = write(command)
        if fault == "moved" and _sets_level(command):
            # After the write. A move between the last reading and the write, no program can see.
            self._move(name, len(self.levels[name]))
        _interrupt(fault)
        return count

    def _read(self, name: str, read: Callable[..., bytes], *arguments: Any) -> bytes:
        """Each time-out comes at once, and not after the five seconds that it would take."""
        instrument = self._station.components[name]
        if name in self._late:
            self._late.discard(name)  # the answer stays in the socket, for the next to find
            select.select([links._socket_of(instrument)], [], [], 1)
        elif name not in self._dead and not links.has_dropped(instrument):
            return read(*arguments)
        raise VisaIOError(StatusCode.error_timeout)

    def _ask_board(self, ask: Callable[[str], Any], query: str) -> Any:
        fault = self._call("card", query)
        answer = None if "card" in self._dead else ask(query)
        if "card" in self._dead or fault == "late":
            raise TimeoutError("the board did not answer")
        _interrupt(fault)
        return answer


def _sets_level(command: str) -> bool:
    return command.startswith(":SOUR:LEV ")


def _interrupt(fault: str | None) -> None:
    for _ in range({"interrupt": 1, "two interrupts": 2}.get(fault or "", 0)):
        interrupt()
        if threading.current_thread() is not threading.main_thread():
            time.sleep(0.06)  # until the main thread has seen it
