"""Roles and their safety, on the stock drivers and the rehearsal rack."""

import numpy as np
import pytest
from qcodes.parameters import Parameter

from qcodes_parity.drivers import Shot, find_readout, load_station
from qcodes_parity.errors import AcquisitionError
from qcodes_parity.experiments import check_station
from qcodes_parity.sim_backend import RehearsalRack, simulated_station
from support.prepared import rebuilt
from support.racks import levels


def test_connecting_twice_changes_no_output(rack, station_file):
    first = load_station(station_file)
    second = load_station(station_file)
    assert find_readout(second).settings()["flux1.bias"] == pytest.approx(
        rack.chip.controls.bias[0], abs=1e-6
    )
    assert first.components["readout"] is not second.readout
    assert not any(server.writes for server in rack.servers.values())


def test_flux_ramps_from_a_fresh_reading(rack, station_file):
    flux = load_station(station_file).readout.flux1
    flux.bias()
    rack.chip.controls.bias[0] = -0.5  # someone turned the knob
    flux.bias(0.3)
    assert abs(np.diff([-0.5, *levels(rack)])).max() <= 0.02 + 1e-6
    assert levels(rack)[-1] == 0.3
    assert flux.ramp_time >= 0.8 / 50


def test_limits_hold_even_when_a_station_file_replaces_the_validators(rack, station_file):
    wide = "    parameters: {flux1.bias: {limits: [-9, 9]}, pump12.power: {limits: [-99, 99]}}\n"
    station_file.write_text(rack.station_yaml() + wide, encoding="utf-8")
    readout = load_station(station_file).readout
    for action, cause in (
        (lambda: readout.flux1.bias(0.9), "outside the limits"),
        (lambda: readout.flux1.bias(np.nan), "nan|NaN"),
        (lambda: readout.flux1.sweep(0, 0.81, 11), "outside the limits"),
        (lambda: readout.pump12.power(0), "above max_power"),
        (lambda: readout.restore({"flux1.bias": 0.5, "pump23.power": 5}), "above max_power"),
    ):
        with pytest.raises(ValueError, match=cause):
            action()
    rack.chip.controls.power[0], rack.chip.controls.output[0] = 10, False
    with pytest.raises(ValueError, match="above max_power"):
        readout.pump12.output(True)
    assert not any(server.writes for server in rack.servers.values())


def test_a_slewing_source_is_waited_for_and_a_stuck_one_reported(readout, monkeypatch):
    now = {"level": 0.0, "target": 0.0, "slew": 0.05}

    def read():
        now["level"] += np.clip(now["target"] - now["level"], -now["slew"], now["slew"])
        return now["level"]

    source = Parameter("source", unit="V", get_cmd=read, set_cmd=lambda v: now.update(target=v))
    flux = rebuilt(readout, flux1={"level": source}).flux1
    flux.bias(0.5)
    assert now["level"] == pytest.approx(0.5)
    now["slew"] = 0
    monkeypatch.setattr("qcodes_parity.drivers.flux._SETTLE_TIMEOUT", 0.05)
    with pytest.raises(AcquisitionError, match=r"stays at 0\.5"):
        flux.bias(0.4)


def test_switch_words_units_and_phase_conventions(readout):
    from qcodes.validators import Enum, Numbers

    switch = Parameter("switch", set_cmd=None, vals=Enum("ON", "OFF"), initial_value="OFF")
    phase = Parameter("phase", set_cmd=None, vals=Numbers(-np.pi, np.pi), initial_value=0)
    current = Parameter("current", unit="I", set_cmd=None, initial_value=0)
    words = {"output": switch, "on_value": "ON", "off_value": "OFF"}
    pump = rebuilt(readout, pump12=words | {"phase": phase, "phase_unit": "radians"}).pump12
    assert pump.output() is False
    pump.output(True)
    pump.phase(270)
    assert (switch(), phase(), pump.phase()) == (
        "ON",
        pytest.approx(-np.pi / 2),
        pytest.approx(270),
    )
    with pytest.raises(ValueError, match="neither on_value"):
        rebuilt(readout, pump12={"output": switch}).pump12.output()
    with pytest.raises(ValueError, match="set `unit`"):
        rebuilt(readout, flux1={"level": current}).flux1.bias(0.5)
    with pytest.raises(ValueError, match="did you mean 'voltage'"):
        rebuilt(readout, flux1={"level": "chip.flux1.votage"}).flux1.bias()
    with pytest.raises(ValueError, match="flux3: unknown key 'limit'; did you mean 'limits'"):
        rebuilt(readout, flux3={"limit": 1})


def test_mean_signals_are_parameters_in_volts(station):
    homodyne = station.readout.homodyne
    homodyne.integration_time(1e-6)  # too short for a flip, most likely
    mean = np.mean([homodyne.signal23() for _ in range(400)]) / (0.4 / 8192)
    along = station.chip.truth().even_level[1] - station.chip.truth().odd_level[1]
    miss = ((mean - station.chip.truth().even_level[1]) / along).real
    assert abs(miss) < 0.01 + 4 * np.sqrt(1e-7 / 400e-6) / 2


def test_bad_shots(readout):
    with pytest.raises(ValueError, match="within the shot"):
        Shot(0, 1e-6, ((2e-6, 4),))
    with pytest.raises(ValueError, match="agree in duration"):
        readout.run_shots([Shot(0, 1e-6), Shot(0, 2e-6)])


@pytest.mark.exhaustive
def test_the_whole_chain_on_the_rack(cli, tmp_path):
    station, saved, run = (tmp_path / name for name in ("rack.yaml", "cal.json", "run.h5"))
    with RehearsalRack("published", seed=3) as rack:
        station.write_text(rack.station_yaml(), encoding="utf-8")
        checks = cli("check", station)[1]["checks"]
        assert all(c["passed"] for c in checks if c["required"] and "speed" not in c["name"])
        assert levels(rack) == levels(rack, "flux3") == []
        assert rack.chip.controls.output == [False, False]

        status, out = cli("calibrate", station, "-o", saved)
        truth = rack.chip.truth()
        assert status == 0
        assert abs(truth.chi_outer - truth.chi_middle).max() < 0.02 * 636e3
        assert [out["tau12"], out["tau23"]] == pytest.approx(truth.tau, rel=0.05)
        assert abs(np.diff(levels(rack))).max() <= 0.02 + 1e-5

        status, out = cli("track", station, "--calibration", saved, "--duration", "20ms", "-o", run)
        assert (status, out["status"], out["samples"]) == (0, "complete", 250_000)
    assert out["trackers"]["half-boxcar"]["events"] > 100  # some 190 true flips
    assert cli("replay", run)[1]["passed"]


@pytest.mark.parametrize(
    ("changes", "failed"),
    [
        ({"digitizer": {"swapped_channels": True}}, {"layout12", "layout23"}),
        ({"resonator23": {"pump_dead": True}}, {"layout23"}),
        ({"resonator12": {"gain": 900}}, {"clipping12"}),
        ({"resonator12": {"gain": 0.1}}, {"noise12"}),
    ],
)
def test_check_finds_faults(changes, failed):
    readout = simulated_station({"preset": "ideal", **changes}).readout
    assert {check.name for check in check_station(readout).failures} == failed


@pytest.mark.slow
def test_check_finds_a_wrong_layout_and_a_dead_connection(rack, station_file):
    text = rack.station_yaml().replace("interleaved", "sequential")
    station_file.write_text(
        text.replace("device_clear: false", "device_clear: false, timeout: 0.5"), encoding="utf-8"
    )
    readout = load_station(station_file).readout
    rack.servers["flux3"].muted = True
    failed = {check.name: check.detail for check in check_station(readout).failures}
    assert {"flux3", "layout12", "layout23"} <= set(failed)
    assert "Timeout" in failed["flux3"]


def test_check_finds_a_slow_computer():
    station = simulated_station({"preset": "ideal", "digitizer": {"sample_rate": 1e11, "bits": 16}})
    station.digitizer.real_time = True
    assert "tracking_speed" in {check.name for check in check_station(station.readout).failures}
