"""Writing users' files safely.

A file is first written under a hidden scratch name in the same folder, and is renamed when it is
complete. So it is there whole or not at all. It replaces another file only if the user asked for
that, and never one that a run is still writing.
"""

import itertools
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from numbers import Integral
from pathlib import Path

from qcodes_parity._util.interrupts import interrupts_deferred
from qcodes_parity._util.locks import is_live
from qcodes_parity.errors import FileFormatError

PathLike = str | os.PathLike[str]

# Seconds to wait before each further try at renaming. On Windows, a virus scanner or an indexer
# holds a new file for a moment.
_RENAME_PAUSES = (0.05, 0.2, 0.5)
# The size of the trial file of `check_target`. It is less than any run or results file, yet enough
# to meet a full disk or a used-up quota.
_TRIAL_BYTES = 64 << 10


def as_path(path: PathLike) -> Path:
    """Every path that a user gives goes through this, so that `~` is their home."""
    given = Path(path)
    if not given.parts or not given.parts[0].startswith("~"):
        return given
    first, *rest = given.parts
    # Unlike Path.expanduser, this does not raise for a user who is unknown.
    home = Path(os.path.expanduser(first))  # noqa: PTH111
    # Windows takes any "~name" for another user's home, even a file such as "~$table.xlsx".
    is_home = first == "~" or home.is_dir()
    return home.joinpath(*rest) if is_home else given


def check_target(path: Path, overwrite: bool) -> None:
    """Raise now if `path` cannot be written later.

    A trial file goes through every step of a real one: it is written, synced and renamed.
    """
    _check_name(path, overwrite)
    trial = scratch_beside(path)
    renamed = scratch_beside(path)
    try:
        trial.write_bytes(bytes(_TRIAL_BYTES))
        publish(trial, renamed, overwrite=False)
    except OSError as error:
        raise OSError(error.errno, f"{path} cannot be written: {error.strerror or error}") from None
    finally:
        for leftover in (trial, renamed):
            with suppress(OSError):
                leftover.unlink()


@contextmanager
def new_file(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch name to write to, which takes the place of `path` in one step."""
    _check_name(path, overwrite)
    scratch = scratch_beside(path)
    try:
        yield scratch
        _sync(scratch)
    except BaseException:
        with suppress(OSError):  # the first error says more
            scratch.unlink()
        raise
    with interrupts_deferred():
        try:
            _rename(scratch, path, overwrite)
        except OSError as error:
            kept = keep_beside(scratch, path)
            if kept.exists():  # which it does not if the whole folder has gone
                note_kept(error, path, kept)
            raise


def note_kept(error: OSError, path: Path, kept: Path) -> None:
    """Add a note to `error`: the file that could not be named `path` is safe under `kept`."""
    error.add_note(f"what was meant for {path} is kept as {kept}")
    vars(error)["kept_as"] = kept


def kept_as(error: OSError) -> Path | None:
    """The place that `note_kept` has given for this error, if any."""
    return vars(error).get("kept_as")


def publish(scratch: Path, path: Path, overwrite: bool) -> None:
    """Give a finished scratch file its name, or raise and leave both files as they are."""
    _sync(scratch)
    _rename(scratch, path, overwrite)


def keep_beside(scratch: Path, path: Path) -> Path:
    """Rename a scratch file that could not become `path` to "name-new", and return where it is.

    If that fails too, the file keeps its scratch name.
    """
    try:
        other = unused(path.with_stem(f"{path.stem}-new"))
        _rename(scratch, other, overwrite=False)
    except OSError:
        return scratch
    return other


def find_again(descriptor: int, path: Path) -> Path:
    """The present path of an open file that was called `path`, and may have been moved since.

    If the file has been deleted, its content is copied to "name-rescued", and that is returned.
    """
    identity = os.fstat(descriptor)
    candidates = [path]
    with suppress(OSError):  # Linux knows; on Windows an open file cannot be moved at all
        candidates.append(Path(f"/proc/self/fd/{descriptor}").readlink())
    for candidate in itertools.chain(candidates, path.parent.glob("*")):
        with suppress(OSError):
            if os.path.samestat(identity, candidate.stat()):
                return candidate
    path.parent.mkdir(parents=True, exist_ok=True)
    copy = unused(path.with_stem(f"{path.stem}-rescued"))
    with (
        os.fdopen(os.dup(descriptor), "rb") as source,
        new_file(copy, overwrite=False) as scratch,
    ):
        source.seek(0)
        with scratch.open("xb") as target:
            shutil.copyfileobj(source, target)
    return copy


def write_text(path: Path, text: str, overwrite: bool) -> None:
    with new_file(path, overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8")


def require_version(where: object, found: object, newest: int) -> None:
    """Refuse the file `where` unless its format version, `found`, is from 1 to `newest`."""
    if not isinstance(found, Integral) or int(found) < 1:
        raise FileFormatError(f"{where} has no valid format version")
    if int(found) > newest:
        raise FileFormatError(
            f"{where} has format version {found}, newer than this release reads ({newest}); "
            "upgrade qcodes-parity"
        )


def unused(path: Path) -> Path:
    """`path`, or the first of name-2, name-3, ... that does not exist."""
    candidate = path
    number = 1
    while candidate.exists():
        number += 1
        candidate = path.with_stem(f"{path.stem}-{number}")
    return candidate


def scratch_beside(path: Path) -> Path:
    """A hidden, random name in the same folder, since a rename is atomic only within one disk."""
    return path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}{path.suffix}")


def _check_name(path: Path, overwrite: bool) -> None:
    """Raise if no file may be saved under this name."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give a file name")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder {path.parent} does not exist")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; choose another name, or ask to overwrite it")
    if is_live(path):
        raise FileExistsError(f"{path} is in use by a run that is still going; choose another name")


def _sync(path: Path) -> None:
    """Wait until the file's content is on the disk."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def _rename(scratch: Path, path: Path, overwrite: bool) -> None:
    for pause in (*_RENAME_PAUSES, None):
        _check_name(path, overwrite)
        try:
            _rename_once(scratch, path, overwrite)
            break
        except PermissionError:
            if pause is None:
                raise
            time.sleep(pause)
    _sync_folder(path.parent)


def _sync_folder(folder: Path) -> None:
    """Make a new name in the folder outlast a power cut. Windows has no such call."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _rename_once(scratch: Path, path: Path, overwrite: bool) -> None:
    if overwrite:
        scratch.replace(path)
        return
    try:
        os.link(scratch, path)  # unlike a rename, fails if the name was taken meanwhile
    except OSError:
        _check_name(path, overwrite)
        scratch.rename(path)  # a file system without hard links
    else:
        with suppress(OSError):
            scratch.unlink()
