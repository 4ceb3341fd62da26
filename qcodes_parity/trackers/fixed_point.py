"""The twins of the FPGA's cores: ordinary trackers that do just what the gateware does."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._numeric.arrays import Floats, Indices
from qcodes_parity._util.overridable import overridable
from qcodes_parity._util.validation import one_or_each, positive, whole
from qcodes_parity.encoding import Encoding
from qcodes_parity.trackers import fixed_arithmetic as kernels
from qcodes_parity.trackers.base import Tracker
from qcodes_parity.trackers.bayesian import flip_rates
from qcodes_parity.trackers.boxcar import BoxcarTracker, DoubleThresholdTracker, HalfBoxcarTracker
from qcodes_parity.trackers.events import Masks
from qcodes_parity.trackers.exponential import ExponentialTracker
from qcodes_parity.trackers.fixed_arithmetic import NAT, UNIT, Integers
from qcodes_parity.trackers.registry import stock
from qcodes_parity.trackers.steps import HARMLESS_TAUS

if TYPE_CHECKING:
    from qcodes_parity._model.calibration import CalibrationData

CLOCKS_IN_A_STEP = 4
MOST_BOX = (1 << 14) - 1  # steps


class FixedPointTracker(Tracker):
    """Rounds r down to 1/256, and works on the sums of `stride` samples, which is 1 to 16."""

    _kind: ClassVar[int]
    _like: ClassVar[type[Tracker]]

    def __init__(self, dt: float, stride: int, initial: int | str) -> None:
        super().__init__(dt, initial)
        self.stride = whole("stride", stride)
        if self.stride > kernels.MOST_STRIDE:
            raise ValueError(f"stride is {stride}, over the limit of {kernels.MOST_STRIDE}")

    @property
    @abstractmethod
    def registers(self) -> dict[str, int]:
        """The core's own settings, as the gateware holds them."""

    @classmethod
    def default_settings(cls, calibration: "CalibrationData") -> dict[str, Any]:
        """The longest steps that cost nothing, but the gateware needs four clocks for each."""
        samples = calibration.tau.min() / calibration.dt
        least = min(CLOCKS_IN_A_STEP, samples)
        stride = int(np.clip(HARMLESS_TAUS * samples, least, kernels.MOST_STRIDE))
        return {**cls._like.default_settings(calibration), "stride": max(stride, 1)}

    def initial_state(self, initial: Encoding) -> dict[str, Any]:
        return {"initial": np.array([initial], np.uint8), "held": self.fresh_states(1)}

    def fresh_states(self, shots: int) -> Integers:
        """What `run` takes at the start."""
        return np.zeros((shots, kernels.STATE_SIZE), np.int64)

    def run(
        self, r: Floats, initial: Masks, states: Integers, arrival: int | None = None
    ) -> tuple[Masks, Masks]:
        """The estimate after each of `(shots, n, 2)` samples, and the pulses sent then.

        `arrival` is the number of steps that a pulse takes to show. With None, none is sent.
        """
        common = [self._kind, self.stride, arrival or 0, arrival is not None]
        settings = np.array([*common, *self.registers.values()], np.int64)
        estimates, pulses = np.empty((2, *r.shape[:2]), np.uint8)
        samples = np.require(r, float, ["C", "W"])
        kernels.advance(samples, initial, settings, states, estimates, pulses)
        return estimates, pulses

    def advance(self, r: Floats, state: dict[str, Any]) -> Masks:
        return self.run(r[None], state["initial"], state["held"])[0][0]

    def estimate_shots(self, r: Floats, initial: Masks, stops: Indices) -> Masks:
        estimates, _ = self.run(r, initial, self.fresh_states(len(r)))
        return np.column_stack([initial, estimates])[:, stops]


@stock
class FpgaBayesianTracker(FixedPointTracker):
    """The Bayesian filter in logarithms, with the two largest terms of each sum.

    Args:
        dt: Time between samples, in seconds.
        tau: Measurement time in seconds, one value or one for each channel.
        mu: Flip rate per second, one value or one for each qubit.
        stride: Samples in a step.
        confidence: In a closed loop, how sure of the parities it must be to send a pulse.
        initial: The encoding at the stream's start.
    """

    name = "fpga-bayesian"
    tunable = ("tau", "mu")
    _kind = kernels.BAYESIAN
    _like = Tracker

    def __init__(
        self,
        *,
        dt: float,
        tau: ArrayLike,
        mu: ArrayLike,
        stride: int = CLOCKS_IN_A_STEP,
        confidence: float = 0.9,
        initial: int | str = Encoding.III,
    ) -> None:
        super().__init__(dt, stride, initial)
        self._tau, self._mu = one_or_each("tau", tau, 2), flip_rates("mu", mu, self.dt)
        self._confidence = as_confidence(confidence)
        gains = np.rint(2 * self.dt / self._tau * NAT / UNIT * 2**16)
        if not 8 <= gains.min() <= gains.max() < 2**17:
            raise ValueError("tau must lie within the limits of 0.25 and 4,000 samples")
        chances = np.tanh(self._mu * self.dt * self.stride).clip(min=1e-300)
        costs = np.rint(-NAT * np.log(chances)).clip(max=kernels.MOST_EVIDENCE)
        margin = min(max(round(NAT * math.log(confidence / (1 - confidence))), 1), 1023)
        names = ("gain12", "gain23", "cost1", "cost2", "cost3", "margin")
        self._registers = dict(zip(names, map(int, [*gains, *costs, margin]), strict=True))

    @property
    def registers(self) -> dict[str, int]:
        return self._registers

    @property
    def probabilities(self) -> Floats:
        """Those of the eight encodings. An encoding's lead over its complement is overstated."""
        scores = self.current_state["held"][0, kernels.CORE : kernels.CORE + 8]
        weights = np.exp(scores[np.arange(8) ^ self.initial] / NAT)
        return weights / weights.sum()

    def constructor_arguments(self) -> dict[str, Any]:
        own = {"tau": self._tau.tolist(), "mu": self._mu.tolist()}
        return {**own, "stride": self.stride, "confidence": self._confidence}

    def fresh_states(self, shots: int) -> Integers:
        states = super().fresh_states(shots)
        states[:, kernels.CORE + 1 : kernels.CORE + 8] = -kernels.UNLIKELY
        return states


@stock
class FpgaExponentialTracker(FixedPointTracker):
    """`ExponentialTracker`, with its arguments and a `stride`."""

    name = "fpga-exponential"
    tunable = ("time_constant",)
    _kind = kernels.EXPONENTIAL
    _like = ExponentialTracker

    def __init__(
        self,
        *,
        dt: float,
        time_constant: float = 1536e-9,
        thresholds: Sequence[float] = (-0.50, 0.72, -0.39),
        stride: int = CLOCKS_IN_A_STEP,
        initial: int | str = Encoding.III,
    ) -> None:
        super().__init__(dt, stride, initial)
        self._plain = ExponentialTracker(dt=dt, time_constant=time_constant, thresholds=thresholds)
        share = round(-math.expm1(-self.dt * self.stride / time_constant) * 2**16)
        limits = np.rint(np.multiply(thresholds, UNIT * self.stride))
        if share < 32 or abs(limits).max() > kernels.MOST_STEP:
            raise ValueError("the limits are a time constant of 2,000 steps, and thresholds of 15")
        values = map(int, [min(share, 2**16 - 1), *limits])
        self._registers = dict(zip(("share", "low", "high", "middle"), values, strict=True))

    @property
    def registers(self) -> dict[str, int]:
        return self._registers

    def constructor_arguments(self) -> dict[str, Any]:
        return {**self._plain.constructor_arguments(), "stride": self.stride}

    def tuning_variants(self) -> dict[str, list[dict[str, Any]]]:
        return self._plain.tuning_variants()


@stock
class FpgaBoxcarTracker(FixedPointTracker):
    """`BoxcarTracker`, with its arguments and a `stride`. A box is two or more whole steps."""

    name = "fpga-boxcar"
    tunable = ("box",)
    _kind = kernels.BOX
    _like: ClassVar[type[Tracker]] = BoxcarTracker
    _threshold = 0.0

    def __init__(
        self, *, dt: float, box: float, stride: int = 1, initial: int | str = Encoding.III
    ) -> None:
        super().__init__(dt, stride, initial)
        self._steps = max(round(positive("box", box) / (self.dt * self.stride)), 2)
        if self._steps > MOST_BOX:
            raise ValueError(f"the box is {self._steps} steps, over the limit of {MOST_BOX}")

    @property
    def registers(self) -> dict[str, int]:
        limit = round(self._threshold * self._steps * self.stride * UNIT)
        return {"half": self._steps // 2, "box": self._steps, "limit": limit}

    @overridable
    def decision_period(self) -> float:
        return self._steps * self.stride * self.dt

    def constructor_arguments(self) -> dict[str, Any]:
        return {"box": self.decision_period, "stride": self.stride}

    def coarsened(self, period: float) -> Tracker:
        return self.with_settings(box=period)


@stock
class FpgaHalfBoxcarTracker(FpgaBoxcarTracker):
    """`HalfBoxcarTracker`, likewise."""

    name = "fpga-half-boxcar"
    _kind = kernels.HALF_BOX
    _like = HalfBoxcarTracker

    def verdict_hold(self, tau: float) -> float:
        return 1.01 * self.decision_period


@stock
class FpgaDoubleThresholdTracker(FpgaBoxcarTracker):
    """`DoubleThresholdTracker`, likewise."""

    name = "fpga-double-threshold"
    _like = DoubleThresholdTracker

    def __init__(
        self,
        *,
        dt: float,
        box: float,
        threshold: float,
        stride: int = 1,
        initial: int | str = Encoding.III,
    ) -> None:
        super().__init__(dt=dt, box=box, stride=stride, initial=initial)
        self._threshold = DoubleThresholdTracker(dt=dt, box=box, threshold=threshold).threshold

    def constructor_arguments(self) -> dict[str, Any]:
        return {**super().constructor_arguments(), "threshold": self._threshold}


def as_confidence(confidence: float) -> float:
    if not 0.5 <= confidence < 1:
        raise ValueError(f"confidence must be at least 0.5 and below 1, got {confidence!r}")
    return float(confidence)
