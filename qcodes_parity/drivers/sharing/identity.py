"""Which physical instrument, and which channel of it, lies behind a driver or a parameter."""

import re
from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import pydantic
from qcodes.instrument import Instrument, InstrumentChannel, IPInstrument, VisaInstrument
from qcodes.parameters import ParameterBase

from qcodes_parity.drivers import links
from qcodes_parity.drivers.connection import innermost
from qcodes_parity.drivers.sharing.addresses import keeps_programs_apart, normal_forms

_addresses_from_files: WeakKeyDictionary[Instrument, str] = WeakKeyDictionary()


class Identity(pydantic.BaseModel, frozen=True):
    """One instrument, or one channel of it, in terms that another program can compare.

    Attributes:
        name: What its program calls it. This is only for messages.
        driver: The name of its driver's class.
        addresses: The normal forms of its address.
        serial: Its model and serial number, if it has idn them.
        channel: The part that is used, if other programs may use other parts.
        python_object: Tells instruments apart within one process, where they have nothing else.
    """

    name: str
    driver: str
    addresses: tuple[str, ...] = ()
    serial: str | None = None
    channel: str | None = None
    python_object: int | None = pydantic.Field(default=None, exclude=True)

    @property
    def is_real(self) -> bool:
        """Whether another process could reach it too, as it cannot reach a simulated one."""
        return bool(self.addresses or self.serial)

    def is_same_instrument(self, other: "Identity") -> bool:
        """Whether both are one physical instrument, whatever their channels."""
        if self.python_object is not None and self.python_object == other.python_object:
            return True
        if self.serial and self.serial == other.serial:
            return True
        # If one driver reports two serial numbers, the instrument at that address was exchanged.
        # Two different drivers may merely write the same number in different ways.
        was_exchanged = self.serial and other.serial and self.driver == other.driver
        return not was_exchanged and bool(set(self.addresses) & set(other.addresses))

    def overlaps(self, other: "Identity") -> bool:
        """Whether the two could get in each other's way."""
        # Different drivers may number the channels differently.
        are_comparable = self.channel and other.channel and self.driver == other.driver
        are_apart = are_comparable and self.channel != other.channel
        return self.is_same_instrument(other) and not are_apart


def note_address(instrument: Instrument, address: str) -> None:
    """Keep the address from a Station file, for a driver that makes its own connection."""
    if not isinstance(instrument, VisaInstrument | IPInstrument):
        _addresses_from_files[instrument] = address


def identify_source(source: ParameterBase) -> Identity:
    """The instrument and channel that a source's parameter sets."""
    source = innermost(source)
    instrument = source.underlying_instrument
    if instrument is None:
        return Identity(name=source.full_name, driver="", python_object=id(source))
    identity = identify_instrument(instrument)
    address = _address_of(instrument)
    is_shareable = address is None or keeps_programs_apart(address)
    details = {
        "serial": _serial_of(instrument),
        "channel": _channel_of(source) if is_shareable else None,
    }
    return identity.model_copy(update=details)


def identify_instrument(instrument: Any) -> Identity:
    """The identity of a whole instrument, such as a digitizer.

    Without an address its serial number is not used, since simulated boards all share one.
    """
    address = _address_of(instrument)
    return Identity(
        name=instrument.name,
        driver=type(instrument).__name__,
        addresses=tuple(normal_forms(address)) if address else (),
        serial=_serial_of(instrument) if address else None,
        python_object=id(instrument),
    )


def instruments_behind(adapter: Instrument) -> Iterator[Instrument]:
    """The instruments that a digitizer or sequencer keeps as attributes, as objects or by name."""
    for value in list(vars(adapter).values()):
        if isinstance(value, str) and Instrument.exist(value):
            value = Instrument.find_instrument(value)
        if isinstance(value, Instrument) and value is not adapter and Instrument.is_valid(value):
            yield value


def path_within_instrument(source: ParameterBase) -> str:
    """A parameter's name without its instrument's, such as "ch01.dc_constant_V"."""
    parts = innermost(source).name_parts
    return ".".join(parts[1:] or parts)


def _address_of(instrument: Any) -> str | None:
    return links.address_of(instrument) or _addresses_from_files.get(instrument)


def _serial_of(instrument: Any) -> str | None:
    """The model and serial number that the instrument last gave, if it has given any.

    It is not asked now, since another program may be using it.
    """
    is_simulated = isinstance(instrument, VisaInstrument) and not links.address_of(instrument)
    if is_simulated or "IDN" not in instrument.parameters:
        return None
    idn = instrument.IDN.cache.get(get_if_invalid=False)
    # Instruments that have no serial number answer "0", "NA" or the like.
    if not isinstance(idn, dict) or not re.search("[1-9]", str(idn.get("serial"))):
        return None
    return " ".join(str(idn.get(part)).strip().lower() for part in ("model", "serial"))


def _channel_of(source: ParameterBase) -> str | None:
    """Which channel of its instrument a parameter sets; None if that cannot be told.

    This is the number in a path such as "ch01.voltage" or "dac3", or else the channel's name.
    """
    if numbers := re.findall(r"\d+", path_within_instrument(source)):
        return ".".join(str(int(number)) for number in numbers)
    if isinstance(source.instrument, InstrumentChannel):
        return source.instrument.short_name
    return None
