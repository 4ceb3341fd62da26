"""The commands `calibrate`, which makes a calibration, and `verify`, which tests a saved one."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qcodes_parity._util.interrupts import interrupts_deferred
from qcodes_parity.cli.common import (
    Console,
    Json,
    Output,
    Overwrite,
    Seed,
    StationName,
    console,
    open_readout,
    quantities,
    say,
)

if TYPE_CHECKING:
    from qcodes_parity.results import Result, Summary


def calibrate(
    station: StationName,
    output: Output,
    tau: Annotated[
        str | None,
        typer.Option(metavar="TIME[,TIME]", help="The tau to set the pumps for, such as 600ns."),
    ] = None,
    signals_only: Annotated[
        bool,
        typer.Option("--signals-only", help="Move no bias or pump: measure levels, tau and rates."),
    ] = False,
    old: Annotated[
        Path | None,
        typer.Option(
            "--from",
            metavar="FILE",
            help="Start from this calibration, and tune again only what has gone stale.",
        ),
    ] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Tune the readout chain and save its calibration.

    Each attempt also leaves its data (.h5) and report (.html) beside FILE, under a new name. If it
    fails, FILE is left alone and the instruments are put back.
    """
    with console(as_json) as shown:
        from qcodes_parity._util.files import check_target
        from qcodes_parity.calibration import Calibrator, load_calibration
        from qcodes_parity.calibration.refreshing import CHANGES_TITLE
        from qcodes_parity.storage.rescue import save_or_rescue

        shown.data["passed"] = False  # what the JSON says if an error ends the command
        wanted_tau = quantities(tau, "s")
        if wanted_tau and signals_only:
            raise ValueError("--tau sets the pumps, which --signals-only leaves alone")
        if old and signals_only:
            raise ValueError("--from sets the biases and pumps, which --signals-only leaves alone")
        saved = load_calibration(old) if old else None
        check_target(output, overwrite)
        with open_readout(station, seed, keep_pumps_on=True) as readout:
            calibrator = Calibrator(readout, _announce)
            if not (signals_only or saved or readout.has_sequencer):
                raise ValueError("tuning needs a sequencer; without one, use --signals-only")
            try:
                if signals_only:
                    found = calibrator.calibrate_signals()
                elif saved:
                    found = calibrator.refresh(saved, wanted_tau)
                else:
                    found = calibrator.calibrate(wanted_tau)
            except BaseException:
                with interrupts_deferred():
                    _save_attempt(calibrator.steps, output, shown)
                raise
            with interrupts_deferred():
                try:
                    data_file = _save_attempt(calibrator.steps, output, shown, found)
                    found = found.model_copy(update={"data_file": data_file})
                finally:  # the calibration matters more than its data
                    save_or_rescue(output, partial(found.save, overwrite=overwrite))
                    shown.wrote(calibration=output)
        shown.show(found, judge=True)
        for step in calibrator.steps:
            if step.title == CHANGES_TITLE:
                shown.show(step, "changes")
        shown.show(calibrator.steps[-1])


def verify(
    station: StationName,
    calibration: Annotated[Path, typer.Argument(metavar="CALIBRATION")],
    apply: Annotated[
        bool, typer.Option(help="First ramp the flux and set the pumps as calibrated.")
    ] = False,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Check, in a few seconds of shots, that a saved calibration still holds."""
    with console(as_json) as shown:
        from qcodes_parity.calibration import load_calibration, verify_calibration

        saved = load_calibration(calibration)
        with open_readout(station, seed) as readout:
            if apply:
                saved.apply_to(readout)
            shown.show(verify_calibration(readout, saved), judge=True)


def _announce(step: "Summary") -> None:
    """Say how a step of the calibration ended, as soon as it has."""
    from qcodes_parity._model.calibration import MEASURED_AT

    if step.checks and MEASURED_AT not in step.values:
        say(f"{step.title}: {'done' if step.passed else 'FAILED'}")


def _save_attempt(
    steps: "list[Summary]", output: Path, shown: Console, found: "Result | None" = None
) -> str | None:
    """Save an attempt's data and report, and return the data file's name."""
    from qcodes_parity.plots.calibration_files import save_attempt

    if not steps:
        return None
    for kind, path in save_attempt(steps, output, found):
        shown.wrote(**{kind: path})
    shown.data["steps"] = {step.title: step.to_dict() for step in steps}
    return Path(shown.data["files"]["data"]).name
