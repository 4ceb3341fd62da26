"""Tracking triggered records online, shot after shot."""

import numpy as np
import pytest

from qcodes_parity import load_run
from qcodes_parity.drivers import Digitizer, Sequencer
from qcodes_parity.experiments import TrackingExperiment, replay
from qcodes_parity.sim_backend import (
    DeviceModel,
    SimulatedDigitizer,
    SimulatedSequencer,
    simulated_station,
)
from qcodes_parity.trackers import encodings_at

SHOT = 2000  # samples


@pytest.fixture
def ideal():
    return DeviceModel("ideal").calibration


def in_shots(readout, calibration, trackers=("bayesian", "half-boxcar"), **options):
    return TrackingExperiment(
        readout, calibration, list(trackers), shot_duration="20 us", **options
    )


def test_each_shot_is_tracked_afresh_beside_its_readout(readout, ideal, tmp_path):
    experiment = in_shots(readout, ideal, initial="XIX", save_raw=True, block_samples=70_000)
    run = experiment.run("10.01 ms", tmp_path / "run.h5", progress=False)
    assert (run.status, run.samples, len(run.readouts), len(run.alarms)) == (
        "complete",
        501 * SHOT,
        501,
        0,
    )
    codes = np.concatenate([block.codes for block in run.blocks()]).reshape(501, SHOT, 2, 2)
    expected = ideal.tracker("bayesian", initial="XIX").track_shots(ideal.apply(codes @ [1, 1j]))
    events, starts = run.events("bayesian"), np.arange(501) * SHOT
    assert np.array_equal(encodings_at(events, starts + SHOT - 1, 0b101), expected)
    assert np.all(encodings_at(events, starts, 0b101) == 0b101)
    shots, summary = run.shots(), run.summary()
    agreeing = np.mean(shots["readout"] == shots["estimate: bayesian"])
    assert summary.table["bayesian"]["same_as_readout"].value == agreeing > 0.96
    # Going back to the prepared state is no flip; half of the shots end elsewhere.
    for q in (1, 2, 3):
        rate = summary.values[f"flip_rate{q}"]
        assert abs(rate.value - 1e4) < 4 * rate.error
    again = replay(run.path)
    assert again.summary().passed
    assert again.flips("bayesian").equals(run.flips("bayesian"))
    assert (
        again.summary().table["bayesian"]["logical_errors"]
        == summary.table["bayesian"]["logical_errors"]
    )
    assert run.to_xarray()["shot_encoding"].shape == (2, 501)
    with pytest.raises(ValueError, match="made of shots"):
        replay(run, smooth=True)


@pytest.mark.slow
def test_excited_qubits_on_an_intermediate_frequency(tmp_path):
    """Each record begins at its own phase, and with decays that a stream would not have."""
    converter = {"sample_rate": 62.5e6, "intermediate_frequency": 11e6}
    device = {"preset": "published", "tuned": True, "digitizer": converter}
    readout, calibration = simulated_station(device).readout, DeviceModel(device).calibration
    experiment = TrackingExperiment(
        readout, calibration, "bayesian", initial="XXX", shot_duration="60 us", save_raw=True
    )
    run = experiment.run("30 ms", tmp_path / "run.h5", progress=False)
    values = run.summary().values
    assert (values["bursts"], values["alarms"]) == (0, 0)
    assert values["calibrated_flip_rate1"].value > 4 * calibration.flip_rates[0]
    for key in ("flip_rate1", "T1_qubit2", "rate_up3"):
        assert abs(values[key].value - values[f"calibrated_{key}"].value) < 4 * values[key].error
    panel = run.plot(start="20.03 ms", stop="20.2 ms").axes[0].lines[0].get_ydata()
    assert 0.7 < np.median(abs(panel)) < 1.3


def test_a_digitizer_of_records_and_a_sequencer_with_no_readout(
    readout, ideal, tmp_path, monkeypatch
):
    monkeypatch.setattr(SimulatedDigitizer, "stream", Digitizer.stream)
    monkeypatch.setattr(SimulatedSequencer, "readouts", Sequencer.readouts)
    run = TrackingExperiment(readout, ideal).run("1 ms", tmp_path / "run.h5", progress=False)
    assert (run.shot_samples, len(run.readouts), len(run.shots())) == (SHOT, 0, 50)
    assert "same_as_readout" not in run.summary().table["bayesian"]


def test_a_failure_keeps_the_shots_before_it(readout, ideal, tmp_path, monkeypatch):
    records, calls = SimulatedDigitizer.records, []

    def failing(self, *arguments):
        calls.append(1)
        return records(self, *arguments) if len(calls) < 4 else 1 / 0

    monkeypatch.setattr(SimulatedDigitizer, "records", failing)
    with pytest.raises(ZeroDivisionError):
        in_shots(readout, ideal, block_samples=10 * SHOT, test_levels=False).run(
            "1 s", tmp_path / "run.h5", progress=False
        )
    run = load_run(tmp_path / "run.h5")
    assert (run.status, len(run.shots()), len(run.readouts)) == ("failed", 30, 30)
    assert not readout.pump12.output()


def test_what_cannot_work_in_shots_is_refused(readout, ideal, tmp_path):
    for experiment, cause in (
        (in_shots(readout, ideal, follow_drift=True), "cannot follow drift"),
        (in_shots(readout, ideal, ["boxcar,box=30us"]), "never within shots of 20 us"),
    ):
        with pytest.raises(ValueError, match=cause):
            experiment.run("1 ms", tmp_path / "run.h5")
    assert not (tmp_path / "run.h5").exists()
