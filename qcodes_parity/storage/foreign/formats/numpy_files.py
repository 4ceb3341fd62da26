"""numpy's .npy and .npz files, read piece by piece."""

import math
import shutil
import tempfile
import weakref
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
import xarray as xr
from numpy.lib import format as npy
from numpy.typing import NDArray

from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.contents import Contents, path_in
from qcodes_parity.storage.foreign.formats.labelled import assembled, on_disk, refuse_too_many

# The most room that a member of an .npz file may take in the folder of scratch files.
MAX_UNPACKED_BYTES = 64 << 30


@dataclass(frozen=True)
class _Header:
    """What an .npy file says of its array, whose values begin `offset` bytes into the file."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    order: Literal["C", "F"]
    offset: int

    @property
    def file_size(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize


def read_npy(path: Path) -> Contents:
    with path.open("rb") as file:
        header = _read_header(file, path)
    if header.dtype.hasobject:
        raise FileFormatError(f"{path} holds pickled objects, which are never loaded")
    if path.stat().st_size < header.file_size:
        raise FileFormatError(
            f"{path} is truncated: it should hold an array of shape {header.shape}"
        )
    return assembled(_mapped("", lambda: path, header))


def read_npz(path: Path) -> Contents:
    by_member: dict[str, dict[str, xr.Variable]] = {}
    try:
        with zipfile.ZipFile(path) as archive:
            members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
            refuse_too_many(members, path)
            for member in members:
                with archive.open(member) as file:
                    header = _read_header(file, path)
                if not header.dtype.hasobject and member.file_size >= header.file_size:
                    name = member.filename.removesuffix(".npy")
                    by_member[name] = _mapped(name, _Unpacked(path, member).locate, header)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise FileFormatError(f"{path} is truncated or damaged: {error}") from None
    if not by_member:
        raise FileFormatError(f"{path} holds no plain arrays; pickled objects are never loaded")
    return assembled(_with_distinct_paths(by_member))


def _with_distinct_paths(by_member: dict[str, dict[str, xr.Variable]]) -> dict[str, xr.Variable]:
    """The arrays of all members. Fields go by "member/field" where their names would clash.

    Quantum Machines' results, for one, are structured arrays that all have the field "value".
    """
    counts = Counter(name for arrays in by_member.values() for name in arrays)
    variables = {}
    for member, arrays in by_member.items():
        has_clash = list(arrays) != [member] and any(counts[name] > 1 for name in arrays)
        for name, variable in arrays.items():
            if has_clash:  # a lone field is simply the member
                name = member if len(arrays) == 1 else path_in(member, name)
            variables[name] = variable
    return variables


def _read_header(file: IO[bytes], path: Path) -> _Header:
    try:
        version = npy.read_magic(file)
        if version[0] > 3:
            raise ValueError(f"its format version {version[0]} is newer than numpy reads")
        read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
        shape, is_fortran, dtype = read(file)
    except Exception as error:  # the header is Python syntax, so damage raises all kinds
        raise FileFormatError(f"{path} is truncated or damaged: {error}") from None
    return _Header(shape, dtype, "F" if is_fortran else "C", file.tell())


def _mapped(name: str, locate: Callable[[], Path], header: _Header) -> dict[str, xr.Variable]:
    """The array, or each field of a structured array, by name. `locate` gives its .npy file."""
    shape = header.shape

    def variable(field: str | None) -> xr.Variable:
        dtype = header.dtype[field] if field else header.dtype

        def read(index: tuple[slice, ...]) -> NDArray[Any]:
            if header.file_size == header.offset:  # an empty array cannot be mapped
                return np.zeros(shape, dtype)[index]
            # Mapped anew for each piece, or every page once touched would stay resident.
            mapped = np.memmap(
                locate(), header.dtype, "r", header.offset, shape or (1,), header.order
            ).reshape(shape, order=header.order)
            return np.array((mapped[field] if field else mapped)[index])

        return on_disk(shape, dtype, read)

    if header.dtype.names:
        return {field: variable(field) for field in header.dtype.names}
    return {name: variable(None)}


class _Unpacked:
    """A member of an archive, copied to a scratch file on first use; that also checks its CRC."""

    def __init__(self, path: Path, member: zipfile.ZipInfo) -> None:
        self._path = path
        self._member = member
        self._copy: Path | None = None

    def locate(self) -> Path:
        """The path of the scratch file."""
        if self._copy is None:
            room = min(MAX_UNPACKED_BYTES, shutil.disk_usage(tempfile.gettempdir()).free)
            if self._member.file_size > room:
                raise FileFormatError(f"{self._path} unpacks to over the limit of {room >> 30} GB")
            folder = Path(tempfile.mkdtemp())
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            try:
                with (
                    zipfile.ZipFile(self._path) as archive,
                    archive.open(self._member) as member,
                    (folder / "array").open("wb") as copy,
                ):
                    shutil.copyfileobj(member, copy)
            except (zipfile.BadZipFile, zlib.error, EOFError) as error:
                raise FileFormatError(f"{self._path} is damaged: {error}") from None
            self._copy = folder / "array"
        return self._copy
