"""Reading a run file, no more of it than is asked for."""

import bisect
import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._files import PathLike
from qcodes_parity._validation import unknown
from qcodes_parity.calibration import Calibration
from qcodes_parity.demodulation import Block, CodeFormat, FrontEnd
from qcodes_parity.encoding import Encoding
from qcodes_parity.results import Cell, Check, Curve, Panel, Quantity, Result, Summary
from qcodes_parity.storage._hdf5 import RUN_FORMAT, open_hdf5, text
from qcodes_parity.timeline import alarm_check, timeline_panels
from qcodes_parity.trackers import Tracker, make_tracker
from qcodes_parity.trackers.base import Events

_RATE_BINS = 60


@dataclass(frozen=True)
class TrackerRecord:
    """One tracker of a run: its kind, its constructor's arguments, and how it ended."""

    kind: str
    settings: dict[str, Any]
    events: int
    final_encoding: Encoding

    def build(self) -> Tracker:
        """The same tracker, at its start."""
        return make_tracker(self.kind, **self.settings)


class Run(Result):
    """A run file. Each read opens and closes it, so it can be moved or deleted at any time.

    Attributes:
        status: "complete", "interrupted" or "failed".
        cause: Why it is not complete.
        samples: How many samples of `dt` it spans, lost ones included.
        trackers: A `TrackerRecord` for each name.
        settings: Flux, pumps, digitizer and options of the run.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).absolute()
        with open_hdf5(self.path, RUN_FORMAT) as file:
            self.status, self.cause, self.created, self.note = (
                text(file.attrs[key]) for key in ("status", "cause", "created", "note")
            )
            self.format_version = int(file.attrs["format_version"])
            self.samples, self.dt = int(file.attrs["samples"]), float(file.attrs["dt"])
            self.settings: dict[str, Any] = json.loads(file["settings"][()])
            self.has_raw = "raw" in file
            self.trackers: dict[str, TrackerRecord] = {}
            for name in self.settings["trackers"]:
                events = file["events"][name]
                settings, count = (
                    json.loads(events.attrs["settings"]),
                    _before(events, self.samples),
                )
                final = events[count - 1]["encoding"] if count else Encoding[settings["initial"]]
                kind = text(events.attrs["tracker"])
                self.trackers[name] = TrackerRecord(kind, settings, count, Encoding(int(final)))

    @cached_property
    def calibration(self) -> Calibration:
        """The calibration that the run used."""
        return Calibration.from_json(text(self._read("calibration")), str(self.path))

    @cached_property
    def snapshot(self) -> dict[str, Any]:
        """The QCoDeS snapshot, taken as the run began."""
        return dict(json.loads(self._read("snapshot")))

    @cached_property
    def gaps(self) -> NDArray[np.void]:
        """`start` and `length` of each stretch that was lost, in the digitizer's samples."""
        return self._read("gaps")

    @cached_property
    def alarms(self) -> NDArray[np.void]:
        """`sample`, `channel`, `kind` and `value` wherever the signal left its calibration."""
        return self._read("alarms")

    @property
    def front_end(self) -> FrontEnd:
        """How the raw codes become baseband samples."""
        fields = self.settings["front_end"]
        return FrontEnd(**{**fields, "codes": CodeFormat(**fields["codes"])})

    def events(self, tracker: str, start: int = 0, stop: int | None = None) -> Events:
        """One tracker's events, from sample `start` to before sample `stop`."""
        if tracker not in self.trackers:
            raise ValueError(unknown("tracker", tracker, self.trackers))
        stop = self.samples if stop is None else min(stop, self.samples)
        with open_hdf5(self.path) as file:
            events = file["events"][tracker]
            return events[_before(events, start) : _before(events, stop)]

    def blocks(self, size: int = 1 << 18) -> Iterator[Block]:
        """The raw codes in order; a block's `start` leaps over any gap."""
        if not self.has_raw:
            raise ValueError(f"{self.path} holds no raw codes; track with save_raw (--raw)")
        end = self.samples * self.front_end.decimation
        with open_hdf5(self.path) as file:
            raw, start, row = file["raw"], 0, 0
            for gap_start, gap_length in [*self.gaps.tolist(), (end, 0)]:
                while (count := min(size, min(gap_start, end) - start, len(raw) - row)) > 0:
                    yield Block(start, raw[row : row + count])
                    start, row = start + count, row + count
                start += gap_length

    def summary(self) -> Summary:
        duration, lost = self.samples * self.dt, int(self.gaps["length"].sum())
        values: dict[str, Cell] = {
            "status": self.status,
            "cause": self.cause or None,
            "samples": self.samples,
            "dt": Quantity(self.dt, unit="s"),
            "duration": Quantity(duration, unit="s"),
            "gaps": len(self.gaps),
            "lost_samples": lost,
            "alarms": len(self.alarms),
            "raw": self.has_raw,
            "created": self.created,
            "note": self.note or None,
            "format_version": self.format_version,
        }
        checks = [
            Check("complete", self.status == "complete", self.cause or "the run ended as planned"),
            Check("no_gaps", not lost, f"{lost} samples were lost", required=False),
            alarm_check(self.alarms, self.dt),
        ]
        table: dict[str, dict[str, Cell]] = {
            name: {
                "final_encoding": record.final_encoding.name,
                "events": record.events,
                "event_rate": Quantity(record.events / duration, unit="/s") if duration else None,
            }
            for name, record in self.trackers.items()
        }
        panels = [*self.timeline(), self.event_rates()] if self.samples else []
        return Summary(f"Run {self.path.name}", values, checks, panels, table)

    def timeline(self, truth: Events | None = None) -> list[Panel]:
        """Plots of the run's beginning: both signals and each estimate, beside `truth` if given."""
        r = self._read("excerpt")
        events = {name: self.events(name, stop=len(r)) for name in self.trackers}
        initial = {name: Encoding[t.settings["initial"]] for name, t in self.trackers.items()}
        return timeline_panels(r, self.dt, self.calibration.tau.max(), events, initial, truth)

    def event_rates(self) -> Panel:
        """A plot of each tracker's event rate over the whole run."""
        edges = np.unique(np.linspace(0, self.samples, _RATE_BINS + 1).astype(np.int64))
        times, curves = (edges[1:] + edges[:-1]) / 2 * self.dt * 1e3, []
        with open_hdf5(self.path) as file:
            for name in self.trackers:
                events = file["events"][name]
                counts = np.diff([_before(events, edge) for edge in edges])
                curves.append(Curve(name, times, counts / np.diff(edges) / self.dt / 1e3))
        return Panel(
            "Event rate over the whole run", "time (ms)", "events per ms", curves, wide=True
        )

    def _read(self, name: str) -> Any:
        with open_hdf5(self.path) as file:
            return file[name][()]


def load_run(path: PathLike) -> Run:
    """Open a run file, whether it was completed or not."""
    return Run(path)


def _before(events: Any, sample: int) -> int:
    """How many of a dataset's events come before `sample`, found without reading them all."""
    return bisect.bisect_left(range(len(events)), sample, key=lambda row: events[row]["sample"])
