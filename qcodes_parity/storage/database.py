"""A run's entry in the QCoDeS database. The stream itself does not belong in SQLite."""

import json
from typing import TYPE_CHECKING

import numpy as np

from qcodes_parity.storage.run import Run

if TYPE_CHECKING:
    from qcodes.dataset import DataSetProtocol
    from qcodes.dataset.experiment_container import Experiment


def register_run(run: Run, experiment: "Experiment | None" = None) -> "DataSetProtocol":
    """Add a dataset with the run's event rates, its snapshot, and a link to its file.

    `load_run(dataset.metadata["parity_run_file"])` opens the run again. By default the dataset
    joins QCoDeS' current experiment.

    Returns:
        The dataset, with each tracker's events per second against time in seconds.
    """
    from qcodes.dataset import Measurement
    from qcodes.station import Station

    # An empty station, since the snapshot that counts is the one from the run's start.
    measurement = Measurement(experiment, Station(default=False), name=run.path.stem)
    measurement.register_custom_parameter("time", label="Time", unit="s")
    curves = run.event_rates().curves
    names = ["event_rate_" + "".join(c if c.isalnum() else "_" for c in k.label) for k in curves]
    for name, curve in zip(names, curves, strict=True):
        label = f"Event rate, {curve.label}"
        measurement.register_custom_parameter(name, label, "1/s", setpoints=["time"])
    with measurement.run() as saver:
        for name, curve in zip(names, curves, strict=True):
            saver.add_result(("time", np.divide(curve.x, 1e3)), (name, np.multiply(curve.y, 1e3)))
        dataset = saver.dataset
        dataset.add_snapshot(json.dumps({"station": run.snapshot}), overwrite=True)
        dataset.add_metadata("parity_run_file", str(run.path))
        dataset.add_metadata("parity_run", json.dumps(run.summary().to_dict()))
    return dataset
