"""Arguments reach a command as they were typed, and its output reaches a log as it was written.

The commands are started through `main`, since that is where Windows differs.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from qcodes_parity import load_run
from qcodes_parity._util.files import as_path
from qcodes_parity.cli import main
from support import TESTS

pytestmark = pytest.mark.windows
OLD_RUN = TESTS / "formats" / "2" / "run.h5"
GREEK = "τ = 0.6 µs, χ/κ ≈ 3, ρ"  # noqa: RUF001


@pytest.fixture
def typed(tmp_path, monkeypatch, capsys):
    """Run a command in `tmp_path` as a shell that expands nothing would; give status and JSON."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["qcodes-parity", *arguments, "--json"])
        capsys.readouterr()
        with pytest.raises(SystemExit) as ending:
            main()
        printed = capsys.readouterr()
        return ending.value.code, json.loads(printed.out) if printed.out else printed.err

    return run


@pytest.fixture
def track(typed, calibration, tmp_path):
    calibration.save(tmp_path / "calibration.json")
    command = ["track", "sim", "--calibration", "calibration.json", "--duration", "0.1ms"]
    return lambda *options: typed(*command, "--tracker", "bayesian", *options)


def copies_of_a_run(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        shutil.copy(OLD_RUN, folder / name)


@pytest.mark.parametrize("name", ["run[1].h5", "$OS.h5", "%OS%.h5", "~run1.h5"])
def test_an_output_file_gets_the_name_that_was_typed(track, tmp_path, monkeypatch, name):
    monkeypatch.setenv("OS", "run1")
    other = tmp_path / "run1.h5"
    other.write_text("another run", encoding="utf-8")
    assert track("-o", name, "--overwrite")[0] == 0
    assert load_run(tmp_path / name).status == "complete"
    assert other.read_bytes() == b"another run"


@pytest.mark.parametrize(
    "note", ["$OS, ${OS} and %OS%", "~", "~/fridge", "*", "[c]alibration.json"]
)
def test_a_note_is_kept_as_it_was_typed(track, tmp_path, monkeypatch, note):
    monkeypatch.setenv("OS", "Windows_NT")
    assert track("-o", "run.h5", "--note", note)[0] == 0
    assert load_run(tmp_path / "run.h5").note == note


@pytest.mark.parametrize(
    ("patterns", "expected"),
    [
        (["*.h5"], ["a1.h5", "a2.h5", "b.h5"]),
        (["b.h5", "a?.h5"], ["b.h5", "a1.h5", "a2.h5"]),
        (["a[12].h5"], ["a1.h5", "a2.h5"]),
        (["day [3]/*.h5"], ["day [3]/c.h5", "day [3]/d.h5"]),
        (["**/[bc].h5"], ["b.h5", "day [3]/c.h5"]),
    ],
)
def test_wildcards_in_a_list_of_inputs_are_expanded(typed, tmp_path, patterns, expected):
    copies_of_a_run(tmp_path, "a1.h5", "a2.h5", "b.h5", "day [3]/c.h5", "day [3]/d.h5")
    status, out = typed("replay", *patterns, "--tracker", "boxcar")
    assert status == 0
    assert [Path(name) for name in out["replays"]] == [Path(name) for name in expected]


def test_a_single_input_may_be_a_pattern_that_matches_one_file(typed, tmp_path):
    copies_of_a_run(tmp_path, "a1.h5", "a2.h5")
    assert typed("info", "*2.h5")[1]["status"] == "complete"
    status, message = typed("info", "*.h5")
    assert status == 2
    assert "*.h5 matches 2 files" in message


@pytest.mark.parametrize("command", ["info", "replay"])
def test_a_name_with_brackets_never_reads_another_file(typed, tmp_path, command):
    copies_of_a_run(tmp_path, "run1.h5")
    assert "run[1].h5" in typed(command, "run[1].h5")[1]["error"]
    (tmp_path / "run1.h5").replace(tmp_path / "run[1].h5")
    (tmp_path / "run1.h5").write_text("no run", encoding="utf-8")
    assert typed(command, "run[1].h5")[1]["samples"] == 6000


def test_only_a_home_folder_replaces_a_tilde(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "alice"))
    monkeypatch.setenv("USERPROFILE", str(tmp_path / "alice"))
    monkeypatch.setenv("USERNAME", "alice")
    assert as_path("~/data/run.h5") == tmp_path / "alice" / "data" / "run.h5"
    for name in ("~$table.xlsx", "~run.h5", "~old/run.h5", "data/~/run.h5", ""):
        assert as_path(name) == Path(name)


@pytest.mark.slow
def test_greek_letters_reach_a_redirected_log(track, tmp_path):
    track("-o", "run.h5", "--note", GREEK)
    # On Linux, this locale stands in for Windows' legacy code page.
    legacy = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0"} if sys.platform == "linux" else {}
    environment = os.environ | legacy | {"PYTHONUTF8": "0", "PYTHONIOENCODING": ""}

    def log_of(*arguments):
        with (tmp_path / "log.txt").open("wb") as log:
            command = [sys.executable, "-m", "qcodes_parity", *arguments]
            subprocess.run(command, stdout=log, env=environment, check=True)
        return (tmp_path / "log.txt").read_text(encoding="utf-8")

    assert GREEK in log_of("info", "run.h5")
    assert json.loads(log_of("info", "run.h5", "--json"))["note"] == GREEK
