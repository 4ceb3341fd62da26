"""Noticing what r cannot show: a signal that turns, one that is inverted, and a pump that dies.

The stream is cut into bins in which I + iQ is known to a quarter of a level. Positions are counted
from the dark level, in units of r.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._bins import Binned, Cut
from qcodes_parity._jit import inlined, kernel
from qcodes_parity._validation import Floats
from qcodes_parity.calibration.model import Calibration
from qcodes_parity.calibration.parts import complexes
from qcodes_parity.demodulation import Complexes
from qcodes_parity.encoding import PARITIES
from qcodes_parity.trackers.levels import ALARM_DTYPE, Alarms
from qcodes_parity.trackers.sums import sum_fours

KINDS = ("turned", "dark", "inverted")
TURNED, DARK, INVERTED = range(3)
_BIN_TAUS, _SPUR_PERIODS = 16, 3
_BRIGHT = 0.7  # of the furthest state's distance from the dark
_TURN_BINS, _MAX_TURN = 48, 0.4
_MISSED_FLIPS = 40  # expected, and none seen
_RELAXATIONS = 60  # over which a parity's share of the time is judged
# Of each kind, before it can ring again; so a signal that goes on turning rings once.
_CALM_VERDICTS = (20, 5000, 20)
# Each channel's settings, and its state.
VARIANCE, BRIGHT, NEAREST, DARK_BINS, SILENT_BINS, SHARE_BINS, ODD_SIDE = range(7)
SEEN, SUM, SQUARES, QUIET, QUIET_I, QUIET_Q, JUDGED, ODD, RINGING = range(9)


class PlaneWatch:
    """For one stream, of a calibration that has `landmarks`."""

    def __init__(self, calibration: Calibration) -> None:
        marks, dt = calibration.landmarks, calibration.dt
        assert marks is not None
        periods = [_SPUR_PERIODS / spur.frequency for spur in calibration.spurs]
        self._size = math.ceil(max(_BIN_TAUS * max(marks.noisiest_tau), *periods, 0) / dt)
        # Along the real axis lies r, less a constant.
        weights = np.array([channel.weight for channel in calibration.channels])
        dark, unmixing = complexes(marks.dark), calibration.unmixing
        matrix = np.array(unmixing.matrix) if unmixing else np.eye(4)
        offset = np.array(unmixing.offset if unmixing else np.zeros(4)).view(complex)
        self._matrix = weights[:, None] * (matrix[::2] + 1j * matrix[1::2]) / self._size
        self._offset = weights * (offset - dark)
        places = weights[:, None] * (complexes(marks.states) - dark[:, None])
        self._settings = np.array(
            [_settings(calibration, k, places[k], self._size * dt) for k in (0, 1)]
        )
        # The brightest state stands in for those that are too dark to have a direction.
        brightest = np.take_along_axis(places, abs(places).argmax(axis=1)[:, None], axis=1)
        bright = np.where(abs(places) > self._settings[:, [BRIGHT]], places, brightest)
        self._directions = np.exp(1j * np.angle(bright))
        self._sums, self._state = np.zeros(4), np.zeros((2, RINGING + len(KINDS)))
        self._filled, self.cut = 0, Cut(self._size, self._size, of_parts=True)

    def skip(self) -> None:
        self._sums[:] = self._filled = 0

    def feed(self, *pieces: NDArray[Any]) -> Alarms:
        """The alarms that begin within these samples, each piece a row of I12, Q12, I23, Q23."""
        before, parts = self._filled, []
        for piece in pieces:
            parts.append(sum_fours(piece, self._size, self._filled, self._sums))
            self._filled = (self._filled + len(piece) // 4) % self._size
        return self.judge(Binned(np.concatenate(parts), self.cut, before))

    def judge(self, binned: Binned) -> Alarms:
        """As `feed`, from the sums of its `cut`."""
        totals, before = binned.values, binned.since % self._size
        found = np.empty((6 * len(totals), 4))
        model = (self._matrix, self._offset, self._directions, self._settings)
        count = _watch(totals, self._size, before, *model, self._state, found)
        rows = [(n, c, KINDS[int(kind)], value) for n, c, kind, value in found[:count].tolist()]
        return np.array(rows, ALARM_DTYPE)


def _settings(calibration: Calibration, k: int, places: Complexes, width: float) -> list[float]:
    assert calibration.landmarks is not None
    variance, nearest = calibration.landmarks.noisiest_tau[k] / width, abs(places).min()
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
        variance,
        _BRIGHT * abs(places).max(),
        nearest,
        dark_bins,
        _MISSED_FLIPS / max(spells * width, 1e-300),
        max(_RELAXATIONS / (rates.min() * width), 32) if odd_share < 0.3 else math.inf,
        (places[is_odd].real.mean() + places[~is_odd].real.mean()) / 2,
    ]


@inlined
def _angle(z: complex) -> float:
    """Near 0, where it nearly always is, a ratio gives it to 2e-4 and five times sooner."""
    if abs(z.imag) >= 0.5 * z.real:
        return math.atan2(z.imag, z.real)
    return z.imag * (15 * z.real**2 + 4 * z.imag**2) / (z.real * (15 * z.real**2 + 9 * z.imag**2))


@inlined
def _turn(z: complex, directions: Complexes, settings: Floats, state: Floats) -> float:
    """The rms angle from the nearest state at the end of a window, less what chance allows."""
    nearest = complex(-math.inf, 0.0)
    for direction in directions:
        turned = z * direction.conjugate()
        nearest = turned if turned.real > nearest.real else nearest
    angle = _angle(nearest)
    excess = angle**2 - settings[VARIANCE] * (_BRIGHT / settings[BRIGHT]) ** 2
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


@kernel
def _watch(
    totals: Floats,
    size: int,
    filled: int,
    matrix: Complexes,
    offset: Complexes,
    directions: Complexes,
    settings: Floats,
    states: Floats,
    alarms: Floats,
) -> int:
    """`totals` are the sums of bins, of which the first had `filled` samples before these."""
    count, verdicts = 0, np.empty(3)
    for index in range(len(totals)):
        a, b, c, d = totals[index, 0], totals[index, 1], totals[index, 2], totals[index, 3]
        stop = (index + 1) * size - filled
        for k in range(2):
            row, state = matrix[k], states[k]
            z = row[0] * a + row[1] * b + row[2] * c + row[3] * d + offset[k]
            # Each is NaN while undecided, 0 if all is well, or else the alarm's value.
            verdicts[TURNED], verdicts[DARK] = math.nan, 0.0
            if z.real**2 + z.imag**2 > settings[k, BRIGHT] ** 2:
                verdicts[TURNED] = _turn(z, directions[k], settings[k], state)
                state[QUIET] = state[QUIET_I] = state[QUIET_Q] = 0.0
            else:
                verdicts[DARK] = _darkness(z, settings[k], state) * size
            verdicts[INVERTED] = _odd_share(z, settings[k], state)
            for kind in range(3):
                if verdicts[kind] > 0 and not state[RINGING + kind]:
                    alarms[count, 0], alarms[count, 1] = stop - 1, k
                    alarms[count, 2], alarms[count, 3] = kind, verdicts[kind]
                    count += 1
                if verdicts[kind] > 0:
                    state[RINGING + kind] = _CALM_VERDICTS[kind]
                elif verdicts[kind] == 0:
                    state[RINGING + kind] = max(state[RINGING + kind] - 1, 0)
    return count
