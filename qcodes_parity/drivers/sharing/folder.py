"""The folder, common to all users of this computer, in which programs say what they hold.

Its locks are the operating system's. They end with their process, however that dies, and a forked
child does not inherit them. A file's mere existence never locks anything.
"""

import contextlib
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from qcodes_parity._util.files import as_path

# The environment variable that names another folder.
VARIABLE = "QCODES_PARITY_RACK_FOLDER"
# Programs take their turn for milliseconds, so one that takes this many seconds has been suspended.
_LONGEST_TURN = 10.0
_RETRY_PAUSE = 0.002  # seconds between tries for a turn
# Windows' fixed identifier of the group "Users", whose name depends on the language.
_ALL_WINDOWS_USERS = "*S-1-5-32-545"

if sys.platform == "win32":
    import msvcrt

    _ACCESS_TO_LOCK = os.O_RDONLY  # which every user has, even if the folder is not opened to all

    def _try_to_lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

    def _unlock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)

    def _usual_folder() -> Path:
        return Path(os.environ.get("PROGRAMDATA", "C:/ProgramData"), "qcodes-parity")

    def _open_to_all_users(folder: Path) -> None:
        # M lets them modify, and (OI)(CI) passes that on to the files and folders within.
        grant = ["icacls", str(folder), "/grant", f"{_ALL_WINDOWS_USERS}:(OI)(CI)M"]
        subprocess.run(grant, stdin=subprocess.DEVNULL, capture_output=True, check=False)

else:
    import fcntl

    _ACCESS_TO_LOCK = os.O_RDWR

    def _try_to_lock(descriptor: int) -> None:
        # Unlike flock, this belongs to the process. So the process must never open one of its own
        # locked files a second time: closing that would end the lock.
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _unlock(descriptor: int) -> None:
        fcntl.lockf(descriptor, fcntl.LOCK_UN)

    def _usual_folder() -> Path:
        return Path("/var/tmp/qcodes-parity")  # unlike /tmp, it outlasts a restart

    def _open_to_all_users(folder: Path) -> None:
        folder.chmod(0o777)


class _Turns:
    """The operating system's lock keeps only processes apart, so threads need a lock as well."""

    among_threads = threading.Lock()


def _renew_in_forked_child() -> None:
    _Turns.among_threads = threading.Lock()  # the thread that held it does not exist here


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_in_forked_child)


def rack_folder() -> Path:
    chosen = os.environ.get(VARIABLE)
    return as_path(chosen).absolute() if chosen else _usual_folder()


@contextlib.contextmanager
def turn_in(folder: Path) -> Iterator[None]:
    """Take a turn: the sole use of the folder, which is made if need be.

    Records are read and written only during a turn.
    """
    try:
        with _Turns.among_threads:
            _make(folder)
            descriptor = _wait_for_lock(folder / "turn.lock")
            try:
                yield
            finally:
                unlock(descriptor)
    except OSError as error:
        error.add_note(
            f"programs record in {folder} which instruments they are using; make that writable, "
            f"or set {VARIABLE} to another folder for all users of this computer"
        )
        raise


def lock(path: Path) -> int | None:
    """Lock a file, and return the descriptor for `unlock`; None if another process has the lock."""
    if not path.exists():
        with contextlib.suppress(FileExistsError):
            path.touch(exist_ok=False)
            path.chmod(0o666)  # whatever this user's umask, others must be able to try the lock
    descriptor = os.open(path, _ACCESS_TO_LOCK)
    try:
        _try_to_lock(descriptor)
    except OSError as error:
        os.close(descriptor)
        if isinstance(error, BlockingIOError | PermissionError):
            return None
        raise
    return descriptor


def unlock(descriptor: int) -> None:
    try:
        _unlock(descriptor)  # Windows may take its time over a lock that is merely closed
    finally:
        os.close(descriptor)


def is_locked_by_another_process(path: Path) -> bool:
    if not path.exists():
        return False
    try:
        descriptor = lock(path)
    except PermissionError:  # its program died while making it, or Windows is removing it
        return False
    if descriptor is not None:
        unlock(descriptor)
    return descriptor is None


def _make(folder: Path) -> None:
    if not folder.is_dir():
        folder.mkdir(parents=True, exist_ok=True)
        with contextlib.suppress(OSError):  # another user has just made it
            _open_to_all_users(folder)


def _wait_for_lock(path: Path) -> int:
    deadline = time.monotonic() + _LONGEST_TURN
    while (descriptor := lock(path)) is None:
        if time.monotonic() > deadline:
            raise TimeoutError(f"another program keeps {path} locked; is it suspended?")
        time.sleep(_RETRY_PAUSE)
    return descriptor
