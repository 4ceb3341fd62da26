"""Reading back what a Q1ASM program does, by running it in TU Delft's q1simulator.

Our programs repeat one list of shots in an outer loop, and one pass through it is called a round.
Only the first two rounds are run: the first gives the events, and the second the period.
"""

import contextlib
import functools
import io
import json
import sys
import types
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._util.importing import extra

_FULL_SCALE = 32767  # of an offset or a gain in Q1ASM
_STEPS_IN_A_HERTZ = 4  # of `set_freq`
_CLOSING_TIME = 4  # ns, of the `upd_param` that ends each of our programs
_ROUNDS_RUN = 2
_BROWSER = "q1simulator.gui.program_browser"


class Level(NamedTuple):
    """A steady offset, as I + iQ in shares of full scale, between two times in nanoseconds."""

    start: int
    stop: int
    offset: complex


class Tuning(NamedTuple):
    """The frequency in Hz and the gain that a program has set; None for one that it has not."""

    frequency: float | None = None
    gain: float | None = None

    def completed(self, frequency: float, gain: float) -> tuple[float, float]:
        """The frequency and the gain in force, given those from before the program."""
        return (
            frequency if self.frequency is None else self.frequency,
            gain if self.gain is None else self.gain,
        )


class _Change(NamedTuple):
    """The offset and the marker bits that hold from `time` on."""

    time: int
    offset: complex
    marker: int


@dataclass(frozen=True, eq=False)
class Round:
    """One round of a program's outer loop, in nanoseconds from the sequencers' common start.

    Attributes:
        count: How many rounds are played.
        period: The length of a round.
        plays: When each waveform is started, by the indices of its I and Q parts.
        waves: The samples of each waveform as I + iQ, by the same indices.
        tunings: For each of those times, the frequency and gain that the program has set by then.
        last_tuning: Those with which the program ends.
        levels: The steady offsets that are not zero.
        windows: When each acquisition starts.
        bins: The bin into which each acquisition goes.
        stride: By how much the bins' numbers rise from round to round.
        marker: The marker bits that are set throughout.
        errors: The error flags that the simulator raised.
        ends_silent: Whether the program leaves its offset and markers at zero.
    """

    count: int
    period: int
    plays: dict[tuple[int, int], list[int]]
    waves: dict[tuple[int, int], Complexes]
    tunings: dict[int, Tuning]
    last_tuning: Tuning
    levels: list[Level]
    windows: NDArray[np.int64]
    bins: NDArray[np.int64]
    stride: int
    marker: int
    errors: tuple[str, ...]
    ends_silent: bool

    def each(self, times: Any) -> NDArray[np.float64]:
        """The `times` of the first round, repeated in every round and converted to seconds."""
        return np.add.outer(self.period * np.arange(self.count), times).ravel() * 1e-9


def read_back(sequence: dict[str, Any], is_readout: bool) -> Round:
    """Run a sequencer's `sequence` on a readout module (QRM) or a control module (QCM)."""
    return _read_back(json.dumps(sequence), is_readout)


@functools.lru_cache(maxsize=256)
def _read_back(sequence: str, is_readout: bool) -> Round:
    sequencer = _sequencer("QRM" if is_readout else "QCM")
    sequencer.reset()
    sequencer.sync_en(True)
    sequencer.sequence(json.loads(sequence))
    sequencer.config("max_render_time", 0)
    core = sequencer.q1core
    renderer = sequencer.rt_renderer
    # The outer loop is the program's last, and reads like "loop R1,@again".
    outer_loop = [step for step in core.instructions if step.mnemonic == "loop"][-1]
    counter = int(outer_loop.arglist[0][1:])
    label = outer_loop.arglist[1][1:]
    listener = _Listener(renderer, label)
    core.skip_loops = listener
    with contextlib.redirect_stdout(io.StringIO()):
        sequencer.arm_sequencer()
        sequencer.start_sequencer()
        sequencer.get_sequencer_status(timeout=1, timeout_poll_res=0.001)
    rounds_left = int(core.R[counter])
    return listener.first_round(rounds_left, tuple(core.errors | renderer.errors))


class _Listener:
    """Notes what q1simulator's renderer is told, since rendering it all would take minutes.

    It also stands in for the core's `skip_loops`. At each jump of a loop, the core asks whether the
    label is in there. That is how the listener learns of a round's end, and leaves the outer loop.
    """

    def __init__(self, renderer: Any, label: str) -> None:
        self._renderer = renderer
        self._label = label
        self._round_ends: list[int] = []
        self._plays: list[tuple[int, tuple[int, int]]] = []
        self._changes: list[_Change] = []
        self._tuning = Tuning()
        self._tunings: dict[int, Tuning] = {}
        play = renderer.play

        def noted_frequency(steps: int) -> None:
            signed = np.int64(steps).astype(np.int32)
            self._tuning = self._tuning._replace(frequency=int(signed) / _STEPS_IN_A_HERTZ)

        def noted_gain(gain: int, _of_q: int) -> None:  # ours are alike for I and Q
            self._tuning = self._tuning._replace(gain=int(gain) / _FULL_SCALE)

        def noted_play(first: int, second: int, wait: int) -> None:
            self._plays.append((self._now, (int(first), int(second))))
            self._tunings[self._now] = self._tuning
            play(first, second, wait)

        def noted_update() -> None:
            new = renderer.next_settings
            offset = complex(*new.awg_offs.tolist()) / _FULL_SCALE
            marker = int(new.marker)
            last = self._changes[-1] if self._changes else None
            if last is None or (offset, marker) != (last.offset, last.marker):
                self._changes.append(_Change(self._now, offset, marker))

        renderer.play = noted_play
        renderer.set_freq = noted_frequency
        renderer.set_awg_gain = noted_gain
        renderer._update_settings = noted_update

    @property
    def _now(self) -> int:
        return int(self._renderer.time - self._renderer.t_sync)

    def __contains__(self, label: str) -> bool:
        if label == self._label:
            self._round_ends.append(self._now)
        return label == self._label and len(self._round_ends) == _ROUNDS_RUN

    def first_round(self, rounds_left: int, errors: tuple[str, ...]) -> Round:
        """`rounds_left` is the outer loop's counter, once the program has ended."""
        first_end = self._round_ends[0] if self._round_ends else self._now
        plays: dict[tuple[int, int], list[int]] = {}
        for time, indices in self._plays:
            if time < first_end:
                plays.setdefault(indices, []).append(time)
        stored = self._renderer.wavedict_float
        waves = {pair: stored[pair[0]] + 1j * stored[pair[1]] for pair in plays}

        stops = [*(change.time for change in self._changes[1:]), self._now]
        levels = [
            Level(change.time, stop, change.offset)
            for change, stop in zip(self._changes, stops, strict=True)
            if change.offset and change.time < first_end
        ]
        markers = [change.marker for change in self._changes[:-1]] or [0]
        last_change = self._changes[-1]

        # Our programs have at most one acquisition index, whose entries are (time, bin).
        entries: Any = next(iter(self._renderer.acq_times.values()), [])
        times, bins = np.array(entries, np.int64).reshape(-1, 2).T
        is_in_first = times < first_end
        later_bins = bins[~is_in_first]
        return Round(
            count=rounds_left + min(len(self._round_ends) + 1, _ROUNDS_RUN),
            period=self._period(),
            plays=plays,
            waves=waves,
            tunings=self._tunings,
            last_tuning=self._tuning,
            levels=levels,
            windows=times[is_in_first],
            bins=bins[is_in_first],
            stride=int(later_bins[0] - bins[0]) if len(later_bins) else 0,
            marker=functools.reduce(int.__and__, markers),
            errors=errors,
            ends_silent=last_change.offset == 0 and last_change.marker == 0,
        )

    def _period(self) -> int:
        """The length of the second round, or 0 if there is none."""
        ends = self._round_ends
        if not ends:
            return 0
        # The last round of a loop makes no jump, so its end is found from the program's.
        second_end = ends[1] if len(ends) > 1 else self._now - _CLOSING_TIME
        return second_end - ends[0]


def set_network_scale(cluster: Any, scale: int) -> None:
    """Have q1simulator's `cluster` send 2**scale for each nanosecond at full scale of a bin.

    Its own scale is 12. The sum is shifted as the program asks, and its low 32 bits are sent.
    """
    network = cluster._event_distributor
    send = network.fb_send
    newest: dict[str, list[int]] = {}

    def noted_sums(renderer: Any, take: Any, *arguments: Any) -> Any:
        sums = take(*arguments)
        shift = renderer.fb_iq_conf.shift
        newest[renderer.name] = [(int(each * 2**scale) >> shift) % 2**32 for each in sums]
        return sums

    def rescaled(name: str, time: int, event: int, data: list[int], kind: str, *more: Any) -> None:
        send(name, time, event, newest[name] if kind == "iq" else data, kind, *more)

    network.fb_send = rescaled
    for module in cluster.get_connected_modules().values():
        for sequencer in module.sequencers:
            renderer = sequencer.rt_renderer
            renderer._get_acq_data = functools.partial(noted_sums, renderer, renderer._get_acq_data)


@functools.cache
def q1simulator() -> Any:
    """Import the package q1simulator, without its program browser, which would need Qt."""
    if "q1simulator" not in sys.modules and _BROWSER not in sys.modules:
        stand_in = types.ModuleType(_BROWSER)
        stand_in.Q1ProgramBrowser = None  # type: ignore[attr-defined]
        sys.modules[_BROWSER] = stand_in
    package = extra("q1simulator", "qblox-sim")
    # Release 1.3.4 keeps the shift as an unsigned numpy integer, and then fails on a negative bin.
    renderer = package.rt_renderer.Renderer
    set_shift = renderer.fb_acq_iq_shift
    renderer.fb_acq_iq_shift = lambda self, shift, wait: set_shift(self, int(shift), wait)
    return package


@functools.cache
def _sequencer(kind: str) -> Any:
    simulator = q1simulator().Q1Simulator
    return simulator(f"q1_{kind}", n_sequencers=1, sim_type=kind, isa_version=(1, 0)).sequencers[0]
