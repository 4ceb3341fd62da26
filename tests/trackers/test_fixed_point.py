"""The FPGA's twins, against the trackers in floating point that they stand for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qcodes_parity.encoding import PARITIES, QUBIT_FLIPS
from qcodes_parity.sim_backend import DeviceModel
from qcodes_parity.testing import check_tracker
from qcodes_parity.trackers import fixed_arithmetic
from qcodes_parity.trackers.fixed_point import FpgaBayesianTracker
from qcodes_parity.trackers.judging import blind_estimates
from qcodes_parity.trackers.registry import STOCK

pytestmark = pytest.mark.kernels

IDEAL = DeviceModel("ideal").calibration
TWINS = [name for name in STOCK if name.startswith("fpga-")]


def flipping(rng, shots, samples, chance, noise):
    flips = rng.choice(QUBIT_FLIPS, (shots, samples)) * (rng.random((shots, samples)) < 3 * chance)
    truth = np.bitwise_xor.accumulate(flips, axis=1)
    return np.array(PARITIES)[truth] + noise * rng.standard_normal((shots, samples, 2)), truth


@pytest.mark.parametrize("name", TWINS)
def test_a_twin_is_an_ordinary_tracker(name):
    assert check_tracker(STOCK[name]).passed


@pytest.mark.parametrize("name", ["boxcar", "half-boxcar", "double-threshold"])
@given(steps=st.integers(1, 12), stride=st.integers(1, 5), seed=st.integers(0, 999))
def test_box_twins_equal_the_plain_ones_on_samples_that_need_no_rounding(name, steps, stride, seed):
    settings = {"dt": 1e-8, "box": 2 * steps * stride * 1e-8}
    # A sum of these samples cannot equal the threshold, where the two may differ.
    settings |= {"threshold": 0.5} if name == "double-threshold" else {}
    r = np.rint(flipping(np.random.default_rng(seed), 4, 600, 0.004, 2)[0] * 256) / 256
    stops = np.arange(2 * steps * stride, 601, 2 * steps * stride)
    twin, plain = STOCK[f"fpga-{name}"](**settings, stride=stride), STOCK[name](**settings)
    np.testing.assert_array_equal(twin.track_shots(r, at=stops), plain.track_shots(r, at=stops))


def test_the_exponential_twin_follows_the_plain_one(rng):
    settings, (r, _) = {"dt": 1e-8, "time_constant": 3e-7}, flipping(rng, 2000, 300, 0.002, 3)
    twin, plain = STOCK["fpga-exponential"](**settings, stride=1), STOCK["exponential"](**settings)
    assert np.mean(twin.track_shots(r) == plain.track_shots(r)) > 0.99


@pytest.mark.slow
def test_the_bayesian_twin_errs_as_rarely_as_the_exact_filter(rng):
    settings = {"dt": 1e-8, "tau": 1e-7, "mu": 4e4}
    r, truth = flipping(rng, 12_000, 1200, 4e-4, 10**0.5)
    ours, exact = (
        np.bitwise_count(blind_estimates(kind(**settings), r, 0) ^ truth[:, -1]) > 1
        for kind in (FpgaBayesianTracker, STOCK["bayesian"])
    )
    assert exact.sum() > 400
    assert ours.sum() - exact.sum() < 0.03 * exact.sum() + 2 * np.sqrt(np.sum(ours != exact))


def test_the_bayesian_twin_keeps_its_frame_for_ever(rng):
    """The exact filter's lead over the complement decays, until rounding decides."""
    twin = FpgaBayesianTracker(dt=1e-8, tau=1e-7, mu=1e6, initial="XIX")
    quiet = np.full((1_000_000, 2), -1.0)
    assert len(twin.update(quiet)) == 0
    twin.update(np.tile([1.0, -1.0], (200, 1)))
    assert twin.encoding == 0b001


@given(seed=st.integers(0, 999), hold=st.sampled_from([1, 4, 40]), mu=st.sampled_from([0, 1e6]))
def test_no_input_spreads_the_scores_beyond_their_bits(seed, hold, mu):
    rails = np.random.default_rng(seed).choice([-1e9, -1, 1, 1e9], (60, 100, 2))
    twin = FpgaBayesianTracker(dt=1e-8, tau=1e-8, mu=[mu, 0, mu])
    states = twin.fresh_states(60)
    for part in np.split(rails.repeat(hold, axis=1), 25, axis=1):
        twin.run(part, np.zeros(60, np.uint8), states)
        assert states[:, fixed_arithmetic.CORE :][:, :8].min() >= -9400


@pytest.mark.parametrize(
    ("name", "change", "limit"),
    [
        ("fpga-bayesian", {"stride": 17}, "limit of 16"),
        ("fpga-bayesian", {"tau": 1e-3}, "4,000 samples"),
        ("fpga-boxcar", {"box": 1.0}, "limit of 16383"),
        ("fpga-exponential", {"time_constant": 1.0}, "2,000 steps"),
    ],
)
def test_what_the_registers_cannot_hold_is_refused(name, change, limit):
    with pytest.raises(ValueError, match=limit):
        STOCK[name].from_calibration(IDEAL).with_settings(**change)
