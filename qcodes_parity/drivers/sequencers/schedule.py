"""When each pulse of a list of shots is due, in an instrument's own samples."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from qcodes_parity._model.questions import Question
from qcodes_parity._model.shots import PulseSweep, Shot
from qcodes_parity.drivers.asking import question_of
from qcodes_parity.drivers.sequencers.lines import Drive, LimitError, Lines, on_grid
from qcodes_parity.encoding import QUBIT_FLIPS


@dataclass(frozen=True)
class Clock:
    """An instrument's time grid. Pulses may start on any sample.

    Attributes:
        rate: Samples per second.
        step: The trigger and the final readout begin at multiples of so many samples.
        frame: The length of a whole shot is a multiple of so many samples, as well as of `step`.
    """

    rate: float
    step: int
    frame: int = 1

    def at_least(self, samples: float) -> int:
        """Round up to whole steps, but not for an excess that is only floating-point error."""
        return math.ceil(samples / self.step - 1e-6) * self.step


@dataclass(frozen=True)
class Schedule:
    """The timing of a list of shots, in samples from the start of each shot.

    A shot is a reset, the preparation, a record, and any final readout. A preparing pulse ends at
    the trigger, and a flip's pulse begins at the flip's time. The pulses of a question, which map
    its state to 000, come after the record and end before the readout.

    Attributes:
        period: The length of one whole shot.
        trigger: When the record begins.
        record: The length of the record.
        readout: When the final readout's tones begin; None if there is no final readout.
        pulses: For each shot and each qubit, when its pi pulses begin.
        sweep: The list, if it gives one qubit's pulse another tuning in each shot.
    """

    period: int
    trigger: int
    record: int
    readout: int | None
    pulses: tuple[tuple[tuple[int, ...], ...], ...]
    sweep: PulseSweep | None = None

    def starts(self, qubit: int) -> list[int]:
        """When each pulse of one qubit, counted from 0, begins after the start of the list."""
        return [
            index * self.period + start
            for index, shot in enumerate(self.pulses)
            for start in shot[qubit]
        ]

    def tunings(self, qubit: int, drive: Drive) -> list[tuple[float, float]]:
        """The frequency and amplitude of each of `starts(qubit)`: the sweep's, or the drive's."""
        of_each_shot: Sequence[tuple[float, float]]
        if self.sweep is not None and self.sweep.qubit == qubit + 1:
            of_each_shot = self.sweep.tunings
        else:
            of_each_shot = [(drive.frequency, drive.amplitude)] * len(self.pulses)
        return [
            tuning
            for tuning, shot in zip(of_each_shot, self.pulses, strict=True)
            for _ in shot[qubit]
        ]

    def part(self, first: int, stop: int) -> "Schedule":
        """The schedule of the shots from `first` up to, but without, `stop`."""
        sweep = None if self.sweep is None else self.sweep[first:stop]
        return replace(self, pulses=self.pulses[first:stop], sweep=sweep)


def schedule_shots(
    shots: Sequence[Shot], lines: Lines, clock: Clock, record: int, *, before: float, after: int
) -> Schedule:
    """Work out the timing of a list of shots.

    Args:
        shots: The shots, which must agree in duration and readout. They may be a `PulseSweep`.
        lines: The laboratory's pulses and delays.
        clock: The instrument's time grid.
        record: The length of each record, in samples.
        before: The least wait before each trigger, in seconds.
        after: The least number of idle samples at the end of each shot.

    Raises:
        LimitError: If a time is off the grid, or two pulses of one qubit overlap.
    """
    if len({(shot.duration, shot.readout) for shot in shots}) != 1:
        raise ValueError("give one or more shots, which agree in duration and readout")
    lengths = [len(drive.shape(clock.rate)) for drive in lines.drives]
    delays = [on_grid("a drive's delay", drive.delay, clock.rate) for drive in lines.drives]
    room_to_prepare = max(lengths) - min(delays) + clock.step
    trigger = clock.at_least(max(before * clock.rate, room_to_prepare))
    # After the record comes room for the pulse of a flip in its very last moment.
    room_for_a_pulse = clock.at_least(max(lengths) + max(*delays, 0))
    end = trigger + record + room_for_a_pulse
    readout = None
    mapping = 0
    if shots[0].readout:
        if lines.readout is None:
            raise LimitError("these shots end with a final readout, but no `readout` is given")
        readout = end + on_grid("the readout's delay", lines.readout.delay, clock.rate, clock.step)
        if question := question_of(shots):
            mapping = readout + clock.at_least(question.wait * clock.rate - min(*delays, 0))
            readout = mapping + room_for_a_pulse
        end = readout + round(lines.readout.duration * clock.rate)
    frame = math.lcm(clock.step, clock.frame)
    period = math.ceil((end + lines.acquisition_delay * clock.rate + after) / frame) * frame

    def pulse_starts(shot: Shot, qubit: int) -> tuple[int, ...]:
        from_trigger = [-lengths[qubit]] if shot.prepare & QUBIT_FLIPS[qubit] else []
        from_trigger += [
            on_grid("the time of a flip", time, clock.rate)
            for time, mask in shot.flips
            if mask & QUBIT_FLIPS[qubit]
        ]
        if isinstance(shot, Question) and shot.asked & QUBIT_FLIPS[qubit]:
            from_trigger.append(mapping - trigger)
        for first, second in itertools.pairwise(from_trigger):
            if second - first < lengths[qubit]:
                raise LimitError(
                    f"two pulses of qubit {qubit + 1} overlap: they are "
                    f"{(second - first) / clock.rate * 1e9:.4g} ns apart, below the limit of "
                    f"{lengths[qubit] / clock.rate * 1e9:.4g} ns that one lasts"
                )
        return tuple(trigger + delays[qubit] + start for start in from_trigger)

    pulses = tuple(tuple(pulse_starts(shot, qubit) for qubit in range(3)) for shot in shots)
    sweep = shots if isinstance(shots, PulseSweep) else None
    return Schedule(period, trigger, record, readout, pulses, sweep)
