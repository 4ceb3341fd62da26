"""One seeded chip: its qubits, and the pulses played on them. It knows nothing of QCoDeS."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._model.codes import CodeFormat, Codes
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.sim_backend import _kernels, physics
from qcodes_parity.sim_backend._kernels import States
from qcodes_parity.sim_backend.chain import Chain, code_format
from qcodes_parity.sim_backend.device import Device
from qcodes_parity.sim_backend.truth import Truth, truth_of


class Chip:
    """Gives codes under the present `controls`; its `clock` runs only while it does.

    In the true states and readouts that it gives, a leaked qubit counts as excited.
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
        return Chain(self.device, self.controls, self._drift_phases)

    def truth(self) -> Truth:
        return truth_of(self.device, self.controls, self.chain, self.clock)

    def amplifier(self, channel: int) -> tuple[float, float]:
        return self.chain.amplifier(channel)

    def play(
        self, shots: Sequence[Shot], repetitions: int, samples: int, reset_time: float
    ) -> tuple[Codes, States, States]:
        """Codes, true states, and final readouts of the list of shots, played over and over."""
        count = len(shots) * repetitions
        ahead = round(self.device.pulses.latency / self._dt)
        # The simulation begins at the preparation or at the trigger, whichever comes first.
        early = max(ahead, 0)
        late = max(-ahead, 0)
        lengths = late + np.array([max(round(shot.duration / self._dt), 1) for shot in shots])
        pulses = np.zeros((len(shots), max(early + samples, lengths.max())), np.uint8)
        for row, shot, length in zip(pulses, shots, lengths, strict=True):
            for time, mask in shot.flips:
                row[min(late + int(time / self._dt + 1e-9), length - 1)] ^= mask
        states = np.tile(pulses, (repetitions, 1))
        if pulses.any():
            states[states != 0] = self._effective(states[states != 0])
        start = self._prepared(np.tile([shot.prepare for shot in shots], repetitions))
        if late:
            states[:, late] ^= start
            start = np.zeros_like(start)
        _kernels.jump(self._rng, start, self._rates(), states)
        readouts = self.misread(states[np.arange(count), np.tile(lengths - 1, repetitions)] & 7)
        period = samples * self._dt + reset_time
        states = states[:, : early + samples]
        times = self.clock + period * np.arange(count)
        chain = self.chain
        self.clock += period * count
        codes = chain.codes(self._rng, states, chain.at_rest(self._rng, times), times, -early)
        return np.ascontiguousarray(codes[:, early:]), states[:, early:] & 7, readouts

    def respond(
        self, flips: States, early: int, samples: int, period: float, turns: Floats | None
    ) -> tuple[Codes, States]:
        """As `play`, for the flips that pulses have made, from `early` samples before each trigger.

        `flips` becomes the true states, which may go on beyond the `samples` that are digitized.
        """
        _kernels.jump(self._rng, self._prepared(np.zeros(len(flips))), self._rates(), flips)
        times = self.clock + period * np.arange(len(flips))
        chain = self.chain
        self.clock += period * len(flips)
        memory = chain.at_rest(self._rng, times)
        codes = chain.codes(self._rng, flips[:, : early + samples], memory, times, -early, turns)
        return np.ascontiguousarray(codes[:, early:]), flips & np.uint8(7)

    def in_stretches(self, shot: Shot, count: int) -> tuple[Callable[[States], Codes], States]:
        """Begin so many shots, whose pulses are not known yet.

        Returns:
            What takes the `(count, n)` pulses of the next samples and gives their codes; and the
            true states, which it keeps up to date.
        """
        chain, times = self.chain, self.clock + shot.duration * np.arange(count)
        memory, last = chain.at_rest(self._rng, times), self._prepared([shot.prepare] * count)
        self.clock = self.clock + shot.duration * count
        done = 0

        def advance(states: States) -> Codes:
            nonlocal done
            states[states != 0] = self._effective(states[states != 0])
            _kernels.jump(self._rng, last, self._rates(), states)
            codes = chain.codes(self._rng, states, memory, times + done * self._dt, done)
            last[:], done = states[:, -1], done + states.shape[1]
            return codes

        return advance, last

    def misread(self, states: States) -> States:
        """What a final readout makes of them."""
        return states ^ self._errors(len(states), [q.readout_error for q in self.device.qubits])

    def stream(
        self, block_samples: int, prepare: int | None = None, turns: Floats | None = None
    ) -> Iterator[tuple[Codes, States]]:
        """Endless blocks of codes with their true states, from a preparation or from rest."""
        memory = self.chain.at_rest(self._rng, np.array([self.clock]))
        first = 0
        last = np.zeros(1, np.uint8) if prepare is None else self._prepared([prepare])
        while True:
            states = np.zeros((1, block_samples), np.uint8)
            _kernels.jump(self._rng, last, self._rates(), states)
            codes = self.chain.codes(
                self._rng, states, memory, np.array([self.clock]), first, turns
            )
            last = states[:, -1].copy()
            first = first + block_samples
            self.clock += block_samples * self._dt
            yield codes[0], states[0] & 7

    def _rates(self) -> Floats:
        rates = [[q.excitation, q.decay, q.return_rate, q.leakage] for q in self.device.qubits]
        return self._dt * np.array(rates)

    def _prepared(self, wanted: ArrayLike) -> States:
        states = self._effective(np.array(wanted, np.uint8))
        return states ^ self._errors(len(states), [q.preparation_error for q in self.device.qubits])

    def _effective(self, pulses: States) -> States:
        """The pulses, less those that miss."""
        if self.device.pulses.duration is None and not self.device.pulses.error:
            return pulses
        return pulses & self._errors(len(pulses), physics.flip_chances(self.device, self.controls))

    def _errors(self, count: int, chances: ArrayLike) -> States:
        return ((self._rng.random((count, 3)) < np.asarray(chances)) @ [4, 2, 1]).astype(np.uint8)
