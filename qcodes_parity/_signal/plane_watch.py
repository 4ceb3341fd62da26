"""Noticing what r cannot show: a signal that turns, one that is inverted, and a pump that dies.

The stream is cut into bins in which I + iQ is known to a quarter of a level. Positions are counted
from the dark level, in units of r.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._model.calibration import CalibrationData
from qcodes_parity._model.parts import complexes
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity._numeric.jit import inlined, kernel
from qcodes_parity._numeric.simd import fma, lane, larger, load, swapped
from qcodes_parity._signal.cuts import Binned, Cut
from qcodes_parity._signal.level_watch import ALARM_DTYPE, Alarms
from qcodes_parity._signal.projection import plane_positions
from qcodes_parity._signal.sums import sum_fours
from qcodes_parity.encoding import PARITIES

KINDS = ("turned", "dark", "inverted")
TURNED, DARK, INVERTED = range(3)
_BIN_TAUS = 16
_SPUR_PERIODS = 3
_BRIGHT = 0.7  # of the furthest state's distance from the dark
_TURN_BINS = 48
_MAX_TURN = 0.4
_MISSED_FLIPS = 40  # expected, and none seen
_RELAXATIONS = 60  # over which a parity's share of the time is judged
# Of each kind, before it can ring again; so a signal that goes on turning rings once.
_CALM_VERDICTS = (20, 5000, 20)
# Each channel's settings, and its state.
ANGLE_VARIANCE, BRIGHT, NEAREST, DARK_BINS, SILENT_BINS, SHARE_BINS, ODD_SIDE = range(7)
SEEN, SUM, SQUARES, QUIET, QUIET_I, QUIET_Q, JUDGED, ODD, RINGING = range(9)
Model = tuple[Floats, Floats, Floats]  # the terms of a position, the directions, the settings


class PlaneWatch:
    """For one stream, of a calibration that has `landmarks`."""

    def __init__(self, calibration: CalibrationData) -> None:
        marks = calibration.landmarks
        dt = calibration.dt
        assert marks is not None
        periods = [_SPUR_PERIODS / spur.frequency for spur in calibration.spurs]
        self._size = math.ceil(max(_BIN_TAUS * max(marks.noisiest_tau), *periods, 0) / dt)
        dark = complexes(marks.dark)
        factors, constants = plane_positions(calibration, origin=dark)
        # What each of a bin's four sums adds to both channels' positions, and then the constants.
        self._terms = np.vstack([factors.T / self._size, constants]).copy().view(float)
        weights = np.array([channel.weight for channel in calibration.channels])
        places = weights[:, None] * (complexes(marks.states) - dark[:, None])
        self._settings = np.array(
            [_settings(calibration, k, places[k], self._size * dt) for k in (0, 1)]
        )
        # The brightest state stands in for those that are too dark to have a direction.
        brightest = np.take_along_axis(places, abs(places).argmax(axis=1)[:, None], axis=1)
        bright = np.where(abs(places) > self._settings[:, [BRIGHT]], places, brightest)
        self._directions = np.stack([np.cos(np.angle(bright)), np.sin(np.angle(bright))], axis=1)
        self._sums = np.zeros(4)
        self._state = np.zeros((2, RINGING + len(KINDS)))
        self._filled, self.cut = 0, Cut(self._size, self._size, of_parts=True)

    def skip(self) -> None:
        self._sums[:] = self._filled = 0

    def feed(self, *pieces: NDArray[Any]) -> Alarms:
        """The alarms that begin within these samples, each piece a row of I12, Q12, I23, Q23."""
        before = self._filled
        parts = []
        for piece in pieces:
            parts.append(sum_fours(piece, self._size, self._filled, self._sums))
            self._filled = (self._filled + len(piece) // 4) % self._size
        return self.judge(Binned(np.concatenate(parts), self.cut, before))

    def judge(self, binned: Binned) -> Alarms:
        """As `feed`, from the sums of its `cut`."""
        found = np.empty((6 * len(binned.values), 4))
        model = (self._terms, self._directions, self._settings)
        count = _watch(binned.values, self._size, model, self._state, found)
        rows = [(n, c, KINDS[int(kind)], x) for n, c, kind, x in sorted(found[:count].tolist())]
        alarms = np.array(rows, ALARM_DTYPE)
        if count:
            alarms["sample"] = binned.last_samples(alarms["sample"])
        return alarms


def _settings(calibration: CalibrationData, k: int, places: Complexes, width: float) -> list[float]:
    assert calibration.landmarks is not None
    variance = calibration.landmarks.noisiest_tau[k] / width
    nearest = abs(places).min()
    # Enough to tell the dark from the nearest state by 12 standard errors, if it is not too near.
    dark_bins = max(144 * variance / nearest**2, 8) if nearest > 0.1 else math.inf
    up = np.array(calibration.rate_up or calibration.mu)[k : k + 2]
    down = np.array(calibration.rate_down or calibration.mu)[k : k + 2]
    rates = np.maximum(up + down, 1e-300)
    # Spells of either parity that are sure to fill a bin.
    spells = np.sum(up * down / rates * np.exp(-1.5 * width * (down + up[::-1])))
    odd_share = (1 - np.prod((down - up) / rates)) / 2
    is_odd = np.array(PARITIES)[:, k] < 0
    return [
        variance / abs(places).max() ** 2,
        _BRIGHT * abs(places).max(),
        nearest,
        dark_bins,
        _MISSED_FLIPS / max(spells * width, 1e-300),
        max(_RELAXATIONS / (rates.min() * width), 32) if odd_share < 0.3 else math.inf,
        (places[is_odd].real.mean() + places[~is_odd].real.mean()) / 2,
    ]


@inlined
def _squared_angle(z: complex, directions: Floats) -> float:
    """From the nearest of eight directions, given as their cosines and then their sines."""
    along = fma(load(directions, 0, 8), z.real, load(directions, 8, 8) * z.imag)
    along = larger(along, swapped(along, 4))
    along = larger(along, swapped(along, 2))
    x = lane(larger(along, swapped(along, 1)), 0)
    yy = max(z.real**2 + z.imag**2 - x**2, 0.0)
    if x <= 0 or 4 * yy >= x**2:
        return math.atan2(math.sqrt(yy), x) ** 2
    # Near 0, where it nearly always is, a ratio gives it to 2e-4 and five times sooner.
    return yy * (15 * x**2 + 4 * yy) ** 2 / (x * (15 * x**2 + 9 * yy)) ** 2


@inlined
def _turn(z: complex, directions: Floats, settings: Floats, state: Floats) -> float:
    """The rms angle from the nearest state at the end of a window, less what chance allows."""
    excess = _squared_angle(z, directions) - settings[ANGLE_VARIANCE]
    state[SEEN] += 1
    state[SUM] += excess
    state[SQUARES] += excess**2
    if state[SEEN] < _TURN_BINS:
        return math.nan
    mean = state[SUM] / _TURN_BINS
    error = math.sqrt(max(state[SQUARES] / _TURN_BINS - mean**2, 0.0) / _TURN_BINS)
    state[SEEN] = state[SUM] = state[SQUARES] = 0.0
    return math.sqrt(mean) if mean - 3 * error > _MAX_TURN**2 else 0.0


@inlined
def _darkness(z: complex, settings: Floats, state: Floats) -> float:
    """The bins for which the signal has been dark, once that is too many."""
    state[QUIET] += 1
    state[QUIET_I] += z.real
    state[QUIET_Q] += z.imag
    distance = math.sqrt(state[QUIET_I] ** 2 + state[QUIET_Q] ** 2) / state[QUIET]
    at_the_dark = state[QUIET] >= settings[DARK_BINS] and distance < 0.4 * settings[NEAREST]
    return state[QUIET] if at_the_dark or state[QUIET] > settings[SILENT_BINS] else math.nan


@inlined
def _odd_share(z: complex, settings: Floats, state: Floats) -> float:
    """At the end of a window: the share of the time that was odd, if that is far too much."""
    state[JUDGED] += 1
    state[ODD] += z.real < settings[ODD_SIDE] - 0.3
    if state[JUDGED] < settings[SHARE_BINS]:
        return math.nan
    share = state[ODD] / state[JUDGED]
    state[JUDGED] = state[ODD] = 0.0
    return share if share > 0.7 else 0.0


@inlined
def _rings_anew(kind: int, verdict: float, state: Floats) -> bool:
    """A verdict is NaN while undecided, 0 if all is well, or else the alarm's value."""
    was_ringing = state[RINGING + kind] > 0
    if verdict > 0:
        state[RINGING + kind] = _CALM_VERDICTS[kind]
    elif was_ringing and verdict == 0:
        state[RINGING + kind] -= 1
    return verdict > 0 and not was_ringing


@inlined
def _judge(
    z: complex, size: int, directions: Floats, settings: Floats, state: Floats
) -> tuple[float, float, float]:
    """One bin's verdict of each kind."""
    turned = math.nan
    dark = 0.0
    if z.real**2 + z.imag**2 > settings[BRIGHT] ** 2:
        turned = _turn(z, directions, settings, state)
        state[QUIET] = state[QUIET_I] = state[QUIET_Q] = 0.0
    else:
        dark = _darkness(z, settings, state) * size
    return turned, dark, _odd_share(z, settings, state)


@inlined
def _watch_channel(
    totals: Floats, k: int, size: int, model: Model, state: Floats, alarms: Floats
) -> int:
    terms = model[0]
    directions = model[1][k]
    settings = model[2][k]
    count = 0
    for row in range(len(totals)):
        place = load(terms, 16 + 2 * k, 2)
        for part in range(4):
            place = fma(load(terms, 4 * part + 2 * k, 2), totals[row, part], place)
        verdicts = _judge(
            complex(lane(place, 0), lane(place, 1)), size, directions, settings, state
        )
        for kind in range(3):
            if _rings_anew(kind, verdicts[kind], state):
                alarms[count, 0] = row
                alarms[count, 1] = k
                alarms[count, 2], alarms[count, 3] = kind, verdicts[kind]
                count += 1
    return count


@kernel
def _watch(totals: Floats, size: int, model: Model, states: Floats, alarms: Floats) -> int:
    """`totals` are the sums of bins, in which the alarms are counted; channel after channel."""
    count = 0
    for k in range(2):
        count += _watch_channel(totals, k, size, model, states[k], alarms[count:])
    return count
