"""The traces of a sweep, each of which is one response against frequency.

`frequencies` finds the arrays that hold responses. Here an array that is a *map*, such as S21
against frequency and power, is cut into one slice for each power. Slices that are the two parts of
one complex response are then joined into a trace.
"""

import itertools
import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign import axes
from qcodes_parity.storage.foreign.contents import Contents, is_anonymous, varying_dims
from qcodes_parity.storage.foreign.frequencies import Quantity, Response, find_responses
from qcodes_parity.storage.foreign.labels import Label
from qcodes_parity.storage.foreign.quadratures import Kind, Parts, is_magnitude, signals_among

# A sweep is read whole, so these limits keep a wrong file from filling the memory.
MAX_POINTS = 10_000_000
MAX_TRACES = 2000
# A setting is stepped between sweeps only if each of its values has this many points, on average.
_FEWEST_POINTS_OF_A_SWEEP = 5
# As in "S21", "Trc1_S21" and "S[2,1]".
_S_PARAMETER = re.compile(r"(?<![a-z])S\[?(\d),?(\d)\]?(?!\d)", re.I)


@dataclass(frozen=True, eq=False)
class _Slice:
    """A response at one value of each setting that was stepped, such as the power.

    Attributes:
        sweep: A key that is equal for the slices that have the same frequencies.
        title: A name that the file gives to the whole table.
        is_repeated: Whether the frequencies are measured several times, to be averaged.
        is_from_a_map: Whether the slice was cut from an array of several dimensions.
        where: Which points belong to the slice, if the file lists all points one after another.
    """

    response: Quantity
    frequency: Quantity
    sweep: tuple[Any, ...]
    title: str
    is_repeated: bool
    is_from_a_map: bool
    where: NDArray[np.bool_] | None = None


@dataclass(frozen=True, eq=False)
class Trace:
    """One response against frequency, in one or two parts.

    Attributes:
        aliases: Other names by which --parameter finds the trace.
        is_recognised: Whether names or complex values show that this is a response, and not some
            other quantity that was logged during the sweep.
    """

    name: str
    aliases: tuple[str, ...]
    kind: Kind
    is_recognised: bool
    parts: Sequence[_Slice]

    @property
    def frequency(self) -> Quantity:
        return self.parts[0].frequency

    @property
    def labels(self) -> list[Label]:
        return [part.response.label for part in self.parts]

    @property
    def is_repeated(self) -> bool:
        return self.parts[0].is_repeated

    @property
    def is_from_a_map(self) -> bool:
        return self.parts[0].is_from_a_map

    def read(self) -> tuple[Floats, list[NDArray[Any]]]:
        """The frequency and each part as flat lists, without the NaNs of an unfinished end."""
        sizes = dict(self.parts[0].response.values.sizes)
        if math.prod(sizes.values()) > MAX_POINTS:
            raise FileFormatError(f"it is over the limit of {MAX_POINTS} points")
        lists = []
        for quantity in (self.frequency, *(part.response for part in self.parts)):
            values = quantity.values.compute().set_dims(sizes).values.ravel()
            where = self.parts[0].where
            values = values if where is None else values[where]
            lists.append(values.astype(np.result_type(values, float)))
        measured = np.flatnonzero(np.isfinite(lists).all(axis=0))
        if not len(measured):
            raise FileFormatError(f"its trace {self.name} holds no finite points")
        frequency, *parts = (values[: measured[-1] + 1] for values in lists)
        return frequency.real, parts


def s_parameter_in(text: str) -> str:
    """The S-parameter that `text` names, written like "S21"; or empty."""
    found = _S_PARAMETER.search(text)
    return f"S{found[1]}{found[2]}" if found else ""


def find_traces(contents: Contents, has_two_parts: bool) -> list[Trace]:
    """The file's traces in its own order, but with those that are slices of a map last.

    `has_two_parts` is whether the user's --form names two parts, as "db-deg" does.
    """
    sweeps: dict[tuple[Any, ...], list[_Slice]] = {}
    slices = itertools.chain.from_iterable(map(_slices_of, find_responses(contents)))
    for count, each in enumerate(slices):
        if count >= MAX_TRACES:
            raise FileFormatError(f"it is over the limit of {MAX_TRACES} traces")
        sweeps.setdefault(each.sweep, []).append(each)
    if not sweeps:
        raise FileFormatError(
            "it must hold a sweep: a list named frequency or in Hz, and lists of its length. It "
            f"has {contents.listed()}"
        )
    traces = [trace for own in sweeps.values() for trace in _traces_among(own, has_two_parts)]
    return sorted(traces, key=lambda trace: trace.is_from_a_map)


def _slices_of(response: Response) -> Iterator[_Slice]:
    """Cut across every dimension but that of the frequency and those of repetitions."""
    array = response.array
    frequency = response.frequency
    dims = varying_dims(frequency.values) or list(frequency.values.dims)
    repeated = [dim for dim in array.dims if array.ndim > 1 and axes.is_repetition(array, dim)]
    not_repeated = [dim for dim in dims if dim not in repeated]
    swept = max(not_repeated or dims, key=lambda dim: array.sizes[dim])
    stepped = [dim for dim in array.dims if dim != swept and dim not in repeated]
    if math.prod(array.sizes[dim] for dim in stepped) > MAX_TRACES:
        return  # these are single shots, or a map that is no set of sweeps
    labels = [response.label]
    for dim in stepped:
        labels = axes.labels_along_each(labels, array, dim, axes.stated_role(array, dim))
    places = np.ndindex(*(array.sizes[dim] for dim in stepped))
    for label, place in zip(labels, places, strict=True):
        index = dict(zip(stepped, place, strict=True))
        # Each slice may have frequencies of its own, as each qubit's resonator does.
        own_index = {dim: n for dim, n in index.items() if dim in dims}
        frequency_index = {dim: n for dim, n in index.items() if dim in frequency.values.dims}
        own_frequency = frequency.values[frequency_index]
        if len(stepped) == 1 and is_anonymous(stepped[0]) and len(labels) == 2:
            label = replace(label, place=response.label.place)  # they may be the parts of one trace
        whole = _Slice(
            Quantity(label, array.variable[index]),
            Quantity(frequency.label, own_frequency),
            sweep=(response.sweep, *own_index.values(), array.shape),
            title=response.title,
            is_repeated=bool(repeated),
            is_from_a_map=array.ndim > 1,
        )
        yield from _slices_of_a_list(whole, response.settings) if array.ndim == 1 else [whole]


def _slices_of_a_list(whole: _Slice, settings: Sequence[Quantity]) -> Iterator[_Slice]:
    """Cut a list of points into one slice for each combination of the settings that are stepped.

    QCoDeS, Quantify and labcore list all points of a map in a row, each with its settings.
    """
    whole = replace(whole, is_repeated=any(each.label.is_repetition for each in settings))
    if whole.response.values.size > MAX_POINTS:
        raise FileFormatError(f"it is over the limit of {MAX_POINTS} points")
    stepped = [values for values in map(_stepped_values, settings) if values]
    if math.prod(map(len, stepped)) > MAX_TRACES:
        raise FileFormatError(f"it is over the limit of {MAX_TRACES} traces")
    if not stepped:
        yield whole
        return
    for combination in itertools.product(*stepped):
        where = np.all([each.column == each.value for each in combination], axis=0)
        place = " ".join(each.text for each in combination)
        if where.any():
            response = Quantity(whole.response.label.at(place), whole.response.values)
            yield replace(whole, response=response, sweep=(*whole.sweep, place), where=where)


class _SteppedValue(NamedTuple):
    """One value of a setting, with a text such as "power=-20" and the setting at every point."""

    text: str
    value: Any
    column: NDArray[Any]


def _stepped_values(setting: Quantity) -> list[_SteppedValue]:
    """The values that a setting takes, if it is stepped from sweep to sweep; otherwise none."""
    label = setting.label
    if label.is_repetition or label.is_time or label.is_counter:
        return []
    column = setting.values.values
    distinct = [value for value in dict.fromkeys(column.tolist()) if value == value]  # not NaN
    if not 1 < len(distinct) <= len(column) / _FEWEST_POINTS_OF_A_SWEEP:
        return []
    values = []
    for value in distinct:
        written = f"{value:g}" if isinstance(value, float) else str(value)
        values.append(_SteppedValue(f"{label.text}={written}", value, column))
    return values


def _traces_among(slices: list[_Slice], has_two_parts: bool) -> Iterator[Trace]:
    """Join the parts of each response, among slices that have the same frequencies."""
    labels = {k: each.response.label for k, each in enumerate(slices)}
    complex_parts = [k for k in labels if slices[k].response.values.dtype.kind == "c"]
    signals = signals_among(labels, complex_parts)
    are_two_loose_columns = len(signals) == len(slices) == 2 and not complex_parts
    if are_two_loose_columns and _may_be_one(labels[0], labels[1], has_two_parts):
        signals = [Parts((0, 1))]
    for signal in signals:
        parts = [slices[k] for k in signal.columns]
        texts = [labels[k].text for k in signal.columns]
        label = labels[signal.columns[0]]
        title = parts[0].title
        parameter = s_parameter_in(" ".join([*texts, title]))
        own_name = _shared_name(texts, signal.stem)
        aliases = (parameter, title, "".join(signal.stem), label.place)
        is_complex = signal.kind != "single" or signal.columns[0] in complex_parts
        place = "" if f"[{label.place}]" in own_name else label.place
        yield Trace(
            name=" ".join(filter(None, (place, title, own_name))),
            aliases=tuple(filter(None, aliases)),
            kind=signal.kind,
            is_recognised=bool(is_complex or parameter or is_magnitude(label)),
            parts=parts,
        )


def _may_be_one(first: Label, second: Label, has_two_parts: bool) -> bool:
    """Whether two columns may be the parts of one trace, though only --form can say which parts."""
    parameters = {s_parameter_in(label.text) for label in (first, second)} - {""}
    are_two_traces = is_magnitude(first) and is_magnitude(second) and not has_two_parts
    return len(parameters) <= 1 and first.place == second.place and not are_two_traces


def _shared_name(texts: list[str], stem: tuple[str, ...]) -> str:
    """What the parts' names have in common: "q0.resonator" of "q0.resonator_R" and its phase."""
    if len(texts) == 1:
        return texts[0]
    start = os.path.commonprefix(texts)  # noqa: RUF071
    end = os.path.commonprefix([text[::-1] for text in texts])[::-1]  # noqa: RUF071
    for shared in (start, end):
        shared = shared.strip(" _.:-/()[]")
        if stem and Label.parse(shared).words == stem:
            return shared
    return " and ".join(filter(None, texts))
