"""A run's entry in the QCoDeS database. The stream itself does not belong in SQLite."""

import json
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qcodes_parity._analysis.flip_report import left_out_of, rates_of
from qcodes_parity._analysis.flips import FLIP_DTYPE
from qcodes_parity._analysis.rates.report import KEYS
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.storage.run import Run

if TYPE_CHECKING:
    from qcodes.dataset import DataSetProtocol
    from qcodes.dataset.experiment_container import Experiment

# This bounds a run's share of the database. The run file has all the flips.
_MOST_FLIPS = 1_000_000
_LABELS = ("Flip rate", "T1", "Rate up", "Rate down")  # in the order of `KEYS`


class _Series(NamedTuple):
    """One parameter of the dataset, with the name of the axis of time that it depends on."""

    axis: str
    label: str
    unit: str
    values: Floats


def register_run(run: Run, experiment: "Experiment | None" = None) -> "DataSetProtocol":
    """Add a dataset with the run's flips and rates, its snapshot, and a link to its file.

    `load_run(dataset.metadata["parity_run_file"])` opens the run again. By default the dataset
    joins QCoDeS' current experiment.

    Returns:
        The dataset. Each qubit's `flip_rate`, `T1_qubit`, `rate_up` and `rate_down`, their errors,
        and the share of the time that is `left_out` are against `flip_rate_time`. `flip_qubit` and
        `flip_confidence` list the most reliable tracker's first million valid flips against
        `flip_time`. Each tracker's events per second are against `time`.
    """
    from qcodes.dataset import Measurement
    from qcodes.station import Station

    # An empty station, since the snapshot that counts is the one from the run's start.
    measurement = Measurement(experiment, Station(default=False), name=run.path.stem)
    axes, parameters = _axes_and_parameters(run)
    for name in axes:
        measurement.register_custom_parameter(name, "Time", "s", paramtype=_paramtype(name))
    for name, series in parameters.items():
        measurement.register_custom_parameter(
            name,
            series.label,
            series.unit,
            setpoints=[series.axis],
            paramtype=_paramtype(series.axis),
        )
    with measurement.run() as saver:
        for name, series in parameters.items():
            if len(series.values):
                saver.add_result((series.axis, axes[series.axis]), (name, series.values))
        dataset = saver.dataset
        dataset.add_snapshot(json.dumps({"station": run.snapshot}), overwrite=True)
        dataset.add_metadata("parity_run_file", str(run.path))
        dataset.add_metadata("parity_run", json.dumps(run.summary().to_dict()))
    return dataset


def _axes_and_parameters(run: Run) -> tuple[dict[str, Floats], dict[str, _Series]]:
    """The axes of time in seconds, and the parameters that depend on them, each by its name."""
    event_curves = run.event_rates().curves  # these are in ms and per ms
    report = run.flip_report()
    first_piece = next(run.flip_pieces(report.source.name), np.empty(0, FLIP_DTYPE))
    left_out = left_out_of(report).spans
    flips = first_piece[~left_out.holds(first_piece["sample"])][:_MOST_FLIPS]
    axes = {
        "time": np.divide(event_curves[0].x, 1e3),
        "flip_rate_time": (report.edges[1:] + report.edges[:-1]) / 2 * run.dt,
        "flip_time": flips["sample"] * run.dt,
    }

    parameters = {}
    names = _event_rate_names([curve.label for curve in event_curves])
    for name, curve in zip(names, event_curves, strict=True):
        label = f"Event rate, {curve.label}"
        parameters[name] = _Series("time", label, "1/s", np.multiply(curve.y, 1e3))
    for (key, unit), label, estimate in zip(
        KEYS.items(), _LABELS, rates_of(report).against_time, strict=True
    ):
        for k in range(3):
            series = _Series(
                "flip_rate_time",
                f"{label}, qubit {k + 1}",
                unit.replace("/", "1/"),
                estimate.value[:, k],
            )
            parameters[f"{key}{k + 1}"] = series
            parameters[f"{key}{k + 1}_error"] = series._replace(
                label=f"{series.label}: error", values=estimate.error[:, k]
            )
    shares = np.diff(left_out.before(report.edges)) / np.diff(report.edges)
    parameters["left_out"] = _Series("flip_rate_time", "Share of the time left out", "", shares)
    for column in ("qubit", "confidence"):
        values = flips[column].astype(float)
        parameters[f"flip_{column}"] = _Series("flip_time", f"Flips: {column}", "", values)
    return axes, parameters


def _paramtype(axis: str) -> str:
    """How QCoDeS is to store values. Flips go in as one array, since a row for each is slow."""
    return "array" if axis == "flip_time" else "numeric"


def _event_rate_names(labels: list[str]) -> list[str]:
    """An identifier for each label. They differ in more than case, which SQLite ignores."""
    names: list[str] = []
    for label in labels:
        characters = [c if f"_{c}".isidentifier() else "_" for c in label]
        stem = "event_rate_" + "".join(characters)
        name = stem
        number = 1
        while name.lower() in [taken.lower() for taken in names]:
            number += 1
            name = f"{stem}_{number}"
        names.append(name)
    return names
