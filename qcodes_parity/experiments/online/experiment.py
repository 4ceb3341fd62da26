"""Tracking a stream online, into a run file."""

import logging
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

from tqdm.auto import tqdm

from qcodes_parity._util.files import PathLike, as_path, check_target
from qcodes_parity._util.interrupts import interrupts_deferred
from qcodes_parity._util.units import parse_quantity
from qcodes_parity._util.validation import unknown, whole
from qcodes_parity.calibration import Calibration
from qcodes_parity.calibration.routines.last_look import confirmed
from qcodes_parity.encoding import Encoding, as_encoding
from qcodes_parity.errors import AcquisitionError
from qcodes_parity.experiments.online.acquisition import POLL, default_block
from qcodes_parity.experiments.online.live import LiveState
from qcodes_parity.experiments.online.session import RunOptions, RunSession, run_on
from qcodes_parity.storage import Run, load_run
from qcodes_parity.trackers.choosing import (
    TrackerChoice,
    choose_trackers,
    following_drift,
    labelled,
    started_in,
    strided,
)
from qcodes_parity.trackers.events import Events

if TYPE_CHECKING:
    from qcodes.station import Station

    from qcodes_parity.drivers import ParityReadout

_SHOT_TAUS = 200
_SAMPLES_IN_SHOTS = 1 << 22


class TrackingExperiment:
    """Streams a readout's digitizer through trackers and saves what they find.

    After any error, or Ctrl-C, acquisition stops, the pumps go to their safe state, the file is
    closed with the cause, and the error is raised. The experiment can then run again.

    A digitizer that cannot stream is tracked shot after shot. Each prepares `initial`, and ends
    with a final readout if the sequencer has one. The run's time is then that of its records alone.

    Args:
        readout: The chain, set as the calibration needs (see `Calibration.apply_to`).
        calibration: Normalises the signals and supplies the trackers' settings.
        trackers: Names as for `Calibration.tracker`, `Tracker` classes or objects; in a list, or by
            a label of your own in a dict. By default the paper's four. Each run uses fresh copies.
        initial: The state that a sequencer prepares, and that trackers start in. An object keeps
            a start of its own other than III.
        save_raw: Whether to keep the digitizer's codes, so that the run can be replayed.
        on_events: Called as `on_events(name, events)`, from the tracking thread.
        follow_drift: Whether the trackers follow slow drift of the levels.
        on_alarm: Called with the cause when a signal stops fitting the calibration; by default
            that is logged as a warning. Alarms are saved in any case.
        on_gap: Whether lost samples "stop" the run, or it is to "continue".
        block_samples: The digitizer's samples in a block; smaller ones give events sooner.
        queue_blocks: How many blocks may wait to be tracked.
        station: Whose snapshot to save; by default the one that holds `readout`.
        test_levels: Whether each run first tests the signs and levels with 450 prepared shots,
            where the chain can take them. Signals that have merely turned or changed in size are
            measured anew, `on_alarm` is told, and the run uses and saves the new levels.
        shot_duration: Track in shots of this length, in seconds or as text. By default a digitizer
            that can stream does, and any other takes shots of 200 tau.
        stride: Samples in a step of each Bayesian tracker, or "auto" for the most that cost no
            logical errors. By default each keeps its own, which is 1 unless it was given one.

    Example:
        >>> from qcodes_parity.sim_backend import DeviceModel, simulated_station
        >>> readout, calibration = simulated_station().readout, DeviceModel("ideal").calibration
        >>> experiment = TrackingExperiment(readout, calibration, ["bayesian", "boxcar,box=2us"])
        >>> run = experiment.run("1 ms", "run.h5", progress=False)
        >>> run.status, run.samples, run.events("boxcar").dtype.names
        ('complete', 100000, ('sample', 'encoding'))
    """

    def __init__(
        self,
        readout: "ParityReadout",
        calibration: Calibration,
        trackers: TrackerChoice = None,
        *,
        initial: int | str = Encoding.III,
        save_raw: bool = False,
        on_events: Callable[[str, Events], None] | None = None,
        follow_drift: bool = False,
        on_alarm: Callable[[str], None] | None = None,
        on_gap: Literal["stop", "continue"] = "stop",
        block_samples: int | None = None,
        queue_blocks: int = 128,
        station: "Station | None" = None,
        test_levels: bool = True,
        shot_duration: float | str | None = None,
        stride: int | str | None = None,
    ) -> None:
        if on_gap not in ("stop", "continue"):
            raise ValueError(unknown("on_gap", on_gap, ("stop", "continue")))
        front_end = readout.homodyne.front_end()
        shot_samples = None
        if shot_duration is None and "stream" not in readout.homodyne.digitizer.modes:
            shot_duration = _SHOT_TAUS * float(calibration.tau.max())
        if shot_duration is not None:
            shot_samples = front_end.samples_in(parse_quantity(shot_duration, "s"))
            shot_samples //= front_end.decimation
        if block_samples is None:
            block_samples = _SAMPLES_IN_SHOTS if shot_samples else default_block(front_end)
        self._options = RunOptions(
            as_encoding(initial).name,
            bool(save_raw),
            on_gap,
            whole("block_samples", block_samples),
            whole("queue_blocks", queue_blocks),
            shot_samples,
        )
        self._choice = labelled(trackers)
        self._follow_drift = follow_drift
        self._stride = stride
        self._use(calibration)
        self._on_alarm = on_alarm or logging.getLogger(__name__).warning
        self._readout = readout
        self._on_events = on_events
        self._station = station
        self._test_levels = bool(test_levels)
        self._session: RunSession | None = None
        self._in_the_way: RunSession | None = None  # another's run, which kept the last `start` out

    @property
    def running(self) -> bool:
        """Whether a run has been started and has not ended."""
        return self._session is not None and not self._session.done.is_set()

    def run(
        self,
        duration: float | str,
        path: PathLike,
        *,
        note: str = "",
        overwrite: bool = False,
        progress: bool = True,
    ) -> Run:
        """Track for a while, and wait for the end.

        Args:
            duration: In seconds, or as text such as "10ms".
            path: The run file to write.
            note: Text to keep in it.
            overwrite: Whether an existing file may be replaced.
            progress: Whether to show a progress bar.

        Returns:
            The saved run.

        Raises:
            FileExistsError: If the file exists and `overwrite` is not set, or a run is writing it.
            SettingsMismatchError: If the settings or the signals do not fit the calibration.
            AcquisitionError: If a run or another thread is using the chain, or an instrument fails.
            ClippingError: If the digitizer clips.
        """
        earlier = self._session
        try:
            self.start(duration, path, note=note, overwrite=overwrite)
            return self.wait(progress=progress)
        except BaseException as error:
            self._interrupt_unless(earlier, error)
            raise

    def start(
        self,
        duration: float | str | None,
        path: PathLike,
        *,
        note: str = "",
        overwrite: bool = False,
    ) -> None:
        """Begin a run in the background, with the arguments of `run`.

        With no duration it lasts until `stop`.

        Raises:
            FileExistsError: If the file exists and `overwrite` is not set, or a run is writing it.
            SettingsMismatchError: If the settings or the signals do not fit the calibration.
            AcquisitionError: If a run or another thread is using the chain, or an instrument fails.
        """
        path = as_path(path).absolute()
        readout = self._readout
        earlier = self._session
        seconds = None if duration is None else parse_quantity(duration, "s")
        going = self._in_the_way = run_on(readout)
        try:
            check_target(path, overwrite)
        except FileExistsError as error:
            if going is not None:
                error.add_note(f"a run is still writing {going.path}; `stop()` ends it")
            raise
        require_samples(readout, in_shots=bool(self._options.shot_samples))
        if seconds is not None:
            readout.homodyne.front_end().samples_in(seconds)  # refused before any shot is played
        try:
            with readout.hold("a run") as hold:
                self._calibration.require(readout)
                readout.pulses.use(self._calibration.qubit_curves)
                if self._test_levels and readout.takes_shots:
                    hold.switch_pumps_on()
                    renewed = confirmed(readout, self._calibration, self._on_alarm)
                    if renewed is not self._calibration:
                        self._use(renewed)
                session = RunSession(
                    readout,
                    hold,
                    self._calibration,
                    self._trackers,
                    self._options,
                    station=self._station,
                    on_events=self._on_events,
                    on_alarm=self._on_alarm,
                    seconds=seconds,
                    path=path,
                    note=note,
                    overwrite=overwrite,
                )
                with interrupts_deferred():
                    self._session = session
                    session.start()
            while not session.started.wait(POLL):
                pass
        except BaseException as error:
            self._interrupt_unless(earlier, error)
            raise
        if session.done.is_set() and session.error:
            raise session.error

    def wait(self, *, progress: bool = False) -> Run:
        """Wait for the run's end and return it, or raise what ended it."""
        session = self._current()
        try:
            total = session.total and session.total // session.front_end.decimation
            with tqdm(total=total, unit=" samples", unit_scale=True, disable=not progress) as bar:
                while not session.done.wait(POLL):  # short waits let Ctrl-C in on Windows too
                    bar.update(session.pipeline.samples - bar.n)
                bar.update(session.pipeline.samples - bar.n)
        except BaseException as error:
            session.interrupt(error)
            raise
        if session.error:
            raise session.error
        return load_run(session.path)

    def stop(self) -> Run | None:
        """End the run now and return it; from within `on_events`, only ask for that.

        A notebook cell that is run twice replaces the experiment that started a run. So if this
        one has started none, or was last refused because of a run, it ends that of its readout.
        `wait`, `interrupt` and `saved` do likewise.
        """
        session = self._current()
        session.end("stop")
        return self.wait() if session.done.is_set() else None

    def interrupt(self) -> None:
        """End the run as Ctrl-C does, with the pumps going to their safe state."""
        self._current().end("interrupt")

    def saved(self) -> Run | None:
        """What the last run has saved, however it ended; None if no sample came."""
        session = self._current()
        return load_run(session.path) if session.pipeline.samples else None

    def live(self) -> LiveState | None:
        """How the last run stands, read from memory; None until it has tracked a block."""
        return self._session.live() if self._session else None

    def _use(self, calibration: Calibration) -> None:
        chosen = choose_trackers(self._choice, calibration, self._options.initial)
        self._trackers = strided(chosen, self._stride, self._choice)
        for name, tracker in self._trackers.items():
            if tracker.initial == Encoding.III != Encoding[self._options.initial]:
                self._trackers[name] = started_in(tracker, self._options.initial)
        if self._follow_drift:
            self._trackers = following_drift(self._trackers, calibration)
        self._calibration = calibration

    def _interrupt_unless(self, earlier: RunSession | None, error: BaseException) -> None:
        """End a run that this thread has just started, since its caller will not get it."""
        session = self._session
        if session is None or session is earlier:
            return
        if session.started_by is threading.current_thread():
            session.interrupt(error)

    def _current(self) -> RunSession:
        if self._session is None:
            self._in_the_way = run_on(self._readout) or self._in_the_way
        session = self._in_the_way or self._session
        if session is None:
            raise AcquisitionError("no run has been started")
        return session


def require_samples(readout: "ParityReadout", *, in_shots: bool) -> None:
    modes = readout.homodyne.digitizer.modes
    if in_shots and "records" not in modes:
        raise ValueError("this digitizer only streams, and takes no records of shots")
    if (in_shots or "stream" not in modes) and not readout.has_sequencer:
        cause = "shots" if "stream" in modes else "this digitizer cannot stream, and its records"
        raise ValueError(f"{cause} need a sequencer to trigger them")


def raw_bytes(readout: "ParityReadout", seconds: float) -> int:
    """The disk space that the codes of so long a run would take."""
    front_end = readout.homodyne.front_end()
    codes = front_end.samples_in(seconds) * 2 * front_end.codes.quadratures
    return codes * front_end.codes.dtype.itemsize
