"""The paper's optimal filters: linear Bayesian and Wonham."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._validation import Floats, one_or_each
from qcodes_parity.encoding import Encoding
from qcodes_parity.trackers import _bayesian_kernels as kernels
from qcodes_parity.trackers.base import Tracker
from qcodes_parity.trackers.correlation import as_correlation, decorrelated, evidence_bits
from qcodes_parity.trackers.events import Events, Indices, Masks, run_kernel, run_shots_kernel
from qcodes_parity.trackers.registry import stock

if TYPE_CHECKING:
    from qcodes_parity.calibration import Calibration


class ProbabilisticTracker(Tracker):
    @property
    def probabilities(self) -> Floats:
        """The posterior of the eight encodings, indexed by `Encoding`."""
        weights = self._weights(self.current_state).clip(min=0)
        return weights / weights.sum()

    @abstractmethod
    def _weights(self, state: Floats) -> Floats:
        """The posterior, not yet normalised."""


@stock
class BayesianTracker(ProbabilisticTracker):
    """The linear Bayesian filter, optimal for white noise and instant jumps.

    Each step applies the flips of one `dt` exactly, then weighs by the sample.

    Args:
        dt: Time between samples, in seconds.
        tau: Measurement time in seconds, one value or one for each channel.
        mu: Flip rate per second, one value or one for each qubit.
        initial: The encoding at the stream's start.
        correlation: Of the two channels' noise.

    Example:
        >>> r = np.ones((200, 2))
        >>> r[100:, 0] = -1  # qubit 1 flips
        >>> tracker = BayesianTracker(dt=10e-9, tau=100e-9, mu=1e4)
        >>> len(tracker.update(r)), tracker.encoding.name
        (1, 'XII')
    """

    name = "bayesian"
    tunable = ("tau", "mu")
    _is_trusted = True
    _normalise = False

    def __init__(
        self,
        *,
        dt: float,
        tau: ArrayLike,
        mu: ArrayLike,
        initial: int | str = Encoding.III,
        correlation: float = 0.0,
    ) -> None:
        super().__init__(dt, initial)
        self._tau = one_or_each("tau", tau, 2)
        self._mu = flip_rates("mu", mu, self.dt)
        self._correlation = as_correlation(correlation)
        self._bits = evidence_bits(self.dt, self._tau, self._correlation)
        self._odds = np.tanh(self._mu * self.dt)

    def _weights(self, state: Floats) -> Floats:
        sums, differences = state[kernels.PAIRS :].reshape(4, 2).T
        differences = np.ldexp(differences, int(max(state[kernels.SCALE], -2000)))
        members = np.array(kernels.PAIR_MEMBER) ^ int(state[0])
        weights = np.empty(8)
        weights[members], weights[members ^ 7] = sums + differences, sums - differences
        return weights

    def constructor_arguments(self) -> dict[str, Any]:
        if_any = {"correlation": self._correlation} if self._correlation else {}
        return {"tau": self._tau.tolist(), "mu": self._mu.tolist(), **if_any}

    @classmethod
    def default_settings(cls, calibration: "Calibration") -> dict[str, Any]:
        return {**super().default_settings(calibration), "correlation": calibration.correlation}

    def initial_state(self, initial: Encoding) -> Floats:
        state = np.zeros(kernels.STATE_SIZE)
        state[0], state[kernels.PAIRS : kernels.PAIRS + 2] = initial, 1.0
        return state

    def advance(self, r: Floats, state: Floats) -> Events:
        def kernel(r: Floats, state: Floats, events: Events) -> int:
            r = decorrelated(r, self._tau, self._correlation)
            return kernels.advance(r, self._bits, self._odds, self._normalise, state, events)

        return run_kernel(kernel, r, state, kernels.STATE_SIZE)

    def advance_unseen(self, samples: int, state: Floats) -> None:
        relax(state, self._mu * self.dt * samples)

    def estimate_shots(self, r: Floats, initial: Masks, stops: Indices) -> Masks:
        def kernel(r: Floats, *rest: Any) -> int:
            r = decorrelated(r, self._tau, self._correlation)
            return kernels.track_shots(r, self._bits, self._odds, *rest)

        return run_shots_kernel(kernel, r, initial, stops)


@stock
class WonhamTracker(BayesianTracker):
    """The nonlinear form of `BayesianTracker`: the same posterior, normalised at every sample."""

    name = "wonham"
    _normalise = True


def relax(state: Floats, flips: Floats) -> None:
    """Let time pass unseen, in which each qubit expects so many `flips`."""
    # Odds of exactly 1 would erase the differences, and with them any frame to go on in.
    t1, t2, t3 = np.tanh(flips).clip(max=1 - 1e-4)
    pairs = state[kernels.PAIRS :].reshape(4, 2)
    for partner, odds in ((2, t1), (1, t3), (3, np.array([t2, -t2]))):
        pairs += odds * pairs[np.arange(4) ^ partner]
    kernels.rescale(state)


def flip_rates(name: str, value: ArrayLike, dt: float) -> Floats:
    rates = one_or_each(name, value, 3, zero_ok=True)
    if rates.max() * dt > 1:
        raise ValueError(
            f"{name} = {rates.max():g} /s is more than one flip in each dt = {dt:g} s; "
            "rates are per second and times in seconds"
        )
    return rates
