"""Running trackers over saved, normalised samples."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from qcodes_parity._analysis.flip_report import FlipSource
from qcodes_parity._analysis.flips import FLIP_DTYPE, FlipFinder, Flips, hold_samples
from qcodes_parity._analysis.timeline import alarm_check, timeline_panels
from qcodes_parity._figures.panels import Panel
from qcodes_parity._signal.level_watch import ALARM_DTYPE
from qcodes_parity._signal.normalising import Normalised
from qcodes_parity._signal.samples import Samples
from qcodes_parity._util.units import format_quantity
from qcodes_parity.calibration import Calibration
from qcodes_parity.encoding import Encoding
from qcodes_parity.experiments.offline.result import Replay
from qcodes_parity.experiments.pipeline import TrackedBlock, pipeline_for
from qcodes_parity.results import Check
from qcodes_parity.storage.run_layout import EXCERPT_SAMPLES
from qcodes_parity.trackers import Smoother, Tracker, final_estimates
from qcodes_parity.trackers.events import EVENT_DTYPE, Events, Masks

OnEvents = Callable[[str, Events], None]


def track_shots(
    blocks: Iterable[Normalised], trackers: Mapping[str, Tracker], calibration: Calibration
) -> Replay:
    finals: dict[str, list[Masks]] = {name: [] for name in trackers}
    samples = length = 0
    for r in (block.r for block in blocks):
        samples = samples + r.size // 2
        length = r.shape[1]
        for name, tracker in trackers.items():
            finals[name].append(final_estimates(tracker, r))
    checks = []
    for name, tracker in trackers.items():
        if round(tracker.decision_period / tracker.dt) > length:
            box, shot = (
                format_quantity(t, "s") for t in (tracker.decision_period, length * tracker.dt)
            )
            detail = (
                f"it decides once in {box}, and so never within shots of {shot}; shorten its box"
            )
            checks.append(Check(f"box {name}", False, detail))
    encodings = {name: np.concatenate(parts) for name, parts in finals.items()}
    return Replay(samples, calibration, shot_encodings=encodings, checks=checks)


def track_stream(
    blocks: Iterable[Normalised],
    trackers: Mapping[str, Tracker],
    calibration: Calibration,
    smoother: Smoother | None,
    on_events: OnEvents | None,
    shot_samples: int | None = None,
) -> tuple[Replay, dict[str, bytes]]:
    """With `shot_samples`, the stream is a run's shots, end to end."""
    pipeline = pipeline_for(trackers, calibration, shot_samples)
    alarms = np.empty(0, ALARM_DTYPE)
    estimates: dict[str, list[Masks]] = {}
    finals = {name: tracker.initial for name, tracker in trackers.items()}
    finals |= {"smoothed": next(iter(finals.values()))} if smoother else {}
    counts, digests = dict.fromkeys(finals, 0), {name: hashlib.sha256() for name in finals}
    kept = {name: [np.empty(0, EVENT_DTYPE)] for name in finals if not on_events}
    flips = {name: [np.empty(0, FLIP_DTYPE)] for name in finals}
    smoothed = FlipFinder(hold_samples(None, calibration), next(iter(finals.values())))
    gaps = []
    shown = None
    end = 0

    def take(name: str, events: Events) -> None:
        if not len(events):
            return
        counts[name] += len(events)
        finals[name] = Encoding(events["encoding"][-1])
        digests[name].update(events.tobytes())
        if name not in trackers:  # the smoother's events come late, so only they tell the time
            flips[name].append(smoothed.feed(events, int(events["sample"][-1])))
        if on_events:
            on_events(name, events)
        else:
            kept[name].append(events)

    for tracked in pipeline.feed_all(blocks):
        first = tracked.first
        if first > end:
            gaps.append((end, first))
        if smoother:
            take("smoothed", smoother.skip(first - end))
            take("smoothed", smoother.update(tracked.r))
        end = tracked.end
        alarms = np.concatenate([alarms, tracked.alarms])
        for name, events in tracked.events.items():
            take(name, events)
            if len(tracked.flips[name]):
                flips[name].append(tracked.flips[name])
        for name, masks in tracked.estimates.items():
            estimates.setdefault(name, []).append(masks)
        if shown is None and end > first:
            excerpt = tracked.samples.between(0, EXCERPT_SAMPLES).copy()
            shown = replace(tracked, samples=Samples(excerpt))
    if smoother:
        take("smoothed", smoother.finish())
        flips["smoothed"].append(smoothed.feed(np.empty(0, EVENT_DTYPE), pipeline.samples))
    lasting = {
        name: _with_source(name, trackers.get(name), np.concatenate(parts), calibration)
        for name, parts in flips.items()
    }
    result = Replay(
        pipeline.samples,
        calibration,
        events={name: np.concatenate(parts) for name, parts in kept.items()},
        counts=counts,
        final_encodings=finals,
        shot_encodings={name: np.concatenate(parts) for name, parts in estimates.items()},
        checks=[alarm_check(alarms, calibration.dt)] if len(alarms) else [],
        panels=_start_panels(shown, calibration, pipeline.samples) if shown else [],
        lasting=lasting,
        gaps=np.array(gaps, np.int64).reshape(-1, 2),
    )
    return result, {name: digest.digest() for name, digest in digests.items()}


def _with_source(
    name: str, tracker: Tracker | None, flips: Flips, calibration: Calibration
) -> tuple[FlipSource, Flips]:
    """The smoother is no tracker."""
    kind = name
    hold = hold_samples(tracker, calibration)
    if tracker is not None:
        kind = tracker.settings["tracker"] if tracker.name == "drift" else tracker.name
    return FlipSource(
        name, kind, hold, len(flips), tracker.decision_period if tracker else None
    ), flips


def _start_panels(block: TrackedBlock, calibration: Calibration, whole: int) -> list[Panel]:
    dt = calibration.dt
    tau = calibration.tau.max()
    return timeline_panels(block.r, dt, tau, block.events, block.before, None, block.first, whole)
