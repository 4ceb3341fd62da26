"""The link beneath a QCoDeS driver: telling that it has dropped, and opening it again.

Only the link is opened again. The driver's constructor is not run, since many constructors reset
their instrument. QCoDeS has no public way to most of this, so all such access is kept here.
"""

import contextlib
import errno
import selectors
import socket
from typing import Any
from weakref import WeakKeyDictionary

from pyvisa import InvalidSession, VisaIOError
from pyvisa.constants import ResourceAttribute, StatusCode
from pyvisa.resources import Resource
from qcodes.instrument import IPInstrument, VisaInstrument

# What VISA libraries report for a link that is gone. A time-out is not among them, since a slow
# instrument gives that too.
_LOST_LINK_CODES = (StatusCode.error_connection_lost, StatusCode.error_io)
# What the operating system reports for one, apart from the kinds of `ConnectionError`.
_LOST_LINK_NUMBERS = (errno.ENOTCONN, errno.EHOSTUNREACH, errno.ENETUNREACH, errno.ENODEV)
# VISA keeps these with the session, so a new session must be given them again.
_SESSION_SETTINGS = (
    ResourceAttribute.timeout_value,
    ResourceAttribute.termchar,
    ResourceAttribute.termchar_enabled,
    ResourceAttribute.send_end_enabled,
    ResourceAttribute.suppress_end_enabled,
    ResourceAttribute.tcpip_keepalive,
)

# A VISA handle's address and settings are kept here, since they must outlast an attempt that closes
# the old session and gets no new one.
_addresses: WeakKeyDictionary[Any, str] = WeakKeyDictionary()
_settings_to_give_back: WeakKeyDictionary[Any, dict[Any, Any]] = WeakKeyDictionary()


def address_of(instrument: Any) -> str | None:
    """The VISA address of a driver's link; None if it has none, or the link is only simulated."""
    if isinstance(instrument, IPInstrument):
        host = vars(instrument).get("_address")
        port = vars(instrument).get("_port")
        return f"TCPIP::{host}::{port}::SOCKET" if host else None
    if not isinstance(instrument, VisaInstrument):
        return None
    handle = getattr(instrument, "visa_handle", None)
    if not isinstance(handle, Resource) or instrument.visabackend == "sim":
        return None
    if handle not in _addresses:
        with contextlib.suppress(InvalidSession, VisaIOError):
            _addresses[handle] = handle.resource_name  # in full, even if it was given as an alias
    return _addresses.get(handle)


def can_reopen(instrument: Any) -> bool:
    """Whether the link is over the network or USB.

    A serial port is never reopened, since that resets some instruments. A GPIB link does not drop.
    """
    return (address_of(instrument) or "").upper().startswith(("TCPIP", "USB"))


def has_dropped(instrument: Any, error: BaseException | None = None) -> bool:
    """Whether the link is gone, judged by its socket and by any `error` that it has just given."""
    if not can_reopen(instrument):
        return False
    if isinstance(error, VisaIOError) and error.error_code in _LOST_LINK_CODES:
        return True
    if isinstance(error, OSError) and error.errno in _LOST_LINK_NUMBERS:
        return True
    if isinstance(error, ConnectionError | EOFError | InvalidSession):
        return True
    return _is_closed_by_peer(_socket_of(instrument))


def is_time_out(error: BaseException | None) -> bool:
    if isinstance(error, VisaIOError):
        return error.error_code == StatusCode.error_timeout
    return isinstance(error, TimeoutError)


def reopen(instrument: Any) -> None:
    """Replace the link by a new one with the same settings. The instrument is sent nothing."""
    close(instrument)
    if isinstance(instrument, IPInstrument):
        instrument.set_address()
    else:
        handle = instrument.visa_handle
        handle.open()
        for setting, value in _settings_to_give_back.pop(handle, {}).items():
            with contextlib.suppress(Exception):  # some can be read but not set
                handle.set_visa_attribute(setting, value)
    send_without_delay(instrument)


def close(instrument: Any) -> None:
    """Close the link alone, even if the other end has gone. The driver stays as it is."""
    if isinstance(instrument, IPInstrument):
        if own_socket := _socket_of(instrument):
            own_socket.close()
        vars(instrument)["_socket"] = None
        return
    handle = instrument.visa_handle
    settings = _settings_to_give_back.setdefault(handle, {})
    for setting in _SESSION_SETTINGS:
        with contextlib.suppress(Exception):  # not every kind of link has every setting
            settings.setdefault(setting, handle.get_visa_attribute(setting))
    with contextlib.suppress(Exception):  # VXI-11 first tries to take leave of the instrument
        handle.close()


def send_without_delay(instrument: Any) -> None:
    """Switch off Nagle's algorithm, as NI-VISA does by default and pyvisa-py does not.

    With it, a query that follows a write is held back until the write has been acknowledged. An
    instrument, or Windows, may take 40 ms or more to do that.
    """
    if own_socket := _socket_of(instrument):
        with contextlib.suppress(OSError):
            own_socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _socket_of(instrument: Any) -> socket.socket | None:
    """The socket of an `IPInstrument` or of pyvisa-py. A vendor's VISA library hides its own."""
    if isinstance(instrument, IPInstrument):
        return vars(instrument).get("_socket")
    try:
        handle = instrument.visa_handle
        interface = handle.visalib.sessions[handle.session].interface
    except (AttributeError, KeyError, InvalidSession):
        return None
    # A raw socket, VXI-11 and HiSLIP, in that order.
    candidates = (interface, getattr(interface, "sock", None), getattr(interface, "_sync", None))
    return next((each for each in candidates if isinstance(each, socket.socket)), None)


def _is_closed_by_peer(own_socket: socket.socket | None) -> bool:
    """Whether the instrument has closed the socket, which is then readable but gives no data.

    pyvisa-py takes a closed socket for a silent one, and would wait out its whole time-out.
    """
    if own_socket is None:
        return False
    try:
        with selectors.DefaultSelector() as selector:  # `select` fails with 1024 files open
            selector.register(own_socket, selectors.EVENT_READ)
            is_readable = bool(selector.select(timeout=0))
        flags = socket.MSG_PEEK | getattr(socket, "MSG_DONTWAIT", 0)
        return is_readable and own_socket.recv(1, flags) == b""
    except (BlockingIOError, TimeoutError):  # another thread has just taken the answer
        return False
    except (OSError, ValueError):
        return True
