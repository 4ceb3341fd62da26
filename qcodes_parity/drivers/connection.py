"""Keeping an instrument's answers in step with the questions.

After a time-out or Ctrl-C the missing answer may still arrive, and every later query then gets the
answer to the one before. The laboratory's own code shares the connection and may break it unseen,
so a reading that matters is preceded by a question whose answer is known: the instrument's name.
"""

import contextlib
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

from pyvisa import VisaIOError
from pyvisa.constants import StatusCode
from pyvisa.resources import SerialInstrument
from qcodes.instrument import Instrument, IPInstrument, VisaInstrument
from qcodes.parameters import DelegateParameter, ParameterBase

from qcodes_parity.errors import AcquisitionError

# An instrument that has just answered, and is then silent for this long, has no more to say.
_QUIET = 0.2
_LONGEST_DRAIN = 30.0
_ATTEMPTS = 3


@dataclass
class _Connection:
    lock: threading.RLock = field(default_factory=threading.RLock)
    broken: bool = False
    mending: bool = False
    identity: tuple[str, str] | None = None


_connections: WeakKeyDictionary[Any, _Connection] = WeakKeyDictionary()


def innermost(source: ParameterBase) -> ParameterBase:
    """The parameter behind any delegates."""
    while isinstance(source, DelegateParameter) and source.source is not None:
        source = source.source
    return source


def read(source: ParameterBase, *, confirmed: bool = True) -> Any:
    """Get a parameter; unless the connection was just confirmed, confirm it first."""
    instrument = _instrument_of(source)
    with _connection(instrument).lock, exchange(instrument, confirmed=confirmed):
        return source.get()


def write(source: ParameterBase, value: Any) -> None:
    """Set a parameter. Some drivers ask questions in doing so, which must be in step too."""
    instrument = _instrument_of(source)
    with _connection(instrument).lock, exchange(instrument):
        source.set(value)


def write_at_once(source: ParameterBase, value: Any) -> None:
    """Set a parameter without waiting for a broken connection to be mended."""
    with _marked_if_broken(_instrument_of(source)):
        source.set(value)


def distrust(source: ParameterBase) -> None:
    """Have the parameter's connection cleared before its next use."""
    _connection(_instrument_of(source)).broken = True


@contextlib.contextmanager
def exchange(instrument: Any, *, confirmed: bool = False) -> Iterator[None]:
    """Talk to `instrument`, first mending what an earlier exchange broke."""
    connection = _connection(instrument)
    with _marked_if_broken(instrument):
        if (connection.broken or confirmed) and not connection.mending:
            _bring_in_step(instrument, connection)
        yield


@contextlib.contextmanager
def _marked_if_broken(instrument: Any) -> Iterator[None]:
    try:
        yield
    except BaseException:
        _connection(instrument).broken = True
        raise


def _instrument_of(source: ParameterBase) -> Any:
    source = innermost(source)
    return source.underlying_instrument or source


def _connection(instrument: Any) -> _Connection:
    return _connections.setdefault(instrument, _Connection())


def _bring_in_step(instrument: Any, connection: _Connection) -> None:
    connection.identity = connection.identity or _known_identity(instrument)
    try:
        connection.mending = True
        if connection.identity is not None:
            _confirm_identity(instrument, connection.identity, connection.broken)
        elif connection.broken:  # with no question to test by, wait out the whole time-out
            _discard_answers(instrument, quiet=_LONGEST_DRAIN)
        connection.broken = False
    finally:
        connection.mending = False


def _confirm_identity(instrument: Any, identity: tuple[str, str], broken: bool) -> None:
    if broken:
        _discard_answers(instrument, _QUIET)
    # After a break, even the right name may be the late answer to an earlier try.
    if _answers_as(instrument, identity) and not broken:
        return
    for _ in range(_ATTEMPTS):
        _discard_answers(instrument, _QUIET)
        if _answers_as(instrument, identity):
            return
    raise AcquisitionError(
        f"{instrument.name} no longer answers as {' '.join(identity)}, so none of its readings can "
        "be trusted; check its connection and load it again"
    )


def _known_identity(instrument: Any) -> tuple[str, str] | None:
    """Vendor and model, if the instrument has given them before. Not all take the question."""
    if not isinstance(instrument, VisaInstrument | IPInstrument):
        return None
    known = instrument.IDN.cache.get(get_if_invalid=False)
    if isinstance(known, dict) and known.get("vendor") and known.get("model"):
        return str(known["vendor"]), str(known["model"])
    return None


def _answers_as(instrument: Any, identity: tuple[str, str]) -> bool:
    try:
        if type(instrument).get_idn is Instrument.get_idn:  # which would hide a time-out
            answer = instrument.ask("*IDN?")
        else:
            answer = " ".join(str(part) for part in instrument.get_idn().values())
    except (ValueError, IndexError):  # the answer to something else, perhaps binary
        return False
    return all(part in answer for part in identity)


def _discard_answers(instrument: Any, quiet: float) -> None:
    if isinstance(instrument, IPInstrument):
        instrument.set_address()  # reconnects
    elif isinstance(instrument, VisaInstrument) and _has_no_device_clear(instrument):
        _read_until_quiet(instrument.visa_handle, quiet)
    elif hasattr(instrument, "device_clear"):
        instrument.device_clear()


def _has_no_device_clear(instrument: VisaInstrument) -> bool:
    handle = instrument.visa_handle
    is_bare_line = isinstance(handle, SerialInstrument) or handle.resource_name.endswith("SOCKET")
    return is_bare_line or instrument.visabackend == "sim"


def _read_until_quiet(handle: Any, quiet: float) -> None:
    usual, deadline = handle.timeout, time.monotonic() + _LONGEST_DRAIN
    try:
        handle.timeout = min(usual, quiet * 1e3)
        while handle.read_raw() and time.monotonic() < deadline:
            pass
    except VisaIOError as error:
        if error.error_code != StatusCode.error_timeout:
            raise
    finally:
        handle.timeout = usual
