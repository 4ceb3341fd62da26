"""The static physics of a device: frequencies, dispersive shifts and steady fields, all in Hz."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import brentq

from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.sim_backend.device import Device, Qubit, TunableQubit

# z is -1, +1 and +3 on a qubit's three levels: each excitation moves its resonator by 2 chi.
_STATES = np.arange(64)[:, None]
_LEVELS = (_STATES >> np.array([2, 1, 0]) & 1) + (_STATES >> np.array([5, 4, 3]) & 1)
_Z = 2.0 * _LEVELS - 1
_PULSE_STEPS = 32


@dataclass
class Controls:
    """What the instruments are set to. Each list holds one value for each line or pump.

    Attributes:
        oscillator: The frequencies of the local oscillators, where the device has separate ones.
        retunes: How often each channel's pump or oscillator has been given a frequency.
        drive_frequency: Of each qubit's pi pulse; `drive_amplitude` likewise.
    """

    bias: list[float]
    frequency: list[float]
    power: list[float]
    phase: list[float]
    output: list[bool]
    oscillator: list[float] = field(default_factory=lambda: [0.0, 0.0])
    retunes: list[int] = field(default_factory=lambda: [0, 0])
    drive_frequency: list[float] = field(default_factory=lambda: [0.0] * 3)
    drive_amplitude: list[float] = field(default_factory=lambda: [1.0] * 3)

    def set(self, name: str, index: int, value: Any) -> None:
        getattr(self, name)[index] = value
        if name in ("frequency", "oscillator"):
            self.retunes[index] += 1


def transmon_frequency(qubit: TunableQubit, flux: float) -> float:
    """f01 at `flux`, in flux quanta."""
    charging = -qubit.anharmonicity
    angle = math.pi * flux
    josephson_share = math.hypot(math.cos(angle), qubit.asymmetry * math.sin(angle))
    return (qubit.frequency + charging) * math.sqrt(josephson_share) - charging


def dispersive_shift(coupling: float, detuning: float, anharmonicity: float) -> float:
    return coupling**2 * anharmonicity / (detuning * (detuning + anharmonicity))


def shifts(device: Device, channel: int, flux: float) -> tuple[float, float, float]:
    """A resonator's centre, and chi of its outer and its middle qubit."""
    resonator = device.resonators[channel]
    outer = (device.qubit1, device.qubit3)[channel]

    def chi(qubit: Qubit, frequency: float, coupling: float) -> float:
        return dispersive_shift(coupling, frequency - resonator.frequency, qubit.anharmonicity)

    def pull(frequency: float) -> float:
        detuning = frequency - resonator.frequency
        return -(resonator.coupling_outer**2) / (detuning + outer.anharmonicity)

    f01 = transmon_frequency(outer, flux)
    return (
        resonator.frequency + resonator.centre_moves * (pull(f01) - pull(outer.frequency)),
        chi(outer, f01, resonator.coupling_outer),
        chi(device.qubit2, device.qubit2.frequency, resonator.coupling_middle),
    )


def fluxes(device: Device, bias: list[float]) -> list[float]:
    return [
        (bias[k] + qubit.crosstalk * bias[1 - k] - qubit.sweet_spot) / qubit.period
        for k, qubit in enumerate((device.qubit1, device.qubit3))
    ]


def qubit_frequencies(device: Device, bias: list[float]) -> list[float]:
    flux1, flux3 = fluxes(device, bias)
    return [
        transmon_frequency(device.qubit1, flux1),
        device.qubit2.frequency,
        transmon_frequency(device.qubit3, flux3),
    ]


def pi_amplitudes(device: Device, bias: list[float]) -> list[float]:
    """The amplitude that turns each qubit by pi: 1 at its sweet spot, then as its line passes."""
    return [
        math.exp(-getattr(qubit, "drive_slope", 0) * (frequency - qubit.frequency) / 1e9)
        for qubit, frequency in zip(device.qubits, qubit_frequencies(device, bias), strict=True)
    ]


def flip_chances(device: Device, controls: Controls) -> Floats:
    """The chance that a pi pulse, as it is now tuned, flips each qubit."""
    pulses = device.pulses
    if pulses.duration is None:
        return np.full(3, 1 - pulses.error)
    envelope = np.ones(1)
    if pulses.shape == "gaussian":  # cut at two standard deviations
        envelope = np.exp(-2 * np.linspace(-1, 1, 2 * _PULSE_STEPS + 1)[1::2] ** 2)
    areas = np.pi * np.divide(controls.drive_amplitude, pi_amplitudes(device, controls.bias))
    detunings = np.subtract(controls.drive_frequency, qubit_frequencies(device, controls.bias))
    z = 2 * np.pi * detunings * pulses.duration / len(envelope)
    ground = np.ones(3, complex)
    excited = np.zeros(3, complex)
    for share in envelope / envelope.sum():
        x = areas * share
        angle = np.hypot(x, z)
        cosine = np.cos(angle / 2)
        sine = np.sinc(angle / (2 * np.pi)) / 2
        ground, excited = (
            (cosine - 1j * sine * z) * ground - 1j * sine * x * excited,
            (cosine + 1j * sine * z) * excited - 1j * sine * x * ground,
        )
    return abs(excited) ** 2 * (1 - pulses.error)


def resonances(device: Device, bias: list[float]) -> Floats:
    """Each resonator's frequency in each qubit state; the first eight are those with no leak."""
    table = np.empty((2, len(_Z)))
    for channel, flux in enumerate(fluxes(device, bias)):
        centre, outer, middle = shifts(device, channel, flux)
        table[channel] = centre + outer * _Z[:, 2 * channel] + middle * _Z[:, 1]
        is_11 = (_LEVELS[:, 2 * channel] == 1) & (_LEVELS[:, 1] == 1)
        table[channel] += device.resonators[channel].shift_11 * is_11
    return table


def complex_rates(device: Device, controls: Controls) -> Complexes:
    """The rate 2 pi (kappa / 2 + i delta) at which each field nears its steady value."""
    detuning = resonances(device, controls.bias) - np.array(controls.frequency)[:, None]
    kappa = np.array([[resonator.kappa] for resonator in device.resonators])
    return 2 * np.pi * (kappa / 2 + 1j * detuning)


def resonant_fields(device: Device, controls: Controls) -> Floats:
    """The field that each pump would build on resonance, in root photons."""
    return np.array(
        [
            math.sqrt(r.photons * 10 ** ((power - r.at_power) / 10))
            if on and not r.pump_dead
            else 0.0
            for r, power, on in zip(device.resonators, controls.power, controls.output, strict=True)
        ]
    )


def steady_fields(device: Device, controls: Controls) -> Complexes:
    rates = complex_rates(device, controls)
    return resonant_fields(device, controls)[:, None] * rates.real / rates


def matched_bias(device: Device) -> list[float]:
    """The biases, on the falling side of each sweet spot, at which both pairs of chi are equal."""
    qubits = (device.qubit1, device.qubit3)
    wanted = []
    for channel, qubit in enumerate(qubits):

        def mismatch(flux: float, channel: int = channel) -> float:
            _, outer, middle = shifts(device, channel, flux)
            return outer - middle

        if mismatch(0) * mismatch(0.5) > 0:
            raise ValueError(f"no flux matches chi of qubit {2 * channel + 1}; set tuned: false")
        wanted.append(brentq(mismatch, 0, 0.5, xtol=1e-14) * qubit.period + qubit.sweet_spot)
    mixing = [[1, qubits[0].crosstalk], [qubits[1].crosstalk, 1]]
    return np.linalg.solve(mixing, wanted).tolist()


def starting_controls(device: Device) -> Controls:
    bias = matched_bias(device) if device.tuned else [0.0, 0.0]
    odd = resonances(device, bias)[:, 0b010].tolist()
    frequency = odd if device.tuned else [round(r.frequency, -7) for r in device.resonators]
    power = [resonator.at_power for resonator in device.resonators]
    return Controls(
        bias,
        frequency,
        power,
        [0.0, 0.0],
        [device.tuned] * 2,
        oscillator=[f - device.digitizer.intermediate_frequency for f in frequency],
        # A laboratory has tuned its pulses for the biases at which it starts.
        drive_frequency=qubit_frequencies(device, bias),
        drive_amplitude=pi_amplitudes(device, bias),
    )
