"""A file counts as "still going" while its run writes it, and at no other time.

Nothing is patched here, since the locks are what differs between operating systems.
"""

import multiprocessing
import os
import subprocess
import sys
import time
from contextlib import contextmanager

import h5py
import psutil
import pytest

from qcodes_parity import load_run
from qcodes_parity._util.files import check_target
from qcodes_parity.experiments import TrackingExperiment

pytestmark = pytest.mark.windows
needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="a pool is forked on Linux only")

# Starts a run and forks a child that outlives it, as a pool's worker does.
FORKING_SCRIPT = """
import os, sys, time
from qcodes_parity.calibration import load_calibration
from qcodes_parity.experiments import TrackingExperiment
from qcodes_parity.sim_backend import simulated_station

readout = simulated_station("ideal").readout
experiment = TrackingExperiment(readout, load_calibration("calibration.json"), "boxcar")
experiment.start(None, "run.h5")
if os.fork() == 0:
    print(os.getpid(), flush=True)
time.sleep(120)
os._exit(0)
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


@pytest.fixture
def experiment(readout, calibration):
    return TrackingExperiment(readout, calibration, "boxcar")


@contextmanager
def running(experiment, path):
    experiment.start(None, path)
    try:
        while not load_run(path).samples:
            time.sleep(0.01)
        yield
    finally:
        experiment.stop()


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_finished_run_that_is_open_in_h5py_is_not_still_going(experiment, path, mode):
    experiment.run(1e-4, path, progress=False)
    with h5py.File(path, mode):
        assert mode != "r" or load_run(path).samples == 10_000
        second = experiment.run(2e-4, path, overwrite=True, progress=False)
    # Windows does not replace an open file, so there the new run takes another name.
    assert second.path.name == ("run-new.h5" if sys.platform == "win32" else "run.h5")
    assert (second.status, second.samples) == ("complete", 20_000)


@pytest.mark.skipif(sys.platform != "linux", reason="this is how Linux locks files on a share")
def test_a_lock_on_the_whole_file_is_not_taken_for_a_run(experiment, path):
    """On NFS and SMB, Linux turns HDF5's flock into a lock like this one."""
    experiment.run(1e-4, path, progress=False)
    with path.open("r+b") as file:
        os.lockf(file.fileno(), os.F_LOCK, 0)
        check_target(path, overwrite=True)


def test_a_running_file_is_still_going_whoever_has_read_it(experiment, path):
    with running(experiment, path):
        path.read_bytes()
        load_run(path).events("boxcar")
        with pytest.raises(FileExistsError, match="still going"):
            check_target(path, overwrite=True)
    check_target(path, overwrite=True)


@pytest.mark.skipif(sys.platform != "win32", reason="only there would its lock block the writer")
def test_a_plain_h5py_reader_is_turned_away_from_a_running_file(experiment, path):
    with running(experiment, path), pytest.raises(OSError, match="lock"):
        h5py.File(path)
    assert load_run(path).status == "complete"


@needs_fork
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_a_forked_pool_does_not_keep_a_finished_run_going(experiment, path):
    with running(experiment, path):
        pool = multiprocessing.get_context("fork").Pool(1)
        assert pool.apply(abs, [-1]) == 1
        with pytest.raises(FileExistsError, match="still going"):
            check_target(path, overwrite=True)
    with pool:
        assert experiment.run(1e-4, path, overwrite=True, progress=False).samples == 10_000


@needs_fork
@pytest.mark.slow
def test_a_forked_child_does_not_keep_a_killed_run_going(calibration, path):
    calibration.save(path.with_name("calibration.json"))
    command = [sys.executable, "-c", FORKING_SCRIPT]
    with subprocess.Popen(command, cwd=path.parent, stdout=subprocess.PIPE) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        try:
            with pytest.raises(FileExistsError, match="still going"):
                check_target(path, overwrite=True)
            parent.kill()
            parent.wait()
            check_target(path, overwrite=True)
        finally:
            parent.kill()
            child.kill()
