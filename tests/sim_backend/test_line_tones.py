"""Tones on the 00 lines, against closed forms and a direct integration of the resonator's field."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from qcodes_parity._model.questions import Question, QuestionTone
from qcodes_parity.drivers import Shot
from qcodes_parity.drivers.asking import tone_means
from qcodes_parity.sim_backend import load_device, physics
from qcodes_parity.sim_backend.chip import Chip
from qcodes_parity.sim_backend.line_tones import echo_of_tones
from support.parity_readout import station_with

DT = 32e-9
STILL = {"decay": 0, "excitation": 0, "preparation_error": 0}
DEVICE = {"preset": "measured", "drift": {"gain": 0, "phase": 0}}
DEVICE |= dict.fromkeys(("qubit1", "qubit2", "qubit3"), STILL)


def lines_of(chip):
    return physics.resonances(chip.device, chip.controls.bias)


def test_a_tone_rings_up_and_follows_a_decay_as_its_equation_says(rng):
    chip = Chip(load_device(DEVICE))
    samples, decays_at = 64, 20
    history = np.where(np.arange(samples) < decays_at, 0b100, 0).astype(np.uint8)[None]
    frames = lines_of(chip)[:, 0] + 0.1e6
    tones = echo_of_tones(chip, rng, history, frames, np.full((2, samples), 0.2 + 0j)).tones[0, 0]

    kappa = chip.device.resonator12.kappa
    resonant = np.sqrt(4 * 0.7)  # 6 dB above the power that gives 0.7 photons

    def slope(time, field):
        detuning = lines_of(chip)[0, 0b100 if time < decays_at * DT else 0] - frames[0]
        return np.pi * kappa * resonant - 2 * np.pi * (kappa / 2 + 1j * detuning) * field

    times = (np.arange(8 * samples) + 0.5) * DT / 8
    field = solve_ivp(slope, (0, samples * DT), [0j], t_eval=times, max_step=DT / 4).y[0]
    reflected = field.reshape(samples, 8).mean(axis=1) - resonant / 2
    codes = 120 * np.sqrt(2e-6 * np.pi * kappa) * reflected
    turn = tones[0] / codes[0]  # the cable's phase
    assert abs(turn) == pytest.approx(1, abs=0.002)
    assert tones == pytest.approx(turn * codes, abs=0.01 * abs(codes).max())


def test_the_noise_of_a_mean_is_that_of_the_efficiency(rng):
    chip = Chip(load_device(DEVICE))
    history = np.zeros((4000, 50), np.uint8)
    noise = echo_of_tones(chip, rng, history, lines_of(chip)[:, 0], np.zeros((2, 50))).noise
    for resonator, means in zip(chip.device.resonators, noise.mean(axis=2), strict=True):
        # An output counts root photons per microsecond, and has a variance of 1 / (4 eta T).
        expected = resonator.gain / np.sqrt(4 * resonator.efficiency * 50 * DT * 1e6)
        assert means.real.std() == pytest.approx(expected, rel=4 / np.sqrt(2 * 4000))


def test_a_pump_that_is_switched_off_rings_down():
    chip = Chip(load_device(DEVICE))
    odd = np.full((1, 200), 0b010, np.uint8)
    outputs = chip.pump_outputs(odd, 40, pumped=150)[0, 0]
    since = (10.5 + np.arange(40)) * DT
    assert abs(outputs) == pytest.approx(np.sqrt(0.7) * np.exp(-np.pi * 636e3 * since), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("controller", "wait", "success"),
    [(None, 0.0, 0.61), (None, 2.4e-6, 0.61), ("qblox", 0.0, 0.61), ("qblox", 2.4e-6, 1.0)],
)
def test_mapping_pulses_fail_for_as_long_as_there_are_photons(controller, wait, success, tmp_path):
    """Separate pumps stay on, whereas a controller's own tones end with the record.

    The 61 % is from an independent model that diagonalises each transmon with its resonator.
    """
    lit = {"stark_shift": True, "efficiency": 1}
    device = DEVICE | {"pulses": {"duration": 100e-9, "shape": "cosine"}}
    device |= {"resonator12": lit, "resonator23": lit}
    station = station_with(device, own_resonators=False, controller=controller, folder=tmp_path)
    lines = lines_of(station.chip.model)
    tones = tuple(QuestionTone(line[0b000], line[0b010]) for line in lines)
    shots = [
        Question(prepared, 4.8e-6, asked=asked, tones=tones, wait=wait)
        for prepared, asked in ((0b000, 0b000), (0b010, 0b000), (0b010, 0b010))
    ]
    station.readout.shot_codes(shots, 500)
    yes, no, mapped = tone_means(station.readout.sequencer)[:, 0].reshape(-1, 3).T
    is_yes = abs(mapped - yes.mean()) < abs(mapped - no.mean())
    assert is_yes.mean() == pytest.approx(
        success, abs=0.01 + 4 * np.sqrt(success * (1 - success) / 500)
    )


@pytest.mark.slow
def test_a_chip_without_readout_resonators_gives_a_readout_of_each_qubit_nothing(tmp_path):
    station = station_with(DEVICE, own_resonators=True, controller="qblox", folder=tmp_path)
    chip = station.chip.model
    chip.device = chip.device.model_copy(update={"readout_resonators": False})
    readouts = station.readout.run_shots([Shot(0b111, 0.6e-6, readout=True)], 400).readouts
    assert np.mean(readouts == 0b111) < 1 / 8 + 4 * np.sqrt(1 / 8 / 400)
