"""A Qblox cluster as sequencer, digitizer and pumps, through `qblox-instruments`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from qcodes.instrument import Instrument, InstrumentBaseKWArgs

from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._util.config import parse_settings
from qcodes_parity._util.overridable import overridable
from qcodes_parity._util.validation import whole
from qcodes_parity.drivers.binding import resolve
from qcodes_parity.drivers.sequencers.binning import BinningController, Job
from qcodes_parity.drivers.sequencers.lines import (
    LimitError,
    Line,
    LinesWithTones,
    on_grid,
    require_headroom,
)
from qcodes_parity.drivers.sequencers.qblox_cluster import (
    Port,
    ReadoutPort,
    Task,
    module_of,
    run_tasks,
)
from qcodes_parity.drivers.sequencers.schedule import Clock, Schedule
from qcodes_parity.feedback import Controller, FeedbackData, q1asm, qblox_threshold
from qcodes_parity.feedback.controllers import code_space
from qcodes_parity.feedback.export_q1asm import pulse_lag
from qcodes_parity.feedback.qblox_threshold import QbloxThreshold, Timing

if TYPE_CHECKING:
    from qcodes_parity._model.calibration import CalibrationData

SHORTEST_BIN = 300
_LONGEST_BIN = (1 << 24) - 4
_INSTRUCTIONS = 12_288  # of a QRM; a QCM has more
_WAVEFORM_SAMPLES = 16_384


class QbloxController(BinningController[LinesWithTones]):
    """A Qblox cluster in the roles of `sequencer` and `digitizer`, and of both pumps.

    It uses only the sequencers that its ports name, and sets nothing until shots are played. Any
    number may be a QCoDeS parameter, or the name of one. docs/controllers.md lists the keys.

    Args:
        name: The instrument's name.
        cluster: Your `qblox_instruments.Cluster`, or its name.
        qubit1: Its pi pulse, and a `port` of `slot`, `sequencer` and `output`; `qubit2` and
            `qubit3` likewise.
        tone12: The parity tone, on a sequencer of a QRM or QRM-RF; `tone23` likewise.
        readout: The final readout, with a `port` of `slot` and three `sequencers`.
        bin: One sample of a record; 300 ns or more, in steps of 4 ns.
        acquisition_delay: From an output to the input, through the fridge.
        tone_lead: For how long the parity tones sound before each record.
        max_bins: How many one module can store.
        reset_time: The wait between shots.

    Raises:
        ValueError: If a key is unknown, or the cluster cannot do what is asked.
    """

    _clock = Clock(1e9, 4)
    _reach = 500e6

    def __init__(
        self,
        name: str,
        *,
        cluster: Instrument | str,
        qubit1: Mapping[str, Any],
        qubit2: Mapping[str, Any],
        qubit3: Mapping[str, Any],
        tone12: Mapping[str, Any],
        tone23: Mapping[str, Any],
        readout: Mapping[str, Any] | None = None,
        bin: Any = "300 ns",
        acquisition_delay: Any = 0.0,
        tone_lead: Any = "10 us",
        max_bins: int = 3_000_000,
        reset_time: float | str = 250e-6,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        given = {"qubit1": qubit1, "qubit2": qubit2, "qubit3": qubit3, "readout": readout}
        given |= {"tone12": tone12, "tone23": tone23, "tone_lead": tone_lead, "bin": bin}
        given["acquisition_delay"] = acquisition_delay
        super().__init__(name, LinesWithTones, given, reset_time, **kwargs)
        self._cluster = cluster
        self._max_bins = whole("max_bins", max_bins)
        self._add_tones()

    def _full_scale_volts(self) -> float:
        # Nominal, since gains and attenuators are the laboratory's.
        return qblox_threshold.INPUT_VOLTS

    def _most_bins(self, lines: LinesWithTones) -> int:
        return (self._max_bins - 3) // 2

    def _room(self, lines: LinesWithTones, schedule: Schedule, bins: int) -> int:
        period = schedule.period * len(schedule.pulses)
        for q in range(3):
            events = [q1asm.pulse(start) for start in schedule.starts(q)]
            if q1asm.periodic_program(events, period, 1, 0).count("\n") >= _INSTRUCTIONS:
                return 0
        return self._max_bins // ((2 * bins + 3) * len(schedule.pulses))

    def _check(self, lines: LinesWithTones) -> None:
        super()._check(lines)
        rate = self._clock.rate
        step = self._clock.step
        if not SHORTEST_BIN <= round(lines.bin * rate) <= _LONGEST_BIN:
            raise LimitError(
                f"a bin of {lines.bin * 1e9:g} ns is beyond the limits of {SHORTEST_BIN} ns and "
                f"{_LONGEST_BIN / 1e6:.1f} ms; the cluster cannot store shorter ones back to back"
            )
        on_grid("the acquisition's delay", lines.acquisition_delay, rate, step)
        on_grid("the tones' lead", lines.tone_lead, rate, step)
        if lines.readout:
            on_grid("the readout's duration", lines.readout.duration, rate, step)
        for q, drive in enumerate(lines.drives, 1):
            if not q1asm.LEAST_WAIT <= len(drive.shape(rate)) <= _WAVEFORM_SAMPLES // 2:
                raise LimitError(
                    f"the pulse of qubit {q} is beyond the limits of {q1asm.LEAST_WAIT} and "
                    f"{_WAVEFORM_SAMPLES // 2} ns"
                )
        users: dict[tuple[int, int], str] = {}
        oscillators: dict[tuple[int, int], float] = {}
        for what, (port, line) in _ports(lines).items():
            if (other := users.setdefault((port.slot, port.sequencer), what)) != what:
                raise LimitError(f"{other} and {what} need a sequencer each, but share one")
            if oscillators.setdefault((port.slot, port.output), line.oscillator) != line.oscillator:
                raise LimitError(f"{what} shares its output, and must share its oscillator too")
        self._check_tones(lines, (0.0, 0.0))

    def _check_tones(self, lines: LinesWithTones, amplitudes: Sequence[float]) -> None:
        peaks = [abs(d.amplitude) * abs(d.shape(self._clock.rate)).max() for d in lines.drives]
        peaks += amplitudes
        peaks += [abs(tone.amplitude) for tone in lines.readout.tones] if lines.readout else []
        ports = zip(_ports(lines).items(), peaks, strict=True)
        require_headroom([((p.slot, p.output), what, peak) for (what, (p, _)), peak in ports])

    @overridable
    def shortest_latency(self) -> float:
        loop = qblox_threshold.NETWORK_DELAY + qblox_threshold.SHORTEST_BIN
        return loop / self._clock.rate + self._lines().acquisition_delay

    def play_feedback(
        self, shot: Shot, repetitions: int, controller: Controller, calibration: "CalibrationData"
    ) -> FeedbackData:
        """For a `ThresholdController`, on bins of 400 ns if its own `bin` is shorter."""
        lines = self._lines()
        rate = self._clock.rate
        cluster = resolve(self._cluster, Instrument)
        if not hasattr(cluster, "set_cmm_route"):
            raise LimitError(
                f"{cluster.name} has no feedback network (LINQ), which came with qblox-instruments "
                "1.2 and its firmware"
            )
        if shot.flips or not shot.readout:
            raise ValueError("a shot under feedback has no flips of its own, and a final readout")
        length = max(lines.bin, qblox_threshold.SHORTEST_BIN / rate)
        twin = QbloxThreshold.of(controller, calibration, length)
        delay = round(lines.acquisition_delay * rate)
        bins = max(round(shot.duration / length), 1)
        lag = pulse_lag(twin, delay)
        # The readout waits for the last corrections.
        after = math.ceil((delay + lag) / twin.bin) + 1
        schedule, tones = self._plan(lines.model_copy(update={"bin": length}), [shot], bins + after)
        job = Job(schedule, bins, max(repetitions, 1), tones)
        code = code_space(shot.prepare)
        if job.repetitions > (most := (self._max_bins - 2) // 3):
            raise LimitError(f"{repetitions} shots are over the limit of {most} at once")
        if not repetitions:
            return FeedbackData(np.empty(0, np.uint8), np.zeros(3, np.int64))
        first = schedule.trigger + delay + twin.bin + lag
        prepared = tuple(starts[0] if starts else None for starts in schedule.pulses[0])
        timing = Timing(schedule.period, bins, repetitions, prepared, (first,) * 3)
        tasks = self._tasks(lines, job)
        for q in range(3):
            tasks[q] = replace(tasks[q], program=partial(twin.drive_program, q, code, timing))
        for k, turn in enumerate(twin.turns(code)):
            # Channel 12's value must arrive first.
            listening = (schedule.trigger + delay + 4 * k, bins, twin.bin)
            events = q1asm.tone_and_bins(
                self._sounding(lines, schedule), turn * tones[k][1], *listening, kept=False
            )
            program = partial(_repeated(events, schedule.period, repetitions), first=twin.sender(k))
            tasks[3 + k] = replace(
                tasks[3 + k], program=program, bins=1, length=twin.bin, is_fetched=False
            )
        drives = [module_of(cluster, task).sequencers[task.port.sequencer] for task in tasks[:3]]
        cluster.set_cmm_route(list(qblox_threshold.EVENTS), drives)
        self.readout_signal = np.stack(
            run_tasks(cluster, tasks, repetitions * schedule.period / rate), axis=-1
        )
        counter = qblox_threshold.PULSE_COUNT
        pulses = [drive.get_registers([counter])[counter] for drive in drives]
        assert lines.readout is not None
        return FeedbackData(lines.readout.masks(self.readout_signal), np.array(pulses, np.int64))

    def _play(self, lines: LinesWithTones, job: Job) -> tuple[Complexes, Complexes | None]:
        seconds = job.shots * job.schedule.period / self._clock.rate
        means = run_tasks(resolve(self._cluster, Instrument), self._tasks(lines, job), seconds)
        shape = (job.repetitions, len(job.schedule.pulses))
        signal = np.stack(means[:2], axis=-1).reshape(*shape, job.bins, 2)
        return signal, np.stack(means[2:], axis=-1).reshape(*shape, 3) if means[2:] else None

    def _sounding(self, lines: LinesWithTones, schedule: Schedule) -> tuple[int, int]:
        """When the parity tones go on and off."""
        lead, delay = (
            round(t * self._clock.rate) for t in (lines.tone_lead, lines.acquisition_delay)
        )
        return schedule.trigger - lead, schedule.trigger + delay + schedule.record

    def _tasks(self, lines: LinesWithTones, job: Job) -> list[Task]:
        """The three drives, the two tones, and any three of the readout."""
        schedule = job.schedule
        rate = self._clock.rate
        tasks = []
        ports = [port for port, _ in _ports(lines).values()]
        for q, drive in enumerate(lines.drives):
            events = [q1asm.pulse(start) for start in schedule.starts(q)]
            shape = drive.shape(rate)
            program = _repeated(events, schedule.period * len(schedule.pulses), job.repetitions)
            peak = abs(shape).max() or 1.0
            tasks.append(
                Task(
                    ports[q], drive, drive.frequency, program, shape / peak, drive.amplitude * peak
                )
            )
        delay = round(lines.acquisition_delay * rate)
        length = round(lines.bin * rate)
        first = schedule.trigger + delay
        sounding = self._sounding(lines, schedule)
        for port, tone, (frequency, size) in zip(ports[3:], lines.tones, job.tones, strict=False):
            events = q1asm.tone_and_bins(sounding, size, first, job.bins, length)
            program = _repeated(events, schedule.period, job.shots)
            bins = job.bins * job.shots
            tasks.append(Task(port, tone, frequency, program, bins=bins, length=length))
        if schedule.readout is not None and (line := lines.readout):
            length = round(line.duration * rate)
            sounding = (schedule.readout, schedule.readout + length)
            first = schedule.readout + delay
            for port, own in zip(ports[5:], line.tones, strict=True):
                events = q1asm.tone_and_bins(sounding, own.amplitude, first, 1, length)
                program = _repeated(events, schedule.period, job.shots)
                tasks.append(
                    Task(port, line, own.frequency, program, bins=job.shots, length=length)
                )
        return tasks


def _repeated(events: list[q1asm.Event], period: int, rounds: int) -> Callable[..., str]:
    return partial(q1asm.periodic_program, events, period, rounds)


def _ports(lines: LinesWithTones) -> dict[str, tuple[Port, Line]]:
    named = ("qubit1", "qubit2", "qubit3", "tone12", "tone23")
    own = {what: getattr(lines, what) for what in named}
    ports = {w: (parse_settings(Port, line.port, f"{w}.port"), line) for w, line in own.items()}
    if lines.readout:
        shared = parse_settings(ReadoutPort, lines.readout.port, "readout.port")
        for q, sequencer in enumerate(shared.sequencers, 1):
            ports[f"readout{q}"] = (Port(slot=shared.slot, sequencer=sequencer), lines.readout)
    return ports
