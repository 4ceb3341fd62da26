"""Programs that were written for a release run unchanged.

`released/` has a folder for each release, named by its commit, with the files that differ from the
release before: its ready scripts, its manual's examples, and `programs/` of a laboratory's kind.
Beside each of those programs lies what it printed under that release. None of these is ever edited.
"""

import runpy
import shutil
from pathlib import Path

import pytest

from qcodes_parity import load_run
from qcodes_parity.calibration import load_calibration
from qcodes_parity.storage import load_results
from support.manual import run_examples, run_script

RELEASED = Path(__file__).parent / "released"
RELEASES = ("209cfd8", "501315b")


def each(pattern):
    files = [file for release in RELEASES for file in sorted((RELEASED / release).glob(pattern))]
    return [pytest.param(file, id=f"{file.parents[1].name}-{file.stem}") for file in files]


@pytest.fixture
def enter_release(tmp_path, monkeypatch):
    """Work in a folder with the files of one release."""

    def enter(release):
        for earlier in RELEASES[: RELEASES.index(release) + 1]:
            shutil.copytree(RELEASED / earlier, tmp_path, dirs_exist_ok=True)
        monkeypatch.chdir(tmp_path)

    return enter


@pytest.mark.slow
@pytest.mark.parametrize("program", each("programs/*.py"))
def test_a_program_prints_what_it_did(program, enter_release, capsys):
    enter_release(program.parents[1].name)
    runpy.run_path(str(program), run_name="__main__")
    assert capsys.readouterr().out == program.with_suffix(".txt").read_text(encoding="utf-8")


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:no window can be opened")  # for the tutorial's live view
@pytest.mark.parametrize("page", each("manual/*.md"))
def test_the_examples_of_a_released_manual_run(page, enter_release, cli):
    enter_release(page.parents[1].name)
    run_examples(page, cli)


@pytest.mark.exhaustive
def test_the_released_scripts_run(enter_release, capsys):
    enter_release(RELEASES[-1])  # it changed none of the first release's scripts
    run_script("calibration/full_calibration.py", "first.json")
    run_script("calibration/before_a_run.py", "first.json", "second.json")
    assert load_calibration("second.json").tau == pytest.approx([1e-7, 1e-7], rel=0.05)
    run_script("experiments/track.py", "second.json", "1ms", "run.h5")
    assert load_run("run.h5").samples == 100_000
    run_script("experiments/judge_trackers.py", "second.json", "judged", "48")
    assert "recommended" in load_results("judged/comparison.h5")[0].values
    run_script("experiments/my_tracker.py")
    assert "FAIL" not in capsys.readouterr().out.partition("Contract of the tracker")[2]
