"""Programs for a Qblox sequencer, in which a sample is a nanosecond."""

from collections.abc import Sequence
from typing import NamedTuple

LEAST_WAIT = 4
_LONGEST_WAIT = 65_000
_UNROLLED_WAITS = 4
_HEAD_START = 400  # for the processor to fill its queue


class Event(NamedTuple):
    """`timed` lacks its last argument, the time until the next event. `before` takes no time.

    With `bins`, it is an acquisition that is made so often, `every` so many nanoseconds.
    """

    time: int
    timed: str
    before: tuple[str, ...] = ()
    bins: int = 0
    every: int = 0


CLOSING = ("set_mrk 0", "set_awg_offs 0,0", f"upd_param {LEAST_WAIT}", "stop")


def opening(marker: int, first: Sequence[str] = ()) -> list[str]:
    """Up to the first round. Each line of `first` takes 4 ns out of the head start."""
    rest = _HEAD_START - LEAST_WAIT * len(first)
    settings = [f"set_mrk {marker}", "set_awg_offs 0,0", f"upd_param {rest}"]
    return [f"wait_sync {LEAST_WAIT}", *settings, *first]


def periodic_program(
    events: Sequence[Event], period: int, repetitions: int, marker: int, first: Sequence[str] = ()
) -> str:
    """Play `events` once in each period, in step with the other sequencers, and end in silence.

    `marker` closes the output's switch on an RF module. R0 counts the bins.
    """
    lines = ["move 0,R0", f"move {repetitions},R1", *opening(marker, first), "again: nop"]
    lines += waits(events[0].time if events else period, len(lines))
    for event, following in zip(events, [*(e.time for e in events[1:]), period], strict=False):
        lines += event.before
        gap = following - event.time
        if event.bins > 1:
            label = f"bin{len(lines)}"
            lines += [f"move {event.bins - 1},R2", f"{label}: {event.timed}{event.every}"]
            lines += ["add R0,1,R0", f"loop R2,@{label}"]
            gap -= (event.bins - 1) * event.every
        own = gap if gap <= _LONGEST_WAIT else _LONGEST_WAIT // 2
        lines.append(f"{event.timed}{own}")
        if event.bins:
            lines.append("add R0,1,R0")
        lines += waits(gap - own, len(lines))
    return "\n".join([*lines, "loop R1,@again", *CLOSING])


def pulse(time: int) -> Event:
    return Event(time, "play 0,1,")


def tone_and_bins(
    tone: tuple[int, int], amplitude: complex, first: int, count: int, every: int, kept: bool = True
) -> list[Event]:
    """A steady tone between two times, and `count` integrations from `first` on.

    Unless they are `kept`, all go into one bin.
    """
    on, off = tone
    level = (f"set_awg_offs {round(amplitude.real * 32767)},{round(amplitude.imag * 32767)}",)
    silence = ("set_awg_offs 0,0",)
    changes = {on: level, off: silence}
    bins = Event(
        first, "acquire 0,R0," if kept else "acquire 0,0,", changes.pop(first, ()), count, every
    )
    return sorted([bins, *(Event(time, "upd_param ", new) for time, new in changes.items())])


def waits(time: int, line: int) -> list[str]:
    """`line` makes the label of a loop unique."""
    if not time:
        return []
    # The rest is never below the shortest wait.
    count, rest = divmod(time - LEAST_WAIT, _LONGEST_WAIT)
    lines = [f"wait {_LONGEST_WAIT}"] * count
    if count > _UNROLLED_WAITS:
        lines = [f"move {count},R2", f"idle{line}: wait {_LONGEST_WAIT}", f"loop R2,@idle{line}"]
    return [*lines, f"wait {rest + LEAST_WAIT}"]
