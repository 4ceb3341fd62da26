"""A template for your own digitizer and sequencer. Keep it beside your Station file.

`card` and `awg` are the names of your own QCoDeS instruments. Replace each call marked `yours`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from qcodes.instrument import Instrument

from qcodes_parity.drivers import Block, CodeFormat, Digitizer, Sequencer, Shot

QUBITS = {"q1": 0b100, "q2": 0b010, "q3": 0b001}


class MyDigitizer(Digitizer):
    """A card with four 14-bit inputs: I12, Q12, I23, Q23. Delete a mode that yours lacks."""

    def __init__(self, name: str, card: str, **kwargs: Any) -> None:
        super().__init__(name, **kwargs)
        self._card = card

    def get_sample_rate(self) -> float:
        return Instrument.find_instrument(self._card).rate()  # yours

    def code_format(self) -> CodeFormat:
        return CodeFormat(low=-8192, high=8191, volts_per_code=0.4 / 8192, quadratures=2)

    def stream(
        self,
        block_samples: int,
        deliver: Callable[[Block], bool],
        start: Callable[[], None] | None = None,
    ) -> None:
        card = Instrument.find_instrument(self._card)
        card.arm_stream(block_samples, wait_for_trigger=start is not None)  # yours
        try:
            if start:
                start()
            while True:
                first, codes = card.next_buffer()  # yours: its first sample's index, and (n, 4)
                if not deliver(Block(first, np.array(codes, np.int16).reshape(-1, 2, 2))):
                    return
        finally:
            card.disarm()  # yours

    def records(self, count: int, samples: int, start: Callable[[], None]) -> np.ndarray:
        card = Instrument.find_instrument(self._card)
        card.arm_records(count, samples)  # yours
        try:
            start()
            codes = card.fetch_records()  # yours: (count, samples, 4)
            return np.array(codes, np.int16).reshape(count, samples, 2, 2)
        finally:
            card.disarm()  # yours


class MySequencer(Sequencer):
    """An AWG that plays a list of timed operations over and over."""

    def __init__(self, name: str, awg: str, **kwargs: Any) -> None:
        super().__init__(name, **kwargs)
        self._awg = awg

    def load(self, shots: Sequence[Shot], repetitions: int) -> None:
        programs = []
        for shot in shots:
            pulses = [(0.0, shot.prepare), *shot.flips]
            steps = [(t, "pi", q) for t, mask in pulses for q, bit in QUBITS.items() if mask & bit]
            steps.append((0.0, "trigger", "digitizer"))
            steps.append((shot.duration, "measure" if shot.readout else "wait", "all"))
            programs.append(sorted(steps))
        Instrument.find_instrument(self._awg).upload(
            programs, repetitions, self.reset_time()
        )  # yours

    def start(self) -> None:
        Instrument.find_instrument(self._awg).run()  # yours

    def stop(self) -> None:
        Instrument.find_instrument(self._awg).halt()  # yours

    def readouts(self) -> np.ndarray:
        bits = Instrument.find_instrument(self._awg).measured_bits()  # yours: (shots, 3) of 0 or 1
        return np.asarray(bits) @ list(QUBITS.values())

    # Flux moves qubits 1 and 3. Delete both of these if your AWG follows them by itself.
    # If each new pulse costs a slow upload, also define `load_sweep`, as docs/rack.md describes.

    def tune_qubit(self, qubit: int, frequency: float, amplitude: float) -> None:
        awg = Instrument.find_instrument(self._awg)
        awg.set_pi_pulse(f"q{qubit}", frequency, amplitude)  # yours: ValueError if out of range

    def qubit_tuning(self, qubit: int) -> tuple[float, float]:
        return Instrument.find_instrument(self._awg).pi_pulse(f"q{qubit}")  # yours
