"""One resonator's lines, and its outer qubit's pi pulse, at one bias after another."""

import math
from typing import Any

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.routines.bench import GROUND, MIDDLE, OUTER, Bench
from qcodes_parity.calibration.routines.lines import LINE_POINTS, LineSweep, around
from qcodes_parity.encoding import Encoding

_LINE_TAUS = 3000
_MORE_EFFORT = 4
POINT = np.dtype([(name, float) for name in ("bias", "ground", "chi", "frequency", "amplitude")])


class Survey:
    """Each line is sought around where it last was. What is not found is NaN."""

    def __init__(self, bench: Bench, k: int) -> None:
        self._bench = bench
        self._k = k
        self._reach = max(4 * bench.kappa[k], abs(bench.chi(MIDDLE)[k]))
        self._count = max(LINE_POINTS, math.ceil(5 * self._reach / bench.kappa[k]))
        self._ground = bench.lines[GROUND][k]
        self._shift = 2 * bench.chi(OUTER)[k]
        self._effort = 1
        self._rows: list[tuple[float, ...]] = []
        self._sweeps: list[list[LineSweep]] = []

    @property
    def points(self) -> np.ndarray:
        """In the order of their biases."""
        return np.sort(np.array(self._rows, POINT), order="bias")

    def data(self) -> dict[str, Any]:
        """The sweeps are `(ground or excited, biases, points)`."""
        response = np.full((2, len(self._rows), self._count), np.nan, complex)
        frequency = response.real.copy()
        points = self.points
        for column, index in enumerate(np.argsort([row[0] for row in self._rows])):
            for row, taken in enumerate(self._sweeps[index]):
                frequency[row, column] = taken.frequency
                response[row, column] = taken.response
        data = {"bias": points["bias"], "frequency": frequency, "response": response}
        if self._k in self._bench.finders:
            data |= {"qubit_frequency": points["frequency"], "pi_amplitude": points["amplitude"]}
        return data

    def walk(self, biases: Floats) -> None:
        """Up from the present bias, and then down from it."""
        flux = self._bench.readout.fluxes[self._k]
        start = flux.bias.get()
        at_start = (self._ground, self._shift)
        for leg in (biases[biases >= start], biases[biases < start][::-1]):
            self._ground, self._shift = at_start
            for bias in leg:
                flux.bias.set(float(bias))
                sweeps: list[LineSweep] = []
                self._rows.append((bias, *self._measure(sweeps)))
                self._sweeps.append(sweeps)

    def ground_line(self, sweeps: list[LineSweep]) -> float:
        """At the present biases. The sweep that shows it joins `sweeps`."""
        line = self._seek(GROUND, self._ground, sweeps)
        if math.isnan(line) and self._effort == 1:  # it must be there, so it is lost in the noise
            self._effort = _MORE_EFFORT
            sweeps.pop()
            line = self._seek(GROUND, self._ground, sweeps)
        self._ground = self._ground if math.isnan(line) else line
        return line

    def _measure(self, sweeps: list[LineSweep]) -> tuple[float, ...]:
        pulse = np.full(2, np.nan)
        if math.isnan(ground := self.ground_line(sweeps)):
            return ground, math.nan, *pulse
        if finder := self._bench.finders.get(self._k):
            pulse = finder.find(ground, self._expected_frequency(ground))
            if np.isnan(pulse).any():
                return ground, math.nan, *pulse
        shift = self._seek(OUTER, ground + self._shift, sweeps) - ground
        self._shift = self._shift if math.isnan(shift) else shift
        return ground, shift / 2, *pulse

    def _expected_frequency(self, ground: float) -> float | None:
        """The qubit's, which the resonator's line gives away once a few points are known."""
        known = self.points[np.isfinite(self.points["frequency"])]
        if len(known) < 2 or np.ptp(known["ground"]) < 0.15 * self._bench.kappa[self._k]:
            return None
        line = np.polynomial.Polynomial.fit(
            known["ground"], known["frequency"], 1 + (len(known) > 7)
        )
        return float(line(ground))

    def _seek(self, state: Encoding, centre: float, sweeps: list[LineSweep]) -> float:
        """Since the last bias the line may have moved far."""
        strays = [] if state == GROUND else [self._ground]

        def measure(middle: float, times: int) -> tuple[float, LineSweep]:
            frequency = around(middle, times * self._reach, times * self._count)
            taus = self._effort * _LINE_TAUS * len(frequency) / LINE_POINTS
            taken = LineSweep(self._bench, self._k, state, frequency, taus)
            return taken.line(self._ground, strays), taken

        line, taken = measure(centre, 1)
        if not abs(line - centre) < 0.7 * self._reach:
            far = measure(centre, 3)[0]
            line, taken = (line, taken) if math.isnan(far) else measure(far, 1)
        sweeps.append(taken)
        return line
