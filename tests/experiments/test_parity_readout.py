"""The experiments on a chip that is read out through its two parity resonators."""

import re
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from qcodes_parity.drivers import QbloxController, Shot, load_station
from qcodes_parity.errors import FitError
from qcodes_parity.experiments import (
    ComparisonExperiment,
    FeedbackExperiment,
    InjectionExperiment,
    MemoryExperiment,
    TrackingExperiment,
)
from qcodes_parity.experiments.shots.answer_errors import AnswerErrors, AnswerTests
from qcodes_parity.experiments.shots.asker import QUESTIONS, Asker
from qcodes_parity.experiments.shots.memory_shares import estimate_shares
from qcodes_parity.sim_backend import DeviceModel, physics, simulated_station
from qcodes_parity.storage import load_results
from qcodes_parity.testing import check_sequencer
from support import ROOT
from support.parity_readout import PUBLISHED, WITH_LIGHT, known_calibration, station_with

KNOWN = DeviceModel(PUBLISHED).calibration
ANSWERS = np.array([0b000, 0b001, 0b100, 0b101])


def flips(chances_up, chances_down):
    """Independent qubits, as `(state after, state before)`."""
    each = [[[1 - u, d], [u, 1 - d]] for u, d in zip(chances_up, chances_down, strict=True)]
    return reduce(np.kron, np.array(each))


def made_up_confusion(rng):
    """`(questions, answers, states)`, with pulses that fail differently in each state."""
    confusion = np.zeros((4, 4, 8))
    decay = flips([0.005] * 3, rng.uniform(0.02, 0.1, 3))
    noise = np.kron(*([[1 - a, b], [a, 1 - b]] for a, b in rng.uniform(0.005, 0.05, (2, 2))))
    perfect = np.eye(4)[[2 * bool(s & 0b110) + bool(s & 0b011) for s in range(8)]].T
    for row, asked in zip(confusion, QUESTIONS, strict=True):
        for state in range(8):
            failures = rng.uniform(0, 0.2, 3) * [bool(asked & mask) for mask in (4, 2, 1)]
            row[:, state] = noise @ perfect @ decay @ flips(failures, failures)[:, state ^ asked]
    return confusion


def near(ours, theirs, sigmas=4):
    return abs(ours.value - theirs.value) <= sigmas * np.hypot(ours.error, theirs.error)


@given(st.integers(0, 2**32))
@settings(max_examples=10, deadline=None)
def test_every_correction_undoes_the_confusion(seed):
    confusion = made_up_confusion(np.random.default_rng(seed))
    errors = AnswerErrors(confusion.reshape(16, 8) / 4, np.empty((0, 16, 8)))
    readouts = np.add.outer(8 * np.array(QUESTIONS), ANSWERS).ravel()
    for correction in (errors.correction(), *errors.corrections()):
        assert correction[:, readouts] @ errors.confusion == pytest.approx(np.eye(8), abs=1e-9)


def test_the_confusion_is_told_apart_from_the_preparation_and_the_decay(rng):
    """The counts are the expected ones, for rates and pulses that the calibration does not know."""
    calibration = KNOWN.model_copy(update={"rate_up": (0.0, 0.0, 0.0)})
    tests = AnswerTests(calibration, ring_up_time=0.5e-6)
    confusion = made_up_confusion(rng)
    down = np.array([3e4, 6e4, 5e4])
    rates = (flips([0] * 3, 1e-12 * down) - np.eye(8)) / 1e-12
    counts = []
    for shot in (shot for shots in tests.lists for shot in shots):
        shares = np.eye(8)[0]
        ends = [*(time for time, _ in shot.flips[1:]), shot.duration]
        for (time, mask), end in zip(shot.flips, ends, strict=True):
            success = np.array([0.97, 0.99, 0.98]) * [bool(mask & bit) for bit in (4, 2, 1)]
            shares = expm(rates * (end - time)) @ flips(success, success) @ shares
        counts.append(np.rint(1e9 * confusion @ shares).astype(np.int64).ravel())
    found = tests.errors(np.array(counts))
    assert 4 * found.confusion == pytest.approx(confusion.reshape(16, 8), abs=1e-4)


def test_the_shares_are_unbiased_and_their_errors_are_their_scatter(rng):
    confusion = made_up_confusion(rng)
    errors = AnswerErrors(confusion.reshape(16, 8) / 4, np.zeros((1, 16, 8)))
    groups, shots = 300, 2000
    estimates = rng.choice(8, groups * shots, p=[0.4, *[0.05] * 6, 0.3]).astype(np.uint8)
    wrong = rng.choice(8, len(estimates), p=[0.8, 0.05, 0.03, 0, 0.04, 0, 0, 0.08])
    question = np.arange(len(estimates)) % 4
    chances = confusion[question, :, estimates ^ wrong]
    answers = ANSWERS[(rng.random((len(chances), 1)) > chances.cumsum(axis=1)[:, :3]).sum(axis=1)]
    readouts = (8 * np.array(QUESTIONS)[question] + answers).astype(np.uint8)
    picks = [np.arange(first, first + shots) for first in range(0, len(estimates), shots)]
    shares = estimate_shares(estimates, readouts, errors, picks, np.arange(groups))
    for points, truth in zip(shares, (0.8, 0.72 / 0.88, 2 * 0.88 - 1), strict=True):
        pulls = (points.values - truth) / points.errors
        assert abs(pulls.mean()) < 4 / np.sqrt(groups)
        assert pulls.std() == pytest.approx(1, abs=0.03 + 4 / np.sqrt(2 * groups))


@pytest.mark.slow
def test_the_memory_agrees_with_a_readout_of_each_qubit_on_a_chip_with_light(tmp_path):
    calibration = DeviceModel(WITH_LIGHT).calibration
    reports = []
    for own_resonators in (True, False):
        readout = station_with(WITH_LIGHT, own_resonators=own_resonators, seed=3).readout
        experiment = MemoryExperiment(readout, calibration, "bayesian", shots=400)
        reports.append(experiment.run(tmp_path / "memory.h5", overwrite=True, progress=False))
    theirs, ours = reports
    for figure in ("gamma", "initial_drop", "saturated_loss"):
        assert near(ours.table["bayesian"][figure], theirs.table["bayesian"][figure]), figure
    assert all(near(ours.t1[qubit], theirs.t1[qubit]) for qubit in (1, 2, 3))
    # Left uncorrected, errors of this size would double the drop.
    assert ours.readout_error[2].value > 0.08
    assert ours.trackers["bayesian"].initial_drop.error < 0.025
    (saved,) = load_results(tmp_path / "memory.h5")
    assert saved.values["readout_frequency12"] == ours.values["readout_frequency12"]
    assert set(saved.data["readout"] // 8) == set(QUESTIONS)


@pytest.mark.exhaustive
@pytest.mark.parametrize("controller", ["qblox", "shfqc", "tektronix"])
def test_the_memory_agrees_behind_each_controller(controller, tmp_path):
    figures = []
    for own_resonators in (True, False):
        options = {"controller": controller, "folder": tmp_path, "seed": 4}
        station = station_with(PUBLISHED, own_resonators=own_resonators, **options)
        experiment = MemoryExperiment(
            station.readout,
            known_calibration(station),
            "bayesian",
            durations=[5e-6, 10e-6, 20e-6],
            shots=200,
        )
        report = experiment.run(tmp_path / "memory.h5", overwrite=True, progress=False)
        memory = report.trackers["bayesian"]
        figures.append([memory.gamma, memory.initial_drop, *report.t1.values()])
    assert all(map(near, *figures))


@pytest.mark.slow
def test_feedback_agrees_with_a_perfect_readout_of_each_qubit(tmp_path):
    device = PUBLISHED | {f"qubit{q}": {"readout_error": 0} for q in (1, 2, 3)}
    tables = []
    for own_resonators in (True, False):
        readout = station_with(device, own_resonators=own_resonators, seed=5).readout
        experiment = FeedbackExperiment(
            readout, KNOWN, "published", durations=[10e-6, 25e-6, 50e-6], shots=400
        )
        tables.append(experiment.run(tmp_path / "f.h5", overwrite=True, progress=False).table)
    theirs, ours = tables
    for figure in ("lifetime", "in_code_space", "pulse_rate"):
        assert near(ours["published"][figure], theirs["published"][figure]), figure
    assert near(ours["none"]["in_code_space"], theirs["none"]["in_code_space"])


@pytest.mark.exhaustive
def test_the_dead_time_agrees_with_a_readout_of_each_qubit(tmp_path):
    dead_times = []
    for own_resonators in (True, False):
        readout = station_with(PUBLISHED, own_resonators=own_resonators, seed=6).readout
        experiment = InjectionExperiment(readout, KNOWN, "bayesian", shots=600)
        report = experiment.run(tmp_path / "injection.h5", overwrite=True, progress=False)
        dead_times.append(report.trackers["bayesian"].dead_time)
    assert near(*dead_times)


# Above their resonators by less than the anharmonicity, qubits would have a positive chi. The model
# has no such device, so here the lines are mirrored about the pumps instead.
@pytest.mark.parametrize(("chi_factor", "side"), [(1, 1), (0.8, 1), (1.2, 1), (1, -1)])
def test_the_00_lines_are_found_from_a_rough_chi_of_either_sign(chi_factor, side, monkeypatch):
    resonances = physics.resonances

    def mirrored(device, bias):
        lines = resonances(device, bias)
        return lines[:, [0b010]] + side * (lines - lines[:, [0b010]])

    monkeypatch.setattr(physics, "resonances", mirrored)
    station = station_with(PUBLISHED, own_resonators=False)
    rough = KNOWN.model_copy(update={"chi": tuple(chi_factor * np.array(KNOWN.chi))})
    found = [tone.frequency for tone in Asker(station.readout, rough).tones]
    chip = station.chip.model
    misses = found - mirrored(chip.device, chip.controls.bias)[:, 0b000]
    assert (abs(misses) < 0.5 * np.array(KNOWN.kappa)).all()


def test_the_questions_come_after_a_record_that_is_late():
    """With a late trigger, mapping pulses at the shot's end would show in the tracker's record."""
    device = PUBLISHED | {"pulses": {"latency": 3.2e-6}}
    readout = station_with(device, own_resonators=False).readout
    calibration = KNOWN.model_copy(update={"latency": 3.2e-6})
    shots = Asker(readout, calibration).questions([Shot(0b000, 6.4e-6)])
    r = calibration.apply(readout.run_shots(shots, 200).signal)
    assert (r[:, :, -8:].mean(axis=(0, 2)) > 0.6).all()  # 0.93 +/- 0.07 if no pulse shows


@pytest.mark.slow
def test_the_contract_tries_the_questions(monkeypatch):
    device = {"preset": "ideal", "digitizer": {"sample_rate": 25e6}}
    readout = station_with(device, own_resonators=False).readout
    calibration = DeviceModel(device).calibration
    assert check_sequencer(readout, calibration).passed

    load = readout.sequencer.load

    def without_mapping(shots, repetitions):
        load([replace(s, asked=0) if hasattr(s, "asked") else s for s in shots], repetitions)

    monkeypatch.setattr(readout.sequencer, "load", without_mapping)
    (failure,) = check_sequencer(readout, calibration).failures
    assert "asked about XXX" in failure.detail


def simulator_file(tmp_path, readout=None):
    """The shipped Station file with its commented example, or with another `readout` there."""
    text = (ROOT / "drivers" / "simulator.yaml").read_text(encoding="utf-8")
    text = re.sub(r"    init: \{chip: chip, reset_time.*\n.*\n", "", text).replace("    # ", "    ")
    if readout:
        text = re.sub(r"readout: \{duration.*", f"readout: {readout}", text)
    (tmp_path / "station.yaml").write_text(text, encoding="utf-8")
    return tmp_path / "station.yaml"


@pytest.mark.slow
def test_what_needs_each_shots_whole_state_is_told_so(tmp_path):
    calibration = DeviceModel("ideal").calibration
    readout = load_station(simulator_file(tmp_path)).readout
    with pytest.raises(ValueError, match="through the parity resonators"):
        readout.run_shots([Shot(0b000, 1e-6, readout=True)])
    with pytest.raises(ValueError, match=r"cannot be tuned.*through the parity resonators"):
        ComparisonExperiment(readout, calibration)
    with pytest.raises(ValueError, match="always measured"):
        MemoryExperiment(readout, calibration, readout_error=0.02)
    tracking = TrackingExperiment(readout, calibration, shot_duration="10 us")
    run = tracking.run("1 ms", tmp_path / "run.h5")
    assert not len(run.readouts)


@pytest.mark.parametrize(
    ("tone", "cause"),
    [("amplitude: 0.005", "Raise the amplitude"), ("amplitude: 0.2, frequency: 6.5 GHz", "6.5000")],
)
def test_a_tone_that_tells_nothing_fails_with_a_remedy(tone, cause, tmp_path):
    readout = load_station(simulator_file(tmp_path, f"{{resonator23: {{{tone}}}}}")).readout
    experiment = MemoryExperiment(readout, DeviceModel("ideal").calibration, "bayesian")
    with pytest.raises(FitError, match=f"{cause}.*resonator23"):
        experiment.run(tmp_path / "memory.h5", progress=False)


def test_pulses_that_map_nothing_fail_before_the_experiment(tmp_path):
    device = PUBLISHED | {"pulses": {"duration": 40e-9}}
    station = station_with(device, own_resonators=False)
    station.sequencer.tune_qubit(1, station.sequencer.qubit_tuning(1)[0], 0.05)
    with pytest.raises(FitError, match="hardly tell the eight states apart"):
        MemoryExperiment(station.readout, KNOWN, shots=16).run(tmp_path / "m.h5", progress=False)
    (saved,) = load_results(tmp_path / "m.h5")
    assert "readout" not in saved.data


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"resonator23": None}, "either the tones"),
        ({"qubit1": {"frequency": 6.5e9, "amplitude": 0.1}}, "either the tones"),
        ({"port": {"slot": 6, "sequencers": [2, 3, 4]}}, "give 2 sequencers"),
        ({"resonator12": {"amplitude": 0.9}}, "full scale"),
        ({"resonator12": {"amplitude": 0.2, "frequency": 7.1e9}}, "readout12.*beyond the limit"),
    ],
)
def test_a_controller_refuses_a_readout_that_cannot_be(changes, cause):
    station = simulated_station("qblox:measured")
    given = dict(station.controller._given)
    given["readout"] = {"port": {"slot": 6, "sequencers": [2, 3]}, "oscillator": 6.45e9}
    given["readout"] |= {"duration": 2e-6, "resonator12": {"amplitude": 0.2}}
    given["readout"] |= {"resonator23": {"amplitude": 0.2}, **changes}
    with pytest.raises(ValueError, match=cause):
        QbloxController("other", cluster=station.cluster, **given)
