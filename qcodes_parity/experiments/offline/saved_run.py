"""Replaying the raw codes of a run file, and checking the result against what was found online."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import replace

from qcodes_parity._signal.normalising import Normalised, normaliser_for
from qcodes_parity.calibration import Calibration, fit_record
from qcodes_parity.calibration.resemblance import Resemblance
from qcodes_parity.encoding import as_encoding
from qcodes_parity.errors import FitError, MissingTrackerError
from qcodes_parity.experiments.offline.request import FIT_SAMPLES, Request, compared_with
from qcodes_parity.experiments.offline.result import Replay
from qcodes_parity.experiments.offline.tracking import track_stream
from qcodes_parity.experiments.pipeline import cuts_for
from qcodes_parity.results import Check
from qcodes_parity.storage import Run
from qcodes_parity.trackers import Tracker

# A run's events are read for the comparison in stretches of so many samples, to bound the memory.
_SAMPLES_COMPARED_AT_ONCE = 1 << 27


def replay_run(
    run: Run, request: Request, given: Calibration | None, initial: int | str | None, refit: bool
) -> Replay:
    """Track a run's codes with the `given` calibration, a refitted one, or else the run's own."""
    start = run.settings["initial"] if initial is None else initial
    if refit:
        origin = "fitted"
        calibration = _refitted(run, start)
    else:
        origin = "given" if given else "run"
        calibration = given or run.calibration

    checks: list[Check] = []
    if request.trackers is None:
        as_online, checks = rebuilt_trackers(run)
        if origin != "run" or request.mu is not None:
            renewed = request.with_rates(calibration)
            as_online = {
                name: tracker.recalibrated(renewed, start) for name, tracker in as_online.items()
            }
        request = replace(request, trackers=as_online)
    calibration = request.with_rates(calibration)
    trackers = request.make_trackers(calibration, start)
    smoother = request.make_smoother(calibration, start)
    if run.shot_samples and smoother:
        raise ValueError("smoothing is for a stream, but this run is made of shots")

    blocks = _normalised_blocks(run, trackers, calibration)
    resemblance = Resemblance(calibration)
    if origin == "given":
        blocks = compared_with(resemblance, blocks)
    result, digests = track_stream(
        blocks,
        trackers,
        calibration,
        smoother,
        request.on_events,
        as_encoding(start),
        run.shot_samples,
    )
    if run.shot_samples:
        result = replace(result, readouts=run.readouts)

    checks += [*result.checks, *resemblance.checks(levels_may_drift=request.follow_drift)]
    of_unchanged_trackers = {
        name: digests[name]
        for name, tracker in trackers.items()
        if name in run.trackers and run.trackers[name].describes(tracker)
    }
    if of_unchanged_trackers and origin == "run":
        checks.insert(0, _same_as_online(run, of_unchanged_trackers))
    return replace(result, samples=run.samples, origin=origin, checks=checks, source=run.path.name)


def rebuilt_trackers(run: Run) -> tuple[dict[str, Tracker], list[Check]]:
    """The run's trackers that can be built here, and a failed check for each of the rest."""
    trackers = {}
    missing = {}
    for name, saved in run.trackers.items():
        try:
            trackers[name] = saved.build()
        except MissingTrackerError as error:
            missing[name] = str(error)
    if not trackers:
        raise MissingTrackerError("; ".join(missing.values()))
    return trackers, [Check(f"tracker {name}", False, why) for name, why in missing.items()]


def _normalised_blocks(
    run: Run, trackers: Mapping[str, Tracker], calibration: Calibration
) -> Iterable[Normalised]:
    # A run of version 1 summed each box from r, and not from the codes. Where the codes add up to
    # exactly 0, the rounding of r then decided the box, so such a run is replayed in the same way.
    cuts = cuts_for(trackers, calibration) if run.format_version > 1 else []
    normaliser = normaliser_for(calibration, run.front_end, run.shot_samples, cuts)
    return map(normaliser.feed, run.blocks())


def _refitted(run: Run, initial: int | str) -> Calibration:
    """A calibration fitted to the run's first samples, up to its first gap."""
    front_end = run.front_end
    block = next(run.blocks(FIT_SAMPLES * front_end.decimation), None)
    if block is None or block.start:
        raise FitError(f"{run.path} has no samples at its start to calibrate from")
    codes = block.codes
    if run.shot_samples:
        codes = codes.reshape(-1, run.shot_samples * front_end.decimation, *codes.shape[1:])
    raw = front_end.baseband(codes)
    fitted = fit_record(raw if front_end.is_complex else raw.real, dt=run.dt, initial=initial)
    # What is known of the resonators is kept from the run's calibration.
    kept = {key: getattr(run.calibration, key) for key in ("kappa", "chi", "ringing")}
    return fitted.model_copy(update={**kept, "settings": run.settings["readout"]})


def _same_as_online(run: Run, digests: Mapping[str, bytes]) -> Check:
    """Whether the run's saved events have these SHA-256 digests, by tracker."""
    differing = []
    for name, replayed in digests.items():
        online = hashlib.sha256()
        for start in range(0, run.samples, _SAMPLES_COMPARED_AT_ONCE):
            online.update(run.events(name, start, start + _SAMPLES_COMPARED_AT_ONCE).tobytes())
        if online.digest() != replayed:
            differing.append(name)
    detail = f"{', '.join(differing)} differed" if differing else "the events are those of the run"
    return Check("same_as_online", not differing, detail)
