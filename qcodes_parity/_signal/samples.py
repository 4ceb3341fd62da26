"""A block's normalised samples, which are made from I and Q only as far as they are read."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats, Indices
from qcodes_parity._numeric.buffers import Buffers
from qcodes_parity._numeric.jit import inlined, kernel
from qcodes_parity._numeric.simd import (
    Lanes,
    even_lanes,
    fma,
    joined,
    load,
    load_like,
    store,
    swapped,
)
from qcodes_parity._signal.cuts import Binned, Cut

# I12, Q12, I23, Q23 of some samples, in one row.
Parts = NDArray[Any]
PIECES = 16


class Samples:
    """Those that are at hand as an array.

    Attributes:
        binned: The sums that came with them. A stream's blocks all have the same cuts.
    """

    binned: Mapping[Cut, Binned] = {}

    def __init__(self, r: Floats) -> None:
        self._r = r

    def __len__(self) -> int:
        return len(self._r)

    @property
    def r(self) -> Floats:
        return self._r

    def make_all(self) -> None:
        """Now, and not when `r` is first read."""

    def between(self, start: int, stop: int) -> Floats:
        """As `r[start:stop]`, for indices that are not negative."""
        return self._r[start:stop]

    def windows(self, stops: Indices, length: int) -> tuple[Floats, Indices]:
        """An array with the `length` samples before each stop, and where in it each stop lies."""
        return self._r, stops


class Projection:
    """From I and Q to r. Each channel's row holds the factors of the four parts, and a shift."""

    def __init__(self, rows: Floats) -> None:
        (a, b, c, d, shift12), (e, f, g, h, shift23) = rows
        self.rows = rows
        self.factors = np.array([a, b, g, h, c, d, e, f, shift12, shift23])
        self.buffers = Buffers()


class ProjectedSamples(Samples):
    """Those of several pieces, end to end."""

    def __init__(self, pieces: Sequence[Parts], projection: Projection) -> None:
        self._projection = projection
        self._length = sum(map(len, pieces)) // 4
        self._whole: Floats | None = None
        self.pieces = for_a_kernel(pieces)

    def __len__(self) -> int:
        return self._length

    @property
    def r(self) -> Floats:
        self.make_all()
        assert self._whole is not None
        return self._whole

    def make_all(self) -> None:
        if self._whole is None:
            self._whole = self._made(np.array([len(self)]), len(self))

    def between(self, start: int, stop: int) -> Floats:
        stop = min(stop, len(self))
        return self._made(np.array([stop]), max(stop - start, 0))

    def windows(self, stops: Indices, length: int) -> tuple[Floats, Indices]:
        if self._whole is not None:
            return self._whole, stops
        return self._made(stops, length), np.arange(1, len(stops) + 1) * length

    def _made(self, stops: Indices, length: int) -> Floats:
        r = self._projection.buffers.empty((len(stops) * length, 2))
        _project_windows(self.pieces, stops, length, self._projection.factors, r)
        return r


def for_a_kernel(pieces: Sequence[Parts]) -> tuple[Parts, ...]:
    """Always as many, and all read-only, since a kernel is compiled anew for each kind of tuple."""
    views = [p.view() for p in (pieces if len(pieces) <= PIECES else [np.concatenate(pieces)])]
    for view in views:
        view.setflags(write=False)
    return (*views, *[views[0][:0]] * (PIECES - len(views)))


@inlined
def _projected(parts: Lanes, mixes: bool, own: Lanes, other: Lanes, shifts: Lanes) -> Lanes:
    """`own` weighs each channel's own I and Q, and `other` those of the other channel."""
    terms = fma(swapped(parts, 2), other, parts * own) if mixes else parts * own
    return even_lanes(terms + swapped(terms, 1)) + shifts


@kernel
def _project_windows(
    pieces: tuple[Parts, ...], stops: Indices, length: int, factors: Floats, r: Floats
) -> None:
    """What a window has outside the pieces is left as it was."""
    own = load(factors, 0, 4)
    other = load(factors, 4, 4)
    shifts = load(factors, 8, 2)
    twice = (joined(own, own), joined(other, other), joined(shifts, shifts))
    first = 0
    mixes = factors[4:8].any()
    for parts in pieces:
        for window in range(len(stops) if len(parts) else 0):
            end = stops[window] - first
            start = max(end - length, 0)
            stop = min(end, len(parts) // 4)
            at = window * length
            at += length - end
            for n in range(start, stop - 1, 2):
                store(r, 2 * (at + n), _projected(load_like(parts, 4 * n, twice[0]), mixes, *twice))
            if stop > start:
                last = load_like(parts, 4 * (stop - 1), own)
                store(r, 2 * (at + stop - 1), _projected(last, mixes, own, other, shifts))
        first += len(parts) // 4
