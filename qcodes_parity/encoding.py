"""The eight encodings of the three-qubit bit-flip code.

An encoding says which qubits have flipped. In XII, for example, qubit 1 has, so that the logical
state a|000> + b|111> has become a|100> + b|011>.
"""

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
        # Bit 1 is set if qubits 1 and 2 differ, and bit 0 if qubits 2 and 3 do.
        differences = self ^ (self >> 1)
        parity12 = -1 if differences & 0b10 else 1
        parity23 = -1 if differences & 0b01 else 1
        return parity12, parity23


def as_encoding(value: int | str) -> Encoding:
    """Read a mask, or a name such as "XII" in either case."""
    if isinstance(value, str) and value.upper() in Encoding.__members__:
        return Encoding[value.upper()]
    if isinstance(value, Integral) and 0 <= int(value) <= 7:
        return Encoding(int(value))
    raise ValueError(f"an encoding is a mask from 0 to 7 or a name such as 'XII', got {value!r}")


# The masks that flip qubit 1, 2 and 3: `encoding ^ QUBIT_FLIPS[0]` has qubit 1 flipped.
QUBIT_FLIPS = (Encoding.XII, Encoding.IXI, Encoding.IIX)
# The two parity signals, each named after the pair of qubits that its resonator measures.
CHANNELS = ("12", "23")
# PARITIES[mask] is (Z1Z2, Z2Z3) in that encoding.
PARITIES = tuple(Encoding(mask).parities for mask in range(8))
