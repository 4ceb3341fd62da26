"""A `Device` behind a digitizer and a sequencer, written as a laboratory would write its own."""

from collections.abc import Iterable
from typing import Self

import numpy as np
from qcodes.instrument import Instrument

from qcodes_parity.drivers import CodeFormat, Digitizer, ParityReadout, Sequencer
from qcodes_parity.feedback import FeedbackData
from support.devices import HIGHEST_CODE, Device, Fault
from support.generator import (
    QUBIT_BITS,
    Chips,
    Events,
    Played,
    Stream,
    as_complex,
    play,
    states_before_preparation,
)


class Laboratory:
    """A context manager with a `readout` for runs and experiments, and its exact `calibration`.

    Attributes:
        device: What is measured. It may be replaced between measurements, and so may `faults`.
        faults: What befalls each stream. Shots are spared.
        stream: The latest stream, which knows its true flips and rates.
        played: The latest batch of shots, with its true states.
    """

    def __init__(
        self, device: Device, seed: int = 0, faults: Iterable[Fault] = (), name: str = "lab"
    ) -> None:
        self.device = device
        self.faults = list(faults)
        self.rng = np.random.default_rng([seed, 3])
        self.stream: Stream | None = None
        self.played: Played | None = None
        self.sources = _Sources(f"{name}_sources")
        self.sequencer = _Sequencer(f"{name}_sequencer", self)
        self.digitizer = _Digitizer(f"{name}_digitizer", self)
        self.readout = ParityReadout(
            f"{name}_readout",
            **self.sources.roles(),
            homodyne={"digitizer": self.digitizer},
            sequencer=self.sequencer,
        )

    @property
    def calibration(self):
        return self.device.calibration

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_) -> None:
        for instrument in (self.readout, self.digitizer, self.sequencer, self.sources):
            instrument.close()


class _Sources(Instrument):
    """Two biases and two pumps. Only the pumps' switches have any effect."""

    def __init__(self, name):
        super().__init__(name)
        for qubit in (1, 3):
            self.add_parameter(f"bias{qubit}", unit="V", set_cmd=None, initial_value=0.0)
        for channel, frequency in ((12, 6.3e9), (23, 6.4e9)):
            self.add_parameter(
                f"frequency{channel}", unit="Hz", set_cmd=None, initial_value=frequency
            )
            self.add_parameter(f"power{channel}", unit="dBm", set_cmd=None, initial_value=-20.0)
            self.add_parameter(f"output{channel}", set_cmd=None, initial_value=False)

    def get_idn(self):
        return {"vendor": None, "model": "sources", "serial": None, "firmware": None}

    def roles(self):
        ramp = {"limits": ["-1 V", "1 V"], "step": "10 mV", "rate": "1 V/s"}
        roles = {f"flux{q}": {"level": self.parameters[f"bias{q}"], **ramp} for q in (1, 3)}
        for channel in (12, 23):
            keys = ("frequency", "power", "output")
            pump = {key: self.parameters[f"{key}{channel}"] for key in keys}
            roles[f"pump{channel}"] = pump | {"max_power": 0}
        return roles

    def pumps_on(self):
        return bool(self.output12()), bool(self.output23())


class _Digitizer(Digitizer):
    real_time = False

    def __init__(self, name, laboratory):
        self._laboratory = laboratory
        super().__init__(name)

    def get_sample_rate(self):
        return 1 / self._laboratory.device.dt

    def code_format(self):
        return CodeFormat(-HIGHEST_CODE - 1, HIGHEST_CODE, volts_per_code=0.4 / HIGHEST_CODE)

    def stream(self, block_samples, deliver, start=None):
        lab = self._laboratory
        initial = int(states_before_preparation(lab.device, 1, lab.rng)[0])
        if start:
            start()
            initial ^= lab.sequencer.shots[0].prepare
        seed = int(lab.rng.integers(1 << 32))
        lab.stream = Stream(lab.device, seed, lab.faults, initial, lab.sources.pumps_on())
        for block in lab.stream.blocks(block_samples):
            if not deliver(block):
                return

    def records(self, count, samples, start):
        lab = self._laboratory
        start()
        shots = lab.sequencer.shots
        lab.played = play(
            lab.device, shots, lab.sequencer.repetitions, lab.rng, lab.sources.pumps_on()
        )
        return lab.played.codes


class _Sequencer(Sequencer):
    """Its pulses are perfect and take no time."""

    def __init__(self, name, laboratory):
        super().__init__(name)
        self._laboratory = laboratory
        self.shots = []
        self.repetitions = 0

    def load(self, shots, repetitions):
        self.shots = list(shots)
        self.repetitions = repetitions

    def start(self):
        """The digitizer plays the shots as it records them."""

    def stop(self):
        """Nothing is left playing once the digitizer has returned."""

    def readouts(self):
        return self._laboratory.played.readouts

    def play_feedback(self, shot, repetitions, controller, calibration):
        lab = self._laboratory
        if not repetitions:
            return FeedbackData(np.zeros(0, np.uint8), np.zeros(3, np.int64))
        chips = Chips(
            lab.device, states_before_preparation(lab.device, repetitions, lab.rng), lab.rng
        )
        code_space = min(shot.prepare, type(shot.prepare)(shot.prepare ^ 0b111), key=int.bit_count)
        memory = controller.start(repetitions, code_space)

        # A pulse shows `delay` samples after the end of the sample that caused it. So the chips can
        # run for that long, and one sample more, before the controller must be asked.
        delay = round(controller.latency / lab.device.dt)
        due = np.zeros((repetitions, delay + 1), np.uint8)
        due[:, 0] = shot.prepare
        sent = np.zeros(3, np.int64)
        samples = round(shot.duration / lab.device.dt)
        for done in range(0, samples, delay + 1):
            size = min(delay + 1, samples - done)
            shots, times = np.nonzero(due[:, :size])
            pulses = Events.pulses(shots, times.astype(float), due[shots, times])
            codes, *_ = chips.advance(size, [pulses, chips.natural_events(np.array([0, size]))])
            due = controller.advance(calibration.apply(as_complex(codes)), memory)
            sent += np.count_nonzero(due[due != 0][:, None] & QUBIT_BITS, axis=0)
        return FeedbackData(chips.read_out(), sent)
