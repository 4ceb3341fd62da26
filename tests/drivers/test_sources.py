"""Sources that answer late, round, clip, ignore or are bound wrongly or are moved by others."""

import itertools
import signal
import time
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyvisa import VisaIOError
from qcodes.instrument import Instrument
from qcodes.instrument_drivers.Keysight import KeysightN5183B
from qcodes.parameters import DelegateParameter, Parameter

from qcodes_parity.drivers import InfiniiumDigitizer, Shot, load_station
from qcodes_parity.errors import AcquisitionError
from qcodes_parity.sim_backend import simulated_station
from support.prepared import rebuilt
from support.racks import VISA, after_each_command, levels

pytestmark = pytest.mark.windows


@pytest.fixture
def bench(rack, station_file):
    rack.chip.controls.bias[0] = 0.1
    return load_station(station_file)


def assert_ramped(rack, start, stop):
    written = levels(rack)
    assert written[-1] == stop
    assert abs(np.diff([start, *written])).max() <= 0.02
    assert min(start, stop) <= min(written) <= max(written) <= max(start, stop)


def time_out(instrument, server, header, query):
    server.late[header] = 0.5
    with instrument.timeout.set_to(0.1), pytest.raises(VisaIOError):
        query()


@pytest.mark.parametrize("pause", [0, 0.6], ids=["still on its way", "waiting"])
@pytest.mark.parametrize("asker", ["readout", "laboratory"])
def test_a_late_answer_is_not_taken_for_the_bias(rack, bench, asker, pause):
    source, flux = bench.flux_source1, bench.readout.flux1
    query = flux.output if asker == "readout" else source.output
    time_out(source, rack.servers["flux1"], "OUTPUT?", query)
    time.sleep(pause)
    flux.bias(0.12)
    assert_ramped(rack, 0.1, 0.12)
    assert (source.voltage(), source.output()) == (0.12, "on")


def test_two_ctrl_cs_in_a_query(rack, bench, monkeypatch):
    def interrupted_twice():
        signal.raise_signal(signal.SIGINT)  # QCoDeS puts the first one off
        signal.raise_signal(signal.SIGINT)

    for _ in range(3):  # three answers of 1, which agree with each other
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(bench.flux_source1.visa_handle, "read", interrupted_twice)
            bench.flux_source1.output()
    bench.readout.flux1.bias(0.12)
    assert_ramped(rack, 0.1, 0.12)


def test_a_late_answer_to_the_question_that_tests_the_connection(rack, bench):
    time_out(bench.flux_source1, rack.servers["flux1"], "*IDN?", bench.readout.flux1.bias)
    assert bench.readout.flux1.bias() == 0.1
    assert bench.flux_source1.output() == "on"


@pytest.mark.slow
def test_a_source_that_never_gave_its_name(rack, bench):
    bench.flux_source1.IDN.cache.set(None)
    time_out(bench.flux_source1, rack.servers["flux1"], "OUTPUT?", bench.flux_source1.output)
    bench.flux_source1.timeout(1)
    bench.readout.flux1.bias(0.12)
    assert_ramped(rack, 0.1, 0.12)


@pytest.mark.parametrize("stale", [[1.0], [1.0] * 5, [0.5, 0.5], [0.1, 0.7]])
def test_late_answers_of_a_source_with_no_connection_to_clear(readout, stale):
    answers, written = list(stale), [0.1]

    def read():
        answers.append(written[-1])
        return answers.pop(0)

    source = Parameter("source", unit="V", get_cmd=read, set_cmd=written.append)
    rebuilt(readout, flux1={"level": source}).flux1.bias(0.12)
    assert 0.1 <= min(written) < max(written) == 0.12


def test_a_source_that_wakes_up_outside_the_limits_is_ramped_in(rack, bench):
    rack.chip.controls.bias[0] = 0.9
    bench.readout.flux1.bias(0.7)
    assert_ramped(rack, 0.9, 0.7)


def test_readings_that_never_agree_move_nothing(readout, rng, monkeypatch):
    monkeypatch.setattr("qcodes_parity.drivers.flux._SETTLE_TIMEOUT", 0.01)
    written, readings = [], iter(np.cumsum(rng.uniform(0.01, 0.02, 10**6)) % 0.5)
    source = Parameter("source", unit="V", get_cmd=lambda: next(readings), set_cmd=written.append)
    with pytest.raises(AcquisitionError, match="keep changing"):
        rebuilt(readout, flux1={"level": source}).flux1.bias(0.12)
    assert written == []


def test_a_late_answer_of_a_pump(rack, bench):
    time_out(bench.pump_source12, rack.servers["pump12"], "OUTP:STAT?", bench.pump_source12.status)
    bench.readout.pump12.frequency(6.3e9)
    assert (bench.readout.pump12.power(), bench.pump_source12.frequency()) == (-20, 6.3e9)


@pytest.mark.slow
@pytest.mark.parametrize("header", ["WAV:DATA?", "ACQ:SRAT?"])
def test_the_oscilloscope_after_a_transfer_that_was_cut_short(rack, bench, header):
    bench.digitizer.close()
    scope = InfiniiumDigitizer("digitizer", rack.servers["scope"].address, **VISA)
    shots = [Shot(0, 4e-6)]
    before = bench.readout.run_shots(shots, 200).signal
    rack.servers["scope"].late[header] = 1.5
    with scope.timeout.set_to(1), pytest.raises(VisaIOError):
        bench.readout.run_shots(shots, 200)
    after = bench.readout.run_shots(shots, 200).signal
    error = before.mean(axis=2).std(axis=0) * np.sqrt(2 / 200)
    assert np.all(abs(after.mean(axis=(0, 2)) - before.mean(axis=(0, 2))) < 4 * error)


class Dac:
    """16 bits over +/-10 V. It logs each output with its time."""

    LSB = 20 / 2**16

    def __init__(self, rounding=round):
        self.outputs, self.times, self._rounding = [0.0], [-np.inf], rounding
        self.level = Parameter("dac", unit="V", get_cmd=lambda: self.outputs[-1], set_cmd=self._set)

    def _set(self, volts):
        self.outputs.append(self._rounding(volts / self.LSB) * self.LSB)
        self.times.append(time.perf_counter())


@pytest.mark.slow
@pytest.mark.parametrize("rounding", [round, np.floor])
@given(targets=st.lists(st.floats(-0.5, 0.5, width=32), min_size=1, max_size=3))
def test_a_coarse_source_is_ramped_within_its_step(rounding, targets):
    dac = Dac(rounding)
    role = {"level": dac.level, "limits": (-0.5, 0.5), "step": 0.02, "rate": 1e4}
    readout = rebuilt(simulated_station().readout, flux1=role)
    for target in targets:
        readout.flux1.bias(np.float32(target))
        assert readout.flux1.bias.cache.get(get_if_invalid=False) == dac.outputs[-1]
        readout.require_settings({"flux1.bias": target})
    assert abs(np.diff(dac.outputs)).max(initial=0) <= 0.02
    Instrument.close_all()


def test_a_stated_resolution_and_a_float32_at_the_limit(readout, monkeypatch):
    monkeypatch.setattr("qcodes_parity.drivers.flux._SETTLE_TIMEOUT", 0.01)
    role = {"level": Dac().level, "limits": (-0.01, 0.01)}
    with pytest.raises(AcquisitionError, match="`resolution`"):
        rebuilt(readout, flux1=role).flux1.bias(0.00107)
    rebuilt(readout, flux1=role | {"resolution": Dac.LSB}).flux1.bias(0.00107)
    readout.flux1.bias(np.float32(0.8))
    assert readout.flux1.bias() == 0.8


def test_no_step_comes_sooner_than_the_rate_allows(readout):
    dac = Dac()
    flux = rebuilt(readout, flux1={"level": dac.level, "rate": 2}).flux1
    for target in (0.1, 0.11, 0.0):
        flux.bias(target)
    assert len(dac.outputs) > 10
    assert np.all(abs(np.diff(dac.outputs)) <= 2 * np.diff(dac.times))


def test_a_sweep_beyond_the_present_range_is_refused_whole(rack, bench):
    wide = rebuilt(bench.readout, flux1={"limits": (-3, 3)}).flux1
    for action in (lambda: wide.sweep(0, 1.1, 12), lambda: wide.bias(-1.1)):
        with pytest.raises(ValueError, match="beyond the present range of flux_source1"):
            action()
    divided = DelegateParameter("divided", source=bench.flux_source1.voltage, scale=10)
    with pytest.raises(ValueError, match="beyond the present range"):
        rebuilt(bench.readout, flux1={"level": divided}).flux1.bias(0.2)
    assert levels(rack) == []


def knob(initial, takes):
    """A source's parameter that makes `takes(asked, now)` of what it is set to."""
    now = [initial]
    return Parameter(
        "knob", get_cmd=lambda: now[-1], set_cmd=lambda asked: now.append(takes(asked, now[-1]))
    )


@pytest.mark.parametrize(
    ("name", "initial", "asked", "takes", "left"),
    [
        ("frequency", 6e9, 6.4e9, lambda asked, now: now, 6e9),
        ("power", -20, -31, lambda asked, now: max(asked, -30), -30),
        ("phase", 10, 200, lambda asked, now: now, 10),
    ],
)
def test_a_pump_that_ignores_or_clips_a_setting(readout, name, initial, asked, takes, left):
    pump = rebuilt(readout, pump12={name: knob(initial, takes)}).pump12
    with pytest.raises(AcquisitionError, match=f"was set to .* but reads {left:.10g}"):
        pump.parameters[name].set(asked)
    assert pump.snapshot(update=False)["parameters"][name]["value"] == left


def test_a_pump_that_rounds_is_recorded_as_it_is_and_kept_below_its_limit(readout):
    power = knob(-20, lambda asked, now: round(2 * asked) / 2)
    pump = rebuilt(readout, pump12={"power": power, "max_power": -10.1}).pump12
    pump.power(-15.2)
    assert pump.snapshot(update=False)["parameters"]["power"]["value"] == -15
    with pytest.raises(AcquisitionError, match="above max_power"):
        pump.power(-10.1)
    assert not pump.output()


def test_a_pump_that_takes_its_setting_only_by_the_last_reading(readout):
    readings = iter([-20, -20, -20, -25])
    power = Parameter("power", get_cmd=lambda: next(readings), set_cmd=lambda _: None)
    pump = rebuilt(readout, pump12={"power": power}).pump12
    pump.power(-25)
    assert pump.power.cache.get() == -25


def test_a_negative_phase_in_radians(rack, bench):
    generator = KeysightN5183B("generator", rack.servers["n5183b_12"].address, **VISA)
    role = {"phase": generator.phase_offset, "phase_unit": "radians"}
    for degrees in (-40, 320):
        rebuilt(bench.readout, pump12=role).pump12.phase(degrees)
    assert rack.servers["n5183b_12"].writes == ["SOUR:PHAS -0.70"] * 2


@pytest.mark.parametrize(("low", "high"), [(0, 360), (-180, 180)])
@pytest.mark.parametrize("degrees", [-40, 320])
def test_a_phase_for_a_source_that_does_not_say_how_it_counts(readout, low, high, degrees):
    phase = knob(0, lambda asked, now: asked if low <= asked <= high else now)
    rebuilt(readout, pump12={"phase": phase}).pump12.phase(degrees)
    assert phase() % 360 == 320


def turn_the_knob(rack, after, by):
    """Someone moves flux 1 just after its `after`-th write. Gives the true size of each write."""
    controls, sizes, last = rack.chip.controls, [], [rack.chip.controls.bias[0]]

    def watch(command):
        if command.startswith(":SOUR:LEV "):
            sizes.append(abs(controls.bias[0] - last[-1]))
            controls.bias[0] += by * (len(sizes) == after)
            last.append(controls.bias[0])

    after_each_command(rack.servers["flux1"], watch)
    return sizes


@pytest.mark.parametrize("by", [-0.6, 0.1, -0.03])
@pytest.mark.parametrize("after", [3, 11, 15], ids=["in a ramp", "at its end", "in the ramp back"])
def test_a_source_that_someone_else_moves_is_left_where_it_is(rack, bench, after, by):
    sizes = turn_the_knob(rack, after, by)
    with pytest.raises((AcquisitionError, ZeroDivisionError)) as caught, bench.readout.hold():
        bench.readout.flux3.bias(0.0)
        bench.readout.flux1.bias(0.3)
        _ = 1 / 0
    assert (len(sizes), max(sizes) <= 0.02) == (after, True)
    (note,) = caught.value.__notes__
    assert note.startswith("flux1.bias could not be put back to 0.1 V")
    assert "someone else has moved it" in note
    assert rack.chip.controls.bias[1] != 0

    assert bench.readout.recover().passed
    assert (rack.chip.controls.bias[0], max(sizes) <= 0.02) == (0.1, True)


def test_a_move_while_the_gs200_is_asked_its_range_is_seen_too(rack, bench):
    def turn(command):
        if "RANG?" in command and len(levels(rack)) == 2:
            rack.chip.controls.bias[0] = -0.5

    after_each_command(rack.servers["flux1"], turn)
    with pytest.raises(AcquisitionError, match="is at -500 mV"):
        bench.readout.flux1.bias(0.3)
    assert len(levels(rack)) == 2


def test_between_the_ramps_of_a_hold_only_this_program_may_move_a_source(rack, bench):
    flux = bench.readout.flux1
    with bench.readout.hold():
        flux.bias(0.12)
        bench.flux_source1.voltage(0.13)
        flux.bias(0.14)
        rack.chip.controls.bias[0] = 0.5
        assert flux.bias() == 0.5
        with pytest.raises(AcquisitionError, match="had left it at 140 mV"):
            flux.bias(0.16)
        rack.servers["flux1"].writes.clear()
        flux.bias(0.16)  # whoever has been told, and asks again, means it
    assert_ramped(rack, 0.5, 0.16)


@pytest.mark.slow
@given(st.integers(0, 40), st.floats(-0.3, 0.3), st.sampled_from([0, 1e-3]))
def test_no_move_by_someone_else_makes_a_ramp_jump(when, by, grid):
    """The source may round to a grid that the readout was not told of."""
    level, readings, jumps = [0.0], itertools.count(), []

    def read():
        level[0] += by * (next(readings) == when)
        return level[0]

    def write(asked):
        taken = round(asked / grid) * grid if grid else asked
        jumps.append(abs(taken - level[0]))
        level[0] = taken

    source = Parameter("source", unit="V", get_cmd=read, set_cmd=write)
    with mock.patch("qcodes_parity.drivers.flux._SETTLE_TIMEOUT", 0.01):
        flux = rebuilt(simulated_station().readout, flux1={"level": source}).flux1
    try:
        flux.bias(0.25)
        assert level[0] == pytest.approx(0.25, abs=flux.tolerance)
    except AcquisitionError:
        assert abs(by) > flux.tolerance / 2
    assert max(jumps, default=0) <= 0.02 + flux.tolerance + grid / 2
    Instrument.close_all()
