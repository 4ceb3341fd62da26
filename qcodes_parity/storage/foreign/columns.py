"""Named arrays or a text table, brought to one form: labelled columns that are read in pieces."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._units import parse_quantity, unit_factor
from qcodes_parity._validation import unknown
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.arrays import MAX_WHOLE_BYTES, Source, in_memory
from qcodes_parity.storage.foreign.labels import Label
from qcodes_parity.storage.foreign.text import TextTable

_PIECE = 1 << 18
_MAX_COLUMNS = 8
_AXES = ("shot", "sample", "channel", "iq")
_IQ_NAMES = ("I12", "Q12", "I23", "Q23")


@dataclass(frozen=True)
class Columns:
    """Each piece holds one array for each label: `(n,)` of a stream, or `(shots, n)`."""

    labels: list[Label]
    pieces: Callable[[], Iterator[list[NDArray[Any]]]]
    dt: float | None = None


def of_table(table: TextTable) -> Columns:
    if len(table.labels) > 8 * _MAX_COLUMNS:  # each signal is a row
        rows = np.concatenate(list(table.blocks()))
        if len(rows) > _MAX_COLUMNS:
            raise FileFormatError(
                f"the table has {rows.shape[1]} columns; save shots as .npy or HDF5"
            )
        return Columns(
            [Label.parse(name) for name in table.row_names(len(rows))], lambda: iter([list(rows)])
        )
    dt = None
    if table.interval and len(table.interval) > 1:
        unit = "".join(table.interval[2:3]) or Label.parse(table.interval[0]).unit or "s"
        try:
            dt = parse_quantity(f"{table.number(table.interval[1])} {unit}", "s")
        except ValueError:
            dt = None
    return Columns(table.labels, lambda: (list(block.T) for block in table.blocks()), dt)


def of_arrays(sources: dict[str, Source], wanted: Sequence[str], axes: Sequence[str]) -> Columns:
    sources = {name: source.squeezed() for name, source in sources.items()}
    labels = {name: Label.parse(name.rsplit("/")[-1], s.unit) for name, s in sources.items()}
    steps = [s for name, s in sources.items() if labels[name].words == ("dt",) and not s.shape]
    dt = None
    if len(steps) == 1 and steps[0].whole().dtype.kind in "iuf":
        factor = next(
            unit_factor(v.unit or "s", "s") for v in labels.values() if v.words == ("dt",)
        )
        dt = float(steps[0].whole()) * float(factor) if factor else None
    times = [name for name, s in sources.items() if labels[name].is_time and s.shape]
    names = [name.strip("/") for name in wanted] or _signals(sources, labels, times)
    for name in names:
        if name not in sources:
            raise FileFormatError(unknown("dataset", name, sources))
    shape = sources[names[0]].shape
    if any(sources[name].shape != shape for name in names) or not 1 <= len(shape) <= 4:
        raise FileFormatError(f"cannot read signals of shapes {[sources[n].shape for n in names]}")
    axes = list(axes) or _guess_axes(shape, several=len(names) > 1)
    if len(set(axes)) != len(shape) or "sample" not in axes or not set(axes) <= set(_AXES):
        raise FileFormatError(
            f"--axes must name each axis of shape {shape} from {', '.join(_AXES)}"
        )
    size = dict(zip(axes, shape, strict=True))
    inner = size.get("channel", 1) * size.get("iq", 1)
    if inner > _MAX_COLUMNS or ("shot" in size and 16 * inner * size["sample"] > MAX_WHOLE_BYTES):
        raise FileFormatError(
            f"shape {shape} as {', '.join(axes)} is over the limits; check --axes"
        )
    if not math.prod(shape):
        raise FileFormatError(f"the array of shape {shape} holds no samples")
    found = (
        [labels[name] for name in names] if inner == 1 else [Label.parse("")] * (inner * len(names))
    )
    if "iq" in axes and len(found) == 4:
        found = [Label.parse(name) for name in _IQ_NAMES]
    clock = [
        name
        for name in times
        if name not in names and sources[name].shape in (shape, (size["sample"],))
    ]
    clock = clock[:1] if inner == 1 or not clock or len(sources[clock[0]].shape) == 1 else []
    cut = "shot" if "shot" in axes else "sample"
    step = max(_PIECE // size["sample"], 1) if cut == "shot" else _PIECE
    order = [axes.index(axis) for axis in _AXES if axis in axes]

    def pieces() -> Iterator[list[NDArray[Any]]]:
        for start in range(0, size[cut], step):
            span = slice(start, start + step)
            index = tuple(span if axis == cut else slice(None) for axis in axes)
            columns = []
            for name in names:
                part = sources[name].read(index).transpose(order)
                part = part.reshape(*part.shape[: 1 + (cut == "shot")], inner)
                columns += list(np.moveaxis(part, -1, 0))
            for name in clock:
                if sources[name].shape == shape:
                    columns.append(sources[name].read(index).transpose(order))
                else:
                    ticks = sources[name].read((span if cut == "sample" else slice(None),))
                    columns.append(np.broadcast_to(ticks, columns[0].shape))
            yield columns

    return Columns(found + [labels[name] for name in clock], pieces, dt)


def of_array(values: Any, axes: Sequence[str]) -> Columns:
    return of_arrays({"": in_memory(np.asarray(values))}, (), axes)


def _signals(sources: dict[str, Source], labels: dict[str, Label], times: list[str]) -> list[str]:
    """The largest array, or the two or four largest if they are alike."""
    others = {
        n: s for n, s in sources.items() if n not in times and not labels[n].is_index and s.shape
    }
    most = max((math.prod(source.shape) for source in others.values()), default=0)
    names = [name for name, source in others.items() if 4 * math.prod(source.shape) > most]
    plain = all(len(shape := sources[n].shape) == 1 or min(shape) > 5 for n in names)
    if len(names) == 1 or (len(names) in (2, 4) and plain):
        return sorted(names, key=lambda name: labels[name].channel)
    listed = ", ".join(f"{name} {source.shape}" for name, source in list(sources.items())[:20])
    raise FileFormatError(
        f"it is ambiguous which holds the signals; choose with --dataset: {listed}"
    )


def _guess_axes(shape: tuple[int, ...], several: bool) -> list[str]:
    short = [size <= 5 for size in shape]
    if several:
        known = {(False,): ["sample"], (False, False): ["shot", "sample"]}
    else:
        known = {
            (False, True): ["sample", "channel"],
            (True, False): ["channel", "sample"],
            (False, False, True): ["shot", "sample", "channel"],
            (False, True, False): ["shot", "channel", "sample"],
            (True, False, False): ["channel", "shot", "sample"],
            (False, True, True): ["sample", "channel", "iq"],
            (False, False, True, True): ["shot", "sample", "channel", "iq"],
        }
        if len(shape) == 1:
            raise FileFormatError("there is only one signal, but both parities are needed")
        if len(shape) == 3 and short == [True, False, True] and shape[0] != 2:
            return ["shot", "sample", "channel"]
    if tuple(short) not in known:
        raise FileFormatError(
            f"the axes of shape {shape} are ambiguous; name them with --axes, "
            f"from {', '.join(_AXES)}"
        )
    return known[tuple(short)]
