"""Which of a file's arrays belong to its record, and the columns that they make."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from qcodes_parity._util.validation import unknown
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign import axes
from qcodes_parity.storage.foreign.columns import Column, Columns, Grid
from qcodes_parity.storage.foreign.contents import (
    COLUMN,
    COLUMN_UNITS,
    FIRST_COLUMN,
    ROW,
    Contents,
    first_line,
    group_of,
    is_anonymous,
    is_orderly,
    laid_along,
    name_of,
    varying_dims,
)
from qcodes_parity.storage.foreign.labels import Label, words_of
from qcodes_parity.storage.foreign.quadratures import signals_among, without_quadrature
from qcodes_parity.storage.foreign.settings import stated_step, stated_tick, stated_time_unit

if TYPE_CHECKING:
    from xarray import DataArray, Variable

# A shot is always read whole, so it must fit into memory.
MAX_SHOT_BYTES = 4 << 30
_BYTES_OF_A_COMPLEX_SAMPLE = 16
# An array with less than this share of the largest one's values is taken for a label or a setting.
_SMALLEST_SHARE = 0.25
# --axes can make a table's columns shots only if it has more than this. Fewer are channels.
_MOST_UNNAMED_CHANNELS = 8
_MOST_PATHS_IN_A_MESSAGE = 9
_IQ_NAMES = ("I12", "Q12", "I23", "Q23")

Arrays = dict[str, "DataArray"]
# Coordinates, each with its label.
Described = list[tuple[Label, "Variable"]]


def record_columns(
    contents: Contents,
    *,
    dataset: Sequence[str],
    given_axes: Sequence[str],
    wanted_columns: Sequence[str],
    dt: float | None,
) -> Columns:
    """Choose the record's arrays, find what their axes count, and lay them out as columns.

    The keyword arguments are the user's --dataset, --axes, --columns and --dt.
    """
    arrays = {name: array.squeeze() for name, array in contents.arrays.items()}
    has_no_names = list(arrays) == [""]  # as a text table or an .npy file has none
    names = [] if has_no_names else [_find_array(arrays, name) for name in dataset]
    names = names or _signal_arrays(contents, arrays, wanted_columns, bool(given_axes))
    _require_one_shape(arrays, names)
    step = stated_step(contents.settings, names)
    stored = contents.arrays[names[0]]
    is_table = COLUMN_UNITS in stored.coords
    if is_table:
        arrays[names[0]], roles = _table_and_roles(stored, given_axes)
    elif FIRST_COLUMN in stored.attrs and _first_column_rises(stored):
        if not given_axes:
            raise FileFormatError(
                f"the axes of the table of shape {stored.shape} are ambiguous, since its first "
                "column may count samples or shots; give --axes sample,shot if each row is a "
                "sample, or --axes shot,sample if each row is a shot"
            )
        arrays[names[0]] = _without_first_column(stored, stored.attrs[FIRST_COLUMN])
        roles = axes.given_roles(arrays[names[0]], given_axes)
    elif given_axes:
        roles = axes.given_roles(stored, given_axes)
    else:
        times = _times_of(names[0], arrays)
        is_one_channel = len(names) > 1 and not _are_one_signal(arrays, names)
        known_dt = dt or (step.seconds if step else None)
        roles = axes.found_roles(arrays[names[0]], times, known_dt, is_one_channel)
        roles = axes.with_iq_by_name(roles, arrays[names[0]], Label.of(names[0], stored))

    order: Literal["given", "stored", "numbered"] = "stored"
    if is_table:
        order = "numbered"
    elif len(names) == len(dataset) > 1:
        order = "given"
    return Columns(
        _columns(arrays, names, roles),
        is_shots="shot" in roles.values(),
        order=order,
        step=step,
        time_unit=stated_time_unit(contents.settings, names[0]),
        tick=stated_tick(contents.settings),
    )


def _find_array(arrays: Arrays, wanted: str) -> str:
    """The path of the array that --dataset names. The end of a path will do, if it is unique."""
    wanted = wanted.strip("/")
    if wanted in arrays:
        return wanted
    found = [path for path in arrays if path.endswith(f"/{wanted}")]
    if len(found) > 1:
        listed = ", ".join(found[:_MOST_PATHS_IN_A_MESSAGE])
        raise FileFormatError(f"--dataset {wanted} is ambiguous; it may be {listed}")
    if not found:
        raise FileFormatError(unknown("dataset", wanted, arrays))
    return found[0]


def _signal_arrays(
    contents: Contents, arrays: Arrays, wanted_columns: Sequence[str], has_given_axes: bool
) -> list[str]:
    """The arrays that hold the signals: the largest, or the largest ones if they are alike."""
    if len(arrays) == 1:
        return list(arrays)
    coordinates = contents.coordinate_names()
    sizes = {
        name: array.size
        for name, array in arrays.items()
        if array.ndim and name not in coordinates and not _is_an_axis(name, array)
    }
    least = _SMALLEST_SHARE * max(sizes.values(), default=0)
    names = [name for name, size in sizes.items() if size > least]
    # Beside numbers, an array of true and false is a mask or the result of a threshold.
    names = [name for name in names if arrays[name].dtype != bool] or names
    names.sort(key=_place_in_order)
    are_alike = all(_are_alike(arrays[name], arrays[names[0]]) for name in names)
    if are_alike and 0 < len(names) <= axes.MOST_CHANNELS:
        first = arrays[names[0]]
        # Several arrays that each have a short, unnamed axis may each be a whole record.
        short = [dim for dim, size in first.sizes.items() if size <= axes.LONGEST_SHORT_AXIS]
        are_axes_clear = has_given_axes or not any(map(is_anonymous, short))
        if len(names) == 1 or are_axes_clear or _are_one_signal(arrays, names):
            return names
    if wanted_columns and set(wanted_columns) <= set(arrays):
        return list(wanted_columns)
    raise FileFormatError(
        f"it is ambiguous which holds the signals; choose with --dataset: {contents.listed()}"
    )


def _is_an_axis(name: str, array: "DataArray") -> bool:
    """Whether the array is a clock or a counter, though the file does not list it as one."""
    label = Label.of(name, array)
    could_be = label.is_time or label.is_counter
    return label.is_only_time or (could_be and is_orderly(array.variable))


def _place_in_order(path: str) -> tuple[Any, ...]:
    """The key that sorts arrays, since HDF5 keeps no order: by their numbers, or else by name.

    Arrays whose names are alike are sorted by the numbers of their groups.
    """
    label = Label.parse(name_of(path))
    by_name = (0, label.numbers) if label.numbers else (1, without_quadrature(label))
    group_numbers = [int(word) for word in words_of(group_of(path)) if word.isdigit()]
    return by_name, group_numbers


def _labels_of_arrays(arrays: Arrays, names: Sequence[str]) -> list[Label]:
    """A label for each array. In "I/data" and "Q/data", the groups' names say what they hold."""
    labels = [Label.of(name, arrays[name]) for name in names]
    if len(set(names)) == 1 or len(set(map(name_of, names))) > 1:
        return labels
    groups = [group_of(name).split("/") for name in names]
    shared = 0
    while len({tuple(group[: shared + 1]) for group in groups}) == 1:
        shared += 1
    return [
        replace(
            label,
            text="/".join([*group[shared:], label.text]),
            words=words_of(" ".join(group[shared:])) + label.words,
            place="/".join(group[:shared]),
        )
        for label, group in zip(labels, groups, strict=True)
    ]


def _are_one_signal(arrays: Arrays, names: Sequence[str]) -> bool:
    """Whether the arrays are the two parts of one complex signal, such as I and Q."""
    labels = dict(enumerate(_labels_of_arrays(arrays, names)))
    signals = signals_among(labels, ())
    return len(signals) == 1 and len(signals[0].columns) == 2


def _require_one_shape(arrays: Arrays, names: Sequence[str]) -> None:
    first = arrays[names[0]]
    if not all(_are_alike(arrays[name], first) for name in names):
        raise FileFormatError(f"cannot read signals of shapes {[arrays[n].shape for n in names]}")
    if not first.size or not first.ndim:
        raise FileFormatError(f"the array of shape {first.shape} holds no samples")


def _are_alike(array: "DataArray", other: "DataArray") -> bool:
    """Whether two arrays have one shape, or the same named dimensions in another order."""
    return array.shape == other.shape or _has_dims_of(array, other)


def _has_dims_of(array: "DataArray", other: "DataArray") -> bool:
    return dict(array.sizes) == dict(other.sizes) and not any(map(is_anonymous, array.dims))


def _table_and_roles(table: "DataArray", given_axes: Sequence[str]) -> tuple["DataArray", Any]:
    """A table's columns are its channels, unless --axes says that many columns are shots."""
    is_matrix = sorted(given_axes) == ["sample", "shot"] and table.ndim == 2
    if not is_matrix or min(table.shape) <= _MOST_UNNAMED_CHANNELS:
        roles = {"shot": "shot", ROW: "sample", COLUMN: "channel"}
        return table, {dim: roles[str(dim)] for dim in table.dims}
    first_label = axes.labels_along(Label.parse(""), table, COLUMN, "channel")[0]
    matrix = table.drop_vars([COLUMN, COLUMN_UNITS])
    if _first_column_rises(matrix):
        matrix = _without_first_column(matrix, first_label)
    return matrix, axes.given_roles(matrix, given_axes)


def _first_column_rises(matrix: "DataArray") -> bool:
    """Whether the first column numbers the rows or gives their times, and so holds no samples."""
    return bool(np.all(np.diff(first_line(matrix.variable, matrix.dims[0])) > 0))


def _without_first_column(matrix: "DataArray", label: Label) -> "DataArray":
    """The other columns. If the `label` of the first names a time, it becomes their coordinate."""
    if not label.is_time:
        return matrix[:, 1:]
    times = matrix.variable[:, 0].load()
    times.attrs = {"units": label.unit}
    return matrix[:, 1:].assign_coords(time=times)


def _coordinates_of(name: str, arrays: Arrays, sample_dim: Any) -> Described:
    """The array's own coordinates, then the file's other clocks and counters that fit it."""
    array = arrays[name]
    found = [
        (Label.of(key, coordinate).at(group_of(name)), coordinate)
        for key, coordinate in array.coords.variables.items()
        if coordinate.ndim and coordinate.dtype.kind in "iuf"
    ]
    known = {label.text for label, _ in found}
    own_group_first = sorted(arrays, key=lambda other: group_of(other) != group_of(name))
    for other in own_group_first:
        label = Label.of(other, arrays[other])
        could_be_axis = arrays[other].ndim and (label.is_time or label.is_repetition)
        if could_be_axis and other != name and label.text not in known:
            fitted = laid_along(arrays[other].variable, array.variable, sample_dim)
            if fitted is not None and _is_an_axis(other, arrays[other]):
                found.append((label, fitted))
    return found


def _times_of(name: str, arrays: Arrays) -> Described:
    """The array's coordinates that are times, before it is known which axis counts samples."""
    coordinates = _coordinates_of(name, arrays, sample_dim=None)
    return [(label, values) for label, values in coordinates if label.is_time]


def _columns(arrays: Arrays, names: Sequence[str], roles: axes.Roles) -> list[Column]:
    """The signals' columns in order, then their clocks, then their other coordinates."""
    first = arrays[names[0]]
    signals: list[tuple[Column, Label | None]] = []  # each with the label of its clock
    coordinates: dict[Label, Column] = {}
    for name, label in zip(names, _labels_of_arrays(arrays, names), strict=True):
        array = arrays[name]
        own_roles = _roles_like(array, first, roles)
        own_coordinates = _coordinate_columns(name, arrays, own_roles)
        clock = next((column.label for column in own_coordinates if column.label.is_time), None)
        for column in own_coordinates:
            coordinates.setdefault(column.label, column)
        grid = Grid.of(array.variable, own_roles)
        _require_within_limits(grid, array, own_roles)
        labels = _labels_of_columns(label, array, own_roles, is_alone=len(names) == 1)
        signals += [(Column(each, grid, index), clock) for index, each in enumerate(labels)]

    ordered = sorted(coordinates, key=lambda label: not label.is_time)
    places: dict[Label | None, int] = {label: len(signals) + n for n, label in enumerate(ordered)}
    columns = [replace(column, clock=places.get(clock)) for column, clock in signals]
    if "iq" in roles.values() and len(columns) == len(_IQ_NAMES):
        columns = list(map(_with_usual_name, columns, _IQ_NAMES))
    return columns + [coordinates[label] for label in ordered]


def _roles_like(array: "DataArray", first: "DataArray", roles: axes.Roles) -> axes.Roles:
    """The `roles` of the first array's dimensions, for another array: by name, or else in order."""
    if _has_dims_of(array, first) or array.dims == first.dims:
        return roles
    return {own: roles[dim] for own, dim in zip(array.dims, first.dims, strict=True)}


def _with_usual_name(column: Column, name: str) -> Column:
    """Rename a column that is called just I or Q, so that messages can tell the two I's apart."""
    is_unnamed = column.label.text in ("I", "Q")
    return replace(column, label=replace(column.label, text=name)) if is_unnamed else column


def _coordinate_columns(name: str, arrays: Arrays, roles: axes.Roles) -> list[Column]:
    """A column for each of the array's coordinates that changes from sample to sample."""
    sample_dim = next(dim for dim, role in roles.items() if role == "sample")
    shot_dims = [dim for dim, role in roles.items() if role == "shot"]
    columns = []
    for label, values in _coordinates_of(name, arrays, sample_dim):
        if sample_dim in varying_dims(values):
            is_given_for_each_shot = set(shot_dims) <= set(values.dims)
            kept = [sample_dim, *shot_dims] if is_given_for_each_shot else [sample_dim]
            values = values[{dim: 0 for dim in values.dims if dim not in kept}]
            columns.append(Column(label, Grid.of(values, roles), is_coordinate=True))
    return columns


def _require_within_limits(grid: Grid, array: "DataArray", roles: axes.Roles) -> None:
    shot_bytes = _BYTES_OF_A_COMPLEX_SAMPLE * grid.width * grid.samples
    if grid.width > axes.MOST_CHANNELS or (grid.shots > 1 and shot_bytes > MAX_SHOT_BYTES):
        in_order = ", ".join(roles[dim] for dim in array.dims)
        raise FileFormatError(f"shape {array.shape} as {in_order} is over the limits; check --axes")


def _labels_of_columns(
    label: Label, array: "DataArray", roles: axes.Roles, is_alone: bool
) -> list[Label]:
    """A label for each column of the array's `Grid`: each channel, and within it I and Q."""
    labels = [label]
    dims = {role: dim for dim, role in roles.items() if role in ("channel", "iq")}
    if is_alone and dims:  # the array's name does not tell its columns apart
        labels = [Label("", (), label.unit)]
    for role in ("channel", "iq"):
        if role in dims:
            labels = axes.labels_along_each(labels, array, dims[role], role)
    return labels
