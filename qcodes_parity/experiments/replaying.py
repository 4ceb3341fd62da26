"""Tracking saved samples: a run's raw codes, or a record that another tool wrote."""

import hashlib
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._files import PathLike
from qcodes_parity._parallel import open_pool
from qcodes_parity._validation import Floats, one_or_each
from qcodes_parity.calibration import Calibration, ChannelCalibration, fit_record
from qcodes_parity.encoding import Encoding
from qcodes_parity.errors import FitError
from qcodes_parity.experiments.pipeline import (
    Pipeline,
    TrackerChoice,
    choose_trackers,
    following_drift,
    normaliser_for,
)
from qcodes_parity.results import Cell, Check, Panel, Result, Summary
from qcodes_parity.storage import Record, Run, load_run, open_record
from qcodes_parity.storage._hdf5 import RUN_FORMAT, format_of
from qcodes_parity.storage.run_writer import EXCERPT_SAMPLES
from qcodes_parity.timeline import alarm_check, timeline_panels
from qcodes_parity.trackers import Smoother, Tracker
from qcodes_parity.trackers.base import EVENT_DTYPE, Events, Masks
from qcodes_parity.trackers.levels import ALARM_DTYPE

FIT_SAMPLES = 2_000_000
_COMPARED_SAMPLES = 1 << 27
OnEvents = Callable[[str, Events], None]


@dataclass(frozen=True, repr=False, eq=False)
class Replay(Result):
    """What trackers found in saved samples. The mappings are keyed by tracker.

    Attributes:
        calibration: The one that was used; `origin` is "given", "run", "fitted" or "normalised".
        events: Of a stream; empty if `on_events` took them.
        counts: How many events there were in a stream.
        final_encodings: A stream's last estimate.
        shot_encodings: Each shot's last estimate, for a record of shots.
    """

    samples: int
    calibration: Calibration
    origin: str = "given"
    layout: str | None = None
    events: Mapping[str, Events] = field(default_factory=dict)
    counts: Mapping[str, int] = field(default_factory=dict)
    final_encodings: Mapping[str, Encoding] = field(default_factory=dict)
    shot_encodings: Mapping[str, Masks] = field(default_factory=dict)
    checks: Sequence[Check] = ()
    panels: Sequence[Panel] = ()

    def summary(self) -> Summary:
        values: dict[str, Cell] = {"samples": self.samples}
        table: dict[str, dict[str, Cell]] = {
            name: {"final_encoding": self.final_encodings[name].name, "events": count}
            for name, count in self.counts.items()
        }
        for name, finals in self.shot_encodings.items():
            values["shots"] = len(finals)
            table[name] = {e.name: int(np.count_nonzero(finals == e)) for e in Encoding}
        values |= {"read_as": self.layout} if self.layout else {}
        known = self.calibration.summary().values
        values |= {"calibration": self.origin}
        values |= {key: known[key] for key in ("dt", "tau12", "tau23", "mu1", "mu2", "mu3")}
        checks = list(self.checks)
        if self.origin == "fitted":
            detail = "none was given, so one was fitted from the record, trusting its initial state"
            checks.append(Check("calibration", False, detail, required=False))
            checks += [check for check in self.calibration.checks if not check.passed]
        return Summary("Replay", values, checks, self.panels, table)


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
        initial: The encoding at the start of the stream or of each shot.
        refit: Whether to fit a new calibration to a run's own codes.
        follow_drift: Whether the trackers follow slow drift of the levels.
        smooth: Whether to add "smoothed", the flips by forward-backward smoothing.
        on_events: Takes a stream's `(name, events)` as found, so that memory does not grow.
    """
    if (calibration is not None) + (tau is not None) + refit > 1:
        raise ValueError("give only one of a calibration, tau (already normalised) and refit")
    given = {key: value for key, value in reading.items() if value is not None}
    if isinstance(source, str | os.PathLike) and format_of(Path(source)) == RUN_FORMAT:
        source = load_run(source)
    if isinstance(source, Run | Record) and given:
        raise ValueError(f"{', '.join(given)} cannot apply: this source says how it is to be read")
    if isinstance(source, Run):
        if tau is not None:
            raise ValueError("a run holds raw codes, so tau cannot apply; give a calibration")
        start = source.settings["initial"] if initial is None else initial
        used = _refitted(source, start) if refit else calibration or source.calibration
        origin, layout = "fitted" if refit else "given" if calibration else "run", None
        blocks: Iterable[Any] = map(normaliser_for(used, source.front_end).feed, source.blocks())
    else:
        source, start = (
            source if isinstance(source, Record) else open_record(source, **given),
            initial or 0,
        )
        used, origin = _calibration_for(source, calibration, tau, mu, start)
        blocks, layout = _numbered(source, used), source.layout
    if mu is not None:
        rates = {"mu": tuple(one_or_each("mu", mu, 3).tolist()), "mu_error": (0.0,) * 3}
        used = used.model_copy(update={**rates, "rate_up": None, "rate_down": None})
    as_run = {n: t.build() for n, t in source.trackers.items()} if isinstance(source, Run) else {}
    if trackers is None and as_run:
        unchanged = origin == "run" and mu is None and initial is None
        trackers = (
            as_run
            if unchanged
            else {n: t.settings.get("tracker", t.name) for n, t in as_run.items()}
        )
    chosen = choose_trackers(trackers, used, start)
    chosen = following_drift(chosen, used) if follow_drift else chosen
    if isinstance(source, Record) and source.is_shots:
        if smooth:
            raise ValueError("smoothing is for a stream, but this record holds shots")
        return replace(_track_shots(blocks, chosen, used), origin=origin, layout=layout)
    smoother = Smoother(dt=used.dt, tau=used.tau, mu=used.mu, initial=start) if smooth else None
    result, digests = _track_stream(blocks, chosen, used, smoother, on_events)
    if isinstance(source, Run):
        same = [
            n
            for n, t in chosen.items()
            if origin == "run" and n in as_run and t.settings == as_run[n].settings
        ]
        checks = [_same_as_online(source, {name: digests[name] for name in same})] * bool(same)
        result = replace(result, samples=source.samples, checks=[*checks, *result.checks])
    return replace(result, origin=origin, layout=layout)


def replay_many(
    paths: Iterable[PathLike], *, scheduler: Any = None, workers: int | None = None, **options: Any
) -> dict[str, Summary]:
    """`replay` each file, on the local cores or a Dask scheduler whose workers can see the files.

    A file that cannot be read gets a failed check, and does not stop the rest.
    """
    names = [str(path) for path in paths]
    with open_pool(scheduler, workers) as pool:
        summaries = pool.map(
            partial(_replay_one, options), [Path(name).absolute() for name in names]
        )
        return dict(zip(names, summaries, strict=True))


def _replay_one(options: dict[str, Any], path: Path) -> Summary:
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
        calibration.require_dt(record.dt or calibration.dt)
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
    return Calibration.from_steps(
        [], dt=record.dt, channels=channels, mu=one_or_each("mu", mu, 3)
    ), "normalised"


def _refitted(run: Run, initial: int | str) -> Calibration:
    """From the run's start, up to its first gap."""
    front_end = run.front_end
    block = next(run.blocks(FIT_SAMPLES * front_end.decimation), None)
    if block is None or block.start:
        raise FitError(f"{run.path} has no samples at its start to calibrate from")
    raw = front_end.baseband(block.codes)
    fitted = fit_record(raw if front_end.is_complex else raw.real, dt=run.dt, initial=initial)
    kept = {key: getattr(run.calibration, key) for key in ("kappa", "chi", "ringing")}
    return fitted.model_copy(update={**kept, "settings": run.settings["readout"]})


def _numbered(record: Record, calibration: Calibration) -> Iterable[tuple[int, Floats]]:
    first = 0
    for block in record.blocks():
        yield first, calibration.apply(block)
        first += len(block)


def _track_shots(
    blocks: Iterable[tuple[int, Floats]], trackers: Mapping[str, Tracker], calibration: Calibration
) -> Replay:
    finals: dict[str, list[Masks]] = {name: [] for name in trackers}
    samples = 0
    for _, r in blocks:
        samples += r.size // 2
        for name, tracker in trackers.items():
            finals[name].append(tracker.track_shots(r))
    return Replay(
        samples, calibration, shot_encodings={n: np.concatenate(p) for n, p in finals.items()}
    )


def _track_stream(
    blocks: Iterable[tuple[int, Floats]],
    trackers: Mapping[str, Tracker],
    calibration: Calibration,
    smoother: Smoother | None,
    on_events: OnEvents | None,
) -> tuple[Replay, dict[str, bytes]]:
    pipeline, alarms = Pipeline(trackers, calibration), np.empty(0, ALARM_DTYPE)
    finals = {name: tracker.initial for name, tracker in trackers.items()}
    finals |= {"smoothed": next(iter(finals.values()))} if smoother else {}
    counts, digests = dict.fromkeys(finals, 0), {name: hashlib.sha256() for name in finals}
    kept = {name: [np.empty(0, EVENT_DTYPE)] for name in finals if not on_events}
    panels: list[Panel] = []

    def take(name: str, events: Events) -> None:
        if len(events):
            counts[name], finals[name] = (
                counts[name] + len(events),
                Encoding(events["encoding"][-1]),
            )
            digests[name].update(events.tobytes())
            (on_events or (lambda name, events: kept[name].append(events)))(name, events)

    for first, r in blocks:
        if smoother:
            take("smoothed", smoother.skip(first - pipeline.samples))
            take("smoothed", smoother.update(r))
        tracked = pipeline.feed(first, r)
        alarms = np.concatenate([alarms, tracked.alarms])
        for name, events in tracked.events.items():
            take(name, events)
        if not panels and len(r):
            shown, tau = r[:EXCERPT_SAMPLES], calibration.tau.max()
            panels = timeline_panels(
                shown, calibration.dt, tau, tracked.events, tracked.before, first=first
            )
    if smoother:
        take("smoothed", smoother.finish())
    result = Replay(
        pipeline.samples,
        calibration,
        events={name: np.concatenate(parts) for name, parts in kept.items()},
        counts=counts,
        final_encodings=finals,
        checks=[alarm_check(alarms, calibration.dt)] * bool(len(alarms)),
        panels=panels,
    )
    return result, {name: digest.digest() for name, digest in digests.items()}


def _same_as_online(run: Run, digests: Mapping[str, bytes]) -> Check:
    differing = []
    for name, replayed in digests.items():
        online = hashlib.sha256()
        for start in range(0, run.samples, _COMPARED_SAMPLES):
            online.update(run.events(name, start, start + _COMPARED_SAMPLES).tobytes())
        differing += [name] * (online.digest() != replayed)
    detail = f"{', '.join(differing)} differed" if differing else "the events are those of the run"
    return Check("same_as_online", not differing, detail)
