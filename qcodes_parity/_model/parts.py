"""What a calibration holds beside its two channels. Complex numbers are (real, imaginary)."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field

from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._util.config import Positive, Settings

Pair = tuple[float, float]
Row = tuple[float, float, float, float]
EachState = Annotated[tuple[Pair, ...], Field(min_length=8, max_length=8)]


class Unmixing(Settings):
    """Takes the other channel out of each: x becomes matrix @ x + offset.

    x is I12, Q12, I23, Q23 in codes, with Q = 0 for real samples.
    """

    matrix: tuple[Row, Row, Row, Row]
    offset: Row

    def apply(self, raw: NDArray[Any]) -> NDArray[Any]:
        """`(..., 2)` samples, which stay real or complex."""
        parts = np.ascontiguousarray(raw, np.result_type(raw, np.complex64))
        x = parts.view(parts.real.dtype)
        unmixed = x.reshape(-1, 4) @ np.array(self.matrix, x.dtype).T
        unmixed += np.array(self.offset, x.dtype)
        samples = unmixed.view(parts.dtype).reshape(raw.shape)
        return samples if np.iscomplexobj(raw) else samples.real


class Spur(Settings):
    """A tone that is taken out of r.

    Attributes:
        frequency: Its distance from the pump in Hz, as it appears at the calibration's sample rate.
        amplitude: On each channel, in units of r.
    """

    frequency: Positive
    amplitude: Pair


class Landmarks(Settings):
    """Where the signals lie in the IQ plane, in codes, by which a run notices that they turn.

    Attributes:
        states: For each channel, I + iQ of the eight encodings, with crosstalk undone.
        dark: For each channel, the same with its pump off.
        noisiest_tau: The tau that each channel would have with the noise of its worst quadrature.
    """

    states: tuple[EachState, EachState]
    dark: tuple[Pair, Pair]
    noisiest_tau: tuple[Positive, Positive]


def pairs(values: ArrayLike) -> Any:
    return np.stack([np.real(values), np.imag(values)], axis=-1).tolist()


def complexes(values: ArrayLike) -> Complexes:
    return np.asarray(values, float) @ np.array([1, 1j])
