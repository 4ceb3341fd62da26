"""`Run`, a saved run as its user sees it: events, flips, raw codes, plots and a summary.

No more of the file is read than is asked for. `run_file` does the reading.
"""

import json
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._analysis.alarms import alarm_check
from qcodes_parity._analysis.flip_report import (
    Evidence,
    FlipReport,
    FlipSource,
    ending_of,
    rates_of,
    surest_tracker,
    with_time_series,
)
from qcodes_parity._analysis.flips import FLIP_DTYPE, Flips
from qcodes_parity._analysis.tables import bursts_frame, flips_frame, with_tracking
from qcodes_parity._analysis.timeline import Time, Window, timeline_panels
from qcodes_parity._figures.panels import Panel
from qcodes_parity._model.codes import Block, CodeFormat
from qcodes_parity._model.conditions import setting_cells
from qcodes_parity._signal.demodulation import FrontEnd
from qcodes_parity._util.files import PathLike, as_path
from qcodes_parity._util.validation import unknown
from qcodes_parity.calibration import Calibration
from qcodes_parity.encoding import CHANNELS, Encoding
from qcodes_parity.results import Cell, Check, Quantity, Result, Summary
from qcodes_parity.storage.run_events import event_rate_panel, window_encodings
from qcodes_parity.storage.run_evidence import evidence_in
from qcodes_parity.storage.run_file import RunFile
from qcodes_parity.storage.run_flips import FlipsFromEvents, ListedFlips, RunFlips
from qcodes_parity.storage.run_layout import CHANGE_DTYPE
from qcodes_parity.storage.run_shots import against_readouts, shots_frame
from qcodes_parity.storage.run_signal import window_signals
from qcodes_parity.storage.saved_tracker import tracker_if_defined
from qcodes_parity.trackers.events import Events

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure

# A window's plot shows the flip rates if it holds so many flips. Fewer say little about a rate, and
# more would take long to read.
_FEWEST_FLIPS_FOR_RATES = 200
_MOST_FLIPS_FOR_RATES = 20_000_000


class Run(Result):
    """A saved run. Its file is open only during a read, so it can be moved or deleted at any time.

    Of a run that is still going, this object shows what had been saved when it was loaded. Once
    another file has taken the run's name, reading raises `FileFormatError`.

    Attributes:
        status: "complete", "interrupted" or "failed".
        cause: Why the run is not complete.
        samples: How many samples of `dt` the run spans, lost ones included.
        trackers: A `SavedTracker` for each name.
        settings: Flux, pumps, digitizer and options of the run.
        shot_samples: The length of each shot, if the run is shots end to end; else None.
    """

    def __init__(self, path: PathLike) -> None:
        file = RunFile(as_path(path).absolute())
        self._file = file
        self.status = file.status
        self.cause = file.cause
        self.created = file.created
        self.note = file.note
        self.format_version = file.format_version
        self.samples = file.samples
        self.dt = file.dt
        self.settings = file.settings
        self.has_raw = "raw" in file.lengths
        self.shot_samples: int | None = file.settings.get("shot_samples")
        self.trackers = {name: file.saved_tracker(name) for name in file.settings["trackers"]}
        self._flips_from_events: dict[str, FlipsFromEvents] = {}

    @property
    def path(self) -> Path:
        """Where the file is read from."""
        return self._file.path

    @path.setter
    def path(self, path: Path) -> None:
        self._file.path = path

    @cached_property
    def calibration(self) -> Calibration:
        """The calibration that the run used."""
        return Calibration.from_json(self._file.json_text("calibration"), str(self.path))

    @cached_property
    def snapshot(self) -> dict[str, Any]:
        """The QCoDeS snapshot, taken as the run began."""
        return dict(json.loads(self._file.json_text("snapshot")))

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
        `setting`, `before` and `after`. If `found_at_end` is set, the change was only noticed as
        the run ended, and was made at some earlier time.
        """
        if "changes" not in self._file.lengths:
            return np.empty(0, CHANGE_DTYPE)
        return self._table("changes")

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
        return self._file.events(tracker, start, self.samples if stop is None else stop)

    def flips(
        self, tracker: str | None = None, *, start: Time = None, stop: Time = None
    ) -> "pandas.DataFrame":
        """The flips that lasted, as one tracker saw them. Its other events are short-lived noise.

        Args:
            tracker: The tracker's label; by default that of the run's most reliable tracker.
            start: Where to begin, in seconds or as text such as "2 ms".
            stop: Where to end, in the same form.

        Returns:
            A row for each flip: `time` in seconds, at which the tracker settled on it;
            `qubit`, from 1 to 3; `confidence`, which is NaN for a tracker without probabilities;
            and the `sample` and the new `encoding`. If the signal had a fault, `left_out` names
            it for each flip that therefore counts for no figure, and is empty for the others.

        Raises:
            ValueError: If the run has no such tracker, or the times do not lie within it.
        """
        flips = self._all_flips(self._label(tracker), start, stop)
        return flips_frame(flips, self.dt, self._evidence.left_out)

    def shots(self) -> "pandas.DataFrame":
        """How each shot ended, in a run that is made of shots.

        Returns:
            A row for each shot: the `time` of its start, any final `readout`, and each tracker's
            last estimate, as `estimate: NAME`. The estimates do not know the logical state.

        Raises:
            ValueError: If the run is one stream.
        """
        if not self.shot_samples:
            raise ValueError(f"{self.path} is one stream, and has no shots")
        estimates = {name: self._of_shots(f"estimates/{name}") for name in self.trackers}
        count = self.samples // self.shot_samples
        return shots_frame(estimates, self.readouts, self.shot_samples * self.dt, count)

    def bursts(self, tracker: str | None = None) -> "pandas.DataFrame":
        """Where several qubits at once flip far more often than just before and after.

        Returns:
            A row for each burst: `time` and `duration` in seconds, the number of `flips`, and the
            `qubits` that took part.
        """
        return bursts_frame(self.flip_report(tracker).bursts, self.dt)

    def flip_pieces(self, tracker: str, start: int = 0, stop: int | None = None) -> Iterator[Flips]:
        """The flips from sample `start` to before `stop`, for a run too long to read at once.

        Yields:
            Structured arrays of `sample`, `qubit`, `encoding` and `confidence`.
        """
        yield from self._flips_of(self._label(tracker)).pieces(start, stop)

    def flip_report(
        self, tracker: str | None = None, *, start: Time = None, stop: Time = None
    ) -> FlipReport:
        """Rates, T1, dwell times and bursts, for the arguments of `flips`.

        Returns:
            A result that prints and plots them, beside what the calibration expects.
        """
        name = self._label(tracker)
        window = self._window(start, stop)
        source = self._source(name, window)
        source = replace(source, tracker=tracker_if_defined(self.trackers[name]))
        pieces = partial(self.flip_pieces, name, window.start, window.stop)
        return FlipReport(source, pieces, window, self._evidence)

    def blocks(
        self, size: int = 1 << 18, *, start: int = 0, stop: int | None = None
    ) -> Iterator[Block]:
        """The raw codes in order; a block's `start` leaps over any gap.

        `start` and `stop` choose a part, and count samples of `dt`. Of a run in shots, only whole
        shots are given, at least one in each block.

        Yields:
            Blocks of up to `size` samples, whose codes are `(n, 2, quadratures)` integers.

        Raises:
            ValueError: If the raw codes were not saved.
        """
        if not self.has_raw:
            raise ValueError(f"{self.path} holds no raw codes; track with save_raw (--raw)")
        decimation = self.front_end.decimation
        if shot := self.shot_samples:
            size = max(size // (shot * decimation), 1) * shot * decimation
            start = start // shot * shot
            stop = stop and (stop + shot - 1) // shot * shot

        # From here on, samples are the digitizer's. The table leaves the gaps out, so a sample's
        # row is its index less all that was lost before it.
        end = decimation * (self.samples if stop is None else min(stop, self.samples))
        sample = start * decimation
        lost = 0
        for gap_start, gap_length in [*self.gaps.tolist(), (end, 0)]:
            stretch_end = min(gap_start, end, self._file.lengths["raw"] + lost)
            while sample < stretch_end and size > 0:
                count = min(size, stretch_end - sample)
                row = sample - lost
                yield Block(sample, self._table("raw", row, row + count))
                sample += count
            sample = max(sample, gap_start + gap_length)
            lost += gap_length

    def plot(self, *, start: Time = None, stop: Time = None) -> "Figure":
        """Draw the signals and estimates in a window of time.

        With no window, the run's start and the statistics of its flips are drawn. Beyond the first
        20,000 samples, the signals can be drawn only if the raw codes were saved. Of a long window,
        only short stretches are read, evenly spread.

        Args:
            start: Where to begin, in seconds or as text such as "2 ms".
            stop: Where to end, in the same form.

        Returns:
            A matplotlib figure.

        Raises:
            ValueError: If the times do not lie within the run.
        """
        if start is None and stop is None:
            return super().plot()
        window = self._window(start, stop)
        panels = window_signals(self, window, self._table("excerpt"))
        title = f"Run {self.path.name}" + ("" if panels else ", which kept no signals from then")
        encodings = window_encodings(self._file, self.trackers, window)
        shading = self._evidence.left_out.shading(window, height=-0.5)
        panels.append(replace(encodings, curves=[*encodings.curves, *shading]))
        name = self._label(None)
        flips = self._flips_of(name).count(window.start, window.stop)
        if _FEWEST_FLIPS_FOR_RATES <= flips < _MOST_FLIPS_FOR_RATES:
            report = self.flip_report(name, start=start, stop=stop)
            panels += [report.rate_panel(), *rates_of(report).t1_panels()]
        return Summary(title, panels=panels).plot()

    def to_xarray(self) -> "xarray.Dataset":
        """The summary, the figures along `rate_time`, all flips and events, and the `excerpt`."""
        flips = {name: self._all_flips(name) for name in self.trackers}
        events = {name: self.events(name) for name in self.trackers}
        r = self._table("excerpt")
        dataset = with_tracking(super().to_xarray(), flips, events, self.dt)
        dataset = with_time_series(dataset, self.flip_report())
        times = ("time", np.arange(len(r)) * self.dt, {"units": "s"})
        dataset = dataset.assign_coords(time=times, channel=list(CHANNELS))
        if self.shot_samples:
            estimates = [self._of_shots(f"estimates/{name}") for name in self.trackers]
            dataset["shot_encoding"] = (("tracker", "shot"), estimates)
        if len(self.readouts):
            dataset["shot_readout"] = ("shot", self.readouts)
        return dataset.assign(excerpt=(("time", "channel"), r))

    def summary(self) -> Summary:
        report = self.flip_report()
        values = report.values() | self._own_values()
        checks = self._checks(report)
        table = {name: self._tracker_row(name, report) for name in self.trackers}
        panels = [*self.timeline(), self.event_rates(), *report.panels()] if self.samples else []
        about: dict[str, Cell] = {"station": self.settings.get("station")}
        about |= setting_cells(self.settings["readout"], self.settings.get("bias_units", ("", "")))
        return Summary(f"Run {self.path.name}", values, checks, panels, table, about=about)

    def timeline(self, truth: Events | None = None) -> list[Panel]:
        """Plots of the run's beginning: both signals and each estimate, beside `truth` if given."""
        r = self._table("excerpt")
        events = {name: self.events(name, stop=len(r)) for name in self.trackers}
        initial = {
            name: Encoding[saved.settings["initial"]] for name, saved in self.trackers.items()
        }
        tau = self.calibration.tau.max()
        return timeline_panels(r, self.dt, tau, events, initial, truth, whole=self.samples)

    def event_rates(self) -> Panel:
        """A plot of each tracker's event rate over the whole run."""
        return event_rate_panel(self._file, self.trackers)

    @cached_property
    def _evidence(self) -> Evidence:
        return evidence_in(self._file, self)

    @property
    def _lost_samples(self) -> int:
        """How many of the digitizer's samples fell into gaps."""
        return int(self.gaps["length"].sum())

    def _own_values(self) -> dict[str, Cell]:
        """The summary's values that do not come from the flips."""
        values: dict[str, Cell] = {
            "status": self.status,
            "cause": self.cause or None,
            "samples": self.samples,
            "dt": Quantity(self.dt, unit="s"),
            "gaps": len(self.gaps),
            "lost_samples": self._lost_samples,
            "alarms": len(self.alarms),
            "raw": self.has_raw,
            "created": self.created,
            "note": self.note or None,
            "format_version": self.format_version,
        }
        if self.shot_samples:
            values["shots"] = self.samples // self.shot_samples
            values["shot_duration"] = Quantity(self.shot_samples * self.dt, unit="s")
        return values

    def _checks(self, report: FlipReport) -> list[Check]:
        lost = self._lost_samples
        checks = [
            Check("complete", self.status == "complete", self.cause or "the run ended as planned"),
            Check("no_gaps", not lost, f"{lost} samples were lost", required=False),
            alarm_check(self.alarms, self.dt),
            *report.checks(),
        ]
        if "changes" in self._file.lengths:  # a file of version 1 cannot say
            checks.append(_changes_check(self.changes))
        if self.samples * self.front_end.decimation <= lost:
            checks.append(Check("has_samples", False, "no sample was tracked"))
        return checks

    def _tracker_row(self, name: str, report: FlipReport) -> dict[str, Cell]:
        """One tracker's row of the summary's table."""
        saved = self.trackers[name]
        source = self._source(name, report.window)
        left_out = self._evidence.left_out
        valid_flips = source.count - self._flips_of(name).count_within(left_out.faulty)
        duration = self.samples * self.dt
        valid_time = duration - left_out.seconds(report.window)
        row = ending_of(report, source, saved.final_encoding) | {
            "flips": source.count,
            "flip_rate": Quantity(valid_flips / valid_time, unit="/s") if valid_time > 0 else None,
            "events": saved.events,
            "event_rate": Quantity(saved.events / duration, unit="/s") if duration else None,
        }
        if len(self.readouts):
            row |= against_readouts(self._of_shots(f"estimates/{name}"), self.readouts)
        if ":" in saved.class_name:  # a laboratory's own class, named as "module:Class"
            row["class"] = saved.class_name
        return row

    def _source(self, name: str, window: Window) -> FlipSource:
        flips = self._flips_of(name)
        saved = self.trackers[name]
        # A tracker that follows drift keeps the settings of the one within under "options".
        settings = saved.settings["options"] if saved.class_name == "drift" else saved.settings
        count = flips.count(window.start, window.stop)
        return FlipSource(name, saved.inner_kind, flips.hold, count, settings.get("box"))

    def _label(self, tracker: str | None) -> str:
        """The label that was given, if the run has it; by default the most reliable tracker's."""
        kinds = {name: saved.inner_kind for name, saved in self.trackers.items()}
        return surest_tracker(kinds, tracker)

    def _window(self, start: Time, stop: Time) -> Window:
        return Window.between(start, stop, self.dt, self.samples)

    def _flips_of(self, name: str) -> RunFlips:
        if name in self._file.holds:
            return ListedFlips(self._file, name)
        if name not in self._flips_from_events:
            saved = self.trackers[name]
            found = FlipsFromEvents(self._file, name, saved, self.calibration)
            self._flips_from_events[name] = found
        return self._flips_from_events[name]

    def _all_flips(self, name: str, start: Time = None, stop: Time = None) -> Flips:
        window = self._window(start, stop)
        pieces = self.flip_pieces(name, window.start, window.stop)
        return np.concatenate([np.empty(0, FLIP_DTYPE), *pieces])

    def _of_shots(self, table: str) -> NDArray[np.uint8]:
        """A table with a row for each shot. After a kill, it may have more rows than are wanted."""
        assert self.shot_samples
        return self._table(table, stop=self.samples // self.shot_samples)

    def _table(
        self, name: str, start: int = 0, stop: int | None = None, every: int = 1
    ) -> NDArray[Any]:
        return self._file.table(name, start, stop, every)


def load_run(path: PathLike) -> Run:
    """Open a run file, whether it was completed or not.

    Returns:
        The run. Its events and codes are read only when asked for.

    Raises:
        FileFormatError: If the file is no run, is damaged, or is newer than this release.
    """
    return Run(path)


def _changes_check(changes: NDArray[np.void]) -> Check:
    """A check that fails if a setting changed during the run, and says how each one did."""
    if not len(changes):
        return Check("settings_unchanged", True, "no bias or pump was changed")
    accounts = []
    for setting in dict.fromkeys(changes["setting"].tolist()):
        own = changes[changes["setting"] == setting]
        first = own[0]
        last = own[-1]
        when = "by the end" if first["found_at_end"] else f"from {first['time']:.3f} s"
        accounts.append(
            f"{setting.decode()} changed {len(own)} time(s) {when}, starting at "
            f"{first['before']:.10g} and ending at {last['after']:.10g}"
        )
    return Check("settings_unchanged", False, "; ".join(accounts))
