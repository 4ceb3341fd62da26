"""What a file holds, as the file itself describes it."""

import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:  # xarray is slow to import, and most commands read no foreign file
    from xarray import DataArray, Variable

# ROW and COLUMN are the dimensions of a table. Two coordinates lie along its columns: COLUMN holds
# their names, and COLUMN_UNITS their units.
ROW = "row"
COLUMN = "column"
COLUMN_UNITS = "column_units"
# A very wide table has no such coordinates. This attribute holds the `Label` of its first column.
FIRST_COLUMN = "first_column"

# Enough values to tell a counter or a clock from noise.
_VALUES_TO_JUDGE = 1000
_MOST_ARRAYS_IN_A_MESSAGE = 20


@dataclass(frozen=True)
class Contents:
    """The arrays and settings of a file, by paths such as "group/name".

    Attributes:
        arrays: Every array of numbers, whose values stay on disk until a slice is read. The
            attributes `units` and `long_name` are those of netCDF. A dimension that the file does
            not name is `dim_0`, `dim_1` and so on. A coordinate may be listed as an array, too.
        settings: Numbers, short lists of numbers, and text.
    """

    arrays: dict[str, "DataArray"]
    settings: dict[str, Any] = field(default_factory=dict)

    def listed(self) -> str:
        """The arrays with their shapes, for a message."""
        described = [f"{name} {array.shape}".strip() for name, array in self.arrays.items()]
        return ", ".join(described[:_MOST_ARRAYS_IN_A_MESSAGE]) or "no arrays of numbers"

    def coordinate_names(self) -> set[str]:
        """The paths of the arrays that are coordinates of others."""
        return {
            path_in(group_of(name), str(coordinate))
            for name, array in self.arrays.items()
            for coordinate in array.coords
        }


def group_of(path: str) -> str:
    """What comes before the last slash of "group/name"; empty at the top of the file."""
    return path.rpartition("/")[0]


def name_of(path: str) -> str:
    """What comes after the last slash of "group/name"."""
    return path.rpartition("/")[2]


def path_in(group: str, name: str) -> str:
    return f"{group}/{name}" if group else name


def is_anonymous(dim: Any) -> bool:
    """Whether xarray or HDF5 made up the dimension's name."""
    return bool(re.fullmatch(r"(phony_)?dim_\d+", str(dim)))


def laid_along(other: "Variable", array: "Variable", preferred: Any = None) -> "Variable | None":
    """Give `other`, such as a list of times, the dimensions of `array` that it fits.

    The fit is by the dimensions' names, or else by the shape. A list that fits several dimensions
    is laid along the `preferred` one, or else the last. Returns None if `other` does not fit.
    """
    fits_by_name = all(
        not is_anonymous(dim) and array.sizes.get(dim) == size for dim, size in other.sizes.items()
    )
    if fits_by_name:
        return other
    fitting = [dim for dim in array.dims if (array.sizes[dim],) == other.shape]
    if other.shape != array.shape and not fitting:
        return None
    renamed = other.copy(deep=False)
    if fitting:
        renamed.dims = (preferred if preferred in fitting else fitting[-1],)
    else:
        renamed.dims = array.dims
    return renamed


def first_line(array: "Variable", dim: Any) -> NDArray[Any]:
    """The array's first values along `dim`, at the start of every other dimension."""
    index = {each: slice(_VALUES_TO_JUDGE if each == dim else 1) for each in array.dims}
    return np.ravel(array[index].values)


def varying_dims(array: "Variable") -> list[Any]:
    """The dimensions along which a coordinate changes. Some programs repeat it along the others."""
    if array.ndim == 1:
        return list(array.dims)
    return [dim for dim in array.dims if len(set(first_line(array, dim).tolist())) > 1]


def is_orderly(array: "Variable") -> bool:
    """Whether the array could be a counter or a clock. A signal falls as often as it rises."""
    for dim in array.dims:
        line = first_line(array, dim).real
        falls = np.sum(line[1:] < line[:-1])
        rises = np.sum(line[1:] > line[:-1])
        if 2 * falls > rises:
            return False
    return True
