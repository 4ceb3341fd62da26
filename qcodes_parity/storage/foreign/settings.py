"""The time between samples, under the names that instruments and programs give it."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qcodes_parity._util.units import unit_factor
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.contents import group_of, name_of, path_in
from qcodes_parity.storage.foreign.labels import Label, words_of

# The names are matched in lower case, without spaces or punctuation.
_STEP = re.compile(
    r"dt|deltat|timestep|(wf)?increment|[xt]inc(rement)?|hresolution"
    r"|(sampl(e|ing)|horizontal|time|t)(interval|period)"
)
_RATE = re.compile(r"fs|sampl(e|ing)(rate|frequency|freq)")
_TIME_UNIT = re.compile(r"(t|time|h|x|horizontal)units?")
_CLOCK_RATE = "clockbase"  # LabOne's timestamps count the ticks of a clock with this rate
# The end of a unit such as MS/s, GSa/s or ksps.
_SAMPLES_A_SECOND = re.compile(r"(sa|s|samples)(/s|ps)(?=[)\] ]*$)", re.I)
_QUANTITY = re.compile(r"\s*([+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?)\s*(\S*)\s*")
# Longer text is cut to this many characters, so that the patterns stay fast.
_LONGEST_SETTING = 100

# Two statements of one step may be rounded differently, and so differ by this share.
STEP_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Step:
    """The time between samples. If the file gives it no unit, `seconds` is only the usual guess."""

    seconds: float
    has_unit: bool = True

    def allows(self, dt: float) -> bool:
        """Whether the file can mean `dt`: without a unit, 10 may also be 10 ms, 10 us or 10 ns."""
        prefixes = (1,) if self.has_unit else (1, 1e-3, 1e-6, 1e-9, 1e-12)
        return any(abs(self.seconds * prefix / dt - 1) <= STEP_TOLERANCE for prefix in prefixes)


def setting_label(name: str) -> Label:
    """A setting's name, in which a unit such as MS/s is read as MHz."""
    return Label.parse(_SAMPLES_A_SECOND.sub("Hz", name[:_LONGEST_SETTING]))


def names_a_step(name: str) -> bool:
    """Whether `name` is that of a time step or of a sample rate."""
    key = _key(name)
    return bool(_STEP.fullmatch(key) or _RATE.fullmatch(key))


def names_a_unit(name: str) -> bool:
    """Whether the setting gives a unit, as "dt_unit" and "Horizontal Units" do."""
    return "".join(words_of(name)).endswith(("unit", "units"))


def is_of_interest(name: str) -> bool:
    """Whether a setting of this name can bear on how the file is read."""
    return names_a_step(name) or names_a_unit(name) or _key(name) == _CLOCK_RATE


def stated_step(settings: Mapping[str, Any], signals: Sequence[str]) -> Step | None:
    """The step that is stated on the `signals` or their group, or else anywhere in the file."""
    all_steps = {
        path: _steps_of(settings, path) for path in settings if names_a_step(name_of(path))
    }
    stated = {path: steps for path, steps in all_steps.items() if steps}
    chosen = _nearest(list(stated), signals)
    steps = [step for path in chosen for step in stated[path]]
    steps.sort(key=lambda step: (not step.has_unit, step.seconds))
    if not all(step.allows(steps[0].seconds) for step in steps):
        values = ", ".join(dict.fromkeys(f"{step.seconds:g} s" for step in steps))
        raise FileFormatError(f"it gives several time steps, in {', '.join(chosen)}: {values}")
    return steps[0] if steps else None


def stated_unit(settings: Mapping[str, Any], path: str) -> str:
    """The unit that a setting such as "freq_unit" gives to the array or setting at `path`."""
    for key in (f"{path}_unit", f"{path}_units"):
        if isinstance(settings.get(key), str):
            return str(settings[key])
    wanted = re.escape("".join(words_of(name_of(path)))) + "units?"
    return _text_named(settings, re.compile(wanted), path)


def stated_time_unit(settings: Mapping[str, Any], path: str) -> str:
    """The `stated_unit` of `path`, or else that of a general setting such as "time_unit"."""
    general = _text_named(settings, _TIME_UNIT, path)
    return stated_unit(settings, path) or (general if unit_factor(general, "s") else "")


def stated_tick(settings: Mapping[str, Any]) -> float | None:
    """Seconds to a tick of the timestamps, if the file gives the rate of their clock."""
    for path, value in settings.items():
        if _key(name_of(path)) == _CLOCK_RATE:
            for rate, _ in _quantities(value):
                return 1 / rate
    return None


def _steps_of(settings: Mapping[str, Any], path: str) -> list[Step]:
    """The steps that the setting at `path` states. It may have a value for each channel."""
    label = setting_label(name_of(path))
    is_rate = bool(_RATE.fullmatch(_key(label.text)))
    elsewhere = stated_unit(settings, path) if is_rate else stated_time_unit(settings, path)
    steps = []
    for number, own_unit in _quantities(settings[path]):
        unit = _SAMPLES_A_SECOND.sub("Hz", own_unit or label.unit or elsewhere)
        factor = unit_factor(unit, "Hz" if is_rate else "s") if unit else 1
        if factor:
            # Rounding keeps 10 ns from becoming 1.0000000000000001e-08.
            value = number if factor == 1 else float(f"{number * float(factor):.15g}")
            if 0 < value < math.inf and 1 / value < math.inf:
                steps.append(Step(1 / value if is_rate else value, bool(unit)))
    return steps


def _quantities(setting: Any) -> list[tuple[float, str]]:
    """The setting's positive numbers, each with the unit that is written after it."""
    found = []
    for value in np.ravel(setting).tolist():
        if match := _QUANTITY.fullmatch(str(value)[:_LONGEST_SETTING]):
            found.append((float(match[1]), match[2]))
    return [(number, unit) for number, unit in found if 0 < number < math.inf]


def _text_named(settings: Mapping[str, Any], pattern: re.Pattern[str], path: str) -> str:
    """The text of a setting whose name fits `pattern`, in the group of `path` or above it."""
    for key, value in settings.items():
        is_near = isinstance(value, str) and _applies_to(key, path)
        if is_near and pattern.fullmatch("".join(words_of(name_of(key)))):
            return str(value[:_LONGEST_SETTING])
    return ""


def _nearest(paths: list[str], signals: Sequence[str]) -> list[str]:
    """Of the settings at `paths`: those in a signal's groups, else those at the top, else all."""
    own = [path for path in paths if any(_applies_to(path, signal) for signal in signals)]
    nested = [path for path in own if group_of(path)]
    return nested or own or paths


def _applies_to(setting: str, path: str) -> bool:
    """Whether the setting belongs to the array at `path`, or to a group that holds the array."""
    return f"{path}/".startswith(path_in(group_of(setting), ""))


def _key(name: str) -> str:
    """A setting's name in lower case, without its unit, spaces or punctuation."""
    return "".join(setting_label(name).words)
