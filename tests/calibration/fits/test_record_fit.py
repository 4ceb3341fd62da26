import numpy as np
import pytest
from scipy.signal import lfilter

from qcodes_parity import Encoding
from qcodes_parity._model.shots import Shot
from qcodes_parity.calibration import fit_rates, fit_record
from qcodes_parity.errors import ClippingError, FitError
from qcodes_parity.experiments import replay
from qcodes_parity.sim_backend import DeviceModel, load_device
from qcodes_parity.sim_backend.chip import Chip
from support.references import DT, LEVELS, MU, TAU, ideal_signal
from support.telegraph import Recipe, filtered_levels, filtered_noise, random_jump_times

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


def two_parities(rng, recipe, ups, downs):
    """ADC codes of three qubits with these rates per sample, and how often each flipped."""
    flips = [
        random_jump_times(up, down, recipe.samples, rng) if up else np.empty(0)
        for up, down in zip(ups, downs, strict=True)
    ]
    r = [
        filtered_levels(recipe, np.sort(np.r_[flips[k], flips[k + 1]]))
        + filtered_noise(recipe, rng)
        for k in (0, 1)
    ]
    return np.round(500 * np.column_stack(r)), [len(times) for times in flips]


@pytest.mark.parametrize(
    ("dt", "recipe"),
    [
        (128e-9, Recipe(156_250, 500 / 128, 0, 0, "rc", 4, filter_width=12.5)),
        (2e-6, Recipe(50_000, 0.25, 0, 0, "rc", 1, filter_width=1)),
    ],
    ids=["four poles of 250 ns", "one pole of half a sample"],
)
def test_tau_and_the_rates_behind_a_filter(dt, recipe, rng):
    raw, _ = two_parities(rng, recipe, [2000 * dt] * 3, [2000 * dt] * 3)
    fit = fit_record(raw, dt=dt)
    assert np.all(abs(fit.tau - 500e-9) < 3.5 * fit.tau_error)
    assert fit.tau == pytest.approx([500e-9] * 2, rel=0.1)
    assert np.all(abs(np.subtract(fit.mu, 2000)) < 3.5 * np.array(fit.mu_error))
    assert [check.passed for check in fit.checks if check.name == "averaging12"] == [True]


@pytest.mark.parametrize(
    ("dt", "samples", "tau", "down"), [(1e-7, 100_000, 2e-7, 2e4), (4e-6, 12_000, 5e-7, 7e3)]
)
@pytest.mark.parametrize("quiet", [0, 1])
def test_a_qubit_that_never_flips_gets_an_upper_limit(dt, samples, tau, down, quiet, rng):
    ups = np.where(np.arange(3) == quiet, 0, 2000 * dt)
    raw, flips = two_parities(rng, Recipe(samples, tau / dt, 0, 0), ups, [down * dt] * 3)
    result = replay(raw, dt=dt)
    fit, shown = result.calibration, result.summary().to_dict()
    assert fit.tau == pytest.approx([tau, tau], rel=0.1)
    counted = np.bincount(result.flips()["qubit"], minlength=4)[1:]
    # A tracker misses or adds about two brief spells here, each of which is two flips.
    assert counted == pytest.approx(flips, rel=0.1, abs=10)
    assert counted[quiet] <= 4

    # Chance coincidences of the other two qubits look like this one's flips, and raise the limit.
    least = -np.log(0.05) / (samples * dt)
    assert least <= fit.mu[quiet] < 5 * least
    assert [name for name in shown if name.endswith("limit")] == [f"mu{quiet + 1}_is_upper_limit"]
    assert f"T1_qubit{quiet + 1}" not in fit.summary().values
    assert fit.flip_rates[quiet] == pytest.approx(fit.mu[quiet])
    assert f"mu{quiet + 1}_is_upper_limit" not in replay(raw, dt=dt, mu=1e3).summary().values


def test_repeated_readouts_whose_spells_last_two_samples(rng):
    qubits = np.zeros((500, 20, 3), int)
    for t in range(1, 20):
        chances = np.where(qubits[:, t - 1], 0.5, [0.045, 0, 0.045])
        qubits[:, t] = qubits[:, t - 1] ^ (rng.random((500, 3)) < chances)
    r = 1 - 2 * (qubits[..., :2] ^ qubits[..., 1:])
    noise = rng.normal(0, 0.15**0.5, (2, *r.shape))
    fit = fit_record(3e-4 * np.exp(2j) * (r + noise[0] + 1j * noise[1]) + 1e-3, dt=1e-6)
    assert fit.tau == pytest.approx([150e-9] * 2, rel=0.12)
    mu = -np.log(1 - 0.545) / 2e-6
    assert np.all(
        abs(np.subtract(fit.mu, mu)) < 3.5 * np.array(fit.mu_error), where=[True, False, True]
    )
    assert fit.mu[1] < 0.02 * mu


def test_three_levels_are_named(rng):
    changes = np.cumsum(rng.random((20_000, 2)) < 0.015, axis=0)
    levels = np.cumsum(rng.integers(1, 3, 20_000))[changes] % 3
    with pytest.raises(FitError, match="three levels"):
        replay(np.round(1000 * levels + rng.normal(0, 100, levels.shape)), dt=0.02)


def test_thresholded_parities_without_noise_are_named(rng):
    with pytest.raises(FitError, match="only two values"):
        fit_record(LEVELS[ideal_signal(rng, 100_000)[1]], dt=DT)


def test_unnamed_quadratures_of_one_signal_do_not_pass_for_flips_of_qubit_2(rng):
    one = ideal_signal(rng, 100_000, mu=(2e4, 0, 0))[0][:, :1]
    noise = rng.normal(0, (TAU / DT) ** 0.5, one.shape)
    summary = replay(np.column_stack([one + noise, one - noise]), dt=DT).summary()
    assert ["qcodes-parity jumps" in check.detail for check in summary.failures] == [True]
    with pytest.raises(FitError, match="one level") as refusal:
        fit_record(np.column_stack([one, noise]), dt=DT)
    assert "qcodes-parity jumps" in refusal.value.__notes__[0]


@pytest.mark.parametrize("share", [0.1, 0.3, -0.35])
def test_crosstalk_between_real_channels_of_either_sign_is_undone(share, rng):
    mixed = np.array([[1, share], [share, 1]]) * [-2, 5]
    fit = fit_record(ideal_signal(rng, 400_000, tau=2e-8, mu=5e4)[0] @ mixed, dt=DT)
    assert fit.apply(LEVELS @ mixed) == pytest.approx(LEVELS, abs=0.04)


def test_a_drift_is_named_and_changes_neither_tau_nor_the_rates(rng):
    r = ideal_signal(rng, 500_000)[0]
    fit = fit_record(r + np.linspace(-0.7, 0.7, len(r))[:, None] * [1, -1], dt=DT)
    assert np.all(abs(fit.tau - TAU) < 3.5 * fit.tau_error)
    assert np.all(abs(np.subtract(fit.mu, MU)) < 3.5 * np.array(fit.mu_error))
    assert "steady_levels12" in [check.name for check in fit.checks if not check.passed]
