"""Signals with each thing that real ones add, and a filter that is told the truth of them.

The signals and that filter are made here, and share no code with the product. The product gets one
unlabelled stream to calibrate from, and then the same shots.
"""

import itertools
from dataclasses import dataclass

import numba
import numpy as np
from scipy.linalg import expm

from qcodes_parity.calibration import fit_record

DT, TAU, MU = 10e-9, 100e-9, 4e4
SHOT_SAMPLES, BATCH, STREAM_SAMPLES = 2400, 500, 4_000_000
GAINS, OFFSETS = np.array([300 * np.exp(0.7j), 210 * np.exp(-2.1j)]), np.array([50 - 20j, 15j])
LEVELS = np.array(list(itertools.product(range(3), repeat=3)))
MASKS = (LEVELS > 0) @ [4, 2, 1]


@dataclass(frozen=True)
class Effect:
    """In units of r, with each channel's own signal along I."""

    elongation: float = 1.0  # of the noise's ellipse, whose long axis lies at 70 degrees
    leakage: float = 0.0
    spur: float = 0.0  # at 1 MHz
    crosstalk: float = 0.0
    correlation: float = 0.0
    level_of_11: float = 1.0

    def means(self) -> np.ndarray:
        """I12, Q12, I23, Q23 for each combination of the qubits' levels."""
        pairs = np.stack([LEVELS[:, :2], LEVELS[:, 1:]], axis=1)
        r = np.where(pairs.sum(axis=2) == 1, -1.0, 1.0)
        r[(pairs == 1).all(axis=2)] = self.level_of_11
        return (r + self.crosstalk * r[:, ::-1]).astype(complex).view(float)

    def covariance(self) -> np.ndarray:
        c, s = np.cos(np.radians(70)), np.sin(np.radians(70))
        turn = np.array([[c, -s], [s, c]])
        ellipse = turn @ np.diag([self.elongation**2, 1]) @ turn.T
        return np.kron([[1, self.correlation], [self.correlation, 1]], ellipse) * TAU / DT

    def step(self) -> np.ndarray:
        rates = np.array([[0, MU, 0], [MU, 0, self.leakage], [0, 2 * MU, 0]])
        one = expm((rates - np.diag(rates.sum(axis=1))) * DT)
        return np.kron(np.kron(one, one), one)


EFFECTS = {
    "clean": Effect(),
    "noise elongated at 70 degrees": Effect(elongation=3),
    "leakage at 2,000 /s": Effect(leakage=2000),
    "leakage at 20,000 /s": Effect(leakage=20_000),
    "a spur at 1 MHz": Effect(spur=2),
    "25 % crosstalk": Effect(crosstalk=0.25),
    "noise correlated by 0.5": Effect(correlation=0.5),
    "11 at r = 0.6": Effect(level_of_11=0.6),
}


@numba.njit
def walk(thresholds: np.ndarray, draws: np.ndarray) -> np.ndarray:
    states = np.zeros(draws.shape, np.int64)
    for shot in range(len(draws)):
        state = 0
        for n in range(draws.shape[1]):
            state = states[shot, n] = np.searchsorted(thresholds[state], draws[shot, n])
    return states


@numba.njit(fastmath=True)
def likeliest(x: np.ndarray, means: np.ndarray, step: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """The forward algorithm on whitened samples, from 000."""
    finals = np.zeros(len(x), np.int64)
    for shot in range(len(x)):
        belief = np.eye(len(means))[0]
        for sample in x[shot]:
            belief = belief @ step
            for state in range(len(means)):
                distance = 0.0
                for axis in range(4):
                    distance += (sample[axis] - means[state, axis]) ** 2
                belief[state] *= np.exp(-distance / 2)
            belief /= belief.sum()
        finals[shot] = np.bincount(masks, belief).argmax()
    return finals


def signals(
    effect: Effect, rng: np.random.Generator, shots: int, samples: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Raw I + iQ; the same as four numbers without spur, gain or offset; and the last states."""
    states = walk(effect.step().cumsum(axis=1)[:, :-1].copy(), rng.random((shots, samples)))
    noise = rng.standard_normal((shots, samples, 4)) @ np.linalg.cholesky(effect.covariance()).T
    plain = effect.means()[states] + noise
    turns = 1e6 * DT * np.arange(samples)[:, None] + rng.random((shots, 1, 2))
    spur = effect.spur and effect.spur * np.exp(2j * np.pi * turns)
    return (plain.view(complex) + spur) * GAINS + OFFSETS, plain, MASKS[states[:, -1]]


def told_the_truth(effect: Effect, plain: np.ndarray) -> np.ndarray:
    whiten = np.linalg.inv(np.linalg.cholesky(effect.covariance())).T
    used = np.flatnonzero(LEVELS.max(axis=1) < (3 if effect.leakage else 2))
    step = effect.step()[np.ix_(used, used)]
    return likeliest(plain @ whiten, effect.means()[used] @ whiten, step, MASKS[used])


def logical_errors(effect: Effect, shots: int, seed: int = 0) -> dict[str, np.ndarray]:
    """For each filter, which shots it lost."""
    rng = np.random.default_rng(seed)
    calibration = fit_record(signals(effect, rng, 1, STREAM_SAMPLES)[0][0], dt=DT)
    lost: dict[str, list[bool]] = {"truth": [], "bayesian": [], "resonator": []}
    for _ in range(shots // BATCH):
        raw, plain, last = signals(effect, rng, BATCH, SHOT_SAMPLES)
        r = calibration.apply(raw)
        for name, errors in lost.items():
            if name == "truth":
                estimates = told_the_truth(effect, plain)
            else:
                estimates = calibration.tracker(name).track_shots(r)
            errors += np.isin(estimates ^ last, (0b011, 0b101, 0b110, 0b111)).tolist()
    return {name: np.array(errors) for name, errors in lost.items()}
