"""How one tracker is studied: how long a trajectory lasts, and what one seeded task does."""

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.validation import positive
from qcodes_parity.calibration import Calibration, ChannelCalibration
from qcodes_parity.encoding import Encoding
from qcodes_parity.montecarlo import ideal
from qcodes_parity.montecarlo.tally import Tally
from qcodes_parity.theory.formulas import checked_mu_tau
from qcodes_parity.trackers import Tracker
from qcodes_parity.trackers.judging import blind_estimates
from qcodes_parity.trackers.shipping import classes_in, code_digest
from qcodes_parity.trackers.spec import TrackerSpec

_PAPER_DT = 0.1
_TASK_SAMPLES = 1_000_000
_LONGEST = 20_000
_SETTLING_BOXES = 4
_RARE_BOXES = 5
_STOPS = 48


class Model(Protocol):
    """A source of labelled shots, such as `sim_backend.DeviceModel`."""

    calibration: Calibration

    @property
    def description(self) -> str:
        """Text that is equal only for models that give the same shots."""

    def sample(
        self, seed: Sequence[int], shots: int, samples: int
    ) -> tuple[Floats, NDArray[np.uint8], NDArray[np.uint8]]:
        """Normalised `(shots, samples, 2)` records, each sample's true state, and the starts."""


def calibration_of(model: float | Model) -> Calibration:
    """For a number, which is mu tau, that of the paper's model in units of tau."""
    if hasattr(model, "calibration"):
        checked_mu_tau(float(np.mean(model.calibration.mu) * model.calibration.tau.mean()))
        return model.calibration
    unit = ChannelCalibration(angle=0, shift=0, scale=1, tau=1)
    mu = checked_mu_tau(model)
    return Calibration(dt=_PAPER_DT, channels=(unit, unit), mu=(mu, mu, mu))


@dataclass(frozen=True, eq=False)
class Plan:
    """`stops` are the sample counts at which the estimate is read; from `settled` on they count."""

    model: Model | None
    tracker: Tracker
    tau: float
    mu_tau: float
    stops: NDArray[np.int64]
    settled: int
    bumps: tuple[tuple[int, float], ...]
    shots: int
    seed: int

    @property
    def times(self) -> Floats:
        """The stops, in units of tau."""
        return self.stops * self.tracker.dt / self.tau

    @property
    def box_over_tau(self) -> float | None:
        return self.tracker.decision_period / self.tau or None

    @property
    def key(self) -> str:
        """Equal only for plans whose tasks give the same tallies."""
        model = self.model.description if self.model else self.mu_tau
        about: list[Any] = [model, self.tracker.name, self.tracker.settings]
        about += [self.stops.tolist(), self.bumps, self.shots, self.seed]
        if code := code_digest(classes_in(self.tracker)):
            about.append(code)
        return hashlib.sha256(json.dumps(about, default=repr).encode()).hexdigest()[:20]

    def run(self, task: int) -> Tally:
        seed = (self.seed, task)
        samples = int(self.stops[-1])
        if self.model:
            r, truth, initial = self.model.sample(seed, self.shots, samples)
            weights = np.ones(self.shots)
        else:
            rng = np.random.Generator(np.random.SFC64(seed))
            drawn = ideal.draw(rng, self.shots, samples, self.tracker.dt, self.mu_tau, self.bumps)
            r = drawn.r
            truth = drawn.truth
            weights = drawn.weights
            initial = np.zeros(self.shots, np.uint8)
        estimates = blind_estimates(self.tracker, r, initial, self.stops)
        return Tally.of(estimates ^ truth[:, self.stops - 1], weights, self.settled)


def make_plan(
    model: float | Model, choice: Tracker | TrackerSpec, rare: bool, seed: int, most: float
) -> Plan:
    calibration = calibration_of(model)
    device = None if isinstance(model, float | int) else model
    tau = float(calibration.tau.mean())
    mu_tau = float(np.mean(calibration.mu)) * tau
    tracker = _tracker_for(calibration, choice, is_device=device is not None)
    delay = math.log(1 / mu_tau) / 2  # about the Bayesian filter's response time
    bumps: tuple[tuple[int, float], ...]
    if tracker.decision_period:
        period = round(tracker.decision_period / tracker.dt)
        settle = _SETTLING_BOXES
        span = _RARE_BOXES
        bumps = ((period, 1.0), (period, 0.5))
    else:
        period = max(round(tau / tracker.dt), 1)
        settle = math.ceil(4 * delay + 8)
        span = math.ceil(8 * delay + 8)
        bumps = tuple(
            (max(round(k * delay * period), 1), h) for k, h in ((0.5, 2.0), (1, 2.0), (2, 1.2))
        )
    if not rare:
        # Long enough to outweigh the settling, short enough not to saturate. A device's rates
        # drift as its qubits relax, so its span is one mean flip time.
        wanted = 1 / mu_tau if device else 0.05 / (mu_tau * min(50 * mu_tau, 0.3))
        span = max(
            min(round(wanted * tau / (period * tracker.dt)), _LONGEST // period, 400 * settle), 4
        )
    early = np.unique(np.linspace(1, settle, 12).round())
    late = np.unique(np.linspace(settle, settle + span, _STOPS).round())
    stops = (np.concatenate([early[:-1], late]) * period).astype(np.int64)
    shots = int(min(max(_TASK_SAMPLES // stops[-1], 8), most))
    return Plan(
        device, tracker, tau, mu_tau, stops, len(early) - 1, bumps if rare else (), shots, seed
    )


def _tracker_for(
    calibration: Calibration, choice: Tracker | TrackerSpec, is_device: bool
) -> Tracker:
    """Blinded, and on the paper's model as coarse as can be. `box_over_tau` stands for `box`."""
    if isinstance(choice, Tracker):
        tracker = choice.blinded()
        exact_box = None
    else:
        changes = dict(choice.changes)
        if (box := changes.pop("box_over_tau", None)) is not None:
            changes["box"] = positive("box_over_tau", box) * float(calibration.tau.mean())
        tracker = replace(choice, changes=changes).build(calibration).blinded()
        exact_box = changes.get("box")
    if is_device:
        if abs(tracker.dt / calibration.dt - 1) > 1e-4:
            raise ValueError(
                f"the tracker has dt = {tracker.dt:g} s, the device {calibration.dt:g} s"
            )
        return tracker
    if tracker.dt < _PAPER_DT / 100:
        raise ValueError(
            f"the paper's model counts time in units of tau, in which dt = {tracker.dt:g} is far "
            "too short; give the tracker by its name or class, or build it with tau = 1"
        )
    if tracker.initial != Encoding.III:
        tracker = tracker.with_settings(initial=Encoding.III)  # where every trajectory starts
    if tracker.decision_period:
        return tracker.coarsened(exact_box or tracker.decision_period)
    return tracker
