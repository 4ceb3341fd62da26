import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import DT, LEVELS, TAU, ideal_signal
from scipy.signal import lfilter

from qcodes_parity.calibration import fit_channel
from qcodes_parity.errors import ClippingError, FitError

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


def test_filtered_noise_is_flagged_and_modelled(rng):
    fit = fit_channel(*records(rng, 2000, memory=0.8), dt=DT)
    assert [check.name for check in fit.checks if not check.passed] == ["white_noise"]
    assert fit.noise_filter == pytest.approx([0.8], abs=0.01)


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
