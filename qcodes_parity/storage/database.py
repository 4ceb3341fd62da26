"""A run's entry in the QCoDeS database. The stream itself does not belong in SQLite."""

import json
from typing import TYPE_CHECKING

import numpy as np

from qcodes_parity._analysis.flips import FLIP_DTYPE
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.storage.run import Run

if TYPE_CHECKING:
    from qcodes.dataset import DataSetProtocol
    from qcodes.dataset.experiment_container import Experiment

_MOST_FLIPS = 1_000_000


def register_run(run: Run, experiment: "Experiment | None" = None) -> "DataSetProtocol":
    """Add a dataset with the run's flips and rates, its snapshot, and a link to its file.

    `load_run(dataset.metadata["parity_run_file"])` opens the run again. By default the dataset
    joins QCoDeS' current experiment.

    Returns:
        The dataset. `flip_rate1` to `flip_rate3` are against `flip_rate_time`, and `flip_qubit` and
        `flip_confidence` list the first million flips against `flip_time`; all are the surest
        tracker's. Each tracker's events per second are against `time`.
    """
    from qcodes.dataset import Measurement
    from qcodes.station import Station

    # An empty station, since the snapshot that counts is the one from the run's start.
    measurement = Measurement(experiment, Station(default=False), name=run.path.stem)
    axes, series = _series(run)
    for name in axes:
        measurement.register_custom_parameter(name, "Time", "s", paramtype=_kind(name))
    for name, (axis, label, unit, _) in series.items():
        measurement.register_custom_parameter(
            name, label, unit, setpoints=[axis], paramtype=_kind(axis)
        )
    with measurement.run() as saver:
        for name, (axis, _, _, values) in series.items():
            if len(values):
                saver.add_result((axis, axes[axis]), (name, values))
        dataset = saver.dataset
        dataset.add_snapshot(json.dumps({"station": run.snapshot}), overwrite=True)
        dataset.add_metadata("parity_run_file", str(run.path))
        dataset.add_metadata("parity_run", json.dumps(run.summary().to_dict()))
    return dataset


def _series(run: Run) -> tuple[dict[str, Floats], dict[str, tuple[str, str, str, Floats]]]:
    """The axes of time, and for each parameter its axis, label, unit and values."""
    curves = run.event_rates().curves
    report = run.flip_report()
    flips = np.empty(0, FLIP_DTYPE)
    flips = next(run.flip_pieces(report.source.name), flips)[:_MOST_FLIPS]
    axes = {
        "time": np.divide(curves[0].x, 1e3),
        "flip_rate_time": (report.edges[1:] + report.edges[:-1]) / 2 * run.dt,
        "flip_time": flips["sample"] * run.dt,
    }
    series = {}
    for name, curve in zip(_unique_names([curve.label for curve in curves]), curves, strict=True):
        series[name] = ("time", f"Event rate, {curve.label}", "1/s", np.multiply(curve.y, 1e3))
    for q, rates in enumerate(report.rates[0], 1):
        series[f"flip_rate{q}"] = ("flip_rate_time", f"Flip rate, qubit {q}", "1/s", rates)
    for key in ("qubit", "confidence"):
        series[f"flip_{key}"] = ("flip_time", f"Flips: {key}", "", flips[key].astype(float))
    return axes, series


def _kind(axis: str) -> str:
    """A row for each flip would make the database slow."""
    return "array" if axis == "flip_time" else "numeric"


def _unique_names(labels: list[str]) -> list[str]:
    """As identifiers that differ in more than their case, which SQLite ignores."""
    names: list[str] = []
    for label in labels:
        name = stem = "event_rate_" + "".join(c if f"_{c}".isidentifier() else "_" for c in label)
        number = 1
        while name.lower() in [taken.lower() for taken in names]:
            number += 1
            name = f"{stem}_{number}"
        names.append(name)
    return names
