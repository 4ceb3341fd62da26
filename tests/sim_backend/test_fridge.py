"""Amplifiers, cables, bias filters and flux jumps, against closed forms."""

import hashlib
import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from qcodes_parity.drivers import Shot
from qcodes_parity.sim_backend import load_device, physics, simulated_station
from qcodes_parity.sim_backend.chip import Chip
from support.still_chip import still_chip

pytestmark = pytest.mark.kernels
DT = 32e-9
# A channel with white noise, and with nothing that turns or shifts its signal.
BARE = {"amplifier_bandwidth": None, "cable_delay": 0, "phase": 0, "offset": (0, 0)}
SAMPLES = 100_000


def odd_signal(chip):
    """Channel 12 in the settled state 010, from a stream."""
    return next(chip.stream(SAMPLES + 200, 0b010))[0][200:, 0] @ [1, 1j]


def assert_mean(signal, expected):
    assert abs(signal.mean() - expected) < 4 * signal.std() / np.sqrt(signal.size)


def flux(chip):
    return np.array(physics.fluxes(chip.device, chip.controls.bias_at_chip))


@pytest.mark.parametrize("later_noise", [0, 0.3, 1])
def test_the_amplifiers_band_is_one_pole(later_noise):
    plain = still_chip(resonator12=BARE)
    centre = plain.controls.frequency[0] - 7e6
    band = {"centre": centre, "width": "14 MHz", "later_noise": later_noise}
    chip = still_chip(resonator12=BARE | {"amplifier": band})
    signal = odd_signal(chip)
    # Half the width away, a pole passes half the power and lags by 45 degrees.
    assert_mean(signal, plain.truth().levels[0b010, 0] / (1 + 1j))
    noise_power = (1 - later_noise) / 2 + later_noise
    assert signal.var() / odd_signal(plain).var() == pytest.approx(noise_power, rel=0.02)
    assert chip.truth().tau[0] / plain.truth().tau[0] == pytest.approx(2 * noise_power)


@pytest.mark.parametrize("degrees", [0, 70, 150])
def test_a_phase_sensitive_amplifier_keeps_its_axis_as_the_pump_turns(degrees):
    plain = still_chip(resonator12=BARE)
    amplifier = {"phase_sensitive_gain": 20, "axis": 0.5, "later_noise": 0.1}
    chip = still_chip(resonator12=BARE | {"amplifier": amplifier})
    plain.controls.phase[0] = chip.controls.phase[0] = degrees
    to_axis = np.exp(-0.5j)
    arriving = plain.truth().levels[0b010, 0] * to_axis
    expected = arriving.real + 0.01j * arriving.imag
    assert chip.truth().levels[0b010, 0] * to_axis == pytest.approx(expected)
    first_samples = chip.play([Shot(0, DT)], 20_000, 1, 0)[0][:, 0, 0] @ [1, 1j]
    assert_mean(first_samples, chip.truth().levels[0, 0])

    signal = odd_signal(chip) * to_axis
    assert_mean(signal, expected)
    assert signal.imag.var() / signal.real.var() == pytest.approx(0.1, rel=0.03)
    truth = chip.truth()
    half_contrast = (truth.even_level - truth.odd_level)[0] * to_axis / 2
    measured_tau = signal.real.var() * DT / half_contrast.real**2
    assert truth.tau[0] == pytest.approx(measured_tau, rel=0.02)
    from_axis = np.radians(degrees) - 0.5
    information = np.cos(from_axis) ** 2 + (0.01 * np.sin(from_axis)) ** 2 / 0.1
    assert truth.tau[0] == pytest.approx(plain.truth().tau[0] / information, rel=1e-4)


def test_a_digitizer_of_i_alone_has_the_tau_along_i():
    both = still_chip(resonator12=BARE | {"phase": 1})
    only_i = still_chip(resonator12=BARE | {"phase": 1}, digitizer={"quadratures": 1})
    assert only_i.truth().tau[0] == pytest.approx(both.truth().tau[0] / np.cos(1) ** 2)


def test_oscillator_leakage_turns_with_frequency_while_the_pump_is_off():
    leakage = {"amplitude": 65, "delay": "4 ns", "phase": 1}
    chip = still_chip(resonator12=BARE | {"oscillator_leakage": leakage})
    chip.controls.output[0] = False
    for turns in (0, 0.25):
        chip.controls.frequency[0] = chip.device.resonator12.frequency + turns / 4e-9
        expected = 65 * np.exp(1j + 2j * np.pi * turns)
        assert_mean(odd_signal(chip), expected)
        assert chip.truth().odd_level[0] == pytest.approx(expected)


@pytest.mark.parametrize(("tuning", "transmission"), [(-22.5e6, 0.7), (-67.5e6, 1.3), (-90e6, 1)])
def test_a_standing_wave_changes_the_rabi_angle(tuning, transmission):
    wave = {"standing_wave": {"size": 0.3, "period": "90 MHz"}, "crosstalk": 0}
    chip = still_chip(pulses={"duration": "40 ns"}, qubit1=wave)
    frequency = chip.device.qubit1.frequency + tuning
    biases = np.linspace(0.45, -0.05, 2001)  # from half a flux quantum up to the sweet spot
    curve = [physics.qubit_frequencies(chip.device, [bias, 0])[0] for bias in biases]
    chip.controls.bias[0] = np.interp(frequency, curve, biases)
    chip.controls.drive_frequency[0] = frequency
    chip.controls.drive_amplitude[0] = 0.5
    excited = np.mean(chip.play([Shot(0b100, DT)], 10_000, 1, 0)[2] > 0)
    assert excited == pytest.approx(np.sin(np.pi / 4 * transmission) ** 2, abs=0.02)
    assert chip.truth().pi_amplitude[0] == pytest.approx(1 / transmission, rel=1e-4)


def test_a_filtered_bias_moves_on_within_one_list_of_shots():
    chip = still_chip(qubit1={"bias_time_constant": "0.5 s"}, resonator12=BARE | {"photons": 30})
    plain = still_chip(resonator12=BARE | {"photons": 30})
    start = chip.controls.bias[0]
    chip.controls.bias[0] = plain.controls.bias[0] = start + 0.05
    assert chip.truth().chi_outer[0] == plain.truth().chi_outer[0]  # truth is what will be

    codes = chip.play([Shot(0b100, 200 * DT)], 2000, 200, 1e-3 - 200 * DT)[0]
    means = (codes[:, 120:, 0] @ [1, 1j]).reshape(10, -1).mean(axis=1)
    times = np.arange(0.01, 2, 0.02)
    rc = solve_ivp(lambda _, v: (0.05 - v) / 0.5, (0, 2), [0], t_eval=times, rtol=1e-8)
    levels = []
    for arrived in rc.y[0]:
        plain.controls.bias[0] = start + arrived
        levels.append(plain.truth().levels[0b100, 0])
    expected = np.reshape(levels, (10, -1)).mean(axis=1)
    error = codes[:, 120:, 0, 0].std() / np.sqrt(200 * 80)
    assert abs(means - expected).max() < 4 * error < 0.1 * abs(expected[-1] - expected[0])
    assert chip.clock == pytest.approx(2)
    assert chip.controls.bias_at_chip[0] == pytest.approx(start + 0.05 * (1 - np.exp(-4)))


def test_a_flux_jump_falls_between_two_shots_of_a_list_and_shows_in_a_stream():
    jump = {"qubit": 3, "size": 0.1, "delay": "100.4 ms"}
    chip = still_chip(pulses={"duration": "400 ns"}, flux_jumps=[jump, jump | {"delay": 0.301}])
    before = flux(chip)
    excited = chip.play([Shot(0b001, DT)], 300, 1, 1e-3 - DT)[2] > 0
    assert excited[:100].all()
    assert excited[100:].mean() < 0.02  # the pulse now misses by tens of MHz
    assert flux(chip) - before == pytest.approx([0, 0.1])
    next(chip.stream(40_000))
    assert chip.flux_jump_times == pytest.approx([0.1004, 0.301])


def test_a_flux_jump_waits_for_its_settings_or_for_the_match():
    jumps = [
        {"qubit": 1, "size": 0.01, "after": "power", "count": 2},
        {"qubit": 3, "size": -0.02, "after": "match", "delay": "1 s"},
    ]
    chip = still_chip(flux_jumps=jumps)
    matched = chip.controls.bias[0]
    chip.controls.bias[0] = 0

    def jumps_after_a_shot():
        chip.play([Shot(0, DT)], 1, 1, 0.6)
        return len(chip.flux_jump_times)

    chip.controls.power[0] = -21
    assert [jumps_after_a_shot() for _ in range(3)] == [0, 0, 0]
    chip.controls.bias[0] = matched
    assert [jumps_after_a_shot() for _ in range(3)] == [0, 1, 1]
    chip.controls.power[0] = -22
    assert [jumps_after_a_shot() for _ in range(2)] == [2, 2]


def test_a_living_chip_can_be_disturbed_at_once_or_slowly():
    chip = still_chip(resonator12=BARE)
    level = chip.truth().levels[0b010, 0]
    chip.disturb(gain=(2, 1), phase=0.5)
    assert_mean(odd_signal(chip), level * 2 * np.exp(0.5j))
    before = flux(chip)
    chip.disturb(flux=(0.02, -0.04), over=100)
    chip.wait(25)
    assert flux(chip) - before == pytest.approx([0.005, -0.01])
    chip.wait(1000)
    assert flux(chip) - before == pytest.approx([0.02, -0.04])
    with pytest.raises(ValueError, match="gain must be positive"):
        chip.disturb(gain=0)


def test_a_saved_chip_goes_on_as_the_original_does():
    station = simulated_station({"preset": "lit:1", "flux_jumps": []}, seed=4)
    station.readout.flux1.bias(0.1)
    station.readout.pump12.output(True)
    station.chip.model.disturb(flux=0.01)
    station.readout.run_shots([Shot(5, 1e-6)], 20)
    state = json.loads(json.dumps(station.chip.model.state()))
    expected = station.readout.run_shots([Shot(5, 1e-6)], 20).signal

    station = simulated_station(state["device"])
    station.chip.model.restore(state)
    assert station.readout.flux1.bias() == pytest.approx(0.1)
    assert np.array_equal(station.readout.run_shots([Shot(5, 1e-6)], 20).signal, expected)


@pytest.mark.parametrize(
    ("preset", "digest"), [("measured", "da245f0f69af"), ("wide:3", "93e962074749")]
)
def test_a_released_device_gives_the_codes_that_it_gave_when_released(preset, digest):
    chip = Chip(load_device({"preset": preset, "tuned": True}), 3)
    shots = [Shot(5, 4e-6, ((1e-6, 6),)), Shot(0, 3e-6)]
    arrays = [*chip.play(shots, 20, 100, 250e-6), *next(chip.stream(2000, 5))]
    assert hashlib.md5(b"".join(array.tobytes() for array in arrays)).hexdigest()[:12] == digest
