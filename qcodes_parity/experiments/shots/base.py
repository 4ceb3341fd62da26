"""What the experiments made of prepared shots share: checks, pumps, progress and saving."""

import copy
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from tqdm.auto import tqdm

from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.files import PathLike, as_path, check_target
from qcodes_parity._util.interrupts import interrupts_deferred, notes_of
from qcodes_parity._util.validation import finite, whole
from qcodes_parity.calibration import Calibration
from qcodes_parity.calibration.routines.last_look import confirmed
from qcodes_parity.drivers import ParityReadout
from qcodes_parity.drivers.asking import resonator_tones
from qcodes_parity.drivers.snapshot import snapshot_json
from qcodes_parity.experiments.shots.answer_errors import AnswerErrors, AnswerTests, tone_report
from qcodes_parity.experiments.shots.asker import Asker, with_questions
from qcodes_parity.results import Check, Summary
from qcodes_parity.storage import save_results
from qcodes_parity.storage.rescue import save_or_rescue
from qcodes_parity.trackers.choosing import TrackerChoice, choose_trackers, labelled
from qcodes_parity.trackers.events import Masks

ALL_TRACKERS = ("resonator", "bayesian", "exponential", "boxcar", "half-boxcar", "double-threshold")
# The arrays that an experiment keeps, by name. Most have a value for each shot.
Data = dict[str, NDArray[Any]]
Report = TypeVar("Report", bound=Summary)

# The shots that measure the errors of a readout through the parity resonators, for each list of
# `AnswerTests`, as a multiple of an experiment's `shots`. They are taken once before it and once
# after. The first and the last list weigh most in the result.
_ANSWER_TEST_FACTORS = (1.0, 0.5, 1.0)
# With fewer than this in place of `shots`, the noise of those errors would bias the correction.
_LEAST_ANSWER_TEST_SHOTS = 200


class Batch(NamedTuple):
    """Some shots that have been played.

    Attributes:
        r: Their normalised `(shots, n, 2)` records.
        prepared: The encoding that each was meant to begin in.
        readouts: Each one's final readout; for shots without one, the same as `prepared`.
            Through the parity resonators, it is what `with_questions` gives.
    """

    r: Floats
    prepared: Masks
    readouts: Masks


class ShotExperiment(ABC, Generic[Report]):
    """A subclass defines `_title`, `_acquire` and `_analyse`, and `run` does the rest."""

    _title: str

    def __init__(
        self,
        readout: ParityReadout,
        calibration: Calibration,
        trackers: TrackerChoice,
        shots: int,
    ) -> None:
        self._readout = readout
        self._choice = labelled(ALL_TRACKERS if trackers is None else trackers)
        self._use(calibration)
        self._shots = whole("shots", shots, minimum=16)
        self._tau = float(calibration.tau.max())
        self._dt = calibration.dt
        self._kept: dict[str, list[Any]] = defaultdict(list)
        # For a final readout through the parity resonators; None for one of every qubit.
        self._asker: Asker | None = None
        self._answer_errors: AnswerErrors | None = None

    def run(self, path: PathLike, *, overwrite: bool = False, progress: bool = True) -> Report:
        """Take the shots, analyse them, and save the report with its data to an HDF5 file.

        The signs and levels are tested first, as before a run. After an error or Ctrl-C the pumps
        go to their safe state and the data so far are saved.

        Args:
            path: The results file to write.
            overwrite: Whether an existing file may be replaced.
            progress: Whether to show a progress bar.

        Returns:
            The report, with typed figures, tables, plots and `data`.

        Raises:
            FileExistsError: If the file exists and `overwrite` is not set.
            OSError: If the file cannot be written, which is tried before the first shot. If it
                fails only at the end, the error's note says where the results are kept instead.
            SettingsMismatchError: If the settings or the signals do not fit the calibration.
            AcquisitionError: If a run or another thread is using the chain, or an instrument fails.
        """
        readout = self._readout
        self._kept = defaultdict(list)
        self._asker = None
        self._answer_errors = None
        path = as_path(path).absolute()
        check_target(path, overwrite)
        if not readout.has_sequencer:
            raise ValueError(f"{self._title} needs a sequencer, to prepare and read out the qubits")
        report: Any = Summary(self._title)  # until the analysis has made the real one
        texts: dict[str, str] = {}
        shots_before = readout.shots_played
        try:
            with readout.hold("an experiment") as hold:
                self._calibration.require(readout)
                snapshot = snapshot_json(readout)
                texts = {"calibration": self._calibration.to_json(), "snapshot": snapshot}
                hold.switch_pumps_on()
                renewed = confirmed(readout, self._calibration)
                if renewed is not self._calibration:
                    self._use(renewed)
                    texts["calibration"] = renewed.to_json()
                shots_before = readout.shots_played  # the test of the levels does not count
                with tqdm(unit=" shots", disable=not progress) as self._bar:
                    if self._asks_questions:
                        self._acquire_with_questions()
                    else:
                        self._acquire()
            report = self._with_tones(self._analyse(self._data()))
        except BaseException as error:
            cause = "; ".join([str(error) or repr(error), *notes_of(error)])
            report = replace(report, checks=[Check("completed", False, cause)])
            raise
        finally:
            with interrupts_deferred():
                about = readout.conditions(readout.shots_played - shots_before)
                report = replace(report, data=self._data(), about=about)
                _save(path, report, texts, overwrite)
        return report

    @property
    def _asks_questions(self) -> bool:
        """Whether the final readout goes through the parity resonators."""
        readout = self._readout
        return readout.has_sequencer and resonator_tones(readout.sequencer) is not None

    def _acquire_with_questions(self) -> None:
        """Set that readout up, and measure its errors on both sides of the experiment's shots.

        A steady drift then changes the mean of those errors as it changes the experiment's.
        """
        self._asker = Asker(self._readout, self._calibration)
        frequencies = [tone.frequency for tone in self._asker.tones]
        self._keep({"tone_frequency": frequencies, "tone_signal": self._asker.signals})
        tests = AnswerTests(self._calibration, self._asker.ring_up_time)
        self._test_answers(tests)
        tests.errors(self._kept["answer_counts"][0][0])  # to fail now, if they cannot be measured
        self._acquire()
        self._test_answers(tests)
        self._answer_errors = tests.errors(self._data()["answer_counts"].sum(axis=0))

    def _test_answers(self, tests: AnswerTests) -> None:
        shots = max(self._shots, _LEAST_ANSWER_TEST_SHOTS)
        counts = [
            tests.count(index, batch.r, batch.readouts)
            for index, factor in enumerate(_ANSWER_TEST_FACTORS)
            for batch in self._play(tests.lists[index], round(factor * shots))
        ]
        self._keep({"answer_counts": np.sum(counts, axis=0)[None]})

    def _with_tones(self, report: Report) -> Report:
        """The report, with the figures of any readout through the parity resonators."""
        if not (self._asker and self._answer_errors):
            return report
        values, panel = tone_report(self._asker)
        values = self._answer_errors.values() | values
        return replace(report, values={**report.values, **values}, panels=[*report.panels, panel])

    def _use(self, calibration: Calibration) -> None:
        """Adopt a calibration, and build from it trackers that do not know the logical state."""
        chosen = choose_trackers(self._choice, calibration)
        self._trackers = {
            name: copy.deepcopy(tracker.blinded()) for name, tracker in chosen.items()
        }
        self._calibration = calibration

    @abstractmethod
    def _acquire(self) -> None:
        """Play shots and `_keep` what the analysis needs of them."""

    @abstractmethod
    def _analyse(self, data: Data) -> Report:
        """The report, from the kept arrays alone."""

    def _play(self, shots: Sequence[Shot], repetitions: int) -> Iterator[Batch]:
        """Play the list of shots so many times. Each batch holds the whole list, over and over.

        For a final readout through the parity resonators, it is played so often for each question.
        """
        if self._asker and shots[0].readout:
            shots = self._asker.questions(shots)
        prepared_once = np.array([shot.prepare for shot in shots], np.uint8)
        for played in self._readout.shot_batches(shots, repetitions):
            raw = played.signal if self._calibration.channels[0].is_complex else played.signal.real
            r = self._calibration.apply(raw)
            prepared = np.tile(prepared_once, len(raw))
            self._bar.update(len(prepared))
            readouts = prepared
            if played.readouts is not None:
                readouts = with_questions(shots, played.readouts.ravel())
            yield Batch(r.reshape(len(prepared), -1, 2), prepared, readouts)

    def _keep(self, arrays: dict[str, Any]) -> None:
        """Append to the arrays of these names in the report's `data`."""
        for name, values in arrays.items():
            self._kept[name].append(values)

    def _data(self) -> Data:
        return {name: np.concatenate(parts) for name, parts in self._kept.items()}

    def _whole_samples(self, seconds: float) -> float:
        """A time rounded to a whole number of samples, at least one; still in seconds."""
        return max(round(seconds / self._dt), 1) * self._dt

    def _checked_durations(self, durations: ArrayLike) -> list[float]:
        """The durations rounded and in order. A fit of two parameters needs at least three."""
        times = np.ravel(finite("durations", durations))
        rounded = sorted({self._whole_samples(time) for time in times})
        if len(rounded) < 3 or times.min() <= 0:
            raise ValueError("durations must hold three or more different positive times")
        return rounded


def _save(path: Path, report: Summary, texts: dict[str, str], overwrite: bool) -> None:
    """Save a report, however its experiment ended.

    Measured data are rescued if `path` fails. A report without any only records why the experiment
    failed, which is not worth replacing a file for. If the chain was refused at once, there are not
    even `texts`, and nothing is written.
    """
    save = partial(save_results, results=[report], attachments=texts, overwrite=overwrite)
    if report.data:
        save_or_rescue(path, save)
    elif texts and not path.exists():
        save(path)
