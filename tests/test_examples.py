"""Every example in the manual, the notebook, and every ready script."""

import re
import shutil

import nbformat
import pytest
from nbclient import NotebookClient

from qcodes_parity import load_run
from qcodes_parity.calibration import load_calibration
from qcodes_parity.storage import load_results
from support import ROOT
from support.manual import READY_FOLDERS, blocks, run_examples, run_script

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# These simulate a whole calibration or experiment that other tests have covered.
LONG_PAGES = ("calibration", "controllers", "experiments", "feedback", "theory")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name in READY_FOLDERS:
        shutil.copytree(ROOT / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def with_its_mark(page):
    mark = pytest.mark.exhaustive if page.stem in LONG_PAGES else pytest.mark.slow
    return pytest.param(page, id=page.stem, marks=mark)


@pytest.mark.parametrize(
    "page", [with_its_mark(page) for page in PAGES if blocks(page) and page.stem != "tutorial"]
)
def test_examples_run(page, folder, cli):
    run_examples(page, cli)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Proactor event loop")
def test_the_notebook_is_the_tutorial_and_its_cells_can_run_twice(folder):
    notebook = nbformat.read(ROOT / "experiments" / "tutorial.ipynb", as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.source for cell in cells] == [
        code.strip() for _, code in blocks(ROOT / "docs" / "tutorial.md")
    ]
    # All but the calibration, which only takes long.
    twice = [[cell.source] * (1 + (".calibrate()" not in cell.source)) for cell in cells]
    notebook.cells = [nbformat.v4.new_code_cell(source) for pair in twice for source in pair]
    NotebookClient(notebook, timeout=200).execute()
    watched = next(cell for cell in notebook.cells if "watch(" in cell.source)
    assert [sorted(output["data"])[0] for output in watched.outputs] == ["image/png", "text/html"]
    assert load_run(folder / "run.h5").status == "complete"


@pytest.mark.exhaustive
def test_the_ready_scripts(folder, capsys):
    ran = set()

    def run(script, *arguments):
        run_script(script, *arguments)
        ran.add(folder / script)

    run("calibration/full_calibration.py", "first.json")
    assert load_calibration("first.json").tau == pytest.approx([1e-7, 1e-7], rel=0.05)
    with pytest.raises(SystemExit, match="would be replaced"):
        run("calibration/full_calibration.py", "first.json")
    run("calibration/before_a_run.py", "first.json", "second.json")
    first = load_calibration("first.json")
    second = load_calibration("second.json")
    assert second.tau == pytest.approx(first.tau, rel=0.05)
    assert second.settings["flux1.bias"] == first.settings["flux1.bias"]
    run("experiments/track.py", "second.json", "1ms", "run.h5")
    assert load_run("run.h5").samples == 100_000
    run("experiments/judge_trackers.py", "second.json", "judged", "48")
    assert "recommended" in load_results("judged/comparison.h5")[0].values
    run("experiments/my_tracker.py")
    verdicts = capsys.readouterr().out.partition("Contract of the tracker")[2]
    assert ("pass" in verdicts, "FAIL" in verdicts) == (True, False)
    assert ran == {*folder.glob("calibration/*.py"), *folder.glob("experiments/*.py")}
