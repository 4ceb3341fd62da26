"""Marking a file as being written, so that no other process replaces it.

The mark is a lock, which goes with the file when that is renamed and ends with a killed process.
It lies on one byte far past the end, and so hinders no read or write. On Windows it also turns away
a plain HDF5 reader, whose own lock would block the writer.

On Windows and on network shares, the lock of an HDF5 reader covers every byte, ours included. Such
a lock is told from the mark by its extent.
"""

import contextlib
import os
import struct
import sys
import weakref
from pathlib import Path

# The byte that is locked. At 8 TiB it lies beyond the end of any run.
_FAR_BYTE = 1 << 43

# Each operating system has its own `_lock`, `_unlock` and `_is_marked`.
if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int, byte: int = _FAR_BYTE) -> None:
        os.lseek(descriptor, byte, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

    def _unlock(descriptor: int, byte: int = _FAR_BYTE) -> None:
        os.lseek(descriptor, byte, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)

    def _is_taken(descriptor: int, byte: int) -> bool:
        try:
            _lock(descriptor, byte)
        except PermissionError:
            return True
        _unlock(descriptor, byte)
        return False

    def _is_marked(descriptor: int) -> bool:
        # The mark covers the far byte alone, while a reader's lock covers the next byte too. The
        # far byte is tried again, since a reader may close the file between the first two tries.
        return (
            _is_taken(descriptor, _FAR_BYTE)
            and not _is_taken(descriptor, _FAR_BYTE + 1)
            and _is_taken(descriptor, _FAR_BYTE)
        )

elif sys.platform == "linux":
    import fcntl

    # These are "open file description" locks (see `man fcntl`). Unlike flock, they do not clash
    # with the locks that HDF5's readers take. Unlike lockf, they are not lost when another part of
    # this process closes the same file.

    # C's `struct flock`: the kind of lock, whence, start, length and process id, with padding.
    _FLOCK_STRUCT = "hhqqi4x"

    def _ask(descriptor: int, command: int, kind: int) -> tuple[int, ...]:
        request = struct.pack(_FLOCK_STRUCT, kind, os.SEEK_SET, _FAR_BYTE, 1, 0)
        return struct.unpack(_FLOCK_STRUCT, fcntl.fcntl(descriptor, command, request))

    def _lock(descriptor: int) -> None:
        _ask(descriptor, fcntl.F_OFD_SETLK, fcntl.F_RDLCK)

    def _unlock(descriptor: int) -> None:
        _ask(descriptor, fcntl.F_OFD_SETLK, fcntl.F_UNLCK)

    def _is_marked(descriptor: int) -> bool:
        kind, _, first_byte, _, _ = _ask(descriptor, fcntl.F_OFD_GETLK, fcntl.F_WRLCK)
        return kind != fcntl.F_UNLCK and first_byte == _FAR_BYTE

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)

    def _unlock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_UN)

    def _is_marked(descriptor: int) -> bool:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        return False


class LiveMark:
    """Marks a file as being written, until `remove` is called or this process ends."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("rb", buffering=0)
        _marks.add(self)
        with contextlib.suppress(OSError):  # a file system without locks can still hold a run
            _lock(self._file.fileno())

    def remove(self) -> None:
        if not self._file.closed:
            # Closing is not enough while a child that was just forked still shares the lock.
            with contextlib.suppress(OSError):
                _unlock(self._file.fileno())
            self._file.close()

    def leave_to_parent(self) -> None:
        """Give up a forked child's share in the lock, which would outlast a killed parent."""
        self._file.close()


# This process's marks, which a forked child must let go of.
_marks: weakref.WeakSet[LiveMark] = weakref.WeakSet()


def _leave_marks_to_parent() -> None:
    for mark in _marks:
        mark.leave_to_parent()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_leave_marks_to_parent)


def is_live(path: Path) -> bool:
    """Whether a run is writing this file. On a file system without locks, that is never known."""
    try:
        with path.open("rb", buffering=0) as file:
            return _is_marked(file.fileno())
    except OSError:
        return False
