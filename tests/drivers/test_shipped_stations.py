"""The Station files in drivers/, on a rehearsal rack that behaves as a real one would."""

import shutil

import numpy as np
import pytest
from ruamel.yaml import YAML

from qcodes_parity.drivers import load_station
from qcodes_parity.experiments import check_station
from qcodes_parity.sim_backend import RehearsalRack, physics
from support import ROOT

ALAZAR, INFINIIUM = "gs200_sgs100a_alazar", "qdac2_n51x1_infiniium"
REAL_RACK = {
    "preset": "published",
    "digitizer": {"clock_error": 25e-6},
    "pulses": {"duration": 40e-9},
    "sources": {"separate_oscillator": True},
}
SERVERS = {
    ALAZAR: {
        "yoko1": "flux1",
        "yoko3": "flux3",
        "sgs12": "pump12",
        "sgs23": "pump23",
        "lo12": "oscillator12",
        "lo23": "oscillator23",
    },
    INFINIIUM: {
        "qdac": "qdac",
        "mxg12": "n5183b_12",
        "mxg23": "n5183b_23",
        "lo12": "n5183b_oscillator12",
        "lo23": "n5183b_oscillator23",
        "digitizer": "scope",
    },
}


def on_the_rack(name, rack, folder):
    """Only the addresses, the Alazar DLL and the laboratory's own sequencer are exchanged."""
    config = YAML(typ="safe").load(ROOT / "drivers" / f"{name}.yaml")
    rehearsal = YAML(typ="safe").load(rack.station_yaml())["instruments"]
    for key, entry in config["instruments"].items():
        if "address" in entry:
            entry["address"] = rack.servers[SERVERS[name][key]].address
            entry["init"] = entry.get("init", {}) | rehearsal["sequencer"]["init"]
        if key == "card":
            entry |= {"type": rehearsal["card"]["type"], "port": rehearsal["card"]["port"]}
    config["instruments"]["own"] = config["instruments"]["sequencer"]
    config["instruments"]["sequencer"] = rehearsal["sequencer"]
    for flux in ("flux1", "flux3"):  # a minute of ramping would show nothing more
        config["instruments"]["readout"]["init"][flux]["rate"] = 500
    shutil.copy(ROOT / "drivers" / "my_instruments.py", folder)
    YAML().dump(config, folder / "station.yaml")
    return folder / "station.yaml"


def device_for(name, **changes):
    """The oscilloscope has no clock to choose: it follows the reference that it is given."""
    return REAL_RACK | ({"digitizer": {}} if name == INFINIIUM else {}) | changes


@pytest.mark.parametrize("name", SERVERS)
def test_a_shipped_file_passes_check_and_reaches_the_chip(name, tmp_path):
    with RehearsalRack(device_for(name, tuned=True)) as rack:
        readout = load_station(on_the_rack(name, rack, tmp_path)).readout
        assert [c for c in check_station(readout).failures if "speed" not in c.name] == []
        target = round(readout.flux3.bias() - 0.012, 4)
        readout.flux3.bias(target)
        readout.pump23.phase(90)
        readout.pump23.power(-25)
        readout.pump23.frequency(6.4e9)
        assert rack.chip.controls.bias[1] == pytest.approx(target)
        assert rack.chip.controls.phase[1] == pytest.approx(90, abs=0.3)
        assert rack.chip.controls.oscillator[1] == 6.4e9 - 12.5e6


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", SERVERS)
def test_a_shipped_file_calibrates_and_measures(name, cli, tmp_path):
    saved = tmp_path / "calibration.json"
    bright = {"resonator12": {"photons": 2.1}, "resonator23": {"photons": 1.8}}  # so fewer samples
    with RehearsalRack(device_for(name, **bright), seed=3) as rack:
        station = on_the_rack(name, rack, tmp_path)
        status, out = cli("calibrate", station, "-o", saved, "--tau", "200ns")
        assert status == 0, out
        truth = rack.chip.truth()
        assert abs(truth.chi_outer - truth.chi_middle).max() < 0.02 * 636e3
        assert [out["tau12"], out["tau23"]] == pytest.approx(truth.tau, rel=0.05)
        assert truth.tau == pytest.approx(200e-9, rel=0.05)
        assert np.min(physics.flip_chances(rack.chip.device, rack.chip.controls)) > 0.98

        options = ("--calibration", saved, "-o", tmp_path / "injection.h5", "--shots", 100)
        status, out = cli("experiment", "injection", station, *options)
        assert status == 0, out

        options = ("--calibration", saved, "-o", tmp_path / "run.h5", "--duration", "5ms")
        status, out = cli("track", station, *options)
        assert (status, out["status"], out["alarms"]) == (0, "complete", 0)
        assert ("shots" in out) == (name == INFINIIUM)
