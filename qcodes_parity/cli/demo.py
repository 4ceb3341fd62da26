"""`demo`: the main job from end to end, on the simulator."""

from pathlib import Path
from typing import Annotated

import typer

from qcodes_parity.cli.common import Json, Overwrite, Seed, console, say

_DURATION = 200e-6
_MOST_RUNS = 20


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
        from qcodes_parity._util.files import check_target, unused
        from qcodes_parity.calibration import Calibrator
        from qcodes_parity.drivers import close_station
        from qcodes_parity.experiments import TrackingExperiment
        from qcodes_parity.plots import save_figure
        from qcodes_parity.sim_backend import scoring, simulated_station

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
            shown.show(scoring.calibration_beside_truth(calibration, station.chip), "calibration")
            station.digitizer.keep_truth = True
            shots = scoring.many_shots("ideal", calibration, _DURATION, seed)
            experiment = TrackingExperiment(station.readout, calibration, save_raw=True)
            # One run can be lucky or unlucky, so it is repeated until it is neither.
            for attempt in range(_MOST_RUNS):
                run = experiment.run(
                    _DURATION, paths[1], overwrite=overwrite or attempt > 0, progress=False
                )
                flips = station.digitizer.true_flips
                if scoring.losses_in(run, flips) == shots.typical_losses and len(run.flips()) > 2:
                    break
            outcome = scoring.run_beside_truth(run, flips, shots)
        finally:
            close_station(station)
        save_figure(paths[2], outcome, overwrite=overwrite)
        shown.show(outcome)
        shown.wrote(calibration=paths[0], run=paths[1], figure=paths[2])
