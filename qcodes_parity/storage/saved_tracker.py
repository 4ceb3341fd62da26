"""What a run file knows of each of its trackers."""

import json
from dataclasses import dataclass
from typing import Any

from qcodes_parity.encoding import Encoding
from qcodes_parity.errors import MissingTrackerError
from qcodes_parity.trackers import Tracker, make_tracker
from qcodes_parity.trackers.registry import STOCK, class_name, names_from_a_file

# The key under which a file holds the `repr` of a setting that JSON cannot express.
_NOT_PLAIN = "@not_plain"


@dataclass(frozen=True)
class SavedTracker:
    """One tracker of a run.

    Attributes:
        kind: The tracker's `name`, which a subclass may share with its parent.
        settings: The arguments of its constructor.
        events: How many events it found.
        final_encoding: Its last estimate.
        class_name: The class that ran: the name of a built-in tracker, or "module:Class".
    """

    kind: str
    settings: dict[str, Any]
    events: int
    final_encoding: Encoding
    class_name: str

    @property
    def inner_kind(self) -> str:
        """`kind`, or for a tracker that follows drift, the kind of the tracker that it wraps."""
        return str(self.settings["tracker"]) if self.class_name == "drift" else self.kind

    def build(self) -> Tracker:
        """The same tracker, in its initial state.

        A file must not choose what code runs, so its class has to be defined here already, or be
        installed as a tracker.

        Raises:
            MissingTrackerError: If its class is not defined here, or it was given an object that a
                file cannot hold.
        """
        if _NOT_PLAIN in json.dumps(self.settings):
            raise MissingTrackerError(
                f"the tracker {self.class_name} had a setting that a file cannot hold; pass the "
                "tracker itself"
            )
        with names_from_a_file():
            return make_tracker(self.class_name, **self.settings)

    def describes(self, tracker: Tracker) -> bool:
        """Whether `tracker` has this class and these settings."""
        names = [class_name(type(tracker))]
        if self.class_name not in STOCK:  # version 1 knows a laboratory's class only by its `name`
            names.append(tracker.name)
        if self.class_name not in names:
            return False
        return json.loads(json.dumps(tracker.settings, default=not_plain)) == self.settings


def tracker_if_defined(saved: SavedTracker) -> Tracker | None:
    """The tracker that `saved.build` gives, or None if it cannot be built here."""
    try:
        return saved.build()
    except MissingTrackerError:
        return None


def not_plain(value: object) -> dict[str, str]:
    """What a file holds in place of a setting that JSON cannot express."""
    return {_NOT_PLAIN: repr(value)}
