"""Turning whatever a user gives for `trackers` into trackers with labels.

One tracker may be given as text such as "boxcar,box=2us", as a class, or as an object. Several come
in a list, or in a dict by their labels. A label names a tracker in results and in files.
"""

import copy
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from qcodes_parity.encoding import Encoding
from qcodes_parity.theory.formulas import FILTERS
from qcodes_parity.trackers.base import Tracker
from qcodes_parity.trackers.drift import DriftTracker
from qcodes_parity.trackers.spec import TrackerSpec, as_spec
from qcodes_parity.trackers.steps import stride_choice

if TYPE_CHECKING:
    from qcodes_parity._model.calibration import CalibrationData

OneTracker = str | Tracker | type[Tracker] | TrackerSpec
TrackerChoice = OneTracker | Iterable[OneTracker] | Mapping[str, OneTracker] | None

# The relative difference within which a tracker's dt is that of the samples, as in `require_dt`.
_DT_TOLERANCE = 1e-4


def labelled(choice: TrackerChoice) -> dict[str, Tracker | TrackerSpec]:
    """The chosen trackers by their labels, checked as far as is possible without a calibration.

    An object stays as it is, and a name or a class becomes a `TrackerSpec`.
    """
    if choice is None:
        choice = FILTERS
    if isinstance(choice, str | Tracker | type | TrackerSpec):
        choice = [choice]
    if isinstance(choice, Mapping):
        pairs = [(label, _object_or_spec(item)) for label, item in choice.items()]
    else:
        pairs = [(_label(item), item) for item in map(_object_or_spec, choice)]
    chosen = {}
    for label, item in pairs:
        if label in chosen:
            raise ValueError(
                f"two trackers are named {label!r}; pass a dict with a name for each, or give one "
                "the setting label=NAME"
            )
        if not re.fullmatch(r"\w[\w .=+-]*", label):
            raise ValueError(f"a tracker's name takes letters, digits and ' .=+-', got {label!r}")
        chosen[label] = item
    return chosen


def choose_trackers(
    choice: TrackerChoice, calibration: "CalibrationData", initial: int | str = Encoding.III
) -> dict[str, Tracker]:
    """The chosen trackers by their labels. None chooses the paper's four filters.

    Those given by name or class are built with the calibration's settings, and start in `initial`.
    """
    trackers = {}
    for label, item in labelled(choice).items():
        tracker = item if isinstance(item, Tracker) else item.build(calibration, initial)
        if abs(tracker.dt / calibration.dt - 1) > _DT_TOLERANCE:
            raise ValueError(f"{label} has dt = {tracker.dt:g} s, the samples {calibration.dt:g} s")
        trackers[label] = tracker
    if not trackers:
        raise ValueError("give at least one tracker")
    return trackers


def started_in(tracker: Tracker, initial: int | str) -> Tracker:
    """A copy of `tracker` at the start of a stream in `initial`. The original stays as it is."""
    twin = copy.deepcopy(tracker)
    twin.reset(initial)
    return twin


def strided(
    trackers: Mapping[str, Tracker], stride: int | str | None, choice: TrackerChoice
) -> dict[str, Tracker]:
    """The trackers with `stride`, except any whose text in `choice` gave a stride of its own."""
    if stride is None:
        return dict(trackers)
    with_own_stride = [
        label
        for label, item in labelled(choice).items()
        if isinstance(item, TrackerSpec) and "stride" in item.changes
    ]
    stride = stride_choice(stride)
    return {
        label: tracker if label in with_own_stride else tracker.with_stride(stride)
        for label, tracker in trackers.items()
    }


def following_drift(
    trackers: Mapping[str, Tracker], calibration: "CalibrationData"
) -> dict[str, Tracker]:
    """Each tracker within a `DriftTracker`."""
    tau = calibration.tau
    return {label: DriftTracker.around(tracker, tau) for label, tracker in trackers.items()}


def _object_or_spec(item: OneTracker) -> Tracker | TrackerSpec:
    return item if isinstance(item, Tracker) else as_spec(item)


def _label(item: Tracker | TrackerSpec) -> str:
    return item.name if isinstance(item, Tracker) else item.label
