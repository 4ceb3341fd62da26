"""Logical errors of each tracker on the same shots of ringing resonators, with white noise."""

import numpy as np

from qcodes_parity.trackers import (
    BayesianTracker,
    ExponentialTracker,
    ResonatorTracker,
    tune_tracker,
)
from qcodes_parity.trackers.tuning import is_error
from support.references import CHI, KAPPA, ringing_shots

DT, BATCH = 64e-9, 10_000
ROWS = ((100e-9, 2e3, 100e-6, 70_000), (400e-9, 2e4, 20e-6, 40_000))


def main() -> None:
    for tau, mu, length, shots in ROWS:
        rng, common = np.random.default_rng(0), {"dt": DT, "tau": tau, "mu": mu}
        r, final = ringing_shots(rng, 4 * BATCH, tau, mu, length)  # for tuning only
        starts = [ExponentialTracker(dt=DT, time_constant=k * tau) for k in (4, 10)]
        tuned = [tune_tracker(start, r, final, metric="logical") for start in starts]
        trackers = {
            "resonator": ResonatorTracker(**common, kappa=KAPPA, chi=CHI),
            "bayesian": BayesianTracker(**common),
            "bayesian, tau x 1.5": BayesianTracker(**common | {"tau": 1.5 * tau}),
            "exponential, tuned": min(
                tuned, key=lambda t: is_error(t.track_shots(r) ^ final, "logical").sum()
            ),
        }
        wrong = {name: [] for name in trackers}
        for _ in range(4 * shots // BATCH):  # four times the shots, to halve the errors
            r, final = ringing_shots(rng, BATCH, tau, mu, length)
            for name, tracker in trackers.items():
                wrong[name] += is_error(tracker.track_shots(r) ^ final, "logical").tolist()
        print(f"tau {tau * 1e9:.0f} ns, mu {mu:.0f} /s, {length * 1e6:.0f} us; in {shots} shots:")
        ours = np.array(wrong["resonator"])
        for name, errors in wrong.items():
            count, ratio = sum(errors), ours.sum() / sum(errors)
            spread = np.sqrt(np.sum((ours - ratio * np.array(errors)) ** 2)) / count
            print(f"  {name:22}{count / 4:6.0f} +/- {count**0.5 / 4:3.0f}", end="")
            print(f"   resonator makes {ratio:.3f} +/- {spread:.3f} as many")
        print(f"  {trackers['exponential, tuned']}")


if __name__ == "__main__":
    main()
