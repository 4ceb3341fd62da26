"""One seeded chip: its qubits, and the pulses played on them. It knows nothing of QCoDeS."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qcodes_parity._model.codes import CodeFormat, Codes
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Complexes, Floats, Indices
from qcodes_parity._util.validation import finite
from qcodes_parity.sim_backend import physics
from qcodes_parity.sim_backend._kernels import EXCITED_BITS, States, ring
from qcodes_parity.sim_backend.chain import Amplifier, Chain, code_format
from qcodes_parity.sim_backend.device import Device
from qcodes_parity.sim_backend.pulses import PulseTable, SentPulses, SweptShot, pi_pulses
from qcodes_parity.sim_backend.qubits import NO_PULSES, CoupledQubits, Qubits, random_masks
from qcodes_parity.sim_backend.slow import Change, SlowChanges
from qcodes_parity.sim_backend.truth import Truth, truth_of

# In samples. A flip at a whole number of samples must not be rounded down into the one before.
_ROUNDING_MARGIN = 1e-9
# A field is followed from this many times 1 / (pi kappa) before it is needed. That leaves 0.25 % of
# any error in its start.
_FIELD_MEMORY = 6


class PlayedShots(NamedTuple):
    """All that is known of some shots.

    Attributes:
        codes: The records.
        readouts: Each shot's final readout through the qubits' own resonators.
        history: The `(shots, n)` states in every sample that was simulated, with any leakage.
        trigger: The sample of `history` with which the records begin.
        end: The sample before which the longest shot ends.
    """

    codes: Codes
    readouts: States
    history: States
    trigger: int
    end: int


class Chip:
    """A device with a random generator, which gives ADC codes under the present `controls`.

    Codes have the shape `(shots, samples, 2 channels, quadratures)`; a stream's lack the first
    axis. In true states and readouts, a leaked qubit counts as excited.

    Attributes:
        device: The parameters of the chip and its readout chain.
        controls: What the instruments are set to.
        clock: The simulated time in seconds. It advances only when codes are made, or in `wait`.
        rng: Draws every jump and all noise.
    """

    def __init__(self, device: Device, seed: int | Sequence[int] = 0) -> None:
        self.device = device
        self.controls = physics.starting_controls(device)
        self.clock = 0.0
        self.rng = np.random.Generator(np.random.SFC64(seed))
        self._drift_phases = self.rng.uniform(0, 2 * np.pi, (2, 4))
        self._dt = 1 / device.digitizer.sample_rate
        self._slow = SlowChanges(device.flux_jumps, self.controls)

    @property
    def code_format(self) -> CodeFormat:
        return code_format(self.device)

    @property
    def chain(self) -> Chain:
        """The readout chain under the present controls. Take it again after they have changed."""
        return self.chain_under(self.controls)

    def chain_under(self, controls: physics.Controls) -> Chain:
        return Chain(self.device, controls, self._drift_phases)

    @property
    def flux_jump_times(self) -> list[float]:
        """When each of the device's `flux_jumps` has happened so far, by the `clock`."""
        return self._slow.jump_times

    def truth(self) -> Truth:
        settled = replace(self.controls, filtered_bias=[None, None])
        return truth_of(self.device, settled, self.chain_under(settled), self.clock)

    def wait(self, seconds: float) -> None:
        """Let the clock run on, so that bias lines settle, drifts go on and due jumps happen."""
        if not 0 <= seconds < math.inf:
            raise ValueError(f"seconds must be finite and not negative, got {seconds}")
        self.device = self._slow.advance(self.device, self.controls, self.clock, seconds)
        self.clock += seconds

    def disturb(
        self, flux: ArrayLike = 0.0, gain: ArrayLike = 1.0, phase: ArrayLike = 0.0, over: float = 0
    ) -> None:
        """Change the chip behind the instruments' backs. Give one value, or one for each channel.

        Args:
            flux: Added to the flux in the SQUIDs of qubits 1 and 3, in flux quanta.
            gain: A factor on each channel's gain, for signal and noise alike.
            phase: Added to each signal's phase before the amplifier, in radians.
            over: The seconds of the clock over which the change is spread evenly; 0 for a jump.
        """
        given = {"flux": flux, "gain": gain, "phase": phase}
        change = Change(*(finite(name, value) * np.ones(2) for name, value in given.items()))
        if change.gain.min() <= 0:
            raise ValueError(f"gain must be positive, got {change.gain}")
        if not 0 <= over < math.inf:
            raise ValueError(f"over must be finite and not negative, got {over}")
        if over:
            self._slow.begin_drift(change, over)
        else:
            self.device = change.applied_to(self.device)

    def state(self) -> dict[str, Any]:
        """The chip as it is now, fit for JSON. Jumps and drifts still to come are left out."""
        generator = self.rng.bit_generator.state
        return {
            "device": self.device.model_dump(mode="json", exclude={"flux_jumps"}),
            "controls": {k: np.array(v).tolist() for k, v in asdict(self.controls).items()},
            "clock": float(self.clock),
            "drift_phases": self._drift_phases.tolist(),
            "generator": {**generator, "state": {"state": generator["state"]["state"].tolist()}},
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from what `state` gave, on a chip that was made from the same device."""
        self.device = Device.model_validate(state["device"])
        for name, values in state["controls"].items():
            getattr(self.controls, name)[:] = values  # in place, since instruments hold the lists
        self.clock = state["clock"]
        self._drift_phases = np.array(state["drift_phases"])
        self.rng.bit_generator.state = state["generator"]
        self._slow = SlowChanges((), self.controls)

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
        played = self.play_through(shots, repetitions, samples, reset_time)
        recorded_states = played.history[:, played.trigger : played.trigger + samples]
        return played.codes, recorded_states & EXCITED_BITS, played.readouts

    def play_through(
        self, shots: Sequence[Shot], repetitions: int, samples: int, reset_time: float
    ) -> PlayedShots:
        """As `play`, but with the states before and after the records too."""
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
        all_states = np.tile(pulses, (repetitions, 1))  # `jump` turns these pulses into states
        table, kinds = self._pulses_of(shots)
        listed = np.arange(count) % len(shots)  # each shot's place in the list
        wanted = np.array([shot.prepare for shot in shots], np.uint8)

        codes = []
        readouts = []
        for rows, times in self._spells(count, period=samples * self._dt + reset_time):
            chain = self.chain
            qubits = self._qubits(chain, table)
            states = all_states[rows]
            sent = qubits.send(states, kinds[listed[rows]])
            start = qubits.prepared(wanted[listed[rows]], kinds[listed[rows]])
            if preparation:
                states[:, preparation] ^= start
                start = np.zeros_like(start)
            qubits.jump(start, states, sent)
            final_states = states[np.arange(len(states)), ends[listed[rows]] - 1]
            readouts.append(self.misread(final_states & EXCITED_BITS))
            codes.append(self._records(chain, states[:, : trigger + samples], trigger, times))
        return PlayedShots(_joined(codes), _joined(readouts), all_states, trigger, int(ends.max()))

    def respond(
        self,
        flips: States,
        early: int,
        samples: int,
        period: float,
        turns: Floats | None,
        pulses: tuple[PulseTable, SentPulses] | None = None,
        pumped: int | None = None,
    ) -> tuple[Codes, States]:
        """Play shots that start in 000, with the pulses that a controller has sent.

        Args:
            flips: `(shots, n)` masks of the qubits that are flipped for certain in each sample. The
                array is overwritten, and may go on beyond the samples that are digitized.
            early: How many of those samples come before the trigger.
            samples: How many are digitized, from the trigger on.
            period: The seconds from one shot to the next.
            turns: A further phase for each shot, in turns of 2 pi.
            pulses: Further pulses, whose success depends on the chip at their moment.
            pumped: For how many samples of `flips` the pumps sound; by default for all.

        Returns:
            The codes, and the true states in the shape of `flips`.
        """
        table, sent = pulses or (None, NO_PULSES)
        codes = []
        for rows, times in self._spells(len(flips), period):
            chain = self.chain
            qubits = self._qubits(chain, table, judge_late=pulses is not None)
            start = qubits.prepared(np.zeros(len(times)), _usual_kinds(len(times)))
            if pumped is None or pumped >= flips.shape[1]:
                qubits.jump(start, flips[rows], sent.within(rows))
            else:
                lit, dark = (part.copy() for part in np.hsplit(flips[rows], [pumped]))
                sent_lit, sent_dark = _split(sent.within(rows), pumped)
                qubits.jump(start, lit, sent_lit)
                in_the_dark = self._qubits(self._dark_chain, table, judge_late=pulses is not None)
                in_the_dark.jump(lit[:, -1].copy(), dark, sent_dark, self._fields_after(lit))
                flips[rows] = np.hstack([lit, dark])
            digitized = flips[rows, : early + samples]
            own_turns = None if turns is None else turns[rows]
            codes.append(self._records(chain, digitized, early, times, own_turns))
        return _joined(codes), flips & EXCITED_BITS

    def in_stretches(self, shot: Shot, count: int) -> tuple[Callable[[States], Codes], States]:
        """Begin `count` shots under feedback, whose pulses are not known in advance.

        Returns:
            A function that takes the `(count, n)` pulses of the next n samples and gives their
            codes, and writes their states over the pulses; and the `(count,)` present states,
            which that function keeps up to date.
        """
        self._slow.notice(self.device, self.controls)
        chain = self.chain
        qubits = self._qubits(chain)
        kinds = _usual_kinds(count)
        times = self.clock + shot.duration * np.arange(count)
        self.wait(shot.duration * count)
        carried = chain.at_rest(self.rng, times)
        present = qubits.prepared([shot.prepare] * count, kinds)
        done = 0

        def advance(states: States) -> Codes:
            nonlocal done
            qubits.jump(present, states, qubits.send(states, kinds), carried.fields)
            codes = chain.codes(self.rng, states, carried, times + done * self._dt, done)
            present[:] = states[:, -1]
            done += states.shape[1]
            return codes

        return advance, present

    def pump_outputs(self, history: States, samples: int, pumped: int | None) -> Complexes:
        """What comes back of the pumps in the last `samples` of `history`, as fields.

        The pumps sound for `pumped` samples, or with None for all of them.
        """
        first = history.shape[1] - samples
        going_off = history.shape[1] if pumped is None else min(pumped, history.shape[1])
        start = min(first, going_off)
        fields = self._fields_after(history[:, :start] if start else history[:, :1])
        parts = np.hsplit(history[:, start:], [going_off - start])
        outputs = [
            _ring(chain, states, fields) - chain.bypass[:, None, None]
            for chain, states in zip((self.chain, self._dark_chain), parts, strict=True)
        ]
        return np.concatenate(outputs, axis=2)[..., -samples:]

    def misread(self, states: States) -> States:
        """The results of a final readout of `states`, with each qubit's readout error."""
        chances = [qubit.readout_error for qubit in self.device.qubits]
        return states ^ random_masks(self.rng, len(states), chances)

    def stream(
        self, block_samples: int, prepare: int | None = None, turns: Floats | None = None
    ) -> Iterator[tuple[Codes, States]]:
        """Endless blocks of codes with their true states, from the state `prepare` or from 000.

        Each block is made under the controls as they are then.
        """
        carried = self.chain.at_rest(self.rng, np.array([self.clock]))
        present = np.zeros(1, np.uint8)
        if prepare is not None:
            present = self._qubits(self.chain).prepared([prepare], _usual_kinds(1))
        first = 0
        while True:
            states = np.zeros((1, block_samples), np.uint8)
            for _, times in self._spells(1, block_samples * self._dt):
                chain = self.chain
                self._qubits(chain).jump(present, states, NO_PULSES, carried.fields)
                codes = chain.codes(self.rng, states, carried, times, first, turns)
            present = states[:, -1].copy()
            first += block_samples
            yield codes[0], states[0] & EXCITED_BITS

    @property
    def _dark_chain(self) -> Chain:
        return self.chain_under(replace(self.controls, output=[False, False]))

    def _fields_after(self, history: States) -> Complexes:
        """The pumps' `(2 channels, shots)` fields at the end of the `(shots, n)` states."""
        chain = self.chain
        kappa = min(resonator.kappa for resonator in self.device.resonators)
        recent = history[:, -math.ceil(_FIELD_MEMORY / (math.pi * kappa * self._dt)) :]
        fields = np.ascontiguousarray(chain.steady[:, recent[:, 0]])
        _ring(chain, recent, fields)
        return fields

    def _spells(self, count: int, period: float) -> Iterator[tuple[slice, Floats]]:
        """Cut `count` shots, `period` seconds apart, into spells in which the chip hardly changes.

        Yields:
            The shots of each spell, and the time at which each begins. Meanwhile the chip is as it
            will be in the middle of that spell.
        """
        self._slow.notice(self.device, self.controls)
        done = 0
        while True:
            steady_time = self._slow.steady_time(self.device, self.controls)
            size = count - done
            if size * period > steady_time:
                size = max(int(steady_time / period), 1)
            start = self.clock
            self.wait(period * size / 2)
            yield slice(done, done + size), start + period * np.arange(size)
            self.wait(period * size / 2)
            self.clock = start + period * size  # free of the two halves' rounding
            done += size
            if done == count:
                return

    def _qubits(
        self, chain: Chain, table: PulseTable | None = None, judge_late: bool = False
    ) -> Qubits:
        """The qubits under `chain`'s controls. With `judge_late` they take undecided pulses."""
        kind = CoupledQubits if judge_late or self.device.has_coupled_qubits else Qubits
        table = table or physics.present_pulses(self.device, self.controls)
        return kind(self.device, chain, table, self.rng)

    def _pulses_of(self, shots: Sequence[Shot]) -> tuple[PulseTable, Indices]:
        """A table of the shots' pi pulses, and the `(shots, 3)` row that each qubit has in each."""
        qubits = [0, 1, 2]
        frequencies = list(self.controls.drive_frequency)
        amplitudes = list(self.controls.drive_amplitude)
        kinds = _usual_kinds(len(shots))
        for row, shot in zip(kinds, shots, strict=True):
            if isinstance(shot, SweptShot):
                row[shot.qubit - 1] = len(qubits)
                qubits.append(shot.qubit - 1)
                frequencies.append(shot.frequency)
                amplitudes.append(shot.amplitude)
        return pi_pulses(self.device.pulses, qubits, frequencies, amplitudes), kinds

    def _records(
        self, chain: Chain, states: States, trigger: int, times: Floats, turns: Floats | None = None
    ) -> Codes:
        """The codes, from the sample `trigger` on, of shots that begin at `times`."""
        carried = chain.at_rest(self.rng, times)
        codes = chain.codes(self.rng, states, carried, times, -trigger, turns)
        return np.ascontiguousarray(codes[:, trigger:])


def _ring(chain: Chain, states: States, fields: Complexes) -> Complexes:
    """The mean fields in each sample of `states`. `fields` is moved on to the end of the last."""
    means = np.empty((2, *states.shape), complex)
    decays = chain.decay_in_a_sample
    at_start = (fields[0], fields[1])
    ring(np.ascontiguousarray(states), chain.steady, *decays, chain.kerr, at_start, means)
    return means


def _usual_kinds(count: int) -> Indices:
    """For shots in which each qubit has its present pi pulse: rows 0 to 2 of the table."""
    return np.tile(np.arange(3), (count, 1))


def _split(sent: SentPulses, sample: int) -> tuple[SentPulses, SentPulses]:
    """The pulses before this sample; and the others, with their samples counted from it."""
    is_late = sent.sample >= sample
    early = SentPulses(*(column[~is_late] for column in sent))
    return early, SentPulses(sent.shot[is_late], sent.sample[is_late] - sample, sent.kind[is_late])


def _joined(parts: list[NDArray[Any]]) -> NDArray[Any]:
    """As `np.concatenate`, but without a copy of a single part."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
