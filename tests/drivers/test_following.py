"""The local oscillator follows its pump, and the pi pulses follow their qubits."""

import numpy as np
import pytest
from qcodes.parameters import Parameter

from qcodes_parity.calibration import Calibrator, load_calibration
from qcodes_parity.drivers import QubitCurve, Shot
from qcodes_parity.errors import AcquisitionError, FitError, SettingsMismatchError
from qcodes_parity.sim_backend import physics, simulated_station
from support.prepared import rebuilt

IF = 12.5e6
HETERODYNE = {
    "preset": "ideal",
    "digitizer": {"intermediate_frequency": IF},
    "sources": {"separate_oscillator": True},
}
PULSED = {"preset": "ideal", "pulses": {"duration": "40 ns"}}


def with_roles(station, **changes):
    """The station's readout again, with its sequencer and design."""
    old = station.readout
    design = {f"resonator{n}": d.model_dump() for n, d in zip((12, 23), old.design, strict=True)}
    front_end = old.homodyne.front_end()
    homodyne = {key: getattr(front_end, key) for key in ("intermediate_frequency", "decimation")}
    return rebuilt(old, sequencer="sequencer", homodyne=homodyne, **design, **changes)


def flip_chances(station):
    chip = station.chip.model
    return np.array(physics.flip_chances(chip.device, chip.controls))


def test_the_oscillator_moves_with_its_pump_and_goes_back_with_it():
    station = simulated_station(HETERODYNE)
    readout, controls = station.readout, station.chip.model.controls
    before = list(controls.oscillator)

    def move_and_fail():
        with readout.hold("a sweep"):
            readout.pump23.frequency(6.41e9)
            assert controls.oscillator == [before[0], 6.41e9 - IF]
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        move_and_fail()
    assert controls.oscillator == pytest.approx(before, abs=1)


def test_an_oscillator_above_its_pump():
    station = simulated_station(HETERODYNE)
    with_roles(station, oscillator12={"side": "above"}).pump12.frequency(6.3e9)
    assert station.chip.model.controls.oscillator[0] == 6.3e9 + IF


def test_an_oscillator_that_is_in_place_is_not_retuned():
    station = simulated_station(HETERODYNE)
    retunes = list(station.chip.model.controls.retunes)
    station.readout.restore(station.readout.settings())
    assert station.chip.model.controls.retunes == retunes


def test_an_oscillator_that_is_off_or_too_coarse_is_named():
    station, held = simulated_station(HETERODYNE), [6e9]
    coarse = Parameter(
        "coarse", get_cmd=lambda: held[-1], set_cmd=lambda f: held.append(round(f, -6))
    )
    with pytest.raises(AcquisitionError, match="so the signal would turn"):
        with_roles(station, oscillator12={"frequency": coarse}).pump12.frequency(6.3e9)
    off = Parameter("off", get_cmd=lambda: False, set_cmd=False)
    with pytest.raises(SettingsMismatchError, match="oscillator12 is off"):
        Calibrator(with_roles(station, oscillator12={"output": off})).calibrate_signals()


@pytest.mark.parametrize("frequency", [6e9, 6.3e9])
def test_a_missing_oscillator_role_is_suggested(frequency):
    station = simulated_station(HETERODYNE)
    del station.readout.submodules["oscillator12"], station.readout.submodules["oscillator23"]
    station.chip.oscillator12.frequency(frequency)
    with pytest.raises(FitError, match="as `oscillator12`"):
        Calibrator(with_roles(station)).spectroscopy()


def true_curve(station, k):
    device, biases = station.chip.model.device, np.linspace(-0.8, 0.8, 65)
    frequencies = [physics.qubit_frequencies(device, [bias, bias])[2 * k] for bias in biases]
    return {"bias": biases.tolist(), "frequency": frequencies}


def test_a_laboratorys_own_curve_keeps_the_pulse_in_tune():
    station = simulated_station(PULSED)
    readout = with_roles(station, qubit1=true_curve(station, 0))
    for flux in readout.fluxes:
        flux.bias(0.02)
    readout.run_shots([Shot(0b101, 1e-6)])
    assert flip_chances(station)[0] > 0.999
    assert flip_chances(station)[2] < 0.1  # which has no curve


def test_a_curve_needs_a_sequencer_that_can_follow_it():
    station = simulated_station(PULSED | {"pulses": {"duration": "40 ns", "tunable": False}})
    with pytest.raises(ValueError, match="define its tune_qubit"):
        with_roles(station, qubit1=true_curve(station, 0)).run_shots([Shot(0b100, 1e-6)])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"bias": [0], "frequency": [5e9]}, "two biases"),
        ({"bias": [0, 1], "frequency": [5e9, 5e9], "amplitude": [1]}, "for each"),
        ({"bias": [1, 0], "frequency": [5e9, 5e9]}, "must rise"),
    ],
)
def test_a_bad_curve(table, cause):
    with pytest.raises(ValueError, match=cause):
        QubitCurve(**table)


@pytest.mark.slow
def test_where_a_fixed_pulse_misses_the_error_says_so():
    station = simulated_station(PULSED | {"pulses": {"duration": "40 ns", "tunable": False}})
    with pytest.raises(FitError, match=r"pi pulse misses.*cannot follow without `tune_qubit`"):
        Calibrator(station.readout).flux_maps()


@pytest.mark.exhaustive
def test_measured_curves_are_saved_and_tune_a_fresh_station(tmp_path):
    """With sources that lose their phase, so that every routine has to do without it."""
    device = HETERODYNE | PULSED | {"qubit1": {"drive_slope": 1.0}}
    device["sources"] = {"separate_oscillator": True, "relock": "random"}
    station = simulated_station(device, 4)
    Calibrator(station.readout).calibrate().save(tmp_path / "calibration.json")
    truth, calibration = station.chip.truth(), load_calibration(tmp_path / "calibration.json")
    assert abs(truth.chi_outer - truth.chi_middle).max() < 0.02 * 1e6
    assert calibration.apply(truth.odd_level) == pytest.approx([-1, -1], abs=0.02)
    assert calibration.steps[0].values["keeps_phase12"] is False

    station = simulated_station(device | {"tuned": False})
    calibration.apply_to(station.readout)
    assert flip_chances(station).min() > 0.98
    for bias in (-0.7, 0.0, 0.33):
        station.readout.flux1.bias(bias)
        station.readout.run_shots([Shot(0b100, 1e-6)])
        assert flip_chances(station)[0] > 0.9
