"""What a record's times say: the time between samples, and where each shot starts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.units import format_quantity, unit_factor
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.columns import Columns
from qcodes_parity.storage.foreign.settings import STEP_TOLERANCE

# Times without a unit are in seconds only if that makes a plausible sample time,
_LONGEST_UNITLESS_STEP = 5e-6
# or if they are Unix times, between the years 2001 and 2096.
_UNIX_TIMES = (1e9, 4e9)
# A setting without a unit is in seconds. From here up it may well mean microseconds instead.
_SHORTEST_DOUBTFUL_SETTING = 1e-3

# A clock is polled or rounded, and not exact, if over this share of its steps is off the usual one.
_SHARE_OF_INEXACT_STEPS = 0.25
# Polling may stall for a few steps. After this many, jumps may have been missed.
_LONGEST_STALL = 10
# How far a polled clock may stray from an even one, as a share of the record's length. Beyond
# that, the rate of polling has changed, and no one time step describes the record.
_LARGEST_DRIFT = 0.05
# How far the user's --dt may lie from the mean step of a polled clock.
_POLLED_TOLERANCE = 0.05
# Pauses mark shots only if they come back regularly, and leave this many samples between them.
_FEWEST_SAMPLES_BETWEEN_PAUSES = 8

_ADVICE = "To take the samples as evenly spaced all the same, give --time-column none and --dt"


@dataclass
class _Events:
    """Steps of one kind: how many there are, and where and how long the first one is."""

    count: int = 0
    shot: int = 0
    sample: int = 0
    step: float = 0.0

    def add(self, found: NDArray[np.bool_], steps: Floats, shot: int, sample: int) -> None:
        if not self.count and found.any():
            row, column = np.argwhere(found)[0]
            self.shot = shot + int(row)
            self.sample = sample + int(column)
            self.step = float(steps[row, column])
        self.count += int(found.sum())


@dataclass
class _Survey:
    """The steps of a whole clock, in its own unit. `usual` is the median of the first rises."""

    start: float
    usual: float = 0.0
    count: int = 0
    total: float = 0.0
    inexact: int = 0
    shortest: float = np.inf
    longest: float = 0.0
    drift: float = 0.0
    odd: _Events = field(default_factory=_Events)
    repeats: _Events = field(default_factory=_Events)
    restarts: _Events = field(default_factory=_Events)
    stalls: _Events = field(default_factory=_Events)

    @property
    def mean(self) -> float:
        return self.total / self.count

    @property
    def is_exact(self) -> bool:
        is_rounded = self.repeats.count > 0.01 * self.count
        return self.inexact <= _SHARE_OF_INEXACT_STEPS * self.count and not is_rounded

    @property
    def breaks(self) -> _Events:
        """The steps that cannot be put down to jitter."""
        if self.restarts.count:
            return self.restarts
        return self.odd if self.is_exact else self.stalls


@dataclass(frozen=True)
class Timing:
    """The record, cut into shots if its times call for that, with its `dt` and what was assumed."""

    table: Columns
    dt: float | None
    assumed: str = ""


def read_timing(
    table: Columns, clocks: Sequence[int], time_unit: str | None, dt: float | None
) -> Timing:
    """Work out the time between samples, and check it against the user's `dt`.

    The times themselves come before a setting, which may be only what was asked of the instrument.
    """
    setting = table.step
    timings = []
    for clock in clocks:
        table, survey = _cut_into_shots(table, clock)
        if survey.usual and (timing := _timing_of(table, clock, survey, time_unit, dt)):
            timings.append(timing)
    if timings:
        steps = [timing.dt for timing in timings if timing.dt]
        if max(steps) > min(steps) * (1 + STEP_TOLERANCE):
            raise FileFormatError(
                f"its signals have different time steps, from {min(steps):g} to {max(steps):g} s"
            )
        return Timing(table, timings[0].dt, timings[0].assumed)
    if dt and setting and not setting.allows(dt):
        raise _conflict(setting.seconds, dt)
    if dt or not setting:
        return Timing(table, dt)
    is_doubtful = not setting.has_unit and setting.seconds >= _SHORTEST_DOUBTFUL_SETTING
    assumed = "the file gives it no unit; if that is not the second, give --dt"
    return Timing(table, setting.seconds, assumed if is_doubtful else "")


def cut_where_counter_changes(table: Columns, counter: int) -> Columns:
    """For a table that has no times, but a column that numbers the shots."""
    changes = []
    for _, sample, values in _pieces(table, counter):
        changes += (sample + 1 + np.flatnonzero(np.diff(values[0]))).tolist()
    lengths = np.diff([0, *changes, table.shape[1]])
    if np.ptp(lengths):
        raise FileFormatError(
            f"the shots that {table.labels[counter].text} numbers are uneven, from {lengths.min()} "
            f"to {lengths.max()} samples. To read them as one stream, give --time-column none"
        )
    return table.cut_into_shots(int(lengths[0])) if changes else table


def _cut_into_shots(table: Columns, clock: int) -> tuple[Columns, _Survey]:
    """A clock that starts again, or pauses, after every so many samples marks shots."""
    survey = _survey(table, clock)
    breaks = survey.breaks
    length = breaks.sample + 1
    is_regular = breaks.count and length > 1 and (breaks.count + 1) * length == table.shape[1]
    are_pauses = breaks.count > 1 and length >= _FEWEST_SAMPLES_BETWEEN_PAUSES
    if not table.is_shots and is_regular and (survey.restarts.count or are_pauses):
        shots = table.cut_into_shots(length)
        within = _survey(shots, clock)
        if not within.breaks.count:
            return shots, within
    return table, survey


def _timing_of(
    table: Columns, clock: int, survey: _Survey, time_unit: str | None, dt: float | None
) -> Timing | None:
    """None if the clock is even, but has no unit by which to tell the step."""
    known = dt or (table.step.seconds if table.step else None)
    _require_even(table, survey, is_step_known=bool(known))
    factor, assumed = _seconds_per_unit(table, clock, survey, time_unit, bool(known))
    is_jittered = survey.odd.count > 0 or survey.drift > survey.mean
    if factor is None and not (is_jittered and known):
        return None
    if factor is None:
        assert known
        factor = known / survey.mean
    mean = survey.mean * factor
    tolerance = _POLLED_TOLERANCE if is_jittered else STEP_TOLERANCE
    if dt and abs(dt / mean - 1) > tolerance:
        raise _conflict(mean, dt)
    if not 0 < mean < np.inf:
        raise FileFormatError(f"its times give a step of {mean:g} s")
    if not is_jittered:
        return Timing(table, dt or float(f"{mean:.7g}"), assumed)
    shortest, longest, drift = (
        format_quantity(value * factor, "s")
        for value in (survey.shortest, survey.longest, survey.drift)
    )
    jitter = (
        f"the times are uneven, with steps from {shortest} to {longest}. The samples were taken as "
        f"evenly spaced, which moves a sample's time by up to {drift}"
    )
    return Timing(table, dt or mean, f"{assumed}; {jitter}" if assumed else jitter)


def _require_even(table: Columns, survey: _Survey, is_step_known: bool) -> None:
    """Jitter and rounding pass. Gaps, steps backwards and a change of rate do not."""
    # Times that mostly repeat may be rounded, but may also be those of interleaved shots.
    is_coarse = survey.repeats.count > 0.1 * survey.count and not is_step_known
    events = survey.repeats if is_coarse and not survey.breaks.count else survey.breaks
    if events.count:
        where = f" of shot {events.shot}" if table.is_shots else ""
        kind = "a gap" if events.step > survey.usual else "a short step"
        advice = "Split the record there"
        if events is survey.restarts:
            kind = "a step backwards"
            advice = "Segments are read as shots only if they are all of one length"
        raise FileFormatError(
            f"the times are uneven, with {kind}: after sample {events.sample}{where} they step by "
            f"{events.step:.6g}, but usually by {survey.usual:.6g}. {advice}. {_ADVICE}"
        )
    duration = survey.mean * table.shape[1]
    if survey.drift > max(_LARGEST_DRIFT * duration, _LONGEST_STALL * survey.usual):
        raise FileFormatError(
            f"the times are uneven: their steps range from {survey.shortest:.6g} to "
            f"{survey.longest:.6g}, and the rate changes during the record. {_ADVICE}"
        )


def _seconds_per_unit(
    table: Columns, clock: int, survey: _Survey, time_unit: str | None, is_step_known: bool
) -> tuple[float | None, str]:
    """The factor, or None if it is not needed; and in words what was assumed to get it."""
    label = table.labels[clock]
    unit = time_unit or label.unit or (label.text if unit_factor(label.text, "s") else "")
    if not unit and label.is_time and not table.step:
        if table.tick and "timestamp" in label.words:
            return table.tick, ""
        unit = table.time_unit
    if factor := unit_factor(unit, "s"):
        return float(factor), ""
    if not unit and survey.mean < _LONGEST_UNITLESS_STEP:
        return 1.0, "" if is_step_known else "the times have no unit, and were taken as seconds"
    only_counts = not label.is_time and (label.is_counter or survey.mean == 1)
    if is_step_known or only_counts:
        return None, ""
    # Whole numbers of that size may just as well be the ticks of an instrument's clock.
    has_fractions = survey.start % 1 or survey.usual % 1
    if not unit and _UNIX_TIMES[0] < survey.start < _UNIX_TIMES[1] and has_fractions:
        return 1.0, "the times have no unit, and were taken as Unix times in seconds"
    if not table.needs_time_unit:
        return None, ""
    raise FileFormatError(
        f"the unit of the time column, with steps of {f'{survey.mean:g} {unit}'.strip()}, is "
        "ambiguous; give --time-unit (such as us) or --dt"
    )


def _conflict(stated: float, asked: float) -> FileFormatError:
    return FileFormatError(f"it gives dt = {stated:g} s, but {asked:g} s was asked for")


def _survey(table: Columns, clock: int) -> _Survey:
    """One pass over the times, a piece at a time."""
    samples = table.shape[1]
    first, last = (
        table.read((slice(0, 1), slice(n, n + 1)), [clock])[clock] for n in (0, samples - 1)
    )
    survey = _Survey(float(first[0, 0].real))
    if samples < 2:
        return survey
    with np.errstate(invalid="ignore", over="ignore"):
        for shot, sample, times in _pieces(table, clock):
            origin = times[:, :1] if table.is_shots else first
            elapsed = _since(origin, times)
            duration = elapsed[:, -1:] if table.is_shots else _since(first, last)
            even = duration / (samples - 1) * np.arange(sample, sample + times.shape[1])
            survey.drift = max(survey.drift, float(abs(elapsed - even).max()))
            _add_steps(survey, np.diff(elapsed), shot, sample)
    return survey


def _add_steps(survey: _Survey, steps: Floats, shot: int, sample: int) -> None:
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
        return  # as is usual, there is nothing to count
    deviations = abs(steps - survey.usual)
    survey.inexact += int(np.sum(deviations > tolerance))
    survey.odd.add(~(deviations < 0.5 * survey.usual), steps, shot, sample)
    survey.repeats.add(steps == 0, steps, shot, sample)
    survey.restarts.add(~(steps >= 0), steps, shot, sample)
    survey.stalls.add(steps > _LONGEST_STALL * survey.usual, steps, shot, sample)


def _pieces(table: Columns, place: int) -> Iterator[tuple[int, int, NDArray[Any]]]:
    """A column with each piece's first shot and sample. A stream's pieces overlap by one sample."""
    for shots, samples in table.spans(table.columns[place].grid.shots):
        start = max((samples.start or 0) - 1, 0)
        yield shots.start, start, table.read((shots, slice(start, samples.stop)), [place])[place]


def _since(origin: NDArray[Any], times: NDArray[Any]) -> Floats:
    """Ticks are subtracted as integers, since a float would round those of a fast clock."""
    kind = np.int64 if times.dtype.kind in "biu" else float
    return np.asarray(np.asarray(times.real, kind) - np.asarray(origin.real, kind), float)
