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
    """Save the data of a calibration's `steps` and a report on them, in the folder of `beside`.

    Both files get new names, made of that file's stem and the time. The report begins with the
    `outcome`, if there is one.

    Yields:
        ("data", path) and then ("report", path), each as soon as that file is written.
    """
    data = unused(beside.with_name(f"{beside.stem}-{time.strftime('%Y%m%d-%H%M%S')}.h5"))
    save_or_rescue(data, lambda path: save_results(path, steps))
    yield "data", data
    report = unused(data.with_suffix(".html"))
    lead = [replace(outcome.summary(), panels=(), checks=())] if outcome else []
    write_report(report, [*lead, *steps], title=f"Calibration {data.stem}")
    yield "report", report
