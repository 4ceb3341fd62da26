"""Sums over trajectories, which add, and the figures that follow from them.

Once a tracker has settled, the share W of trajectories whose estimate has the wrong parities stays
constant, and the share C that hold the truth's complement grows as
(1 - W) (1 - exp(-2 gamma t)) / 2 plus an offset. Gamma comes from C at two times. That is the slope
of F(t) corrected for saturation, without the noise of the initial drop.
"""

import math
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv

from qcodes_parity._numeric.arrays import Floats


@dataclass(frozen=True, eq=False)
class Tally:
    """`moments` and `products` are sums of (W, C early, C late) and of their outer product."""

    tasks: int
    shots: int
    failures: int
    moments: Floats
    products: Floats
    wrong: Floats
    wrong_squared: Floats

    @classmethod
    def of(cls, errors: NDArray[np.uint8], weights: Floats, settled: int) -> Self:
        """From estimate XOR truth at each stop, of which those from index `settled` on count."""
        rows = np.flatnonzero(errors.any(axis=1))
        wrong = errors[rows]
        w = weights[rows, None]
        late = wrong[:, settled:]
        parities = ((late != 0) & (late != 7)).mean(axis=1)
        values = w * np.column_stack([parities, late[:, 0] == 7, late[:, -1] == 7])
        failures = np.count_nonzero((late[:, -1] == 7) & (late[:, 0] != 7))
        # Plain sums: a threaded matrix product could round differently on another worker.
        products = np.einsum("si,sj->ij", values, values)
        curve = w * (wrong != 0)
        sums = values.sum(axis=0), products, curve.sum(axis=0), (curve**2).sum(axis=0)
        return cls(1, len(errors), int(failures), *sums)

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def to_json(self) -> dict[str, Any]:
        return {f.name: np.asarray(getattr(self, f.name)).tolist() for f in fields(self)}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        values: dict[str, Any] = {
            k: np.array(v) if isinstance(v, list) else v for k, v in data.items()
        }
        return cls(**values)

    def curve(self) -> tuple[Floats, Floats]:
        """F at each stop, and its standard error."""
        mean = self.wrong / self.shots
        return 1 - mean, np.sqrt((self.wrong_squared / self.shots - mean**2).clip(0) / self.shots)

    def is_saturated(self) -> bool:
        """Whether, within two standard errors, the last estimates might be tosses of a coin."""
        mean, lead = self.moments / self.shots, np.array([-1, 0, -2])  # right, less complements
        covariance = (self.products / self.shots - np.outer(mean, mean)) / self.shots
        return bool(1 + lead @ mean <= 2 * math.sqrt(max(lead @ covariance @ lead, 0)))

    def gamma_bound(self, span: float, heaviest: float) -> float | None:
        """At 95 %, from the failures counted in `span`; None if they allow any rate at all."""
        wrong, lost, _ = self.moments / self.shots
        at_risk = self.shots * (1 - wrong) * (1 - wrong - lost)
        share = heaviest * gammaincinv(self.failures + 1, 0.95) / max(at_risk, 1e-300)
        return -math.log1p(-2 * share) / (2 * span) if share < 0.5 else None

    def figures(self, early: float, late: float) -> tuple[Floats, Floats]:
        """(gamma, initial drop) and their errors, by the delta method; NaN if saturated."""

        def both(shares: Floats) -> Floats:
            kept = 1 - 2 * shares[1:] / (1 - shares[0])
            if kept.min() <= 0:
                return np.full(2, math.nan)
            gamma = math.log(kept[0] / kept[1]) / (2 * (late - early))
            fidelity = 1 - shares[0] - shares[1]
            return np.array([gamma, 1 - 2 * fidelity / (1 + math.exp(-2 * gamma * early))])

        mean = self.moments / self.shots
        step = 1e-6
        covariance = (self.products / self.shots - np.outer(mean, mean)) / self.shots
        slopes = np.array([both(mean + step * unit) - both(mean) for unit in np.eye(3)]) / step
        return both(mean), np.sqrt(np.diag(slopes.T @ covariance @ slopes).clip(0))
