"""A file for HDF5 to write through, whose copy on disk is always a whole, earlier state.

HDF5 updates its index in place and in no safe order, and cannot recover from a failed write. So a
kill or a full disk could leave a file that does not open. Here HDF5's writes are of two kinds:

- A write to new space, beyond the end of the last commit, goes to the disk at once. Nothing in the
  file points there yet, so no reader can see it.
- A write to old space is held in memory until the next commit. That applies the held writes in the
  order of `_Stage`, in which the file is valid after each one. It syncs between the stages, so that
  the disk keeps that order through a power cut.

A write that fails is held in memory too. HDF5 reads back what it wrote, and never learns of the
failure, which is raised by the next commit instead.

The bytes that are recognised here are those of the HDF5 file format's oldest layout.
"""

import contextlib
import io
import itertools
import os
import sys
import time
from concurrent.futures import Future, ThreadPoolExecutor
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from qcodes_parity._util.locks import LiveMark

# How the parts of an HDF5 file begin: the superblock of version 0, a node of the B-tree that
# indexes a table's chunks, and a "global heap", in which texts are kept.
_OLDEST_SUPERBLOCK = b"\x89HDF\r\n\x1a\n\x00"
_INDEX_NODE = b"TREE"
_TEXT_HEAP = b"GCOL"
# The byte of an index node that holds its level in the tree. Leaves are at level 0.
_LEVEL_BYTE = 5
# The name of the attribute `samples`, as the root group's header holds it.
_SAMPLE_COUNT = b"samples\0"

# Disk space claimed ahead, so that a run's last status can be written on a full disk.
_SPARE_BYTES = 16 << 10
# So many bytes at each end of the file may stay in the operating system's page cache.
_BYTES_LEFT_CACHED = 128 << 20


class _Write(NamedTuple):
    offset: int
    data: bytes


class _Stage(IntEnum):
    """The order of a commit's writes."""

    # The superblock holds the file's length, beyond which a reader accepts no address.
    SUPERBLOCK = 0
    # Index nodes go from the root down. A node that has been split then loses half of its entries
    # only after its parent has come to point at the new node that took them.
    INDEX = 1
    # New rows within a chunk that was begun earlier, and texts.
    DATA = 2
    # The tables' headers hold their shapes, and so bring the new rows into view.
    HEADERS = 3
    # The attribute `samples` says how much of the run is there, and so vouches for all the rest.
    SAMPLE_COUNT = 4


class JournalledFile(io.RawIOBase):
    """Opens an HDF5 file of the oldest layout, in which all groups and datasets exist already.

    The file is never opened by name again, so it may be renamed, replaced or deleted meanwhile. One
    thread at a time may use this object. It has a thread of its own, "parity commits".

    Attributes:
        error: Why a write has failed, if one has. Nothing more is then written until `roll_back`.
    """

    def __init__(self, path: Path) -> None:
        self._file = path.open("r+b", buffering=0)
        # Commits go on in the background, and need a file position of their own.
        self._commit_file = path.open("r+b", buffering=0)
        self._mark = LiveMark(path)
        self._committer = ThreadPoolExecutor(1, "parity commits")
        is_one_file = os.path.sameopenfile(self._file.fileno(), self._commit_file.fileno())
        if not is_one_file or self._file.read(len(_OLDEST_SUPERBLOCK)) != _OLDEST_SUPERBLOCK:
            self.close()
            raise OSError(f"{path} is not the HDF5 file of the oldest layout that was just made")
        self._commit: Future[None] | None = None
        self._commit_began = 0.0
        self.roll_back()

    @property
    def size(self) -> int:
        """Bytes that HDF5 has asked for, committed or not."""
        return self._size

    @property
    def commit_age(self) -> float | None:
        """Seconds for which a commit has been on its way to the disk, if one is."""
        if self._commit is None or self._commit.done():
            return None
        return time.monotonic() - self._commit_began

    def roll_back(self) -> None:
        """Forget all that has not reached the disk, before HDF5 opens the file anew."""
        self._size = os.fstat(self.fileno()).st_size
        self._new_space_start = self._size
        self._headers_end = self._size  # all headers exist already, so none can lie beyond
        self._position = 0
        self._held: list[_Write] = []  # for the next commit
        self._committing: list[_Write] = []  # of the last commit, which may still be under way
        self.error: OSError | None = None

    def fileno(self) -> int:
        return self._file.fileno()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        """Read from the disk, with zeros beyond its end, and lay the held writes over that."""
        view = memoryview(buffer).cast("B")
        start = self._position
        self._file.seek(start)
        count = self._file.readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for offset, data in itertools.chain(self._committing, self._held):
            first = max(offset, start)
            last = min(offset + len(data), start + len(view))
            if first < last:
                view[first - start : last - start] = data[first - offset : last - offset]
        self._position += len(view)
        return len(view)

    def write(self, buffer: memoryview) -> int:  # type: ignore[override]
        view = memoryview(buffer).cast("B")
        is_new_space = self._position >= self._new_space_start
        is_written = is_new_space and self._write_new_space(self._position, view)
        if not is_written:
            self._held.append(_Write(self._position, bytes(view)))
        self._position += len(view)
        self._size = max(self._size, self._position)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        """Only note the size. `commit_last` cuts the file on the disk to it."""
        self._size = self._position if size is None else size
        return self._size

    def current(self, offset: int, size: int) -> bytes:
        """Bytes of the file as HDF5 has written them, whether they have reached the disk or not."""
        buffer = memoryview(bytearray(size))
        self.seek(offset)
        self.readinto(buffer)
        return bytes(buffer)

    def begin_commit(self) -> None:
        """As `commit`, but syncing in the background while new space goes on being written."""
        stages = self._take_stages(_SPARE_BYTES)
        self._commit_began = time.monotonic()
        self._commit = self._committer.submit(self._apply, stages)

    def commit(self) -> None:
        """Make all that HDF5 has flushed the file's state on disk, or raise and keep the last."""
        self._apply(self._take_stages(_SPARE_BYTES))
        if self.error:
            raise self.error

    def commit_last(self) -> None:
        """Commit a change of attributes, and give back the space that was claimed ahead.

        A header that gets a new attribute may be written in several pieces, within one stage. So
        here every write is synced by itself.
        """
        stages = self._take_stages(spare_bytes=0)
        self._apply([[write] for stage in stages for write in stage])
        if self.error:
            raise self.error
        self._file.truncate(self._size)
        os.fsync(self.fileno())

    def close(self) -> None:
        # Python also closes an object whose `__init__` failed before it had opened everything.
        if not self.closed and hasattr(self, "_committer"):
            self._committer.shutdown()
            self._mark.remove()
            self._commit_file.close()
            self._file.close()
        super().close()

    def _take_stages(self, spare_bytes: int) -> list[list[_Write]]:
        """Wait for the last commit, and sort the held writes into the stages of the next."""
        if self._commit is not None:
            self._commit.result()

        # The file must be as long as its superblock is about to say.
        length = os.fstat(self.fileno()).st_size
        wanted = self._size + spare_bytes
        if wanted > length:
            self._write_new_space(length, memoryview(bytes(wanted - length)))
        if self.error:
            raise self.error

        # Of several writes to one place only the last may count, so each is read back as it is now.
        places = {(write.offset, len(write.data)) for write in self._held}
        writes = [_Write(offset, self.current(offset, size)) for offset, size in places]
        writes.sort(key=lambda write: (self._rank(write), -write.offset))
        self._committing = writes
        self._held = []
        self._new_space_start = self._size
        return [list(stage) for _, stage in itertools.groupby(writes, self._rank)]

    def _rank(self, write: _Write) -> tuple[_Stage, int]:
        """A write's place in a commit. Each level of the index is a stage of its own."""
        if write.offset == 0:
            return _Stage.SUPERBLOCK, 0
        if write.data.startswith(_INDEX_NODE):
            return _Stage.INDEX, -write.data[_LEVEL_BYTE]
        if write.offset >= self._headers_end or write.data.startswith(_TEXT_HEAP):
            return _Stage.DATA, 0
        if _SAMPLE_COUNT in write.data:
            return _Stage.SAMPLE_COUNT, 0
        return _Stage.HEADERS, 0

    def _apply(self, stages: list[list[_Write]]) -> None:
        """Write the stages to the disk. The first sync is for the new space that they point to."""
        try:
            for stage in stages:
                os.fsync(self._commit_file.fileno())
                for offset, data in stage:
                    _write_all(self._commit_file, offset, memoryview(data))
            os.fsync(self._commit_file.fileno())
        except OSError as error:
            self.error = error
        self._free_cache()

    def _free_cache(self) -> None:
        """Drop the file's middle from the page cache, which a long run would otherwise fill."""
        length = self._new_space_start - 2 * _BYTES_LEFT_CACHED
        if length > 0 and sys.platform == "linux":
            with contextlib.suppress(OSError):
                os.posix_fadvise(self.fileno(), _BYTES_LEFT_CACHED, length, os.POSIX_FADV_DONTNEED)

    def _write_new_space(self, offset: int, view: memoryview) -> bool:
        """Write straight to the disk, unless that has failed before. Returns whether it worked."""
        try:
            if not self.error:
                _write_all(self._file, offset, view)
        except OSError as error:
            self.error = error
        return not self.error


def _write_all(file: io.FileIO, offset: int, view: memoryview) -> None:
    file.seek(offset)
    while view:  # an unbuffered write may take only a part
        written = file.write(view)
        view = view[written:]
