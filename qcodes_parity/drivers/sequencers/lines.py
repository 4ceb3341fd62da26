"""A laboratory's own numbers for its lines: pi pulses, parity tones and the final readout.

A *line* is one signal that a controller sends to the chip, with the port that it leaves by.
docs/controllers.md describes each key.
"""

import re
from collections.abc import Hashable, Mapping
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from qcodes_parity._model.questions import Question, QuestionTone, answers
from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._util.config import (
    ChipFrequency,
    Dbm,
    Duration,
    Hertz,
    Number,
    Seconds,
    Settings,
    SignedSeconds,
)
from qcodes_parity.drivers.asking import ResonatorTone
from qcodes_parity.drivers.binding import parameter
from qcodes_parity.encoding import CHANNELS, QUBIT_FLIPS

# Such as "q1.clock_freqs.f01" or "dac.channels[0].voltage".
_PARAMETER_NAME = re.compile(r"[A-Za-z_]\w*(\.\w+|\[\d+\])+")
# A time may miss an instrument's grid by this share of a step, which allows for rounding.
_OFF_THE_GRID = 1e-3

# An amplitude, as a share of an output's full scale.
Share = Annotated[Number, Field(ge=-1, le=1)]


class LimitError(ValueError):
    """What was asked is beyond the instrument's limits. Nothing has been played."""


class Line(Settings):
    """What every line has.

    Attributes:
        port: Where it leaves the instrument, in keys that each driver defines for itself.
        oscillator: The frequency in Hz with which it is mixed up; 0 if it is not mixed.
    """

    port: Any
    oscillator: Annotated[Hertz, Field(ge=0)]


class Drive(Line):
    """A pi pulse: a Gaussian that is cut off at its `duration`, or else the given `samples`."""

    frequency: ChipFrequency
    amplitude: Share
    duration: Duration | None = None
    sigma: Duration | None = None
    drag: SignedSeconds = 0.0
    samples: tuple[Number | tuple[Number, Number], ...] | None = None
    delay: SignedSeconds = 0.0

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if (self.duration is None) == (not self.samples):
            raise ValueError("give either the pulse's duration or its samples")
        if self.samples and (self.sigma or self.drag):
            raise ValueError("sigma and drag shape a Gaussian, and cannot apply to given samples")
        return self

    def shape(self, rate: float) -> Complexes:
        """The envelope I + iQ at amplitude 1, sampled at `rate`. It multiplies exp(+2 pi i f t)."""
        if self.samples:
            return np.array([complex(*np.ravel(sample)) for sample in self.samples])
        assert self.duration is not None
        count = on_grid("a pi pulse's duration", self.duration, rate)
        times = (np.arange(count) - (count - 1) / 2) / rate
        sigma = self.sigma or self.duration / 4
        gaussian = np.exp(-0.5 * (times / sigma) ** 2)
        # DRAG makes Q = drag * dI/dt, and a Gaussian has dI/dt = -I * t / sigma**2.
        return gaussian * (1 - 1j * self.drag * times / sigma**2)


class Tone(Line):
    """A parity tone that the controller makes itself.

    Attributes:
        full_scale: Its power at amplitude 1, in dBm.
        frequency: Its frequency in Hz, until that is set to another.
        power: Its power in dBm, until that is set to another.
    """

    full_scale: Dbm
    frequency: ChipFrequency
    power: Dbm


class ReadoutTone(Settings):
    """One tone of the final readout.

    It reads 1 if the mean signal, turned by `rotation` degrees, has an I above `threshold`.
    """

    frequency: ChipFrequency
    amplitude: Share
    rotation: Number = 0.0
    threshold: Number = 0.0


class FinalReadout(Line):
    """Square pulses on one line: for each qubit's own resonator, or else for each parity resonator.

    The tones for the parity resonators are complete only in the copy that `asking` makes.
    """

    duration: Duration
    qubit1: ReadoutTone | None = None
    qubit2: ReadoutTone | None = None
    qubit3: ReadoutTone | None = None
    resonator12: ResonatorTone | None = None
    resonator23: ResonatorTone | None = None
    delay: Seconds = 0.0

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        qubits = sum(tone is not None for tone in (self.qubit1, self.qubit2, self.qubit3))
        resonators = sum(tone is not None for tone in (self.resonator12, self.resonator23))
        if (qubits, resonators) not in ((3, 0), (0, 2)):
            raise ValueError(
                "give either the tones qubit1, qubit2 and qubit3, or resonator12 and resonator23"
            )
        return self

    @property
    def resonator_tones(self) -> tuple[ResonatorTone, ResonatorTone] | None:
        if self.resonator12 is None or self.resonator23 is None:
            return None
        return self.resonator12, self.resonator23

    @property
    def names(self) -> tuple[str, ...]:
        """What messages call each of the `tones`."""
        return tuple(f"readout{part}" for part in (CHANNELS if self.resonator_tones else "123"))

    @property
    def tones(self) -> tuple[ReadoutTone, ...]:
        """Two or three. One whose frequency is yet to be found has the oscillator's for now."""
        if given := self.resonator_tones:
            return tuple(
                ReadoutTone.model_construct(
                    frequency=tone.frequency or self.oscillator, amplitude=tone.amplitude
                )
                for tone in given
            )
        return tuple(tone for tone in (self.qubit1, self.qubit2, self.qubit3) if tone)

    def asking(self, question: Question) -> "FinalReadout":
        """This readout through the parity resonators, with the tones of the question."""
        return AskingReadout.model_construct(**dict(self), question_tones=question.tones)

    def masks(self, means: Complexes) -> np.ndarray:
        """Threshold the tones' mean I + iQ, on the last axis, to masks with qubit 1 = 0b100."""
        turned = means * np.exp(1j * np.radians([tone.rotation for tone in self.tones]))
        reads_1 = turned.real > [tone.threshold for tone in self.tones]
        return (reads_1 @ QUBIT_FLIPS).astype(np.uint8)


class AskingReadout(FinalReadout):
    """A final readout through the parity resonators, ready for one list of questions."""

    question_tones: tuple[QuestionTone, QuestionTone]

    @property
    def tones(self) -> tuple[ReadoutTone, ...]:
        return tuple(
            tone.model_copy(update={"frequency": asked.frequency})
            for tone, asked in zip(super().tones, self.question_tones, strict=True)
        )

    def masks(self, means: Complexes) -> np.ndarray:
        return answers(means, self.question_tones)


class Lines(Settings):
    """The lines of any controller. `acquisition_delay` is the time from an output to the input."""

    qubit1: Drive
    qubit2: Drive
    qubit3: Drive
    readout: FinalReadout | None = None
    acquisition_delay: Seconds = 0.0

    @property
    def drives(self) -> tuple[Drive, Drive, Drive]:
        return self.qubit1, self.qubit2, self.qubit3


class LinesWithTones(Lines):
    """The lines of a controller that also makes the parity tones, and integrates them in bins."""

    tone12: Tone
    tone23: Tone
    tone_lead: Seconds
    bin: Duration

    @property
    def tones(self) -> tuple[Tone, Tone]:
        return self.tone12, self.tone23


def present_values(given: Any) -> Any:
    """A plain copy of `given`, with each parameter, parameter's name or function read afresh."""
    if isinstance(given, str) and _PARAMETER_NAME.fullmatch(given):
        given = parameter(given)
    if callable(given):
        unit = getattr(given, "unit", "")
        given = given()
        if re.fullmatch(r"[kMG]Hz|[mnuµ]s", unit):  # a bare number would be taken for Hz or s
            given = f"{given} {unit}"
    if isinstance(given, Mapping):
        return {key: present_values(value) for key, value in given.items()}
    if isinstance(given, list | tuple | np.ndarray):
        return [present_values(item) for item in given]
    if isinstance(given, complex):
        return [float(given.real), float(given.imag)]
    return given.item() if isinstance(given, np.generic) else given


def on_grid(what: str, seconds: float, rate: float, step: int = 1) -> int:
    """Convert a time to samples, and raise `LimitError` unless those are a multiple of `step`."""
    steps = seconds * rate / step
    if abs(steps - round(steps)) > _OFF_THE_GRID:
        raise LimitError(
            f"{what}, {seconds * 1e9:.9g} ns, is off the instrument's grid of "
            f"{step / rate * 1e9:.4g} ns"
        )
    return round(steps) * step


def require_reach(what: str, frequency: float, line: Line, reach: float) -> None:
    """Raise `LimitError` if `frequency` is more than `reach` Hz from the line's oscillator."""
    if not abs(frequency - line.oscillator) <= reach:
        raise LimitError(
            f"{what}, at {frequency / 1e6:.6g} MHz, is beyond the limit of {reach / 1e6:g} MHz "
            f"from its oscillator at {line.oscillator / 1e6:.6g} MHz"
        )


class Peak(NamedTuple):
    """The greatest amplitude of one signal. Signals with equal `output` may sound together."""

    output: Hashable
    name: str
    amplitude: float


def require_headroom(peaks: list[Peak]) -> None:
    """Raise `LimitError` if the signals of any output could add up to more than its full scale."""
    for output in {peak.output for peak in peaks}:
        amplitudes = {peak.name: peak.amplitude for peak in peaks if peak.output == output}
        total = sum(amplitudes.values())
        if total > 1 + 1e-9:  # allowing for rounding
            raise LimitError(
                f"{' and '.join(amplitudes)} would take {total:.3g} of one output's full "
                "scale, over the limit of 1"
            )
