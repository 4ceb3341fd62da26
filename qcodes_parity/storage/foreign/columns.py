"""Named arrays or a text table, brought to one form: labelled columns that are read in pieces."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._validation import unknown
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.arrays import MAX_WHOLE_BYTES, Source, in_memory
from qcodes_parity.storage.foreign.labels import Label
from qcodes_parity.storage.foreign.settings import names_a_step, step_from
from qcodes_parity.storage.foreign.text import TextTable

_PIECE = 1 << 18
_MAX_COLUMNS, _LEAST_SAMPLES = 8, 24
_AXES = ("shot", "sample", "channel", "iq")
_IQ_NAMES = ("I12", "Q12", "I23", "Q23")


@dataclass(frozen=True)
class Columns:
    """Each piece holds one array for each label: `(n,)` of a stream, or `(shots, n)`."""

    labels: list[Label]
    pieces: Callable[[], Iterator[list[NDArray[Any]]]]
    dt: float | None = None


def of_table(table: TextTable) -> Columns:
    if len(table.labels) <= 8 * _MAX_COLUMNS:
        return Columns(
            table.labels, lambda: (list(block.T) for block in table.blocks()), table.step
        )
    rows = list(itertools.islice(table.rows(), _MAX_COLUMNS + 1))  # each signal is a row
    if len(rows) > _MAX_COLUMNS:
        raise FileFormatError(f"the table has {len(rows[0])} columns; save shots as .npy or HDF5")
    if len({len(row) for row in rows}) > 1:
        raise FileFormatError(f"a row is cut short: they hold {[len(row) for row in rows]} numbers")
    return Columns(
        [Label.parse(name) for name in table.row_names(len(rows))],
        lambda: ([row[n : n + _PIECE] for row in rows] for n in range(0, len(rows[0]), _PIECE)),
        table.step,
    )


def of_arrays(
    sources: dict[str, Source], wanted: Sequence[str], axes: Sequence[str], *, is_half: bool = False
) -> Columns:
    """With `is_half`, the other channel is in another file."""
    as_stored, sources = sources, {name: source.squeezed() for name, source in sources.items()}
    labels = {name: Label.parse(name.rsplit("/")[-1], s.unit) for name, s in sources.items()}
    times = [name for name, s in sources.items() if labels[name].is_time and s.shape]
    names = [name.strip("/") for name in wanted] or _signals(sources, labels, times)
    for name in names:
        if name not in sources:
            raise FileFormatError(unknown("dataset", name, sources))
    shape, dt = sources[names[0]].shape, _stated_step(sources, names)
    if any(sources[name].shape != shape for name in names) or not shape:
        raise FileFormatError(f"cannot read signals of shapes {[sources[n].shape for n in names]}")
    if len(axes) == len(stored := as_stored[names[0]].shape):  # axes of length 1 were named too
        axes = [axis for axis, length in zip(axes, stored, strict=True) if length != 1]
    axes = list(axes or sources[names[0]].axes) or _guess_axes(shape, len(names) > 1 or is_half)
    single = [axis for axis in axes if axis != "shot"]
    is_named = len(axes) == len(shape) and len(set(single)) == len(single)
    if not is_named or "sample" not in axes or not set(axes) <= set(_AXES):
        raise FileFormatError(
            f"--axes must name each axis of shape {shape} from {', '.join(_AXES)}; only shot may "
            "come more than once"
        )
    if axes.count("shot") > 1:
        sources |= {n: s.with_one_shot_axis(axes) for n, s in sources.items() if s.shape == shape}
        shape, axes = sources[names[0]].shape, ["shot", *single]
    size = dict(zip(axes, shape, strict=True))
    inner = size.get("channel", 1) * size.get("iq", 1)
    if inner > _MAX_COLUMNS or ("shot" in size and 16 * inner * size["sample"] > MAX_WHOLE_BYTES):
        raise FileFormatError(
            f"shape {shape} as {', '.join(axes)} is over the limits; check --axes"
        )
    if not math.prod(shape):
        raise FileFormatError(f"the array of shape {shape} holds no samples")
    found = [sources[name].label(name) for name in names]
    if inner > 1:
        found = [Label.parse("")] * (inner * len(names))
    if "iq" in axes and len(found) == 2:
        found = [Label.parse("I"), Label.parse("Q")]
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


def of_array(values: Any, axes: Sequence[str], *, is_half: bool = False) -> Columns:
    return of_arrays({"": in_memory(np.asarray(values))}, (), axes, is_half=is_half)


def _stated_step(sources: dict[str, Source], names: Sequence[str]) -> float | None:
    """That of the signals themselves, or of their group, before any other in the file."""
    stated: dict[str, float | None] = {n: sources[n].step for n in names if sources[n].step}
    for name, source in sources.items():
        key = name.rsplit("/")[-1]
        if not source.shape and names_a_step(key) and source.whole().dtype.kind in "iuf":
            stated[name] = step_from(key, float(source.whole()), source.unit)
    own = [n for n in stated if any(f"{s}/".startswith(n.rpartition("/")[0] + "/") for s in names)]
    steps = sorted(step for name in own or stated if (step := stated[name]))
    if steps and steps[-1] > 1.001 * steps[0]:
        raise FileFormatError(f"it gives several time steps, in {', '.join(own or stated)}")
    return steps[0] if steps else None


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
    known: dict[tuple[bool, ...], list[str]]
    known = {(False, True): ["sample", "channel"], (True, False): ["channel", "sample"]}
    if several:
        known |= {(False,): ["sample"], (False, False): ["shot", "sample"]}
    else:
        known |= {
            (False, False, True): ["shot", "sample", "channel"],
            (False, True, False): ["shot", "channel", "sample"],
            (True, False, False): ["channel", "shot", "sample"],
            (False, True, True): ["sample", "channel", "iq"],
            (False, False, True, True): ["shot", "sample", "channel", "iq"],
        }
        if len(shape) == 1:
            return ["sample"]
        if len(shape) == 3 and short == [True, False, True] and shape[0] != 2:
            return ["shot", "sample", "channel"]
    found = known.get(tuple(short), [])
    # So few samples in each of so many shots are more likely the other way round.
    if "shot" in found and shape[found.index("sample")] < min(
        _LEAST_SAMPLES, shape[found.index("shot")]
    ):
        found = []
    if not found:
        raise FileFormatError(
            f"the axes of shape {shape} are ambiguous; name them with --axes, "
            f"from {', '.join(_AXES)}"
        )
    return found
