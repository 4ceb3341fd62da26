"""The events of every stock tracker in seeded runs and replays, each as a checksum."""

import zlib

import numpy as np

from qcodes_parity.experiments import TrackingExperiment, replay
from qcodes_parity.montecarlo import simulate
from qcodes_parity.sim_backend import DeviceModel, simulated_station

TRACKERS = ["bayesian", "wonham", "resonator", "exponential", "fpga-bayesian"]
TRACKERS += ["boxcar", "half-boxcar", "double-threshold"]


def show(title, events):
    rows = np.column_stack([events["sample"], events["encoding"]]).astype("<i8")
    print(title, len(events), zlib.crc32(rows.tobytes()))


for device in ("ideal", "published", "measured"):
    readout = simulated_station({"preset": device, "tuned": True}, seed=6).readout
    calibration = DeviceModel(device).calibration
    for stride in (1, 4):
        experiment = TrackingExperiment(
            readout, calibration, TRACKERS, save_raw=True, stride=stride, test_levels=False
        )
        run = experiment.run("2 ms", f"{device}{stride}.h5", progress=False)
        for name in TRACKERS:
            show(f"{device}, stride {stride}, {name}:", run.events(name))
    show(f"{device}, replayed:", replay(run, "bayesian", follow_drift=True).events["bayesian"])

estimate = simulate(1e-3, "half-boxcar", max_shots=2000, workers=1).estimates["half-boxcar"]
print("Monte Carlo:", estimate.shots, estimate.failures)
