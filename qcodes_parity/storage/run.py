"""Reading a run file, no more of it than is asked for."""

import bisect
import json
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from qcodes_parity._files import PathLike
from qcodes_parity._validation import unknown
from qcodes_parity.calibration import Calibration
from qcodes_parity.demodulation import Block, CodeFormat, FrontEnd
from qcodes_parity.encoding import Encoding
from qcodes_parity.errors import FileFormatError
from qcodes_parity.results import Cell, Check, Curve, Panel, Quantity, Result, Summary
from qcodes_parity.storage._hdf5 import RUN_FORMAT, read_live, text
from qcodes_parity.storage.run_layout import CHANGE_DTYPE, UNFINISHED
from qcodes_parity.storage.saved_tracker import SavedTracker
from qcodes_parity.timeline import alarm_check, timeline_panels
from qcodes_parity.trackers.events import Events

_RATE_BINS = 60
_READINGS = 10


class Run(Result):
    """A run file. Each read opens and closes it, so it can be moved or deleted at any time.

    Of a run that is still going, it shows what had been saved when it was loaded. Once another file
    has taken its name, reading raises `FileFormatError`.

    Attributes:
        status: "complete", "interrupted" or "failed".
        cause: Why it is not complete.
        samples: How many samples of `dt` it spans, lost ones included.
        trackers: A `SavedTracker` for each name.
        settings: Flux, pumps, digitizer and options of the run.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).absolute()
        read_live(self.path, self._read_header, RUN_FORMAT)
        self.trackers = {name: self._saved_tracker(name) for name in self.settings["trackers"]}

    def _read_header(self, file: h5py.File) -> None:
        self._identity = _identity(file)
        self.status, self.cause, self.created, self.note = (
            text(file.attrs[key]) for key in ("status", "cause", "created", "note")
        )
        self.format_version = int(file.attrs["format_version"])
        self.samples, self.dt = int(file.attrs["samples"]), float(file.attrs["dt"])
        self.settings: dict[str, Any] = json.loads(file["settings"][()])
        self.has_raw = "raw" in file
        events = [f"events/{name}" for name in self.settings["trackers"]]
        tables = ["gaps", "alarms", "excerpt", *events]
        tables += [name for name in ("changes", "raw") if name in file]
        self._rows = {name: len(file[name]) for name in tables}
        if self.format_version == 1 and self.cause == UNFINISHED:
            # Its writer could be killed after a table got its first shape, but not its first rows.
            self._rows |= {name: 0 for name in tables if not file[name].id.get_storage_size()}

    def _saved_tracker(self, name: str) -> SavedTracker:
        def about(file: h5py.File) -> list[str]:
            attrs = file["events"][name].attrs
            class_name = attrs.get("tracker_class", attrs["tracker"])  # version 1 has only the name
            return [text(attrs["tracker"]), text(attrs["settings"]), text(class_name)]

        kind, settings, class_name = self._read(about)
        (count,) = self._events_before(name, [self.samples])
        final = Encoding[json.loads(settings)["initial"]]
        if count:
            final = Encoding(int(self._table(f"events/{name}", count - 1, count)["encoding"][0]))
        return SavedTracker(kind, json.loads(settings), count, final, class_name)

    @cached_property
    def calibration(self) -> Calibration:
        """The calibration that the run used."""
        return Calibration.from_json(self._text("calibration"), str(self.path))

    @cached_property
    def snapshot(self) -> dict[str, Any]:
        """The QCoDeS snapshot, taken as the run began."""
        return dict(json.loads(self._text("snapshot")))

    @cached_property
    def gaps(self) -> NDArray[np.void]:
        """`start` and `length` of each stretch that was lost, in the digitizer's samples."""
        return self._table("gaps")

    @cached_property
    def alarms(self) -> NDArray[np.void]:
        """`sample`, `channel`, `kind` and `value` wherever the signal left its calibration."""
        return self._table("alarms")

    @cached_property
    def changes(self) -> NDArray[np.void]:
        """Each bias or pump setting that was changed during the run.

        The fields are `time` (seconds from the start, by the computer's clock), `sample`,
        `setting`, `before` and `after`. With `found_at_end`, it was made at some earlier time.
        """
        return self._table("changes") if "changes" in self._rows else np.empty(0, CHANGE_DTYPE)

    @property
    def front_end(self) -> FrontEnd:
        """How the raw codes become baseband samples."""
        fields = self.settings["front_end"]
        return FrontEnd(**{**fields, "codes": CodeFormat(**fields["codes"])})

    def events(self, tracker: str, start: int = 0, stop: int | None = None) -> Events:
        """One tracker's events, from sample `start` to before sample `stop`.

        Returns:
            A structured array of `sample`, in steps of `dt` from the start, and the new `encoding`.

        Raises:
            ValueError: If the run has no such tracker.
        """
        if tracker not in self.trackers:
            raise ValueError(unknown("tracker", tracker, self.trackers))
        stop = self.samples if stop is None else min(stop, self.samples)
        return self._table(f"events/{tracker}", *self._events_before(tracker, [start, stop]))

    def blocks(self, size: int = 1 << 18) -> Iterator[Block]:
        """The raw codes in order; a block's `start` leaps over any gap.

        Yields:
            Blocks of up to `size` samples, whose codes are `(n, 2, quadratures)` integers.

        Raises:
            ValueError: If the raw codes were not saved.
        """
        if not self.has_raw:
            raise ValueError(f"{self.path} holds no raw codes; track with save_raw (--raw)")
        end = self.samples * self.front_end.decimation
        start = row = 0
        for gap_start, gap_length in [*self.gaps.tolist(), (end, 0)]:
            while (count := min(size, min(gap_start, end) - start, self._rows["raw"] - row)) > 0:
                yield Block(start, self._table("raw", row, row + count))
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
        if "changes" in self._rows:
            checks.append(_changes_check(self.changes))
        if self.samples * self.front_end.decimation <= lost:
            checks.append(Check("has_samples", False, "no sample was tracked"))
        table: dict[str, dict[str, Cell]] = {
            name: {
                "final_encoding": record.final_encoding.name,
                "events": record.events,
                "event_rate": Quantity(record.events / duration, unit="/s") if duration else None,
            }
            for name, record in self.trackers.items()
        }
        for name, record in self.trackers.items():
            if ":" in record.class_name:
                table[name]["class"] = record.class_name
        panels = [*self.timeline(), self.event_rates()] if self.samples else []
        return Summary(f"Run {self.path.name}", values, checks, panels, table)

    def timeline(self, truth: Events | None = None) -> list[Panel]:
        """Plots of the run's beginning: both signals and each estimate, beside `truth` if given."""
        r = self._table("excerpt")
        events = {name: self.events(name, stop=len(r)) for name in self.trackers}
        initial = {name: Encoding[t.settings["initial"]] for name, t in self.trackers.items()}
        return timeline_panels(r, self.dt, self.calibration.tau.max(), events, initial, truth)

    def event_rates(self) -> Panel:
        """A plot of each tracker's event rate over the whole run."""
        edges = np.unique(np.linspace(0, self.samples, _RATE_BINS + 1).astype(np.int64))
        times, curves = (edges[1:] + edges[:-1]) / 2 * self.dt * 1e3, []
        for name in self.trackers:
            counts = np.diff(self._events_before(name, edges.tolist()))
            curves.append(Curve(name, times, counts / np.diff(edges) / self.dt / 1e3))
        return Panel(
            "Event rate over the whole run", "time (ms)", "events per ms", curves, wide=True
        )

    def _text(self, name: str) -> str:
        return self._read(lambda file: text(file[name][()]))

    def _table(self, name: str, start: int = 0, stop: int | None = None) -> NDArray[Any]:
        rows = slice(start, self._rows[name] if stop is None else stop)
        return self._read(lambda file: file[name][rows])

    def _events_before(self, tracker: str, samples: list[int]) -> list[int]:
        """How many events come before each of `samples`, found without reading them all."""

        def search(file: h5py.File) -> list[int]:
            events, rows = file["events"][tracker], range(self._rows[f"events/{tracker}"])
            return [
                bisect.bisect_left(rows, sample, key=lambda row: events[row]["sample"])
                for sample in samples
            ]

        return self._read(search)

    def _read(self, read: Callable[[h5py.File], Any]) -> Any:
        def read_own(file: h5py.File) -> Any:
            if _identity(file) != self._identity:
                raise FileFormatError(f"{self.path} has been replaced since this run was loaded")
            return read(file)

        content = read_live(self.path, read_own)
        if self.cause != UNFINISHED:
            return content
        # Rows read while their index is being split come back as zeros, but never twice in a row.
        for _ in range(_READINGS):
            earlier, content = content, read_live(self.path, read_own)
            if np.asarray(earlier).tobytes() == np.asarray(content).tobytes():
                return content
        raise FileFormatError(f"{self.path} gives other contents each time that it is read")


def load_run(path: PathLike) -> Run:
    """Open a run file, whether it was completed or not.

    Returns:
        The run. Its events and codes are read only when asked for.

    Raises:
        FileFormatError: If the file is no run, is damaged, or is newer than this release.
    """
    return Run(path)


def _identity(file: h5py.File) -> list[str]:
    return [text(file.attrs.get(key, "")) for key in ("run_id", "created")]


def _changes_check(changes: NDArray[np.void]) -> Check:
    if not len(changes):
        return Check("settings_unchanged", True, "no bias or pump was changed")
    stories = []
    for setting in dict.fromkeys(changes["setting"].tolist()):
        own = changes[changes["setting"] == setting]
        first, last = own[0], own[-1]
        when = "by the end" if first["found_at_end"] else f"from {first['time']:.3f} s"
        stories.append(
            f"{setting.decode()} changed {len(own)} time(s) {when}, starting at "
            f"{first['before']:.10g} and ending at {last['after']:.10g}"
        )
    return Check("settings_unchanged", False, "; ".join(stories))
