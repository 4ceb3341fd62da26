"""Telling a file's format from its content, whatever its name."""

from pathlib import Path

import h5py

from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign import arrays

_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".nc", ".db")


def arrays_in(path: Path, run_id: int | None = None) -> dict[str, arrays.Source] | None:
    """The file's named arrays; None if it is text."""
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(b"\x93NUMPY"):
        return arrays.from_npy(path)
    if start.startswith(b"PK") and path.suffix.lower() not in (".xlsx", ".ods"):
        return arrays.from_npz(path)
    if start.startswith((b"\x89HDF", b"MATLAB 7.3")) or h5py.is_hdf5(path):
        return arrays.from_hdf5(path)
    if start.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        return arrays.from_mat(path)
    if start.startswith(b"SQLite"):
        return arrays.from_database(path, run_id)
    for mark, advice in (
        (b"\x80", "is a pickle, which is never loaded; save the arrays with numpy.save"),
        (b"PK", "is a workbook; save the sheet as CSV"),
        (b"CDF", "is netCDF 3; save it as netCDF 4"),
    ):
        if start.startswith(mark):
            raise FileFormatError(f"{path} {advice}")
    if not start or path.suffix.lower() in _BINARY_SUFFIXES:
        raise FileFormatError(f"{path} is empty, truncated, or not what its name says")
    return None
