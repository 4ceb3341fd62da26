"""Pulse sequences as data, for a laboratory's sequencer to turn into waveforms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, overload

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._util.validation import positive
from qcodes_parity.encoding import Encoding, as_encoding


@dataclass(frozen=True)
class Shot:
    """Prepare a basis state, trigger the digitizer at once, and let the pumps measure.

    Attributes:
        prepare: The qubits to excite from the ground state.
        duration: Seconds from the trigger to the end of the record.
        flips: `(time, qubits)` of each pi pulse to inject.
        readout: Whether to measure each qubit when the record ends.
    """

    prepare: Encoding
    duration: float
    flips: tuple[tuple[float, Encoding], ...] = ()
    readout: bool = False

    def __post_init__(self) -> None:
        positive("duration", self.duration)
        flips = tuple(sorted((float(time), as_encoding(mask)) for time, mask in self.flips))
        if not all(0 <= time < self.duration for time, _ in flips):
            raise ValueError(f"a flip must lie within the shot's {self.duration:g} s, got {flips}")
        object.__setattr__(self, "prepare", as_encoding(self.prepare))
        object.__setattr__(self, "flips", flips)


@dataclass(frozen=True)
class PulseSweep(Sequence[Shot]):
    """A list of shots that are alike, except for the tuning of one qubit's pi pulse.

    Attributes:
        shot: What is played, once for each tuning.
        qubit: 1, 2 or 3.
        tunings: The pulse's frequency in Hz and its amplitude, for each shot of the list.
    """

    shot: Shot
    qubit: int
    tunings: tuple[tuple[float, float], ...]

    def __len__(self) -> int:
        return len(self.tunings)

    @overload
    def __getitem__(self, index: int) -> Shot: ...

    @overload
    def __getitem__(self, index: slice) -> Self: ...

    def __getitem__(self, index: int | slice) -> Shot | Self:
        if isinstance(index, slice):
            return replace(self, tunings=self.tunings[index])
        if not -len(self) <= index < len(self):
            raise IndexError(index)
        return self.shot


@dataclass(frozen=True, eq=False)
class ShotData:
    """The signals and final readouts that were recorded for a list of shots.

    Attributes:
        signal: I + iQ in codes, of shape `(repetitions, shots, samples, 2)`.
        readouts: Final readouts as masks, `(repetitions, shots)`, if the shots asked for them.
    """

    signal: Complexes
    readouts: NDArray[np.uint8] | None
