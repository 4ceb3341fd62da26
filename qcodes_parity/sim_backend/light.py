"""What the photons in the resonators, and the neighbouring qubits, do to each qubit."""

import numpy as np
from scipy.special import gammaln, xlogy

from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.encoding import QUBIT_FLIPS
from qcodes_parity.sim_backend import _qubit_kernels, physics
from qcodes_parity.sim_backend.device import Device

# Photon numbers that are less likely than this are left out of a sum over them.
_NEGLIGIBLE_CHANCE = 1e-9


def couplings(device: Device, bias: list[float], dt: float) -> _qubit_kernels.Couplings:
    """The device's couplings at these biases, with rates per sample of `dt` seconds."""
    stark = np.zeros((3, 2))
    zz = np.zeros((3, 3))
    for channel, flux in enumerate(physics.fluxes(device, bias)):
        resonator = device.resonators[channel]
        outer = 2 * channel  # the outer qubit's index
        zz[outer, 1] = zz[1, outer] = resonator.zz
        if resonator.stark_shift:
            line = physics.shifts(device, channel, flux)
            stark[outer, channel] = 2 * line.chi_outer
            stark[1, channel] = 2 * line.chi_middle
    qubits = device.qubits
    return _qubit_kernels.Couplings(
        stark=stark,
        zz=zz,
        decay_per_photon=np.array([dt * qubit.decay * qubit.decay_per_photon for qubit in qubits]),
        bright_leakage=np.array([dt * qubit.bright_leakage for qubit in qubits]),
        leakage_photons=np.array([qubit.leakage_photons for qubit in qubits]),
    )


def bright_rates(device: Device, steady: Complexes) -> tuple[Floats, Floats]:
    """Each qubit's rates of decay and of leakage, per second, while it alone is excited.

    `steady` holds the `(2 channels, states)` steady fields.
    """
    decay = np.empty(3)
    leakage = np.empty(3)
    for q, qubit in enumerate(device.qubits):
        photons12, photons23 = abs(steady[:, QUBIT_FLIPS[q]]) ** 2
        photons = ([photons12], [photons12, photons23], [photons23])[q]
        decay[q] = qubit.decay * (1 + qubit.decay_per_photon * sum(photons))
        leakage[q] = qubit.leakage + qubit.bright_leakage * (max(photons) > qubit.leakage_photons)
    return decay, leakage


def correction_success(device: Device, controls: physics.Controls, steady: Complexes) -> Floats:
    """The chance that each qubit's pi pulse undoes its flip from 000, in the `steady` fields.

    That is the pulse's chance at the Stark shift of each pair of photon numbers, averaged over
    their Poisson distributions. No neighbour is excited, so ZZ plays no part.
    """
    bias = controls.bias_at_chip
    drives = physics.drives(device, bias, physics.present_pulses(device, controls))
    stark = couplings(device, bias, dt=0.0).stark
    success = np.empty(3)
    for q, state in enumerate(QUBIT_FLIPS):
        shifts = np.zeros(1)
        weights = np.ones(1)
        for channel in np.flatnonzero(stark[q]):
            photons, chances = _poisson(abs(steady[channel, state]) ** 2)
            shifts = np.add.outer(shifts, stark[q, channel] * photons).ravel()
            weights = np.outer(weights, chances).ravel()
        success[q] = weights @ _qubit_kernels.flip_chances(drives, np.full(len(shifts), q), shifts)
    return success


def _poisson(mean: float) -> tuple[Floats, Floats]:
    """The likely photon numbers of a coherent state, and the chance of each."""
    numbers = np.arange(2 * mean + 30)  # at least 8 standard deviations above any mean
    chances = np.exp(xlogy(numbers, mean) - mean - gammaln(numbers + 1))
    is_likely = chances > _NEGLIGIBLE_CHANCE
    return numbers[is_likely], chances[is_likely]
