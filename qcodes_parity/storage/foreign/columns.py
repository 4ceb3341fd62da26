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

# Samples in a piece, for an array of up to _USUAL_WIDTH columns: 8 MB of floats. A wider array has
# shorter pieces. Smaller pieces would cost more calls, and larger ones more memory.
_PIECE = 1 << 18
_USUAL_WIDTH = 4

# The shots and the samples of a piece.
Span = tuple[slice, slice]


@dataclass(frozen=True, eq=False)
class Grid:
    """An array in the shape (shots, samples, columns). A stream is one shot.

    Attributes:
        width: The number of columns: one for each channel, or two if I and Q are stored apart.
        read: Gives the values of a span, in that shape.
    """

    shots: int
    samples: int
    width: int
    read: Callable[[Span], NDArray[Any]]

    @classmethod
    def of(cls, array: "Variable", roles: dict[Any, str]) -> Self:
        """Several dimensions of shots become one, in which the last of them runs fastest."""

        def dims_of(wanted: str) -> list[Any]:
            return [dim for dim, role in roles.items() if role == wanted and dim in array.dims]

        shot_dims = dims_of("shot")
        [sample_dim] = dims_of("sample")
        column_dims = dims_of("channel") + dims_of("iq")
        order = [array.dims.index(dim) for dim in (*shot_dims, sample_dim, *column_dims)]
        sizes = [array.sizes[dim] for dim in shot_dims]
        samples = array.sizes[sample_dim]
        width = math.prod(array.sizes[dim] for dim in column_dims)

        def read(span: Span) -> NDArray[Any]:
            wanted_shots, wanted_samples = span
            count = len(range(samples)[wanted_samples])
            parts = []
            for slices in _runs_of_shots(sizes, wanted_shots):
                index = dict(zip(shot_dims, slices, strict=True)) | {sample_dim: wanted_samples}
                parts.append(array[index].values.transpose(order).reshape(-1, count, width))
            return parts[0] if len(parts) == 1 else np.concatenate(parts)

        return cls(math.prod(sizes), samples, width, read)

    def cut_into_shots(self, length: int) -> "Grid":
        """Read a stream as shots of `length` samples, one after another."""
        shots = self.samples // length

        def read(span: Span) -> NDArray[Any]:
            wanted_shots, wanted_samples = span
            start, stop, _ = wanted_shots.indices(shots)
            flat = self.read((slice(0, 1), slice(start * length, stop * length)))
            return flat.reshape(-1, length, self.width)[:, wanted_samples]

        return Grid(shots, length, self.width, read)


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a `Grid`.

    Attributes:
        index: Which of the grid's columns this is.
        is_coordinate: Whether the file gives the column as an axis of the signals.
        clock: The place in `Columns` of this column's times, if the file says which they are.
    """

    label: Label
    grid: Grid
    index: int = 0
    is_coordinate: bool = False
    clock: int | None = None


@dataclass(frozen=True)
class Columns:
    """The columns among which a record's signals and its clock are to be found.

    A column's *place* is its index in `columns`.

    Attributes:
        order: How to tell signal 12 from 23. With "given", the user listed them in order. With
            "stored", they keep their order unless they are named 23 and 12. With "numbered", which
            is for text tables, they are sorted by the numbers in their names.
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

    def overlapping_pieces(self, place: int) -> Iterator[tuple[int, int, NDArray[Any]]]:
        """One column, piece by piece: the piece's first shot, its first sample, and its values.

        A stream's pieces overlap by one sample, so that no step between two samples is missed.
        """
        for shots, samples in self.spans(self.columns[place].grid.shots):
            start = max((samples.start or 0) - 1, 0)
            yield shots.start, start, self.read((shots, slice(start, samples.stop)), [place])[place]

    def first_piece(self) -> dict[int, NDArray[Any]]:
        return self.read(next(self.spans()), range(len(self.columns)))

    def cut_into_shots(self, length: int) -> Self:
        grids = {column.grid: column.grid.cut_into_shots(length) for column in self.columns}
        columns = [replace(column, grid=grids[column.grid]) for column in self.columns]
        return replace(self, columns=columns, is_shots=True)


def _runs_of_shots(sizes: Sequence[int], shots: slice) -> Iterator[list[slice]]:
    """Cut a range of shots into runs that can each be read with one slice for each dimension.

    `sizes` are the lengths of the array's dimensions of shots. With sizes (3, 10), shots 8 to 11
    are the runs [0, 8:10] and [1, 0:2].
    """
    if not sizes:  # a stream, or times that all shots share
        yield []
        return
    shot, stop, _ = shots.indices(math.prod(sizes))
    while shot < stop:
        *outer, first = map(int, np.unravel_index(shot, sizes))
        count = min(sizes[-1] - first, stop - shot)
        yield [*(slice(n, n + 1) for n in outer), slice(first, first + count)]
        shot += count
