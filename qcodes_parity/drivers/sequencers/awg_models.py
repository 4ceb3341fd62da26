"""The two families of Tektronix AWGs, each through its stock QCoDeS driver.

A limit whose comment names that driver is taken from its source. The others have not been
confirmed, by the driver or on an instrument.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qcodes_parity.drivers.sequencers.awg_steps import Step, StepLimits
from qcodes_parity.drivers.sequencers.lines import LimitError

_NAME = "qcodes_parity"  # of our sequence and its file on the AWG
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

    @property
    def digest(self) -> str:
        """A short text that changes with the sequence, to tell whether it must be sent again."""
        summary = hashlib.sha256(
            repr((self.channels, self.marker, self.waits, self.loops)).encode()
        )
        for waves, repeats in self.steps:
            summary.update(f"{waves.shape} {repeats}".encode() + waves.tobytes())
        return summary.hexdigest()[:12]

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

    @property
    def channels(self) -> dict[int, Any]:
        """The driver's channels, by their numbers."""
        found = {n: getattr(self.driver, f"ch{n}", None) for n in range(1, _MOST_CHANNELS + 1)}
        return {number: channel for number, channel in found.items() if channel is not None}

    @property
    @abstractmethod
    def rate(self) -> float:
        """Samples per second, as the AWG now reports them."""

    @abstractmethod
    def holds(self, sequence: AwgSequence) -> bool:
        """Whether the last upload, which was of this sequence, is still in place."""

    @abstractmethod
    def upload(self, sequence: AwgSequence) -> None:
        """Send the sequence, and wait until the AWG has loaded it."""

    @abstractmethod
    def run(self) -> None:
        """Start the sequence, without waiting for it."""


class Awg5014(Awg):
    # The most repeats and steps are those of QCoDeS' `TektronixAWG5014`.
    limits = StepLimits(shortest=256, granularity=4, most_repeats=65_536)
    most_steps = 8000

    @property
    def rate(self) -> float:
        return float(self.driver.clock_freq.get())

    def holds(self, sequence: AwgSequence) -> bool:
        is_ours = f"{_NAME}.awg" in self.driver.setup_filename.get()
        return is_ours and self.driver.sequence_length.get() == len(sequence.steps)

    def upload(self, sequence: AwgSequence) -> None:
        for number, channel in self.channels.items():
            if number not in sequence.channels and channel.state.get():
                raise LimitError(
                    f"channel {number} of {self.driver.name} is on and is not one of the "
                    "sequencer's, but loading a sequence into an AWG5014 switches all off"
                )
            # The file keeps only the levels that the driver has read.
            levels = [channel.amp, channel.offset, channel.direct_output]
            levels += [channel.m1.high, channel.m1.low, channel.m2.high, channel.m2.low]
            for level in levels:
                level.get()
        # The driver takes each of these by channel, and then by step.
        waves = []
        first_markers = []
        second_markers = []
        for number in sequence.channels:
            steps = sequence.rows(number)
            waves.append([rows[0] for rows in steps])
            first_markers.append([rows[1] for rows in steps])
            second_markers.append([rows[2] for rows in steps])
        table = sequence.table
        no_event_jumps = [0] * len(sequence.steps)
        self.driver.make_send_and_load_awg_file(
            waves,
            first_markers,
            second_markers,
            table.repeats,
            table.waits,
            table.go_to,
            no_event_jumps,
            channels=list(sequence.channels),
            filename=f"{_NAME}.awg",
        )
        self.driver.ask("*OPC?")

    def run(self) -> None:
        self.driver.run()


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
        return float(self.driver.sample_rate.get())

    def holds(self, sequence: AwgSequence) -> bool:
        channels = [self.channels[number] for number in sequence.channels]
        return all(_NAME in channel.assigned_asset.get() for channel in channels)

    def upload(self, sequence: AwgSequence) -> None:
        driver = self.driver
        table = sequence.table
        rows = [sequence.rows(channel) for channel in sequence.channels]
        no_events = [0] * len(sequence.steps)
        # With an amplitude of 2, samples stay shares of the channel's own full scale.
        amplitudes = [2.0] * len(rows)
        file = driver.makeSEQXFile(
            table.waits, table.repeats, no_events, no_events, table.go_to, rows, amplitudes, _NAME
        )
        if _NAME in driver.sequenceList:
            driver.delete_sequence_from_list(_NAME)
        driver.sendSEQXFile(file, f"{_NAME}.seqx")
        driver.loadSEQXFile(f"{_NAME}.seqx")
        number, marker = sequence.marker
        resolution = self.channels[number].resolution
        # Each marker takes one bit from the converter, as the driver's `resolution` documents.
        most_bits = (16 if driver.model == "5208" else 10) - marker
        if resolution.get() > most_bits:
            resolution.set(most_bits)
        for track, number in enumerate(sequence.channels, 1):
            self.channels[number].setSequenceTrack(_NAME, track)
        driver.wait_for_operation_to_complete()

    def run(self) -> None:
        self.driver.play(wait_for_running=False)


def awg_for(driver: Any) -> Awg:
    """Tell the family by the kind of file that the driver makes."""
    if hasattr(driver, "make_send_and_load_awg_file"):
        return Awg5014(driver)
    if hasattr(driver, "makeSEQXFile"):
        return Awg70000(driver)
    raise ValueError(f"{driver.name} must be QCoDeS' driver of a Tektronix AWG5014 or AWG70000")
