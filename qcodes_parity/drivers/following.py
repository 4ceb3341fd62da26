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

# The sequencer's numbers for the qubits that flux can tune.
_TUNABLE_QUBITS = (1, 3)


class PulseFollower:
    """Retunes the sequencer's pi pulses from each tunable qubit's curve of frequency against bias.

    Every pair here has an entry for qubit 1 and one for qubit 3. The argument `k` is an index into
    such a pair: 0 for qubit 1, and 1 for qubit 3.

    Attributes:
        given: The laboratory's own curves, which take precedence.
        measured: The curves of the last calibration that was made or used.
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
        # The sequencer and the tuning that `follow` last gave it; None after any other tuning.
        self._followed: list[object] = [None, None]
        self._aside: int | None = None

    def use(self, curves: Curves) -> None:
        """Follow these measured curves from now on. A qubit with None keeps the curve it has."""
        self.measured = [new or old for new, old in zip(curves, self.measured, strict=True)]

    def follow(self) -> None:
        """Retune if a bias or a curve has changed. A finer tuning by hand lasts until then."""
        curves = [
            given or measured for given, measured in zip(self.given, self.measured, strict=True)
        ]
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
            wanted = curve.at(biases[k], biases[1 - k])
            if self._followed[k] != (sequencer, wanted):
                frequency, amplitude = wanted
                if not amplitude:  # the curve has none, so the pulse keeps its own
                    _, amplitude = self.tuning(k)
                self.tune(k, frequency, amplitude)
                self._followed[k] = (sequencer, wanted)

    def tuning(self, k: int) -> tuple[float, float]:
        """The pulse's present frequency and amplitude."""
        sequencer = self._sequencer()
        frequency, amplitude = call(sequencer, partial(sequencer.qubit_tuning, _TUNABLE_QUBITS[k]))
        return float(frequency), float(amplitude)

    def tune(self, k: int, frequency: float, amplitude: float) -> None:
        """Set the pulse's frequency and amplitude. They go back if the enclosing hold fails."""
        self._undo_on_failure(k)
        self._tune(k, frequency, amplitude)

    def replace_curve(self, k: int, curve: QubitCurve | None) -> None:
        """Replace or, with None, drop a measured curve. It returns if the enclosing hold fails."""
        self._undo_on_failure(k)
        self.measured[k] = curve

    @contextmanager
    def set_aside(self, k: int) -> Iterator[None]:
        """Stop following one qubit for a `with` block, and then restore its pulse and its curve."""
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
        tune = partial(sequencer.tune_qubit, _TUNABLE_QUBITS[k], float(frequency), float(amplitude))
        call(sequencer, tune)

    def _undo_on_failure(self, k: int) -> None:
        name = f"the pulse of qubit {_TUNABLE_QUBITS[k]}"
        self._owner.on_failure(name, partial(self._way_back, k))

    def _way_back(self, k: int) -> Callable[[], None]:
        """A function that brings back the qubit's present measured curve and pulse."""
        curve = self.measured[k]
        frequency, amplitude = self.tuning(k)

        def go_back() -> None:
            self.measured[k] = curve
            self._tune(k, frequency, amplitude)

        return go_back
