"""The controller of Livingston et al. (2022): an exponential filter and three thresholds."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qcodes_parity._numeric.arrays import Floats, Indices
from qcodes_parity._numeric.jit import kernel
from qcodes_parity._util.validation import finite, positive
from qcodes_parity.encoding import PARITIES, Encoding
from qcodes_parity.theory.formulas import response_times
from qcodes_parity.trackers.base import Tracker
from qcodes_parity.trackers.events import (
    EVENT_DTYPE,
    NOT_FINITE,
    Events,
    Masks,
    read_stops,
    run_kernel,
    run_shots_kernel,
)
from qcodes_parity.trackers.registry import stock
from qcodes_parity.trackers.tuning import THRESHOLD_SHIFTS, design_point

if TYPE_CHECKING:
    from qcodes_parity._model.calibration import CalibrationData

# This gives the published 1,536 ns at the published device's tau and rates.
_FILTER_PER_RESPONSE_TIME = 1.2
_STATE_SIZE = 3


@stock
class ExponentialTracker(Tracker):
    """Low-passes both signals and multiplies them by the estimate's parities.

    Args:
        dt: Time between samples, in seconds.
        time_constant: The filter's, in seconds.
        thresholds: (low, high, middle). An outer qubit has flipped when its signal is below `low`
            while the other is above `high`; qubit 2 when both are below `middle`.
        initial: The encoding at the stream's start.

    The defaults are the published ones. `tune_tracker` fits all four to labelled shots.
    """

    name = "exponential"
    tunable = ("time_constant",)
    _is_trusted = True

    def __init__(
        self,
        *,
        dt: float,
        time_constant: float = 1536e-9,
        thresholds: Sequence[float] = (-0.50, 0.72, -0.39),
        initial: int | str = Encoding.III,
    ) -> None:
        super().__init__(dt, initial)
        self._time_constant = positive("time_constant", time_constant)
        self._thresholds = limits = finite("thresholds", thresholds).astype(float)
        if limits.shape != (3,) or not (max(limits[::2]) <= 0 and limits[1] >= limits[2]):
            raise ValueError(
                "thresholds must be (low, high, middle), with low and middle at most 0 and high "
                f"at least middle; got {thresholds}"
            )
        self._share = -math.expm1(-self.dt / self._time_constant)

    def constructor_arguments(self) -> dict[str, Any]:
        return {"time_constant": self._time_constant, "thresholds": self._thresholds.tolist()}

    def initial_state(self, initial: Encoding) -> Floats:
        return np.array([initial, *initial.parities], float)

    def advance(self, r: Floats, state: Floats) -> Events:
        def compiled(r: Floats, *rest: Any) -> int:
            return _advance(r, self._share, self._thresholds, *rest)

        return run_kernel(compiled, r, state, _STATE_SIZE)

    def advance_unseen(self, samples: int, state: Floats) -> None:
        state[1:] = PARITIES[int(state[0])]

    def estimate_shots(self, r: Floats, initial: Masks, stops: Indices) -> Masks:
        def compiled(r: Floats, *rest: Any) -> int:
            return _track_shots(r, self._share, self._thresholds, *rest)

        return run_shots_kernel(compiled, r, initial, stops)

    @classmethod
    def default_settings(cls, calibration: "CalibrationData") -> dict[str, Any]:
        tau, mu_tau = design_point(calibration)
        return {"time_constant": _FILTER_PER_RESPONSE_TIME * response_times(mu_tau)[0] * tau}

    def tuning_variants(self) -> dict[str, list[dict[str, Any]]]:
        variants = super().tuning_variants()
        for knob, direction in zip(("low", "high", "middle"), np.eye(3), strict=True):
            moved = [np.round(self._thresholds + s * direction, 6) for s in THRESHOLD_SHIFTS]
            variants[knob] = [{"thresholds": thresholds.tolist()} for thresholds in moved]
        return variants


@kernel
def _advance(r: Floats, share: float, thresholds: Floats, state: Floats, events: Events) -> int:
    estimate = int(state[0])
    y12 = state[1]
    y23 = state[2]
    count = 0
    low = thresholds[0]
    high = thresholds[1]
    middle = thresholds[2]
    keep = 1 - share
    parity12, parity23 = PARITIES[estimate]
    for n in range(len(r)):
        y12 = keep * y12 + share * r[n, 0]
        y23 = keep * y23 + share * r[n, 1]
        a = y12 * parity12
        b = y23 * parity23
        if a < middle and b < middle:
            estimate ^= 0b010
        elif a < low and b > high:
            estimate ^= 0b100
        elif b < low and a > high:
            estimate ^= 0b001
        else:
            continue
        parity12, parity23 = PARITIES[estimate]
        events[count]["sample"] = n
        events[count]["encoding"] = estimate
        count += 1
    state[0] = estimate
    state[1] = y12
    state[2] = y23
    return count if math.isfinite(y12) and math.isfinite(y23) else NOT_FINITE


@kernel
def _track_shots(
    r: Floats, share: float, thresholds: Floats, initial: Masks, stops: Indices, estimates: Masks
) -> int:
    state = np.empty(_STATE_SIZE)
    events = np.empty(r.shape[1], EVENT_DTYPE)
    for shot in range(len(r)):
        state[0], (state[1], state[2]) = initial[shot], PARITIES[initial[shot]]
        count = _advance(r[shot], share, thresholds, state, events)
        if count == NOT_FINITE:
            return NOT_FINITE
        read_stops(events, count, initial[shot], stops, estimates[shot])
    return 0
