"""No judge tells a tracker the answer, and a replay reads all of a shot."""

import numpy as np
import pytest

from qcodes_parity import Encoding
from qcodes_parity.experiments import (
    MemoryExperiment,
    ParityMeter,
    TrackingExperiment,
    compare_trackers,
    replay,
)
from qcodes_parity.sim_backend import DeviceModel, simulated_station
from qcodes_parity.trackers import BayesianTracker, DriftTracker, Tracker, final_estimates
from support.references import DT, LEVELS, MU, TAU, ideal_signal

IDEAL = {"dt": DT, "tau": TAU, "mu": MU}
TUNED = {"preset": "published", "tuned": True}


class Cheat(Tracker):
    """Looks at nothing, and expects every qubit to have decayed."""

    def initial_state(self, initial):
        return None

    def advance(self, r, state):
        return np.zeros(len(r), int)


@pytest.fixture(scope="module")
def published():
    return DeviceModel("published")


@pytest.mark.slow
def test_the_meter_gives_the_blind_fidelity(published):
    meter = ParityMeter("meter", simulated_station(TUNED).readout, published.calibration)
    meter.shots(1000)
    meter.duration(100e-6)  # by when nearly every qubit is in 0
    fidelities = []
    for tracker in ("resonator", "bayesian"):
        meter.tracker(tracker)
        fidelities.append(meter.fidelity())
    assert abs(fidelities[0] - fidelities[1]) < 0.02 + 4 * np.sqrt(2 * 0.2 / 2000)


def test_a_tracker_that_would_use_the_answer_is_not_given_it(published):
    r, truth, initial = published.sample([0], 200, 3000)
    assert np.mean(truth[:, -1] == 0) > 0.8
    scores = compare_trackers(
        r, truth[:, -1], published.calibration, Cheat, initial=initial, folds=2
    )
    assert scores.trackers["Cheat"].error_rate.value > 0.5


@pytest.mark.slow
def test_following_drift_does_not_let_the_answer_in(published, tmp_path):
    told = published.calibration.tracker("resonator")
    trackers = {"plain": told, "drift": DriftTracker.around(told, published.calibration.tau)}
    experiment = MemoryExperiment(
        simulated_station(TUNED).readout, published.calibration, trackers, shots=400
    )
    plain, drift = experiment.run(tmp_path / "memory.h5", progress=False).trackers.values()
    assert drift.gamma.value > 2 * drift.gamma.error
    assert abs(drift.gamma.value - plain.gamma.value) < plain.gamma.error


@pytest.fixture
def flipped_shots(rng):
    """Of 30 tau, with a flip of qubit 1 after 17: beyond the middle of any box from the start."""
    states = np.where(np.arange(300) < 170, 0, 4)
    return LEVELS[states] + rng.normal(0, 10**0.5, (500, 300, 2))


def test_a_replay_of_shots_reads_their_ends(flipped_shots):
    result = replay(flipped_shots, **IDEAL)
    assert result.summary().passed
    for name, finals in result.shot_encodings.items():
        assert np.mean(finals == Encoding.XII) > 0.85, name
        tracker = result.calibration.tracker(name)
        assert np.array_equal(finals, final_estimates(tracker, flipped_shots))


def test_a_box_longer_than_the_shots_fails(flipped_shots):
    failures = replay(flipped_shots[:, 150:], **IDEAL).summary().failures
    assert [check.name for check in failures] == ["box double-threshold"]


@pytest.mark.parametrize("shape", [(400, 300), (40, 60), (100_000,), (300,)])
@pytest.mark.parametrize(
    ("spoil", "failed"),
    [
        (lambda x: x, set()),
        (lambda x: 6 * x, {"levels23", "noise23"}),
        (lambda x: x + 2, {"levels23"}),
        (lambda x: 0 * x + 1, {"noise23"}),
        (lambda x: x + np.arange(x.size).reshape(x.shape) / 20, {"levels23"}),
    ],
)
def test_samples_unlike_the_calibration_fail_however_few(shape, spoil, failed, rng):
    r = ideal_signal(rng, shape)[0]
    r[..., 1] = spoil(r[..., 1])
    found = {check.name for check in replay(r, "bayesian", **IDEAL).summary().failures}
    assert bool(found) == bool(failed)
    assert found <= {"levels23", "noise23"}
    assert shape == (300,) or found >= failed


def test_initial_reaches_tracker_objects_and_a_runs_own_settings(readout, calibration, tmp_path):
    own = BayesianTracker(**IDEAL | {"mu": 3e4})
    r = ideal_signal(np.random.default_rng(0), 2000, mu=0)[0]
    assert replay(r, own, initial="XXX", **IDEAL).final_encodings["bayesian"] == Encoding.XXX
    assert own.initial == Encoding.III

    trackers = {"short": "boxcar,box=0.3us", "own": own}
    experiment = TrackingExperiment(readout, calibration, trackers, initial="XXX", save_raw=True)
    run = experiment.run(1e-3, tmp_path / "run.h5", progress=False)
    assert run.trackers["own"].settings["initial"] == "XXX"
    for name, events in replay(run, initial="III").events.items():
        assert events["sample"].tolist() == run.events(name)["sample"].tolist()
        assert np.all(events["encoding"] == run.events(name)["encoding"] ^ 7)
