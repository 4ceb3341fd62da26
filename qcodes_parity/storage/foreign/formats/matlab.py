"""MATLAB files before version 7.3, which are read whole. Later ones are HDF5."""

import math
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.io import loadmat, whosmat
from scipy.io.matlab import MatReadError

from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.contents import Contents
from qcodes_parity.storage.foreign.formats.labelled import (
    MOST_VALUES_OF_A_SETTING,
    assembled,
    in_memory,
    refuse_too_many,
)

# The most memory that a file's arrays may take, counting 8 bytes for each number.
MAX_WHOLE_BYTES = 4 << 30
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_ARRAY_CLASSES = ("double", "single", "logical", "char", *_INTEGERS)
# What scipy's reader raises for a damaged file.
_DAMAGE = (MatReadError, ValueError, OSError, TypeError, KeyError, IndexError, zlib.error)


def read_mat(path: Path) -> Contents:
    try:
        variables = _variables(path)
    except FileFormatError:
        raise
    except _DAMAGE as error:
        raise FileFormatError(f"{path} is truncated or damaged: {error}") from None
    refuse_too_many(variables, path)
    return assembled(variables)


def _variables(path: Path) -> dict[str, xr.Variable]:
    """The file's plain arrays, and then the members of its structs and short cell arrays."""
    listed = whosmat(path)  # the name, shape and class of each variable, without its values
    refuse_too_many(listed, path)
    plain = [(name, shape, kind) for name, shape, kind in listed if kind in _ARRAY_CLASSES]
    if sum(8 * math.prod(shape) for _, shape, _ in plain) > MAX_WHOLE_BYTES:
        raise FileFormatError(
            f"{path} is over the limit of {MAX_WHOLE_BYTES >> 30} GB; save it with -v7.3"
        )
    values = loadmat(path, variable_names=[name for name, _, _ in plain])
    variables = {
        name: in_memory(values[name].astype(bool) if kind == "logical" else values[name])
        for name, _, kind in plain
        if isinstance(values[name], np.ndarray)  # a sparse array is not
    }
    nested = [
        name
        for name, shape, kind in listed
        if kind == "struct" or (kind == "cell" and math.prod(shape) <= MOST_VALUES_OF_A_SETTING)
    ]
    if nested and path.stat().st_size < MAX_WHOLE_BYTES:
        values = loadmat(path, variable_names=nested, simplify_cells=True)
        for name in nested:
            variables |= _members(name, values[name])
    return variables


def _members(path: str, value: Any) -> dict[str, xr.Variable]:
    """What a struct or a cell array holds, under paths such as run/data/ch12 or traces/1."""
    if isinstance(value, dict):
        members = list(value.items())
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        members = list(enumerate(value if isinstance(value, list) else value.ravel(), 1))
    else:
        return {path: in_memory(np.asarray(value))}
    found: dict[str, xr.Variable] = {}
    for key, member in members:
        found |= _members(f"{path}/{key}", member)
    return found
