"""Steps of several samples, shots in float32, and blocks that are tracked in bulk."""

import copy
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from qcodes_parity import load_run
from qcodes_parity._model.codes import Block
from qcodes_parity._numeric.buffers import Buffers
from qcodes_parity.errors import ClippingError
from qcodes_parity.experiments import TrackingExperiment, check_station, replay
from qcodes_parity.sim_backend import DeviceModel, simulated_station
from qcodes_parity.testing import check_tracker
from qcodes_parity.trackers import DriftTracker, Tracker, encodings_at, events, make_tracker
from support.prepared import with_prepared
from support.references import CHI, DT, KAPPA, MU, TAU, hmm, ideal_signal, transition_matrix

pytestmark = pytest.mark.kernels

SETTINGS = {
    "bayesian": {"tau": TAU, "mu": MU},
    "wonham": {"tau": TAU, "mu": MU, "correlation": 0.2},
    "resonator": {"tau": TAU, "mu": MU, "kappa": 8e6, "chi": 2e7, "noise_filter": [[0.1], []]},
}
each_kind = pytest.mark.parametrize("name", SETTINGS)
STREAM, _ = ideal_signal(np.random.default_rng(1), 12_000, mu=2e5)
IDEAL = DeviceModel("ideal").calibration


def build(name, **changes):
    return make_tracker(name, **{"dt": DT, **SETTINGS[name], **changes})


def means(r, stride):
    return r[: len(r) // stride * stride].reshape(-1, stride, 2).mean(axis=1)


@given(stride=st.integers(2, 9), initial=st.integers(0, 7))
def test_the_posterior_is_hmmlearns_on_the_means(stride, initial):
    tracker = build("bayesian", mu=2e5, stride=stride, initial=initial)
    tracker.update(STREAM[:1001])
    peer = hmm(TAU, 2e5, dt=stride * DT, initial=initial)
    forward = peer.predict_proba(means(STREAM[:1001], stride))[-1]
    assert abs(tracker.probabilities - forward).max() < 1e-9


@each_kind
@pytest.mark.parametrize("stride", [2, 5])
def test_events_are_those_of_the_means_at_each_steps_last_sample(name, stride):
    plain = {"noise_filter": [[], []], "leakage": 1e4} if name == "resonator" else {}
    found = build(name, stride=stride, **plain).update(STREAM)
    coarse = build(name, dt=stride * DT, **plain).update(means(STREAM, stride))
    assert len(found) > 20
    assert found.tolist() == [((n + 1) * stride - 1, mask) for n, mask in coarse.tolist()]


@given(stride=st.integers(2, 14), cut=st.integers(0, 40))
def test_long_steps_are_capped_and_whitened_sample_by_sample(stride, cut):
    filters, r = [[0.3, -0.1, 0.05, 0.02, 0.1], [0.2]], STREAM[:3000].copy()
    r[::311] *= 1e4
    limit, white = 3 + 12 * np.sqrt(TAU / DT), np.empty_like(r)
    for k, a in enumerate(filters):
        taps = np.array([1, *np.negative(a)])
        white[:, k] = lfilter(taps / taps.sum(), 1, r[:, k].clip(-limit, limit) - 1) + 1
    tracker = build("resonator", stride=stride, noise_filter=filters)
    for block in np.split(r, [cut]):
        tracker.update(block)
    coarse, steps = build("resonator", dt=stride * DT, noise_filter=[[], []]), means(white, stride)
    coarse._setup[2][:] = 1e9  # so that it does not cap them again
    coarse.update(steps)
    assert tracker.probabilities == pytest.approx(coarse.probabilities, rel=1e-6)


@each_kind
def test_the_contract(name):
    assert check_tracker(build(name, stride=3)).failures == []


@each_kind
@given(stride=st.integers(1, 12), cuts=st.lists(st.integers(0, len(STREAM)), max_size=20))
def test_cuts_change_nothing_on_either_side_of_a_gap(name, stride, cuts):
    def tracked(cuts):
        tracker, found = build(name, stride=stride), []
        for block in np.split(STREAM, sorted([*cuts, 5003])):
            if tracker.samples == 5003:
                tracker.skip(77)
            found += tracker.update(block).tolist()
        return found, tracker.probabilities.tolist()

    assert tracked(cuts) == tracked([])


def test_a_gap_takes_the_unfinished_step_with_it():
    tracker = build("bayesian", stride=4)
    tracker.update(STREAM[:403])
    expected = tracker.probabilities @ transition_matrix(MU, 3003 * DT)
    tracker.skip(3000)
    assert tracker.probabilities == pytest.approx(expected, abs=1e-12)


@each_kind
def test_samples_that_wait_for_their_step_are_checked_too(name):
    tracker, r = build(name, stride=4), np.ones((9, 10, 2))
    r[-1, -1, 1] = np.nan
    for refused in (lambda: tracker.update(r[-1]), lambda: tracker.track_shots(r)):
        with pytest.raises(ValueError, match="finite"):
            refused()
    with pytest.raises(ValueError, match="shorter than the stride"):
        tracker.track_shots(np.ones((9, 3, 2)))


@pytest.mark.parametrize("stride", [0, 2.5, "auto", 10**6])
def test_bad_strides(stride):
    with pytest.raises(ValueError, match="stride"):
        build("bayesian", stride=stride)


@given(
    seed=st.integers(0, 999),
    tau=st.sampled_from([2e-9, 1e-8, TAU, 1e-5]),
    mu=st.sampled_from([(0, 1e4, 0), 1e-3, 1e4, (3e6, 1e4, 1e5)]),
    correlation=st.sampled_from([0, 0.6]),
    stride=st.sampled_from([1, 3]),
    outlier=st.sampled_from([1, 300, 1e39, -1.7e308]),
)
def test_shots_equal_streams_where_float32_runs_out(seed, tau, mu, correlation, stride, outlier):
    rng = np.random.default_rng(seed)
    initial = rng.integers(0, 8, 11)
    r, _ = ideal_signal(rng, (11, 500), tau, 5e5, initial=initial[:, None])
    r[rng.integers(11), rng.integers(500)] = outlier
    tracker = build("bayesian", tau=tau, mu=mu, correlation=correlation, stride=stride)
    stops, expected = np.array([0, 7, 250, 500]), []
    for shot, mask in zip(r, initial, strict=True):
        tracker.reset(mask)
        expected.append(encodings_at(tracker.update(shot), stops - 1, mask))
    assert np.array_equal(tracker.track_shots(r, initial=initial, at=stops), expected)


@each_kind
def test_shots_are_shared_among_the_cores(name, rng, monkeypatch):
    r, _ = ideal_signal(rng, (50, 400), mu=3e5)
    alone = build(name).track_shots(r, initial=np.arange(50) % 8)
    monkeypatch.setattr(events, "cores", lambda: 3)
    monkeypatch.setattr(events, "_WORTH_A_CORE", 100)
    assert np.array_equal(build(name).track_shots(r, initial=np.arange(50) % 8), alone)
    r[-1, -1, 0] = np.inf
    with pytest.raises(ValueError, match="finite"):
        build(name).track_shots(r)


def test_auto_follows_tau_and_the_ringing():
    assert IDEAL.tracker("bayesian", stride="auto").stride == 4
    slow = {"dt": 32e-9, "tau": 640e-9, "mu": MU}
    assert make_tracker("bayesian", **slow).with_stride("auto").stride == 8
    ringing = make_tracker("resonator", **slow, kappa=KAPPA, chi=CHI)
    following = DriftTracker.around(ringing, 640e-9).with_stride("auto")
    assert following.settings["options"]["stride"] == 4
    assert "stride" not in ringing.settings


def test_a_run_keeps_its_stride_and_replays_with_it_or_another(cli, tmp_path):
    IDEAL.save(tmp_path / "known.json")
    names = ("bayesian", "wonham,stride=2", "boxcar")
    options = [word for name in names for word in ("--tracker", name)]
    options += ["--calibration", tmp_path / "known.json", "--duration", "1ms"]
    assert cli("track", "sim", *options, "--stride", "auto", "-o", tmp_path / "run.h5")[0] == 0
    run = load_run(tmp_path / "run.h5")
    assert [saved.settings.get("stride") for saved in run.trackers.values()] == [4, 2, None]
    assert set(run.events("bayesian")["sample"] % 4) == {3}
    same = replay(run).checks[0]
    assert (same.name, same.passed) == ("same_as_online", True)
    assert set(replay(run, stride=5).events["wonham"]["sample"] % 5) == {4}
    assert cli("replay", tmp_path / "run.h5", "--stride", 1)[0] == 0
    assert "whole number" in cli("replay", tmp_path / "run.h5", "--stride", "fast")[1]["error"]


def test_check_recommends_one(readout):
    assert check_station(readout, IDEAL).values["recommended_stride"] == 4


def test_check_times_the_trackers_on_a_signal_that_clips():
    seen = []

    class Counting(Tracker):
        def initial_state(self, initial):
            return None

        def advance(self, r, state):
            seen.append(len(r))
            return np.zeros(len(r), int)

    readout = simulated_station({"preset": "ideal", "resonator12": {"gain": 900}}).readout
    assert "tracking_rate" in check_station(readout, trackers=Counting).values
    assert seen


def test_a_backlog_is_tracked_in_bulk_up_to_its_fault(station, calibration, tmp_path):
    """The callback holds the run up until a gap and a clipped block are both waiting."""
    waiting = threading.Event()

    def fault(number, block):
        if number == 30:
            waiting.set()
            time.sleep(0.01)
        if number == 25:
            return Block(block.start, np.full_like(block.codes, digitizer.code_format().high))
        return None if number == 12 else block

    readout, digitizer = with_prepared(station, samples=1 << 17, fault=fault)
    digitizer.real_time = True
    options = {"block_samples": 4001, "save_raw": True, "on_gap": "continue", "stride": 3}
    experiment = TrackingExperiment(
        readout, calibration, queue_blocks=40, on_events=lambda *_: waiting.wait(10), **options
    )
    with pytest.raises(ClippingError):
        experiment.run(32 * 4001 * DT, tmp_path / "run.h5", progress=False)
    run = load_run(tmp_path / "run.h5")
    assert (run.samples, run.gaps.tolist()) == (25 * 4001, [(12 * 4001, 4001)])
    assert replay(run).checks[0].passed


def test_memory_is_not_used_again_while_a_view_of_it_lives():
    buffers = Buffers()
    first = buffers.empty((1 << 16, 2))
    address, view = first.ctypes.data, first[5:, 1]
    del first
    assert not np.shares_memory(second := buffers.empty((1 << 16, 2)), view)
    del view
    assert buffers.empty(second.shape).ctypes.data == address


def test_spare_memory_ends_with_its_thread():
    buffers = copy.deepcopy(Buffers())
    with ThreadPoolExecutor(1) as pool:
        kept, spare = pool.submit(lambda: [buffers.empty((1 << 16,)) for _ in "ab"]).result()
        memory = weakref.ref(spare.base.base.obj)
        del spare
        assert memory() is not None
    assert (memory(), kept.shape) == (None, (1 << 16,))
