"""Keeping an instrument's answers in step with the questions, and its link open.

After a time-out or Ctrl-C the missing answer may still arrive, and every later query then gets the
answer to the one before. The laboratory's own code shares the connection and may put it out of step
unseen. So before a reading that matters, the connection is *confirmed*: the instrument is asked a
question whose answer is known, its name.

Many instruments also close a link that has been idle. The exchange that finds this out raises
`LinkDroppedError`, and the next one opens the link again. Whatever was written just before may be
lost, so only work that is safe to do twice is repeated: see `despite_drops`.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from pyvisa import VisaIOError
from pyvisa.constants import StatusCode
from pyvisa.resources import SerialInstrument
from qcodes.instrument import Instrument, IPInstrument, VisaInstrument
from qcodes.parameters import DelegateParameter, ParameterBase

from qcodes_parity.drivers import links
from qcodes_parity.errors import AcquisitionError

# An instrument that is silent for so many seconds is taken to have no more answers waiting. A
# choice: shorter may miss a late answer, and longer delays the mending of every connection.
_QUIET = 0.2
# The most seconds spent on discarding answers, so that an endless talker cannot hang the program.
_LONGEST_DRAIN = 30.0
# How often to discard answers and ask for the name again, before the instrument is given up.
_IDENTITY_ATTEMPTS = 3
# Seconds before each new try after a drop. An instrument that takes only one connection may need a
# moment to let go of the old one.
_PAUSES_AFTER_A_DROP = (0.0, 0.1, 0.5)

Answer = TypeVar("Answer")


class LinkDroppedError(AcquisitionError):
    """The link to an instrument is gone, or could not be opened again."""


@dataclass
class _Connection:
    """What is known of the link to one instrument.

    Attributes:
        broken: Whether an exchange has failed, so that a late answer may be on its way.
        dropped: Whether the link must be opened again.
        mending: Whether the link is being cleared or reopened just now. A driver's own queries may
            pass through `exchange` meanwhile, and must not begin that again.
        identity: The vendor, model and any serial number that the instrument once gave.
    """

    lock: threading.RLock = field(default_factory=threading.RLock)
    broken: bool = False
    dropped: bool = False
    mending: bool = False
    identity: tuple[str, ...] | None = None


class _ThisThread(threading.local):
    """`will_repeat` says whether the thread is already within `despite_drops`."""

    will_repeat = False


_connections: WeakKeyDictionary[Any, _Connection] = WeakKeyDictionary()
_this_thread = _ThisThread()


def innermost(source: ParameterBase) -> ParameterBase:
    """The parameter behind any delegates."""
    while isinstance(source, DelegateParameter) and source.source is not None:
        source = source.source
    return source


def read(source: ParameterBase, *, confirmed: bool = True) -> Any:
    """Get a parameter. Pass `confirmed=False` only if the connection has just been confirmed."""
    instrument = _instrument_of(source)
    with _connection(instrument).lock:
        return call(instrument, source.get, confirmed=confirmed)


def write(source: ParameterBase, value: Any) -> None:
    """Set a parameter. Some drivers ask questions in doing so, which must be in step too.

    A write to a link that has just dropped is lost without an error. So call this within
    `despite_drops`, together with the reading that shows whether it arrived.
    """
    instrument = _instrument_of(source)
    with _connection(instrument).lock, exchange(instrument):
        source.set(value)


def call(instrument: Any, action: Callable[[], Answer], *, confirmed: bool = False) -> Answer:
    """Do `action`, an exchange with `instrument` that is safe to repeat if the link drops.

    With `confirmed`, the connection is confirmed first.
    """

    def attempt() -> Answer:
        with exchange(instrument, confirmed=confirmed):
            return action()

    return despite_drops(attempt)


def despite_drops(work: Callable[[], Answer]) -> Answer:
    """Do `work`, and begin it again if a link drops meanwhile. It must be safe to do twice.

    Where such calls nest, only the outermost repeats, so that a lost write is repeated too.
    """
    if _this_thread.will_repeat:
        return work()
    try:
        _this_thread.will_repeat = True
        for pause in _PAUSES_AFTER_A_DROP:
            with contextlib.suppress(LinkDroppedError):
                return work()
            time.sleep(pause)
        return work()
    finally:
        _this_thread.will_repeat = False


def after_long_silence(work: Callable[[], Answer]) -> Answer:
    """Do `work`, and once more after a time-out. It must be safe to do twice.

    During a long run a link may die unannounced. It then times out once, and is opened again.
    """
    try:
        return work()
    except Exception as error:
        if not links.is_time_out(error):
            raise
    return work()


def write_at_once(source: ParameterBase, value: Any) -> None:
    """Set a parameter without waiting for a broken connection to be mended."""
    with _marked_if_broken(_instrument_of(source)):
        source.set(value)


def distrust(source: ParameterBase) -> None:
    """Have the parameter's connection cleared before its next use."""
    _connection(_instrument_of(source)).broken = True


@contextlib.contextmanager
def exchange(instrument: Any, *, confirmed: bool = False) -> Iterator[None]:
    """A `with` block in which to talk to `instrument`.

    On entry, a connection that an earlier exchange broke is mended. With `confirmed`, even one that
    seems sound is confirmed. An error within the block marks the connection as broken.
    """
    connection = _connection(instrument)
    with _marked_if_broken(instrument):
        if not connection.mending:
            if not connection.dropped and links.has_dropped(instrument):
                raise ConnectionResetError("the instrument has closed it")
            if connection.broken or confirmed:
                _bring_in_step(instrument, connection)
        yield


@contextlib.contextmanager
def _marked_if_broken(instrument: Any) -> Iterator[None]:
    """Note any failure within the block, and raise `LinkDroppedError` if the link is gone."""
    try:
        yield
    except BaseException as error:
        connection = _connection(instrument)
        connection.broken = True
        is_new = isinstance(error, Exception) and not isinstance(error, LinkDroppedError)
        if is_new and links.has_dropped(instrument, error):
            connection.dropped = True
            cause = f"the connection to {instrument.name} is lost: {error}"
            raise LinkDroppedError(cause) from error
        raise


def _instrument_of(source: ParameterBase) -> Any:
    source = innermost(source)
    return source.underlying_instrument or source


def _connection(instrument: Any) -> _Connection:
    if instrument not in _connections:
        links.send_without_delay(instrument)
    return _connections.setdefault(instrument, _Connection())


def _bring_in_step(instrument: Any, connection: _Connection) -> None:
    """Make sure that the next answer will belong to the next question."""
    connection.identity = connection.identity or _known_identity(instrument)
    try:
        connection.mending = True
        if connection.dropped:
            _reopen(instrument, connection)
        elif connection.identity is not None:
            _confirm_or_reopen(instrument, connection, connection.identity)
        elif connection.broken:
            # No question has a known answer, so wait out the whole time-out for a late one. A dead
            # link then cannot be told from a quiet one, so it is replaced where that is possible.
            _discard_answers(instrument, quiet=_LONGEST_DRAIN)
            if links.can_reopen(instrument):
                _reopen(instrument, connection)
        connection.broken = False
    finally:
        connection.mending = False


def _confirm_or_reopen(instrument: Any, connection: _Connection, identity: tuple[str, ...]) -> None:
    try:
        _confirm_identity(instrument, identity, connection.broken)
    except Exception as error:
        # One time-out may be a slow answer. Two in a row may be a link that a firewall has
        # forgotten, or whose instrument was restarted: neither tells us that it is closed.
        if not (connection.broken and links.is_time_out(error) and links.can_reopen(instrument)):
            raise
        _reopen(instrument, connection)


def _reopen(instrument: Any, connection: _Connection) -> None:
    """Open a new link, and make sure that the same instrument is at its other end."""
    connection.dropped = True  # until the new link is there
    try:
        links.reopen(instrument)
    except Exception as error:  # pyvisa-py raises a bare Exception
        cause = f"the connection to {instrument.name} is lost, and cannot be opened again: {error}"
        raise LinkDroppedError(cause) from error
    connection.dropped = False
    if connection.identity is None:
        return
    try:
        _confirm_identity(instrument, connection.identity, broken=False)
    except AcquisitionError:
        # Another instrument has got this address, and must not be sent even an urgent command.
        links.close(instrument)
        connection.dropped = True
        raise


def _confirm_identity(instrument: Any, identity: tuple[str, ...], broken: bool) -> None:
    """Discard late answers until the instrument gives its known name, or raise."""
    if broken:
        _discard_answers(instrument, _QUIET)
    # After a break, even the right name may be the late answer to an earlier try.
    if _answers_as(instrument, identity) and not broken:
        return
    for _ in range(_IDENTITY_ATTEMPTS):
        _discard_answers(instrument, _QUIET)
        if _answers_as(instrument, identity):
            return
    raise AcquisitionError(
        f"{instrument.name} no longer answers as {' '.join(identity)}, so none of its readings can "
        "be trusted; check its connection and load it again"
    )


def _known_identity(instrument: Any) -> tuple[str, ...] | None:
    """The vendor, model and serial number that the instrument has given before, if any.

    It is not asked now, since not every instrument understands "*IDN?".
    """
    if not isinstance(instrument, VisaInstrument | IPInstrument):
        return None
    known = instrument.IDN.cache.get(get_if_invalid=False)
    if isinstance(known, dict) and known.get("vendor") and known.get("model"):
        return tuple(str(known[part]) for part in ("vendor", "model", "serial") if known.get(part))
    return None


def _answers_as(instrument: Any, identity: tuple[str, ...]) -> bool:
    try:
        # QCoDeS' own `get_idn` swallows errors, and so would hide a time-out.
        if type(instrument).get_idn is Instrument.get_idn:
            answer = instrument.ask("*IDN?")
        else:
            answer = " ".join(str(part) for part in instrument.get_idn().values())
    except (ValueError, IndexError):  # the answer to something else, perhaps binary
        return False
    return all(part in answer for part in identity)


def _discard_answers(instrument: Any, quiet: float) -> None:
    """Get rid of any answers that are waiting, in the way that this kind of link allows."""
    if isinstance(instrument, IPInstrument):
        links.reopen(instrument)
    elif isinstance(instrument, VisaInstrument) and _has_no_device_clear(instrument):
        _read_until_quiet(instrument.visa_handle, quiet)
    elif hasattr(instrument, "device_clear"):
        instrument.device_clear()


def _has_no_device_clear(instrument: VisaInstrument) -> bool:
    """Whether VISA's "device clear" cannot reach the instrument, as on a bare socket."""
    handle = instrument.visa_handle
    is_bare_line = isinstance(handle, SerialInstrument) or handle.resource_name.endswith("SOCKET")
    return is_bare_line or instrument.visabackend == "sim"


def _read_until_quiet(handle: Any, quiet: float) -> None:
    """Read and discard until nothing has come for `quiet` seconds, or for the usual time-out."""
    usual_timeout = handle.timeout  # in milliseconds
    deadline = time.monotonic() + _LONGEST_DRAIN
    try:
        handle.timeout = min(usual_timeout, quiet * 1e3)
        while handle.read_raw() and time.monotonic() < deadline:
            pass
    except VisaIOError as error:
        if error.error_code != StatusCode.error_timeout:
            raise
    finally:
        handle.timeout = usual_timeout
