"""The relation between a pump's power in dBm and tau, which is inverse to the power in watts."""

import math
from typing import TypeVar

from qcodes_parity._numeric.arrays import Floats

_Decibels = TypeVar("_Decibels", float, Floats)

# The wanted tau of each channel in seconds, or None where the pump's power is to be left alone.
WantedTau = tuple[float | None, ...]


def power_ratio(decibels: _Decibels) -> _Decibels:
    """The factor by which a pump grows, and tau shrinks, when the pump is raised by `decibels`."""
    return 10 ** (decibels / 10)


def power_for_tau(wanted: float, *, tau: float, power: float, limit: float) -> float:
    """The power that gives the `wanted` tau, to 0.01 dB, or `limit` if that is lower.

    Args:
        wanted: In seconds.
        tau: As measured at `power`, in seconds.
        power: In dBm, like `limit` and the result.
    """
    return min(round(power + 10 * math.log10(tau / wanted), 2), limit)
