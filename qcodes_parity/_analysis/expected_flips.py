"""What rates up and down predict of each qubit's flips, if the qubits jump independently.

Each qubit is a random telegraph signal, which leaves 0 at the rate `up` and 1 at the rate `down`.
In a long run it flips 2 up down / (up + down) times a second, which is `Calibration.flip_rates`.
The last axis of every array here is the qubit.
"""

from typing import NamedTuple

import numpy as np

from qcodes_parity._model.calibration import CalibrationData
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.results import Quantity

# Stands in for a divisor of zero, where the dividend is zero as well.
TINY = 1e-300


class ShotLayout(NamedTuple):
    """For a run made of shots: each shot's length in samples, and the encoding that it prepares."""

    samples: int
    initial: int


def rates_up_and_down(calibration: CalibrationData) -> tuple[Floats, Floats]:
    """The rates per second. Both are `mu` for a calibration that does not tell them apart."""
    up = np.array(calibration.rate_up or calibration.mu)
    down = np.array(calibration.rate_down or calibration.mu)
    return up, down


def errors_up_and_down(calibration: CalibrationData) -> tuple[Floats, Floats]:
    """The standard errors of `rate_up` and `rate_down`; 0 where they are unknown."""
    # They are kept only among the values of the step that found them.
    measured = {name: cell for step in calibration.steps for name, cell in step.values.items()}
    cells = [measured.get(f"{way}{qubit}") for way in ("up", "down") for qubit in (1, 2, 3)]
    errors = np.array([cell.error or 0.0 if isinstance(cell, Quantity) else 0.0 for cell in cells])
    return errors[:3], errors[3:]


def flip_rates_in_shots(
    up: Floats, down: Floats, initial: int, start: float, stop: float
) -> Floats:
    """The flips per second between two times in a shot that begins in the encoding `initial`.

    A qubit's excited population relaxes from its prepared value at the rate up + down. While it is
    `excess` above its steady value, the qubit flips (down - up) `excess` more often than usual.
    """
    relaxation_rate = np.maximum(up + down, TINY)
    prepared = (initial >> np.array([2, 1, 0])) & 1
    excess = (prepared - up / relaxation_rate) * np.exp(-relaxation_rate * start)
    # Over x relaxation times, the mean of exp(-t) is -expm1(-x) / x.
    x = np.maximum(relaxation_rate * (stop - start), TINY)
    return 2 * up * down / relaxation_rate - (down - up) * excess * (np.expm1(-x) / x)


def fano_factors(up: Floats, down: Floats) -> Floats:
    """The variance of a count of flips, over its mean.

    For equal rates up and down, flips are a Poisson process, and this is 1. A cold qubit decays
    soon after each excitation, so that its flips come in pairs, and this is 2.
    """
    return 1 + ((down - up) / np.maximum(up + down, TINY)) ** 2
