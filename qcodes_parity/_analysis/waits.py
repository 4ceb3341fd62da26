"""Histograms of the waits between listed flips, beside those of independent qubits."""

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._analysis.expected_flips import (
    TINY,
    ShotLayout,
    fano_factors,
    rates_up_and_down,
)
from qcodes_parity._analysis.flips import Flips
from qcodes_parity._analysis.timeline import Window
from qcodes_parity._analysis.validity import Spans
from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._model.calibration import CalibrationData
from qcodes_parity._numeric.arrays import Floats, Indices

# The histograms have logarithmic bins. They reach from the hold to this many of the slowest qubit's
# mean waits between flips, beyond which hardly any can lie, and span at least 4 holds.
_BINS = 20
_LONGEST_WAIT_IN_MEAN_WAITS = 30
_LONGEST_WAIT_IN_HOLDS_AT_LEAST = 4
_COINCIDENCE_COLOUR = 4  # colours 0 to 2 are those of the qubits


class Waits:
    """The waits within one window, except those that reach into `left_out` or another shot.

    Attributes:
        totals: How many flips of each qubit have been added.
    """

    def __init__(
        self,
        hold: int,
        window: Window,
        calibration: CalibrationData,
        left_out: Spans,
        shots: ShotLayout | None,
    ) -> None:
        self._window = window
        self._up, self._down = rates_up_and_down(calibration)
        self._left_out = left_out
        self._shots = shots

        samples = max(window.stop - window.start, 1)
        slowest_rate = max(calibration.flip_rates.min() * window.dt, 1 / samples)
        longest = min(samples, _LONGEST_WAIT_IN_MEAN_WAITS / slowest_rate)
        longest = max(longest, _LONGEST_WAIT_IN_HOLDS_AT_LEAST * hold)
        self._edges = np.geomspace(hold, longest, _BINS + 1)
        self._middles = np.sqrt(self._edges[1:] * self._edges[:-1])

        self.totals = np.zeros(3)
        self._dwells = np.zeros((3, _BINS))
        self._coincidences = np.zeros(_BINS)

    def add(self, flips: Flips) -> None:
        samples = flips["sample"]
        for k in range(3):
            is_own = flips["qubit"] == k + 1
            own = samples[is_own]
            others = samples[~is_own]
            self.totals[k] += len(own)
            self._dwells[k] += self._histogram(own[:-1], own[1:])

            next_other = np.searchsorted(others, own)
            has_next = next_other < len(others)
            self._coincidences += self._histogram(own[has_next], others[next_other[has_next]])

    def dwell_panel(self) -> Panel:
        """The times between one qubit's flips. Half are spent in 0, and half in 1."""
        middles = self._middles * self._window.dt * 1e6
        curves = []
        for k in range(3):
            expected = (
                self.totals[k] * (self._shares(self._up[k]) + self._shares(self._down[k])) / 2
            )
            curves += [
                Curve(f"qubit {k + 1}", middles, self._dwells[k], "points", colour=k),
                Curve("calibrated" if k == 2 else "", middles, expected, colour=k),
            ]
        return Panel("Dwell times", "time between a qubit's flips (µs)", "count", curves, log="x")

    def coincidence_panel(self, seconds: float) -> Panel:
        """The times from a flip to the next of another qubit. A common cause makes short ones.

        `seconds` is the valid time in which the flips were listed.
        """
        middles = self._middles * self._window.dt * 1e6
        # Where flips come in pairs, a wait is ended by the first of a pair, which is half as
        # common.
        onset_rates = self.totals / max(seconds, TINY) / fano_factors(self._up, self._down)
        by_chance = np.zeros(_BINS)
        for k in range(3):
            by_chance += self.totals[k] * self._shares(float(np.delete(onset_rates, k).sum()))

        found = self._coincidences
        curves = [
            Curve("found", middles, found, "points", np.sqrt(found), _COINCIDENCE_COLOUR),
            Curve("independent qubits", middles, by_chance, colour=_COINCIDENCE_COLOUR),
        ]
        return Panel(
            "Coincidences", "time until another qubit flips (µs)", "count", curves, log="x"
        )

    def _histogram(self, starts: Indices, ends: Indices) -> NDArray[np.intp]:
        waits = ends - starts
        is_whole = self._left_out.within(starts, ends) == 0
        if self._shots:
            is_whole &= starts % self._shots.samples + waits < self._shots.samples
        return np.histogram(waits[is_whole], self._edges)[0]

    def _shares(self, rate: float) -> Floats:
        """The share of exponential waits, at this rate per second, that is seen in each bin."""
        window = self._window
        shares = -np.diff(np.exp(-rate * self._edges * window.dt))
        # Only a wait that ends within its shot, or within its piece of valid signal, is seen.
        if self._shots:
            return shares * (1 - self._middles / self._shots.samples).clip(min=0)
        borders = np.r_[window.start, self._left_out.rows.ravel(), window.stop]
        pieces = np.diff(borders.clip(window.start, window.stop))[::2]
        room = [(pieces - wait).clip(min=0).sum() for wait in self._middles]
        return shares * room / max(pieces.sum(), 1)
