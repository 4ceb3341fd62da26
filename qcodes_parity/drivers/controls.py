"""The settings of all the sources as one flat list, which holds, runs and recovery go through.

Each setting has a *key*, made of its role and its name: "flux1.bias", "pump12.power",
"pump12.output". A pump's local oscillator has the key "pump12.oscillator".
"""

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
        parameter: The readout's own parameter, which enforces the limits and the ramps.
        source: The laboratory's parameter behind it, or that parameter's name.
        convert: Turns a value of `source` into one of `parameter`.
        tolerance: Two readings this close count as the same.
        limits: The range within which it may be set. It may still be found outside that.
    """

    parameter: Parameter
    source: Any
    convert: Callable[[Any], float]
    tolerance: float = 0.0
    limits: tuple[float, float] = (-math.inf, math.inf)

    def same(self, first: float, second: float) -> bool:
        """Whether two values agree within the tolerance."""
        return distance(self.parameter.short_name, first, second) <= self.tolerance

    def nearest_allowed(self, value: float) -> float:
        """`value` itself, or the nearer limit if it lies outside the limits."""
        lowest, highest = self.limits
        return min(max(value, lowest), highest)


def distance(name: str, first: float, second: float) -> float:
    """How far apart two values of a setting are. Phases, in degrees, wrap round the circle."""
    difference = float(first) - float(second)
    if name == "phase":
        difference = (difference + 180) % 360 - 180
    return abs(difference)


def require_distinct(sources: Mapping[str, Any]) -> None:
    """Refuse two settings on one parameter: each would move it past the other's limits.

    `sources` gives, by key, the laboratory's parameter or its name.
    """
    first_user: dict[Any, str] = {}
    for key, source in sources.items():
        with contextlib.suppress(ValueError):  # not open yet, so only its name can be compared
            source = innermost(parameter(source))
        other = first_user.setdefault(source, key)
        # Flux outputs are only read, and one switch may serve both channels of a source.
        if other != key and {other, key} != {"flux1.output", "flux3.output"}:
            raise ValueError(f"{other} and {key} are both bound to {source}; give each its own")


class SettingNotTakenError(AcquisitionError):
    """A source ignored or clipped what it was set to."""


class MovedByOthersError(AcquisitionError):
    """A source is no longer where a ramp had left it."""
