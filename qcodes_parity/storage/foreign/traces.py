"""The traces of a sweep: which arrays hold a response, and which frequencies belong to each."""

import itertools
import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign import axes
from qcodes_parity.storage.foreign.contents import is_anonymous, varying_dims
from qcodes_parity.storage.foreign.frequencies import Quantity, Response, find_responses
from qcodes_parity.storage.foreign.labels import Label
from qcodes_parity.storage.foreign.quadratures import Kind, Parts, is_magnitude, signals_among

if TYPE_CHECKING:
    from qcodes_parity.storage.foreign.contents import Contents

MAX_POINTS = 10_000_000
MAX_TRACES = 2000
_FEWEST_POINTS_OF_A_SWEEP = 5
_S_PARAMETER = re.compile(r"(?<![a-z])S\[?(\d),?(\d)\]?(?!\d)", re.I)


@dataclass(frozen=True, eq=False)
class _Slice:
    """A response at one value of each setting that was stepped, such as the power.

    Attributes:
        where: The points at those values, if the file lists all points one after another.
        sweep: Equal for the slices that have the same frequencies.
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
        aliases: Other names that it answers to.
        is_recognised: Whether its names or its type say that it is a response.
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
    found = _S_PARAMETER.search(text)
    return f"S{found[1]}{found[2]}" if found else ""


def find_traces(contents: "Contents", has_two_parts: bool) -> list[Trace]:
    """In the file's order, but with those that are slices of a map last.

    `has_two_parts` is whether the user's --form says so.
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
    swept = max([dim for dim in dims if dim not in repeated] or dims, key=array.sizes.__getitem__)
    stepped = [dim for dim in array.dims if dim != swept and dim not in repeated]
    if math.prod(array.sizes[dim] for dim in stepped) > MAX_TRACES:
        return  # these are single shots, or a map that is no set of sweeps
    labels = [response.label]
    for dim in stepped:
        role = axes.stated_role(array, dim)
        labels = [each for base in labels for each in axes.labels_along(base, array, dim, role)]
    places = np.ndindex(*(array.sizes[dim] for dim in stepped))
    for label, place in zip(labels, places, strict=True):
        index = dict(zip(stepped, place, strict=True))
        own_index = {dim: n for dim, n in index.items() if dim in dims}
        own_frequency = frequency.values[
            {d: n for d, n in index.items() if d in frequency.values.dims}
        ]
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
    """QCoDeS, Quantify and labcore list all points of a map in a row, each with its settings."""
    whole = replace(whole, is_repeated=any(each.label.is_repetition for each in settings))
    if whole.response.values.size > MAX_POINTS:
        raise FileFormatError(f"it is over the limit of {MAX_POINTS} points")
    stepped = []
    for label, values in settings:
        if not (label.is_repetition or label.is_time or label.is_counter):
            column = values.values
            distinct = [value for value in dict.fromkeys(column.tolist()) if value == value]
            if 1 < len(distinct) <= len(column) / _FEWEST_POINTS_OF_A_SWEEP:
                stepped.append([(label.text, value, column) for value in distinct])
    if math.prod(map(len, stepped)) > MAX_TRACES:
        raise FileFormatError(f"it is over the limit of {MAX_TRACES} traces")
    if not stepped:
        yield whole
    for choice in itertools.product(*stepped) if stepped else ():
        where = np.all([column == value for _, value, column in choice], axis=0)
        place = " ".join(
            f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}"
            for name, value, _ in choice
        )
        if where.any():
            response = Quantity(whole.response.label.at(place), whole.response.values)
            yield replace(whole, response=response, sweep=(*whole.sweep, place), where=where)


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
    """Two columns whose names do not say what they are, so that --form has to."""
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
