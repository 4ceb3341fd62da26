"""The rack's sequencer and its two digitizers, which share one trigger line."""

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from qcodes_parity._model.codes import Codes
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.drivers.digitizers.infiniium import RAIL
from qcodes_parity.encoding import Encoding
from qcodes_parity.sim_backend import _kernels
from qcodes_parity.sim_backend.chip import Chip
from qcodes_parity.sim_backend.rack.scpi import Commands

_SCOPE_SEGMENTS = 4096
TIMEOUT = 579
OVERFLOW = 582


class Capture:
    """Codes are made when they are fetched, so nothing here runs in real time.

    The board still times out if a buffer would have taken too long to fill, and the oscilloscope's
    triggers fall between its samples.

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
        self._filling = 0.0
        self._scope: dict[str, Any] = {"points": 16, "segments": 1, "source": 0, "position": 0.0}
        self._rng = np.random.default_rng(0)
        self._clock_error = chip.device.digitizer.clock_error
        self._samples_in_period = 4

    def sequencer(self) -> Commands:
        def load(argument: str) -> int:
            shots, repetitions, reset_time = json.loads(argument)
            self._sequence = ([Shot(**shot) for shot in shots], repetitions, reset_time)
            return 1

        controls = self._chip.controls
        pulses = self._chip.device.pulses

        def tune(argument: str) -> int:
            qubit, frequency, amplitude = json.loads(argument)
            controls.drive_frequency[qubit - 1] = frequency
            controls.drive_amplitude[qubit - 1] = amplitude
            return 1

        def tuning(argument: str) -> str:
            q = int(argument) - 1
            return json.dumps([controls.drive_frequency[q], controls.drive_amplitude[q]])

        return {
            "*IDN?": "qcodes-parity,rehearsal sequencer,0,0",
            "TUNABLE?": str(int(pulses.tunable and pulses.duration is not None)),
            "TUNE?": tune,
            "TUNING?": tuning,
            "LOAD?": load,
            "START?": lambda _: self._set("_triggered", True),
            "STOP?": lambda _: self._set("_triggered", False),
            "READ?": lambda _: "".join(map(str, self._readouts)),
        }

    def board(self) -> Commands:
        """What the simulated Alazar DLL asks for."""

        def clock(argument: str) -> int:
            is_locked, rate = json.loads(argument)
            device = self._chip.device
            in_period = rate / device.digitizer.intermediate_frequency
            if in_period % 4:
                return 0
            self._samples_in_period = int(in_period)
            error = {"clock_error": 0.0 if is_locked else self._clock_error}
            digitizer = device.digitizer.model_copy(update=error)
            self._chip.device = device.model_copy(update={"digitizer": digitizer})
            return 1

        def arm(argument: str) -> int:
            streaming, samples, records = json.loads(argument)
            self._buffers = self._board_buffers(streaming, samples, records)
            self._forced = False
            rate = self._samples_in_period * self._chip.device.digitizer.intermediate_frequency
            self._filling = samples / rate if streaming else records * self._shot_period()
            return 1

        def fetch(timeout: str) -> bytes | int:
            if self._filling > float(timeout):
                return TIMEOUT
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

        return {
            "CLOCK?": clock,
            "ARM?": arm,
            "FORCE?": lambda _: self._set("_forced", True),
            "DATA?": fetch,
        }

    def scope(self) -> Commands:
        state = self._scope
        rate = self._chip.device.digitizer.sample_rate

        def segments(argument: str) -> None:
            if not 1 <= int(argument) <= _SCOPE_SEGMENTS:
                raise ValueError(argument)
            state["segments"] = int(argument)

        def finished(_: str) -> int:
            enough = len(self._sequence[0]) * self._sequence[1] >= state["segments"]
            if not (self._armed and self._triggered and enough):
                return 0
            codes, origins = self._segments(state["points"], round(-state["position"] * rate))
            words = codes[: state["segments"]] / self._chip.code_format.high * RAIL
            state["codes"] = words.round().clip(-RAIL, RAIL).astype("<i2")
            state["origins"] = origins[: state["segments"]] / rate
            self._armed = False
            return 1

        accepted = "ACQ:MODE ACQ:INT ACQ:SRAT TRIG:SWE TIM:REF TIM:RANG SYST:HEAD"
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
            "TIM:POS": lambda argument: state.update(position=float(argument)),
            "WAV:XOR?": lambda _: f"{state['origins'][-1]:.9E}",
            "WAV:SEGM:XLIS?": lambda _: ",".join(f"{origin:.9E}" for origin in state["origins"]),
            "WAV:DATA?": lambda _: state["codes"][:, :, state["source"], 0].tobytes(),
        }

    def _set(self, name: str, value: bool) -> int:
        setattr(self, name, value)
        return 1

    def _shot_period(self) -> float:
        shots, _, reset_time = self._sequence
        return shots[0].duration + reset_time if shots else 0.0

    def _segments(self, points: int, before: int) -> tuple[Floats, Floats]:
        """Records that begin about `before` samples ahead of each trigger, and just where."""
        shots, repetitions, _ = self._sequence
        count = len(shots) * repetitions
        rate = self._chip.device.digitizer.sample_rate
        # Whole periods of the intermediate frequency, so that it runs on into the shot.
        lead = (before // 16 + 2) * 16
        at_rest = self._chip.play([Shot(Encoding.III, lead / rate)], count, lead, 0.0)[0]
        whole = np.concatenate([at_rest, self._play(((points - before) // 16 + 2) * 16)], axis=1)
        late = self._rng.random(count)
        turn = np.exp(2j * np.pi * np.outer(late, np.fft.rfftfreq(whole.shape[1])))[..., None, None]
        sampled = np.fft.irfft(np.fft.rfft(whole, axis=1) * turn, whole.shape[1], axis=1)
        return sampled[:, lead - before : lead - before + points], late - before

    def _play(self, samples: int) -> Codes:
        shots, repetitions, reset_time = self._sequence
        codes, _, readouts = self._chip.play(shots, repetitions, samples, reset_time)
        self._readouts = readouts.tolist()
        return codes

    def _board_buffers(self, streaming: bool, samples: int, records: int) -> Iterator[Codes]:
        # The chip is simulated at four samples in a period, however fast the board runs.
        slow = 4 * math.ceil(samples / self._samples_in_period)
        if streaming:
            prepare = self._sequence[0][0].prepare if self._triggered else None
            waiting = np.empty((0, 2, 1), np.int16)
            for codes, _ in self._chip.stream(slow, prepare):
                waiting = np.concatenate([waiting, self._at_board_rate(codes)])
                while len(waiting) >= samples:
                    yield waiting[:samples]
                    waiting = waiting[samples:]
        codes = self._at_board_rate(self._play(slow))[:, :samples]
        yield from np.split(codes[: len(codes) // records * records], max(len(codes) // records, 1))

    def _at_board_rate(self, codes: Codes) -> Codes:
        if self._samples_in_period == 4:
            return codes
        periods = np.ascontiguousarray(codes).reshape(-1, 4, 2)
        angles = 2 * np.pi * np.arange(self._samples_in_period) / self._samples_in_period
        fast = np.empty((len(periods), len(angles), 2), np.int16)
        _kernels.resample(
            periods, np.cos(angles), np.sin(angles), self._chip.code_format.high, fast
        )
        return fast.reshape(*codes.shape[:-3], -1, 2, 1)
