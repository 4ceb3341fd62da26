"""The two families of Tektronix AWGs, each through its stock QCoDeS driver.

A limit whose comment names that driver is taken from its source. The others have not been
confirmed, by the driver or on an instrument.
"""

import hashlib
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyvisa import VisaIOError
from qcodes.parameters import Parameter

from qcodes_parity.drivers.sequencers.awg_settings import KeptSettings
from qcodes_parity.drivers.sequencers.awg_steps import Step, StepLimits
from qcodes_parity.drivers.sequencers.lines import LimitError
from qcodes_parity.errors import AcquisitionError

_NAME = "qcodes_parity"  # how the names of our sequences and files on the AWG begin
# Where QCoDeS' driver puts an AWG5014's files, since the default folder cannot be written to.
_FOLDER = r"C:\Users\OEM\Documents"
_MOST_ERRORS = 10  # that are read from the AWG's queue for one message
_MOST_CHANNELS = 8  # as on the AWG5208, which takes the files of the AWG70000


class StepTable(NamedTuple):
    """The columns of an AWG's sequence table, each with one entry for each step.

    Attributes:
        repeats: How many times the step is played.
        waits: 1 if the step waits for a trigger, and otherwise 0.
        go_to: The step that follows, counted from 1; 0 for simply the next.
    """

    repeats: list[int]
    waits: list[int]
    go_to: list[int]


@dataclass(frozen=True)
class AwgSequence:
    """All that is uploaded to an AWG.

    Attributes:
        steps: The first step is silent. Each has a track for each of `channels`, and a last track
            for the marker that triggers the digitizer.
        channels: The numbers of the channels in use.
        marker: That marker's channel, and its number on that channel.
        waits: Whether the first step waits for the AWG's own trigger input.
        loops: Whether the steps after the first go round until the AWG is stopped.
    """

    steps: Sequence[Step]
    channels: Sequence[int]
    marker: tuple[int, int]
    waits: bool
    loops: bool

    @cached_property
    def name(self) -> str:
        """A name that changes with the content, so that the AWG can say which sequence it has."""
        summary = hashlib.sha256(
            repr((self.channels, self.marker, self.waits, self.loops)).encode()
        )
        for waves, repeats in self.steps:
            summary.update(f"{waves.shape} {repeats}".encode() + waves.tobytes())
        return f"{_NAME}_{summary.hexdigest()[:12]}"

    @property
    def table(self) -> StepTable:
        others = [0] * (len(self.steps) - 1)
        return StepTable(
            repeats=[step.repeats for step in self.steps],
            waits=[int(self.waits), *others],
            go_to=[*others, 2 if self.loops else 0],
        )

    def rows(self, channel: int) -> list[np.ndarray]:
        """For each step, a `(3, samples)` array of this channel's waveform and its two markers."""
        track = self.channels.index(channel)
        marker_channel, marker = self.marker
        of_each_step = []
        for step in self.steps:
            rows = np.zeros((3, step.waves.shape[1]))
            rows[0] = step.waves[track].clip(-1, 1)
            if channel == marker_channel:
                rows[marker] = step.waves[-1]
            of_each_step.append(rows)
        return of_each_step


class Awg(ABC):
    """What `TektronixSequencer` needs of an AWG, whichever family it is of.

    An object remembers what it has read and sent, so it must be replaced whenever somebody else may
    have used the AWG. It does follow what is set through the driver.

    Attributes:
        limits: The limits of one step.
        most_steps: The greatest number of steps in a sequence.
        most_samples: The greatest number of samples in all steps together, without their repeats.
    """

    limits: StepLimits
    most_steps: int
    most_samples = 16_200_000

    def __init__(self, driver: Any) -> None:
        self.driver = driver
        self._uploaded = ""  # the name of the sequence that the AWG last took
        self._read: set[str] = set()  # the parameters whose caches can be trusted

    @property
    def channels(self) -> dict[int, Any]:
        """The driver's channels, by their numbers."""
        found = {n: getattr(self.driver, f"ch{n}", None) for n in range(1, _MOST_CHANNELS + 1)}
        return {number: channel for number, channel in found.items() if channel is not None}

    @property
    @abstractmethod
    def rate(self) -> float:
        """Samples per second."""

    def load(self, sequence: AwgSequence) -> None:
        """Stop, send the sequence unless the AWG has it from us, and switch its channels on."""
        is_new = sequence.name != self._uploaded or not self._holds(sequence)
        if is_new:
            self._require_no_other_user(sequence)
        self.driver.stop()
        self.driver.write("*CLS")  # earlier errors are not ours
        if is_new:
            self._uploaded = ""
            try:
                self._upload(sequence)
            except (VisaIOError, OSError) as error:
                # QCoDeS names the instrument in the errors of commands, but not in those of files.
                error.add_note(f"this happened while {self.driver.name} was sent a sequence")
                raise
            self._uploaded = sequence.name
            self._read -= {channel.state.full_name for channel in self.channels.values()}
        for number in sequence.channels:
            output = self.channels[number].state
            if not self._value_of(output):
                output.set(1)
                if not output.get():
                    self._require_no_errors(f"did not switch channel {number} on")
                    raise AcquisitionError(f"{self.driver.name} did not switch channel {number} on")

    def run(self) -> None:
        """Start the sequence, without waiting for it."""
        self.driver.write("AWGControl:RUN")
        self._require_no_errors("did not start")

    def stop(self) -> None:
        """Stop, and make sure of it, since a sequence that goes round would play for ever."""
        self.driver.stop()
        if self._is_running():
            self.driver.stop()
            self.driver.ask("*OPC?")
            if self._is_running():
                raise AcquisitionError(f"{self.driver.name} goes on playing, though told to stop")

    @abstractmethod
    def _holds(self, sequence: AwgSequence) -> bool:
        """Whether the AWG says that this is the sequence that it has."""

    @abstractmethod
    def _upload(self, sequence: AwgSequence) -> None:
        """Send the sequence, and `_require_taken`."""

    def _require_no_other_user(self, sequence: AwgSequence) -> None:  # noqa: B027  # optional
        """Raise `LimitError`, before anything is stopped, if a file would upset other channels."""

    def _value_of(self, parameter: Parameter) -> Any:
        """Ask the AWG the first time, and from then on the driver's cache."""
        if parameter.full_name not in self._read:
            parameter.get()
            self._read.add(parameter.full_name)
        return parameter.cache.get()

    def _is_running(self) -> bool:
        return int(self.driver.ask("AWGControl:RSTATe?")) != 0

    def _require_taken(self, sequence: AwgSequence) -> None:
        """An AWG that refuses a file keeps its old sequence, and would play that."""
        self.driver.ask("*OPC?")
        self._require_no_errors("refused the sequence")
        if not self._holds(sequence):
            raise AcquisitionError(
                f"{self.driver.name} refused the sequence without saying why, and has another"
            )

    def _require_no_errors(self, failure: str) -> None:
        errors = []
        for _ in range(_MOST_ERRORS):
            answer = self.driver.ask("SYSTEM:ERRor:NEXT?").strip()
            if int(answer.partition(",")[0]) == 0:
                break
            errors.append(answer)
        if errors:
            raise AcquisitionError(f"{self.driver.name} {failure}: {'; '.join(errors)}")


class Awg5014(Awg):
    # The most repeats and steps are those of QCoDeS' `TektronixAWG5014`.
    limits = StepLimits(shortest=256, granularity=4, most_repeats=65_536)
    most_steps = 8000

    def __init__(self, driver: Any) -> None:
        super().__init__(driver)
        self._settings: KeptSettings | None = None

    @property
    def rate(self) -> float:
        return float(self._value_of(self.driver.clock_freq))

    def _holds(self, sequence: AwgSequence) -> bool:
        is_ours = f"{sequence.name}.awg" in self.driver.setup_filename.get()
        return is_ours and self.driver.sequence_length.get() == len(sequence.steps)

    def _require_no_other_user(self, sequence: AwgSequence) -> None:
        for number, channel in self.channels.items():
            if number not in sequence.channels and channel.state.get():
                raise LimitError(
                    f"channel {number} of {self.driver.name} is on and is not one of the "
                    "sequencer's, but loading a sequence into an AWG5014 switches all off"
                )

    def _upload(self, sequence: AwgSequence) -> None:
        driver = self.driver
        if self._settings is None or not self._settings.are_current():
            self._settings = KeptSettings(driver)
        file = self._file(sequence, self._settings)

        driver.write(f'MMEMory:CDIRectory "{_FOLDER}"')
        if last_file := re.search(rf"{_NAME}_[0-9a-f]+\.awg", driver.setup_filename.get()):
            driver.write(f'MMEMory:DELete "{last_file[0]}"')
        driver.write("*CLS")  # neither that folder nor that file need exist
        folder = driver.get_current_folder_name().strip().strip('"').rstrip("\\")
        driver.send_awg_file(f"{sequence.name}.awg", file)
        with self._settings.restored_afterwards():
            driver.load_awg_file(f"{folder}\\{sequence.name}.awg")
            self._require_taken(sequence)

    def _file(self, sequence: AwgSequence, settings: KeptSettings) -> bytes:
        """The driver's public ways to make a file take no records of settings."""
        waveforms = {}
        names: list[list[str]] = []  # for each channel, the waveform of each step
        for number in sequence.channels:
            known: dict[bytes, str] = {}  # so that equal steps share one waveform
            names.append([])
            for rows in sequence.rows(number):
                content = rows.tobytes()
                if content not in known:
                    # The driver takes the last letter of a name for its channel.
                    known[content] = f"wfm{len(known) + 1:04d}ch{number}"
                    waveforms[known[content]] = self.driver._pack_waveform(*rows)  # noqa: SLF001
                names[-1].append(known[content])
        table = sequence.table
        no_event_jumps = [0] * len(sequence.steps)
        file: bytes = self.driver._generate_awg_file(  # noqa: SLF001
            waveforms,
            np.array(names),
            table.repeats,
            table.waits,
            table.go_to,
            no_event_jumps,
            channel_cfg=settings.of_the_channels,
            sequence_cfg=settings.of_the_awg,
        )
        return file


class Awg70000(Awg):
    most_steps = 16_383  # as in QCoDeS' `TektronixAWG70000Base`

    def __init__(self, driver: Any) -> None:
        super().__init__(driver)
        # That driver refuses a waveform below 2400 samples. The 70001, at twice the rate, gets
        # twice as many.
        shortest = 4800 if driver.model.startswith("70001") else 2400
        self.limits = StepLimits(shortest=shortest, granularity=2, most_repeats=1_048_575)

    @property
    def rate(self) -> float:
        return float(self._value_of(self.driver.sample_rate))

    def _holds(self, sequence: AwgSequence) -> bool:
        channels = [self.channels[number] for number in sequence.channels]
        return all(sequence.name in channel.assigned_asset.get() for channel in channels)

    def _upload(self, sequence: AwgSequence) -> None:
        driver = self.driver
        table = sequence.table
        rows = [sequence.rows(channel) for channel in sequence.channels]
        no_events = [0] * len(sequence.steps)
        # With an amplitude of 2, samples stay shares of the channel's own full scale.
        amplitudes = [2.0] * len(rows)
        steps = (table.waits, table.repeats, no_events, no_events, table.go_to)
        file = driver.makeSEQXFile(*steps, rows, amplitudes, sequence.name)
        for name in driver.sequenceList:
            if re.fullmatch(f"{_NAME}(_[0-9a-f]+)?", name):
                driver.delete_sequence_from_list(name)
        driver.sendSEQXFile(file, f"{_NAME}.seqx")
        driver.loadSEQXFile(f"{_NAME}.seqx")
        number, marker = sequence.marker
        resolution = self.channels[number].resolution
        # Each marker takes one bit from the converter, as the driver's `resolution` documents.
        most_bits = (16 if driver.model == "5208" else 10) - marker
        if self._value_of(resolution) > most_bits:
            resolution.set(most_bits)
        for track, number in enumerate(sequence.channels, 1):
            self.channels[number].setSequenceTrack(sequence.name, track)
        self._require_taken(sequence)


def awg_for(driver: Any) -> Awg:
    """Tell the family by the kind of file that the driver makes."""
    if hasattr(driver, "make_send_and_load_awg_file"):
        return Awg5014(driver)
    if hasattr(driver, "makeSEQXFile"):
        return Awg70000(driver)
    raise ValueError(f"{driver.name} must be QCoDeS' driver of a Tektronix AWG5014 or AWG70000")
