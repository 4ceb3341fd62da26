"""Levels, tau and flip rates from a stretch of the stream, where no shots can be recorded."""

import numpy as np

from qcodes_parity.calibration.fits.record import fit_record
from qcodes_parity.calibration.fits.syndromes import landmarks_of
from qcodes_parity.calibration.model import Calibration
from qcodes_parity.calibration.routines.bench import Bench, Step

_SAMPLES = 4_000_000


def run(bench: Bench, step: Step) -> Calibration:
    """Needs the pumps on, and `bench.dark`."""
    homodyne = bench.readout.homodyne
    raw: np.ndarray = homodyne.capture(_SAMPLES * bench.dt)
    step.data["first_samples"] = raw[:100_000].astype(np.complex64)
    raw = raw if homodyne.front_end().is_complex else raw.real
    fitted = fit_record(raw, dt=bench.dt)
    report = fitted.summary()
    step.values |= {**report.values, **fitted.steps[0].values}
    step.checks += fitted.checks
    step.panels += report.panels
    marks = landmarks_of(raw, fitted.dt, fitted.channels, fitted.unmixing, bench.dark)
    return fitted.model_copy(update={"landmarks": marks})
