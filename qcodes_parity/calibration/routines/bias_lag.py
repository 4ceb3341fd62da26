"""Seeing whether the chip follows each bias late, and measuring the time constant if it does.

The bias goes out until the resonator's line has moved, and comes back. The line is watched with the
same sweeps as in a flux map, so a lag that is too brief to be seen here does the maps no harm.
Once a time constant is known, the readout waits by itself after every move of that bias.
"""

import math
import time
from typing import Literal

import numpy as np

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.units import format_quantity
from qcodes_parity.calibration.fits.lag import LagFit, Ramps, fit_lag
from qcodes_parity.calibration.routines.probe import MIDDLE, Probe
from qcodes_parity.calibration.routines.resonators import Resonator, Resonators
from qcodes_parity.calibration.routines.step import Step
from qcodes_parity.calibration.routines.survey import Survey
from qcodes_parity.drivers.readout import settling_of
from qcodes_parity.drivers.settling import Instant
from qcodes_parity.results import Quantity

_Clock = Literal["wall", "shots"]

# How far out the bias goes in turn, as shares of the span of its limits. The first is under a third
# of a period if the limits span a dozen, and the last stays within them from their middle.
_DISTANCES = (0.025, 0.05, 0.1, 0.2, 0.4)
# The line is to move by this share of chi, which is 0.3 of its whole range on the published device,
# but by no less and no more than so many linewidths.
_WANTED_MOVE_IN_CHI = 0.25
_WANTED_MOVE_IN_KAPPA = (0.3, 1.0)
# Two sweeps of a line that stands still differ by less than this many linewidths. A false alarm
# costs only a few seconds, since the fit then finds no lag.
_STILL = 0.12
# If the line has not moved at all, it is watched for so many more sweeps, some 2 s of shots.
_LOOKS_AT_A_STILL_LINE = 10

# A lagging line is watched for so many sweeps after each move. The number is doubled until they
# take so many time constants, and the error is small enough. The largest takes half a minute.
_FIRST_LOOKS = 4
_MOST_LOOKS = 128
_TIME_CONSTANTS_TO_WATCH = 2.5
_WANTED_ERROR = 0.1  # of the time constant; the readout's waits allow for as much
_ROUNDS_FOR_THE_ERROR = 4


def measure_lags(probe: Probe, step: Step, resonators: Resonators) -> None:
    """Measure both lines' time constants, and tell the readout. The biases end where they began."""
    for resonator in resonators:
        watch = _Watch(probe, resonator)
        watch.look()  # after any wait that is still due
        with settling_of(probe.readout).allowing(math.inf):
            _measure_lag(probe, step, resonator, watch)


class _Watch:
    """Moves one bias about its present value, and notes when it did and where the line was seen."""

    def __init__(self, probe: Probe, resonator: Resonator) -> None:
        self.flux = probe.readout.fluxes[resonator.k]
        self.lines: list[float] = []
        self._resonator = resonator
        self._survey = Survey(probe, resonator)
        self._now = settling_of(probe.readout).now
        self._start = self.flux.bias.get()
        self._offset = 0.0
        self._moves: list[tuple[Instant, Instant, float]] = []
        self._looks: list[Instant] = []

    @property
    def towards_the_middle(self) -> float:
        """The span of the limits, with the sign that leads away from the nearer limit."""
        low, high = self.flux.limits
        return math.copysign(high - low, (low + high) / 2 - self._start)

    def move(self, offset: float) -> None:
        """Set the bias this far from where it began."""
        began = self._now()
        self.flux.bias.set(self._start + offset)
        self._moves.append((began, self._now(), offset - self._offset))
        self._offset = offset

    def look(self, count: int = 1) -> float:
        """Find the line so many times. Returns how far the last is from the very first, or NaN."""
        for _ in range(count):
            began = self._now()
            line, sweep = self._survey.find_ground_line()
            # A line that moves is seen where it is when the sweep passes it.
            swept_line = line + 2 * self._resonator.chi(sweep.state)
            share = np.interp(np.nan_to_num(swept_line), sweep.frequency[[0, -1]], [0, 1])
            self._looks.append(Instant(*(began + share * np.subtract(self._now(), began))))
            self.lines.append(line)
        return self.lines[-1] - self.lines[0]

    def times(self, clock: _Clock) -> Floats:
        """When each line was seen."""
        return np.array([getattr(look, clock) for look in self._looks])

    def ramps(self, clock: _Clock) -> Ramps:
        rows = [(getattr(a, clock), getattr(b, clock), far) for a, b, far in self._moves]
        return Ramps(*np.transpose(rows))

    def fit(self, clock: _Clock, first: int = 0) -> LagFit:
        """Fit the lines from the one with the index `first` on."""
        lines = np.array(self.lines[first:])
        seen = np.isfinite(lines)
        return fit_lag(self.ramps(clock), self.times(clock)[first:][seen], lines[seen])


def _measure_lag(probe: Probe, step: Step, resonator: Resonator, watch: _Watch) -> None:
    settling = settling_of(probe.readout)
    k = resonator.k
    kappa = probe.kappa[k]
    name = f"time_constant{resonator.outer_qubit}"
    lags = _goes_out_and_back_late(watch, kappa, abs(resonator.chi(MIDDLE)))
    if lags is None:  # the map will show why
        return
    if not lags:
        settling.learn(k, 0.0, "both")
        return

    first, offset = _watch_to_and_fro(step, name, watch)
    if not watch.fit("shots", first).is_seen:
        settling.learn(k, 0.0, "both")
        return
    clock = _clock_that_counts(watch, first, offset)
    fit = watch.fit(clock, first)
    settling.learn(k, fit.time_constant, clock)
    step.values[name] = Quantity(fit.time_constant, fit.error, "s")
    step.panels.append(_plot(watch, clock, first, fit))


def _goes_out_and_back_late(watch: _Watch, kappa: float, chi: float) -> bool | None:
    """Whether the line seems to lag the bias; None if it is lost, or does not follow at all."""
    still = _STILL * kappa
    wanted = np.clip(_WANTED_MOVE_IN_CHI * chi, *np.multiply(_WANTED_MOVE_IN_KAPPA, kappa))
    furthest = 0.0
    for share in _DISTANCES:
        watch.move(share * watch.towards_the_middle)
        moved = abs(watch.look())
        has_turned_back = furthest > 2 * still and moved < furthest
        furthest = np.fmax(furthest, moved)
        if moved > wanted or has_turned_back:
            break
    on_arrival = watch.lines[-1]
    for _ in range(_LOOKS_AT_A_STILL_LINE):
        furthest = np.fmax(furthest, abs(watch.look()))
        if furthest > 2 * still:
            break
    went_on = abs(watch.lines[-1] - on_arrival)
    watch.move(0.0)
    not_back = abs(watch.look())
    if furthest <= 2 * still or math.isnan(went_on + not_back):
        return None
    return bool(max(went_on, not_back) > still)


def _watch_to_and_fro(step: Step, name: str, watch: _Watch) -> tuple[int, float]:
    """Step the bias out and back, ever more slowly, until the time constant is known.

    Returns:
        The index of the first line that belongs to these steps, and how far out they went.
    """
    # On the first way out, the source ran ahead of the chip, perhaps by whole periods. From now on
    # it goes only as far as the chip had then come.
    furthest = int(np.nanargmax(abs(np.subtract(watch.lines, watch.lines[0]))))
    watch.look(_FIRST_LOOKS)
    rough = watch.fit("shots")
    time_constant = rough.time_constant if rough.is_seen else np.diff(watch.times("shots"))[-1]
    offset = float(watch.ramps("shots").filtered(time_constant, watch.times("shots"))[furthest])

    first = len(watch.lines)
    looks = _FIRST_LOOKS
    rounds = 0
    while True:
        for target in (offset, 0.0):
            watch.move(target)
            watch.look(looks)
        rounds += 1
        fit = watch.fit("shots", first)
        watched = looks * np.median(np.diff(watch.times("shots")))
        if watched > _TIME_CONSTANTS_TO_WATCH * fit.time_constant:
            is_exact = fit.error < _WANTED_ERROR * fit.time_constant
            if is_exact or rounds >= _ROUNDS_FOR_THE_ERROR or (rounds > 1 and not fit.is_seen):
                return first, offset
        elif looks < _MOST_LOOKS:
            looks *= 2
        else:
            step.require(
                name,
                False,
                f"the chip still moves {format_quantity(watched, 's')} after a step of "
                f"{watch.flux.short_name}",
                "its bias line is filtered too slowly to be mapped, or the flux drifts",
            )


def _clock_that_counts(watch: _Watch, first: int, offset: float) -> _Clock:
    """Step once more and play nothing for a while, to see whether the filter settles meanwhile.

    It does on any rack. In a model whose time passes only with its shots, it does not.
    """
    wall_for_a_second_of_shots = np.ptp(watch.times("wall")) / np.ptp(watch.times("shots"))
    pause = watch.fit("shots", first).time_constant * wall_for_a_second_of_shots
    for target in (offset, 0.0):
        watch.move(target)
        time.sleep(2 * pause)
        watch.flux.ramp_time += 2 * pause
        watch.look(_FIRST_LOOKS)
    is_wall_better = watch.fit("wall", first).misfit < watch.fit("shots", first).misfit
    return "wall" if is_wall_better else "shots"


def _plot(watch: _Watch, clock: _Clock, first: int, fit: LagFit) -> Panel:
    lines = np.array(watch.lines[first:])
    seen = np.isfinite(lines)
    times = watch.times(clock)[first:][seen]
    times = times - times[0]
    curves = [
        Curve("measured", times, lines[seen] / 1e6, "points", colour=0),
        Curve("fit", times, fit.fitted / 1e6, colour=0),
    ]
    return Panel(f"Steps of {watch.flux.short_name}", "time (s)", "frequency (MHz)", curves)
