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
_MOST_COLUMNS_OF_A_BARE_TABLE = 3
_LONGEST_LIST_TO_SCAN = 10_000_000


class Quantity(NamedTuple):
    label: Label
    values: "Variable"


@dataclass(frozen=True, eq=False)
class Response:
    """An array that may hold a response, or a part of one.

    Attributes:
        sweep: Equal for the responses that have the same frequencies.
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
    arrays = {}
    for name, array in contents.arrays.items():
        if COLUMN_UNITS in array.coords and array.ndim == 2:
            labels = axes.labels_along(Label.parse(""), array, COLUMN, "channel")
            yield from _in_table(name, array, COLUMN, labels)
        elif array.size > 1:
            arrays[name] = array.squeeze()
    responses = list(_among_arrays(arrays, contents.coordinate_names()))
    tables = [
        array
        for array in arrays.values()
        if array.ndim == 2 and min(array.shape) <= _MOST_COLUMNS_OF_A_BARE_TABLE
    ]
    if not responses and len(tables) == 1:
        dim = tables[0].dims[len(tables[0]) > _MOST_COLUMNS_OF_A_BARE_TABLE]
        labels = axes.labels_along(Label.parse(""), tables[0], dim, "channel")
        responses = list(_in_table("", tables[0], dim, [replace(k, place="") for k in labels]))
    yield from responses


def _in_table(name: str, table: "DataArray", dim: Any, labels: list[Label]) -> Iterator[Response]:
    """Each column belongs to the nearest frequencies on its left, or else to the first column."""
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
    by_name = _best_named(labels[response], {k: labels[k] for k in frequencies})
    return max([k for k in by_name if k < response] or by_name[:1])


def _among_arrays(arrays: dict[str, "DataArray"], coordinates: set[str]) -> Iterator[Response]:
    loose = {name: Quantity(Label.of(name, a), a.variable) for name, a in arrays.items()}
    for name, array in arrays.items():
        label = loose[name].label
        if name in coordinates or label.is_frequency or _is_counter(loose[name]):
            continue
        own = {
            str(key): Quantity(Label.of(key, values), values)
            for key, values in array.coords.variables.items()
            if values.ndim
        }
        beside = {
            other: Quantity(quantity.label, fitted)
            for other, quantity in loose.items()
            if quantity.label.is_frequency or quantity.label.is_repetition
            if (fitted := laid_along(quantity.values, array.variable)) is not None
        }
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


def _with_coordinates(array: "DataArray", more: dict[str, "Variable"]) -> "DataArray":
    known = {*array.coords, *array.dims}
    return array.assign_coords({key: values for key, values in more.items() if key not in known})


def _frequencies_of(
    name: str, label: Label, own: dict[str, Quantity], beside: dict[str, Quantity]
) -> dict[str, Quantity]:
    """The frequencies of a response. If several remain, it is ambiguous which are meant."""
    stated = _swept_frequencies(own)
    if not stated or all(_is_relative(each.label) for each in stated.values()):
        # A full frequency may stand beside the data, while the coordinate is only a detuning.
        loose = _swept_frequencies(beside)
        loose = {k: each for k, each in loose.items() if group_of(k) == group_of(name)} or (
            {} if stated else loose
        )
        best = _best_named(label, {key: each.label for key, each in loose.items()})
        stated = {key: loose[key] for key in best} | stated
    if not stated and len(own) == 1:  # the only axis, if it has no unit that says otherwise
        stated = {key: each for key, each in own.items() if _could_be_frequency(each)}
    full = {key: each for key, each in stated.items() if not _is_relative(each.label)}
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
    """Those whose names fit best, as "q0_freq" fits "q0_phase", and "f2" fits "I2"."""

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
    label, values = quantity
    if label.is_counter or label.is_repetition:
        return is_orderly(values)
    start = first_line(values, values.dims[0])
    return values.ndim == 1 and np.array_equal(start, np.arange(len(start)))


def _counts_repetitions(quantity: Quantity) -> bool:
    return quantity.label.is_repetition and is_orderly(quantity.values)


def _settings_among(columns: dict[int, Quantity], others: list[int], frequency: int) -> list[int]:
    """Those of a table's columns that stay the same throughout each sweep, as a power does."""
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
    """Equal for two lists of the same frequencies."""
    return (
        values.shape,
        *(first_line(values, dim).astype(complex).tobytes() for dim in values.dims),
    )
