"""What a calibration of the simulated chip should find."""

from dataclasses import dataclass

import numpy as np

from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.sim_backend import physics
from qcodes_parity.sim_backend.chain import Chain
from qcodes_parity.sim_backend.device import Device

# Per resonator, the states 00, 11, then the outer and the middle qubit alone excited.
_PAIR_STATES = ((0b000, 0b110, 0b100, 0b010), (0b000, 0b011, 0b001, 0b010))


@dataclass(frozen=True, eq=False)
class Truth:
    """What calibration should find. Each array has one value for each resonator.

    Levels are I + iQ in codes. `even_level` is the mean of 000 and 111, `odd_level` that of 010 and
    101, and `levels` has all eight states. `tau` and `correlation` are those of the best
    quadratures, with any crosstalk undone. Dephasing rates are per second, between 01 and 10,
    between 00 and 11, and between 00 and 10. `qubit_frequency` and `pi_amplitude` are those of the
    outer qubits.
    """

    chi_outer: Floats
    chi_middle: Floats
    odd_frequency: Floats
    even_level: Complexes
    odd_level: Complexes
    tau: Floats
    dephasing_odd: Floats
    dephasing_even: Floats
    dephasing_between: Floats
    levels: Complexes
    quadrature: Floats
    correlation: float
    qubit_frequency: Floats
    pi_amplitude: Floats


def truth_of(device: Device, controls: physics.Controls, chain: Chain, clock: float) -> Truth:
    channels = np.arange(2)[:, None]
    f00, _, outer, middle = physics.resonances(device, controls.bias)[channels, _PAIR_STATES].T
    a00, a11, a10, a01 = chain.steady[channels, _PAIR_STATES].T
    kappa = np.array([2 * np.pi * r.kappa for r in device.resonators])
    gain, offset = np.array([chain.gain(k, np.array([clock])) for k in (0, 1)]).T[0]
    if device.digitizer.intermediate_frequency:
        offset = np.zeros(2)  # down-conversion removes it
    own = gain * (chain.steady[:, :8].T - chain.bypass)
    levels = own + chain.crosstalk * own[:, ::-1] + offset
    half = gain * (a00 + a11 - a10 - a01) / 4
    tau, quadrature, correlation = _best_quadratures(device, chain, gain, half)
    return Truth(
        chi_outer=(outer - f00) / 2,
        chi_middle=(middle - f00) / 2,
        odd_frequency=(outer + middle) / 2,
        even_level=(levels[0b000] + levels[0b111]) / 2,
        odd_level=(levels[0b010] + levels[0b101]) / 2,
        tau=tau,
        dephasing_odd=kappa * abs(a10 - a01) ** 2 / 2,
        dephasing_even=kappa * abs(a00 - a11) ** 2 / 2,
        dephasing_between=kappa * abs(a00 - a10) ** 2 / 2,
        levels=levels,
        quadrature=quadrature,
        correlation=correlation,
        qubit_frequency=np.array(physics.qubit_frequencies(device, controls.bias)[::2]),
        pi_amplitude=np.array(physics.pi_amplitudes(device, controls.bias)[::2]),
    )


def _best_quadratures(
    device: Device, chain: Chain, gain: Complexes, half: Complexes
) -> tuple[Floats, Floats, float]:
    """Each channel's tau and angle, and their noise's correlation; `half` is (even - odd) / 2."""
    # What each of four independent sources of unit noise becomes, in codes times root seconds.
    sources = chain.shaped(np.array([[1, 1j, 0, 0], [0, 0, 1, 1j]]))
    rate = np.array([4 * r.efficiency * 2 * np.pi * r.kappa for r in device.resonators])
    sources = sources * (gain / np.sqrt(rate))[:, None]
    sources = np.linalg.solve([[1, chain.crosstalk[0]], [chain.crosstalk[1], 1]], sources)
    tau = np.full(2, np.inf)
    angles = np.zeros(2)
    noises = np.zeros((2, 4))
    for k in np.flatnonzero(half):
        parts = np.array([sources[k].real, sources[k].imag])
        signal = [half[k].real, half[k].imag]
        weights = np.linalg.solve(parts @ parts.T, signal)
        tau[k], angles[k] = 1 / (weights @ signal), np.arctan2(weights[1], weights[0])
        noises[k] = weights @ parts * np.sqrt(tau[k])
    return tau, angles, float(noises[0] @ noises[1])
