"""`demo`: the main job from end to end, on the simulator."""

from pathlib import Path
from typing import Annotated

import typer

from qcodes_parity.cli.common import Json, Overwrite, Seed, console, say, show_progress

_DURATION = 200e-6


def demo(
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Folder for the files. [default: a new qcodes-parity-demo]"
        ),
    ] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Calibrate and track a simulated chip, and compare with its truth."""
    with console(as_json) as shown:
        from qcodes_parity._files import check_target, unused
        from qcodes_parity.calibration import Calibrator
        from qcodes_parity.drivers import close_station
        from qcodes_parity.experiments import TrackingExperiment
        from qcodes_parity.plots import save_figure
        from qcodes_parity.sim_backend import simulated_station
        from qcodes_parity.sim_backend.scoring import calibration_beside_truth, run_beside_truth

        folder = out or unused(Path("qcodes-parity-demo"))
        folder.mkdir(parents=True, exist_ok=True)
        paths = [folder / name for name in ("calibration.json", "run.h5", "tracking.png")]
        for path in paths:
            check_target(path, overwrite)
        station = simulated_station("ideal", seed)
        try:
            say("Calibrating the simulated chip (the first run also compiles) ...")
            calibration = Calibrator(station.readout).calibrate_signals()
            calibration.save(paths[0], overwrite=overwrite)
            shown.show(calibration_beside_truth(calibration, station.chip), "calibration")
            station.digitizer.keep_truth = True
            experiment = TrackingExperiment(station.readout, calibration, save_raw=True)
            run = experiment.run(_DURATION, paths[1], overwrite=overwrite, progress=show_progress())
            outcome = run_beside_truth(run, station.digitizer.true_flips)
        finally:
            close_station(station)
        save_figure(paths[2], outcome, overwrite=overwrite)
        shown.show(outcome)
        shown.wrote(calibration=paths[0], run=paths[1], figure=paths[2])
