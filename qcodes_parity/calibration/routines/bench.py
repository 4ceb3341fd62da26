"""What the routines share: the readout, what is known of it so far, and ways to measure it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._figures.panels import Panel
from qcodes_parity._model.parts import Spur
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits.channel import ChannelFit
from qcodes_parity.calibration.fits.leakage import LeakageFit
from qcodes_parity.calibration.fits.mixing import used_correlation
from qcodes_parity.calibration.fits.rates import RateFit
from qcodes_parity.calibration.fits.states import StatesFit
from qcodes_parity.calibration.model import Calibration
from qcodes_parity.drivers.abilities import can_tune_qubits
from qcodes_parity.drivers.calibrated import require_bias_units
from qcodes_parity.encoding import Encoding
from qcodes_parity.errors import FitError
from qcodes_parity.results import Cell, Check, Summary

if TYPE_CHECKING:
    from qcodes_parity.calibration.routines.flux_maps import FluxMap
    from qcodes_parity.calibration.routines.qubits import QubitFinder
    from qcodes_parity.drivers import ParityReadout

# One shot serves both resonators: these excite none, both outer qubits, the middle one, and all.
GROUND = Encoding.III
OUTER = Encoding.XIX
MIDDLE = Encoding.IXI
ALL = Encoding.XXX
_RING_TIMES_TO_SETTLE = 5
_LEAST_WINDOW = 2.5e-6
_MOST_GROWTH = 2.1
_HARMLESS_TONE = 0.02  # of the variance of one shot's mean
_LEAST_SHOTS, _MAX_SHOTS_PER_POINT = 40, 20_000  # with few, which of them decay adds most noise
_DARK_RECORDS = 256
_DARK_SAMPLES = 1024


class CheckFailed(FitError):
    """A required check did not pass; it is already among the step's checks."""


@dataclass
class Step:
    """Collects a routine's report as it goes, so that a failure keeps what came before it."""

    title: str
    values: dict[str, Cell] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)
    data: dict[str, ArrayLike] = field(default_factory=dict)

    def require(self, name: str, passed: Any, detail: str, advice: str = "") -> None:
        if not passed and advice:
            detail = f"{detail}; {advice}"
        self.checks.append(Check(name, passed, detail))
        if not passed:
            raise CheckFailed(detail)

    def warn_unless(self, name: str, passed: Any, detail: str) -> None:
        self.checks.append(Check(name, passed, detail, required=False))

    def summary(self) -> Summary:
        return Summary(self.title, self.values, self.checks, self.panels, data=self.data)


class Bench:
    """Arrays hold one value for each resonator. `lines` is keyed by the prepared state.

    Attributes:
        dark: The signal with both pumps off, in codes.
        noise: Var(mean of n samples) * n on one quadrature, in codes squared.
        dark_tones: Each one's turns per sample, and its rms size on one quadrature in codes.
        relocks: Whether the sources take a new phase each time that they are retuned.
        tones: In turns per sample, with any that harm nothing and so are not among `spurs`.
        finders: For the qubits whose pulses the calibration tunes.
    """

    def __init__(self, readout: "ParityReadout", earlier: Calibration | None = None) -> None:
        self.readout = readout
        self.dt = readout.homodyne.front_end().dt
        design = readout.design if readout.has_design else ()
        self.kappa = np.array([d.kappa for d in design] or [500e3] * 2)
        self.tau = np.array([d.tau or 1e-6 for d in design] or [1e-6] * 2)
        self.latency = 0.0
        if earlier is not None:
            self.tau, self.kappa = earlier.tau, np.array(earlier.kappa or self.kappa)
            self.latency = earlier.latency
            if any(earlier.qubit_curves):  # they are functions of the bias
                require_bias_units(earlier, readout)
            readout.pulses.use(earlier.qubit_curves)
        self.wanted_tau: list[float | None] = [d.tau for d in design] or [None, None]
        self.dark = np.zeros(2, complex)
        self.noise = np.ones(2)
        self.dark_tones: list[list[tuple[float, float]]] = [[], []]
        self.delay = np.zeros(2)
        self.relocks = [False, False]
        self.lines: dict[Encoding, Floats] = {}
        self.finders: dict[int, QubitFinder] = {}
        self.maps: list[FluxMap] = []
        self.dephasing: dict[str, Floats] = {}
        self.states: StatesFit | None = None
        self.tones: list[list[float]] = [[], []]
        self.spurs: tuple[Spur, ...] = ()
        self.rates: RateFit | None = None
        self.leakage: LeakageFit | None = None
        self.ringing = True

    @property
    def channels(self) -> list[ChannelFit]:
        return self.states.channels if self.states else []

    @property
    def ring(self) -> int:
        """Samples for the fields to settle after a pulse."""
        return math.ceil(_RING_TIMES_TO_SETTLE / (math.pi * self.kappa.min() * self.dt))

    @property
    def settle(self) -> int:
        """Samples from the trigger until they have."""
        return max(self.ring - round(self.latency / self.dt), 0) + 2

    @property
    def window(self) -> int:
        """Samples to average after that. Any longer and excited qubits decay within them.

        But a slow tone that keeps step with the triggers never averages out, so the window grows
        until it holds whole periods of it.
        """
        least = math.ceil(max(1.6 * self.ring, _LEAST_WINDOW / self.dt))
        windows = np.arange(least, math.ceil(_MOST_GROWTH * least))
        left = np.zeros(1)
        for k, tones in enumerate(self.dark_tones):
            for tone, size in tones:
                left = left + (size * np.sinc(tone * windows)) ** 2 * windows / self.noise[k]
        return int(windows[np.argmin(left.clip(min=_HARMLESS_TONE))])

    def chi(self, state: Encoding) -> Floats:
        """Half the shift of each resonator on going from the ground state to `state`."""
        return (self.lines[state] - self.lines[GROUND]) / 2

    def shots_for(self, k: int, taus: float) -> int:
        """As many as have windows that add up to so many tau of channel `k`."""
        shots = math.ceil(taus * self.tau[k] / (self.window * self.dt))
        return min(max(shots, _LEAST_SHOTS), _MAX_SHOTS_PER_POINT)

    def batches(self, states: Sequence[Encoding], samples: int, shots: int) -> Iterator[Complexes]:
        """`shots` records of each state, in batches of `(shots, states, samples, 2)`."""
        sequence = [Shot(state, samples * self.dt) for state in states]
        return (data.signal for data in self.readout.shot_batches(sequence, shots))

    def records(self, states: Sequence[Encoding], samples: int, shots: int) -> np.ndarray:
        """The same as one array, in single precision."""
        records = np.empty((shots, len(states), samples, 2), np.complex64)
        done = 0
        for batch in self.batches(states, samples, shots):
            records[done : done + len(batch)] = batch
            done += len(batch)
        return records

    def settled_means(self, states: Sequence[Encoding], shots: int) -> Complexes:
        """Each shot's mean over its window, less the dark level, as `(shots, states, 2)`."""
        batches = self.batches(states, self.settle + self.window, shots)
        sums = [np.einsum("sjnk->sjk", batch[:, :, self.settle :]) for batch in batches]
        return np.concatenate(sums) / self.window - self.dark

    def pump_alone(self, k: int) -> None:
        self.switch_pumps(k == 0, k == 1)

    def switch_pumps(self, *on: bool) -> None:
        for pump, wanted in zip(self.readout.pumps, on, strict=True):
            if pump.output.get() != wanted:
                pump.output.set(wanted)

    def measure_dark(self) -> Complexes:
        """Set `dark`, and return the `(records, n, 2)` behind it. The pumps end switched on."""
        self.switch_pumps(False, False)
        if self.readout.takes_shots:
            dark = self.records([GROUND], _DARK_SAMPLES, _DARK_RECORDS)[:, 0]
        else:
            dark = self.readout.homodyne.capture(_DARK_SAMPLES * _DARK_RECORDS * self.dt)
        self.switch_pumps(True, True)
        self.dark = dark.reshape(-1, 2).mean(axis=0, dtype=complex)
        return dark.reshape(_DARK_RECORDS, -1, 2)

    def why_pulses_miss(self, qubit: int) -> str:
        """Advice for a qubit that its pulse does not excite."""
        k = qubit // 2
        readout = self.readout
        if qubit != 2 and readout.pulses.given[k]:
            return f"its pi pulse misses: check the curve that is given as qubit{qubit}"
        if qubit != 2 and not can_tune_qubits(readout.sequencer):
            return (
                "if it does not decay at once, its pi pulse misses: flux moves the qubit, and the "
                f"sequencer {readout.sequencer.name} cannot follow without `tune_qubit`"
            )
        return "check that the sequencer's pi pulses reach it, and that it does not decay at once"

    def signal_fields(self) -> dict[str, Any]:
        """What a `Calibration` holds of the signals, as they were last measured."""
        assert self.states is not None
        return {
            "channels": self.channels,
            "unmixing": self.states.unmixing,
            "correlation": used_correlation(self.states.correlation),
            "levels": self.states.used_levels,
            "spurs": self.spurs,
            "landmarks": self.states.landmarks(self.dark),
        }

    def renewed(self, calibration: Calibration) -> Calibration:
        """`calibration` with those in place of its own."""
        return Calibration(**dict(calibration) | self.signal_fields())
