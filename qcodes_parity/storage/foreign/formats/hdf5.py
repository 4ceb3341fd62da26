"""HDF5 files, with the conventions of netCDF 4, labcore, Labber and MATLAB 7.3.

The file is opened anew for each piece. On Windows, an open file could not be moved or replaced.
"""

import contextlib
import re
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage._hdf5 import open_hdf5
from qcodes_parity.storage.foreign.contents import (
    Contents,
    group_of,
    is_anonymous,
    name_of,
    path_in,
)
from qcodes_parity.storage.foreign.formats.hdf5_columns import named_columns
from qcodes_parity.storage.foreign.formats.labelled import (
    MOST_VALUES_OF_A_SETTING,
    PACKING_ATTRIBUTES,
    as_text,
    assembled,
    description_in,
    in_memory,
    on_disk,
    refuse_too_many,
    settings_in,
    unpacked,
)

# HDF5 stores a complex number as a pair of fields, which programs name in these ways.
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))
# Longer text is a note, and not a setting such as a unit.
_LONGEST_MATLAB_TEXT = 100
# Cells refer to their members, so in a damaged file they could go round in a circle.
_DEEPEST_MATLAB_CELL = 20


def read_hdf5(path: Path) -> Contents:
    survey = _Survey(path)
    with open_hdf5(path) as file:
        survey.settings |= settings_in(file.attrs, "")
        file.visititems(survey.visit)
    _unpack_labber_traces(survey)
    _share_dimensions_with_axes(survey)
    return assembled(survey.variables, survey.settings, survey.coordinates)


class _Survey:
    """Collects the arguments of `assembled` from the file's groups and datasets."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.variables: dict[str, xr.Variable] = {}
        self.settings: dict[str, Any] = {}
        self.coordinates: dict[str, list[str]] = {}

    def visit(self, name: str, node: Any) -> None:
        if not name.startswith("#"):  # where MATLAB keeps what its cells refer to
            self._add(name, node, depth=0)

    def _add(self, name: str, node: Any, depth: int) -> None:
        """Take in a group or a dataset, which lies within `depth` of MATLAB's cell arrays."""
        self.settings |= settings_in(node.attrs, name)
        if not isinstance(node, h5py.Dataset) or node.shape is None:
            return
        is_placeholder = as_text(node.attrs.get("NAME", "")).startswith("This is a netCDF dim")
        if is_placeholder or node.external or node.is_virtual or "MATLAB_empty" in node.attrs:
            return
        if as_text(node.attrs.get("MATLAB_class", "")) == "char":
            if node.size <= _LONGEST_MATLAB_TEXT and node.dtype == np.uint16:
                self.settings[name] = node[()].tobytes().decode("utf-16-le", "replace")
        elif h5py.check_ref_dtype(node.dtype) and "#refs#" in node.file:
            self._add_matlab_cells(name, node, depth)
        elif node.dtype.names and node.dtype.names not in _COMPLEX_FIELDS:
            for field in node.dtype.names:
                self.variables[path_in(name, field)] = _variable(self.path, node, field)
        else:
            self.variables[name] = _variable(self.path, node)
            self.coordinates[name] = _coordinates_named_by(node)
            self._name_columns(name, node)
        refuse_too_many(self.variables, self.path)

    def _name_columns(self, name: str, node: h5py.Dataset) -> None:
        """Give a table the names of its columns as a coordinate, if its dimensions have none."""
        variable = self.variables[name]
        is_bare = all(map(is_anonymous, variable.dims)) and "MATLAB_class" not in node.attrs
        columns = named_columns(node) if is_bare else None
        if columns:
            variable.dims = columns.dims
            coordinate = f"{name} columns"
            self.variables[coordinate] = in_memory(np.array(columns.names, object), ["channel"])
            self.coordinates[name].append(name_of(coordinate))

    def _add_matlab_cells(self, name: str, node: h5py.Dataset, depth: int) -> None:
        """Cells are counted from 1, as in MATLAB. Long lists of them are left out."""
        if node.size > MOST_VALUES_OF_A_SETTING or depth > _DEEPEST_MATLAB_CELL:
            return
        for number, reference in enumerate(np.ravel(node[()]), 1):
            cell = node.file[reference] if reference else None
            members = cell.items() if isinstance(cell, h5py.Group) else [("", cell)]
            for key, member in members:
                if isinstance(member, h5py.Dataset):
                    self._add(f"{name}/{number}/{key}".rstrip("/"), member, depth + 1)


def _variable(path: Path, node: h5py.Dataset, field: str | None = None) -> xr.Variable:
    """A dataset, or one `field` of a compound dataset, as an array that is read on demand."""
    stored_name = node.name
    stored_type = node.dtype[field] if field else node.dtype
    is_complex_pair = stored_type.names in _COMPLEX_FIELDS
    is_text = h5py.check_string_dtype(stored_type) is not None
    order = -1 if "MATLAB_class" in node.attrs else 1  # MATLAB stores its axes in reverse
    packing = {key: node.attrs[key] for key in PACKING_ATTRIBUTES if key in node.attrs}

    def read(index: tuple[slice, ...]) -> NDArray[Any]:
        with open_hdf5(path) as file:
            dataset = file[stored_name].fields(field) if field else file[stored_name]
            part = np.asarray(dataset[index[::order]])
        if is_text:
            return np.array([as_text(each) for each in part.ravel()], object).reshape(part.shape)
        if is_complex_pair:
            real, imaginary = stored_type.names
            part = part[real] + 1j * part[imaginary]
        return unpacked(part.T if order < 0 else part, packing)

    dtype = object if is_text else stored_type
    if is_complex_pair:
        dtype = complex
    dims = _dimension_names(node)[::order]
    return on_disk(node.shape[::order], dtype, read, dims, **description_in(node.attrs))


def _dimension_names(node: h5py.Dataset) -> list[str]:
    """The name of each of a dataset's dimensions, which is empty if the file gives none.

    The names come from HDF5's dimension scales, on which netCDF 4 is built, or from its dimension
    labels, or else from an attribute that lists them.
    """
    if node.is_scale and node.ndim == 1:
        return [name_of(node.name)]
    names = [dimension.label for dimension in node.dims]
    # A copy of a file's datasets may still refer to scales that were left behind.
    with contextlib.suppress(ValueError, KeyError, RuntimeError, OSError):
        for axis, dimension in enumerate(node.dims if "DIMENSION_LIST" in node.attrs else ()):
            scales = [scale.name for scale in dimension.values() if scale.name]
            if scales:
                names[axis] = name_of(scales[0])
    if node.ndim > 1 and not any(names):
        for key in ("dims", "dimensions", "axes"):
            listed = _names_in(node.attrs.get(key, ()))
            fits = map(partial(_is_axis_of, node), listed, node.shape)
            if len(listed) == node.ndim and all(fits):
                return listed
    return names


def _is_axis_of(node: h5py.Dataset, name: str, length: int) -> bool:
    """Whether `name` can be a dimension of this length, going by any dataset of that name.

    labcore's "axes" name whole grids, in an order that need not be that of the dimensions.
    """
    return getattr(node.parent.get(name), "shape", (length,)) == (length,)


def _names_in(attribute: Any) -> list[str]:
    """A list of names, or one text with commas or colons between them."""
    texts = [as_text(each) for each in np.ravel(attribute)]
    names = re.split("[,:]", texts[0]) if len(texts) == 1 else texts
    return [name.strip() for name in names if name.strip()]


def _coordinates_named_by(node: h5py.Dataset) -> list[str]:
    """The coordinates in netCDF's attribute "coordinates", or in labcore's and plottr's "axes"."""
    names = as_text(node.attrs.get("coordinates", "")).split()
    return names + _names_in(node.attrs.get("axes", ()))


def _share_dimensions_with_axes(survey: _Survey) -> None:
    """Lay a plain list along the dimension that has its name, or else alone has its length."""
    for name, axes in survey.coordinates.items():
        variable = survey.variables.get(name)
        if variable is None:
            continue
        for axis in [*map(str, variable.dims), *axes]:
            coordinate = survey.variables.get(path_in(group_of(name), axis))
            if coordinate is None or coordinate.dims != ("dim_0",):
                continue
            dims = [str(dim) for dim, size in variable.sizes.items() if size == coordinate.size]
            if axis in dims or len(dims) == 1:
                coordinate.dims = (axis if axis in dims else dims[0],)


def _unpack_labber_traces(survey: _Survey) -> None:
    """Turn Labber's traces into arrays of (sample, record), with their step or their frequencies.

    Labber keeps them as (sample, real and imaginary, trace). Beside them, NAME_t0dt holds the start
    and the step of each trace's axis, and NAME_N its length.
    """
    variables = survey.variables
    names = [
        name for name in variables if f"{name}_t0dt" in variables and variables[name].ndim == 3
    ]
    for name in names:
        stored = variables[name]
        grids = variables.pop(f"{name}_t0dt").values.reshape(-1, 2)
        lengths = variables.pop(f"{name}_N", in_memory(np.array(stored.shape[:1]))).values
        if np.ptp(grids[:, 1]) or np.ptp(lengths) or stored.shape[1] > 2:
            raise FileFormatError(
                f"{survey.path}: the traces of {name} differ in their length or step"
            )
        length = min(int(lengths.max()), stored.shape[0])
        start, step = grids[0].tolist()
        variables[name] = _labber_trace(stored, length)
        # Labber uses SI units, so a step below 1 is a time, and a larger one is a frequency.
        if step < 1:
            survey.settings[f"{name}/dt"] = f"{step!r} s"
        else:
            grid = start + step * np.arange(length)
            variables[f"{name} frequency"] = in_memory(grid, ["sample"], units="Hz", is_exact=True)
            survey.coordinates[name] = [name_of(f"{name} frequency")]
    if names:
        variables.pop("Traces/Time stamp", None)  # of each trace, and not of its samples


def _labber_trace(stored: xr.Variable, length: int) -> xr.Variable:
    is_complex = stored.shape[1] == 2

    def read(index: tuple[slice, ...]) -> NDArray[Any]:
        part = stored[slice(*index[0].indices(length)), :, index[1]].values
        return np.asarray(part[:, 0] + 1j * part[:, 1] if is_complex else part[:, 0])

    dtype = complex if is_complex else stored.dtype
    return on_disk((length, stored.shape[2]), dtype, read, ("sample", "record"))
