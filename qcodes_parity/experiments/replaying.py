"""Tracking saved samples again."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qcodes_parity._validation import Floats
from qcodes_parity.calibration import Calibration
from qcodes_parity.encoding import Encoding
from qcodes_parity.experiments.pipeline import (
    Pipeline,
    TrackerChoice,
    choose_trackers,
    normaliser_for,
)
from qcodes_parity.results import Cell, Check, Panel, Quantity, Result, Summary
from qcodes_parity.storage import Run
from qcodes_parity.storage.run_writer import EXCERPT_SAMPLES
from qcodes_parity.timeline import timeline_panels
from qcodes_parity.trackers import Tracker
from qcodes_parity.trackers.base import EVENT_DTYPE, Events

_COMPARED_SAMPLES = 1 << 27


@dataclass(frozen=True, repr=False, eq=False)
class Replay(Result):
    """What trackers found in saved samples.

    Attributes:
        events: Each tracker's events; empty if they were not to be kept.
        counts: How many events each tracker had.
        final_encodings: Each tracker's last estimate.
        calibration: The one that was used, or fitted.
    """

    samples: int
    calibration: Calibration
    events: Mapping[str, Events]
    counts: Mapping[str, int]
    final_encodings: Mapping[str, Encoding]
    checks: Sequence[Check]
    panels: Sequence[Panel]

    def summary(self) -> Summary:
        table: dict[str, dict[str, Cell]] = {
            name: {"final_encoding": self.final_encodings[name].name, "events": count}
            for name, count in self.counts.items()
        }
        values = {"samples": self.samples, **calibration_values(self.calibration)}
        return Summary("Replay", values, self.checks, self.panels, table)


def replay_run(
    run: Run,
    trackers: TrackerChoice = None,
    *,
    calibration: Calibration | None = None,
    keep_events: bool = True,
) -> Replay:
    """Track a run's raw codes again; by default exactly as was done online, which is checked."""
    as_run = {name: record.build() for name, record in run.trackers.items()}
    used = calibration or run.calibration
    if trackers is None and calibration is None:
        chosen = as_run
    else:
        kinds = {name: tracker.name for name, tracker in as_run.items()}
        initial = next(iter(as_run.values())).initial
        chosen = choose_trackers(kinds if trackers is None else trackers, used, initial)
    comparable = {
        name: hashlib.sha256()
        for name, tracker in chosen.items()
        if calibration is None and name in as_run and tracker.settings == as_run[name].settings
    }

    def digest(name: str, events: Events) -> None:
        if name in comparable:
            comparable[name].update(events.tobytes())

    normaliser = normaliser_for(used, run.front_end)
    result = track_stream(map(normaliser.feed, run.blocks()), chosen, used, keep_events, digest)
    differing = [name for name, h in comparable.items() if h.digest() != _online_digest(run, name)]
    detail = f"{', '.join(differing)} differed" if differing else "the events are those of the run"
    checks = [Check("same_as_online", not differing, detail)] * bool(comparable)
    return replace(result, checks=[*result.checks, *checks], samples=run.samples)


def track_stream(
    blocks: Iterable[tuple[int, Floats]],
    trackers: Mapping[str, Tracker],
    calibration: Calibration,
    keep_events: bool,
    on_events: Callable[[str, Events], None] | None = None,
) -> Replay:
    pipeline = Pipeline(trackers)
    panels: list[Panel] = []
    kept = {name: [np.empty(0, EVENT_DTYPE)] for name in trackers if keep_events}
    for first, r in blocks:
        tracked = pipeline.feed(first, r)
        if not panels and len(r):
            shown, tau = tracked.r[:EXCERPT_SAMPLES], calibration.tau.max()
            panels = timeline_panels(shown, calibration.dt, tau, tracked.events, tracked.before)
        for name, events in tracked.events.items():
            if keep_events:
                kept[name].append(events)
            if on_events:
                on_events(name, events)
    return Replay(
        pipeline.samples,
        calibration,
        {name: np.concatenate(parts) for name, parts in kept.items()},
        pipeline.counts,
        {name: tracker.encoding for name, tracker in pipeline.trackers.items()},
        [],
        panels,
    )


def calibration_values(calibration: Calibration) -> dict[str, Cell]:
    values = calibration.summary().values
    return {"dt": Quantity(calibration.dt, unit="s")} | {
        key: values[key] for key in ("tau12", "tau23", "mu1", "mu2", "mu3")
    }


def _online_digest(run: Run, name: str) -> bytes:
    digest = hashlib.sha256()
    for start in range(0, run.samples, _COMPARED_SAMPLES):
        digest.update(run.events(name, start, start + _COMPARED_SAMPLES).tobytes())
    return digest.digest()
