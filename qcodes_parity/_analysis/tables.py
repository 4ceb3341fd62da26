"""Flips, bursts and events as pandas and xarray objects, in the same form for runs and replays."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from qcodes_parity._analysis.bursts import Bursts
from qcodes_parity._analysis.flips import Flips
from qcodes_parity._analysis.rates.report import KEYS, RateReport
from qcodes_parity._analysis.validity import LeftOut
from qcodes_parity.encoding import QUBIT_FLIPS, Encoding
from qcodes_parity.trackers.events import Events

if TYPE_CHECKING:
    import pandas
    import xarray

# Index this with masks to get their names, such as "XII".
ENCODING_NAMES = np.array([member.name for member in Encoding])


def flips_frame(flips: Flips, dt: float, left_out: LeftOut) -> "pandas.DataFrame":
    """The table of `Run.flips`. It has the column `left_out` only if the run had a fault."""
    import pandas

    frame = pandas.DataFrame(
        {
            "time": flips["sample"] * dt,
            "qubit": flips["qubit"].astype(int),
            "confidence": flips["confidence"].astype(float),
            "sample": flips["sample"],
            "encoding": ENCODING_NAMES[flips["encoding"]],
        }
    )
    if len(left_out.faulty.starts):
        frame["left_out"] = left_out.reasons_at(flips["sample"])
    return frame


def bursts_frame(bursts: Bursts, dt: float) -> "pandas.DataFrame":
    """The table of `Run.bursts`."""
    import pandas

    return pandas.DataFrame(
        {
            "time": bursts["start"] * dt,
            "duration": (bursts["stop"] - bursts["start"]) * dt,
            "flips": bursts["flips"],
            "qubits": [_qubits_in(mask) for mask in bursts["qubits"].tolist()],
        }
    )


def with_tracking(
    dataset: "xarray.Dataset", flips: Mapping[str, Flips], events: Mapping[str, Events], dt: float
) -> "xarray.Dataset":
    """Add all trackers' flips along the axis `flip`, and their events along `event`.

    The trackers follow one another on each axis. `flip_tracker` and `event_tracker` say whose each
    row is.
    """
    added: dict[str, Any] = {}
    for axis, by_tracker in (("flip", flips), ("event", events)):
        if not by_tracker:
            continue
        rows = np.concatenate(list(by_tracker.values()))
        lengths = [len(tracker_rows) for tracker_rows in by_tracker.values()]
        added[f"{axis}_tracker"] = (axis, np.repeat(list(by_tracker), lengths))
        added[f"{axis}_time"] = (axis, rows["sample"] * dt, {"units": "s"})
        for column in rows.dtype.names or ():
            added[f"{axis}_{column}"] = (axis, rows[column])
    return dataset.assign(added)


def with_rates(
    dataset: "xarray.Dataset", rates: RateReport, left_out: "pandas.DataFrame", dt: float
) -> "xarray.Dataset":
    """Add the figures along `qubit` and `rate_time`, and any spans left out along `span`."""
    added: dict[str, Any] = {}
    for (key, unit), estimate in zip(KEYS.items(), rates.against_time, strict=True):
        name = f"{key.removesuffix('_qubit')}_against_time"
        added[name] = (("qubit", "rate_time"), estimate.value.T, {"units": unit})
        added[f"{name}_error"] = (("qubit", "rate_time"), estimate.error.T, {"units": unit})
    if len(left_out):
        for column in ("time", "duration"):
            added[f"left_out_{column}"] = ("span", left_out[column].to_numpy(), {"units": "s"})
        added["left_out_reason"] = ("span", left_out["reason"].to_numpy(str))
    times = ("rate_time", (rates.edges[1:] + rates.edges[:-1]) / 2 * dt, {"units": "s"})
    return dataset.assign(added).assign_coords(qubit=[1, 2, 3], rate_time=times)


def _qubits_in(mask: int) -> tuple[int, ...]:
    return tuple(qubit for qubit, bit in enumerate(QUBIT_FLIPS, 1) if mask & bit)
