"""Controllers that make the parity tones themselves, and integrate what comes back in bins.

A *bin* is a window of time over which the instrument demodulates and averages a tone. Each bin
becomes one sample of a record.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from qcodes import validators
from qcodes.instrument import InstrumentBase, InstrumentModule
from qcodes.parameters import Parameter

from qcodes_parity._model.codes import CodeFormat, Codes
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._util.validation import whole
from qcodes_parity.drivers.interfaces import Digitizer, Start
from qcodes_parity.drivers.sequencers.controller import PulseController
from qcodes_parity.drivers.sequencers.lines import (
    LimitError,
    LinesWithTones,
    Tone,
    on_grid,
    require_reach,
)
from qcodes_parity.drivers.sequencers.schedule import Clock, Schedule, schedule_shots
from qcodes_parity.errors import AcquisitionError

Given = TypeVar("Given", bound=LinesWithTones)

# The instruments give means as floats. They are rounded to signed codes of 24 bits, in which this
# is the input's full scale.
FULL_CODE = 1 << 23
# How many dB below full scale a tone may be. There a 16-bit amplitude is down to 33 steps, so that
# one step is 0.26 dB.
_POWER_RANGE = 60.0
# Idle steps of the clock before the tones go on, and at the end of each shot. They leave the
# instrument time for the instructions that come between two shots.
_MARGIN_STEPS = 8


class ToneModule(InstrumentModule):
    """A parity tone with the parameters of a microwave source, so that a pump role can bind to it.

    The parameters only keep their values. The tone sounds while shots are played, and not between.
    """

    def __init__(self, parent: InstrumentBase, name: str, tone: Tone, reach: float) -> None:
        super().__init__(parent, name)
        self.frequency: Parameter = self.add_parameter(
            "frequency",
            unit="Hz",
            vals=validators.Numbers(tone.oscillator - reach, tone.oscillator + reach),
            set_cmd=None,
            initial_value=tone.frequency,
        )
        """The frequency of the tone, and of its demodulation."""
        self.power: Parameter = self.add_parameter(
            "power",
            unit="dBm",
            vals=validators.Numbers(tone.full_scale - _POWER_RANGE, tone.full_scale),
            set_cmd=None,
            initial_value=tone.power,
        )
        """The tone's power at the instrument's output."""
        self.output: Parameter = self.add_parameter(
            "output", vals=validators.Bool(), set_cmd=None, initial_value=False
        )
        """Whether the tone sounds during shots."""


class ToneSetting(NamedTuple):
    """A parity tone's frequency in Hz, and its amplitude as a share of full scale; 0 if off."""

    frequency: float
    amplitude: float


@dataclass(frozen=True)
class Job:
    """What one program of the instrument is to play.

    Attributes:
        schedule: The timing of its list of shots.
        bins: The number of bins in each record.
        repetitions: How often the list is played.
        tones: The settings of tones 12 and 23.
    """

    schedule: Schedule
    bins: int
    repetitions: int
    tones: tuple[ToneSetting, ...]

    @property
    def shots(self) -> int:
        return len(self.schedule.pulses) * self.repetitions


class BinningController(PulseController[Given], Digitizer):
    """A sequencer and a digitizer of records in one, with `tone12` and `tone23` as the pumps.

    Shots are played while `records` waits for them, in as many programs as memory needs. A sample
    is the mean of one bin, and the input's full scale is a code of 2**23.
    """

    real_time = False
    _clock: ClassVar[Clock]
    _reach: ClassVar[float]  # the most Hz by which a line may lie from its oscillator

    def _add_tones(self) -> None:
        """Finish the construction. A subclass calls this last, once its `_check` can work."""
        self._loaded: tuple[Sequence[Shot], int] | None = None
        self._is_started = False
        self._readouts = np.empty(0, np.uint8)
        lines = self._lines()
        self.tone12, self.tone23 = (
            self.add_submodule(name, ToneModule(self, name, getattr(lines, name), self._reach))
            for name in ("tone12", "tone23")
        )

    def get_sample_rate(self) -> float:
        return 1 / self._lines().bin

    def code_format(self) -> CodeFormat:
        return CodeFormat(-FULL_CODE, FULL_CODE - 1, self._full_scale_volts() / FULL_CODE)

    def load(self, shots: Sequence[Shot], repetitions: int) -> None:
        self._loaded = None
        self._is_started = False
        self._load(tuple(shots), repetitions)

    def _load_sweep(
        self, shot: Shot, qubit: int, tunings: Sequence[tuple[float, float]], repetitions: int
    ) -> None:
        """The work of `load_sweep`, for a subclass whose `_play` heeds the schedule's `sweep`."""
        self._load(self._checked_sweep(shot, qubit, tunings), repetitions)

    def _load(self, shots: Sequence[Shot], repetitions: int) -> None:
        lines = self._lines_for(shots)
        repetitions = whole("repetitions", repetitions)
        bins = max(round(shots[0].duration / lines.bin), 1) if shots else 1
        self._plan(lines, shots, bins)  # only to refuse now what `records` could not play
        self._loaded = (shots, repetitions)
        self._is_started = False

    def start(self) -> None:
        if self._loaded is None:
            raise AcquisitionError(f"{self.name} has no shots loaded")
        self._is_started = True

    def stop(self) -> None:
        self._is_started = False

    def readouts(self) -> np.ndarray:
        return self._readouts

    def records(self, count: int, samples: int, start: Start) -> Codes:
        self._is_started = False
        start()
        if not (self._is_started and self._loaded):
            raise AcquisitionError(
                f"{self.name} records only its own shots, and none were started; give it the "
                "role of the sequencer too"
            )
        shots, repetitions = self._loaded
        lines = self._lines_for(shots)
        if count != len(shots) * repetitions:
            raise AcquisitionError(
                f"{self.name} has {len(shots) * repetitions} shots loaded, not {count}"
            )
        schedule, tones = self._plan(lines, shots, samples)
        signal = np.empty((repetitions, len(shots), samples, 2), complex)
        readout_tones = len(lines.readout.tones) if lines.readout else 0
        readout_signal = np.zeros((repetitions, len(shots), readout_tones), complex)
        for rounds, part in self._programs(lines, schedule, samples, repetitions):
            job = Job(
                schedule=schedule.part(part.start, part.stop),
                bins=samples,
                repetitions=rounds.stop - rounds.start,
                tones=tones,
            )
            bin_means, readout_means = self._play(lines, job)
            signal[rounds, part] = bin_means
            if readout_means is not None:
                readout_signal[rounds, part] = readout_means
        self._readouts = np.empty(0, np.uint8)
        if schedule.readout is not None and lines.readout is not None:
            self.readout_signal = readout_signal.reshape(count, readout_tones)
            self._readouts = lines.readout.masks(self.readout_signal)
        codes = np.rint(signal.view(float) * FULL_CODE).clip(-FULL_CODE, FULL_CODE - 1)
        return codes.astype(np.int32).reshape(count, samples, 2, 2)

    @abstractmethod
    def _play(self, lines: Given, job: Job) -> tuple[Complexes, Complexes | None]:
        """Play the job to its end, leaving the outputs silent whatever happens.

        Returns:
            The mean I + iQ of each bin, `(repetitions, shots, bins, 2)`, and of any final readout,
            `(repetitions, shots, tones)`. Both are shares of full scale.

        Raises:
            ClippingError: If the instrument reports an overload, which no mean would show.
        """

    @abstractmethod
    def _room(self, lines: Given, schedule: Schedule, bins: int) -> int:
        """How many repetitions of these shots one program can hold; 0 if not even one."""

    @abstractmethod
    def _most_bins(self, lines: Given) -> int:
        """The greatest number of bins in one record."""

    @abstractmethod
    def _full_scale_volts(self) -> float:
        """The voltage at the input that gives a mean of 1."""

    def _check(self, lines: Given) -> None:
        for qubit, drive in enumerate(lines.drives, 1):
            require_reach(f"qubit {qubit}", drive.frequency, drive, self._reach)
        for name, tone in (("tone12", lines.tone12), ("tone23", lines.tone23)):
            require_reach(name, tone.frequency, tone, self._reach)
        if lines.readout:
            for name, readout_tone in zip(lines.readout.names, lines.readout.tones, strict=True):
                require_reach(name, readout_tone.frequency, lines.readout, self._reach)
        on_grid("the bin", lines.bin, self._clock.rate, self._clock.step)

    def _check_tones(self, lines: Given, amplitudes: Sequence[float]) -> None:
        """Raise `LimitError` if the parity tones cannot be played at these amplitudes."""

    def _doubts(self, lines: Given) -> list[str]:
        """What is allowed but unwise in how the instrument is set up."""
        return []

    def _plan(
        self, lines: Given, shots: Sequence[Shot], bins: int
    ) -> tuple[Schedule, tuple[ToneSetting, ...]]:
        """The shots' timing and the tones' present settings. Raises `LimitError` if need be."""
        most = self._most_bins(lines)
        if bins > most:
            raise LimitError(
                f"a record of {bins} bins is too long for {self.name}: the limit is {most} bins, "
                f"or {most * lines.bin * 1e3:.3g} ms"
            )
        tones = []
        for module, tone in zip((self.tone12, self.tone23), lines.tones, strict=True):
            require_reach(module.short_name, module.frequency.get(), tone, self._reach)
            amplitude = 10 ** ((module.power.get() - tone.full_scale) / 20)
            tones.append(
                ToneSetting(module.frequency.get(), amplitude if module.output.get() else 0.0)
            )
        self._check_tones(lines, [tone.amplitude for tone in tones])
        clock = self._clock
        margin = _MARGIN_STEPS * clock.step
        # An instrument that integrates its bins in pairs may begin one bin early.
        lead = max(lines.tone_lead, lines.bin)
        before = max(self.reset_time.get(), lead + margin / clock.rate)
        record = bins * round(lines.bin * clock.rate)
        schedule = schedule_shots(shots, lines, clock, record, before=before, after=margin)
        # Splitting the list refuses a shot that fits no program.
        self._split_list(lines, schedule, bins, 0, len(shots))
        return schedule, tuple(tones)

    def _programs(
        self, lines: Given, schedule: Schedule, bins: int, repetitions: int
    ) -> Iterator[tuple[slice, slice]]:
        """Share the work among programs: for each, which repetitions of which shots it plays."""
        for part, room in self._split_list(lines, schedule, bins, 0, len(schedule.pulses)):
            for done in range(0, repetitions, room):
                yield slice(done, min(done + room, repetitions)), part

    def _split_list(
        self, lines: Given, schedule: Schedule, bins: int, first: int, stop: int
    ) -> list[tuple[slice, int]]:
        """Halve the shots from `first` to `stop` until each part fits one program.

        Returns:
            Each part, with the number of its repetitions that one program holds.
        """
        if room := self._room(lines, schedule.part(first, stop), bins):
            return [(slice(first, stop), room)]
        if stop - first == 1:
            pulses = sum(map(len, schedule.pulses[first]))
            raise LimitError(
                f"a shot of {pulses} pulses and {bins} bins is over the limit of {self.name}'s "
                "program memory"
            )
        middle = (first + stop) // 2
        first_half = self._split_list(lines, schedule, bins, first, middle)
        second_half = self._split_list(lines, schedule, bins, middle, stop)
        return first_half + second_half


def doubts_of(controller: BinningController[Any]) -> list[str]:
    """What is allowed but unwise in a controller's set-up. As a member, it would be public."""
    return controller._doubts(controller._lines())  # noqa: SLF001  # of this module's own class
