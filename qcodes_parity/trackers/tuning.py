"""A tracker's settings, fitted to shots whose final encoding is known."""

import math
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qcodes_parity._validation import Floats, unknown
from qcodes_parity.trackers.base import Masks, Tracker, as_masks, as_samples
from qcodes_parity.trackers.boxcar import BoxcarTracker
from qcodes_parity.trackers.registry import make_tracker

Metric = Literal["exact", "logical"]
_FACTORS = (0.5, 0.7, 0.85, 1.2, 1.4, 2.0)
_SHIFTS = (-0.3, -0.15, -0.07, 0.07, 0.15, 0.3)
_MAX_ROUNDS = 4


def tune_tracker(
    tracker: Tracker,
    r: ArrayLike,
    final: ArrayLike,
    *,
    initial: ArrayLike | None = None,
    metric: Metric = "exact",
) -> Tracker:
    """A new tracker like `tracker`, whose tau, mu, box, time constant and thresholds err least.

    One setting changes at a time, and only for a gain of more than one standard error.

    Args:
        tracker: Where to start.
        r: Normalised `(shots, n, 2)` records.
        final: Each shot's last encoding.
        initial: Each shot's first, if not the tracker's own.
        metric: "exact" counts any wrong estimate, "logical" only one that is wrong on two qubits.
    """
    shots = as_samples(r, "(shots, n, 2)")
    labels = as_masks("final", final, len(shots))

    def errors(candidate: Tracker) -> NDArray[np.bool_]:
        return is_error(final_estimates(candidate, shots, initial) ^ labels, metric)

    best, wrong = make_tracker(tracker.name, **tracker.settings), errors(tracker)
    for _ in range(_MAX_ROUNDS):
        before = best
        for key, index in _knobs(best.settings):
            trials = [(errors(other), other) for other in _variants(best, key, index)]
            for tried, other in sorted(trials, key=lambda trial: trial[0].sum())[:1]:
                if wrong.sum() - tried.sum() > math.sqrt(np.sum(wrong != tried)):
                    best, wrong = other, tried
        if best is before:
            break
    return best


def final_estimates(tracker: Tracker, r: Floats, initial: ArrayLike | None) -> Masks:
    """As `track_shots`, but a box filter's boxes are laid so that the last ends with the shot."""
    if (
        isinstance(tracker, BoxcarTracker)
        and (size := round(tracker.box / tracker.dt)) <= r.shape[1]
    ):
        r = r[:, r.shape[1] % size :]
    return tracker.track_shots(r, initial=initial)


def is_error(differences: NDArray[Any], metric: Metric) -> NDArray[np.bool_]:
    if metric not in ("exact", "logical"):
        raise ValueError(unknown("metric", metric, ("exact", "logical")))
    forgiven_qubits = 1 if metric == "logical" else 0
    return np.bitwise_count(differences) > forgiven_qubits


def _knobs(settings: dict[str, Any]) -> list[tuple[str, int | None]]:
    single = [
        (key, None) for key in ("tau", "mu", "box", "time_constant", "threshold") if key in settings
    ]
    return [*single, *(("thresholds", index) for index in range(3) if "thresholds" in settings)]


def _variants(tracker: Tracker, key: str, index: int | None) -> Iterator[Tracker]:
    now = np.array(tracker.settings[key])
    for factor, shift in zip(_FACTORS, _SHIFTS, strict=True):
        if index is not None:
            value = np.round(now + shift * np.eye(3)[index], 6)
        else:
            value = now + shift if key == "threshold" else now * factor
        try:
            yield make_tracker(tracker.name, **tracker.settings | {key: value.tolist()})
        except ValueError:  # outside what the tracker allows
            continue
