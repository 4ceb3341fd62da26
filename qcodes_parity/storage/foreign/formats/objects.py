"""Data that is in memory already: arrays, data frames, xarray objects and QCoDeS runs."""

import sqlite3
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.contents import Contents
from qcodes_parity.storage.foreign.formats.labelled import (
    assembled,
    description_in,
    in_memory,
    labelled,
    on_disk,
    settings_in,
)

if TYPE_CHECKING:
    from qcodes.dataset import DataSetProtocol


def read_object(source: Any) -> Contents:
    if hasattr(source, "get_parameter_data"):  # a QCoDeS dataset, known without importing QCoDeS
        return _read_run(source)
    if isinstance(source, pd.DataFrame | pd.Series):
        source = _from_pandas(source)
    if isinstance(source, xr.DataArray):
        return _read_dataset(source.to_dataset(name=source.name or ""))
    if isinstance(source, xr.Dataset):
        return _read_dataset(source)
    try:
        values = np.asarray(source)
    except ValueError:
        raise FileFormatError("its rows are of unequal length, so it has no shape") from None
    if not values.dtype.names and np.ma.is_masked(source):
        values = np.where(source.mask, np.nan, values)  # what lies under a mask is no sample
    if values.dtype.names:
        return assembled({field: in_memory(values[field]) for field in values.dtype.names})
    return assembled({"": in_memory(values)})


def read_database(path: Path, run_id: int | None) -> Contents:
    """One run of a QCoDeS database. `run_id` may be left out if there is only one."""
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
            return _read_run(load_by_id(run_id or runs[0], connection))
        finally:
            connection.close()
    except (sqlite3.Error, RuntimeError) as error:
        raise FileFormatError(
            f"{path} is damaged, or not a current QCoDeS database: {error}"
        ) from None


def _read_run(run: "DataSetProtocol") -> Contents:
    """A QCoDeS run. Each measured parameter keeps its own setpoints, whose values may differ."""
    specs = {spec.name: spec for spec in run.description.interdeps.paramspecs}
    contents = Contents({})
    for measured, tree in run.get_parameter_data().items():
        variables = {
            name: in_memory(values, units=specs[name].unit, long_name=specs[name].label)
            for name, values in tree.items()
            if values.dtype.kind in "biufc"
        }
        own = assembled(variables)
        contents.settings.update(own.settings)
        if measured in own.arrays:
            setpoints = {name: each for name, each in variables.items() if name != measured}
            contents.arrays[measured] = labelled(variables[measured], setpoints)
        for name, array in own.arrays.items():
            contents.arrays.setdefault(name, array)
    return contents


def _read_dataset(dataset: xr.Dataset) -> Contents:
    variables = {}
    settings = settings_in(dataset.attrs, "")
    for name, variable in dataset.variables.items():
        variables[str(name)] = _with_plain_labels(variable)
        settings |= settings_in(variable.attrs, str(name))
    coordinates = {str(name): [*map(str, dataset[name].coords)] for name in dataset.data_vars}
    return assembled(variables, settings, coordinates)


def _with_plain_labels(variable: xr.Variable) -> xr.Variable:
    """The same values, still unread, with only the attributes of `Contents`."""
    return on_disk(
        variable.shape,
        variable.dtype if isinstance(variable.dtype, np.dtype) else variable.values.dtype,
        lambda index: variable[index].values,
        [str(dim) for dim in variable.dims],
        **description_in(variable.attrs),
    )


def _from_pandas(data: pd.DataFrame | pd.Series) -> xr.DataArray:
    """A frame as an array whose channels are its columns. A named or timed index comes along."""
    frame = pd.DataFrame(data)
    if not all(isinstance(name, str) for name in frame.columns):
        array = xr.DataArray(frame.to_numpy())
    else:
        numbers = frame.select_dtypes(["number", "bool"], exclude="timedelta")
        is_complex = any(dtype.kind == "c" for dtype in numbers.dtypes)
        values = numbers.to_numpy(complex if is_complex else float)
        array = xr.DataArray(values, {"channel": list(numbers.columns)}, ("dim_0", "channel"))
    if frame.index.dtype.kind in "mM":
        return array.assign_coords(time=("dim_0", frame.index.values))
    for level, name in enumerate(frame.index.names):  # there may be several, such as shot and time
        if isinstance(name, str) and name not in ("dim_0", "channel"):
            index = frame.index.get_level_values(level).to_numpy()
            array = array.assign_coords({name: ("dim_0", index)})
    return array
