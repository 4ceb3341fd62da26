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
from qcodes_parity.drivers.binding import close_namesake
from qcodes_parity.drivers.holds import KnowsHolds
from qcodes_parity.drivers.interfaces import Sequencer
from qcodes_parity.drivers.sequencers.lines import Lines, present_values

Given = TypeVar("Given", bound=Lines)


class PulseController(Sequencer, KnowsHolds, Generic[Given]):
    """A sequencer that builds its pulses from the laboratory's own description of its lines.

    Numbers that are given as parameters are read afresh for each list of shots, and never set. What
    `tune_qubit` sets is kept here instead, and stands until the laboratory changes its own
    frequency or amplitude for that qubit.

    Attributes:
        readout_signal: The last final readouts as `(shots, 3)` mean I + iQ, from which to choose
            rotations and thresholds.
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
        return self._given["readout"] is not None

    def qubit_tuning(self, qubit: int) -> tuple[float, float]:
        drive = getattr(self._lines(), _key_of(qubit))
        return drive.frequency, drive.amplitude

    def tune_qubit(self, qubit: int, frequency: float, amplitude: float) -> None:
        finite("a pulse's tuning", [frequency, amplitude])
        key = _key_of(qubit)
        tuning = {"frequency": frequency, "amplitude": amplitude}
        self._check(_tuned(self._lines(), {key: tuning}))
        self._tunings[key] = tuning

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
