"""What a record's times say: the time between samples, and where each shot starts.

The trackers need evenly spaced samples. A digitizer's clock is *exact*, and then any odd step is a
break in the record. Times that were rounded, or taken by a computer that polled an instrument, have
jitter. Those are accepted with a warning, and only a long stall counts as a break. Breaks that come
regularly mark shots, and any others are refused.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qcodes_parity._util.units import format_quantity, unit_factor
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.clock_survey import LONGEST_STALL, Survey, survey_of
from qcodes_parity.storage.foreign.columns import Columns
from qcodes_parity.storage.foreign.settings import STEP_TOLERANCE

# Times without a unit are in seconds only if that makes a plausible sample time,
_LONGEST_UNITLESS_STEP = 5e-6
# or if they are Unix times, between the years 2001 and 2096.
_UNIX_TIMES = (1e9, 4e9)
# A setting without a unit is in seconds. From here up it may well mean microseconds instead.
_SHORTEST_DOUBTFUL_SETTING = 1e-3

# If over this share of the steps is zero, the times alone do not settle the time between samples.
_MOST_REPEATS_WITHOUT_A_STEP = 0.1
# How far a polled clock may stray from an even one, as a share of the record's length. Beyond
# that, the rate of polling has changed, and no one time step describes the record.
_LARGEST_DRIFT = 0.05
# How far the user's --dt may lie from the mean step of a polled clock.
_POLLED_TOLERANCE = 0.05
# Pauses mark shots only if they come back regularly, and leave this many samples between them.
_FEWEST_SAMPLES_BETWEEN_PAUSES = 8

_ADVICE = "To take the samples as evenly spaced all the same, give --time-column none and --dt"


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
        if not survey.usual and survey.shortest < 0:
            raise FileFormatError(
                "the times run backwards; reverse the record, or give --time-column none and --dt "
                "to take the samples in the order in which they stand"
            )
        timing = _timing_of(table, clock, survey, time_unit, dt) if survey.usual else None
        if timing:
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
    """Cut a table into shots, if it has no times but a column that numbers the shots."""
    changes = []
    for _, sample, values in table.overlapping_pieces(counter):
        changes += (sample + 1 + np.flatnonzero(np.diff(values[0]))).tolist()
    lengths = np.diff([0, *changes, table.shape[1]])
    if np.ptp(lengths):
        raise FileFormatError(
            f"the shots that {table.labels[counter].text} numbers are uneven, from {lengths.min()} "
            f"to {lengths.max()} samples. To read them as one stream, give --time-column none"
        )
    return table.cut_into_shots(int(lengths[0])) if changes else table


def _cut_into_shots(table: Columns, clock: int) -> tuple[Columns, Survey]:
    """Cut a stream into shots if its clock starts again, or pauses, after every so many samples.

    Returns the table, cut or not, with the survey of its clock.
    """
    survey = survey_of(table, clock)
    breaks = survey.breaks
    length = breaks.sample + 1  # the samples up to the first break
    is_regular = breaks.count and length > 1 and (breaks.count + 1) * length == table.shape[1]
    are_pauses = breaks.count > 1 and length >= _FEWEST_SAMPLES_BETWEEN_PAUSES
    if not table.is_shots and is_regular and (survey.restarts.count or are_pauses):
        shots = table.cut_into_shots(length)
        within = survey_of(shots, clock)
        if not within.breaks.count:
            return shots, within
    return table, survey


def _timing_of(
    table: Columns, clock: int, survey: Survey, time_unit: str | None, dt: float | None
) -> Timing | None:
    """The timing by one clock; None if the clock is even, but has no unit to tell the step by."""
    known = dt or (table.step.seconds if table.step else None)
    _require_even(table, survey, is_step_known=bool(known))
    factor, assumed = _seconds_per_unit(table, clock, survey, time_unit, bool(known))
    is_jittered = survey.odd.count > 0 or survey.drift > survey.mean
    if factor is None:
        if not (is_jittered and known):
            return None
        factor = known / survey.mean  # needed only to word the warning of jitter
    mean = survey.mean * factor
    tolerance = _POLLED_TOLERANCE if is_jittered else STEP_TOLERANCE
    if dt and abs(dt / mean - 1) > tolerance:
        raise _conflict(mean, dt)
    if not 0 < mean < np.inf:
        raise FileFormatError(f"its times give a step of {mean:g} s")
    if not is_jittered:
        # Seven digits keep 10 ns from becoming 9.999999999999998e-09.
        return Timing(table, dt or float(f"{mean:.7g}"), assumed)
    shortest = format_quantity(survey.shortest * factor, "s")
    longest = format_quantity(survey.longest * factor, "s")
    drift = format_quantity(survey.drift * factor, "s")
    jitter = (
        f"the times are uneven, with steps from {shortest} to {longest}. The samples were taken as "
        f"evenly spaced, which moves a sample's time by up to {drift}"
    )
    return Timing(table, dt or mean, f"{assumed}; {jitter}" if assumed else jitter)


def _require_even(table: Columns, survey: Survey, is_step_known: bool) -> None:
    """Refuse gaps, steps backwards and a change of rate. Jitter and rounding pass."""
    # Times that mostly repeat may be rounded, but may also be those of interleaved shots.
    has_many_repeats = survey.repeats.count > _MOST_REPEATS_WITHOUT_A_STEP * survey.count
    is_coarse = has_many_repeats and not is_step_known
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
    if survey.drift > max(_LARGEST_DRIFT * duration, LONGEST_STALL * survey.usual):
        raise FileFormatError(
            f"the times are uneven: their steps range from {survey.shortest:.6g} to "
            f"{survey.longest:.6g}, and the rate changes during the record. {_ADVICE}"
        )


def _seconds_per_unit(
    table: Columns, clock: int, survey: Survey, time_unit: str | None, is_step_known: bool
) -> tuple[float | None, str]:
    """The seconds in one unit of the clock, and in words what was assumed to get them.

    The factor is None if the unit is unknown, but the record can be read without it.
    """
    label = table.labels[clock]
    name_as_unit = label.text if unit_factor(label.text, "s") else ""  # a column headed "us"
    unit = time_unit or label.unit or name_as_unit
    if not unit and label.is_time and not table.step:
        if table.tick and "timestamp" in label.words:
            return table.tick, ""
        unit = table.time_unit
    factor = unit_factor(unit, "s")
    if factor:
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
    step = f"{survey.mean:g} {unit}".strip()
    raise FileFormatError(
        f"the unit of the time column, with steps of {step}, is ambiguous; give --time-unit (such "
        "as us) or --dt"
    )


def _conflict(stated: float, asked: float) -> FileFormatError:
    return FileFormatError(f"it gives dt = {stated:g} s, but {asked:g} s was asked for")
