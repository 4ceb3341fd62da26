"""What a calibration of the simulated chip should find."""

from dataclasses import dataclass

import numpy as np

from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.sim_backend import light, physics
from qcodes_parity.sim_backend.chain import Chain
from qcodes_parity.sim_backend.device import Device
from qcodes_parity.sim_backend.paramp import squeezed

# For each resonator, the states of the three qubits in which its pair is in 00, 11, 10 and 01. The
# pair's outer qubit is written first.
_PAIR_STATES = ((0b000, 0b110, 0b100, 0b010), (0b000, 0b011, 0b001, 0b010))


@dataclass(frozen=True, eq=False)
class Truth:
    """The chip's true values. Each array has one value for each resonator, unless it says not.

    They are the values that hold once any filtered bias lines have settled.

    Attributes:
        chi_outer: The dispersive shift of qubit 1 or 3, in Hz.
        chi_middle: The dispersive shift of qubit 2, in Hz.
        odd_frequency: The mean of the two odd-parity resonances in Hz, with the Kerr shift that
            the pump would cause if it were on them.
        even_level: The mean of the levels of 000 and 111, as I + iQ in codes.
        odd_level: The mean of the levels of 010 and 101, as I + iQ in codes.
        tau: The measurement time in seconds, on the best quadrature and with crosstalk undone.
            A digitizer that takes only I, at no intermediate frequency, has no other quadrature.
        dephasing_odd: The rate per second at which the pump dephases 01 against 10.
        dephasing_even: The same rate for 00 against 11.
        dephasing_between: The same rate for 00 against 10.
        levels: The `(8 states, 2 channels)` levels, as I + iQ in codes.
        quadrature: The angle of the best quadrature, in radians.
        correlation: The correlation coefficient of the noise on the two best quadratures.
        qubit_frequency: f01 of qubit 1 or 3, in Hz.
        pi_amplitude: The amplitude of that qubit's pi pulse, relative to that at its sweet spot.
        T1: For each of the three qubits, 1 / (rate up + rate down) in seconds, in the steady fields
            of the state in which it alone is excited.
        T1_dark: The same three times with the pumps off.
        correction_success: For each of the three qubits, the chance that the simulated sequencer's
            pi pulse undoes its flip from 000, once the fields have settled.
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
    T1: Floats
    T1_dark: Floats
    correction_success: Floats


def truth_of(device: Device, controls: physics.Controls, chain: Chain, clock: float) -> Truth:
    """The true values under `controls`, with the drifts as they are at the time `clock`.

    Two states whose steady fields are a and b, in root photons, dephase at the rate
    2 pi kappa |a - b|^2 / 2.
    """
    channels = np.arange(2)[:, None]
    # The resonances f and the steady fields a, named by the state of the resonator's pair.
    f00, _, f10, f01 = physics.resonances(device, controls.bias)[channels, _PAIR_STATES].T
    a00, a11, a10, a01 = chain.steady[channels, _PAIR_STATES].T
    angular_kappa = np.array([2 * np.pi * resonator.kappa for resonator in device.resonators])
    gain, offset = np.array([chain.gain(k, np.array([clock])) for k in (0, 1)]).T[0]
    if device.digitizer.intermediate_frequency:
        offset = np.zeros(2)  # down-conversion removes it
    axes = np.array([paramp.axis for paramp in chain.paramps])
    weak = np.array([paramp.weak_signal for paramp in chain.paramps])
    own_signal = squeezed(gain * (chain.steady[:, :8].T - chain.bypass), axes, weak)
    levels = own_signal + chain.crosstalk * own_signal[:, ::-1] + offset
    half_contrast = squeezed(gain * (a00 + a11 - a10 - a01) / 4, axes, weak)
    tau, quadrature, correlation = _best_quadratures(device, chain, gain, half_contrast)
    kerr = np.array([resonator.kerr for resonator in device.resonators])
    rate_up = np.array([qubit.excitation for qubit in device.qubits])
    bright_decay, _ = light.bright_rates(device, chain.steady)
    with np.errstate(divide="ignore"):  # a qubit that never flips lives for ever
        bright_t1 = 1 / (rate_up + bright_decay)
        dark_t1 = 1 / (rate_up + np.array([qubit.decay for qubit in device.qubits]))
    return Truth(
        chi_outer=(f10 - f00) / 2,
        chi_middle=(f01 - f00) / 2,
        odd_frequency=(f10 + f01) / 2 + kerr * physics.resonant_fields(device, controls) ** 2,
        even_level=(levels[0b000] + levels[0b111]) / 2,
        odd_level=(levels[0b010] + levels[0b101]) / 2,
        tau=tau,
        dephasing_odd=angular_kappa * abs(a10 - a01) ** 2 / 2,
        dephasing_even=angular_kappa * abs(a00 - a11) ** 2 / 2,
        dephasing_between=angular_kappa * abs(a00 - a10) ** 2 / 2,
        levels=levels,
        quadrature=quadrature,
        correlation=correlation,
        qubit_frequency=np.array(physics.qubit_frequencies(device, controls.bias)[::2]),
        pi_amplitude=np.array(physics.pi_amplitudes(device, controls.bias)[::2]),
        T1=bright_t1,
        T1_dark=dark_t1,
        correction_success=light.correction_success(device, controls, chain.steady),
    )


def _best_quadratures(
    device: Device, chain: Chain, gain: Complexes, half_contrast: Complexes
) -> tuple[Floats, Floats, float]:
    """Each channel's shortest tau, the angle that gives it, and the correlation of the two noises.

    Let s be `half_contrast`, (even - odd) / 2, as a vector of I and Q in codes. Let C be the
    covariance of the noise on I and Q, in codes squared times seconds. The best weights for I and
    Q are then w = C^-1 s, and tau = 1 / (w . s). A channel with no signal has an infinite tau.
    """
    # Four independent sources of unit noise feed I and Q of the two channels. `sources` holds, as
    # (2 channels, 4 sources), what each becomes in codes times root seconds, with crosstalk undone.
    sources = chain.shaped(np.array([[1, 1j, 0, 0], [0, 0, 1, 1j]]))
    inverse_density = np.array([4 * r.efficiency * 2 * np.pi * r.kappa for r in device.resonators])
    inverse_density /= [paramp.excess_noise for paramp in chain.paramps]
    sources = squeezed(
        sources * (gain / np.sqrt(inverse_density))[:, None],
        np.array([[paramp.axis] for paramp in chain.paramps]),
        np.array([[paramp.weak_noise] for paramp in chain.paramps]),
    )
    only_i = device.digitizer.quadratures == 1 and not device.digitizer.intermediate_frequency
    sources = np.linalg.solve([[1, chain.crosstalk[0]], [chain.crosstalk[1], 1]], sources)
    tau = np.full(2, np.inf)
    angles = np.zeros(2)
    unit_noises = np.zeros((2, 4))
    for k in np.flatnonzero(half_contrast):
        noise_on_iq = np.array([sources[k].real, sources[k].imag])
        signal = [half_contrast[k].real, half_contrast[k].imag]
        covariance = noise_on_iq @ noise_on_iq.T
        if only_i:
            weights = np.array([signal[0] / covariance[0, 0], 0])
        else:
            weights = np.linalg.solve(covariance, signal)
        tau[k] = 1 / (weights @ signal)
        angles[k] = np.arctan2(weights[1], weights[0])
        unit_noises[k] = weights @ noise_on_iq * np.sqrt(tau[k])
    return tau, angles, float(unit_noises[0] @ unit_noises[1])
