import numpy as np
import pytest
import qutip

from qcodes_parity import Encoding
from qcodes_parity.calibration import fit_channel
from qcodes_parity.drivers import Shot
from qcodes_parity.errors import ClippingError
from qcodes_parity.sim_backend import load_device, physics, simulated_station
from qcodes_parity.sim_backend.chip import Chip
from support import ROOT

pytestmark = pytest.mark.kernels
STABLE = {"decay": 0, "excitation": 0, "preparation_error": 0, "readout_error": 0}


def quiet_device(**changes):
    """The published device without jumps or drift."""
    drift = {"gain": 0, "offset": 0, "phase": 0}
    still = {f"qubit{q}": STABLE for q in (1, 2, 3)}
    return {"preset": "published", "tuned": True, "drift": drift, **still, **changes}


def fit_12(readout, shots=1000):
    signal = readout.run_shots([Shot(s, 10e-6) for s in (0, 7, 2, 5)], shots).signal[..., 0]
    n = signal.shape[2] * 6 // 10
    even, odd = signal[:, :2, -n:].reshape(-1, n), signal[:, 2:, -n:].reshape(-1, n)
    return fit_channel(even, odd, dt=readout.homodyne.dt())


def test_the_ideal_preset_is_the_papers_case(station):
    fit = fit_12(station.readout, 200)
    assert station.readout.homodyne.dt() == 1e-8
    assert abs(fit.tau - 100e-9) < 4 * fit.tau_error
    assert fit.noise_filter == ()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"resonator12": {"geometry": "transmission", "efficiency": 0.3}},
        {"digitizer": {"sample_rate": 62.5e6, "intermediate_frequency": 11e6}},
        {"digitizer": {"sample_rate": 1e8, "intermediate_frequency": 25e6, "quadratures": 1}},
    ],
    ids=["reflection", "transmission", "complex-if", "real-if"],
)
def test_tau_follows_from_photons_kappa_and_efficiency(changes):
    station = simulated_station(quiet_device(**changes))
    fit, r = fit_12(station.readout), station.chip.model.device.resonator12
    contrast = 1 - 1 / (1 + (4 * 2.02e6 / r.kappa) ** 2)
    expected = 1 / (r.efficiency * 2 * np.pi * r.kappa * r.photons * contrast**2)
    assert abs(fit.tau - expected) < 4 * fit.tau_error
    truth = station.chip.truth()
    assert abs(fit.apply(truth.odd_level[0]) + 1) < 6 * fit.scale_error / fit.scale


def test_wrong_settings_spoil_the_signal(station):
    readout, good = station.readout, station.chip.truth()
    readout.flux1.bias(readout.flux1.bias() + 0.1)
    assert station.chip.truth().dephasing_odd[0] > 1e5 > 1 > good.dephasing_odd[0]
    assert fit_12(readout, 200).tau > 120e-9
    readout.pump12.frequency(readout.pump12.frequency() + 2e6)
    assert fit_12(readout, 200).tau > 500e-9


def test_a_seed_fixes_everything():
    a, b, c = (simulated_station(seed=s).readout.homodyne.capture(1e-5) for s in (3, 3, 4))
    assert np.array_equal(a, b)
    assert not np.array_equal(a, c)


def test_jumps_and_errors_follow_the_closed_form():
    chip, time, count = Chip(load_device("published")), 10e-6, 20_000
    shots = [Shot(state, time, readout=True) for state in (Encoding.III, Encoding.XXX)]
    readouts = chip.play(shots, count, 1, 0)[2].reshape(count, 2)
    for mask, qubit in zip((4, 2, 1), chip.device.qubits, strict=True):
        total = qubit.decay + qubit.excitation
        start = np.array([qubit.preparation_error, 1 - qubit.preparation_error])
        p = qubit.excitation / total + (start - qubit.excitation / total) * np.exp(-total * time)
        p = p + (1 - 2 * p) * qubit.readout_error
        assert np.all(
            abs((readouts & mask > 0).mean(axis=0) - p) < 4 * np.sqrt(p * (1 - p) / count)
        )


def test_drift_and_clipping():
    drift = {"gain": 0.2, "offset": 0, "phase": 0, "period": 1.0}
    chip, sizes = Chip(load_device(quiet_device(drift=drift))), []
    for chip.clock in np.linspace(0, 1, 24, endpoint=False):
        sizes.append(next(chip.stream(20_000))[0][:, 0, 0].std())
    assert np.ptp(sizes) / np.mean(sizes) == pytest.approx(0.4, abs=0.04)
    with pytest.raises(ClippingError, match="channel 12"):
        simulated_station({"preset": "ideal", "digitizer": {"bits": 11}}).readout.homodyne.capture(
            1e-4
        )


def cavity(chip):
    """Resonator 12 in QuTiP, in microseconds: its Hamiltonian for a qubit state, and its decay."""
    resonator, a = chip.device.resonator12, qutip.destroy(10)
    kappa = 2e-6 * np.pi * resonator.kappa
    centre, outer, middle = physics.shifts(
        chip.device, 0, physics.fluxes(chip.device, chip.controls.bias)[0]
    )

    def hamiltonian(z1, z2):
        delta = 2e-6 * np.pi * (centre + outer * z1 + middle * z2 - chip.controls.frequency[0])
        return delta * a.dag() * a + 0.5j * kappa * np.sqrt(resonator.photons) * (a.dag() - a)

    return hamiltonian, np.sqrt(kappa) * a


def test_fields_agree_with_qutip():
    chain = {"geometry": "transmission", "amplifier_bandwidth": None, "cable_delay": 0, "phase": 0}
    chip = Chip(load_device(quiet_device(resonator12=chain | {"offset": (0, 0)})))
    hamiltonian, leak = cavity(chip)
    shots, steps, dt = 20_000, 60, 0.032
    shot = Shot(Encoding.XII, 2 * steps * 32e-9, flips=((steps * 32e-9, Encoding.IXI),))
    codes = chip.play([shot], shots, 2 * steps, 0)[0][:, :, 0] @ [1, 1j]
    state, expected = qutip.steadystate(hamiltonian(-1, -1), [leak]), []
    for z in ((1, -1), (1, 1)):
        states = qutip.mesolve(
            hamiltonian(*z), state, np.arange(2 * steps + 1) * dt / 2, [leak]
        ).states
        field, state = np.array(qutip.expect(leak, states)), states[-1]
        expected += list((field[:-1:2] + 4 * field[1::2] + field[2::2]) / 6)  # each sample's mean
    error = codes.std(axis=0).mean() / np.sqrt(shots)
    difference = codes.mean(axis=0) - chip.device.resonator12.gain * np.array(expected)
    assert abs(difference).max() < 3.5 * error < 0.1 * abs(codes.mean(axis=0)).max()


def test_dephasing_agrees_with_qutip():
    chip = Chip(load_device(quiet_device()))
    chip.controls.bias[0] += 0.03
    hamiltonian, leak = cavity(chip)
    truth = chip.truth()
    for first, second, rate in (
        ((1, -1), (-1, 1), truth.dephasing_odd),
        ((-1, -1), (1, 1), truth.dephasing_even),
        ((-1, -1), (1, -1), truth.dephasing_between),
    ):
        # The coherence between two qubit states decays as this block's slowest mode.
        block = -1j * (qutip.spre(hamiltonian(*first)) - qutip.spost(hamiltonian(*second)))
        slowest = np.linalg.eigvals((block + qutip.lindblad_dissipator(leak)).full()).real.max()
        assert -slowest * 1e6 == pytest.approx(rate[0], rel=1e-3)


def test_chi_agrees_with_an_exact_transmon():
    a, b = (
        qutip.tensor(qutip.destroy(4), qutip.qeye(4)),
        qutip.tensor(qutip.qeye(4), qutip.destroy(4)),
    )
    detuning, alpha, g = -1000.0, -300.0, 20.0
    h = detuning * b.dag() * b + alpha / 2 * b.dag() ** 2 * b**2 + g * (a.dag() * b + b.dag() * a)
    energies, vectors = np.linalg.eigh((h + 6000 * (a.dag() * a + b.dag() * b)).full())
    level = energies[abs(vectors).argmax(axis=1)].reshape(4, 4)
    exact = (level[1, 1] - level[0, 1] - level[1, 0] + level[0, 0]) / 2
    assert physics.dispersive_shift(g, detuning, alpha) == pytest.approx(
        exact, rel=10 * (g / detuning) ** 2
    )


@pytest.mark.parametrize(
    "path", sorted((ROOT / "sim_backend").glob("*.yaml")), ids=lambda p: p.name
)
def test_device_files_run(path):
    assert simulated_station(path).readout.run_shots([Shot(0, 1e-6)], 3).signal.shape[0] == 3


def test_device_files_are_validated():
    for changes, cause in (
        ({"qubit1": {"decai": 1}}, "qubit1: unknown key 'decai'; did you mean 'decay'"),
        ({"resonator12": {"efficiency": 1.2}}, "resonator12.efficiency"),
        ({"resonator12": {"kappa": "fast"}}, "cannot read 'fast'"),
        ({"qubit2": {"frequency": 6.3e9}}, "to one side of its resonator"),
        ({"preset": "publishd"}, "did you mean 'published'"),
    ):
        with pytest.raises(ValueError, match=cause):
            load_device({"preset": "ideal", **changes})
