"""The named arrays in .npy, .npz, HDF5, netCDF, MATLAB and QCoDeS files, read piece by piece."""

import math
import shutil
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import h5py
import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage._hdf5 import open_hdf5, text
from qcodes_parity.storage.foreign.labels import Label
from qcodes_parity.storage.foreign.settings import names_a_step

if TYPE_CHECKING:
    from qcodes.dataset import DataSetProtocol

MAX_UNPACKED_BYTES = 64 << 30
MAX_WHOLE_BYTES = 4 << 30  # for the formats that cannot be read in pieces
MAX_ARRAYS = 10_000
Index = tuple[slice, ...]


@dataclass(frozen=True)
class Source:
    """An array on disk. `read` takes one slice for each axis.

    Attributes:
        title: A longer name, if the file has one.
        axes: What its axes are, if the format says.
        step: Between its samples, with the `start`, if the format keeps them with the array.
    """

    shape: tuple[int, ...]
    read: Callable[[Index], NDArray[Any]]
    unit: str = ""
    title: str = ""
    axes: tuple[str, ...] = ()
    start: float = 0.0
    step: float | None = None

    def label(self, name: str) -> Label:
        own = Label.parse(name.rsplit("/")[-1], self.unit)
        return replace(own, words=own.words + Label.parse(self.title).words)

    def whole(self) -> NDArray[Any]:
        return self.read((slice(None),) * len(self.shape))

    def squeezed(self) -> "Source":
        kept = [axis for axis, size in enumerate(self.shape) if size != 1]

        def read(index: Index) -> NDArray[Any]:
            slices = dict(zip(kept, index, strict=True))
            part = self.read(
                tuple(slices.get(axis, slice(None)) for axis in range(len(self.shape)))
            )
            return part.reshape([part.shape[axis] for axis in kept])

        axes = tuple(self.axes[axis] for axis in kept) if self.axes else ()
        return replace(self, shape=tuple(self.shape[axis] for axis in kept), read=read, axes=axes)

    def with_one_shot_axis(self, axes: Sequence[str]) -> "Source":
        """Its several axes of shots as one, which comes first. The last of them runs fastest."""
        shot_axes = [k for k, axis in enumerate(axes) if axis == "shot"]
        others = [k for k, axis in enumerate(axes) if axis != "shot"]
        sizes = [self.shape[k] for k in shot_axes]

        def read(index: Index) -> NDArray[Any]:
            (shot, stop, _), parts = index[0].indices(math.prod(sizes)), []
            while shot < stop:
                *outer, first = map(int, np.unravel_index(shot, sizes))
                count = min(sizes[-1] - first, stop - shot)
                spans = [*(slice(n, n + 1) for n in outer), slice(first, first + count), *index[1:]]
                slices = dict(zip(shot_axes + others, spans, strict=True))
                part = self.read(tuple(slices[k] for k in range(len(axes)))).transpose(
                    shot_axes + others
                )
                parts.append(part.reshape(count, *part.shape[len(sizes) :]))
                shot += count
            return np.concatenate(parts)

        return replace(self, shape=(math.prod(sizes), *(self.shape[k] for k in others)), read=read)


def in_memory(values: NDArray[Any], unit: str = "") -> Source:
    return Source(values.shape, values.__getitem__, unit)


def from_npy(path: Path) -> dict[str, Source]:
    with path.open("rb") as file:
        shape, dtype, order = _npy_header(file, path)
        offset = file.tell()
    if dtype.hasobject:
        raise FileFormatError(f"{path} holds pickled objects, which are never loaded")
    if path.stat().st_size < offset + math.prod(shape) * dtype.itemsize:
        raise FileFormatError(f"{path} is truncated: it should hold an array of shape {shape}")
    return _mapped("", lambda: (path, offset), shape, dtype, order)


def from_npz(path: Path) -> dict[str, Source]:
    sources: dict[str, Source] = {}
    try:
        with zipfile.ZipFile(path) as archive:
            for member in _few(
                [m for m in archive.infolist() if m.filename.endswith(".npy")], path
            ):
                with archive.open(member) as file:
                    shape, dtype, order = _npy_header(file, path)
                    offset = file.tell()
                if (
                    not dtype.hasobject
                    and member.file_size >= offset + math.prod(shape) * dtype.itemsize
                ):
                    unpacked = _Unpacked(path, member, offset)
                    sources |= _mapped(member.filename[:-4], unpacked.locate, shape, dtype, order)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise FileFormatError(f"{path} is truncated or damaged: {error}") from None
    if not sources:
        raise FileFormatError(f"{path} holds no plain arrays; pickled objects are never loaded")
    return sources


def from_hdf5(path: Path) -> dict[str, Source]:
    """Also netCDF 4, and MATLAB 7.3, whose axes are stored in reverse."""
    sources: dict[str, Source] = {}

    def add_settings(name: str, node: Any) -> None:
        for key in filter(names_a_step, node.attrs):
            if (value := np.asarray(node.attrs[key])).size == 1 and value.dtype.kind in "iuf":
                sources.setdefault(f"{name}/{key}".lstrip("/"), in_memory(value.reshape(())))

    def add(name: str, node: Any) -> None:
        add_settings(name, node)
        if not isinstance(node, h5py.Dataset) or node.shape is None or name.startswith("#"):
            return
        pair = node.dtype.names in (("real", "imag"), ("r", "i"))
        placeholder = text(node.attrs.get("NAME", "")).startswith("This is a netCDF dimension")
        if (
            placeholder
            or node.external
            or node.is_virtual
            or not (pair or node.dtype.kind in "iufc")
        ):
            return
        step = -1 if "MATLAB_class" in node.attrs else 1
        scale, shift = (
            np.ravel(node.attrs.get(k, v))[0] for k, v in (("scale_factor", 1), ("add_offset", 0))
        )

        def read(index: Index) -> NDArray[Any]:
            with open_hdf5(path) as file:
                part = np.asarray(file[name][index[::step]])
            if pair:
                part = part[part.dtype.names[0]] + 1j * part[part.dtype.names[1]]  # type: ignore[index]
            part = part * scale + shift if (scale, shift) != (1, 0) else part
            return part.T if step < 0 else part

        unit = node.attrs.get("units", node.attrs.get("unit", ""))
        title = node.attrs.get("long_name", "")
        unit, title = (text(words) if np.ndim(words) == 0 else "" for words in (unit, title))
        sources[name] = Source(node.shape[::step], read, unit, title)
        _few(sources, path)

    with open_hdf5(path) as file:
        file.visititems(add)
        add_settings("", file)
    return _with_labber_traces(sources, path)


def _with_labber_traces(sources: dict[str, Source], path: Path) -> dict[str, Source]:
    """Labber keeps traces as (sample, real and imaginary, trace), and their times beside them."""
    names = [n for n, s in sources.items() if f"{n}_t0dt" in sources and len(s.shape) == 3]
    for name in names:
        whole, grids = sources[name], sources.pop(f"{name}_t0dt").whole().reshape(-1, 2)
        lengths = sources.pop(f"{name}_N", in_memory(np.array(whole.shape[:1]))).whole()
        if np.ptp(grids[:, 1]) or np.ptp(lengths) or whole.shape[1] > 2:
            raise FileFormatError(f"{path}: the traces of {name} differ in their length or step")
        length = min(int(lengths.max()), whole.shape[0])

        def read(index: Index, whole: Source = whole, length: int = length) -> NDArray[Any]:
            part = whole.read((slice(*index[0].indices(length)), slice(None), index[1]))
            return part[:, 0] + 1j * part[:, 1] if whole.shape[1] == 2 else part[:, 0]

        start, step = grids[0].tolist()
        sources[name] = Source(
            (length, whole.shape[2]), read, "", "", ("sample", "shot"), start, step
        )
    if names:
        sources.pop("Traces/Time stamp", None)  # of each trace, and not of its samples
    return sources


def from_mat(path: Path) -> dict[str, Source]:
    """MATLAB files before version 7.3, which are read whole."""
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    numeric = (
        "double",
        "single",
        *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)),
    )
    try:
        shapes = {name: shape for name, shape, kind in _few(whosmat(path), path) if kind in numeric}
        if sum(8 * math.prod(shape) for shape in shapes.values()) > MAX_WHOLE_BYTES:
            raise FileFormatError(
                f"{path} is over the limit of {MAX_WHOLE_BYTES >> 30} GB; save it with -v7.3"
            )
        values = loadmat(path, variable_names=list(shapes))
        sources = {name: in_memory(values[name]) for name in shapes}
        structs = [name for name, _, kind in whosmat(path) if kind == "struct"]
        if structs and path.stat().st_size < MAX_WHOLE_BYTES:
            values = loadmat(path, variable_names=structs, simplify_cells=True)
            sources |= _fields({name: values[name] for name in structs}, "")
        return _few(sources, path)
    except FileFormatError:
        raise
    except (
        MatReadError,
        ValueError,
        OSError,
        TypeError,
        KeyError,
        IndexError,
        zlib.error,
    ) as error:
        raise FileFormatError(f"{path} is truncated or damaged: {error}") from None


def _fields(struct: dict[str, Any] | list[Any], place: str) -> dict[str, Source]:
    """A struct's numbers, under names such as run/data/ch12. Those of an array count from 1."""
    sources: dict[str, Source] = {}
    for key, value in struct.items() if isinstance(struct, dict) else enumerate(struct, 1):
        if isinstance(value, dict | list):
            sources |= _fields(value, f"{place}{key}/")
        elif (values := np.asarray(value)).dtype.kind in "iufc":
            sources[f"{place}{key}"] = in_memory(values)
    return sources


def from_database(path: Path, run_id: int | None) -> dict[str, Source]:
    import sqlite3

    from qcodes.dataset import connect, load_by_id

    try:
        connection = connect(path, read_only=True)
        try:
            runs = [row[0] for row in connection.execute("SELECT run_id FROM runs")]
            if run_id not in runs and (run_id is not None or len(runs) != 1):
                raise FileFormatError(
                    f"{path} holds {len(runs)} QCoDeS runs, up to {max(runs, default=0)}; "
                    "choose one with --run-id"
                )
            return from_dataset(load_by_id(run_id or runs[0], connection))
        finally:
            connection.close()
    except (sqlite3.Error, RuntimeError) as error:
        raise FileFormatError(
            f"{path} is damaged, or not a current QCoDeS database: {error}"
        ) from None


def from_dataset(dataset: "DataSetProtocol") -> dict[str, Source]:
    """A QCoDeS run, which is read whole."""
    units = {spec.name: spec.unit for spec in dataset.description.interdeps.paramspecs}
    return {
        name: in_memory(values, units[name])
        for tree in dataset.get_parameter_data().values()
        for name, values in tree.items()
        if values.dtype.kind in "iufc"
    }


def from_xarray(data: Any) -> dict[str, Source]:
    """A Dataset or a DataArray, with its coordinates."""
    if not hasattr(data, "data_vars"):
        data = data.to_dataset(name=data.name or "signal")
    return {
        str(name): in_memory(variable.values, str(variable.attrs.get("units", "")))
        for name, variable in data.variables.items()
        if variable.dtype.kind in "iufc"
    }


def _few(items: Any, path: Path) -> Any:
    if len(items) > MAX_ARRAYS:
        raise FileFormatError(f"{path} is over the limit of {MAX_ARRAYS} arrays")
    return items


def _npy_header(file: IO[bytes], path: Path) -> tuple[tuple[int, ...], np.dtype[Any], Any]:
    try:
        version = npy.read_magic(file)
        if version[0] > 3:
            raise ValueError(f"its format version {version[0]} is newer than numpy reads")
        read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
        shape, fortran, dtype = read(file)
    except Exception as error:  # the header is Python syntax, so damage raises all kinds
        raise FileFormatError(f"{path} is truncated or damaged: {error}") from None
    return shape, dtype, "F" if fortran else "C"


def _mapped(
    name: str,
    locate: Callable[[], tuple[Path, int]],
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    order: Any,
) -> dict[str, Source]:
    def source(field: str | None) -> Source:
        def read(index: Index) -> NDArray[Any]:
            if not math.prod(shape):
                return np.empty(shape)
            # Mapped anew for each piece, or every page once touched would stay resident.
            path, offset = locate()
            mapped = np.memmap(path, dtype, "r", offset, shape or (1,), order).reshape(
                shape, order=order
            )
            return np.array((mapped[field] if field else mapped)[index])

        return Source(shape, read)

    if dtype.names:
        return {field: source(field) for field in dtype.names if dtype[field].kind in "iufc"}
    return {name: source(None)} if dtype.kind in "iufc" else {}


class _Unpacked:
    """A member of an archive, copied to a scratch file on first use; that also checks its CRC."""

    def __init__(self, path: Path, member: zipfile.ZipInfo, offset: int) -> None:
        self._path, self._member, self._offset = path, member, offset
        self._copy: Path | None = None

    def locate(self) -> tuple[Path, int]:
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
        return self._copy, self._offset
