"""How the parity resonators answer a flip, scaled so that r = 1 - 2 Re(field)."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

EXCITED = np.arange(8) >> np.array([[2], [1], [0]]) & 1
_SIDE = EXCITED[:2] + EXCITED[1:] - 1  # -1, 0, 1 for 00, odd, 11


def ringing_table(
    kappa: ArrayLike | None, chi: ArrayLike | None, step: float
) -> NDArray[np.complex128]:
    """`(3, 2 channels, 8 states)`: the steady field, its approach in a `step`, and that one's mean.

    With no `kappa`, fields follow at once.
    """
    table = np.zeros((3, 2, 8), complex)
    table[0] = _SIDE == 0
    if kappa is not None and chi is not None:
        widths = np.reshape(kappa, (2, 1))
        shifts = abs(np.reshape(chi, (2, 1)))
        exponent = 2 * np.pi * (widths / 2 + 2j * _SIDE * shifts) * step
        table[0] -= 1j * _SIDE * widths / (4 * shifts)
        table[1:] = np.exp(-exponent), -np.expm1(-exponent) / exponent
    return table
