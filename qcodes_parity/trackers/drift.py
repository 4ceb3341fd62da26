"""Any tracker, behind a normalisation that follows slow drift."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._validation import Floats, one_or_each, positive
from qcodes_parity.encoding import Encoding
from qcodes_parity.trackers import levels
from qcodes_parity.trackers.base import NOT_FINITE, Events, Tracker
from qcodes_parity.trackers.bayesian import ProbabilisticTracker

_HUGE = 1e300


class DriftTracker(Tracker):
    """Measures both channels' levels as it goes, and hands another tracker the corrected signal.

    Args:
        dt: Time between samples, in seconds.
        tau: Measurement time in seconds, one value or one for each channel.
        tracker: The name of the tracker to feed.
        options: That tracker's arguments, other than `dt` and `initial`.
        time_constant: How slowly the levels follow, in seconds; by default 5,000 tau.
        initial: The encoding at the stream's start.
    """

    name = "drift"

    def __init__(
        self,
        *,
        dt: float,
        tau: ArrayLike,
        tracker: str,
        options: Mapping[str, Any],
        time_constant: float | None = None,
        initial: int | str = Encoding.III,
    ) -> None:
        from qcodes_parity.trackers.registry import make_tracker  # which lists this class too

        super().__init__(dt, initial)
        self._tau = one_or_each("tau", tau, 2)
        slowness = None if time_constant is None else positive("time_constant", time_constant)
        self._watch = levels.LevelWatch(self.dt, self._tau, slowness)
        self._inner = make_tracker(tracker, **{**options, "dt": dt, "initial": initial})
        self.reset()

    @property
    def levels(self) -> Floats:
        """Where even (first row) and odd now lie on each channel, in the incoming units of r."""
        own = self._state[-levels.STATE_SIZE :]
        shift, scale = own[levels.SHIFT : levels.SHIFT + 2], own[levels.SCALE : levels.SCALE + 2]
        return np.array([shift + scale, shift - scale])

    @property
    def alarms(self) -> tuple[str, ...]:
        """For each channel "", or why it no longer fits its calibration: "level" or "scatter"."""
        kinds = self._state[-levels.STATE_SIZE :][levels.ALARM : levels.ALARM + 2]
        return tuple(levels.KINDS[int(kind)] for kind in kinds)

    @property
    def probabilities(self) -> Floats:
        """The posterior, if the tracker within has one."""
        if not isinstance(self._inner, ProbabilisticTracker):
            raise AttributeError(f"the {self._inner.name} tracker has no probabilities")
        return self._inner._posterior(self._state[: -levels.STATE_SIZE])

    def _settings(self) -> dict[str, Any]:
        return {
            "tau": self._tau.tolist(),
            "tracker": self._inner.name,
            "options": self._inner._settings(),
            "time_constant": self._watch.time_constant,
        }

    def _start(self, initial: Encoding) -> Floats:
        return np.concatenate([self._inner._start(initial), self._watch.start()])

    def _advance(self, r: Floats, state: Floats, events: Events) -> int:
        inner, own, corrected = (
            state[: -levels.STATE_SIZE],
            state[-levels.STATE_SIZE :],
            np.empty(r.shape),
        )
        before = inner.copy()
        self._watch.feed(r, own, corrected)
        count = self._inner._advance(corrected, inner, events)
        if count == NOT_FINITE and np.isfinite(r).all():  # rescaling made an outlier overflow
            inner[:] = before
            count = self._inner._advance(corrected.clip(-_HUGE, _HUGE), inner, events)
        return count

    def _skip(self, samples: int, state: Floats) -> None:
        self._inner._skip(samples, state[: -levels.STATE_SIZE])
        self._watch.skip(state[-levels.STATE_SIZE :])
