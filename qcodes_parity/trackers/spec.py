"""A tracker and its settings as one piece of text: `NAME[,SETTING=VALUE]...`."""

import contextlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from qcodes_parity._util.units import parse_quantity
from qcodes_parity.encoding import Encoding
from qcodes_parity.trackers.arguments import require_known, without_common
from qcodes_parity.trackers.base import Tracker
from qcodes_parity.trackers.registry import class_name, tracker_class

if TYPE_CHECKING:
    from qcodes_parity._model.calibration import CalibrationData


@dataclass(frozen=True)
class TrackerSpec:
    """A tracker that is still to be built, once there is a calibration.

    Attributes:
        kind: Its class.
        label: Its name in results and files.
        changes: The settings in which it is to differ from the calibration's defaults.
    """

    kind: type[Tracker]
    label: str
    changes: Mapping[str, Any] = field(default_factory=dict)

    def build(self, calibration: "CalibrationData", initial: int | str = Encoding.III) -> Tracker:
        return self.kind.from_calibration(calibration, **{"initial": initial, **self.changes})

    def changed(self, **changes: Any) -> "TrackerSpec":
        """This spec with further changes of settings."""
        return replace(self, changes={**self.changes, **changes})


def as_spec(choice: str | type[Tracker] | TrackerSpec) -> TrackerSpec:
    """The spec of a text or a class. The class is found, and the names of settings are checked."""
    if isinstance(choice, TrackerSpec):
        return choice
    if isinstance(choice, type) and issubclass(choice, Tracker):
        return TrackerSpec(choice, _own_name(choice))
    if not isinstance(choice, str):
        raise ValueError(f"a tracker is a name, a Tracker or its class, not {choice!r}")
    name, changes = name_and_settings(choice)
    kind = tracker_class(name)
    label = _own_name(kind) if ":" in name else name
    label = changes.pop("label", label)
    # Monte Carlo turns `box_over_tau` into `box`, so no constructor takes it.
    require_known(kind, [key for key in changes if key != "box_over_tau"])
    return TrackerSpec(kind, label, changes)


def name_and_settings(choice: str) -> tuple[str, dict[str, Any]]:
    """Split a text such as "boxcar,box=2us" into the name and the settings, in SI units."""
    name, *parts = _split(choice)
    changes: dict[str, Any] = {}
    for part in parts:
        key, equals, text = (piece.strip() for piece in part.partition("="))
        if not (key and equals and text) or key in changes:
            raise ValueError(
                f"cannot read {part!r} in {choice!r}; give each setting once, like boxcar,box=2us "
                "or bayesian,tau=[90ns,110ns]"
            )
        changes[key] = text if key == "label" else _value(text)
    return name, changes


def spec_text(tracker: Tracker) -> str:
    """The text that gives this tracker again, on samples of the same `dt`."""
    parts = [class_name(type(tracker))]
    for name, value in without_common(tracker.settings).items():
        text = json.dumps(value, separators=(",", ":"), default=repr)
        parts.append(f"{name}={text}")
    return ",".join(parts)


def _own_name(kind: type[Tracker]) -> str:
    """The class's own `name`. An inherited one would let its results pass for its parent's."""
    return vars(kind).get("name", kind.__name__)


def _split(text: str) -> list[str]:
    """Split `text` at the commas that are outside brackets and quotes."""
    parts = [""]
    depth = 0
    quoted = False
    for character in text:
        if character == '"':
            quoted = not quoted
        elif not quoted and character in "[{":
            depth += 1
        elif not quoted and character in "]}":
            depth -= 1
        if character == "," and not depth and not quoted:
            parts.append("")
        else:
            parts[-1] += character
    if depth or quoted:
        raise ValueError(f"the brackets or quotes of {text!r} do not close")
    return [part.strip() for part in parts]


def _value(text: str) -> Any:
    """Read a setting as JSON, a time, a frequency, a rate or a list of those; or else as text."""
    with contextlib.suppress(ValueError):
        return json.loads(text.lower() if text in ("True", "False") else text)
    if text.startswith("[") and text.endswith("]"):
        return [_value(part) for part in _split(text[1:-1])]
    for unit in ("s", "Hz"):
        with contextlib.suppress(ValueError):
            return parse_quantity(text.removesuffix("/s"), unit)
    return None if text == "None" else text
