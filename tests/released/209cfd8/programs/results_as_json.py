"""A logbook that keeps every result as JSON, those with warnings too."""

import json

import numpy as np

from qcodes_parity.calibration import Calibration, ChannelCalibration
from qcodes_parity.experiments import replay
from qcodes_parity.results import Check, Summary

rng = np.random.default_rng(5)
channel = ChannelCalibration(angle=0, shift=0, scale=1, tau=100e-9)
calibration = Calibration(dt=10e-9, channels=(channel, channel), mu=(1e4, 1e4, 1e4))

for level, noise in ((1, 1), (0.6, 1), (1, 1.5), (3, 3)):
    record = level + noise * np.sqrt(10) * rng.standard_normal((100_000, 2))
    summary = replay(record, calibration=calibration, dt=10e-9).summary()
    print(level, noise, "bayesian" in json.loads(json.dumps(summary.to_dict()))["trackers"])

own = Summary("Our own", checks=[Check("drift", np.float64(2) < 1, "too much")])
print(json.dumps(own.to_dict()))
