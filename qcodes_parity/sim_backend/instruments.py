"""The simulated chip behind QCoDeS instruments, with the interfaces that hardware has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Unpack, cast

import numpy as np
from qcodes import validators
from qcodes.instrument import Instrument, InstrumentBaseKWArgs, InstrumentModule

from qcodes_parity._model.calibration import CalibrationData
from qcodes_parity._model.codes import Block, CodeFormat, Codes
from qcodes_parity._model.questions import Question, answers
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._util.config import parse_settings
from qcodes_parity._util.overridable import overridable
from qcodes_parity._util.validation import finite
from qcodes_parity.drivers.asking import (
    NO_READOUT_OF_EACH_QUBIT,
    AsksQuestions,
    ResonatorTone,
    question_of,
)
from qcodes_parity.drivers.binding import close_namesake, resolve
from qcodes_parity.drivers.interfaces import Deliver, Digitizer, Sequencer, Start
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.errors import AcquisitionError
from qcodes_parity.feedback import Controller, FeedbackData
from qcodes_parity.sim_backend import closed_loop
from qcodes_parity.sim_backend._kernels import States
from qcodes_parity.sim_backend.chip import Chip
from qcodes_parity.sim_backend.presets import DeviceLike, load_device
from qcodes_parity.sim_backend.pulses import SweptShot
from qcodes_parity.sim_backend.questions import ResonatorReadout, play_questions
from qcodes_parity.sim_backend.truth import Truth
from qcodes_parity.trackers.events import EVENT_DTYPE, Events, changes_of


class _Control(NamedTuple):
    """A QCoDeS parameter of a source: the list in `physics.Controls` that it sets, and how."""

    name: str
    unit: str
    allowed: validators.Validator[Any]


class _Program(NamedTuple):
    """What a started sequencer plays. `reset_time` is in seconds."""

    shots: Sequence[Shot]
    repetitions: int
    reset_time: float


@dataclass
class _Asking:
    """A started sequencer's readout through the parity resonators, and the means that it gave."""

    readout: ResonatorReadout | None = None
    means: Complexes = field(default_factory=lambda: np.empty((0, 2), complex))


# The ranges are those of the rehearsal rack's QDAC-II and SGS100A.
_FLUX_CONTROLS = {"voltage": _Control("bias", "V", validators.Numbers(-10, 10))}
_PUMP_CONTROLS = {
    "frequency": _Control("frequency", "Hz", validators.Numbers(1e6, 20e9)),
    "power": _Control("power", "dBm", validators.Numbers(-120, 25)),
    "phase": _Control("phase", "deg", validators.Numbers(0, 360)),
    "output": _Control("output", "", validators.Bool()),
}
_OSCILLATOR_CONTROLS = {"frequency": _Control("oscillator", "Hz", validators.Numbers(1e6, 20e9))}


class SimulatedChip(Instrument):
    """A chip with its sources: `flux1.voltage`, `pump12.frequency`, `.power`, `.phase`, `.output`.

    `oscillator12.frequency` matters only to a device with `sources.separate_oscillator`.

    Args:
        name: The instrument's name.
        device: Anything that `load_device` takes.
        seed: Fixes every jump and all noise.
    """

    def __init__(
        self,
        name: str,
        device: DeviceLike = "ideal",
        seed: int = 0,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        self.model = Chip(load_device(device), seed)
        close_namesake(name, SimulatedChip)
        super().__init__(name, **kwargs)
        self.metadata.update(device=self.model.device.model_dump(), seed=seed)
        # The sequencer and the digitizer meet here: one leaves its program, the other its readouts.
        self.playing: _Program | None = None
        self.readouts: States = np.empty(0, np.uint8)
        self._asking = _Asking()
        for index, channel in enumerate(CHANNELS):
            self._add_source(f"flux{2 * index + 1}", index, _FLUX_CONTROLS)
            self._add_source(f"pump{channel}", index, _PUMP_CONTROLS)
            self._add_source(f"oscillator{channel}", index, _OSCILLATOR_CONTROLS)

    def get_idn(self) -> dict[str, str | None]:
        return {"vendor": "qcodes-parity", "model": "simulator", "serial": None, "firmware": None}

    def truth(self) -> Truth:
        """The true values under the present settings, to judge a calibration by."""
        return self.model.truth()

    def _add_source(self, name: str, index: int, controls: dict[str, _Control]) -> None:
        """Add a submodule whose parameters get and set the controls of the channel `index`."""
        source = InstrumentModule(self, name)
        for parameter, control in controls.items():
            values = getattr(self.model.controls, control.name)
            source.add_parameter(
                parameter,
                unit=control.unit,
                vals=control.allowed,
                get_cmd=partial(lambda values: values[index], values),
                set_cmd=partial(self.model.controls.set, control.name, index),
            )
        self.add_submodule(name, source)


def _asking_of(chip: SimulatedChip) -> _Asking:
    """As a member of the class, this would be public for ever."""
    return chip._asking  # noqa: SLF001  # of this module's own class


class SimulatedDigitizer(Digitizer):
    """Digitizes a `SimulatedChip`, as fast or as slowly as its codes are taken.

    Args:
        name: The instrument's name.
        chip: The chip, or its name.
        keep_truth: Whether to keep a stream's true flips, which takes memory as it goes on.
    """

    real_time = False

    def __init__(
        self,
        name: str,
        chip: SimulatedChip | str,
        keep_truth: bool = False,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        close_namesake(name, Digitizer)
        super().__init__(name, **kwargs)
        self._chip = chip
        self.keep_truth = keep_truth
        self._flips: list[Events] = []

    @property
    def true_flips(self) -> Events:
        """The last stream's true changes of encoding, counted in this digitizer's samples."""
        if not self.keep_truth:
            raise ValueError("set keep_truth before the stream starts")
        return np.concatenate([np.empty(0, EVENT_DTYPE), *self._flips])

    def get_sample_rate(self) -> float:
        return resolve(self._chip, SimulatedChip).model.device.digitizer.sample_rate

    def code_format(self) -> CodeFormat:
        return resolve(self._chip, SimulatedChip).model.code_format

    def stream(self, block_samples: int, deliver: Deliver, start: Start | None = None) -> None:
        chip = resolve(self._chip, SimulatedChip)
        if start:
            start()
        prepare = chip.playing.shots[0].prepare if start and chip.playing else None
        self._flips = []
        first = 0
        last_state = 0
        for codes, states in chip.model.stream(block_samples, prepare):
            if self.keep_truth:
                self._flips.append(changes_of(states, last_state, first))
            if not deliver(Block(first, codes)):
                return
            first += len(codes)
            last_state = int(states[-1])

    def records(self, count: int, samples: int, start: Start) -> Codes:
        chip = resolve(self._chip, SimulatedChip)
        start()
        if chip.playing is None or len(chip.playing.shots) * chip.playing.repetitions < count:
            raise AcquisitionError(f"{self.name} timed out waiting for {count} triggers")
        shots, repetitions, reset_time = chip.playing
        asking = _asking_of(chip)
        if asking.readout and (question := question_of(shots)):
            questions = cast(Sequence[Question], shots)
            codes, asking.means = play_questions(
                chip.model, asking.readout, questions, repetitions, samples, reset_time
            )
            chip.readouts = answers(asking.means, question.tones)
        else:
            codes, _, chip.readouts = chip.model.play(shots, repetitions, samples, reset_time)
        return codes[:count]


class SimulatedSequencer(Sequencer, AsksQuestions):
    """Plays shots on a `SimulatedChip`.

    Args:
        name: The instrument's name.
        chip: The chip, or its name.
        reset_time: The wait between shots.
        readout: A final readout through the parity resonators, with any of a controller's keys
            `duration`, `delay`, `resonator12` and `resonator23`. A chip without
            `readout_resonators` has one by default.
    """

    def __init__(
        self,
        name: str,
        chip: SimulatedChip | str,
        reset_time: float | str = 250e-6,
        *,
        readout: Mapping[str, Any] | None = None,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        given = None if readout is None else parse_settings(ResonatorReadout, readout, "readout")
        close_namesake(name, SimulatedSequencer)
        super().__init__(name, reset_time, **kwargs)
        self._chip = chip
        self._loaded: tuple[Sequence[Shot], int] = ((), 0)
        self._given_readout = given

    def load(self, shots: Sequence[Shot], repetitions: int) -> None:
        self._require_readout_for(shots)
        self._loaded = (tuple(shots), repetitions)

    def load_sweep(
        self, shot: Shot, qubit: int, tunings: Sequence[tuple[float, float]], repetitions: int
    ) -> None:
        if not self.tunes_qubits:
            raise ValueError(f"the sequencer {self.name} cannot change its pulses")
        if qubit not in (1, 2, 3):
            raise ValueError(f"qubit must be 1, 2 or 3, got {qubit}")
        if not len(tunings):
            raise ValueError("a sweep needs at least one frequency and amplitude")
        shots = [
            SweptShot(**vars(shot), qubit=qubit, frequency=frequency, amplitude=amplitude)
            for frequency, amplitude in finite("tunings", tunings).tolist()
        ]
        self.load(shots, repetitions)

    def start(self) -> None:
        chip = resolve(self._chip, SimulatedChip)
        chip.playing = _Program(*self._loaded, self.reset_time.get())
        _asking_of(chip).readout = self._resonator_readout()

    def stop(self) -> None:
        resolve(self._chip, SimulatedChip).playing = None

    def readouts(self) -> States:
        return resolve(self._chip, SimulatedChip).readouts

    @overridable
    def has_readout(self) -> bool:
        return super().has_readout and self._resonator_readout() is None

    def play_feedback(
        self, shot: Shot, repetitions: int, controller: Controller, calibration: CalibrationData
    ) -> FeedbackData:
        chip = resolve(self._chip, SimulatedChip).model
        self._require_readout_for([shot])
        readout = self._resonator_readout()
        data = closed_loop.play_feedback(chip, shot, repetitions, controller, calibration, readout)
        chip.wait(repetitions * self.reset_time.get())
        return data

    @overridable
    def tunes_qubits(self) -> bool:
        pulses = resolve(self._chip, SimulatedChip).model.device.pulses
        return pulses.tunable and pulses.duration is not None

    def qubit_tuning(self, qubit: int) -> tuple[float, float]:
        controls = resolve(self._chip, SimulatedChip).model.controls
        return controls.drive_frequency[qubit - 1], controls.drive_amplitude[qubit - 1]

    def tune_qubit(self, qubit: int, frequency: float, amplitude: float) -> None:
        controls = resolve(self._chip, SimulatedChip).model.controls
        controls.drive_frequency[qubit - 1] = frequency
        controls.drive_amplitude[qubit - 1] = amplitude

    def _resonator_readout(self) -> ResonatorReadout | None:
        if resolve(self._chip, SimulatedChip).model.device.readout_resonators:
            return self._given_readout
        return self._given_readout or ResonatorReadout()

    def _resonator_tones(self) -> tuple[ResonatorTone, ResonatorTone] | None:
        readout = self._resonator_readout()
        return (readout.resonator12, readout.resonator23) if readout else None

    def _tone_means(self) -> Complexes:
        return _asking_of(resolve(self._chip, SimulatedChip)).means

    def _require_readout_for(self, shots: Sequence[Shot]) -> None:
        if self._resonator_readout() and not question_of(shots) and any(s.readout for s in shots):
            raise ValueError(f"{self.name} cannot play these shots: {NO_READOUT_OF_EACH_QUBIT}")
