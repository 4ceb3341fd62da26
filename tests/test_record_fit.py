import numpy as np
import pytest
from references import DT, LEVELS, MU, TAU, ideal_signal
from scipy.signal import lfilter

from qcodes_parity import Encoding
from qcodes_parity.calibration import fit_rates, fit_record
from qcodes_parity.errors import ClippingError, FitError
from qcodes_parity.shots import Shot
from qcodes_parity.sim_backend import DeviceModel, load_device
from qcodes_parity.sim_backend.chip import Chip

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize("initial", [Encoding.III, Encoding.XII, Encoding.IXI])
@pytest.mark.parametrize("gain", [(-300, 0.02), (2 * np.exp(2j), -1j)], ids=["real", "complex"])
def test_unknown_gain_offset_and_sign(initial, gain, rng):
    r, _ = ideal_signal(rng, 2_000_000, initial=initial)
    across = 3j * rng.standard_normal(r.shape) if np.iscomplexobj(gain) else 0
    fit = fit_record((r + across + [40, -7]) * gain, dt=DT, initial=initial)
    assert fit.tau == pytest.approx([TAU, TAU], rel=0.03)
    assert np.mean(fit.mu) == pytest.approx(MU, rel=0.2)
    assert np.all(abs(np.subtract(fit.mu, MU)) < 4 * np.array(fit.mu_error))
    assert fit.apply((LEVELS + [40, -7]) * gain) == pytest.approx(LEVELS, abs=0.03)


@pytest.mark.parametrize(
    ("tau", "mu", "memory"),
    [((1e-7, 3e-7), (2e4, 5e3, 1e4), 0), (1e-7, 1e4, 0.8), (2e-9, 3e5, 0), (1e-6, 1e4, 0)],
    ids=["unequal", "filtered", "long-samples", "fast-flips"],
)
def test_other_regimes(tau, mu, memory, rng):
    r, _ = ideal_signal(rng, 1_000_000, tau, mu)
    fit = fit_record(lfilter([1 - memory], [1, -memory], r, axis=0), dt=DT)
    assert np.all(abs(fit.tau - tau) < 4 * fit.tau_error)
    assert np.all(abs(np.subtract(fit.mu, mu)) < 4 * np.array(fit.mu_error))


@pytest.mark.parametrize("n", [1000, 200_000])
def test_what_is_not_two_jumping_levels_fails(n, rng):
    noise, time = rng.standard_normal((n, 2)), np.arange(n)[:, None]
    for raw in (
        noise,
        np.ones((n, 2)),
        lfilter([1], [1, -0.95], noise, axis=0),
        0.1 * noise + 10 * time / n,
        0.1 * noise + np.sin(time / 40),
        np.column_stack([ideal_signal(rng, n)[0][:, 0], noise[:, 0]]),
    ):
        with pytest.raises(FitError):
            fit_record(raw, dt=DT)


def test_bad_records(rng):
    r, _ = ideal_signal(rng, 100_000)
    with pytest.raises(ClippingError):
        fit_record(r.clip(-4, 4), dt=DT)
    with pytest.raises(ValueError, match="shape"):
        fit_record(r.T, dt=DT)
    with pytest.raises(FitError, match="too few"):
        fit_record(r[:100], dt=DT)


def test_rates_of_each_qubit(rng):
    prepared, mu = np.tile([0, 4, 2, 1], 500), np.array([1e4, 3e4, 2e4])
    r, _ = ideal_signal(rng, (2000, 200), mu=mu, dt=TAU, initial=prepared[:, None])
    fit = fit_rates(r, prepared, dt=TAU, tau=TAU)
    assert np.all(abs(fit.up - mu) < 4 * fit.up_error)
    assert np.all(abs(fit.down - mu) < 4 * fit.down_error)
    assert np.all(fit.mu_error < 0.1 * mu)
    with pytest.raises(FitError, match="both 0 and 1"):
        fit_rates(r, 0, dt=TAU, tau=TAU)


def published(shots, samples, prepare):
    """Baseband codes of the published device, and its true calibration."""
    device = load_device({"preset": "published", "tuned": True})
    codes = Chip(device, 5).play([Shot(prepare, samples * 32e-9)], shots, samples, 0)[0]
    return codes @ [1, 1j], DeviceModel(device).calibration


@pytest.mark.slow
@pytest.mark.parametrize(("shots", "samples"), [(1, 2_000_000), (2000, 1000)])
@pytest.mark.parametrize("prepare", [Encoding.III, Encoding.IXI, Encoding.XII])
def test_qubits_that_decay_and_resonators_that_ring(shots, samples, prepare):
    raw, true = published(shots, samples, prepare)
    fit = fit_record(raw[0] if shots == 1 else raw, dt=32e-9, initial=prepare)
    for found, expected in zip(fit.channels, true.channels, strict=True):
        assert np.cos(found.angle - expected.angle) > 0.99
    # Ringing hides the briefest excitations, which costs each rate up to a tenth.
    assert np.all(abs(np.subtract(fit.mu, true.mu)) < 4 * np.array(fit.mu_error) + 0.1 * fit.mu[0])
    assert fit.rate_up == pytest.approx(true.rate_up, rel=0.1 + 4 / np.sqrt(60))


def test_shots_with_equal_rates_get_one_rate(rng):
    fit = fit_record(ideal_signal(rng, (300, 3000), initial=2)[0], dt=DT, initial="IXI")
    assert fit.rate_up is None
    assert np.all(abs(np.subtract(fit.mu, MU)) < 4 * np.array(fit.mu_error))
    assert fit.apply(LEVELS) == pytest.approx(LEVELS, abs=0.03)
