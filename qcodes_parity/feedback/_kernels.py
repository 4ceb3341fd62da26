"""The controllers' loops over `(shots, n, 2)` samples, and the plain chip that they are tuned on.

A controller's `waiting` is a ring of the pulses in flight, by the sample at which each will show.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity._numeric.jit import inlined, kernel
from qcodes_parity.encoding import PARITIES
from qcodes_parity.trackers.events import Masks

Integers = NDArray[np.int64]


@inlined
def _threshold_flip(a: float, b: float, low: float, high: float, middle: float) -> int:
    if a < middle and b < middle:
        return 0b010
    if a < low and b > high:
        return 0b100
    return 0b001 if b < low and a > high else 0


@kernel
def threshold(
    r: Floats,
    first: int,
    share: float,
    limits: Floats,
    filtered: Floats,
    expected: Masks,
    waiting: Masks,
    pulses: Masks,
) -> None:
    """A pulse inverts its filters at once, and their inputs until it shows."""
    slots = waiting.shape[1]
    low = limits[0]
    high = limits[1]
    middle = limits[2]
    for shot in range(len(r)):
        a = filtered[shot, 0]
        b = filtered[shot, 1]
        slot = first % slots
        for n in range(r.shape[1]):
            expected[shot] ^= waiting[shot, slot]  # the qubits are now as the filters have them
            parity12, parity23 = PARITIES[expected[shot]]
            a += share * (parity12 * r[shot, n, 0] - a)
            b += share * (parity23 * r[shot, n, 1] - b)
            flip = _threshold_flip(a, b, low, high, middle)
            if flip:
                a = a * PARITIES[flip][0]
                b = b * PARITIES[flip][1]
                expected[shot] ^= flip
            pulses[shot, n] = waiting[shot, slot] = flip
            slot = slot + 1 if slot + 1 < slots else 0
        filtered[shot, 0] = a
        filtered[shot, 1] = b


@kernel
def qblox_threshold(
    x: Integers, settings: Integers, filtered: Integers, histories: Integers, pulses: Masks
) -> None:
    """The same in a Q1 processor's integers, which rest at `centre` + r * size."""
    share = settings[0, 0]
    in_flight = (1 << settings[0, 1]) - 1
    for shot in range(len(x)):
        y = filtered[shot]
        history = histories[shot]
        for n in range(x.shape[1]):
            for k in range(2):
                value = 2 * settings[k + 1, 0] - x[shot, n, k] if history[k] & 1 else x[shot, n, k]
                y[k] += (value - y[k]) * share >> 8
                history[k] >>= 1
            flip = 0
            if y[0] < settings[1, 3] and y[1] < settings[2, 3]:
                flip = 0b010
            elif y[0] < settings[1, 1] and y[1] > settings[2, 2]:
                flip = 0b100
            elif y[1] < settings[2, 1] and y[0] > settings[1, 2]:
                flip = 0b001
            for k in range(2):
                if PARITIES[flip][k] < 0:
                    y[k] = 2 * settings[k + 1, 0] - y[k]
                    history[k] ^= in_flight
            pulses[shot, n] = flip


@inlined
def _mix(p: Floats, fields: Complexes, mask: int, chance: float) -> None:
    """Let one qubit flip. Fields go with the probability that flows."""
    for s in range(8):
        other = s ^ mask
        if s < other:
            out = chance * p[s]
            back = chance * p[other]
            p[s], p[other] = p[s] - out + back, p[other] - back + out
            here = back / (p[s] + 1e-300)
            there = out / (p[other] + 1e-300)
            for k in range(fields.shape[0]):
                gap = fields[k, other] - fields[k, s]
                fields[k, s] += here * gap
                fields[k, other] -= there * gap


@kernel
def bayesian(
    y: Floats,
    first: int,
    code: int,
    confidence: float,
    weights: Floats,
    chances: Floats,
    ringing: Complexes,
    beliefs: Floats,
    all_fields: Complexes,
    waiting: Masks,
    pulses: Masks,
) -> None:
    """`y` holds the steps' means. A hypothesis is the qubits' state, up to the complement.

    `ringing` holds each one's steady fields, their decay in a step, and its mean over the step.
    Signals follow at once if `all_fields` has no rows.
    """
    slots = waiting.shape[1]
    steady = ringing[0]
    decay = ringing[1]
    mean = ringing[2]
    rings = all_fields.shape[1] > 0
    for shot in range(len(y)):
        p = beliefs[shot]
        fields = all_fields[shot]
        slot = first % slots
        for n in range(y.shape[1]):
            if waiting[shot, slot]:
                _mix(p, fields, waiting[shot, slot], 1.0)
            for qubit in range(3):
                _mix(p, fields, 4 >> qubit, chances[qubit])
            total = 0.0
            best = 0
            for s in range(8):
                evidence = 0.0
                for k in range(2):
                    level = float(PARITIES[s][k])
                    if rings:
                        excess = fields[k, s] - steady[k, s]
                        level = 1 - 2 * (steady[k, s] + excess * mean[k, s]).real
                        fields[k, s] = steady[k, s] + excess * decay[k, s]
                    evidence += weights[k] * level * (y[shot, n, k] - level / 2)
                p[s] *= math.exp(min(max(evidence, -100.0), 100.0))
                total += p[s]
                best = s if p[s] > p[best] else best
            for s in range(8):
                p[s] /= total
            waiting[shot, slot] = flip = 0
            if p[best] + p[best ^ 7] >= confidence:
                flip = best ^ code
                for later in range(slots):
                    flip ^= waiting[shot, later]
            pulses[shot, n] = waiting[shot, slot] = flip
            slot = slot + 1 if slot + 1 < slots else 0


@kernel
def plain_chip(
    pulses: Masks,
    chances: Masks,
    noise: NDArray[np.float32],
    ringing: Complexes,
    memory: Floats,
    states: Masks,
    fields: Complexes,
    smoothed: Floats,
    r: Floats,
) -> None:
    """`chances` holds the qubits that would go up in a sample; and 3 bits higher, go down."""
    steady = ringing[0]
    decay = ringing[1]
    mean = ringing[2]
    for shot in range(len(r)):
        state = np.int64(states[shot])
        for n in range(r.shape[1]):
            state ^= np.int64(pulses[shot, n])
            chance = np.int64(chances[shot, n])
            state ^= (chance & 7 & ~state) | (chance >> 3 & state)
            for k in range(2):
                excess = fields[shot, k] - steady[k, state] + 1e-30
                level = 1 - 2 * (steady[k, state] + excess * mean[k, state]).real
                fields[shot, k] = steady[k, state] + excess * decay[k, state]
                smoothed[shot, k] += (1 - memory[k]) * (
                    level + noise[shot, n, k] - smoothed[shot, k]
                )
                r[shot, n, k] = smoothed[shot, k]
        states[shot] = state
