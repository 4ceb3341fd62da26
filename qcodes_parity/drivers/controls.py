"""The chain's sources as one flat list of settings, each under a key such as "flux1.bias"."""

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from qcodes.parameters import Parameter

from qcodes_parity.drivers.binding import parameter
from qcodes_parity.drivers.connection import innermost
from qcodes_parity.errors import AcquisitionError


@dataclass(frozen=True)
class Control:
    """One setting of one source.

    Attributes:
        parameter: The readout's own parameter, which keeps the limits.
        source: The laboratory's parameter behind it, or its name.
        convert: Turns a value of `source` into one of `parameter`.
        tolerance: Readings this close count as the same.
        limits: What it may be set to, though it may be found beyond them.
    """

    parameter: Parameter
    source: Any
    convert: Callable[[Any], float]
    tolerance: float = 0.0
    limits: tuple[float, float] = (-math.inf, math.inf)

    def same(self, first: float, second: float) -> bool:
        return distance(self.parameter.short_name, first, second) <= self.tolerance


def distance(name: str, first: float, second: float) -> float:
    """How far apart two values of a setting are; phases are compared round the circle."""
    difference = float(first) - float(second)
    return abs((difference + 180) % 360 - 180 if name == "phase" else difference)


def require_distinct(sources: Mapping[str, Any]) -> None:
    """Refuse two roles on one parameter: each would move it past the other's limits."""
    roles: dict[Any, str] = {}
    for role, source in sources.items():
        with contextlib.suppress(ValueError):  # not open yet, so only its name can be compared
            source = innermost(parameter(source))
        other = roles.setdefault(source, role)
        # Flux outputs are only read, and one switch may serve both channels of a source.
        if other != role and {other, role} != {"flux1.output", "flux3.output"}:
            raise ValueError(f"{other} and {role} are both bound to {source}; give each its own")


class SettingNotTakenError(AcquisitionError):
    """A source ignored or clipped what it was set to."""


class MovedByOthersError(AcquisitionError):
    """A source is no longer where a ramp had left it."""
