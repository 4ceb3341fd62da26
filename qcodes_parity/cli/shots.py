"""`shots`."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from qcodes_parity.cli import reading
from qcodes_parity.cli.common import Decimal, Json, Overwrite, console, flip_rate, tracker_option
from qcodes_parity.cli.reading import text_option

_STATES = "An array in FILE, another file, or states that repeat, such as 000,111."


def shots(
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    prepared: Annotated[str, text_option("STATES", f"Each shot's first. {_STATES}")] = "prepared",
    flipped: Annotated[
        str | None, text_option("STATES", "The qubits flipped in each shot.")
    ] = None,
    final: Annotated[str | None, text_option("STATES", "Or each shot's last state.")] = None,
    window: Annotated[str | None, text_option("FIRST:STOP", "The settled samples.")] = None,
    mu: Annotated[str | None, text_option("RATE[,RATE,RATE]", "Flips per second.")] = None,
    trackers: Annotated[list[str] | None, tracker_option("one of each kind")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Save the calibration.")
    ] = None,
    report: Annotated[Path | None, text_option("FILE", "Write an HTML page with plots.")] = None,
    paired: reading.With = None,
    dt: reading.Dt = None,
    dataset: reading.Dataset = None,
    axes: reading.Axes = None,
    columns: reading.Columns = None,
    time_column: reading.TimeColumn = None,
    time_unit: reading.TimeUnit = None,
    decimal: Decimal = None,
    run_id: reading.RunId = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Calibrate from labelled shots of your own, and compare the trackers on them.

    The comparison needs each shot's last state. Arrays named flipped or final are found by
    themselves.
    """
    with console(as_json) as shown:
        from qcodes_parity._util.files import check_target
        from qcodes_parity._util.units import format_quantity
        from qcodes_parity.calibration import fit_shots
        from qcodes_parity.calibration.report import step_summaries
        from qcodes_parity.experiments import compare_trackers
        from qcodes_parity.plots import write_report
        from qcodes_parity.results import Check
        from qcodes_parity.storage import open_record
        from qcodes_parity.storage.foreign.states import has_array, read_states

        for path in filter(None, (output, report)):
            check_target(path, overwrite)
            if path.exists() and path.samefile(file):
                raise ValueError(f"{path} is the file of shots itself")
        if flipped and final:
            raise ValueError("give only one of --flipped and --final")
        if not (flipped or final):
            flipped, final = (
                n if has_array(file, n, run_id) else None for n in ("flipped", "final")
            )
        options: dict[str, Any] = {"dataset": dataset, "axes": axes, "columns": columns}
        options |= {"dt": dt, "time_unit": time_unit, "decimal": decimal, "run_id": run_id}
        record = open_record(
            [file, *paired] if paired else file, time_column=time_column, **options
        )
        if not record.is_shots:
            raise ValueError(f"{file} holds one stream; use replay, or name its axes with --axes")
        if record.dt is None:
            raise ValueError("the file does not give the time between samples; give --dt")
        raw = record.read()
        last = None
        first = read_states(prepared, "--prepared", file, len(raw), run_id)
        if final:
            last = read_states(final, "--final", file, len(raw), run_id)
        elif flipped:
            last = first ^ read_states(flipped, "--flipped", file, len(raw), run_id)
        rates = None if mu is None else [flip_rate(part) for part in mu.split(",")]
        found = fit_shots(raw, first, dt=record.dt, final=last, mu=rates, window=_window(window))

        step: Any = step_summaries(found)[0].values
        about: dict[str, Any] = {"source": file.name, "read_as": record.layout, "shots": len(raw)}
        about |= {key: step[key] for key in ("first_sample", "stop_sample")}
        summary = found.summary()
        checks = list(summary.checks)
        if record.dt_assumed:
            detail = f"dt = {format_quantity(record.dt, 's')} is assumed: {record.dt_assumed}"
            checks.append(Check("dt", False, detail, required=False))
        results = [replace(summary, about=about, checks=checks)]
        shown.show(results[0], "calibration")
        if output:
            found.save(output, overwrite=overwrite)
            shown.wrote(calibration=output)
        if last is not None:
            r = found.apply(raw[:, step["first_sample"] : step["stop_sample"]])
            results.append(compare_trackers(r, last, found, trackers or None, initial=first))
            shown.show(results[-1])
        if report:
            write_report(report, results, title=file.name, overwrite=overwrite)
            shown.wrote(report=report)


def _window(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (found := re.fullmatch(r"\s*(\d+)\s*:\s*(\d+)\s*", text)):
        raise ValueError(f"write --window in samples, like 40:188; got {text!r}")
    return int(found[1]), int(found[2])
