"""A laboratory's own numbers for its lines: pi pulses, parity tones and the final readout."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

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
from qcodes_parity.drivers.binding import parameter

_PARAMETER_NAME = re.compile(r"[A-Za-z_]\w*(\.\w+|\[\d+\])+")
_OFF_THE_GRID = 1e-3  # of a step

Share = Annotated[Number, Field(ge=-1, le=1)]


class LimitError(ValueError):
    """The instrument cannot do that. Nothing has been played."""


class Line(Settings):
    """`port` is the instrument's own. `oscillator` is the frequency that the line is mixed with."""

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
        """I + iQ at amplitude 1, which multiplies exp(+2 pi i f t)."""
        if self.samples:
            return np.array([complex(*np.ravel(sample)) for sample in self.samples])
        assert self.duration is not None
        count = on_grid("a pi pulse's duration", self.duration, rate)
        times = (np.arange(count) - (count - 1) / 2) / rate
        sigma = self.sigma or self.duration / 4
        gaussian = np.exp(-0.5 * (times / sigma) ** 2)
        return gaussian * (1 - 1j * self.drag * times / sigma**2)


class Tone(Line):
    """A parity tone. `full_scale` is its power at amplitude 1; the rest is where it starts."""

    full_scale: Dbm
    frequency: ChipFrequency
    power: Dbm


class ReadoutTone(Settings):
    frequency: ChipFrequency
    amplitude: Share
    rotation: Number = 0.0
    threshold: Number = 0.0


class FinalReadout(Line):
    """A square pulse for each qubit, all on one line."""

    duration: Duration
    qubit1: ReadoutTone
    qubit2: ReadoutTone
    qubit3: ReadoutTone
    delay: Seconds = 0.0

    @property
    def tones(self) -> tuple[ReadoutTone, ReadoutTone, ReadoutTone]:
        return self.qubit1, self.qubit2, self.qubit3

    def masks(self, means: Complexes) -> np.ndarray:
        """From each qubit's mean I + iQ, along the last axis."""
        turned = means * np.exp(1j * np.radians([tone.rotation for tone in self.tones]))
        excited = turned.real > [tone.threshold for tone in self.tones]
        return (excited @ [4, 2, 1]).astype(np.uint8)


class Lines(Settings):
    qubit1: Drive
    qubit2: Drive
    qubit3: Drive
    readout: FinalReadout | None = None
    acquisition_delay: Seconds = 0.0

    @property
    def drives(self) -> tuple[Drive, Drive, Drive]:
        return self.qubit1, self.qubit2, self.qubit3


class LinesWithTones(Lines):
    tone12: Tone
    tone23: Tone
    tone_lead: Seconds
    bin: Duration

    @property
    def tones(self) -> tuple[Tone, Tone]:
        return self.tone12, self.tone23


def present_values(given: Any) -> Any:
    """`given`, with what each QCoDeS parameter, parameter's name or function in it now says."""
    if isinstance(given, str) and _PARAMETER_NAME.fullmatch(given):
        given = parameter(given)
    if callable(given):
        unit = getattr(given, "unit", "")
        given = given()
        if re.fullmatch(r"[kMG]Hz|[mnuµ]s", unit):
            given = f"{given} {unit}"
    if isinstance(given, Mapping):
        return {key: present_values(value) for key, value in given.items()}
    if isinstance(given, list | tuple | np.ndarray):
        return [present_values(item) for item in given]
    if isinstance(given, complex):
        return [float(given.real), float(given.imag)]
    return given.item() if isinstance(given, np.generic) else given


def on_grid(what: str, seconds: float, rate: float, step: int = 1) -> int:
    """In samples, which must be a multiple of `step`."""
    steps = seconds * rate / step
    if abs(steps - round(steps)) > _OFF_THE_GRID:
        raise LimitError(
            f"{what}, {seconds * 1e9:.9g} ns, is off the instrument's grid of "
            f"{step / rate * 1e9:.4g} ns"
        )
    return round(steps) * step


def require_reach(what: str, frequency: float, line: Line, reach: float) -> None:
    if not abs(frequency - line.oscillator) <= reach:
        raise LimitError(
            f"{what}, at {frequency / 1e6:.6g} MHz, is beyond the limit of {reach / 1e6:g} MHz "
            f"from its oscillator at {line.oscillator / 1e6:.6g} MHz"
        )


def require_headroom(peaks: list[tuple[Any, str, float]]) -> None:
    """Each row holds an output, what is played on it, and its greatest amplitude."""
    for output in {output for output, _, _ in peaks}:
        own = {what: peak for where, what, peak in peaks if where == output}
        if sum(own.values()) > 1 + 1e-9:
            raise LimitError(
                f"{' and '.join(own)} would take {sum(own.values()):.3g} of one output's full "
                "scale, over the limit of 1"
            )
