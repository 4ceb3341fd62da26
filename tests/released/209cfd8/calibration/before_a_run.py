"""Restore a calibration, and redo only as much of it as no longer holds.

python before_a_run.py STATION.yaml OLD.json NEW.json
"""

import sys
from pathlib import Path

from qcodes_parity.calibration import Calibrator, load_calibration, verify_calibration
from qcodes_parity.drivers import close_station, find_readout, load_station

station_file, old, new = map(Path, sys.argv[1:])
if new.exists():
    sys.exit(f"choose a new name: {new} would be replaced")

station = load_station(station_file)
try:
    readout, calibration = find_readout(station), load_calibration(old)
    calibration.apply_to(readout)
    print(verdict := verify_calibration(readout, calibration))
    failed = [check.name for check in verdict.failures]
    if any(name.startswith(("chi", "signal")) for name in failed):
        calibration = Calibrator(readout).calibrate()
    elif failed:  # only the levels or tau have moved, so flux and pumps can stay
        calibration = Calibrator(readout).calibrate_signals()
    calibration.save(new)
finally:
    close_station(station)
