"""A Tektronix AWG as the sequencer, with the final readout taken from the digitizer's records."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Literal, Unpack

import numpy as np
from pydantic import PositiveInt
from qcodes.instrument import Instrument, InstrumentBaseKWArgs

from qcodes_parity._model.codes import Codes
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._signal.demodulation import FrontEnd
from qcodes_parity._util.config import Duration, Settings, parse_settings
from qcodes_parity._util.validation import whole
from qcodes_parity.drivers.binding import resolve
from qcodes_parity.drivers.connection import exchange
from qcodes_parity.drivers.playing import ReadsOutInRecords
from qcodes_parity.drivers.sequencers.awg_models import Awg, AwgSequence, awg_for
from qcodes_parity.drivers.sequencers.awg_steps import Piece, Step, as_steps
from qcodes_parity.drivers.sequencers.controller import PulseController
from qcodes_parity.drivers.sequencers.lines import (
    AskingReadout,
    FinalReadout,
    LimitError,
    Line,
    Lines,
    Peak,
    on_grid,
    require_headroom,
    require_reach,
)
from qcodes_parity.drivers.sequencers.schedule import Clock, Schedule, schedule_shots
from qcodes_parity.encoding import CHANNELS

# How far a line may lie from its oscillator, as a share of the sample rate. A choice: a tenth below
# the Nyquist limit of 0.5, where a tone would meet its own image.
_REACH = 0.45
# The seconds for which the marker is high. A choice: long enough for a digitizer's trigger input,
# and short beside a shot.
_TRIGGER_LENGTH = 100e-9


class _Port(Settings):
    """One channel into a mixer or straight to the line, or with `quadrature` an IQ pair."""

    channel: PositiveInt
    quadrature: PositiveInt | None = None

    @property
    def channels(self) -> list[int]:
        return [self.channel] if self.quadrature is None else [self.channel, self.quadrature]


class _ReadoutPort(_Port):
    """The final readout's port also names the digitizer's channel on which it comes back."""

    input: Literal["12", "23", 12, 23] = "12"


class _Marker(Settings):
    channel: PositiveInt
    marker: Literal[1, 2] = 1


class AwgLines(Lines):
    """The lines, with the keys for triggering. `TektronixSequencer` describes those."""

    trigger: _Marker
    trigger_grid: Duration
    wait_for_trigger: bool


class TektronixSequencer(PulseController[AwgLines], ReadsOutInRecords):
    """An AWG5014 or AWG70000 that plays the shots and triggers the digitizer.

    The AWG's sample rate, levels and skews stay as they are. A list that is repeated goes round
    until it is stopped. Any number may be a QCoDeS parameter, or the name of one.
    docs/controllers.md lists the keys.

    Args:
        name: The instrument's name.
        awg: Your stock QCoDeS driver, or its name.
        qubit1: Its pi pulse, and a `port` of `channel`, with `quadrature` for an IQ mixer; `qubit2`
            and `qubit3` likewise. Several may share a channel.
        trigger: The `channel` and `marker` that trigger the digitizer.
        readout: The final readout. It comes back, mixed down with the same oscillator, on the
            digitizer's `input` 12 or 23, which its `port` names too.
        trigger_grid: Triggers come at multiples of this: a whole period of the parity signals' IF.
        wait_for_trigger: Whether each list waits for the AWG's own trigger input, which is what
            keeps its start on that grid.
        acquisition_delay: From an output to the digitizer, through the fridge.
        reset_time: The wait between shots.

    Raises:
        ValueError: If a key is unknown, or the AWG cannot do what is asked.
    """

    def __init__(
        self,
        name: str,
        *,
        awg: Instrument | str,
        qubit1: Mapping[str, Any],
        qubit2: Mapping[str, Any],
        qubit3: Mapping[str, Any],
        trigger: Mapping[str, Any],
        readout: Mapping[str, Any] | None = None,
        trigger_grid: Any = "80 ns",
        wait_for_trigger: bool = True,
        acquisition_delay: Any = 0.0,
        reset_time: float | str = 250e-6,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        given = {
            "qubit1": qubit1,
            "qubit2": qubit2,
            "qubit3": qubit3,
            "readout": readout,
            "trigger": trigger,
            "trigger_grid": trigger_grid,
            "wait_for_trigger": wait_for_trigger,
            "acquisition_delay": acquisition_delay,
        }
        super().__init__(name, AwgLines, given, reset_time, **kwargs)
        self._driver = awg
        self._known: Awg | None = None  # what is known of the AWG within the present hold
        self._readout: FinalReadout | None = None  # as the loaded shots have it
        self._gap = 0.0  # seconds from the end of the loaded shots' records to their readout
        # Only the keys are checked now. The limits must wait, since the AWG may not be open yet.
        parse_settings(AwgLines, self._present_values(), name)

    def most_shots(self, shots: Sequence[Shot]) -> int:
        awg = self._awg()
        lines = self._lines_for(shots)
        schedule = self._schedule(awg, lines, shots)

        def all_parts_fit(size: int) -> bool:
            parts = (schedule.part(first, first + size) for first in range(0, len(shots), size))
            return all(_fits(awg, self._steps(awg, lines, part)) for part in parts)

        count = len(shots)
        while count > 1 and not all_parts_fit(count):
            count = math.ceil(count / 2)
        return count

    def load(self, shots: Sequence[Shot], repetitions: int) -> None:
        self._load(shots, repetitions)

    def load_sweep(
        self, shot: Shot, qubit: int, tunings: Sequence[tuple[float, float]], repetitions: int
    ) -> None:
        self._load(self._checked_sweep(shot, qubit, tunings), repetitions)

    def _load(self, shots: Sequence[Shot], repetitions: int) -> None:
        awg = self._awg()
        lines = self._lines_for(shots)
        self._check(lines)  # the sample rate may have been changed
        schedule = self._schedule(awg, lines, shots)
        steps = self._steps(awg, lines, schedule)
        channels = _channels(lines)
        if not _fits(awg, steps):
            raise LimitError(
                f"these shots are over the limits of {awg.driver.name}, {awg.most_steps} steps and "
                f"{awg.most_samples} samples"
            )
        marker = (lines.trigger.channel, lines.trigger.marker)
        loops = whole("repetitions", repetitions) > 1
        sequence = AwgSequence(steps, channels, marker, lines.wait_for_trigger, loops)
        with self._talking_to(awg):
            awg.load(sequence)
        self._readout = lines.readout
        if schedule.readout is not None:
            self._gap = (schedule.readout - schedule.trigger - schedule.record) / awg.rate

    def start(self) -> None:
        awg = self._awg()
        with self._talking_to(awg):
            awg.run()

    def stop(self) -> None:
        awg = self._awg()
        with self._talking_to(awg):
            awg.stop()

    def readout_samples(self, front_end: FrontEnd) -> int:
        line = self._readout
        assert line is not None
        _require_apart(line, front_end)
        # Round up, but not for an excess that is only floating-point error.
        baseband_samples = math.ceil((self._gap + line.duration) / front_end.dt - 1e-6)
        return baseband_samples * front_end.decimation

    def readouts_in(self, codes: Codes, front_end: FrontEnd) -> np.ndarray:
        line = self._readout
        assert line is not None
        times = np.arange(codes.shape[1]) / front_end.sample_rate - self._gap
        # The picosecond keeps rounding from deciding about a sample that lies on an edge.
        inside = (times > -1e-12) & (times < line.duration - 1e-12)
        quadratures = codes[:, inside, _input_of(line)].astype(float)
        # A real signal has only half of its amplitude at the positive frequency.
        is_complex = quadratures.shape[-1] == 2
        signal = quadratures @ [1, 1j] if is_complex else 2 * quadratures[..., 0]

        # Demodulate at each tone, and express the means as shares of full scale.
        offsets = [tone.frequency - line.oscillator for tone in line.tones]
        weights = np.exp(-2j * np.pi * np.outer(times[inside], offsets))
        full_scale = -front_end.codes.low
        self.readout_signal = signal @ weights / (inside.sum() * full_scale)
        return line.masks(self.readout_signal)

    def _awg(self) -> Awg:
        driver = resolve(self._driver, Instrument)
        if not self._has_kept_the_rack() or self._known is None or self._known.driver is not driver:
            self._known = awg_for(driver)
        return self._known

    @contextmanager
    def _talking_to(self, awg: Awg) -> Iterator[None]:
        """An `exchange`, after whose failure nothing is known of the AWG. It may have restarted."""
        try:
            with exchange(awg.driver):
                yield
        except BaseException:
            self._known = None
            raise

    def _check(self, lines: AwgLines) -> None:
        awg = self._awg()
        with self._talking_to(awg):
            rate = awg.rate
        on_grid("the triggers' grid", lines.trigger_grid, rate)

        # The name, line, frequency and greatest amplitude of everything that is played.
        signals: list[tuple[str, Line, float, float]] = []
        for qubit, drive in enumerate(lines.drives, 1):
            amplitude = drive.amplitude * abs(drive.shape(rate)).max()
            signals.append((f"qubit{qubit}", drive, drive.frequency, amplitude))
        if lines.readout:
            on_grid("the readout's duration", lines.readout.duration, rate)
            for name, tone in zip(lines.readout.names, lines.readout.tones, strict=True):
                signals.append((name, lines.readout, tone.frequency, tone.amplitude))

        peaks = []
        for name, line, frequency, amplitude in signals:
            require_reach(name, frequency, line, _REACH * rate)
            # The readout comes after all pi pulses, so it may have the full scale of their channel.
            is_readout = line is lines.readout
            for channel in _port(line).channels:
                peaks.append(Peak((channel, is_readout), name, abs(amplitude)))
        require_headroom(peaks)

        highest = max(_channels(lines))
        if highest > len(awg.channels):
            raise LimitError(
                f"there is no channel {highest}: {awg.driver.name} has a limit of "
                f"{len(awg.channels)}"
            )

    def _schedule(self, awg: Awg, lines: AwgLines, shots: Sequence[Shot]) -> Schedule:
        with self._talking_to(awg):
            rate = awg.rate
        step = math.lcm(round(lines.trigger_grid * rate), awg.limits.granularity)
        # A record is rounded up to whole samples. Before a final readout it must be exact.
        record = math.ceil(shots[0].duration * rate - 1e-3) if shots else 0
        if shots and shots[0].readout:
            record = on_grid("the duration of a shot", shots[0].duration, rate)
        # The trigger must end within the shot, and `as_steps` needs silence after it.
        after = round(_TRIGGER_LENGTH * rate) + 2 * awg.limits.shortest
        return schedule_shots(
            shots, lines, Clock(rate, step), record, before=self.reset_time.get(), after=after
        )

    def _steps(self, awg: Awg, lines: AwgLines, schedule: Schedule) -> list[Step]:
        """The steps of the whole list of shots, as `AwgSequence` wants them."""
        rate = awg.rate
        channels = _channels(lines)
        length = len(schedule.pulses) * schedule.period
        shot_starts = range(0, length, schedule.period)
        pieces: list[Piece] = []

        def add(line: Line, wave: Complexes, starts: Sequence[int]) -> None:
            # A port with one channel plays only I.
            for channel, part in zip(_port(line).channels, (wave.real, wave.imag), strict=False):
                pieces.extend(Piece(start, channels.index(channel), part) for start in starts)

        def carrier(line: Line, frequency: float, samples: int) -> Complexes:
            return np.exp(2j * np.pi * (frequency - line.oscillator) / rate * np.arange(samples))

        for qubit, drive in enumerate(lines.drives):
            shape = drive.shape(rate)
            starts_by_tuning = defaultdict(list)
            tunings = schedule.tunings(qubit, drive)
            for start, tuning in zip(schedule.starts(qubit), tunings, strict=True):
                starts_by_tuning[tuning].append(start)
            for (frequency, amplitude), starts in starts_by_tuning.items():
                add(drive, amplitude * shape * carrier(drive, frequency, len(shape)), starts)

        readout = lines.readout
        if schedule.readout is not None and readout:
            samples = round(readout.duration * rate)
            tones = [
                tone.amplitude * carrier(readout, tone.frequency, samples) for tone in readout.tones
            ]
            add(readout, np.sum(tones, axis=0), [start + schedule.readout for start in shot_starts])

        marker_track = len(channels)
        marker = np.ones(round(_TRIGGER_LENGTH * rate))
        trigger = schedule.trigger + round(lines.acquisition_delay * rate)
        pieces += [Piece(start + trigger, marker_track, marker) for start in shot_starts]

        tracks = marker_track + 1
        waiting_step = Step(np.zeros((tracks, awg.limits.shortest)), 1)
        return [waiting_step, *as_steps(pieces, tracks, length, awg.limits)]


def _port(line: Line) -> _Port:
    return parse_settings(
        _ReadoutPort if isinstance(line, FinalReadout) else _Port, line.port, "port"
    )


def _input_of(line: FinalReadout) -> int:
    """The index of the digitizer's channel on which the final readout comes back."""
    port = parse_settings(_ReadoutPort, line.port, "readout.port")
    return CHANNELS.index(str(port.input))


def _channels(lines: AwgLines) -> list[int]:
    """The numbers of all the AWG's channels that are used, in order."""
    channels = {lines.trigger.channel}
    for line in (*lines.drives, lines.readout):
        if line is not None:
            channels.update(_port(line).channels)
    return sorted(channels)


def _fits(awg: Awg, steps: Sequence[Step]) -> bool:
    samples = sum(step.waves.shape[1] for step in steps)
    return len(steps) <= awg.most_steps and samples <= awg.most_samples


def _require_apart(line: FinalReadout, front_end: FrontEnd) -> None:
    """Refuse readout tones that the digitizer could not tell from each other, or from the rest.

    A tone may lie beyond half the digitizer's rate, so long as its alias falls on nothing else.
    """
    # A square window has its second null there, and beyond it lets through at most 13 %.
    least = 2 / line.duration
    tones = {
        name: tone.frequency - line.oscillator
        for name, tone in zip(line.names, line.tones, strict=True)
    }
    others = tones | {"the parity signal": front_end.intermediate_frequency, "the offset": 0.0}
    if isinstance(line, AskingReadout):
        # The pumps and the tones come back together, so each passes through the other's mixer too.
        for channel, tone in zip(CHANNELS, line.question_tones, strict=True):
            others[f"pump{channel}"] = tone.pump - line.oscillator
        beside = line.question_tones[_input_of(line)]
        for side, sign in (
            ("above", 1),
            ("below", -1),
        ):  # the pump's oscillator may lie either side
            offset = sign * abs(beside.frequency - beside.pump)
            others[f"a tone {side} the parity signal"] = front_end.intermediate_frequency + offset
    # A real signal has an image of each frequency, with the opposite sign.
    signs = (1,) if front_end.codes.quadratures == 2 else (1, -1)
    for name, other, sign in itertools.product(tones, others, signs):
        is_itself = name == other and sign == 1
        apart = abs(math.remainder(tones[name] - sign * others[other], front_end.sample_rate))
        if apart < least * (1 - 1e-9) and not is_itself:
            raise LimitError(
                f"as the digitizer samples them, {name} lies {apart / 1e6:.3g} MHz from "
                f"{'its own image' if name == other else other}, below the limit of "
                f"{least / 1e6:.3g} MHz; move the readout's oscillator"
            )
