"""A place that cannot be written is refused before measuring, and finished results are kept."""

import errno
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from qcodes_parity import load_run
from qcodes_parity._util.interrupts import describe_error
from qcodes_parity.calibration import Calibrator, load_calibration
from qcodes_parity.experiments import MemoryExperiment, TrackingExperiment, replay
from qcodes_parity.montecarlo import checkpoint, simulate
from qcodes_parity.storage import _journal, load_results, run_writer

pytestmark = pytest.mark.windows

# What a network share without a lock manager answers to every request for a lock.
NO_LOCKS_IN_C = """
#include <errno.h>
int flock(int descriptor, int operation) { errno = ENOLCK; return -1; }
"""
COMMANDS_IN_ONE_PROCESS = """
import sys
import h5py
from qcodes_parity.cli import app

for line in sys.argv[1:]:
    assert not app(line.split(), standalone_mode=False), line
try:
    h5py.File("run.h5")
except OSError as error:
    print("plain h5py:", error)
"""


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """Keeps rescued files out of the real home folder."""
    folder = tmp_path / "home"
    folder.mkdir()
    monkeypatch.setenv("HOME", str(folder))
    monkeypatch.setenv("USERPROFILE", str(folder))
    return folder


@pytest.fixture
def share(tmp_path):
    folder = tmp_path / "share"
    folder.mkdir()
    return folder


def kept_files(message):
    return [Path(name) for name in re.findall(r"is kept as (.+?)(?:;|$)", message, re.M)]


def after_each_call(monkeypatch, owner, name, mishap):
    """Let `mishap` happen as soon as a method that measures has done so."""
    plain = getattr(owner, name)

    def wrapped(*arguments, **options):
        result = plain(*arguments, **options)
        mishap()
        return result

    monkeypatch.setattr(owner, name, wrapped)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and cc")
def test_every_command_works_on_a_share_without_locks(tmp_path, share):
    (tmp_path / "no_locks.c").write_text(NO_LOCKS_IN_C, encoding="utf-8")
    library = tmp_path / "no_locks.so"
    subprocess.run(["cc", "-shared", "-fPIC", tmp_path / "no_locks.c", "-o", library], check=True)
    lines = [
        "calibrate sim --signals-only -o calibration.json",
        "track sim --calibration calibration.json --duration 1ms -o run.h5",
        "experiment memory sim --calibration calibration.json --shots 16 -o memory.h5",
        "info memory.h5",
        "report calibration.json",
        "replay run.h5",
    ]
    environment = os.environ | {"LD_PRELOAD": str(library), "HDF5_USE_FILE_LOCKING": "TRUE"}
    command = [sys.executable, "-c", COMMANDS_IN_ONE_PROCESS, *lines]
    done = subprocess.run(command, cwd=share, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "No locks available" in done.stdout  # the emulation does bite
    assert len(load_results(share / "memory.h5")[0].data["readout"]) > 16


@pytest.mark.parametrize("step", ["sync", "rename"])
@pytest.mark.parametrize(
    "command",
    [
        "calibrate sim -o out.json",
        "track sim --duration 1ms -o out.h5",
        "experiment memory sim -o out.h5",
        "montecarlo --mu-tau 1e-3 --plot out.png",
        "montecarlo --mu-tau 1e-3 --checkpoint out.json",
        "figures --out .",
        "demo --out .",
    ],
)
def test_a_share_that_takes_only_empty_files_is_refused_first(
    cli, share, monkeypatch, command, step
):
    def refuse(*arguments, **options):
        raise OSError(errno.EIO, "Input/output error")

    def too_late(*arguments, **options):
        raise AssertionError("the work has begun")

    monkeypatch.chdir(share)
    for name in ["fsync"] if step == "sync" else ["link", "rename", "replace"]:
        monkeypatch.setattr(os, name, refuse)
    monkeypatch.setattr("qcodes_parity.sim_backend.simulated_station", too_late)
    monkeypatch.setattr("qcodes_parity.montecarlo.study.open_pool", too_late)
    status, out = cli(*command.split())
    assert status == 1
    assert "cannot be written: Input/output error" in out["error"]
    assert not list(share.iterdir())


def test_a_plot_of_an_unknown_format_is_refused_before_the_study(cli, share):
    status, out = cli("montecarlo", "--mu-tau", "1e-2", "--plot", share / "fidelity.pgn")
    assert (status, list(out)) == (1, ["error"])
    assert "must end in an image format" in out["error"]


@pytest.mark.parametrize("mishap", ["share gone", "name taken", "share and home gone"])
def test_an_experiment_keeps_its_shots(readout, calibration, share, home, monkeypatch, mishap):
    path = share / "memory.h5"

    def happen():
        if mishap == "name taken":
            path.write_text("somebody else's", encoding="utf-8")
        else:
            share.rmdir()
        if mishap == "share and home gone":
            home.rmdir()

    monkeypatch.setattr(tempfile, "tempdir", str(share.parent))
    after_each_call(monkeypatch, MemoryExperiment, "_acquire", happen)
    experiment = MemoryExperiment(readout, calibration, "boxcar", shots=16, readout_error=0)
    with pytest.raises(OSError, match="is kept as") as failure:
        experiment.run(path, progress=False)
    (kept,) = kept_files(describe_error(failure.value))
    (report,) = load_results(kept)
    assert "boxcar" in report.table
    assert len(report.data["readout"]) == report.about["shots"]
    if mishap == "name taken":
        assert kept == share / "memory-new.h5"
        assert path.read_text(encoding="utf-8") == "somebody else's"
    elif mishap == "share gone":
        assert kept == home / "qcodes-parity-rescued" / "memory.h5"


@pytest.mark.slow
def test_a_calibration_and_its_data_are_kept(cli, share, monkeypatch):
    after_each_call(monkeypatch, Calibrator, "calibrate_signals", share.rmdir)
    status, out = cli("calibrate", "sim", "--signals-only", "-o", share / "chip.json")
    kept = {path.suffix: path for path in kept_files(out["error"])}
    assert status == 1
    assert load_calibration(kept[".json"]).tau == pytest.approx(1e-7, rel=0.1)
    assert load_results(kept[".h5"])


def test_a_finished_run_whose_last_write_fails_is_kept(readout, calibration, share, monkeypatch):
    def full_disk(file, offset, view):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(run_writer, "COMMIT_INTERVAL", 1e6)  # the run is shorter than one
    plain_close = run_writer.RunWriter.close

    def close(writer, *arguments, **options):
        monkeypatch.setattr(_journal, "_write_all", full_disk)
        plain_close(writer, *arguments, **options)

    monkeypatch.setattr(run_writer.RunWriter, "close", close)
    experiment = TrackingExperiment(readout, calibration, "boxcar", save_raw=True)
    with pytest.raises(OSError, match="No space left") as failure:
        experiment.run(1e-3, share / "run.h5", progress=False)
    (kept,) = kept_files(describe_error(failure.value))
    run = load_run(kept)
    assert (run.status, run.samples) == ("complete", 100_000)
    assert replay(run).summary().passed


def test_a_study_outlives_its_checkpoints_folder(share, monkeypatch, caplog):
    after_each_call(monkeypatch, checkpoint.Checkpoint, "__init__", share.rmdir)
    study = simulate(1e-3, "boxcar", max_shots=4000, checkpoint=share / "study.json")
    (kept,) = kept_files(caplog.text)
    (tally,) = json.loads(kept.read_text(encoding="utf-8"))["tallies"].values()
    assert tally["failures"] == study.estimates["boxcar"].failures > 0


def test_a_studys_plot_is_kept(cli, share, monkeypatch):
    after_each_call(monkeypatch, checkpoint.Checkpoint, "save", share.rmdir)
    options = ["--tracker", "boxcar", "--max-shots", 4000, "--plot", share / "fidelity.png"]
    (kept,) = kept_files(cli("montecarlo", "--mu-tau", "1e-3", *options)[1]["error"])
    assert kept.read_bytes().startswith(b"\x89PNG")
