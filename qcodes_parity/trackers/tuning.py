"""A tracker's settings, fitted to shots whose final encoding is known."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qcodes_parity._util.validation import unknown
from qcodes_parity.trackers.base import Tracker
from qcodes_parity.trackers.events import Masks, as_masks, as_samples

if TYPE_CHECKING:
    from qcodes_parity._model.calibration import CalibrationData

Metric = Literal["exact", "logical"]
# The shifts of a threshold that are tried, in units of r. A choice: the small ones refine a good
# start, and the large ones leave a poor start within a few rounds.
THRESHOLD_SHIFTS = (-0.3, -0.15, -0.07, 0.07, 0.15, 0.3)
# Each round tries every setting once. More rounds would reach further, but take longer.
_MAX_ROUNDS = 4
# The range of mu tau for which default settings are made. The upper end is that of the formulas in
# `theory`, and the lower end keeps the settings finite for qubits that never flip.
_DESIGN_MU_TAU = (1e-9, 0.2)


def tune_tracker(
    tracker: Tracker,
    r: ArrayLike,
    final: ArrayLike,
    *,
    initial: ArrayLike | None = None,
    metric: Metric = "exact",
) -> Tracker:
    """A new tracker like `tracker`, with the `tuning_variants` that err least on labelled shots.

    One setting changes at a time, and only for a gain of more than one standard error.

    Args:
        tracker: Where to start.
        r: Normalised `(shots, n, 2)` records.
        final: Each shot's last encoding.
        initial: Each shot's first encoding, if not the tracker's own.
        metric: "exact" counts any wrong estimate, "logical" only one that is wrong on two qubits.

    Returns:
        A tracker of the same class, at its start.

    Raises:
        ValueError: If the shapes do not fit together, or `r` is not finite.
    """
    shots = as_samples(r, "(shots, n, 2)")
    labels = as_masks("final", final, len(shots))

    def errors(candidate: Tracker) -> NDArray[np.bool_]:
        return is_error(final_estimates(candidate, shots, initial) ^ labels, metric)

    best = tracker.with_settings()
    wrong = errors(tracker)
    for _ in range(_MAX_ROUNDS):
        before = best
        for knob in best.tuning_variants():
            trials = [(errors(variant), variant) for variant in _variants(best, knob)]
            if not trials:
                continue
            wrong_after, variant = min(trials, key=lambda trial: trial[0].sum())
            # Only the shots on which the two trackers differ add to the error of the gain.
            gain_error = math.sqrt(np.sum(wrong != wrong_after))
            if wrong.sum() - wrong_after.sum() > gain_error:
                best = variant
                wrong = wrong_after
        if best is before:
            break
    return best


def final_estimates(tracker: Tracker, r: ArrayLike, initial: ArrayLike | None = None) -> Masks:
    """Each shot's last estimate, with a box filter's boxes laid so that the last ends with it.

    `track_shots` lays them from the start, and so leaves the end of a shot unread.

    Args:
        tracker: The tracker, whose own stream is left untouched.
        r: Normalised `(shots, n, 2)` records.
        initial: Where the shots start, one mask or one for each; by default the tracker's own.

    Returns:
        `(shots,)` masks. With a box longer than the shots, they are where the shots started.
    """
    shots = as_samples(r, "(shots, n, 2)")
    box_samples = round(tracker.decision_period / tracker.dt)
    if 0 < box_samples <= shots.shape[1]:
        shots = shots[:, shots.shape[1] % box_samples :]
    return tracker.track_shots(shots, initial=initial)


def is_error(differences: NDArray[Any], metric: Metric) -> NDArray[np.bool_]:
    """Which of the masks `estimate ^ truth` count as errors.

    With "exact" any wrong qubit does. With "logical" one wrong qubit does not, since a majority
    vote still gives the right logical state.
    """
    if metric not in ("exact", "logical"):
        raise ValueError(unknown("metric", metric, ("exact", "logical")))
    forgiven_qubits = 1 if metric == "logical" else 0
    return np.bitwise_count(differences) > forgiven_qubits


def design_point(calibration: "CalibrationData") -> tuple[float, float]:
    """The tau and mu tau that default settings are made for: the longer tau, and the mean mu."""
    tau = float(calibration.tau.max())
    return tau, float(np.clip(np.mean(calibration.mu) * tau, *_DESIGN_MU_TAU))


def _variants(tracker: Tracker, knob: str) -> Iterator[Tracker]:
    """The trackers that differ from `tracker` by one turn of `knob`."""
    for changes in tracker.tuning_variants().get(knob, ()):
        try:
            yield tracker.with_settings(**changes)
        except ValueError:  # outside what the tracker allows
            continue
