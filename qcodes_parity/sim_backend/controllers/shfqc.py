"""LabOne Q in emulation, with what it compiled played on a simulated chip."""

import re
from typing import Any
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
_RATE = 2e9
_INTEGRATORS = 16


class EmulatedShfqc(ShfqcController):
    """`ShfqcController`, with a session that connects to nothing. `chip` may be a name."""

    def __init__(self, name: str, *, chip: SimulatedChip | str, **kwargs: Any) -> None:
        super().__init__(name, **{"serial": "dev12000", **kwargs, "host": "emulated"})
        own = resolve(chip, SimulatedChip)
        self.wiring = Wiring(own.model, own.metadata["seed"])

    def _connect(self, setup: Any) -> Any:
        session = self._laboneq.Session(setup, configure_logging=False)
        session.connect(do_emulation=True)
        run, emulator = session.run, extra("laboneq.controller.devices.zi_emulator", "shfqc-sim")
        last: list[_Program] = []

        def run_on_chip(compiled: Any) -> Any:
            if not last or last[0].compiled is not compiled:
                last[:] = [_Program(compiled)]
            results = last[0].play(self.wiring)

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
    """One round of the compiled sequences, read with the engine of LabOne Q's `OutputSimulator`."""

    def __init__(self, compiled: Any) -> None:
        self.compiled = compiled
        scheduled = compiled.scheduled_experiment
        self._made = scheduled.artifacts
        self._count = scheduled.rt_loop_properties.shots
        self._period = round(scheduled.total_execution_time / self._count * _RATE)
        parser = extra("laboneq.simulator.seqc_parser", "shfqc-sim")
        self._lead = round(self._made.initializations[0].config.lead_delay * _RATE)
        self._runs = parser.simulate(compiled, max_time=(self._lead + self._period) / _RATE)
        self._drives: list[list[Burst]] = [[], [], []]
        self._tones: list[Steady] = []
        self._offsets: list[tuple[float, bool]] = []
        for core in self._made.realtime_execution_init:
            if core.device_id.endswith("_sg"):
                self._read_generator(core)
            else:
                self._read_analyser(core)

    def play(self, wiring: Wiring) -> dict[int, Complexes]:
        """Each integrator's result for every start of the analyser, whether it listened or not."""
        integrators = [windows for windows, _ in self._listening.values()]
        found = wiring.integrate(integrators, self._drives, self._tones, self._readouts)
        results = {}
        for (unit, (windows, rows)), means in zip(self._listening.items(), found, strict=True):
            means = means.reshape(self._count, -1) * self._restarts(windows, wiring)[:, None]
            results[unit] = np.zeros((self._count, self._starts), complex)
            results[unit][:, rows] = means * len(windows.weights)
        return {unit: table.ravel() for unit, table in results.items()}

    def _restarts(self, windows: Windows, wiring: Wiring) -> Complexes:
        """A tone's oscillator is reset in each round, or else has any phase at all."""
        for offset, is_reset in self._offsets:
            if abs(windows.frequency - windows.carrier - offset) < 1e6:
                turns = -offset * self._period / _RATE * np.arange(self._count)
                return np.exp(2j * np.pi * (turns if is_reset else 0 * turns + wiring.rng.random()))
        return np.ones(self._count, complex)

    def _each(self, samples: Any) -> Floats:
        return np.add.outer(self._period * np.arange(self._count), samples).ravel() / _RATE

    def _events(self, core: Any, *kinds: str) -> list[Any]:
        end = self._lead + self._period
        events = self._runs[core.program_ref].events
        return [e for e in events if e.operation.name in kinds and e.start_samples < end]

    def _wave(self, core: Any, indices: list[int]) -> Complexes:
        waves = self._runs[core.program_ref].waves
        return np.asarray(waves[indices[0]]) + 1j * np.asarray(waves[indices[1]])

    def _ports(self, core: Any) -> Any:
        return next(d for d in self._made.initializations if d.device_uid == core.device_id)

    def _read_generator(self, core: Any) -> None:
        channel = core.awg_index
        output = next(port for port in self._ports(core).outputs if port.channel == channel)
        offset = next(o.frequency for o in self._made.oscillator_params if o.channel == channel)
        carrier = output.lo_frequency + offset
        gain = output.enable * 10 ** (output.range / 20)
        pulses: dict[bytes, list[int]] = {}
        spells: list[list[int]] = []
        level = 0.0
        for event in self._events(core, "PLAY_WAVE", "PLAY_HOLD"):
            start = event.start_samples
            stop = event.start_samples + event.length_samples
            if start == stop:
                continue
            if event.operation.name == "PLAY_WAVE":
                wave = self._wave(core, event.args[0]) * gain * (event.args[1].abs_amplitude or 1)
                level = abs(wave[0])
                for first, samples in _runs_of(wave):
                    pulses.setdefault(samples.tobytes(), []).append(start + first)
            if spells and spells[-1][1] == start:
                spells[-1][1] = stop
            else:
                spells.append([start, stop])
        if channel in DRIVE_CHANNELS:
            self._drives[DRIVE_CHANNELS.index(channel)] = [
                Burst(np.frombuffer(wave, complex), _RATE, carrier, self._each(starts))
                for wave, starts in pulses.items()
            ]
        elif channel in TONE_CHANNELS:
            text = next(s["text"] for s in self._made.src if s["filename"] == core.program_ref)
            is_reset = re.search(
                r"repeat[\s\S]*resetOscPhase" if self._count > 1 else "resetOscPhase", text
            )
            if spells:
                starts, stops = np.transpose(spells)
                self._tones.append(Steady(level, carrier, self._each(starts), self._each(stops)))
                self._offsets.append((offset, bool(is_reset)))

    def _read_analyser(self, core: Any) -> None:
        ports = self._ports(core)
        events = self._events(core, "START_QA")
        times = np.array([event.start_samples for event in events])
        masks = np.array([event.args[1] for event in events])
        self._starts = len(events)
        port = ports.inputs[0]
        delay = round((port.port_delay or 0) * _RATE + port.scheduler_port_delay * _RATE)
        self._listening: dict[int, tuple[Windows, np.ndarray]] = {}
        for kernel in self._made.integration_weights[core.program_ref]:
            weights = np.asarray(self._made.waves[f"{kernel.id}.wave"].samples, complex)
            for unit in kernel.integration_units:
                rows = np.flatnonzero(masks >> unit & 1)
                starts = self._each(times[rows] + delay)
                self._listening[unit] = (Windows(starts, weights, _RATE, port.lo_frequency), rows)
        played: list[tuple[int, Complexes]] = []
        for event in events:
            if event.args[0]:
                wave = np.sum([self._wave(core, indices) for indices in event.args[4]], axis=0)
                if played and played[-1][0] + len(played[-1][1]) == event.start_samples:
                    played[-1] = (played[-1][0], np.concatenate([played[-1][1], wave]))
                else:
                    played.append((event.start_samples, wave))
        alike: dict[bytes, list[int]] = {}
        for start, wave in played:
            alike.setdefault((wave * 10 ** (ports.outputs[0].range / 20)).tobytes(), []).append(
                start
            )
        self._readouts = [
            Burst(
                np.frombuffer(wave, complex), _RATE, ports.outputs[0].lo_frequency, self._each(at)
            )
            for wave, at in alike.items()
        ]


def _runs_of(wave: Complexes) -> list[tuple[int, Complexes]]:
    """The stretches that are not silent, each with its first sample."""
    edges = np.flatnonzero(np.diff(wave != 0, prepend=False, append=False))
    return [(int(first), wave[first:stop]) for first, stop in edges.reshape(-1, 2)]
