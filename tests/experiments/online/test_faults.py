"""Each fault ends the run safely, keeps the data before it, and leaves Python able to go on."""

import _thread
import errno
import gc
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from pyvisa import VisaIOError
from pyvisa.constants import StatusCode

from qcodes_parity import load_run
from qcodes_parity._model.codes import Block
from qcodes_parity.drivers import load_station
from qcodes_parity.errors import AcquisitionError, ClippingError
from qcodes_parity.experiments import TrackingExperiment, replay
from qcodes_parity.sim_backend import RehearsalRack
from qcodes_parity.storage import _journal, run_writer
from support import ROOT
from support.prepared import rebuilt, with_prepared

BLOCK = 20_000


class Rig:
    def __init__(self, station, calibration, folder, **options):
        self.readout, self.digitizer = with_prepared(station, samples=1 << 20, **options)
        self.calibration, self.path = calibration, folder / "run.h5"

    def experiment(self, **options):
        options = {"save_raw": True, "block_samples": BLOCK, **options}
        return TrackingExperiment(self.readout, self.calibration, **options)

    def fails(self, kind, status, cause, duration=1.0, **options):
        with pytest.raises(kind):
            self.experiment(**options).run(duration, self.path, progress=False)
        assert not self.digitizer.streaming
        assert [pump.output() for pump in self.readout.pumps] == [False, False]
        run = load_run(self.path)
        assert run.status == status
        assert cause in run.cause
        assert replay(run).summary().passed
        return run

    def runs_again_with_the_same_events_as(self, run):
        self.digitizer.fault = None
        again = self.experiment().run(
            run.samples * run.dt, self.path.with_stem("again"), progress=False
        )
        assert again.status == "complete"
        assert len(run.events("bayesian")) > 10
        assert again.events("bayesian").tolist() == run.events("bayesian").tolist()


@pytest.fixture
def rig(station, calibration, tmp_path):
    return Rig(station, calibration, tmp_path)


def at_block_five(action):
    return lambda number, block: action(block) if number == 5 else block


@pytest.mark.parametrize(
    "error", [VisaIOError(StatusCode.error_timeout), AcquisitionError("the board overflowed")]
)
def test_a_digitizer_error(rig, error):
    def fail(_):
        raise error

    rig.digitizer.fault = at_block_five(fail)
    run = rig.fails(type(error), "failed", str(error))
    assert run.samples == 5 * BLOCK
    rig.runs_again_with_the_same_events_as(run)


def test_clipping(rig):
    rig.digitizer.fault = at_block_five(lambda b: Block(b.start, (b.codes * 20).clip(-8192, 8191)))
    run = rig.fails(ClippingError, "failed", "clipping")
    assert run.samples == 5 * BLOCK
    rig.runs_again_with_the_same_events_as(run)


def test_an_exception_in_a_callback(rig):
    def callback(_, events):
        if events["sample"][-1] > 3 * BLOCK:
            raise KeyError("my bug")

    run = rig.fails(KeyError, "failed", "my bug", on_events=callback)
    assert run.samples == 4 * BLOCK
    rig.runs_again_with_the_same_events_as(run)


def test_ctrl_c(rig):
    rig.digitizer.fault = at_block_five(lambda block: _thread.interrupt_main() or block)
    run = rig.fails(
        KeyboardInterrupt, "interrupted", "KeyboardInterrupt", duration=100, queue_blocks=2
    )
    assert run.samples >= 5 * BLOCK
    rig.runs_again_with_the_same_events_as(run)


class SmallDisk:
    """A file that cannot grow past `room` bytes."""

    def __init__(self, file, room):
        self._file, self._room = file, room

    def write(self, data):
        if self._file.tell() >= self._room:
            raise OSError(errno.ENOSPC, "No space left on device")
        return self._file.write(data[: self._room - self._file.tell()])

    def __getattr__(self, name):
        return getattr(self._file, name)


def wrap_disk(monkeypatch, wrapper):
    plain = _journal.JournalledFile.__init__

    def wrapped(self, path):
        plain(self, path)
        self._file, self._commit_file = wrapper(self._file), wrapper(self._commit_file)

    monkeypatch.setattr(_journal.JournalledFile, "__init__", wrapped)
    monkeypatch.setattr(run_writer, "COMMIT_INTERVAL", 0)


@pytest.mark.parametrize("room", [2_500_000, 3_000_001, 4_444_444])
def test_a_disk_that_fills_without_warning(rig, room, monkeypatch):
    with monkeypatch.context() as patch:
        wrap_disk(patch, lambda file: SmallDisk(file, room))
        run = rig.fails(OSError, "failed", "No space left")
    assert run.samples * 8 > room - 1_700_000  # all but the last chunk and the file's fixed part
    rig.runs_again_with_the_same_events_as(run)


def test_a_disk_that_is_seen_to_be_nearly_full(rig, monkeypatch):
    free = iter([10**9] * 4 + [10**6] * 9)
    with monkeypatch.context() as patch:
        patch.setattr(run_writer, "COMMIT_INTERVAL", 0)
        patch.setattr(shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(0, 0, next(free)))
        run = rig.fails(OSError, "failed", "is full")
    rig.runs_again_with_the_same_events_as(run)


@pytest.mark.exhaustive
def test_killed_writers_leave_readable_files(tmp_path):
    script = ROOT / "benchmarks" / "kills.py"
    done = subprocess.run(
        [sys.executable, script, "--kills", "2"], capture_output=True, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert b"2 of 2 files readable" in done.stdout


def test_a_gap_stops_the_run_by_default(rig):
    rig.digitizer.fault = at_block_five(lambda _: None)
    run = rig.fails(AcquisitionError, "failed", "20000 samples were lost")
    assert (run.samples, run.gaps.tolist()) == (5 * BLOCK, [(5 * BLOCK, BLOCK)])


def test_going_on_after_gaps_tells_the_trackers(rig):
    rig.digitizer.fault = lambda number, block: None if number in (5, 6, 9) else block
    run = rig.experiment(on_gap="continue").run(12 * BLOCK * 1e-8, rig.path, progress=False)
    assert run.gaps.tolist() == [(5 * BLOCK, 2 * BLOCK), (9 * BLOCK, BLOCK)]
    assert (run.status, run.summary().values["lost_samples"]) == ("complete", 3 * BLOCK)
    tracker, expected = rig.calibration.tracker("half-boxcar"), []
    for start, stop in ((0, 5), (7, 9), (10, 12)):
        tracker.skip(start * BLOCK - tracker.samples)
        raw = rig.digitizer.codes[start * BLOCK : stop * BLOCK] @ [1, 1j]
        expected += tracker.update(rig.calibration.apply(raw)).tolist()
    assert run.events("half-boxcar").tolist() == expected
    assert replay(run).summary().passed


def test_a_slow_consumer_loses_samples_openly_instead_of_growing(station, calibration, tmp_path):
    rig = Rig(station, calibration, tmp_path, pace=1e12, slack=1e3)
    stalled, released = threading.Event(), threading.Event()

    def stall(*_):
        stalled.set()
        released.wait()

    def send_29_blocks_during_the_stall(number, block):
        if number == 1:
            stalled.wait()
        if number == 30:
            released.set()
        return block

    rig.digitizer.fault = send_29_blocks_during_the_stall
    experiment = rig.experiment(on_gap="continue", queue_blocks=4, on_events=stall)
    run = experiment.run(40 * BLOCK * 1e-8, rig.path, progress=False)
    kept = sum(len(block.codes) for block in run.blocks())
    first_gap = run.gaps[0]
    assert first_gap["start"] == (1 + 4) * BLOCK  # the one that was tracked, and a full queue
    assert first_gap["length"] >= 25 * BLOCK
    assert kept + run.gaps["length"].sum() == run.samples == 40 * BLOCK


def test_garbage_is_collected_before_a_digitizer_that_cannot_wait_starts(rig, monkeypatch):
    was_streaming = []
    monkeypatch.setattr(gc, "collect", lambda: was_streaming.append(rig.digitizer.streaming))
    rig.digitizer.real_time = True
    rig.experiment().run(BLOCK * 1e-8, rig.path, progress=False)
    assert was_streaming == [False]


@pytest.mark.slow
def test_a_pump_that_times_out_does_not_keep_the_other_on(tmp_path):
    from qcodes_parity.calibration import Calibration, ChannelCalibration

    with RehearsalRack({"preset": "published", "tuned": True}) as rack:
        text = rack.station_yaml().replace(
            "device_clear: false", "device_clear: false, timeout: 0.5"
        )
        (tmp_path / "rack.yaml").write_text(text, encoding="utf-8")
        readout = load_station(tmp_path / "rack.yaml").readout
        channel = ChannelCalibration(angle=0, shift=0, scale=10, tau=1e-7, is_complex=True)
        calibration = Calibration(dt=80e-9, channels=[channel] * 2, mu=[1e4] * 3)

        def cut_the_cable(*_):
            rack.servers["pump12"].muted = True

        rack.capture.overflow_after = 3
        experiment = TrackingExperiment(
            readout, calibration, on_events=cut_the_cable, test_levels=False
        )
        with pytest.raises(AcquisitionError, match="overflowed"):
            experiment.run(1, tmp_path / "run.h5", progress=False)
        assert rack.chip.controls.output == [True, False]
        assert "pump12 could not be made safe" in load_run(tmp_path / "run.h5").cause
        rack.servers["pump12"].muted = False
        again = TrackingExperiment(readout, calibration, test_levels=False).run(
            1e-3, tmp_path / "again.h5", progress=False
        )
        assert again.status == "complete"


def test_a_stated_safe_state_and_closing_in_mid_run(station, calibration, tmp_path):
    readout = rebuilt(station.readout, pump23={"safe_state": "unchanged"})
    with pytest.raises(ZeroDivisionError), readout.pumping():
        _ = 1 / 0
    assert [pump.output() for pump in readout.pumps] == [False, True]
    experiment = TrackingExperiment(readout, calibration)
    experiment.start(1000, tmp_path / "run.h5")
    with pytest.raises(AcquisitionError, match="middle of a run"):
        readout.homodyne.capture(1e-6)
    while experiment.live() is None:
        time.sleep(0.01)
    readout.close()
    assert (experiment.running, load_run(Path(tmp_path, "run.h5")).cause) == (
        False,
        "stopped on request",
    )


@pytest.mark.exhaustive
def test_a_fault_sweep_over_runs_shots_and_calibration(tmp_path):
    command = [sys.executable, ROOT / "benchmarks" / "faults.py", "sources", "--quick", "5"]
    done = subprocess.run(command, capture_output=True, cwd=tmp_path, text=True)
    assert "20 of 20 trials kept every promise" in done.stdout, done.stdout + done.stderr
