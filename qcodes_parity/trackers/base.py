"""The class that every tracker derives from, the package's own and a laboratory's alike."""

import copy
from abc import ABC
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._numeric.arrays import Floats, Indices
from qcodes_parity._signal.cuts import Binned, Cut
from qcodes_parity._signal.samples import Samples
from qcodes_parity._util.overridable import overridable
from qcodes_parity._util.validation import finite, positive, whole
from qcodes_parity.encoding import Encoding, as_encoding
from qcodes_parity.trackers import arguments
from qcodes_parity.trackers.events import (  # noqa: F401  # first-release trackers import them here
    EVENT_DTYPE,
    NOT_FINITE,
    Events,
    Masks,
    as_events,
    as_masks,
    as_samples,
    as_stops,
    changes_of,
    encodings_at,
    read_stops,
    refuse_non_finite,
)

if TYPE_CHECKING:
    from qcodes_parity._model.calibration import CalibrationData

# Bounds the event buffer that one kernel call needs.
_PIECE = 1 << 19
_TUNING_FACTORS = (0.5, 0.7, 0.85, 1.2, 1.4, 2.0)
_FILTERING_METHODS = ("initial_state", "advance", "update", "_start", "_advance")


class Tracker(ABC):  # which methods a subclass needs is checked in `__new__`
    """Turns normalised parity samples into an estimate of the encoding.

    To write one, give a constructor that takes `dt` and `initial` by keyword, `initial_state` and
    `advance`. All else has a default. A block is run on a copy of the state, which is kept only if
    the whole block was good, so keep in the state all that changes and nothing that does not.

    Args:
        dt: Time between samples, in seconds.
        initial: The encoding at the start, as a mask or a name such as "XII".

    Example:
        >>> class Sign(Tracker):
        ...     "Believes every sample, and blames the outer qubits."
        ...
        ...     def initial_state(self, initial):
        ...         return None
        ...
        ...     def advance(self, r, state):
        ...         return (r < 0) @ [4, 1]
        >>> Sign(dt=1e-8).update([[1, 1], [-1, 1], [-1, 1]]).tolist()
        [(1, 4)]
    """

    name: ClassVar[str]
    """What labels its results. By default the class's name, unless a parent class has one."""
    tunable: ClassVar[tuple[str, ...]] = ()
    """The positive settings that `tune_tracker` may scale."""

    # Whether `advance` refuses NaN by itself and gives sound events, so that neither is checked.
    _is_trusted: ClassVar[bool] = False
    _given: tuple[tuple[Any, ...], dict[str, Any]]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        named = [
            kind for kind in cls.__mro__ if vars(kind).get("name", kind.__name__) != kind.__name__
        ]
        if not named:
            cls.name = cls.__name__
        # Or help would show that of `__new__`.
        cls.__signature__ = arguments.signature_of(cls)  # type: ignore[attr-defined]
        # A parent's short cuts would bypass a filter that the subclass has changed.
        changed_at = _depth(cls, *_FILTERING_METHODS)
        for short_cut in ("estimate_shots", "_shots", "coarsened", "_is_trusted", "_own_cut"):
            if changed_at < _depth(cls, short_cut):
                setattr(cls, short_cut, vars(Tracker)[short_cut])

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        for public, released in (("initial_state", "_start"), ("advance", "_advance")):
            if not (_overrides(cls, public) or _overrides(cls, released)):
                raise TypeError(f"{cls.__name__} must define {public}; see Tracker")
        tracker = super().__new__(cls)
        tracker._given = (args, kwargs)
        return tracker

    def __init__(self, dt: float, initial: int | str = Encoding.III) -> None:
        self._dt = positive("dt", dt)
        self._initial = self._encoding = as_encoding(initial)
        self._samples = 0

    # What a tracker defines.

    def initial_state(self, initial: Encoding) -> Any:
        """All that is remembered before the first sample: an array, a dict or any other object."""
        raise NotImplementedError

    def advance(self, r: Floats, state: Any) -> ArrayLike:
        """Take in samples, changing `state` in place. Where they were cut must not matter.

        Args:
            r: One or more finite samples as float64 `(n, 2)`, even parity being +1. Read only.
            state: What `initial_state` made, as the last call left it.

        Returns:
            The estimate after each sample, as `(n,)` integer masks. A fast tracker may return only
            the changes instead, as `EVENT_DTYPE` with `sample` counted within `r`.
        """
        raise NotImplementedError

    def advance_unseen(self, samples: int, state: Any) -> None:  # noqa: B027
        """Change `state` in place for so many lost samples. By default it stays as it is."""

    # What a tracker may define.

    @classmethod
    def default_settings(cls, calibration: "CalibrationData") -> dict[str, Any]:
        """The constructor's arguments that suit `calibration`; by default its `tau` and `mu`.

        Any that the constructor does not take are left out.
        """
        return {"tau": calibration.tau, "mu": calibration.mu}

    def constructor_arguments(self) -> dict[str, Any]:
        """Those other than `dt` and `initial`; by default, whatever the constructor was given."""
        return arguments.given_to(type(self), *self._given)

    def tuning_variants(self) -> dict[str, list[dict[str, Any]]]:
        """For each knob that `tune_tracker` turns, the changes of settings to try."""
        settings = self.settings
        return {
            key: [{key: np.multiply(settings[key], factor).tolist()} for factor in _TUNING_FACTORS]
            for key in self.tunable
            if settings.get(key) is not None
        }

    def blinded(self) -> "Tracker":
        """This tracker, less any use of which logical state was prepared. By default itself."""
        return self

    @overridable
    def decision_period(self) -> float:
        """Seconds between the moments at which it decides; by default 0, for at every sample."""
        return 0.0

    def verdict_hold(self, tau: float) -> float:
        """Seconds for which an estimate must last before it counts as this tracker's verdict.

        By default none, or 2 `tau` for a tracker with `probabilities`, whose estimate flickers.
        """
        return 2 * tau if hasattr(self, "probabilities") else 0.0

    def coarsened(self, period: float) -> "Tracker":
        """The tracker that decides once in `period` from the fewest samples that will do.

        Monte Carlo asks this of a tracker with a `decision_period`. By default it is itself.
        """
        return self

    def with_stride(self, stride: int | str) -> "Tracker":
        """The tracker that takes a step for each `stride` samples; by default itself, unchanged.

        Args:
            stride: A number, or "auto" for the most that cost no logical errors.
        """
        return self

    def estimate_shots(self, r: Floats, initial: Masks, stops: Indices) -> Masks:
        """A faster way than shot by shot, if there is one, to do the work of `track_shots`.

        Args:
            r: `(shots, n, 2)` samples.
            initial: `(shots,)` encodings to start in.
            stops: Rising sample counts.

        Returns:
            The `(shots, len(stops))` estimates after so many samples.
        """
        estimates = np.empty((len(r), len(stops)), np.uint8)
        twin = copy.deepcopy(self)
        fresh = {mask: self._start(Encoding(mask)) for mask in set(initial.tolist())}
        has_own_update = _overrides(type(self), "update")
        for shot, mask, row in zip(r, initial.tolist(), estimates, strict=True):
            if has_own_update or not len(shot):
                twin.reset(mask)
                events = twin.update(shot)
            else:
                events = self._changes(shot, _copied(fresh[mask]), mask)
            read_stops(events, len(events), mask, stops, row)
        return estimates

    # What every tracker then offers.

    @classmethod
    def from_calibration(cls, calibration: "CalibrationData", **changes: Any) -> Self:
        """One with the `dt` and the `default_settings` of `calibration`, unless changed.

        Raises:
            ValueError: If a setting is unknown, missing or out of range.
        """
        defaults = arguments.accepted_by(cls, cls.default_settings(calibration))
        return arguments.build(cls, {"dt": calibration.dt, **defaults, **changes})

    def with_settings(self, **changes: Any) -> Self:
        """A new tracker of this class, at its start, with some of its `settings` changed.

        Raises:
            ValueError: If a setting is unknown or out of range.
        """
        now = {"dt": self.dt, **self._own_arguments(), "initial": self.initial}
        return arguments.build(type(self), now | changes)

    def recalibrated(self, calibration: "CalibrationData", initial: int | str) -> "Tracker":
        """A new tracker for `calibration`, keeping the settings that no calibration supplies."""
        supplied = self.default_settings(calibration)
        kept = {key: value for key, value in self._own_arguments().items() if key not in supplied}
        return self.from_calibration(calibration, **kept, initial=initial)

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
        if _overrides(type(self), "_advance"):
            return Encoding(int(self._state[0]))
        return self._encoding

    @property
    def samples(self) -> int:
        """How many samples have passed since the stream's start, skipped ones included."""
        return self._samples

    @overridable
    def current_state(self) -> Any:
        """The state after the last block, from which to offer `probabilities`, say. Read only."""
        return self._state

    @property
    def settings(self) -> dict[str, Any]:
        """The constructor's arguments as plain values, with which this tracker is built anew."""
        own = arguments.plain(self._own_arguments())
        return {"dt": self.dt, **own, "initial": self.initial.name}

    def reset(self, initial: int | str | None = None) -> None:
        """Start a new stream, in `initial` from now on if that is given."""
        if initial is not None:
            self._initial = as_encoding(initial)
        self._state = self._start(self._initial)
        self._encoding = self._initial
        self._samples = 0

    def update(self, r: ArrayLike) -> Events:
        """Take the next samples of a stream, in a block of any size.

        Args:
            r: `(n, 2)` normalised samples, even parity being +1.

        Returns:
            The changes of estimate: each has `sample`, counted from the stream's start, and the new
            `encoding`.

        Raises:
            ValueError: If `r` has another shape or is not finite. The tracker stays as it was.
        """
        samples = as_samples(r, "(n, 2)")
        if not self._is_trusted:
            finite("r", samples)
        state = _copied(self._state)
        encoding = self._encoding
        found = []
        for start in range(0, len(samples), _PIECE):
            try:
                events = self._changes(samples[start : start + _PIECE], state, encoding)
            except ValueError:
                finite("r", samples)  # which names the place within the whole block
                raise
            events["sample"] += self._samples + start
            found.append(events)
            if len(events):
                encoding = Encoding(int(events["encoding"][-1]))
        self._state = state
        self._encoding = encoding
        self._samples += len(samples)
        return found[0] if len(found) == 1 else np.concatenate([np.empty(0, EVENT_DTYPE), *found])

    def skip(self, samples: int) -> None:
        """Tell the tracker that so many samples were lost, in which qubits may have flipped."""
        if lost := whole("samples", samples, minimum=0):
            self._skip(lost, self._state)
            self._samples += lost

    def track_shots(
        self, r: ArrayLike, *, initial: ArrayLike | None = None, at: ArrayLike | None = None
    ) -> Masks:
        """Track many short records, each from its start. The stream is left untouched.

        Args:
            r: `(shots, n, 2)` normalised samples.
            initial: Where the shots start, one mask or one for each; by default `self.initial`.
            at: Rising sample counts after which to read the estimate instead of at the end.

        Returns:
            Each shot's last encoding as `(shots,)` masks; with `at`, `(shots, len(at))`.

        Raises:
            ValueError: If `r` has another shape or is not finite.
        """
        shots = as_samples(r, "(shots, n, 2)")
        starts = as_masks("initial", self.initial if initial is None else initial, len(shots))
        stops = as_stops([shots.shape[1]] if at is None else at, shots.shape[1])
        if not self._is_trusted:
            finite("r", shots)
        estimates = np.empty((len(shots), len(stops)), np.uint8)
        if self._shots(shots, starts, stops, estimates) == NOT_FINITE:
            refuse_non_finite(shots)
        return estimates[:, 0] if at is None else estimates

    def __repr__(self) -> str:
        listed = ", ".join(f"{key}={value!r}" for key, value in self.settings.items())
        return f"{type(self).__name__}({listed})"

    @cached_property
    def _state(self) -> Any:
        """Made on first use, when the subclass's constructor has finished."""
        return self._start(self._initial)

    def _own_arguments(self) -> dict[str, Any]:
        if _depth(type(self), "__init__") < _depth(
            type(self), "constructor_arguments", "_settings"
        ):
            return Tracker.constructor_arguments(self)  # a parent's list is for another constructor
        return self._settings()

    def _changes(self, r: Floats, state: Any, before: int) -> Events:
        if _overrides(type(self), "_advance"):
            buffer = np.empty(len(r), EVENT_DTYPE)
            count = self._advance(r, state, buffer)
            if count == NOT_FINITE:
                refuse_non_finite(r)
            return buffer[:count].copy()
        if self._is_trusted:
            return self.advance(r, state)  # type: ignore[return-value]
        shared = r.view()
        shared.flags.writeable = False  # other trackers read the same block
        return as_events(self.advance(shared, state), len(r), before, type(self).__name__)

    # A short cut for a stock tracker that reads only sums.

    def _own_cut(self) -> Cut | None:
        return None

    def _advance_by_bins(self, binned: Binned, samples: int, state: Any) -> Events:
        """As `advance` over so many samples, but with the events counted in bins."""
        raise NotImplementedError

    def _update_by_bins(self, binned: Binned, samples: int) -> Events:
        state = _copied(self._state)  # another thread may be reading it
        events = self._advance_by_bins(binned, samples, state)
        self._state = state
        if len(events):
            events["sample"] = binned.last_samples(events["sample"]) + self._samples
            self._encoding = Encoding(int(events["encoding"][-1]))
        self._samples += samples
        return events

    # The hooks of the first release. A tracker that overrides them, or calls them on a stock
    # parent, keeps working. Its state is a float array whose first entry is the estimate.

    def _settings(self) -> dict[str, Any]:
        return self.constructor_arguments()

    def _start(self, initial: Encoding) -> Any:
        return self.initial_state(initial)

    def _advance(self, r: Floats, state: Any, events: Events) -> int:
        before = int(state[0])
        found = as_events(self.advance(r, state), len(r), before, type(self).__name__)
        events[: len(found)] = found
        return len(found)

    def _skip(self, samples: int, state: Any) -> None:
        self.advance_unseen(samples, state)

    def _shots(self, r: Floats, initial: Masks, stops: Indices, estimates: Masks) -> int:
        estimates[:] = self.estimate_shots(r, initial, stops)
        return 0


def cut_of(tracker: Tracker) -> Cut | None:
    """The sums that are all it reads, if there are such."""
    return tracker._own_cut()  # noqa: SLF001


def update_with(tracker: Tracker, samples: Samples) -> Events:
    """As `update`, from the tracker's own sums if they came with the samples."""
    if (cut := cut_of(tracker)) and cut in samples.binned:
        return tracker._update_by_bins(samples.binned[cut], len(samples))  # noqa: SLF001
    return tracker.update(samples.r)


def _copied(state: Any) -> Any:
    return state.copy() if isinstance(state, np.ndarray) else copy.deepcopy(state)


def _overrides(kind: type, method: str) -> bool:
    return getattr(kind, method) is not getattr(Tracker, method)


def _depth(kind: type, *members: str) -> int:
    """How many steps up from `kind` the nearest of `members` is defined."""
    return min(k for k, parent in enumerate(kind.__mro__) if vars(parent).keys() & members)
