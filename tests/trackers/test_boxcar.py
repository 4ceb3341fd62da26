import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qcodes_parity import Encoding
from qcodes_parity.trackers import BoxcarTracker, DoubleThresholdTracker, HalfBoxcarTracker
from support.references import DT, box_events, ideal_signal

pytestmark = pytest.mark.kernels


@pytest.mark.slow
@given(
    seed=st.integers(0, 2**32),
    size=st.integers(2, 90),
    threshold=st.floats(0, 0.9),
    initial=st.integers(0, 7),
)
def test_equal_to_the_plain_reference(seed, size, threshold, initial):
    r, _ = ideal_signal(np.random.default_rng(seed), 8000, mu=3e5, initial=initial)
    common = {"dt": DT, "box": size * DT, "initial": initial}
    for tracker, options in (
        (BoxcarTracker(**common), {}),
        (HalfBoxcarTracker(**common), {"recheck": True}),
        (DoubleThresholdTracker(**common, threshold=threshold), {"threshold": threshold}),
    ):
        assert tracker.update(r).tolist() == box_events(r, size, initial=initial, **options)


def test_a_flip_of_qubit_2_split_over_two_boxes():
    r = np.ones((40, 2))
    r[14:, 0] = r[16:, 1] = -1
    box = {"dt": 1, "box": 10}
    assert BoxcarTracker(**box).update(r).tolist() == [(19, Encoding.XII), (29, Encoding.XIX)]
    assert HalfBoxcarTracker(**box).update(r).tolist() == [(19, Encoding.XII), (29, Encoding.IXI)]
    assert DoubleThresholdTracker(**box, threshold=0.4).update(r).tolist() == [(19, Encoding.IXI)]


def test_finite_samples_that_overflow_a_sum_are_not_refused():
    assert BoxcarTracker(dt=1, box=4).update(np.full((4, 2), -1e308)).tolist() == [(3, 2)]


def test_impossible_settings():
    with pytest.raises(ValueError, match="needs from 2"):
        HalfBoxcarTracker(dt=1, box=1)
    with pytest.raises(ValueError, match="threshold"):
        DoubleThresholdTracker(dt=1, box=10, threshold=1)
