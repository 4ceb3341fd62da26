import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qcodes_parity import Encoding
from qcodes_parity.trackers import BayesianTracker, WonhamTracker, encodings_at
from support.references import (
    DT,
    LEVELS,
    MU,
    TAU,
    hmm,
    ideal_signal,
    logical_errors,
    transition_matrix,
)

pytestmark = pytest.mark.kernels
pytestmark = pytest.mark.parametrize("kind", [BayesianTracker, WonhamTracker])


@given(
    seed=st.integers(0, 2**32),
    tau=st.tuples(*[st.floats(2e-8, 1e-6)] * 2),
    mu=st.tuples(*[st.floats(10, 1e6)] * 3),
    initial=st.integers(0, 7),
)
def test_posterior_equals_hmmlearn(kind, seed, tau, mu, initial):
    r, _ = ideal_signal(np.random.default_rng(seed), 3000, tau, 2e5, initial=initial)
    tracker, peer = kind(dt=DT, tau=tau, mu=mu, initial=initial), hmm(tau, mu, initial=initial)
    for stop in (1, 2, 50, 1001, 3000):
        tracker.update(r[tracker.samples : stop])
        forward = peer.predict_proba(r[:stop])[-1]  # smoothing equals filtering at the end
        assert np.abs(tracker.probabilities - forward).max() < 1e-9
        assert forward[tracker.encoding] > forward.max() - 1e-9


def test_events_are_the_changes_of_the_likeliest_encoding(kind, rng):
    r, _ = ideal_signal(rng, 20_000, mu=5e4)
    step, p, likeliest = transition_matrix(5e4, DT), np.eye(8)[0], []
    for sample in r:
        p = p @ step * np.exp(LEVELS @ sample * DT / TAU)
        p /= p.sum()
        likeliest.append(p.argmax())
    events = kind(dt=DT, tau=TAU, mu=5e4).update(r)
    assert np.array_equal(encodings_at(events, np.arange(len(r))), likeliest)


def test_keeps_its_frame_over_2e7_samples(kind, rng):
    tracker, last, errors = kind(dt=DT, tau=TAU, mu=MU), 0, []
    for _ in range(20):
        r, truth = ideal_signal(rng, 1_000_000, initial=last)
        before, samples = tracker.encoding, tracker.samples + np.arange(len(r))
        errors.append(len(logical_errors(encodings_at(tracker.update(r), samples, before), truth)))
        last = truth[-1]
    first, second = sum(errors[:10]), sum(errors[10:])
    print(f"{kind.name}: {first} logical errors in the first half, {second} in the second")
    assert second - first < 3 * np.sqrt(first + second)
    expected = 2.8e-5 * 2e6  # an independent Monte Carlo's rate times the length, both in tau
    assert abs(first + second - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize("size", [1e3, 1e30, 1.7e308])
@pytest.mark.parametrize("signs", [(1, 1), (-1, 1), (1, -1), (-1, -1)])
@pytest.mark.parametrize("length", [1, 50])
def test_survives_outliers(kind, size, signs, length):
    r = np.ones((2000, 2))
    r[500 : 500 + length] = np.multiply(signs, size)
    tracker = kind(dt=DT, tau=TAU, mu=MU)
    tracker.update(r)
    assert tracker.encoding is Encoding.III
    assert tracker.probabilities[Encoding.III] > 0.98
    assert tracker.track_shots(r[None]).tolist() == [Encoding.III]


def test_a_gap_relaxes_the_posterior_as_the_master_equation_does(kind, rng):
    tracker = kind(dt=DT, tau=TAU, mu=(1e4, 3e4, 2e4))
    tracker.update(ideal_signal(rng, 5000, mu=1e5)[0])
    expected = tracker.probabilities @ transition_matrix((1e4, 3e4, 2e4), 3000 * DT)
    tracker.skip(3000)
    assert tracker.probabilities == pytest.approx(expected, abs=1e-12)


def test_rates(kind):
    frozen = kind(dt=DT, tau=TAU, mu=0)
    assert len(frozen.update(-1e6 * np.ones((1000, 2)))) == 0
    assert frozen.probabilities[0] == 1
    for mu, cause in ((-1, "mu must be"), ((1, 2), "one value or 3"), (1e9, "per second")):
        with pytest.raises(ValueError, match=cause):
            kind(dt=DT, tau=TAU, mu=mu)
