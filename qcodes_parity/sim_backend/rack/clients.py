"""The two drivers that exist only for the rehearsal rack."""

import ctypes
import json
import mmap
import socket
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Unpack

import numpy as np
from qcodes.instrument import VisaInstrument, VisaInstrumentKWArgs
from qcodes.instrument.mockers.simulated_ats_api import SimulatedATS9360API
from qcodes.instrument_drivers.AlazarTech import AlazarTechATS9360
from qcodes.instrument_drivers.AlazarTech.constants import API_SUCCESS, ERROR_CODES, ReturnCode

from qcodes_parity._model.shots import Shot
from qcodes_parity._util.overridable import overridable
from qcodes_parity.drivers.interfaces import Sequencer
from qcodes_parity.sim_backend.rack.scpi import DONE, HOST

# The Alazar API's flag for triggered streaming, the mode "TS" of QCoDeS' driver.
_MODE_TS = 0x400
# In seconds. Generous, since the rack simulates a whole list of shots before it answers.
_SOCKET_TIMEOUT = 60


class RackSequencer(Sequencer, VisaInstrument):
    """The rehearsal rack's sequencer."""

    default_terminator = "\n"

    def __init__(self, name: str, address: str, **kwargs: Unpack[VisaInstrumentKWArgs]) -> None:
        super().__init__(name, address=address, **kwargs)  # type: ignore[call-arg, misc]
        # Read now, since a known answer is needed to bring a broken connection back in step.
        self.IDN.get()
        self._is_tunable = bool(int(self.ask("TUNABLE?")))

    get_idn = VisaInstrument.get_idn

    def load(self, shots: Sequence[Shot], repetitions: int) -> None:
        sequence = [[asdict(shot) for shot in shots], repetitions, self.reset_time.get()]
        self.ask(f"LOAD? {json.dumps(sequence)}")

    def start(self) -> None:
        self.ask("START?")

    def stop(self) -> None:
        self.ask("STOP?")

    def readouts(self) -> list[int]:
        return [int(digit) for digit in self.ask("READ?")]

    @overridable
    def tunes_qubits(self) -> bool:
        return self._is_tunable

    def tune_qubit(self, qubit: int, frequency: float, amplitude: float) -> None:
        self.ask(f"TUNE? {json.dumps([qubit, frequency, amplitude])}")

    def qubit_tuning(self, qubit: int) -> tuple[float, float]:
        frequency, amplitude = json.loads(self.ask(f"TUNING? {qubit}"))
        return frequency, amplitude


class RackAlazar(AlazarTechATS9360):
    """The stock ATS9360 driver, with a simulated DLL that fetches the rack's codes."""

    def __init__(self, name: str, port: int, **kwargs: Any) -> None:
        self._dll = _RackDll(f"rehearsal rack {port}", port)
        super().__init__(name, api=self._dll, **kwargs)

    def close(self) -> None:
        dll = self.__dict__.get("_dll")  # QCoDeS strips a closed instrument of its attributes
        if dll:
            dll.disconnect()
        super().close()


class _RackDll(SimulatedATS9360API):
    """Stands in for Alazar's DLL, and passes its calls on to `board.ServedBoard`."""

    def __init__(self, dll_path: str, port: int) -> None:
        super().__init__(dll_path)
        self._port = port
        self._link: Any = None
        self._clock = ""

    def disconnect(self) -> None:
        if self._link:
            self._link.close()
        self._link = None

    def set_capture_clock(self, handle: int, source: Any, rate: Any, *rest: Any) -> ReturnCode:  # type: ignore[override]
        is_locked = source.get() == "EXTERNAL_CLOCK_10MHz_REF"
        self._clock = json.dumps([is_locked, rate.get()])
        return super().set_capture_clock(handle, source, rate, *rest)

    def before_async_read(self, handle: int, *arguments: int) -> ReturnCode:  # type: ignore[override]
        _, _, samples, records, _, flags = arguments
        self.disconnect()  # an interrupted capture may have left half a buffer on the line
        self.buffers.clear()
        if self._ask(f"CLOCK? {self._clock}") != DONE:
            raise RuntimeError("the rack's board runs at multiples of 50 MS/s only")
        self._ask(f"ARM? {json.dumps([bool(flags & _MODE_TS), samples, records])}")
        return API_SUCCESS

    def post_async_buffer(self, handle: int, buffer: ctypes.c_void_p, length: int) -> ReturnCode:  # type: ignore[override]
        if (buffer.value or 0) % mmap.PAGESIZE:
            raise RuntimeError("the rack's board takes only buffers that begin at a page of memory")
        return super().post_async_buffer(handle, buffer, length)

    def force_trigger(self, handle: int) -> ReturnCode:
        self._ask("FORCE?")
        return API_SUCCESS

    def wait_async_buffer_complete(
        self, handle: int, buffer: ctypes.c_void_p, timeout_in_ms: int
    ) -> ReturnCode:
        answer = self._ask(f"DATA? {timeout_in_ms / 1e3}")
        if isinstance(answer, int):
            raise RuntimeError(f"error {answer}: {ERROR_CODES[ReturnCode(answer)]} from the rack")
        self.buffers[buffer.value or 0][:] = np.frombuffer(answer, "<u2")
        return API_SUCCESS

    def _ask(self, query: str) -> bytes | int:
        """The answer to a query: the content of a binary block, or else a whole number."""
        if self._link is None:
            with socket.create_connection(
                (HOST, self._port), timeout=_SOCKET_TIMEOUT
            ) as connection:
                self._link = connection.makefile("rwb")
        self._link.write(f"{query}\n".encode())
        self._link.flush()
        first_byte = self._link.read(1)
        if first_byte != b"#":
            return int(first_byte + self._link.readline())
        digits = int(self._link.read(1))
        size = int(self._link.read(digits))
        return bytes(self._link.read(size + 1)[:-1])  # a newline ends the block
