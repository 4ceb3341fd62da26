"""The command `demo`, which calibrates and tracks the simulator from end to end."""

from pathlib import Path
from typing import Annotated

import typer

from qcodes_parity.cli.common import Json, Overwrite, Seed, console, say

# The seconds to track. A choice: a shorter run would show few flips, and a longer one would crowd
# the figure.
_DURATION = 200e-6
# One run can be lucky or unlucky. So it is repeated until it has a typical number of logical errors
# and enough flips to look at, but no more often than this.
_MOST_RUNS = 20
_FEWEST_FLIPS = 3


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
        calibration_path = folder / "calibration.json"
        run_path = folder / "run.h5"
        figure_path = folder / "tracking.png"
        for path in (calibration_path, run_path, figure_path):
            check_target(path, overwrite)
        station = simulated_station("ideal", seed)
        try:
            say("Calibrating the simulated chip (the first run also compiles) ...")
            calibration = Calibrator(station.readout).calibrate_signals()
            calibration.save(calibration_path, overwrite=overwrite)
            shown.show(scoring.calibration_beside_truth(calibration, station.chip), "calibration")
            station.digitizer.keep_truth = True
            shots = scoring.many_shots("ideal", calibration, _DURATION, seed)
            experiment = TrackingExperiment(station.readout, calibration, save_raw=True)
            for attempt in range(_MOST_RUNS):
                run = experiment.run(
                    _DURATION, run_path, overwrite=overwrite or attempt > 0, progress=False
                )
                true_flips = station.digitizer.true_flips
                is_typical = scoring.losses_in(run, true_flips) == shots.typical_losses
                if is_typical and len(run.flips()) >= _FEWEST_FLIPS:
                    break
            outcome = scoring.run_beside_truth(run, true_flips, shots)
        finally:
            close_station(station)
        save_figure(figure_path, outcome, overwrite=overwrite)
        shown.show(outcome)
        shown.wrote(calibration=calibration_path, run=run_path, figure=figure_path)
