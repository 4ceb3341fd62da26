"""Reading a run file, no more of it than is asked for."""

import bisect
import contextlib
import json
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from qcodes_parity._analysis.flip_report import (
    FlipReport,
    FlipSource,
    ShotLayout,
    bursts_frame,
    flips_frame,
    leading,
    with_tracking,
)
from qcodes_parity._analysis.flips import FLIP_DTYPE, FlipFinder, Flips, hold_samples
from qcodes_parity._analysis.timeline import (
    Time,
    Window,
    alarm_check,
    encoding_panel,
    timeline_panels,
)
from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._model.codes import Block, CodeFormat
from qcodes_parity._model.conditions import setting_cells
from qcodes_parity._signal.demodulation import FrontEnd
from qcodes_parity._util.files import PathLike, as_path
from qcodes_parity._util.validation import unknown
from qcodes_parity.calibration import Calibration
from qcodes_parity.encoding import CHANNELS, Encoding
from qcodes_parity.errors import FileFormatError, MissingTrackerError
from qcodes_parity.results import Cell, Check, Quantity, Result, Summary
from qcodes_parity.storage._hdf5 import RUN_FORMAT, read_live, text
from qcodes_parity.storage.ledger import last_commit, read_rows
from qcodes_parity.storage.run_layout import CHANGE_DTYPE, UNFINISHED
from qcodes_parity.storage.run_shots import against_readouts, shots_frame
from qcodes_parity.storage.run_signal import window_signals
from qcodes_parity.storage.saved_tracker import SavedTracker
from qcodes_parity.trackers.events import Events

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure

_RATE_BINS = 60
_READINGS = 10
_ROWS_AT_ONCE = 1 << 22
_SAMPLES_AT_ONCE = 1 << 27
_MOST_EVENTS_DRAWN = 3000
_FLIPS_TO_PLOT = range(200, 20_000_000)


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
        shot_samples: The length of each shot, if the run is shots end to end; else None.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = as_path(path).absolute()
        read_live(self.path, self._read_header, RUN_FORMAT)
        self._flips_from_events: dict[str, Flips] = {}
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
        flips = {name: file[f"flips/{name}"] for name in file.get("flips", ())}
        self._holds = {name: int(table.attrs["hold"]) for name, table in flips.items()}
        tables = ["gaps", "alarms", "excerpt", *events, *(f"flips/{name}" for name in flips)]
        tables += [name for name in ("changes", "raw", "readouts") if name in file]
        tables += [f"estimates/{name}" for name in file.get("estimates", ())]
        self.shot_samples: int | None = self.settings.get("shot_samples")
        self._rows = {name: len(file[name]) for name in tables}
        self._commit = last_commit(file)
        if self._commit is not None:
            self.samples = min(self.samples, self._commit.samples)
            for name in self._rows.keys() & self._commit.rows.keys():
                self._rows[name] = min(self._rows[name], self._commit.rows[name])
        if self.format_version == 1 and self.cause == UNFINISHED:
            # Its writer could be killed after a table got its first shape, but not its first rows.
            self._rows |= {name: 0 for name in tables if not file[name].id.get_storage_size()}

    def _saved_tracker(self, name: str) -> SavedTracker:
        def about(file: h5py.File) -> list[str]:
            attrs = file["events"][name].attrs
            class_name = attrs.get("tracker_class", attrs["tracker"])  # version 1 has only the name
            return [text(attrs["tracker"]), text(attrs["settings"]), text(class_name)]

        kind, settings, class_name = self._read(about)
        (count,) = self._rows_before(f"events/{name}", [self.samples])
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

    @cached_property
    def readouts(self) -> NDArray[np.uint8]:
        """Each shot's final readout as a mask; empty for a stream, or a sequencer without one."""
        return self._of_shots("readouts") if self.shot_samples else np.empty(0, np.uint8)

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
        table = f"events/{tracker}"
        return self._table(table, *self._rows_before(table, [start, stop]))

    def flips(
        self, tracker: str | None = None, *, start: Time = None, stop: Time = None
    ) -> "pandas.DataFrame":
        """The flips that lasted, as one tracker saw them. Its other events are flicker.

        Args:
            tracker: Its label; by default that of the surest.
            start: In seconds, or as text such as "2 ms"; `stop` likewise.

        Returns:
            A row for each flip: `time` in seconds, at which the tracker took it up for good;
            `qubit`, from 1 to 3; `confidence`, which is NaN for a tracker without probabilities;
            and the `sample` and the new `encoding`.

        Raises:
            ValueError: If the run has no such tracker, or the times do not lie within it.
        """
        return flips_frame(self._all_flips(self._leading(tracker), start, stop), self.dt)

    def shots(self) -> "pandas.DataFrame":
        """How each shot ended, in a run that is made of shots.

        Returns:
            A row for each: the `time` of its start, any final `readout`, and each tracker's last
            estimate, as `estimate: NAME`. Those are made without knowing the logical state.

        Raises:
            ValueError: If the run is one stream.
        """
        if not self.shot_samples:
            raise ValueError(f"{self.path} is one stream, and has no shots")
        estimates = {name: self._of_shots(f"estimates/{name}") for name in self.trackers}
        count = self.samples // self.shot_samples
        return shots_frame(estimates, self.readouts, self.shot_samples * self.dt, count)

    def bursts(self, tracker: str | None = None) -> "pandas.DataFrame":
        """Where flips of several qubits crowd together far beyond chance.

        Returns:
            A row for each: `time` and `duration` in seconds, how many `flips`, and which `qubits`.
        """
        return bursts_frame(self.flip_report(tracker).bursts, self.dt)

    def flip_pieces(self, tracker: str, start: int = 0, stop: int | None = None) -> Iterator[Flips]:
        """The same flips from sample `start` to before `stop`, for a run too long to read at once.

        Yields:
            Structured arrays of `sample`, `qubit`, `encoding` and `confidence`.
        """
        first, last = self._flip_rows(self._leading(tracker), start, stop)
        for row in range(first, last, _ROWS_AT_ONCE):
            rows = row, min(row + _ROWS_AT_ONCE, last)
            if tracker in self._flips_from_events:
                yield self._flips_from_events[tracker][slice(*rows)]
            else:
                yield self._table(f"flips/{tracker}", *rows)

    def flip_report(
        self, tracker: str | None = None, *, start: Time = None, stop: Time = None
    ) -> FlipReport:
        """Rates, dwell times and bursts, for the arguments of `flips`.

        Returns:
            A result that prints and plots them, beside what the calibration expects.
        """
        name = self._leading(tracker)
        window = self._window(start, stop)
        first, last = self._flip_rows(name, window.start, window.stop)
        saved = self.trackers[name]
        decimation = self.front_end.decimation
        source = FlipSource(
            name, saved.kind, self._holds[name], last - first, saved.settings.get("box")
        )
        lost = np.column_stack([self.gaps["start"], self.gaps["start"] + self.gaps["length"]])
        pieces = self.flip_pieces(name, window.start, window.stop)
        initial = Encoding[self.settings["initial"]]
        shots = ShotLayout(self.shot_samples, initial) if self.shot_samples else None
        return FlipReport(source, pieces, window, self.calibration, lost // decimation, shots)

    def blocks(
        self, size: int = 1 << 18, *, start: int = 0, stop: int | None = None
    ) -> Iterator[Block]:
        """The raw codes in order; a block's `start` leaps over any gap.

        `start` and `stop` choose a part, and count samples of `dt`. Of a run in shots, only whole
        ones are given, at least one in each block.

        Yields:
            Blocks of up to `size` samples, whose codes are `(n, 2, quadratures)` integers.

        Raises:
            ValueError: If the raw codes were not saved.
        """
        if not self.has_raw:
            raise ValueError(f"{self.path} holds no raw codes; track with save_raw (--raw)")
        decimation = self.front_end.decimation
        if length := self.shot_samples:
            size = max(size // (length * decimation), 1) * length * decimation
            start = start // length * length
            stop = stop and -(-stop // length) * length
        end = decimation * (self.samples if stop is None else min(stop, self.samples))
        sample = start * decimation
        lost = 0
        for gap_start, gap_length in [*self.gaps.tolist(), (end, 0)]:
            until = min(gap_start, end, self._rows["raw"] + lost)
            while (count := min(size, until - sample)) > 0:
                yield Block(sample, self._table("raw", sample - lost, sample - lost + count))
                sample += count
            sample = max(sample, gap_start + gap_length)
            lost = lost + gap_length

    def plot(self, *, start: Time = None, stop: Time = None) -> "Figure":
        """Draw the signals and estimates in a window; with none, the start and the flips' figures.

        The signals are there if the raw codes were saved, or else for the first 20,000 samples. Of
        a long window, evenly spread glimpses are read.

        Args:
            start: In seconds, or as text such as "2 ms"; `stop` likewise.

        Returns:
            A matplotlib figure.

        Raises:
            ValueError: If the times do not lie within the run.
        """
        if start is None and stop is None:
            return super().plot()
        window = self._window(start, stop)
        name = self._leading(None)
        panels = window_signals(self, window, self._table("excerpt"))
        title = f"Run {self.path.name}" + ("" if panels else ", which kept no signals from then")
        panels.append(self._encodings(window))
        if np.ptp(self._flip_rows(name, window.start, window.stop)) in _FLIPS_TO_PLOT:
            panels.append(self.flip_report(name, start=start, stop=stop).rate_panel())
        return Summary(title, panels=panels).plot()

    def to_xarray(self) -> "xarray.Dataset":
        """The summary; all flips and events, along `flip` and `event`; and the `excerpt` of r."""
        flips = {name: self._all_flips(name) for name in self.trackers}
        events = {name: self.events(name) for name in self.trackers}
        r = self._table("excerpt")
        dataset = with_tracking(super().to_xarray(), flips, events, self.dt)
        times = ("time", np.arange(len(r)) * self.dt, {"units": "s"})
        dataset = dataset.assign_coords(time=times, channel=list(CHANNELS))
        if self.shot_samples:
            estimates = [self._of_shots(f"estimates/{name}") for name in self.trackers]
            dataset["shot_encoding"] = (("tracker", "shot"), estimates)
        if len(self.readouts):
            dataset["shot_readout"] = ("shot", self.readouts)
        return dataset.assign(excerpt=(("time", "channel"), r))

    def summary(self) -> Summary:
        duration = self.samples * self.dt
        lost = int(self.gaps["length"].sum())
        report = self.flip_report()
        values: dict[str, Cell] = {
            **report.values(),
            "status": self.status,
            "cause": self.cause or None,
            "samples": self.samples,
            "dt": Quantity(self.dt, unit="s"),
            "gaps": len(self.gaps),
            "lost_samples": lost,
            "alarms": len(self.alarms),
            "raw": self.has_raw,
            "created": self.created,
            "note": self.note or None,
            "format_version": self.format_version,
        }
        if self.shot_samples:
            values["shots"] = self.samples // self.shot_samples
            values["shot_duration"] = Quantity(self.shot_samples * self.dt, unit="s")
        checks = [
            Check("complete", self.status == "complete", self.cause or "the run ended as planned"),
            Check("no_gaps", not lost, f"{lost} samples were lost", required=False),
            alarm_check(self.alarms, self.dt),
            *report.checks(),
        ]
        if "changes" in self._rows:
            checks.append(_changes_check(self.changes))
        if self.samples * self.front_end.decimation <= lost:
            checks.append(Check("has_samples", False, "no sample was tracked"))
        flips = {name: int(np.ptp(self._flip_rows(name))) for name in self.trackers}
        seen = duration - lost / self.front_end.sample_rate
        table: dict[str, dict[str, Cell]] = {
            name: {
                "final_encoding": record.final_encoding.name,
                "flips": flips[name],
                "flip_rate": Quantity(flips[name] / seen, unit="/s") if seen > 0 else None,
                "events": record.events,
                "event_rate": Quantity(record.events / duration, unit="/s") if duration else None,
            }
            for name, record in self.trackers.items()
        }
        for name, record in self.trackers.items():
            if len(self.readouts):
                table[name] |= against_readouts(self._of_shots(f"estimates/{name}"), self.readouts)
            if ":" in record.class_name:
                table[name]["class"] = record.class_name
        panels = [*self.timeline(), self.event_rates(), *report.panels()] if self.samples else []
        about: dict[str, Cell] = {"station": self.settings.get("station")}
        about |= setting_cells(self.settings["readout"], self.settings.get("bias_units", ("", "")))
        return Summary(f"Run {self.path.name}", values, checks, panels, table, about=about)

    def timeline(self, truth: Events | None = None) -> list[Panel]:
        """Plots of the run's beginning: both signals and each estimate, beside `truth` if given."""
        r = self._table("excerpt")
        events = {name: self.events(name, stop=len(r)) for name in self.trackers}
        initial = {name: Encoding[t.settings["initial"]] for name, t in self.trackers.items()}
        tau = self.calibration.tau.max()
        return timeline_panels(r, self.dt, tau, events, initial, truth, whole=self.samples)

    def event_rates(self) -> Panel:
        """A plot of each tracker's event rate over the whole run."""
        edges = np.unique(np.linspace(0, self.samples, _RATE_BINS + 1).astype(np.int64))
        times = (edges[1:] + edges[:-1]) / 2 * self.dt * 1e3
        curves = []
        for name in self.trackers:
            counts = np.diff(self._rows_before(f"events/{name}", edges.tolist()))
            curves.append(Curve(name, times, counts / np.diff(edges) / self.dt / 1e3))
        return Panel(
            "Changes of estimate over the whole run, flicker included",
            "time (ms)",
            "events per ms",
            curves,
            wide=True,
        )

    def _leading(self, tracker: str | None) -> str:
        kinds = {name: saved.inner_kind for name, saved in self.trackers.items()}
        return leading(kinds, tracker)

    def _window(self, start: Time, stop: Time) -> Window:
        return Window.between(start, stop, self.dt, self.samples)

    def _encodings(self, window: Window) -> Panel:
        events = {}
        before = {}
        title = "Encoding"
        for name, saved in self.trackers.items():
            table = f"events/{name}"
            first, last = self._rows_before(table, [window.start, window.stop])
            every = (last - first) // _MOST_EVENTS_DRAWN + 1
            title = title if every == 1 else "Encoding, at only some of its changes"
            events[name] = self._table(table, first, last, every)
            before[name] = int(Encoding[saved.settings["initial"]])
            if first:
                before[name] = int(self._table(table, first - 1, first)["encoding"][0])
        return encoding_panel(window, events, before, title=title)

    def _all_flips(self, name: str, start: Time = None, stop: Time = None) -> Flips:
        window = self._window(start, stop)
        pieces = self.flip_pieces(name, window.start, window.stop)
        return np.concatenate([np.empty(0, FLIP_DTYPE), *pieces])

    def _flip_rows(self, name: str, start: int = 0, stop: int | None = None) -> list[int]:
        if name not in self._holds:
            self._find_flips(name)
        # After a kill, the table may hold flips that lasted only into what was not saved.
        end = self.samples - self._holds[name] + 1
        bounds = [min(start, end), end if stop is None else min(stop, end)]
        if name in self._flips_from_events:
            return np.searchsorted(self._flips_from_events[name]["sample"], bounds).tolist()
        return self._rows_before(f"flips/{name}", bounds)

    def _find_flips(self, name: str) -> None:
        """For a file that holds only events. They say nothing of confidence."""
        saved = self.trackers[name]
        tracker = None
        with contextlib.suppress(MissingTrackerError):
            tracker = saved.build()
        hold = hold_samples(tracker, self.calibration)
        finder = FlipFinder(hold, Encoding[saved.settings["initial"]])
        found = [
            finder.feed(
                self.events(name, start, start + _SAMPLES_AT_ONCE),
                min(start + _SAMPLES_AT_ONCE, self.samples),
            )
            for start in range(0, max(self.samples, 1), _SAMPLES_AT_ONCE)
        ]
        self._flips_from_events[name] = np.concatenate(found)
        self._holds[name] = hold

    def _of_shots(self, table: str) -> NDArray[np.uint8]:
        """After a kill, a table may hold shots whose samples were not counted any more."""
        assert self.shot_samples
        return self._table(table, 0, min(self.samples // self.shot_samples, self._rows[table]))

    def _text(self, name: str) -> str:
        return self._read(lambda file: text(file[name][()]))

    def _table(
        self, name: str, start: int = 0, stop: int | None = None, every: int = 1
    ) -> NDArray[Any]:
        rows = range(self._rows[name])[start:stop:every]
        return self._read(lambda file: read_rows(file, self._commit, name, rows))

    def _rows_before(self, table: str, samples: list[int]) -> list[int]:
        """How many events or flips come before each of `samples`, without reading them all."""

        def search(file: h5py.File) -> list[int]:
            events = file[table]
            rows = range(self._rows[table])
            counts = [
                bisect.bisect_left(rows, sample, key=lambda row: events[row]["sample"])
                for sample in samples
            ]
            # The search reads unchecked rows. Its result is right if the rows on both sides are.
            for count in set(counts):
                read_rows(file, self._commit, table, rows[max(count - 1, 0) : count + 1])
            return counts

        return self._read(search)

    def _read(self, read: Callable[[h5py.File], Any]) -> Any:
        def read_own(file: h5py.File) -> Any:
            if _identity(file) != self._identity:
                raise FileFormatError(f"{self.path} has been replaced since this run was loaded")
            return read(file)

        content = read_live(self.path, read_own)
        if self.cause != UNFINISHED or self._commit is not None:
            return content
        # An earlier release may be writing this file, which has no ledger to check it by. Rows read
        # while their index is being split come back as zeros, but never twice in a row.
        for _ in range(_READINGS):
            earlier = content
            content = read_live(self.path, read_own)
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
        first = own[0]
        last = own[-1]
        when = "by the end" if first["found_at_end"] else f"from {first['time']:.3f} s"
        stories.append(
            f"{setting.decode()} changed {len(own)} time(s) {when}, starting at "
            f"{first['before']:.10g} and ending at {last['after']:.10g}"
        )
    return Check("settings_unchanged", False, "; ".join(stories))
