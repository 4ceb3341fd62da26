"""When each pulse of a list of shots is due, in an instrument's own samples."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from qcodes_parity._model.shots import Shot
from qcodes_parity.drivers.sequencers.lines import LimitError, Lines, on_grid
from qcodes_parity.encoding import QUBIT_FLIPS


@dataclass(frozen=True)
class Clock:
    """Pulses start on any sample. A trigger keeps to a `step`, and a shot lasts whole `frame`s."""

    rate: float
    step: int
    frame: int = 1

    def at_least(self, samples: float) -> int:
        return math.ceil(samples / self.step - 1e-6) * self.step


@dataclass(frozen=True)
class Schedule:
    """A shot is a reset, the preparation, a record from `trigger` on, and any final readout.

    A preparing pulse ends at the trigger, and a flip's pulse begins at the flip's time. Times count
    from the start of the shot.

    Attributes:
        record: Its length.
        readout: When its tones begin, or None.
        pulses: For each shot and each qubit, when its pi pulses begin.
    """

    period: int
    trigger: int
    record: int
    readout: int | None
    pulses: tuple[tuple[tuple[int, ...], ...], ...]

    def starts(self, qubit: int) -> list[int]:
        """Of one qubit's pulses, 0 to 2, from the start of the whole list."""
        return [
            index * self.period + start
            for index, shot in enumerate(self.pulses)
            for start in shot[qubit]
        ]

    def part(self, first: int, stop: int) -> "Schedule":
        return Schedule(
            self.period, self.trigger, self.record, self.readout, self.pulses[first:stop]
        )


def schedule_shots(
    shots: Sequence[Shot], lines: Lines, clock: Clock, record: int, *, before: float, after: int
) -> Schedule:
    """Each shot waits `before` seconds at least, and ends with `after` idle samples."""
    if len({(shot.duration, shot.readout) for shot in shots}) != 1:
        raise ValueError("give one or more shots, which agree in duration and readout")
    lengths = [len(drive.shape(clock.rate)) for drive in lines.drives]
    delays = [on_grid("a drive's delay", drive.delay, clock.rate) for drive in lines.drives]
    trigger = clock.at_least(max(before * clock.rate, max(lengths) - min(delays) + clock.step))
    # A flip in the record's last moment is over by then.
    end = trigger + record + clock.at_least(max(lengths) + max(*delays, 0))
    readout = None
    if shots[0].readout:
        if lines.readout is None:
            raise LimitError("these shots end with a final readout, but no `readout` is given")
        readout = end + on_grid("the readout's delay", lines.readout.delay, clock.rate, clock.step)
        end = readout + round(lines.readout.duration * clock.rate)
    frame = math.lcm(clock.step, clock.frame)
    period = math.ceil((end + lines.acquisition_delay * clock.rate + after) / frame) * frame

    def starts(shot: Shot, q: int) -> tuple[int, ...]:
        found = [-lengths[q]] if shot.prepare & QUBIT_FLIPS[q] else []
        found += [
            on_grid("the time of a flip", time, clock.rate)
            for time, mask in shot.flips
            if mask & QUBIT_FLIPS[q]
        ]
        for first, second in itertools.pairwise(found):
            if second - first < lengths[q]:
                raise LimitError(
                    f"two pulses of qubit {q + 1} overlap: they are "
                    f"{(second - first) / clock.rate * 1e9:.4g} ns apart, below the limit of "
                    f"{lengths[q] / clock.rate * 1e9:.4g} ns that one lasts"
                )
        return tuple(trigger + delays[q] + start for start in found)

    pulses = tuple(tuple(starts(shot, q) for q in range(3)) for shot in shots)
    return Schedule(period, trigger, record, readout, pulses)
