"""Logical errors of the cheaper filters against the exact ones, on the same shots."""

import argparse

import numpy as np

from qcodes_parity.sim_backend import DeviceModel
from qcodes_parity.trackers.choosing import choose_trackers
from qcodes_parity.trackers.judging import blind_estimates
from qcodes_parity.trackers.tuning import is_error

BATCH = 2000
# Each short cut, with the filter that it stands for.
PAIRS = {
    "fpga-bayesian": "bayesian",
    "bayesian,stride=auto": "bayesian",
    "resonator,stride=auto": "resonator",
}
SAMPLES = {"ideal": 10_000, "published": 1000}  # in a shot


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--errors", type=int, default=5000, help="to count, at the least")
    options = parser.parse_args()
    for device, samples in SAMPLES.items():
        model, names = DeviceModel(device), dict.fromkeys([*PAIRS.values(), *PAIRS])
        trackers = choose_trackers(
            {f"t{k}": name for k, name in enumerate(names)}, model.calibration
        )
        trackers = dict(zip(names, trackers.values(), strict=True))
        wrong, batch = {name: [] for name in names}, 0
        while min(map(sum, wrong.values())) < options.errors:
            (r, truth, initial), batch = model.sample([batch], BATCH, samples), batch + 1
            for name, tracker in trackers.items():
                errors = blind_estimates(tracker, r, initial) ^ truth[:, -1]
                wrong[name] += is_error(errors, "logical").tolist()
        for name, exact in PAIRS.items():
            ours, theirs = np.array(wrong[name]), np.array(wrong[exact])
            ratio = ours.sum() / theirs.sum()
            spread = np.sqrt(np.sum((ours - ratio * theirs) ** 2)) / theirs.sum()
            print(
                f"{device}, {len(ours)} shots: {name} (stride {trackers[name].stride}) makes "
                f"{ratio:.3f} +/- {spread:.3f} of the {theirs.sum()} errors of {exact}"
            )


if __name__ == "__main__":
    main()
