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
_FULL_SCALE = 32767  # of an offset or a gain
_STEPS_IN_A_HERTZ = 4  # of `set_freq`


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
    sequencers still begin together. The gain and the offset are set, since a sequencer keeps those
    of the program before.
    """
    rest = _HEAD_START - LEAST_WAIT * len(first)
    whole_gain = f"set_awg_gain {_FULL_SCALE},{_FULL_SCALE}"
    settings = [f"set_mrk {marker}", "set_awg_offs 0,0", whole_gain, f"upd_param {rest}"]
    return [f"wait_sync {LEAST_WAIT}", *settings, *first]


def periodic_program(
    events: Sequence[Event],
    period: int,
    repetitions: int,
    marker: int,
    first: Sequence[str] = (),
    last: Sequence[str] = (),
) -> str:
    """Play `events` once in each period, in step with the other sequencers, and end in silence.

    `marker` closes the output's switch on an RF module. `first` is as for `opening`, and `last`
    holds lines to follow the last round. Register R0 holds the next bin's index, R1 counts the
    rounds, R2 a long wait, and R3 a row of acquisitions.
    """
    lines = ["move 0,R0", f"move {repetitions},R1", *opening(marker, first), "again: nop"]
    times = [*(event.time for event in events), period]
    lines += waits(times[0], len(lines))
    for event, next_time in zip(events, times[1:], strict=True):
        lines += event.before
        gap = next_time - event.time
        if event.bins > 1:  # all acquisitions but the last go in a loop
            label = f"bin{len(lines)}"
            one_bin = _lasting(event, event.every, len(lines))
            lines += [f"move {event.bins - 1},R3", f"{label}: {one_bin[0]}", *one_bin[1:]]
            lines.append(f"loop R3,@{label}")
            gap -= (event.bins - 1) * event.every
        lines += _lasting(event, gap, len(lines))
    return "\n".join([*lines, "loop R1,@again", *last, *CLOSING])


def _lasting(event: Event, time: int, line: int) -> list[str]:
    """The event's instruction, and any waits that make it last `time`. `line` is as for `waits`."""
    # If one instruction cannot last so long, it leaves `waits` an ample rest.
    duration = time if time <= _LONGEST_WAIT else _LONGEST_WAIT // 2
    lines = [f"{event.timed}{duration}"]
    if event.bins:
        lines.append("add R0,1,R0")
    return lines + waits(time - duration, line)


def pulse(time: int) -> Event:
    """Play the waveforms 0 and 1 as I and Q."""
    return Event(time, "play 0,1,")


def retuning(time: int, frequency: float, gain: float) -> Event:
    """From `time` on, modulate at `frequency` in Hz, and multiply waveforms by `gain`.

    The time must be a multiple of 4 ns, since the frequency can change only then.
    """
    steps = round(gain * _FULL_SCALE)
    settings = (f"set_freq {round(frequency * _STEPS_IN_A_HERTZ)}", f"set_awg_gain {steps},{steps}")
    return Event(time, "upd_param ", settings)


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
