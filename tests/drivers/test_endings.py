"""However work on the chain ends, the pumps go safe first and then the biases go back."""

import ctypes
import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from qcodes.parameters import DelegateParameter

from qcodes_parity import load_run
from qcodes_parity.calibration import Calibrator, verify_calibration
from qcodes_parity.cli.signals import console_endings
from qcodes_parity.errors import AcquisitionError, FitError, SettingsMismatchError
from qcodes_parity.experiments import MemoryExperiment, ParityMeter, TrackingExperiment
from qcodes_parity.storage import load_results
from support.prepared import rebuilt
from support.racks import levels

pytestmark = pytest.mark.windows
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")


def outputs(station):
    return list(station.chip.model.controls.output)


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def once_flux_has_moved(station, monkeypatch, fault):
    """The digitizer calls `fault` in every method from the first record at another bias on."""
    bias, digitizer, state = station.readout.flux1.bias(), station.digitizer, {"dead": False}

    def spoiled(method, may_begin):
        def call(*arguments):
            state["dead"] |= may_begin and abs(station.chip.flux1.voltage() - bias) > 0.1
            if state["dead"]:
                fault()
            return method(*arguments)

        return call

    monkeypatch.setattr(digitizer, "records", spoiled(digitizer.records, True))
    monkeypatch.setattr(digitizer, "code_format", spoiled(digitizer.code_format, False))
    return state


def raising(error):
    def fault(*_):
        raise error

    return fault


@pytest.mark.slow
def test_a_digitizer_that_dies_during_a_flux_map(station, monkeypatch):
    readout, before, steps = station.readout, station.readout.settings(), []
    with monkeypatch.context() as patch:
        state = once_flux_has_moved(station, patch, raising(ConnectionError("unplugged")))
        station.chip.flux1.voltage.on_set_callback = lambda *_: (
            state["dead"] and steps.append(outputs(station))
        )
        with pytest.raises(ConnectionError, match="unplugged"):
            Calibrator(readout).calibrate()
    assert len(steps) > 4
    assert all(pumps == [False, False] for pumps in steps)
    assert readout.settings() == before


@pytest.mark.slow
@pytest.mark.parametrize("interrupt", [ctrl_c, raising(KeyboardInterrupt())])
def test_ctrl_c_again_and_again_while_a_failed_calibration_ramps_back(
    station, monkeypatch, interrupt
):
    readout, before = station.readout, station.readout.settings()
    with monkeypatch.context() as patch:
        state = once_flux_has_moved(station, patch, raising(FitError("no line")))
        station.chip.flux1.voltage.on_set_callback = lambda *_: state["dead"] and interrupt()
        with pytest.raises(KeyboardInterrupt):
            Calibrator(readout).calibrate()
    assert (readout.settings(), outputs(station)) == (before, [False, False])


def test_what_could_not_be_put_back_is_named_and_the_rest_is(station, monkeypatch):
    readout, before = station.readout, station.readout.settings()
    with pytest.raises(ZeroDivisionError) as caught, readout.hold() as hold:
        hold.switch_pumps_on()
        readout.restore({"flux1.bias": 0.5, "flux3.bias": 0.5, "pump23.power": -30})
        monkeypatch.setattr(station.chip.flux1.voltage, "get", raising(TimeoutError("silence")))
        monkeypatch.setattr(station.chip.pump12.output, "set", raising(TimeoutError("silence")))
        _ = 1 / 0
    assert caught.value.__notes__[0].startswith("pump12 could not be made safe")
    assert caught.value.__notes__[1].startswith("flux1.bias could not be put back to 0.2")
    assert outputs(station) == [True, False]
    assert (readout.flux3.bias(), readout.pump23.power()) == (before["flux3.bias"], -20)


def test_ctrl_c_just_as_an_inner_hold_begins(station):
    readout, before = station.readout, station.readout.settings()
    with pytest.raises(KeyboardInterrupt), readout.hold() as hold:
        hold.switch_pumps_on()
        readout.flux1.bias(0.5)
        readout.hold().__enter__()  # and its `__exit__` never comes
        raise KeyboardInterrupt
    assert (readout.settings(), outputs(station)) == (before, [False, False])


def test_a_bias_found_outside_its_limits_goes_back_to_the_nearest(station):
    station.chip.flux1.voltage(0.9)
    with pytest.raises(ZeroDivisionError, match="outside its limits"), station.readout.hold():
        station.readout.flux1.bias(0)
        _ = 1 / 0
    assert station.readout.flux1.bias() == 0.8


@pytest.fixture
def endless(station, calibration, tmp_path):
    """Starts a run that lasts until it is ended."""

    def start(readout=station.readout, **options):
        experiment = TrackingExperiment(readout, calibration, block_samples=20_000, **options)
        experiment.start(None, tmp_path / "run.h5")
        while experiment.live() is None and experiment.running:
            time.sleep(0.01)
        return experiment

    return start


def test_stop_from_a_callback_does_not_soften_an_interrupt(station, endless, tmp_path):
    tracking, interrupted = threading.Event(), threading.Event()

    def callback(*_):
        tracking.set()
        if interrupted.wait():
            experiment.stop()

    experiment = endless(on_events=callback)
    tracking.wait()
    threading.Timer(0.2, interrupted.set).start()
    experiment.interrupt()
    assert (load_run(tmp_path / "run.h5").status, outputs(station)) == ("interrupted", [False] * 2)


@posix_only
def test_a_second_ctrl_c_does_not_soften_the_first(station, endless, tmp_path):
    armed = threading.Event()

    def callback(*_):
        if armed.is_set():
            armed.clear()
            for _ in range(2):
                time.sleep(0.15)
                os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.15)

    experiment = endless(on_events=callback)
    with pytest.raises(KeyboardInterrupt):
        try:
            armed.set()
            experiment.wait()
        finally:
            station.readout.close()  # as a command does
    assert (load_run(tmp_path / "run.h5").status, outputs(station)) == ("interrupted", [False] * 2)


def test_an_unchanged_pump_that_the_run_switched_on_goes_off_again(station, endless):
    unchanged = {"safe_state": "unchanged"}
    readout = rebuilt(station.readout, pump12=unchanged, pump23=unchanged)
    readout.pump23.output(False)
    endless(readout).interrupt()
    assert outputs(station) == [True, False]


def test_of_two_runs_started_together_the_loser_touches_nothing(
    station, calibration, tmp_path, monkeypatch
):
    readout, together, refusals = station.readout, threading.Barrier(2), []
    experiments = [TrackingExperiment(readout, calibration) for _ in range(2)]
    is_on = station.chip.pump12.output.get  # a source that takes its time to answer
    monkeypatch.setattr(station.chip.pump12.output, "get", lambda: time.sleep(0.2) or is_on())

    def start(k):
        together.wait()
        try:
            experiments[k].start(None, tmp_path / f"{k}.h5")
        except AcquisitionError as error:
            refusals.append(str(error))

    threads = [threading.Thread(target=start, args=(k,)) for k in (0, 1)]
    for action in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            action(thread)
    pumps = outputs(station)
    for experiment in experiments:
        if experiment.running:
            experiment.stop()
    assert refusals == ["readout is in the middle of a run; stop that first"]
    assert (pumps, len(list(tmp_path.iterdir()))) == ([True, True], 1)


def test_nothing_else_gets_the_chain_during_a_run(station, calibration, endless, tmp_path):
    readout, experiment = station.readout, endless()
    for action in (
        Calibrator(readout).calibrate_signals,
        ParityMeter("meter", readout, calibration).tau12,
        lambda: MemoryExperiment(readout, calibration).run(tmp_path / "memory.h5"),
        lambda: verify_calibration(readout, calibration),
        lambda: calibration.apply_to(readout),
    ):
        with pytest.raises(AcquisitionError, match="middle of a run"):
            action()
    assert outputs(station) == [True, True]
    assert experiment.stop().status == "complete"


def test_a_run_that_outlives_its_pumping_block_keeps_the_pumps_to_its_end(station, endless):
    station.readout.make_safe()
    with station.readout.pumping():
        experiment = endless()
    assert outputs(station) == [True, True]
    experiment.stop()
    assert outputs(station) == [False, False]


def test_other_threads_may_measure_within_pumping(readout, calibration):
    meter, found = ParityMeter("meter", readout, calibration), []
    with readout.pumping():
        thread = threading.Thread(target=lambda: found.append(meter.tau12()))
        thread.start()
        thread.join()
    assert found == [pytest.approx(1e-7, rel=0.2)]


def test_nothing_measures_with_a_flux_source_off(station, calibration, tmp_path):
    switch = station.chip.add_parameter("switch", set_cmd=None, initial_value=False)
    readout = rebuilt(station.readout, flux3={"output": switch}, sequencer="sequencer")
    for action in (
        lambda: TrackingExperiment(readout, calibration).run(1e-4, tmp_path / "run.h5"),
        lambda: MemoryExperiment(readout, calibration).run(tmp_path / "memory.h5"),
        ParityMeter("meter", readout, calibration).tau12,
    ):
        with pytest.raises(SettingsMismatchError, match="source of flux3 is off"):
            action()
    with pytest.raises(FitError, match="source of flux3 is off"):
        Calibrator(readout).calibrate_signals()
    assert not verify_calibration(readout, calibration).passed
    assert (readout.shots_played, list(tmp_path.iterdir())) == (0, [])


def test_two_roles_cannot_share_a_parameter(station):
    readout, chip = station.readout, station.chip
    alias = DelegateParameter("alias", source=chip.pump12.output)
    for role in (
        {"pump23": {"power": "chip.pump12.power", "max_power": 0}},
        {"pump23": {"output": alias}},
        {"flux3": {"level": chip.flux1.voltage}},
    ):
        with pytest.raises(ValueError, match="are both bound to"):
            rebuilt(readout, **role)
    # A name that comes to mean the same parameter only later.
    late = rebuilt(readout, pump23={"power": "chip.later", "max_power": 0})
    chip.add_parameter("later", DelegateParameter, source=chip.pump12.power)
    with pytest.raises(ValueError, match="are both bound to"):
        late.pump23.power(-5)
    assert (chip.pump12.power(), late.make_safe()) == (-20, [])


@pytest.mark.slow
def test_a_command_that_is_refused_after_calibrating(rack, station_file, cli, tmp_path):
    rack.chip.controls.output[:] = [False, False]
    status, out = cli("experiment", "memory", station_file, "--shots", 3, "-o", tmp_path / "m.h5")
    assert (status, rack.chip.controls.output) == (1, [False, False])
    assert ":OUTP:STAT 1" in rack.servers["pump12"].writes
    assert "shots" in out["error"]


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize(
    "ending", ["SIGTERM", pytest.param("SIGHUP", marks=pytest.mark.exhaustive)]
)
def test_a_command_that_is_told_to_end_during_a_flux_map(rack, station_file, tmp_path, ending):
    start = rack.chip.controls.bias[0]
    command = [sys.executable, "-m", "qcodes_parity", "calibrate", station_file, "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*command, "-o", tmp_path / "calibration.json"], **pipes) as process:
        # The test for a filter comes before the map, and moves the bias less far than this.
        while abs(rack.chip.controls.bias[0] - start) < 0.4 and process.poll() is None:
            time.sleep(0.01)
        process.stderr.close()  # as the terminal does
        process.send_signal(getattr(signal, ending))
        while rack.chip.controls.output != [False, False] and process.poll() is None:
            time.sleep(0.001)
        for _ in range(20):  # an impatient user
            process.send_signal(signal.SIGINT)
            time.sleep(0.002)
        out = json.loads(process.stdout.read())
    assert (out["error"], rack.chip.controls.output) == ("interrupted", [False, False])
    assert rack.chip.controls.bias[0] == pytest.approx(start, abs=1e-6)
    assert abs(np.diff([start, *levels(rack)])).max() <= 0.02
    spectroscopy, maps = load_results(out["files"]["data"])
    assert (spectroscopy.passed, maps.passed, "flux1_response" in maps.data) == (True, False, True)


def test_a_closed_windows_console_waits_for_the_clean_up():
    """Emulated: Windows calls the handler in a thread, and ends the process when it returns."""
    handlers, order = [], []
    kernel32 = SimpleNamespace(SetConsoleCtrlHandler=lambda handler, add: handlers.append(handler))
    closing = threading.Thread(target=lambda: order.append(handlers[0](2)))
    with console_endings(kernel32, ctypes.CFUNCTYPE):
        assert not handlers[0](0)  # Ctrl-C is left to Python
        with pytest.raises(KeyboardInterrupt):
            closing.start()
            for _ in range(1000):
                time.sleep(0.01)
        time.sleep(0.1)
        order.append("cleaned up")
    closing.join()
    assert order == ["cleaned up", True]


def test_the_racks_station_file_is_gone_before_a_closed_console_ends_it(tmp_path, monkeypatch, cli):
    """Windows ends the process as soon as the outermost `endings_as_ctrl_c` is left."""
    path, was_there = tmp_path / "rehearsal.yaml", []

    @contextmanager
    def windows():
        yield
        was_there.append(path.exists())

    monkeypatch.setattr("qcodes_parity.cli.rack.endings_as_ctrl_c", windows)
    closing = SimpleNamespace(sleep=raising(KeyboardInterrupt()))
    monkeypatch.setattr("qcodes_parity.cli.rack.time", closing)
    assert (cli("rack", "-o", path)[0], was_there) == (0, [False])
