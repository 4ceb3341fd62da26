"""The routines behind `Calibrator`. Each acquires, fits, reports to a `Step`, then updates."""
