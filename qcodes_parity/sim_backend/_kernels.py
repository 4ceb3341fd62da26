"""The simulator's inner loops: quantum jumps, resonator fields, amplifier and converter."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._model.codes import Codes
from qcodes_parity._numeric.arrays import Complexes, Floats, Indices
from qcodes_parity._numeric.jit import inlined, kernel

# The state of the three qubits. Bits 0 to 2 say which are excited, with qubit 1 as 0b100. Bits 3
# to 5 say, in the same order, which of those have leaked to their second excited level.
States = NDArray[np.uint8]
EXCITED_BITS = np.uint8(0b111)

# Arithmetic on denormal numbers is slow. This term keeps a decaying field out of their range.
_TINY_FIELD = 1e-30 + 1e-30j
# A field this close to its steady photon number is taken to have the steady Kerr shift. That is
# wrong by a thousandth of one photon's shift, and saves most of the work.
_SETTLED_PHOTONS = 1e-3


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
        angle = math.sqrt(_squared(drive) + z * z)
        if angle > 0:
            sine = math.sin(angle / 2) / angle
            stay = complex(math.cos(angle / 2), -sine * z)
            cross = -1j * sine * drive
            ground, excited = (
                stay * ground - cross.conjugate() * excited,
                stay.conjugate() * excited + cross * ground,
            )
    return _squared(excited) * drives.reliability


@inlined
def _squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel
def flip_chances(drives: Drives, kinds: Indices, shifts: Floats) -> Floats:
    """The chance that a pulse of each of these kinds flips its qubit, at each shift in Hz."""
    chances = np.empty(len(kinds))
    for n in range(len(kinds)):
        chances[n] = _flip_chance(drives, kinds[n], shifts[n])
    return chances


@kernel
def kerr_photons(detunings: Floats, kerr: float, resonant: float) -> Floats:
    """The steady photon number n that solves n (1 + (detuning + kerr n)^2) = resonant.

    `detunings` and `kerr` are in half linewidths. Where the resonator is bistable this gives the
    dimmer state, which is the one that an empty resonator reaches under a slowly rising pump.
    """
    photons = np.empty(len(detunings))
    for state, detuning in enumerate(detunings):
        low = 0.0
        high = resonant
        if detuning * kerr < 0 and detuning**2 > 3:  # the left-hand side has a local maximum
            peak = (2 * abs(detuning) - math.sqrt(detuning**2 - 3)) / (3 * abs(kerr))
            if peak * (1 + (detuning + kerr * peak) ** 2) > resonant:
                high = peak
        for _ in range(52):  # one bisection for each bit of a float
            middle = (low + high) / 2
            if middle * (1 + (detuning + kerr * middle) ** 2) > resonant:
                high = middle
            else:
                low = middle
        photons[state] = low
    return photons


@inlined
def _with_kerr_turn(field: complex, steady: complex, kerr: float) -> complex:
    """Turn a field by the Kerr shift that its photons have beyond those of the steady field.

    `kerr` is in radians per photon and sample. The turn by an angle 2h is written as
    (1 - ih) / (1 + ih), which needs no sine and keeps the field's size at any angle.
    """
    extra_photons = _squared(field) - _squared(steady)
    if kerr == 0 or abs(extra_photons) < _SETTLED_PHOTONS:
        return field
    half = kerr * extra_photons / 2
    scale = 1 / (1 + half * half)
    return field * complex((1 - half * half) * scale, -2 * half * scale)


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

    The two fields are followed as in `ring`. Their mean photon numbers set the rates in each
    sample. For a pulse, whole photon numbers are drawn from their Poisson distributions.

    Args:
        rng: Draws the jumps, the photon numbers and the pulses' success.
        start: As in `jump`.
        rates: As in `jump`. They hold in the dark.
        couplings: What the photons and the neighbours change.
        fields: The `(2 channels, shots)` fields at the start, which are left as they are.
        steady: As in `ring`, for each channel.
        decay: As in `ring`, for each channel.
        kerr: As in `ring`, for each channel.
        drives: The kinds of pulse.
        pulse_moments: When each pulse acts, as a rising index into the flattened `states`.
        pulse_kinds: Each pulse's row in `drives`.
        states: As in `jump`. The flips that it holds on entry are certain.
    """
    stark, zz, decay_per_photon, bright_leakage, leakage_photons = couplings
    samples = states.shape[1]
    waits = np.empty(3)
    next_pulse = 0
    for shot in range(len(states)):
        state = np.int64(start[shot])
        field12 = fields[0, shot]
        field23 = fields[1, shot]
        for qubit in range(3):
            waits[qubit] = rng.standard_exponential()
        for n in range(samples):
            photons12 = _squared(field12)
            photons23 = _squared(field23)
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
                    if rng.random() < _flip_chance(drives, kind, shift):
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

            steady12 = steady[0, state]
            steady23 = steady[1, state]
            field12 = steady12 + (field12 - steady12 + _TINY_FIELD) * decay[0, state]
            field23 = steady23 + (field23 - steady23 + _TINY_FIELD) * decay[1, state]
            field12 = _with_kerr_turn(field12, steady12, kerr[0])
            field23 = _with_kerr_turn(field23, steady23, kerr[1])


@kernel
def ring(
    states: States,
    steady: Complexes,
    decay: Complexes,
    mean_decay: Complexes,
    kerr: float,
    field: Complexes,
    out: Complexes,
) -> None:
    """Integrate one resonator's field exactly, and average it over each sample.

    While the qubits stay in one state, the field at time t is
    a(t) = steady + (a(0) - steady) exp(-rate t), with the rate of `physics.complex_rates`. Fields
    are in root photons. That rate holds the steady field's Kerr shift; the rest of the shift is
    applied between samples.

    Args:
        states: `(shots, samples)` states of the qubits.
        steady: The steady field, indexed by state.
        decay: exp(-rate dt), indexed by state.
        mean_decay: The mean of exp(-rate t) over one sample, indexed by state.
        kerr: The angle by which each photon turns the field in one sample.
        field: `(shots,)` fields at the start, which are replaced by those at the end.
        out: Receives the `(shots, samples)` mean fields.
    """
    for shot in range(len(states)):
        now = field[shot]
        for n in range(states.shape[1]):
            state = states[shot, n]
            excess = now - steady[state] + _TINY_FIELD
            out[shot, n] = steady[state] + excess * mean_decay[state]
            now = steady[state] + excess * decay[state]
            if kerr:
                now = _with_kerr_turn(now, steady[state], kerr)
        field[shot] = now


@kernel
def squeeze(values: Complexes, centre: float, axes: Complexes, weak: float) -> None:
    """Multiply by `weak`, in place, the part of `values - centre` that lies across each axis.

    `values` is `(shots, samples)`, and `axes` holds a complex number of size 1 for each shot.
    """
    for shot in range(len(values)):
        across = 1j * axes[shot]
        for n in range(values.shape[1]):
            value = values[shot, n]
            part = (value.real - centre) * across.real + value.imag * across.imag
            removed = (1 - weak) * part
            values[shot, n] = value - complex(removed * across.real, removed * across.imag)


@kernel
def digitize(
    field: Complexes,
    noise: NDArray[np.complex64],
    noise_size: float,
    bypass: float,
    memory: float,
    filtered: Complexes,
    gain: Complexes,
    carrier: Complexes,
    offset: Complexes,
    top_code: int,
    codes: Codes,
) -> None:
    """Add noise to one channel's field, pass both through the amplifier, and round them to codes.

    The amplifier is a one-pole filter: output[n] = memory output[n - 1] + (1 - memory) input[n].

    Args:
        field: `(shots, samples)` resonator fields, in root photons.
        noise: `(shots, samples)` noise, of unit variance on each quadrature unless it is elongated.
        noise_size: What `noise` is multiplied by, in root photons.
        bypass: The directly reflected pump, which is subtracted from the field.
        memory: The share of the amplifier's output that remains after one sample.
        filtered: `(shots,)` amplifier outputs at the start, which are replaced by those at the end.
        gain: `(shots,)` complex gains, in codes per root photon.
        carrier: `(samples,)` phase factors of the intermediate frequency.
        offset: `(shots,)` offsets as I + iQ, in codes.
        top_code: The highest code. The lowest is `-top_code - 1`.
        codes: Receives the `(shots, samples, quadratures)` codes.
    """
    for shot in range(len(field)):
        # The quadratures are filtered apart, since numba would make each real factor complex.
        real = filtered[shot].real
        imag = filtered[shot].imag
        shot_gain = gain[shot]
        shot_offset = offset[shot]
        for n in range(field.shape[1]):
            signal = field[shot, n]
            added = noise[shot, n]
            real = memory * real + (1 - memory) * (signal.real - bypass + noise_size * added.real)
            imag = memory * imag + (1 - memory) * (signal.imag + noise_size * added.imag)
            value = complex(real, imag) * (shot_gain * carrier[n]) + shot_offset
            codes[shot, n, 0] = min(max(np.rint(value.real), -top_code - 1.0), top_code + 0.0)
            if codes.shape[2] == 2:
                codes[shot, n, 1] = min(max(np.rint(value.imag), -top_code - 1.0), top_code + 0.0)
        filtered[shot] = complex(real, imag)


@kernel
def resample(periods: Codes, cosines: Floats, sines: Floats, top_code: int, out: Codes) -> None:
    """Interpolate a real tone, sampled four times in each period, onto a faster clock.

    Args:
        periods: `(periods, 4, 2 channels)` codes.
        cosines: The cosine of the tone's phase at each new sample of a period.
        sines: The sine of the same phases.
        top_code: The highest code. The lowest is `-top_code - 1`.
        out: Receives the `(periods, len(cosines), 2 channels)` codes.
    """
    for period in range(len(periods)):
        for channel in range(2):
            at_0, at_90, at_180, at_270 = periods[period, :, channel]
            mean = (at_0 + at_90 + at_180 + at_270) / 4
            cosine_part = (at_0 - at_180) / 2
            sine_part = (at_90 - at_270) / 2
            for n in range(len(cosines)):
                value = mean + cosine_part * cosines[n] + sine_part * sines[n]
                out[period, n, channel] = min(max(np.rint(value), -top_code - 1), top_code)
