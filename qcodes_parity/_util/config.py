"""Validated settings, from Python or from YAML.

A group of settings is a subclass of `Settings`. Its fields take the types below, which turn text
such as "6.3 GHz" into a number in SI units.
"""

import math
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any, TypeVar

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field
from ruamel.yaml import YAML, events

from qcodes_parity._util.text import read_text
from qcodes_parity._util.units import parse_quantity
from qcodes_parity._util.validation import unknown
from qcodes_parity.errors import FileFormatError

# Limits that keep a damaged file from hanging the loader. They are choices, far above what a
# station or a device file needs.
_MAX_YAML_VALUES = 100_000
_MAX_YAML_DEPTH = 100
# YAML 1.1 reads 1:30:00 as a number in base 60, which takes minutes if it is long enough.
_ENDLESS_NUMBER = re.compile(r"[-+\d_.:]{10000}")

# Limits that keep a refusal short. The parser's message quotes the value at fault, however long.
_LONGEST_CAUSE = 1000
_MOST_PROBLEMS_IN_A_MESSAGE = 5

# Beyond these, a unit has probably been forgotten. They are choices: a frequency meant in MHz is
# below 10,000, and a tau meant in microseconds is above 0.01, while real values are far from both.
_SMALLEST_CHIP_HERTZ = 1e4
_LONGEST_TAU = 0.01
# The refusal suggests the larger of two units for a bare number below this, as in 6.3 GHz.
_SMALL_BARE_NUMBER = 20


def _not_a_switch(value: Any) -> Any:
    """Refuse true and false, which pydantic would take for 1 and 0."""
    if isinstance(value, bool):
        raise ValueError(f"expected a number, got {value}")
    return value


def _not_tiny(hertz: float) -> float:
    if abs(hertz) < _SMALLEST_CHIP_HERTZ:
        likely_units = "GHz or MHz" if abs(hertz) < _SMALL_BARE_NUMBER else "MHz or kHz"
        raise ValueError(
            f"{hertz:g} Hz is far too small: a bare number is in hertz, so write the unit, as in "
            f"{hertz:g} {likely_units}"
        )
    return hertz


def plausible_tau(seconds: float) -> float:
    """Return a measurement time as it is, unless it is so long that its unit was forgotten."""
    if seconds > _LONGEST_TAU:
        likely_unit = "ns" if seconds >= _SMALL_BARE_NUMBER else "us"
        raise ValueError(
            f"a tau of {seconds:g} s is far too long: a bare number is in seconds, so write the "
            f"unit, as in {seconds:g} {likely_unit}"
        )
    return seconds


Number = Annotated[float, BeforeValidator(_not_a_switch)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
SignedSeconds = Annotated[float, BeforeValidator(partial(parse_quantity, unit="s"))]
Seconds = Annotated[SignedSeconds, Field(ge=0)]
Duration = Annotated[Seconds, Field(gt=0)]
Hertz = Annotated[float, BeforeValidator(partial(parse_quantity, unit="Hz"))]
Frequency = Annotated[Hertz, Field(gt=0)]
# A chip's frequencies, linewidths and shifts. These also refuse a number that lacks its unit.
ChipShift = Annotated[Hertz, AfterValidator(_not_tiny)]
ChipFrequency = Annotated[Frequency, AfterValidator(_not_tiny)]
Tau = Annotated[Duration, AfterValidator(plausible_tau)]
Dbm = Annotated[float, BeforeValidator(partial(parse_quantity, unit="dBm"))]


class Settings(pydantic.BaseModel):
    """Frozen values that refuse NaN and unknown keys."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        """Pydantic would refuse them too, but without suggesting the key that was meant."""
        if isinstance(data, Mapping):
            for key in data:
                if key not in cls.model_fields:
                    raise ValueError(unknown("key", key, cls.model_fields))
        return data


Model = TypeVar("Model", bound=Settings)


def parse_settings(model: type[Model], data: Any, where: str) -> Model:
    """Validate `data`; a refusal names `where` it came from and the key at fault."""
    try:
        return model.model_validate(data)
    except pydantic.ValidationError as error:
        problems = []
        for problem in error.errors()[:_MOST_PROBLEMS_IN_A_MESSAGE]:
            key = ".".join(map(str, problem["loc"]))
            message = problem["msg"].removeprefix("Value error, ")
            problems.append(f"{key}: {message}" if key else message)
        raise ValueError(f"{where}: {'; '.join(problems)}") from None


def read_yaml(path: Path) -> dict[str, Any]:
    """A YAML 1.2 mapping, in which 1e-7 is a number and `off` is a word."""
    text = read_text(path).replace("\xa0", " ")  # pasted text may be indented with no-break spaces
    try:
        _refuse_endless_yaml(text, path)
        data = YAML(typ="safe", pure=True).load(text)
    except FileFormatError:
        raise
    except Exception as error:  # a bad date, number, tag or key raises Python's own errors
        cause = " ".join(str(error).split())[:_LONGEST_CAUSE] or type(error).__name__
        raise FileFormatError(f"{path} is not valid YAML: {cause}") from None
    if not isinstance(data, dict):
        raise FileFormatError(f"{path} must hold `key: value` lines")
    return data


def _refuse_endless_yaml(text: str, path: Path) -> None:
    """Count the values that the text would give, before any is built.

    Aliases and merge keys multiply, so that a file of ten lines can stand for a billion values.
    """
    count = 0.0
    # How many values each anchor, such as &name, stands for.
    sizes: dict[str | None, float] = {}
    # For each list or mapping that is still open: its anchor, and the count where it began.
    unclosed: list[tuple[str | None, float]] = []
    for event in YAML(typ="safe", pure=True).parse(text):
        if isinstance(event, events.AliasEvent):
            count += sizes.get(event.anchor, 1)
        elif isinstance(event, events.ScalarEvent):
            count += 1
            sizes[event.anchor] = 1
            if _ENDLESS_NUMBER.match(event.value):
                raise FileFormatError(f"{path} holds a number over the limit of 10000 digits")
        elif isinstance(event, events.CollectionStartEvent):
            unclosed.append((event.anchor, count))
            count += 1
            sizes[event.anchor] = math.inf  # an alias to it from inside it would never end
        elif isinstance(event, events.CollectionEndEvent):
            anchor, start = unclosed.pop()
            sizes[anchor] = count - start
        if count > 2 * _MAX_YAML_VALUES:  # keys were counted too
            raise FileFormatError(f"{path} is over the limit of {_MAX_YAML_VALUES} values")
        if len(unclosed) > _MAX_YAML_DEPTH:
            raise FileFormatError(f"{path} is over the limit of {_MAX_YAML_DEPTH} nested levels")
