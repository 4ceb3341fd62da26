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

# The published controller's settings (doi:10.1038/s41467-022-29906-0).
PUBLISHED_TIME_CONSTANT = 1536e-9
PUBLISHED_THRESHOLDS = (-0.50, 0.72, -0.39)
# The default time constant, over the time that the Bayesian filter takes to notice a flip of an
# outer qubit. This gives the published time constant at the published device's tau and rates.
_FILTER_PER_RESPONSE_TIME = 1.2

# The state.
_ESTIMATE = 0
_FILTERED = 1  # each channel's low-passed signal
_STATE_SIZE = 3


@stock
class ExponentialTracker(Tracker):
    """Low-passes both signals, multiplies them by the estimate's parities, and thresholds them.

    Args:
        dt: Time between samples, in seconds.
        time_constant: The time constant of the low-pass filter, in seconds.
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
        time_constant: float = PUBLISHED_TIME_CONSTANT,
        thresholds: Sequence[float] = PUBLISHED_THRESHOLDS,
        initial: int | str = Encoding.III,
    ) -> None:
        super().__init__(dt, initial)
        self._time_constant = positive("time_constant", time_constant)
        self._thresholds = finite("thresholds", thresholds).astype(float)
        if self._thresholds.shape != (3,) or not _are_allowed(*self._thresholds):
            raise ValueError(
                "thresholds must be (low, high, middle), with low and middle at most 0 and high "
                f"at least middle; got {thresholds}"
            )
        # The share of each new sample in the filtered signal.
        self._share = -math.expm1(-self.dt / self._time_constant)

    def constructor_arguments(self) -> dict[str, Any]:
        return {"time_constant": self._time_constant, "thresholds": self._thresholds.tolist()}

    def initial_state(self, initial: Encoding) -> Floats:
        return np.array([initial, *initial.parities], float)

    def advance(self, r: Floats, state: Floats) -> Events:
        def compiled(r: Floats, state: Floats, events: Events) -> int:
            return _advance(r, self._share, self._thresholds, state, events)

        return run_kernel(compiled, r, state, _STATE_SIZE)

    def advance_unseen(self, samples: int, state: Floats) -> None:
        """Put the filtered signals back on the estimate's parities."""
        state[_FILTERED:] = PARITIES[int(state[_ESTIMATE])]

    def estimate_shots(self, r: Floats, initial: Masks, stops: Indices) -> Masks:
        def compiled(r: Floats, initial: Masks, stops: Indices, estimates: Masks) -> int:
            return _track_shots(r, self._share, self._thresholds, initial, stops, estimates)

        return run_shots_kernel(compiled, r, initial, stops)

    @classmethod
    def default_settings(cls, calibration: "CalibrationData") -> dict[str, Any]:
        tau, mu_tau = design_point(calibration)
        outer_response = response_times(mu_tau)[0]  # in units of tau
        return {"time_constant": _FILTER_PER_RESPONSE_TIME * outer_response * tau}

    def tuning_variants(self) -> dict[str, list[dict[str, Any]]]:
        variants = super().tuning_variants()
        for knob, direction in zip(("low", "high", "middle"), np.eye(3), strict=True):
            moved = [self._thresholds + shift * direction for shift in THRESHOLD_SHIFTS]
            # Rounded, so that the settings print as short decimals.
            variants[knob] = [{"thresholds": np.round(each, 6).tolist()} for each in moved]
        return variants


def _are_allowed(low: float, high: float, middle: float) -> bool:
    return low <= 0 and middle <= 0 and high >= middle


@kernel
def _advance(r: Floats, share: float, thresholds: Floats, state: Floats, events: Events) -> int:
    """Filter the samples of a stream, and return the count of events, or `NOT_FINITE`."""
    estimate = int(state[_ESTIMATE])
    filtered12 = state[_FILTERED]
    filtered23 = state[_FILTERED + 1]
    count = 0
    low = thresholds[0]
    high = thresholds[1]
    middle = thresholds[2]
    keep = 1 - share
    parity12, parity23 = PARITIES[estimate]
    for n in range(len(r)):
        filtered12 = keep * filtered12 + share * r[n, 0]
        filtered23 = keep * filtered23 + share * r[n, 1]
        agreement12 = filtered12 * parity12
        agreement23 = filtered23 * parity23
        if agreement12 < middle and agreement23 < middle:
            estimate ^= 0b010
        elif agreement12 < low and agreement23 > high:
            estimate ^= 0b100
        elif agreement23 < low and agreement12 > high:
            estimate ^= 0b001
        else:
            continue
        parity12, parity23 = PARITIES[estimate]
        events[count]["sample"] = n
        events[count]["encoding"] = estimate
        count += 1
    state[_ESTIMATE] = estimate
    state[_FILTERED] = filtered12
    state[_FILTERED + 1] = filtered23
    # NaN and infinity never leave the filter, so one test at the end finds them.
    return count if math.isfinite(filtered12) and math.isfinite(filtered23) else NOT_FINITE


@kernel
def _track_shots(
    r: Floats, share: float, thresholds: Floats, initial: Masks, stops: Indices, estimates: Masks
) -> int:
    """Fill in each shot's `estimates` at the `stops`. Returns 0, or `NOT_FINITE`."""
    state = np.empty(_STATE_SIZE)
    events = np.empty(r.shape[1], EVENT_DTYPE)
    for shot in range(len(r)):
        state[_ESTIMATE] = initial[shot]
        state[_FILTERED], state[_FILTERED + 1] = PARITIES[initial[shot]]
        count = _advance(r[shot], share, thresholds, state, events)
        if count == NOT_FINITE:
            return NOT_FINITE
        read_stops(events, count, initial[shot], stops, estimates[shot])
    return 0
