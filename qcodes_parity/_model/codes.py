"""What a digitizer delivers: blocks of signed integer codes, and what those mean."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Codes = NDArray[np.signedinteger[Any]]


class Block(NamedTuple):
    """A piece of a stream: its first sample's index, and `(n, 2 channels, quadratures)` codes."""

    start: int
    codes: Codes


@dataclass(frozen=True)
class CodeFormat:
    """What a digitizer's signed codes mean.

    Attributes:
        low: The lowest code, which the digitizer also gives for any input below its range.
        high: The highest code, which it also gives for any input above its range.
        volts_per_code: The voltage between two neighbouring codes.
        quadratures: 2 for I and Q on each channel, 1 for one real signal.
    """

    low: int
    high: int
    volts_per_code: float
    quadratures: int = 2

    def __post_init__(self) -> None:
        if self.quadratures not in (1, 2):
            raise ValueError(f"quadratures must be 1 or 2, got {self.quadratures!r}")

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the arrays of codes."""
        return np.dtype(np.int16 if self.low >= -(2**15) and self.high < 2**15 else np.int32)
