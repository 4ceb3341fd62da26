"""The statistics of a clock's steps, gathered in one pass. `clock` draws the conclusions."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.storage.foreign.columns import Columns
from qcodes_parity.storage.foreign.settings import STEP_TOLERANCE

# A clock is polled or rounded, and not exact, if over this share of its steps is off the usual one,
_SHARE_OF_INEXACT_STEPS = 0.25
# or if over this share of its steps is zero.
_SHARE_OF_REPEATS = 0.01
# Polling may stall for a few steps. After this many, jumps may have been missed.
LONGEST_STALL = 10


@dataclass
class Steps:
    """Steps of one kind: how many there are, and where and how long the first one is."""

    count: int = 0
    shot: int = 0
    sample: int = 0
    step: float = 0.0

    def add(self, found: NDArray[np.bool_], steps: Floats, shot: int, sample: int) -> None:
        """Count the `steps` that are `found`, in a piece that begins at `shot` and `sample`."""
        if not self.count and found.any():
            row, column = np.argwhere(found)[0]
            self.shot = shot + int(row)
            self.sample = sample + int(column)
            self.step = float(steps[row, column])
        self.count += int(found.sum())


@dataclass
class Survey:
    """The steps of a whole clock, in its own unit.

    Attributes:
        start: The first time.
        usual: The median of the rises in the first piece that has any; 0 if none has.
        count: The number of steps.
        total: The sum of the steps.
        inexact: The number of steps that differ from the usual one by more than rounding.
        drift: The furthest that a time lies from that of an even clock with the same ends.
        odd: The steps that differ from the usual one by half of it or more.
        repeats: The steps of zero.
        restarts: The steps backwards.
        stalls: The steps of over LONGEST_STALL usual ones.
    """

    start: float
    usual: float = 0.0
    count: int = 0
    total: float = 0.0
    inexact: int = 0
    shortest: float = np.inf
    longest: float = 0.0
    drift: float = 0.0
    odd: Steps = field(default_factory=Steps)
    repeats: Steps = field(default_factory=Steps)
    restarts: Steps = field(default_factory=Steps)
    stalls: Steps = field(default_factory=Steps)

    @property
    def mean(self) -> float:
        return self.total / self.count

    @property
    def is_exact(self) -> bool:
        is_rounded = self.repeats.count > _SHARE_OF_REPEATS * self.count
        return self.inexact <= _SHARE_OF_INEXACT_STEPS * self.count and not is_rounded

    @property
    def breaks(self) -> Steps:
        """The steps that cannot be put down to jitter."""
        if self.restarts.count:
            return self.restarts
        return self.odd if self.is_exact else self.stalls


def survey_of(table: Columns, clock: int) -> Survey:
    """Survey the column at the place `clock`, a piece at a time."""
    samples = table.shape[1]
    first = _time_at(table, clock, 0)
    last = _time_at(table, clock, samples - 1)
    survey = Survey(start=float(first[0, 0].real))
    if samples < 2:
        return survey
    with np.errstate(invalid="ignore", over="ignore"):
        for shot, sample, times in table.overlapping_pieces(clock):
            origin = times[:, :1] if table.is_shots else first
            elapsed = _since(origin, times)
            duration = elapsed[:, -1:] if table.is_shots else _since(first, last)
            even = duration / (samples - 1) * np.arange(sample, sample + times.shape[1])
            survey.drift = max(survey.drift, float(abs(elapsed - even).max()))
            _add_steps(survey, np.diff(elapsed), shot, sample)
    return survey


def _add_steps(survey: Survey, steps: Floats, shot: int, sample: int) -> None:
    if not survey.usual and np.any(steps > 0):
        survey.usual = float(np.median(steps[steps > 0]))
    shortest = float(steps.min(initial=np.inf))
    longest = float(steps.max(initial=0))
    survey.count += steps.size
    survey.total += float(steps.sum())
    survey.shortest = min(survey.shortest, shortest)
    survey.longest = max(survey.longest, longest)
    tolerance = STEP_TOLERANCE * survey.usual
    if survey.usual - tolerance < shortest and longest < survey.usual + tolerance:
        return  # every step is exact, so there is nothing to count
    deviations = abs(steps - survey.usual)
    survey.inexact += int(np.sum(deviations > tolerance))
    # Two of the comparisons are negated, so that a time of NaN counts too.
    survey.odd.add(~(deviations < 0.5 * survey.usual), steps, shot, sample)
    survey.repeats.add(steps == 0, steps, shot, sample)
    survey.restarts.add(~(steps >= 0), steps, shot, sample)
    survey.stalls.add(steps > LONGEST_STALL * survey.usual, steps, shot, sample)


def _time_at(table: Columns, clock: int, sample: int) -> NDArray[Any]:
    """One time of the stream or of the first shot, in the shape (1, 1)."""
    return table.read((slice(0, 1), slice(sample, sample + 1)), [clock])[clock]


def _since(origin: NDArray[Any], times: NDArray[Any]) -> Floats:
    """Subtract `origin`. Ticks stay integers until then, as a float would round a fast clock's."""
    kind = np.int64 if times.dtype.kind in "biu" else float
    return np.asarray(np.asarray(times.real, kind) - np.asarray(origin.real, kind), float)
