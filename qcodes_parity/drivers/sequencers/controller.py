"""What the shipped sequencers share: the laboratory's numbers, and pulses that follow flux."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from qcodes_parity._model.shots import PulseSweep, Shot
from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._util.config import parse_settings
from qcodes_parity._util.overridable import overridable
from qcodes_parity._util.validation import finite
from qcodes_parity.drivers.asking import (
    NO_READOUT_OF_EACH_QUBIT,
    AsksQuestions,
    ResonatorTone,
    question_of,
)
from qcodes_parity.drivers.binding import close_namesake
from qcodes_parity.drivers.holds import KnowsHolds
from qcodes_parity.drivers.interfaces import Sequencer
from qcodes_parity.drivers.sequencers.lines import FinalReadout, LimitError, Lines, present_values

Given = TypeVar("Given", bound=Lines)


class PulseController(Sequencer, KnowsHolds, AsksQuestions, Generic[Given]):
    """A sequencer that builds its pulses from the laboratory's own description of its lines.

    Numbers that are given as parameters are read afresh for each list of shots, and never set. What
    `tune_qubit` sets is kept here instead, and stands until the laboratory changes its own
    frequency or amplitude for that qubit.

    Attributes:
        readout_signal: The last final readouts as `(shots, 3)` mean I + iQ, from which to choose
            rotations and thresholds. Through the parity resonators it is `(shots, 2)`.
    """

    def __init__(
        self,
        name: str,
        model: type[Given],
        given: Mapping[str, Any],
        reset_time: float | str,
        **kwargs: Any,
    ) -> None:
        close_namesake(name, PulseController)
        super().__init__(name, reset_time, **kwargs)
        self._model = model
        self._given = dict(given)
        self._values: Any = None  # what the parameters in `given` said when last read
        self._tunings: dict[str, dict[str, float]] = {}  # by "qubit1", and then by "frequency"
        self.readout_signal: Complexes = np.empty((0, 3), complex)

    @overridable
    def has_readout(self) -> bool:
        return self._given["readout"] is not None and self._resonator_tones() is None

    def qubit_tuning(self, qubit: int) -> tuple[float, float]:
        drive = getattr(self._lines(), _key_of(qubit))
        return drive.frequency, drive.amplitude

    def tune_qubit(self, qubit: int, frequency: float, amplitude: float) -> None:
        finite("a pulse's tuning", [frequency, amplitude])
        key = _key_of(qubit)
        tuning = {"frequency": frequency, "amplitude": amplitude}
        self._check(_tuned(self._lines(), {key: tuning}))
        self._tunings[key] = tuning

    def _resonator_tones(self) -> tuple[ResonatorTone, ResonatorTone] | None:
        if self._given["readout"] is None:
            return None
        # Not `_lines`, whose check of the limits may have to ask the instrument.
        given = present_values(self._given["readout"])
        return parse_settings(FinalReadout, given, f"{self.name}.readout").resonator_tones

    def _tone_means(self) -> Complexes:
        return self.readout_signal

    def _lines_for(self, shots: Sequence[Shot]) -> Given:
        """The lines as they are now, with the tones of these shots if they are questions."""
        lines = self._lines()
        readout = lines.readout
        through_resonators = readout is not None and readout.resonator_tones is not None
        if question := question_of(shots):
            if readout is None or not through_resonators:
                raise LimitError(f"{self.name} has no final readout through the parity resonators")
            lines = lines.model_copy(update={"readout": readout.asking(question)})
            self._check(lines)
        elif through_resonators and any(shot.readout for shot in shots):
            raise LimitError(f"{self.name} cannot play these shots: {NO_READOUT_OF_EACH_QUBIT}")
        return lines

    def _checked_sweep(
        self, shot: Shot, qubit: int, tunings: Sequence[tuple[float, float]]
    ) -> PulseSweep:
        """The arguments of `load_sweep` as a list of shots, which `schedule_shots` understands.

        Raises:
            ValueError: If `tune_qubit` would refuse one of the pulses.
        """
        key = _key_of(qubit)
        table = finite("a pulse's tuning", tunings).astype(float)
        if table.ndim != 2 or table.shape[1] != 2 or not len(table):
            raise ValueError("give one or more tunings, each a frequency and an amplitude")
        if shot.readout:
            raise ValueError("the shot of a sweep has no final readout")
        frequencies, amplitudes = table.T
        lines = self._lines()
        # Every limit is on a frequency's reach or an amplitude's size, so the extremes decide.
        for frequency in (frequencies.min(), frequencies.max()):
            tuning = {"frequency": float(frequency), "amplitude": float(abs(amplitudes).max())}
            self._check(_tuned(lines, {key: tuning}))
        pairs = zip(frequencies.tolist(), amplitudes.tolist(), strict=True)
        return PulseSweep(shot, qubit, tuple(pairs))

    @abstractmethod
    def _check(self, lines: Given) -> None:
        """Raise `LimitError` for whatever the instrument cannot do."""

    def _present_values(self) -> Any:
        return present_values(self._given)

    def _lines(self) -> Given:
        """The lines as they are now, with the tunings. Changed numbers are checked first."""
        values = self._present_values()
        if values != self._values:
            lines = parse_settings(self._model, values, self.name)
            self._check(lines)
            for key, tuning in list(self._tunings.items()):
                if any(values[key][name] != self._values[key][name] for name in tuning):
                    del self._tunings[key]
            self._values = values
            self._untuned = lines
            self.metadata.update(lines.model_dump(mode="json"))
        return _tuned(self._untuned, self._tunings)


def _key_of(qubit: int) -> str:
    if qubit not in (1, 2, 3):
        raise ValueError(f"the qubits are 1, 2 and 3, got {qubit!r}")
    return f"qubit{qubit}"


def _tuned(lines: Given, tunings: Mapping[str, Mapping[str, float]]) -> Given:
    """A copy of `lines` in which the tunings replace the drives' frequencies and amplitudes."""
    drives = {key: getattr(lines, key).model_copy(update=new) for key, new in tunings.items()}
    return lines.model_copy(update=drives)
