"""The Qblox driver on a cluster that others use too, and that complains.

`.ci/qblox` runs this file again with the release of qblox-instruments that users get.
"""

import contextlib
import os
import signal
import socket
from importlib.metadata import version

import numpy as np
import pytest
from ruamel.yaml import YAML

from qcodes_parity.drivers import QbloxController, Shot
from qcodes_parity.drivers.sequencers.qblox_cluster import Runner
from qcodes_parity.drivers.sequencers.qblox_link import Link
from qcodes_parity.drivers.sequencers.qblox_tasks import Port
from qcodes_parity.errors import AcquisitionError, ClippingError
from qcodes_parity.feedback import ThresholdController, q1asm
from qcodes_parity.feedback.controllers import code_space
from qcodes_parity.feedback.qblox_threshold import (
    EVENTS,
    STOP_SENDING,
    SUMS,
    QbloxThreshold,
    Timing,
)
from qcodes_parity.sim_backend import DeviceModel, simulated_station
from support import ROOT

pytestmark = pytest.mark.slow  # for the vendor's packages to load

RELEASE = version("qblox-instruments")
needs_newest = pytest.mark.skipif(
    RELEASE.startswith("1.1."),
    reason="needs qblox-instruments 1.4, whose assembler needs glibc 2.38; .ci/qblox sets that up",
)

SURE = {"decay": 0, "excitation": 0, "preparation_error": 0, "readout_error": 0}
STEADY = {"preset": "measured", **dict.fromkeys(("qubit1", "qubit2", "qubit3"), SURE)}
EXCITED = Shot(0b111, 1.2e-6, readout=True)


@pytest.fixture
def station(tmp_path):
    assert os.environ.get("QCODES_PARITY_QBLOX_RELEASE", RELEASE) == RELEASE
    YAML().dump(STEADY, tmp_path / "steady.yaml")
    return simulated_station(f"qblox:{tmp_path / 'steady.yaml'}")


def play(station, shot=EXCITED, repetitions=5):
    return station.readout.run_shots([shot], repetitions)


def plays_as_it_should(station):
    """Whether each pi pulse works, and both tones arrive."""
    readouts = play(station).readouts
    chances = station.cluster.wiring.played.flip_chances
    return (chances > 0.99).all() and np.median(readouts) == 7 and all(pumps_of(station))


def pumps_of(station):
    return station.chip.model.controls.output


def commands_of(station, slot):
    """The dummy module's table of commands, in which a test can change what one does."""
    return station.cluster._transport._modules[str(slot)]._cmds


def is_silent(station):
    """Asked of the modules themselves, and not of the vendor's driver."""
    named = {2: (0, 1), 4: (0,), 6: range(5)}
    dummies = station.cluster.dummies
    return not any(
        dummies[slot].reaches(index, 0)
        or dummies[slot].reaches(index, 1)
        or dummies[slot].configuration(index)["seq_proc"]["sync_en"]
        for slot, indices in named.items()
        for index in indices
    )


@contextlib.contextmanager
def as_another_program(cluster):
    """What is done within the block leaves no trace in this process's caches."""
    modules = [cluster.submodules[f"module{slot}"] for slot in cluster.dummies]
    parts = [cluster, *modules, *(each for module in modules for each in module.sequencers)]
    caches = [parameter.cache for part in parts for parameter in part.parameters.values()]
    held = [(cache, dict(vars(cache))) for cache in caches]
    yield
    for cache, state in held:
        vars(cache).update(state)


def send_own_waveform(cluster):
    loud = {name: {"index": k, "data": [0.9] * 40} for k, name in enumerate("IQ")}
    cluster.module2.sequencer0.update_sequence(erase_existing=True, waveforms=loud)


def retune(cluster):
    cluster.module2.out1_lo_freq(7e9)
    cluster.module6.out0_in0_lo_en(False)
    cluster.module4.sequencer0.nco_freq(-3e8)
    cluster.module2.sequencer0.upsample_rate_awg_path0(1)


def leave_a_small_gain(cluster):
    program = q1asm.periodic_program([q1asm.retuning(0, 0, 0.1)], 100, 1, 0)
    sequencer = cluster.module2.sequencer0
    sequencer.update_sequence(program=program)
    sequencer.arm_sequencer()
    sequencer.start_sequencer()


MEDDLING = {
    "waveform": send_own_waveform,
    "reset": lambda cluster: cluster.reset(),
    "disconnect": lambda cluster: cluster.module2.disconnect_outputs(),
    "settings": retune,
    "gain": leave_a_small_gain,
}


def test_what_others_did_to_the_cluster_is_undone(station):
    cluster = station.cluster
    play(station)
    for name, meddle in MEDDLING.items():
        with as_another_program(cluster):
            meddle(cluster)
        assert plays_as_it_should(station), f"{name}, by another program"
    with station.readout.hold():
        play(station)
        for name, meddle in MEDDLING.items():
            meddle(cluster)
            assert plays_as_it_should(station), f"{name}, by the script that holds the rack"


@needs_newest
def test_the_vendors_optional_cache_is_not_believed(station):
    cluster = station.cluster
    cluster._init_config_cache(True)
    play(station)
    cluster.dummies[2].reset()
    assert plays_as_it_should(station)


def test_within_a_hold_only_what_changes_is_sent(station):
    cluster = station.cluster
    controller = station.controller
    shot = Shot(0b100, 1.2e-6)
    with station.readout.hold():
        play(station, shot)
        uploads, requests = cluster.uploads, cluster.requests
        play(station, shot)
        # Each of three sequencers takes 9 or 10, each tone 2 more, and the complaints up to 4.
        assert cluster.requests - requests <= 3 * 10 + 2 * 2 + 4
        frequency, amplitude = controller.qubit_tuning(1)
        controller.tune_qubit(1, frequency, amplitude / 2)
        controller.tone12.frequency(6.3e9)
        play(station, shot)
    assert cluster.uploads == uploads
    assert cluster.wiring.played.flip_chances[0] == pytest.approx(0.5, abs=0.01)
    assert station.chip.model.controls.frequency[0] == 6.3e9

    # Even in a new hold, an oscillator that is right is left alone, to keep its phase.
    commands_of(station, 6)["STATus:QUEStionable:FREQuency:LO#"] = lambda *_: pytest.fail("set")
    play(station, shot)


def test_a_sweep_takes_one_program_and_leaves_the_pulse_as_it_was(station):
    cluster = station.cluster
    controller = station.controller
    frequency, amplitude = controller.qubit_tuning(1)
    tunings = [(frequency + 90e6, 0.1), (frequency - 200e6, -0.25), (frequency + 0.25, 0.05)]
    with station.readout.hold():
        play(station, Shot(0b101, 1.2e-6), repetitions=6)
        uploads = cluster.dummies[2].uploads
        controller.load_sweep(Shot(0b101, 1.2e-6), 1, tunings, 2)
        controller.records(6, 4, controller.start)
        assert cluster.dummies[2].uploads == uploads + 1
        played = cluster.wiring.played
        swept, _, (fixed,) = played.drives
        for shot, (burst, tuning) in enumerate(zip(swept, tunings, strict=True)):
            assert burst.carrier == pytest.approx(tuning[0], abs=0.2)
            assert burst.samples[20].real == pytest.approx(tuning[1], rel=2e-3)
            assert burst.starts == pytest.approx(played.triggers[shot::3] - 40e-9, abs=1e-11)
        assert (fixed.carrier, len(fixed.starts)) == (controller.qubit_tuning(3)[0], 6)
        assert controller.qubit_tuning(1) == (frequency, amplitude)
        assert plays_as_it_should(station)


def test_a_program_that_does_not_assemble_is_not_played(station, monkeypatch):
    play(station)
    clock = station.chip.model.clock
    program = q1asm.periodic_program
    monkeypatch.setattr(q1asm, "periodic_program", lambda *a: program(*a).replace("play", "plya"))
    with pytest.raises(AcquisitionError, match="Assembly failed for sequencer 0 of slot 2"):
        play(station)
    assert station.chip.model.clock == clock
    monkeypatch.undo()
    assert plays_as_it_should(station)  # the error does not linger in a queue


def test_a_write_that_is_ignored_is_noticed(station, monkeypatch):
    for slot, command, complaint in [
        (2, "SEQuencer#:CONFiguration", "was set to True, but reads False"),
        (6, "LO#:ENAble", "lo_en was set to True"),
        (4, "SEQuencer#:AWG:WLISt:WAVeform:DATA", "does not hold the waveform I"),
    ]:
        with monkeypatch.context() as patch, pytest.raises(AcquisitionError, match=complaint):
            patch.setitem(commands_of(station, slot), command, lambda *_: None)
            play(station)
    assert station.chip.model.clock == 0


def test_a_modules_bins_are_shared_and_given_back(station):
    station.cluster.dummies[6].most_bins = station.controller._max_bins = 300
    with station.readout.hold():
        play(station, Shot(0, 300e-9, readout=True), repetitions=60)  # 5 bins each
        assert play(station, Shot(0, 148 * 300e-9), repetitions=1).signal.shape[2] == 148
    others = {"theirs": {"index": 0, "num_bins": 4}}
    station.cluster.module6.sequencer5.update_sequence(acquisitions=others)
    with pytest.raises(AcquisitionError, match="No memory for 60 bins"):
        play(station, Shot(0, 300e-9, readout=True), repetitions=60)


def test_bins_may_be_longer_than_any_one_instruction(station):
    sent = []
    integrate = station.cluster.wiring.integrate
    station.cluster.wiring.integrate = lambda *given: sent.append(given[0]) or integrate(*given)
    for seconds in (65.004e-6, 400e-6):
        station.controller._given["bin"] = seconds
        assert play(station, Shot(0, 3 * seconds), repetitions=2).signal.shape == (2, 1, 3, 2)
        assert np.diff(sent[-1][0].starts.reshape(2, 3)) == pytest.approx(seconds, abs=1e-11)


def test_an_overload_is_reported_though_no_mean_shows_it(station):
    chip = station.chip.model
    respond = chip.respond

    def with_a_spike(*arguments):
        codes, states = respond(*arguments)
        codes[0, 0, 0, 0] = chip.code_format.high
        return codes, states

    chip.respond = with_a_spike
    with pytest.raises(ClippingError, match="ACQ_INTEGRATOR_OUT_OF_RANGE"):
        play(station)


def test_a_sequencers_flags_are_heeded(station, monkeypatch):
    commands = commands_of(station, 6)
    module = station.cluster._transport._modules["6"]
    start = commands["SEQuencer#:START"]

    def report(notes, warnings):
        state = f"OKAY;STOPPED;ACQ_BINNING_DONE,{notes};;;"

        def flagged(*arguments):
            start(*arguments)
            module._sequencer_status["4"] = state
            station.cluster.dummies[6].flags[4] = (warnings, [])

        monkeypatch.setitem(commands, "SEQuencer#:START", flagged)

    for notes, warnings, kind, name in [
        ("", ["ACQ BINNING OUT-OF-RANGE"], ClippingError, "ACQ_BINNING_OUT_OF_RANGE"),
        ("", ["OUTPUT OVERFLOW"], AcquisitionError, "OUTPUT_OVERFLOW"),
        ("", ["CLOCK INSTABILITY"], AcquisitionError, "CLOCK_INSTABILITY"),
        ("FORCED STOP,", [], AcquisitionError, "FORCED_STOP"),
    ]:
        report(notes, warnings)
        with pytest.raises(kind, match=f"sequencer 4 of slot 6 reports {name}"):
            play(station)
        assert is_silent(station)
    report("", ["ACQ SCOPE OVERWRITTEN PATH 0"])
    assert plays_as_it_should(station)


def test_the_systems_status_is_heeded(station, monkeypatch):
    transport = station.cluster._transport

    def report(state):
        def answer(*_):
            transport._data_out = state

        monkeypatch.setitem(transport._cmds, "STATus:GENeral:STATE?", answer)

    for state in ("ERROR;PLL UNLOCKED,", "ERROR;SLOT 6 PLL UNLOCKED,", "BOOTING;"):
        report(state)
        with pytest.raises(AcquisitionError, match=r"PLL_UNLOCKED|BOOTING"):
            play(station)
    assert station.chip.model.clock == 0
    for state in ("RESOLVED;PLL UNLOCKED,", "ERROR;SLOT 9 HARDWARE COMPONENT FAILED,"):
        report(state)  # over before we began, or not ours
        play(station)
    with station.readout.hold():
        play(station)
        report("RESOLVED;PLL UNLOCKED,")  # the lock was lost while we played
        with pytest.raises(AcquisitionError, match="PLL_UNLOCKED"):
            play(station)


def test_the_laboratorys_own_settings_are_watched_and_never_set(station, caplog):
    cluster = station.cluster
    cluster.module2.out0_att(20)
    play(station)
    with as_another_program(cluster):
        cluster.module2.out0_att(0)
        cluster.reference_source("internal")
    play(station)
    assert "out0_att has changed from 20 to 0" in caplog.text
    assert "reference_source has changed from 'external' to 'internal'" in caplog.text

    shipped = YAML(typ="safe").load(ROOT / "drivers" / "gs200_qblox.yaml")["instruments"]["qblox"]
    controller = QbloxController("shipped", **shipped["init"])
    controller.load([EXCITED], 1)
    with pytest.raises(AcquisitionError, match="should be on the external one"):
        controller.records(1, 4, controller.start)
    assert cluster.reference_source() == "internal"


@pytest.mark.parametrize("fault", ["Ctrl-C", "time-out"])
def test_a_fault_in_any_kind_of_request_leaves_the_cluster_silent(station, fault):
    """Ctrl-C must not come out of a request, since its answer would be left on the link."""
    cluster = station.cluster
    count = cluster.on_request
    strikes = []
    cut_short = []

    def striking():
        count()
        if cluster.requests in strikes and fault == "time-out":
            raise TimeoutError("timed out")
        if cluster.requests in strikes:
            cut_short.append(True)
            signal.raise_signal(signal.SIGINT)
            cut_short.pop()

    cluster.on_request = striking
    shot = Shot(0b100, 1.2e-6)
    with station.readout.hold():
        play(station, shot)
        before = cluster.requests
        play(station, shot)
        steps = cluster.requests - before
    for step in range(1, steps + 1, 2):
        with station.readout.hold():
            play(station, shot)
            strikes[:] = [cluster.requests + step]
            with pytest.raises(KeyboardInterrupt if fault == "Ctrl-C" else TimeoutError) as raised:
                play(station, shot)
        assert (is_silent(station), cut_short) == (True, []), step
        assert "may sound" not in " ".join(getattr(raised.value, "__notes__", []))
    assert plays_as_it_should(station)


@needs_newest
def test_a_link_that_is_out_of_step_is_opened_again(station, monkeypatch):
    module = station.cluster._transport._modules["6"]
    read = module.readline
    waiting = ["OKAY;RUNNING;;;;"]  # the late answer

    async def one_behind():
        waiting.append(await read())
        return waiting.pop(0)

    monkeypatch.setattr(module, "readline", one_behind)
    monkeypatch.setattr(module, "reconnect", waiting.clear)
    assert plays_as_it_should(station)


@pytest.mark.skipif(not RELEASE.startswith("1.1."), reason="later releases can reconnect")
def test_late_answers_are_read_off_the_socket(station, monkeypatch):
    """The dummy's answers go through a pair of sockets with no address."""
    cluster = station.cluster
    dummy = cluster._transport
    ours, theirs = socket.socketpair()
    theirs.sendall(b"OKAY;RUNNING;;;;\r\n")  # the late answer

    class Slow:
        """Reads one line at a time, as the vendor's does when answers arrive far apart."""

        def __init__(self):
            self._socket = ours

        def write(self, command):
            dummy.write(command)

        def readline(self):
            theirs.sendall(f"{dummy.readline()}\r\n".encode())
            line = b""
            while not line.endswith(b"\n"):
                line += ours.recv(1)
            return line.decode()

    with ours, theirs:
        ours.settimeout(60)
        monkeypatch.setattr(cluster._scpi, "_transport", Slow())
        Link(cluster, [6]).bring_in_step()
        assert cluster.module6.get_sequencer_status(0).state.name == "IDLE"


@needs_newest
def test_the_vendors_assembler_takes_the_feedback_programs(station):
    known = DeviceModel("measured").calibration
    twin = QbloxThreshold.of(ThresholdController(dt=400e-9, latency=1.1e-6), known, 400e-9)
    timing = Timing(400_000, 100, 3, (249_960, None, None), (251_500,) * 3)
    events = q1asm.tone_and_bins((240_000, 300_000), -0.1j, 250_160, 100, 400, kept=False)
    programs = [twin.drive_program(0, code_space("101"), timing, 1)]
    programs.append(twin.listening_program(0, timing, 1))
    programs.append(q1asm.periodic_program(events, 400_000, 3, 2, twin.sender(0, 22), STOP_SENDING))
    module = station.cluster.module6
    for program in programs:
        module.sequencer0.update_sequence(program=program)
        assert module.get_assembler_status(), module.get_assembler_log()


@needs_newest
def test_the_vendors_dummy_takes_the_routes_and_gives_the_registers():
    from qblox_instruments import Cluster, ClusterType

    kinds = {2: ClusterType.CLUSTER_QCM_RF, 6: ClusterType.CLUSTER_QRM_RF}
    cluster = Cluster("plain", dummy_cfg=kinds)
    cluster.module2.sequencer1.set_registers({"R10": 5, "R11": 7})
    drive = Port(slot=2, sequencer=1)
    runner = Runner(reference=None)
    with runner.using(cluster, {drive: False}, has_kept_the_rack=False):
        runner.route(EVENTS, [drive])
        assert runner.registers(drive, SUMS) == [5, 7]
