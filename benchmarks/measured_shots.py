"""Every tracker on the 160 measured shots, with calibration and tuning both cross-validated."""

import os
from pathlib import Path

import numpy as np

from qcodes_parity import Encoding
from qcodes_parity.calibration import Calibration, fit_channel
from qcodes_parity.trackers import final_estimates, tune_tracker

NAMES = (
    "resonator",
    "bayesian",
    "wonham",
    "exponential",
    "boxcar",
    "half-boxcar",
    "double-threshold",
)
FOLDS = 5
# The data do not give their device's kappa and chi; these are the published experiment's.
RESONATORS = {"kappa": (636e3, 810e3), "chi": (2.02e6, 2.34e6)}


def main() -> None:
    with np.load(Path(os.environ["QCODES_PARITY_LAB_DATA"], "parity-shots", "shots.npz")) as file:
        raw, prepared, flipped, dt = (file[key] for key in ("raw", "prepared", "flipped", "dt"))
    even, final = np.array([Encoding(mask).parities for mask in prepared]) > 0, prepared ^ flipped
    right = {name: np.empty((2, len(raw)), bool) for name in NAMES}
    for held in np.array_split(np.random.default_rng(0).permutation(len(raw)), FOLDS):
        rest = np.setdiff1d(np.arange(len(raw)), held)
        settled, parity = raw[rest, 40:92], even[rest]
        fits = [
            fit_channel(settled[parity[:, k], :, k], settled[~parity[:, k], :, k], dt=dt)
            for k in (0, 1)
        ]
        calibration = Calibration(dt=dt, channels=fits, mu=[22_000] * 3, **RESONATORS)
        r = calibration.apply(raw[:, 32:188])
        for name in NAMES:
            default = calibration.tracker(name)
            tuned = tune_tracker(default, r[rest], final[rest], initial=prepared[rest])
            for row, tracker in enumerate((default, tuned)):
                right[name][row, held] = (
                    final_estimates(tracker, r[held], prepared[held]) == final[held]
                )
    print(f"{'right of 160':18}default  tuned  tuned, less the tuned Bayesian filter")
    for name, (default, tuned) in right.items():
        spread = np.sqrt(np.sum(tuned != right["bayesian"][1]))
        lead = tuned.sum() - right["bayesian"][1].sum()
        print(f"{name:18}{default.sum():7}{tuned.sum():7}{lead:+7} +/- {spread:.0f}")


if __name__ == "__main__":
    main()
