"""From the resonators' fields to codes: cables, sources, amplifiers and the converter."""

import math

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._model.codes import CodeFormat, Codes
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.sim_backend import _kernels, physics
from qcodes_parity.sim_backend._kernels import States
from qcodes_parity.sim_backend.device import Device

_FULL_SCALE_VOLTS = 0.4
_SAMPLES_AT_ONCE = 1 << 16


class Chain:
    """The chain of one device under one set of controls. Arrays hold a value for each channel.

    Args:
        device: The chip and its electronics.
        controls: The present settings.
        drift_phases: `(2, 4)`, where each channel's gain, phase, I and Q are in their drift.
    """

    def __init__(self, device: Device, controls: physics.Controls, drift_phases: Floats) -> None:
        self._device = device
        self._controls = controls
        self._drift_phases = drift_phases
        self._dt = 1 / device.digitizer.sample_rate
        reflects = np.array([r.geometry == "reflection" for r in device.resonators])
        self.bypass = reflects * physics.resonant_fields(device, controls) / 2
        """The pump that a reflection adds to the resonator's output, as a field."""
        self.steady = physics.steady_fields(device, controls)
        self.crosstalk = np.array(
            [r.crosstalk * np.exp(1j * r.crosstalk_phase) for r in device.resonators]
        )

    def gain(self, channel: int, times: Floats) -> tuple[Complexes, Complexes]:
        """Codes for each unit of field, and the offset in codes, at the given times."""
        resonator = self._device.resonators[channel]
        drift = self._device.drift
        gain, phase, i, q = np.sin(
            2 * np.pi * times / drift.period + self._drift_phases[channel][:, None]
        )
        detuning = self._controls.frequency[channel] - resonator.frequency
        angle = resonator.phase + math.radians(self._controls.phase[channel]) + drift.phase * phase
        angle += 2 * np.pi * detuning * resonator.cable_delay + self._lock_phase(channel)
        # Fields leave in root photons per microsecond, the unit that `gain` is given for.
        size = resonator.gain * math.sqrt(2e-6 * np.pi * resonator.kappa) * (1 + drift.gain * gain)
        return size * np.exp(1j * angle), complex(*resonator.offset) + drift.offset * (i + 1j * q)

    def amplifier(self, channel: int) -> tuple[float, float]:
        """The low-pass filter's memory, and the noise on each quadrature before it, as a field."""
        resonator = self._device.resonators[channel]
        digitizer = self._device.digitizer
        bandwidth = resonator.amplifier_bandwidth or math.inf
        memory = math.exp(-2 * math.pi * bandwidth * self._dt)
        variance = 1 / (4 * resonator.efficiency * 2 * math.pi * resonator.kappa * self._dt)
        if digitizer.quadratures == 1 and digitizer.intermediate_frequency:
            # A real signal folds in the noise at its image, which `efficiency` already counts.
            image = np.exp(4j * np.pi * digitizer.intermediate_frequency * self._dt)
            variance /= 1 + abs((1 - memory) / (1 - memory * image)) ** 2
        return memory, math.sqrt(variance)

    def shaped(self, noise: NDArray[np.complexfloating]) -> NDArray[np.complexfloating]:
        """Two channels of independent round noise, correlated and elongated in place."""
        if shared := self._device.digitizer.noise_correlation:
            noise[1] = shared * noise[0] + math.sqrt(1 - shared**2) * noise[1]
        for k, resonator in enumerate(self._device.resonators):
            if resonator.noise_elongation > 1:
                squeeze = math.log(resonator.noise_elongation) / 2
                mirror = math.sinh(squeeze) * complex(np.exp(2j * resonator.noise_angle))
                noise[k] = math.cosh(squeeze) * noise[k] + mirror * noise[k].conj()
        return noise

    def at_rest(self, rng: np.random.Generator, times: Floats) -> Complexes:
        """Fields and amplifier outputs after a long wait in 000: `(2, channels, len(times))`."""
        fields = np.broadcast_to(self.steady[:, :1], (2, len(times)))
        memory, size = np.array([self.amplifier(channel) for channel in (0, 1)]).T
        spread = size * np.sqrt((1 - memory) / (1 + memory))
        outputs = fields - self.bypass[:, None]
        if self.crosstalk.any():
            gains = np.array([self.gain(k, times)[0] for k in (0, 1)])
            outputs = outputs + self.crosstalk[:, None] * (gains * outputs)[::-1] / gains
        return np.array([fields, outputs + spread[:, None] * self._noise(rng, (len(times),))])

    def codes(
        self,
        rng: np.random.Generator,
        states: States,
        memory: Complexes,
        times: Floats,
        first: int,
        turns: Floats | None = None,
    ) -> Codes:
        """`states` begin at `times`, `first` samples after their triggers. `memory` moves on.

        `turns` holds a further phase for each record.
        """
        device = self._device
        form = code_format(self._device)
        steps = physics.complex_rates(device, self._controls) * self._dt
        ringing = np.array([[resonator.ringing] for resonator in device.resonators])
        decay = ringing * np.exp(-steps)
        mean_decay = ringing * -np.expm1(-steps) / steps
        carriers = [self._carrier(k, first, states.shape[1]) for k in (0, 1)]
        gains, offsets = np.array([self.gain(k, times) for k in (0, 1)]).transpose(1, 0, 2).copy()
        if device.digitizer.trigger_jitter and first <= 0:
            late = rng.normal(0, device.digitizer.trigger_jitter, len(times))
            gains *= np.exp(2j * np.pi * device.digitizer.intermediate_frequency * late)
        if turns is not None:
            gains *= np.exp(2j * np.pi * turns)
        codes = np.empty((*states.shape, 2, form.quadratures), form.dtype)
        batch = max(_SAMPLES_AT_ONCE // states.shape[1], 1)
        for rows in (slice(start, start + batch) for start in range(0, len(states), batch)):
            part = np.ascontiguousarray(states[rows])
            noise = self._noise(rng, part.shape)
            fields = np.empty((2, *part.shape), complex)
            for k in (0, 1):
                last = memory[0, k, rows]
                _kernels.ring(part, self.steady[k], decay[k], mean_decay[k], last, fields[k])
            for k in (0, 1):
                smoothing, noise_size = self.amplifier(k)
                _kernels.digitize(
                    self._with_intruders(k, fields, gains[:, rows], times[rows]),
                    noise[k],
                    noise_size,
                    self.bypass[k],
                    smoothing,
                    memory[1, k, rows],
                    gains[k, rows],
                    carriers[k],
                    offsets[k, rows],
                    form.high,
                    codes[rows, :, k ^ device.digitizer.swapped_channels],
                )
        return codes

    def _with_intruders(
        self, k: int, fields: Complexes, gains: Complexes, times: Floats
    ) -> Complexes:
        """Channel `k`'s field with the other channel's share and any spurs."""
        field = fields[k]
        if self.crosstalk[k]:
            share = self.crosstalk[k] * gains[1 - k] / gains[k]
            field = field + share[:, None] * (fields[1 - k] - self.bypass[1 - k])
        for spur in self._device.resonators[k].spurs:
            at_start = spur.amplitude / gains[k] * np.exp(2j * np.pi * spur.frequency * times)
            since = np.exp(2j * np.pi * spur.frequency * self._dt * np.arange(field.shape[1]))
            field = field + np.outer(at_start, since)
        return field

    def _carrier(self, k: int, first: int, samples: int) -> Complexes:
        digitizer = self._device.digitizer
        frequency = digitizer.intermediate_frequency
        if self._device.sources.separate_oscillator:
            frequency = self._controls.frequency[k] - self._controls.oscillator[k]
        if abs(frequency) >= digitizer.sample_rate / 2:  # the mixer's filter stops it
            return np.zeros(samples, complex)
        turns = frequency * self._dt / (1 + digitizer.clock_error)
        return np.exp(2j * np.pi * (first * turns % 1 + turns * np.arange(samples)))

    def _lock_phase(self, k: int) -> float:
        relock = self._device.sources.relock
        retunes = self._controls.retunes[k]
        if relock == "same" or not retunes:
            return 0.0
        salt = int(self._drift_phases[k, 0] * 1e6)
        share = np.random.default_rng([salt, retunes]).random()
        return np.pi * round(share) if relock == "half_turn" else 2 * np.pi * share

    def _noise(
        self, rng: np.random.Generator, shape: tuple[int, ...]
    ) -> NDArray[np.complexfloating]:
        return self.shaped(
            rng.standard_normal((2, *shape, 2), np.float32).view(np.complex64)[..., 0]
        )


def code_format(device: Device) -> CodeFormat:
    half = 1 << (device.digitizer.bits - 1)
    return CodeFormat(-half, half - 1, _FULL_SCALE_VOLTS / half, device.digitizer.quadratures)
