"""One program at a time has the instruments, however the others reach them."""

import contextlib
import getpass
import json
import os
import re
import subprocess
import sys
import tempfile
import threading
from datetime import datetime
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from qcodes_parity.drivers import close_station, load_station
from qcodes_parity.errors import AcquisitionError
from qcodes_parity.experiments import TrackingExperiment, check_station
from qcodes_parity.sim_backend import RehearsalRack
from qcodes_parity.sim_backend.rack.scpi import ScpiServer
from support import ROOT
from support.prepared import rebuilt
from support.racks import Relay, heard_by, other_program, rough_calibration

pytestmark = pytest.mark.windows
FOLDER = "QCODES_PARITY_RACK_FOLDER"
HOLD = """
    readout = load_station(sys.argv[1]).readout
    with readout.hold("the night's sweep"):
        ready()
"""


@pytest.fixture(autouse=True)
def claims(tmp_path, monkeypatch):
    monkeypatch.setenv(FOLDER, str(tmp_path / "claims"))
    return tmp_path / "claims"


def copy_of(station_file, *replacements):
    text = station_file.read_text(encoding="utf-8")
    for old, new in replacements:
        text = text.replace(old, new)
    copy = station_file.with_stem("my own copy")
    copy.write_text(text, encoding="utf-8")
    return copy


@pytest.mark.slow
def test_a_second_program_is_refused_and_told_who_and_since_when(rack, station_file, cli, tmp_path):
    loaded_before = load_station(station_file).readout
    respelt = copy_of(
        station_file, ("TCPIP0::127.0.0.1", "TCPIP::LocalHost"), ("_source", "_generator")
    )
    rough_calibration(settings={"flux1.bias": -0.5}).save(tmp_path / "calibration.json")
    began = datetime.now().replace(microsecond=0)
    with other_program(tmp_path, HOLD, station_file) as owner:
        heard = heard_by(rack)
        track = ("--calibration", tmp_path / "calibration.json", "--duration", "1ms", "-o")
        for command in (
            ("track", respelt, *track, tmp_path / "run.h5"),
            ("check", respelt),
            ("calibrate", station_file, "-o", tmp_path / "new.json"),
        ):
            status, out = cli(*command)
            assert (status, heard) == (1, [])
        for expected in ("other_program.py", getpass.getuser(), "the night's sweep"):
            assert expected in out["error"]
        assert f"process {owner.own_pid}" in out["error"]
        since = datetime.fromisoformat(re.search(r"since (\S+ \S+)", out["error"])[1])
        assert began <= since <= datetime.now()

        for action in (
            lambda: loaded_before.flux1.bias(0.1),
            lambda: loaded_before.pump12.output(False),
            lambda: loaded_before.pump23.power(-30),
            lambda: loaded_before.restore({"flux3.bias": 0.0}),
            loaded_before.recover,
        ):
            with pytest.raises(AcquisitionError, match="in use by"):
                action()
        assert len(loaded_before.make_safe()) == 2
        assert [check.name for check in check_station(loaded_before).failures] == ["rack"]
        assert heard == []

        owner.kill()
        owner.wait()
        loaded_before.flux1.bias(0.1)  # a killed owner leaves no lock
    assert rack.chip.controls.bias[0] == 0.1


@pytest.mark.slow
def test_a_second_command_leaves_a_live_run_alone(rack, station_file, tmp_path):
    readout = load_station(station_file).readout
    has_ended = threading.Event()  # the run waits for it, to leave the processor to the other
    options = {"test_levels": False, "on_events": lambda *_: has_ended.wait()}
    experiment = TrackingExperiment(readout, rough_calibration(), "bayesian", **options)
    rough_calibration(settings={"flux1.bias": -0.5}).save(tmp_path / "other.json")
    command = [sys.executable, "-m", "qcodes_parity", "track", copy_of(station_file), "--json"]
    command += ["--calibration", tmp_path / "other.json", "--duration", "1ms"]
    experiment.start(None, tmp_path / "run.h5")
    try:
        second = subprocess.run([*command, "-o", tmp_path / "second.h5"], capture_output=True)
        sent = [write for name in ("flux1", "pump12") for write in rack.servers[name].writes]
    finally:
        has_ended.set()
        run = experiment.stop()
    assert sent == []
    assert f"process {os.getpid()}" in json.loads(second.stdout)["error"]
    assert (second.returncode, run.status, len(run.changes)) == (1, "complete", 0)


@pytest.mark.slow
def test_an_instrument_is_known_by_its_serial_number_and_another_rack_is_free(
    rack, station_file, tmp_path
):
    with contextlib.ExitStack() as stack:
        other_rack = stack.enter_context(RehearsalRack())
        other_file = tmp_path / "other rack.yaml"
        other_file.write_text(other_rack.station_yaml(), encoding="utf-8")
        tunnel = stack.enter_context(contextlib.closing(Relay(rack.servers["flux3"])))
        tunnelled = copy_of(other_file, (other_rack.servers["flux1"].address, tunnel.address))
        stack.enter_context(other_program(tmp_path, HOLD, station_file))

        load_station(other_file).readout.flux1.bias(0.1)
        with pytest.raises(AcquisitionError, match="has had flux_source1 since"):
            load_station(tunnelled).readout.flux1.bias(0.1)
    assert (other_rack.chip.controls.bias[0], rack.servers["flux3"].writes) == (0.1, [])


DAC_DRIVER = """
from qcodes.instrument import VisaInstrument

class Dac(VisaInstrument):
    def __init__(self, name, address):
        super().__init__(name, address, terminator="\\n", visalib="@py", device_clear=False)
        for n in range(1, 5):
            commands = {"get_cmd": f"V{n}?", "set_cmd": f"V{n} {{}}"}
            self.add_parameter(f"dac{n}", unit="V", get_parser=float, **commands)
"""


@pytest.mark.slow
def test_two_racks_may_share_a_source_but_no_channel_of_it(tmp_path):
    volts = dict.fromkeys(range(1, 5), 0.0)
    commands = {f"V{n}?": lambda _, n=n: volts[n] for n in volts}
    commands |= {f"V{n}": lambda level, n=n: volts.update({n: float(level)}) for n in volts}
    (tmp_path / "shared_dac.py").write_text(DAC_DRIVER, encoding="utf-8")

    def station_with(first, third, **more):
        config = YAML(typ="safe").load(ROOT / "drivers" / "simulator.yaml")
        entries = config["instruments"]
        entries["chip"]["init"] = {"device": "ideal"}
        entries["dac"] = {"type": "shared_dac.Dac", "address": server.address, **more}
        entries["readout"]["init"]["flux1"]["level"] = f"dac.dac{first}"
        entries["readout"]["init"]["flux3"]["level"] = f"dac.dac{third}"
        YAML().dump(config, tmp_path / f"{first}{third}.yaml")
        return tmp_path / f"{first}{third}.yaml"

    with ScpiServer(commands, threading.Lock()) as server, contextlib.ExitStack() as stack:
        stack.callback(server.shutdown)
        stack.enter_context(other_program(tmp_path, HOLD, station_with(1, 2)))
        load_station(station_with(3, 4)).readout.flux1.bias(0.1)
        with pytest.raises(AcquisitionError, match="has had dac since"):
            load_station(station_with(3, 2)).readout.flux3.bias(0.2)
        with pytest.raises(AcquisitionError, match="has had dac since"):
            load_station(station_with(3, 4, parameters={"dac1": {"initial_value": 0.5}}))
    assert volts == {1: 0, 2: 0, 3: 0.1, 4: 0}


@pytest.mark.slow
@pytest.mark.skipif(
    sys.platform == "win32" or os.geteuid() != 0, reason="only root can become another user"
)
def test_another_account_is_kept_out_and_keeps_others_out(
    rack, station_file, monkeypatch, tmp_path
):
    as_nobody = """
        readout = load_station(sys.argv[1]).readout
        os.umask(0o077)
        os.setuid(65534)
        ready()
        try:
            readout.flux1.bias(0.1)
        except RuntimeError as refusal:
            print(refusal, flush=True)
        sys.stdin.readline()
        with readout.hold("a guest's sweep"):
            ready()
    """
    readout, usual_umask = load_station(station_file).readout, os.umask(0o077)
    with tempfile.TemporaryDirectory() as common, contextlib.ExitStack() as stack:
        stack.callback(os.umask, usual_umask)
        Path(common).chmod(0o755)
        monkeypatch.setenv(FOLDER, str(Path(common, "claims")))
        guest = stack.enter_context(other_program(tmp_path, as_nobody, station_file))
        with readout.hold("my sweep"):
            print(file=guest.stdin, flush=True)
            answer = threading.Timer(60, guest.kill)  # a guest that is let in prints nothing
            answer.start()
            stack.callback(answer.cancel)
            assert "for my sweep" in guest.stdout.readline()
        print(file=guest.stdin, flush=True)
        assert guest.stdout.readline().startswith("ready")
        with pytest.raises(AcquisitionError, match="for a guest's sweep"):
            readout.flux1.bias(0.1)
    assert rack.servers["flux1"].writes == []


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="Windows cannot fork")
def test_a_forked_child_neither_keeps_nor_shares_nor_ends_the_claim(rack, station_file, tmp_path):
    forking = """
        readout = load_station(sys.argv[1]).readout
        with readout.hold("a sweep with a pool"):
            readout.flux1.bias(0.2)
            if os.fork() == 0:
                try:
                    readout.flux1.bias(0.1)
                except RuntimeError as refusal:
                    print(refusal, flush=True)
                readout.close()
                ready()  # the worker lives on until its pipe is closed
                os._exit(0)
            os.wait()
    """
    readout = load_station(station_file).readout
    with other_program(tmp_path, forking, station_file) as parent:
        assert f"process {parent.pid}" in parent.said
        with pytest.raises(AcquisitionError, match="for a sweep with a pool"):
            readout.flux1.bias(0.3)
        parent.kill()
        parent.wait()
        os.kill(parent.own_pid, 0)  # raises unless the child is still there
        readout.flux1.bias(0.3)
    assert rack.chip.controls.bias[0] == 0.3


def test_a_second_readout_in_one_process_is_refused_too(station, calibration, tmp_path):
    second = rebuilt(station.readout)
    with station.readout.hold():
        second.flux1.bias(station.readout.flux1.bias())  # one thread cannot get in its own way
    experiment = TrackingExperiment(station.readout, calibration, "boxcar")
    experiment.start(None, tmp_path / "run.h5")
    try:
        for action in (lambda: second.flux1.bias(0.1), second.hold().__enter__):
            with pytest.raises(AcquisitionError, match="readout is in the middle of a run"):
                action()
    finally:
        run = experiment.stop()
    assert len(run.changes) == 0
    second.flux1.bias(0.1)


def test_simulated_instruments_leave_no_claim(station, claims, tmp_path):
    yoko = {"type": "qcodes.instrument_drivers.yokogawa.YokogawaGS200", "address": "GPIB::1::INSTR"}
    yoko["init"] = {"pyvisa_sim_file": "Yokogawa_GS200.yaml"}
    YAML().dump({"instruments": {"yoko": yoko}}, tmp_path / "sim.yaml")
    simulated = load_station(tmp_path / "sim.yaml").yoko
    for readout in (station.readout, rebuilt(station.readout, flux3={"level": simulated.voltage})):
        with readout.hold() as hold:
            hold.switch_pumps_on()
            readout.flux1.bias(0.1)
    assert not claims.exists()


def test_nothing_is_left_in_the_folder_after_use(rack, station_file, claims):
    station = load_station(station_file)
    station.readout.flux1.bias(0.1)
    with pytest.raises(ZeroDivisionError), station.readout.hold():
        station.readout.flux1.bias(0.2)
        assert len(list(claims.glob("*.json"))) == 1
        _ = 1 / 0
    close_station(station)
    assert [path.name for path in claims.iterdir()] == ["turn.lock"]


def test_without_a_usable_folder_nothing_moves_but_pumps_go_off(rack, station_file, claims):
    (claims / "turn.lock").mkdir(parents=True)  # which not even root can open
    readout = load_station(station_file).readout
    with pytest.raises(OSError, match=FOLDER):
        readout.flux1.bias(0.1)
    assert readout.make_safe() == []
    assert (rack.servers["flux1"].writes, rack.chip.controls.output) == ([], [False, False])
