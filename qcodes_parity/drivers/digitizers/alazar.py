"""AlazarTech boards, through the stock QCoDeS driver."""

import contextlib
import ctypes
import math
import sys
from collections.abc import Callable
from typing import Any, Literal, Unpack

import numpy as np
from numpy.typing import NDArray
from qcodes.instrument import InstrumentBaseKWArgs
from qcodes.instrument_drivers.AlazarTech import AcquisitionInterface, AlazarTechATS

from qcodes_parity._model.codes import Block, CodeFormat, Codes
from qcodes_parity._util.config import Duration, Settings, parse_settings
from qcodes_parity.drivers.binding import close_namesake, resolve
from qcodes_parity.drivers.interfaces import Deliver, Digitizer, Start, time_for_triggers
from qcodes_parity.errors import AcquisitionError

# The largest signed 32-bit count of buffers, with which an acquisition in effect never ends.
_ENDLESS = 0x7FFFFFFF
# From QCoDeS' driver of the ATS9360: the least `samples_per_record`, and the number of which that
# must be a multiple. The latter serves for a board whose driver gives no `samples_divisor`.
_MIN_RECORD = 256
_USUAL_SAMPLES_DIVISOR = 128
# QCoDeS' `AlazarTechATS.acquire` recommends buffers below 8 MB.
_MAX_BUFFER_BYTES = 8 << 20
# The buffers that the board can fill ahead of us. A choice: more ride out a longer pause of the
# computer, and take more memory.
_BUFFERS = 32
# By the error codes of AlazarTech's library, as QCoDeS lists them in `AlazarTech/constants.py`.
_CAUSES = {
    "582": "overflowed: its buffers were not emptied in time",
    "579": "timed out waiting for data; is the trigger connected?",
}


class _Options(Settings):
    layout: Literal["interleaved", "sequential"]
    quadratures: Literal[1, 2]
    external_trigger: bool
    timeout: Duration


class AlazarDigitizer(Digitizer):
    """Gap-free streams (mode TS) and triggered records (mode NPT).

    Clock, ranges and trigger are set on the board's own driver.

    Args:
        name: The instrument's name.
        card: The stock driver's instrument, or its name.
        layout: How this board fills a buffer: "interleaved" (ABAB) or "sequential" (AAA...BBB).
        quadratures: 1 for signals 12 and 23 on A and B; 2 for I and Q of each on A, B and C, D.
        external_trigger: Whether a stream with no sequencer waits for a trigger of your own.
        timeout: The longest wait for one buffer, beyond the time that it takes to fill.
    """

    def __init__(
        self,
        name: str,
        card: AlazarTechATS | str,
        layout: Literal["interleaved", "sequential"],
        quadratures: Literal[1, 2] = 1,
        external_trigger: bool = False,
        timeout: float | str = 10.0,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        options = {
            "layout": layout,
            "quadratures": quadratures,
            "timeout": timeout,
            "external_trigger": external_trigger,
        }
        self._options = parse_settings(_Options, options, name)
        close_namesake(name, AlazarDigitizer)
        super().__init__(name, **kwargs)
        self.metadata.update(self._options.model_dump())
        self._card = card
        self._bits = 0  # of a sample; `code_format` asks the board once

    @property
    def card(self) -> AlazarTechATS:
        """The stock driver."""
        return resolve(self._card, AlazarTechATS)

    def get_sample_rate(self) -> float:
        internal_rate = self.card.parameters["sample_rate"].get()
        if internal_rate == "UNDEFINED" and self._external_rate() == "UNDEFINED":
            raise ValueError(f"set the sample_rate of {self.card.name}")
        return float(self.card.get_sample_rate())

    def code_format(self) -> CodeFormat:
        self._bits = self._bits or int(self.card.get_idn()["bits_per_sample"] or 0)
        half = 1 << (self._bits - 1)
        inputs = range(1, 2 * self._options.quadratures + 1)
        ranges = {self.card.parameters[f"channel_range{index}"].get() for index in inputs}
        if len(ranges) > 1:
            raise ValueError(f"give all inputs of {self.card.name} one range, not {sorted(ranges)}")
        # Zero volts lies between the two middle codes, and the outermost codes are at +/-range.
        volts_per_code = ranges.pop() / (half - 0.5)
        return CodeFormat(-half, half - 1, volts_per_code, self._options.quadratures)

    def stream(self, block_samples: int, deliver: Deliver, start: Start | None = None) -> None:
        size = self._length(min(block_samples, _MAX_BUFFER_BYTES // self._sample_bytes()))

        def take(buffer: NDArray[Any], number: int) -> None:
            if not deliver(Block(number * size, self._codes(buffer))):
                raise _Enough

        if start is None and not self._options.external_trigger:
            start = self._force_trigger
        with contextlib.suppress(_Enough):
            self._acquire(
                "TS",
                samples_per_record=size * _ENDLESS,  # in this mode, the length of the whole stream
                records_per_buffer=1,
                buffers=_ENDLESS,
                seconds_per_buffer=size / self.get_sample_rate(),
                handler=_Handler(take, start),
            )

    def records(self, count: int, samples: int, start: Start) -> Codes:
        length = self._length(samples)
        form = self.code_format()
        most_per_buffer = max(_MAX_BUFFER_BYTES // (length * self._sample_bytes()), 1)
        # A buffer is handed over only when full, so the records must divide evenly.
        per_buffer = next(n for n in range(min(most_per_buffer, count), 0, -1) if count % n == 0)
        codes = np.empty((count, samples, 2, form.quadratures), form.dtype)

        def take(buffer: NDArray[Any], number: int) -> None:
            records = self._codes(buffer).reshape(per_buffer, length, 2, -1)
            codes[number * per_buffer : (number + 1) * per_buffer] = records[:, :samples]

        self._acquire(
            "NPT",
            samples_per_record=length,
            records_per_buffer=per_buffer,
            buffers=count // per_buffer,
            seconds_per_buffer=time_for_triggers(self, per_buffer),
            handler=_Handler(take, start),
        )
        return codes

    def _external_rate(self) -> Any:
        rate = self.card.parameters.get("external_sample_rate")
        return "UNDEFINED" if rate is None else rate.get()

    def _force_trigger(self) -> None:
        self.card.api.force_trigger(self.card._handle)  # noqa: SLF001  # no public way

    def _sample_bytes(self) -> int:
        """The bytes in one sample of all the inputs together."""
        return 2 * self.code_format().quadratures * math.ceil(self._bits / 8)

    def _length(self, samples: int) -> int:
        """The shortest record that the board allows and that holds so many samples."""
        divisor = getattr(self.card, "samples_divisor", _USUAL_SAMPLES_DIVISOR)
        return math.ceil(max(samples, _MIN_RECORD) / divisor) * divisor

    def _codes(self, buffer: NDArray[Any]) -> Codes:
        """Turn the board's unsigned, left-aligned words into signed `(n, 2, quadratures)` codes.

        The codes are in new memory, since the buffer goes back to the board.
        """
        codes = (buffer >> (8 * buffer.itemsize - self._bits)).astype(np.uint16, copy=False)
        codes -= np.uint16(1 << (self._bits - 1))
        inputs = 2 * self._options.quadratures
        if self._options.layout == "sequential":
            codes = np.ascontiguousarray(codes.reshape(inputs, -1).T)
        return codes.view(np.int16).reshape(-1, 2, self._options.quadratures)

    def _acquire(
        self,
        mode: str,
        *,
        samples_per_record: int,
        records_per_buffer: int,
        buffers: int,
        seconds_per_buffer: float,
        handler: "_Handler",
    ) -> None:
        card = self.card
        if not all(getattr(p, "synced_to_card", True) for p in card.parameters.values()):
            card.sync_settings_to_card()
        if sys.platform != "win32":
            vars(card)["allocate_and_post_buffer"] = lambda *size: _OwnedBuffer(card, *size)
        try:
            card.acquire(
                mode=mode,
                samples_per_record=samples_per_record,
                records_per_buffer=records_per_buffer,
                buffers_per_acquisition=buffers,
                channel_selection="ABCD"[: 2 * self._options.quadratures],
                enable_record_headers="DISABLED",
                allocated_buffers=min(buffers, _BUFFERS),
                buffer_timeout=math.ceil((seconds_per_buffer + self._options.timeout) * 1e3),
                acquisition_controller=handler,  # type: ignore[arg-type]
            )
        except RuntimeError as error:
            for code, cause in _CAUSES.items():
                if str(error).startswith(f"error {code}"):
                    raise AcquisitionError(f"{card.name} {cause}") from error
            raise
        finally:
            card.clear_buffers()
            vars(card).pop("allocate_and_post_buffer", None)


class _Enough(Exception):
    """Raising from the handler is the stock driver's only way out of an endless capture."""


class _Handler(AcquisitionInterface[None]):
    """The stock driver calls this once the board is armed, and then with each full buffer."""

    def __init__(self, take: Callable[[NDArray[Any], int], None], start: Start | None) -> None:
        self._take = take
        self._start = start

    def pre_acquire(self) -> None:
        if self._start:
            self._start()

    def handle_buffer(self, buffer: NDArray[Any], buffer_number: int | None = None) -> None:
        self._take(buffer, buffer_number or 0)

    def post_acquire(self) -> None:
        return None


class _OwnedBuffer:
    """A buffer whose memory belongs to numpy, for systems other than Windows.

    There, the stock driver's `Buffer` frees its memory but keeps the address, which crashes Python.
    """

    def __init__(self, card: AlazarTechATS, sample_type: Any, size_bytes: int) -> None:
        self.buffer = np.zeros(size_bytes // ctypes.sizeof(sample_type), sample_type)
        self.addr = self.buffer.ctypes.data
        self.size_bytes = size_bytes
        handle = card._handle  # noqa: SLF001  # the stock driver has no public way to it
        card.api.post_async_buffer(handle, ctypes.c_void_p(self.addr), size_bytes)

    def free_mem(self) -> None:
        """Numpy frees it."""
