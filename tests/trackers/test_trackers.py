"""The stock trackers: the installed contract, and beyond it their limits and their messages."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qcodes_parity import Encoding
from qcodes_parity.testing import check_tracker
from qcodes_parity.trackers import encodings_at, make_tracker
from support.references import DT, LEVELS, MU, TAU, ideal_signal

SETTINGS = {
    "bayesian": {"tau": TAU, "mu": MU},
    "wonham": {"tau": TAU, "mu": MU},
    "boxcar": {"box": 13 * TAU},
    "half-boxcar": {"box": 8.9 * TAU},
    "double-threshold": {"box": 19 * TAU, "threshold": 0.44},
    "exponential": {"time_constant": 4 * TAU},
    "resonator": {"tau": TAU, "mu": MU, "kappa": 8e6, "chi": 2e7, "noise_filter": [[0.1], []]},
    "drift": {"tau": TAU, "tracker": "bayesian", "options": {"tau": TAU, "mu": MU}},
}
pytestmark = [pytest.mark.parametrize("name", SETTINGS), pytest.mark.kernels]
STREAM, _ = ideal_signal(np.random.default_rng(1), 6000, mu=2e5)


def build(name, **changes):
    return make_tracker(name, **{"dt": DT, **SETTINGS[name], **changes})


@given(cuts=st.lists(st.integers(0, len(STREAM)), max_size=30))
def test_block_cuts_change_nothing(name, cuts):
    whole, pieces = build(name), build(name)
    expected = whole.update(STREAM)
    events = np.concatenate([pieces.update(block) for block in np.split(STREAM, sorted(cuts))])
    assert len(expected) > 5
    assert events.tolist() == expected.tolist()
    assert pieces.encoding is whole.encoding is Encoding(int(expected["encoding"][-1]))
    if hasattr(whole, "probabilities"):
        assert np.array_equal(pieces.probabilities, whole.probabilities)


def test_a_block_longer_than_one_kernel_call(name, rng):
    r, _ = ideal_signal(rng, 600_000)
    pieces = build(name)
    events = np.concatenate([pieces.update(block) for block in np.split(r, 6)])
    assert build(name).update(r).tolist() == events.tolist()


def test_the_contract(name):
    assert check_tracker(build(name)).failures == []


@pytest.mark.parametrize("shots", [0, 1, 7, 40])
def test_shots_equal_streams_and_leave_the_stream_alone(name, shots, rng):
    initial = rng.integers(0, 8, shots)
    r, _ = ideal_signal(rng, (shots, 901), mu=1e5, initial=initial[:, None])
    tracker, stops = build(name), np.array([0, 333, 333, 900])
    streams = [build(name, initial=s).update(shot) for s, shot in zip(initial, r, strict=True)]
    expected = np.array(
        [encodings_at(e, [*stops - 1, 900], s) for e, s in zip(streams, initial, strict=True)]
    ).reshape(shots, 5)
    assert np.array_equal(tracker.track_shots(r, initial=initial), expected[:, -1])
    assert np.array_equal(tracker.track_shots(r, initial=initial, at=stops), expected[:, :-1])
    assert (tracker.samples, tracker.encoding) == (0, Encoding.III)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("where", [0, 1500, 2998])
def test_a_refused_block_leaves_the_tracker_as_it_was(name, bad, where):
    tracker, twin = build(name), build(name)
    tracker.update(STREAM[:3001])
    twin.update(STREAM[:3001])
    block = STREAM[3001:].copy()
    block[where, 1] = bad
    with pytest.raises(ValueError, match=rf"(NaN|infinite).*\({where}, 1\)"):
        tracker.update(block)
    with pytest.raises(ValueError, match=r"NaN|infinite"):
        tracker.track_shots(np.stack([STREAM[3001:], block]))
    assert tracker.update(STREAM[3001:]).tolist() == twin.update(STREAM[3001:]).tolist()


@pytest.mark.parametrize(
    ("block", "cause"),
    [
        (np.ones(10), "shape"),
        (np.ones((2, 10)), "shape"),
        (np.ones((3, 10, 2)), "shape"),
        (np.ones((10, 2), complex), "complex"),
        ([["a", "b"]], "numbers"),
        ([[1, 1], [1]], "unequal"),
    ],
)
def test_wrong_blocks_are_named(name, block, cause):
    with pytest.raises(ValueError, match=cause):
        build(name).update(block)


@pytest.mark.parametrize("bad", [0, -1e-8, np.nan, np.inf])
def test_times_must_be_positive(name, bad):
    for key in {"dt", "tau", "box", "time_constant"} & {"dt", *SETTINGS[name]}:
        with pytest.raises(ValueError, match=f"{key} must be positive"):
            build(name, **{key: bad})


def test_takes_any_real_array(name):
    whole_numbers = np.round(STREAM)
    expected = build(name).update(whole_numbers).tolist()
    frozen = whole_numbers.copy()
    frozen.flags.writeable = False
    for r in (whole_numbers.astype(">i2"), np.asfortranarray(frozen), frozen, frozen.tolist()):
        assert build(name).update(r).tolist() == expected


def test_settings_give_the_same_tracker(name):
    tracker = build(name, initial="xii")
    same = make_tracker(name, **tracker.settings)
    assert same.update(STREAM).tolist() == tracker.update(STREAM).tolist()


def test_a_gap_costs_just_one_event(name):
    tracker = build(name)
    tracker.update(LEVELS[[0] * 777])
    tracker.skip(1000)
    assert tracker.update(LEVELS[[2] * 2000])["encoding"].tolist() == [Encoding.IXI]
