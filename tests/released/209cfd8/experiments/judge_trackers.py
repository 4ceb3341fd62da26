"""Memory, injected errors and a comparison, in one report.

python judge_trackers.py STATION.yaml CALIBRATION.json NEW_FOLDER SHOTS
"""

import sys
from pathlib import Path

from qcodes_parity.calibration import load_calibration
from qcodes_parity.drivers import close_station, find_readout, load_station
from qcodes_parity.experiments import ComparisonExperiment, InjectionExperiment, MemoryExperiment
from qcodes_parity.plots import write_report

station_file, calibration_file, folder, shots = sys.argv[1:]
Path(folder).mkdir()
kinds = {
    "memory": MemoryExperiment,
    "injection": InjectionExperiment,
    "comparison": ComparisonExperiment,
}

station = load_station(station_file)
try:
    readout, calibration = find_readout(station), load_calibration(calibration_file)
    calibration.apply_to(readout)
    reports = [
        kind(readout, calibration, shots=int(shots)).run(Path(folder, f"{name}.h5"))
        for name, kind in kinds.items()
    ]
finally:
    close_station(station)
write_report(Path(folder, "report.html"), reports, title=folder)
print(reports[-1])
