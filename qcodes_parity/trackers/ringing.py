"""How the parity resonators ring after a flip, with chi matched and the pump on the odd line.

A resonator is then detuned by 0 while its qubits' parity is odd, and by 2 chi to either side for 00
and 11. Its field relaxes to the new steady value at the complex rate 2 pi (kappa / 2 + i detuning).
Fields are scaled so that r = 1 - 2 Re(field), which makes the steady field of odd parity 1.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

# (3 qubits, 8 encodings): 1 where the qubit is excited.
EXCITED = np.arange(8) >> np.array([[2], [1], [0]]) & 1
# (2 channels, 8 encodings): the detuning over 2 chi, which is -1, 0 and 1 for 00, odd and 11.
_SIDE = EXCITED[:2] + EXCITED[1:] - 1


def ringing_table(
    kappa: ArrayLike | None, chi: ArrayLike | None, step: float
) -> NDArray[np.complex128]:
    """What each resonator's field does in one step, for each encoding.

    Args:
        kappa: Each resonator's linewidth in Hz; None if the fields follow a flip at once.
        chi: Each resonator's dispersive shift in Hz.
        step: The step's length in seconds.

    Returns:
        Three arrays of shape `(2 channels, 8 encodings)`, stacked: the steady field; the factor by
        which a field's distance from that shrinks in one step; and the factor's mean over it.
    """
    table = np.zeros((3, 2, 8), complex)
    table[0] = _SIDE == 0
    if kappa is not None and chi is not None:
        widths = np.reshape(kappa, (2, 1))
        shifts = abs(np.reshape(chi, (2, 1)))
        exponent = 2 * np.pi * (widths / 2 + 2j * _SIDE * shifts) * step
        # Even parity has (kappa / 2) / (kappa / 2 ± 2i chi), here to first order in kappa / chi.
        table[0] -= 1j * _SIDE * widths / (4 * shifts)
        table[1] = np.exp(-exponent)
        table[2] = -np.expm1(-exponent) / exponent
    return table
