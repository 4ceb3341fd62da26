"""A file for HDF5 to write through, whose copy on disk is always a whole, earlier state.

HDF5 updates its index in place and in no safe order, and cannot recover from a failed write. Here
new space is written at once, where no reader looks yet. Changes to old space are held until
`commit`, which orders them so that the file is valid after each one. A failed write is kept in
memory too, and HDF5 never learns of it.
"""

import io
import os
from pathlib import Path

_INDEX_NODE, _TEXT_HEAP = b"TREE", b"GCOL"
# Disk space claimed ahead, so that a run's last status can be written on a full disk.
_SPARE = 16 << 10


class JournalledFile(io.RawIOBase):
    """Opens an HDF5 file of the default, oldest format in which all objects exist already."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("r+b", buffering=0)
        self._size = self._committed = self._headers_end = path.stat().st_size
        self._position = 0
        self._held: list[tuple[int, bytes]] = []
        self.error: OSError | None = None

    @property
    def uncommitted(self) -> int:
        """Bytes of new space since the last commit."""
        return self._size - self._committed

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        view, start = memoryview(buffer).cast("B"), self._position
        self._file.seek(start)
        count = self._file.readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for offset, data in self._held:
            first, last = max(offset, start), min(offset + len(data), start + len(view))
            if first < last:
                view[first - start : last - start] = data[first - offset : last - offset]
        self._position += len(view)
        return len(view)

    def write(self, buffer: memoryview) -> int:  # type: ignore[override]
        view = memoryview(buffer).cast("B")
        if self._position < self._committed or not self._put(self._position, view):
            self._held.append((self._position, bytes(view)))
        self._position += len(view)
        self._size = max(self._size, self._position)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        return self._size

    def commit(self, *, last: bool = False) -> None:
        """Make all that HDF5 has flushed the file's state on disk, or raise and keep the last."""
        length, wanted = os.fstat(self._file.fileno()).st_size, self._size + (not last) * _SPARE
        if wanted > length:
            self._put(length, memoryview(bytes(wanted - length)))
        # Of several writes to one place only the last may count, so each is read back as it is now.
        places = {(offset, len(data)) for offset, data in self._held}
        writes = [(offset, self._current(offset, size)) for offset, size in places]
        for offset, data in sorted(writes, key=self._order):
            self._put(offset, memoryview(data))
        if self.error:
            raise self.error
        self._held, self._committed = [], self._size
        if last:
            self._file.truncate(self._size)
            os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()
        super().close()

    def _order(self, write: tuple[int, bytes]) -> tuple[int, int]:
        """The file's length, index nodes from the root down, data, then shapes and attributes."""
        offset, data = write
        if offset == 0:
            return 0, 0
        if data.startswith(_INDEX_NODE):
            return 1, -data[5]
        return 2 + (offset < self._headers_end and not data.startswith(_TEXT_HEAP)), -offset

    def _current(self, offset: int, size: int) -> bytes:
        buffer = memoryview(bytearray(size))
        self.seek(offset)
        self.readinto(buffer)
        return bytes(buffer)

    def _put(self, offset: int, view: memoryview) -> bool:
        try:
            self._file.seek(offset)
            while view and not self.error:
                view = view[self._file.write(view) :]
        except OSError as error:
            self.error = error
        return not self.error
