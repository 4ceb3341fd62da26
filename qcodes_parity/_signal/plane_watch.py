"""Alarms for what r cannot show, from where the signal lies in the IQ plane.

    turned    the signal has turned away from the directions of all eight encodings
    dark      the signal stays where it is with the pump off, or no flip has lit it for too long
    inverted  qubits that prefer their ground states read odd for most of the time

The stream is cut into bins, and each bin's mean gives a position in the plane. Positions are
counted from the dark level, where the pump is off, in units of r and with r along the real axis.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._model.calibration import CalibrationData
from qcodes_parity._model.parts import complexes
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity._numeric.jit import inlined, kernel
from qcodes_parity._numeric.simd import fma, lane, larger, load, swapped
from qcodes_parity._signal.cuts import Binned, Cut
from qcodes_parity._signal.projection import plane_positions
from qcodes_parity._signal.sums import sum_fours
from qcodes_parity._signal.verdicts import (
    BEGUN,
    BEGUN_AGAIN,
    ENDED,
    Verdicts,
    as_verdicts,
    note_verdict,
)
from qcodes_parity.encoding import PARITIES

KINDS = ("turned", "dark", "inverted")
_DARK = KINDS.index("dark")

# The numbers below are choices. Each trades how soon an alarm rings against false alarms.

_BIN_TAUS = 16  # gives a position a standard error of 1 / sqrt(16), a quarter of a unit of r
_SPUR_PERIODS = 3  # a bin also spans so many periods of each spur, which then mostly averages out
# A bin is bright, and has a direction, beyond this share of the brightest encoding's distance.
_BRIGHT_SHARE = 0.7

_TURN_BINS = 48  # bright bins in each verdict on turning
_MAX_TURN = 0.4  # radians, rms
_TURN_SIGMAS = 3  # by so many standard errors the turn must exceed that

# A dark spell counts once it is long enough to be told from the dimmest encoding by so many
# standard errors. That is not tried if the encoding itself is nearly dark, as in transmission.
_DARK_SIGMAS = 12
_LEAST_DARK_BINS = 8
_NEARLY_DARK = 0.1  # in units of r
_PASSES_FOR_A_LEVEL = 0.3  # in units of r; the level watch lets a level move this far
_DARK_SHARE = 0.4  # the spell's mean must lie within this share of the dimmest encoding's distance
_MISSED_SPELLS = 40  # the pump is also taken for dead if so many odd spells were due, and none came
_BINS_IN_A_SURE_SPELL = 1.5  # a spell is counted on to light a bin only if it lasts so many

# Inversion is judged only where the rates predict odd parity for less than this share of the time.
_MOST_EXPECTED_ODD_SHARE = 0.3
_MAX_ODD_SHARE = 0.7
_CLEARLY_ODD = 0.3  # how far below the middle between the levels a bin must lie, in units of r
_RELAXATIONS = 60  # relaxation times of the slower qubit in each verdict on inversion
_LEAST_SHARE_BINS = 32

# The good verdicts that each kind needs before it can ring again, so that a signal that goes on
# turning rings once. "dark" has a good verdict for each bright bin, and the others for each window.
_CALM_VERDICTS = (20, 5000, 20)
_TINY = 1e-300  # keeps a rate of zero from being divided by


class _Settings(NamedTuple):
    """What one channel is held against. The kernel gets these as a row of floats."""

    angle_variance: float  # what noise alone gives the brightest encoding's angle
    bright: float  # the distance beyond which a bin is bright
    nearest: float  # the distance of the dimmest encoding
    dark_bins: float  # the fewest bins that can show the signal to be at the dark level
    silent_bins: float  # the most bins that may pass without a bright one
    share_bins: float  # the bins in each verdict on inversion
    middle: float  # the real part halfway between even and odd


ANGLE_VARIANCE, BRIGHT, NEAREST, DARK_BINS, SILENT_BINS, SHARE_BINS, MIDDLE = range(7)

# Each channel's state.
SEEN = 0  # bright bins in this verdict on turning
SUM = 1  # of their squared angles, less what noise gives
SQUARES = 2  # the sum of the squares of the same
QUIET = 3  # bins since the last bright one
QUIET_I = 4  # the sum of their positions' real parts
QUIET_Q = 5  # and of their imaginary parts
JUDGED = 6  # bins in this verdict on inversion
ODD = 7  # how many of those were clearly odd
RINGING = 8  # for each kind, the good verdicts that it still needs before it can ring again
FAILING = RINGING + len(KINDS)  # for each kind, whether its last verdict was bad
_NO_CHANGE = -1


class _Model(NamedTuple):
    """All that the kernel needs of a calibration."""

    # (5, 4): what each of a bin's four sums adds to the real and imaginary parts of both channels'
    # positions, and then the constants.
    terms: Floats
    directions: Floats  # (2 channels, 2, 8): the cosines and sines of the encodings' directions
    settings: Floats  # each channel's `_Settings`


class PlaneWatch:
    """Watches one stream, whose calibration must have `landmarks`.

    Attributes:
        cut: The bins whose sums `judge` takes.
    """

    def __init__(self, calibration: CalibrationData) -> None:
        self._size = _bin_samples(calibration)
        self.cut = Cut(self._size, self._size, of_parts=True)
        self._model = _model(calibration, self._size)
        self._state = np.zeros((2, FAILING + len(KINDS)))
        # The unfinished bin, where `feed` does the summing.
        self._sums = np.zeros(4)
        self._filled = 0

    def skip(self) -> None:
        """Drop the unfinished bin, as after a gap."""
        self._sums[:] = 0
        self._filled = 0

    def feed(self, *pieces: NDArray[Any]) -> Verdicts:
        """The changes of verdict within these samples. Each piece is flat: I12, Q12, I23, Q23."""
        filled_before = self._filled
        sums = []
        for piece in pieces:
            sums.append(sum_fours(piece, self._size, self._filled, self._sums))
            self._filled = (self._filled + len(piece) // 4) % self._size
        return self.judge(Binned(np.concatenate(sums), self.cut, filled_before))

    def judge(self, binned: Binned) -> Verdicts:
        """As `feed`, but from the sums over the bins of `cut`."""
        found = np.empty((2 * len(KINDS) * len(binned.values), 5))
        count = _watch(binned.values, self._size, self._model, self._state, found)
        verdicts = as_verdicts(sorted(found[:count].tolist()), KINDS)
        if count:
            verdicts["sample"] = binned.last_samples(verdicts["sample"])
        return verdicts


def longest_delay(calibration: CalibrationData, channel: int, kind: str, value: float) -> int:
    """By how many samples an alarm of this kind and value may come after its cause."""
    size = _bin_samples(calibration)
    if kind == "dark":
        # The value is the samples since the last bright bin, which may itself have been half dark.
        return round(value) + size
    # The cause may lie late in the verdict before, and too late to spoil that.
    if kind == "turned":
        return 2 * _TURN_BINS * size
    return 2 * math.ceil(_share_bins(calibration, channel, size * calibration.dt)) * size


def has_a_dark_level(calibration: CalibrationData, channel: int) -> bool:
    """Whether an encoding's signal is known to be nearly that with the pump off."""
    marks = calibration.landmarks
    if marks is None:
        return False
    distances = abs(complexes(marks.states)[channel] - complexes(marks.dark)[channel])
    return bool(distances.min() * abs(calibration.channels[channel].weight) < _PASSES_FOR_A_LEVEL)


def _bin_samples(calibration: CalibrationData) -> int:
    assert calibration.landmarks is not None
    spur_times = [_SPUR_PERIODS / spur.frequency for spur in calibration.spurs]
    least_time = max([_BIN_TAUS * max(calibration.landmarks.noisiest_tau), *spur_times])
    return math.ceil(least_time / calibration.dt)


def _share_bins(calibration: CalibrationData, channel: int, bin_time: float) -> float:
    """The bins in each verdict on inversion."""
    relaxation = np.add(
        calibration.rate_up or calibration.mu, calibration.rate_down or calibration.mu
    )
    slower = max(relaxation[channel : channel + 2].min(), _TINY)
    return max(_RELAXATIONS / (slower * bin_time), _LEAST_SHARE_BINS)


def _model(calibration: CalibrationData, size: int) -> _Model:
    """The model for bins of `size` samples."""
    marks = calibration.landmarks
    assert marks is not None
    dark = complexes(marks.dark)
    factors, constants = plane_positions(calibration, origin=dark)
    terms = np.vstack([factors.T / size, constants]).copy().view(float)
    weights = np.array([channel.weight for channel in calibration.channels])
    places = weights[:, None] * (complexes(marks.states) - dark[:, None])  # (2 channels, 8)
    bin_time = size * calibration.dt
    settings = np.array([_settings(calibration, k, places[k], bin_time) for k in (0, 1)])
    # The brightest encoding stands in for those that are too dark to have a direction.
    brightest = np.take_along_axis(places, abs(places).argmax(axis=1)[:, None], axis=1)
    angles = np.angle(np.where(abs(places) > settings[:, [BRIGHT]], places, brightest))
    return _Model(terms, np.stack([np.cos(angles), np.sin(angles)], axis=1), settings)


def _settings(
    calibration: CalibrationData, channel: int, places: Complexes, bin_time: float
) -> _Settings:
    """The settings of one channel, whose eight encodings lie at `places`."""
    assert calibration.landmarks is not None
    variance = calibration.landmarks.noisiest_tau[channel] / bin_time  # of a bin's position
    nearest = abs(places).min()
    furthest = abs(places).max()
    dark_bins = math.inf
    if nearest > _NEARLY_DARK:
        dark_bins = max(_DARK_SIGMAS**2 * variance / nearest**2, _LEAST_DARK_BINS)

    # The rates of the channel's two qubits.
    up = np.array(calibration.rate_up or calibration.mu)[channel : channel + 2]
    down = np.array(calibration.rate_down or calibration.mu)[channel : channel + 2]
    relaxation = np.maximum(up + down, _TINY)
    # An excitation starts an odd spell, which ends when that qubit decays or the other is excited.
    excitations = up * down / relaxation
    long_enough = np.exp(-_BINS_IN_A_SURE_SPELL * bin_time * (down + up[::-1]))
    spells_per_bin = np.sum(excitations * long_enough) * bin_time

    expected_odd_share = (1 - np.prod((down - up) / relaxation)) / 2  # (1 - <Z><Z>) / 2
    share_bins = math.inf
    if expected_odd_share < _MOST_EXPECTED_ODD_SHARE:
        share_bins = _share_bins(calibration, channel, bin_time)

    is_odd = np.array(PARITIES)[:, channel] < 0
    return _Settings(
        angle_variance=variance / furthest**2,
        bright=_BRIGHT_SHARE * furthest,
        nearest=nearest,
        dark_bins=dark_bins,
        silent_bins=_MISSED_SPELLS / max(spells_per_bin, _TINY),
        share_bins=share_bins,
        middle=(places[is_odd].real.mean() + places[~is_odd].real.mean()) / 2,
    )


# Below, z is a bin's position. A verdict is NaN while it is undecided, 0 if all is well, and
# otherwise the value to report in the alarm.


@inlined
def _squared_angle(z: complex, directions: Floats) -> float:
    """The square of the angle between z and the nearest of the eight `directions`."""
    along = fma(load(directions, 0, 8), z.real, load(directions, 8, 8) * z.imag)
    along = larger(along, swapped(along, 4))
    along = larger(along, swapped(along, 2))
    # x is the part of z along the nearest direction, and yy the square of the part across it.
    x = lane(larger(along, swapped(along, 1)), 0)
    yy = max(z.real**2 + z.imag**2 - x**2, 0.0)
    if x <= 0 or 4 * yy >= x**2:
        return math.atan2(math.sqrt(yy), x) ** 2
    # For the small angles that are usual, the Padé form atan(t) = t (15 + 4 t²) / (15 + 9 t²) is
    # good to 2e-4, and five times faster.
    return yy * (15 * x**2 + 4 * yy) ** 2 / (x * (15 * x**2 + 9 * yy)) ** 2


@inlined
def _turn(z: complex, directions: Floats, settings: Floats, state: Floats) -> float:
    """The verdict on turning: the rms angle from the nearest encoding, less that of the noise."""
    excess = _squared_angle(z, directions) - settings[ANGLE_VARIANCE]
    state[SEEN] += 1
    state[SUM] += excess
    state[SQUARES] += excess**2
    if state[SEEN] < _TURN_BINS:
        return math.nan
    mean = state[SUM] / _TURN_BINS
    error = math.sqrt(max(state[SQUARES] / _TURN_BINS - mean**2, 0.0) / _TURN_BINS)
    state[SEEN] = state[SUM] = state[SQUARES] = 0.0
    return math.sqrt(mean) if mean - _TURN_SIGMAS * error > _MAX_TURN**2 else 0.0


@inlined
def _darkness(z: complex, settings: Floats, state: Floats) -> float:
    """The verdict on darkness after a bin that is not bright: how many such bins in a row."""
    state[QUIET] += 1
    state[QUIET_I] += z.real
    state[QUIET_Q] += z.imag
    distance = math.sqrt(state[QUIET_I] ** 2 + state[QUIET_Q] ** 2) / state[QUIET]
    is_dark = state[QUIET] >= settings[DARK_BINS] and distance < _DARK_SHARE * settings[NEAREST]
    return state[QUIET] if is_dark or state[QUIET] > settings[SILENT_BINS] else math.nan


@inlined
def _odd_share(z: complex, settings: Floats, state: Floats) -> float:
    """The verdict on inversion: the share of the time for which the parity was odd."""
    state[JUDGED] += 1
    state[ODD] += z.real < settings[MIDDLE] - _CLEARLY_ODD
    if state[JUDGED] < settings[SHARE_BINS]:
        return math.nan
    share = state[ODD] / state[JUDGED]
    state[JUDGED] = state[ODD] = 0.0
    return share if share > _MAX_ODD_SHARE else 0.0


@inlined
def _change(kind: int, verdict: float, state: Floats) -> int:
    """How this verdict differs from the last one of its kind."""
    was_ringing = state[RINGING + kind] > 0
    was_failing = state[FAILING + kind] > 0
    if verdict > 0:
        state[RINGING + kind] = _CALM_VERDICTS[kind]
        state[FAILING + kind] = 1.0
        if not was_failing:
            return BEGUN_AGAIN if was_ringing else BEGUN
    elif was_ringing and verdict == 0:
        state[RINGING + kind] -= 1
        state[FAILING + kind] = 0.0
        if was_failing:
            return ENDED
    return _NO_CHANGE


@inlined
def _judge(
    z: complex, size: int, directions: Floats, settings: Floats, state: Floats
) -> tuple[float, float, float]:
    """One bin's verdicts, in the order of `KINDS`. That on darkness is counted in samples."""
    turned = math.nan
    dark = 0.0
    if z.real**2 + z.imag**2 > settings[BRIGHT] ** 2:
        # Noise alone makes a dark signal's bin bright now and then, in any direction.
        if not state[FAILING + _DARK]:
            turned = _turn(z, directions, settings, state)
        state[QUIET] = state[QUIET_I] = state[QUIET_Q] = 0.0
    else:
        dark = _darkness(z, settings, state) * size
    return turned, dark, _odd_share(z, settings, state)


@inlined
def _watch_channel(
    sums: Floats, channel: int, size: int, model: _Model, state: Floats, found: Floats
) -> int:
    terms = model.terms
    directions = model.directions[channel]
    settings = model.settings[channel]
    count = 0
    for row in range(len(sums)):
        position = load(terms, 4 * 4 + 2 * channel, 2)  # the constants, in the last row
        for part in range(4):
            position = fma(load(terms, 4 * part + 2 * channel, 2), sums[row, part], position)
        z = complex(lane(position, 0), lane(position, 1))
        verdicts = _judge(z, size, directions, settings, state)
        for kind in range(3):
            change = _change(kind, verdicts[kind], state)
            if change != _NO_CHANGE:
                note_verdict(found[count], row, channel, kind, verdicts[kind], change)
                count += 1
    return count


@kernel
def _watch(sums: Floats, size: int, model: _Model, states: Floats, found: Floats) -> int:
    """Watch the `(bins, 4)` sums, and return how many rows of `found` were filled.

    Each row is a bin, a channel, a kind, a value and a change. Channel 12's rows all come first.
    """
    count = 0
    for channel in range(2):
        count += _watch_channel(sums, channel, size, model, states[channel], found[count:])
    return count
