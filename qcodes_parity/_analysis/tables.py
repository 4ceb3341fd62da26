"""Flips, bursts and events as pandas and xarray objects, in the same form for runs and replays."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from qcodes_parity._analysis.bursts import Bursts
from qcodes_parity._analysis.flips import Flips
from qcodes_parity.encoding import QUBIT_FLIPS, Encoding
from qcodes_parity.trackers.events import Events

if TYPE_CHECKING:
    import pandas
    import xarray

# Index this with masks to get their names, such as "XII".
ENCODING_NAMES = np.array([member.name for member in Encoding])


def flips_frame(flips: Flips, dt: float) -> "pandas.DataFrame":
    """The table of `Run.flips`."""
    import pandas

    return pandas.DataFrame(
        {
            "time": flips["sample"] * dt,
            "qubit": flips["qubit"].astype(int),
            "confidence": flips["confidence"].astype(float),
            "sample": flips["sample"],
            "encoding": ENCODING_NAMES[flips["encoding"]],
        }
    )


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


def _qubits_in(mask: int) -> tuple[int, ...]:
    return tuple(qubit for qubit, bit in enumerate(QUBIT_FLIPS, 1) if mask & bit)
