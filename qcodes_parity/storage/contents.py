"""What any file of this package holds, whichever kind it is."""

import json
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
    """`own_results` with those that the file only carries or points to, and its texts by title."""
    results = own_results(path)
    first = results[0] if results else None
    if isinstance(first, Run):
        texts = {
            "Settings": _indented(first.settings),
            "Station snapshot": _indented(first.snapshot),
        }
        return [first, first.calibration], texts
    if isinstance(first, Calibration):
        data = path.with_name(Path(first.data_file or "absent").name)
        steps = load_results(data, data=False) if data.is_file() else step_summaries(first)
        return [first, *steps], {"Settings": _indented(first.settings)}
    texts = read_attachments(path)
    if "calibration" in texts:
        results.append(Calibration.from_json(texts.pop("calibration"), str(path)))
    return results, {"Station snapshot" if k == "snapshot" else k: v for k, v in texts.items()}


def _indented(value: object) -> str:
    return json.dumps(value, indent=1, ensure_ascii=False)
