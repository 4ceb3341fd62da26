"""The data and the report that each attempt at a calibration leaves behind."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from qcodes_parity._util.files import unused
from qcodes_parity.plots.report import write_report
from qcodes_parity.results import Result, Summary
from qcodes_parity.storage import save_results
from qcodes_parity.storage.rescue import save_or_rescue


def save_attempt(
    steps: Sequence[Summary], beside: Path, outcome: Result | None = None
) -> Iterator[tuple[str, Path]]:
    """Write them under new names, giving ("data", path) and ("report", path) as each is done.

    The report leads with the `outcome`, if there is one.
    """
    data = unused(beside.with_name(f"{beside.stem}-{time.strftime('%Y%m%d-%H%M%S')}.h5"))
    save_or_rescue(data, lambda path: save_results(path, steps))
    yield "data", data
    report = unused(data.with_suffix(".html"))
    lead = [replace(outcome.summary(), panels=(), checks=())] if outcome else []
    write_report(report, [*lead, *steps], title=f"Calibration {data.stem}")
    yield "report", report
