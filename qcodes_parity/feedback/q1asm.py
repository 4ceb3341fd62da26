"""Writing programs in Q1ASM, the assembly language of a Qblox sequencer.

All times are in nanoseconds. A real-time instruction such as `play`, `acquire`, `upd_param` or
`wait` has as its last argument the time until the next one. Settings such as `set_mrk` take no
time, and come into force with the next `play`, `acquire` or `upd_param`.
"""

from collections.abc import Sequence
from typing import NamedTuple

# A real-time instruction lasts from 4 to 65,535 ns.
LEAST_WAIT = 4
_LONGEST_WAIT = 65_000
# Up to this many of the longest waits are written out. More become a loop, of three lines.
_UNROLLED_WAITS = 4
# A pause before the first round, in which the processor fills its queue of real-time instructions.
_HEAD_START = 400
_FULL_SCALE = 32767  # of an offset


class Event(NamedTuple):
    """A real-time instruction at a fixed time in each round.

    Attributes:
        time: When it starts, from the start of the round.
        timed: The instruction without its last argument, which is filled in later.
        before: Instructions that take no time, and go just before it.
        bins: For an acquisition, how many are made in a row; otherwise 0.
        every: The time from each of those acquisitions to the next.
    """

    time: int
    timed: str
    before: tuple[str, ...] = ()
    bins: int = 0
    every: int = 0


# The last lines of every program, which leave the output silent and its switch open.
CLOSING = ("set_mrk 0", "set_awg_offs 0,0", f"upd_param {LEAST_WAIT}", "stop")


def opening(marker: int, first: Sequence[str] = ()) -> list[str]:
    """The lines before the first round: wait for the other sequencers, then give a head start.

    `first` holds further lines of 4 ns each. They are taken out of the head start, so that all
    sequencers still begin together.
    """
    rest = _HEAD_START - LEAST_WAIT * len(first)
    settings = [f"set_mrk {marker}", "set_awg_offs 0,0", f"upd_param {rest}"]
    return [f"wait_sync {LEAST_WAIT}", *settings, *first]


def periodic_program(
    events: Sequence[Event], period: int, repetitions: int, marker: int, first: Sequence[str] = ()
) -> str:
    """Play `events` once in each period, in step with the other sequencers, and end in silence.

    `marker` closes the output's switch on an RF module, and `first` is as for `opening`. Register
    R0 holds the next bin's index, R1 counts the rounds, and R2 counts any inner loop.
    """
    lines = ["move 0,R0", f"move {repetitions},R1", *opening(marker, first), "again: nop"]
    times = [*(event.time for event in events), period]
    lines += waits(times[0], len(lines))
    for event, next_time in zip(events, times[1:], strict=True):
        lines += event.before
        gap = next_time - event.time
        if event.bins > 1:  # all acquisitions but the last go in a loop
            label = f"bin{len(lines)}"
            lines += [f"move {event.bins - 1},R2", f"{label}: {event.timed}{event.every}"]
            lines += ["add R0,1,R0", f"loop R2,@{label}"]
            gap -= (event.bins - 1) * event.every
        # If one instruction cannot last until the next event, it leaves `waits` an ample rest.
        duration = gap if gap <= _LONGEST_WAIT else _LONGEST_WAIT // 2
        lines.append(f"{event.timed}{duration}")
        if event.bins:
            lines.append("add R0,1,R0")
        lines += waits(gap - duration, len(lines))
    return "\n".join([*lines, "loop R1,@again", *CLOSING])


def pulse(time: int) -> Event:
    """Play the waveforms 0 and 1 as I and Q."""
    return Event(time, "play 0,1,")


def tone_and_bins(
    tone: tuple[int, int], amplitude: complex, first: int, count: int, every: int, kept: bool = True
) -> list[Event]:
    """The events of a parity sequencer: a steady tone, and a row of integrations.

    Args:
        tone: When the tone is switched on and off.
        amplitude: Its I + iQ, as a share of full scale.
        first: When the first integration starts.
        count: How many integrations are made.
        every: The time from each to the next.
        kept: Whether each gets a bin of its own. Otherwise all go into bin 0.
    """
    on, off = tone
    i = round(amplitude.real * _FULL_SCALE)
    q = round(amplitude.imag * _FULL_SCALE)
    offsets = {on: (f"set_awg_offs {i},{q}",), off: ("set_awg_offs 0,0",)}
    # A change of offset at the time of the first integration takes effect with that.
    acquire = "acquire 0,R0," if kept else "acquire 0,0,"
    events = [Event(first, acquire, offsets.pop(first, ()), count, every)]
    events += [Event(time, "upd_param ", change) for time, change in offsets.items()]
    return sorted(events)


def waits(time: int, line: int) -> list[str]:
    """The lines that wait for `time`, however long. `line` makes the label of a loop unique."""
    if not time:
        return []
    # The rest is never below the shortest wait.
    count, rest = divmod(time - LEAST_WAIT, _LONGEST_WAIT)
    lines = [f"wait {_LONGEST_WAIT}"] * count
    if count > _UNROLLED_WAITS:
        lines = [f"move {count},R2", f"idle{line}: wait {_LONGEST_WAIT}", f"loop R2,@idle{line}"]
    return [*lines, f"wait {rest + LEAST_WAIT}"]
