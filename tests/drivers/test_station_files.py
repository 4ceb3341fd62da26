"""Station files, units and paths, as people write them."""

import itertools
import logging
from pathlib import Path

import pytest
from qcodes.instrument import Instrument
from qcodes.parameters import Parameter
from ruamel.yaml import YAML

from qcodes_parity import load_run
from qcodes_parity.calibration import Calibrator, load_calibration
from qcodes_parity.drivers import load_station
from qcodes_parity.errors import FileFormatError, SettingsMismatchError
from qcodes_parity.experiments import check_station
from support import ROOT
from support.prepared import rebuilt

pytestmark = pytest.mark.windows
SPARE = {"type": "qcodes.instrument_drivers.mock_instruments.DummyInstrument"}


class SwitchedOff(Instrument):
    def __init__(self, name):
        raise TimeoutError("no answer")


@pytest.fixture
def entries():
    return YAML(typ="safe").load(ROOT / "drivers" / "simulator.yaml")["instruments"]


def written(path, entries):
    chip = entries.get("chip", {}).get("init", {})
    chip.update({"device": "ideal"} if chip else {})
    YAML().dump({"instruments": entries}, path)
    return path


@pytest.mark.parametrize("driver", ["test_station_files.SwitchedOff", "not_installed.Driver"])
def test_an_unrelated_instrument_that_cannot_be_opened_blocks_nothing(
    driver, entries, tmp_path, caplog
):
    path = written(tmp_path / "s.yaml", {"vna": {"type": driver}, "spare": SPARE, **entries})
    with caplog.at_level(logging.WARNING):
        station = load_station(path)
    assert set(station.components) - {"config"} == {"spare", *entries}
    assert "vna is left out" in caplog.text
    assert station.readout.station_name == "s.yaml"
    with pytest.raises((TimeoutError, FileFormatError)):
        load_station(written(path, entries | {"chip": {"type": driver}}))


def test_only_what_is_needed_can_be_opened(entries, tmp_path):
    station = load_station(
        written(tmp_path / "s.yaml", {"spare": SPARE, **entries}), only_needed=True
    )
    assert set(station.components) - {"config"} == set(entries)
    assert station.load_instrument("spare").name == "spare"


def test_several_files(entries, tmp_path, cli):
    own = written(tmp_path / "parity.yaml", {"readout": entries.pop("readout")})
    rack = written(tmp_path / "rack.yaml", entries)
    for arguments in (([rack, own],), (own, rack)):
        assert load_station(*arguments).readout.settings()["homodyne.sample_rate"] == 1e8
    assert "error" not in cli("check", f"{rack},{own}")[1]
    with pytest.raises(FileFormatError, match="in both"):
        load_station(rack, rack)


def test_a_pyvisa_sim_file_is_left_to_qcodes(tmp_path):
    source = {
        "type": "qcodes.instrument_drivers.yokogawa.YokogawaGS200",
        "address": "GPIB::1::INSTR",
    }
    source["init"] = {"pyvisa_sim_file": "Yokogawa_GS200.yaml"}
    assert load_station(written(tmp_path / "s.yaml", {"yoko": source})).yoko.IDN()["vendor"]


def remembering(unit, value):
    held = [value]
    return Parameter("source", unit=unit, get_cmd=lambda: held[-1], set_cmd=held.append), held


@pytest.mark.parametrize(
    ("unit", "keys", "bias"),
    [
        ("mV", {"limits": [-0.05, 0.05], "step": 0.004, "rate": 100}, "V"),
        ("mV", {"limits": ["-50 mV", "0.05 V"], "step": "4mV", "rate": "100 V/s"}, "V"),
        ("mV", {"unit": "mV", "limits": [-50, 50], "step": 4, "rate": 1e5}, "V"),
        ("mA", {"limits": ["-50 mA", "50 mA"], "step": "4 mA", "rate": "1e5 mA/s"}, "A"),
    ],
)
def test_a_bias_in_millivolts_or_milliamperes_keeps_its_limits_and_steps(readout, unit, keys, bias):
    source, held = remembering(unit, -10.0)
    roles = {"flux1": {"level": source, "unit": None} | keys}
    flux = rebuilt(readout, **roles).flux1
    assert (flux.bias(), flux.bias.unit, flux.limits) == (-0.01, bias, (-0.05, 0.05))
    flux.bias(0.02)
    assert held[-1] == pytest.approx(20)
    assert 3 < max(b - a for a, b in itertools.pairwise(held)) <= 4
    with pytest.raises(ValueError, match=r"0\.051"):
        flux.bias(0.051)


def test_volts_are_not_taken_for_amperes(readout):
    with pytest.raises(ValueError, match="cannot read '4 mV' as a value in A"):
        rebuilt(readout, flux1={"unit": "A", "step": "4 mV"})
    with pytest.raises(ValueError, match="is in mA"):
        rebuilt(readout, flux1={"level": remembering("mA", 0.0)[0]}).flux1.bias()


def test_a_pump_in_gigahertz(readout):
    source, held = remembering("GHz", 6.0)
    pump = rebuilt(readout, pump12={"frequency": source}).pump12
    pump.frequency(6.314159e9)
    assert (held[-1], pump.frequency()) == (pytest.approx(6.314159, rel=1e-12), 6.314159e9)


@pytest.mark.parametrize(
    ("key", "value", "hint"),
    [("tau", 600, "600 ns"), ("kappa", 0.636, "0.636 GHz or MHz"), ("frequency", 6314, "6314 MHz")],
)
def test_a_forgotten_unit_gets_a_hint(entries, tmp_path, key, value, hint):
    entries["readout"]["init"]["resonator12"][key] = value
    with pytest.raises(ValueError, match=f"resonator12.{key}: .*as in {hint}"):
        load_station(written(tmp_path / "s.yaml", entries))


def test_a_tau_without_its_unit_is_refused_before_any_shot(readout):
    with pytest.raises(ValueError, match="as in 600 ns"):
        Calibrator(readout).calibrate(tau=600)
    assert readout.shots_played == 0


def test_a_tilde_is_the_home_folder(entries, calibration, cli, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    written(tmp_path / "s.yaml", entries)
    calibration.save("~/calibration.json")
    assert load_calibration(Path("~/calibration.json")).dt == calibration.dt
    options = ("--calibration=~/calibration.json", "--duration", "100us", "--output=~/run.h5")
    assert cli("track", "~/s.yaml", *options)[0] == 0
    assert load_run("~/run.h5").path == tmp_path / "run.h5"


MILLIVOLTS = {"limits": ["-800 mV", "800 mV"], "step": "5 mV", "rate": "500 mV/s"}
MILLIAMPERES = {"unit": "A", "limits": ["-5 mA", "5 mA"], "step": "10 uA", "rate": "1 mA/s"}


@pytest.mark.parametrize(
    ("keys", "hint"),
    [
        (MILLIVOLTS | {"step": 5}, "step of 5 means 5 V.* as in 5 mV"),
        (MILLIVOLTS | {"step": "1"}, "as in 1 mV"),
        (MILLIVOLTS | {"rate": 500}, "rate of 500 means 500 V/s.* as in 500 mV/s"),
        (MILLIVOLTS | {"resolution": 1.2}, "as in 1.2 mV"),
        (MILLIVOLTS | {"limits": [-800, "800 mV"]}, "as in -800 mV"),
        (MILLIAMPERES | {"step": 0.01}, "as in 0.01 mA"),
        (MILLIAMPERES | {"rate": 1}, "as in 1 mA/s"),
        ({"limits": ["-0.8 V", "0.8 V"], "step": 5}, "as in 5 mV"),
        ({"limits": [-0.8, 0.8], "step": 5, "rate": "500 mV/s"}, "as in 5 mV"),
    ],
)
def test_a_bare_number_that_has_lost_its_unit_is_refused(entries, tmp_path, keys, hint):
    entries["readout"]["init"]["flux3"] |= keys
    with pytest.raises(ValueError, match=f"flux3: a bare .*{hint}"):
        load_station(written(tmp_path / "s.yaml", entries))


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        (MILLIVOLTS, None),
        (MILLIVOLTS | {"step": 0.005, "rate": 0.5}, None),
        ({"limits": [-0.8, 0.8], "step": 0.02, "rate": 1000}, None),
        ({"limits": [-0.8, 0.8], "step": 5}, "a step of 5 V leaves little or no ramp"),
        (MILLIVOLTS | {"step": "5 V"}, "a step of 5 V"),
        (MILLIVOLTS | {"step": 0.5}, "a step of 500 mV"),
        ({"unit": "mV", "limits": [-800, 800], "step": 1600}, "a step of 1.6 V"),
        (MILLIVOLTS | {"rate": 50}, "the bare rate is taken as 50 V/s"),
    ],
)
def test_check_warns_of_any_other_ramp_that_is_none(readout, monkeypatch, keys, warning):
    monkeypatch.setattr("qcodes_parity.experiments.checking._signals", lambda *_: "skipped")
    report = check_station(rebuilt(readout, flux1=keys))
    warnings = [check.detail for check in report.checks if check.verdict == "warning"]
    assert (report.passed, len(warnings)) == (True, warning is not None)
    assert all(warning in detail for detail in warnings)


def on_sources_in(unit, readout):
    source, held = remembering(unit, 0.0)
    role = {"level": source, "unit": unit, "limits": [-0.5, 0.5]}
    return rebuilt(readout, flux3=role, sequencer="sequencer"), held


@pytest.mark.parametrize(("made_in", "source_in"), [("V", "A"), ("A", "V")])
def test_a_calibration_in_volts_never_sets_amperes(station, calibration, made_in, source_in):
    readout, held = on_sources_in(source_in, station.readout)
    before = readout.settings()
    settings = {"pump12.power": -30, "flux1.bias": 0.0, "flux3.bias": 0.008}
    foreign = calibration.model_copy(update={"settings": settings, "bias_units": ("V", made_in)})
    with pytest.raises(SettingsMismatchError, match=f"flux3.bias was calibrated at 8 m{made_in}"):
        foreign.apply_to(readout)
    assert (readout.settings(), held, readout.pump12.output()) == (before, [0.0], True)
    readout.restore(settings)  # the same numbers are not the same bias
    with pytest.raises(SettingsMismatchError, match=f"is set in {source_in}"):
        foreign.require(readout)


def test_a_version_1_calibration_tells_its_unit_by_its_steps(readout):
    tuned = load_calibration(ROOT / "tests" / "formats" / "1" / "calibration.json")
    biases = {key: value for key, value in tuned.settings.items() if key.endswith(".bias")}
    tuned = tuned.model_copy(update={"settings": biases, "dt": readout.homodyne.dt()})
    in_amperes, held = on_sources_in("A", readout)
    with pytest.raises(SettingsMismatchError, match=r"flux3.bias was calibrated at 239\.1 mV"):
        tuned.apply_to(in_amperes)
    assert held == [0.0]
    # One of the signals alone does not tell, and may well have been made on this source.
    tuned.model_copy(update={"steps": ()}).apply_to(in_amperes)
    tuned.apply_to(readout)
    assert held[-1] == readout.flux3.bias() == biases["flux3.bias"]
