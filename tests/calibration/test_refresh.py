"""The next morning. Each test starts from a file, with new instruments that are set otherwise."""

import json

import numpy as np
import pytest

from qcodes_parity.calibration import Calibrator, load_calibration
from qcodes_parity.calibration.calibrator import refresh
from qcodes_parity.calibration.routines.mismatch import MatchLost
from qcodes_parity.errors import FitError, SettingsMismatchError
from qcodes_parity.sim_backend import physics, simulated_station
from support import TESTS


@pytest.fixture
def evening(whole_calibration):
    return load_calibration(whole_calibration["files"]["calibration"])


def state(readout):
    return readout.settings(), [pump.output() for pump in readout.pumps]


def assert_within_the_limits(station, calibration):
    truth = station.chip.truth()
    kappa = np.array([resonator.kappa for resonator in station.chip.model.device.resonators])
    pumps = [pump.frequency() for pump in station.readout.pumps]
    assert np.all(abs(truth.chi_outer - truth.chi_middle) <= 0.02 * kappa)
    assert np.all(abs(pumps - truth.odd_frequency) <= 0.05 * kappa)
    assert calibration.apply(truth.even_level) == pytest.approx([1, 1], abs=0.02)
    assert calibration.apply(truth.odd_level) == pytest.approx([-1, -1], abs=0.02)
    assert calibration.tau == pytest.approx(truth.tau, rel=0.05)
    assert truth.tau == pytest.approx([600e-9, 600e-9], rel=0.05)
    calibration.require(station.readout)


def instrument_time(calibration):
    return calibration.steps[-1].values["instrument_time"].value


@pytest.mark.slow
def test_a_quiet_night_and_then_a_bad_one(whole_calibration, evening, cli, tmp_path):
    old = whole_calibration["files"]["calibration"]
    status, out = cli("calibrate", "sim:published", "--from", old, "-o", tmp_path / "first.json")
    assert (status, out["passed"]) == (0, True)
    assert (out["bias1"], out["bias3"]) == (whole_calibration["bias1"], whole_calibration["bias3"])
    assert "match" not in out["changes"]["tuned_again"]
    assert out["kappa12_error"] == whole_calibration["kappa12_error"] > 0
    assert out["kappa_and_chi_measured_at"] == whole_calibration["created"]

    station = simulated_station("published", 5)
    station.chip.model.disturb(flux=(0.02, 0), gain=(1.2, 0.9), phase=(2, -0.3))
    second = Calibrator(station.readout).refresh(load_calibration(tmp_path / "first.json"))
    assert_within_the_limits(station, second)
    assert instrument_time(second) < 0.3 * instrument_time(evening)
    values = {name: cell for step in second.steps for name, cell in step.values.items()}
    assert values["tuned_again"].startswith("the chi match")
    assert values["flux_drift1"].value == pytest.approx(0.02, abs=0.004)  # the period is 1 V
    assert values["change_of_scale12"].value == pytest.approx(0.2 * out["scale12"], rel=0.2)
    assert "sweet_spot1" not in values and "period1" in values
    assert second.summary().values["kappa_and_chi_measured_at"] == whole_calibration["created"]


@pytest.mark.slow
def test_biases_can_be_forbidden_to_move(evening):
    station = simulated_station("published")
    readout = station.readout
    with pytest.raises(SettingsMismatchError, match=r"flux1\.bias"):
        refresh(Calibrator(readout), evening, may_move_biases=False)
    evening.apply_to(readout)
    before = (state(readout), [flux.ramp_time for flux in readout.fluxes])
    station.chip.model.disturb(flux=(0, 0.03))
    with pytest.raises(MatchLost, match=r"resonator 23.*only a bias could mend"):
        refresh(Calibrator(readout), evening, may_move_biases=False)
    assert (state(readout), [flux.ramp_time for flux in readout.fluxes]) == before


@pytest.mark.slow
def test_ctrl_c_puts_everything_back_as_it_was_found(evening, monkeypatch):
    station = simulated_station("published")
    station.chip.model.disturb(flux=0.02)
    readout = station.readout
    before = state(readout)
    play = readout.shot_codes

    def interrupt_once_a_bias_is_corrected(*arguments):
        if readout.flux1.bias() != evening.settings["flux1.bias"]:
            raise KeyboardInterrupt
        return play(*arguments)

    monkeypatch.setattr(readout, "shot_codes", interrupt_once_a_bias_is_corrected)
    with pytest.raises(KeyboardInterrupt):
        Calibrator(readout).refresh(evening)
    assert state(readout) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda old: {"bias_units": ("A", "A")}, "use the source that it was made with"),
        (lambda old: {"settings": old.settings | {"flux3.bias": 0.9}}, "outside the limits"),
        (lambda old: {"settings": old.settings | {"pump23.power": 0}}, "above max_power"),
    ],
)
def test_a_file_of_another_rack_moves_nothing(evening, change, cause):
    readout = simulated_station("published").readout
    before = state(readout)
    with pytest.raises(ValueError, match=cause):
        Calibrator(readout).refresh(evening.model_copy(update=change(evening)))
    assert (state(readout), readout.flux1.ramp_time, readout.shots_played) == (before, 0, 0)


@pytest.mark.slow
def test_a_fault_falls_back_on_the_whole_calibration_which_names_it(evening):
    readout = simulated_station({"preset": "published", "resonator12": {"pump_dead": True}}).readout
    before = state(readout)
    calibrator = Calibrator(readout)
    with pytest.raises(FitError, match=r"spectroscopy failed.*pump is off"):
        calibrator.refresh(evening)
    assert "Falling back" in [step.title for step in calibrator.steps]
    assert state(readout) == before


def test_a_version_3_calibration_opens_whole():
    path = TESTS / "formats" / "3" / "calibration.json"
    calibration = load_calibration(path)
    written = json.loads(path.read_text(encoding="utf-8"))
    assert written.items() <= (json.loads(calibration.to_json()) | {"format_version": 3}).items()
    assert all(notes.slopes and notes.pulse_width for notes in calibration.tuning)


def test_wrong_arguments(readout, cli, tmp_path):
    with pytest.raises(TypeError, match="load_calibration"):
        Calibrator(readout).refresh("old.json")
    old = TESTS / "formats" / "1" / "calibration.json"
    status, out = cli("calibrate", "sim", "--from", old, "--signals-only", "-o", tmp_path / "new")
    assert (status, list(tmp_path.iterdir())) == (1, [])
    assert "--signals-only leaves alone" in out["error"]


@pytest.mark.exhaustive
def test_an_older_file_after_a_large_jump_and_a_moved_resonator(evening):
    """Real pulses miss after such a jump, and the file knows neither their width nor any slope."""
    moved = simulated_station("published").chip.model.device.resonator23.frequency + 150e3
    station = simulated_station(
        {
            "preset": "published",
            "pulses": {"duration": "40 ns"},
            "resonator23": {"frequency": moved},
        }
    )
    chip = station.chip.model
    chip.disturb(flux=(0.07, -0.02))
    older = evening.model_copy(update={"tuning": None, "bias_time_constants": (None, None)})
    new = Calibrator(station.readout).refresh(older)
    assert_within_the_limits(station, new)
    assert physics.flip_chances(chip.device, chip.controls).min() > 0.98
    values = new.summary().values
    assert "kappa and chi" in values["tuned_again"] and "kappa_and_chi_measured_at" not in values
    assert all(notes.slopes and notes.pulse_width for notes in new.tuning)
