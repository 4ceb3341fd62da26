"""Finding a tunable qubit through its parity resonator, and tuning its pi pulse."""

import itertools
import math

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.qubit import fit_line, fit_rabi
from qcodes_parity.calibration.routines.bench import GROUND, MIDDLE, Bench
from qcodes_parity.encoding import Encoding

_ALONE = (Encoding.XII, Encoding.IIX)
_POINT_TAUS = 200
# Responses are shares of qubit 2's. The first side lobe of a square pulse has 0.12.
_FOUND = 0.3
_FIRST_WIDTH = 4e6
_WIDEST = 200e6
_REACH = 600e6
_MOST_STEPS = 150
_RABI = np.array([0.4, 0.6, 0.8, 1.0, 1.2, 1.4])
_MOST_GROWTH = 3.0  # of the amplitude, over that which the sequencer came with


class QubitFinder:
    """For qubit 1 or 3, as `k` = 0 or 1. It looks at whatever line the pump is on."""

    def __init__(self, bench: Bench, k: int) -> None:
        self._bench = bench
        self._k = k
        self._pulses = bench.readout.pulses
        self._width = math.nan
        self._most = _MOST_GROWTH * abs(self._pulses.tuning(k)[1])
        self._shots = 0
        self._ground = 0j
        self._contrast = 1 + 0j

    def find(self, line: float, near: float | None = None, effort: int = 1) -> Floats:
        """Tune the pulse, and return its frequency and amplitude; NaN if the qubit is not found.

        The pump goes to `line`, the ground state's or the odd one. The search starts `near` a
        frequency, or else from the pulse's present one.
        """
        bench = self._bench
        k = self._k
        before = self._pulses.tuning(self._k)
        self._pulses.replace_curve(k, None)
        bench.pump_alone(k)
        bench.readout.pumps[k].frequency.set(round(line, -3))
        self._shots = bench.shots_for(k, _POINT_TAUS)
        ground, middle = bench.settled_means([GROUND, MIDDLE], 4 * self._shots).mean(axis=0)[:, k]
        self._ground = ground
        self._contrast = middle - ground
        frequency = self._search(near or before[0], before[1])
        amplitude = before[1]
        self._shots *= effort
        if math.isfinite(frequency):
            frequency = self._centre(frequency, amplitude)
            amplitude = self._pi_amplitude(frequency, amplitude)
        if math.isnan(frequency + amplitude):
            self._pulses.tune(k, *before)
            return np.full(2, np.nan)
        self._pulses.tune(k, frequency, amplitude)
        return np.array([frequency, amplitude])

    def _excited(self, frequency: float, amplitude: float) -> float:
        try:
            self._pulses.tune(self._k, round(frequency, -3), amplitude)
        except ValueError:  # the sequencer cannot play that
            return math.nan
        mean = self._bench.settled_means([_ALONE[self._k]], self._shots)[:, 0, self._k].mean()
        return float(((mean - self._ground) / self._contrast).real)

    def _search(self, near: float, amplitude: float) -> float:
        """Outwards, until the qubit answers twice running."""
        step = _FIRST_WIDTH if math.isnan(self._width) else 0.6 * self._width
        counts = range(1, min(math.ceil(_REACH / step), _MOST_STEPS) + 1)
        for offset in [0, *(n * side for n, side in itertools.product(counts, (-1, 1)))]:
            frequency = near + offset * step
            if all(self._excited(frequency, amplitude) > _FOUND for _ in range(2)):
                return frequency
        return math.nan

    def _centre(self, frequency: float, amplitude: float) -> float:
        width = self._width
        if math.isnan(width):
            width = _FIRST_WIDTH / 4
            while width < _WIDEST and any(
                self._excited(frequency + side * width, amplitude) > _FOUND for side in (-1, 1)
            ):
                width *= 1.5
        for _ in range(4):
            trials = frequency + width * np.linspace(-1, 1, 7)
            excited = np.array([self._excited(trial, amplitude) for trial in trials])
            played = np.isfinite(excited)
            if played.sum() < 4:
                return math.nan
            frequency, fitted = fit_line(trials[played], excited[played], width)
            is_settled = abs(frequency - trials[3]) < 0.4 * width and 0.7 < fitted / width < 1.4
            if math.isnan(self._width):
                width = fitted
            if is_settled:
                break
        self._width = width
        return round(frequency, -3)

    def _pi_amplitude(self, frequency: float, amplitude: float) -> float:
        for _ in range(3):
            trials = amplitude * _RABI[abs(amplitude) * _RABI <= self._most]
            excited = np.array([self._excited(frequency, trial) for trial in trials])
            played = np.isfinite(excited)
            if played.sum() < 3:
                return math.nan
            found, height = fit_rabi(trials[played] / amplitude, excited[played])
            if height < _FOUND:
                return math.nan
            if 0.75 < found < 1.3:
                return amplitude * min(found, np.max(trials[played] / amplitude))
            amplitude *= min(found, 1.5)
        return math.nan
