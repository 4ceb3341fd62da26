import json
import os
import pickle
import signal
import sys
import zlib
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from filelock import FileLock
from hypothesis import settings
from matplotlib import pyplot
from qcodes.instrument import Instrument
from qcodes.station import Station

from qcodes_parity.calibration import Calibrator
from qcodes_parity.cli import app
from qcodes_parity.sim_backend import RehearsalRack, simulated_station

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# Under nohup, or in the background of a script, these are ignored, here and in every child.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)
if hasattr(signal, "SIGHUP"):
    signal.signal(signal.SIGHUP, signal.SIG_DFL)


# The workers of `pytest -n` inherit these. They fill the cores already, and large arrays had better
# reuse freed memory, since fresh pages are dear on a virtual machine.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", "1000000000")
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", "1000000000")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers(config):
    """One more than there are cores, since many tests wait for a ramp or a socket."""
    if "PYTEST_XDIST_AUTO_NUM_WORKERS" in os.environ:
        return None
    has_affinity = hasattr(os, "sched_getaffinity")
    return 1 + (len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count())


def pytest_itemcollected(item):
    if not (item.get_closest_marker("slow") or item.get_closest_marker("exhaustive")):
        item.add_marker("quick")
    if item.get_closest_marker("exhaustive"):
        item.add_marker(pytest.mark.timeout(900))  # some take three minutes on a busy computer


@pytest.fixture
def rng():
    return np.random.default_rng(20)


@pytest.fixture(scope="session")
def lab_data():
    folder = os.environ.get("QCODES_PARITY_LAB_DATA")
    if not folder:
        pytest.skip("QCODES_PARITY_LAB_DATA does not name the folder of measured data")
    return Path(folder)


@pytest.fixture(autouse=True, scope="session")
def _own_rack_folder(tmp_path_factory):
    """Programs record there who has which instruments. Tests keep out of the real folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("QCODES_PARITY_RACK_FOLDER", str(tmp_path_factory.mktemp("rack_folder")))
        yield


@pytest.fixture(autouse=True)
def _clean_up(tmp_path_factory):
    modules_before = set(sys.modules)
    yield
    # Many tests import a `my_tracker` or `my_instruments` of their own, from their own folder.
    for name in set(sys.modules) - modules_before:
        file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
        if file and Path(file).is_relative_to(tmp_path_factory.getbasetemp()):
            del sys.modules[name]
    Instrument.close_all()
    Station.default = None
    pyplot.close("all")


@pytest.fixture
def station():
    return simulated_station("ideal", seed=1)


@pytest.fixture
def readout(station):
    return station.readout


@pytest.fixture(scope="session")
def shared(tmp_path_factory):
    """`shared(name, make)` gives `make(folder)`, which only the first worker to ask works out."""
    common = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        common = common.parent

    def once(name, make):
        folder = common / f"shared {name}"
        kept = folder / "result.pickle"
        with FileLock(common / f"shared {name}.lock"):
            if not kept.exists():
                folder.mkdir(exist_ok=True)
                kept.write_bytes(pickle.dumps(make(folder)))
        return pickle.loads(kept.read_bytes())

    return once


@pytest.fixture(scope="session")
def signals_of(shared):
    """`signals_of(device)` is what `calibrate_signals` finds on that simulated device."""

    def calibrated(device):
        name = f"signals {zlib.crc32(repr(device).encode())}"
        return shared(
            name, lambda _: Calibrator(simulated_station(device).readout).calibrate_signals()
        )

    return calibrated


@pytest.fixture(scope="session")
def calibration(signals_of):
    """Of the ideal device."""
    return signals_of("ideal")


@pytest.fixture
def whole_calibration(shared, cli):
    """What `calibrate sim:published --json` printed. Its files are only to be read."""

    def calibrate(folder):
        status, printed = cli("calibrate", "sim:published", "-o", folder / "calibration.json")
        assert status == 0, printed
        return printed

    return shared("whole calibration", calibrate)


@pytest.fixture
def cli(capsys):
    """Run a command with --json; give its exit status and the object that it printed."""

    def run(*arguments):
        capsys.readouterr()
        status = app([*map(str, arguments), "--json"], standalone_mode=False)
        return status or 0, json.loads(capsys.readouterr().out)

    return run


@pytest.fixture
def rack():
    with RehearsalRack({"preset": "published", "tuned": True}) as rack:
        yield rack


@pytest.fixture
def station_file(rack, tmp_path):
    path = tmp_path / "rack.yaml"
    path.write_text(rack.station_yaml(), encoding="utf-8")
    return path
