"""The two families of Tektronix AWGs, each through its stock QCoDeS driver."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qcodes_parity.drivers.sequencers.awg_steps import Step, StepLimits
from qcodes_parity.drivers.sequencers.lines import LimitError

_NAME = "qcodes_parity"
_MOST_CHANNELS = 8


@dataclass(frozen=True)
class AwgSequence:
    """The steps have a track for each of `channels`, and a last one for the trigger's marker.

    The first step is silent, and may wait for a trigger. With `loops`, the rest go round for ever.
    """

    steps: Sequence[Step]
    channels: Sequence[int]
    marker: tuple[int, int]
    waits: bool
    loops: bool

    @property
    def digest(self) -> str:
        summary = hashlib.sha256(
            repr((self.channels, self.marker, self.waits, self.loops)).encode()
        )
        for waves, repeats in self.steps:
            summary.update(f"{waves.shape} {repeats}".encode() + waves.tobytes())
        return summary.hexdigest()[:12]

    @property
    def order(self) -> tuple[list[int], list[int], list[int]]:
        """Each step's repeats, whether it waits, and where it goes to; 0 is onwards."""
        rest = [0] * (len(self.steps) - 1)
        return [s.repeats for s in self.steps], [int(self.waits), *rest], [*rest, 2 * self.loops]

    def rows(self, channel: int) -> list[np.ndarray]:
        """For each step, the waveform and both markers."""
        track = self.channels.index(channel)
        found = []
        for waves, _ in self.steps:
            found.append(np.zeros((3, waves.shape[1])))
            found[-1][0] = waves[track].clip(-1, 1)
            if channel == self.marker[0]:
                found[-1][self.marker[1]] = waves[-1]
        return found


class Awg(ABC):
    limits: StepLimits
    most_steps: int
    most_samples = 16_200_000

    def __init__(self, driver: Any) -> None:
        self.driver = driver

    @property
    def channels(self) -> dict[int, Any]:
        """By their numbers."""
        found = {n: getattr(self.driver, f"ch{n}", None) for n in range(1, _MOST_CHANNELS + 1)}
        return {number: channel for number, channel in found.items() if channel is not None}

    @property
    @abstractmethod
    def rate(self) -> float: ...

    @abstractmethod
    def holds(self, sequence: AwgSequence) -> bool:
        """Whether the last upload, which was of this sequence, is still in place."""

    @abstractmethod
    def upload(self, sequence: AwgSequence) -> None: ...

    @abstractmethod
    def run(self) -> None: ...


class Awg5014(Awg):
    limits = StepLimits(256, 4, 65_536)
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
            levels += [getattr(m, key) for m in (channel.m1, channel.m2) for key in ("high", "low")]
            for level in levels:
                level.get()
        rows = [sequence.rows(channel) for channel in sequence.channels]
        waves, first, second = ([[step[k] for step in own] for own in rows] for k in range(3))
        repeats, waits, go_to = sequence.order
        self.driver.make_send_and_load_awg_file(
            *(waves, first, second, repeats, waits, go_to, [0] * len(go_to)),
            channels=list(sequence.channels),
            filename=f"{_NAME}.awg",
        )
        self.driver.ask("*OPC?")

    def run(self) -> None:
        self.driver.run()


class Awg70000(Awg):
    most_steps = 16_383

    def __init__(self, driver: Any) -> None:
        super().__init__(driver)
        self.limits = StepLimits(4800 if driver.model.startswith("70001") else 2400, 2, 1_048_575)

    @property
    def rate(self) -> float:
        return float(self.driver.sample_rate.get())

    def holds(self, sequence: AwgSequence) -> bool:
        channels = [self.channels[number] for number in sequence.channels]
        return all(_NAME in channel.assigned_asset.get() for channel in channels)

    def upload(self, sequence: AwgSequence) -> None:
        driver = self.driver
        (repeats, waits, go_to) = sequence.order
        rows = [sequence.rows(channel) for channel in sequence.channels]
        never = [0] * len(go_to)
        # With an amplitude of 2, samples stay shares of the channel's own full scale.
        file = driver.makeSEQXFile(
            waits, repeats, never, never, go_to, rows, [2.0] * len(rows), _NAME
        )
        if _NAME in driver.sequenceList:
            driver.delete_sequence_from_list(_NAME)
        driver.sendSEQXFile(file, f"{_NAME}.seqx")
        driver.loadSEQXFile(f"{_NAME}.seqx")
        number, marker = sequence.marker
        resolution = self.channels[number].resolution
        # Each marker takes one bit from the converter.
        most = (16 if driver.model == "5208" else 10) - marker
        if resolution.get() > most:
            resolution.set(most)
        for track, number in enumerate(sequence.channels, 1):
            self.channels[number].setSequenceTrack(_NAME, track)
        driver.wait_for_operation_to_complete()

    def run(self) -> None:
        self.driver.play(wait_for_running=False)


def awg_for(driver: Any) -> Awg:
    if hasattr(driver, "make_send_and_load_awg_file"):
        return Awg5014(driver)
    if hasattr(driver, "makeSEQXFile"):
        return Awg70000(driver)
    raise ValueError(f"{driver.name} must be QCoDeS' driver of a Tektronix AWG5014 or AWG70000")
