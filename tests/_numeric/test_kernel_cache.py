"""Whatever has happened to numba's cache, a kernel runs, and gives the right result."""

import errno
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

pytestmark = [
    pytest.mark.windows,
    pytest.mark.skipif(bool(numba.config.BOUNDSCHECK), reason="nothing is cached with checks on"),
]

SOURCE = """
from qcodes_parity._numeric.jit import kernel

@kernel
def scaled(x):
    return {factor} * x
"""


def zeros_in_the_machine_code(content):
    """Damage that leaves the pickle around it intact."""
    start = len(content) // 20
    return content[:start] + bytes(200) + content[start + 200 :]


DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "all zeros": lambda content: bytes(len(content)),
    "some zeros": zeros_in_the_machine_code,
}


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def fresh_kernel(tmp_path, cache, monkeypatch):
    """Import a module's kernel anew, as the next program would."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    path = tmp_path / "little.py"

    def load(factor=3):
        source = SOURCE.format(factor=factor)
        if not path.exists() or path.read_text(encoding="utf-8") != source:
            path.write_text(source, encoding="utf-8")
        spec = importlib.util.spec_from_file_location("little", path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "little", module)
        spec.loader.exec_module(module)
        return module.scaled

    return load


@pytest.mark.parametrize("suffix", ["nbi", "nbc"], ids=["index", "data"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_compiled_again_and_mended(fresh_kernel, cache, suffix, damage):
    assert fresh_kernel()(2) == 6
    (file,) = cache.rglob(f"*.{suffix}")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    for from_cache in (False, True):
        scaled = fresh_kernel()
        assert scaled(2) == 6
        assert bool(scaled.stats.cache_hits) == from_cache


def test_a_cache_that_can_no_longer_be_written_is_done_without(fresh_kernel, cache):
    scaled = fresh_kernel()
    shutil.rmtree(cache)
    cache.write_text("a file in the folder's place", encoding="utf-8")
    assert scaled(2) == 6


def test_old_code_is_not_run_after_its_successor_could_not_be_saved(fresh_kernel, monkeypatch):
    assert fresh_kernel(factor=3)(2) == 6
    plain_replace = os.replace

    def full_disk(source, target):
        if str(target).endswith(".nbc"):  # the index is smaller, and still fits
            raise OSError(errno.ENOSPC, "No space left on device")
        plain_replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full_disk)
        assert fresh_kernel(factor=1000.5)(2) == 2001
    assert fresh_kernel(factor=1000.5)(2) == 2001


def test_folders_that_deny_access_are_each_tried_once(fresh_kernel, monkeypatch):
    """The refusal is emulated, since the tests may run with the right to write anywhere."""
    attempts = []

    def denied(path, *arguments, **options):
        attempts.append(Path(path))
        assert len(attempts) < 20, "this would go on for hours"
        raise PermissionError(errno.EACCES, "Access is denied")

    fresh_kernel()
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", denied)
        patch.setattr(os, "utime", denied)
        patch.setattr(Path, "mkdir", lambda *arguments, **options: None)
        scaled = fresh_kernel()
    assert scaled(2) == 6
    assert scaled.stats.cache_path is None


@pytest.mark.exhaustive
def test_a_run_with_every_file_of_its_cache_emptied(calibration, tmp_path):
    calibration.save(tmp_path / "calibration.json")
    command = [sys.executable, "-m", "qcodes_parity", "track", "sim", "--duration", "0.1ms"]
    command += ["--calibration", "calibration.json", "--tracker", "boxcar", "-o", "run.h5"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True)
    files = list((tmp_path / "cache").rglob("*.nb?"))
    assert files
    for file in files:
        file.write_bytes(b"")
    command.append("--overwrite")
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True)
    assert all(file.stat().st_size for file in files)
