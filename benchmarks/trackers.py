"""Tracker speed on one core, as ratios to hmmlearn's forward pass on the same samples."""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
from references import DT, MU, TAU, hmm, ideal_signal

from qcodes_parity.trackers import make_tracker

SAMPLES = 1_000_000
SETTINGS = {
    "bayesian": {"tau": TAU, "mu": MU},
    "wonham": {"tau": TAU, "mu": MU},
    "boxcar": {"box": 13 * TAU},
    "half-boxcar": {"box": 8.8 * TAU},
    "double-threshold": {"box": 19.3 * TAU, "threshold": 0.44},
    "exponential": {"time_constant": 4 * TAU},
    "resonator": {"tau": TAU, "mu": MU, "kappa": 5e6, "chi": 15e6, "noise_filter": [[0.1], [0.1]]},
}


def best_time(call: Callable[[], object], repeat: int) -> float:
    call()
    return min(timeit.repeat(call, number=1, repeat=repeat))


def main() -> None:
    r, _ = ideal_signal(np.random.default_rng(0), SAMPLES)
    peer = best_time(partial(hmm().score, r), 5)
    print(f"{'hmmlearn score':32}{peer / SAMPLES * 1e9:8.2f} ns/sample")
    calls = {
        f"{name} update": partial(make_tracker(name, dt=DT, **settings).update, r)
        for name, settings in SETTINGS.items()
    }
    bayesian = make_tracker("bayesian", dt=DT, **SETTINGS["bayesian"])
    calls["bayesian track_shots"] = partial(bayesian.track_shots, r.reshape(1000, -1, 2))
    for label, call in calls.items():
        seconds = best_time(call, 30)
        print(f"{label:32}{seconds / SAMPLES * 1e9:8.2f} ns/sample{peer / seconds:8.0f} x")


if __name__ == "__main__":
    main()
