"""The arrays that go into a tracker and come out of it, and how they are handed to a kernel.

A tracker reports events: each is a change of its estimate, with the sample at which it happened and
the new encoding. An encoding is held as a mask from 0 to 7, with qubit 1 in the highest bit.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qcodes_parity._numeric.arrays import Floats, Indices
from qcodes_parity._numeric.jit import cores, kernel
from qcodes_parity._util.validation import finite, numeric
from qcodes_parity.encoding import Encoding, as_encoding

EVENT_DTYPE = np.dtype([("sample", "<i8"), ("encoding", "u1")])
Events = NDArray[np.void]
Masks = NDArray[np.uint8]

# Kernels return this in place of an event count when they meet NaN or infinity.
NOT_FINITE = -1
# Finite samples are capped here where adding or rescaling them could otherwise overflow float64.
HUGE_SAMPLE = 1e300
# The fewest samples that get a thread of their own. With fewer, starting it costs much of the gain.
_WORTH_A_CORE = 400_000

# A stream's kernel takes r, the state and a buffer of events. It returns their count.
Advance = Callable[[Floats, Floats, Events], int]
# A kernel for shots takes r, the initial encodings, the stops, and the estimates to fill in.
TrackShots = Callable[[Floats, Masks, Indices, Masks], int]


@kernel
def read_stops(events: Events, count: int, initial: int, stops: Indices, row: Masks) -> None:
    """Fill `row` with the estimate after each stop's count of samples, from `count` events."""
    seen = 0
    estimate = np.uint8(initial)
    for column in range(len(stops)):
        while seen < count and events[seen]["sample"] < stops[column]:
            estimate = events[seen]["encoding"]
            seen = seen + 1
        row[column] = estimate


def encodings_at(events: Events, samples: ArrayLike, initial: int = Encoding.III) -> Masks:
    """The encoding in force once each of the given samples has been taken in.

    Args:
        events: Changes of encoding, with rising `sample`.
        samples: Sample indices, of any shape.
        initial: The encoding before the first event.

    Returns:
        Masks, in the shape of `samples`.
    """
    history = np.empty(len(events) + 1, np.uint8)
    history[0] = initial
    history[1:] = events["encoding"]
    return history[np.searchsorted(events["sample"], samples, side="right")]


def changes_of(encodings: Masks, before: int = Encoding.III, first: int = 0) -> Events:
    """The events of an encoding for each sample; the inverse of `encodings_at`.

    `before` is the encoding before the first sample, and `first` is that sample's index.
    """
    where = np.flatnonzero(np.diff(encodings, prepend=np.uint8(before)))
    events = np.empty(len(where), EVENT_DTYPE)
    events["sample"] = first + where
    events["encoding"] = encodings[where]
    return events


def as_samples(r: ArrayLike, shape: str) -> Floats:
    """`r` as C-ordered float64, checked against a `shape` such as "(n, 2)" or "(shots, n, 2)"."""
    array = numeric("r", r)
    if array.dtype.kind == "c":
        raise ValueError("r is complex: project I and Q with a calibration's apply() first")
    if array.ndim != shape.count(",") + 1 or array.shape[-1] != 2:
        raise ValueError(f"r must have shape {shape}, channels last, got shape {array.shape}")
    return np.ascontiguousarray(array, dtype=np.float64)


def as_masks(name: str, value: ArrayLike, count: int) -> Masks:
    """The argument `name` as `count` masks. One encoding stands for all of them."""
    masks = np.asarray(as_encoding(value) if isinstance(value, str) else value)
    if masks.dtype.kind not in "iu" or np.any((masks < 0) | (masks > 7)):
        raise ValueError(f"{name} must hold encodings, which are integers from 0 to 7")
    if masks.shape not in ((), (count,)):
        raise ValueError(f"{name} needs one encoding or {count}, got shape {masks.shape}")
    return np.broadcast_to(masks, count).astype(np.uint8)


def as_stops(at: ArrayLike, length: int) -> Indices:
    """The argument `at` as rising sample counts, checked against shots of `length` samples."""
    stops = np.asarray(at)
    if stops.ndim != 1 or stops.dtype.kind not in "iu":
        raise ValueError("at must be a list of whole sample counts")
    stops = stops.astype(np.int64)
    if np.any(np.diff(stops, prepend=0, append=length) < 0):
        raise ValueError(f"at must rise from 0 to at most the shots' {length} samples")
    return stops


def as_events(result: ArrayLike, samples: int, before: int, source: str) -> Events:
    """What a tracker's `advance` returned, checked, as a new array of events.

    Args:
        result: Events, or an estimate for each sample.
        samples: How many samples `advance` was given.
        before: The estimate before those samples.
        source: The name of the tracker's class, for the error messages.
    """
    found = np.asarray(result)
    if found.dtype == EVENT_DTYPE and found.ndim == 1:
        in_order = np.all(np.diff(found["sample"], prepend=-1, append=samples) > 0)
        if in_order and np.all(found["encoding"] <= 7):
            return found.copy()
        raise ValueError(
            f"the events of {source}.advance must rise within its {samples} samples, and hold "
            "encodings from 0 to 7"
        )
    if found.shape != (samples,) or found.dtype.kind not in "iuf":
        raise ValueError(
            f"{source}.advance must return an encoding for each of its {samples} samples, but gave "
            f"{found.dtype} of shape {found.shape}"
        )
    in_range = found.min() >= 0 and found.max() <= 7
    if not (in_range and np.all(found.astype(np.uint8) == found)):
        raise ValueError(f"{source}.advance must return encodings, which are integers from 0 to 7")
    return changes_of(found.astype(np.uint8), before)


def run_kernel(advance: Advance, r: Floats, state: Floats, state_size: int) -> Events:
    """Run a stream's kernel on `r`, and return its events.

    A kernel does not check its indices, and a subclass may pass anything. So the arrays are checked
    here, the state for holding at least `state_size` floats.
    """
    r = as_samples(r, "(n, 2)")
    is_plain = state.ndim == 1 and state.dtype == np.float64 and state.flags.c_contiguous
    if not is_plain or len(state) < state_size:
        raise ValueError(f"this tracker's state is an array of {state_size} floats")
    buffer = np.empty(len(r), EVENT_DTYPE)
    count = advance(r, state, buffer)
    if count == NOT_FINITE:
        refuse_non_finite(r)
    return buffer[:count].copy()


def run_shots_kernel(track: TrackShots, r: Floats, initial: Masks, stops: Indices) -> Masks:
    """Run a kernel for shots, shared among the cores, and return the estimates."""
    r = as_samples(r, "(shots, n, 2)")
    initial = as_masks("initial", initial, len(r))
    stops = as_stops(stops, r.shape[1])
    estimates = np.empty((len(r), len(stops)), np.uint8)

    def track_part(span: tuple[int, int]) -> int:
        own = slice(*span)
        return track(r[own], initial[own], stops, estimates[own])

    # A thread other than the main one is likely to belong to a pool that fills the cores already.
    free_cores = cores() if threading.current_thread() is threading.main_thread() else 1
    parts = max(min(free_cores, len(r), r.size // 2 // _WORTH_A_CORE), 1)
    first, *others = pairwise(len(r) * k // parts for k in range(parts + 1))
    with ThreadPoolExecutor(max(len(others), 1), "parity shots") as pool:
        coming = pool.map(track_part, others)
        outcomes = [track_part(first), *coming]
    if NOT_FINITE in outcomes:
        refuse_non_finite(r)
    return estimates


def refuse_non_finite(r: Floats) -> NoReturn:
    """Raise the `ValueError` that explains why a kernel returned `NOT_FINITE` for `r`."""
    finite("r", r)
    raise ValueError("r holds samples so large that the filter overflows")
