"""Opening a run, a calibration or a results file without knowing which of them it is."""

import json
from collections.abc import Sequence
from pathlib import Path

from qcodes_parity.calibration import Calibration, load_calibration
from qcodes_parity.calibration.report import step_summaries
from qcodes_parity.results import Result
from qcodes_parity.storage._hdf5 import RESULTS_FORMAT, RUN_FORMAT, format_of
from qcodes_parity.storage.results_file import load_results, read_attachments
from qcodes_parity.storage.run import Run, load_run


def is_run_file(path: Path) -> bool:
    return format_of(path) == RUN_FORMAT


def own_results(path: Path) -> list[Result]:
    """The run, the calibration, or each report of a results file."""
    kind = format_of(path)
    if kind == RESULTS_FORMAT:
        return [*load_results(path, data=False)]
    if kind is not None or path.suffix.lower() in (".h5", ".hdf5"):
        return [load_run(path)]
    return [load_calibration(path)]


def whole_contents(path: Path) -> tuple[list[Result], dict[str, str]]:
    """Everything for a file's report: its results, and its texts by their titles.

    Beside `own_results`, these are the calibration that a run or an experiment used, and the steps
    of a calibration.
    """
    results = own_results(path)
    first = results[0] if results else None
    if isinstance(first, Run):
        texts = {
            "Settings": _indented(first.settings),
            "Station snapshot": _indented(first.snapshot),
        }
        return [first, first.calibration], texts
    if isinstance(first, Calibration):
        return [first, *_steps_of(first, path)], {"Settings": _indented(first.settings)}

    attachments = read_attachments(path)
    if "calibration" in attachments:
        results.append(Calibration.from_json(attachments.pop("calibration"), str(path)))
    titles = {"snapshot": "Station snapshot"}
    return results, {titles.get(name, name): text for name, text in attachments.items()}


def _steps_of(calibration: Calibration, path: Path) -> Sequence[Result]:
    """The steps with their plots, if their results file lies beside `path`; else without."""
    data_file = path.with_name(Path(calibration.data_file or "absent").name)
    if data_file.is_file():
        return load_results(data_file, data=False)
    return step_summaries(calibration)


def _indented(value: object) -> str:
    return json.dumps(value, indent=1, ensure_ascii=False)
