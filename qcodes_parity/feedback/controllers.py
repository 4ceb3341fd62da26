"""Controllers: normalised samples in, corrective pulses out."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.validation import finite, one_or_each, positive, unknown, whole
from qcodes_parity.encoding import Encoding, as_encoding
from qcodes_parity.feedback import _kernels as kernels
from qcodes_parity.trackers import ExponentialTracker
from qcodes_parity.trackers.bayesian import flip_rates
from qcodes_parity.trackers.events import Masks
from qcodes_parity.trackers.fixed_arithmetic import MOST_ARRIVAL
from qcodes_parity.trackers.fixed_point import FixedPointTracker, as_confidence
from qcodes_parity.trackers.ringing import ringing_table

State = dict[str, Any]


def as_state(state: int | str) -> Encoding:
    """As `as_encoding`, but three bits such as "101" will do too."""
    if isinstance(state, str) and re.fullmatch("[01]{3}", state):
        return Encoding(int(state, 2))
    try:
        return as_encoding(state)
    except ValueError:
        raise ValueError(f"a state is three bits such as '101', got {state!r}") from None


def code_space(state: int | str) -> Encoding:
    """The one name that a state and its complement share, so that neither can be told from it."""
    mask = as_state(state)
    return Encoding(mask ^ 7) if mask.bit_count() > 1 else mask


@dataclass(frozen=True, kw_only=True)
class Controller(ABC):
    """Keeps the qubits in a code space, of which it knows only the parities.

    To write one, give `start` and `advance`. Its settings are the fields of the dataclass.

    Attributes:
        dt: Time between samples, in seconds.
        latency: The seconds from a sample's end until a pulse that it causes shows in the samples.
    """

    dt: float
    latency: float

    def __post_init__(self) -> None:
        positive("dt", self.dt)
        if not 0 <= self.latency < math.inf:
            raise ValueError(f"latency must be 0 or more seconds, got {self.latency!r}")

    @abstractmethod
    def start(self, shots: int, code: Encoding) -> State:
        """All that is remembered of so many shots, which begin in `code` or in its complement."""

    @abstractmethod
    def advance(self, r: Floats, state: State) -> Masks:
        """Take `(shots, n, 2)` samples, changing `state` in place, wherever they were cut.

        Returns:
            `(shots, n)` masks of the qubits that get a pulse after each sample.
        """

    def knobs(self) -> dict[str, list[dict[str, Any]]]:
        """For each setting that `tune_controller` turns, five changes in order, around none."""
        return {}

    @property
    def period(self) -> float:
        """The seconds between its decisions."""
        return self.dt

    @property
    def settings(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def with_settings(self, **changes: Any) -> Self:
        """A new controller with some of its `settings` changed.

        Raises:
            ValueError: If a setting is unknown or out of range.
        """
        for key in changes.keys() - self.settings.keys():
            raise ValueError(unknown("setting", key, self.settings))
        return replace(self, **changes)


@dataclass(frozen=True, kw_only=True)
class ThresholdController(Controller):
    """That of Livingston et al., by default with its published settings; see `ExponentialTracker`.

    A pulse inverts the filters at once, and their inputs until it shows.
    """

    time_constant: float = 1536e-9
    thresholds: Sequence[float] = (-0.50, 0.72, -0.39)

    def __post_init__(self) -> None:
        super().__post_init__()
        ExponentialTracker(dt=self.dt, time_constant=self.time_constant, thresholds=self.thresholds)

    def start(self, shots: int, code: Encoding) -> State:
        return {
            "samples": 0,
            "filtered": np.ones((shots, 2)),
            "expected": np.full(shots, code, np.uint8),
            "waiting": np.zeros((shots, round(self.latency / self.dt) + 1), np.uint8),
        }

    def advance(self, r: Floats, state: State) -> Masks:
        share = -math.expm1(-self.dt / self.time_constant)
        pulses = np.empty(r.shape[:2], np.uint8)
        held = (state["filtered"], state["expected"], state["waiting"])
        kernels.threshold(
            r, state["samples"], share, np.array(self.thresholds, float), *held, pulses
        )
        state["samples"] += r.shape[1]
        return pulses

    def knobs(self) -> dict[str, list[dict[str, Any]]]:
        times = [float(f"{self.time_constant * 1.25**k:.3g}") for k in range(-2, 3)]
        knobs: dict[str, list[dict[str, Any]]] = {"time": [{"time_constant": t} for t in times]}
        for name, axis in zip(("low", "high", "middle"), np.eye(3), strict=True):
            moved = [np.round(self.thresholds + 0.12 * k * axis, 3) for k in range(-2, 3)]
            knobs[name] = [{"thresholds": tuple(own.tolist())} for own in moved]
        return knobs


@dataclass(frozen=True, kw_only=True)
class BayesianController(Controller):
    """Sends pulses once the likeliest parities have a probability of `confidence`.

    It treats a state and its complement alike, and moves its hypotheses when a pulse shows.

    Attributes:
        tau: Measurement time in seconds, one value or one for each channel.
        mu: Flip rate per second, one value or one for each qubit.
        stride: Samples in one step of the filter.
        kappa: With `chi`, in Hz, makes it field-aware: each hypothesis has its own ringing fields.
        noise_filter: For each channel, the autoregressive coefficients of a filter to undo.
    """

    tau: Any
    mu: Any
    confidence: float = 0.9
    stride: int = 1
    kappa: Any = None
    chi: Any = None
    noise_filter: Sequence[Sequence[float]] = ((), ())

    def __post_init__(self) -> None:
        super().__post_init__()
        one_or_each("tau", self.tau, 2)
        flip_rates("mu", self.mu, self.dt * whole("stride", self.stride))
        as_confidence(self.confidence)
        if self.kappa is not None:
            one_or_each("kappa", self.kappa, 2)
            one_or_each("chi", abs(finite("chi", 0 if self.chi is None else self.chi)), 2)

    def start(self, shots: int, code: Encoding) -> State:
        step = self.dt * self.stride
        both = [None if x is None else np.broadcast_to(x, 2) for x in (self.kappa, self.chi)]
        ringing = ringing_table(both[0], both[1], step)
        beliefs = np.zeros((shots, 8))
        order = max(map(len, self.noise_filter))
        beliefs[:, code] = 1
        return {
            "steps": 0,
            "code": int(code),
            "ringing": ringing,
            "beliefs": beliefs,
            "fields": np.tile(ringing[0, : 0 if self.kappa is None else 2], (shots, 1, 1)),
            "waiting": np.zeros((shots, round(self.latency / step) + 1), np.uint8),
            "past": np.tile(np.array(code.parities, float), (shots, order, 1)),
            "left": np.empty((shots, 0, 2)),
        }

    def advance(self, r: Floats, state: State) -> Masks:
        had = state["left"].shape[1]
        step = self.dt * self.stride
        samples = np.concatenate([state["left"], self._whitened(r, state)], axis=1)
        steps = samples.shape[1] // self.stride
        state["left"] = samples[:, steps * self.stride :]
        means = samples[:, : steps * self.stride].reshape(len(r), steps, self.stride, 2)
        means = np.einsum("snjk->snk", means) / self.stride
        sent = np.empty((len(r), steps), np.uint8)
        weights = step / one_or_each("tau", self.tau, 2)
        chances = -np.expm1(-2 * step * one_or_each("mu", self.mu, 3, zero_ok=True)) / 2
        held = [state[key] for key in ("ringing", "beliefs", "fields", "waiting")]
        about = (state["steps"], state["code"], self.confidence, weights, chances)
        kernels.bayesian(np.ascontiguousarray(means), *about, *held, sent)
        state["steps"] += steps
        pulses = np.zeros(r.shape[:2], np.uint8)
        pulses[:, self.stride - 1 - had :: self.stride] = sent
        return pulses

    def knobs(self) -> dict[str, list[dict[str, Any]]]:
        odds = self.confidence / (1 - self.confidence) * 2.0 ** np.arange(-2, 3)
        return {
            "confidence": [{"confidence": round(x / (1 + x), 4)} for x in odds.tolist()],
            "mu": [{"mu": np.multiply(self.mu, 1.5**k).round().tolist()} for k in range(-2, 3)],
        }

    def _whitened(self, r: Floats, state: State) -> Floats:
        order = state["past"].shape[1]
        if not order:
            return r
        joined = np.concatenate([state["past"], r], axis=1)
        white = r.copy()
        state["past"] = joined[:, -order:]
        for k, coefficients in enumerate(self.noise_filter):
            for lag, coefficient in enumerate(coefficients, 1):
                white[..., k] -= coefficient * joined[:, order - lag : -lag, k]
            white[..., k] /= 1 - sum(coefficients)
        return white


@dataclass(frozen=True, kw_only=True)
class GatewareController(Controller):
    """The twin of an FPGA core, closing the loop just as the exported Verilog does.

    Attributes:
        tracker: One of the `fpga-` trackers. Whenever it is sure, pulses undo its estimate.
    """

    tracker: FixedPointTracker = field(compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.arrival > MOST_ARRIVAL:
            raise ValueError(
                f"a latency of {self.arrival} steps is over the gateware's limit of {MOST_ARRIVAL}"
            )

    @property
    def arrival(self) -> int:
        """The latency in whole steps."""
        return round(self.latency / (self.tracker.dt * self.tracker.stride))

    @property
    def period(self) -> float:
        return max(self.tracker.decision_period, self.dt * self.tracker.stride)

    @property
    def settings(self) -> dict[str, Any]:
        own = self.tracker.constructor_arguments()
        return {"dt": self.dt, "latency": self.latency, **own}

    def with_settings(self, **changes: Any) -> Self:
        latency = changes.pop("latency", self.latency)
        dt = changes.get("dt", self.dt)
        return replace(self, dt=dt, latency=latency, tracker=self.tracker.with_settings(**changes))

    def start(self, shots: int, code: Encoding) -> State:
        return {"code": np.full(shots, code, np.uint8), "held": self.tracker.fresh_states(shots)}

    def advance(self, r: Floats, state: State) -> Masks:
        return self.tracker.run(r, state["code"], state["held"], self.arrival)[1]

    def knobs(self) -> dict[str, list[dict[str, Any]]]:
        now = self.settings
        knobs = {}
        for key in self.tracker.tunable:
            knobs[key] = [{key: np.multiply(now[key], 1.25**k).tolist()} for k in range(-2, 3)]
        return knobs
