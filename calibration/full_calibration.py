"""Tune the whole chain from design values: python full_calibration.py STATION.yaml OUTPUT.json"""

import sys
from pathlib import Path

from qcodes_parity.calibration import Calibrator
from qcodes_parity.drivers import close_station, find_readout, load_station
from qcodes_parity.plots import write_report
from qcodes_parity.storage import save_results

station_file, output = map(Path, sys.argv[1:])
data_file, report_file = output.with_suffix(".h5"), output.with_suffix(".html")
if taken := [str(path) for path in (output, data_file, report_file) if path.exists()]:
    sys.exit(f"choose a new name: {', '.join(taken)} would be replaced")

station = load_station(station_file)
calibrator = Calibrator(find_readout(station), on_step=print)
try:
    # This runs spectroscopy, flux_maps, match_chi, tune_pumps and calibrate_signals, which can also
    # be called one by one. It runs the last three again if a flux jump loses the match meanwhile.
    calibration = calibrator.calibrate()
    calibration.model_copy(update={"data_file": data_file.name}).save(output)
finally:  # the data and the report matter most when a step has failed
    close_station(station)
    save_results(data_file, calibrator.steps)
    write_report(report_file, calibrator.steps, title=output.stem)
