"""Inject a fault at each instrument call of a run, a shot experiment and a calibration in turn.

The stock drivers talk to the rehearsal rack over sockets. What the sources did is judged from the
commands on the wire and from the simulated chip, never from what the product reports.
"""

import _thread
import argparse
import contextlib
import copy
import io
import itertools
import logging
import random
import signal
import sys
import tempfile
import threading
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pyvisa import VisaIOError
from pyvisa.constants import StatusCode

from qcodes_parity import load_run
from qcodes_parity.calibration import Calibrator
from qcodes_parity.drivers import close_station, load_station
from qcodes_parity.experiments import MemoryExperiment, TrackingExperiment, replay
from qcodes_parity.sim_backend import RehearsalRack
from qcodes_parity.storage import load_results, save_results

FAULTS = ("error", "dead", "late", "interrupt", "two interrupts")
ROUTINES = ("spectroscopy", "flux_maps", "match_chi", "tune_pumps", "calibrate_signals")
STEP, RATE, LIMIT = 0.02, 50, 0.8  # as in the rack's Station file
LEVEL_TEST_SHOTS = 450  # before an experiment, and not part of its data
FLUX_SOURCES = ("flux_source1", "flux_source3")
VISA_INSTRUMENTS = (*FLUX_SOURCES, "pump_source12", "pump_source23", "sequencer")


class Wires:
    """Sits between the drivers and their sockets: counts calls, logs levels, injects faults."""

    def __init__(self, station: Any) -> None:
        self.levels: dict[str, list[tuple[float, float]]] = {name: [] for name in FLUX_SOURCES}
        self.sites: list[object] | None = None
        self.arm({})
        for name in VISA_INSTRUMENTS:
            handle = station.components[name].visa_handle
            handle.write = partial(self._write, name, handle.write)
            handle._read_raw = partial(self._read, name, handle._read_raw)
        board = station.card.api
        board._ask = partial(self._ask_board, board._ask)

    def arm(self, faults: dict[int, str]) -> None:
        """`faults` says what happens at which call from now on. Dead instruments come back."""
        self._faults, self._calls = faults, itertools.count()
        self._dead: set[str] = set()
        self._late: set[str] = set()

    def _call(self, name: str, command: str) -> str | None:
        if self.sites is not None:
            frames = traceback.walk_stack(None)
            place = [
                (f.f_code, line) for f, line in frames if "qcodes_parity" in f.f_code.co_filename
            ]
            self.sites.append((name, command.split()[0], tuple(place)))
        fault = self._faults.pop(next(self._calls), None)
        if fault == "error":
            raise VisaIOError(StatusCode.error_io)
        if fault in ("dead", "late"):
            (self._dead if fault == "dead" else self._late).add(name)
        return fault

    def _write(self, name: str, write: Callable[..., int], command: str) -> int:
        fault = self._call(name, command)
        if name in self._dead:
            return 0
        if command.startswith(":SOUR:LEV "):
            self.levels[name].append((time.perf_counter(), float(command.split()[1])))
        count = write(command)
        _interrupt(fault)
        return count

    def _read(self, name: str, read: Callable[..., bytes], *arguments: Any) -> bytes:
        if name in self._dead or name in self._late:
            self._late.discard(name)  # the answer stays in the socket, for the next to find
            raise VisaIOError(StatusCode.error_timeout)
        return read(*arguments)

    def _ask_board(self, ask: Callable[[str], Any], query: str) -> Any:
        fault = self._call("card", query)
        answer = None if "card" in self._dead else ask(query)
        if "card" in self._dead or fault == "late":
            raise TimeoutError("the board did not answer")
        _interrupt(fault)
        return answer


def _interrupt(fault: str | None) -> None:
    for _ in range({"interrupt": 1, "two interrupts": 2}.get(fault or "", 0)):
        if threading.current_thread() is threading.main_thread():
            signal.raise_signal(signal.SIGINT)
        else:
            _thread.interrupt_main()
            time.sleep(0.06)  # until the main thread has seen it


@dataclass
class Work:
    """`prepare` takes a file's path, and gives what to do and how to read its data afterwards."""

    name: str
    prepare: Callable[[Path], tuple[Callable[[], object], Callable[[], None]]]
    controls: Any
    calls: list[int] = field(default_factory=list)
    total_calls: int = 0


class Sweep:
    def __init__(self, rack: RehearsalRack, folder: Path) -> None:
        (folder / "rack.yaml").write_text(rack.station_yaml(), encoding="utf-8")
        with contextlib.redirect_stdout(io.StringIO()):
            self.station = load_station(folder / "rack.yaml")
        self.readout, self.controls, self.folder = self.station.readout, rack.chip.controls, folder
        self.wires, self.tuned = Wires(self.station), copy.deepcopy(self.controls)
        self.calibration = Calibrator(self.readout).calibrate_signals()
        self._played: dict[str, Any] = {}
        rack.chip.play = partial(self._play_once, rack.chip.play)

    def works(self, routines: tuple[str, ...]) -> Iterator[Work]:
        yield self._surveyed(Work("run", self._run, self.tuned), every_call=True)
        yield self._surveyed(Work("experiment", self._experiment, self.tuned), every_call=True)
        # A whole calibration makes tens of thousands of calls, most of them in loops. So each
        # routine starts from where the one before left off, and each place in the code is hit once.
        self._set_controls(self.tuned)
        known = None
        for routine in routines:
            prepare = partial(self._routine, routine, known)
            work = self._surveyed(Work(routine, prepare, copy.deepcopy(self.controls)), False)
            known, after = self._calibrator._known, copy.deepcopy(self.controls)
            yield work
            self._set_controls(after)

    def trial(self, work: Work, faults: dict[int, str], pumps_on: bool) -> list[str]:
        """Which promises were broken."""
        self._set_controls(work.controls)
        self.controls.output[:] = [pumps_on] * 2
        start, path = list(self.controls.bias), self.folder / "data.h5"
        path.unlink(missing_ok=True)
        act, read_data = work.prepare(path)
        for levels in self.wires.levels.values():
            levels.clear()
        self.wires.arm(faults)
        cause = None
        try:
            act()
            time.sleep(0.001)  # an interrupt from another thread may still be on its way
        except BaseException as error:
            cause = "".join(traceback.format_exception(error))
        self.wires.arm({})
        broken = self._judge_ramps(start)
        if cause is not None:
            broken += self._judge_ending(start, cause)
        for promise, test in (("data readable", read_data), ("next run", self._next_run)):
            try:
                test()
            except Exception as error:
                broken.append(f"{promise}: {error!r}")
        return broken

    def _judge_ramps(self, start: list[float]) -> list[str]:
        broken = []
        for bias, logged in zip(start, self.wires.levels.values(), strict=True):
            times, levels = np.array([(-np.inf, bias), *logged]).T
            steps = abs(np.diff(levels))
            if np.any(steps > STEP):
                broken.append(f"a step of {steps.max():g} V")
            if np.any(steps > RATE * np.diff(times)):
                broken.append("a step faster than the rate")
            if np.any(abs(levels) > LIMIT):
                broken.append("a level outside the limits")
        return broken

    def _judge_ending(self, start: list[float], cause: str) -> list[str]:
        broken = []
        for k, (pump, flux) in enumerate((("pump12", "flux1"), ("pump23", "flux3"))):
            if self.controls.output[k] and f"{pump} could not be made safe" not in cause:
                broken.append(f"{pump} left on without a word")
            moved = abs(self.controls.bias[k] - start[k]) > 1e-5
            if moved and f"{flux}.bias could not be put back" not in cause:
                broken.append(f"{flux} left moved without a word")
        return broken

    def _next_run(self) -> None:
        self._set_controls(self.tuned)
        experiment = TrackingExperiment(
            self.readout, self.calibration, "boxcar", block_samples=2048
        )
        run = experiment.run(4e-5, self.folder / "next.h5", overwrite=True, progress=False)
        assert (run.status, len(run.changes)) == ("complete", 0)
        # Out of step, a source would give the answer to the question before.
        for name, bias in zip(FLUX_SOURCES, self.controls.bias, strict=True):
            assert abs(self.station.components[name].voltage() - bias) < 1e-5

    def _surveyed(self, work: Work, every_call: bool) -> Work:
        self._set_controls(work.controls)
        self.controls.output[:] = [False, False]
        self._played.clear()
        act, _ = work.prepare(self.folder / f"{work.name}.h5")
        self.wires.sites = []
        act()
        sites, self.wires.sites = self.wires.sites, None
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
            if self.readout.shots_played > played + LEVEL_TEST_SHOTS:
                assert load_results(path)[0].data

        played = self.readout.shots_played
        experiment = MemoryExperiment(
            self.readout, self.calibration, "boxcar", shots=64, readout_error=0.02
        )
        return partial(experiment.run, path, progress=False), read

    def _routine(
        self, routine: str, known: Any, path: Path
    ) -> tuple[Callable[[], object], Callable[[], None]]:
        def read() -> None:
            save_results(path, calibrator.steps)
            assert len(load_results(path)) == len(calibrator.steps)

        self._calibrator = calibrator = Calibrator(self.readout)
        calibrator._known = copy.deepcopy(known, {id(self.readout): self.readout})
        return getattr(calibrator, routine), read


def faults_at(call: int, kind: str, chance: random.Random) -> dict[int, str]:
    """Half the time, the second of two interrupts comes later, in the midst of the clean-up."""
    if kind == "two interrupts" and chance.random() < 0.5:
        return {call: "interrupt", call + chance.randint(1, 25): "interrupt"}
    return {call: kind}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", type=int, metavar="N", help="only N early trials of each part")
    parser.add_argument("--share", default="1/1", help="such as 2/4: the second of four processes")
    arguments = parser.parse_args()
    share, shares = map(int, arguments.share.split("/"))
    logging.disable(logging.WARNING)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # even in a background job
    chance, counts = random.Random(arguments.seed), Counter[str]()
    device = {"preset": "published", "tuned": True}
    with tempfile.TemporaryDirectory() as folder, RehearsalRack(device, arguments.seed) as rack:
        sweep = Sweep(rack, Path(folder))
        for work in sweep.works(ROUTINES[:2] if arguments.quick else ROUTINES):
            trials = list(itertools.product(work.calls, FAULTS))
            trials = trials[share - 1 :: shares]
            if arguments.quick:
                trials = chance.sample([t for t in trials if t[0] < 300], arguments.quick)
            for call, kind in trials:
                faults = faults_at(call, kind, chance)
                with contextlib.redirect_stdout(io.StringIO()):  # QCoDeS announces each Ctrl-C
                    broken = sweep.trial(work, dict(faults), pumps_on=chance.random() < 0.5)
                counts.update(trials=1, broken=bool(broken))
                if broken:
                    print(f"{work.name}, {faults}: {'; '.join(broken)}", flush=True)
            hit = len({call for call, _ in trials})
            print(
                f"{work.name}: {len(trials)} trials at {hit} of {work.total_calls} calls",
                flush=True,
            )
        close_station(sweep.station)
    print(f"{counts['trials'] - counts['broken']} of {counts['trials']} trials kept every promise")
    sys.exit(counts["broken"] > 0)


if __name__ == "__main__":
    main()
