"""A file for HDF5 to write through, whose copy on disk is always a whole, earlier state.

HDF5 updates its index in place and in no safe order, and cannot recover from a failed write. Here
new space is written at once, where no reader looks yet. Changes to old space are held until
`commit`, which orders them so that the file is valid after each one. It syncs between its stages,
so that the disk keeps that order through a power cut. A failed write is kept in memory too, and
HDF5 never learns of it.
"""

import contextlib
import io
import itertools
import os
import sys
import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from qcodes_parity._util.locks import LiveMark

_INDEX_NODE = b"TREE"
_TEXT_HEAP = b"GCOL"
# The name of the attribute that vouches for all the rest, as a header holds it.
_SAMPLE_COUNT = b"samples\0"
_OLDEST_SUPERBLOCK = b"\x89HDF\r\n\x1a\n\x00"
# Disk space claimed ahead, so that a run's last status can be written on a full disk.
_SPARE = 16 << 10
_MOST_CACHED = 128 << 20

Write = tuple[int, bytes]


class JournalledFile(io.RawIOBase):
    """Opens an HDF5 file of the oldest layout, in which all objects exist already.

    The file is never opened by name again, so it may be renamed, replaced or deleted meanwhile.
    """

    def __init__(self, path: Path) -> None:
        self._file = path.open("r+b", buffering=0)
        # Commits go on in the background, and need a position of their own.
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
        self._size = self._committed = self._headers_end = os.fstat(self.fileno()).st_size
        self._position = 0
        self._held: list[Write] = []
        self._committing: list[Write] = []
        self.error: OSError | None = None

    def fileno(self) -> int:
        return self._file.fileno()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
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
        if self._position < self._committed or not self._put_new(self._position, view):
            self._held.append((self._position, bytes(view)))
        self._position += len(view)
        self._size = max(self._size, self._position)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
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
        stages = self._take_stages(_SPARE)
        self._commit_began = time.monotonic()
        self._commit = self._committer.submit(self._apply, stages)

    def commit(self) -> None:
        """Make all that HDF5 has flushed the file's state on disk, or raise and keep the last."""
        self._apply(self._take_stages(_SPARE))
        if self.error:
            raise self.error

    def commit_last(self) -> None:
        """As `commit`, for a change of attributes, and giving back the space claimed ahead."""
        self._apply([[write] for stage in self._take_stages(0) for write in stage])
        if self.error:
            raise self.error
        self._file.truncate(self._size)
        os.fsync(self.fileno())

    def close(self) -> None:
        if not self.closed and hasattr(self, "_committer"):
            self._committer.shutdown()
            self._mark.remove()
            self._commit_file.close()
            self._file.close()
        super().close()

    def _take_stages(self, spare: int) -> list[list[Write]]:
        if self._commit is not None:
            self._commit.result()
        length = os.fstat(self.fileno()).st_size
        wanted = self._size + spare
        if wanted > length:
            self._put_new(length, memoryview(bytes(wanted - length)))
        if self.error:
            raise self.error
        # Of several writes to one place only the last may count, so each is read back as it is now.
        places = {(offset, len(data)) for offset, data in self._held}
        writes = [(offset, self.current(offset, size)) for offset, size in places]
        writes.sort(key=lambda write: (self._stage(write), -write[0]))
        self._committing, self._held, self._committed = writes, [], self._size
        return [list(stage) for _, stage in itertools.groupby(writes, self._stage)]

    def _stage(self, write: Write) -> tuple[int, int]:
        """The file's length, index nodes from the root down, data, shapes, the sample count."""
        offset, data = write
        if offset == 0:
            return 0, 0
        if data.startswith(_INDEX_NODE):
            return 1, -data[5]
        if offset >= self._headers_end or data.startswith(_TEXT_HEAP):
            return 2, 0
        return (4, 0) if _SAMPLE_COUNT in data else (3, 0)

    def _apply(self, stages: list[list[Write]]) -> None:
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
        """Or a long run would fill the computer's memory with pages that no one reads again."""
        length = self._committed - 2 * _MOST_CACHED
        if length > 0 and sys.platform == "linux":
            with contextlib.suppress(OSError):
                os.posix_fadvise(self.fileno(), _MOST_CACHED, length, os.POSIX_FADV_DONTNEED)

    def _put_new(self, offset: int, view: memoryview) -> bool:
        try:
            if not self.error:
                _write_all(self._file, offset, view)
        except OSError as error:
            self.error = error
        return not self.error


def _write_all(file: io.FileIO, offset: int, view: memoryview) -> None:
    file.seek(offset)
    while view:
        view = view[file.write(view) :]
