"""Opening an ordinary QCoDeS Station file, strictly and repeatably."""

import inspect
import io
from pathlib import Path
from typing import Any, get_args

from qcodes.instrument import Instrument
from qcodes.station import Station
from ruamel.yaml import YAML

from qcodes_parity._config import Settings, parse_settings, read_yaml
from qcodes_parity._files import PathLike
from qcodes_parity._importing import import_from
from qcodes_parity._validation import unknown
from qcodes_parity.drivers.readout import ParityReadout
from qcodes_parity.errors import FileFormatError


class _Entry(Settings):
    type: str
    address: str | None = None
    port: int | None = None
    enable_forced_reconnect: bool = False
    init: dict[str, Any] | None = None
    parameters: dict[str, Any] = {}  # noqa: RUF012
    add_parameters: dict[str, Any] = {}  # noqa: RUF012


class _StationFile(Settings):
    instruments: dict[str, _Entry]


def load_station(path: PathLike) -> Station:
    """Open every instrument of a Station YAML file, in the file's order.

    Instruments of the same names that are still open are closed first, so a notebook cell can run
    twice. Drivers and device files that lie beside the file are found.

    Returns:
        The station, with each instrument under its name. No output has changed.

    Raises:
        FileFormatError: If the file is not YAML, or names an unknown driver or key.
        ValueError: If a value in it is out of range. What had been opened is closed again.
    """
    path = Path(path).resolve()
    config = read_yaml(path)
    entries = parse_settings(_StationFile, config, str(path)).instruments
    for name, entry in entries.items():
        init = entry.init or {}
        _check_arguments(_driver(entry.type, path), init, f"{path}: {name}")
        for key, value in init.items():
            if isinstance(value, str) and value.endswith((".yaml", ".yml")):
                config["instruments"][name]["init"][key] = str(path.parent / value)
    for name in sorted(entries, key=lambda name: not entries[name].type.endswith("ParityReadout")):
        if Instrument.exist(name):
            Instrument.find_instrument(name).close()
    text = io.StringIO()
    YAML().dump(config, text)
    station = _LoadedStation()
    station.load_config(text.getvalue())
    for name in entries:
        try:
            station.load_instrument(name, update_snapshot=False)
        except BaseException as error:
            close_station(station)
            error.add_note(f"while opening {name} from {path}")
            raise
    return station


def find_readout(station: Station) -> ParityReadout:
    """Find the station's one `ParityReadout`, whatever its name.

    Returns:
        That readout.

    Raises:
        ValueError: If there is none, or more than one.
    """
    found = [part for part in station.components.values() if isinstance(part, ParityReadout)]
    if len(found) != 1:
        raise ValueError(f"the station must hold one ParityReadout, but holds {len(found)}")
    return found[0]


def close_station(station: Station) -> None:
    """Stop any run, then close every instrument. Outputs stay as they are."""
    parts = [part for part in station.components.values() if isinstance(part, Instrument)]
    for part in sorted(parts, key=lambda part: not isinstance(part, ParityReadout)):
        if Instrument.is_valid(part):
            station.close_and_remove_instrument(part)


class _LoadedStation(Station):
    def load_config_files(self, *filenames: str) -> None:
        """QCoDeS rereads its default file for each instrument, which would displace ours."""
        if filenames:
            super().load_config_files(*filenames)


def _driver(dotted: str, path: Path) -> type:
    module_name, _, class_name = dotted.rpartition(".")
    try:
        module = import_from(path.parent, module_name)
    except (ImportError, ValueError) as error:
        raise FileFormatError(f"{path}: cannot import the driver {dotted}: {error}") from None
    if not hasattr(module, class_name):
        raise FileFormatError(f"{path}: {unknown('driver', class_name, dir(module))}")
    return getattr(module, class_name)


def _check_arguments(driver: type, init: dict[str, Any], where: str) -> None:
    """Refuse a misspelt argument of one of this package's drivers before anything connects."""
    if not driver.__module__.startswith("qcodes_parity."):
        return
    known, missing = ["label", "metadata"], []
    for name, argument in inspect.signature(driver.__init__).parameters.items():  # type: ignore[misc]
        if argument.kind is argument.VAR_KEYWORD:
            known += [k for kind in get_args(argument.annotation) for k in kind.__annotations__]
        elif name != "self":
            known.append(name)
            is_given = name in init or name in ("name", "address", "port")
            if argument.default is argument.empty and not is_given:
                missing.append(name)
    for key in init:
        if key not in known:
            raise FileFormatError(f"{where}: {unknown('key', key, known)}")
    if missing:
        raise FileFormatError(f"{where}: init lacks {', '.join(missing)}")
