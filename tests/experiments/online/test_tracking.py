import json
import tracemalloc

import h5py
import numpy as np
import pytest

from qcodes_parity import Encoding, load_run
from qcodes_parity.errors import SettingsMismatchError
from qcodes_parity.experiments import TrackingExperiment, replay
from qcodes_parity.trackers import encodings_at

PAPER = ["bayesian", "boxcar", "half-boxcar", "double-threshold"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def test_online_events_follow_the_truth_and_replay_exactly(station, calibration, path, capsys):
    station.digitizer.keep_truth, heard = True, {name: [] for name in PAPER}
    experiment = TrackingExperiment(
        station.readout,
        calibration,
        save_raw=True,
        block_samples=7001,
        on_events=lambda name, events: heard[name].extend(events.tolist()),
    )
    run = experiment.run("5 ms", path)
    assert "100%" in capsys.readouterr().err
    assert (run.status, run.samples, list(run.trackers)) == ("complete", 500_000, PAPER)
    again, samples = replay(run), np.arange(run.samples)
    assert [(check.name, check.passed) for check in again.checks] == [("same_as_online", True)]
    truth = encodings_at(station.digitizer.true_flips, samples)
    for name in PAPER:
        assert run.events(name).tolist() == heard[name] == again.events[name].tolist()
        wrong = encodings_at(run.events(name), samples) ^ truth
        assert np.mean((wrong == 0) | (wrong == 7)) > 0.93  # parities are right but for the lag
    window = run.events("bayesian", 100_000, 200_000).tolist()
    assert window == [event for event in heard["bayesian"] if 100_000 <= event[0] < 200_000]


def test_the_file_explains_itself_to_plain_h5py(readout, calibration, path):
    trackers = {"short box": calibration.tracker("boxcar", box=5e-7, initial=Encoding.XXX)}
    TrackingExperiment(readout, calibration, trackers, save_raw=True).run(1e-4, path, note="µ")
    with h5py.File(path) as file:
        assert (file.attrs["status"], file.attrs["note"]) == ("complete", "µ")
        assert (file.attrs["format_version"], file.attrs["dt"]) == (3, 1e-8)
        assert (file["raw"].shape, file["raw"].attrs["units"]) == ((10_000, 2, 2), "codes")
        assert json.loads(file["events/short box"].attrs["settings"])["initial"] == "XXX"
        assert json.loads(file["settings"][()])["readout"] == readout.settings()
        assert json.loads(file["calibration"][()])["channels"][0]["tau"] == calibration.tau[0]
        flux = json.loads(file["snapshot"][()])["instruments"]["readout"]["submodules"]["flux1"]
        assert flux["parameters"]["bias"]["value"] == readout.flux1.bias()
    assert trackers["short box"].samples == 0


def test_replay_with_other_trackers(readout, calibration, path):
    run = TrackingExperiment(readout, calibration, ["bayesian"], save_raw=True).run(1e-3, path)
    assert replay(run, ["wonham"]).events["wonham"].tolist() == run.events("bayesian").tolist()
    with h5py.File(path, "r+") as file:
        file["raw"][5000:6000] = -file["raw"][5000:6000]
    assert not replay(run).summary().passed


def test_recalibrating_from_a_run(readout, calibration, path):
    run = TrackingExperiment(readout, calibration, save_raw=True).run(5e-3, path, progress=False)
    fitted = replay(run, refit=True).calibration
    assert np.all(abs(fitted.tau - 1e-7) < 4 * fitted.tau_error)
    fitted.require(readout)  # it carries the run's settings, so it can be used for the next


def test_refusals_come_before_anything_is_touched(readout, calibration, path):
    experiment = TrackingExperiment(readout, calibration)
    path.write_text("precious", encoding="utf-8")
    with pytest.raises(FileExistsError):
        experiment.run(1e-4, path)
    with pytest.raises(ValueError, match="duration"):
        experiment.run(-1, path, overwrite=True)
    with pytest.raises(ValueError, match="did you mean 'boxcar'"):
        TrackingExperiment(readout, calibration, ["boxcra"])
    with pytest.raises(ValueError, match="dt"):
        TrackingExperiment(readout, calibration, [calibration.tracker("boxcar", dt=1e-9)])
    readout.pump23.power(-30)
    with pytest.raises(SettingsMismatchError, match=r"pump23\.power"):
        experiment.run(1e-4, path, overwrite=True)
    assert path.read_text(encoding="utf-8") == "precious"
    assert readout.pump12.output()


def test_an_endless_run_ends_on_request(readout, calibration, path):
    readout.pump12.output(False)
    experiment = TrackingExperiment(readout, calibration, on_events=lambda *_: experiment.stop())
    experiment.start(None, path)
    run = experiment.wait()
    assert (run.status, run.samples > 0, experiment.running) == ("complete", True, False)
    assert (readout.pump12.output(), readout.pump23.output()) == (False, True)
    with pytest.raises(ValueError, match="no raw codes"):
        replay(run)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_length(readout, calibration, tmp_path):
    experiment = TrackingExperiment(readout, calibration, save_raw=True, queue_blocks=2)
    peaks = []
    for index, duration in enumerate((3e-3, 1e-2, 1e-1)):
        tracemalloc.start()
        experiment.run(duration, tmp_path / f"{index}.h5", progress=False)
        load_run(tmp_path / f"{index}.h5").summary()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 8e6  # the longest run's codes alone are 80 MB
