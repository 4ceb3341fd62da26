"""One seeded chip with its amplifiers and converter. It knows nothing of QCoDeS."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._validation import Floats
from qcodes_parity.demodulation import CodeFormat, Codes, Complexes
from qcodes_parity.shots import Shot
from qcodes_parity.sim_backend import _kernels, physics
from qcodes_parity.sim_backend._kernels import States
from qcodes_parity.sim_backend.device import Device

_FULL_SCALE_VOLTS = 0.4
_SAMPLES_AT_ONCE = 1 << 16
# Per resonator, the states 00, 11, then the outer and the middle qubit alone excited.
_PAIR_STATES = ((0b000, 0b110, 0b100, 0b010), (0b000, 0b011, 0b001, 0b010))


@dataclass(frozen=True, eq=False)
class Truth:
    """What calibration should find. Each array has one value for each resonator.

    Levels are I + iQ in codes, each the mean of its parity's two states. Dephasing rates are per
    second, between 01 and 10, between 00 and 11, and between 00 and 10.
    """

    chi_outer: Floats
    chi_middle: Floats
    odd_frequency: Floats
    even_level: Complexes
    odd_level: Complexes
    tau: Floats
    dephasing_odd: Floats
    dephasing_even: Floats
    dephasing_between: Floats


class Chip:
    """Gives codes under the present `controls`; its `clock` runs only while it does."""

    def __init__(self, device: Device, seed: int | Sequence[int] = 0) -> None:
        self.device = device
        self.controls = physics.starting_controls(device)
        self.clock = 0.0
        self._rng = np.random.Generator(np.random.SFC64(seed))
        self._drift_phases = self._rng.uniform(0, 2 * np.pi, (2, 4))
        self._dt = 1 / device.digitizer.sample_rate
        self._rates = self._dt * np.array([[q.excitation, q.decay] for q in device.qubits])
        # Fields leave in root photons per microsecond, the unit that `gain` is given for.
        self._leak = np.sqrt([2e-6 * np.pi * r.kappa for r in device.resonators])

    @property
    def code_format(self) -> CodeFormat:
        half = 1 << (self.device.digitizer.bits - 1)
        return CodeFormat(
            -half, half - 1, _FULL_SCALE_VOLTS / half, self.device.digitizer.quadratures
        )

    def truth(self) -> Truth:
        device = self.device
        channels = np.arange(2)[:, None]
        f00, _, outer, middle = physics.resonances(device, self.controls.bias)[
            channels, _PAIR_STATES
        ].T
        a00, a11, a10, a01 = physics.steady_fields(device, self.controls)[channels, _PAIR_STATES].T
        even, odd = (a00 + a11) / 2, (a10 + a01) / 2
        kappa = np.array([2 * np.pi * r.kappa for r in device.resonators])
        efficiency = np.array([r.efficiency for r in device.resonators])
        gain, offset = np.array([self._chain(k, np.array([self.clock])) for k in (0, 1)]).T[0]
        if device.digitizer.intermediate_frequency:
            offset = np.zeros(2)  # down-conversion removes it
        with np.errstate(divide="ignore"):
            tau = 1 / (efficiency * kappa * abs(even - odd) ** 2)
        return Truth(
            chi_outer=(outer - f00) / 2,
            chi_middle=(middle - f00) / 2,
            odd_frequency=(outer + middle) / 2,
            even_level=gain * (even - self._bypass()) + offset,
            odd_level=gain * (odd - self._bypass()) + offset,
            tau=tau,
            dephasing_odd=kappa * abs(a10 - a01) ** 2 / 2,
            dephasing_even=kappa * abs(a00 - a11) ** 2 / 2,
            dephasing_between=kappa * abs(a00 - a10) ** 2 / 2,
        )

    def play(
        self, shots: Sequence[Shot], repetitions: int, samples: int, reset_time: float
    ) -> tuple[Codes, States, States]:
        """Codes, true states, and final readouts of the list of shots, played over and over."""
        count = len(shots) * repetitions
        lengths = np.array([max(round(shot.duration / self._dt), 1) for shot in shots])
        injected = np.zeros((len(shots), max(samples, lengths.max())), np.uint8)
        for row, shot in zip(injected, shots, strict=True):
            for time, mask in shot.flips:
                row[min(int(time / self._dt + 1e-9), len(row) - 1)] ^= mask
        states = np.tile(injected, (repetitions, 1))
        start = np.tile(np.array([shot.prepare for shot in shots], np.uint8), repetitions)
        _kernels.jump(self._rng, self._prepared(start), self._rates, states)
        readouts = states[np.arange(count), np.tile(lengths - 1, repetitions)]
        readouts ^= self._errors(count, [qubit.readout_error for qubit in self.device.qubits])
        period, states = samples * self._dt + reset_time, states[:, :samples]
        times = self.clock + period * np.arange(count)
        self.clock += period * count
        return self._measure(states, self._at_rest(count), times, 0), states, readouts

    def stream(
        self, block_samples: int, prepare: int | None = None
    ) -> Iterator[tuple[Codes, States]]:
        """Endless blocks of codes with their true states, from a preparation or from rest."""
        memory, last, first = self._at_rest(1), np.zeros(1, np.uint8), 0
        if prepare is not None:
            last = self._prepared(np.array([prepare], np.uint8))
        while True:
            states = np.zeros((1, block_samples), np.uint8)
            _kernels.jump(self._rng, last, self._rates, states)
            codes = self._measure(states, memory, np.array([self.clock]), first)
            last, first = states[:, -1].copy(), first + block_samples
            self.clock += block_samples * self._dt
            yield codes[0], states[0]

    def _prepared(self, wanted: States) -> States:
        return wanted ^ self._errors(len(wanted), [q.preparation_error for q in self.device.qubits])

    def _errors(self, count: int, chances: list[float]) -> States:
        return ((self._rng.random((count, 3)) < chances) @ [4, 2, 1]).astype(np.uint8)

    def _bypass(self) -> Floats:
        """The pump that a reflection adds to the resonator's output, as a field."""
        reflects = np.array([r.geometry == "reflection" for r in self.device.resonators])
        return reflects * physics.resonant_fields(self.device, self.controls) / 2

    def amplifier(self, channel: int) -> tuple[float, float]:
        """The low-pass filter's memory, and the noise on each quadrature before it, as a field."""
        resonator, digitizer = self.device.resonators[channel], self.device.digitizer
        bandwidth = resonator.amplifier_bandwidth or math.inf
        memory = math.exp(-2 * math.pi * bandwidth * self._dt)
        variance = 1 / (4 * resonator.efficiency * 2 * math.pi * resonator.kappa * self._dt)
        if digitizer.quadratures == 1 and digitizer.intermediate_frequency:
            # A real signal folds in the noise at its image, which `efficiency` already counts.
            image = np.exp(4j * np.pi * digitizer.intermediate_frequency * self._dt)
            variance /= 1 + abs((1 - memory) / (1 - memory * image)) ** 2
        return memory, math.sqrt(variance)

    def _at_rest(self, count: int) -> Complexes:
        """Fields and amplifier outputs after a long wait in 000: `(2, channels, count)`."""
        fields = physics.steady_fields(self.device, self.controls)[:, :1]
        memory, size = np.array([self.amplifier(channel) for channel in (0, 1)]).T
        spread = size * np.sqrt((1 - memory) / (1 + memory))
        outputs = fields - self._bypass()[:, None] + spread[:, None] * self._noise((count,))
        return np.array([np.broadcast_to(fields, outputs.shape), outputs])

    def _noise(self, shape: tuple[int, ...]) -> NDArray[np.complex64]:
        noise = self._rng.standard_normal((2, *shape, 2), np.float32).view(np.complex64)[..., 0]
        if shared := self.device.digitizer.noise_correlation:
            noise[1] = shared * noise[0] + math.sqrt(1 - shared**2) * noise[1]
        return noise

    def _chain(self, channel: int, times: Floats) -> tuple[Complexes, Complexes]:
        """Codes for each unit of field, and the offset in codes, at the given times."""
        resonator, drift = self.device.resonators[channel], self.device.drift
        gain, phase, i, q = np.sin(
            2 * np.pi * times / drift.period + self._drift_phases[channel][:, None]
        )
        detuning = self.controls.frequency[channel] - resonator.frequency
        angle = resonator.phase + math.radians(self.controls.phase[channel]) + drift.phase * phase
        angle += 2 * np.pi * detuning * resonator.cable_delay
        size = resonator.gain * self._leak[channel] * (1 + drift.gain * gain)
        return size * np.exp(1j * angle), complex(*resonator.offset) + drift.offset * (i + 1j * q)

    def _measure(self, states: States, memory: Complexes, times: Floats, first: int) -> Codes:
        device, form = self.device, self.code_format
        steady = physics.steady_fields(device, self.controls)
        steps = physics.complex_rates(device, self.controls) * self._dt
        ringing = np.array([[resonator.ringing] for resonator in device.resonators])
        decay, mean_decay = ringing * np.exp(-steps), ringing * -np.expm1(-steps) / steps
        turns = device.digitizer.intermediate_frequency * self._dt
        carrier = np.exp(2j * np.pi * (first * turns % 1 + turns * np.arange(states.shape[1])))
        codes, bypass = np.empty((*states.shape, 2, form.quadratures), form.dtype), self._bypass()
        batch = max(_SAMPLES_AT_ONCE // states.shape[1], 1)
        for rows in (slice(start, start + batch) for start in range(0, len(states), batch)):
            part = np.ascontiguousarray(states[rows])
            noise, field = self._noise(part.shape), np.empty(part.shape, complex)
            for k in (0, 1):
                _kernels.ring(part, steady[k], decay[k], mean_decay[k], memory[0, k, rows], field)
                smoothing, noise_size = self.amplifier(k)
                gain, offset = self._chain(k, times[rows])
                _kernels.digitize(
                    field,
                    noise[k],
                    noise_size,
                    bypass[k],
                    smoothing,
                    memory[1, k, rows],
                    gain,
                    carrier,
                    offset,
                    form.high,
                    codes[rows, :, k ^ device.digitizer.swapped_channels],
                )
        return codes
