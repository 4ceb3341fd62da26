"""What a program writes down while it holds instruments: who it is, and what it must put back.

A record is a JSON file with a lock file beside it. While that is locked, the record keeps other
programs out. If it is found unlocked, its program has gone, and it tells what was left.
"""

import contextlib
import getpass
import logging
import os
import sys
from collections.abc import Collection, Iterator
from datetime import UTC, datetime
from pathlib import Path

import pydantic

from qcodes_parity._util.files import write_text
from qcodes_parity.drivers.sharing.folder import is_locked_by_another_process
from qcodes_parity.drivers.sharing.identity import Identity

# In characters. The command line is quoted in messages, which a longer one would swamp.
_LONGEST_COMMAND_LINE = 160

_log = logging.getLogger(__name__)


class Holder(pydantic.BaseModel, frozen=True):
    """The program that has a claim, as it is described to whoever is kept out."""

    program: str
    user: str
    process: int
    purpose: str
    since: pydantic.AwareDatetime

    @classmethod
    def this_program(cls, purpose: str) -> "Holder":
        return cls(
            program=_program(),
            user=_user(),
            process=os.getpid(),
            purpose=purpose,
            since=datetime.now(UTC),
        )

    def __str__(self) -> str:
        return f"`{self.program}` (user {self.user}, process {self.process})"

    @property
    def local_time(self) -> str:
        return self.since.astimezone().strftime("%Y-%m-%d %H:%M:%S")


class WayBack(pydantic.BaseModel, frozen=True):
    """The value to which one setting is to be put back.

    Attributes:
        instrument: The source.
        parameter: The path of its parameter within it.
        scaling: Any scales and offsets between that parameter and `value`.
        value: In the readout's own units; 0 for a pump that is to be off.
        unit: The unit of `value`.
    """

    instrument: Identity
    parameter: str
    scaling: str
    value: float
    unit: str


class Record(pydantic.BaseModel):
    """The contents of one record's file.

    Unknown keys are ignored, so that the records of a later release can still be read and obeyed.
    """

    format_version: int = 1
    holder: Holder
    instruments: list[Identity]
    put_back: dict[str, WayBack] = {}


def lock_file(path: Path) -> Path:
    return path.with_suffix(".lock")


def write_record(path: Path, record: Record) -> None:
    """Write or replace a record. The caller must have its turn in the folder."""
    text = record.model_dump_json(indent=1)
    # Only what is to be put back must outlast a power cut, so a new, empty record is not synced.
    if record.put_back or path.exists():
        write_text(path, text, overwrite=True)
    else:
        path.write_text(text, encoding="utf-8")
    with contextlib.suppress(OSError):
        path.chmod(0o666)  # whatever this user's umask, others must be able to read it


def read_record(path: Path) -> Record | None:
    """The record in this file; None if that is missing or unreadable."""
    try:
        return Record.model_validate_json(path.read_bytes())
    except (OSError, pydantic.ValidationError):
        return None


def remove_record(path: Path) -> None:
    for each in (path, lock_file(path)):
        with contextlib.suppress(OSError):  # a file that stays does no harm once unlocked
            each.unlink()


def survey(folder: Path, own: Collection[Path]) -> Iterator[tuple[Path, Record, bool]]:
    """Yield the path of each other program's record, the record, and whether it is still held.

    The caller must have its turn in the folder. Its `own` records are passed over, since trying
    their locks would release them. The records of programs that have gone and left nothing to put
    back are removed on the way.
    """
    paths = {each.with_suffix(".json") for each in folder.glob("claim-*")}
    for path in sorted(paths - set(own)):
        is_held = is_locked_by_another_process(lock_file(path))
        record = read_record(path)
        if record is not None and (is_held or record.put_back):
            yield path, record, is_held
        elif record is None and path.exists() and (is_held or path.stat().st_size):
            _log.warning("%s cannot be read, so what its program holds or left is unknown", path)
        elif not is_held:
            remove_record(path)


def _program() -> str:
    """This program as its user would know it: a notebook's name, or else the command line."""
    if "ipykernel" in Path(sys.argv[0] if sys.argv else "").name:
        return f"Jupyter notebook {os.environ.get('JPY_SESSION_NAME', '')}".strip()
    script, *arguments = sys.argv or [""]
    name = Path(script).parent.name if Path(script).name == "__main__.py" else Path(script).name
    if name in ("", "-", "-c"):
        name = "python"
    line = " ".join([name, *arguments])[:_LONGEST_COMMAND_LINE]
    return line.encode(errors="replace").decode()  # a file's name need not be valid Unicode


def _user() -> str:
    try:
        return getpass.getuser()
    except (OSError, KeyError, ImportError):  # an account with no name, as in some containers
        return "unknown"
