"""The simulator's inner loops: quantum jumps, resonator fields, amplifier and converter."""

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._jit import kernel
from qcodes_parity._validation import Floats
from qcodes_parity.demodulation import Codes, Complexes

States = NDArray[np.uint8]


@kernel
def jump(rng: np.random.Generator, start: States, rates: Floats, states: States) -> None:
    """Turn `states`, which holds each sample's injected flips, into each sample's qubit state.

    `rates[qubit, excited]` is in jumps per sample. A jump takes effect at its sample's start.
    """
    for shot in range(len(states)):
        row = states[shot]
        for qubit in range(3):
            mask = np.uint8(4 >> qubit)
            excited = (start[shot] & mask) != 0
            wait = rng.standard_exponential()
            for n in range(len(row)):
                excited ^= (row[n] & mask) != 0
                wait -= rates[qubit, int(excited)]
                if wait < 0:
                    excited, wait = not excited, rng.standard_exponential()
                row[n] = (row[n] & ~mask) | (mask * excited)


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
        level = filtered[shot]
        for n in range(field.shape[1]):
            arriving = field[shot, n] - bypass + noise_size * noise[shot, n]
            level = memory * level + (1 - memory) * arriving
            value = level * (gain[shot] * carrier[n]) + offset[shot]
            codes[shot, n, 0] = min(max(np.rint(value.real), -top - 1), top)
            if codes.shape[2] == 2:
                codes[shot, n, 1] = min(max(np.rint(value.imag), -top - 1), top)
        filtered[shot] = level
