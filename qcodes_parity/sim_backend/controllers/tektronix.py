"""The stock Tektronix drivers on a stand-in connection, and a digitizer that they trigger."""

import re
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
from qcodes_parity.sim_backend.controllers.awg_files import Element, read_awg, read_seqx
from qcodes_parity.sim_backend.controllers.wiring import TIME_OF_FLIGHT, Burst, Wiring
from qcodes_parity.sim_backend.instruments import SimulatedChip

# Where the cables go. Each qubit's line and the readout's: its channel, and its mixer's oscillator.
LINES = {
    "5014": ((1, 5.05e9), (2, 5.05e9), (3, 5.05e9), (4, 6.445e9)),
    "70002": ((1, 4.7e9), (2, 4.7e9), (1, 4.7e9), (2, 6.445e9)),
}
TRIGGER = (1, 1)  # channel and marker
_RATES = {"5014": 1.2e9, "70002": 2.5e9}
_SILENCE = 8  # samples of it part two pulses
_READOUT_GAIN = 0.5
_ANSWERS = {
    "*OPC": "1",
    "AWGCONTROL:CLOCK:SOURCE": "INT",
    "CLOCK:SOURCE": "INT",
    "SOURCE1:ROSCILLATOR:SOURCE": "EXT",
    "AWGCONTROL:RMODE": "SEQ",
    "TRIGGER:IMPEDANCE": "50",
    "EVENT:IMPEDANCE": "50",
    "MMEMORY:CDIRECTORY": '"C:"\n',
}
_CHANNEL_ANSWERS = {
    "RESOLUTION": "10",
    "FILTER": "9.9E37",
    "FEED": '""',
    "PATH": "DIR",
    "TYPE": "SINE",
}


class _Connection:
    """Keeps what is set, and answers with it. Files are read back as they are loaded."""

    resource_name = "EMULATED::INSTR"
    timeout = 10_000
    session = 0
    read_termination = write_termination = "\n"

    def __init__(self, model: str) -> None:
        self.model = model
        self.rate = _RATES[model]
        self.is_running = False
        self.elements: list[Element] = []
        self.tracks: dict[int, int] = {}
        self.uploads = 0
        self._file = b""
        self._setup_name = ""
        self._sequences = [""]
        self._values = dict(_ANSWERS)
        self.visalib = self

    def is_on(self, channel: int) -> bool:
        return self._values.get(f"OUTPUT{channel}:STATE") == "1"

    def write_raw(self, message: bytes) -> None:
        if found := re.match(rb'MMEMory:DATA "[^"]*",#(\d)', message):
            self._file, self.uploads = message[found.end() + int(found[1]) :], self.uploads + 1
        else:
            self.write(message.decode())

    def write(self, command: str) -> None:
        key, _, value = command.partition(" ")
        key = key.upper()
        self._values[key] = value
        if key == "AWGCONTROL:SRESTORE":
            self.elements, channels, self.rate = read_awg(self._file)
            self.tracks = {c: k for k, c in enumerate(channels)}
            self._setup_name = value
            self._values |= {f"OUTPUT{channel}:STATE": "0" for channel in range(1, 5)}
        elif key == "MMEMORY:OPEN:SASSET:SEQUENCE":
            self.elements = read_seqx(self._file)
            self.tracks = {}
        elif found := re.fullmatch(r"SOURCE(\d):CASSET:SEQUENCE", key):
            self.tracks[int(found[1])] = int(value.rpartition(",")[2]) - 1
            self._values[f"SOURCE{found[1]}:CASSET"] = value
        elif key in ("SOURCE:FREQUENCY", "CLOCK:SRATE"):
            self.rate = float(value)
        elif key in ("AWGCONTROL:RUN", "AWGCONTROL:STOP"):
            self.is_running = key.endswith("RUN") and bool(self.elements)

    def query(self, command: str) -> str:
        key = command.partition("?")[0].upper()
        changing = {
            "*IDN": f"TEKTRONIX,AWG{self.model}{'C' if self.model == '5014' else 'A'},emulated,0",
            "AWGCONTROL:RSTATE": 2 * self.is_running,
            "AWGCONTROL:SNAME": self._setup_name,
            "SEQUENCE:LENGTH": len(self.elements),
            "SOURCE:FREQUENCY": self.rate,
            "CLOCK:SRATE": self.rate,
        }
        usual = next((value for word, value in _CHANNEL_ANSWERS.items() if word in key), "0")
        return str(changing.get(key, self._values.get(key, usual)))

    def close(self) -> None:
        self.is_running = False

    def clear(self) -> None:
        pass


class EmulatedAwg5014(TektronixAWG5014):
    """QCoDeS' driver, unchanged. It connects to nothing."""

    def __init__(self, name: str) -> None:
        close_namesake(name, Instrument)
        super().__init__(name, None, resource=_Connection("5014"), device_clear=False)  # type: ignore[arg-type]


class EmulatedAwg70002(TektronixAWG70002A):
    """QCoDeS' driver, unchanged. It connects to nothing."""

    def __init__(self, name: str) -> None:
        close_namesake(name, Instrument)
        super().__init__(name, None, resource=_Connection("70002"), device_clear=False)  # type: ignore[arg-type]


class _Round:
    """The steps that are played, as pulses and triggers in samples from the start."""

    def __init__(self, awg: _Connection) -> None:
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
        return np.add.outer((self.period or 0) * np.arange(rounds), samples).ravel() / self._rate

    def bursts(self, channel: int, oscillator: float, rounds: int) -> list[Burst]:
        """A mixer makes both sidebands of a real waveform, each with its whole amplitude."""
        return [
            Burst(
                2 * np.frombuffer(wave).astype(complex),
                self._rate,
                oscillator,
                self.each(starts, rounds),
            )
            for wave, starts in self.pulses.get(channel, {}).items()
        ]

    def _note(self, awg: _Connection, element: Element, start: int) -> None:
        for channel, track in awg.tracks.items():
            if not awg.is_on(channel):
                continue
            rows = element.tracks[track]
            if channel == TRIGGER[0]:
                self.triggers += (
                    start + np.flatnonzero(np.diff(rows[TRIGGER[1]], prepend=0) > 0)
                ).tolist()
            sounding = np.flatnonzero(rows[0])
            for run in np.split(sounding, 1 + np.flatnonzero(np.diff(sounding) > _SILENCE)):
                if len(run):
                    wave = rows[0, run[0] : run[-1] + 1].astype(float)
                    self.pulses[channel].setdefault(wave.tobytes(), []).append(start + int(run[0]))


class AwgTriggeredDigitizer(Digitizer):
    """Digitizes a chip that an emulated AWG drives. The final readout joins its input 12.

    Args:
        name: The instrument's name.
        chip: The chip, or its name.
        awg: The AWG, or its name.
    """

    real_time = False

    def __init__(self, name: str, chip: SimulatedChip | str, awg: Instrument | str) -> None:
        close_namesake(name, Digitizer)
        super().__init__(name)
        own = resolve(chip, SimulatedChip)
        self.wiring = Wiring(own.model, own.metadata["seed"])
        self._awg: _Connection = resolve(awg, Instrument).visa_handle
        self._read: tuple[Any, _Round | None] = (None, None)

    def get_sample_rate(self) -> float:
        return self.wiring.chip.device.digitizer.sample_rate

    def code_format(self) -> CodeFormat:
        return self.wiring.chip.code_format

    def records(self, count: int, samples: int, start: Start) -> Codes:
        start()
        played = self._playing(count)
        rounds = -(-count // len(played.triggers))
        arrivals = played.each(played.triggers, rounds)[:count]
        *drives, readouts = (played.bursts(*line, rounds) for line in LINES[self._awg.model])
        triggers = arrivals - TIME_OF_FLIGHT
        rate = self.get_sample_rate()
        # A channel that also carries pi pulses: those are far from the readout's resonators.
        readouts = [b for b in readouts if len(b.samples) / b.rate > 200e-9]
        read_at = np.concatenate([np.empty(0), *(burst.starts[:count] for burst in readouts)])
        turns = self._turns(played, arrivals)
        codes, states = self.wiring.play(triggers, samples, drives, read_at, turns)
        if len(readouts) == 1 and len(states) == count:
            (burst,) = readouts
            form = self.code_format()
            echo = np.pad(self.wiring.echo(burst).real, ((0, 0), (1, 1)))
            since = np.arange(samples) / rate - (read_at[0] - triggers[0])
            index = (np.rint(since * burst.rate).astype(int) + 1).clip(0, echo.shape[1] - 1)
            added = codes[:, :, 0, 0] + (_READOUT_GAIN * -form.low * echo[:, index])[states]
            codes[:, :, 0, 0] = np.rint(added).clip(form.low, form.high)
        return codes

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
            prepare = int(self.wiring.play(trigger, 1, drives, trigger)[1][0])
            turns = self._turns(played, trigger + TIME_OF_FLIGHT)
        first = 0
        for codes, _ in self.wiring.chip.stream(block_samples, prepare, turns):
            if not deliver(Block(first, codes)):
                return
            first += len(codes)

    def _playing(self, triggers: int) -> _Round:
        awg = self._awg
        if awg.is_running:
            state = (awg.uploads, awg.rate, dict(awg.tracks), [awg.is_on(c) for c in awg.tracks])
            if self._read[0] != state:
                self._read = (state, _Round(awg))
            played = self._read[1]
            assert played is not None
            if len(played.triggers) >= (1 if played.period else triggers):
                return played
        raise AcquisitionError(f"{self.name} timed out waiting for {triggers} triggers")

    def _turns(self, played: _Round, arrivals: Floats) -> Floats:
        """The IF runs on. Only a start by the AWG's locked trigger input finds it at one phase."""
        frequency = self.wiring.chip.device.digitizer.intermediate_frequency
        return frequency * arrivals + (0.0 if played.waits else self.wiring.rng.random())
