"""A list of like shots, in each of which one qubit's pi pulse has another tuning."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from qcodes_parity._model.shots import Shot
from qcodes_parity._util.validation import finite
from qcodes_parity.drivers.sequencers.lines import Drive, Lines

Given = TypeVar("Given", bound=Lines)


class Sweep(NamedTuple):
    """The qubit, from 1 to 3, and the frequency and amplitude of its pi pulse in each shot."""

    qubit: int
    tunings: tuple[tuple[float, float], ...]

    def part(self, first: int, stop: int) -> "Sweep":
        """The sweep over the shots from `first` up to, but without, `stop`."""
        return Sweep(self.qubit, self.tunings[first:stop])

    def drives(self, lines: Lines) -> list[Drive]:
        """The qubit's drive as it is in each shot."""
        drive = lines.drives[self.qubit - 1]
        return [
            drive.model_copy(update={"frequency": frequency, "amplitude": amplitude})
            for frequency, amplitude in self.tunings
        ]


def checked_sweep(
    shot: Shot,
    qubit: int,
    tunings: Sequence[tuple[float, float]],
    lines: Given,
    check: Callable[[Given], None],
) -> Sweep:
    """The arguments of `load_sweep` as a `Sweep`, once `check` has passed each shot's lines."""
    if qubit not in (1, 2, 3):
        raise ValueError(f"the qubits are 1, 2 and 3, got {qubit!r}")
    if shot.readout:
        raise ValueError("the shots of a sweep cannot have a final readout")
    if not len(tunings):
        raise ValueError("give at least one tuning")
    finite("a pulse's tuning", tunings)
    pairs = tuple((float(frequency), float(amplitude)) for frequency, amplitude in tunings)
    sweep = Sweep(qubit, pairs)
    for drive in sweep.drives(lines):
        check(lines.model_copy(update={f"qubit{qubit}": drive}))
    return sweep
