"""The rack's sequencer and its two digitizers, which share one trigger line."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from qcodes_parity.demodulation import Codes
from qcodes_parity.drivers.digitizers.infiniium import RAIL
from qcodes_parity.shots import Shot
from qcodes_parity.sim_backend.chip import Chip
from qcodes_parity.sim_backend.rack.scpi import Commands

_SCOPE_SEGMENTS = 4096
TIMEOUT, OVERFLOW = 579, 582


class Capture:
    """Codes are made when they are fetched, so nothing here runs in real time.

    Attributes:
        overflow_after: Buffers that the board gives before it next overflows; None for never.
    """

    def __init__(self, chip: Chip) -> None:
        self.overflow_after: int | None = None
        self._chip = chip
        self._sequence: tuple[list[Shot], int, float] = ([], 0, 0.0)
        self._triggered = self._forced = self._armed = False
        self._readouts: list[int] = []
        self._buffers: Iterator[Codes] = iter(())
        self._scope: dict[str, Any] = {"points": 16, "segments": 1, "source": 0, "codes": None}

    def sequencer(self) -> Commands:
        def load(argument: str) -> int:
            shots, repetitions, reset_time = json.loads(argument)
            self._sequence = ([Shot(**shot) for shot in shots], repetitions, reset_time)
            return 1

        return {
            "*IDN?": "qcodes-parity,rehearsal sequencer,0,0",
            "LOAD?": load,
            "START?": lambda _: self._set("_triggered", True),
            "STOP?": lambda _: self._set("_triggered", False),
            "READ?": lambda _: "".join(map(str, self._readouts)),
        }

    def board(self) -> Commands:
        """What the simulated Alazar DLL asks for."""

        def arm(argument: str) -> int:
            self._buffers, self._forced = self._board_buffers(*json.loads(argument)), False
            return 1

        def fetch(_: str) -> bytes | int:
            if self.overflow_after is not None:
                self.overflow_after -= 1
                if self.overflow_after < 0:
                    self.overflow_after = None
                    return OVERFLOW
            codes = next(self._buffers, None) if self._triggered or self._forced else None
            if codes is None:
                return TIMEOUT
            return (
                (codes << (16 - self._chip.device.digitizer.bits)).view("<u2") ^ 0x8000
            ).tobytes()

        return {"ARM?": arm, "FORCE?": lambda _: self._set("_forced", True), "DATA?": fetch}

    def scope(self) -> Commands:
        state, rate = self._scope, self._chip.device.digitizer.sample_rate

        def segments(argument: str) -> None:
            if not 1 <= int(argument) <= _SCOPE_SEGMENTS:
                raise ValueError(argument)
            state["segments"] = int(argument)

        def finished(_: str) -> int:
            enough = len(self._sequence[0]) * self._sequence[1] >= state["segments"]
            if not (self._armed and self._triggered and enough):
                return 0
            codes = self._play(state["points"])[: state["segments"]] / self._chip.code_format.high
            state["codes"] = (codes * RAIL).round().clip(-RAIL, RAIL).astype("<i2")
            self._armed = False
            return 1

        accepted = "ACQ:MODE ACQ:INT ACQ:SRAT TRIG:SWE TIM:REF TIM:POS TIM:RANG SYST:HEAD"
        formats = "WAV:FORM WAV:BYT WAV:STR WAV:SEGM:ALL"
        return {
            **dict.fromkeys(f"{accepted} {formats}".split(), ""),
            **{f"CHAN{channel}:RANG?": "8.0E-01" for channel in (1, 2)},
            "*IDN?": "KEYSIGHT TECHNOLOGIES,DSOS104A,rehearsal,06.70",
            "ACQ:SRAT?": f"{rate:E}",
            "ACQ:POIN": lambda argument: state.update(points=int(argument)),
            "ACQ:SEGM:COUN": segments,
            "SING": lambda _: self._set("_armed", True),
            "STOP": lambda _: self._set("_armed", False),
            "AER?": lambda _: int(self._armed),
            "ADER?": finished,
            "WAV:SOUR": lambda argument: state.update(source=["CHAN1", "CHAN2"].index(argument)),
            "WAV:XOR?": "0.0E+00",
            "WAV:DATA?": lambda _: state["codes"][:, :, state["source"], 0].tobytes(),
        }

    def _set(self, name: str, value: bool) -> int:
        setattr(self, name, value)
        return 1

    def _play(self, samples: int) -> Codes:
        shots, repetitions, reset_time = self._sequence
        codes, _, readouts = self._chip.play(shots, repetitions, samples, reset_time)
        self._readouts = readouts.tolist()
        return codes

    def _board_buffers(self, streaming: bool, samples: int, records: int) -> Iterator[Codes]:
        if streaming:
            prepare = self._sequence[0][0].prepare if self._triggered else None
            yield from (codes for codes, _ in self._chip.stream(samples, prepare))
        codes = self._play(samples)
        yield from np.split(codes[: len(codes) // records * records], max(len(codes) // records, 1))
