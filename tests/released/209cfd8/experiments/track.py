"""Track for a while, with a callback: python track.py STATION.yaml CALIBRATION.json 10ms RUN.h5"""

import sys
from collections import Counter

import numpy as np

from qcodes_parity import Encoding
from qcodes_parity.calibration import load_calibration
from qcodes_parity.drivers import close_station, find_readout, load_station
from qcodes_parity.experiments import TrackingExperiment

station_file, calibration_file, duration, output = sys.argv[1:]
visits: Counter[str] = Counter()


def count_visits(tracker: str, events: np.ndarray) -> None:
    if tracker == "half-boxcar":
        visits.update(Encoding(mask).name for mask in events["encoding"])


station = load_station(station_file)
try:
    readout, calibration = find_readout(station), load_calibration(calibration_file)
    calibration.apply_to(readout)
    experiment = TrackingExperiment(
        readout, calibration, ["resonator", "half-boxcar"], save_raw=True, on_events=count_visits
    )
    print(experiment.run(duration, output))
    print(dict(visits))
finally:
    close_station(station)
