"""Running trackers over saved, normalised samples, and the result of that."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from qcodes_parity._validation import Floats
from qcodes_parity.calibration import Calibration
from qcodes_parity.encoding import Encoding
from qcodes_parity.experiments.pipeline import (
    Pipeline,
)
from qcodes_parity.results import Cell, Check, Panel, Result, Summary
from qcodes_parity.storage.run_layout import EXCERPT_SAMPLES
from qcodes_parity.timeline import alarm_check, timeline_panels
from qcodes_parity.trackers import Smoother, Tracker
from qcodes_parity.trackers.base import EVENT_DTYPE, Events, Masks
from qcodes_parity.trackers.levels import ALARM_DTYPE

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
        if not self.samples:
            checks.append(Check("has_samples", False, "there was no sample to track"))
        if self.origin == "fitted":
            detail = "none was given, so one was fitted from the record, trusting its initial state"
            checks.append(Check("calibration", False, detail, required=False))
            checks += [check for check in self.calibration.checks if not check.passed]
        return Summary("Replay", values, checks, self.panels, table)


def track_shots(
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


def track_stream(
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
