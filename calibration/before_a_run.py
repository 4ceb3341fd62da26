"""Restore a calibration, and tune again only as much of it as no longer holds.

python before_a_run.py STATION.yaml OLD.json NEW.json
"""

import sys
from pathlib import Path

from qcodes_parity.calibration import Calibrator, load_calibration
from qcodes_parity.drivers import close_station, find_readout, load_station

station_file, old, new = map(Path, sys.argv[1:])
if new.exists():
    sys.exit(f"choose a new name: {new} would be replaced")

station = load_station(station_file)
try:
    calibrator = Calibrator(find_readout(station))
    calibration = calibrator.refresh(load_calibration(old))
    calibration.save(new)
finally:
    close_station(station)
print(calibration)
print(next(step for step in calibrator.steps if step.title == "What changed"))
