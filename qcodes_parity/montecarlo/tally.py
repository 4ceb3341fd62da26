"""Sums over trajectories, which can be added from task to task, and the figures that they give.

An estimate can be wrong in two ways. It may have the wrong parities, which the tracker will soon
notice. Or it may be the truth's complement, which is a logical error and lasts.

Once a tracker has settled, the share W of trajectories with the wrong parities stays constant. The
share C that hold the complement grows as (1 - W) (1 - exp(-2 gamma t)) / 2 plus an offset. Gamma
comes from C at two times: "early", when the tracker has just settled, and "late", at the end. That
is the slope of F(t) corrected for saturation, without the noise of the initial drop.
"""

import math
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.encoding import Encoding

# Estimate XOR truth has all three bits set after a logical error.
_COMPLEMENT = int(Encoding.XXX)
# The change of a share for a numerical derivative: small against 1, but far above rounding.
_NUDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Tally:
    """Weighted sums over trajectories. The fields' names are the keys of a checkpoint.

    Attributes:
        tasks: How many tasks were added up.
        shots: How many trajectories they held.
        failures: How many of those had the complement late but not early, without weights.
        moments: The sums of (W, C early, C late).
        products: The sums of the outer product of those three, for their covariance.
        wrong: At each stop, the sum of the weights of the trajectories with any wrong estimate.
        wrong_squared: At each stop, the sum of the squares of those weights.
    """

    tasks: int
    shots: int
    failures: int
    moments: Floats
    products: Floats
    wrong: Floats
    wrong_squared: Floats

    @classmethod
    def of(cls, errors: NDArray[np.uint8], weights: Floats, settled: int) -> Self:
        """The tally of one task.

        Args:
            errors: Estimate XOR truth, `(shots, stops)`.
            weights: Each shot's weight.
            settled: The index of the first stop at which the tracker has settled.
        """
        rows = np.flatnonzero(errors.any(axis=1))  # the other shots add nothing to any sum
        row_weights = weights[rows, None]
        row_errors = errors[rows]
        once_settled = row_errors[:, settled:]
        wrong_parities = ((once_settled != 0) & (once_settled != _COMPLEMENT)).mean(axis=1)
        is_lost_early = once_settled[:, 0] == _COMPLEMENT
        is_lost_late = once_settled[:, -1] == _COMPLEMENT
        values = row_weights * np.column_stack([wrong_parities, is_lost_early, is_lost_late])
        wrong = row_weights * (row_errors != 0)
        return cls(
            tasks=1,
            shots=len(errors),
            failures=int(np.count_nonzero(is_lost_late & ~is_lost_early)),
            moments=values.sum(axis=0),
            # Plain sums: a threaded matrix product could round differently on another worker.
            products=np.einsum("si,sj->ij", values, values),
            wrong=wrong.sum(axis=0),
            wrong_squared=(wrong**2).sum(axis=0),
        )

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def to_json(self) -> dict[str, Any]:
        return {f.name: np.asarray(getattr(self, f.name)).tolist() for f in fields(self)}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        values: dict[str, Any] = {
            name: np.array(value) if isinstance(value, list) else value
            for name, value in data.items()
        }
        return cls(**values)

    @property
    def _shares(self) -> Floats:
        """W, C early and C late."""
        return self.moments / self.shots

    @property
    def _covariance(self) -> Floats:
        """The covariance of the errors of the three shares."""
        return (self.products / self.shots - np.outer(self._shares, self._shares)) / self.shots

    def curve(self) -> tuple[Floats, Floats]:
        """F at each stop, and its standard error."""
        mean = self.wrong / self.shots
        return 1 - mean, np.sqrt((self.wrong_squared / self.shots - mean**2).clip(0) / self.shots)

    def is_saturated(self) -> bool:
        """Whether, within two standard errors, the last estimates might be tosses of a coin."""
        # The right estimates lead the complements by (1 - W - C late) - C late.
        slopes = np.array([-1, 0, -2])
        lead = 1 + slopes @ self._shares
        return bool(lead <= 2 * math.sqrt(max(slopes @ self._covariance @ slopes, 0)))

    def gamma_bound(self, span: float, heaviest: float) -> float | None:
        """An upper bound on gamma at 95 % confidence; None if the failures allow any rate at all.

        Args:
            span: The time from early to late.
            heaviest: The largest weight that a failure which was not seen could have had.
        """
        wrong, lost_early, _ = self._shares
        at_risk = self.shots * (1 - wrong) * (1 - wrong - lost_early)
        most_failures = gammaincinv(self.failures + 1, 0.95)  # for a Poisson count
        share = heaviest * most_failures / max(at_risk, 1e-300)
        return -math.log1p(-2 * share) / (2 * span) if share < 0.5 else None

    def figures(self, early: float, late: float) -> tuple[Floats, Floats]:
        """(gamma, initial drop) and their standard errors; NaN if the shots are saturated.

        `early` and `late` are the two times. The shares' errors are propagated to first order.
        """

        def gamma_and_drop(shares: Floats) -> Floats:
            wrong = shares[0]
            lost = shares[1:]
            contrast = 1 - 2 * lost / (1 - wrong)  # which falls as exp(-2 gamma t)
            if contrast.min() <= 0:
                return np.full(2, math.nan)
            gamma = math.log(contrast[0] / contrast[1]) / (2 * (late - early))
            # Follow F = (1 - drop) (1 + exp(-2 gamma t)) / 2 back from the early time to zero.
            fidelity = 1 - wrong - lost[0]
            return np.array([gamma, 1 - 2 * fidelity / (1 + math.exp(-2 * gamma * early))])

        found = gamma_and_drop(self._shares)
        nudged = np.array([gamma_and_drop(self._shares + _NUDGE * unit) for unit in np.eye(3)])
        slopes = (nudged - found) / _NUDGE
        return found, np.sqrt(np.diag(slopes.T @ self._covariance @ slopes).clip(0))
