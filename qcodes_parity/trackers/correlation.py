"""What noise that the two channels share does to the likelihood of a sample."""

import math
from typing import Any

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._numeric.jit import kernel

_MOST = 0.99
_HUGE = 1e300


def as_correlation(value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not abs(number) <= _MOST:
        raise ValueError(f"correlation must be a number from -{_MOST} to {_MOST}, got {value!r}")
    return number


def evidence_bits(dt: float, tau: Floats, correlation: float) -> Floats:
    """Against each changed parity for a unit of `decorrelated` signal, and against unlike ones."""
    own = 2 * dt / tau / math.log(2) / (1 - correlation**2)
    return np.array([*own, correlation * math.sqrt(own.prod())])


def shared_noise(tau: Floats, correlation: float) -> Floats:
    """The share of the other channel's sample that is taken from each."""
    ratio = math.sqrt(tau[0] / tau[1])
    return correlation * np.array([ratio, 1 / ratio])


def decorrelated(r: Floats, tau: Floats, correlation: float) -> Floats:
    """Each channel of `(..., 2)` samples, less what the other says of its noise."""
    if not correlation:
        return r
    out = np.empty(r.shape)
    _subtract(r.reshape(-1, 2), *shared_noise(tau, correlation), out.reshape(-1, 2))
    return out


@kernel
def _subtract(r: Floats, into12: float, into23: float, out: Floats) -> None:
    for n in range(len(r)):
        # Adding 0 times the sample keeps NaN and infinity, which the cap would hide.
        a = min(max(r[n, 0], -_HUGE), _HUGE) + 0.0 * r[n, 0]
        b = min(max(r[n, 1], -_HUGE), _HUGE) + 0.0 * r[n, 1]
        out[n, 0] = a - into12 * b
        out[n, 1] = b - into23 * a
