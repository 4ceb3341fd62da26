"""`demo`: the main job from end to end, on the simulator."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qcodes_parity.cli.common import Json, Overwrite, Seed, console, say, show_progress

if TYPE_CHECKING:
    from qcodes_parity.calibration import Calibration
    from qcodes_parity.results import Cell, Summary
    from qcodes_parity.sim_backend import SimulatedChip
    from qcodes_parity.storage import Run
    from qcodes_parity.trackers.base import Events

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
            shown.show(_beside_truth(calibration, station.chip), "calibration")
            station.digitizer.keep_truth = True
            experiment = TrackingExperiment(station.readout, calibration, save_raw=True)
            run = experiment.run(_DURATION, paths[1], overwrite=overwrite, progress=show_progress())
            outcome = _scores(run, station.digitizer.true_flips)
        finally:
            close_station(station)
        save_figure(paths[2], outcome, overwrite=overwrite)
        shown.show(outcome)
        shown.wrote(calibration=paths[0], run=paths[1], figure=paths[2])


def _beside_truth(calibration: "Calibration", chip: "SimulatedChip") -> "Summary":
    import numpy as np

    from qcodes_parity.results import Quantity, Summary

    truth = chip.truth()
    true: dict[str, Quantity] = {}
    for k, name in enumerate(("12", "23")):
        half = (truth.even_level[k] - truth.odd_level[k]) / 2
        shift = ((truth.odd_level[k] + half) * abs(half) / half).real
        true |= {
            f"angle{name}": Quantity(np.angle(half), unit="rad"),
            f"shift{name}": Quantity(shift),
            f"scale{name}": Quantity(abs(half)),
            f"tau{name}": Quantity(truth.tau[k], unit="s"),
        }
    for q, qubit in enumerate(chip.model.device.qubits, 1):
        true[f"mu{q}"] = Quantity((qubit.decay + qubit.excitation) / 2, unit="/s")
    measured = calibration.summary().values
    table = {name: {"measured": measured[name], "true": value} for name, value in true.items()}
    return Summary("Calibration", table=table, row_name="parameter")


def _scores(run: "Run", flips: "Events") -> "Summary":
    import numpy as np

    from qcodes_parity.encoding import Encoding
    from qcodes_parity.results import Quantity, Summary
    from qcodes_parity.theory import predict
    from qcodes_parity.trackers import encodings_at

    samples = np.arange(run.samples)
    truth, flips = encodings_at(flips, samples), flips[flips["sample"] < run.samples]
    tau = run.calibration.tau.mean()
    mu_tau, taus = np.mean(run.calibration.mu) * tau, run.samples * run.dt / tau
    table: dict[str, dict[str, Cell]] = {
        name: {
            "final_encoding": record.final_encoding.name,
            "true_encoding": Encoding(truth[-1]).name,
            "events": record.events,
            "share_of_time_right": float(np.mean(encodings_at(run.events(name), samples) == truth)),
            "logical_errors_expected": round(predict(name, mu_tau).gamma_tau * taus, 2),
        }
        for name, record in run.trackers.items()
    }
    duration = Quantity(run.samples * run.dt, unit="s")
    values: dict[str, Cell] = {
        "samples": run.samples,
        "duration": duration,
        "true_flips": len(flips),
    }
    return Summary("Tracking a simulated chip", values, panels=run.timeline(flips), table=table)
