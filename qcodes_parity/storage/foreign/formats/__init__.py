"""One reader for each format. Each gives the `Contents` of a file, and decides nothing.

To add a format, write a module here whose reader returns `Contents` (`labelled` helps to build
them), and recognise its files in `_read_binary` or `_text_contents`.
"""

import os
from pathlib import Path
from typing import Any

import h5py

from qcodes_parity._util.files import as_path
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.contents import Contents
from qcodes_parity.storage.foreign.formats import (
    hdf5,
    labone,
    labview,
    matlab,
    netcdf3,
    network_analysers,
    numpy_files,
    objects,
    table,
)
from qcodes_parity.storage.foreign.settings import stated_unit
from qcodes_parity.storage.foreign.text import chunks_of

_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".ddh5", ".nc", ".db")
# The first bytes of formats that are not read, and what to tell the user.
_ADVICE = {
    b"\x80": "is a pickle, which is never loaded; save the arrays with numpy.save",
    b"PK": "is a workbook; save the sheet as CSV",
    b"CDF\x05": "is netCDF with 64-bit data (CDF-5); save it as netCDF 4",
    b"TDSm": "is a TDMS file; convert it with npTDMS, whose as_hdf writes HDF5",
}
# A format names itself in its first line, unless someone has put a title or a comment above that.
_LINES_TO_RECOGNISE = 50


def contents_of(
    source: Any, *, decimal: str | None = None, run_id: int | None = None, is_sweep: bool = False
) -> Contents:
    """Read a file's structure, or an object's. A file's format is told from its content.

    Args:
        source: A path, or an array, a data frame, an xarray object or a QCoDeS dataset.
        decimal: A text file's decimal mark.
        run_id: The run in a QCoDeS database.
        is_sweep: Whether to allow what only sweeps have: Touchstone, and several tables in a file.
    """
    if not isinstance(source, str | os.PathLike):
        return objects.read_object(source)
    path = as_path(source)
    if is_sweep and network_analysers.is_touchstone(path):
        return network_analysers.read_touchstone(path)
    return binary_contents(path, run_id) or _text_contents(path, decimal, is_sweep)


def binary_contents(path: Path, run_id: int | None = None) -> Contents | None:
    """The contents of a file of arrays; None if the file is text."""
    contents = _read_binary(path, run_id)
    if contents is not None:
        for name, array in contents.arrays.items():
            if not array.attrs.get("units"):
                array.attrs["units"] = stated_unit(contents.settings, name)
        labone.add_units(contents)
    return contents


def _read_binary(path: Path, run_id: int | None) -> Contents | None:
    with path.open("rb") as file:
        start = file.read(16)  # enough for each of the marks below
    if start.startswith(b"\x93NUMPY"):
        return numpy_files.read_npy(path)
    # An .npz file is a zip archive, but so is a workbook.
    if start.startswith(b"PK") and path.suffix.lower() not in (".xlsx", ".ods"):
        return numpy_files.read_npz(path)
    if start.startswith((b"\x89HDF", b"MATLAB 7.3")) or h5py.is_hdf5(path):
        return hdf5.read_hdf5(path)
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return netcdf3.read_netcdf3(path)
    if start.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        return matlab.read_mat(path)
    if start.startswith(b"SQLite"):
        return objects.read_database(path, run_id)
    for mark, advice in _ADVICE.items():
        if start.startswith(mark):
            raise FileFormatError(f"{path} {advice}")
    if not start or path.suffix.lower() in _BINARY_SUFFIXES:
        raise FileFormatError(f"{path} is empty, truncated, or not what its name says")
    return None


def _text_contents(path: Path, decimal: str | None, is_sweep: bool) -> Contents:
    if decimal not in (None, ".", ","):
        raise ValueError(f"the decimal mark is '.' or ',', got {decimal!r}")
    _, first_lines = next(chunks_of(path))
    head = first_lines[:_LINES_TO_RECOGNISE]
    if any(map(labview.is_first_line, head)):
        return labview.read_lvm(path, decimal)
    if any(map(labone.is_header_of_fields, head)):
        return labone.read_fields(path, decimal)
    if not is_sweep:
        return table.read_table(path, decimal)
    if any(map(network_analysers.is_start_of_citi, head)):
        return network_analysers.read_citi(path)
    return table.read_stacked_tables(path, decimal)
