"""Each thing that real chips and racks do, against a closed form or QuTiP."""

import hashlib

import numpy as np
import pytest
import qutip

from qcodes_parity.drivers import Shot
from qcodes_parity.sim_backend import DeviceModel, physics, simulated_station
from support.still_chip import STILL, still_chip

pytestmark = pytest.mark.kernels


def signal(chip, shots, repetitions, samples):
    codes = chip.play(shots, repetitions, samples, 250e-6)[0]
    return (codes @ [1, 1j]).reshape(repetitions, len(shots), samples, 2)


@pytest.mark.parametrize("shape", ["square", "gaussian"])
@pytest.mark.parametrize(("detuning", "amplitude"), [(0, 1), (9e6, 1), (-30e6, 0.8), (0, 0.5)])
def test_pulses_agree_with_qutip(shape, detuning, amplitude):
    chip = still_chip("ideal", pulses={"duration": "40 ns", "shape": shape})
    chip.controls.drive_frequency[0] += detuning
    chip.controls.drive_amplitude[0] *= amplitude
    times = np.linspace(0, 1, 201)
    envelope = np.exp(-8 * (times - 0.5) ** 2) if shape == "gaussian" else np.ones(201)
    envelope *= np.pi * amplitude / np.trapezoid(envelope, times)
    hamiltonian = [np.pi * detuning * 40e-9 * qutip.sigmaz(), [qutip.sigmax() / 2, envelope]]
    expected = abs(qutip.sesolve(hamiltonian, qutip.basis(2, 0), times).states[-1][1, 0]) ** 2
    assert physics.flip_chances(chip.device, chip.controls)[0] == pytest.approx(expected, abs=2e-3)
    shots = [Shot(0b100, 1e-7), Shot(0, 1e-7, ((0.0, 0b100),))]
    flipped = chip.play(shots, 4000, 10, 0)[2].reshape(-1, 2).mean(axis=0) / 4
    assert flipped == pytest.approx([expected] * 2, abs=4 * 0.5 / np.sqrt(4000))


def test_a_fixed_pulse_misses_once_the_flux_has_moved():
    chip = still_chip("published", pulses={"duration": "40 ns"})
    chip.controls.bias[0] += 0.1
    assert physics.flip_chances(chip.device, chip.controls)[0] < 0.05


@pytest.mark.parametrize("latency", [-0.3e-6, 0.8e-6])
def test_pulses_come_before_or_after_the_trigger(latency):
    chip = still_chip("ideal", pulses={"latency": latency})
    states = chip.play([Shot(0b001, 3e-6, ((2e-6, 0b100),))], 1, 300, 0)[1][0]
    assert np.argmax(states == 0b101) == round((2e-6 - latency) / 1e-8)
    assert np.argmax(states == 0b001) == max(round(-latency / 1e-8), 0)


def test_leakage_reaches_its_share_and_looks_even():
    chip = still_chip("ideal", qubit1={"leakage": 3e5, "seepage": 1e5})
    odd, even = chip.truth().levels[[0b100, 0b000], 0]
    mean = signal(chip, [Shot(0b100, 40e-6)], 1000, 4000)[:, 0, 2000:, 0].mean()
    assert ((mean - odd) / (even - odd)).real == pytest.approx(0.75, abs=4 * 0.2 / np.sqrt(1000))


def test_crosstalk_and_a_moved_11_show_in_the_eight_levels():
    chip = still_chip(
        "ideal", resonator12={"crosstalk": 0.2, "crosstalk_phase": 1, "shift_11": "5 MHz"}
    )
    means = signal(chip, [Shot(state, 20e-6) for state in range(8)], 50, 2000).mean(axis=(0, 2))
    assert abs(means - chip.truth().levels).max() < 4 * 600 / np.sqrt(1e5)
    change = np.diff(chip.truth().levels[:2], axis=0)[0]
    assert change[0] / change[1] == pytest.approx(0.2 * np.exp(1j))


def test_elongated_noise_has_the_true_tau_along_the_true_quadrature():
    chip = still_chip("ideal", resonator12={"noise_elongation": 3, "noise_angle": 1.2})
    truth, raw = chip.truth(), signal(chip, [Shot(0, 20e-6)], 100, 2000)[..., 0].ravel()
    short, long = np.linalg.eigvalsh(np.cov(raw.real, raw.imag))
    assert long / short == pytest.approx(9, rel=0.03)
    half = (truth.even_level - truth.odd_level)[0] / 2
    turns = np.exp(-1j * (truth.quadrature[0] + np.array([0, -0.2, 0.2])))
    taus = [(raw * turn).real.var() * 1e-8 / (half * turn).real ** 2 for turn in turns]
    assert taus[0] == pytest.approx(truth.tau[0], rel=4 * np.sqrt(2 / raw.size))
    assert np.argmin(taus) == 0


def test_a_spur_runs_on_between_shots():
    chip = still_chip(
        "ideal", resonator23={"spurs": [{"frequency": "-1.0501 MHz", "amplitude": 80}]}
    )
    raw = signal(chip, [Shot(0, 20e-6)], 50, 2000)[:, 0, :, 1]
    times = np.arange(50)[:, None] * 270e-6 + np.arange(2000) * 1e-8
    assert np.mean(raw * np.exp(2j * np.pi * 1.0501e6 * times)) == pytest.approx(80, abs=8)


def test_a_clock_error_turns_a_stream_and_a_stray_oscillator_hides_it():
    converter = {"intermediate_frequency": 12.5e6, "clock_error": 25e-6}
    chip = still_chip("ideal", digitizer=converter, sources={"separate_oscillator": True})

    def thirds():
        raw = next(chip.stream(120_000))[0][:, 0] @ [1, 1j]
        return (raw * np.exp(-2j * np.pi * np.arange(120_000) / 8)).reshape(3, -1).mean(axis=1)

    early, _, late = thirds()
    assert np.angle(late / early) == pytest.approx(-2 * np.pi * 312.5 * 0.8e-3, abs=0.1)
    chip.controls.frequency[0] += 1e5
    assert abs(thirds()).max() < 0.1 * abs(early)


@pytest.mark.parametrize(("relock", "count"), [("same", 1), ("half_turn", 2), ("random", 12)])
def test_a_source_takes_a_new_phase_at_each_retune(relock, count):
    chip, angles = simulated_station({"preset": "ideal", "sources": {"relock": relock}}).chip, set()
    for _ in range(12):
        chip.pump12.frequency(chip.pump12.frequency())
        angles.add(round(float(chip.truth().quadrature[0]), 6))
    assert len(angles) == count


def test_the_measured_preset_has_the_noise_of_the_measured_shots():
    chip = still_chip("measured")
    raw = signal(chip, [Shot(0, 32e-6)], 100, 1000)[:, 0].real
    raw -= raw.mean(axis=(0, 1))
    lag_one = (raw[:, 1:] * raw[:, :-1]).mean(axis=(0, 1)) / raw.var(axis=(0, 1))
    assert lag_one == pytest.approx([0.59, 0.82], abs=0.01)
    assert chip.truth().tau == pytest.approx([0.82e-6, 0.89e-6], rel=1e-3)


def test_a_device_without_the_later_keys_is_described_as_in_version_1_studies():
    description, ideal = DeviceModel("published").description, DeviceModel("ideal").description
    digests = [hashlib.md5(d.encode()).hexdigest() for d in (description, ideal)]
    assert digests == ["9205b5e6b8052f76eaa4744d8a9b788d", "b4b4b0000f60c798710fbbc106d1539b"]
    for change in ({"qubit2": {"leakage": 1}}, {"pulses": {"latency": 1e-7}}):
        assert DeviceModel({"preset": "published", **change}).description != description


@pytest.mark.parametrize(
    "shot", [Shot(0b101, 1e-7), Shot(0, 1e-7, ((0.0, 0b101),))], ids=["prepared", "injected"]
)
def test_each_shot_of_a_sweep_sees_its_own_pulse(shot):
    still = {f"qubit{q}": STILL for q in (1, 2, 3)}
    station = simulated_station({"preset": "ideal", "pulses": {"duration": "40 ns"}, **still})
    sequencer = station.sequencer
    frequency, amplitude = sequencer.qubit_tuning(3)
    detunings = np.array([0, 10e6, 0, -30e6])
    factors = np.array([1, 1, 0.5, 0.8])
    sequencer.load_sweep(shot, 3, np.transpose([frequency + detunings, amplitude * factors]), 2000)
    station.digitizer.records(8000, 10, sequencer.start)
    readouts = sequencer.readouts().reshape(2000, 4)

    angles = np.hypot(np.pi * factors, 2 * np.pi * detunings * 40e-9)
    rabi_formula = (np.pi * factors / angles * np.sin(angles / 2)) ** 2
    assert (readouts & 1).mean(axis=0) == pytest.approx(rabi_formula, abs=4 * 0.5 / np.sqrt(2000))
    assert (readouts & 0b100).all()
    assert sequencer.qubit_tuning(3) == (frequency, amplitude)
    with pytest.raises(ValueError, match="tunings"):
        sequencer.load_sweep(shot, 3, [(np.nan, 1)], 1)
