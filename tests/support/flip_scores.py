"""How many of a simulated chip's true flips each tracker lists as lasting flips."""

import numpy as np

from qcodes_parity.experiments import replay
from qcodes_parity.sim_backend import DeviceModel

TRACKERS = ("bayesian", "resonator", "half-boxcar")
EARLY_TAUS, LATE_TAUS = 5, 25


def found_on_the_right_qubit(true: np.ndarray, listed: np.ndarray, tau: float) -> int:
    """Of one qubit's flips, in samples. Each that is listed stands for one true flip at most."""
    found = next_listed = 0
    for sample in true:
        next_listed = max(next_listed, np.searchsorted(listed, sample - EARLY_TAUS * tau))
        if next_listed < len(listed) and listed[next_listed] < sample + LATE_TAUS * tau:
            found, next_listed = found + 1, next_listed + 1
    return found


def scores(device: str, samples: int, seed: int = 0) -> dict[str, tuple[int, int, int]]:
    """For each tracker: the true flips, those listed, and the true ones that were found."""
    model = DeviceModel(device)
    (r,), (truth,), _ = model.sample([seed], 1, samples)
    known = model.calibration
    trackers = {name: known.tracker(name) for name in TRACKERS}
    result = replay(r, trackers, dt=known.dt, tau=known.tau, mu=known.mu)
    changes, tau = truth ^ np.r_[0, truth[:-1]], known.tau.max() / known.dt
    true = [np.flatnonzero(changes & 8 >> qubit) for qubit in (1, 2, 3)]
    counts = {}
    for name in TRACKERS:
        flips = result.flips(name)
        listed = [flips["sample"][flips["qubit"] == qubit].to_numpy() for qubit in (1, 2, 3)]
        found = sum(found_on_the_right_qubit(*pair, tau) for pair in zip(true, listed, strict=True))
        counts[name] = (sum(map(len, true)), len(flips), found)
    return counts
