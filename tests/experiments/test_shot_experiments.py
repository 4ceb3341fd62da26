import json

import numpy as np
import pytest

from qcodes_parity.calibration import Calibrator
from qcodes_parity.drivers import load_station
from qcodes_parity.experiments import (
    ComparisonExperiment,
    InjectionExperiment,
    MemoryExperiment,
    MemoryResult,
    compare_trackers,
)
from qcodes_parity.experiments.shots import comparison
from qcodes_parity.montecarlo import simulate
from qcodes_parity.sim_backend import RehearsalRack, simulated_station
from qcodes_parity.storage import load_results
from qcodes_parity.theory import response_times
from qcodes_parity.trackers import make_tracker, tune_tracker
from qcodes_parity.trackers.tuning import final_estimates
from support.references import ideal_signal


def agrees(found, expected, error=0.0):
    return abs(found.value - expected) < 4 * np.hypot(found.error, error)


@pytest.mark.slow
def test_memory_agrees_with_the_monte_carlo_despite_preparation_and_readout_error(
    calibration, tmp_path
):
    sloppy = {
        f"qubit{q}": {"preparation_error": 0.03, "readout_error": 0.02 * q} for q in (1, 2, 3)
    }
    readout, names = (
        simulated_station({"preset": "ideal", **sloppy}).readout,
        ["bayesian", "boxcar"],
    )
    durations = [4e-6, 50e-6, 100e-6, 150e-6]
    experiment = MemoryExperiment(readout, calibration, names, durations=durations, shots=1200)
    report = experiment.run(tmp_path / "memory.h5", progress=False)
    for name, expected in simulate(1e-3, names).estimates.items():
        row = report.table[name]
        assert agrees(row["gamma"], expected.gamma_tau / 1e-7, expected.gamma_tau_error / 1e-7)
        assert agrees(row["initial_drop"], expected.initial_drop, expected.initial_drop_error)
    assert report.table["bayesian"]["over_best_qubit"].value > 15
    for q in (1, 2, 3):
        assert agrees(report.values[f"T1_qubit{q}"], 50e-6)
        assert agrees(report.values[f"readout_error{q}"], 0.02 * q)
    assert report.trackers["boxcar"].gamma == report.table["boxcar"]["gamma"]
    assert agrees(report.t1[3], 50e-6)
    assert agrees(report.readout_error[2], 0.04)
    saved = load_results(tmp_path / "memory.h5")[0]
    assert MemoryResult.of(saved).trackers == report.trackers
    assert saved.to_dict() == report.to_dict()
    assert np.array_equal(saved.data["readout"], report.data["readout"])


@pytest.mark.slow
def test_injection_on_the_ideal_device(readout, calibration, tmp_path):
    experiment = InjectionExperiment(readout, calibration, ["bayesian", "boxcar"], shots=800)
    report = experiment.run(tmp_path / "injection.h5", progress=False)
    table, typed = report.table, report.trackers["boxcar"]
    assert typed.qubits[2].delay == table["boxcar: qubit2"]["delay"]
    assert typed.dead_time == table["boxcar: none"]["dead_time"]
    assert typed.confusion[1, 3] == table["boxcar: qubit1"]["qubit3"]
    assert typed.confusion.argmax(axis=1).tolist() == [0, 1, 2, 3]
    box = calibration.tracker("boxcar").box
    for q, response in enumerate(response_times(1e-3), 1):
        row = table[f"bayesian: qubit{q}"]
        assert row["efficiency"].value > 0.93
        assert row["delay"].value == pytest.approx(
            response * 1e-7, rel=0.2
        )  # derived without noise
        assert agrees(row["dark_counts"], 1e4, 1e3)
        assert table[f"boxcar: qubit{q}"]["delay"].value == pytest.approx(box, rel=0.15)
    # The paper's T < (tau / 2) ln(2 / mu tau); and half a box, within which two flips merge.
    assert table["bayesian: none"]["dead_time"].value == pytest.approx(
        0.5e-7 * np.log(2e3), rel=0.25
    )
    assert table["boxcar: none"]["dead_time"].value == pytest.approx(box / 2, rel=0.25)


@pytest.mark.slow
def test_comparison_recommends_a_tracker_that_can_be_built(readout, calibration, tmp_path):
    poor = {"bayesian": "bayesian", "short box": calibration.tracker("boxcar", box=4e-7)}
    experiment = ComparisonExperiment(readout, calibration, poor, duration=40e-6, shots=300)
    report = experiment.run(tmp_path / "comparison.h5", progress=False)
    assert report.values["recommended"] == "bayesian"
    assert make_tracker("bayesian", **json.loads(report.values["settings"])).dt == 1e-8
    assert calibration.tracker(report.tracker).settings == report.settings
    assert report.trackers[report.recommended].more_than_best is None
    # Untuned, boxes of 4 tau would lose the state in a third of the shots.
    assert report.table["bayesian"]["errors"] < report.table["short box"]["errors"] < 100


def test_an_interrupted_experiment_keeps_its_data(readout, calibration, tmp_path, monkeypatch):
    play = readout.shot_codes
    batches_read_out = []

    def interrupted(shots, repetitions):
        if len(batches_read_out) == 2:
            raise KeyboardInterrupt
        if shots[0].readout:  # those that test the calibration beforehand have no final readout
            batches_read_out.append(shots)
        return play(shots, repetitions)

    monkeypatch.setattr(readout, "shot_codes", interrupted)
    with pytest.raises(KeyboardInterrupt):
        MemoryExperiment(readout, calibration, shots=50, readout_error=0).run(
            tmp_path / "m.h5", progress=False
        )
    saved = load_results(tmp_path / "m.h5")[0]
    assert (saved.passed, len(saved.data["readout"]), readout.pump12.output()) == (
        False,
        200,
        False,
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_all_three_on_the_rehearsal_rack(cli, tmp_path):
    station, saved = tmp_path / "rack.yaml", tmp_path / "calibration.json"
    with RehearsalRack({"preset": "published", "tuned": True}) as rack:
        station.write_text(rack.station_yaml(), encoding="utf-8")
        Calibrator(load_station(station).readout).calibrate_signals().save(saved)
        found = {}
        for kind in ("memory", "injection", "comparison"):
            options = ("--calibration", saved, "--shots", 400, "-o", tmp_path / f"{kind}.h5")
            status, found[kind] = cli("experiment", kind, station, *options)
            assert (status, cli("report", tmp_path / f"{kind}.h5")[0]) == (0, 0)
    # Not told what was prepared, even the best tracker must lose the logical state in the end.
    assert 1.5 < found["memory"]["trackers"]["resonator"]["over_best_qubit"] < 20
    assert found["injection"]["injections"]["exponential: qubit1"]["efficiency"] > 0.75
    assert (
        found["comparison"]["trackers"]["resonator"]["errors"]
        < found["comparison"]["trackers"]["boxcar"]["errors"]
    )


def test_a_comparison_never_scores_a_shot_that_it_tuned_on(calibration, rng, monkeypatch):
    r, truth = ideal_signal(rng, (60, 200))
    tuned_on, scored = {}, []

    def tune(tracker, shots, *arguments, **options):
        tuned = tune_tracker(tracker, shots, *arguments, **options)
        tuned_on[tuned] = set(shots[:, 0, 0])  # a shot's first sample names it
        return tuned

    def score(tracker, shots, initial):
        assert len(tuned_on[tracker]) == 48
        assert tuned_on[tracker].isdisjoint(shots[:, 0, 0])
        scored.extend(shots[:, 0, 0])
        return final_estimates(tracker, shots, initial)

    monkeypatch.setattr(comparison, "tune_tracker", tune)
    monkeypatch.setattr(comparison, "blind_estimates", score)
    compare_trackers(r, truth[:, -1], calibration, "boxcar")
    assert sorted(scored) == sorted(r[:, 0, 0])
