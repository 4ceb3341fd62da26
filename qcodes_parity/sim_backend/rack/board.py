"""The rack's digitizer board, which answers the simulated Alazar DLL in `clients`."""

import json
import math
from collections.abc import Iterator

import numpy as np

from qcodes_parity._model.codes import Codes
from qcodes_parity.sim_backend import _kernels
from qcodes_parity.sim_backend.chip import Chip
from qcodes_parity.sim_backend.rack.scpi import DONE, REFUSED, Commands
from qcodes_parity.sim_backend.rack.sequencer import ServedSequencer

# The Alazar API's return codes ApiWaitTimeout and ApiBufferOverflow.
_TIMEOUT = 579
_OVERFLOW = 582
# The chip is simulated with this many samples in a period of the intermediate frequency, however
# fast the board runs. See `device.ATS9360`.
_CHIP_SAMPLES_IN_A_PERIOD = 4


class ServedBoard:
    """An ATS9360 whose codes are made when they are fetched, so it does not run in real time.

    It still times out if a buffer would have taken too long to fill.

    Attributes:
        overflow_after: Buffers that the board gives before it next overflows; None for never.
    """

    def __init__(self, chip: Chip, sequencer: ServedSequencer) -> None:
        self.overflow_after: int | None = None
        self._chip = chip
        self._sequencer = sequencer
        self._unlocked_clock_error = chip.device.digitizer.clock_error
        self._samples_in_period = _CHIP_SAMPLES_IN_A_PERIOD
        self._is_forced = False
        self._buffers: Iterator[Codes] = iter(())
        self._seconds_to_fill = 0.0

    def commands(self) -> Commands:
        return {
            "CLOCK?": self._set_clock,
            "ARM?": self._arm,
            "FORCE?": self._force_trigger,
            "DATA?": self._fetch,
        }

    def _set_clock(self, argument: str) -> int:
        is_locked, rate = json.loads(argument)
        device = self._chip.device
        samples_in_period = rate / device.digitizer.intermediate_frequency
        if samples_in_period % _CHIP_SAMPLES_IN_A_PERIOD:
            return REFUSED
        self._samples_in_period = int(samples_in_period)
        clock_error = 0.0 if is_locked else self._unlocked_clock_error
        digitizer = device.digitizer.model_copy(update={"clock_error": clock_error})
        self._chip.device = device.model_copy(update={"digitizer": digitizer})
        return DONE

    def _arm(self, argument: str) -> int:
        is_streaming, samples, records = json.loads(argument)
        self._is_forced = False
        if is_streaming:
            rate = self._samples_in_period * self._chip.device.digitizer.intermediate_frequency
            self._buffers = self._stream_buffers(samples)
            self._seconds_to_fill = samples / rate
        else:
            self._buffers = self._record_buffers(samples, records)
            self._seconds_to_fill = records * self._sequencer.shot_period
        return DONE

    def _force_trigger(self, _: str) -> int:
        self._is_forced = True
        return DONE

    def _fetch(self, timeout: str) -> bytes | int:
        """The next buffer, or an error code. `timeout` is in seconds."""
        if self._seconds_to_fill > float(timeout):
            return _TIMEOUT
        if self.overflow_after is not None:
            self.overflow_after -= 1
            if self.overflow_after < 0:
                self.overflow_after = None
                return _OVERFLOW
        is_triggered = self._sequencer.is_running or self._is_forced
        codes = next(self._buffers, None) if is_triggered else None
        if codes is None:
            return _TIMEOUT
        # An Alazar's words are left-aligned in 16 bits, and unsigned with 0 V at 0x8000.
        left_aligned = codes << (16 - self._chip.device.digitizer.bits)
        return (left_aligned.view("<u2") ^ 0x8000).tobytes()

    def _stream_buffers(self, samples: int) -> Iterator[Codes]:
        prepare = self._sequencer.shots[0].prepare if self._sequencer.is_running else None
        waiting = np.empty((0, 2, 1), np.int16)
        for codes, _ in self._chip.stream(self._chip_samples_for(samples), prepare):
            waiting = np.concatenate([waiting, self._at_board_rate(codes)])
            while len(waiting) >= samples:
                yield waiting[:samples]
                waiting = waiting[samples:]

    def _record_buffers(self, samples: int, records: int) -> Iterator[Codes]:
        """Buffers of `records` records each. Records that do not fill a buffer are dropped."""
        played = self._sequencer.play(self._chip_samples_for(samples))
        codes = self._at_board_rate(played)[:, :samples]
        buffers = len(codes) // records
        yield from np.split(codes[: buffers * records], max(buffers, 1))

    def _chip_samples_for(self, board_samples: int) -> int:
        return _CHIP_SAMPLES_IN_A_PERIOD * math.ceil(board_samples / self._samples_in_period)

    def _at_board_rate(self, codes: Codes) -> Codes:
        """Interpolate the chip's `(..., samples, 2, 1)` codes onto the board's faster clock."""
        if self._samples_in_period == _CHIP_SAMPLES_IN_A_PERIOD:
            return codes
        periods = np.ascontiguousarray(codes).reshape(-1, _CHIP_SAMPLES_IN_A_PERIOD, 2)
        angles = 2 * np.pi * np.arange(self._samples_in_period) / self._samples_in_period
        fast = np.empty((len(periods), len(angles), 2), np.int16)
        top_code = self._chip.code_format.high
        _kernels.resample(periods, np.cos(angles), np.sin(angles), top_code, fast)
        return fast.reshape(*codes.shape[:-3], -1, 2, 1)
