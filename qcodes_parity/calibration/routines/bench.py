"""What the routines share: the readout, what is known of it so far, and ways to measure it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._validation import Floats
from qcodes_parity.calibration.fits.channel import ChannelFit
from qcodes_parity.calibration.fits.rates import RateFit
from qcodes_parity.calibration.fits.resonator import ResonatorFit, fit_resonator
from qcodes_parity.calibration.model import Calibration
from qcodes_parity.demodulation import Complexes
from qcodes_parity.encoding import Encoding
from qcodes_parity.errors import FitError
from qcodes_parity.results import Cell, Check, Curve, Panel, Summary
from qcodes_parity.shots import Shot

if TYPE_CHECKING:
    from qcodes_parity.drivers import ParityReadout

# One shot serves both resonators: these excite none, both outer qubits, the middle one, and all.
GROUND, OUTER, MIDDLE, ALL = Encoding.III, Encoding.XIX, Encoding.IXI, Encoding.XXX
LINE_POINTS = 21
_RING_TIMES_TO_SETTLE = 5
_MAX_SHOTS_PER_POINT = 10_000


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
    """Arrays hold one value for each resonator. `lines` is keyed by the prepared state."""

    def __init__(self, readout: "ParityReadout", earlier: Calibration | None = None) -> None:
        self.readout = readout
        self.dt = readout.homodyne.front_end().dt
        design = readout.design if readout.has_design else ()
        self.kappa = np.array([d.kappa for d in design] or [500e3] * 2)
        self.tau = np.array([d.tau or 1e-6 for d in design] or [1e-6] * 2)
        if earlier is not None:
            self.tau, self.kappa = earlier.tau, np.array(earlier.kappa or self.kappa)
        self.wanted_tau: list[float | None] = [d.tau for d in design] or [None, None]
        self.dark = np.zeros(2, complex)
        self.delay = np.zeros(2)
        self.lines: dict[Encoding, Floats] = {}
        self.chi_slope: Floats | None = None
        self.period = np.full(2, math.nan)
        self.dephasing: dict[str, Floats] = {}
        self.channels: list[ChannelFit] = []
        self.rates: RateFit | None = None
        self.ringing = True

    @property
    def settle(self) -> int:
        """Samples for the fields to settle after a preparation."""
        return math.ceil(_RING_TIMES_TO_SETTLE / (math.pi * self.kappa.min() * self.dt)) + 2

    def chi(self, state: Encoding) -> Floats:
        """Half the shift of each resonator on going from the ground state to `state`."""
        return (self.lines[state] - self.lines[GROUND]) / 2

    def batches(self, states: Sequence[Encoding], samples: int, shots: int) -> Iterator[Complexes]:
        """`shots` records of each state, in batches of `(shots, states, samples, 2)`."""
        sequence = [Shot(state, samples * self.dt) for state in states]
        return (data.signal for data in self.readout.shot_batches(sequence, shots))

    def sweep(
        self, states: Sequence[Encoding], frequencies: dict[int, Floats], taus: float
    ) -> Complexes:
        """The settled response `(states, points, 2)`, averaged for `taus` tau at each point.

        `frequencies` holds a list for each pump that is to move.
        """
        pumps = self.readout.pumps
        for k, values in frequencies.items():
            pumps[k].check_frequency(float(values.min()))
            pumps[k].check_frequency(float(values.max()))
        window = math.ceil(1.6 * self.settle)  # any longer and excited qubits decay within it
        seconds = taus * self.tau[list(frequencies)].max()
        shots = min(math.ceil(seconds / (window * self.dt)), _MAX_SHOTS_PER_POINT)
        response = []
        for point in zip(*frequencies.values(), strict=True):
            for k, value in zip(frequencies, point, strict=True):
                pumps[k].frequency.set(float(value))
            batches = self.batches(states, self.settle + window, shots)
            total = sum(batch[:, :, self.settle :].sum(axis=0).sum(axis=1) for batch in batches)
            response.append(total / (shots * window) - self.dark)
        return np.stack(response, axis=1)

    def fit(
        self, channel: int, frequency: Floats, response: Complexes, others: Sequence[float] = ()
    ) -> ResonatorFit:
        """`others` are where the lines lie of states that some of the shots have strayed into."""
        return fit_resonator(
            frequency,
            response,
            geometry=self.readout.design[channel].geometry,
            delay=self.delay[channel],
            neighbours=[(line, self.kappa[channel]) for line in others],
        )

    def strays(self, state: Encoding, channel: int) -> list[float]:
        """The lines one flip away from that of `state`, as far as they stand apart from it."""
        ground, outer, middle = (self.lines[s][channel] for s in (GROUND, OUTER, MIDDLE))
        near = [(outer + middle) / 2] if state == GROUND else [ground, outer + middle - ground]
        return [
            line for line in near if abs(line - self.lines[state][channel]) > self.kappa[channel]
        ]

    def find_lines(
        self, step: Step, state: Encoding, taus: float, label: str
    ) -> list[ResonatorFit]:
        """Measure both resonators closely around where `state` last put them, and move `lines`."""
        offsets = np.linspace(-2.5, 2.5, LINE_POINTS)
        frequencies = self.lines[state][:, None] + np.outer(self.kappa, offsets)
        response = self.sweep([state], dict(enumerate(frequencies)), taus / LINE_POINTS)[0].T
        step.data[f"{label}_{state:03b}_frequency"] = frequencies
        step.data[f"{label}_{state:03b}_response"] = response
        fits = [self.fit(k, frequencies[k], response[k], self.strays(state, k)) for k in (0, 1)]
        self.lines[state] = np.array([fit.frequency for fit in fits])
        return fits


def line_panel(title: str, fits: dict[Encoding, ResonatorFit]) -> Panel:
    """Each state's line with its background taken away, which is a peak in any geometry."""
    curves = []
    for colour, (state, fit) in enumerate(fits.items()):
        x = fit.sweep / 1e6
        measured, fitted = (abs(s - fit.background) for s in (fit.measured, fit.fitted))
        curves.append(Curve(f"prepared {state:03b}", x, measured, "points", colour=colour))
        curves.append(Curve("", x, fitted, colour=colour))
    return Panel(title, "pump frequency (MHz)", "|response − background| (codes)", curves)
