"""Reading the pulses, tones and integration windows back from what an SHFQC's cores play."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.sim_backend.controllers.signals import Burst, Steady, Windows
from qcodes_parity.sim_backend.controllers.wiring import Wiring

RATE = 2e9  # an SHFQC's samples per second
# An integrator within this many Hz of a tone is taken to listen to it. The two tones of the presets
# are some 90 MHz apart.
_SAME_TONE = 1e6
# Results are sums of volts rms. The full scale of the chip's codes is that of a range of 0 dBm.
_VOLTS_AT_0_DBM = 0.05**0.5
# In samples, from the SHFQA's manual: the least time between triggers, and after an integration.
_SHORTEST_TRIGGER_PERIOD = 880
_SHORTEST_HOLD_OFF = 40


class _ToneOscillator(NamedTuple):
    """A tone's digital oscillator: its frequency in Hz, and whether each round resets its phase."""

    frequency: float
    is_reset: bool


class Program:
    """One experiment, as the engine of LabOne Q's `OutputSimulator` has run each core.

    Only one round of its averaging loop is read, and the others are taken to repeat it. Times are
    in samples. A `core` is the processor of one signal generator, or of the analyser.

    Args:
        artifacts: The compiler's output, from which the ports' and oscillators' settings are taken.
        rounds: How often the loop goes round.
        period: The length of one round.
        lead: The time before the first round.
        drive_channels: The generator that is cabled to each qubit.
        tone_channels: The generators that are cabled to the parity resonators.

    Attributes:
        input_range: The analyser's, in dBm.
        is_too_fast: Whether any of the analyser's triggers comes sooner than the manual allows.
    """

    def __init__(
        self,
        artifacts: Any,
        rounds: int,
        period: int,
        lead: int,
        drive_channels: Sequence[int],
        tone_channels: Sequence[int],
    ) -> None:
        self.input_range = 0.0
        self.is_too_fast = False
        self._artifacts = artifacts
        self._rounds = rounds
        self._period = period
        self._lead = lead
        self._drive_channels = drive_channels
        self._tone_channels = tone_channels
        self._drives: list[list[Burst]] = [[], [], []]
        self._tones: list[Steady] = []
        self._oscillators: list[_ToneOscillator] = []

    def play(self, wiring: Wiring) -> tuple[dict[int, Complexes], float]:
        """Play the experiment on the chip.

        Returns:
            Each integrator's result for every start of the analyser, whether it listened or not;
            and the greatest of the means, as a share of the chip's full scale.
        """
        integrators = [windows for windows, _ in self._listening.values()]
        all_means = wiring.integrate(integrators, self._drives, self._tones, self._readouts)
        results = {}
        for (unit, (windows, rows)), means in zip(self._listening.items(), all_means, strict=True):
            means = means.reshape(self._rounds, -1) * self._tone_phases(windows, wiring)[:, None]
            results[unit] = np.zeros((self._rounds, self._analyser_starts), complex)
            results[unit][:, rows] = means * len(windows.weights) * _VOLTS_AT_0_DBM
        peak = max(float(abs(means).max(initial=0)) for means in all_means)
        return {unit: table.ravel() for unit, table in results.items()}, peak

    def _tone_phases(self, windows: Windows, wiring: Wiring) -> Complexes:
        """For each round, the tone's phase factor against one that has run on since time 0.

        An oscillator that is reset starts each round at phase 0. Any other has a random phase.
        """
        for oscillator in self._oscillators:
            if abs(windows.frequency - windows.carrier - oscillator.frequency) < _SAME_TONE:
                if oscillator.is_reset:
                    turns = -oscillator.frequency * self._period / RATE * np.arange(self._rounds)
                else:
                    turns = np.full(self._rounds, wiring.rng.random())
                return np.exp(2j * np.pi * turns)
        return np.ones(self._rounds, complex)

    def _in_every_round(self, samples: Any) -> Floats:
        """The `samples` of the first round, repeated in every round and converted to seconds."""
        return np.add.outer(self._period * np.arange(self._rounds), samples).ravel() / RATE

    def _events(self, simulation: Any, *kinds: str) -> list[Any]:
        end = self._lead + self._period
        return [e for e in simulation.events if e.operation.name in kinds and e.start_samples < end]

    def _ports(self, core: Any) -> Any:
        return next(d for d in self._artifacts.initializations if d.device_uid == core.device_id)

    def read_generator(self, core: Any, simulation: Any, source: str) -> None:
        """Note a generator's pi pulses or its parity tone, according to where it is cabled."""
        channel = core.awg_index
        output = next(port for port in self._ports(core).outputs if port.channel == channel)
        offset = next(
            o.frequency for o in self._artifacts.oscillator_params if o.channel == channel
        )
        carrier = output.lo_frequency + offset
        gain = output.enable * 10 ** (output.range / 20)
        pulses: dict[bytes, list[int]] = {}
        spells: list[list[int]] = []  # the start and stop of each unbroken stretch of playing
        level = 0.0
        for event in self._events(simulation, "PLAY_WAVE", "PLAY_HOLD"):
            start = event.start_samples
            stop = event.start_samples + event.length_samples
            if start == stop:
                continue
            if event.operation.name == "PLAY_WAVE":
                indices, table_entry = event.args[:2]
                amplitude = 1 if table_entry.abs_amplitude is None else table_entry.abs_amplitude
                wave = _wave(simulation, indices) * gain * amplitude
                level = abs(wave[0])
                for first, samples in _sounding_stretches(wave):
                    pulses.setdefault(samples.tobytes(), []).append(start + first)
            if spells and spells[-1][1] == start:
                spells[-1][1] = stop
            else:
                spells.append([start, stop])
        if channel in self._drive_channels:
            self._drives[self._drive_channels.index(channel)] = [
                Burst(np.frombuffer(wave, complex), RATE, carrier, self._in_every_round(starts))
                for wave, starts in pulses.items()
            ]
        elif channel in self._tone_channels and spells:
            starts, stops = (self._in_every_round(edges) for edges in np.transpose(spells))
            self._tones.append(Steady(level, carrier, starts, stops))
            self._oscillators.append(_ToneOscillator(offset, self._resets_phase(source)))

    def _resets_phase(self, source: str) -> bool:
        """Whether a generator's SeqC source resets its oscillator inside the loop of rounds."""
        pattern = r"repeat[\s\S]*resetOscPhase" if self._rounds > 1 else "resetOscPhase"
        return bool(re.search(pattern, source))

    def read_analyser(self, core: Any, simulation: Any, weights_from: Any) -> None:
        """Note the analyser's integration windows and its readout pulses.

        Its weights are those in the artifacts `weights_from`.
        """
        events = self._events(simulation, "START_QA")
        self._analyser_starts = len(events)
        self._listening = self._integration_windows(core, events, weights_from)
        self._readouts = self._readout_pulses(core, simulation, events)

    def _integration_windows(
        self, core: Any, events: list[Any], weights_from: Any
    ) -> dict[int, tuple[Windows, np.ndarray]]:
        """For each integration unit, its windows and the indices of the `events` that start it."""
        times = np.array([event.start_samples for event in events])
        unit_masks = np.array([event.args[1] for event in events])
        port = self._ports(core).inputs[0]
        delay = round((port.port_delay or 0) * RATE + port.scheduler_port_delay * RATE)
        self.input_range = port.range
        shortest_period = np.diff(times).min(initial=self._period)
        listening = {}
        for kernel in weights_from.integration_weights[core.program_ref]:
            weights = np.asarray(weights_from.waves[f"{kernel.id}.wave"].samples, complex)
            needed = max(_SHORTEST_TRIGGER_PERIOD, len(weights) + _SHORTEST_HOLD_OFF)
            self.is_too_fast |= bool(shortest_period < needed)
            ((first, window),) = _sounding_stretches(weights)
            for unit in kernel.integration_units:
                rows = np.flatnonzero(unit_masks >> unit & 1)
                starts = self._in_every_round(times[rows] + delay + first)
                listening[unit] = (Windows(starts, window, RATE, port.lo_frequency), rows)
        return listening

    def _readout_pulses(self, core: Any, simulation: Any, events: list[Any]) -> list[Burst]:
        """What the analyser plays. Waveforms that follow each other at once make one pulse."""
        pulses: dict[int, Complexes] = {}  # by their first samples
        start = stop = None
        for event in events:
            generator_mask = event.args[0]
            if not generator_mask:
                continue
            wave = np.sum([_wave(simulation, indices) for indices in event.args[4]], axis=0)
            if start is not None and event.start_samples == stop:
                pulses[start] = np.concatenate([pulses[start], wave])
            else:
                start = event.start_samples
                pulses[start] = wave
            stop = event.start_samples + len(wave)
        outputs = self._ports(core).outputs
        starts_by_shape: dict[bytes, list[int]] = {}
        for start, wave in pulses.items():
            shape = (wave * 10 ** (outputs[0].range / 20)).tobytes()
            starts_by_shape.setdefault(shape, []).append(start)
        return [
            Burst(
                np.frombuffer(shape, complex),
                RATE,
                outputs[0].lo_frequency,
                self._in_every_round(starts),
            )
            for shape, starts in starts_by_shape.items()
        ]


def _wave(simulation: Any, indices: list[int]) -> Complexes:
    waves = simulation.waves
    return np.asarray(waves[indices[0]]) + 1j * np.asarray(waves[indices[1]])


def _sounding_stretches(wave: Complexes) -> list[tuple[int, Complexes]]:
    """The stretches of a waveform that are not zero, each with the index of its first sample."""
    edges = np.flatnonzero(np.diff(wave != 0, prepend=False, append=False))
    return [(int(first), wave[first:stop]) for first, stop in edges.reshape(-1, 2)]
