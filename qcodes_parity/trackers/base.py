"""The class that every tracker derives from, the package's own and a laboratory's alike.

`Tracker` has three parts: the methods that a new tracker must write, those that it may write, and
those that it gets in return. The machinery is in `running`, `subclassing` and `arguments`.
"""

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
from qcodes_parity.trackers import arguments, running, subclassing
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
from qcodes_parity.trackers.first_release import FirstReleaseHooks, has_old_advance, hooks_of

if TYPE_CHECKING:
    from qcodes_parity._model.calibration import CalibrationData

# The factors by which `tune_tracker` tries scaling a setting. A choice: the small steps refine a
# good start, and the large ones leave a poor start within a few rounds.
_TUNING_FACTORS = (0.5, 0.7, 0.85, 1.2, 1.4, 2.0)
# How long a Bayesian estimate must last to count, in units of tau. A choice: a shorter time would
# count more flickers as flips, and a longer one would miss more brief spells.
_FLICKER_TAUS = 2


class Tracker(FirstReleaseHooks, ABC):
    """Turns normalised parity samples into an estimate of the encoding.

    To write one, define `initial_state` and `advance`. A constructor of your own takes `dt` and
    `initial` by keyword, and passes them on to this one. Everything else has a default.

    Keep all that changes in the state, and all settings on the tracker. Each block is run on a copy
    of the state, and the copy is kept only if the whole block was good.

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
    """The label of its results. By default the class's name, unless a parent class has a name."""
    tunable: ClassVar[tuple[str, ...]] = ()
    """The names of the positive settings that `tune_tracker` may scale."""

    def __init__(self, dt: float, initial: int | str = Encoding.III) -> None:
        self._dt = positive("dt", dt)
        self._initial = as_encoding(initial)
        self._encoding = self._initial
        self._samples = 0

    # What a tracker must define.

    def initial_state(self, initial: Encoding) -> Any:
        """The state before the first sample: an array, a dict or any other object."""
        raise NotImplementedError

    def advance(self, r: Floats, state: Any) -> ArrayLike:
        """Take in samples, changing `state` in place.

        The estimates must not depend on how a stream is cut into calls.

        Args:
            r: One or more finite samples as float64 `(n, 2)`, even parity being +1. Read only.
            state: What `initial_state` made, as the last call left it.

        Returns:
            The estimate after each sample, as `(n,)` integer masks. A fast tracker may return only
            the changes instead, as `EVENT_DTYPE` with `sample` counted within `r`.
        """
        raise NotImplementedError

    # What a tracker may define.

    def advance_unseen(self, samples: int, state: Any) -> None:
        """Change `state` in place for so many lost samples. By default it stays as it is."""

    @classmethod
    def default_settings(cls, calibration: "CalibrationData") -> dict[str, Any]:
        """The constructor's arguments that suit `calibration`; by default its `tau` and `mu`.

        Arguments that the constructor does not take are left out when the tracker is built.
        """
        return {"tau": calibration.tau, "mu": calibration.mu}

    def constructor_arguments(self) -> dict[str, Any]:
        """The settings besides `dt` and `initial`; by default, what the constructor was given."""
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
        """A tracker like this one that makes no use of which logical state was prepared.

        Whatever scores a tracker scores this one. By default it is the tracker itself.
        """
        return self

    @overridable
    def decision_period(self) -> float:
        """Seconds between its decisions; by default 0, for a decision at every sample."""
        return 0.0

    def verdict_hold(self, tau: float) -> float:
        """Seconds for which an estimate must last before it counts as this tracker's verdict.

        By default this is 0, or 2 `tau` for a tracker with `probabilities`, whose estimate flickers
        while two encodings are about equally likely.
        """
        return _FLICKER_TAUS * tau if hasattr(self, "probabilities") else 0.0

    def coarsened(self, period: float) -> "Tracker":
        """The tracker that decides once in `period` from the fewest samples that will do.

        Monte Carlo asks this of a tracker with a `decision_period`. By default it is unchanged.
        """
        return self

    def with_stride(self, stride: int | str) -> "Tracker":
        """The tracker that takes a step for each `stride` samples; by default itself, unchanged.

        Args:
            stride: A number, or "auto" for the longest step that adds no logical errors.
        """
        return self

    def estimate_shots(self, r: Floats, initial: Masks, stops: Indices) -> Masks:
        """Do the work of `track_shots`. Override this if there is a faster way than shot by shot.

        Args:
            r: `(shots, n, 2)` samples.
            initial: `(shots,)` encodings to start in.
            stops: Rising sample counts.

        Returns:
            The `(shots, len(stops))` estimates after so many samples.
        """
        has_own_update = type(self).update is not Tracker.update
        if has_own_update or np.size(r) == 0:  # `advance` is never given an empty block
            return running.shots_by_update(self, r, initial, stops)
        return running.shots_by_advance(self, r, initial, stops, is_trusted=self._is_trusted)

    # What every tracker then offers.

    @classmethod
    def from_calibration(cls, calibration: "CalibrationData", **changes: Any) -> Self:
        """A tracker with the `dt` and `default_settings` of `calibration`, and any `changes`.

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
        if has_old_advance(self):
            return Encoding(int(self._state[0]))
        return self._encoding

    @property
    def samples(self) -> int:
        """How many samples have passed since the stream's start, skipped ones included."""
        return self._samples

    @overridable
    def current_state(self) -> Any:
        """The state after the last block, for properties such as `probabilities`. Read only."""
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
        self._state = hooks_of(self).initial_state(self._initial)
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
        state = running.copied(self._state)
        events = running.advance_over_block(
            self, samples, state, self._encoding, is_trusted=self._is_trusted
        )
        return self._accept_block(state, events, len(samples))

    def skip(self, samples: int) -> None:
        """Tell the tracker that so many samples were lost, in which qubits may have flipped."""
        lost = whole("samples", samples, minimum=0)
        if lost:
            hooks_of(self).advance_unseen(lost, self._state)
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
        estimates[:] = hooks_of(self).estimate_shots(shots, starts, stops)
        return estimates[:, 0] if at is None else estimates

    def __repr__(self) -> str:
        listed = ", ".join(f"{key}={value!r}" for key, value in self.settings.items())
        return f"{type(self).__name__}({listed})"

    # The rest is of no concern to a laboratory's tracker. First, the stock trackers' short cuts.

    # Whether `advance` itself refuses NaN and returns valid events, so that neither is checked.
    _is_trusted: ClassVar[bool] = False

    def _own_cut(self) -> Cut | None:
        """The bins whose sums are all that this tracker reads; None if it reads each sample."""
        return None

    def _advance_by_bins(self, binned: Binned, samples: int, state: Any) -> Events:
        """As `advance` over so many samples, from their bins. Events are counted in bins."""
        raise NotImplementedError

    def _update_by_bins(self, binned: Binned, samples: int) -> Events:
        """As `update` over so many samples, from their bins."""
        state = running.copied(self._state)  # another thread may be reading it
        events = self._advance_by_bins(binned, samples, state)
        if len(events):
            events["sample"] = binned.last_samples(events["sample"])
        return self._accept_block(state, events, samples)

    # Bookkeeping.

    # The positional and the keyword arguments that the constructor was called with.
    _given: tuple[tuple[Any, ...], dict[str, Any]]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if not subclassing.has_chosen_name(cls):
            cls.name = cls.__name__
        # Without this, `help` would show the signature of `__new__`.
        cls.__signature__ = arguments.signature_of(cls)  # type: ignore[attr-defined]
        subclassing.drop_outdated_short_cuts(cls, Tracker)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        subclassing.require_hooks(cls, Tracker)
        tracker = super().__new__(cls)
        tracker._given = (args, kwargs)
        return tracker

    @cached_property
    def _state(self) -> Any:
        """The stream's state. It is made on first use, once the subclass's constructor is done."""
        return hooks_of(self).initial_state(self._initial)

    def _own_arguments(self) -> dict[str, Any]:
        """The `constructor_arguments`, unless those are a parent's, for another constructor."""
        if subclassing.lists_its_own_arguments(type(self), Tracker):
            return hooks_of(self).constructor_arguments()
        return Tracker.constructor_arguments(self)

    def _accept_block(self, state: Any, events: Events, samples: int) -> Events:
        """Keep the state that a good block left, and count its events from the stream's start."""
        self._state = state
        if len(events):
            events["sample"] += self._samples
            self._encoding = Encoding(int(events["encoding"][-1]))
        self._samples += samples
        return events


def cut_of(tracker: Tracker) -> Cut | None:
    """The bins whose sums are all that `tracker` reads; None if it reads each sample."""
    return tracker._own_cut()  # noqa: SLF001


def update_with(tracker: Tracker, samples: Samples) -> Events:
    """As `tracker.update`, but from the tracker's own bins if they came with the samples."""
    cut = cut_of(tracker)
    if cut is not None and cut in samples.binned:
        return tracker._update_by_bins(samples.binned[cut], len(samples))  # noqa: SLF001
    return tracker.update(samples.r)
