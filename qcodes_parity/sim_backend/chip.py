"""One seeded chip: its qubits, and the pulses played on them. It knows nothing of QCoDeS."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._model.codes import CodeFormat, Codes
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.sim_backend import _kernels, physics
from qcodes_parity.sim_backend._kernels import EXCITED_BITS, States
from qcodes_parity.sim_backend.chain import Amplifier, Chain, code_format
from qcodes_parity.sim_backend.device import Device
from qcodes_parity.sim_backend.truth import Truth, truth_of

# In samples. A flip at a whole number of samples must not be rounded down into the one before.
_ROUNDING_MARGIN = 1e-9


@dataclass(frozen=True, kw_only=True)
class SweptShot(Shot):
    """A shot in which qubit 1, 2 or 3 has a pi pulse of its own frequency and amplitude."""

    qubit: int
    frequency: float
    amplitude: float


class Chip:
    """A device with a random generator, which gives ADC codes under the present `controls`.

    Codes have the shape `(shots, samples, 2 channels, quadratures)`; a stream's lack the first
    axis. In true states and readouts, a leaked qubit counts as excited.

    Attributes:
        device: The parameters of the chip and its readout chain.
        controls: What the instruments are set to.
        clock: The simulated time in seconds. It advances only when codes are made.
    """

    def __init__(self, device: Device, seed: int | Sequence[int] = 0) -> None:
        self.device = device
        self.controls = physics.starting_controls(device)
        self.clock = 0.0
        self._rng = np.random.Generator(np.random.SFC64(seed))
        self._drift_phases = self._rng.uniform(0, 2 * np.pi, (2, 4))
        self._dt = 1 / device.digitizer.sample_rate

    @property
    def code_format(self) -> CodeFormat:
        return code_format(self.device)

    @property
    def chain(self) -> Chain:
        """The readout chain under the present controls. Take it again after they have changed."""
        return Chain(self.device, self.controls, self._drift_phases)

    def truth(self) -> Truth:
        return truth_of(self.device, self.controls, self.chain, self.clock)

    def amplifier(self, channel: int) -> Amplifier:
        return self.chain.amplifier(channel)

    def play(
        self, shots: Sequence[Shot], repetitions: int, samples: int, reset_time: float
    ) -> tuple[Codes, States, States]:
        """Play the whole list of `shots`, `repetitions` times over.

        Returns:
            The codes of `samples` samples from each trigger, the true state in each of those
            samples, and each shot's final readout.
        """
        count = len(shots) * repetitions
        # The simulation begins at the preparation or at the trigger, whichever comes first. These
        # are the indices of the samples at which each of the two then happens.
        latency = round(self.device.pulses.latency / self._dt)
        trigger = max(latency, 0)
        preparation = max(-latency, 0)
        lengths = np.array([max(round(shot.duration / self._dt), 1) for shot in shots])
        ends = preparation + lengths

        pulses = np.zeros((len(shots), max(trigger + samples, ends.max())), np.uint8)
        for row, shot, end in zip(pulses, shots, ends, strict=True):
            for time, mask in shot.flips:
                sample = preparation + int(time / self._dt + _ROUNDING_MARGIN)
                row[min(sample, end - 1)] ^= mask
        states = np.tile(pulses, (repetitions, 1))  # `jump` turns these pulses into states
        chances = np.tile(self._flip_chances(shots), (repetitions, 1))
        if pulses.any():
            rows, columns = np.nonzero(states)
            states[rows, columns] = self._successful(states[rows, columns], chances[rows])
        start = self._prepared(np.tile([shot.prepare for shot in shots], repetitions), chances)
        if preparation:
            states[:, preparation] ^= start
            start = np.zeros_like(start)
        _kernels.jump(self._rng, start, self._jump_rates(), states)

        final_states = states[np.arange(count), np.tile(ends - 1, repetitions)]
        readouts = self.misread(final_states & EXCITED_BITS)
        states = states[:, : trigger + samples]
        codes = self._records(states, trigger, period=samples * self._dt + reset_time)
        return codes, states[:, trigger:] & EXCITED_BITS, readouts

    def respond(
        self, flips: States, early: int, samples: int, period: float, turns: Floats | None
    ) -> tuple[Codes, States]:
        """Play shots that start in 000, and whose successful pulses are already known.

        Args:
            flips: `(shots, n)` masks of the qubits that are flipped in each sample. The array is
                overwritten, and may go on beyond the samples that are digitized.
            early: How many of those samples come before the trigger.
            samples: How many are digitized, from the trigger on.
            period: The seconds from one shot to the next.
            turns: A further phase for each shot, in turns of 2 pi.

        Returns:
            The codes, and the true states in the shape of `flips`.
        """
        start = self._prepared(np.zeros(len(flips)))
        _kernels.jump(self._rng, start, self._jump_rates(), flips)
        codes = self._records(flips[:, : early + samples], early, period, turns)
        return codes, flips & EXCITED_BITS

    def in_stretches(self, shot: Shot, count: int) -> tuple[Callable[[States], Codes], States]:
        """Begin `count` shots under feedback, whose pulses are not known in advance.

        Returns:
            A function that takes the `(count, n)` pulses of the next n samples and gives their
            codes; and the `(count,)` present states, which that function keeps up to date.
        """
        chain = self.chain
        times = self.clock + shot.duration * np.arange(count)
        self.clock += shot.duration * count
        carried = chain.at_rest(self._rng, times)
        present = self._prepared([shot.prepare] * count)
        done = 0

        def advance(states: States) -> Codes:
            nonlocal done
            states[states != 0] = self._successful(states[states != 0])
            _kernels.jump(self._rng, present, self._jump_rates(), states)
            codes = chain.codes(self._rng, states, carried, times + done * self._dt, done)
            present[:] = states[:, -1]
            done += states.shape[1]
            return codes

        return advance, present

    def misread(self, states: States) -> States:
        """The results of a final readout of `states`, with each qubit's readout error."""
        chances = [qubit.readout_error for qubit in self.device.qubits]
        return states ^ self._random_masks(len(states), chances)

    def stream(
        self, block_samples: int, prepare: int | None = None, turns: Floats | None = None
    ) -> Iterator[tuple[Codes, States]]:
        """Endless blocks of codes with their true states, from the state `prepare` or from 000.

        Each block is made under the controls as they are then.
        """
        carried = self.chain.at_rest(self._rng, np.array([self.clock]))
        present = np.zeros(1, np.uint8) if prepare is None else self._prepared([prepare])
        first = 0
        while True:
            states = np.zeros((1, block_samples), np.uint8)
            _kernels.jump(self._rng, present, self._jump_rates(), states)
            times = np.array([self.clock])
            codes = self.chain.codes(self._rng, states, carried, times, first, turns)
            present = states[:, -1].copy()
            first += block_samples
            self.clock += block_samples * self._dt
            yield codes[0], states[0] & EXCITED_BITS

    def _records(
        self, states: States, trigger: int, period: float, turns: Floats | None = None
    ) -> Codes:
        """The codes, from the sample `trigger` on, of shots that begin `period` seconds apart."""
        times = self.clock + period * np.arange(len(states))
        chain = self.chain
        self.clock += period * len(states)
        carried = chain.at_rest(self._rng, times)
        codes = chain.codes(self._rng, states, carried, times, -trigger, turns)
        return np.ascontiguousarray(codes[:, trigger:])

    def _jump_rates(self) -> Floats:
        """The rates per sample, as `_kernels.jump` takes them."""
        rates = [[q.excitation, q.decay, q.return_rate, q.leakage] for q in self.device.qubits]
        return self._dt * np.array(rates)

    def _flip_chances(self, shots: Sequence[Shot]) -> Floats:
        """The chance that a pulse flips each qubit in each shot, as `(shots, 3)`."""
        chances = np.tile(physics.flip_chances(self.device, self.controls), (len(shots), 1))
        for row, shot in zip(chances, shots, strict=True):
            if isinstance(shot, SweptShot):
                tuned = replace(
                    self.controls,
                    drive_frequency=[shot.frequency] * 3,
                    drive_amplitude=[shot.amplitude] * 3,
                )
                row[shot.qubit - 1] = physics.flip_chances(self.device, tuned)[shot.qubit - 1]
        return chances

    def _prepared(self, wanted: ArrayLike, flip_chances: Floats | None = None) -> States:
        """The states in which shots really begin, after missed pulses and preparation errors."""
        states = self._successful(np.array(wanted, np.uint8), flip_chances)
        chances = [qubit.preparation_error for qubit in self.device.qubits]
        return states ^ self._random_masks(len(states), chances)

    def _successful(self, pulses: States, chances: Floats | None = None) -> States:
        """The masks of `pulses`, less the qubits that they fail to flip."""
        if self.device.pulses.duration is None and not self.device.pulses.error:
            return pulses
        if chances is None:
            chances = physics.flip_chances(self.device, self.controls)
        return pulses & self._random_masks(len(pulses), chances)

    def _random_masks(self, count: int, chances: ArrayLike) -> States:
        """`count` masks, in which each qubit's bit is set with that qubit's chance."""
        is_set = self._rng.random((count, 3)) < np.asarray(chances)
        return (is_set @ [0b100, 0b010, 0b001]).astype(np.uint8)
