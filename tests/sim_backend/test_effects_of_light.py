"""What photons do to the qubits and to their resonator, against QuTiP and closed forms."""

import numpy as np
import pytest
import qutip

from qcodes_parity.drivers import Shot
from qcodes_parity.sim_backend import DeviceModel, lit, load_device, physics
from qcodes_parity.sim_backend.chip import Chip
from support.still_chip import still_chip

pytestmark = pytest.mark.kernels
DT = 32e-9
ALONE = (0b100, 0b010, 0b001)


def stark_chip(duration, photons12=0.7, photons23=0.6, **changes):
    return still_chip(
        pulses={"duration": duration, "shape": "cosine"},
        resonator12={"stark_shift": True, "photons": photons12},
        resonator23={"stark_shift": True, "photons": photons23},
        **changes,
    )


def final_states(chip, shots, repetitions):
    return chip.play(shots, repetitions, 1, 0)[2].reshape(repetitions, len(shots))


def four_errors(count):
    """Of a share of `count` shots, at its largest."""
    return 4 * 0.5 / np.sqrt(count)


@pytest.mark.parametrize(
    ("duration", "photons", "independent"),
    [
        (40e-9, (0.7, 0.6), [0.96, 0.89, 0.95]),
        (100e-9, (0.7, 0.6), [0.82, 0.61, 0.80]),
        (40e-9, (2.7, 2.6), [0.70, 0.35, 0.68]),
    ],
)
def test_corrections_work_as_often_as_in_an_independent_model(duration, photons, independent):
    # That model diagonalises each transmon, so its shift is not quite linear in the photons.
    chip = stark_chip(duration, *photons)
    truth = chip.truth().correction_success
    assert truth == pytest.approx(independent, abs=0.025)
    shots = [Shot(mask, 5e-6, ((4.9e-6, mask),)) for mask in ALONE]
    corrected = (final_states(chip, shots, 4000) == 0).mean(axis=0)
    assert corrected == pytest.approx(truth, abs=four_errors(4000))


@pytest.mark.parametrize("wait", [10 * DT, 150 * DT], ids=["ringing-up", "settled"])
def test_a_pulse_in_a_pumped_and_leaking_resonator_agrees_with_qutip(wait):
    chip = stark_chip(40e-9, photons12=2.0)
    # In microseconds, and in the frames of the pump and of the pulse.
    kappa = 2e-6 * np.pi * chip.device.resonator12.kappa
    chi = 2e-6 * np.pi * chip.truth().chi_outer[0]
    a = qutip.tensor(qutip.destroy(12), qutip.qeye(2))
    ground = qutip.tensor(qutip.qeye(12), qutip.fock_dm(2, 0))
    flip = qutip.tensor(qutip.qeye(12), qutip.sigmax())
    pumped = -2 * chi * a.dag() * a * ground + 0.5j * kappa * np.sqrt(2.0) * (a.dag() - a)
    field = np.sqrt(2.0) * (1 - np.exp(-kappa / 2 * wait * 1e6))
    start = qutip.tensor(qutip.coherent(12, field), qutip.basis(2, 1))
    times = np.linspace(0, 0.04, 41)
    rabi = np.pi / 0.04 * (1 - np.cos(2 * np.pi * times / 0.04))
    end = qutip.mesolve([pumped, [flip / 2, rabi]], start, times, [np.sqrt(kappa) * a]).states[-1]

    states = final_states(chip, [Shot(0b100, wait + DT, ((wait, 0b100),))], 20_000)
    # The simulator holds the field still during the pulse, which may cost another point.
    allowed = 0.01 + four_errors(20_000)
    assert np.mean(states == 0) == pytest.approx(qutip.expect(ground, end), abs=allowed)


def test_the_stark_shift_needs_its_own_pump_and_acts_under_feedback():
    chip = stark_chip(100e-9)
    chip.controls.output[0] = False
    truth = chip.truth().correction_success
    assert truth[0] == pytest.approx(1)
    assert truth[1:] == pytest.approx([0.81, 0.81], abs=0.01)  # both qubits have the same chi

    advance, states = chip.in_stretches(Shot(0b001, 5e-6), 2000)
    advance(np.zeros((2000, 150), np.uint8))
    advance(np.full((2000, 1), 0b001, np.uint8))
    assert np.mean(states == 0) == pytest.approx(truth[2], abs=four_errors(2000))


def test_zz_detunes_a_pulse_as_rabis_formula_says():
    chip = still_chip(
        pulses={"duration": "200 ns"}, resonator12={"zz": "0.49 MHz"}, resonator23={"zz": 1.05e6}
    )
    chip.controls.drive_frequency[1] += 0.3e6  # so that the sign of the shift matters
    neighbours = [0b000, 0b100, 0b001, 0b101]
    shots = [Shot(state, 1e-7, ((5e-8, 0b010),)) for state in neighbours]
    flipped = (final_states(chip, shots, 8000) & 0b010 > 0).mean(axis=0)
    angles = np.hypot(np.pi, 2 * np.pi * (np.array([0, 0.49e6, 1.05e6, 1.54e6]) - 0.3e6) * 200e-9)
    expected = (np.pi / angles * np.sin(angles / 2)) ** 2
    assert flipped == pytest.approx(expected, abs=four_errors(8000))


def test_photons_speed_decay_as_the_field_rings_up():
    qubit = {"decay": 1e5, "decay_per_photon": 0.5}
    chip = still_chip(qubit1=qubit, qubit2=qubit, qubit3=qubit)
    time = 150 * DT
    # The integral of n (1 - exp(-t / ring_time))^2, for each resonator.
    ring_time = 1 / (np.pi * np.array([636e3, 810e3]))
    photon_seconds = np.array([0.7, 0.6]) * (time - 1.5 * ring_time)
    seen_by = np.array([[1, 0], [1, 1], [0, 1]])
    expected = np.exp(-1e5 * (time + 0.5 * seen_by @ photon_seconds))
    shots = [Shot(mask, time) for mask in ALONE]
    survived = (final_states(chip, shots, 10_000) > 0).mean(axis=0)
    assert survived == pytest.approx(expected, abs=four_errors(10_000))
    truth = chip.truth()
    assert pytest.approx(1e-5 / np.array([1.35, 1.65, 1.3])) == truth.T1
    assert truth.T1_dark == pytest.approx([1e-5] * 3)

    chip.controls.output[:] = False, False
    survived = np.mean(final_states(chip, shots, 4000) > 0)
    assert survived == pytest.approx(np.exp(-1e5 * time), abs=four_errors(12_000))


def test_a_stream_keeps_its_photons_from_block_to_block():
    chip = still_chip(qubit1={"decay": 2e4, "excitation": 2e4, "decay_per_photon": 2})
    stream = chip.stream(250)  # much less than the time between flips
    excited = np.concatenate([next(stream)[1] for _ in range(1500)]) > 0
    # The mean of the survival exp(-integral of the rate), while the field rings up.
    times = np.arange(20_000) * DT
    rates = 2e4 * (1 + 2 * 0.7 * (1 - np.exp(-np.pi * 636e3 * times)) ** 2)
    spells = np.count_nonzero(excited[1:] > excited[:-1])
    expected = np.exp(-np.cumsum(rates) * DT).sum()
    assert excited.sum() / spells == pytest.approx(expected, rel=4 / np.sqrt(spells))


@pytest.mark.parametrize("photons", [1.4, 3.0])
def test_a_qubit_leaks_only_above_its_photon_number(photons):
    chip = still_chip(qubit1={"bright_leakage": 2e5}, resonator12={"photons": photons})
    time = 125 * DT
    # The last pulse finds the qubit unable to answer if it has leaked.
    leaked = np.mean(final_states(chip, [Shot(0b100, time + DT, ((time, 0b100),))], 8000) > 0)
    if photons < 1.5:
        assert leaked == 0
    else:
        crossing = -np.log(1 - np.sqrt(1.5 / photons)) / (np.pi * 636e3)
        assert leaked == pytest.approx(1 - np.exp(-2e5 * (time - crossing)), abs=four_errors(8000))


def test_a_kerr_resonator_rings_up_as_in_qutip():
    chain = {"geometry": "transmission", "amplifier_bandwidth": None, "cable_delay": 0, "phase": 0}
    chip = still_chip(resonator12=chain | {"offset": (0, 0), "kerr": -20e3, "photons": 8})
    dark_line = physics.resonances(chip.device, chip.controls.bias)[0, 0b100]
    chip.controls.frequency[0] = dark_line
    codes = chip.play([Shot(0b100, 80 * DT)], 2000, 80, 0)[0][:, :, 0] @ [1, 1j]

    # In microseconds. With K/2 a+ a+ a a, each photon moves the line by K.
    a = qutip.destroy(24)
    kappa = 2 * np.pi * 0.636
    pump = 0.5j * kappa * np.sqrt(8) * (a.dag() - a)
    hamiltonian = 2 * np.pi * -0.02 / 2 * a.dag() ** 2 * a**2 + pump
    start = qutip.coherent(24, np.sqrt(8) / (1 + 2j * 2 * 2.02 / 0.636))
    middles = np.append(0, np.arange(0.5, 80)) * DT * 1e6
    states = qutip.mesolve(hamiltonian, start, middles, [np.sqrt(kappa) * a]).states[1:]
    expected = 120 * np.sqrt(kappa) * qutip.expect(a, states)
    assert np.angle(expected[-1]) > 0.35  # the shift is no small matter
    # The simulator's mean field lacks the quantum corrections, of the order of K / kappa.
    allowed = 4 * codes.std(axis=0).mean() / np.sqrt(2000) + 0.02 * abs(expected[-1])
    assert abs(codes.mean(axis=0) - expected).max() < allowed


@pytest.mark.parametrize("seed", range(5))
def test_steady_kerr_fields_are_the_dimmest_roots_of_their_cubic(seed):
    rng = np.random.default_rng(seed)
    kerr = rng.uniform(-200e3, 200e3)
    photons = rng.uniform(0.1, 20)  # bistable at some detunings, for most seeds
    chip = still_chip(resonator12={"kerr": kerr, "photons": photons})
    assert chip.controls.frequency[0] == pytest.approx(chip.truth().odd_frequency[0], abs=1)
    dark_line = physics.resonances(chip.device, chip.controls.bias)[0, 0b100]
    for pump in dark_line + np.linspace(-4e6, 4e6, 41):
        chip.controls.frequency[0] = pump
        d, k = np.array([dark_line - pump, kerr]) / 318e3
        roots = np.roots([k**2, 2 * d * k, 1 + d**2, -photons])
        dimmest = roots.real[abs(roots.imag) < 1e-9].min()
        assert abs(chip.chain.steady[0, 0b100]) ** 2 == pytest.approx(dimmest, rel=1e-6)


def test_a_study_of_a_lit_device_knows_the_decay_in_the_light():
    model = DeviceModel({"preset": "published", "qubit1": {"decay_per_photon": 0.5}})
    assert model.calibration.rate_down[0] == pytest.approx(1.35 / 22e-6)
    assert model.description != DeviceModel("published").description


def test_each_effect_is_on_half_of_the_lit_family_and_leaves_a_working_point():
    drawn = [name for seed in range(200) for name in lit.effects_of(seed)]
    assert all(abs(drawn.count(name) / 200 - 0.5) < four_errors(200) for name in lit.EFFECTS)
    for seed in range(20):
        chip = Chip(load_device({"preset": f"lit:{seed}", "tuned": True}))
        taus = []
        for degrees in range(0, 180, 10):
            chip.controls.phase[:] = degrees, degrees
            taus.append(chip.truth().tau)
        # The start is up to 9 dB high, and the station allows 10 dB more than the start.
        decibels_to_go = 10 * np.log10(np.min(taus, axis=0) / 600e-9)
        assert np.all((decibels_to_go > -9.5) & (decibels_to_go < 10)), seed


def test_an_effect_that_could_not_act_is_refused():
    for changes, cause in (
        ({"resonator12": {"stark_shift": True}}, "give pulses a duration"),
        ({"resonator12": {"amplifier": {"width": "14 MHz"}}}, "both `centre` and `width`"),
        ({"flux_jumps": [{"qubit": 2, "size": 0.01}]}, "flux_jumps.0.qubit"),
    ):
        with pytest.raises(ValueError, match=cause):
            load_device({"preset": "published", **changes})
