"""What a killed program leaves is told to the next one, which can put it back."""

import json
import logging
import os
import signal

import numpy as np
import pytest
from qcodes.parameters import DelegateParameter

from qcodes_parity.drivers import close_station, load_station
from qcodes_parity.experiments import check_station
from support.prepared import rebuilt
from support.racks import after_each_command, levels, other_program, rough_calibration

pytestmark = pytest.mark.windows


@pytest.fixture(autouse=True)
def claims(tmp_path, monkeypatch):
    monkeypatch.setenv("QCODES_PARITY_RACK_FOLDER", str(tmp_path / "claims"))
    return tmp_path / "claims"


@pytest.fixture
def controls(rack):
    rack.chip.controls.bias[:] = [0.1, 0.2]
    rack.chip.controls.output[:] = [False, False]
    return rack.chip.controls


def abandon(station_file, **settings):
    """Leave the rack as a killed program does, by closing it in the middle of a hold."""
    station = load_station(station_file)
    hold = station.readout.hold("a flux map").__enter__()
    hold.switch_pumps_on()
    station.readout.restore({key.replace("_", "."): value for key, value in settings.items()})
    close_station(station)


def warnings_in(caplog):
    told = [r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING]
    caplog.clear()
    return told


@pytest.mark.slow
def test_a_kernel_that_is_restarted_while_it_ramps_back(
    rack, controls, station_file, cli, caplog, tmp_path
):
    interrupted_map = """
        station = load_station(sys.argv[1])

        def hang_at_the_fifth(parameter, level, steps=[]):
            steps.append(level)
            if len(steps) == 5:
                ready()

        with station.readout.hold("a flux map") as hold:
            hold.switch_pumps_on()
            station.readout.pump23.power(-30)
            station.readout.flux1.bias(-0.6)
            station.flux_source1.voltage.on_set_callback = hang_at_the_fifth
            raise KeyboardInterrupt
    """
    with other_program(tmp_path, interrupted_map, station_file) as kernel:
        pass
    readout = load_station(station_file).readout
    left = readout.flux1.bias()
    assert -0.55 < left < -0.45
    (told,) = warnings_in(caplog)
    for expected in (f"flux1.bias is at {left * 1e3:.4g} mV", "back to 100 mV", "pump23.power"):
        assert expected in told
    for expected in (f"process {kernel.own_pid}", "a flux map", "qcodes-parity recover"):
        assert expected in told
    assert "flux3" not in told

    checks = {check["name"]: check for check in cli("check", station_file)[1]["checks"]}
    assert (checks["left_behind"]["detail"], controls.bias[0]) == (told, left)

    rack.servers["flux1"].writes.clear()
    assert cli("recover", station_file)[0] == 0
    assert abs(np.diff([left, *levels(rack)])).max() <= 0.02
    assert (controls.bias, controls.power[1]) == ([0.1, 0.2], -20)
    caplog.clear()
    load_station(station_file)
    assert warnings_in(caplog) == []


def test_the_way_back_is_on_the_disk_before_anything_moves(
    rack, controls, station_file, claims, monkeypatch
):
    synced, on_record, sync = [], [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(sync(descriptor)))

    def look(command):
        if not command.endswith("?"):
            records = [json.loads(path.read_bytes()) for path in claims.glob("claim-*.json")]
            values = {key: way["value"] for r in records for key, way in r["put_back"].items()}
            on_record.append((bool(synced), values.get("flux1.bias")))

    readout = load_station(station_file).readout
    after_each_command(rack.servers["flux1"], look)
    with readout.hold():
        readout.flux1.bias(0.15)
    assert on_record == [(True, 0.1)] * 3


def test_pumps_go_off_first_and_the_oldest_value_is_the_right_one(rack, controls, station_file):
    abandon(station_file, flux1_bias=0.3)
    abandon(station_file, flux1_bias=0.5, flux3_bias=0.0)
    readout, pumps = load_station(station_file).readout, []
    after_each_command(
        rack.servers["flux1"],
        lambda command: command.endswith("?") or pumps.append(any(controls.output)),
    )
    assert readout.recover().passed
    assert (controls.bias, any(pumps)) == ([0.1, 0.2], False)
    assert [check.name for check in readout.recover().checks] == ["left_behind"]


def test_what_a_clean_up_could_not_put_back_is_kept_for_later(rack, controls, station_file):
    station = load_station(station_file)
    station.flux_source1.timeout(0.2)
    with pytest.raises(ZeroDivisionError, match="could not be put back"), station.readout.hold():
        station.readout.restore({"flux1.bias": 0.3, "flux3.bias": 0.3})
        rack.servers["flux1"].muted = True
        _ = 1 / 0
    assert [check.name for check in station.readout.recover().failures] == ["flux1.bias"]
    rack.servers["flux1"].muted = False
    assert load_station(station_file).readout.recover().passed
    assert controls.bias == [0.1, 0.2]


@pytest.mark.parametrize("is_given_as_object", [False, True])
def test_a_source_that_is_closed_within_a_hold_stays_on_record(
    controls, station_file, is_given_as_object
):
    station = load_station(station_file)
    source = station.flux_source1
    level = source.voltage if is_given_as_object else "flux_source1.voltage"
    readout = rebuilt(station.readout, flux1={"level": level})
    with pytest.raises(ZeroDivisionError, match="could not be put back"), readout.hold():
        readout.flux1.bias(0.15)
        source.close()
        _ = 1 / 0
    assert load_station(station_file).readout.recover().passed
    assert controls.bias == [0.1, 0.2]


@pytest.mark.parametrize("how", ["set", "calibration", "by hand"])
def test_a_bias_that_is_chosen_anew_or_put_back_by_hand_is_not_reported_again(
    rack, controls, station_file, caplog, how
):
    abandon(station_file, flux1_bias=0.3)
    readout = load_station(station_file).readout
    if how == "set":
        readout.flux1.bias(0.3)
    elif how == "calibration":
        rough_calibration(settings={"flux1.bias": 0.3}).apply_to(readout)
    else:
        controls.bias[0] = 0.1
        load_station(station_file)
    controls.bias[0] = 0.4
    recovered = load_station(station_file).readout.recover()
    assert [check.name for check in recovered.checks] == ["pump12.output", "pump23.output"]
    assert controls.bias[0] == 0.4


def test_work_that_fails_settles_nothing(rack, controls, station_file):
    abandon(station_file, flux1_bias=0.3)
    readout = load_station(station_file).readout
    with pytest.raises(ZeroDivisionError), readout.hold():
        readout.flux1.bias(0.4)
        _ = 1 / 0
    readout.recover()
    assert controls.bias[0] == 0.1


def test_an_interrupted_recovery_can_be_done_again(rack, controls, station_file):
    abandon(station_file, flux1_bias=0.3, flux3_bias=0.4)
    station = load_station(station_file)

    def ctrl_c(*_):
        station.flux_source3.voltage.on_set_callback = None
        signal.raise_signal(signal.SIGINT)

    station.flux_source3.voltage.on_set_callback = ctrl_c
    with pytest.raises(KeyboardInterrupt), station.readout.hold("a command"):
        station.readout.recover()
    assert station.readout.recover().passed
    assert controls.bias == [0.1, 0.2]


def test_a_readout_built_in_python_is_told_once_and_knows_a_source_in_any_role(
    rack, controls, station_file, caplog
):
    abandon(station_file, flux1_bias=0.3)
    station = load_station(station_file)
    swapped = rebuilt(
        station.readout,
        flux1={"level": "flux_source3.voltage"},
        flux3={"level": "flux_source1.output_level"},
    )
    caplog.clear()
    for _ in range(2):
        with swapped.hold():
            pass
    (told,) = warnings_in(caplog)
    assert "flux3.bias is at 300 mV" in told
    swapped.recover()
    assert controls.bias == [0.1, 0.2]


def test_a_value_is_not_put_back_through_another_scale(rack, controls, station_file):
    abandon(station_file, flux1_bias=0.3)
    station = load_station(station_file)
    divided = DelegateParameter("divided", source=station.flux_source1.voltage, scale=5)
    (failure,) = rebuilt(station.readout, flux1={"level": divided}).recover().failures
    assert ("recover with that file" in failure.detail, controls.bias[0]) == (True, 0.3)


@pytest.mark.slow
def test_a_damaged_record_is_reported_and_blocks_nothing(rack, station_file, claims, caplog):
    claims.mkdir()
    (claims / "claim-1.json").write_text('{"holder": {"prog', encoding="utf-8")
    (claims / "claim-2.json").touch()
    readout = load_station(station_file).readout
    assert "left_behind" not in [check.name for check in check_station(readout).checks]
    assert "claim-1.json cannot be read" in caplog.text
    assert not (claims / "claim-2.json").exists()
