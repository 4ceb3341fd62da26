"""Which of a file's arrays are responses of a sweep, and which frequencies belong to each.

The file's own word comes first: a coordinate, a setpoint or an axis of the response. Where it
gives none, the frequencies are found by their length, their group and their name.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign import axes
from qcodes_parity.storage.foreign.contents import (
    COLUMN,
    COLUMN_UNITS,
    Contents,
    first_line,
    group_of,
    is_orderly,
    laid_along,
)
from qcodes_parity.storage.foreign.labels import FREQUENCY_WORDS, Label

if TYPE_CHECKING:
    from xarray import DataArray, Variable

# Words for a frequency that is counted from another. The full one is preferred, if it is there.
_RELATIVE_WORDS = {"detuning", "detunings", "offset", "delta", "df", "dfs", "if", "intermediate"}
# An array without names is read as a table only if it is a frequency and one or two more columns.
_MOST_COLUMNS_OF_A_BARE_TABLE = 3
# A longer table is over the limit of a sweep's points, and so is not read to look for settings.
_LONGEST_LIST_TO_SCAN = 10_000_000


class Quantity(NamedTuple):
    """An array or a column, with its label."""

    label: Label
    values: "Variable"


@dataclass(frozen=True, eq=False)
class Response:
    """An array that may hold a response, or a part of one.

    Attributes:
        sweep: A key that is equal for the responses that have the same frequencies.
        settings: What else is listed for each point, such as the power or the repetition.
        title: A name that the file gives to the whole table.
    """

    label: Label
    array: "DataArray"
    frequency: Quantity
    sweep: Any
    settings: Sequence[Quantity] = ()
    title: str = ""


def find_responses(contents: Contents) -> Iterator[Response]:
    """The responses in the file's text tables, and then those among its other arrays."""
    arrays = {}
    for name, array in contents.arrays.items():
        if COLUMN_UNITS in array.coords and array.ndim == 2:
            labels = axes.labels_along(Label.parse(""), array, COLUMN, "channel")
            yield from _in_table(name, array, COLUMN, labels)
        elif array.size > 1:
            arrays[name] = array.squeeze()
    responses = list(_among_arrays(arrays, contents.coordinate_names()))
    yield from responses or _in_bare_table(list(arrays.values()))


def _in_bare_table(arrays: list["DataArray"]) -> list[Response]:
    """The responses in an array such as (n, 3) or (3, n), whose first column is the frequency."""
    tables = [
        array
        for array in arrays
        if array.ndim == 2 and min(array.shape) <= _MOST_COLUMNS_OF_A_BARE_TABLE
    ]
    if len(tables) != 1:
        return []
    [table] = tables
    dim = table.dims[0] if table.shape[0] <= _MOST_COLUMNS_OF_A_BARE_TABLE else table.dims[1]
    labels = axes.labels_along(Label.parse(""), table, dim, "channel")
    return list(_in_table("", table, dim, [replace(label, place="") for label in labels]))


def _in_table(name: str, table: "DataArray", dim: Any, labels: list[Label]) -> Iterator[Response]:
    """The responses in a table whose columns lie along `dim`.

    If no column is named as a frequency, the first one that is no counter is taken for it.
    """
    arrays = [table.isel({dim: k}, drop=True) for k in range(len(labels))]
    columns = {k: Quantity(label, arrays[k].variable) for k, label in enumerate(labels)}
    repetitions = [column for column in columns.values() if _counts_repetitions(column)]
    columns = {k: column for k, column in columns.items() if not _is_counter(column)}
    named = [k for k, column in columns.items() if column.label.is_frequency]
    frequencies = [k for k in named if _varies(columns[k].values)] or named or list(columns)[:1]
    others = [k for k in columns if k not in named and k not in frequencies]
    if not others:
        raise FileFormatError("it must hold a frequency and one or two more columns")
    settings = {own: _settings_among(columns, others, own) for own in frequencies}
    for k in others:
        own = _likeliest_column(k, frequencies, labels)
        if k not in settings[own]:
            stepped = [columns[n] for n in settings[own]]
            title = table.attrs.get("title", "")
            yield Response(
                labels[k], arrays[k], columns[own], (name, own), stepped + repetitions, title
            )


def _likeliest_column(response: int, frequencies: list[int], labels: list[Label]) -> int:
    """The frequencies of a column: of those whose names fit it best, the nearest on its left."""
    by_name = _best_named(labels[response], {k: labels[k] for k in frequencies})
    return max([k for k in by_name if k < response] or by_name[:1])


def _among_arrays(arrays: dict[str, "DataArray"], coordinates: set[str]) -> Iterator[Response]:
    """The responses among separate arrays. `coordinates` are the paths of those that are axes."""
    quantities = {
        name: Quantity(Label.of(name, array), array.variable) for name, array in arrays.items()
    }
    for name, array in arrays.items():
        label = quantities[name].label
        if name in coordinates or label.is_frequency or _is_counter(quantities[name]):
            continue
        own = {
            str(key): Quantity(Label.of(key, values), values)
            for key, values in array.coords.variables.items()
            if values.ndim
        }
        beside = _axes_that_fit(array, quantities)
        repetitions = {
            quantity.label.text: quantity.values
            for other, quantity in beside.items()
            if group_of(other) == group_of(name) and _counts_repetitions(quantity)
        }
        array = _with_coordinates(array, repetitions)
        settings = [each for each in own.values() if not each.label.is_frequency]
        settings += [Quantity(Label.parse(key), values) for key, values in repetitions.items()]
        frequencies = _frequencies_of(name, label, own, beside)
        for key, frequency in frequencies.items():
            title = f"against {frequency.label.text}:" if len(frequencies) > 1 else ""
            sweep = (group_of(name), key, _fingerprint(frequency.values))
            yield Response(label, array, frequency, sweep, settings, title)


def _axes_that_fit(array: "DataArray", quantities: dict[str, Quantity]) -> dict[str, Quantity]:
    """The file's frequencies and counts of repetitions that can be laid along the array."""
    found = {}
    for path, (label, values) in quantities.items():
        if label.is_frequency or label.is_repetition:
            fitted = laid_along(values, array.variable)
            if fitted is not None:
                found[path] = Quantity(label, fitted)
    return found


def _with_coordinates(array: "DataArray", more: dict[str, "Variable"]) -> "DataArray":
    known = {*array.coords, *array.dims}
    return array.assign_coords({key: values for key, values in more.items() if key not in known})


def _frequencies_of(
    name: str, label: Label, own: dict[str, Quantity], beside: dict[str, Quantity]
) -> dict[str, Quantity]:
    """The frequencies of a response. If several remain, it is ambiguous which are meant.

    Args:
        name: The response's path.
        own: The response's own coordinates.
        beside: The file's other arrays that fit it.
    """
    stated = _swept_frequencies(own)
    if not stated or all(_is_relative(each.label) for each in stated.values()):
        # A full frequency may stand beside the data, while the coordinate is only a detuning.
        anywhere = _swept_frequencies(beside)
        loose = {key: each for key, each in anywhere.items() if group_of(key) == group_of(name)}
        if not loose and not stated:
            loose = anywhere
        best = _best_named(label, {key: each.label for key, each in loose.items()})
        stated = {key: loose[key] for key in best} | stated
    if not stated and len(own) == 1:  # the only axis, if it has no unit that says otherwise
        stated = {key: each for key, each in own.items() if _could_be_frequency(each)}
    full = {key: each for key, each in stated.items() if not _is_relative(each.label)}
    # Of lists that hold the same frequencies, the first is kept.
    distinct = {_fingerprint(each.values): key for key, each in reversed((full or stated).items())}
    return {key: stated[key] for key in reversed(distinct.values())}


def _swept_frequencies(quantities: dict[str, Quantity]) -> dict[str, Quantity]:
    return {
        key: each
        for key, each in quantities.items()
        if each.label.is_frequency and each.values.dtype.kind in "iufc" and _varies(each.values)
    }


def _could_be_frequency(axis: Quantity) -> bool:
    label, values = axis
    is_other = label.unit or label.is_time or _is_counter(axis)
    return values.dtype.kind in "iuf" and not is_other


def _best_named(response: Label, frequencies: dict[Any, Label]) -> list[Any]:
    """The keys of the frequencies whose names fit the response's best.

    The best fit is a shared stem, as between "q0_freq" and "q0_phase". The next is a shared number,
    as between "f2" and "I2". Different numbers are worse than none.
    """

    def fit(frequency: Label) -> float:
        stem = [word for word in frequency.words if word not in FREQUENCY_WORDS]
        if stem and f" {' '.join(stem)} " in f" {' '.join(response.words)} ":
            return 1 + len(stem)
        if frequency.numbers and response.numbers:
            return 1 if frequency.numbers == response.numbers else -1
        return 0

    fits = {key: fit(label) for key, label in frequencies.items()}
    return [key for key in fits if fits[key] == max(fits.values())]


def _is_relative(label: Label) -> bool:
    return bool(_RELATIVE_WORDS & set(label.words))


def _is_counter(quantity: Quantity) -> bool:
    """Whether the values rise under a name such as "index", or are 0, 1, 2, ... under any name."""
    label, values = quantity
    if label.is_counter or label.is_repetition:
        return is_orderly(values)
    start = first_line(values, values.dims[0])
    return values.ndim == 1 and np.array_equal(start, np.arange(len(start)))


def _counts_repetitions(quantity: Quantity) -> bool:
    return quantity.label.is_repetition and is_orderly(quantity.values)


def _settings_among(columns: dict[int, Quantity], others: list[int], frequency: int) -> list[int]:
    """The columns among `others` that stay the same throughout each sweep, as a power does."""
    frequencies = columns[frequency].values
    if len(others) < 2 or frequencies.size > _LONGEST_LIST_TO_SCAN:
        return []
    sweeps = frequencies.size / len(np.unique(frequencies.values))
    # Of only two columns, a constant one is rather a phase or an imaginary part that is zero.
    fewest_changes = 0 if len(others) > 2 else 1
    settings = []
    for k in others:
        values = columns[k].values.values
        if fewest_changes <= np.count_nonzero(values[1:] != values[:-1]) < sweeps:
            settings.append(k)
    return settings


def _varies(values: "Variable") -> bool:
    """Whether the values are swept, and not one setting that is listed for every point."""
    last = values[(-1,) * values.ndim].values
    lines = [first_line(values, dim) for dim in values.dims]
    return any(np.any(line != line[0]) for line in lines) or bool(last != lines[0][0])


def _fingerprint(values: "Variable") -> tuple[Any, ...]:
    """A key that is equal for two lists of the same frequencies: their shape and first values."""
    return (
        values.shape,
        *(first_line(values, dim).astype(complex).tobytes() for dim in values.dims),
    )
