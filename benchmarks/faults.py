"""Inject a fault at each instrument call of a run, a shot experiment and a calibration in turn.

The stock drivers talk to the rehearsal rack over sockets. What the sources did is judged from the
commands on the wire and from the simulated chip, never from what the product reports.

Where the system can fork, the trials of a calibration branch off from one pass through it.
Elsewhere each starts from the routine's beginning, and the whole sweep takes many hours.
"""

import _thread
import argparse
import contextlib
import copy
import gc
import io
import itertools
import logging
import os
import random
import select
import shutil
import signal
import sys
import tempfile
import threading
import time
import traceback
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from branching import CAN_BRANCH, branch, end_branch, move_to_own_rack
from pyvisa import VisaIOError
from pyvisa.constants import StatusCode

from qcodes_parity import load_run
from qcodes_parity.calibration import Calibrator
from qcodes_parity.calibration.routines.table import Known
from qcodes_parity.drivers import Shot, close_station, connection, links, load_station
from qcodes_parity.drivers.sharing.folder import VARIABLE
from qcodes_parity.experiments import MemoryExperiment, TrackingExperiment, replay
from qcodes_parity.sim_backend import RehearsalRack
from qcodes_parity.storage import load_results, save_results

FAULTS = ("error", "dead", "late", "interrupt", "two interrupts", "dropped", "moved")
ROUTINES = ("spectroscopy", "flux_maps", "match_chi", "tune_pumps", "calibrate_signals")
# A flux source's largest step, its rate and its limit, as in the rack's Station file.
STEP = 0.02  # V
RATE = 50  # V/s
LIMIT = 0.8  # V
MOVE = 0.1  # volts, by which someone else moves a source: five steps
# A routine outlives a dropped link, and perhaps a move. An error ends it this many calls later,
# which leaves time to reconnect and has the clean-up meet the links that are still down.
CALLS_TO_GO_ON = 15
# A routine outlives a few other faults too, such as a late answer to a command that has none.
CALLS_TO_CLEAN_UP = 500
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
        if threading.current_thread() is threading.main_thread():
            signal.raise_signal(signal.SIGINT)
        else:
            _thread.interrupt_main()
            time.sleep(0.06)  # until the main thread has seen it


@dataclass
class Work:
    """One thing to inject faults into: a routine, a run or an experiment.

    Attributes:
        prepare: Takes a file's path, and gives what to do and how to read its data afterwards.
        controls: The simulated chip's settings from which the work starts.
        calls: The numbers of the instrument calls at which faults are to be tried.
    """

    name: str
    prepare: Callable[[Path], tuple[Callable[[], object], Callable[[], None]]]
    controls: Any
    calls: list[int] = field(default_factory=list)
    total_calls: int = 0


class Trial(NamedTuple):
    """One of the `FAULTS`, what happens at which call, and whether the pumps start switched on."""

    kind: str
    faults: dict[int, str]
    pumps_on: bool


class Tally:
    """Counts the trials of each fault, and prints each broken promise at once."""

    def __init__(self) -> None:
        self.tried = Counter[str]()
        self.kept = Counter[str]()
        self._output = sys.stdout  # what is printed during a trial is thrown away

    def add(self, work: Work, trial: Trial, broken: list[str]) -> None:
        self.tried[trial.kind] += 1
        self.kept[trial.kind] += not broken
        if broken:
            print(f"{work.name}, {trial}: {'; '.join(broken)}", file=self._output, flush=True)
        if self.tried.total() % 500 == 0:
            print(
                f"so far {self.kept.total()} of {self.tried.total()}", file=self._output, flush=True
            )


class Sweep:
    """Makes trials on one rehearsal rack, and judges what each has left behind."""

    def __init__(self, rack: RehearsalRack, folder: Path) -> None:
        self._claims = folder / "claims"
        os.environ[VARIABLE] = str(self._claims)
        (folder / "rack.yaml").write_text(rack.station_yaml(), encoding="utf-8")
        with contextlib.redirect_stdout(io.StringIO()):
            self.station = load_station(folder / "rack.yaml")
        self.readout = self.station.readout
        self.controls = rack.chip.controls
        self.folder = folder
        self.wires = Wires(self.station, rack)
        self.tuned = copy.deepcopy(self.controls)
        self.tally = Tally()
        self._rack = rack
        self.calibration = Calibrator(self.readout).calibrate_signals()
        self._played: dict[str, Any] = {}
        rack.chip.play = partial(self._play_once, rack.chip.play)
        self._next_run()  # or each forked trial would load the trackers' kernels anew

    def works(self, routines: tuple[str, ...]) -> Iterator[Work]:
        # A whole calibration makes tens of thousands of calls, most of them in loops. So each
        # routine starts from where the one before left off, and each place in the code is hit once.
        self._set_controls(self.tuned)
        known = Known()
        for routine in routines:
            prepare = partial(self._routine, routine, known)
            work = Work(routine, prepare, copy.deepcopy(self.controls))
            work = self._surveyed(work, every_call=False)
            known = self._calibrator._known
            after = copy.deepcopy(self.controls)
            yield work
            self._set_controls(after)
        yield self._surveyed(Work("run", self._run, self.tuned), every_call=True)
        yield self._surveyed(Work("experiment", self._experiment, self.tuned), every_call=True)

    def try_all(self, work: Work, trials: list[Trial]) -> None:
        """Make the trials, and add each to the tally."""
        if work.name in ROUTINES and CAN_BRANCH:
            for pumps_on in (False, True):
                alike = [trial for trial in trials if trial.pumps_on == pumps_on]
                self._branch_off(work, alike, pumps_on)
            return
        for trial in trials:
            act, read_data = self._prepare(work, trial.pumps_on)
            self.wires.arm(trial.faults)
            self.tally.add(work, trial, self._judge(work, trial, _cause_of_failure(act), read_data))

    def _branch_off(self, work: Work, trials: list[Trial], pumps_on: bool) -> None:
        """Do the work once, and fork a process for each trial at the call where it begins."""
        waiting = defaultdict(list)
        report = self.folder / "outcome.json"
        for trial in trials:
            waiting[min(trial.faults)].append(trial)
        own_trial: list[Trial] = []

        def branch_off(call: int) -> None:
            if own_trial:
                return
            if not waiting:
                self.wires.faults[call] = "error"  # the rest of the work is not needed
            for trial in waiting.pop(call, ()):
                self.wires.wait_until_obeyed()
                claims = self.folder / "claims of a trial"
                shutil.rmtree(claims, ignore_errors=True)
                if (broken := branch(report)) is None:
                    own_trial.append(trial)
                    move_to_own_rack(self._rack, self.station, SERVERS, claims)
                    self.wires.faults = dict(trial.faults)
                    return
                self.tally.add(work, trial, broken)

        act, read_data = self._prepare(work, pumps_on)
        self.wires.arm({})
        self.wires.before_call = branch_off
        cause = _cause_of_failure(act)
        self.wires.before_call = lambda call: None
        for trial in own_trial:
            end_branch(report, self._judge(work, trial, cause, read_data))
        self.wires.arm({})
        # With the pumps found on, the work takes a few calls less, and these faults come too late.
        for trial in itertools.chain(*waiting.values()):
            self.tally.add(work, trial, [] if cause is None else [f"not reached: {cause}"])

    def _prepare(
        self, work: Work, pumps_on: bool
    ) -> tuple[Callable[[], object], Callable[[], None]]:
        self._set_controls(work.controls)
        self.controls.output[:] = [pumps_on] * 2
        shutil.rmtree(self._claims, ignore_errors=True)
        (self.folder / "data.h5").unlink(missing_ok=True)
        for levels in self.wires.levels.values():
            levels.clear()
        return work.prepare(self.folder / "data.h5")

    def _judge(
        self, work: Work, trial: Trial, cause: str | None, read_data: Callable[[], None]
    ) -> list[str]:
        """The promises that a trial broke. `cause` is the traceback that ended it, if any."""
        was_cut_short = (
            "error" in trial.faults.values() and "error" not in self.wires.faults.values()
        )
        self.wires.arm({})
        start = work.controls.bias
        broken = []
        if trial.kind == "dropped" and cause is not None and not was_cut_short:
            broken.append(f"ended by a dropped link: {cause.splitlines()[-1]}")
        if trial.kind == "dropped" and cause is not None and "could not be" in cause:
            broken.append("not put back, though the instruments took new connections")
        # A refusal that comes before anything was switched is promised to change nothing.
        is_refused = trial.kind == "moved" and "calibration does not fit: flux" in str(cause)
        if cause is not None and not is_refused:
            broken += self._judge_ending(start, cause)
        elif work.name not in ROUTINES and self.controls.output != [trial.pumps_on] * 2:
            broken.append("the pumps are not as they were found")
        broken += self._judge_moves_by_others()
        tests = {"data readable": read_data}
        if cause is not None and "could not be" in cause:
            tests["recovery"] = partial(self._recover, start)
        for promise, test in tests.items():
            broken += _failure(promise, test)
        return broken + self._judge_ramps(start) + _failure("next run", self._next_run)

    def _judge_ramps(self, start: list[float]) -> list[str]:
        broken = []
        for bias, logged in zip(start, self.wires.levels.values(), strict=True):
            times, levels, is_ours = np.array([(-np.inf, bias, False), *logged]).T
            steps = abs(np.diff(levels)) * is_ours[1:]
            if np.any(steps > STEP):
                broken.append(f"a step of {steps.max():g} V")
            if np.any(steps[is_ours[1:] > 0] > RATE * np.diff(times[is_ours > 0], prepend=-np.inf)):
                broken.append("a step faster than the rate")
            if np.any(abs(levels) > LIMIT):
                broken.append("a level outside the limits")
        return broken

    def _judge_moves_by_others(self) -> list[str]:
        """A source that the work had moved, and then someone else, must be sent nothing more."""
        for name, logged in self.wires.levels.items():
            in_turn = [is_ours for is_ours, _ in itertools.groupby(x.is_ours for x in logged)]
            if in_turn == [True, False, True]:
                return [f"{name} was ramped on after someone else had moved it"]
        return []

    def _rightful_bias(self, line: int, start: list[float]) -> list[float]:
        """Where a source may end: at its start, or where someone put it before the work began."""
        logged = self.wires.levels[FLUX_SOURCES[line]]
        return [start[line], *(level.volts for level in logged[:1] if not level.is_ours)]

    def _is_back(self, line: int, start: list[float]) -> bool:
        rightful = np.array(self._rightful_bias(line, start))
        return bool(abs(self.controls.bias[line] - rightful).min() <= 1e-5)

    def _judge_ending(self, start: list[float], cause: str) -> list[str]:
        broken = []
        for k, (pump, flux) in enumerate((("pump12", "flux1"), ("pump23", "flux3"))):
            if self.controls.output[k] and f"{pump} could not be made safe" not in cause:
                broken.append(f"{pump} left on without a word")
            if not self._is_back(k, start) and f"{flux}.bias could not be put back" not in cause:
                broken.append(f"{flux} left moved without a word")
        return broken

    def _recover(self, start: list[float]) -> None:
        """With the instruments back, what the clean-up could not do is done from its record."""
        assert self.readout.recover().failures == []
        assert self.controls.output == [False, False]
        assert self._is_back(0, start) and self._is_back(1, start)

    def _next_run(self) -> None:
        self._set_controls(self.tuned)
        experiment = TrackingExperiment(
            self.readout, self.calibration, "boxcar", block_samples=2048, test_levels=False
        )
        self.readout.run_shots([Shot(0, 4e-6)], 2)
        run = experiment.run(4e-5, self.folder / "next.h5", overwrite=True, progress=False)
        assert (run.status, len(run.changes)) == ("complete", 0)
        # Out of step, a source would give the answer to the question before.
        for name, bias in zip(FLUX_SOURCES, self.controls.bias, strict=True):
            assert abs(self.station.components[name].voltage() - bias) < 1e-5

    def _surveyed(self, work: Work, every_call: bool) -> Work:
        """Do the work without a fault, and list every call, or the first from each place."""
        self._set_controls(work.controls)
        self.controls.output[:] = [False, False]
        self._played.clear()
        act, read_data = work.prepare(self.folder / f"{work.name}.h5")
        self.wires.sites = []
        act()
        sites = self.wires.sites
        self.wires.sites = None
        read_data()
        first_calls = {site: call for call, site in reversed(list(enumerate(sites)))}
        work.calls = list(range(len(sites))) if every_call else sorted(first_calls.values())
        work.total_calls = len(sites)
        return work

    def _play_once(self, play: Callable[..., Any], *shots: Any) -> Any:
        """The same shots give the same codes, so that every trial takes one path to its fault."""
        key = repr((self.controls, shots))
        if key not in self._played:
            self._played[key] = play(*shots)
        return self._played[key]

    def _set_controls(self, controls: Any) -> None:
        for name, values in vars(controls).items():
            getattr(self.controls, name)[:] = values

    def _run(self, path: Path) -> tuple[Callable[[], object], Callable[[], None]]:
        def read() -> None:
            if path.exists() and (run := load_run(path)).samples:
                assert replay(run).summary().passed

        options: dict[str, Any] = {"save_raw": True, "block_samples": 8192}
        experiment = TrackingExperiment(self.readout, self.calibration, **options)
        return partial(experiment.run, 2e-3, path, progress=False), read

    def _experiment(self, path: Path) -> tuple[Callable[[], object], Callable[[], None]]:
        def read() -> None:
            if played_before and self.readout.shots_played > played_before[0]:
                assert load_results(path)[0].data

        def count_and_acquire() -> None:
            played_before.append(self.readout.shots_played)  # which tested the levels
            acquire()

        played_before: list[int] = []
        experiment = MemoryExperiment(
            self.readout, self.calibration, "boxcar", shots=64, readout_error=0.02
        )
        acquire = experiment._acquire
        experiment._acquire = count_and_acquire
        return partial(experiment.run, path, progress=False), read

    def _routine(
        self, routine: str, known: Known, path: Path
    ) -> tuple[Callable[[], object], Callable[[], None]]:
        def read() -> None:
            save_results(path, calibrator.steps, overwrite=True)
            assert len(load_results(path)) == len(calibrator.steps)

        self._calibrator = calibrator = Calibrator(self.readout)
        calibrator._known = known
        return getattr(calibrator, routine), read


def _cause_of_failure(act: Callable[[], object]) -> str | None:
    """Call `act`, and return the traceback of whatever it raises, or None."""
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # QCoDeS announces each Ctrl-C
            act()
            time.sleep(0.001)  # an interrupt from another thread may still be on its way
    except BaseException as error:
        return "".join(traceback.format_exception(error))
    return None


def _failure(promise: str, test: Callable[[], None]) -> list[str]:
    try:
        test()
    except Exception as error:
        return [f"{promise}: {error!r}"]
    return []


def trial_at(work: Work, call: int, kind: str, chance: random.Random) -> Trial:
    """Half the time, the second of two interrupts comes later, in the midst of the clean-up."""
    faults = {call: kind}
    if kind == "two interrupts" and chance.random() < 0.5:
        faults = {call: "interrupt", call + chance.randint(1, 25): "interrupt"}
    if work.name in ROUTINES:
        later = CALLS_TO_GO_ON if kind in ("dropped", "moved") else CALLS_TO_CLEAN_UP
        faults[call + later] = "error"
    return Trial(kind, faults, pumps_on=chance.random() < 0.5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", type=int, metavar="N", help="only N early trials of each part")
    parser.add_argument("--share", default="1/1", help="such as 2/4: the second of four processes")
    arguments = parser.parse_args()
    share, shares = map(int, arguments.share.split("/"))
    logging.disable(logging.WARNING)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # even in a background job
    connection._QUIET = 0.01  # here a late answer is already waiting when it is looked for
    chance = random.Random(arguments.seed)
    device = {"preset": "published", "tuned": True}
    with tempfile.TemporaryDirectory() as folder, RehearsalRack(device, arguments.seed) as rack:
        sweep = Sweep(rack, Path(folder))
        for work in sweep.works(ROUTINES[:2] if arguments.quick else ROUTINES):
            gc.freeze()  # or each run would spend most of its time on collecting garbage
            chosen = list(itertools.product(work.calls, FAULTS))[share - 1 :: shares]
            if arguments.quick:
                chosen = chance.sample([each for each in chosen if each[0] < 300], arguments.quick)
            trials = [trial_at(work, call, kind, chance) for call, kind in chosen]
            began = time.monotonic()
            sweep.try_all(work, trials)
            hit = len({call for call, _ in chosen})
            print(
                f"{work.name}: {len(trials)} trials at {hit} of {work.total_calls} calls, "
                f"in {time.monotonic() - began:.0f} s",
                flush=True,
            )
        close_station(sweep.station)
    kept, tried = sweep.tally.kept, sweep.tally.tried
    for kind in FAULTS:
        print(f"{kind}: {kept[kind]} of {tried[kind]}")
    print(f"{kept.total()} of {tried.total()} trials kept every promise")
    sys.exit(kept.total() < tried.total())


if __name__ == "__main__":
    main()
