"""Replaying a record that another tool wrote, which comes with no calibration of its own."""

from collections.abc import Iterator
from dataclasses import replace

from numpy.typing import ArrayLike

from qcodes_parity._model.calibration import require_dt
from qcodes_parity._signal.normalising import Cleaner, Normalised
from qcodes_parity._signal.samples import Samples
from qcodes_parity._util.units import format_quantity
from qcodes_parity._util.validation import one_or_each
from qcodes_parity.calibration import Calibration, ChannelCalibration, fit_record
from qcodes_parity.calibration.model import calibration_from_steps
from qcodes_parity.calibration.resemblance import Resemblance
from qcodes_parity.encoding import as_encoding
from qcodes_parity.errors import FitError
from qcodes_parity.experiments.offline.request import FIT_SAMPLES, Request, compared_with
from qcodes_parity.experiments.offline.result import Replay
from qcodes_parity.experiments.offline.tracking import track_shots, track_stream
from qcodes_parity.results import Check
from qcodes_parity.storage import Record


def replay_record(
    record: Record,
    request: Request,
    given: Calibration | None,
    tau: ArrayLike | None,
    initial: int | str,
) -> Replay:
    """Track a record with the `given` calibration, as normalised with `tau`, or by a fit."""
    if record.is_shots and request.smooth:
        raise ValueError("smoothing is for a stream, but this record holds shots")
    calibration, origin = _calibration_and_origin(record, given, tau, request.mu, initial)
    calibration = request.with_rates(calibration)
    trackers = request.make_trackers(calibration, initial)
    smoother = request.make_smoother(calibration, initial)

    start = as_encoding(initial)
    resemblance = Resemblance(calibration)
    blocks = compared_with(resemblance, _normalised_blocks(record, calibration))
    if record.is_shots:
        result = track_shots(blocks, trackers, calibration, start)
    else:
        result, _ = track_stream(blocks, trackers, calibration, smoother, request.on_events, start)

    checks = [*result.checks, *resemblance.checks(levels_may_drift=request.follow_drift)]
    why_assumed = record.dt_assumed
    if record.dt is None:
        why_assumed = "the file gives none, so it was taken from the calibration"
    if why_assumed:
        detail = f"dt = {format_quantity(calibration.dt, 's')} is assumed: {why_assumed}"
        checks.append(Check("dt", False, detail, required=False))
    return replace(result, origin=origin, layout=record.layout, checks=checks)


def _calibration_and_origin(
    record: Record,
    given: Calibration | None,
    tau: ArrayLike | None,
    mu: ArrayLike | None,
    initial: int | str,
) -> tuple[Calibration, str]:
    if given is not None:
        require_dt(given, record.dt or given.dt)
        return given, "given"
    if record.dt is None:
        raise ValueError("the file does not give the time between samples; give --dt, such as 10ns")
    if tau is None:
        try:
            return fit_record(record.read(FIT_SAMPLES), dt=record.dt, initial=initial), "fitted"
        except FitError as error:
            error.add_note("give --calibration, or --tau and --mu if the samples are normalised")
            raise
    if mu is None or record.is_complex:
        raise ValueError("--tau is for real, normalised samples, and needs --mu as well")
    # These channels leave the samples as they are.
    channels = [
        ChannelCalibration(angle=0, shift=0, scale=1, tau=channel_tau)
        for channel_tau in one_or_each("tau", tau, 2)
    ]
    rates = one_or_each("mu", mu, 3)
    return calibration_from_steps([], dt=record.dt, channels=channels, mu=rates), "normalised"


def _normalised_blocks(record: Record, calibration: Calibration) -> Iterator[Normalised]:
    """Spurs are taken out of each shot by itself, but followed through a stream's blocks."""
    first = 0
    cleaner = Cleaner(calibration)
    for block in record.blocks():
        r = calibration.apply(block, remove_spurs=record.is_shots)
        if not record.is_shots:
            cleaner.clean(first, r)
        yield Normalised(first, Samples(r))
        first += len(block)
