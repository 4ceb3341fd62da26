"""The QCoDeS snapshot that goes into a run's or an experiment's file."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from qcodes.instrument import Instrument
from qcodes.station import Station
from qcodes.utils import NumpyJSONEncoder

from qcodes_parity._util.interrupts import describe_error
from qcodes_parity.drivers.readout import ParityReadout, equipment_of


def snapshot_json(readout: ParityReadout, station: Station | None = None) -> str:
    """The snapshot of the Station that holds `readout`, as JSON.

    The values come from QCoDeS' caches, so the caller should read the settings first.
    Unless a `station` is given, no instrument is left out that the readout uses or that has shared
    a Station with it, whichever Station is now the default.

    No instrument's oddity may keep a measurement from starting, so a part that cannot be recorded
    is replaced by the reason.
    """
    others: list[Any] = []
    if station is None:
        equipment = equipment_of(readout)
        stations = equipment.stations_holding(readout)
        station = stations[0] if stations else None
        others = [readout, *equipment.instruments()]
        others += [part for each in stations for part in each.components.values()]
    in_the_station = list(station.components.values()) if station else []
    missing = {
        part.name: _snapshot_of_part(part)
        for part in others
        if isinstance(part, Instrument) and Instrument.is_valid(part) and part not in in_the_station
    }
    snapshot = _snapshot_of_station(station) if station else {"instruments": {}}
    snapshot["instruments"] = missing | snapshot["instruments"]
    return _as_json(snapshot)


def _snapshot_of_station(station: Station) -> dict[str, Any]:
    """The Station's own snapshot or, if that fails, one that is put together part by part."""
    try:
        return json.loads(_as_json(station.snapshot(update=False)))
    except Exception:
        return {
            "instruments": {
                name: _snapshot_of_part(part) for name, part in station.components.items()
            }
        }


def _snapshot_of_part(part: Any) -> Any:
    try:
        return json.loads(_as_json(part.snapshot(update=False)))
    except Exception as error:
        return {"error": describe_error(error)}


def _as_json(snapshot: Any) -> str:
    return json.dumps(_with_plain_keys(snapshot), cls=NumpyJSONEncoder)


def _with_plain_keys(value: Any) -> Any:
    """`value` with every key, however deep, made one that JSON takes.

    JSON refuses a numpy number or a tuple as a key, and QCoDeS' encoder is not asked about keys.
    """
    if isinstance(value, Mapping):
        return {_plain_key(key): _with_plain_keys(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_plain_keys(item) for item in value]
    return value


def _plain_key(key: Any) -> Any:
    key = key.item() if isinstance(key, np.generic) else key
    return key if key is None or isinstance(key, str | int | float) else str(key)
