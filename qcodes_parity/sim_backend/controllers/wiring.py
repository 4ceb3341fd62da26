"""A simulated chip as a controller's ports meet it. It knows only what was read back from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._model.codes import Codes
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity._numeric.jit import kernel
from qcodes_parity.encoding import QUBIT_FLIPS
from qcodes_parity.errors import AcquisitionError
from qcodes_parity.sim_backend import physics
from qcodes_parity.sim_backend._kernels import States
from qcodes_parity.sim_backend.chip import Chip

TIME_OF_FLIGHT = 160e-9
PI_AMPLITUDE = 0.3
PI_DURATION = 40e-9
# Each qubit has a readout resonator of its own, measured in transmission.
READOUT_FREQUENCIES = (6.550e9, 6.615e9, 6.687e9)
_READOUT_KAPPA = 4e6
_READOUT_CHI = 2e6
_READOUT_NOISE = 0.002
_RING_DOWN = 1e-6
# Tones must sound for so long before a record, and a pulse is forgotten after so long.
_RING_UP = 3e-6
_MEMORY = 30e-6
_TONE_FULL_SCALE = 0.0  # dBm


@dataclass(frozen=True, eq=False)
class Burst:
    """What leaves a port at each of `starts`, in seconds: `samples` * exp(2 pi i `carrier` t)."""

    samples: Complexes
    rate: float
    carrier: float
    starts: Floats


@dataclass(frozen=True, eq=False)
class Steady:
    """A tone of one amplitude, from each of `starts` to each of `stops`."""

    amplitude: float
    frequency: float
    starts: Floats
    stops: Floats


@dataclass(frozen=True, eq=False)
class Windows:
    """Where one integrator listens: from each of `starts`, with `(length,)` weights at `rate`.

    It gives the mean of the signal * conj(`weights`), in the frame of `carrier`.
    """

    starts: Floats
    weights: Complexes
    rate: float
    carrier: float

    @property
    def frequency(self) -> float:
        turn = np.angle(np.vdot(self.weights[:-1], self.weights[1:]))
        return float(self.carrier + turn * self.rate / (2 * np.pi))


@dataclass
class Played:
    """All that one program sent to the chip, for tests to look at. Times are in seconds."""

    triggers: Floats = field(default_factory=lambda: np.empty(0))
    drives: Sequence[Sequence[Burst]] = ((), (), ())
    flip_chances: Floats = field(default_factory=lambda: np.full(3, np.nan))


class Wiring:
    """Three drive lines, and one line through all resonators, on which signals are delayed.

    Attributes:
        played: The last program.
    """

    def __init__(self, chip: Chip, seed: int = 0) -> None:
        self.chip = chip
        self.played = Played()
        self.rng = np.random.default_rng([seed, 0x31BE])
        pulses = chip.device.pulses
        area = duration = pulses.duration or PI_DURATION
        if pulses.shape == "gaussian" or pulses.duration is None:  # cut at two standard deviations
            area = duration / 4 * math.sqrt(2 * math.pi) * math.erf(math.sqrt(2))
        self._rabi = math.pi / (PI_AMPLITUDE * area)

    def play(
        self,
        triggers: Floats,
        samples: int,
        drives: Sequence[Sequence[Burst]],
        readouts: Floats,
        turns: Floats | None = None,
    ) -> tuple[Codes, States]:
        """The chip's codes from each of `triggers` on, and its states at the times of `readouts`.

        `turns` holds the phase that each record's signals have.
        """
        chip = self.chip
        dt = 1 / self.chip.device.digitizer.sample_rate
        self.played = Played(triggers, drives)
        origins = triggers + chip.device.pulses.latency
        between = np.diff(triggers).min(initial=np.inf) - samples * dt
        lead = min(_MEMORY, between / 2)
        read_shot, read_at = _within(origins, readouts, lead)
        end = max(samples, math.ceil(read_at.max(initial=0) / dt) + 1)
        flips = [self._flips(q, bursts) for q, bursts in enumerate(drives)]
        placed = [_within(origins, times, lead) for times in flips]
        # Shots that are alike must begin alike, whether or not a pulse succeeds.
        sent = [b.starts + len(b.samples) / b.rate / 2 for bursts in drives for b in bursts]
        earliest = min(
            (_within(origins, times, lead)[1].min(initial=0) for times in sent), default=0
        )
        early = math.ceil(-earliest / dt - 0.5)
        states = np.zeros((len(triggers), early + end), np.uint8)
        for mask, (shot, time) in zip(QUBIT_FLIPS, placed, strict=True):
            sample = early + np.floor(time / dt + 0.5).astype(int)
            inside = (shot >= 0) & (sample >= 0) & (sample < states.shape[1])
            np.bitwise_xor.at(states, (shot[inside], sample[inside]), np.uint8(mask))
        period = np.ptp(triggers) / max(len(triggers) - 1, 1) or end * dt
        codes, states = chip.respond(states, early, samples, period, turns)
        read = states[read_shot, (early + np.floor(read_at / dt).astype(int)).clip(min=0)]
        return codes, chip.misread(read)

    def echo(self, burst: Burst) -> Complexes:
        """What comes back of a readout pulse in each of the eight states, once it has arrived."""
        count = len(burst.samples) + round(_RING_DOWN * burst.rate)
        frequency = burst.carrier + np.fft.fftfreq(count, 1 / burst.rate)
        passed = np.zeros((8, count), complex)
        for mask, centre in zip(QUBIT_FLIPS, READOUT_FREQUENCIES, strict=True):
            line = centre + _READOUT_CHI * np.where(np.arange(8) & mask, 1, -1)[:, None]
            passed += 1 / (1 + 2j * (frequency - line) / _READOUT_KAPPA)
        return np.fft.ifft(np.fft.fft(burst.samples, count) * passed)

    def integrate(
        self,
        integrators: Sequence[Windows],
        drives: Sequence[Sequence[Burst]],
        tones: Sequence[Steady] | None,
        readouts: Sequence[Burst],
    ) -> list[Complexes]:
        """What each integrator gives in each of its windows, as a share of full scale.

        With no `tones`, the chip is pumped by its own sources. A tone's phase is 0 at time 0.
        """
        centres = np.array([resonator.frequency for resonator in self.chip.device.resonators])
        nearest = [
            int(abs(np.append(centres, READOUT_FREQUENCIES) - w.frequency).argmin())
            for w in integrators
        ]
        parity = [w for w, line in zip(integrators, nearest, strict=True) if line < 2]
        if not parity:
            raise AcquisitionError("nothing listens near the simulated parity resonators")
        triggers, duration = _records(parity[0])
        if tones is not None:
            self._pump(tones, centres, triggers, duration)
        rate = self.chip.device.digitizer.sample_rate
        read_at = np.unique(np.concatenate([np.empty(0), *(burst.starts for burst in readouts)]))
        codes, states = self.play(triggers, round(duration * rate), drives, read_at)
        found = []
        for windows, line in zip(integrators, nearest, strict=True):
            if line < 2:
                found.append(self._bins(windows, line, triggers, codes))
            else:
                found.append(self._final(windows, readouts, read_at, states))
        return found

    def _flips(self, qubit: int, bursts: Sequence[Burst]) -> Floats:
        """The middle of each pulse that flips the qubit."""
        device = self.chip.device
        bias = self.chip.controls.bias
        frequency = physics.qubit_frequencies(device, bias)[qubit]
        rabi = self._rabi / physics.pi_amplitudes(device, bias)[qubit]
        times = [np.empty(0)]
        for burst in bursts:
            turns = (burst.carrier - frequency) / burst.rate * np.arange(len(burst.samples))
            chance = _excitation(burst.samples * np.exp(2j * np.pi * turns) * rabi / burst.rate)
            chance *= 1 - device.pulses.error
            self.played.flip_chances[qubit] = np.fmax(self.played.flip_chances[qubit], chance)
            hits = burst.starts[self.rng.random(len(burst.starts)) < chance]
            times.append(hits + len(burst.samples) / burst.rate / 2)
        return np.concatenate(times)

    def _pump(
        self, tones: Sequence[Steady], centres: Floats, triggers: Floats, duration: float
    ) -> None:
        """A tone that is late, or ends early, counts only by its share of the time."""
        controls = self.chip.controls
        controls.output[:] = [False, False]
        for tone in tones:
            k = int(abs(centres - tone.frequency).argmin())
            spell = np.searchsorted(tone.starts, triggers + duration / 2).clip(min=1) - 1
            begins = np.maximum(tone.starts[spell], triggers - _RING_UP)
            sounding = (np.minimum(tone.stops[spell], triggers + duration) - begins).clip(min=0)
            if amplitude := tone.amplitude * sounding.mean() / (_RING_UP + duration):
                controls.frequency[k] = tone.frequency
                controls.output[k] = True
                controls.power[k] = _TONE_FULL_SCALE + 20 * math.log10(amplitude)

    def _bins(self, windows: Windows, k: int, triggers: Floats, codes: Codes) -> Complexes:
        rate = self.chip.device.digitizer.sample_rate
        length = len(windows.weights) / windows.rate
        starts = windows.starts - TIME_OF_FLIGHT
        shot, time = _within(triggers, starts, 1 / rate)
        first = np.rint(time * rate).astype(int).clip(0, codes.shape[1] - 1)
        stop = (first + max(round(length * rate), 1)).clip(max=codes.shape[1])
        sums = np.zeros((len(codes), codes.shape[1] + 1, 2), np.int64)
        np.cumsum(codes[:, :, k], axis=1, out=sums[:, 1:])
        means = (sums[shot, stop] - sums[shot, first]).astype(float).view(complex)[:, 0]
        means /= (stop - first) * -self.chip.code_format.low
        # With its tone off, a channel holds only noise, which is alike at any frequency.
        controls = self.chip.controls
        offset = (
            controls.frequency[k] if controls.output[k] else windows.frequency
        ) - windows.carrier
        inside = np.exp(2j * np.pi * offset / windows.rate * np.arange(len(windows.weights)))
        overlap = np.vdot(windows.weights, inside) / len(inside)
        if offset:
            means *= overlap * np.exp(2j * np.pi * offset * starts)
        return means

    def _final(
        self, windows: Windows, bursts: Sequence[Burst], read_at: Floats, states: States
    ) -> Complexes:
        means = self.rng.normal(0, _READOUT_NOISE, (len(windows.starts), 2)).view(complex)[:, 0]
        size = len(windows.weights)
        for burst in bursts:
            echo = self.echo(burst)
            beat = (burst.carrier - windows.carrier) / burst.rate * np.arange(echo.shape[1])
            echo = np.pad(echo * np.exp(2j * np.pi * beat), ((0, 0), (size, size)))
            pulse, time = _within(burst.starts + TIME_OF_FLIGHT, windows.starts, size / burst.rate)
            lags = np.rint(time * burst.rate).astype(int) + size
            state = states[np.searchsorted(read_at, burst.starts[pulse])]
            for lag in np.unique(lags[(pulse >= 0) & (lags < echo.shape[1] - size)]):
                own = (lags == lag) & (pulse >= 0)
                means[own] += (echo[:, lag : lag + size] @ windows.weights.conj())[
                    state[own]
                ] / size
        return means


def _within(origins: Floats, times: Floats, lead: float) -> tuple[NDArray[np.intp], Floats]:
    """For each time, the last origin that is at most `lead` after it, and the time since that."""
    index = np.searchsorted(origins - lead, times, side="right") - 1
    return index, times - origins[index.clip(min=0)]


def _records(windows: Windows) -> tuple[Floats, float]:
    """When, at the chip, each run of adjoining windows begins, and how long the first lasts."""
    starts = windows.starts
    length = len(windows.weights) / windows.rate
    firsts = np.flatnonzero(np.diff(starts, prepend=-np.inf) > length + _RING_UP)
    last = firsts[1] - 1 if len(firsts) > 1 else len(starts) - 1
    return starts[firsts] - TIME_OF_FLIGHT, float(starts[last] + length - starts[0])


@kernel
def _excitation(angles: Complexes) -> float:
    """Of a qubit in its ground state, which each sample turns by a small complex angle."""
    ground = 1 + 0j
    excited = 0j
    for angle in angles:
        size = abs(angle)
        if size > 0:
            cosine = math.cos(size / 2)
            sine = -1j * math.sin(size / 2) * angle / size
            ground, excited = (
                cosine * ground - np.conj(sine) * excited,
                cosine * excited + sine * ground,
            )
    return abs(excited) ** 2
