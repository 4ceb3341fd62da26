import json
import re

import numpy as np
import pytest

from qcodes_parity.calibration import Calibrator, load_calibration, verify_calibration
from qcodes_parity.errors import FileFormatError, FitError, SettingsMismatchError
from qcodes_parity.sim_backend import simulated_station
from qcodes_parity.storage import load_results
from support import TESTS
from support.prepared import rebuilt


def state(readout):
    return readout.settings(), [pump.output() for pump in readout.pumps]


def assert_tuned(station, calibration, tau=600e-9):
    truth, device = station.chip.truth(), station.chip.model.device
    kappa = np.array([resonator.kappa for resonator in device.resonators])
    pumps = [pump.frequency() for pump in station.readout.pumps]
    assert np.all(abs(truth.chi_outer - truth.chi_middle) <= 0.02 * kappa)
    assert np.all(abs(pumps - truth.odd_frequency) <= 0.05 * kappa)
    assert calibration.apply(truth.even_level) == pytest.approx([1, 1], abs=0.02)
    assert calibration.apply(truth.odd_level) == pytest.approx([-1, -1], abs=0.02)
    assert calibration.tau == pytest.approx(truth.tau, rel=0.05)
    assert truth.tau == pytest.approx([tau, tau], rel=0.05)


@pytest.mark.exhaustive
def test_a_random_device_from_design_values():
    station = simulated_station("random:2", 2)
    calibration = Calibrator(station.readout).calibrate(tau=450e-9)
    assert_tuned(station, calibration, 450e-9)
    truth, device = station.chip.truth(), station.chip.model.device
    found = {name: value for step in calibration.steps for name, value in step.values.items()}
    expected = {
        "period1": device.qubit1.period,
        "crosstalk_flux3_to_qubit1": device.qubit1.crosstalk,
        "kappa23": device.resonator23.kappa,
        "chi12": truth.chi_middle[0],
        "down2": device.qubit2.decay,
        "up3": device.qubit3.excitation,
        "dephasing_even12": truth.dephasing_even[0] * device.resonator12.efficiency / 0.62,
    }
    for name, true in expected.items():
        assert abs(found[name].value - true) < 4 * found[name].error, name
    assert abs(np.angle(truth.even_level - truth.odd_level)).max() < 0.06
    assert calibration.ringing

    assert verify_calibration(station.readout, calibration).passed
    station.chip.model.controls.bias[0] += 0.03  # seen by the readout: another setting
    assert [c.name for c in verify_calibration(station.readout, calibration).failures] == [
        "settings"
    ]
    calibration.apply_to(station.readout)
    jumped = device.qubit1.model_copy(update={"sweet_spot": device.qubit1.sweet_spot + 0.03})
    station.chip.model.device = device.model_copy(update={"qubit1": jumped})
    failed = [check.name for check in verify_calibration(station.readout, calibration).failures]
    assert "chi_mismatch_over_kappa12" in failed
    assert not any(name.endswith("23") for name in failed)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["eight_periods", "short_t1", "weak_signal", "wide_lines"])
def test_chips_outside_the_random_family(name):
    station = simulated_station(TESTS / "devices" / f"{name}.yaml", 1)
    calibration = Calibrator(station.readout).calibrate()
    assert_tuned(station, calibration)
    period = calibration.steps[1].values["period1"]
    assert abs(period.value - station.chip.model.device.qubit1.period) < 4 * period.error


@pytest.mark.exhaustive
def test_a_start_far_below_the_wanted_power():
    station = simulated_station("published")
    for pump in station.readout.pumps:
        pump.power(-28)
    calibration = Calibrator(station.readout).calibrate()
    assert calibration.steps[0].values["power12"].value == pytest.approx(-20, abs=1)
    assert_tuned(station, calibration)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("qubit1: {asymmetry: 0.985}", "chi cannot be matched"),
        ("qubit1: {period: 0.05}", "more than a dozen periods"),
        ("qubit3: {decay: 5e6}", "exciting qubit 3"),
        ("resonator23: {frequency: 6450 MHz}", "outside the sweep"),
        ("resonator12: {pump_dead: true}", "pump is off"),
        ("digitizer: {swapped_channels: true}", "swapped"),
        ("digitizer: {bits: 9}", "clipping"),
    ],
)
def test_a_fault_is_named_and_nothing_is_lost(fault, cause, cli, tmp_path, monkeypatch):
    device, saved = tmp_path / "device.yaml", tmp_path / "calibration.json"
    device.write_text(f"preset: published\n{fault}\n", encoding="utf-8")
    saved.write_text("the previous one", encoding="utf-8")
    calibrate, states = Calibrator.calibrate, []

    def calibrate_from_other_settings(calibrator, *arguments, **options):
        readout = calibrator._readout
        readout.flux1.bias(0.1)
        readout.pump23.output(True)
        states.append(state(readout))
        with pytest.raises(FitError, match=cause) as caught:
            calibrate(calibrator, *arguments, **options)
        states.append(state(readout))
        raise caught.value

    monkeypatch.setattr(Calibrator, "calibrate", calibrate_from_other_settings)
    status, out = cli("calibrate", f"sim:{device}", "-o", saved, "--overwrite")
    before, after = states
    assert after == before
    assert (status, out["passed"]) == (1, False)
    assert cause in out["error"]
    assert saved.read_text(encoding="utf-8") == "the previous one"
    last = load_results(out["files"]["data"])[-1]
    assert cause in last.failures[0].detail
    assert last.data or cause == "clipping"
    assert cause in next(tmp_path.glob("*.html")).read_text(encoding="utf-8")


def test_swapped_channels_in_transmission():
    through = {"geometry": "transmission"}
    device = {
        "resonator12": through,
        "resonator23": through,
        "digitizer": {"swapped_channels": True},
    }
    with pytest.raises(FitError, match="swapped"):
        Calibrator(simulated_station({"preset": "published", **device}).readout).spectroscopy()


@pytest.mark.slow
def test_a_tau_beyond_the_power_limit_fails():
    readout = simulated_station({"preset": "published", "tuned": True}).readout
    with pytest.raises(FitError, match="power limit is -10 dBm"):
        Calibrator(readout).tune_pumps(tau=20e-9)
    assert readout.pump12.power() == -20


@pytest.mark.slow
def test_ctrl_c_puts_flux_back_and_pumps_off(readout, monkeypatch):
    before, play = readout.settings(), readout.shot_codes

    def interrupt_once_flux_has_moved(*arguments):
        if readout.flux1.bias() != before["flux1.bias"]:
            raise KeyboardInterrupt
        return play(*arguments)

    monkeypatch.setattr(readout, "shot_codes", interrupt_once_flux_has_moved)
    calibrator = Calibrator(readout)
    with pytest.raises(KeyboardInterrupt):
        calibrator.calibrate()
    assert state(readout) == (before, [False, False])
    assert [step.passed for step in calibrator.steps] == [True, False]


@pytest.mark.slow
def test_correlated_noise_is_flagged():
    aligned = {"resonator23": {"phase": 0.7}, "digitizer": {"noise_correlation": 0.3}}
    calibration = Calibrator(
        simulated_station({"preset": "ideal", **aligned}).readout
    ).calibrate_signals()
    found = calibration.steps[0].values["noise_correlation"]
    assert abs(found.value - 0.3) < 4 * found.error
    assert [check.name for check in calibration.checks if not check.passed] == ["independent_noise"]
    assert not calibration.ringing


@pytest.mark.slow
def test_without_a_sequencer_the_stream_calibrates(station):
    calibration = Calibrator(rebuilt(station.readout)).calibrate_signals()
    assert calibration.apply(station.chip.truth().odd_level) == pytest.approx([-1, -1], abs=0.02)
    assert calibration.tau == pytest.approx([1e-7, 1e-7], rel=0.03)


def test_applying_restores_and_other_settings_are_caught(readout, calibration):
    before = readout.settings()
    readout.flux3.bias(-0.3)
    readout.pump12.power(-25)
    with pytest.raises(SettingsMismatchError, match=r"flux3\.bias.*pump12\.power"):
        calibration.require(readout)
    calibration.apply_to(readout)
    assert readout.settings() == before

    slower = simulated_station({"preset": "ideal", "digitizer": {"sample_rate": 5e7}}).readout
    slower.flux1.bias(0)
    with pytest.raises(SettingsMismatchError, match="sample_rate"):
        calibration.apply_to(slower)
    assert slower.flux1.bias() == 0


def test_file_round_trip_and_refusals(calibration, tmp_path):
    path = tmp_path / "calibration.json"
    calibration.save(path)
    assert load_calibration(path).model_dump() == calibration.model_dump()
    with pytest.raises(FileExistsError):
        calibration.save(path)
    text = path.read_text(encoding="utf-8")
    for content, cause in (
        (text[:200], "truncated"),
        (json.dumps(json.loads(text) | {"format_version": 99}), "newer"),
        ("[]", "not a qcodes-parity calibration"),
    ):
        path.write_text(content, encoding="utf-8")
        with pytest.raises(FileFormatError, match=cause):
            load_calibration(path)
    path.write_text(re.sub(r'"tau": [^,]+', '"tau": -1', text), encoding="utf-8")
    with pytest.raises(ValueError, match=r"channels\.0\.tau"):
        load_calibration(path)


def test_a_failed_save_leaves_the_old_file(calibration, tmp_path, monkeypatch):
    path = tmp_path / "calibration.json"
    path.write_text("old", encoding="utf-8")

    def full_disk(_):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        calibration.save(path, overwrite=True)
    assert [file.read_text(encoding="utf-8") for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.slow
def test_a_retry_is_saved_without_the_failure_before_it(readout):
    calibrator, frequency = Calibrator(readout), readout.pump12.frequency()
    readout.pump12.frequency(6e9)
    with pytest.raises(FitError):
        calibrator.calibrate_signals()
    readout.pump12.frequency(frequency)
    calibrator.calibrate_signals()
    readout.homodyne.decimation(2)
    calibration = calibrator.calibrate_signals()
    titles = [step.title for step in calibration.steps]
    assert titles[:2] + titles[-1:] == ["Normalisation and noise", "Flip rates", "Cost"]
    assert len(set(titles)) == len(titles)
    assert (calibration.summary().passed, calibrator.steps[0].passed) == (True, False)
    assert calibration.dt == 2e-8
    assert np.all(abs(calibration.tau - 1e-7) < 4 * calibration.tau_error)


def test_design_values_are_not_shown_as_measured(calibration):
    assert calibration.summary().values["kappa_and_chi"] == "assumed, not measured"
    tuned = load_calibration(TESTS / "formats" / "1" / "calibration.json")
    assert tuned.summary().values["kappa_and_chi"] == "measured"


@pytest.mark.slow
def test_qubits_above_their_resonators_and_a_negative_chi_in_the_design():
    above = {"qubit2": {"frequency": 7.75e9}}
    above |= {"qubit1": {"frequency": 7.75e9}, "qubit3": {"frequency": 7.9e9}}
    station = simulated_station({"preset": "published", **above})
    names, design = ("resonator12", "resonator23"), station.readout.design
    signed = {name: d.model_dump() | {"chi": -d.chi} for name, d in zip(names, design, strict=True)}
    readout = rebuilt(station.readout, sequencer="sequencer", **signed)
    found, truth = Calibrator(readout).spectroscopy().values, station.chip.truth()
    for name, true in (("chi12_qubit1", truth.chi_outer[0]), ("chi23_qubit2", truth.chi_middle[1])):
        assert abs(found[name].value - true) < 4 * found[name].error
    with pytest.raises(ValueError, match="to one side"):
        simulated_station({"preset": "published", "qubit2": {"frequency": 6.7e9}})
