"""The simulator's inner loops: quantum jumps, resonator fields, amplifier and converter."""

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._model.codes import Codes
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity._numeric.jit import kernel

# The state of the three qubits. Bits 0 to 2 say which are excited, with qubit 1 as 0b100. Bits 3
# to 5 say, in the same order, which of those have leaked to their second excited level.
States = NDArray[np.uint8]
EXCITED_BITS = np.uint8(0b111)

# Arithmetic on denormal numbers is slow. This term keeps a decaying field out of their range.
_TINY_FIELD = 1e-30 + 1e-30j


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


@kernel
def ring(
    states: States,
    steady: Complexes,
    decay: Complexes,
    mean_decay: Complexes,
    field: Complexes,
    out: Complexes,
) -> None:
    """Integrate one resonator's field exactly, and average it over each sample.

    While the qubits stay in one state, the field at time t is
    a(t) = steady + (a(0) - steady) exp(-rate t), with the rate of `physics.complex_rates`. Fields
    are in root photons.

    Args:
        states: `(shots, samples)` states of the qubits.
        steady: The steady field, indexed by state.
        decay: exp(-rate dt), indexed by state.
        mean_decay: The mean of exp(-rate t) over one sample, indexed by state.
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
        field[shot] = now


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
