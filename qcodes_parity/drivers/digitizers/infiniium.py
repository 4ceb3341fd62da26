"""A Keysight Infiniium oscilloscope's segmented memory, over SCPI.

The commands are those of QCoDeS' `KeysightInfiniium` driver and, for segments, those of
Blackchirp's public driver of the DSOx92004A. The format of the data is from the Infiniium 9000
programmer's reference.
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

# The 16-bit word at the edge of the screen, taken as the clipping level. Words above it are not
# voltages: in the programmer's reference, 31232 marks a hole in the data.
RAIL = 30720
# Samples taken before and after each record, from which it is interpolated onto its trigger.
_MARGIN = 12
# The interpolation uses so many samples on each side, which leaves two of the margin for the
# trigger's own offset. A choice: a longer filter is more exact near half the sample rate, but
# slower.
_FILTER_REACH = _MARGIN - 2
_POLL = 0.002  # seconds between queries of a status register
_READ_CHUNK_BYTES = 1 << 20
_SET_UP = (
    ":SYST:HEAD OFF",  # answers without the name of their query
    ":ACQ:MODE SEGM",  # one segment of memory for each trigger
    ":ACQ:INT OFF",  # true samples, without the oscilloscope's own interpolation
    ":TRIG:SWE TRIG",  # never trigger automatically
    ":TIM:REF LEFT",  # the horizontal position is that of the first sample
    ":WAV:FORM WORD",  # 16 bits a sample,
    ":WAV:BYT LSBF",  # with the low byte first
    ":WAV:STR OFF",  # data come as a block of definite length
    ":WAV:SEGM:ALL ON",  # all segments in one transfer
)
# Event registers, which are cleared by being read.
_IS_ARMED = ":AER?"
_IS_DONE = ":ADER?"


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
        self.IDN.get()  # `connection.py` needs this answer to mend a broken connection

    get_idn = VisaInstrument.get_idn

    def ask_raw(self, cmd: str) -> str:
        with exchange(self):
            return super().ask_raw(cmd)

    def get_sample_rate(self) -> float:
        return self._number(":ACQ:SRAT?")

    def code_format(self) -> CodeFormat:
        ranges = {self._number(f":CHAN{channel}:RANG?") for channel in self._channels}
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
        # An input that is not on the screen is not acquired.
        inputs = [f":CHAN{channel}:DISP ON" for channel in self._channels]
        settings = [*_SET_UP, *inputs, *sizes, f":ACQ:SEGM:COUN {count}"]
        self.write(";".join(["*CLS", ":STOP", *settings]))
        self._require_no_error(f"refused {count} records of {points}")
        if self.get_sample_rate() != rate:
            raise AcquisitionError(f"{self.name} changed its sample rate to fit the records")
        for register in (_IS_ARMED, _IS_DONE):
            self.ask(register)  # reading clears it
        self.write(":SING")
        try:
            self._wait_for(_IS_ARMED, "to arm")
            start()
            self._wait_for(_IS_DONE, f"for {count} triggers", time_for_triggers(self, count))
        except BaseException:
            with contextlib.suppress(Exception):  # the first error is the cause
                self.write(":STOP")
            raise
        traces = [self._trace(channel, count, samples, rate) for channel in self._channels]
        # Had it refused to change its source, it would have sent the last input's data again.
        self._require_no_error("complained as it sent the records")
        return np.stack(traces, axis=-1).clip(-RAIL, RAIL).reshape(count, samples, 2, -1)

    def _number(self, query: str) -> float:
        """Another user may have switched on the headers, which then come before the number."""
        return float(self.ask(query).rpartition(" ")[2])

    def _require_no_error(self, failure: str) -> None:
        error = self.ask(":SYST:ERR?")
        if int(error.split(",")[0]):
            raise AcquisitionError(f"{self.name} {failure}: {error}")

    def _wait_for(self, register: str, what: str, due: float = 0.0) -> None:
        """Poll an event register until it is set, which should take no more than `due` seconds."""
        deadline = time.monotonic() + due + (self.timeout.get() or self.default_timeout)
        while not int(self.ask(register)):
            if time.monotonic() > deadline:
                raise AcquisitionError(f"{self.name} timed out waiting {what}")
            time.sleep(_POLL)

    def _trace(self, channel: int, count: int, samples: int, rate: float) -> Codes:
        """Fetch one input's records, as `(count, samples)` codes that begin at their triggers."""
        # The sample clock runs free, so each segment has its own time origin.
        origins = self.ask(f":WAV:SOUR CHAN{channel};:WAV:SEGM:XLIS? RELX").strip('"\n')
        if origins.startswith("#"):  # some models send this text as a definite-length block
            origins = origins[2 + int(origins[1]) :]
        triggers = -np.array(origins.split(","), float) * rate  # as indices into the segments
        words = self._fetch_words()
        points = len(words) // count
        reach = _FILTER_REACH
        has_room = reach <= triggers.min() and triggers.max() + samples + reach <= points
        if len(words) % count or len(triggers) != count or not has_room:
            raise AcquisitionError(
                f"{self.name} sent {len(words)} points in {len(triggers)} segments, triggered at "
                f"point {triggers[0]:.1f}; that does not hold {count} records of {samples}"
            )
        return _from_trigger(words.reshape(count, points), triggers, samples, reach)

    def _fetch_words(self) -> Codes:
        """Read all segments of the chosen input, one after another.

        They come as a definite-length block of IEEE 488.2: "#", one digit that says how many digits
        follow, the number of bytes in those digits, the bytes, and a line end.
        """
        with exchange(self), self._binary_answers():
            self.visa_handle.write(":WAV:DATA?")
            digits = int(self.visa_handle.read_bytes(2)[1:])
            size = int(self.visa_handle.read_bytes(digits))
            data = self.visa_handle.read_bytes(size + 1, _READ_CHUNK_BYTES)
            return np.frombuffer(data, "<i2", size // 2)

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

    At an intermediate frequency, a fraction of a sample is a large turn of the signal's phase. The
    filter is a sinc under a Hann window, with `reach` taps on each side.
    """
    nearest = np.rint(triggers).astype(int)
    around = nearest[:, None] + np.arange(-reach, samples + reach)
    words = np.take_along_axis(segments, around, axis=1)

    distances = np.arange(-reach, reach + 1) - (triggers - nearest)[:, None]
    window = np.cos(np.pi * distances / (2 * reach + 2)) ** 2
    taps = np.sinc(distances) * window
    taps = taps / taps.sum(axis=1, keepdims=True)  # so that a constant stays as it is
    shifted = np.zeros((len(segments), samples))
    for offset, tap in enumerate(taps.T):
        shifted += tap[:, None] * words[:, offset : offset + samples]

    # A clipped sample must stay on the rail, or the check for clipping would miss it.
    unshifted = words[:, reach : reach + samples]
    is_clipped = abs(unshifted.astype(int)) >= RAIL
    return np.where(is_clipped, unshifted, np.rint(shifted).clip(-RAIL, RAIL)).astype(np.int16)
