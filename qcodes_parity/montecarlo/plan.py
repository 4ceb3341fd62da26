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

# The time step of the paper's simulations (Section 6), in units of tau.
_PAPER_DT = 0.1

# The numbers below shape a plan's key, so changing one can make saved checkpoints start afresh.

# The samples in one task. A choice: more would lessen the overhead, but take more memory and
# overshoot the precision further.
_TASK_SAMPLES = 1_000_000
_FEWEST_SHOTS_IN_A_TASK = 8
# A plain trajectory goes on for at most so many samples after it has settled. A choice: longer ones
# spend less of their time settling, and leave fewer shots in a task.
_LONGEST = 20_000
# A box filter has settled after this many boxes, and a rare-event trajectory goes on for so many
# more. No error involves more than a few boxes in a row; longer trajectories would only spread
# their few flips further apart.
_SETTLING_BOXES = 4
_RARE_BOXES = 5
# The estimate is read this often while the tracker settles, and after that, to draw F(t).
_EARLY_STOPS = 12
_LATE_STOPS = 48
# Bumps in the noise, as (length, height in r). They are choices that affect only how fast a study
# converges. A box filter's last one box, and move its mean to 0 or to a typical second threshold.
_BUMP_HEIGHTS_FOR_A_BOX = (1.0, 0.5)
# Other trackers' lengths are in response times. A height of 2 looks just like the other parity.
_BUMPS_IN_RESPONSE_TIMES = ((0.5, 2.0), (1, 2.0), (2, 1.2))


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
    """The model's calibration. A number is mu tau, and stands for the paper's model, in tau."""
    if hasattr(model, "calibration"):
        checked_mu_tau(float(np.mean(model.calibration.mu) * model.calibration.tau.mean()))
        return model.calibration
    unit = ChannelCalibration(angle=0, shift=0, scale=1, tau=1)
    mu = checked_mu_tau(model)
    return Calibration(dt=_PAPER_DT, channels=(unit, unit), mu=(mu, mu, mu))


@dataclass(frozen=True, eq=False)
class Plan:
    """All that is needed to run any one task of a tracker's study, on any worker.

    Attributes:
        model: The simulated device; None for the paper's model.
        tracker: The tracker, blinded.
        tau: The mean tau, in the unit of the tracker's `dt`.
        mu_tau: The mean flip rate times that tau.
        stops: The sample counts at which the estimate is compared with the truth.
        settled: The index of the first stop at which the tracker has settled.
        bumps: The bumps for `ideal.draw`; none for a plain draw.
        shots: The trajectories in one task.
        seed: The study's seed, which each task joins with its own number.
    """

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
        """A hash that is equal only for plans whose tasks give the same tallies."""
        model = self.model.description if self.model else self.mu_tau
        about: list[Any] = [model, self.tracker.name, self.tracker.settings]
        about += [self.stops.tolist(), self.bumps, self.shots, self.seed]
        if code := code_digest(classes_in(self.tracker)):
            about.append(code)
        return hashlib.sha256(json.dumps(about, default=repr).encode()).hexdigest()[:20]

    def run(self, task: int) -> Tally:
        """Draw and track the trajectories of the task with this number."""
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
    model: float | Model, choice: Tracker | TrackerSpec, rare: bool, seed: int, most_shots: float
) -> Plan:
    """Plan the study of one tracker, with weighted rare events if `rare`.

    A trajectory first lets the tracker settle, and then goes on for a span in which logical errors
    are counted. Both are counted in periods: boxes for a box filter, and otherwise tau.
    """
    calibration = calibration_of(model)
    device = None if isinstance(model, float | int) else model
    tau = float(calibration.tau.mean())
    mu_tau = float(np.mean(calibration.mu)) * tau
    tracker = _tracker_for(calibration, choice, is_device=device is not None)
    if tracker.decision_period:
        period = round(tracker.decision_period / tracker.dt)  # in samples
        settle = _SETTLING_BOXES
        span = _RARE_BOXES
        bumps = tuple((period, height) for height in _BUMP_HEIGHTS_FOR_A_BOX)
    else:
        period = max(round(tau / tracker.dt), 1)
        response = math.log(1 / mu_tau) / 2  # the Bayesian filter's response time, in tau
        # Choices, as for the boxes. The 8 tau are a margin for high rates, where `response` is
        # short.
        settle = math.ceil(4 * response + 8)
        span = math.ceil(8 * response + 8)
        bumps = tuple(
            (max(round(length * response * period), 1), height)
            for length, height in _BUMPS_IN_RESPONSE_TIMES
        )
    if not rare:
        wanted = round(_plain_span(mu_tau, bool(device)) * tau / (period * tracker.dt))
        # Beyond 400 settling times there is nothing to gain, and a slope needs a few periods.
        span = max(min(wanted, _LONGEST // period, 400 * settle), 4)

    early = np.unique(np.linspace(1, settle, _EARLY_STOPS).round())
    late = np.unique(np.linspace(settle, settle + span, _LATE_STOPS).round())
    stops = (np.concatenate([early[:-1], late]) * period).astype(np.int64)
    return Plan(
        model=device,
        tracker=tracker,
        tau=tau,
        mu_tau=mu_tau,
        stops=stops,
        settled=len(early) - 1,
        bumps=bumps if rare else (),
        shots=int(min(max(_TASK_SAMPLES // stops[-1], _FEWEST_SHOTS_IN_A_TASK), most_shots)),
        seed=seed,
    )


def _plain_span(mu_tau: float, is_device: bool) -> float:
    """How long to count errors, in tau: enough to outweigh the settling, but not to saturate."""
    if is_device:  # its rates drift as its qubits relax, so its span is one mean flip time
        return 1 / mu_tau
    # A rough Γτ: 50 (μτ)² lies between the formulas' best and worst at μτ = 1e-3. About 5 % of the
    # trajectories should fail.
    rough_gamma_tau = mu_tau * min(50 * mu_tau, 0.3)
    return 0.05 / rough_gamma_tau


def _tracker_for(
    calibration: Calibration, choice: Tracker | TrackerSpec, is_device: bool
) -> Tracker:
    """Build the tracker for a study, and blind it. A setting `box_over_tau` stands for `box`.

    On the paper's model a box filter also gets the longest samples that it can use, to save time.
    """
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
