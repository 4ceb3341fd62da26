"""Controllers that make the parity tones themselves, and integrate what comes back in bins."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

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

FULL_CODE = 1 << 23
_POWER_RANGE = 60.0  # dB; further down, one step of the amplitude is over 0.25 dB


class ToneModule(InstrumentModule):
    """Stands where a microwave source would. The tone sounds only while shots are played."""

    def __init__(self, parent: InstrumentBase, name: str, tone: Tone, reach: float) -> None:
        super().__init__(parent, name)
        self.frequency: Parameter = self.add_parameter(
            "frequency",
            unit="Hz",
            vals=validators.Numbers(tone.oscillator - reach, tone.oscillator + reach),
            set_cmd=None,
            initial_value=tone.frequency,
        )
        """Of the tone, and of its demodulation."""
        self.power: Parameter = self.add_parameter(
            "power",
            unit="dBm",
            vals=validators.Numbers(tone.full_scale - _POWER_RANGE, tone.full_scale),
            set_cmd=None,
            initial_value=tone.power,
        )
        """At the output."""
        self.output: Parameter = self.add_parameter(
            "output", vals=validators.Bool(), set_cmd=None, initial_value=False
        )
        """Whether it is played."""


@dataclass(frozen=True)
class Job:
    """One program. `tones` holds each parity tone's frequency and amplitude."""

    schedule: Schedule
    bins: int
    repetitions: int
    tones: tuple[tuple[float, float], ...]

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
    _reach: ClassVar[float]

    def _add_tones(self) -> None:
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
        lines = self._lines()
        repetitions = whole("repetitions", repetitions)
        self._plan(lines, shots, max(round(shots[0].duration / lines.bin), 1) if shots else 1)
        self._loaded = (tuple(shots), repetitions)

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
        (shots, repetitions) = self._loaded
        lines = self._lines()
        if count != len(shots) * repetitions:
            raise AcquisitionError(
                f"{self.name} has {len(shots) * repetitions} shots loaded, not {count}"
            )
        schedule, tones = self._plan(lines, shots, samples)
        signal = np.empty((repetitions, len(shots), samples, 2), complex)
        final = np.zeros((repetitions, len(shots), 3), complex)
        for rounds, part in self._parts(lines, schedule, samples, repetitions):
            job = Job(
                schedule.part(part.start, part.stop), samples, rounds.stop - rounds.start, tones
            )
            signal[rounds, part], means = self._play(lines, job)
            if means is not None:
                final[rounds, part] = means
        self._readouts = np.empty(0, np.uint8)
        if schedule.readout is not None and lines.readout is not None:
            self.readout_signal = final.reshape(count, 3)
            self._readouts = lines.readout.masks(self.readout_signal)
        codes = np.rint(signal.view(float) * FULL_CODE).clip(-FULL_CODE, FULL_CODE - 1)
        return codes.astype(np.int32).reshape(count, samples, 2, 2)

    @abstractmethod
    def _play(self, lines: Given, job: Job) -> tuple[Complexes, Complexes | None]:
        """Run it to its end, leaving the outputs silent whatever happens.

        Returns:
            The means, as shares of full scale: `(repetitions, shots, bins, 2)`, and of any final
            readout `(repetitions, shots, 3)`.
        """

    @abstractmethod
    def _room(self, lines: Given, schedule: Schedule, bins: int) -> int:
        """How many repetitions of these shots one program can hold; 0 if not even one."""

    @abstractmethod
    def _most_bins(self, lines: Given) -> int:
        """In one record."""

    @abstractmethod
    def _full_scale_volts(self) -> float: ...

    def _check(self, lines: Given) -> None:
        named = {f"qubit {q}": drive for q, drive in enumerate(lines.drives, 1)}
        for what, line in (named | {"tone12": lines.tone12, "tone23": lines.tone23}).items():
            require_reach(what, line.frequency, line, self._reach)
        if lines.readout:
            for q, tone in enumerate(lines.readout.tones, 1):
                require_reach(f"qubit {q}'s readout", tone.frequency, lines.readout, self._reach)
        on_grid("the bin", lines.bin, self._clock.rate, self._clock.step)

    def _check_tones(self, lines: Given, amplitudes: Sequence[float]) -> None:
        """Likewise, for the parity tones as they are now set."""

    def _plan(
        self, lines: Given, shots: Sequence[Shot], bins: int
    ) -> tuple[Schedule, tuple[tuple[float, float], ...]]:
        if bins > (most := self._most_bins(lines)):
            raise LimitError(
                f"a record of {bins} bins is too long for {self.name}: the limit is {most} bins, "
                f"or {most * lines.bin * 1e3:.3g} ms"
            )
        tones = []
        for module, tone in zip((self.tone12, self.tone23), lines.tones, strict=True):
            require_reach(module.short_name, module.frequency.get(), tone, self._reach)
            amplitude = 10 ** ((module.power.get() - tone.full_scale) / 20)
            tones.append((module.frequency.get(), amplitude if module.output.get() else 0.0))
        self._check_tones(lines, [amplitude for _, amplitude in tones])
        clock = self._clock
        margin = 8 * self._clock.step
        before = max(self.reset_time.get(), lines.tone_lead + margin / clock.rate)
        record = bins * round(lines.bin * clock.rate)
        schedule = schedule_shots(shots, lines, clock, record, before=before, after=margin)
        self._lists(lines, schedule, bins, 0, len(shots))  # refuses a shot that fits no program
        return schedule, tuple(tones)

    def _parts(
        self, lines: Given, schedule: Schedule, bins: int, repetitions: int
    ) -> Iterator[tuple[slice, slice]]:
        """For each program, its repetitions and its shots."""
        for part, room in self._lists(lines, schedule, bins, 0, len(schedule.pulses)):
            for done in range(0, repetitions, room):
                yield slice(done, min(done + room, repetitions)), part

    def _lists(
        self, lines: Given, schedule: Schedule, bins: int, first: int, stop: int
    ) -> list[tuple[slice, int]]:
        """Halve the list until each piece fits."""
        if room := self._room(lines, schedule.part(first, stop), bins):
            return [(slice(first, stop), room)]
        if stop - first == 1:
            pulses = sum(map(len, schedule.pulses[first]))
            raise LimitError(
                f"a shot of {pulses} pulses and {bins} bins is over the limit of {self.name}'s "
                "program memory"
            )
        middle = (first + stop) // 2
        halves = ((first, middle), (middle, stop))
        return [piece for half in halves for piece in self._lists(lines, schedule, bins, *half)]
