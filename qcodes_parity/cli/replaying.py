"""The command `replay`, which tracks a saved run or a laboratory's own record."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qcodes_parity._util.files import check_target
from qcodes_parity.cli import reading
from qcodes_parity.cli.common import (
    CalibrationFile,
    Console,
    Decimal,
    FollowDrift,
    Json,
    Overwrite,
    Scheduler,
    Stride,
    Trackers,
    Workers,
    console,
    flip_rates,
    quantities,
    text_option,
)

if TYPE_CHECKING:
    from qcodes_parity.experiments import Replay
    from qcodes_parity.results import Summary


def replay(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...")],
    calibration: CalibrationFile = None,
    dt: reading.Dt = None,
    tau: Annotated[
        str | None,
        text_option("TIME[,TIME]", "The measurement time of samples that are normalised already."),
    ] = None,
    mu: Annotated[
        str | None, text_option("RATE[,RATE,RATE]", "Flips per second: 2e4 or 20kHz.")
    ] = None,
    trackers: Trackers = None,
    modules: Annotated[
        list[str] | None,
        typer.Option(
            "--import",
            metavar="MODULE",
            help="A module or a .py file that defines a run's own trackers.",
        ),
    ] = None,
    initial: Annotated[
        str | None, text_option("ENCODING", "The encoding at the start. [default: III]")
    ] = None,
    refit: Annotated[bool, typer.Option("--refit", help="Calibrate a run from itself.")] = False,
    follow_drift: FollowDrift = False,
    stride: Stride = None,
    smooth: Annotated[bool, typer.Option("--smooth", help="Add smoothed flip times.")] = False,
    events: Annotated[
        Path | None, text_option("FILE", "Write events, or each shot's end, as CSV.")
    ] = None,
    flips: Annotated[
        Path | None, text_option("FILE", "Write a stream's lasting flips as CSV.")
    ] = None,
    plot: Annotated[Path | None, text_option("FILE", "Save a plot of the start.")] = None,
    save_calibration: Annotated[
        Path | None, text_option("FILE", "Save the calibration used.")
    ] = None,
    paired: reading.With = None,
    dataset: reading.Dataset = None,
    axes: reading.Axes = None,
    columns: reading.Columns = None,
    time_column: reading.TimeColumn = None,
    time_unit: reading.TimeUnit = None,
    decimal: Decimal = None,
    run_id: reading.RunId = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Track a run again, or a record of your own.

    FILE is a run, or .npy, .npz, HDF5, .mat, netCDF, a QCoDeS .db, CSV or text. Without
    --calibration or --tau, a calibration is fitted from the record. It must hold both parities;
    for one signal, use `qcodes-parity jumps`.
    """
    with console(as_json) as shown:
        from qcodes_parity import experiments
        from qcodes_parity._analysis.flip_report import left_out_of
        from qcodes_parity.calibration import load_calibration
        from qcodes_parity.storage.flips_csv import write_flips
        from qcodes_parity.trackers.registry import import_module_or_file
        from qcodes_parity.trackers.steps import stride_choice

        for module in modules or ():
            import_module_or_file(module)
        options: dict[str, Any] = {
            "trackers": trackers or None,
            "calibration": calibration and load_calibration(calibration),
            "tau": quantities(tau, "s"),
            "mu": flip_rates(mu),
            "initial": initial,
            "refit": refit,
            "follow_drift": follow_drift,
            "smooth": smooth,
            "stride": stride and stride_choice(stride),
            "dt": dt,
            "dataset": dataset,
            "axes": axes,
            "columns": columns,
            "run_id": run_id,
            "time_column": time_column,
            "time_unit": time_unit,
            "decimal": decimal,
        }
        outputs = [path for path in (events, flips, plot, save_calibration) if path]
        _check_outputs(outputs, files, paired or [], overwrite)
        if paired and (len(files) > 1 or scheduler):
            raise ValueError(
                "--with pairs the files of one record, so give one FILE and no --scheduler"
            )
        if len(files) > 1 or scheduler:
            found = experiments.replay_many(files, scheduler=scheduler, workers=workers, **options)
            _show_each(found, shown)
            return

        source = [files[0], *paired] if paired else files[0]
        if events:
            result = _replay_writing_events(source, options, events, overwrite)
            shown.wrote(events=events)
        else:  # dropping the events keeps memory from growing
            result = experiments.replay(source, on_events=lambda name, found: None, **options)
        shown.show(result, judge=True)
        if flips:
            report = result.flip_report()  # this raises for shots, which have no list of flips
            pieces = {name: [lasting] for name, (_, lasting) in result.lasting.items()}
            write_flips(flips, pieces, result.calibration.dt, left_out_of(report), overwrite)
            shown.wrote(flips=flips)
        if save_calibration:
            result.calibration.save(save_calibration, overwrite=overwrite)
            shown.wrote(calibration=save_calibration)
        shown.plot(plot, result, overwrite)


def _check_outputs(
    outputs: list[Path], files: list[Path], paired: list[Path], overwrite: bool
) -> None:
    """Before the work starts, refuse a file that cannot be written or would replace an input."""
    for path in outputs:
        check_target(path, overwrite)
        if len(files) > 1 or (path.exists() and any(map(path.samefile, [*files, *paired]))):
            raise ValueError(f"{path} needs a single input file, and must not be that file")


def _show_each(summaries: "dict[str, Summary]", shown: Console) -> None:
    """Show the replays of several files. The command fails if any of them has."""
    shown.texts += map(str, summaries.values())
    shown.failed = not all(summary.passed for summary in summaries.values())
    shown.data = {
        "replays": {file: summary.to_dict() for file, summary in summaries.items()},
        "passed": not shown.failed,
    }


def _replay_writing_events(
    source: Path | list[Path], options: dict[str, Any], events: Path, overwrite: bool
) -> "Replay":
    """Replay one record, and write its events to a CSV file as they are found."""
    from qcodes_parity import experiments
    from qcodes_parity.storage.events_csv import events_csv

    with events_csv(events, overwrite) as table:
        result = experiments.replay(source, on_events=table.add_events, **options)
        for name, final_encodings in result.shot_encodings.items():
            table.add_shots(name, final_encodings)
    return result
