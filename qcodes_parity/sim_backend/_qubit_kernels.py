"""The inner loops of the simulated qubits: pulses and quantum jumps.

They use helpers from `_kernels`. After editing one of those, delete `__pycache__`.
"""

import math
from typing import NamedTuple

import numpy as np

from qcodes_parity._numeric.arrays import Complexes, Floats, Indices
from qcodes_parity._numeric.jit import inlined, kernel
from qcodes_parity.sim_backend._kernels import States, next_field, squared


class Drives(NamedTuple):
    """Kinds of pulse as the qubits feel them in the dark. Each array has a row for each kind.

    Attributes:
        qubit: The index of the qubit, from 0 to 2.
        angles: The complex angle by which each step would turn a resonant qubit.
        detuning: The pulse's frequency less the qubit's, in Hz.
        step: The seconds that a step lasts.
        reliability: The share of pulses that act at all.
    """

    qubit: Indices
    angles: Complexes
    detuning: Floats
    step: Floats
    reliability: float


class Couplings(NamedTuple):
    """How each qubit depends on the photons and on the other qubits. Rates are per sample.

    Attributes:
        stark: `(3 qubits, 2 channels)` shifts for each photon, in Hz.
        zz: `(3, 3)` shifts for each excitation of another qubit, in Hz.
        decay_per_photon: What each photon adds to each qubit's rate of decay.
        bright_leakage: What is added to each qubit's rate of leakage above its `leakage_photons`.
        leakage_photons: A mean photon number for each qubit.
    """

    stark: Floats
    zz: Floats
    decay_per_photon: Floats
    bright_leakage: Floats
    leakage_photons: Floats


@inlined
def _flip_chance(drives: Drives, kind: int, shift: float) -> float:
    """The chance that a pulse flips its qubit, whose frequency has moved by `shift` Hz.

    The qubit is a two-level system in the frame of its drive. In one step the drive turns it by the
    complex angle x + iy, and the detuning by an angle z about the Z axis. With
    angle = sqrt(x^2 + y^2 + z^2), the step's propagator is

        U = cos(angle / 2) - i sin(angle / 2) (x X + y Y + z Z) / angle.
    """
    z = 2 * math.pi * (drives.detuning[kind] - shift) * drives.step[kind]
    ground = 1 + 0j
    excited = 0j
    for drive in drives.angles[kind]:
        angle = math.sqrt(squared(drive) + z * z)
        if angle > 0:
            sine = math.sin(angle / 2) / angle
            stay = complex(math.cos(angle / 2), -sine * z)
            cross = -1j * sine * drive
            ground, excited = (
                stay * ground - cross.conjugate() * excited,
                stay.conjugate() * excited + cross * ground,
            )
    return squared(excited) * drives.reliability


@kernel
def flip_chances(drives: Drives, kinds: Indices, shifts: Floats) -> Floats:
    """The chance that a pulse of each of these kinds flips its qubit, at each shift in Hz."""
    chances = np.empty(len(kinds))
    for n in range(len(kinds)):
        chances[n] = _flip_chance(drives, kinds[n], shifts[n])
    return chances


@kernel
def jump(rng: np.random.Generator, start: States, rates: Floats, states: States) -> None:
    """Apply pi pulses and random quantum jumps to each qubit of each shot.

    A qubit jumps once its rate of leaving, summed over the samples, exceeds a number drawn from
    the unit exponential distribution. A jump takes effect at the start of its sample. A pi pulse
    does nothing to a leaked qubit.

    Args:
        rng: Draws the jumps.
        start: `(shots,)` states before the first sample.
        rates: `(3 qubits, 4)` rates from level 0 to 1, 1 to 0, 2 to 1 and 1 to 2, per sample.
        states: `(shots, samples)`. On entry, masks of the qubits that a pulse flips in each
            sample. On return, the state in each sample.
    """
    for shot in range(len(states)):
        row = states[shot]
        for qubit in range(3):
            mask = 0b100 >> qubit
            leaked_mask = mask << 3
            up, down, back, leak = rates[qubit]
            leaving_rate = (up, down + leak, back)
            bits_of_level = (0, mask, mask | leaked_mask)
            level = int((start[shot] & mask) != 0) + int((start[shot] & leaked_mask) != 0)
            wait = rng.standard_exponential()
            for n in range(len(row)):
                if row[n] & mask and level < 2:
                    level = 1 - level
                wait -= leaving_rate[level]
                if wait < 0:
                    if level != 1:
                        level = 1
                    elif leak and rng.random() * (down + leak) < leak:
                        level = 2
                    else:
                        level = 0
                    wait = rng.standard_exponential()
                row[n] = (row[n] & ~mask) | bits_of_level[level]


@inlined
def _level(state: int, qubit: int) -> int:
    return (state >> (2 - qubit) & 1) + (state >> (5 - qubit) & 1)


@inlined
def _shift_by_neighbours(zz: Floats, qubit: int, state: int, pulsed: int) -> float:
    """A qubit's ZZ shift in Hz. A neighbour that is `pulsed` at the same time is half excited."""
    shift = 0.0
    for other in range(3):
        level = _level(state, other)
        is_turning = level < 2 and (pulsed & (0b100 >> other)) != 0
        shift += zz[qubit, other] * (0.5 if is_turning else level)
    return shift


@kernel
def jump_in_light(
    rng: np.random.Generator,
    start: States,
    rates: Floats,
    couplings: Couplings,
    fields: Complexes,
    steady: Complexes,
    decay: Complexes,
    kerr: Floats,
    drives: Drives,
    pulse_moments: Indices,
    pulse_kinds: Indices,
    states: States,
) -> None:
    """As `jump`, for qubits that feel the photons and each other.

    The two fields are followed as in `_kernels.ring`. Their mean photon numbers set the rates in
    each sample. For a pulse, whole photon numbers are drawn from their Poisson distributions.

    Args:
        rng: Draws the jumps, the photon numbers and the pulses' success.
        start: As in `jump`.
        rates: As in `jump`. They hold in the dark.
        couplings: What the photons and the neighbours change.
        fields: The `(2 channels, shots)` fields at the start, which are left as they are.
        steady: As in `_kernels.ring`.
        decay: As in `_kernels.ring`.
        kerr: As in `_kernels.ring`.
        drives: The kinds of pulse.
        pulse_moments: When each pulse acts, as a rising index into the flattened `states`.
        pulse_kinds: Each pulse's row in `drives`.
        states: As in `jump`. The flips that it holds on entry are certain.
    """
    stark, zz, decay_per_photon, bright_leakage, leakage_photons = couplings
    samples = states.shape[1]
    waits = np.empty(3)
    next_pulse = 0
    # Most pulses meet the same shift as the last of their kind that had the same companions.
    last_shifts = np.full((len(drives.qubit), 8), np.nan)
    last_chances = np.zeros_like(last_shifts)
    for shot in range(len(states)):
        state = np.int64(start[shot])
        field12 = fields[0, shot]
        field23 = fields[1, shot]
        for qubit in range(3):
            waits[qubit] = rng.standard_exponential()
        for n in range(samples):
            photons12 = squared(field12)
            photons23 = squared(field23)
            flips = np.int64(states[shot, n])

            first_pulse = next_pulse
            pulsed = 0
            moment = shot * samples + n
            while next_pulse < len(pulse_moments) and pulse_moments[next_pulse] == moment:
                pulsed |= 0b100 >> drives.qubit[pulse_kinds[next_pulse]]
                next_pulse += 1
            if pulsed:
                number12 = rng.poisson(photons12)
                number23 = rng.poisson(photons23)
                for pulse in range(first_pulse, next_pulse):
                    kind = pulse_kinds[pulse]
                    driven = drives.qubit[kind]
                    shift = stark[driven, 0] * number12 + stark[driven, 1] * number23
                    shift += _shift_by_neighbours(zz, driven, state, pulsed)
                    if shift != last_shifts[kind, pulsed]:
                        last_shifts[kind, pulsed] = shift
                        last_chances[kind, pulsed] = _flip_chance(drives, kind, shift)
                    if rng.random() < last_chances[kind, pulsed]:
                        flips ^= 0b100 >> driven
            state ^= flips & ~(state >> 3)

            for qubit in range(3):
                mask = 0b100 >> qubit
                leak = 0.0
                if not state & mask:
                    leaving = rates[qubit, 0]
                elif state & mask << 3:
                    leaving = rates[qubit, 2]
                else:
                    seen12 = photons12 if qubit < 2 else 0.0
                    seen23 = photons23 if qubit > 0 else 0.0
                    leak = rates[qubit, 3]
                    if max(seen12, seen23) > leakage_photons[qubit]:
                        leak += bright_leakage[qubit]
                    leaving = rates[qubit, 1] + decay_per_photon[qubit] * (seen12 + seen23) + leak
                waits[qubit] -= leaving
                if waits[qubit] < 0:
                    involves_level_2 = (state & mask << 3) != 0 or rng.random() * leaving < leak
                    state ^= mask << 3 if involves_level_2 else mask
                    waits[qubit] = rng.standard_exponential()
            states[shot, n] = state

            field12 = next_field(field12, steady[0, state], decay[0, state], kerr[0])
            field23 = next_field(field23, steady[1, state], decay[1, state], kerr[1])
