"""The stock Tektronix drivers on a stand-in connection, and a digitizer that they trigger."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from qcodes.instrument import Instrument
from qcodes.instrument_drivers.tektronix import TektronixAWG5014, TektronixAWG70002A

from qcodes_parity._model.codes import Block, CodeFormat, Codes
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.drivers.binding import close_namesake, resolve
from qcodes_parity.drivers.interfaces import Deliver, Digitizer, Start
from qcodes_parity.errors import AcquisitionError
from qcodes_parity.sim_backend._kernels import States
from qcodes_parity.sim_backend.controllers.awg_connection import AwgConnection
from qcodes_parity.sim_backend.controllers.awg_files import Element
from qcodes_parity.sim_backend.controllers.resonator_echo import ResonatorEcho
from qcodes_parity.sim_backend.controllers.signals import Burst
from qcodes_parity.sim_backend.controllers.wiring import TIME_OF_FLIGHT, Wiring
from qcodes_parity.sim_backend.instruments import SimulatedChip

# Where the cables go, for each model. The lines of qubits 1, 2 and 3 and of the final readout each
# have a channel of the AWG, and a mixer with an oscillator of this frequency in Hz.
LINES = {
    "5014": ((1, 5.05e9), (2, 5.05e9), (3, 5.05e9), (4, 6.445e9)),
    "70002": ((1, 4.7e9), (2, 4.7e9), (1, 4.7e9), (2, 6.445e9)),
}
_TRIGGER_CHANNEL = 1
_TRIGGER_MARKER = 1
TRIGGER = {"channel": _TRIGGER_CHANNEL, "marker": _TRIGGER_MARKER}

# A modulated pulse passes through zero. Only a longer gap than this many samples parts two pulses.
_SILENCE = 8
# A pulse on the readout's channel that lasts no longer than this, in seconds, is a pi pulse of a
# qubit that shares the channel. The stations' readouts last 1 or 2 us, and their pi pulses 40 ns.
_LONGEST_PI_PULSE = 200e-9
# The share of the digitizer's full scale that a resonant readout pulse of amplitude 1 would reach.
_READOUT_GAIN = 0.5
# The gain of the readout's mixer for what comes from the parity resonators, over that of the pumps'
# mixers. A choice: more would clip the presets' signals, and less would lose them in the noise.
_ECHO_GAIN = 0.5


class EmulatedAwg5014(TektronixAWG5014):
    """QCoDeS' driver, unchanged. It connects to nothing."""

    def __init__(self, name: str) -> None:
        close_namesake(name, Instrument)
        super().__init__(name, None, resource=AwgConnection("5014"), device_clear=False)  # type: ignore[arg-type]


class EmulatedAwg70002(TektronixAWG70002A):
    """QCoDeS' driver, unchanged. It connects to nothing."""

    def __init__(self, name: str) -> None:
        close_namesake(name, Instrument)
        super().__init__(name, None, resource=AwgConnection("70002"), device_clear=False)  # type: ignore[arg-type]


class _Round:
    """One pass through the AWG's sequence, with times in samples from its start.

    Attributes:
        waits: Whether the first step waits for the AWG's trigger input.
        pulses: For each channel, when each waveform (as bytes) is started.
        triggers: When the marker that triggers the digitizer rises.
        period: After how long the sequence repeats itself; None if it ends.
    """

    def __init__(self, awg: AwgConnection) -> None:
        self._rate = awg.rate
        self.waits = awg.elements[0].waits
        self.pulses: dict[int, dict[bytes, list[int]]] = {channel: {} for channel in awg.tracks}
        self.triggers: list[int] = []
        starts = []
        now = 0
        for element in awg.elements:
            starts.append(now)
            length = element.tracks[0].shape[1]
            if any(track.any() for track in element.tracks):
                for repeat in range(element.repeats):
                    self._note(awg, element, now + repeat * length)
            now += length * element.repeats
        back_to = awg.elements[-1].go_to
        self.period = now - starts[back_to - 1] if back_to else None

    def each(self, samples: Sequence[int], rounds: int) -> Floats:
        """The `samples` of the first round, repeated in each of `rounds`, in seconds."""
        return np.add.outer((self.period or 0) * np.arange(rounds), samples).ravel() / self._rate

    def bursts(self, channel: int, oscillator: float, rounds: int) -> list[Burst]:
        """A channel's pulses, behind a mixer whose oscillator has the frequency `oscillator`.

        A real waveform is two sidebands of half its amplitude. It is doubled here, so that each
        sideband has the amplitude that was asked for.
        """
        return [
            Burst(
                2 * np.frombuffer(wave).astype(complex),
                self._rate,
                oscillator,
                self.each(starts, rounds),
            )
            for wave, starts in self.pulses.get(channel, {}).items()
        ]

    def _note(self, awg: AwgConnection, element: Element, start: int) -> None:
        """Add the triggers and pulses of one step, which begins at the sample `start`."""
        for channel, track in awg.tracks.items():
            if not awg.is_on(channel):
                continue
            rows = element.tracks[track]  # the waveform, then markers 1 and 2
            if channel == _TRIGGER_CHANNEL:
                rising = np.flatnonzero(np.diff(rows[_TRIGGER_MARKER], prepend=0) > 0)
                self.triggers += (start + rising).tolist()
            sounding = np.flatnonzero(rows[0])
            after_gaps = 1 + np.flatnonzero(np.diff(sounding) > _SILENCE)
            for pulse in np.split(sounding, after_gaps):
                if len(pulse):
                    wave = rows[0, pulse[0] : pulse[-1] + 1].astype(float)
                    starts = self.pulses[channel].setdefault(wave.tobytes(), [])
                    starts.append(start + int(pulse[0]))


class AwgTriggeredDigitizer(Digitizer):
    """Digitizes a chip that an emulated AWG drives. The final readout joins its input 12.

    Args:
        name: The instrument's name.
        chip: The chip, or its name.
        awg: The AWG, or its name.

    Attributes:
        readout_oscillator: The frequency in Hz with which the final readout is mixed up and down.
    """

    real_time = False

    def __init__(self, name: str, chip: SimulatedChip | str, awg: Instrument | str) -> None:
        close_namesake(name, Digitizer)
        super().__init__(name)
        chip = resolve(chip, SimulatedChip)
        self.wiring = Wiring(chip.model, chip.metadata["seed"])
        self._awg: AwgConnection = resolve(awg, Instrument).visa_handle
        _, self.readout_oscillator = LINES[self._awg.model][3]
        # The sequence is read again only when the AWG's state has changed.
        self._round: _Round | None = None
        self._state_of_round: Any = None

    def get_sample_rate(self) -> float:
        return self.wiring.chip.device.digitizer.sample_rate

    def code_format(self) -> CodeFormat:
        return self.wiring.chip.code_format

    def records(self, count: int, samples: int, start: Start) -> Codes:
        start()
        played = self._playing(count)
        rounds = math.ceil(count / len(played.triggers))
        # The marker is timed for the signal's arrival at the digitizer, after its time of flight.
        arrivals = played.each(played.triggers, rounds)[:count]
        triggers = arrivals - TIME_OF_FLIGHT
        *drive_lines, (readout_channel, _) = LINES[self._awg.model]
        drives = [played.bursts(*line, rounds) for line in drive_lines]
        on_readout_line = played.bursts(readout_channel, self.readout_oscillator, rounds)
        readouts = [burst for burst in on_readout_line if burst.duration > _LONGEST_PI_PULSE]
        read_at = np.concatenate([np.empty(0), *(burst.starts[:count] for burst in readouts)])
        turns = self._carrier_turns(played, arrivals)
        line_tones = self.wiring.line_tones(readouts)
        codes, states = self.wiring.play(triggers, samples, drives, read_at, turns, line_tones)
        if echo := self.wiring.resonator_echo:
            self._add_resonator_echo(codes, echo, delay=read_at[0] - triggers[0])
        elif len(readouts) == 1 and len(states) == count:
            self._add_final_readout(codes, states, readouts[0], delay=read_at[0] - triggers[0])
        return codes

    def _add_resonator_echo(self, codes: Codes, echo: ResonatorEcho, delay: float) -> None:
        """Add to input 12 the `echo` of tones that are sent `delay` seconds into each record."""
        form = self.code_format()
        signal = _ECHO_GAIN * echo.mixed_down(self.readout_oscillator) + echo.beside_the_pump(0)
        first = round(delay * self.get_sample_rate())
        during = codes[:, first : first + signal.shape[1], 0, 0]
        during[:] = np.rint(during + signal[:, : during.shape[1]]).clip(form.low, form.high)

    def _add_final_readout(self, codes: Codes, states: States, pulse: Burst, delay: float) -> None:
        """Add to input 12 the echo of a `pulse` that is sent `delay` seconds into each record."""
        form = self.code_format()
        # A zero at each end serves the samples before and after the echo.
        echo = np.pad(self.wiring.echo(pulse).real, ((0, 0), (1, 1)))
        since_pulse = np.arange(codes.shape[1]) / self.get_sample_rate() - delay
        index = (np.rint(since_pulse * pulse.rate).astype(int) + 1).clip(0, echo.shape[1] - 1)
        codes_by_state = _READOUT_GAIN * -form.low * echo[:, index]
        total = codes[:, :, 0, 0] + codes_by_state[states]
        codes[:, :, 0, 0] = np.rint(total).clip(form.low, form.high)

    def stream(self, block_samples: int, deliver: Deliver, start: Start | None = None) -> None:
        prepare = None
        turns = self.wiring.rng.random(1)
        if start:
            start()
            played = self._playing(1)
            if played.period is not None:
                raise AcquisitionError("the AWG goes on playing pulses during the stream")
            drives = [played.bursts(*line, 1) for line in LINES[self._awg.model][:3]]
            trigger = played.each(played.triggers, 1)[:1] - TIME_OF_FLIGHT
            # A shot of one sample finds the state that the pulses have prepared.
            _, states = self.wiring.play(trigger, 1, drives, readouts=trigger)
            prepare = int(states[0])
            turns = self._carrier_turns(played, trigger + TIME_OF_FLIGHT)
        first = 0
        for codes, _ in self.wiring.chip.stream(block_samples, prepare, turns):
            if not deliver(Block(first, codes)):
                return
            first += len(codes)

    def _playing(self, triggers: int) -> _Round:
        """What the AWG is playing. Times out unless that sends at least so many triggers."""
        awg = self._awg
        if awg.is_running:
            outputs = [awg.is_on(channel) for channel in awg.tracks]
            state = (awg.uploads, awg.rate, dict(awg.tracks), outputs)
            if self._round is None or self._state_of_round != state:
                self._round = _Round(awg)
                self._state_of_round = state
            if len(self._round.triggers) >= (1 if self._round.period else triggers):
                return self._round
        raise AcquisitionError(f"{self.name} timed out waiting for {triggers} triggers")

    def _carrier_turns(self, played: _Round, arrivals: Floats) -> Floats:
        """The phase of the intermediate frequency at each of `arrivals`, in turns.

        That frequency runs on by itself. Its phase at the sequence's start is random, unless the
        AWG waits for its trigger input, which is locked to it.
        """
        frequency = self.wiring.chip.device.digitizer.intermediate_frequency
        return frequency * arrivals + (0.0 if played.waits else self.wiring.rng.random())
