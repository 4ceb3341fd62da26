"""Tuning a controller on a plain model of the chip, made from the calibration alone."""

import contextlib
import math
from typing import TypeVar

import numpy as np

from qcodes_parity._model.calibration import CalibrationData
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.encoding import PARITIES
from qcodes_parity.feedback import _kernels as kernels
from qcodes_parity.feedback.controllers import Controller, ThresholdController, code_space
from qcodes_parity.feedback.loop import close_loop
from qcodes_parity.theory import predict
from qcodes_parity.trackers.events import Masks
from qcodes_parity.trackers.ringing import ringing_table
from qcodes_parity.trackers.tuning import design_point

Kind = TypeVar("Kind", bound=Controller)

# Each try is judged on about this many samples, over all its shots, and each knob is turned in this
# many rounds. Choices: more of either would find the best settings more exactly, and take longer.
_SAMPLES_IN_A_TRY = 4_000_000
_ROUNDS = 2
# A threshold controller averages over more than tau, so it does just as well on this few samples in
# each tau. Tuning it on those is faster.
_SAMPLES_IN_TAU = 4
# The limits of a shot's length, in units of tau. Choices: a shorter shot would hold few
# corrections, and a longer one would leave few shots to average over.
_SHORTEST_TAUS = 40
_LONGEST_TAUS = 2000


def telling_duration(calibration: CalibrationData) -> float:
    """A length of shot, in seconds, that tells good controllers from poor ones.

    That is the lifetime 1 / (2 Gamma) that theory gives the Bayesian filter, with Gamma its rate of
    logical errors, but within limits.
    """
    tau, mu_tau = design_point(calibration)
    lifetime = 1 / (2 * predict("bayesian", mu_tau).gamma_tau)
    return float(np.clip(lifetime, _SHORTEST_TAUS, _LONGEST_TAUS) * tau)


class PlainChip:
    """A simple simulation with jumps, ringing, one low-pass filter and perfect pulses.

    The jumps and the noise are drawn once, so that every controller is judged on the same ones.
    Shots begin in the two states of the code space in turn.
    """

    def __init__(
        self, calibration: CalibrationData, state: int | str, dt: float, seed: int
    ) -> None:
        rng = np.random.default_rng(seed)
        self._dt = dt
        self._code = code_space(state)
        samples = math.ceil(telling_duration(calibration) / dt)
        shots = 2 * max(_SAMPLES_IN_A_TRY // samples // 2, 1)
        self._shape = (shots, samples)
        self._starts = np.resize(np.array([self._code, self._code ^ 0b111], np.uint8), shots)

        # Time is the first axis, so that a stretch of all shots lies together in memory.
        self._noise = rng.standard_normal((samples, shots, 2), np.float32)
        self._noise *= np.sqrt(calibration.tau / dt).astype(np.float32)
        self._jumps = np.zeros((samples, shots), np.uint8)
        rates = [
            *(calibration.rate_down or calibration.mu),
            *(calibration.rate_up or calibration.mu),
        ]
        bits = (0b100_000, 0b010_000, 0b001_000, 0b100, 0b010, 0b001)  # see `kernels.plain_chip`
        for bit, rate in zip(bits, rates, strict=True):
            count = rng.poisson(rate * dt * self._jumps.size)
            self._jumps.ravel()[rng.integers(0, self._jumps.size, count)] |= bit

        kappa = calibration.kappa if calibration.ringing else None
        self._ringing = ringing_table(kappa, calibration.chi, dt)
        # A one-pole filter stands in for each channel's noise filter, with the same mean delay.
        # Its delay is memory / (1 - memory) samples of `dt`.
        delays = np.array([_mean_delay(channel.noise_filter) for channel in calibration.channels])
        self._memory = delays / (delays + dt / calibration.dt)

    def kept(self, controller: Controller, latency: float) -> float:
        """How well a controller keeps the logical state: 1 for always, and 0 for by chance.

        That is the share of shots that are in the state in which they began, less the share in its
        complement, averaged over the second half of the shots' length.
        """
        _, samples = self._shape
        states = self._starts.copy()
        steady_fields = self._ringing[0]
        fields = np.ascontiguousarray(steady_fields.T[states])
        smoothed = np.array(PARITIES, float)[states]
        done = 0
        scores = []

        def chip(pulses: Masks) -> Floats:
            nonlocal done
            span = slice(done, done + pulses.shape[1])
            jumps = self._jumps[span].T
            noise = self._noise[span].swapaxes(0, 1)
            r = np.empty((*pulses.shape, 2))
            kernels.plain_chip(
                pulses, jumps, noise, self._ringing, self._memory, states, fields, smoothed, r
            )
            done = span.stop
            if 2 * done > samples:
                in_complement = np.mean(states == self._starts ^ 0b111)
                scores.append(np.mean(states == self._starts) - in_complement)
            return r

        close_loop(chip, controller, self._code, self._shape, round(latency / self._dt))
        return float(np.mean(scores))


def tune_controller(
    controller: Kind, calibration: CalibrationData, state: int | str = "101", *, seed: int = 0
) -> Kind:
    """Turn a controller's knobs so that it keeps a code space best, at its own latency.

    No instrument is used. The judge is a simulation with the calibration's tau, rates and ringing.

    Args:
        controller: Where to start.
        calibration: Describes the chip.
        state: Either state of the code space, as three bits or a name such as "XIX".
        seed: Fixes the simulation.

    Returns:
        A controller of the same kind.

    Example:
        >>> from qcodes_parity.feedback import ThresholdController
        >>> from qcodes_parity.sim_backend import DeviceModel
        >>> published = ThresholdController(dt=32e-9, latency=500e-9)
        >>> tuned = tune_controller(published, DeviceModel("measured").calibration)
        >>> 1e-6 < tuned.time_constant < 3e-6
        True
    """
    best = controller
    if type(controller) is ThresholdController:  # a subclass may depend on its dt
        coarser = max(int(calibration.tau.min() / _SAMPLES_IN_TAU / controller.dt), 1)
        best = controller.with_settings(dt=coarser * controller.dt)
    chip = PlainChip(calibration, state, best.dt, seed)
    for _ in range(_ROUNDS):
        for knob in best.knobs():
            best = _best_on_one_knob(best, knob, chip, controller.latency)
    return best.with_settings(dt=controller.dt)


def _best_on_one_knob(controller: Kind, knob: str, chip: PlainChip, latency: float) -> Kind:
    """Try each position of one knob, and return the controller that keeps the state best."""
    positions = []
    candidates = []
    for position, change in enumerate(controller.knobs()[knob]):
        with contextlib.suppress(ValueError):  # the change is outside the setting's range
            candidates.append(controller.with_settings(**change))
            positions.append(position)
    scores = [chip.kept(candidate, latency) for candidate in candidates]
    if len(candidates) > 3:  # a parabola through the scores is less swayed by chance than each is
        scores = np.polyval(np.polyfit(positions, scores, 2), positions).tolist()
    return candidates[int(np.argmax(scores))]


def _mean_delay(noise_filter: tuple[float, ...]) -> float:
    """The mean delay of an autoregressive filter, in samples."""
    moment = sum(lag * coefficient for lag, coefficient in enumerate(noise_filter, 1))
    return max(moment / (1 - sum(noise_filter)), 0.0)
