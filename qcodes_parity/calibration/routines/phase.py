"""Whether the sources, the digitizer's clock and the trigger are locked to each other."""

import math

import numpy as np

from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity.calibration.fits.phase import jitter, record_slope, stream_slope
from qcodes_parity.calibration.fits.spurs import find_tones, without_tones
from qcodes_parity.calibration.fits.statistics import binned, pieces
from qcodes_parity.calibration.routines.bench import GROUND, MIDDLE, Bench, Step
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.results import Check, Quantity

_STREAM_SAMPLES = (1 << 20, 1 << 22)
_LONGEST_STREAM = 0.2
_LEAST_SAMPLES = 4096
_BIN_TAUS = 8
_HALF_TAUS = 12
_RECORD_TAUS = 200
_RECORDS = 256
# In Hz: what turns a run by a radian in a third of a second, and a long record by a tenth of one.
_MAX_STREAM_SLOPE = 0.5
_MAX_RECORD_SLOPE = 100.0
_MAX_JITTER = 0.3
_SURE = 6


def run(bench: Bench, step: Step, *, required: bool = True) -> None:
    """Needs the pumps on, and `bench.dark`. A signal of one quadrature shows no phase."""
    if not bench.readout.homodyne.front_end().is_complex:
        return
    streams = "stream" in bench.readout.homodyne.digitizer.modes
    slopes = _stream_slopes(bench) if streams else _record_slopes(bench)
    advice = "lock the digitizer, the pumps and the local oscillators to one 10 MHz reference"
    limit = _MAX_STREAM_SLOPE if streams else _MAX_RECORD_SLOPE
    for name, slope in zip(CHANNELS, slopes, strict=True):
        _judge(step, f"phase_slope{name}", slope, limit, "the signal turns at", advice, required)
    if not bench.readout.takes_shots:
        return
    advice = "lock the trigger to the reference, and let it come at whole periods of the IF"
    for name, found in zip(CHANNELS, _jitters(bench), strict=True):
        what = "the phase differs between triggers by"
        _judge(step, f"phase_jitter{name}", found, _MAX_JITTER, what, advice, required)


def _judge(
    step: Step,
    name: str,
    found: Quantity | None,
    limit: float,
    what: str,
    advice: str,
    required: bool,
) -> None:
    if found is None:
        step.warn_unless(name, False, "too little signal to tell; try with the pump on resonance")
        return
    step.values[name] = found
    passed = abs(found.value) < max(limit, _SURE * (found.error or 0))
    step.checks.append(
        Check(name, passed, f"{what} {found}" + ("" if passed else f"; {advice}"), required)
    )


def _stream_slopes(bench: Bench) -> list[Quantity | None]:
    """In transmission only the rare excited spells are bright, and that takes a longer stream."""
    for most in _STREAM_SAMPLES:
        samples = int(np.clip(_LONGEST_STREAM / bench.dt, _LEAST_SAMPLES, most))
        signal = bench.readout.homodyne.capture(samples * bench.dt)
        signal -= bench.dark
        size = int(np.clip(_BIN_TAUS * bench.tau.max() / bench.dt, 1, samples / 1024))
        bins = [binned(_without_spurs(pieces(x[None])).ravel(), size) for x in signal.T]
        slopes = [stream_slope(x, size * bench.dt) for x in bins]
        if all(slopes) or samples < most:
            break
    return slopes


def _record_slopes(bench: Bench) -> list[Quantity | None]:
    if not bench.readout.takes_shots:
        return [None, None]
    quarter = int(np.clip(_RECORD_TAUS / 4 * bench.tau.max() / bench.dt, 4, 1024))
    records = bench.records([GROUND], 4 * quarter, _RECORDS)[:, 0] - bench.dark
    quarters = [binned(_without_spurs(records[..., k]), quarter, axis=1) for k in (0, 1)]
    return [record_slope(x, 4 * quarter * bench.dt) for x in quarters]


def _jitters(bench: Bench) -> list[Quantity | None]:
    """From the ground state, unless it is dark, as in transmission."""
    half = min(math.ceil(_HALF_TAUS * bench.tau.max() / bench.dt), 2048)
    records = bench.records([GROUND, MIDDLE], bench.settle + 2 * half, 2 * _RECORDS)
    halves = binned(records[:, :, bench.settle :], half, axis=2) - bench.dark
    found = []
    for k in (0, 1):
        ground, middle = (jitter(halves[:, row, :, k]) for row in (0, 1))
        best = middle if middle and (not ground or ground[1] < middle[1] / 1.5) else ground
        found.append(best[0] if best else None)
    return found


def _without_spurs(records: Complexes) -> Complexes:
    return without_tones(records, find_tones(records))
