"""Making the xarray arrays of `Contents`, whose values are read only when they are asked for."""

from collections.abc import Callable, Mapping, Sequence, Sized
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.contents import Contents, group_of, name_of, path_in
from qcodes_parity.storage.foreign.settings import is_of_interest

# Each of a file's arrays is looked at, so this limit bounds the time that opening it takes.
MAX_ARRAYS = 10_000
# A setting may have a value for each channel. Anything longer is an array.
MOST_VALUES_OF_A_SETTING = 8

# The attributes by which netCDF packs numbers. `unpacked` applies them.
PACKING_ATTRIBUTES = ("scale_factor", "add_offset", "_FillValue", "missing_value")

# The names under which programs store the two attributes of `Contents`.
_SPELLINGS = {"units": ("units", "unit", "unit_string"), "long_name": ("long_name", "label")}

# Reads the part of an array that one slice for each axis selects.
Reader = Callable[[tuple[slice, ...]], NDArray[Any]]


class _OnDisk(BackendArray):
    """The form in which xarray's own back ends give it an array that is not in memory."""

    def __init__(self, shape: Sequence[int], dtype: DTypeLike, read: Reader) -> None:
        self.shape = tuple(shape)
        self.dtype = np.dtype(dtype)
        self._read = read

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read_basic)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def _read_basic(self, key: tuple[Any, ...]) -> NDArray[Any]:
        """Index with slices and integers, though the reader takes only slices."""
        slices = tuple(k if isinstance(k, slice) else slice(k, k + 1) for k in key)
        kept = tuple(slice(None) if isinstance(k, slice) else 0 for k in key)
        return np.asarray(np.asarray(self._read(slices))[kept])


def on_disk(
    shape: Sequence[int],
    dtype: DTypeLike,
    read: Reader,
    dims: Sequence[str] = (),
    **attrs: Any,
) -> xr.Variable:
    """An array whose slices come from `read`. A dimension without a name gets xarray's default."""
    names = list(dims) if len(dims) == len(shape) else [""] * len(shape)
    names = [
        name if name and names.count(name) == 1 else f"dim_{axis}"
        for axis, name in enumerate(names)
    ]
    if len(set(names)) < len(names):
        names = [f"dim_{axis}" for axis in range(len(names))]
    return xr.Variable(names, indexing.LazilyIndexedArray(_OnDisk(shape, dtype, read)), attrs)


def in_memory(values: NDArray[Any], dims: Sequence[str] = (), **attrs: Any) -> xr.Variable:
    """An array of values that are in memory. They are not copied when xarray copies the array."""
    return on_disk(values.shape, values.dtype, values.__getitem__, dims, **attrs)


def in_seconds(variable: xr.Variable) -> xr.Variable:
    """Dates and durations as seconds since the first of them. Any other array is left as it is."""
    if variable.dtype.kind not in "mM" or not variable.size:
        return variable
    first = variable[(0,) * variable.ndim].values

    def read(index: tuple[slice, ...]) -> NDArray[Any]:
        return np.asarray((variable[index].values - first) / np.timedelta64(1, "s"))

    dims = [str(dim) for dim in variable.dims]
    return on_disk(variable.shape, float, read, dims, **{**variable.attrs, "units": "s"})


def labelled(variable: xr.Variable, coordinates: Mapping[str, xr.Variable] = {}) -> xr.DataArray:
    """The array with those `coordinates` that fit. They get no index, which would load them."""
    fitting = {
        name: coordinate
        for name, coordinate in coordinates.items()
        if all(variable.sizes.get(dim) == size for dim, size in coordinate.sizes.items())
    }
    return xr.DataArray(variable, xr.Coordinates(fitting, indexes={}))


def assembled(
    variables: Mapping[str, xr.Variable],
    settings: Mapping[str, Any] = {},
    coordinates: Mapping[str, Sequence[str]] = {},
) -> Contents:
    """Sort a file's variables into arrays and settings, and give each array its coordinates.

    Args:
        variables: Every variable by its path. One named after a dimension is its coordinate.
        settings: The settings that the file keeps apart from its variables, as attributes.
        coordinates: For a variable's path, the names of its further coordinates, in its group.
    """
    variables = {path: in_seconds(variable) for path, variable in variables.items()}
    arrays = {}
    found = dict(settings)
    for path, variable in variables.items():
        if variable.size <= MOST_VALUES_OF_A_SETTING and is_of_interest(name_of(path)):
            found[path] = as_setting(variable.values)
            if unit := variable.attrs.get("units"):
                found[f"{path}_unit"] = unit
        elif variable.dtype.kind in "biufc":
            names = [*map(str, variable.dims), *coordinates.get(path, ())]
            own = {}
            for name in names:
                sibling = path_in(group_of(path), name)
                if sibling in variables and sibling != path:
                    own[name] = variables[sibling]
            arrays[path] = labelled(variable, own)
    return Contents(arrays, found)


def as_setting(value: Any) -> Any:
    """A setting's value: an array of numbers, a string, or a list of strings that differ."""
    values = np.ravel(value)
    if values.dtype.kind in "biufc":
        return values
    texts = list(dict.fromkeys(as_text(each) for each in values.tolist()))
    return texts[0] if len(texts) == 1 else texts


def as_text(value: Any) -> str:
    """The text of an attribute, however it is stored; empty if it is no single piece of text."""
    values = np.ravel(value).tolist()
    text = values[0] if len(values) == 1 else ""
    text = text.decode("utf-8", "replace") if isinstance(text, bytes) else text
    return text.strip("\0 ") if isinstance(text, str) else ""


def description_in(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """The attributes `units` and `long_name`, under whichever usual name a file has them."""
    keys = {str(key).lower(): key for key in attrs}
    found = {}
    for name, spellings in _SPELLINGS.items():
        texts = (as_text(attrs[keys[each]]) for each in spellings if each in keys)
        found[name] = next(filter(None, texts), "")
    return found


def settings_in(attrs: Mapping[Any, Any], path: str) -> dict[str, Any]:
    """The attributes of the array or group at `path` that bear on how the file is read."""
    return {
        path_in(path, str(key)): as_setting(attrs[key])
        for key in attrs
        if is_of_interest(str(key)) and str(key).lower() not in _SPELLINGS["units"]
        if np.size(attrs[key]) <= MOST_VALUES_OF_A_SETTING
    }


def unpacked(values: NDArray[Any], attrs: Mapping[str, Any]) -> NDArray[Any]:
    """Apply netCDF's conventions: a scale and an offset, and a value that marks a missing one."""
    numbers = {}
    for key in PACKING_ATTRIBUTES:
        stated = np.ravel(attrs.get(key, ()))
        if stated.size and stated.dtype.kind in "iuf":
            numbers[key] = stated[0]
    for key in ("_FillValue", "missing_value"):
        if numbers.get(key, 0) != 0:  # zero is too likely to be a sample as well
            is_missing = values == numbers[key]
            if is_missing.any():
                values = np.where(is_missing, np.nan, values)
    scale = numbers.get("scale_factor", 1)
    offset = numbers.get("add_offset", 0)
    return values if (scale, offset) == (1, 0) else values * scale + offset


def refuse_too_many(arrays: Sized, path: Path) -> None:
    if len(arrays) > MAX_ARRAYS:
        raise FileFormatError(f"{path} is over the limit of {MAX_ARRAYS} arrays")
