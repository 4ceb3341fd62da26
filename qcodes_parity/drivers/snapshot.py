"""The QCoDeS snapshot that goes into a run's or an experiment's file."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from qcodes.station import Station
from qcodes.utils import NumpyJSONEncoder

from qcodes_parity._interrupts import describe_error

if TYPE_CHECKING:
    from qcodes_parity.drivers.readout import ParityReadout


def snapshot_json(readout: "ParityReadout", station: Station | None = None) -> str:
    """That of the station which holds `readout`, from the caches; read its settings first.

    No instrument's oddity may keep a measurement from starting, so a part that cannot be recorded
    is replaced by the reason.
    """
    if station is None and Station.default and readout in Station.default.components.values():
        station = Station.default
    if station is not None:
        try:
            return _as_json(station.snapshot(update=False))
        except Exception:
            parts = dict(station.components)
    else:
        parts = {part.name: part for part in (readout, readout.homodyne.digitizer)}
    return _as_json({"instruments": {name: _part(part) for name, part in parts.items()}})


def _part(part: Any) -> Any:
    try:
        return json.loads(_as_json(part.snapshot(update=False)))
    except Exception as error:
        return {"error": describe_error(error)}


def _as_json(snapshot: Any) -> str:
    return json.dumps(_with_plain_keys(snapshot), cls=NumpyJSONEncoder)


def _with_plain_keys(value: Any) -> Any:
    """JSON takes no numpy number or tuple as a key, and QCoDeS' encoder is not asked about keys."""
    if isinstance(value, Mapping):
        return {_plain_key(key): _with_plain_keys(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_plain_keys(item) for item in value]
    return value


def _plain_key(key: Any) -> Any:
    key = key.item() if isinstance(key, np.generic) else key
    return key if key is None or isinstance(key, str | int | float) else str(key)
