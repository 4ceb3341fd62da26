"""A tracker and its settings as one piece of text: `NAME[,SETTING=VALUE]...`."""

import contextlib
import json
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from qcodes_parity._util.units import parse_number, parse_quantity, parse_rate
from qcodes_parity.encoding import Encoding
from qcodes_parity.trackers.arguments import accepted_by, require_known, without_common
from qcodes_parity.trackers.base import Tracker
from qcodes_parity.trackers.registry import STOCK, class_name, tracker_class

if TYPE_CHECKING:
    from qcodes_parity._model.calibration import CalibrationData

_Reader = Callable[[str], Any]
_parse_time = partial(parse_quantity, unit="s")


def _parse_frequency(text: str) -> float:
    return parse_rate(text) if text.endswith("/s") else parse_quantity(text, "Hz")


# How to read each numeric setting of this package's trackers and controllers, which refuses a unit
# of another dimension.
_READERS: Mapping[str, _Reader] = {
    **dict.fromkeys(("dt", "tau", "box", "time_constant", "latency"), _parse_time),
    **dict.fromkeys(("kappa", "chi"), _parse_frequency),
    **dict.fromkeys(("mu", "rate_up", "rate_down", "leakage", "seepage"), parse_rate),
    **dict.fromkeys(("threshold", "thresholds", "confidence", "correlation"), parse_number),
    **dict.fromkeys(("stride", "levels", "noise_filter", "box_over_tau"), parse_number),
}
# The settings that mean the same in a laboratory's own tracker, since this package supplies them.
_SUPPLIED_TO_ANY_TRACKER = ("dt", "tau", "mu", "box_over_tau")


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
    kind = tracker_class(_split(choice)[0])
    name, changes = name_and_settings(choice, _settings_with_known_units(kind))
    label = _own_name(kind) if ":" in name else name
    label = changes.pop("label", label)
    # Monte Carlo turns `box_over_tau` into `box`, so no constructor takes it.
    require_known(kind, [key for key in changes if key != "box_over_tau"])
    return TrackerSpec(kind, label, changes)


def name_and_settings(
    choice: str, with_known_units: Collection[str] = _READERS.keys()
) -> tuple[str, dict[str, Any]]:
    """Split a text such as "boxcar,box=2us" into the name and the settings, in SI units.

    A setting that is among `with_known_units` must be given in a unit of the right dimension.
    """
    name, *parts = _split(choice)
    changes: dict[str, Any] = {}
    for part in parts:
        key, equals, text = (piece.strip() for piece in part.partition("="))
        if not (key and equals and text) or key in changes:
            raise ValueError(
                f"cannot read {part!r} in {choice!r}; give each setting once, like boxcar,box=2us "
                "or bayesian,tau=[90ns,110ns]"
            )
        read = _READERS[key] if key in with_known_units else _of_unknown_dimension
        try:
            changes[key] = text if key == "label" else _value(text, read)
        except ValueError as error:
            raise ValueError(f"the setting {key} of {name}: {error}") from None
    return name, changes


def spec_text(tracker: Tracker) -> str:
    """The text that gives this tracker again, on samples of the same `dt`."""
    parts = [class_name(type(tracker))]
    for name, value in without_common(tracker.settings).items():
        text = json.dumps(value, separators=(",", ":"), default=repr)
        parts.append(f"{name}={text}")
    return ",".join(parts)


def _settings_with_known_units(kind: type[Tracker]) -> set[str]:
    """A laboratory's tracker may use a name such as `threshold` for a quantity of another kind."""
    known = set(_SUPPLIED_TO_ANY_TRACKER)
    for stock_tracker in STOCK.values():
        if issubclass(kind, stock_tracker):
            known.update(accepted_by(stock_tracker, _READERS))
    return known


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


def _value(text: str, read: _Reader) -> Any:
    """Read a setting as JSON, or else as a quantity or a list of quantities."""
    with contextlib.suppress(ValueError):
        return json.loads(text.lower() if text in ("True", "False") else text)
    if text.startswith("[") and text.endswith("]"):
        return [_value(part, read) for part in _split(text[1:-1])]
    return None if text == "None" else read(text)


def _of_unknown_dimension(text: str) -> float | str:
    """A time, a frequency or a rate in SI units; or else the text as it is."""
    for read in (_parse_time, _parse_frequency):
        with contextlib.suppress(ValueError):
            return read(text)
    return text
