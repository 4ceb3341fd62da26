"""What is known of one parity resonator at the present biases."""

from dataclasses import dataclass, replace
from typing import Literal, Self

from qcodes_parity.calibration.fits.background import Background
from qcodes_parity.calibration.routines.probe import GROUND, MIDDLE, OUTER
from qcodes_parity.calibration.routines.qubits import PulseSearch
from qcodes_parity.calibration.routines.step import RoutineResult
from qcodes_parity.encoding import CHANNELS, Encoding


@dataclass(frozen=True)
class Resonator:
    """A resonator's three lines in Hz, and what it takes to find them again.

    The linewidth is among the probe's estimates, since it sets the length of every shot.

    Attributes:
        k: 0 for resonator 12, and 1 for resonator 23.
        geometry: How the resonator is coupled to its feed line, from the station's design.
        relocks: Whether its pump or local oscillator takes a new phase whenever it is retuned.
        ground: The line with both of its qubits in the ground state.
        outer: The line with only its outer qubit excited; NaN until that is measured.
        middle: The line with only qubit 2 excited; NaN until that is measured.
        pulse_search: How to find the outer qubit, if the calibration tunes that qubit's pi pulse.
        background: What lies beneath the lines; None if it is unknown, or the sources relock.
        power: The pump's power in dBm when the lines were measured, since its photons shift them.
    """

    k: int
    geometry: Literal["reflection", "transmission", "notch"]
    relocks: bool
    ground: float
    outer: float = float("nan")
    middle: float = float("nan")
    pulse_search: PulseSearch | None = None
    background: Background | None = None
    power: float = float("nan")

    @property
    def name(self) -> str:
        """Either "12" or "23"."""
        return CHANNELS[self.k]

    @property
    def outer_qubit(self) -> int:
        """The number of its tunable qubit, 1 or 3."""
        return 2 * self.k + 1

    @property
    def odd(self) -> float:
        """The middle of the two odd states' lines, which is where the pump belongs."""
        return (self.outer + self.middle) / 2

    def line(self, state: Encoding) -> float:
        """The resonator's frequency with `GROUND`, `OUTER` or `MIDDLE` prepared."""
        return {GROUND: self.ground, OUTER: self.outer, MIDDLE: self.middle}[state]

    def with_line(self, state: Encoding, frequency: float) -> Self:
        """A copy in which the line of `state` lies at `frequency`."""
        if state == GROUND:
            return replace(self, ground=frequency)
        if state == OUTER:
            return replace(self, outer=frequency)
        return replace(self, middle=frequency)

    def chi(self, state: Encoding) -> float:
        """Half the shift of the resonator on going from the ground state to `state`."""
        return (self.line(state) - self.ground) / 2


Resonators = tuple[Resonator, ...]  # 12, then 23


@dataclass(frozen=True, eq=False)
class ResultWithLines(RoutineResult):
    """The base for results of routines that measure the lines, or move them by changing a bias.

    Attributes:
        resonators: Both resonators, at the biases where the routine ended.
    """

    resonators: Resonators
