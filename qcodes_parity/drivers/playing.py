"""One list of shots on the sequencer, from loading it to stopping it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Self

from numpy.typing import ArrayLike

from qcodes_parity._model.codes import Codes
from qcodes_parity._model.shots import PulseSweep, Shot
from qcodes_parity._signal.demodulation import FrontEnd
from qcodes_parity._util.interrupts import interrupts_deferred
from qcodes_parity.drivers.connection import after_long_silence, call, exchange
from qcodes_parity.drivers.interfaces import Sequencer
from qcodes_parity.drivers.links import is_time_out


class ReadsOutInRecords(ABC):
    """A sequencer that has no input of its own, such as an AWG.

    It plays the tones of the final readout, and the digitizer records them after each shot's end.
    """

    @abstractmethod
    def readout_samples(self, front_end: FrontEnd) -> int:
        """How many of the digitizer's samples the loaded shots need after their end."""

    @abstractmethod
    def readouts_in(self, codes: Codes, front_end: FrontEnd) -> ArrayLike:
        """Each shot's final readout as a mask, from the `codes` of those further samples."""


class SweepRefusedError(ValueError):
    """The sequencer cannot play this sweep of a pulse as one list. Nothing has been played."""


class Playing:
    """A context manager that loads the shots, and stops the sequencer whatever happens."""

    def __init__(self, sequencer: Sequencer, shots: Sequence[Shot], repetitions: int) -> None:
        self._sequencer = sequencer
        self._shots = shots
        self._repetitions = repetitions

    def __enter__(self) -> Self:
        call(self._sequencer, self._load)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is not None:
            self._stop_after(error)
            return
        try:
            self._stop()
        except BaseException as failure:
            self._stop_after(failure)
            raise

    def start(self) -> None:
        """Start the sequencer. This is not repeated after a dropped link: it might play twice."""
        with exchange(self._sequencer):
            self._sequencer.start()

    def readouts(self) -> ArrayLike:
        return call(self._sequencer, self._sequencer.readouts)

    def _load(self) -> None:
        shots = self._shots
        if not isinstance(shots, PulseSweep):
            self._sequencer.load(shots, self._repetitions)
            return
        try:
            self._sequencer.load_sweep(shots.shot, shots.qubit, shots.tunings, self._repetitions)
        except ValueError as error:
            raise SweepRefusedError(str(error)) from error

    def _stop(self) -> None:
        after_long_silence(partial(call, self._sequencer, self._sequencer.stop))

    def _stop_after(self, error: BaseException) -> None:
        """Stop the sequencer while `error` is on its way out, and add any failure as a note."""
        try:
            with interrupts_deferred():
                try:
                    self._stop()
                except Exception as first_failure:
                    if is_time_out(first_failure):  # which has had its second try
                        raise
                    # An enclosing `despite_drops` sees only `error`, and would not try this again.
                    self._stop()
        except Exception as failure:  # `error` is the cause, and must not be hidden by this
            error.add_note(f"{self._sequencer.name} could not be stopped: {failure}")
