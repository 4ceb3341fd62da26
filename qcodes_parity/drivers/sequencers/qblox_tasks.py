"""What each of a Qblox cluster's sequencers is to play, for a list of shots.

Here a *sequencer* is Qblox's word: one of the processors in a module, each of which plays one
program. The cluster takes one sample a nanosecond, so whole-number times are in nanoseconds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from pydantic import NonNegativeInt, PositiveInt

from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._util.config import Settings, parse_settings
from qcodes_parity.drivers.sequencers.binning import Job
from qcodes_parity.drivers.sequencers.lines import LimitError, Line, LinesWithTones
from qcodes_parity.drivers.sequencers.schedule import Clock, Schedule
from qcodes_parity.feedback import q1asm

CLOCK = Clock(rate=1e9, step=4)

DRIVES = ("qubit1", "qubit2", "qubit3")
TONES = ("tone12", "tone23")


class Port(Settings):
    """A module's slot, a sequencer in it, and its output: on a baseband module, an IQ pair."""

    slot: PositiveInt
    sequencer: NonNegativeInt
    output: NonNegativeInt = 0

    def __str__(self) -> str:
        return f"sequencer {self.sequencer} of slot {self.slot}"


class ReadoutPort(Settings):
    """The final readout takes one sequencer for each of its tones, all in the same module."""

    slot: PositiveInt
    sequencers: tuple[NonNegativeInt, ...]


@dataclass(frozen=True)
class Task:
    """One sequencer's share of a job.

    Attributes:
        port: The sequencer and its output.
        line: The line that it plays, which gives the oscillator's frequency.
        frequency: The frequency in Hz that is to reach the chip.
        program: Returns the Q1ASM, given the marker bits that let an RF module's output through.
        shape: The pulse's envelope I + iQ, with a peak of 1; None for a steady tone.
        gain: The amplitude with which `shape` is played.
        bins: The number of bins that it stores; 0 if it does not listen.
        length: The nanoseconds for which each bin integrates.
        is_fetched: Whether the bins are wanted on the computer.
    """

    port: Port
    line: Line
    frequency: float
    program: Callable[[int], str]
    shape: Complexes | None = None
    gain: float = 1.0
    bins: int = 0
    length: int = 0
    is_fetched: bool = True


def nanoseconds(seconds: float) -> int:
    return round(seconds * CLOCK.rate)


def ports_of(lines: LinesWithTones) -> dict[str, tuple[Port, Line]]:
    """By name, each sequencer in use and the line that it plays."""
    ports = {}
    for name in (*DRIVES, *TONES):
        line = getattr(lines, name)
        ports[name] = (parse_settings(Port, line.port, f"{name}.port"), line)
    if lines.readout:
        shared = parse_settings(ReadoutPort, lines.readout.port, "readout.port")
        names = lines.readout.names
        if len(shared.sequencers) != len(names):
            raise LimitError(
                f"readout.port: give {len(names)} sequencers, one for each tone of the readout"
            )
        for name, sequencer in zip(names, shared.sequencers, strict=True):
            ports[name] = (Port(slot=shared.slot, sequencer=sequencer), lines.readout)
    return ports


def check_ports(lines: LinesWithTones) -> None:
    """Refuse two lines on one sequencer, or two oscillators on one output."""
    first_user: dict[tuple[int, int], str] = {}
    oscillators: dict[tuple[int, int], float] = {}
    for name, (port, line) in ports_of(lines).items():
        other = first_user.setdefault((port.slot, port.sequencer), name)
        if other != name:
            raise LimitError(f"{other} and {name} need a sequencer each, but share one")
        if oscillators.setdefault((port.slot, port.output), line.oscillator) != line.oscillator:
            raise LimitError(f"{name} shares its output, and must share its oscillator too")


def tasks_of(lines: LinesWithTones, job: Job) -> dict[str, Task]:
    """By name, the tasks of the three drives, the two tones and any final readout, in order."""
    schedule = job.schedule
    ports = {name: port for name, (port, _) in ports_of(lines).items()}
    tasks = {name: _drive_task(ports[name], lines, job, q) for q, name in enumerate(DRIVES)}

    # The tones and the readout are the same in every shot, so their programs repeat one shot.
    delay = nanoseconds(lines.acquisition_delay)
    length = nanoseconds(lines.bin)
    first_bin = schedule.trigger + delay
    sounding = tones_sounding(lines, schedule)
    for name, line, setting in zip(TONES, lines.tones, job.tones, strict=True):
        events = q1asm.tone_and_bins(sounding, setting.amplitude, first_bin, job.bins, length)
        program = repeated(events, schedule.period, job.shots)
        bins = job.bins * job.shots
        tasks[name] = Task(ports[name], line, setting.frequency, program, bins=bins, length=length)

    readout = lines.readout
    if schedule.readout is not None and readout:
        length = nanoseconds(readout.duration)
        sounding = (schedule.readout, schedule.readout + length)
        first_bin = schedule.readout + delay
        for name, tone in zip(readout.names, readout.tones, strict=True):
            events = q1asm.tone_and_bins(sounding, tone.amplitude, first_bin, 1, length)
            program = repeated(events, schedule.period, job.shots)
            tasks[name] = Task(
                ports[name], readout, tone.frequency, program, bins=job.shots, length=length
            )
    return tasks


def tones_sounding(lines: LinesWithTones, schedule: Schedule) -> tuple[int, int]:
    """When in each shot the parity tones go on and off."""
    end_of_bins = schedule.trigger + nanoseconds(lines.acquisition_delay) + schedule.record
    return schedule.trigger - nanoseconds(lines.tone_lead), end_of_bins


def repeated(events: list[q1asm.Event], period: int, rounds: int) -> Callable[..., str]:
    """A `Task.program` that plays the events once in each of so many periods."""
    return partial(q1asm.periodic_program, events, period, rounds)


def drive_events(lines: LinesWithTones, schedule: Schedule, qubit: int) -> list[q1asm.Event]:
    """The pulses of the qubit with index 0, 1 or 2 in the whole list, and any retuning of them."""
    events = [q1asm.pulse(start) for start in schedule.starts(qubit)]
    sweep = schedule.sweep
    if sweep and sweep.qubit == qubit + 1:
        drive = lines.drives[qubit]
        peak = abs(drive.shape(CLOCK.rate)).max()
        for shot, (frequency, amplitude) in enumerate(sweep.tunings):
            start = shot * schedule.period
            events.append(q1asm.retuning(start, frequency - drive.oscillator, amplitude * peak))
    return sorted(events)


def _drive_task(port: Port, lines: LinesWithTones, job: Job, qubit: int) -> Task:
    """The pulses differ from shot to shot, so a drive's program repeats the whole list.

    The frequency and the amplitude are settings of the sequencer, so that they can change without
    an upload. Only in a sweep does the program set them.
    """
    schedule = job.schedule
    drive = lines.drives[qubit]
    events = drive_events(lines, schedule, qubit)
    program = repeated(events, schedule.period * len(schedule.pulses), job.repetitions)
    shape = drive.shape(CLOCK.rate)
    peak = float(abs(shape).max()) or 1.0
    frequency = drive.frequency
    gain = drive.amplitude * peak
    if schedule.sweep and schedule.sweep.qubit == qubit + 1:
        # The program leaves its last frequency in force, and the setting had better agree with it.
        frequency, _ = schedule.sweep.tunings[-1]
        gain = 1.0  # the program's gain multiplies this one
    return Task(port, drive, frequency, program, shape=shape / peak, gain=gain)
