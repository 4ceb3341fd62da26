"""The forward-backward pass, against hmmlearn and against the sum over all histories."""

import itertools

import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare, norm

from qcodes_parity.calibration.fits.hmm import expectations

pytestmark = pytest.mark.kernels


@given(seed=st.integers(0, 2**32), states=st.integers(2, 4), channels=st.integers(1, 2))
def test_the_posterior_and_the_likelihood_are_hmmlearns(seed, states, channels):
    rng = np.random.default_rng(seed)
    shapes = rng.normal(size=(states, channels, channels))
    peer = GaussianHMM(states, "full")
    peer.n_features = channels
    peer.means_ = rng.normal(size=(states, channels))
    covariances = shapes @ shapes.transpose(0, 2, 1) + 0.5 * np.eye(channels)
    peer.covars_ = covariances
    peer.transmat_ = rng.dirichlet(np.ones(states), states)
    peer.startprob_ = rng.dirichlet(np.ones(states))
    x = rng.normal(size=(50, channels))
    log_likelihood, posterior = peer.score_samples(x)

    dice = rng.random((1, 50))
    found = expectations(x[None], peer.means_, covariances, peer.transmat_, peer.startprob_, dice)
    assert found.posterior[0] == pytest.approx(posterior, abs=1e-9)
    assert found.log_likelihood - x.size / 2 * np.log(2 * np.pi) == pytest.approx(log_likelihood)


def test_histories_are_drawn_with_their_probabilities_and_a_missing_sample_says_nothing(rng):
    x = np.array([0.3, np.nan, -0.2, 0.9])
    levels = np.array([-1.0, 1.0])
    step = np.array([[0.8, 0.2], [0.4, 0.6]])
    weights = []
    for history in map(np.array, itertools.product((0, 1), repeat=4)):
        moves = step[history[:-1], history[1:]].prod()
        weights.append(moves * np.nanprod(norm.pdf(x, levels[history])))

    shots = 20_000
    samples = np.tile(x[:, None], (shots, 1, 1))
    dice = rng.random((shots, 4))
    drawn = expectations(samples, levels[:, None], np.eye(1), step, np.full(2, 0.5), dice).history
    counts = np.bincount(drawn @ [8, 4, 2, 1], minlength=16)
    assert chisquare(counts, shots * np.array(weights) / sum(weights)).pvalue > 1e-3
