"""Plain, slow, independent versions of the filters and of ringing, for benchmarks and tests."""

import numpy as np
from hmmlearn.hmm import GaussianHMM
from scipy.linalg import expm

from qcodes_parity.testing.signals import BITS, DT, LEVELS, MU, TAU, ideal_signal, true_encodings  # noqa: F401


def transition_matrix(mu, time):
    generator = np.zeros((8, 8))
    for mask, rate in zip((4, 2, 1), np.broadcast_to(mu, 3), strict=True):
        for state in range(8):
            generator[state, state ^ mask] += rate
            generator[state, state] -= rate
    return expm(generator * time)


def hmm(tau=TAU, mu=MU, dt=DT, initial=0):
    model = GaussianHMM(8, covariance_type="diag", implementation="scaling")
    model.n_features = 2
    model.transmat_ = transition_matrix(mu, dt)
    model.startprob_ = model.transmat_[initial]
    model.means_ = LEVELS
    model.covars_ = np.tile(np.broadcast_to(tau, 2) / dt, (8, 1))
    return model


def leaky_hmm(tau, up, down, leakage, seepage, levels=LEVELS, correlation=0, dt=DT, initial=0):
    """Three qubits of three levels each, and the mask that each of the 27 states counts as."""
    up, down, leakage, seepage = (np.broadcast_to(x, 3) for x in (up, down, leakage, seepage))
    step = np.ones((1, 1))
    for q in range(3):
        rates = np.array([[0, up[q], 0], [down[q], 0, leakage[q]], [0, seepage[q], 0]], float)
        step = np.kron(step, expm((rates - np.diag(rates.sum(axis=1))) * dt).clip(min=0))
    digits = np.array(list(np.ndindex(3, 3, 3)))
    masks = (digits > 0) @ [4, 2, 1]
    sizes = np.sqrt(np.broadcast_to(tau, 2) / dt)
    model = GaussianHMM(27, covariance_type="tied", implementation="scaling")
    model.n_features, model.transmat_ = 2, step
    model.startprob_ = step[BITS[initial] @ [9, 3, 1]]
    model.means_ = np.where((digits[:, :2] == 2) | (digits[:, 1:] == 2), 1.0, levels[masks])
    model.covars_ = np.outer(sizes, sizes) * [[1, correlation], [correlation, 1]]
    return model, masks


def box_events(r, size, threshold=0.0, recheck=False, initial=0):
    estimate, last_flip, events = initial, 0, []
    for end in range(size, len(r) + 1, size):
        first, second = r[end - size : end].mean(axis=0) * LEVELS[estimate]
        if first < threshold and second < threshold:
            flip = 2
        else:
            flip = 4 if first < 0 else 1 if second < 0 else 0
        new = estimate ^ flip
        if recheck and {flip, last_flip} == {4, 1}:
            before = estimate ^ last_flip
            start = end - 2 * size + size // 2
            if np.all(r[start : start + size].mean(axis=0) * LEVELS[before] < 0):
                new, flip = before ^ 2, 0
        if new != estimate:
            events.append((end - 1, new))
        estimate, last_flip = new, flip
    return events


def logical_errors(estimate, truth, hold=300):
    """Where the estimate crosses to or from the truth's complement and stays for `hold` samples."""
    wrong = (estimate ^ truth)[::10]
    decided = np.flatnonzero((wrong == 0) | (wrong == 7))
    turns = decided[1:][np.diff(wrong[decided].astype(int)) != 0] * 10
    lasting = []
    for turn in turns:
        if lasting and turn - lasting[-1] < hold:
            lasting.pop()
        else:
            lasting.append(turn)
    return np.array(lasting)


KAPPA, CHI = np.array([636e3, 810e3]), np.array([2.02e6, 2.34e6])


def ringing_signal(rng, truth, tau, dt, initial=0):
    """The published resonators' response to `(shots, n)` encodings, in four steps a sample."""
    side = BITS[:, :2] + BITS[:, 1:] - 1
    rate = 2 * np.pi * (KAPPA / 2 + 2j * side * CHI)
    steady, decay, middle = rate.real / rate, np.exp(-rate * dt / 4), np.exp(-rate * dt / 8)
    even = steady[0].real
    field, r = np.broadcast_to(steady[initial], (len(truth), 2)), np.empty((*truth.shape, 2))
    mean = middle * (1 + decay + decay**2 + decay**3) / 4
    for n, state in enumerate(truth.T):
        excess = field - steady[state]
        r[:, n] = (steady[state] + excess * mean[state]).real
        field = steady[state] + excess * (decay**4)[state]
    return 1 - 2 * (r - even) / (1 - even) + np.sqrt(tau / dt) * rng.standard_normal(r.shape)


def ringing_shots(rng, shots, tau, mu, length, dt=64e-9):
    """Shots from III that end with 12.8 us free of flips, and their last encodings."""
    truth = true_encodings(rng, (shots, round(length / dt)), mu, dt)
    truth = np.pad(truth, ((0, 0), (0, round(12.8e-6 / dt))), mode="edge")
    return ringing_signal(rng, truth, tau, dt), truth[:, -1]
