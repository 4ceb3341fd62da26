"""Running trackers over saved, normalised samples."""

import hashlib
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from qcodes_parity.calibration import Calibration
from qcodes_parity.calibration.normalising import Normalised
from qcodes_parity.encoding import Encoding
from qcodes_parity.experiments.offline.result import Replay
from qcodes_parity.experiments.pipeline import Pipeline
from qcodes_parity.results import Panel
from qcodes_parity.storage.run_layout import EXCERPT_SAMPLES
from qcodes_parity.timeline import alarm_check, timeline_panels
from qcodes_parity.trackers import Smoother, Tracker
from qcodes_parity.trackers.events import EVENT_DTYPE, Events, Masks
from qcodes_parity.trackers.levels import ALARM_DTYPE

OnEvents = Callable[[str, Events], None]


def track_shots(
    blocks: Iterable[Normalised], trackers: Mapping[str, Tracker], calibration: Calibration
) -> Replay:
    finals: dict[str, list[Masks]] = {name: [] for name in trackers}
    samples = 0
    for _, r, _ in blocks:
        samples += r.size // 2
        for name, tracker in trackers.items():
            finals[name].append(tracker.track_shots(r))
    return Replay(
        samples, calibration, shot_encodings={n: np.concatenate(p) for n, p in finals.items()}
    )


def track_stream(
    blocks: Iterable[Normalised],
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
        if not len(events):
            return
        counts[name] += len(events)
        finals[name] = Encoding(events["encoding"][-1])
        digests[name].update(events.tobytes())
        if on_events:
            on_events(name, events)
        else:
            kept[name].append(events)

    for first, r, raised in blocks:
        if smoother:
            take("smoothed", smoother.skip(first - pipeline.samples))
            take("smoothed", smoother.update(r))
        tracked = pipeline.feed(first, r, raised)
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
        checks=[alarm_check(alarms, calibration.dt)] if len(alarms) else [],
        panels=panels,
    )
    return result, {name: digest.digest() for name, digest in digests.items()}
