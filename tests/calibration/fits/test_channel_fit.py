import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from qcodes_parity._util.units import parse_quantity
from qcodes_parity.calibration import fit_channel
from qcodes_parity.errors import ClippingError, FitError
from support.references import DT, LEVELS, TAU, ideal_signal

pytestmark = pytest.mark.kernels


def records(rng, shots=400, n=300, mu=0, memory=0.0, wrong=0.0):
    """Even and odd records of one channel; a low-pass filter of unit gain leaves tau unchanged."""
    both = []
    for state in (0, 4):
        start = state ^ 4 * (rng.random((shots, 1)) < wrong)
        r, truth = ideal_signal(rng, (shots, n + 100), mu=mu, initial=start)
        clean = LEVELS[truth][..., 0]
        noise = lfilter([1 - memory], [1, -memory], r[..., 0] - clean)
        both.append(clean[:, :n] + noise[:, 100:])
    return both


def pulls(fit, shift, scale):
    return np.array(
        [
            (fit.shift - shift) / fit.shift_error,
            (fit.scale - scale) / fit.scale_error,
            (fit.tau - TAU) / fit.tau_error,
        ]
    )


@given(
    seed=st.integers(0, 2**32),
    gain=st.floats(1e-6, 1e4),
    angle=st.floats(-3.1, 3.1),
    offset=st.floats(-100, 100),
)
def test_finds_any_quadrature_gain_and_offset(seed, gain, angle, offset):
    rng, axis = np.random.default_rng(seed), np.exp(1j * angle)
    raw = [gain * axis * (x + offset + 3j * rng.normal(size=x.shape)) for x in records(rng, 100)]
    fit = fit_channel(*raw, dt=DT)
    assert abs(np.angle(np.exp(1j * fit.angle) / axis)) < 5 * fit.angle_error < 0.1
    assert abs(fit.tau - TAU) < 5 * fit.tau_error < 0.3 * TAU
    assert [fit.apply(x).mean() for x in raw] == pytest.approx([1, -1], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "imperfection",
    [{}, {"memory": 0.8}, {"mu": 5e4, "wrong": 0.05}],
    ids=["white", "filtered", "jumps"],
)
def test_errors_are_honest(imperfection, rng):
    trials = 40
    fits = [
        fit_channel(*(5 - 2 * x for x in records(rng, **imperfection)), dt=DT)
        for _ in range(trials)
    ]
    found = np.array([pulls(fit, -5, 2) for fit in fits])
    assert np.all(abs(found.mean(axis=0)) < 4 / np.sqrt(trials))
    assert np.all(abs(found.std(axis=0) - 1) < 4 / np.sqrt(2 * trials))


@pytest.mark.parametrize(("memory", "warnings"), [(0.5, []), (0.85, ["white_noise"])])
def test_filtered_noise_is_modelled_and_flagged_if_slow(memory, warnings, rng):
    fit = fit_channel(*records(rng, 2000, memory=memory), dt=DT)
    assert [check.name for check in fit.checks if not check.passed] == warnings
    assert all("widen the amplifier" in c.detail for c in fit.checks if not c.passed)
    assert fit.noise_filter == pytest.approx([memory], abs=0.01)


@pytest.mark.parametrize("frequency", [0.45e6 * 6, 1e6, 31e6])
def test_a_spur_is_named_and_kept_out_of_tau(frequency, rng):
    """The first is the tone that made 887 ns of 600 ns, scaled to this tau."""
    turns = 2 * np.pi * frequency * DT * np.arange(600)
    spoilt = [
        x + 1.5 * np.cos(turns + rng.uniform(0, 7, (len(x), 1)))
        for x in records(rng, 1000, 600, mu=1e4)
    ]
    fit = fit_channel(*spoilt, dt=DT)
    assert np.all(abs(pulls(fit, 0, 1)) < 4)
    assert fit.tau_error < 0.02 * TAU
    (warning,) = [check for check in fit.checks if not check.passed]
    assert parse_quantity(warning.detail.split(": ")[-1], "Hz") == pytest.approx(
        frequency, rel=0.01
    )


def test_the_quadrature_follows_elongated_noise(rng):
    long_axis = np.exp(1j * np.radians(70))
    noise = (3 * rng.normal(size=(2, 1000, 300)) + 1j * rng.normal(size=(2, 1000, 300))) * long_axis
    fit = fit_channel(1 + noise[0], -1 + noise[1], dt=DT)
    best = DT / (long_axis.real**2 / 9 + long_axis.imag**2)  # 1 / (signal' C^-1 signal)
    assert abs(fit.tau - best) < 4 * fit.tau_error < 0.1 * best


def test_one_long_record_of_each(rng):
    fit = fit_channel(*records(rng, 1, 200_000), dt=DT)
    assert np.all(abs(pulls(fit, 0, 1)) < 4)


def test_integer_codes_do_not_overflow(rng):
    even, odd = (np.round(1000 * x + 10_000).astype(np.int16) for x in records(rng))
    assert np.all(abs(pulls(fit_channel(even, odd, dt=DT), 10_000, 1000)) < 4)


def test_refusals_name_their_cause(rng):
    even, odd = records(rng)
    spoilt = even.copy()
    spoilt[3, 4] = np.nan
    for a, b, dt, kind, cause in (
        (even[:200], even[200:], DT, FitError, "indistinguishable"),
        (even.clip(max=5), odd.clip(max=5), DT, ClippingError, "clipping"),
        (spoilt, odd, DT, ValueError, r"NaN at index \(3, 4\)"),
        (even[0], odd[0], DT, ValueError, "shape"),
        (even, odd, 0, ValueError, "dt must be positive"),
        (even + 0j, odd, DT, ValueError, "both be real"),
        (np.ones((20, 50)), -np.ones((20, 50)), DT, FitError, "no noise"),
        (even[:2, :9], odd[:2, :9], DT, FitError, "too short"),
    ):
        with pytest.raises(kind, match=cause):
            fit_channel(a, b, dt=dt)
    with pytest.raises(ValueError, match="calibrated on real"):
        fit_channel(even, odd, dt=DT).apply(even + 0j)
