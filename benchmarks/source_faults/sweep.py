"""Making the trials on the rehearsal rack, and judging them."""

import contextlib
import copy
import gc
import io
import itertools
import os
import random
import shutil
import tempfile
import time
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qcodes_parity import load_run
from qcodes_parity.calibration import Calibrator
from qcodes_parity.calibration.routines.table import Known
from qcodes_parity.drivers import Shot, close_station, connection, load_station
from qcodes_parity.drivers.sharing.folder import VARIABLE
from qcodes_parity.experiments import MemoryExperiment, TrackingExperiment, replay
from qcodes_parity.sim_backend import RehearsalRack
from qcodes_parity.storage import load_results, save_results
from source_faults.branching import CAN_BRANCH, branch, end_branch, move_to_own_rack
from source_faults.trials import FAULTS, ROUTINES, Tally, Trial, Work, trial_at
from source_faults.wires import FLUX_SOURCES, LIMIT, RATE, SERVERS, STEP, Wires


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


def sweep_sources(seed: int, quick: int | None, share: slice) -> Tally:
    """Make this `share` of all trials, or with `quick` only so many early ones of each work."""
    connection._QUIET = 0.01  # here a late answer is already waiting when it is looked for
    chance = random.Random(seed)
    device = {"preset": "published", "tuned": True}
    with tempfile.TemporaryDirectory() as folder, RehearsalRack(device, seed) as rack:
        sweep = Sweep(rack, Path(folder))
        for work in sweep.works(ROUTINES[:2] if quick else ROUTINES):
            gc.freeze()  # or each run would spend most of its time on collecting garbage
            chosen = list(itertools.product(work.calls, FAULTS))[share]
            if quick:
                chosen = chance.sample([each for each in chosen if each[0] < 300], quick)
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
    return sweep.tally
