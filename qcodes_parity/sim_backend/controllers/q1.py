"""What a Q1ASM program does, as TU Delft's q1simulator runs it."""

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

_FULL = 32767
_ROUNDS_RUN = 2
_BROWSER = "q1simulator.gui.program_browser"


class Level(NamedTuple):
    """A steady offset between two times."""

    start: int
    stop: int
    offset: complex


@dataclass(frozen=True, eq=False)
class Round:
    """One round of a program's outer loop, in nanoseconds from the sequencers' common start.

    Attributes:
        count: How many rounds are played.
        plays: When each waveform is started, by its pair of indices.
        stride: By how much the bins' numbers rise from round to round.
        marker: The bits that are set throughout.
    """

    count: int
    period: int
    plays: dict[tuple[int, int], list[int]]
    waves: dict[tuple[int, int], Complexes]
    levels: list[Level]
    windows: NDArray[np.int64]
    bins: NDArray[np.int64]
    stride: int
    marker: int
    errors: tuple[str, ...]
    ends_silent: bool

    def each(self, times: Any) -> NDArray[np.float64]:
        """Those times in every round, in seconds."""
        return np.add.outer(self.period * np.arange(self.count), times).ravel() * 1e-9


def read_back(sequence: dict[str, Any], is_readout: bool) -> Round:
    return _read_back(json.dumps(sequence), is_readout)


@functools.lru_cache(maxsize=256)
def _read_back(sequence: str, is_readout: bool) -> Round:
    """The outer loop is the program's last. It is left after two rounds, which give its period."""
    sequencer = _sequencer("QRM" if is_readout else "QCM")
    sequencer.reset()
    sequencer.sync_en(True)
    sequencer.sequence(json.loads(sequence))
    sequencer.config("max_render_time", 0)
    core = sequencer.q1core
    renderer = sequencer.rt_renderer
    outer = [step for step in core.instructions if step.mnemonic == "loop"][-1]
    counter = int(outer.arglist[0][1:])
    label = outer.arglist[1][1:]
    listener = _Listener(renderer, label)
    core.skip_loops = listener
    with contextlib.redirect_stdout(io.StringIO()):
        sequencer.arm_sequencer()
        sequencer.start_sequencer()
        sequencer.get_sequencer_status(timeout=1, timeout_poll_res=0.001)
    left = int(core.R[counter])
    return listener.first_round(left, tuple(core.errors | renderer.errors))


class _Listener:
    """Notes what the renderer is told, since rendering each nanosecond would take minutes.

    It also stands in for the labels whose loops the simulator is to leave.
    """

    def __init__(self, renderer: Any, label: str) -> None:
        self._renderer = renderer
        self._label = label
        self._round_ends: list[int] = []
        self._plays: list[tuple[int, tuple[int, int]]] = []
        self._changes: list[tuple[int, complex, int]] = []
        play = renderer.play

        def noted_play(first: int, second: int, wait: int) -> None:
            self._plays.append((self._now, (int(first), int(second))))
            play(first, second, wait)

        def noted_update() -> None:
            new = renderer.next_settings
            state = (complex(*new.awg_offs.tolist()) / _FULL, int(new.marker))
            if not self._changes or state != self._changes[-1][1:]:
                self._changes.append((self._now, *state))

        renderer.play = noted_play
        renderer._update_settings = noted_update

    @property
    def _now(self) -> int:
        return int(self._renderer.time - self._renderer.t_sync)

    def __contains__(self, label: str) -> bool:
        if label == self._label:
            self._round_ends.append(self._now)
        return label == self._label and len(self._round_ends) == _ROUNDS_RUN

    def first_round(self, left: int, errors: tuple[str, ...]) -> Round:
        renderer = self._renderer
        ends = self._round_ends
        first_end = ends[0] if ends else self._now
        # A loop that ends by itself makes no last jump; the program's ending takes 4 ns.
        period = (ends[1] if len(ends) > 1 else self._now - 4) - first_end if ends else 0
        plays: dict[tuple[int, int], list[int]] = {}
        for time, indices in self._plays:
            if time < first_end:
                plays.setdefault(indices, []).append(time)
        stored = renderer.wavedict_float
        waves = {pair: stored[pair[0]] + 1j * stored[pair[1]] for pair in plays}
        stops = [*(time for time, _, _ in self._changes[1:]), self._now]
        levels = [
            Level(start, stop, offset)
            for (start, offset, _), stop in zip(self._changes, stops, strict=True)
            if offset and start < first_end
        ]
        taken = np.array(next(iter(renderer.acq_times.values()), []), np.int64).reshape(-1, 2)
        own = taken[taken[:, 0] < first_end]
        stride = int(taken[len(own), 1] - own[0, 1]) if len(taken) > len(own) else 0
        markers = [marker for time, _, marker in self._changes[:-1]] or [0]
        return Round(
            count=left + min(len(ends) + 1, _ROUNDS_RUN),
            period=period,
            plays=plays,
            waves=waves,
            levels=levels,
            windows=own[:, 0],
            bins=own[:, 1],
            stride=stride,
            marker=functools.reduce(int.__and__, markers),
            errors=errors,
            ends_silent=self._changes[-1][1:] == (0, 0),
        )


def q1simulator() -> Any:
    """The package, without its program browser, which would need Qt."""
    if "q1simulator" not in sys.modules and _BROWSER not in sys.modules:
        stand_in = types.ModuleType(_BROWSER)
        stand_in.Q1ProgramBrowser = None  # type: ignore[attr-defined]
        sys.modules[_BROWSER] = stand_in
    return extra("q1simulator", "qblox-sim")


@functools.cache
def _sequencer(kind: str) -> Any:
    simulator = q1simulator().Q1Simulator
    return simulator(f"q1_{kind}", n_sequencers=1, sim_type=kind, isa_version=(1, 0)).sequencers[0]
