"""What noise that the two channels share does to the likelihood of a sample.

With a correlation coefficient rho, the Gaussian log-likelihood of parities s12 and s23 is, apart
from terms that all encodings share,

    dt / (1 - rho²) * (s12 y12 / tau12 + s23 y23 / tau23 + rho s12 s23 / sqrt(tau12 tau23))

Here y12 = r12 - rho * sqrt(tau12 / tau23) * r23, and y23 is its mirror image. With rho = 0 this is
the exponent in the paper's eq:bayesgauss.
"""

import math
from typing import Any

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._numeric.jit import kernel
from qcodes_parity.trackers.events import HUGE_SAMPLE

_MOST = 0.99  # the evidence grows without bound as the correlation nears 1


def as_correlation(value: Any) -> float:
    """The setting `correlation` as a float, checked."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not abs(number) <= _MOST:
        raise ValueError(f"correlation must be a number from -{_MOST} to {_MOST}, got {value!r}")
    return number


def evidence_bits(dt: float, tau: Floats, correlation: float) -> Floats:
    """The three factors of the log-likelihood, as log2 of a ratio between two hypotheses.

    Returns:
        For each channel, the evidence for even against odd from a unit of `decorrelated` signal.
        Then the evidence for like parities against one being even and the other odd.
    """
    own = 2 * dt / tau / math.log(2) / (1 - correlation**2)
    return np.array([*own, correlation * math.sqrt(own.prod())])


def shared_noise(tau: Floats, correlation: float) -> Floats:
    """For each channel, the share of the other channel's sample that is subtracted from it."""
    ratio = math.sqrt(tau[0] / tau[1])
    return correlation * np.array([ratio, 1 / ratio])


def decorrelated(r: Floats, tau: Floats, correlation: float) -> Floats:
    """The y of `(..., 2)` samples: each channel less its `shared_noise` of the other."""
    if not correlation:
        return r
    out = np.empty(r.shape)
    _subtract(r.reshape(-1, 2), *shared_noise(tau, correlation), out.reshape(-1, 2))
    return out


@kernel
def _subtract(r: Floats, into12: float, into23: float, out: Floats) -> None:
    for n in range(len(r)):
        # Adding 0 times the sample keeps NaN and infinity, which the cap would hide.
        r12 = min(max(r[n, 0], -HUGE_SAMPLE), HUGE_SAMPLE) + 0.0 * r[n, 0]
        r23 = min(max(r[n, 1], -HUGE_SAMPLE), HUGE_SAMPLE) + 0.0 * r[n, 1]
        out[n, 0] = r12 - into12 * r23
        out[n, 1] = r23 - into23 * r12
