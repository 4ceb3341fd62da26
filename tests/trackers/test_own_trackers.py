"""A laboratory's own tracker works wherever a stock one does, and is never taken for another."""

import gc
import importlib
import json
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st

from qcodes_parity import load_run
from qcodes_parity._util.tracker_names import STOCK_NAMES
from qcodes_parity.errors import MissingTrackerError
from qcodes_parity.experiments import (
    ComparisonExperiment,
    ParityMeter,
    TrackingExperiment,
    compare_trackers,
    replay,
    replay_many,
)
from qcodes_parity.montecarlo import simulate, tune
from qcodes_parity.testing import check_tracker
from qcodes_parity.trackers import (
    BayesianTracker,
    BoxcarTracker,
    DriftTracker,
    Tracker,
    make_tracker,
    tune_tracker,
)
from qcodes_parity.trackers.base import NOT_FINITE
from qcodes_parity.trackers.registry import STOCK
from qcodes_parity.trackers.spec import spec_text
from support import ROOT
from support.references import DT, MU, TAU, ideal_signal

TEMPLATE = "my_tracker:MyTracker"


@pytest.fixture
def lab(tmp_path, monkeypatch, calibration):
    """A working directory with the template and a calibration in it."""
    shutil.copy(ROOT / "experiments" / "my_tracker.py", tmp_path)
    calibration.save(tmp_path / "cal.json")
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    sys.modules.pop("my_tracker", None)
    gc.collect()


def in_a_new_process(*arguments, path=None):
    code = "from qcodes_parity.cli import main; main()"
    if path:
        code = f"import sys; sys.path.append({path!r}); {code}"
    done = subprocess.run([sys.executable, "-P", "-c", code, *arguments], capture_output=True)
    return done.returncode, done.stdout.decode()


def test_the_template_is_short_and_keeps_the_contract(lab):
    assert len((lab / "my_tracker.py").read_text(encoding="utf-8").splitlines()) < 60
    assert check_tracker(TEMPLATE).failures == []
    assert check_tracker(f"{lab / 'my_tracker.py'}:MyTracker,enough=5").failures == []


@pytest.mark.slow
def test_the_template_through_every_command(lab, cli):
    own, chain = ("--tracker", TEMPLATE), ("sim", "--calibration", "cal.json")
    for name, more in (("run.h5", []), ("drift.h5", ["--follow-drift"])):
        out = cli("track", *chain, *own, "--duration", "2ms", "-o", name, *more)[1]
        assert 30 < out["trackers"]["my-tracker"]["events"] < 200  # 60 flips, and false alarms
        assert cli("replay", name)[1]["checks"][0]["name"] == "same_as_online"
        assert cli("replay", name)[1]["passed"]
    assert cli("info", "run.h5")[1]["trackers"]["my-tracker"]["class"] == TEMPLATE
    assert "my-tracker" in cli("replay", "run.h5", "--refit")[1]["trackers"]
    assert "tracking_rate" in cli("check", *chain, *own)[1]

    def experiment(kind):
        return cli("experiment", kind, *chain, *own, "--shots", 200, "-o", f"{kind}.h5")[1]

    assert 0 < experiment("memory")["trackers"]["my-tracker"]["gamma"] < 1500  # a boxcar has 1900
    assert experiment("injection")["injections"]["my-tracker: qubit2"]["efficiency"] > 0.85
    advice = experiment("comparison")["tracker"]
    assert advice.startswith(f"{TEMPLATE},tau=[")
    assert cli("replay", "run.h5", "--tracker", advice)[1]["passed"]
    for model in (("--mu-tau", 1e-3), ("--mu-tau", 1e-4), ("--device", "ideal")):
        out = cli("montecarlo", *model, *own, "--precision", 0.3)[1]
        assert 0 < out["trackers"]["my-tracker"]["gamma_tau"] < 2e-4


@pytest.mark.slow
def test_the_template_as_an_object_and_as_a_class(lab, readout, calibration, rng):
    poor = calibration.tracker(TEMPLATE, enough=2.5)
    r, truth = ideal_signal(rng, (400, 1000))
    tuned = tune_tracker(poor, r, truth[:, -1])
    assert (type(tuned), tuned.enough > 4) == (type(poor), True)
    meter = ParityMeter("meter", readout, calibration)
    meter.tracker(type(poor))
    assert meter.fidelity() > 0.93
    by_class = simulate(1e-3, type(poor), max_shots=500).estimates["my-tracker"]
    in_taus = type(poor)(dt=0.1, tau=1, enough=-np.log(1e-3 + 1e-9))
    assert (
        simulate(1e-3, in_taus, max_shots=500).estimates["my-tracker"].failures == by_class.failures
    )
    with pytest.raises(ValueError, match="units of tau"):
        simulate(1e-3, poor)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::pytest.PytestUnraisableExceptionWarning", "ignore::ResourceWarning"
)
def test_the_template_on_a_cluster_that_cannot_import_it(lab, readout, calibration):
    (lab / "own").mkdir()
    own = f"{(lab / 'my_tracker.py').rename(lab / 'own' / 'my_tracker.py')}:MyTracker"
    run = TrackingExperiment(readout, calibration, own, save_raw=True).run(1e-3, "run.h5")
    expected = simulate(1e-3, own, max_shots=2000).estimates["my-tracker"]
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **local) as cluster, Client(cluster) as client:
        assert list(client.run(importlib.util.find_spec, "my_tracker").values()) == [None]
        replayed = replay_many([run.path], scheduler=client)[str(run.path)]
        found = simulate(1e-3, own, max_shots=2000, scheduler=client).estimates["my-tracker"]
    assert np.array_equal(found.fidelity, expected.fidelity)
    assert [(check.name, check.passed) for check in replayed.checks] == [("same_as_online", True)]


def test_an_edited_tracker_does_not_resume_the_old_ones_study(lab):
    first = simulate(1e-3, TEMPLATE, max_shots=300, checkpoint="study.json")
    source = lab / "my_tracker.py"
    edited = source.read_text(encoding="utf-8").replace("rival + enough / 2", "rival")
    source.write_text(edited, encoding="utf-8")
    del sys.modules["my_tracker"]
    second = simulate(1e-3, TEMPLATE, max_shots=300, checkpoint="study.json")
    assert second.estimates["my-tracker"].failures > first.estimates["my-tracker"].failures


@pytest.mark.slow
def test_an_entry_point(lab):
    site = lab / "site"
    (site / "ours-1.dist-info").mkdir(parents=True)
    (lab / "my_tracker.py").rename(site / "my_tracker.py")
    texts = {
        "METADATA": "Metadata-Version: 2.1\nName: ours\nVersion: 1\n",
        "entry_points.txt": f"[qcodes_parity.trackers]\npage = {TEMPLATE}\n",
    }
    for name, text in texts.items():
        (site / "ours-1.dist-info" / name).write_text(text, encoding="utf-8")
    listed = "".join(in_a_new_process("track", "--help", path=str(site))[1].split())
    assert ",".join([*STOCK_NAMES, "page"]) in listed
    assert set(STOCK) == {*STOCK_NAMES, "drift"}
    track = ("track", "sim", "--calibration", "cal.json", "--duration", "1ms", "-o", "run.h5")
    assert in_a_new_process(*track, "--tracker", "page", path=str(site))[0] == 0
    status, out = in_a_new_process("replay", "run.h5", "--json", path=str(site))
    assert (status, list(json.loads(out)["trackers"])) == (0, ["page"])


@pytest.mark.slow
def test_a_missing_class_is_named_and_the_rest_stays_usable(lab, readout, calibration):
    trackers = [TEMPLATE, "boxcar"]
    TrackingExperiment(readout, calibration, trackers, save_raw=True).run(1e-3, "run.h5")
    status, out = in_a_new_process("replay", "run.h5", "--json")
    same, missing = json.loads(out)["checks"]
    assert (status, list(json.loads(out)["trackers"]), same["passed"]) == (1, ["boxcar"], True)
    assert TEMPLATE in missing["detail"]
    status, out = in_a_new_process("replay", "run.h5", "--json", "--import", "my_tracker")
    assert (status, list(json.loads(out)["trackers"])) == (0, ["my-tracker", "boxcar"])


@pytest.mark.slow
@pytest.mark.parametrize("follow_drift", [False, True])
def test_no_file_gets_code_imported(lab, readout, calibration, cli, monkeypatch, follow_drift):
    (lab / "trap.py").write_text("open('sprung', 'w').close()", encoding="utf-8")
    monkeypatch.syspath_prepend(lab)
    options = {"save_raw": True, "follow_drift": follow_drift}
    TrackingExperiment(readout, calibration, "boxcar", **options).run(1e-3, "run.h5")
    with h5py.File("run.h5", "r+") as file:
        attrs = file["events/boxcar"].attrs
        key = "settings" if follow_drift else "tracker_class"
        attrs[key] = attrs[key].replace("boxcar", "trap:Trap")
    with pytest.raises(MissingTrackerError, match="trap:Trap"):
        replay("run.h5")
    assert len(load_run("run.h5").events("boxcar")) > 10
    for command in (["info"], ["report"], ["replay", "--tracker", "bayesian"]):
        assert cli(*command, "run.h5")[0] == 0
    assert not (lab / "sprung").exists()


class DeafByAdvance(BayesianTracker):
    def advance(self, r, state):
        return super().advance(r, state)[:0]


class DeafByUpdate(BayesianTracker):
    def update(self, r):
        return super().update(r)[:0]


class DeafByReleasedHook(BayesianTracker):
    def _advance(self, r, state, events):
        return 0


@pytest.mark.parametrize("kind", [DeafByAdvance, DeafByUpdate, DeafByReleasedHook])
def test_a_subclass_is_never_replaced_by_its_parent(kind, readout, calibration, tmp_path, rng):
    deaf = kind(dt=DT, tau=TAU, mu=MU)
    for follow_drift in (False, True):
        options = {"save_raw": True, "follow_drift": follow_drift}
        run = TrackingExperiment(readout, calibration, deaf, **options).run(
            2e-3, tmp_path / f"{follow_drift}.h5", progress=False
        )
        assert run.trackers["bayesian"].events == 0
        for changes in ({}, {"follow_drift": True}, {"refit": True}, {"initial": "XXX"}, {"mu": 1}):
            assert replay(run, **changes).counts == {"bayesian": 0}
    r, truth = ideal_signal(rng, (100, 3000))
    table = compare_trackers(r, truth[:, -1], calibration, deaf).table
    assert table["bayesian"]["errors"] == np.count_nonzero(truth[:, -1])
    assert "follows_flips" in [check.name for check in check_tracker(deaf).failures]


class FirstReleaseTracker(Tracker):
    """As a laboratory wrote one against the private hooks: the sign of a running mean."""

    name = "old"

    def __init__(self, dt, share=0.02, initial="III"):
        super().__init__(dt, initial)
        self.share = share
        self.reset()

    def _settings(self):
        return {"share": self.share}

    def _start(self, initial):
        return np.array([initial, *initial.parities], float)

    def _advance(self, r, state, events):
        count = 0
        if not np.isfinite(r).all():
            return NOT_FINITE
        for n, sample in enumerate(r):
            state[1:] += self.share * (sample - state[1:])
            odd = int(state[0]) ^ int(state[0]) >> 1
            changed = ((state[1] < 0) != bool(odd & 2), (state[2] < 0) != bool(odd & 1))
            if any(changed):
                state[0] = int(state[0]) ^ {(1, 0): 4, (1, 1): 2, (0, 1): 1}[changed]
                events[count], count = (n, state[0]), count + 1
        return count

    def _skip(self, samples, state):
        pass


@pytest.mark.slow
def test_a_tracker_written_against_the_first_releases_hooks(readout, calibration, tmp_path):
    tracker = FirstReleaseTracker(DT, 0.03)
    assert check_tracker(tracker).failures == []
    run = TrackingExperiment(readout, calibration, tracker, save_raw=True).run(2e-4, tmp_path / "r")
    assert run.trackers["old"].settings == {"dt": DT, "share": 0.03, "initial": "III"}
    assert replay(run).summary().passed
    with h5py.File(run.path, "r+") as file:  # as the first release wrote it
        del file["events/old"].attrs["tracker_class"]
    assert [check.name for check in replay(run.path).checks] == ["same_as_online"]


class Scaled(BoxcarTracker):
    """With an argument of its own, which no list of its parent's holds."""

    def __init__(self, *, offset=0.0, **kwargs):
        super().__init__(**kwargs)
        self.offset = offset

    def advance(self, r, state):
        return super().advance(r + self.offset, state)


@pytest.mark.slow
def test_a_subclass_keeps_its_own_arguments(calibration):
    # With a large offset, a flip of qubit 2 can show on its two channels in different boxes.
    assert check_tracker(calibration.tracker(Scaled, offset=1e-4)).failures == []
    tracker = calibration.tracker(Scaled, offset=0.2)
    assert tracker.with_settings(box=2e-6).offset == 0.2
    assert tracker.recalibrated(calibration, "XII").offset == 0.2
    found = tune(1e-2, f"{__name__}:Scaled,offset=0.1", precision=0.3).estimates["Scaled"]
    assert found.box_over_tau > 1


def test_what_cannot_be_tuned_is_refused_before_any_shot(readout, calibration):
    class Stubborn(BoxcarTracker):
        def constructor_arguments(self):
            return {"width": 1}

    with pytest.raises(ValueError, match="unknown setting 'width'"):
        ComparisonExperiment(readout, calibration, Stubborn(dt=DT, box=1e-6))


class Forgetful(Tracker):
    def initial_state(self, initial):
        return {"estimate": initial}

    def advance(self, r, state):
        means = np.cumsum(r, axis=0)  # which starts again with each block
        return (means < 0) @ [4, 1]


class Hoarding(BoxcarTracker):
    calls = 0

    def advance(self, r, state):
        self.calls += 1
        return super().advance(r + 0.3 * self.calls, state)


class Biased(BoxcarTracker):
    def advance(self, r, state):
        return super().advance(r + (0.5 if state[0] == 7 else 0), state)


@pytest.mark.parametrize(
    ("kind", "broken"),
    [(Forgetful, "block_cuts"), (Hoarding, "state_is_all"), (Biased, "blinding")],
)
def test_the_contract_catches_a_faulty_tracker(kind, broken):
    assert broken in [check.name for check in check_tracker(kind).failures]


@pytest.mark.parametrize(
    ("advance", "cause"),
    [
        (lambda r: None, "an encoding for each of its 5 samples"),
        (lambda r: np.full(5, 8), "integers from 0 to 7"),
        (lambda r: np.full(5, 0.5), "integers from 0 to 7"),
        (lambda r: r.fill(0), "read-only"),
    ],
)
def test_a_mistake_in_advance_is_named(advance, cause):
    class Mistaken(Forgetful):
        def advance(self, r, state):
            return advance(r)

    with pytest.raises(ValueError, match=cause):
        Mistaken(DT).update(np.ones((5, 2)))
    with pytest.raises(TypeError, match="must define initial_state"):
        type("Empty", (Tracker,), {})(DT)


def test_settings_on_the_command_line(lab, cli):
    trackers = ("boxcar,box=2us", "boxcar,box=500 ns,label=short", "bayesian,tau=[90ns,1.1e-7]")
    options = [word for tracker in trackers for word in ("--tracker", tracker)]
    cli("track", "sim", "--calibration", "cal.json", "--duration", "1ms", "-o", "run.h5", *options)
    saved = {name: t.settings for name, t in load_run("run.h5").trackers.items()}
    assert (saved["boxcar"]["box"], saved["short"]["box"]) == pytest.approx((2e-6, 5e-7))
    assert saved["bayesian"]["tau"] == [9e-8, 1.1e-7]
    assert cli("replay", "run.h5", *options)[1]["checks"][0]["passed"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("boxcar,bax=1us", "did you mean 'box'"),
        ("boxcar,box", "cannot read 'box'"),
        ("boxcar,box=1us,box=2us", "each setting once"),
        ("boxcar,box=soon", "cannot read 'soon' as a value in s"),
        ("bayesian,tau=[1ns,2ns", "do not close"),
        ("absent:Tracker", "cannot import absent"),
        ("absent.py:Tracker", "no such file"),
        ("my_tracker:MyTraker", "did you mean 'MyTracker'"),
        ("my_tracker:np", "not a subclass"),
    ],
)
def test_bad_tracker_texts(lab, calibration, text, cause):
    with pytest.raises(ValueError, match=cause):
        calibration.tracker(text)


@given(name=st.sampled_from(STOCK_NAMES), scale=st.floats(0.3, 3), drift=st.booleans())
def test_any_tuned_tracker_can_be_written_as_text(calibration, name, scale, drift):
    start = calibration.tracker(name)
    knob = start.tunable[0]
    tracker = start.with_settings(**{knob: np.multiply(start.settings[knob], scale)})
    tracker = DriftTracker.around(tracker, TAU) if drift else tracker
    assert calibration.tracker(spec_text(tracker)).settings == tracker.settings
    assert make_tracker(tracker.name, **tracker.settings).settings == tracker.settings
