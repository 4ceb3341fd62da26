"""All the instruments that a readout uses, and the Stations that it has been part of."""

import contextlib
from collections.abc import Mapping
from typing import Any

from qcodes.instrument import Instrument
from qcodes.parameters import ParameterBase
from qcodes.station import Station

from qcodes_parity.drivers.binding import parameter, resolve
from qcodes_parity.drivers.connection import innermost
from qcodes_parity.drivers.roles import Roles
from qcodes_parity.drivers.sharing.identity import (
    Identity,
    identify_instrument,
    identify_source,
    instruments_behind,
)


class Equipment:
    """Finds the instruments behind a readout's roles, for claims and for snapshots.

    Names are looked up anew each time, and instruments that are not open yet are passed over.

    QCoDeS lets go of an instrument, and closes it, once no variable and no Station has it. A new
    `Station()` would thus take away the instruments of the last one, which is therefore kept here.
    """

    def __init__(self, roles: Roles) -> None:
        self._sources: Mapping[str, Any] = roles.sources()
        self._adapters = (roles.homodyne.digitizer, roles.sequencer)
        self._stations: list[Station] = []

    def identities(self) -> list[Identity]:
        """The instruments and channels that the readout must claim."""
        # The switches of flux sources and oscillators are only read, so they need no claim.
        settable = [key for key in self._sources if key.startswith("pump") or "output" not in key]
        identities = [identify_source(source) for source in self._open_sources(settable)]
        identities += [identify_instrument(adapter) for adapter in self._open_adapters()]
        return list(dict.fromkeys(identities))

    def instruments(self) -> list[Instrument]:
        """Every open instrument that the readout uses, each once."""
        instruments = []
        for source in self._open_sources(list(self._sources)):
            # A delegate may belong to another instrument than the parameter behind it.
            for instrument in (
                source.underlying_instrument,
                innermost(source).underlying_instrument,
            ):
                if isinstance(instrument, Instrument):
                    instruments.append(instrument)
        return list(dict.fromkeys([*instruments, *self._open_adapters()]))

    def stations_holding(self, readout: Instrument) -> list[Station]:
        """The known Stations that contain `readout`: the default one first, then the newest."""
        known = dict.fromkeys([Station.default, *reversed(self._stations)])
        return [each for each in known if each and readout in each.components.values()]

    def note_default_station(self, readout: Instrument) -> None:
        """Keep the default Station, which may be just about to add `readout`."""
        if Station.default is not None and Station.default not in self._stations:
            holding = [each for each in self._stations if readout in each.components.values()]
            self._stations = [*holding, Station.default]

    def _open_sources(self, keys: list[str]) -> list[ParameterBase]:
        sources = []
        for key in keys:
            with contextlib.suppress(ValueError):
                sources.append(parameter(self._sources[key]))
        return sources

    def _open_adapters(self) -> list[Instrument]:
        """The digitizer and the sequencer, with the instruments that they drive."""
        adapters: list[Instrument] = []
        for reference in self._adapters:
            with contextlib.suppress(ValueError):
                adapter = resolve(reference, Instrument)
                if Instrument.is_valid(adapter):
                    adapters += [adapter, *instruments_behind(adapter)]
        return adapters
