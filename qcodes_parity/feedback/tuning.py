"""Tuning a controller on a plain model of the chip, made from the calibration alone."""

import contextlib
import math
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.encoding import PARITIES
from qcodes_parity.feedback import _kernels as kernels
from qcodes_parity.feedback.controllers import Controller, ThresholdController, code_space
from qcodes_parity.feedback.loop import close_loop
from qcodes_parity.theory import predict
from qcodes_parity.trackers.events import Masks
from qcodes_parity.trackers.ringing import ringing_table
from qcodes_parity.trackers.tuning import design_point

if TYPE_CHECKING:
    from qcodes_parity._model.calibration import CalibrationData

Kind = TypeVar("Kind", bound=Controller)

_SAMPLES = 4_000_000
_ROUNDS = 2
_SAMPLES_IN_TAU = 4
_SHORTEST_TAUS = 40
_LONGEST_TAUS = 2000


def telling_duration(calibration: "CalibrationData") -> float:
    """About the lifetime that a good controller reaches, unless that is out of reach."""
    tau, mu_tau = design_point(calibration)
    lifetime = 1 / (2 * predict("bayesian", mu_tau).gamma_tau)
    return float(np.clip(lifetime, _SHORTEST_TAUS, _LONGEST_TAUS) * tau)


class PlainChip:
    """Jumps, ringing, one low-pass filter and perfect pulses. Each try meets the same noise."""

    def __init__(
        self, calibration: "CalibrationData", state: int | str, dt: float, seed: int
    ) -> None:
        rng = np.random.default_rng(seed)
        self._dt = dt
        self._code = code_space(state)
        samples = math.ceil(telling_duration(calibration) / dt)
        self._shape = shape = (2 * max(_SAMPLES // samples // 2, 1), samples)
        self._starts = np.resize(np.array([self._code, self._code ^ 7], np.uint8), shape[0])
        # Time comes first, so that a stretch of all shots lies together.
        self._noise = rng.standard_normal((samples, shape[0], 2), np.float32)
        self._noise *= np.sqrt(calibration.tau / dt).astype(np.float32)
        self._chances = np.zeros((samples, shape[0]), np.uint8)
        rates = [
            *(calibration.rate_down or calibration.mu),
            *(calibration.rate_up or calibration.mu),
        ]
        for bit, rate in zip((32, 16, 8, 4, 2, 1), rates, strict=True):
            count = rng.poisson(rate * dt * self._chances.size)
            self._chances.ravel()[rng.integers(0, self._chances.size, count)] |= bit
        kappa = calibration.kappa if calibration.ringing else None
        self._ringing = ringing_table(kappa, calibration.chi, dt)
        lags = np.array([_lag(channel.noise_filter) for channel in calibration.channels])
        self._memory = lags / (lags + dt / calibration.dt)

    def kept(self, controller: Controller, latency: float) -> float:
        """The share of shots in their first state, less its complement's, over the last half."""
        states = self._starts.copy()
        done = 0
        scores = []
        fields = np.ascontiguousarray(self._ringing[0].T[states])
        smoothed = np.array(PARITIES, float)[states]

        def chip(pulses: Masks) -> Floats:
            nonlocal done
            span = slice(done, done + pulses.shape[1])
            r = np.empty((*pulses.shape, 2))
            given = (pulses, self._chances[span].T, self._noise[span].swapaxes(0, 1))
            kernels.plain_chip(*given, self._ringing, self._memory, states, fields, smoothed, r)
            done = span.stop
            if 2 * done > self._shape[1]:
                scores.append(np.mean(states == self._starts) - np.mean(states == self._starts ^ 7))
            return r

        close_loop(chip, controller, self._code, self._shape, round(latency / self._dt))
        return float(np.mean(scores))


def tune_controller(
    controller: Kind, calibration: "CalibrationData", state: int | str = "101", *, seed: int = 0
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
    if type(controller) is ThresholdController:  # which does just as well on fewer samples
        coarser = max(int(calibration.tau.min() / _SAMPLES_IN_TAU / controller.dt), 1)
        best = controller.with_settings(dt=coarser * controller.dt)
    chip = PlainChip(calibration, state, best.dt, seed)
    for _ in range(_ROUNDS):
        for knob in best.knobs():
            tried = {}
            for place, change in enumerate(best.knobs()[knob]):
                with contextlib.suppress(ValueError):  # beyond what it allows
                    tried[place] = best.with_settings(**change)
            scores = [chip.kept(each, controller.latency) for each in tried.values()]
            if len(tried) > 3:  # a parabola is less swayed by chance
                scores = np.polyval(np.polyfit(list(tried), scores, 2), list(tried)).tolist()
            best = list(tried.values())[int(np.argmax(scores))]
    return best.with_settings(dt=controller.dt)


def _lag(noise_filter: tuple[float, ...]) -> float:
    """The mean delay of an autoregressive filter, in samples."""
    moment = sum(lag * coefficient for lag, coefficient in enumerate(noise_filter, 1))
    return max(moment / (1 - sum(noise_filter)), 0.0)
