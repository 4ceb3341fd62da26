"""The eight encodings of the three-qubit bit-flip code."""

from enum import IntEnum
from numbers import Integral


class Encoding(IntEnum):
    """Which qubits have flipped, as a bit mask with qubit 1 in the highest bit."""

    III = 0b000
    IIX = 0b001
    IXI = 0b010
    IXX = 0b011
    XII = 0b100
    XIX = 0b101
    XXI = 0b110
    XXX = 0b111

    @property
    def parities(self) -> tuple[int, int]:
        """Z1Z2 and Z2Z3, with even as +1."""
        changed = self ^ (self >> 1)
        return 1 - (changed & 2), 1 - 2 * (changed & 1)


def as_encoding(value: int | str) -> Encoding:
    """Read a mask, or a name such as "XII" in either case."""
    if isinstance(value, str) and value.upper() in Encoding.__members__:
        return Encoding[value.upper()]
    if isinstance(value, Integral) and 0 <= int(value) <= 7:
        return Encoding(int(value))
    raise ValueError(f"an encoding is a mask from 0 to 7 or a name such as 'XII', got {value!r}")


QUBIT_FLIPS = (Encoding.XII, Encoding.IXI, Encoding.IIX)
CHANNELS = ("12", "23")
PARITIES = tuple(Encoding(mask).parities for mask in range(8))
