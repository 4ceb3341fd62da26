"""How fast a pump dephases two states of the same parity, which it should not tell apart.

Two states dephase at a rate in proportion to the squared distance between their resonator fields.
With the pump on the odd line, a state whose line is detuned by d has 1 / (1 + 2i d / kappa) of the
field of an odd state.
"""

from dataclasses import dataclass

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.routines.immutable import Immutable


@dataclass(frozen=True, eq=False)
class Dephasing(Immutable):
    """Rates for each resonator, as shares of the rate at which even and odd states dephase.

    Attributes:
        odd: Between 01 and 10.
        even: Between 00 and 11.
        kappa_error: The relative error of kappa that has gone into both errors.
    """

    odd: Floats
    odd_error: Floats
    even: Floats
    even_error: Floats
    kappa_error: Floats


def dephasing_within_parities(
    mismatch: Floats, error: Floats, chi: Floats, kappa_error: Floats
) -> Dephasing:
    """From the mismatch of chi and its error, chi, and kappa's error, all in units of kappa."""
    # 00 and 11 sit at +/- 2 chi from the pump, so their fields are each other's conjugates.
    even_field = 1 / (1 + 4j * chi)
    even_to_odd = (1 - even_field.real) ** 2
    within_even = (2 * even_field.imag) ** 2
    # 01 and 10 sit at +/- mismatch from the pump, so their fields differ by 4 mismatch.
    error_of_square = np.sqrt(4 * mismatch**2 + 2 * error**2) * error  # exact for a Gaussian
    # Each share goes as the square of kappa, or of its inverse.
    from_kappa = 2 * kappa_error
    return Dephasing(
        odd=16 * mismatch**2 / even_to_odd,
        odd_error=16 * np.hypot(error_of_square, mismatch**2 * from_kappa) / even_to_odd,
        even=within_even / even_to_odd,
        even_error=within_even * np.hypot(2 * error, from_kappa) / even_to_odd,
        kappa_error=kappa_error,
    )
