"""The streaming interface that every tracker shares."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qcodes_parity._jit import kernel
from qcodes_parity._validation import Floats, finite, numeric, positive, whole
from qcodes_parity.encoding import Encoding, as_encoding

EVENT_DTYPE = np.dtype([("sample", "<i8"), ("encoding", "u1")])
Events = NDArray[np.void]
Masks = NDArray[np.uint8]
Indices = NDArray[np.int64]

# Kernels return this in place of an event count when they meet NaN or infinity.
NOT_FINITE = -1
# Bounds the event buffer that one kernel call needs.
_PIECE = 1 << 18


class Tracker(ABC):
    """Turns normalised parity samples into an estimate of the encoding.

    All that a tracker remembers is one float array whose first entry is the estimate. A block is
    run on a copy, which is kept only if the whole block was good.
    """

    name: ClassVar[str]

    def __init__(self, dt: float, initial: int | str) -> None:
        self._dt = positive("dt", dt)
        self._initial = as_encoding(initial)

    @property
    def dt(self) -> float:
        """The time between samples, in seconds."""
        return self._dt

    @property
    def initial(self) -> Encoding:
        """The encoding that a stream or shot starts in."""
        return self._initial

    @property
    def encoding(self) -> Encoding:
        """The estimate now."""
        return Encoding(int(self._state[0]))

    @property
    def samples(self) -> int:
        """How many samples have passed since the stream's start, skipped ones included."""
        return self._samples

    @property
    def settings(self) -> dict[str, Any]:
        """Plain values with which `make_tracker(name, **settings)` builds this tracker anew."""
        return {"dt": self.dt, **self._settings(), "initial": self.initial.name}

    def reset(self, initial: int | str | None = None) -> None:
        """Start a new stream, in `initial` from now on if that is given."""
        if initial is not None:
            self._initial = as_encoding(initial)
        self._state = self._start(self._initial)
        self._samples = 0

    def update(self, r: ArrayLike) -> Events:
        """Take the next `(n, 2)` samples, even parity being +1, and return the changes of estimate.

        Each event has `sample`, counted from the stream's start, and the new `encoding`.
        """
        samples = as_samples(r, "(n, 2)")
        state = self._state.copy()
        buffer = np.empty(min(len(samples), _PIECE), EVENT_DTYPE)
        found = []
        for start in range(0, max(len(samples), 1), _PIECE):
            count = self._advance(samples[start : start + _PIECE], state, buffer)
            if count == NOT_FINITE:
                finite("r", samples)
            found.append(buffer[:count].copy())
            found[-1]["sample"] += self._samples + start
        self._state, self._samples = state, self._samples + len(samples)
        return found[0] if len(found) == 1 else np.concatenate(found)

    def skip(self, samples: int) -> None:
        """Tell the tracker that so many samples were lost, in which qubits may have flipped."""
        if lost := whole("samples", samples, minimum=0):
            self._skip(lost, self._state)
            self._samples += lost

    def track_shots(
        self, r: ArrayLike, *, initial: ArrayLike | None = None, at: ArrayLike | None = None
    ) -> Masks:
        """The final encoding of each of `(shots, n, 2)` records. The stream is left untouched.

        Args:
            r: Normalised samples.
            initial: Where the shots start, one mask or one for each; by default `self.initial`.
            at: Rising sample counts after which to read the estimate instead of at the end.
                The result then has shape `(shots, len(at))`.
        """
        shots = as_samples(r, "(shots, n, 2)")
        starts = as_masks("initial", self.initial if initial is None else initial, len(shots))
        stops = _as_stops([shots.shape[1]] if at is None else at, shots.shape[1])
        estimates = np.empty((len(shots), len(stops)), np.uint8)
        if self._shots(shots, starts, stops, estimates) == NOT_FINITE:
            finite("r", shots)
        return estimates[:, 0] if at is None else estimates

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={value!r}" for key, value in self.settings.items())
        return f"{type(self).__name__}({arguments})"

    @abstractmethod
    def _settings(self) -> dict[str, Any]:
        """The constructor's arguments other than `dt` and `initial`."""

    @abstractmethod
    def _start(self, initial: Encoding) -> Floats:
        """The state before the first sample."""

    @abstractmethod
    def _advance(self, r: Floats, state: Floats, events: Events) -> int:
        """Move `state` over `r`, fill `events`, and return their count or NOT_FINITE."""

    @abstractmethod
    def _skip(self, samples: int, state: Floats) -> None:
        """Move `state` over samples that were not seen."""

    def _shots(self, r: Floats, initial: Masks, stops: Indices, estimates: Masks) -> int:
        starts = {mask: self._start(Encoding(mask)) for mask in set(initial.tolist())}
        events = np.empty(r.shape[1], EVENT_DTYPE)
        for shot, mask, row in zip(r, initial.tolist(), estimates, strict=True):
            count = self._advance(shot, starts[mask].copy(), events)
            if count == NOT_FINITE:
                return NOT_FINITE
            read_stops(events, count, mask, stops, row)
        return 0


@kernel
def read_stops(events: Events, count: int, initial: int, stops: Indices, row: Masks) -> None:
    seen, estimate = 0, np.uint8(initial)
    for column in range(len(stops)):
        while seen < count and events[seen]["sample"] < stops[column]:
            estimate, seen = events[seen]["encoding"], seen + 1
        row[column] = estimate


def encodings_at(events: Events, samples: ArrayLike, initial: int = Encoding.III) -> Masks:
    """The encoding in force once each of the given samples has been taken in."""
    history = np.empty(len(events) + 1, np.uint8)
    history[0], history[1:] = initial, events["encoding"]
    return history[np.searchsorted(events["sample"], samples, side="right")]


def changes_of(encodings: Masks, before: int = Encoding.III, first: int = 0) -> Events:
    """The events of an encoding for each sample, the inverse of `encodings_at`."""
    where = np.flatnonzero(np.diff(encodings, prepend=np.uint8(before)))
    events = np.empty(len(where), EVENT_DTYPE)
    events["sample"], events["encoding"] = first + where, encodings[where]
    return events


def as_samples(r: ArrayLike, shape: str) -> Floats:
    array = numeric("r", r)
    if array.dtype.kind == "c":
        raise ValueError("r is complex: project I and Q with a calibration's apply() first")
    if array.ndim != shape.count(",") + 1 or array.shape[-1] != 2:
        raise ValueError(f"r must have shape {shape}, channels last, got shape {array.shape}")
    return np.ascontiguousarray(array, dtype=np.float64)


def as_masks(name: str, value: ArrayLike, count: int) -> Masks:
    masks = np.asarray(as_encoding(value) if isinstance(value, str) else value)
    if masks.dtype.kind not in "iu" or np.any((masks < 0) | (masks > 7)):
        raise ValueError(f"{name} must hold encodings, which are integers from 0 to 7")
    if masks.shape not in ((), (count,)):
        raise ValueError(f"{name} needs one encoding or {count}, got shape {masks.shape}")
    return np.broadcast_to(masks, count).astype(np.uint8)


def _as_stops(at: ArrayLike, length: int) -> Indices:
    stops = np.asarray(at)
    if stops.ndim != 1 or stops.dtype.kind not in "iu":
        raise ValueError("at must be a list of whole sample counts")
    stops = stops.astype(np.int64)
    if np.any(np.diff(stops, prepend=0, append=length) < 0):
        raise ValueError(f"at must rise from 0 to at most the shots' {length} samples")
    return stops
