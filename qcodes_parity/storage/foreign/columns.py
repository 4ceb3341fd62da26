"""A record's arrays, brought to one form: labelled columns of shots and samples, read in pieces."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from qcodes_parity.storage.foreign.labels import Label
from qcodes_parity.storage.foreign.settings import Step

if TYPE_CHECKING:
    from xarray import Variable

# Samples in a piece, for an array of up to _USUAL_WIDTH columns.
_PIECE = 1 << 18
_USUAL_WIDTH = 4

# The shots and the samples of a piece.
Span = tuple[slice, slice]


@dataclass(frozen=True, eq=False)
class Grid:
    """An array as (shots, samples, columns). A stream is one shot."""

    shots: int
    samples: int
    width: int
    read: Callable[[Span], NDArray[Any]]

    @classmethod
    def of(cls, array: "Variable", roles: dict[Any, str]) -> Self:
        """Several dimensions of shots become one, in which the last of them runs fastest."""
        shot_dims, sample_dims, channel_dims, iq_dims = (
            [dim for dim, role in roles.items() if role == wanted and dim in array.dims]
            for wanted in ("shot", "sample", "channel", "iq")
        )
        order = [array.dims.index(d) for d in (*shot_dims, *sample_dims, *channel_dims, *iq_dims)]
        sizes = [array.sizes[dim] for dim in shot_dims]
        width = math.prod(array.sizes[dim] for dim in channel_dims + iq_dims)
        samples = array.sizes[sample_dims[0]]

        def read(span: Span) -> NDArray[Any]:
            count = len(range(samples)[span[1]])
            parts = []
            for slices in _runs_of_shots(sizes, span[0]):
                index = dict(zip(shot_dims, slices, strict=True)) | {sample_dims[0]: span[1]}
                parts.append(array[index].values.transpose(order).reshape(-1, count, width))
            return parts[0] if len(parts) == 1 else np.concatenate(parts)

        return cls(math.prod(sizes), samples, width, read)

    def cut_into_shots(self, length: int) -> "Grid":
        """For a stream that is really shots, one after another."""
        shots = self.samples // length

        def read(span: Span) -> NDArray[Any]:
            start, stop, _ = span[0].indices(shots)
            flat = self.read((slice(0, 1), slice(start * length, stop * length)))
            return flat.reshape(-1, length, self.width)[:, span[1]]

        return Grid(shots, length, self.width, read)


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a `Grid`.

    Attributes:
        is_coordinate: Whether the file gives it as an axis of the signals, and not as a signal.
        clock: The place among the columns of the times that belong to it, if the file says.
    """

    label: Label
    grid: Grid
    index: int = 0
    is_coordinate: bool = False
    clock: int | None = None


@dataclass(frozen=True)
class Columns:
    """The columns among which a record's signals and its clock are to be found.

    Attributes:
        order: How to tell signal 12 from 23. Columns that are "given" by the user keep their
            order. Those that are "stored" do too, unless they are named 12 and 23. Those of a
            table are sorted if their names are "numbered".
        step: The time between samples, if a setting gives it.
        time_unit: The unit of the times, if a setting gives it.
        tick: Seconds to a tick of the timestamps, if a setting gives it.
        needs_time_unit: Whether times without a unit are an error, or just leave dt unknown.
    """

    columns: list[Column]
    is_shots: bool
    order: Literal["given", "stored", "numbered"]
    step: Step | None = None
    time_unit: str = ""
    tick: float | None = None
    needs_time_unit: bool = True
    labels: list[Label] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "labels", [column.label for column in self.columns])

    @property
    def shape(self) -> tuple[int, int]:
        """The number of shots, and of samples in each."""
        grid = self.columns[0].grid
        return grid.shots, grid.samples

    def spans(self, shots: int | None = None) -> Iterator[Span]:
        """The record's pieces in order, or those of its first `shots`."""
        widest = max(_USUAL_WIDTH, *(column.grid.width for column in self.columns))
        piece = max(_PIECE * _USUAL_WIDTH // widest, 1)
        samples = self.shape[1]
        if self.is_shots:
            count = max(piece // samples, 1)
            for start in range(0, shots or self.shape[0], count):
                yield slice(start, start + count), slice(None)
        else:
            for start in range(0, samples, piece):
                yield slice(0, 1), slice(start, start + piece)

    def read(self, span: Span, places: Sequence[int]) -> dict[int, NDArray[Any]]:
        """The `(shots, samples)` values of some columns. Each array is read only once."""
        parts: dict[Grid, NDArray[Any]] = {}
        piece = {}
        for place in places:
            column = self.columns[place]
            if column.grid not in parts:
                parts[column.grid] = column.grid.read(span)
            piece[place] = parts[column.grid][..., column.index]
        return piece

    def first_piece(self) -> dict[int, NDArray[Any]]:
        return self.read(next(self.spans()), range(len(self.columns)))

    def cut_into_shots(self, length: int) -> Self:
        grids = {column.grid: column.grid.cut_into_shots(length) for column in self.columns}
        columns = [replace(column, grid=grids[column.grid]) for column in self.columns]
        return replace(self, columns=columns, is_shots=True)


def _runs_of_shots(sizes: Sequence[int], shots: slice) -> Iterator[list[slice]]:
    """The shots as blocks of an array whose dimensions of shots have these `sizes`."""
    if not sizes:  # a stream, or times that all shots share
        yield []
        return
    shot, stop, _ = shots.indices(math.prod(sizes))
    while shot < stop:
        *outer, first = map(int, np.unravel_index(shot, sizes))
        count = min(sizes[-1] - first, stop - shot)
        yield [*(slice(n, n + 1) for n in outer), slice(first, first + count)]
        shot += count
