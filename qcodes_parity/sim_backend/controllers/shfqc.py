"""LabOne Q in emulation, with what it compiled played on a simulated chip."""

import re
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity._util.importing import extra
from qcodes_parity.drivers.binding import resolve
from qcodes_parity.drivers.sequencers.shfqc import ShfqcController
from qcodes_parity.sim_backend.controllers.wiring import Burst, Steady, Windows, Wiring
from qcodes_parity.sim_backend.instruments import SimulatedChip

# Where the cables go: the generator of each qubit, and those that join the analyser's line.
DRIVE_CHANNELS = (0, 1, 2)
TONE_CHANNELS = (4, 5)
# An SHFQC's samples per second, and the integration units of its analyser.
_RATE = 2e9
_INTEGRATORS = 16
# An integrator within this many Hz of a tone is taken to listen to it. The two tones of the presets
# are some 90 MHz apart.
_SAME_TONE = 1e6


class _ToneOscillator(NamedTuple):
    """A tone's digital oscillator: its frequency in Hz, and whether each round resets its phase."""

    frequency: float
    is_reset: bool


class EmulatedShfqc(ShfqcController):
    """`ShfqcController`, with a session that connects to nothing. `chip` may be a name."""

    def __init__(self, name: str, *, chip: SimulatedChip | str, **kwargs: Any) -> None:
        super().__init__(name, **{"serial": "dev12000", **kwargs, "host": "emulated"})
        chip = resolve(chip, SimulatedChip)
        self.wiring = Wiring(chip.model, chip.metadata["seed"])

    def _connect(self, setup: Any) -> Any:
        session = self._laboneq.Session(setup, configure_logging=False)
        session.connect(do_emulation=True)
        run = session.run
        emulator = extra("laboneq.controller.devices.zi_emulator", "shfqc-sim")
        program: _Program | None = None

        def run_on_chip(compiled: Any) -> Any:
            nonlocal program
            if program is None or program.compiled is not compiled:
                program = _Program(compiled)
            results = program.play(self.wiring)

            def push(device: Any, channel: int, length: int, averages: int, job: int = 0) -> None:
                node = f"qachannels/{channel}/readout/result"
                device._set_val(f"{node}/acquired", length * averages)
                for unit in range(_INTEGRATORS):
                    data = results.get(unit, np.zeros(length, complex))
                    properties = device._make_measurement_properties(job)
                    device._set_val(f"{node}/data/{unit}/wave", (data, properties))

            # LabOne Q fetches these nodes, and sorts them as it would an instrument's.
            with mock.patch.object(emulator.DevEmuSHFQABase, "_push_readout_result", push):
                return run(compiled)

        session.run = run_on_chip
        return session


class _Program:
    """A compiled experiment, read back with the engine of LabOne Q's `OutputSimulator`.

    Only one round of its averaging loop is read, and the others are taken to repeat it. Times are
    in samples. A `core` is the processor of one signal generator, or of the analyser.
    """

    def __init__(self, compiled: Any) -> None:
        self.compiled = compiled
        scheduled = compiled.scheduled_experiment
        self._artifacts = scheduled.artifacts
        self._rounds = scheduled.rt_loop_properties.shots
        self._period = round(scheduled.total_execution_time / self._rounds * _RATE)
        parser = extra("laboneq.simulator.seqc_parser", "shfqc-sim")
        self._lead = round(self._artifacts.initializations[0].config.lead_delay * _RATE)
        self._simulations = parser.simulate(compiled, max_time=(self._lead + self._period) / _RATE)
        self._drives: list[list[Burst]] = [[], [], []]
        self._tones: list[Steady] = []
        self._oscillators: list[_ToneOscillator] = []
        for core in self._artifacts.realtime_execution_init:
            if core.device_id.endswith("_sg"):
                self._read_generator(core)
            else:
                self._read_analyser(core)

    def play(self, wiring: Wiring) -> dict[int, Complexes]:
        """Each integrator's result for every start of the analyser, whether it listened or not."""
        integrators = [windows for windows, _ in self._listening.values()]
        all_means = wiring.integrate(integrators, self._drives, self._tones, self._readouts)
        results = {}
        for (unit, (windows, rows)), means in zip(self._listening.items(), all_means, strict=True):
            means = means.reshape(self._rounds, -1) * self._tone_phases(windows, wiring)[:, None]
            results[unit] = np.zeros((self._rounds, self._analyser_starts), complex)
            results[unit][:, rows] = means * len(windows.weights)
        return {unit: table.ravel() for unit, table in results.items()}

    def _tone_phases(self, windows: Windows, wiring: Wiring) -> Complexes:
        """For each round, the tone's phase factor against one that has run on since time 0.

        An oscillator that is reset starts each round at phase 0. Any other has a random phase.
        """
        for oscillator in self._oscillators:
            if abs(windows.frequency - windows.carrier - oscillator.frequency) < _SAME_TONE:
                if oscillator.is_reset:
                    turns = -oscillator.frequency * self._period / _RATE * np.arange(self._rounds)
                else:
                    turns = np.full(self._rounds, wiring.rng.random())
                return np.exp(2j * np.pi * turns)
        return np.ones(self._rounds, complex)

    def _in_every_round(self, samples: Any) -> Floats:
        """The `samples` of the first round, repeated in every round and converted to seconds."""
        return np.add.outer(self._period * np.arange(self._rounds), samples).ravel() / _RATE

    def _events(self, core: Any, *kinds: str) -> list[Any]:
        end = self._lead + self._period
        events = self._simulations[core.program_ref].events
        return [e for e in events if e.operation.name in kinds and e.start_samples < end]

    def _wave(self, core: Any, indices: list[int]) -> Complexes:
        waves = self._simulations[core.program_ref].waves
        return np.asarray(waves[indices[0]]) + 1j * np.asarray(waves[indices[1]])

    def _ports(self, core: Any) -> Any:
        return next(d for d in self._artifacts.initializations if d.device_uid == core.device_id)

    def _read_generator(self, core: Any) -> None:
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
        for event in self._events(core, "PLAY_WAVE", "PLAY_HOLD"):
            start = event.start_samples
            stop = event.start_samples + event.length_samples
            if start == stop:
                continue
            if event.operation.name == "PLAY_WAVE":
                indices, table_entry = event.args[:2]
                wave = self._wave(core, indices) * gain * (table_entry.abs_amplitude or 1)
                level = abs(wave[0])
                for first, samples in _sounding_stretches(wave):
                    pulses.setdefault(samples.tobytes(), []).append(start + first)
            if spells and spells[-1][1] == start:
                spells[-1][1] = stop
            else:
                spells.append([start, stop])
        if channel in DRIVE_CHANNELS:
            self._drives[DRIVE_CHANNELS.index(channel)] = [
                Burst(np.frombuffer(wave, complex), _RATE, carrier, self._in_every_round(starts))
                for wave, starts in pulses.items()
            ]
        elif channel in TONE_CHANNELS and spells:
            starts, stops = (self._in_every_round(edges) for edges in np.transpose(spells))
            self._tones.append(Steady(level, carrier, starts, stops))
            self._oscillators.append(_ToneOscillator(offset, self._resets_phase(core)))

    def _resets_phase(self, core: Any) -> bool:
        """Whether a generator's SeqC source resets its oscillator inside the loop of rounds."""
        source = next(s["text"] for s in self._artifacts.src if s["filename"] == core.program_ref)
        pattern = r"repeat[\s\S]*resetOscPhase" if self._rounds > 1 else "resetOscPhase"
        return bool(re.search(pattern, source))

    def _read_analyser(self, core: Any) -> None:
        """Note the analyser's integration windows and its readout pulses."""
        events = self._events(core, "START_QA")
        self._analyser_starts = len(events)
        self._listening = self._integration_windows(core, events)
        self._readouts = self._readout_pulses(core, events)

    def _integration_windows(
        self, core: Any, events: list[Any]
    ) -> dict[int, tuple[Windows, np.ndarray]]:
        """For each integration unit, its windows and the indices of the `events` that start it."""
        times = np.array([event.start_samples for event in events])
        unit_masks = np.array([event.args[1] for event in events])
        port = self._ports(core).inputs[0]
        delay = round((port.port_delay or 0) * _RATE + port.scheduler_port_delay * _RATE)
        listening = {}
        for kernel in self._artifacts.integration_weights[core.program_ref]:
            weights = np.asarray(self._artifacts.waves[f"{kernel.id}.wave"].samples, complex)
            for unit in kernel.integration_units:
                rows = np.flatnonzero(unit_masks >> unit & 1)
                starts = self._in_every_round(times[rows] + delay)
                listening[unit] = (Windows(starts, weights, _RATE, port.lo_frequency), rows)
        return listening

    def _readout_pulses(self, core: Any, events: list[Any]) -> list[Burst]:
        """What the analyser plays. Waveforms that follow each other at once make one pulse."""
        pulses: dict[int, Complexes] = {}  # by their first samples
        start = stop = None
        for event in events:
            generator_mask = event.args[0]
            if not generator_mask:
                continue
            wave = np.sum([self._wave(core, indices) for indices in event.args[4]], axis=0)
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
                _RATE,
                outputs[0].lo_frequency,
                self._in_every_round(starts),
            )
            for shape, starts in starts_by_shape.items()
        ]


def _sounding_stretches(wave: Complexes) -> list[tuple[int, Complexes]]:
    """The stretches of a waveform that are not zero, each with the index of its first sample."""
    edges = np.flatnonzero(np.diff(wave != 0, prepend=False, append=False))
    return [(int(first), wave[first:stop]) for first, stop in edges.reshape(-1, 2)]
