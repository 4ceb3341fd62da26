"""Marking a file as being written, so that no other process replaces it.

The mark is a lock, which goes with the file when that is renamed and ends with a killed process.
It lies on one byte far past the end, and so hinders no read or write. On Windows it also turns away
a plain HDF5 reader, whose own lock would block the writer.
"""

import contextlib
import os
import struct
import sys
from pathlib import Path
from typing import IO

_FAR_BYTE = 1 << 43

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        os.lseek(descriptor, _FAR_BYTE, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

    def _is_locked(descriptor: int) -> bool:
        try:
            _lock(descriptor)
        except PermissionError:
            return True
        msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)
        return False

elif sys.platform == "linux":
    import fcntl

    # Unlike flock, this is not what HDF5's readers take; unlike lockf, it outlasts their closing.
    _FLOCK_STRUCT = "hhqqi4x"

    def _ask(descriptor: int, command: int, kind: int) -> int:
        request = struct.pack(_FLOCK_STRUCT, kind, os.SEEK_SET, _FAR_BYTE, 1, 0)
        return struct.unpack(_FLOCK_STRUCT, fcntl.fcntl(descriptor, command, request))[0]

    def _lock(descriptor: int) -> None:
        _ask(descriptor, fcntl.F_OFD_SETLK, fcntl.F_RDLCK)

    def _is_locked(descriptor: int) -> bool:
        return _ask(descriptor, fcntl.F_OFD_GETLK, fcntl.F_WRLCK) != fcntl.F_UNLCK

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)

    def _is_locked(descriptor: int) -> bool:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        return False


def mark_live(file: IO[bytes]) -> None:
    """The mark lasts until `file` is closed."""
    with contextlib.suppress(OSError):  # a file system without locks can still hold a run
        _lock(file.fileno())


def is_live(path: Path) -> bool:
    try:
        with path.open("rb", buffering=0) as file:
            return _is_locked(file.fileno())
    except OSError:
        return False
