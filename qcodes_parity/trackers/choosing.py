"""Turning whatever a user gives for `trackers` into trackers with labels."""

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


def labelled(choice: TrackerChoice) -> dict[str, Tracker | TrackerSpec]:
    """Finds each class and checks each label, with no need of a calibration yet."""
    if choice is None:
        choice = FILTERS
    if isinstance(choice, str | Tracker | type | TrackerSpec):
        choice = [choice]
    if isinstance(choice, Mapping):
        pairs = [(label, _found(item)) for label, item in choice.items()]
    else:
        pairs = [(_label(item), item) for item in map(_found, choice)]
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
    """Names and classes get the calibration's best settings; None is the paper's four."""
    trackers = {}
    for label, item in labelled(choice).items():
        tracker = item if isinstance(item, Tracker) else item.build(calibration, initial)
        if abs(tracker.dt / calibration.dt - 1) > 1e-4:
            raise ValueError(f"{label} has dt = {tracker.dt:g} s, the samples {calibration.dt:g} s")
        trackers[label] = tracker
    if not trackers:
        raise ValueError("give at least one tracker")
    return trackers


def started_in(tracker: Tracker, initial: int | str) -> Tracker:
    """A copy, so that the caller's own object stays as it is."""
    twin = copy.deepcopy(tracker)
    twin.reset(initial)
    return twin


def strided(
    trackers: Mapping[str, Tracker], stride: int | str | None, choice: TrackerChoice
) -> dict[str, Tracker]:
    """With `stride`, but for any whose text in `choice` gave one of its own."""
    if stride is None:
        return dict(trackers)
    own = [
        label
        for label, item in labelled(choice).items()
        if isinstance(item, TrackerSpec) and "stride" in item.changes
    ]
    stride = stride_choice(stride)
    return {label: t if label in own else t.with_stride(stride) for label, t in trackers.items()}


def following_drift(
    trackers: Mapping[str, Tracker], calibration: "CalibrationData"
) -> dict[str, Tracker]:
    return {label: DriftTracker.around(t, calibration.tau) for label, t in trackers.items()}


def _found(item: OneTracker) -> Tracker | TrackerSpec:
    return item if isinstance(item, Tracker) else as_spec(item)


def _label(item: Tracker | TrackerSpec) -> str:
    return item.name if isinstance(item, Tracker) else item.label
