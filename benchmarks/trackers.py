"""Tracker speed on one core, as ratios to hmmlearn's forward pass on the same samples."""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1")

import timeit
from functools import partial

import numpy as np

from qcodes_parity.trackers import make_tracker
from support.references import DT, MU, TAU, hmm, ideal_signal

SAMPLES, ROUNDS = 1_000_000, 12
SETTINGS = {
    "bayesian": {"tau": TAU, "mu": MU},
    "wonham": {"tau": TAU, "mu": MU},
    "boxcar": {"box": 13 * TAU},
    "half-boxcar": {"box": 8.8 * TAU},
    "double-threshold": {"box": 19.3 * TAU, "threshold": 0.44},
    "exponential": {"time_constant": 4 * TAU},
    "resonator": {"tau": TAU, "mu": MU, "kappa": 5e6, "chi": 15e6, "noise_filter": [[0.1], [0.1]]},
}


def main() -> None:
    r, _ = ideal_signal(np.random.default_rng(0), SAMPLES)
    calls = {}
    for name, settings in SETTINGS.items():
        calls[name] = partial(make_tracker(name, dt=DT, **settings).update, r)
    for name in ("bayesian", "resonator"):
        exact, strided = (make_tracker(name, dt=DT, **SETTINGS[name], stride=k) for k in (1, 4))
        calls[f"{name}, stride 4"] = partial(strided.update, r)
        calls[f"{name} shots"] = partial(exact.track_shots, r.reshape(1000, -1, 2))
        calls[f"{name} shots, stride 4"] = partial(strided.track_shots, r.reshape(1000, -1, 2))
    calls = {"hmmlearn score": partial(hmm().score, r), **calls}
    best = dict.fromkeys(calls, np.inf)
    for _ in range(ROUNDS):  # in turns, so that a busy moment of the host spoils no one figure
        for label, call in calls.items():
            repeat = 1 if label == "hmmlearn score" else 5
            best[label] = min(best[label], *timeit.repeat(call, number=1, repeat=repeat))
    for label, seconds in best.items():
        ratio = best["hmmlearn score"] / seconds
        print(f"{label:32}{seconds / SAMPLES * 1e9:8.2f} ns/sample{ratio:8.0f} x")


if __name__ == "__main__":
    main()
