"""The command `shots`, which calibrates from a file of shots whose prepared states are known."""

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qcodes_parity._util.files import check_target
from qcodes_parity._util.units import format_quantity
from qcodes_parity.cli import reading
from qcodes_parity.cli.common import (
    Decimal,
    Json,
    Overwrite,
    console,
    flip_rates,
    text_option,
    tracker_option,
)

if TYPE_CHECKING:
    from qcodes_parity.calibration import Calibration
    from qcodes_parity.results import Summary
    from qcodes_parity.storage import Record

_PREPARED_HELP = (
    "The state in which each shot begins: an array in FILE, another file, or states that repeat, "
    "such as 000,111."
)


def shots(
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    prepared: Annotated[str, text_option("STATES", _PREPARED_HELP)] = "prepared",
    flipped: Annotated[
        str | None, text_option("STATES", "The qubits flipped in each shot.")
    ] = None,
    final: Annotated[
        str | None, text_option("STATES", "Each shot's last state, in place of --flipped.")
    ] = None,
    window: Annotated[
        str | None, text_option("FIRST:STOP", "The samples of each shot to use, after the ring-up.")
    ] = None,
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
        from qcodes_parity.calibration import fit_shots
        from qcodes_parity.calibration.report import step_summaries
        from qcodes_parity.experiments import compare_trackers
        from qcodes_parity.plots import write_report
        from qcodes_parity.storage import open_record
        from qcodes_parity.storage.foreign.states import has_array, read_states

        for path in filter(None, (output, report)):
            check_target(path, overwrite)
            if path.exists() and any(map(path.samefile, [file, *(paired or ())])):
                raise ValueError(f"{path} is the file of shots itself")
        if flipped and final:
            raise ValueError("give only one of --flipped and --final")
        if not (flipped or final):
            flipped = "flipped" if has_array(file, "flipped", run_id) else None
            final = "final" if has_array(file, "final", run_id) else None

        record = open_record(
            [file, *paired] if paired else file,
            dt=dt,
            dataset=dataset,
            axes=axes,
            columns=columns,
            time_column=time_column,
            time_unit=time_unit,
            decimal=decimal,
            run_id=run_id,
        )
        if not record.is_shots:
            raise ValueError(f"{file} holds one stream; use replay, or name its axes with --axes")
        if record.dt is None:
            raise ValueError("the file does not give the time between samples; give --dt")
        raw = record.read()
        first_states = read_states(prepared, "--prepared", file, len(raw), run_id)
        last_states = None
        if final:
            last_states = read_states(final, "--final", file, len(raw), run_id)
        elif flipped:
            last_states = first_states ^ read_states(flipped, "--flipped", file, len(raw), run_id)

        rates = flip_rates(mu)
        calibration = fit_shots(
            raw, first_states, dt=record.dt, final=last_states, mu=rates, window=_window(window)
        )
        fit: Any = step_summaries(calibration)[0].values
        settled = slice(fit["first_sample"], fit["stop_sample"])
        summary = _summary_with_source(calibration, file, record, len(raw), settled)
        shown.show(summary, "calibration")
        if output:
            calibration.save(output, overwrite=overwrite)
            shown.wrote(calibration=output)

        results = [summary]
        if last_states is not None:
            r = calibration.apply(raw[:, settled])
            comparison = compare_trackers(
                r, last_states, calibration, trackers or None, initial=first_states
            )
            shown.show(comparison)
            results.append(comparison)
        if report:
            write_report(report, results, title=file.name, overwrite=overwrite)
            shown.wrote(report=report)


def _summary_with_source(
    calibration: "Calibration", file: Path, record: "Record", shots: int, settled: slice
) -> "Summary":
    """The calibration's summary, with how the file was read and which samples were fitted."""
    from qcodes_parity.results import Check

    about = {
        "source": file.name,
        "read_as": record.layout,
        "shots": shots,
        "first_sample": settled.start,
        "stop_sample": settled.stop,
    }
    summary = calibration.summary()
    checks = list(summary.checks)
    if record.dt and record.dt_assumed:
        detail = f"dt = {format_quantity(record.dt, 's')} is assumed: {record.dt_assumed}"
        checks.append(Check("dt", False, detail, required=False))
    return replace(summary, about=about, checks=checks)


def _window(text: str | None) -> tuple[int, int] | None:
    """The first sample of --window, and the one after its last."""
    if text is None:
        return None
    found = re.fullmatch(r"\s*(\d+)\s*:\s*(\d+)\s*", text)
    if not found:
        raise ValueError(f"write --window in samples, like 40:188; got {text!r}")
    return int(found[1]), int(found[2])
