"""The cables and the fridge between an emulated controller and the simulated chip.

`Wiring` is given only what was read back from the controller's program: pulses (`Burst`), tones
(`Steady`) and integration windows (`Windows`). It never sees the shots that the driver meant to
play, so a driver's mistake in a time, a frequency or an amplitude shows in the signal.
`signals.py` gives the units.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._model.codes import Codes
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity._numeric.jit import kernel
from qcodes_parity.drivers.code_checks import MAX_CLIPPED_FRACTION, clipped_fraction
from qcodes_parity.encoding import QUBIT_FLIPS
from qcodes_parity.errors import AcquisitionError
from qcodes_parity.sim_backend import physics
from qcodes_parity.sim_backend._kernels import States
from qcodes_parity.sim_backend.chip import Chip
from qcodes_parity.sim_backend.controllers.resonator_echo import (
    ResonatorEcho,
    is_for_parity_resonators,
)
from qcodes_parity.sim_backend.controllers.signals import Burst, Steady, Windows
from qcodes_parity.sim_backend.line_tones import TONE_FULL_SCALE
from qcodes_parity.sim_backend.pulses import PulseTable, SentPulses, sampled_pulses

# The numbers of an imagined laboratory. They are plausible, and none has been measured.
# From an output, through the fridge, to the input:
TIME_OF_FLIGHT = 160e-9
# A pulse of this amplitude turns a qubit at its sweet spot by pi. It is a Gaussian of this duration
# unless the device gives its own.
PI_AMPLITUDE = 0.3
PI_DURATION = 40e-9
# On a chip with `readout_resonators`, each qubit has one of its own, measured in transmission.
READOUT_FREQUENCIES = (6.550e9, 6.615e9, 6.687e9)
_READOUT_KAPPA = 4e6
_READOUT_CHI = 2e6
_READOUT_NOISE = 0.002  # on I and on Q of a window's mean

# A readout pulse's echo is followed for this long after its end: 12 times 1 / (pi kappa).
_RING_DOWN = 1e-6
# A parity tone must sound for this long before a record: 6 times 1 / (pi kappa) of the published
# device's narrower resonator.
_RING_UP = 3e-6
# A pulse belongs to a shot if it comes at most this long before the trigger. A choice, somewhat
# longer than the published T1: a longer time would lengthen the simulation of early pulses.
_LONGEST_LEAD = 30e-6
# An arbitrary number that is joined to the seed, so that the wiring and the chip draw apart.
_WIRING_STREAM = 0x31BE


@dataclass
class Played:
    """What one program sent to the chip, for tests to look at.

    Attributes:
        triggers: When each record begins at the chip.
        drives: The pulses on each qubit's line.
        flip_chances: For each qubit, the chance that its best pulse flips it; NaN if it got none.
        is_clipped: Whether enough of the chip's samples clipped to bias an integrator's means.
    """

    triggers: Floats = field(default_factory=lambda: np.empty(0))
    drives: Sequence[Sequence[Burst]] = ((), (), ())
    flip_chances: Floats = field(default_factory=lambda: np.full(3, np.nan))
    is_clipped: bool = False


class Wiring:
    """Three drive lines, and one line through all resonators, on which signals are delayed.

    Attributes:
        played: The last program.
        resonator_echo: What came back of its `line_tones`, if it had any.
    """

    def __init__(self, chip: Chip, seed: int = 0) -> None:
        self.chip = chip
        self.played = Played()
        self.resonator_echo: ResonatorEcho | None = None
        self.rng = np.random.default_rng([seed, _WIRING_STREAM])
        pulses = chip.device.pulses
        duration = pulses.duration or PI_DURATION
        area = duration  # under an envelope of height 1
        if pulses.shape == "gaussian" or pulses.duration is None:  # cut at two standard deviations
            sigma = duration / 4
            area = sigma * math.sqrt(2 * math.pi) * math.erf(math.sqrt(2))
        elif pulses.shape == "cosine":
            area = duration / 2
        self._rabi_per_amplitude = math.pi / (PI_AMPLITUDE * area)  # in radians per second

    def play(
        self,
        triggers: Floats,
        samples: int,
        drives: Sequence[Sequence[Burst]],
        readouts: Floats,
        turns: Floats | None = None,
        line_tones: Sequence[Burst] = (),
        pumped: float | None = None,
    ) -> tuple[Codes, States]:
        """Play one shot for each trigger, with the pulses that lie around it.

        Args:
            triggers: When each record begins, at the chip.
            samples: The length of a record.
            drives: The pulses on each qubit's line.
            readouts: When the qubits are read out.
            turns: A further phase for each record, in turns of 2 pi.
            line_tones: Readout pulses that reach the parity resonators, at each of `readouts`.
            pumped: With `line_tones`, how long the pumps sound from a trigger on; None for ever.

        Returns:
            The records' codes, and the result of each of the `readouts`.
        """
        chip = self.chip
        dt = 1 / chip.device.digitizer.sample_rate
        self.played = Played(triggers, drives)
        origins = triggers + chip.device.pulses.latency
        shortest_gap = np.diff(triggers).min(initial=np.inf) - samples * dt
        lead = min(_LONGEST_LEAD, shortest_gap / 2)

        # Each shot is simulated from `early` samples before its trigger until `end` samples after.
        # Every pulse that is sent counts, so that the start does not depend on which succeed.
        read_shot, read_at = _since_origin(origins, readouts, lead)
        end = max(samples, math.ceil(read_at.max(initial=0) / dt) + 1)
        if line_tones:
            first_tone = round(read_at[0] / dt)
            tone_samples = math.ceil(max(burst.duration for burst in line_tones) / dt)
            end = max(end, first_tone + tone_samples)
        earliest = 0.0
        for burst in itertools.chain(*drives):
            _, middles = _since_origin(origins, burst.starts + burst.duration / 2, lead)
            earliest = min(earliest, middles.min(initial=0))
        early = math.ceil(-earliest / dt - 0.5)

        flips = np.zeros((len(triggers), early + end), np.uint8)
        for qubit, (mask, bursts) in enumerate(zip(QUBIT_FLIPS, drives, strict=True)):
            shot, time = _since_origin(origins, self._flip_times(qubit, bursts), lead)
            sample = early + np.floor(time / dt + 0.5).astype(int)
            inside = (shot >= 0) & (sample >= 0) & (sample < flips.shape[1])
            np.bitwise_xor.at(flips, (shot[inside], sample[inside]), np.uint8(mask))
        period = np.ptp(triggers) / max(len(triggers) - 1, 1) or end * dt
        going_off = None
        if line_tones and pumped is not None:
            going_off = early + max(round((pumped - chip.device.pulses.latency) / dt), 1)
        pulses = None
        if chip.device.has_coupled_qubits or chip.device.has_moving_flux:
            flips[:] = 0  # only the chip knows its photons and its flux at each pulse's moment
            pulses = self._undecided(drives, origins, lead, range(-early, end))
        codes, states = chip.respond(flips, early, samples, period, turns, pulses, going_off)
        self.resonator_echo = None
        if line_tones:
            history = flips[:, : early + first_tone + tone_samples]  # which holds states by now
            self.resonator_echo = ResonatorEcho(
                chip, self.rng, history, line_tones, tone_samples, going_off
            )
        read_sample = (early + np.floor(read_at / dt).astype(int)).clip(min=0)
        return codes, chip.misread(states[read_shot, read_sample])

    def line_tones(self, readouts: Sequence[Burst]) -> list[Burst]:
        """Those of the final readout's pulses that are meant for the parity resonators."""
        own = READOUT_FREQUENCIES
        return [burst for burst in readouts if is_for_parity_resonators(self.chip, burst, own)]

    def echo(self, burst: Burst) -> Complexes:
        """What comes back of a readout pulse, as `(8 states, samples)` from its arrival on.

        Each readout resonator transmits 1 / (1 + 2i (f - line) / kappa) at the frequency f. Its
        line lies chi above its centre if its qubit is excited, and chi below it otherwise.
        """
        count = len(burst.samples) + round(_RING_DOWN * burst.rate)
        frequency = burst.carrier + np.fft.fftfreq(count, 1 / burst.rate)
        transmission = np.zeros((8, count), complex)
        for mask, centre in zip(QUBIT_FLIPS, READOUT_FREQUENCIES, strict=True):
            line = centre + _READOUT_CHI * np.where(np.arange(8) & mask, 1, -1)[:, None]
            transmission += 1 / (1 + 2j * (frequency - line) / _READOUT_KAPPA)
        transmission *= self.chip.device.readout_resonators
        return np.fft.ifft(np.fft.fft(burst.samples, count) * transmission)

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
        all_lines = np.append(centres, READOUT_FREQUENCIES)
        # Lines 0 and 1 are the parity resonators, and the next three the qubits' own. The last two
        # stand for the parity resonators again, in the final readout.
        nearest = [int(abs(all_lines - windows.frequency).argmin()) for windows in integrators]
        read_at = np.unique(np.concatenate([np.empty(0), *(burst.starts for burst in readouts)]))
        for index, windows in enumerate(integrators):
            if len(read_at) and nearest[index] < 2 and windows.starts[0] >= read_at[0]:
                nearest[index] += len(all_lines)
        parity = [windows for windows, line in zip(integrators, nearest, strict=True) if line < 2]
        if not parity:
            raise AcquisitionError("nothing listens near the simulated parity resonators")
        triggers, duration = _records(parity)
        pumped = None
        if tones is not None:
            self._pump(tones, centres, triggers, duration)
            pumped = max((tone.stops[0] - triggers[0] for tone in tones), default=0.0)
        rate = self.chip.device.digitizer.sample_rate
        line_tones = self.line_tones(readouts)
        samples = round(duration * rate)
        codes, states = self.play(triggers, samples, drives, read_at, None, line_tones, pumped)
        clipped = clipped_fraction(self.chip.code_format, codes)
        self.played.is_clipped = bool(clipped.max() > MAX_CLIPPED_FRACTION)
        means = []
        for windows, line in zip(integrators, nearest, strict=True):
            if line < 2:
                means.append(self._parity_means(windows, line, triggers, codes))
            elif line >= len(all_lines) and self.resonator_echo:
                channel = line - len(all_lines)
                means.append(self.resonator_echo.means(channel, windows, read_at + TIME_OF_FLIGHT))
            else:
                means.append(self._readout_means(windows, readouts, read_at, states))
        return means

    def _flip_times(self, qubit: int, bursts: Sequence[Burst]) -> Floats:
        """Draw which of the pulses flip the qubit, and return the middle of each that does."""
        device = self.chip.device
        bias = self.chip.controls.bias
        frequency = physics.qubit_frequencies(device, bias)[qubit]
        rabi = self._rabi_per_amplitude / physics.pi_amplitudes(device, bias)[qubit]
        times = [np.empty(0)]
        for burst in bursts:
            turns = (burst.carrier - frequency) / burst.rate * np.arange(len(burst.samples))
            in_qubit_frame = burst.samples * np.exp(2j * np.pi * turns)
            chance = _excitation(in_qubit_frame * rabi / burst.rate) * (1 - device.pulses.error)
            self.played.flip_chances[qubit] = np.fmax(self.played.flip_chances[qubit], chance)
            successes = burst.starts[self.rng.random(len(burst.starts)) < chance]
            times.append(successes + burst.duration / 2)
        return np.concatenate(times)

    def _undecided(
        self, drives: Sequence[Sequence[Burst]], origins: Floats, lead: float, simulated: range
    ) -> tuple[PulseTable, SentPulses]:
        """The pulses for the chip to judge. `simulated` counts samples from a shot's origin."""
        rate = self.chip.device.digitizer.sample_rate
        waveforms: list[tuple[int, Complexes, float, float]] = []
        events = [np.empty((3, 0), np.int64)]  # each column is a shot, a sample and a waveform
        for qubit, bursts in enumerate(drives):
            for burst in bursts:
                shot, time = _since_origin(origins, burst.starts + burst.duration / 2, lead)
                sample = np.floor(time * rate + 0.5).astype(np.int64) - simulated.start
                inside = (shot >= 0) & (sample >= 0) & (sample < len(simulated))
                events.append(
                    np.array([shot, sample, np.full_like(shot, len(waveforms))])[:, inside]
                )
                angles = burst.samples * self._rabi_per_amplitude / burst.rate
                waveforms.append((qubit, angles, burst.rate, burst.carrier))
        shot, sample, kind = np.hstack(events)
        order = np.lexsort((sample, shot))
        return sampled_pulses(waveforms), SentPulses(shot[order], sample[order], kind[order])

    def _pump(
        self, tones: Sequence[Steady], centres: Floats, triggers: Floats, duration: float
    ) -> None:
        """Set the chip's pumps to the `tones`, each on the resonator that is nearest to it.

        The chip's pumps are steady. So a tone that sounds for only part of a record and of the
        ring-up before it becomes a steady one whose amplitude is smaller by that share.
        """
        controls = self.chip.controls
        controls.output[:] = [False, False]
        for tone in tones:
            k = int(abs(centres - tone.frequency).argmin())
            # For each record, the last of the tone's spells that starts before its middle.
            spell = np.searchsorted(tone.starts, triggers + duration / 2).clip(min=1) - 1
            begins = np.maximum(tone.starts[spell], triggers - _RING_UP)
            ends = np.minimum(tone.stops[spell], triggers + duration)
            amplitude = tone.amplitude * (ends - begins).clip(min=0).mean() / (_RING_UP + duration)
            if amplitude:
                controls.frequency[k] = tone.frequency
                controls.output[k] = True
                controls.power[k] = TONE_FULL_SCALE + 20 * math.log10(amplitude)

    def _parity_means(self, windows: Windows, k: int, triggers: Floats, codes: Codes) -> Complexes:
        """What an integrator of parity channel `k` gives in each window, from the records."""
        rate = self.chip.device.digitizer.sample_rate
        length = len(windows.weights) / windows.rate
        starts = windows.starts - TIME_OF_FLIGHT
        shot, time = _since_origin(triggers, starts, 1 / rate)
        first = np.rint(time * rate).astype(int).clip(0, codes.shape[1] - 1)
        stop = (first + max(round(length * rate), 1)).clip(max=codes.shape[1])
        running = np.zeros((len(codes), codes.shape[1] + 1, 2), np.int64)
        np.cumsum(codes[:, :, k], axis=1, out=running[:, 1:])
        means = (running[shot, stop] - running[shot, first]).astype(float).view(complex)[:, 0]
        full_scale = -self.chip.code_format.low
        means /= (stop - first) * full_scale

        # The codes are in the frame of the tone, and the integrator works in that of its carrier.
        # With its tone off, a channel holds only noise, which is alike at any frequency.
        controls = self.chip.controls
        frequency = controls.frequency[k] if controls.output[k] else windows.frequency
        offset = frequency - windows.carrier
        if offset:
            tone = np.exp(2j * np.pi * offset / windows.rate * np.arange(len(windows.weights)))
            overlap = np.vdot(windows.weights, tone) / len(tone)
            means *= overlap * np.exp(2j * np.pi * offset * starts)
        return means

    def _readout_means(
        self, windows: Windows, bursts: Sequence[Burst], read_at: Floats, states: States
    ) -> Complexes:
        """What an integrator of the final readout gives: noise, plus any echo in its window.

        `states` holds the qubits' state at each of the sorted times `read_at`.
        """
        means = self.rng.normal(0, _READOUT_NOISE, (len(windows.starts), 2)).view(complex)[:, 0]
        size = len(windows.weights)
        for burst in bursts:
            echo = self.echo(burst)
            beat = (burst.carrier - windows.carrier) / burst.rate * np.arange(echo.shape[1])
            echo = np.pad(echo * np.exp(2j * np.pi * beat), ((0, 0), (size, size)))
            arrivals = burst.starts + TIME_OF_FLIGHT
            pulse, time = _since_origin(arrivals, windows.starts, size / burst.rate)
            # Where each window starts in the padded echo. Windows that agree share one product.
            lags = np.rint(time * burst.rate).astype(int) + size
            state = states[np.searchsorted(read_at, burst.starts[pulse])]
            for lag in np.unique(lags[(pulse >= 0) & (lags < echo.shape[1] - size)]):
                has_lag = (lags == lag) & (pulse >= 0)
                sums_by_state = echo[:, lag : lag + size] @ windows.weights.conj()
                means[has_lag] += sums_by_state[state[has_lag]] / size
        return means


def _since_origin(origins: Floats, times: Floats, lead: float) -> tuple[NDArray[np.intp], Floats]:
    """For each time, the index of the origin that it belongs to, and the time since that origin.

    That is the last origin that comes at most `lead` after it. The index is -1 if there is none.
    """
    index = np.searchsorted(origins - lead, times, side="right") - 1
    return index, times - origins[index.clip(min=0)]


def _records(integrators: Sequence[Windows]) -> tuple[Floats, float]:
    """When each record begins at the chip, and how long the first lasts.

    A record is a run of windows with no gap longer than `_RING_UP` between them. Several
    integrators may take turns in it.
    """
    starts = np.unique(np.concatenate([windows.starts for windows in integrators]))
    length = len(integrators[0].weights) / integrators[0].rate
    firsts = np.flatnonzero(np.diff(starts, prepend=-np.inf) > length + _RING_UP)
    last = firsts[1] - 1 if len(firsts) > 1 else len(starts) - 1
    return starts[firsts] - TIME_OF_FLIGHT, float(starts[last] + length - starts[0])


@kernel
def _excitation(angles: Complexes) -> float:
    """The chance that a pulse excites a qubit from its ground state.

    Each sample turns the qubit by the size of its complex angle, about the axis in the equatorial
    plane that the angle's phase gives.
    """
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
