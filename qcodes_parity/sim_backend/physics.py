"""The static physics of a device: frequencies, dispersive shifts, steady fields and pi pulses.

Frequencies, linewidths (kappa), dispersive shifts (chi) and couplings (g) are in Hz: the angular
value over 2 pi. Fields are in root photons, so that |field|^2 is the mean photon number. Channel 0
is resonator 12, whose outer qubit is qubit 1. Channel 1 is resonator 23, with qubit 3. Qubit 2 is
the middle qubit of both.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.sim_backend import _kernels, _qubit_kernels
from qcodes_parity.sim_backend.device import Device, Qubit, TunableQubit
from qcodes_parity.sim_backend.pulses import PulseTable, pi_pulses

# Tables of shape (64 states, 3 qubits), for every value of the six bits of `_kernels.States`.
_STATES = np.arange(64)[:, None]
_IS_EXCITED = _STATES >> np.array([2, 1, 0]) & 1
_HAS_LEAKED = _STATES >> np.array([5, 4, 3]) & 1
_LEVELS = _IS_EXCITED + _HAS_LEAKED
# z is -1, +1 and +3 on a qubit's three levels: each excitation moves its resonator by 2 chi.
_Z = 2.0 * _LEVELS - 1


@dataclass
class Controls:
    """What the instruments are set to. Each list has a value for each channel, unless it says not.

    Attributes:
        bias: The flux biases of qubits 1 and 3, in volts.
        frequency: The pumps' frequencies, in Hz.
        power: The pumps' powers, in dBm.
        phase: The pumps' phases, in degrees.
        output: Whether each pump is on.
        oscillator: The local oscillators' frequencies in Hz, where the device has separate ones.
        retunes: How often each channel's pump or oscillator has been given a frequency.
        drive_frequency: The frequency of each of the three qubits' pi pulses, in Hz.
        drive_amplitude: The amplitudes of those three pulses, in the unit of `pi_amplitudes`.
        filtered_bias: The bias behind each flux line's filter; None for a line without one.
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
    filtered_bias: list[float | None] = field(default_factory=lambda: [None, None])

    @property
    def bias_at_chip(self) -> list[float]:
        """The biases that have arrived by now."""
        pairs = zip(self.bias, self.filtered_bias, strict=True)
        return [bias if filtered is None else filtered for bias, filtered in pairs]

    def set(self, name: str, index: int, value: Any) -> None:
        """Change one entry of the list `name`, and count it in `retunes` if it is a frequency."""
        getattr(self, name)[index] = value
        if name in ("frequency", "oscillator"):
            self.retunes[index] += 1


def transmon_frequency(qubit: TunableQubit, flux: float) -> float:
    """The transition frequency f01 of a SQUID transmon, with `flux` in flux quanta.

        E_J = E_J,max sqrt(cos^2(pi flux) + d^2 sin^2(pi flux))
        f01 = sqrt(8 E_J E_C) - E_C

    d is the SQUID's asymmetry. The charging energy E_C, in Hz, is minus the anharmonicity. E_J,max
    follows from the frequency at the sweet spot.
    """
    charging = -qubit.anharmonicity
    angle = math.pi * flux
    josephson_share = math.hypot(math.cos(angle), qubit.asymmetry * math.sin(angle))
    return (qubit.frequency + charging) * math.sqrt(josephson_share) - charging


def dispersive_shift(coupling: float, detuning: float, anharmonicity: float) -> float:
    """chi = g^2 alpha / (Delta (Delta + alpha)). Exciting the qubit moves its resonator by 2 chi.

    g is the coupling, alpha the (negative) anharmonicity, and the detuning Delta is the qubit's
    f01 less the resonator's frequency.
    """
    return coupling**2 * anharmonicity / (detuning * (detuning + anharmonicity))


class Shifts(NamedTuple):
    """A resonator's frequency midway between 00 and 11, and its two qubits' dispersive shifts."""

    centre: float
    chi_outer: float
    chi_middle: float


def shifts(device: Device, channel: int, flux: float) -> Shifts:
    """Where a resonator's lines lie when its outer qubit's SQUID holds `flux` flux quanta.

    Besides splitting the line by 2 chi, the outer qubit pulls its centre by -g^2 / (Delta + alpha),
    in the symbols of `dispersive_shift`. The resonator's `frequency` already includes the pull at
    the sweet spot.
    """
    resonator = device.resonators[channel]
    outer = (device.qubit1, device.qubit3)[channel]

    def chi(qubit: Qubit, frequency: float, coupling: float) -> float:
        return dispersive_shift(coupling, frequency - resonator.frequency, qubit.anharmonicity)

    def pull(frequency: float) -> float:
        detuning = frequency - resonator.frequency
        return -(resonator.coupling_outer**2) / (detuning + outer.anharmonicity)

    f01 = transmon_frequency(outer, flux)
    return Shifts(
        centre=resonator.frequency + resonator.centre_moves * (pull(f01) - pull(outer.frequency)),
        chi_outer=chi(outer, f01, resonator.coupling_outer),
        chi_middle=chi(device.qubit2, device.qubit2.frequency, resonator.coupling_middle),
    )


def fluxes(device: Device, bias: list[float]) -> list[float]:
    """The flux in the SQUIDs of qubits 1 and 3, in flux quanta, for biases in volts."""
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
    """The drive amplitude that turns each qubit by pi, relative to that at its sweet spot.

    A drive line's transmission depends on frequency, so the Rabi rate goes as
    exp(drive_slope x), where x is the qubit's distance from its sweet spot in GHz. Any standing
    wave multiplies that.
    """
    amplitudes = [1.0, 1.0, 1.0]
    frequencies = qubit_frequencies(device, bias)
    for q, qubit in ((0, device.qubit1), (2, device.qubit3)):
        tuning = frequencies[q] - qubit.frequency
        amplitudes[q] = math.exp(-qubit.drive_slope * tuning / 1e9)
        if wave := qubit.standing_wave:
            at_sweet_spot = 1 + wave.size * math.sin(wave.phase)
            here = 1 + wave.size * math.sin(2 * math.pi * tuning / wave.period + wave.phase)
            amplitudes[q] *= at_sweet_spot / here
    return amplitudes


def present_pulses(device: Device, controls: Controls) -> PulseTable:
    """The three qubits' pi pulses, as they are now tuned."""
    return pi_pulses(device.pulses, range(3), controls.drive_frequency, controls.drive_amplitude)


def drives(device: Device, bias: list[float], table: PulseTable) -> _qubit_kernels.Drives:
    """The pulses of `table` as the qubits feel them at these biases."""
    needed = np.array(pi_amplitudes(device, bias))[table.qubit]
    needed[table.step == 0] = 1
    return _qubit_kernels.Drives(
        qubit=table.qubit,
        angles=table.angles / needed[:, None],
        detuning=table.frequency - np.array(qubit_frequencies(device, bias))[table.qubit],
        step=table.step,
        reliability=float(1 - device.pulses.error),
    )


def flip_chances(device: Device, controls: Controls) -> Floats:
    """The chance that a pi pulse, as it is now tuned, flips each qubit from 000 in the dark."""
    felt = drives(device, controls.bias_at_chip, present_pulses(device, controls))
    return _qubit_kernels.flip_chances(felt, np.arange(3), np.zeros(3))


def resonances(device: Device, bias: list[float]) -> Floats:
    """Each resonator's frequency in each state of the qubits, as `(2 channels, 64 states)`.

    That is centre + chi_outer z_outer + chi_middle z_middle. In the first eight states no qubit
    has leaked.
    """
    table = np.empty((2, len(_Z)))
    for channel, flux in enumerate(fluxes(device, bias)):
        outer = 2 * channel  # the outer qubit's index
        centre, chi_outer, chi_middle = shifts(device, channel, flux)
        table[channel] = centre + chi_outer * _Z[:, outer] + chi_middle * _Z[:, 1]
        is_11 = (_LEVELS[:, outer] == 1) & (_LEVELS[:, 1] == 1)
        table[channel] += device.resonators[channel].shift_11 * is_11
    return table


def complex_rates(device: Device, controls: Controls) -> Complexes:
    """The rate per second at which each field nears its steady value, as `(2, 64 states)`.

    A field a obeys da/dt = -rate a + drive, with rate = 2 pi (kappa / 2 + i delta). The detuning
    delta is the resonator's frequency in that state, less the pump's. It includes the Kerr shift of
    that state's steady field.
    """
    detuning = resonances(device, controls.bias_at_chip) - np.array(controls.frequency)[:, None]
    for channel, resonator in enumerate(device.resonators):
        if resonator.kerr:
            half_width = resonator.kappa / 2
            resonant = resonant_fields(device, controls)[channel] ** 2
            detuning[channel] += resonator.kerr * _kernels.kerr_photons(
                detuning[channel] / half_width, resonator.kerr / half_width, resonant
            )
    kappa = np.array([[resonator.kappa] for resonator in device.resonators])
    return 2 * np.pi * (kappa / 2 + 1j * detuning)


def resonant_fields(device: Device, controls: Controls) -> Floats:
    """The steady field that each pump would build if it were on resonance."""
    fields = np.zeros(2)
    for channel, resonator in enumerate(device.resonators):
        if controls.output[channel] and not resonator.pump_dead:
            decibels = controls.power[channel] - resonator.at_power
            fields[channel] = math.sqrt(resonator.photons * 10 ** (decibels / 10))
    return fields


def matched_bias(device: Device) -> list[float]:
    """The biases, in volts, at which each outer qubit's chi equals the middle qubit's.

    Of the many solutions, this is the one between 0 and half a flux quantum in each SQUID.
    """
    qubits = (device.qubit1, device.qubit3)
    volts_at_squids = []
    for channel, qubit in enumerate(qubits):

        def mismatch(flux: float, channel: int = channel) -> float:
            line = shifts(device, channel, flux)
            return line.chi_outer - line.chi_middle

        if mismatch(0) * mismatch(0.5) > 0:
            raise ValueError(f"no flux matches chi of qubit {2 * channel + 1}; set tuned: false")
        flux = brentq(mismatch, 0, 0.5, xtol=1e-14)
        volts_at_squids.append(flux * qubit.period + qubit.sweet_spot)
    crosstalk = [[1, qubits[0].crosstalk], [qubits[1].crosstalk, 1]]
    return np.linalg.solve(crosstalk, volts_at_squids).tolist()


def starting_controls(device: Device) -> Controls:
    """How the instruments of a new chip are set.

    A tuned device has its chi matched, and its pumps on at the odd-parity resonances. Any other
    has no bias, and its pumps off at the multiples of 10 MHz nearest to the resonators.
    """
    if device.tuned:
        bias = matched_bias(device)
        frequency = resonances(device, bias)[:, 0b010].tolist()  # 010 is odd for both resonators
        for channel, resonator in enumerate(device.resonators):
            frequency[channel] += resonator.kerr * resonator.photons
    else:
        bias = [0.0, 0.0]
        frequency = [round(resonator.frequency, -7) for resonator in device.resonators]
    return Controls(
        bias=bias,
        frequency=frequency,
        power=[resonator.at_power for resonator in device.resonators],
        phase=[0.0, 0.0],
        output=[device.tuned] * 2,
        oscillator=[f - device.digitizer.intermediate_frequency for f in frequency],
        # A laboratory has tuned its pulses for the biases at which it starts.
        drive_frequency=qubit_frequencies(device, bias),
        drive_amplitude=pi_amplitudes(device, bias),
        filtered_bias=[
            bias[k] if qubit.bias_time_constant else None
            for k, qubit in enumerate((device.qubit1, device.qubit3))
        ],
    )
