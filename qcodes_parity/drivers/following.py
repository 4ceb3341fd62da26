"""Keeping the pi pulses of qubits 1 and 3 in tune as the flux moves them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from qcodes_parity._model.qubit_curve import QubitCurve
from qcodes_parity.drivers.abilities import can_tune_qubits
from qcodes_parity.drivers.connection import call
from qcodes_parity.drivers.interfaces import Sequencer
from qcodes_parity.drivers.ownership import ChainOwner

Curves = tuple[QubitCurve | None, QubitCurve | None]


class PulseFollower:
    """Pairs hold one entry for each of qubits 1 and 3, as `k` = 0 and 1.

    Attributes:
        given: The laboratory's own curves, which take precedence.
        measured: Those of the last calibration that was made or used.
    """

    def __init__(
        self,
        given: Curves,
        owner: ChainOwner,
        sequencer: Callable[[], Sequencer],
        biases: Callable[[], Sequence[float]],
    ) -> None:
        self.given = given
        self.measured: list[QubitCurve | None] = [None, None]
        self._owner = owner
        self._sequencer = sequencer
        self._biases = biases
        self._followed: list[object] = [None, None]
        self._aside: int | None = None

    def use(self, curves: Curves) -> None:
        """Follow these from now on; None leaves a qubit as it is."""
        self.measured = [new or old for new, old in zip(curves, self.measured, strict=True)]

    def follow(self) -> None:
        """Retune if a bias or a curve has changed. A finer tuning by hand lasts until then."""
        curves = [own or found for own, found in zip(self.given, self.measured, strict=True)]
        if not any(curves):
            return
        sequencer = self._sequencer()
        if not can_tune_qubits(sequencer):
            if any(self.given):
                raise ValueError(
                    f"a qubit's curve is given, but the sequencer {sequencer.name} cannot follow "
                    "it: define its tune_qubit and qubit_tuning"
                )
            return
        biases = self._biases()
        for k, curve in enumerate(curves):
            if curve is None or k == self._aside:
                continue
            frequency, amplitude = wanted = curve.at(biases[k], biases[1 - k])
            if self._followed[k] != (sequencer, wanted):
                self.tune(k, frequency, amplitude or self.tuning(k)[1])
                self._followed[k] = (sequencer, wanted)

    def tuning(self, k: int) -> tuple[float, float]:
        """The pulse's present frequency and amplitude."""
        sequencer = self._sequencer()
        frequency, amplitude = call(sequencer, partial(sequencer.qubit_tuning, 2 * k + 1))
        return float(frequency), float(amplitude)

    def tune(self, k: int, frequency: float, amplitude: float) -> None:
        """If the hold in which this is called fails, the pulse goes back."""
        self._owner.on_failure(f"the pulse of qubit {2 * k + 1}", partial(self._way_back, k))
        self._tune(k, frequency, amplitude)

    def replace_curve(self, k: int, curve: QubitCurve | None) -> None:
        """Likewise for a measured curve; None stops following."""
        self._owner.on_failure(f"the pulse of qubit {2 * k + 1}", partial(self._way_back, k))
        self.measured[k] = curve

    @contextmanager
    def set_aside(self, k: int) -> Iterator[None]:
        """Within this the qubit is not followed, and afterwards its pulse is as it was."""
        go_back = self._way_back(k)
        self._aside = k
        try:
            yield
        finally:
            self._aside = None
            go_back()

    def _tune(self, k: int, frequency: float, amplitude: float) -> None:
        self._followed[k] = None
        sequencer = self._sequencer()
        tune = partial(sequencer.tune_qubit, 2 * k + 1, float(frequency), float(amplitude))
        call(sequencer, tune)

    def _way_back(self, k: int) -> Callable[[], None]:
        curve, tuning = self.measured[k], self.tuning(k)

        def go_back() -> None:
            self.measured[k] = curve
            self._tune(k, *tuning)

        return go_back
