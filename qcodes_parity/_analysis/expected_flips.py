"""What a calibration predicts of each qubit's flips, if the qubits jump independently.

Each qubit is a random telegraph signal, which leaves 0 at the rate `up` and 1 at the rate `down`.
In a long run it flips 2 up down / (up + down) times a second, which is `Calibration.flip_rates`.
All arrays here have one value for each of the three qubits.
"""

import math

import numpy as np

from qcodes_parity._model.calibration import CalibrationData
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.results import Quantity

# Stands in for a divisor of zero, where the dividend is zero as well.
TINY = 1e-300


def rates_up_and_down(calibration: CalibrationData) -> tuple[Floats, Floats]:
    """The rates per second. Both are `mu` for a calibration that does not tell them apart."""
    up = np.array(calibration.rate_up or calibration.mu)
    down = np.array(calibration.rate_down or calibration.mu)
    return up, down


def flip_rates_in_shots(
    calibration: CalibrationData, initial: int, shot_samples: int, dt: float
) -> Floats:
    """The flips per second, averaged over a shot that begins in the encoding `initial`.

    A qubit's excited population relaxes from its prepared value at the rate up + down. While it is
    `excess` above its steady value, the qubit flips (down - up) `excess` more often than usual.
    """
    up, down = rates_up_and_down(calibration)
    relaxation_rate = np.maximum(up + down, TINY)
    prepared = (initial >> np.array([2, 1, 0])) & 1
    excess = prepared - up / relaxation_rate
    # Over a shot of x relaxation times, the mean of exp(-t) is -expm1(-x) / x.
    x = relaxation_rate * shot_samples * dt
    return calibration.flip_rates - (down - up) * excess * np.expm1(-x) / x


def fano_factors(calibration: CalibrationData) -> Floats:
    """The variance of a count of flips, over its mean.

    For equal rates up and down, flips are a Poisson process, and this is 1. A cold qubit decays
    soon after each excitation, so that its flips come in pairs, and this is 2.
    """
    up, down = rates_up_and_down(calibration)
    return 1 + ((down - up) / np.maximum(up + down, TINY)) ** 2


def flip_rate_errors(calibration: CalibrationData) -> list[float | None]:
    """The standard errors of `calibration.flip_rates`; None where they are not known."""
    if not calibration.rate_up:
        return [error or None for error in calibration.mu_error]
    # The errors of the rates up and down are kept only among the values of the step that found
    # them.
    measured = {name: cell for step in calibration.steps for name, cell in step.values.items()}
    errors: list[float | None] = []
    for qubit in (1, 2, 3):
        up = measured.get(f"up{qubit}")
        down = measured.get(f"down{qubit}")
        if isinstance(up, Quantity) and isinstance(down, Quantity):
            from_up = down.value**2 * (up.error or 0)
            from_down = up.value**2 * (down.error or 0)
            errors.append(2 * math.hypot(from_up, from_down) / (up.value + down.value) ** 2 or None)
        else:
            errors.append(None)
    return errors
