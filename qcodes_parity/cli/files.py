"""`replay` and `info`."""

from pathlib import Path
from typing import Annotated

import typer

from qcodes_parity.cli.common import CalibrationFile, Json, Trackers, console

File = Annotated[Path, typer.Argument(metavar="FILE")]


def replay(
    file: File,
    calibration: CalibrationFile = None,
    trackers: Trackers = None,
    as_json: Json = False,
) -> None:
    """Track a run's raw codes again."""
    with console(as_json) as shown:
        from qcodes_parity.calibration import load_calibration
        from qcodes_parity.experiments import replay_run
        from qcodes_parity.storage import load_run

        saved = load_calibration(calibration) if calibration else None
        result = replay_run(load_run(file), trackers or None, calibration=saved, keep_events=False)
        shown.show(result, judge=True)


def info(file: File, as_json: Json = False) -> None:
    """Say what a run file holds and how the run ended."""
    with console(as_json) as shown:
        from qcodes_parity.storage import load_run

        shown.show(load_run(file))
