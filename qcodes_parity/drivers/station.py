"""Opening an ordinary QCoDeS Station file, strictly and repeatably."""

import inspect
import io
import json
import logging
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from qcodes.instrument import Instrument
from qcodes.station import Station
from ruamel.yaml import YAML

from qcodes_parity._util.config import Settings, parse_settings, read_yaml
from qcodes_parity._util.files import PathLike, as_path
from qcodes_parity._util.importing import import_from
from qcodes_parity._util.validation import unknown
from qcodes_parity.drivers import links
from qcodes_parity.drivers.readout import ParityReadout, owner_of
from qcodes_parity.drivers.sharing.addresses import keeps_programs_apart, normal_forms
from qcodes_parity.drivers.sharing.claim import require_unclaimed
from qcodes_parity.drivers.sharing.identity import Identity, note_address
from qcodes_parity.errors import FileFormatError

_log = logging.getLogger(__name__)


class _Entry(Settings):
    """The keys that QCoDeS allows for one instrument of a Station file."""

    type: str
    address: str | None = None
    port: int | None = None
    enable_forced_reconnect: bool = False
    init: dict[str, Any] | None = None
    parameters: dict[str, Any] = {}  # noqa: RUF012
    add_parameters: dict[str, Any] = {}  # noqa: RUF012


class _StationFile(Settings):
    instruments: dict[str, _Entry]


@dataclass(frozen=True)
class _Listing:
    """One instrument as a Station file lists it.

    Attributes:
        entry: Its keys, checked.
        written: Its keys as they were written, which QCoDeS is given.
        path: The file.
    """

    entry: _Entry
    written: dict[str, Any]
    path: Path


def load_station(
    path: PathLike | Iterable[PathLike], *more: PathLike, only_needed: bool = False
) -> Station:
    """Open the instruments of one or more Station YAML files, in their order.

    An instrument that the readout does not need, and that cannot be opened, is left out with a
    warning in the log. Instruments of the same names that are still open are closed first, so a
    notebook cell can run twice. Drivers and device files that lie beside a file are found.

    An instrument that another program on this computer is using is not connected to, since that
    alone may clear or reset it. What a killed program left on the sources is logged as a warning.

    Args:
        path: The file, or a list of them.
        *more: Further files.
        only_needed: Whether to leave alone all instruments that the readout does not name, directly
            or through others. `station.load_instrument(name)` opens one later.

    Returns:
        The station, with each instrument under its name. No output has changed.

    Raises:
        FileFormatError: If a file is not YAML, or names an unknown driver or key.
        ValueError: If a value in it is out of range. What had been opened is closed again.
        AcquisitionError: If another program is using an instrument that the readout needs.
    """
    given = [path, *more] if isinstance(path, str | os.PathLike) else [*path, *more]
    paths = [as_path(each).resolve() for each in given]
    listings = _read(paths)
    needed = _needed(listings)
    wanted = [name for name in listings if name in needed or not only_needed]

    # Whatever can be refused is refused before anything is closed or connected to.
    for name in list(wanted):
        with _dropped_if_spare(name, needed, wanted):
            listing = listings[name]
            driver = _driver(listing.entry.type, listing.path)
            _check_arguments(driver, listing.entry.init or {}, f"{listing.path}: {name}")
    for name in list(wanted):
        with _dropped_if_spare(name, needed, wanted):
            _require_free(name, listings[name], in_this_process_too=False)

    # A readout is closed first, so that its run ends while the other instruments are still open.
    for name in sorted(wanted, key=lambda name: not _is_readout(listings[name])):
        if Instrument.exist(name):
            Instrument.find_instrument(name).close()

    station = _empty_station(listings)
    station_name = ", ".join(each.name for each in paths)
    for name in list(wanted):
        try:
            with _dropped_if_spare(name, needed, wanted):
                _open(station, name, listings[name], station_name)
        except BaseException as error:
            close_station(station)
            error.add_note(f"while opening {name} from {listings[name].path}")
            raise
    for part in station.components.values():
        if isinstance(part, ParityReadout):
            owner_of(part).tenure.warn_of_leftovers(look_again=True)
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
    """A Station that keeps the configuration that it was given as text."""

    def load_config_files(self, *filenames: str) -> None:
        """QCoDeS rereads its default file for each instrument, which would displace ours."""
        if filenames:
            super().load_config_files(*filenames)


def _read(paths: list[Path]) -> dict[str, _Listing]:
    """The instruments of all the files, by name."""
    listings: dict[str, _Listing] = {}
    for path in paths:
        config = read_yaml(path)
        for name, entry in parse_settings(_StationFile, config, str(path)).instruments.items():
            if name in listings:
                raise FileFormatError(f"{name} is in both {listings[name].path} and {path}")
            written = config["instruments"][name]
            for key, value in (entry.init or {}).items():
                # Another YAML file is looked for beside this one. The exception is a
                # pyvisa_sim_file, which QCoDeS looks for within a package.
                if key != "pyvisa_sim_file" and str(value).endswith((".yaml", ".yml")):
                    written["init"][key] = str(path.parent / as_path(value))
            listings[name] = _Listing(entry, written, path)
    return listings


def _empty_station(listings: dict[str, _Listing]) -> Station:
    """A Station that knows how to open each instrument, but has opened none."""
    text = io.StringIO()
    YAML().dump({"instruments": {name: each.written for name, each in listings.items()}}, text)
    station = _LoadedStation()
    station.load_config(text.getvalue())
    return station


def _open(station: Station, name: str, listing: _Listing, station_name: str) -> None:
    # This is asked again, since connecting to the earlier instruments may have taken many seconds.
    _require_free(name, listing, in_this_process_too=True)
    instrument = station.load_instrument(name, update_snapshot=False)
    links.send_without_delay(instrument)
    if address := _address(listing.entry):
        note_address(instrument, address)
    if isinstance(instrument, ParityReadout):
        instrument.station_name = station_name


def _address(entry: _Entry) -> str | None:
    """The instrument's address, in VISA's form if it has a port; None if absent or simulated."""
    init = entry.init or {}
    address = entry.address or init.get("address")
    port = entry.port or init.get("port")
    if not address or init.get("pyvisa_sim_file") or str(init.get("visalib")).endswith("@sim"):
        return None
    return f"TCPIP::{address}::{port}::SOCKET" if port else str(address)


def _require_free(name: str, listing: _Listing, *, in_this_process_too: bool) -> None:
    """Raise `AcquisitionError` if connecting to this instrument could disturb its present user."""
    address = _address(listing.entry)
    if address is None:
        return
    driver = _driver(listing.entry.type, listing.path).__name__
    wanted = Identity(name=name, driver=driver, addresses=tuple(normal_forms(address)))
    parameters = [*listing.entry.parameters.values(), *listing.entry.add_parameters.values()]
    sets_values = any(isinstance(keys, dict) and "initial_value" in keys for keys in parameters)
    may_share = keeps_programs_apart(address) and not sets_values

    def conflict(own: Identity, held: Identity) -> bool:
        # Which channels this readout wants is known only once the instrument is open.
        has_free_channels = may_share and held.channel is not None and held.driver == own.driver
        return own.is_same_instrument(held) and not has_free_channels

    require_unclaimed([wanted], conflict, in_this_process_too=in_this_process_too)


def _is_readout(listing: _Listing) -> bool:
    """A laboratory's subclass may have any name, and is known by its `homodyne` role."""
    entry = listing.entry
    return entry.type.endswith("ParityReadout") or "homodyne" in (entry.init or {})


def _needed(listings: dict[str, _Listing]) -> set[str]:
    """The names of the readout and of every instrument that it names, directly or through others.

    Without a readout, all instruments are needed.
    """
    waiting = [name for name, each in listings.items() if _is_readout(each)] or list(listings)
    needed = set(waiting)
    while waiting:
        mentioned = _names_in(listings[waiting.pop()].entry.init)
        waiting += (mentioned & set(listings)) - needed
        needed.update(waiting)
    return needed


def _names_in(arguments: dict[str, Any] | None) -> set[str]:
    """Each text's first word that may name an instrument, as in "dac" or "dac.ch01.voltage"."""
    values = json.dumps(_values_of(arguments), default=str)
    return set(re.findall(r'"(\w+)[".\[]', values))


def _values_of(item: Any) -> Any:
    """Nested values without their keys, since a role may have the same name as an instrument."""
    if isinstance(item, dict):
        item = list(item.values())
    return [_values_of(part) for part in item] if isinstance(item, list) else item


@contextmanager
def _dropped_if_spare(name: str, needed: set[str], wanted: list[str]) -> Iterator[None]:
    """If the block fails for an instrument that is not needed, warn and take it out of `wanted`."""
    try:
        yield
    except Exception as error:
        if name in needed:
            raise
        wanted.remove(name)
        _log.warning("%s is left out, since the readout does not need it: %s", name, error)


def _driver(dotted: str, path: Path) -> type:
    """Import the class that an entry's `type` names. Its module may lie beside the file `path`."""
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
    known = ["label", "metadata"]
    missing = []
    for name, argument in inspect.signature(driver.__init__).parameters.items():  # type: ignore[misc]
        if argument.kind is argument.VAR_KEYWORD:
            if argument.annotation is Any:  # they are passed on, to be checked there
                return
            for typed_dict in get_args(argument.annotation):  # as in `Unpack[InstrumentBaseKWArgs]`
                known += typed_dict.__annotations__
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
