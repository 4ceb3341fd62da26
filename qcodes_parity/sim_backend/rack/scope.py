"""The rack's oscilloscope, which answers `InfiniiumDigitizer`."""

from typing import NamedTuple

import numpy as np

from qcodes_parity._model.codes import Codes
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.drivers.digitizers.infiniium import RAIL
from qcodes_parity.encoding import Encoding
from qcodes_parity.sim_backend.chip import Chip
from qcodes_parity.sim_backend.rack.scpi import Commands
from qcodes_parity.sim_backend.rack.sequencer import ServedSequencer

# More segments than this are refused, as by an instrument whose memory is full.
_MOST_SEGMENTS = 4096
# Settings that the driver sends, and that change nothing here.
_IGNORED_SETTINGS = (
    *("ACQ:MODE", "ACQ:INT", "ACQ:SRAT", "TRIG:SWE", "TIM:REF", "TIM:RANG"),
    *("WAV:FORM", "WAV:BYT", "WAV:STR", "WAV:SEGM:ALL"),
)


class _Acquisition(NamedTuple):
    """`(segments, points, 2 channels, 1)` words, and each segment's start in s from its trigger."""

    words: Codes
    origins: Floats


class ServedScope:
    """A Keysight Infiniium in segmented mode, whose triggers fall between its samples.

    Attributes:
        displayed: The inputs that are switched on, counted from 0. Only these can be fetched.
        has_headers: Whether a setting's answer begins with its name.
    """

    def __init__(self, chip: Chip, sequencer: ServedSequencer) -> None:
        self.displayed = {0}  # as after a reset
        self.has_headers = False
        self._chip = chip
        self._sequencer = sequencer
        self._rate = chip.device.digitizer.sample_rate
        self._rng = np.random.default_rng(0)
        self._points = 16
        self._segments = 1
        self._channel = 0
        self._position = 0.0  # of a segment's start, in seconds from its trigger
        self._is_armed = False
        self._last: _Acquisition | None = None

    def commands(self) -> Commands:
        return {
            **dict.fromkeys(_IGNORED_SETTINGS, ""),
            "*IDN?": "KEYSIGHT TECHNOLOGIES,DSOS104A,rehearsal,06.70",
            "CHAN1:RANG?": lambda _: self._with_header("CHAN1:RANG", 0.8),
            "CHAN2:RANG?": lambda _: self._with_header("CHAN2:RANG", 0.8),
            "ACQ:SRAT?": lambda _: self._with_header("ACQ:SRAT", self._rate),
            "CHAN1:DISP": lambda switch: self._display(0, switch),
            "CHAN2:DISP": lambda switch: self._display(1, switch),
            "SYST:HEAD": self._set_headers,
            "ACQ:POIN": self._set_points,
            "ACQ:SEGM:COUN": self._set_segments,
            "TIM:POS": self._set_position,
            "SING": lambda _: self._set_armed(True),
            "STOP": lambda _: self._set_armed(False),
            "AER?": lambda _: int(self._is_armed),
            "ADER?": lambda _: int(self._acquire()),
            "WAV:SOUR": self._set_channel,
            "WAV:XOR?": lambda _: f"{self._acquired().origins[-1]:.9E}",
            "WAV:SEGM:XLIS?": lambda _: ",".join(f"{t:.9E}" for t in self._acquired().origins),
            "WAV:DATA?": lambda _: self._acquired().words[:, :, self._channel, 0].tobytes(),
        }

    def _with_header(self, header: str, value: float) -> str:
        return f":{header} {value:E}" if self.has_headers else f"{value:E}"

    def _set_headers(self, switch: str) -> None:
        self.has_headers = switch in ("ON", "1")

    def _display(self, channel: int, switch: str) -> None:
        self.displayed.discard(channel)
        if switch in ("ON", "1"):
            self.displayed.add(channel)

    def _set_points(self, argument: str) -> None:
        self._points = int(argument)

    def _set_segments(self, argument: str) -> None:
        if not 1 <= int(argument) <= _MOST_SEGMENTS:
            raise ValueError(argument)
        self._segments = int(argument)

    def _set_position(self, argument: str) -> None:
        self._position = float(argument)

    def _set_channel(self, argument: str) -> None:
        channel = ["CHAN1", "CHAN2"].index(argument)
        if channel not in self.displayed:
            raise ValueError(argument)
        self._channel = channel

    def _set_armed(self, is_armed: bool) -> None:
        self._is_armed = is_armed

    def _acquired(self) -> _Acquisition:
        if self._last is None:
            raise ValueError("nothing has been acquired yet")
        return self._last

    def _acquire(self) -> bool:
        """Fill the segments if the scope is armed and gets enough triggers, and say if it did."""
        sequencer = self._sequencer
        if not (self._is_armed and sequencer.is_running and sequencer.triggers >= self._segments):
            return False
        codes, origins = self._records(before=round(-self._position * self._rate))
        words = codes[: self._segments] / self._chip.code_format.high * RAIL
        self._last = _Acquisition(
            words=words.round().clip(-RAIL, RAIL).astype("<i2"),
            origins=origins[: self._segments] / self._rate,
        )
        self._is_armed = False
        return True

    def _records(self, before: int) -> tuple[Floats, Floats]:
        """Records that begin about `before` samples ahead of each trigger.

        Returns:
            Their unrounded codes, and just where each begins, in samples from its trigger.
        """
        count = self._sequencer.triggers
        lead = _with_margin(before)
        at_rest, _, _ = self._chip.play([Shot(Encoding.III, lead / self._rate)], count, lead, 0.0)
        shots = self._sequencer.play(_with_margin(self._points - before))
        whole = np.concatenate([at_rest, shots], axis=1)
        # Each record is sampled a random fraction of a sample late, by the Fourier shift theorem.
        lateness = self._rng.random(count)
        shift = np.exp(2j * np.pi * np.outer(lateness, np.fft.rfftfreq(whole.shape[1])))
        spectrum = np.fft.rfft(whole, axis=1) * shift[..., None, None]
        sampled = np.fft.irfft(spectrum, whole.shape[1], axis=1)
        first = lead - before
        return sampled[:, first : first + self._points], lateness - before


def _with_margin(samples: int) -> int:
    """A multiple of 16 that exceeds `samples` by more than 16.

    That is whole periods of the intermediate frequency, which so runs on into the shot. The margin
    keeps the record away from the ends, where a Fourier shift wraps round.
    """
    return (samples // 16 + 2) * 16
