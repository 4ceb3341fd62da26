"""The simulator's inner loops: quantum jumps, resonator fields, amplifier and converter."""

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._model.codes import Codes
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity._numeric.jit import kernel

# Bits 0 to 2 say which qubits are excited, and bits 3 to 5 which of those have leaked further up.
States = NDArray[np.uint8]


@kernel
def jump(rng: np.random.Generator, start: States, rates: Floats, states: States) -> None:
    """Turn `states`, which holds each sample's injected flips, into each sample's qubit state.

    `rates[qubit]` holds those from 0 to 1, 1 to 0, 2 to 1 and 1 to 2, in jumps per sample. A jump
    takes effect at its sample's start. A pi pulse does nothing to a leaked qubit.
    """
    for shot in range(len(states)):
        row = states[shot]
        for qubit in range(3):
            mask = 4 >> qubit
            (up, down, back, leak) = rates[qubit]
            leaving = (up, down + leak, back)
            bits = (0, mask, mask | mask << 3)
            level = int((start[shot] & mask) != 0) + int((start[shot] & (mask << 3)) != 0)
            wait = rng.standard_exponential()
            for n in range(len(row)):
                if row[n] & mask and level < 2:
                    level = 1 - level
                wait -= leaving[level]
                if wait < 0:
                    if level != 1:
                        level = 1
                    else:
                        level = 2 if leak and rng.random() * (down + leak) < leak else 0
                    wait = rng.standard_exponential()
                row[n] = (row[n] & ~mask) | bits[level]


@kernel
def ring(
    states: States,
    steady: Complexes,
    decay: Complexes,
    mean_decay: Complexes,
    field: Complexes,
    out: Complexes,
) -> None:
    """One resonator's exact field, averaged over each sample; `field` carries on from each shot."""
    for shot in range(len(states)):
        now = field[shot]
        for n in range(states.shape[1]):
            state = states[shot, n]
            # The tiny term keeps an undriven field out of the slow denormal range.
            excess = now - steady[state] + (1e-30 + 1e-30j)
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
    top: int,
    codes: Codes,
) -> None:
    """Add noise to a field, low-pass both, and round them to codes that clip at `top`."""
    for shot in range(len(field)):
        # Apart, since numba would make each real factor complex.
        x = filtered[shot].real
        y = filtered[shot].imag
        turn = gain[shot]
        shift = offset[shot]
        for n in range(field.shape[1]):
            signal = field[shot, n]
            added = noise[shot, n]
            x = memory * x + (1 - memory) * (signal.real - bypass + noise_size * added.real)
            y = memory * y + (1 - memory) * (signal.imag + noise_size * added.imag)
            value = complex(x, y) * (turn * carrier[n]) + shift
            codes[shot, n, 0] = min(max(np.rint(value.real), -top - 1.0), top + 0.0)
            if codes.shape[2] == 2:
                codes[shot, n, 1] = min(max(np.rint(value.imag), -top - 1.0), top + 0.0)
        filtered[shot] = complex(x, y)


@kernel
def resample(periods: Codes, cosines: Floats, sines: Floats, top: int, out: Codes) -> None:
    """Draw each period of a real tone, given as `(periods, 4, channels)`, with more samples."""
    for period in range(len(periods)):
        for channel in range(2):
            a, b, c, d = periods[period, :, channel]
            mean = (a + b + c + d) / 4
            along = (a - c) / 2
            across = (b - d) / 2
            for n in range(len(cosines)):
                value = mean + along * cosines[n] + across * sines[n]
                out[period, n, channel] = min(max(np.rint(value), -top - 1), top)
