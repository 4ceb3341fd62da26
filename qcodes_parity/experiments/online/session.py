"""The work of one run, from switching the pumps on to closing the file."""

import gc
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from qcodes_parity._analysis.alarms import describe_alarm
from qcodes_parity._model.codes import Block
from qcodes_parity._model.shots import Shot
from qcodes_parity._signal.normalising import StreamNormaliser, normaliser_for
from qcodes_parity._util.interrupts import describe_error, interrupts_deferred, notes_of
from qcodes_parity.calibration import Calibration
from qcodes_parity.drivers.abilities import can_read_out
from qcodes_parity.drivers.code_checks import clipped_fraction
from qcodes_parity.drivers.snapshot import snapshot_json
from qcodes_parity.drivers.watching import SettingsWatch
from qcodes_parity.encoding import Encoding
from qcodes_parity.errors import AcquisitionError
from qcodes_parity.experiments.online.acquisition import POLL, Acquisition, ShotAcquisition
from qcodes_parity.experiments.online.intake import Intake
from qcodes_parity.experiments.online.live import LiveState
from qcodes_parity.experiments.online.writer_thread import WriterThread
from qcodes_parity.experiments.pipeline import Pipeline, TrackedBlock, cuts_for, pipeline_for
from qcodes_parity.storage.run_layout import RunHeader
from qcodes_parity.storage.run_writer import RunWriter
from qcodes_parity.trackers import Tracker
from qcodes_parity.trackers.events import Events

if TYPE_CHECKING:
    from qcodes.station import Station

    from qcodes_parity.drivers import ParityReadout
    from qcodes_parity.drivers.ownership import Ending, Hold


@dataclass(frozen=True)
class RunOptions:
    initial: str
    save_raw: bool
    on_gap: Literal["stop", "continue"]
    block_samples: int
    queue_blocks: int
    shot_samples: int | None = None


_going: list["RunSession"] = []


def run_on(readout: "ParityReadout") -> "RunSession | None":
    """The run that is now going on `readout`, whichever experiment started it."""
    return next((session for session in list(_going) if session.readout is readout), None)


class RunSession:
    """Runs in a thread of its own, so that Ctrl-C never lands in the middle of a write."""

    def __init__(
        self,
        readout: "ParityReadout",
        hold: "Hold",
        calibration: Calibration,
        trackers: Mapping[str, Tracker],
        options: RunOptions,
        *,
        station: "Station | None",
        on_events: Callable[[str, Events], None] | None,
        on_alarm: Callable[[str], None],
        seconds: float | None,
        path: Path,
        note: str,
        overwrite: bool,
    ) -> None:
        self.path = path
        self.front_end = readout.homodyne.front_end()
        self.total = total = None if seconds is None else self.front_end.samples_in(seconds)
        self.pipeline = pipeline_for(trackers, calibration, options.shot_samples)
        self._cuts = cuts_for(trackers, calibration)
        normaliser = normaliser_for(calibration, self.front_end, options.shot_samples, self._cuts)
        initial = Encoding[options.initial]
        sizes = (options.block_samples, options.queue_blocks)
        self.acquisition: Acquisition
        if options.shot_samples:
            length = options.shot_samples * self.front_end.decimation
            self.total = total and math.ceil(total / length) * length
            duration = options.shot_samples * self.front_end.dt
            shot = Shot(initial, duration, readout=can_read_out(readout.sequencer))
            self.acquisition = ShotAcquisition(readout, shot, *sizes, self.total)
        else:
            at_once = self.pipeline.samples_at_once(normaliser.cuts)
            self.acquisition = Acquisition(readout, initial, *sizes, total, at_once)
        self.latest: TrackedBlock | None = None
        self.error: BaseException | None = None
        self.started = threading.Event()
        self.done = threading.Event()
        self.started_by = threading.current_thread()
        self._thread = threading.Thread(target=self._run, name="parity tracking")
        self._hold = hold
        self.readout = readout
        self._calibration = calibration
        self._options = options
        self._station = station
        self._on_events = on_events
        self._on_alarm = on_alarm
        self._note = note
        self._overwrite = overwrite
        self._watch = SettingsWatch(hold.owner.controls, self._note_change)
        self._changes: deque[tuple[Any, ...]] = deque()
        self._began = time.monotonic()
        self._intake = Intake(self.front_end.codes, normaliser, self.pipeline)
        self._interrupted = False
        self._writing: WriterThread | None = None
        self._next = self._lost = 0

    def start(self) -> None:
        self._hold.hand_over(self.end)
        _going.append(self)
        try:
            self._thread.start()
        except RuntimeError:  # no thread is to be had
            _going.remove(self)
            self._hold.release()
            self.done.set()
            raise

    def end(self, request: "Ending") -> None:
        """Stop acquiring, and wait until what was taken is saved. An interrupt is final."""
        if request == "interrupt":
            self._interrupted = True
        self.acquisition.stop()
        if threading.current_thread() is self._thread:
            return
        if request == "interrupt":
            with interrupts_deferred():
                self.done.wait()
            return
        try:
            while not self.done.wait(POLL):
                pass
        except KeyboardInterrupt as error:
            self.interrupt(error)
            raise

    def interrupt(self, reason: BaseException) -> None:
        """End the run because of `reason`, which learns of anything that was left unsafe."""
        self.end("interrupt")
        if self.error is not None and self.error is not reason:
            for note in notes_of(self.error):
                if note not in notes_of(reason):
                    reason.add_note(note)

    def live(self) -> LiveState | None:
        latest = self.latest
        trackers = self.pipeline.trackers
        if latest is None:
            return None
        beliefs = {n: t.probabilities for n, t in trackers.items() if hasattr(t, "probabilities")}
        return LiveState(
            running=not self.done.is_set(),
            calibration=self._calibration,
            encodings={name: tracker.encoding for name, tracker in trackers.items()},
            confidence={name: float(p.max()) for name, p in beliefs.items()},
            syndrome_confidence={name: float((p + p[::-1]).max()) for name, p in beliefs.items()},
            flip_counts=dict(self.pipeline.flip_counts),
            counts=dict(self.pipeline.counts),
            buffer_fill=self.acquisition.fill,
            lost_samples=self._lost,
            block=latest,
        )

    def _run(self) -> None:
        try:
            self._attempt(self._track)
            self.acquisition.stop()
            self._watch.stop()
            ran_well = self.error is None and not self._interrupted
            if ran_well:
                self._attempt(self._watch.compare)
            self._attempt(self._put_back)  # before any wait for the digitizer to stop
            if self._writing and not ran_well:
                self._attempt(partial(self._watch.compare, outputs=False))
            self._attempt(self.acquisition.join)
            ended_well = self.error is None
            self._attempt(self._close_file)
            if ended_well and (self.error or self._interrupted):
                self._attempt(self._put_back)
        finally:
            _going.remove(self)
            self._attempt(self._hold.release)
            self.done.set()
            self.started.set()

    def _attempt(self, step: Callable[[], None]) -> None:
        """The first error is the run's; the later steps of its ending are still taken."""
        try:
            step()
        except BaseException as error:
            if self.error is None:
                self.error = error
            elif error is not self.error:
                self.error.add_note(describe_error(error))

    def _put_back(self) -> None:
        if self._interrupted and self.error is None:
            self.error = KeyboardInterrupt()
        self._hold.put_back(self.error)

    def _close_file(self) -> None:
        if self._writing:
            try:
                self._writing.close(*self._outcome(), raised=self.error is not None)
            finally:
                self.path = self._writer.path

    def _note_change(self, setting: str, before: float, after: float, at_end: bool) -> None:
        sample = self.acquisition.delivered // self.front_end.decimation
        elapsed = max(time.monotonic() - self._began, 0)
        self._changes.append((elapsed, sample, setting, before, after, at_end))

    def _outcome(self) -> tuple[str, str]:
        if self.error is not None:
            status = "interrupted" if isinstance(self.error, KeyboardInterrupt) else "failed"
            return status, describe_error(self.error)
        if not self._next:
            return "interrupted", "stopped before any sample arrived"
        if self.total is not None and self._next < self.total:
            return "interrupted", "stopped on request"
        return "complete", ""

    def _track(self) -> None:
        self._warm_up()
        self._hold.switch_pumps_on()
        self._watch.start()
        header = RunHeader(
            self.front_end,
            self._calibration,
            self.pipeline.trackers,
            settings={
                "readout": self.readout.settings(),
                "station": self.readout.station_name,
                "bias_units": [flux.bias.unit for flux in self.readout.fluxes],
                **vars(self._options),
            },
            snapshot=snapshot_json(self.readout, self._station),
            save_raw=self._options.save_raw,
            note=self._note,
        )
        self._writer = RunWriter(self.path, header, self._overwrite)
        self._writing = writing = WriterThread(self._writer, self._changes)
        if self.readout.homodyne.digitizer.real_time:
            gc.collect()  # or one may fall due in the run, and halt all threads for 0.1 s or more
        self._began = time.monotonic()
        self.acquisition.start()
        self.started.set()
        try:
            self._take_blocks(writing)
        finally:
            self.pipeline.relay.close()

    def _take_blocks(self, writing: WriterThread) -> None:
        intake = self._intake
        end = 0
        while intake.under_way or not self.acquisition.finished:
            interrupted = self._interrupted
            is_idle = not intake.under_way
            is_due = not is_idle and (intake.under_way[0].done() or not intake.has_room)
            if not is_due and (blocks := self.acquisition.take(wait=is_idle and not interrupted)):
                if blocks[0].start > end:
                    while intake.under_way:
                        self._finish_block(writing)
                    self._note_gap(blocks[0].start - end, writing)
                intake.begin(blocks)
                end = blocks[-1].start + len(blocks[-1].codes)
            elif not is_idle:
                self._finish_block(writing)
            elif interrupted:  # without waiting for a digitizer that may hang
                break
            else:
                writing.idle()

    def _warm_up(self) -> None:
        """Compile or load every kernel before samples start to pile up."""
        form = self.front_end.codes
        codes = np.full((2 * self.front_end.decimation, 2, form.quadratures), form.high, form.dtype)
        clipped_fraction(form, codes)
        normaliser = StreamNormaliser(self._calibration, self.front_end, self._cuts)
        after_a_gap = normaliser.feed(Block(self.front_end.decimation, codes))
        after_a_gap.samples.between(0, 1)
        list(Pipeline(self.pipeline.trackers, self._calibration).feed_all([after_a_gap]))

    def _note_gap(self, lost: int, writing: WriterThread) -> None:
        writing.gap(self._next, lost)
        self._lost += lost
        if self._options.on_gap == "stop":
            raise AcquisitionError(
                f"a gap: {lost} samples were lost from sample {self._next}, by the digitizer "
                "or because this computer fell behind; lower the rate, or continue on gaps"
            )

    def _finish_block(self, writing: WriterThread) -> None:
        blocks, tracked, fault = self._intake.under_way.popleft().result()
        if tracked:
            self._save(blocks, self.pipeline.finish(tracked), writing)
        if fault:
            raise fault

    def _save(self, blocks: list[Block], tracked: TrackedBlock, writing: WriterThread) -> None:
        self._next = blocks[-1].start + len(blocks[-1].codes)
        self.latest = tracked
        raw = [block.codes for block in blocks] if self._options.save_raw else []
        writing.block(tracked, raw, getattr(blocks[0], "readouts", None))
        for alarm in tracked.alarms:
            self._on_alarm(describe_alarm(alarm, self.front_end.dt))
        for name, events in tracked.events.items():
            if self._on_events and len(events):
                self._on_events(name, events.copy())
