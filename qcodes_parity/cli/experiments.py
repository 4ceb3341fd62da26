"""`experiment`."""

from enum import StrEnum
from typing import Annotated

import typer

from qcodes_parity.cli.common import (
    CalibrationFile,
    Json,
    Output,
    Overwrite,
    Seed,
    StationName,
    console,
    open_readout,
    show_progress,
    tracker_option,
)
from qcodes_parity.cli.tracking import Apply, calibration_for, check_names


class Kind(StrEnum):
    MEMORY = "memory"
    INJECTION = "injection"
    COMPARISON = "comparison"


def experiment(
    kind: Annotated[Kind, typer.Argument(metavar="memory|injection|comparison")],
    station: StationName,
    output: Output,
    calibration: CalibrationFile = None,
    trackers: Annotated[list[str] | None, tracker_option("one of each kind")] = None,
    shots: Annotated[int | None, typer.Option(help="For each state and setting.")] = None,
    apply: Apply = True,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Judge the trackers with prepared shots and a final readout."""
    with console(as_json) as shown:
        from qcodes_parity import experiments
        from qcodes_parity._files import check_target

        check_target(output, overwrite)
        check_names(trackers)
        build = getattr(experiments, f"{kind.title()}Experiment")
        with open_readout(station, seed) as readout:
            used = calibration_for(readout, calibration, apply)
            chosen = build(
                readout, used, trackers or None, **({} if shots is None else {"shots": shots})
            )
            shown.show(chosen.run(output, overwrite=overwrite, progress=show_progress()))
        shown.wrote(results=output)
