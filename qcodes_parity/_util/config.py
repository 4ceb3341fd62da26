"""Validated settings, from Python or from YAML."""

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

_MAX_YAML_VALUES = 100_000
_MAX_YAML_DEPTH = 100
# YAML 1.1 reads 1:30:00 as a number in base 60, which takes minutes if it is long enough.
_ENDLESS_NUMBER = re.compile(r"[-+\d_.:]{10000}")
_LONGEST_CAUSE = 1000  # the parser's messages quote the value at fault


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, got {value}")
    return value


def _not_tiny(hertz: float) -> float:
    if abs(hertz) < 1e4:
        raise ValueError(
            f"{hertz:g} Hz is far too small: a bare number is in hertz, so write the unit, as in "
            f"{hertz:g} {'GHz or MHz' if abs(hertz) < 20 else 'MHz or kHz'}"
        )
    return hertz


def plausible_tau(seconds: float) -> float:
    if seconds > 0.01:
        raise ValueError(
            f"a tau of {seconds:g} s is far too long: a bare number is in seconds, so write the "
            f"unit, as in {seconds:g} {'ns' if seconds >= 20 else 'us'}"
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
# Of a chip's lines, which are never so narrow that a forgotten unit could pass.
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
        for key in data if isinstance(data, Mapping) else ():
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
        for problem in error.errors()[:5]:
            key = ".".join(map(str, problem["loc"]))
            message = problem["msg"].removeprefix("Value error, ")
            problems.append(f"{key}: {message}" if key else message)
        raise ValueError(f"{where}: {'; '.join(problems)}") from None


def read_yaml(path: Path) -> dict[str, Any]:
    """A YAML 1.2 mapping, in which 1e-7 is a number and `off` is a word."""
    text = read_text(path).replace("\xa0", " ")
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
    sizes: dict[str | None, float] = {}  # of what each anchor names
    unclosed: list[tuple[str | None, float]] = []  # each one's anchor, and the count at its start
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
