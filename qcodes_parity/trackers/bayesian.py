"""The paper's optimal filters: linear Bayesian (eq:linearbayes) and Wonham (eq:wonham).

The arithmetic is in `_bayesian_kernels` for a stream, and in `_bayesian_shots` for many shots.
"""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._numeric.arrays import Floats, Indices
from qcodes_parity._signal.cuts import Binned, Cut
from qcodes_parity._util.overridable import overridable
from qcodes_parity._util.validation import one_or_each
from qcodes_parity.encoding import Encoding
from qcodes_parity.trackers import _bayesian_kernels as kernels
from qcodes_parity.trackers import steps
from qcodes_parity.trackers._bayesian_shots import track_shots
from qcodes_parity.trackers.arguments import accepted_by
from qcodes_parity.trackers.base import Tracker
from qcodes_parity.trackers.correlation import as_correlation, evidence_bits, shared_noise
from qcodes_parity.trackers.events import Events, Masks, run_kernel
from qcodes_parity.trackers.registry import stock

if TYPE_CHECKING:
    from qcodes_parity._model.calibration import CalibrationData

# A scale below this many bits gives zero in float64 anyway, and could overflow `ldexp`'s integer.
LEAST_SCALE_BITS = -2000
# After a long gap the odds of a flip reach 1. That would erase the differences between complements,
# and leave rounding to choose between them from then on. So the odds stop just short.
_MOST_ODDS = 1 - 1e-4


class ProbabilisticTracker(Tracker):
    """A tracker that keeps a probability for each encoding, and steps once in `stride` samples."""

    _tau: Floats
    _stride = 1

    @overridable
    def stride(self) -> int:
        """How many samples make one step of the filter."""
        return self._stride

    @classmethod
    def from_calibration(cls, calibration: "CalibrationData", **changes: Any) -> Self:
        if changes.get("stride") != "auto":
            return super().from_calibration(calibration, **changes)
        tracker = super().from_calibration(calibration, **changes | {"stride": 1})
        return tracker.with_stride("auto")

    def with_stride(self, stride: int | str) -> Self:
        if not accepted_by(type(self), {"stride": stride}):  # a subclass that does without
            return self
        if stride == "auto":
            samples = round(self._harmless_step() / self.dt)
            stride = int(np.clip(samples, 1, steps.MOST_STRIDE))
        return self.with_settings(stride=stride)

    def _harmless_step(self) -> float:
        """The longest step that adds no logical errors, in seconds."""
        return steps.HARMLESS_TAUS * float(self._tau.min())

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

    Each step applies the flips of its duration exactly, then weighs by the mean of its samples.

    Args:
        dt: Time between samples, in seconds.
        tau: Measurement time in seconds, one value or one for each channel.
        mu: Flip rate per second, one value or one for each qubit.
        initial: The encoding at the stream's start.
        correlation: The correlation coefficient of the two channels' noise.
        stride: Samples in a step. The estimate changes only at a step's last sample.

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
        stride: int = 1,
    ) -> None:
        super().__init__(dt, initial)
        self._tau = one_or_each("tau", tau, 2)
        self._stride = steps.as_stride(stride)
        step = self.dt * self._stride
        self._mu = flip_rates("mu", mu, step)
        self._correlation = as_correlation(correlation)
        bits12, bits23, unlike = evidence_bits(step, self._tau, self._correlation)
        unlike = np.clip(unlike, -kernels.MAX_BITS, kernels.MAX_BITS)
        shared = shared_noise(self._tau, self._correlation)
        # A qubit ends a step flipped with the chance p = (1 - exp(-2 mu step)) / 2.
        odds = np.tanh(self._mu * step)  # p / (1 - p)
        self._model = np.array([bits12, bits23, *shared, unlike, *odds])

    def _weights(self, state: Floats) -> Floats:
        sums, differences = state[kernels.PAIRS : kernels.STATE_SIZE].reshape(4, 2).T
        differences = np.ldexp(differences, int(max(state[kernels.SCALE], LEAST_SCALE_BITS)))
        members = np.array(kernels.PAIR_MEMBER) ^ int(state[kernels.ESTIMATE])
        weights = np.empty(8)
        weights[members] = sums + differences
        weights[members ^ 0b111] = sums - differences  # their complements
        return weights

    def constructor_arguments(self) -> dict[str, Any]:
        settings = {"tau": self._tau.tolist(), "mu": self._mu.tolist()}
        if self._correlation:
            settings["correlation"] = self._correlation
        if self._stride > 1:
            settings["stride"] = self._stride
        return settings

    @classmethod
    def default_settings(cls, calibration: "CalibrationData") -> dict[str, Any]:
        return {**super().default_settings(calibration), "correlation": calibration.correlation}

    def initial_state(self, initial: Encoding) -> Floats:
        return kernels.first_state(initial, steps.room_for_a_step(self._stride))

    def advance(self, r: Floats, state: Floats) -> Events:
        def kernel(r: Floats, state: Floats, events: Events) -> int:
            return kernels.advance(r, self._stride, self._model, self._normalise, state, events)

        return steps.run_in_steps(kernel, r, state, kernels.STATE_SIZE, self._stride)

    def _own_cut(self) -> Cut | None:
        return Cut.of_means(self._stride) if self._stride > 1 else None

    def _advance_by_bins(self, binned: Binned, samples: int, state: Floats) -> Events:
        def kernel(means: Floats, state: Floats, events: Events) -> int:
            return kernels.advance(means, 1, self._model, self._normalise, state, events)

        # The samples of the unfinished step are counted, since a gap would lose them too.
        state[kernels.STATE_SIZE] = (binned.since + samples) % self._stride
        return run_kernel(kernel, binned.values, state, kernels.STATE_SIZE)

    def advance_unseen(self, samples: int, state: Floats) -> None:
        samples += steps.drop_waiting(state, kernels.STATE_SIZE, self._stride)
        relax(state, self._mu * self.dt * samples)

    def estimate_shots(self, r: Floats, initial: Masks, stops: Indices) -> Masks:
        def kernel(r: Floats, initial: Masks, stops: Indices, estimates: Masks) -> int:
            return track_shots(r, self._stride, self._model, initial, stops, estimates)

        return steps.run_shots_in_steps(kernel, r, initial, stops, self._stride)


@stock
class WonhamTracker(BayesianTracker):
    """The nonlinear form of `BayesianTracker`: the same posterior, normalised at every step."""

    name = "wonham"
    _normalise = True


def relax(state: Floats, flips: Floats) -> None:
    """Let time pass unseen, in which each qubit expects so many `flips`."""
    odds1, odds2, odds3 = np.tanh(flips).clip(max=_MOST_ODDS)
    pairs = state[kernels.PAIRS : kernels.STATE_SIZE].reshape(4, 2)
    # As in `kernels.step`: qubit 1 changes Z1Z2, qubit 3 changes Z2Z3, and qubit 2 changes both.
    for changed, odds in ((0b10, odds1), (0b01, odds3), (0b11, np.array([odds2, -odds2]))):
        pairs += odds * pairs[np.arange(4) ^ changed]
    kernels.rescale(state)


def flip_rates(name: str, value: ArrayLike, dt: float) -> Floats:
    """The setting `name` as three qubits' rates, checked against a step of `dt` seconds."""
    rates = one_or_each(name, value, 3, zero_ok=True)
    if rates.max() * dt > 1:
        raise ValueError(
            f"{name} = {rates.max():g} /s is more than one flip in each step of {dt:g} s; "
            "rates are per second and times in seconds"
        )
    return rates
