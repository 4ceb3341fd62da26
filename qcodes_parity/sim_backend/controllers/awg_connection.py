"""A stand-in for the VISA connection to a Tektronix AWG, beneath its stock QCoDeS driver."""

import re
from typing import Any

from qcodes_parity.sim_backend.controllers.awg_files import Element, read_awg, read_seqx

_STARTING_SAMPLE_RATES = {"5014": 1.2e9, "70002": 2.5e9}

# What the stock drivers' queries get before anything has been set: by their whole header, and for
# the settings of a channel by one word in it. Any other query gets "0".
_ANSWERS = {
    "*OPC": "1",
    "AWGCONTROL:CLOCK:SOURCE": "INT",
    "CLOCK:SOURCE": "INT",
    "SOURCE1:ROSCILLATOR:SOURCE": "EXT",
    "AWGCONTROL:RMODE": "SEQ",
    "SOURCE1:ROSCILLATOR:TYPE": "FIX",
    "SOURCE1:ROSCILLATOR:FREQUENCY": "10000000",
    "SOURCE1:ROSCILLATOR:MULTIPLIER": "1",
    "AWGCONTROL:CLOCK:DRATE": "1",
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

# Settings of an AWG5014 that a file resets unless it has their record. Whether the switch of the DC
# outputs is among them is not known, so here it is.
_RECORDS = {
    "SOURCE1:ROSCILLATOR:TYPE": "EXTERNAL_REFERENCE_TYPE",
    "SOURCE1:ROSCILLATOR:FREQUENCY": "REFERENCE_CLOCK_FREQUENCY_SELECTION",
    "SOURCE1:ROSCILLATOR:MULTIPLIER": "REFERENCE_MULTIPLIER_RATE",
    "TRIGGER:TIMER": "INTERNAL_TRIGGER_RATE",
    "TRIGGER:LEVEL": "TRIGGER_INPUT_THRESHOLD",
    "AWGCONTROL:DC:STATE": "none",
} | {
    header.format(channel): f"{record}_{channel}"
    for channel in range(1, 5)
    for header, record in {
        "OUTPUT{}:STATE": "CHANNEL_STATE",
        "SOURCE{}:SKEW": "CHANNEL_SKEW",
        "SOURCE{}:VOLTAGE:LEVEL:IMMEDIATE:AMPLITUDE": "ANALOG_AMPLITUDE",
        "SOURCE{}:VOLTAGE:LEVEL:IMMEDIATE:OFFS": "ANALOG_OFFSET",
        "SOURCE{}:MARKER1:DELAY": "MARKER1_SKEW",
        "SOURCE{}:MARKER2:DELAY": "MARKER2_SKEW",
        "SOURCE{}:MARKER1:VOLTAGE:LEVEL:IMMEDIATE:HIGH": "MARKER1_HIGH",
        "AWGCONTROL:DC{}:VOLTAGE:OFFSET": "DC_OUTPUT_LEVEL",
    }.items()
}
# The answers for those records that are no plain number.
_CHOICES: dict[str, dict[Any, str]] = {
    "EXTERNAL_REFERENCE_TYPE": {"Fixed": "FIX", "Variable": "VAR"},
    "REFERENCE_CLOCK_FREQUENCY_SELECTION": {1: "10000000", 2: "20000000", 3: "100000000"},
}
_NO_SUCH_FILE = '-256,"File name not found"'


class AwgConnection:
    """Stands in for an AWG's VISA resource. It keeps what is set, and answers queries with that.

    Attributes:
        rate: Samples per second.
        elements: The steps of the loaded sequence, as read back from the uploaded file.
        tracks: For each channel, the index of the track that it plays.
        files: The AWG's disk, by file name.
        errors: Its error queue.
        refusal: Unless it is None, files are not loaded. Any text in it is queued as the error.
        uploads: How many files have been sent.
        queries: How many queries have been answered.
    """

    resource_name = "EMULATED::INSTR"
    timeout = 10_000
    session = 0
    read_termination = write_termination = "\n"

    def __init__(self, model: str) -> None:
        self.model = model
        self.rate = _STARTING_SAMPLE_RATES[model]
        self.is_running = False
        self.elements: list[Element] = []
        self.tracks: dict[int, int] = {}
        self.files: dict[str, bytes] = {}
        self.errors: list[str] = []
        self.refusal: str | None = None
        self.uploads = 0
        self.queries = 0
        self._setup_name = ""
        self._sequences: dict[str, list[Element]] = {}  # an AWG70000's list of them
        self._values = dict(_ANSWERS)
        self.visalib = self

    def is_on(self, channel: int) -> bool:
        return self._values.get(f"OUTPUT{channel}:STATE") == "1"

    def write_raw(self, message: bytes) -> None:
        if found := re.match(rb'MMEMory:DATA "([^"]*)",#(\d)', message):
            digits_of_size = int(found[2])  # the file is an IEEE 488.2 block
            self.files[found[1].decode()] = message[found.end() + digits_of_size :]
            self.uploads += 1
        else:
            self.write(message.decode())

    def write(self, command: str) -> None:
        key, _, value = command.partition(" ")
        key = key.upper()
        self._values[key] = _as_answered(value)
        name = value.partition(",")[0].strip('"').rpartition("\\")[2]  # of a file or a sequence
        if key == "*CLS":
            self.errors.clear()
        elif key == "MMEMORY:DELETE":
            if self.files.pop(name, None) is None:
                self.errors.append(_NO_SUCH_FILE)
        elif key == "AWGCONTROL:SRESTORE":
            if self._can_load(name):
                self._restore(self.files[name])
                self._setup_name = value
        elif key == "MMEMORY:OPEN:SASSET:SEQUENCE":
            if self._can_load(name):
                elements, sequence = read_seqx(self.files[name])
                self._sequences[sequence] = elements
        elif key == "SLIST:SEQUENCE:DELETE":
            del self._sequences[name]
        elif found := re.fullmatch(r"SOURCE(\d):CASSET:SEQUENCE", key):
            if name in self._sequences:
                self.elements = self._sequences[name]
                self.tracks[int(found[1])] = int(value.rpartition(",")[2]) - 1
                self._values[f"SOURCE{found[1]}:CASSET"] = value
        elif key in ("SOURCE:FREQUENCY", "CLOCK:SRATE"):
            self.rate = float(value)
        elif key in ("AWGCONTROL:RUN", "AWGCONTROL:STOP"):
            self.is_running = key.endswith("RUN") and bool(self.elements)

    def query(self, command: str) -> str:
        self.queries += 1
        key, _, argument = command.upper().partition("?")
        if key.startswith("SYSTEM:ERROR"):
            return self.errors.pop(0) if self.errors else '0,"No error"'
        if key == "SLIST:NAME":
            return f'"{list(self._sequences)[int(argument) - 1]}"'
        changing = {
            "*IDN": f"TEKTRONIX,AWG{self.model}{'C' if self.model == '5014' else 'A'},emulated,0",
            "AWGCONTROL:RSTATE": 2 * self.is_running,
            "AWGCONTROL:SNAME": self._setup_name,
            "SEQUENCE:LENGTH": len(self.elements),
            "SLIST:SIZE": len(self._sequences),
            "SOURCE:FREQUENCY": self.rate,
            "CLOCK:SRATE": self.rate,
        }
        usual = next((value for word, value in _CHANNEL_ANSWERS.items() if word in key), "0")
        return str(changing.get(key, self._values.get(key, usual)))

    def close(self) -> None:
        self.is_running = False

    def clear(self) -> None:
        pass

    def _can_load(self, name: str) -> bool:
        """Whether the file is taken. If not, the AWG keeps its old sequence and goes on."""
        error = self.refusal if name in self.files else _NO_SUCH_FILE
        if error:
            self.errors.append(error)
        return error is None

    def _restore(self, file: bytes) -> None:
        self.elements, channels, records = read_awg(file)
        self.tracks = {channel: track for track, channel in enumerate(channels)}
        self.rate = float(records["SAMPLING_RATE"])
        for header, record in _RECORDS.items():
            if record not in records:
                self._values[header] = _ANSWERS.get(header, "0")
            elif record in _CHOICES:
                self._values[header] = _CHOICES[record][records[record]]
            else:
                self._values[header] = _as_answered(str(records[record]))


def _as_answered(value: str) -> str:
    """An instrument gives a number in one form, however it was written."""
    try:
        return f"{float(value):.12g}"
    except ValueError:
        return value
