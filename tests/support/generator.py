"""The signals of a `Device`, as streams and as shots, with the true states behind them.

Jumps happen in continuous time. Each qubit meets two Poisson processes: one that excites it and one
that empties it, whatever its state. An event that finds the qubit there already does nothing. That
gives exactly the two-level Markov process, and lets the events be drawn before any state is known.

Between events, each field follows its closed form. A sample is the field's exact mean over its
interval, plus white noise, passed through the amplifier's poles and rounded to a code.
"""

import cmath
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numba
import numpy as np
from scipy.special import ndtri

from qcodes_parity.drivers import Block, Shot
from support.devices import (
    HIGHEST_CODE,
    Burst,
    Device,
    DroppedBlocks,
    Fault,
    LostSignal,
    PhaseDrift,
    RateChange,
)

QUBIT_BITS = np.array([0b100, 0b010, 0b001], np.uint8)
# A stream is made in pieces of this many samples, so that it does not depend on how it is read.
_PIECE = 1 << 16
# A fault of the signal is brought up to date every so many samples.
_FAULT_STEP = 64

# One random word gives the four noises of a sample, by looking up 16 bits each in these quantiles
# of the normal distribution. That is several times faster than exact draws, and cuts a single
# sample's noise off at 4.3 standard deviations.
_QUANTILES = ndtri((np.arange(1 << 16) + 0.5) / (1 << 16))
_NORMAL = (_QUANTILES / _QUANTILES.std()).astype(np.float32)


class Events(NamedTuple):
    """At each of `times`, in samples, the state of one of the `shots` loses the bits `cleared`, and
    then has the bits `toggled` flipped."""

    shots: np.ndarray
    times: np.ndarray
    cleared: np.ndarray
    toggled: np.ndarray

    @classmethod
    def pulses(cls, shots: np.ndarray, times: np.ndarray, masks: np.ndarray) -> "Events":
        return cls(shots, times, np.zeros(len(shots), np.uint8), masks.astype(np.uint8))


class Flips(NamedTuple):
    """True flips, in order: the time in seconds, the qubit from 1 to 3, and whether it went up."""

    time: np.ndarray
    qubit: np.ndarray
    is_up: np.ndarray


class Played(NamedTuple):
    """`(shots, n, 2, 2)` codes; `(shots, n)` true states as each sample ends; final readouts."""

    codes: np.ndarray
    states: np.ndarray
    readouts: np.ndarray


def as_complex(codes: np.ndarray) -> np.ndarray:
    """`(..., 2, 2)` codes as `(..., 2)` I + iQ, which `Calibration.apply` takes."""
    return codes.astype(np.float32).view(np.complex64)[..., 0]


class _Model(NamedTuple):
    """A device as the kernel reads it. The first axis is the channel, and times are in samples."""

    steady: np.ndarray  # the settled field with none, one and both of the qubits excited
    rates: np.ndarray  # its complex rate of relaxation; 0 if it follows at once
    empty: np.ndarray  # the output for no field
    slope: np.ndarray  # and its change with the field
    noise: np.ndarray  # the standard deviation of each quadrature's white noise
    memories: np.ndarray
    offset: np.ndarray


def _model(device: Device) -> _Model:
    rows = [
        (
            channel.steady_fields(),
            channel.relaxation_rates() * device.dt if channel.kappa else np.zeros(3, complex),
            channel.output(0.0),
            channel.output(1.0) - channel.output(0.0),
            abs(channel.gain) * math.sqrt(channel.tau / device.dt),
            channel.filter_memories(device.dt),
            complex(channel.offset),
        )
        for channel in device.channels
    ]
    return _Model(*map(np.array, zip(*rows, strict=True)))


@numba.njit(inline="always")
def _random_word(counter: np.uint64) -> np.uint64:
    """SplitMix64."""
    word = counter * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@numba.njit(inline="always")
def _relax(rate: complex, span: float) -> tuple[complex, complex]:
    """What is left of a field's distance from its steady value after `span`, and its integral."""
    if rate == 0:
        return 0j, 0j
    left = cmath.exp(-rate * span)
    return left, (1 - left) / rate


@numba.njit(inline="always")
def _code(value: float) -> int:
    return min(max(math.floor(value + 0.5), -HIGHEST_CODE - 1), HIGHEST_CODE)


@numba.njit(cache=True, nogil=True)
def _apply(events, states, history):
    """Apply ordered events to `states`, fill in their `history`, and give each event's outcome."""
    after = np.empty(len(events.times), np.uint8)
    event = 0
    for shot in range(len(states)):
        filled = 0
        while event < len(after) and events.shots[event] == shot:
            sample = int(events.times[event])
            history[shot, filled:sample] = states[shot]
            filled = sample
            states[shot] = (states[shot] & ~events.cleared[event]) ^ events.toggled[event]
            after[event] = states[shot]
            event += 1
        history[shot, filled:] = states[shot]
    return after


@numba.njit(cache=True, nogil=True, fastmath=True)
def _render(model, k, events, after, first_states, analogue, factors, key, normal, codes):
    """Fill in channel `k` of `codes`. `analogue` holds each shot's field and its poles' outputs."""
    steady = model.steady[k]
    rates = model.rates[k]
    whole_steps = np.array([_relax(rate, 1.0) for rate in rates])
    first_memory, second_memory = model.memories[k]
    empty, slope, noise, offset = model.empty[k], model.slope[k], model.noise[k], model.offset[k]
    shots, samples = codes.shape[:2]
    event = 0
    for shot in range(shots):
        pair = first_states[shot] >> (1 - k)
        excited = (pair & 1) + (pair >> 1 & 1)
        field, first_pole, second_pole = analogue[shot, k]
        sample = 0
        while sample < samples:
            is_due = event < len(after) and events.shots[event] == shot
            next_event = int(events.times[event]) if is_due else samples
            if next_event == sample:  # the field's mean over a sample with events, piece by piece
                mean = 0j
                reached = float(sample)
                while reached < sample + 1:
                    is_due = event < len(after) and events.shots[event] == shot
                    is_due = is_due and events.times[event] < sample + 1
                    until = events.times[event] if is_due else sample + 1.0
                    left, integral = _relax(rates[excited], until - reached)
                    distance = field - steady[excited]
                    mean += steady[excited] * (until - reached) + distance * integral
                    field = steady[excited] + distance * left
                    reached = until
                    if is_due:
                        pair = after[event] >> (1 - k)
                        excited = (pair & 1) + (pair >> 1 & 1)
                        event += 1
                stop = sample + 1
                target, distance, left, integral = mean, 0j, 0j, 0j
            else:
                stop = next_event
                target = steady[excited]
                distance = field - target
                left, integral = whole_steps[excited]
            level = empty + slope * target
            ringing = slope * integral
            for n in range(sample, stop):
                word = _random_word(key + np.uint64(shot * samples + n))
                value = (level + ringing * distance) * factors[n // _FAULT_STEP, k]
                # A distance that went on shrinking would become subnormal, which is slow.
                has_settled = abs(distance.real) + abs(distance.imag) < 1e-12
                distance = 0j if has_settled else distance * left
                value += complex(
                    noise * normal[word & np.uint64(0xFFFF)], noise * normal[word >> np.uint64(48)]
                )
                first_pole = first_memory * first_pole + (1 - first_memory) * value
                second_pole = second_memory * second_pole + (1 - second_memory) * first_pole
                codes[shot, n, k, 0] = _code(second_pole.real + offset.real)
                codes[shot, n, k, 1] = _code(second_pole.imag + offset.imag)
            if next_event != sample:
                field = target + distance
            sample = stop
        analogue[shot, k] = field, first_pole, second_pole


class Chips:
    """Copies of a device, one for each shot, which advance together from settled `states`."""

    def __init__(
        self,
        device: Device,
        states: np.ndarray,
        rng: np.random.Generator,
        pumps_on: Sequence[bool] = (True, True),
    ) -> None:
        self.states = np.array(states, np.uint8)
        self._device = device
        self._model = _model(device)
        self._rng = rng
        self._pumps_on = np.array(pumps_on, complex)
        self._analogue = np.zeros((len(states), 2, 3), complex)
        for k in range(2):
            fields = self._model.steady[k, np.bitwise_count(self.states >> (1 - k) & 0b11)]
            self._analogue[:, k, 0] = fields
        # The amplifier's poles are given ten time constants to fill with signal and noise.
        slowest = max(max(channel.filter_times, default=0) for channel in device.channels)
        self.advance(math.ceil(10 * slowest / device.dt), [])

    def natural_events(self, edges: np.ndarray, rates: np.ndarray | None = None) -> Events:
        """Excitations and decays in the spans between `edges`, which are in samples.

        `rates` are per second, as `(spans, 3 qubits, up and down)`; by default the device's own.
        """
        if rates is None:
            rates = np.column_stack([self._device.rate_up, self._device.rate_down])[None]
        lengths = np.diff(edges)
        expected = rates * (lengths[:, None, None] * self._device.dt * len(self.states))
        kinds = np.repeat(np.arange(expected.size), self._rng.poisson(expected).ravel())
        spans, qubits, is_down = np.unravel_index(kinds, expected.shape)
        times = edges[spans] + lengths[spans] * self._rng.random(len(kinds))
        shots = self._rng.integers(len(self.states), size=len(kinds))
        bits = QUBIT_BITS[qubits]
        return Events(shots, times, bits, np.where(is_down, np.uint8(0), bits))

    def advance(
        self, samples: int, causes: Iterable[Events], factors: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The next codes and true states; and the times of the events, with the state after each.

        `factors` multiply both channels' signals, with a row for every `_FAULT_STEP` samples.
        """
        nothing = Events.pulses(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))
        events = Events(*map(np.concatenate, zip(nothing, *causes, strict=True)))
        order = np.argsort(events.shots * float(samples) + events.times)
        events = Events(*(column[order] for column in events))
        if factors is None:
            factors = np.ones((samples // _FAULT_STEP + 1, 2))
        factors = factors * self._pumps_on

        first_states = self.states.copy()
        history = np.empty((len(self.states), samples), np.uint8)
        after = _apply(events, self.states, history)
        codes = np.empty((*history.shape, 2, 2), np.int16)
        for k in range(2):
            key = self._rng.integers(1 << 63, dtype=np.uint64)
            inputs = (events, after, first_states, self._analogue, factors)
            _render(self._model, k, *inputs, key, _NORMAL, codes)
        return codes, history, events.times, after

    def read_out(self) -> np.ndarray:
        """A final readout of every copy, with its errors."""
        misread_0, misread_1 = np.transpose(self._device.readout_error)
        chances = np.where(self.states[:, None] & QUBIT_BITS, misread_1, misread_0)
        return self.states ^ (self._rng.random(chances.shape) < chances) @ QUBIT_BITS


def states_before_preparation(device: Device, count: int, rng: np.random.Generator) -> np.ndarray:
    return (rng.random((count, 3)) < device.preparation_error) @ QUBIT_BITS


def pulses_of(shots: Sequence[Shot], repetitions: int, dt: float) -> Events:
    """The preparations and injected flips of a list of shots that is played over and over."""
    rows = [
        (index, time / dt, mask)
        for index, shot in enumerate(shots)
        for time, mask in ((0.0, shot.prepare), *shot.flips)
    ]
    indices, times, masks = np.tile(np.transpose(rows), repetitions)
    rounds = np.repeat(np.arange(repetitions), len(rows))
    # The rounding keeps a pulse that is meant for a sample's start out of the sample before.
    return Events.pulses(rounds * len(shots) + indices.astype(int), times.round(6), masks)


def play(
    device: Device,
    shots: Sequence[Shot],
    repetitions: int,
    rng: np.random.Generator,
    pumps_on: Sequence[bool] = (True, True),
) -> Played:
    """Play a list of equally long shots over and over. The pumps are on before each begins."""
    samples = round(shots[0].duration / device.dt)
    states = states_before_preparation(device, len(shots) * repetitions, rng)
    chips = Chips(device, states, rng, pumps_on)
    causes = [
        chips.natural_events(np.array([0, samples])),
        pulses_of(shots, repetitions, device.dt),
    ]
    codes, history, _, _ = chips.advance(samples, causes)
    return Played(codes, history, chips.read_out())


class Stream:
    """An endless stream that begins settled in the state `initial`, and meets these `faults`.

    Attributes:
        samples_read: How far the stream has been read, dropped blocks included.
        dropped: The first sample of each dropped block, and the one after its last.
    """

    def __init__(
        self,
        device: Device,
        seed: int = 0,
        faults: Iterable[Fault] = (),
        initial: int = 0,
        pumps_on: Sequence[bool] = (True, True),
    ) -> None:
        self.device = device
        self.faults = list(faults)
        self.initial = initial
        self.samples_read = 0
        self.dropped: list[tuple[int, int]] = []
        self._chips = Chips(device, np.array([initial]), np.random.default_rng([seed, 1]), pumps_on)
        self._drop_rng = np.random.default_rng([seed, 2])
        self._edges, self._rates = _rates_against_time(device, self.faults)
        self._signal_faults = [f for f in self.faults if isinstance(f, LostSignal | PhaseDrift)]
        self._drops = [f for f in self.faults if isinstance(f, DroppedBlocks)]
        self._samples_made = 0
        self._unread = np.empty((0, 2, 2), np.int16)
        self._jump_times = [np.zeros(0)]
        self._jump_states = [np.zeros(0, np.uint8)]

    def read(self, samples: int) -> np.ndarray:
        """The next `(samples, 2, 2)` codes."""
        pieces = [self._unread]
        self.samples_read += samples
        while self._samples_made < self.samples_read:
            pieces.append(self._next_piece())
        codes = np.concatenate(pieces) if len(pieces) > 1 else self._unread
        self._unread = codes[samples:]
        return codes[:samples]

    def blocks(self, block_samples: int) -> Iterator[Block]:
        """The rest of the stream as a digitizer gives it, without the blocks that are dropped."""
        while True:
            first = self.samples_read
            codes = self.read(block_samples)
            time = first * self.device.dt
            shares = [drop.share for drop in self._drops if drop.start <= time < drop.stop]
            # A digitizer's first block always starts at 0.
            if first and self._drop_rng.random() < max(shares, default=0):
                self.dropped.append((first, self.samples_read))
            else:
                yield Block(first, codes)

    def flips(self, stop: float | None = None) -> Flips:
        """The true flips before `stop` seconds; by default as far as the stream has been read."""
        times = np.concatenate(self._jump_times)
        states = np.concatenate(self._jump_states)
        changes = states ^ np.r_[self.initial, states][:-1]
        is_wanted = times < (self.samples_read * self.device.dt if stop is None else stop)
        qubits = 3 - np.log2(changes).astype(int)
        return Flips(times[is_wanted], qubits[is_wanted], (states & changes > 0)[is_wanted])

    def states_at(self, times: np.ndarray) -> np.ndarray:
        """The true state at each of these seconds, within what has been read."""
        states = np.concatenate([[self.initial], *self._jump_states])
        return states[np.searchsorted(np.concatenate(self._jump_times), times, side="right")]

    def mean_rates(self, start: float, stop: float) -> tuple[np.ndarray, np.ndarray]:
        """The three qubits' true rates up, and those down, as means over this span of time."""
        lengths = np.diff(self._edges.clip(start, stop))
        up, down = np.tensordot(lengths, self._rates, 1).T / (stop - start)
        return up, down

    def mean_flip_rates(self, start: float, stop: float) -> np.ndarray:
        """Each qubit's expected flips per second, 2 up down / (up + down), over this span."""
        lengths = np.diff(self._edges.clip(start, stop))
        return lengths @ (2 * self._rates.prod(axis=2) / self._rates.sum(axis=2)) / (stop - start)

    def _next_piece(self) -> np.ndarray:
        dt = self.device.dt
        first = self._samples_made
        self._samples_made += _PIECE
        edges = (self._edges / dt - first).clip(0, _PIECE)
        spans = np.flatnonzero(np.diff(edges))
        events = self._chips.natural_events(np.r_[edges[spans], _PIECE], self._rates[spans])
        before = self._chips.states.copy()
        factors = self._signal_factors((first + np.arange(0, _PIECE, _FAULT_STEP)) * dt)
        codes, _, times, after = self._chips.advance(_PIECE, [events], factors)
        is_jump = after != np.concatenate([before, after])[:-1]
        self._jump_times.append((first + times[is_jump]) * dt)
        self._jump_states.append(after[is_jump])
        return codes[0]

    def _signal_factors(self, times: np.ndarray) -> np.ndarray:
        factors = np.ones((len(times), 2), complex)
        for fault in self._signal_faults:
            if isinstance(fault, LostSignal):
                is_lost = (times >= fault.start) & (times < fault.stop)
                factors[is_lost, (12, 23).index(fault.channel)] = 0
            else:
                angles = np.interp(times, [fault.start, fault.stop], [0, fault.angle])
                for channel in fault.channels:
                    factors[:, (12, 23).index(channel)] *= np.exp(1j * angles)
        return factors


def _rates_against_time(device: Device, faults: Sequence[Fault]) -> tuple[np.ndarray, np.ndarray]:
    """The times at which rates change, and the `(spans, 3 qubits, up and down)` rates between."""
    changes = [fault for fault in faults if isinstance(fault, RateChange)]
    bursts = [fault for fault in faults if isinstance(fault, Burst)]
    moments = [time for fault in changes + bursts for time in (fault.start, fault.stop)]
    edges = np.unique([0, math.inf, *moments])
    rates = np.tile(np.column_stack([device.rate_up, device.rate_down]), (len(edges) - 1, 1, 1))
    for change in changes:
        spans = slice(*np.searchsorted(edges, [change.start, change.stop]))
        rates[spans, change.qubit - 1] *= change.up, change.down
    for burst in bursts:
        spans = slice(*np.searchsorted(edges, [burst.start, burst.stop]))
        rates[spans, np.subtract(burst.qubits, 1)] += burst.rate
    return edges, rates
