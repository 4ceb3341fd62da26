"""Tracking saved samples: a run's raw codes, or a record that another tool wrote."""

import contextlib
import hashlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from qcodes_parity._analysis.flip_report import ShotLayout
from qcodes_parity._model.calibration import require_dt
from qcodes_parity._signal.normalising import Cleaner, Normalised, normaliser_for
from qcodes_parity._signal.samples import Samples
from qcodes_parity._util.files import PathLike, as_path
from qcodes_parity._util.parallel import open_pool
from qcodes_parity._util.units import format_quantity
from qcodes_parity._util.validation import one_or_each
from qcodes_parity.calibration import Calibration, ChannelCalibration, fit_record
from qcodes_parity.calibration.model import calibration_from_steps
from qcodes_parity.calibration.resemblance import Resemblance
from qcodes_parity.encoding import Encoding, as_encoding
from qcodes_parity.errors import FitError, MissingTrackerError
from qcodes_parity.experiments.offline.result import Replay
from qcodes_parity.experiments.offline.tracking import OnEvents, track_shots, track_stream
from qcodes_parity.experiments.pipeline import cuts_for
from qcodes_parity.results import Check, Summary
from qcodes_parity.storage import Record, Run, load_run, open_record
from qcodes_parity.storage.contents import is_run_file
from qcodes_parity.trackers import Smoother, Tracker
from qcodes_parity.trackers.choosing import (
    TrackerChoice,
    choose_trackers,
    following_drift,
    labelled,
    started_in,
    strided,
)
from qcodes_parity.trackers.shipping import classes_in, own_modules

FIT_SAMPLES = 2_000_000
_COMPARED_SAMPLES = 1 << 27


def replay(
    source: Run | Record | PathLike | Any,
    trackers: TrackerChoice = None,
    *,
    calibration: Calibration | None = None,
    tau: ArrayLike | None = None,
    mu: ArrayLike | None = None,
    initial: int | str | None = None,
    refit: bool = False,
    follow_drift: bool = False,
    smooth: bool = False,
    on_events: OnEvents | None = None,
    stride: int | str | None = None,
    **reading: Any,
) -> Replay:
    """Track a saved run or record, piece by piece.

    A run is by default tracked exactly as it was online, and that is checked. For a record with no
    `calibration` or `tau`, one is fitted to its first two million samples.

    Args:
        source: A run, a `Record`, or whatever `open_record` takes, with its options as `reading`.
        trackers: As for `TrackingExperiment`.
        calibration: Normalises the samples.
        tau: Says that a record's samples are normalised already; needs `mu`.
        mu: Flip rates to use in place of the calibration's.
        initial: The encoding at the start of the stream or of each shot, for tracker objects too.
        refit: Whether to fit a new calibration to a run's own codes.
        follow_drift: Whether the trackers follow slow drift of the levels.
        smooth: Whether to add "smoothed", the flips by forward-backward smoothing.
        on_events: Takes a stream's `(name, events)` as found, so that memory does not grow.
        stride: As for `TrackingExperiment`. By default a run's trackers keep the one they had.

    Returns:
        Each tracker's flips, events and last estimate; for shots, their `final_estimates`. A check
        fails if the samples do not look like the calibration's levels and noise.

    Raises:
        FileFormatError: If the file is damaged or ambiguous.
        FitError: If a calibration must be fitted, and cannot be.
        MissingTrackerError: If none of a run's own trackers is defined here. If only some are
            missing, a check fails for each.

    Example:
        >>> from qcodes_parity.testing import ideal_signal
        >>> import numpy as np
        >>> r, truth = ideal_signal(np.random.default_rng(0), 20_000)
        >>> result = replay(r, "bayesian", dt=10e-9, tau=100e-9, mu=1e4)
        >>> bool(result.final_encodings["bayesian"] == truth[-1])
        True
    """
    if (calibration is not None) + (tau is not None) + refit > 1:
        raise ValueError("give only one of a calibration, tau (already normalised) and refit")
    given = {key: value for key, value in reading.items() if value is not None}
    if isinstance(source, str | os.PathLike) and is_run_file(as_path(source)):
        source = load_run(source)
    if isinstance(source, Run | Record) and given:
        raise ValueError(f"{', '.join(given)} cannot apply: this source says how it is to be read")
    request = _Request(trackers, mu, follow_drift, smooth, on_events, initial is not None, stride)
    if isinstance(source, Run):
        if tau is not None:
            raise ValueError("a run holds raw codes, so tau cannot apply; give a calibration")
        return _replay_run(source, request, calibration, initial, refit)
    record = source if isinstance(source, Record) else open_record(source, **given)
    result = _replay_record(record, request, calibration, tau, initial or Encoding.III)
    name = as_path(source).name if isinstance(source, str | os.PathLike) else None
    return replace(result, source=name)


def replay_many(
    paths: Iterable[PathLike], *, scheduler: Any = None, workers: int | None = None, **options: Any
) -> dict[str, Summary]:
    """`replay` each file, on the local cores or a Dask scheduler whose workers can see the files.

    A file that cannot be read gets a failed check, and does not stop the rest.

    Args:
        paths: The files.
        scheduler: A Dask scheduler's address, or a `Client`.
        workers: How many local cores to use; by default all.
        **options: Those of `replay`.

    Returns:
        Each file's summary, without events or plots, by its path as given.
    """
    names = [str(path) for path in paths]
    files = [as_path(name).absolute() for name in names]
    if options.get("trackers") is not None:
        options["trackers"] = labelled(options["trackers"])
        items = options["trackers"].values()
        classes = [kind for item in items for kind in classes_in(item)]
    else:
        classes = _classes_of_runs(files)
    with open_pool(scheduler, workers, own_modules(classes)) as pool:
        summaries = pool.map(partial(_replay_one, options, classes), files)
        return dict(zip(names, summaries, strict=True))


@dataclass(frozen=True)
class _Request:
    """How to track, whatever the samples come from."""

    trackers: TrackerChoice
    mu: ArrayLike | None
    follow_drift: bool
    smooth: bool
    on_events: OnEvents | None
    has_initial: bool
    stride: int | str | None

    def with_rates(self, calibration: Calibration) -> Calibration:
        if self.mu is None:
            return calibration
        rates = {"mu": tuple(one_or_each("mu", self.mu, 3).tolist()), "mu_error": (0.0,) * 3}
        return calibration.model_copy(update={**rates, "rate_up": None, "rate_down": None})

    def prepare(
        self, calibration: Calibration, initial: int | str
    ) -> tuple[dict[str, Tracker], Calibration, Smoother | None]:
        calibration = self.with_rates(calibration)
        chosen = choose_trackers(self.trackers, calibration, initial)
        smoother = None
        chosen = strided(chosen, self.stride, self.trackers)
        if self.has_initial:
            chosen = {name: started_in(tracker, initial) for name, tracker in chosen.items()}
        if self.follow_drift:
            chosen = following_drift(chosen, calibration)
        if self.smooth:
            smoother = Smoother(
                dt=calibration.dt,
                tau=calibration.tau,
                mu=calibration.mu,
                initial=initial,
                correlation=calibration.correlation,
            )
        return chosen, calibration, smoother


def _replay_run(
    run: Run, request: _Request, given: Calibration | None, initial: int | str | None, refit: bool
) -> Replay:
    start = run.settings["initial"] if initial is None else initial
    origin = "given" if given else "run"
    if refit:
        origin = "fitted"
    calibration = _refitted(run, start) if refit else given or run.calibration
    checks: list[Check] = []
    if request.trackers is None:
        as_run, checks = _trackers_of(run)
        if origin != "run" or request.mu is not None:
            rated = request.with_rates(calibration)
            as_run = {name: t.recalibrated(rated, start) for name, t in as_run.items()}
        request = replace(request, trackers=as_run)
    chosen, used, smoother = request.prepare(calibration, start)
    if run.shot_samples and smoother:
        raise ValueError("smoothing is for a stream, but this run is made of shots")
    # The first release summed r, whose rounding decided a box whose codes add up to exactly 0.
    cuts = cuts_for(chosen, used) if run.format_version > 1 else []
    blocks = map(normaliser_for(used, run.front_end, run.shot_samples, cuts).feed, run.blocks())
    likeness = Resemblance(used)
    if origin == "given":
        blocks = map(partial(_watched, likeness), blocks)
    result, digests = track_stream(
        blocks, chosen, used, smoother, request.on_events, run.shot_samples
    )
    if run.shot_samples:
        shots = ShotLayout(run.shot_samples, as_encoding(start))
        result = replace(result, shot_layout=shots, readouts=run.readouts)
    checks += [*result.checks, *likeness.checks(levels_may_drift=request.follow_drift)]
    same = [n for n, t in chosen.items() if n in run.trackers and run.trackers[n].describes(t)]
    if same and origin == "run":
        checks.insert(0, _same_as_online(run, {name: digests[name] for name in same}))
    return replace(result, samples=run.samples, origin=origin, checks=checks, source=run.path.name)


def _trackers_of(run: Run) -> tuple[dict[str, Tracker], list[Check]]:
    """Those that can be built here, and a failed check for each of the rest."""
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


def _replay_record(
    record: Record,
    request: _Request,
    given: Calibration | None,
    tau: ArrayLike | None,
    initial: int | str,
) -> Replay:
    if record.is_shots and request.smooth:
        raise ValueError("smoothing is for a stream, but this record holds shots")
    found, origin = _calibration_for(record, given, tau, request.mu, initial)
    chosen, used, smoother = request.prepare(found, initial)
    likeness = Resemblance(used)
    blocks = map(partial(_watched, likeness), _numbered(record, used))
    if record.is_shots:
        result = track_shots(blocks, chosen, used)
    else:
        result = track_stream(blocks, chosen, used, smoother, request.on_events)[0]
    checks = [*result.checks, *likeness.checks(levels_may_drift=request.follow_drift)]
    assumed = record.dt_assumed
    if record.dt is None:
        assumed = "the file gives none, so it was taken from the calibration"
    if assumed:
        detail = f"dt = {format_quantity(used.dt, 's')} is assumed: {assumed}"
        checks.append(Check("dt", False, detail, required=False))
    return replace(result, origin=origin, layout=record.layout, checks=checks)


def _watched(likeness: Resemblance, block: Normalised) -> Normalised:
    likeness.feed(block.r)
    return block


def _classes_of_runs(files: list[Path]) -> list[type[Tracker]]:
    classes = []
    for file in files:
        with contextlib.suppress(ValueError, OSError):  # its own replay will say what is wrong
            if is_run_file(file):
                for tracker in _trackers_of(load_run(file))[0].values():
                    classes += classes_in(tracker)
    return list(dict.fromkeys(classes))


def _replay_one(options: dict[str, Any], classes: list[type[Tracker]], path: Path) -> Summary:
    """`classes` only travels along, so that a cluster's workers come to know them."""
    try:
        result = replay(path, on_events=lambda name, events: None, **options)
        return replace(result.summary(), title=path.name, panels=())
    except (ValueError, OSError) as error:
        return Summary(path.name, checks=[Check("readable", False, str(error))])


def _calibration_for(
    record: Record,
    calibration: Calibration | None,
    tau: ArrayLike | None,
    mu: ArrayLike | None,
    initial: int | str,
) -> tuple[Calibration, str]:
    if calibration is not None:
        require_dt(calibration, record.dt or calibration.dt)
        return calibration, "given"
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
    channels = [
        ChannelCalibration(angle=0, shift=0, scale=1, tau=t) for t in one_or_each("tau", tau, 2)
    ]
    return calibration_from_steps(
        [], dt=record.dt, channels=channels, mu=one_or_each("mu", mu, 3)
    ), "normalised"


def _refitted(run: Run, initial: int | str) -> Calibration:
    """From the run's start, up to its first gap."""
    front_end = run.front_end
    block = next(run.blocks(FIT_SAMPLES * front_end.decimation), None)
    if block is None or block.start:
        raise FitError(f"{run.path} has no samples at its start to calibrate from")
    codes = block.codes
    if run.shot_samples:
        codes = codes.reshape(-1, run.shot_samples * front_end.decimation, *codes.shape[1:])
    raw = front_end.baseband(codes)
    fitted = fit_record(raw if front_end.is_complex else raw.real, dt=run.dt, initial=initial)
    kept = {key: getattr(run.calibration, key) for key in ("kappa", "chi", "ringing")}
    return fitted.model_copy(update={**kept, "settings": run.settings["readout"]})


def _numbered(record: Record, calibration: Calibration) -> Iterable[Normalised]:
    first = 0
    cleaner = Cleaner(calibration)
    for block in record.blocks():
        r = calibration.apply(block, remove_spurs=record.is_shots)
        if not record.is_shots:
            cleaner.clean(first, r)
        yield Normalised(first, Samples(r))
        first += len(block)


def _same_as_online(run: Run, digests: Mapping[str, bytes]) -> Check:
    differing = []
    for name, replayed in digests.items():
        online = hashlib.sha256()
        for start in range(0, run.samples, _COMPARED_SAMPLES):
            online.update(run.events(name, start, start + _COMPARED_SAMPLES).tobytes())
        if online.digest() != replayed:
            differing.append(name)
    detail = f"{', '.join(differing)} differed" if differing else "the events are those of the run"
    return Check("same_as_online", not differing, detail)
