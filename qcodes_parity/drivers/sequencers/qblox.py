"""A Qblox cluster as sequencer, digitizer and pumps, through `qblox-instruments`.

This module decides what each of the cluster's sequencers is to play, and `qblox_cluster.py` runs
that. The cluster takes one sample a nanosecond, so whole-number times here are in nanoseconds.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
from qcodes.instrument import Instrument, InstrumentBaseKWArgs

from qcodes_parity._model.calibration import CalibrationData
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
    Peak,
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
from qcodes_parity.encoding import Encoding
from qcodes_parity.feedback import Controller, FeedbackData, q1asm, qblox_threshold
from qcodes_parity.feedback.controllers import code_space
from qcodes_parity.feedback.export_q1asm import pulse_lag
from qcodes_parity.feedback.qblox_threshold import QbloxThreshold, Timing

# The nanoseconds that the cluster takes to store one bin, as TU Delft's q1simulator models it.
SHORTEST_BIN = 300
# The limit of `integration_length_acq` in `qblox-instruments`, in nanoseconds.
_LONGEST_BIN = (1 << 24) - 4
# The memories of one sequencer, from q1simulator. The instructions are a QRM's; a QCM holds more.
_INSTRUCTIONS = 12_288
_WAVEFORM_SAMPLES = 16_384

_DRIVES = ("qubit1", "qubit2", "qubit3")
_TONES = ("tone12", "tone23")
_READOUTS = ("readout1", "readout2", "readout3")


class QbloxController(BinningController[LinesWithTones]):
    """A Qblox cluster in the roles of `sequencer` and `digitizer`, and of both pumps.

    Only the sequencers that the ports name are used, and nothing is set until shots are played. Any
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
        max_bins: How many bins one module can store.
        reset_time: The wait between shots.

    Raises:
        ValueError: If a key is unknown, or the cluster cannot do what is asked.
    """

    _clock = Clock(rate=1e9, step=4)
    _reach = 500e6  # the limit of `nco_freq` in `qblox-instruments`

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
        given = {
            "qubit1": qubit1,
            "qubit2": qubit2,
            "qubit3": qubit3,
            "readout": readout,
            "tone12": tone12,
            "tone23": tone23,
            "tone_lead": tone_lead,
            "bin": bin,
            "acquisition_delay": acquisition_delay,
        }
        super().__init__(name, LinesWithTones, given, reset_time, **kwargs)
        self._cluster = cluster
        self._max_bins = whole("max_bins", max_bins)
        self._add_tones()

    def _full_scale_volts(self) -> float:
        # Nominal, since gains and attenuators are the laboratory's.
        return qblox_threshold.INPUT_VOLTS

    def _most_bins(self, lines: LinesWithTones) -> int:
        # Both tones and the three bins of the final readout may all be in one module.
        return (self._max_bins - 3) // 2

    def _room(self, lines: LinesWithTones, schedule: Schedule, bins: int) -> int:
        period = schedule.period * len(schedule.pulses)
        for qubit in range(3):
            events = [q1asm.pulse(start) for start in schedule.starts(qubit)]
            if q1asm.periodic_program(events, period, 1, 0).count("\n") >= _INSTRUCTIONS:
                return 0
        bins_in_a_shot = 2 * bins + 3
        return self._max_bins // (bins_in_a_shot * len(schedule.pulses))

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
        longest_pulse = _WAVEFORM_SAMPLES // 2  # since I and Q share the memory
        for qubit, drive in enumerate(lines.drives, 1):
            if not q1asm.LEAST_WAIT <= len(drive.shape(rate)) <= longest_pulse:
                raise LimitError(
                    f"the pulse of qubit {qubit} is beyond the limits of {q1asm.LEAST_WAIT} and "
                    f"{longest_pulse} ns"
                )
        _check_ports(lines)
        self._check_tones(lines, (0.0, 0.0))

    def _check_tones(self, lines: LinesWithTones, amplitudes: Sequence[float]) -> None:
        greatest = dict(zip(_TONES, amplitudes, strict=True))
        for name, drive in zip(_DRIVES, lines.drives, strict=True):
            greatest[name] = abs(drive.amplitude) * abs(drive.shape(self._clock.rate)).max()
        if lines.readout:
            for name, tone in zip(_READOUTS, lines.readout.tones, strict=True):
                greatest[name] = abs(tone.amplitude)
        peaks = [
            Peak((port.slot, port.output), name, greatest[name])
            for name, (port, _) in _ports(lines).items()
        ]
        require_headroom(peaks)

    @overridable
    def shortest_latency(self) -> float:
        loop = qblox_threshold.NETWORK_DELAY + qblox_threshold.SHORTEST_BIN
        return loop / self._clock.rate + self._lines().acquisition_delay

    def play_feedback(
        self, shot: Shot, repetitions: int, controller: Controller, calibration: CalibrationData
    ) -> FeedbackData:
        """Play the shot under a `ThresholdController`, as `Sequencer.play_feedback` describes.

        The bins last 400 ns if `bin` is shorter, since the feedback program needs that long.
        """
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

        bin_duration = max(lines.bin, qblox_threshold.SHORTEST_BIN / rate)
        threshold = QbloxThreshold.of(controller, calibration, bin_duration)
        delay = round(lines.acquisition_delay * rate)
        bins = max(round(shot.duration / bin_duration), 1)
        lag = pulse_lag(threshold, delay)
        # The final readout waits for the last corrections.
        waiting_bins = math.ceil((delay + lag) / threshold.bin) + 1
        feedback_lines = lines.model_copy(update={"bin": bin_duration})
        schedule, tones = self._plan(feedback_lines, [shot], bins + waiting_bins)
        job = Job(schedule, bins, max(repetitions, 1), tones)
        code = code_space(shot.prepare)
        # Each tone has one bin in all, and each shot has three for its final readout.
        most_shots = (self._max_bins - 2) // 3
        if job.repetitions > most_shots:
            raise LimitError(f"{repetitions} shots are over the limit of {most_shots} at once")
        if not repetitions:
            return FeedbackData(np.empty(0, np.uint8), np.zeros(3, np.int64))

        first_correction = schedule.trigger + delay + threshold.bin + lag
        tasks = self._feedback_tasks(lines, job, threshold, code, first_correction)
        drives = [
            module_of(cluster, tasks[name]).sequencers[tasks[name].port.sequencer]
            for name in _DRIVES
        ]
        cluster.set_cmm_route(list(qblox_threshold.EVENTS), drives)
        means = run_tasks(cluster, list(tasks.values()), repetitions * schedule.period / rate)
        self.readout_signal = np.stack(means, axis=-1)
        counter = qblox_threshold.PULSE_COUNT
        pulses = [drive.get_registers([counter])[counter] for drive in drives]
        assert lines.readout is not None
        return FeedbackData(lines.readout.masks(self.readout_signal), np.array(pulses, np.int64))

    def _feedback_tasks(
        self,
        lines: LinesWithTones,
        job: Job,
        threshold: QbloxThreshold,
        code: Encoding,
        first_correction: int,
    ) -> dict[str, Task]:
        """As `_tasks`, but the tones send their bins to the drives, which correct the flips.

        `first_correction` is when a pulse in answer to the first bin would begin.
        """
        schedule = job.schedule
        tasks = self._tasks(lines, job)
        prepared = tuple(starts[0] if starts else None for starts in schedule.pulses[0])
        timing = Timing(
            schedule.period, job.bins, job.repetitions, prepared, (first_correction,) * 3
        )
        for qubit, name in enumerate(_DRIVES):
            program = partial(threshold.drive_program, qubit, code, timing)
            tasks[name] = replace(tasks[name], program=program)

        delay = round(lines.acquisition_delay * self._clock.rate)
        sounding = self._sounding(lines, schedule)
        for channel, turn in enumerate(threshold.turns(code)):
            # Channel 23 listens one step later, since channel 12's value must arrive first.
            first_bin = schedule.trigger + delay + self._clock.step * channel
            amplitude = turn * job.tones[channel].amplitude
            events = q1asm.tone_and_bins(
                sounding, amplitude, first_bin, job.bins, threshold.bin, kept=False
            )
            repeated = _repeated(events, schedule.period, job.repetitions)
            name = _TONES[channel]
            tasks[name] = replace(
                tasks[name],
                program=partial(repeated, first=threshold.sender(channel)),
                bins=1,
                length=threshold.bin,
                is_fetched=False,
            )
        return tasks

    def _play(self, lines: LinesWithTones, job: Job) -> tuple[Complexes, Complexes | None]:
        seconds = job.shots * job.schedule.period / self._clock.rate
        cluster = resolve(self._cluster, Instrument)
        tasks = list(self._tasks(lines, job).values())
        means12, means23, *readout_means = run_tasks(cluster, tasks, seconds)
        shape = (job.repetitions, len(job.schedule.pulses))
        signal = np.stack([means12, means23], axis=-1).reshape(*shape, job.bins, 2)
        if not readout_means:
            return signal, None
        return signal, np.stack(readout_means, axis=-1).reshape(*shape, 3)

    def _sounding(self, lines: LinesWithTones, schedule: Schedule) -> tuple[int, int]:
        """When in each shot the parity tones go on and off."""
        lead = round(lines.tone_lead * self._clock.rate)
        delay = round(lines.acquisition_delay * self._clock.rate)
        return schedule.trigger - lead, schedule.trigger + delay + schedule.record

    def _tasks(self, lines: LinesWithTones, job: Job) -> dict[str, Task]:
        """By name, the tasks of the three drives, the two tones and any final readout, in order."""
        schedule = job.schedule
        rate = self._clock.rate
        ports = {name: port for name, (port, _) in _ports(lines).items()}
        tasks = {}

        # The pulses differ from shot to shot, so a drive's program repeats the whole list.
        list_period = schedule.period * len(schedule.pulses)
        for qubit, (name, drive) in enumerate(zip(_DRIVES, lines.drives, strict=True)):
            events = [q1asm.pulse(start) for start in schedule.starts(qubit)]
            program = _repeated(events, list_period, job.repetitions)
            shape = drive.shape(rate)
            peak = abs(shape).max() or 1.0
            tasks[name] = Task(
                ports[name],
                drive,
                drive.frequency,
                program,
                shape=shape / peak,
                gain=drive.amplitude * peak,
            )

        # The tones and the readout are the same in every shot, so their programs repeat one shot.
        delay = round(lines.acquisition_delay * rate)
        length = round(lines.bin * rate)
        first_bin = schedule.trigger + delay
        sounding = self._sounding(lines, schedule)
        for name, line, setting in zip(_TONES, lines.tones, job.tones, strict=True):
            events = q1asm.tone_and_bins(sounding, setting.amplitude, first_bin, job.bins, length)
            program = _repeated(events, schedule.period, job.shots)
            bins = job.bins * job.shots
            tasks[name] = Task(
                ports[name], line, setting.frequency, program, bins=bins, length=length
            )

        readout = lines.readout
        if schedule.readout is not None and readout:
            length = round(readout.duration * rate)
            sounding = (schedule.readout, schedule.readout + length)
            first_bin = schedule.readout + delay
            for name, tone in zip(_READOUTS, readout.tones, strict=True):
                events = q1asm.tone_and_bins(sounding, tone.amplitude, first_bin, 1, length)
                program = _repeated(events, schedule.period, job.shots)
                tasks[name] = Task(
                    ports[name], readout, tone.frequency, program, bins=job.shots, length=length
                )
        return tasks


def _repeated(events: list[q1asm.Event], period: int, rounds: int) -> Callable[..., str]:
    """A `Task.program` that plays the events once in each of so many periods."""
    return partial(q1asm.periodic_program, events, period, rounds)


def _ports(lines: LinesWithTones) -> dict[str, tuple[Port, Line]]:
    """By name, each sequencer in use and the line that it plays."""
    ports = {}
    for name in (*_DRIVES, *_TONES):
        line = getattr(lines, name)
        ports[name] = (parse_settings(Port, line.port, f"{name}.port"), line)
    if lines.readout:
        shared = parse_settings(ReadoutPort, lines.readout.port, "readout.port")
        for name, sequencer in zip(_READOUTS, shared.sequencers, strict=True):
            ports[name] = (Port(slot=shared.slot, sequencer=sequencer), lines.readout)
    return ports


def _check_ports(lines: LinesWithTones) -> None:
    """Refuse two lines on one sequencer, or two oscillators on one output."""
    first_user: dict[tuple[int, int], str] = {}
    oscillators: dict[tuple[int, int], float] = {}
    for name, (port, line) in _ports(lines).items():
        other = first_user.setdefault((port.slot, port.sequencer), name)
        if other != name:
            raise LimitError(f"{other} and {name} need a sequencer each, but share one")
        if oscillators.setdefault((port.slot, port.output), line.oscillator) != line.oscillator:
            raise LimitError(f"{name} shares its output, and must share its oscillator too")
