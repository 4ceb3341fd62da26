"""A readout's claim on its instruments, which keeps out other readouts and other programs.

Readouts of one process find each other's claims in a list. Other programs find them as locked
records in a common folder.
"""

import contextlib
import logging
import os
import threading
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from qcodes_parity._util.interrupts import describe_error
from qcodes_parity.drivers.sharing import records
from qcodes_parity.drivers.sharing.folder import lock, rack_folder, turn_in, unlock
from qcodes_parity.drivers.sharing.identity import Identity
from qcodes_parity.drivers.sharing.records import Holder, Record, WayBack
from qcodes_parity.errors import AcquisitionError

_log = logging.getLogger(__name__)


class _ThisProcess:
    """The claims that this process holds. A forked child has none of its parent's."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.claims: list[Claim] = []


_this_process = _ThisProcess()


def _forget_claims_in_forked_child() -> None:
    _this_process.lock = threading.RLock()  # the thread that held the old one may not exist here
    _this_process.claims = []


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_claims_in_forked_child)


@dataclass(frozen=True)
class Abandoned:
    """One setting that a program did not put back, and the record that says so."""

    path: Path
    key: str
    holder: Holder
    way_back: WayBack


class Claim:
    """The sole use of some instruments, from `take` until `release`.

    Simulated instruments are claimed only within this process, and leave no record.

    Args:
        instruments: What to claim.
        purpose: The work, as it is named to whoever is kept out.
        in_the_way: Called when another readout of this process wants the instruments. Returns what
            to tell that readout, or None if its thread may use them all the same.

    Attributes:
        abandoned: What earlier programs had left when this claim was taken, the oldest first.
        path: The record's file; None if all the instruments are simulated.
    """

    def __init__(
        self, instruments: list[Identity], purpose: str, in_the_way: Callable[[], str | None]
    ) -> None:
        self.instruments = instruments
        self.in_the_way = in_the_way
        self.abandoned: list[Abandoned] = []
        self.path: Path | None = None
        self._purpose = purpose
        self._record: Record | None = None
        self._descriptor: int | None = None  # of the record's lock file, while that is locked

    @property
    def is_held(self) -> bool:
        return self in _this_process.claims

    @property
    def has_record(self) -> bool:
        return self.is_held and self._record is not None

    @property
    def written(self) -> Mapping[str, WayBack]:
        """What the record now says is to be put back."""
        return self._record.put_back if self._record else {}

    def take(self) -> None:
        """Claim the instruments. If one is in use, raise `AcquisitionError`, naming its holder."""
        real = [identity for identity in self.instruments if identity.is_real]
        with _this_process.lock:
            _refuse_within_this_process(self.instruments, Identity.overlaps)
            if real:
                folder = rack_folder()
                with turn_in(folder):
                    self.abandoned = _refuse_or_list_abandoned(folder, real, Identity.overlaps)
                    self._begin_record(folder, real)
            _this_process.claims.append(self)

    def write_down(self, put_back: Mapping[str, WayBack]) -> None:
        """Make the record say what is now to be put back. It is on the disk when this returns."""
        if not (self.is_held and self.path and self._record) or put_back == self.written:
            return
        record = self._record.model_copy(update={"put_back": dict(put_back)})
        with turn_in(self.path.parent):
            records.write_record(self.path, record)
        self._record = record

    def release(self, left: Mapping[str, WayBack]) -> None:
        """Let others in. The record stays only if something is `left` to put back."""
        with _this_process.lock:
            if not self.is_held:
                return
            try:
                if left:
                    self.write_down(left)
                elif self.path:
                    with turn_in(self.path.parent):
                        self._unlock()  # Windows cannot remove a file that is open
                        records.remove_record(self.path)
            except OSError as error:  # the work is done, and must not fail for this
                _log.warning("the record %s is out of date: %s", self.path, error)
            finally:
                self._unlock()
                _this_process.claims.remove(self)

    def _begin_record(self, folder: Path, instruments: list[Identity]) -> None:
        self.path = folder / f"claim-{uuid.uuid4().hex}.json"
        self._record = Record(holder=Holder.this_program(self._purpose), instruments=instruments)
        self._descriptor = lock(records.lock_file(self.path))
        try:
            records.write_record(self.path, self._record)
        except BaseException:
            self._unlock()
            raise

    def _unlock(self) -> None:
        if self._descriptor is not None:
            with contextlib.suppress(OSError):
                unlock(self._descriptor)
        self._descriptor = None


# Says whether a wanted instrument, the first argument, is barred by a held one, the second.
Conflict = Callable[[Identity, Identity], bool]


def require_unclaimed(
    instruments: list[Identity], conflict: Conflict, *, in_this_process_too: bool
) -> None:
    """Raise `AcquisitionError` as `Claim.take` does, but claim nothing.

    Other readouts of this process count only with `in_this_process_too`.
    """
    with _this_process.lock:
        if in_this_process_too:
            _refuse_within_this_process(instruments, conflict)
        if instruments:
            _look_without_claiming(instruments, conflict)


def list_abandoned() -> list[Abandoned]:
    """All that programs have left on this computer, the oldest first. Nothing is claimed."""
    with _this_process.lock:
        return _look_without_claiming([], Identity.overlaps)


def _look_without_claiming(instruments: list[Identity], conflict: Conflict) -> list[Abandoned]:
    """As `_refuse_or_list_abandoned`, but a folder that cannot be used gives only a warning.

    Such a folder stops a claim, but must not stop a station from loading.
    """
    folder = rack_folder()
    if not folder.is_dir():
        return []
    try:
        with turn_in(folder):
            return _refuse_or_list_abandoned(folder, instruments, conflict)
    except OSError as error:
        _log.warning("it is unknown who is using the rack: %s", describe_error(error))
        return []


def strike_out(settled: Collection[Abandoned]) -> None:
    """Take settings out of the records of programs that have gone."""
    for each in settled:
        try:
            with turn_in(each.path.parent):
                if record := records.read_record(each.path):
                    record.put_back.pop(each.key, None)
                    if record.put_back:
                        records.write_record(each.path, record)
                    else:
                        records.remove_record(each.path)
        except OSError as error:  # it will merely be reported again
            _log.warning("the record %s is out of date: %s", each.path, error)


def _conflicts(
    wanted: Iterable[Identity], held: Collection[Identity], conflict: Conflict
) -> Iterator[Identity]:
    """The wanted instruments that are barred by any of the held ones."""
    return (own for own in wanted if any(conflict(own, other) for other in held))


def _refuse_within_this_process(instruments: list[Identity], conflict: Conflict) -> None:
    for claim in _this_process.claims:
        if any(_conflicts(instruments, claim.instruments, conflict)):
            refusal = claim.in_the_way()
            if refusal:
                raise AcquisitionError(refusal)


def _refuse_or_list_abandoned(
    folder: Path, instruments: list[Identity], conflict: Conflict
) -> list[Abandoned]:
    """Raise if another program has any of the instruments, and else list all that was abandoned.

    The caller must have its turn in the folder.
    """
    own_records = [claim.path for claim in _this_process.claims if claim.path]
    abandoned = []
    for path, record, is_held in records.survey(folder, own_records):
        holder = record.holder
        if not is_held:
            abandoned += [Abandoned(path, key, holder, way) for key, way in record.put_back.items()]
            continue
        taken = {each.name for each in _conflicts(instruments, record.instruments, conflict)}
        if taken:
            raise AcquisitionError(
                f"the rack is in use by {holder}, which has had {', '.join(sorted(taken))} since "
                f"{holder.local_time} for {holder.purpose}; wait for that to end, or stop it there"
            )
    return sorted(abandoned, key=lambda each: each.holder.since)
