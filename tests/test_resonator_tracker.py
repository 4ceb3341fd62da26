import numpy as np
import pytest
from references import (
    CHI,
    DT,
    KAPPA,
    LEVELS,
    MU,
    TAU,
    hmm,
    ideal_signal,
    logical_errors,
    ringing_shots,
    ringing_signal,
    true_encodings,
)
from scipy.linalg import expm
from scipy.signal import lfilter

from qcodes_parity.sim_backend import DeviceModel
from qcodes_parity.trackers import (
    BayesianTracker,
    ExponentialTracker,
    ResonatorTracker,
    encodings_at,
    tune_tracker,
)
from qcodes_parity.trackers.tuning import is_error

pytestmark = pytest.mark.kernels
PLAIN = {"dt": DT, "tau": (TAU, 2 * TAU), "mu": (MU, 3 * MU, 2 * MU)}


@pytest.mark.parametrize("kappa", [None, np.inf, 1e18])
def test_without_ringing_it_is_the_bayesian_tracker(kappa, rng):
    r, _ = ideal_signal(rng, 3_000_000, PLAIN["tau"], PLAIN["mu"])
    ours, plain = ResonatorTracker(**PLAIN, kappa=kappa, chi=1e19), BayesianTracker(**PLAIN)
    for block in np.split(r, [10, 5000, 100_000, 1_000_000]):
        assert ours.update(block).tolist() == plain.update(block).tolist()
        assert ours.probabilities == pytest.approx(plain.probabilities, abs=1e-9)


def test_unequal_rates_equal_hmmlearn(rng):
    up, down, generator = np.array([1e4, 2e4, 3e4]), np.array([3e5, 1e5, 2e5]), np.zeros((8, 8))
    for state in range(8):
        for q, mask in enumerate((4, 2, 1)):
            generator[state, state ^ mask] = down[q] if state & mask else up[q]
    peer, r = hmm(), ideal_signal(rng, 4000, mu=1e5, initial=7)[0]
    peer.transmat_ = expm((generator - np.diag(generator.sum(axis=1))) * DT)
    peer.startprob_ = peer.transmat_[7]
    tracker = ResonatorTracker(dt=DT, tau=TAU, kappa=None, rate_up=up, rate_down=down, initial=7)
    tracker.update(r)
    assert tracker.probabilities == pytest.approx(peer.predict_proba(r)[-1], abs=1e-9)


def test_it_undoes_the_amplifiers_filter(rng):
    r, filters = ideal_signal(rng, 50_000)[0], [[0.8], [1.1, -0.3]]
    filtered = [
        1 + lfilter([1 - sum(a)], [1, *np.negative(a)], x - 1)
        for a, x in zip(filters, r.T, strict=True)
    ]
    ours = ResonatorTracker(**PLAIN, kappa=None, noise_filter=filters)
    assert (
        ours.update(np.transpose(filtered)).tolist() == BayesianTracker(**PLAIN).update(r).tolist()
    )
    with pytest.raises(ValueError, match="not a stable"):
        ResonatorTracker(**PLAIN, kappa=None, noise_filter=[[1.2], []])


@pytest.mark.slow
def test_ringing_halves_its_errors(rng):
    """The fast-measurement case, at five times the flip rate for fewer shots to show it."""
    common = {"dt": 64e-9, "tau": 100e-9, "mu": 2e3}
    r, final = ringing_shots(rng, 4000, 100e-9, 1e4, 100e-6)
    ours, *others = (
        is_error(tracker.track_shots(r) ^ final, "logical")
        for tracker in (
            ResonatorTracker(**common, kappa=KAPPA, chi=CHI),
            BayesianTracker(**common),
            ExponentialTracker(dt=64e-9, time_constant=8e-7, thresholds=(-0.5, 0.87, -0.09)),
        )
    )
    for other in others:
        assert other.sum() - ours.sum() > 2 * np.sqrt(np.sum(ours != other))


@pytest.mark.slow
def test_its_confidence_is_honest_on_the_published_device():
    model = DeviceModel("published")
    r, truth, starts = model.sample([5], 12_000, 500)
    tracker, stated, right = model.calibration.tracker("resonator"), [], []
    for shot, states, start in zip(r, truth, starts, strict=True):
        tracker.reset(int(start))
        tracker.update(shot)
        stated.append(tracker.probabilities.max())
        right.append(tracker.encoding == states[-1])
    stated, right = np.array(stated), np.array(right)
    for low, high in ((0.5, 0.7), (0.7, 0.85), (0.85, 0.95), (0.95, 1.0)):
        chosen = (stated > low) & (stated <= high)
        p, error = (
            stated[chosen].mean(),
            np.sqrt(np.sum((stated * (1 - stated))[chosen])) / chosen.sum(),
        )
        print(f"stated {p:.3f}, right {right[chosen].mean():.3f} +/- {error:.3f}")
        assert abs(right[chosen].mean() - p) < 4 * error


def test_it_keeps_its_frame_on_a_long_ringing_stream(rng):
    dt, tau, mu = 64e-9, 100e-9, 1e4
    tracker, errors = ResonatorTracker(dt=dt, tau=tau, mu=mu, kappa=KAPPA, chi=CHI), []
    truth = true_encodings(rng, 4_000_000, mu, dt).reshape(1000, -1)
    r = ringing_signal(rng, truth, tau, dt, initial=np.r_[0, truth[:-1, -1]]).reshape(-1, 2)
    estimate = encodings_at(tracker.update(r), np.arange(len(r)))
    errors = logical_errors(estimate, truth.ravel(), hold=100)
    first, second = np.sum(errors < len(r) // 2), np.sum(errors >= len(r) // 2)
    assert tracker.probabilities[tracker.encoding] == tracker.probabilities[tracker.encoding ^ 7]
    assert abs(second - first) < 4 * np.sqrt(first + second)
    assert first + second < 2 * 6 * mu**2 * 1e-6 * len(r) * dt  # two flips within a microsecond


def test_it_survives_outliers():
    r = np.ones((3000, 2))
    r[500], r[900:950, 0] = -1.7e308, 1e300
    tracker = ResonatorTracker(**PLAIN, kappa=KAPPA, chi=CHI, noise_filter=[[0.5], [0.5]])
    tracker.update(r)
    assert tracker.probabilities[0] > 0.98


def test_the_exponential_filter_equals_a_plain_one(rng):
    r, _ = ideal_signal(rng, 20_000, mu=1e5)
    keep, estimate, expected = np.exp(-DT / 3e-7), 0, []
    for n, y in enumerate(1 + lfilter([1 - keep], [1, -keep], r - 1, axis=0)):
        a, b = y * LEVELS[estimate]
        flip = 2 if max(a, b) < -0.39 else 4 * (a < -0.5 and b > 0.72) + (b < -0.5 and a > 0.72)
        estimate ^= flip
        expected += [(n, estimate)] * bool(flip)
    assert ExponentialTracker(dt=DT, time_constant=3e-7).update(r).tolist() == expected
    with pytest.raises(ValueError, match="thresholds"):
        ExponentialTracker(dt=DT, thresholds=(0.5, 0.7, -0.4))


def test_tuned_thresholds_are_better_on_other_shots(rng):
    (r, final), (other, labels) = (ringing_shots(rng, 3000, 4e-7, 2e4, 20e-6) for _ in range(2))
    poor = ExponentialTracker(dt=64e-9, time_constant=6e-7, thresholds=(-0.2, 0.3, -0.7))
    before, after = (t.track_shots(other) != labels for t in (poor, tune_tracker(poor, r, final)))
    assert before.sum() - after.sum() > 4 * np.sqrt(np.sum(before != after))
