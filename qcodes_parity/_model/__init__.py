"""Plain data: a calibration's numbers, a digitizer's codes, shots and qubit curves."""
