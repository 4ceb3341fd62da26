"""Any tracker, behind a normalisation that follows slow drift."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._numeric.arrays import Floats, Indices
from qcodes_parity._signal import level_watch
from qcodes_parity._util.overridable import overridable
from qcodes_parity._util.validation import finite, one_or_each, positive
from qcodes_parity.encoding import Encoding
from qcodes_parity.trackers.arguments import without_common
from qcodes_parity.trackers.base import Tracker
from qcodes_parity.trackers.events import HUGE_SAMPLE, Events, Masks, as_samples, refuse_non_finite
from qcodes_parity.trackers.registry import class_name, make_tracker, stock

if TYPE_CHECKING:
    from qcodes_parity._model.calibration import CalibrationData


@dataclass
class _State:
    inner: Tracker  # the tracker that is fed, with its own stream
    levels: Floats  # the state of the `LevelWatch`


@stock
class DriftTracker(Tracker):
    """Measures both channels' levels as it goes, and hands another tracker the corrected signal.

    Args:
        dt: Time between samples, in seconds.
        tau: Measurement time in seconds, one value or one for each channel.
        tracker: The tracker to feed, or its name as for `make_tracker`.
        options: That tracker's arguments, other than `dt` and `initial`. If `tracker` is an object,
            these are changes to its settings.
        time_constant: How slowly the levels follow, in seconds; by default 5,000 tau.
        initial: The encoding at the stream's start.
    """

    name = "drift"
    _is_trusted = True

    def __init__(
        self,
        *,
        dt: float,
        tau: ArrayLike,
        tracker: str | Tracker,
        options: Mapping[str, Any] | None = None,
        time_constant: float | None = None,
        initial: int | str = Encoding.III,
    ) -> None:
        super().__init__(dt, initial)
        self._tau = one_or_each("tau", tau, 2)
        if time_constant is not None:
            time_constant = positive("time_constant", time_constant)
        self._watch = level_watch.LevelWatch(self.dt, self._tau, time_constant)
        if isinstance(tracker, str):
            self._inner = make_tracker(tracker, **{**(options or {}), "dt": dt, "initial": initial})
        elif options or tracker.dt != self.dt:
            self._inner = tracker.with_settings(**{**(options or {}), "dt": dt})
        else:
            self._inner = copy.deepcopy(tracker)

    @classmethod
    def around(cls, tracker: Tracker, tau: ArrayLike) -> "DriftTracker":
        """`tracker` following drift, unless it does so already; `tau` is in seconds."""
        if isinstance(tracker, DriftTracker):
            return tracker
        return cls(dt=tracker.dt, tau=tau, tracker=tracker, initial=tracker.initial)

    @property
    def levels(self) -> Floats:
        """Where even (first row) and odd now lie on each channel, in the incoming units of r."""
        followed = self.current_state.levels
        shift = followed[level_watch.SHIFT : level_watch.SHIFT + 2]
        scale = followed[level_watch.SCALE : level_watch.SCALE + 2]
        return np.array([shift + scale, shift - scale])

    @property
    def alarms(self) -> tuple[str, ...]:
        """For each channel "", or why it no longer fits its calibration: "level" or "scatter"."""
        kinds = self.current_state.levels[level_watch.ALARM : level_watch.ALARM + 2]
        return tuple(level_watch.KINDS[int(kind)] for kind in kinds)

    @property
    def probabilities(self) -> Floats:
        """The posterior of the eight encodings, if the tracker within has one."""
        return self.current_state.inner.probabilities

    def initial_state(self, initial: Encoding) -> _State:
        inner = copy.deepcopy(self._inner)
        inner.reset(initial)
        return _State(inner, self._watch.start())

    def advance(self, r: Floats, state: _State) -> Events:
        r = as_samples(r, "(n, 2)")
        corrected = np.empty(r.shape)
        first = state.inner.samples
        self._watch.feed(r, state.levels, corrected)
        try:
            events = state.inner.update(corrected)
        except ValueError:
            if np.isfinite(corrected).all():
                raise
            if not np.isfinite(r).all():
                refuse_non_finite(r)
            # The samples were finite, but so large that correcting them overflowed.
            events = state.inner.update(corrected.clip(-HUGE_SAMPLE, HUGE_SAMPLE))
        events = events.copy()
        events["sample"] -= first  # so that they count within `r`
        return events

    def advance_unseen(self, samples: int, state: _State) -> None:
        state.inner.skip(samples)
        self._watch.skip(state.levels)

    def estimate_shots(self, r: Floats, initial: Masks, stops: Indices) -> Masks:
        r = as_samples(finite("r", r), "(shots, n, 2)")
        corrected = np.empty(r.shape)
        for shot, out in zip(r, corrected, strict=True):
            self._watch.feed(shot, self._watch.start(), out)
        corrected.clip(-HUGE_SAMPLE, HUGE_SAMPLE, out=corrected)
        return self._inner.track_shots(corrected, initial=initial, at=stops)

    @classmethod
    def default_settings(cls, calibration: "CalibrationData") -> dict[str, Any]:
        return {"tau": calibration.tau}

    def constructor_arguments(self) -> dict[str, Any]:
        options = without_common(self._inner.settings)
        return {
            "tau": self._tau.tolist(),
            "tracker": class_name(type(self._inner)),
            "options": options,
            "time_constant": self._watch.time_constant,
        }

    def with_settings(self, **changes: Any) -> "DriftTracker":
        if "tracker" in changes:
            return super().with_settings(**changes)
        # Pass the inner tracker as an object, since its class may not be importable by name.
        return super().with_settings(**{"tracker": self._inner, "options": None, **changes})

    def recalibrated(self, calibration: "CalibrationData", initial: int | str) -> Tracker:
        inner = self._inner.recalibrated(calibration, initial)
        changes = {"dt": calibration.dt, "tau": calibration.tau, "initial": initial}
        return self.with_settings(tracker=inner, options=None, **changes)

    def tuning_variants(self) -> dict[str, list[dict[str, Any]]]:
        return {
            knob: [{"options": changes} for changes in variants]
            for knob, variants in self._inner.tuning_variants().items()
        }

    def blinded(self) -> Tracker:
        inner = self._inner.blinded()
        return self if inner is self._inner else self.with_settings(tracker=inner, options=None)

    def with_stride(self, stride: int | str) -> Tracker:
        inner = self._inner.with_stride(stride)
        return self if inner is self._inner else self.with_settings(tracker=inner, options=None)

    @overridable
    def decision_period(self) -> float:
        return self._inner.decision_period

    def verdict_hold(self, tau: float) -> float:
        return self._inner.verdict_hold(tau)
