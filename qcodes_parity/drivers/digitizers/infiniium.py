"""A Keysight Infiniium oscilloscope's segmented memory, over SCPI.

The commands are those of the stock QCoDeS `KeysightInfiniium` driver and, for segments, of the
Infiniium programmer's reference as public drivers use it.
"""

import contextlib
import time
from collections.abc import Iterator, Sequence
from typing import Unpack

import numpy as np
from qcodes.instrument import VisaInstrument, VisaInstrumentKWArgs

from qcodes_parity._model.codes import CodeFormat, Codes
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.validation import whole
from qcodes_parity.drivers.binding import close_namesake
from qcodes_parity.drivers.connection import exchange
from qcodes_parity.drivers.interfaces import Digitizer, Start, time_for_triggers
from qcodes_parity.errors import AcquisitionError

# Words above this are not voltages: 31232 marks a hole in the data.
RAIL = 30720
# Samples taken before and after each record, from which it is interpolated onto its trigger.
_MARGIN = 12
_SET_UP = (
    ":ACQ:MODE SEGM",
    ":ACQ:INT OFF",
    ":TRIG:SWE TRIG",
    ":TIM:REF LEFT",
    ":WAV:FORM WORD",
    ":WAV:BYT LSBF",
    ":WAV:STR OFF",
    ":WAV:SEGM:ALL ON",
)


class InfiniiumDigitizer(Digitizer, VisaInstrument):
    """Triggered records only. Fix the sample rate, ranges and trigger on the oscilloscope.

    Args:
        name: The instrument's name.
        address: Its VISA address. The VISA `timeout` also bounds the wait for overdue triggers.
        channels: The inputs of signals 12 and 23; or of I12, Q12, I23 and Q23.
        max_segments: How many segments this oscilloscope's memory holds.
    """

    default_terminator = "\n"
    default_timeout = 20.0

    def __init__(
        self,
        name: str,
        address: str,
        channels: Sequence[int] = (1, 2),
        max_segments: int = 4096,
        **kwargs: Unpack[VisaInstrumentKWArgs],
    ) -> None:
        self._channels = [whole("a channel", channel) for channel in channels]
        if len(self._channels) not in (2, 4) or len(set(channels)) < len(channels):
            raise ValueError(f"channels must name two or four different inputs, got {channels}")
        self.max_records = whole("max_segments", max_segments)
        close_namesake(name, InfiniiumDigitizer)
        super().__init__(name, address=address, **kwargs)  # type: ignore[call-arg, misc]
        self.write(":SYST:HEAD OFF")
        self.IDN.get()  # by this answer a broken connection is later brought back in step

    get_idn = VisaInstrument.get_idn

    def ask_raw(self, cmd: str) -> str:
        with exchange(self):
            return super().ask_raw(cmd)

    def get_sample_rate(self) -> float:
        return float(self.ask(":ACQ:SRAT?"))

    def code_format(self) -> CodeFormat:
        ranges = {float(self.ask(f":CHAN{channel}:RANG?")) for channel in self._channels}
        if len(ranges) > 1:
            raise ValueError(f"give all inputs of {self.name} one range, not {sorted(ranges)}")
        return CodeFormat(-RAIL, RAIL, ranges.pop() / (2 * RAIL), len(self._channels) // 2)

    def records(self, count: int, samples: int, start: Start) -> Codes:
        rate = self.get_sample_rate()
        points = samples + 2 * _MARGIN
        sizes = (
            f":ACQ:SRAT {rate:E}",
            f":TIM:RANG {points / rate:E}",
            f":TIM:POS {-_MARGIN / rate:E}",
            f":ACQ:POIN {points}",
        )
        self.write(";".join(["*CLS", ":STOP", *_SET_UP, *sizes, f":ACQ:SEGM:COUN {count}"]))
        if int((error := self.ask(":SYST:ERR?")).split(",")[0]):
            raise AcquisitionError(f"{self.name} refused {count} records of {points}: {error}")
        if self.get_sample_rate() != rate:
            raise AcquisitionError(f"{self.name} changed its sample rate to fit the records")
        for register in (":AER?", ":ADER?"):
            self.ask(register)  # reading clears it
        self.write(":SING")
        try:
            self._wait_for(":AER?", "to arm")
            start()
            self._wait_for(":ADER?", f"for {count} triggers", time_for_triggers(self, count))
        except BaseException:
            with contextlib.suppress(Exception):  # the first error is the cause
                self.write(":STOP")
            raise
        traces = [self._trace(channel, count, samples, rate) for channel in self._channels]
        return np.stack(traces, axis=-1).clip(-RAIL, RAIL).reshape(count, samples, 2, -1)

    def _wait_for(self, register: str, what: str, due: float = 0.0) -> None:
        deadline = time.monotonic() + due + (self.timeout.get() or self.default_timeout)
        while not int(self.ask(register)):
            if time.monotonic() > deadline:
                raise AcquisitionError(f"{self.name} timed out waiting {what}")
            time.sleep(0.002)

    def _trace(self, channel: int, count: int, samples: int, rate: float) -> Codes:
        # The sample clock runs free, so each segment has its own time origin.
        origins = self.ask(f":WAV:SOUR CHAN{channel};:WAV:SEGM:XLIS? RELX").strip('"\n')
        if origins.startswith("#"):  # some models send this text as a definite-length block
            origins = origins[2 + int(origins[1]) :]
        triggers = -np.array(origins.split(","), float) * rate
        with exchange(self), self._binary_answers():
            self.visa_handle.write(":WAV:DATA?")
            digits = int(self.visa_handle.read_bytes(2)[1:])
            size = int(self.visa_handle.read_bytes(digits))
            words = np.frombuffer(self.visa_handle.read_bytes(size + 1, 1 << 20), "<i2", size // 2)
        points = len(words) // count
        reach = _MARGIN - 2
        has_room = reach <= triggers.min() and triggers.max() + samples + reach <= points
        if len(words) % count or len(triggers) != count or not has_room:
            raise AcquisitionError(
                f"{self.name} sent {len(words)} points in {len(triggers)} segments, triggered at "
                f"point {triggers[0]:.1f}; that does not hold {count} records of {samples}"
            )
        return _from_trigger(words.reshape(count, points), triggers, samples, reach)

    @contextlib.contextmanager
    def _binary_answers(self) -> Iterator[None]:
        """Looking for line ends within binary data would cut each read short."""
        usual = self.visa_handle.read_termination
        try:  # pyvisa's own context does not restore this after an error
            self.visa_handle.read_termination = ""
            yield
        finally:
            self.visa_handle.read_termination = usual


def _from_trigger(segments: Codes, triggers: Floats, samples: int, reach: int) -> Codes:
    """Resample each segment so that its trigger, at a fractional index, becomes sample 0.

    At an intermediate frequency, a fraction of a sample is a large turn of the signal's phase.
    """
    nearest = np.rint(triggers).astype(int)
    around = nearest[:, None] + np.arange(-reach, samples + reach)
    words = np.take_along_axis(segments, around, axis=1)
    distances = np.arange(-reach, reach + 1) - (triggers - nearest)[:, None]
    taps = np.sinc(distances) * np.cos(np.pi * distances / (2 * reach + 2)) ** 2
    shifted = np.zeros((len(segments), samples))
    for k, tap in enumerate((taps / taps.sum(axis=1, keepdims=True)).T):
        shifted += tap[:, None] * words[:, k : k + samples]
    own = words[:, reach : reach + samples]
    is_clipped = abs(own.astype(int)) >= RAIL  # which must stay on the rail, to be seen
    return np.where(is_clipped, own, np.rint(shifted).clip(-RAIL, RAIL)).astype(np.int16)
