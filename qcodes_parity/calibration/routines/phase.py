"""Whether the sources, the digitizer's clock and the trigger are locked to each other.

If the sources and the digitizer do not share a reference, the signal turns steadily in the IQ
plane: its phase has a slope. If the trigger is not locked, the phase jitters from shot to shot.
"""

import math
from typing import NamedTuple

import numpy as np

from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity.calibration.fits.phase import jitter, record_slope, stream_slope
from qcodes_parity.calibration.fits.spurs import find_tones, without_tones
from qcodes_parity.calibration.fits.statistics import binned, pieces
from qcodes_parity.calibration.routines.probe import GROUND, MIDDLE, Probe
from qcodes_parity.calibration.routines.step import Step
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.results import Check, Quantity

# The stream lasts so many seconds, within limits on its samples that bound the memory. The second
# upper limit is for a second try, if the first shows too little signal.
_STREAM_DURATION = 0.2
_LEAST_STREAM_SAMPLES = 4096
_MOST_STREAM_SAMPLES = (1 << 20, 1 << 22)
# The stream is averaged in bins. A choice: longer bins show the phase more clearly, and shorter
# ones follow a faster turn. The fit searches a spectrum, for which it needs many bins.
_BIN_TAUS = 8
_LEAST_BINS = 1024

# Without a stream, the slope comes from the four quarters of long records. Longer records show a
# smaller slope; the limits on a quarter's samples bound the memory.
_SLOPE_RECORDS = 256
_SLOPE_RECORD_TAUS = 200
_RANGE_OF_QUARTER_SAMPLES = (4, 1024)

# The jitter comes from the two halves of short records. A half of 12 tau gives the phase to about
# 0.3 rad, and is over before most qubits decay.
_JITTER_RECORDS = 512
_HALF_TAUS = 12
_MOST_HALF_SAMPLES = 2048
# The ground state does not decay, so it is used unless 010 is clearer by this factor.
_CLEARER = 1.5

# A check fails only if the value is above its limit, and so many standard errors from zero.
_SURE = 6


class _Test(NamedTuple):
    """One kind of check: its name, its limit, the start of its text, and what to do if it fails."""

    name: str
    limit: float
    finding: str
    advice: str


# In Hz: this slope turns a run by a radian in a third of a second.
_STREAM_SLOPE = _Test(
    "phase_slope",
    0.5,
    "the signal turns at",
    "lock the digitizer, the pumps and the local oscillators to one 10 MHz reference",
)
# In Hz: this slope turns a long record, of 160 us, by a tenth of a radian.
_RECORD_SLOPE = _STREAM_SLOPE._replace(limit=100.0)
# In rad, rms: this jitter shrinks the mean signal by 4 %.
_JITTER = _Test(
    "phase_jitter",
    0.3,
    "the phase differs between triggers by",
    "lock the trigger to the reference, and let it come at whole periods of the IF",
)


def check_phase_lock(probe: Probe, step: Step, *, required: bool = True) -> None:
    """Add checks of each channel's slope and jitter to `step`. A failed one raises nothing.

    The pumps must be on, and the probe must know the dark level. A signal of one quadrature shows
    no phase, and is not checked.
    """
    homodyne = probe.readout.homodyne
    if not homodyne.front_end().is_complex:
        return
    if "stream" in homodyne.digitizer.modes:
        _report(step, _STREAM_SLOPE, _measure_stream_slopes(probe), required)
    elif probe.readout.takes_shots:
        _report(step, _RECORD_SLOPE, _measure_record_slopes(probe), required)
    else:
        _report(step, _RECORD_SLOPE, [None, None], required)
    if probe.readout.takes_shots:
        _report(step, _JITTER, _measure_jitters(probe), required)


# Acquiring. Each function gives a value for each channel, or None if there is too little signal.


def _measure_stream_slopes(probe: Probe) -> list[Quantity | None]:
    """In transmission only the rare excited spells are bright, and that takes a longer stream."""
    for most in _MOST_STREAM_SAMPLES:
        samples = int(np.clip(_STREAM_DURATION / probe.dt, _LEAST_STREAM_SAMPLES, most))
        signal = probe.readout.homodyne.capture(samples * probe.dt)
        signal -= probe.dark
        bin_samples = int(np.clip(_BIN_TAUS * probe.tau.max() / probe.dt, 1, samples / _LEAST_BINS))
        slopes = [_fit_stream_slope(channel, bin_samples, probe.dt) for channel in signal.T]
        if all(slopes) or samples < most:  # the second try would be no longer
            break
    return slopes


def _measure_record_slopes(probe: Probe) -> list[Quantity | None]:
    wanted = _SLOPE_RECORD_TAUS / 4 * probe.tau.max() / probe.dt
    quarter = int(np.clip(wanted, *_RANGE_OF_QUARTER_SAMPLES))
    records = probe.records([GROUND], 4 * quarter, _SLOPE_RECORDS)[:, 0] - probe.dark
    return [_fit_record_slope(records[..., k], quarter, probe.dt) for k in (0, 1)]


def _measure_jitters(probe: Probe) -> list[Quantity | None]:
    half = min(math.ceil(_HALF_TAUS * probe.tau.max() / probe.dt), _MOST_HALF_SAMPLES)
    settling = probe.settling_samples
    records = probe.records([GROUND, MIDDLE], settling + 2 * half, _JITTER_RECORDS)
    halves = binned(records[:, :, settling:], half, axis=2) - probe.dark
    return [_fit_jitter(halves[:, 0, :, k], halves[:, 1, :, k]) for k in (0, 1)]


# Fitting


def _fit_stream_slope(signal: Complexes, bin_samples: int, dt: float) -> Quantity | None:
    clean = _without_spurs(pieces(signal[None])).ravel()
    return stream_slope(binned(clean, bin_samples), bin_samples * dt)


def _fit_record_slope(records: Complexes, quarter: int, dt: float) -> Quantity | None:
    return record_slope(binned(_without_spurs(records), quarter, axis=1), 4 * quarter * dt)


def _fit_jitter(ground_halves: Complexes, middle_halves: Complexes) -> Quantity | None:
    """The jitter of the ground state's records, unless those are dark, as in transmission."""
    ground_jitter, ground_clarity = jitter(ground_halves) or (None, 0.0)
    middle_jitter, middle_clarity = jitter(middle_halves) or (None, 0.0)
    if ground_jitter is None or ground_clarity < middle_clarity / _CLEARER:
        return middle_jitter
    return ground_jitter


def _without_spurs(records: Complexes) -> Complexes:
    return without_tones(records, find_tones(records))


# Reporting


def _report(step: Step, test: _Test, values: list[Quantity | None], required: bool) -> None:
    for channel, found in zip(CHANNELS, values, strict=True):
        name = f"{test.name}{channel}"
        if found is None:
            detail = "too little signal to tell; try with the pump on resonance"
            step.warn_unless(name, False, detail)
            continue
        step.values[name] = found
        passed = abs(found.value) < max(test.limit, _SURE * (found.error or 0))
        detail = f"{test.finding} {found}" + ("" if passed else f"; {test.advice}")
        step.checks.append(Check(name, passed, detail, required))
