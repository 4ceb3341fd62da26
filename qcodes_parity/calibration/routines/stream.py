"""Levels, tau and flip rates from a stretch of the stream, where no shots can be recorded."""

from dataclasses import dataclass

import numpy as np

from qcodes_parity.calibration.fits.record import fit_record
from qcodes_parity.calibration.fits.syndromes import landmarks_of
from qcodes_parity.calibration.model import Calibration
from qcodes_parity.calibration.routines.phase import check_phase_lock
from qcodes_parity.calibration.routines.probe import Probe
from qcodes_parity.calibration.routines.step import CheckFailed, RoutineResult, Step

# A choice: a longer stretch holds more flips, and this one takes 128 MB. It is twice the length at
# which `benchmarks/fit_record.py` tests the fit.
_SAMPLES = 4_000_000
_KEPT_SAMPLES = 100_000  # in the step's data, as a sample to look at


@dataclass(frozen=True, eq=False)
class StreamFit(RoutineResult):
    """The calibration that the stream alone gives. It records none of the instruments' settings."""

    fitted: Calibration


def calibrate_from_stream(probe: Probe, step: Step) -> StreamFit:
    """Run the routine. A signal that turns has no levels, so the phase lock is required."""
    probe = probe.with_dark_measured()
    check_phase_lock(probe, step)
    if failed := step.summary().failures:
        raise CheckFailed(failed[0].detail)
    return StreamFit(probe.estimates, measure_stream(probe, step))


def measure_stream(probe: Probe, step: Step) -> Calibration:
    """Capture and fit a stretch. The pumps must be on, and the probe must know the dark level."""
    homodyne = probe.readout.homodyne
    raw = homodyne.capture(_SAMPLES * probe.dt)
    step.data["first_samples"] = raw[:_KEPT_SAMPLES].astype(np.complex64)
    samples: np.ndarray = raw if homodyne.front_end().is_complex else raw.real
    fitted = fit_record(samples, dt=probe.dt)
    report = fitted.summary()
    step.values |= {**report.values, **fitted.steps[0].values}
    step.checks += fitted.checks
    step.panels += report.panels
    landmarks = landmarks_of(samples, fitted.dt, fitted.channels, fitted.unmixing, probe.dark)
    return fitted.model_copy(update={"landmarks": landmarks})
