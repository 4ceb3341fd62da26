"""netCDF 3 files, which xarray writes where it has no HDF5 back end."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.io import netcdf_file

from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.contents import Contents
from qcodes_parity.storage.foreign.formats.labelled import (
    as_text,
    assembled,
    description_in,
    in_memory,
    on_disk,
    refuse_too_many,
    settings_in,
    unpacked,
)


def read_netcdf3(path: Path) -> Contents:
    variables = {}
    coordinates = {}
    with _opened(path) as file:
        refuse_too_many(file.variables, path)
        settings = settings_in(_attributes_of(file), "")
        for name in file.variables:
            variables[name] = _variable(path, name, file.variables[name])
            coordinates[name] = as_text(getattr(file.variables[name], "coordinates", "")).split()
            settings |= settings_in(_attributes_of(file.variables[name]), name)
    return assembled(variables, settings, coordinates)


@contextmanager
def _opened(path: Path) -> Iterator[netcdf_file]:
    """Open the file. It is mapped into memory, so no view of its data may outlive the block."""
    with path.open("rb") as stream:
        try:
            file = _NetcdfFile(stream, mmap=True)
        except Exception as error:  # scipy's parser raises whatever a damaged header leads to
            raise FileFormatError(f"{path} is truncated or damaged: {error}") from None
        with file:
            yield file


class _NetcdfFile(netcdf_file):
    def __del__(self) -> None:
        """Do nothing. scipy would close a file that it failed to parse, and warn of its views."""


def _attributes_of(owner: Any) -> dict[str, Any]:
    return dict(vars(owner)["_attributes"])  # scipy has no public list of them


def _variable(path: Path, name: str, stored: Any) -> xr.Variable:
    attrs = _attributes_of(stored)
    if stored.data.dtype.kind == "S" and stored.shape:  # text, with a dimension for its letters
        letters = stored.data.reshape(-1, stored.shape[-1])
        texts = np.array([as_text(row.tobytes()) for row in letters], object)
        return in_memory(texts.reshape(stored.shape[:-1]), stored.dimensions[:-1])

    def read(index: tuple[slice, ...]) -> NDArray[Any]:
        with _opened(path) as file:
            part = np.array(file.variables[name].data[index])
        return unpacked(part, attrs)

    return on_disk(
        stored.shape, stored.data.dtype, read, stored.dimensions, **description_in(attrs)
    )
