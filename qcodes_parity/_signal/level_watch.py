"""Following the even and odd levels of r, and raising an alarm when r stops fitting them.

The stream is cut into bins of a few tau. A bin counts towards a level when both its neighbours lie
on that level. That keeps out jumps, and adds no bias, since the bin's own noise has no say in it.
The levels are held as a shift and a scale: even lies at shift + scale, and odd at shift - scale.

After each window of bins, a "level" alarm says that a level has left its calibrated place. A
"scatter" alarm says that the bins scatter about the levels more or less than tau predicts.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._numeric.jit import inlined, kernel
from qcodes_parity._numeric.simd import load, pack, store
from qcodes_parity._signal.cuts import Binned, Cut
from qcodes_parity._signal.sums import sum_bins
from qcodes_parity._signal.verdicts import (
    BEGUN,
    BEGUN_AGAIN,
    ENDED,
    Verdicts,
    as_verdicts,
    note_verdict,
)

if TYPE_CHECKING:
    from qcodes_parity._model.calibration import CalibrationData

KINDS = ("", "level", "scatter")
_NO_ALARM = 0
_LEVEL_ALARM = 1
_SCATTER_ALARM = 2

# The state. From SUM on, each entry has one value for each channel.
FILLED = 0  # samples in the unfinished bin
BINS = 1  # bins in the unfinished window
SUM = 2  # of r in the unfinished bin
LAST = 4  # the last bin's mean, on the followed levels
BEFORE = 6  # the same for the bin before that
SHIFT = 8
SCALE = 10
SCATTER = 12  # this window's sum of squared distances from the nearer level
ALARM = 14  # the alarm that is ringing, as an index into KINDS
STATE_SIZE = 16
# One channel's entries from LAST to SCATTER, which stay in registers from bin to bin.
Channel = tuple[float, float, float, float, float]

# A bin's mean has a standard error of 1 / sqrt(6) = 0.41. A choice: shorter bins would often show
# the wrong level, and longer ones would more often hold a jump.
_BIN_TAUS = 6
# A window measures the scatter to about sqrt(2 / 512) = 6 %. A longer one would ring later.
_WINDOW_BINS = 512
# A choice: levels that follow faster are noisier, and slower ones lag further behind a drift.
DEFAULT_TIME_CONSTANT_TAUS = 5000
# The most of its distance from a level by which one bin moves the shift. A bin is used only after
# the next, so a larger gain would overshoot.
_MAX_GAIN = 0.25
# Of each move of the shift, this share goes into the scale. So a level that is seldom visited
# mostly follows the other, as it would if the offset drifted.
_SCALE_SHARE = 0.3
# A neighbour lies on a level if it is at least this far from the middle between them.
_CLEARLY_ON_A_LEVEL = 0.4

# Bounds on what outliers can do.
_MAX_MEAN = 1e3
_MAX_PULL_SIGMAS = 4  # a bin pulls on its level as if it were at most so many standard errors away
_MAX_SQUARED_DISTANCE = 4.0  # that of the other level
_MIN_SCALE = 0.05  # keeps a dead signal from being divided by zero

# The limits of the alarms. They are choices: tighter ones would ring for harmless changes, and
# wider ones would let a tracker work on with a wrong calibration.
_MAX_LEVEL_SHIFT = 0.3  # in units of r
_MIN_SCATTER = 0.2  # the bins' variance, over that which tau predicts
_MAX_SCATTER = 1.7
# Bins with a jump in them lie between the levels, however small the noise. They may add so much.
_VARIANCE_FROM_JUMPS = 0.06
# An alarm ends only inside limits that are narrowed by this factor, so that it does not chatter.
_HYSTERESIS = 0.8
# An alarm's cause lies within so many windows before it. Wrong scatter fills the next whole window,
# and a level that jumps by 0.36 or more is followed beyond its limit within three.
_WINDOWS_SINCE_THE_CAUSE = {"level": 3, "scatter": 2}


def longest_delay(calibration: "CalibrationData", kind: str) -> int:
    """By how many samples an alarm of this kind may come after its cause."""
    size = LevelWatch(calibration.dt, calibration.tau).cut.first
    return _WINDOWS_SINCE_THE_CAUSE[kind] * _WINDOW_BINS * size


class LevelWatch:
    """The watch's settings. Its changing state is an array that the caller keeps.

    Args:
        dt: Time between samples, in seconds.
        tau: Each channel's measurement time, in seconds.
        time_constant: How slowly the levels follow, in seconds.

    Attributes:
        cut: The bins whose means `judge` takes.
    """

    def __init__(self, dt: float, tau: Floats, time_constant: float | None = None) -> None:
        self._size = max(round(_BIN_TAUS * tau.max() / dt), 1)
        self.cut = Cut.of_means(self._size)
        self.time_constant = time_constant or DEFAULT_TIME_CONSTANT_TAUS * float(tau.max())
        bin_time = self._size * dt
        self._gain = min(bin_time / self.time_constant, _MAX_GAIN)
        self._variance = tau / bin_time  # of a bin's mean

    def start(self) -> Floats:
        """The state at the start of a stream, with the levels at +1 and -1."""
        state = np.zeros(STATE_SIZE)
        state[SCALE : SCALE + 2] = 1.0
        return state

    def skip(self, state: Floats) -> None:
        """Forget the unfinished bin and its neighbours, as after a gap. The levels stay."""
        state[FILLED] = 0.0
        state[SUM:SHIFT] = 0.0

    def feed(self, r: Floats, state: Floats, corrected: Floats | None = None) -> Verdicts:
        """Take in `(n, 2)` samples, and return the changes of verdict within them.

        If `corrected` is given, it is filled with `r` as normalised to the followed levels.
        """
        out = np.empty((0, 2)) if corrected is None else corrected
        fits = corrected is None or corrected.shape == r.shape
        if r.shape[1:] != (2,) or state.shape != (STATE_SIZE,) or not fits:
            raise ValueError(f"r must have shape (n, 2), channels last, got shape {r.shape}")
        return self._verdicts(np.ascontiguousarray(r, np.float64), self._size, state, out)

    def judge(self, binned: Binned, state: Floats) -> Verdicts:
        """As `feed`, but from the means over the bins of `cut`."""
        verdicts = self._verdicts(binned.values, 1, state, np.empty((0, 2)))
        if len(verdicts):
            verdicts["sample"] = binned.last_samples(verdicts["sample"])
        return verdicts

    def _verdicts(self, r: Floats, size: int, state: Floats, out: Floats) -> Verdicts:
        most_windows = len(r) // (size * _WINDOW_BINS) + 1
        found = np.empty((4 * most_windows, 5))  # on each channel, one kind may give way to another
        count = _watch(r, size, self._gain, self._variance, state, out, found)
        return as_verdicts(found[:count].tolist(), KINDS)


@inlined
def _after_bin(mean: float, gain: float, max_pull: float, channel: Channel) -> Channel:
    """Take in one bin's mean. The bin before it now has both neighbours, and may move a level."""
    if not math.isfinite(mean):
        return channel
    last, before, shift, scale, scatter = channel
    now = min(max((mean - shift) / scale, -_MAX_MEAN), _MAX_MEAN)
    if before * now > 0 and min(abs(before), abs(now)) > _CLEARLY_ON_A_LEVEL:
        level = math.copysign(1.0, now)
        step = gain * scale * min(max(last - level, -max_pull), max_pull)
        shift = shift + step
        scale = max(scale + _SCALE_SHARE * level * step, _MIN_SCALE)
    return now, last, shift, scale, scatter + min((abs(now) - 1) ** 2, _MAX_SQUARED_DISTANCE)


@inlined
def _close_bins(sums: Floats, size: int, gain: float, variance: Floats, state: Floats) -> None:
    """Take in the sums of some bins of `size` samples, all within one window."""
    max_pull12 = _MAX_PULL_SIGMAS * math.sqrt(variance[0])
    max_pull23 = _MAX_PULL_SIGMAS * math.sqrt(variance[1])
    channel12 = _channel(state, 0)
    channel23 = _channel(state, 1)
    for row in range(len(sums)):
        channel12 = _after_bin(sums[row, 0] / size, gain, max_pull12, channel12)
        channel23 = _after_bin(sums[row, 1] / size, gain, max_pull23, channel23)
    for k in range(5):
        state[LAST + 2 * k], state[LAST + 2 * k + 1] = channel12[k], channel23[k]


@inlined
def _channel(state: Floats, channel: int) -> Channel:
    return (
        state[LAST + channel],
        state[BEFORE + channel],
        state[SHIFT + channel],
        state[SCALE + channel],
        state[SCATTER + channel],
    )


@inlined
def _close_window(channel: int, variance: float, state: Floats) -> tuple[int, float]:
    """The kind of alarm that is due on one channel, if any, and the value that raises it."""
    moved = abs(state[SHIFT + channel]) + abs(state[SCALE + channel] - 1)  # the further level
    scatter = state[SCATTER + channel] / _WINDOW_BINS / variance
    state[SCATTER + channel] = 0.0
    leeway = _HYSTERESIS if state[ALARM + channel] else 1.0
    max_scatter = _MAX_SCATTER + _VARIANCE_FROM_JUMPS / variance
    if not _MIN_SCATTER / leeway < scatter < leeway * max_scatter:
        return _SCATTER_ALARM, scatter
    return (_LEVEL_ALARM if moved > leeway * _MAX_LEVEL_SHIFT else _NO_ALARM), moved


@kernel
def _watch(
    r: Floats, size: int, gain: float, variance: Floats, state: Floats, out: Floats, found: Floats
) -> int:
    """Watch `r` in bins of `size`, and return how many rows of `found` were filled.

    Each row is a sample, a channel, a kind, a value and a change. Unless `out` is empty, it gets
    the corrected samples.
    """
    count = 0
    filled = int(state[FILLED])
    sums = r
    bins = len(r)
    if size > 1:
        sums = np.empty(((filled + len(r)) // size + 1, 2))
        store(sums, 0, load(state, SUM, 2))
        bins = sum_bins(r, size, filled, pack((0.0, 0.0)), sums)
        state[FILLED] = (filled + len(r)) % size
        store(state, SUM, load(sums, 2 * bins, 2))
    row = 0
    while True:
        if len(out):
            shift = load(state, SHIFT, 2)
            factor = 1.0 / load(state, SCALE, 2)
            for n in range(max(row * size - filled, 0), min((row + 1) * size - filled, len(r))):
                store(out, 2 * n, (load(r, 2 * n, 2) - shift) * factor)
        if row == bins:
            return count
        # Corrected samples need the levels after each bin; otherwise go on to the window's end.
        taken = 1 if len(out) else min(bins - row, _WINDOW_BINS - int(state[BINS]))
        _close_bins(sums[row : row + taken], size, gain, variance, state)
        row = row + taken
        state[BINS] = (int(state[BINS]) + taken) % _WINDOW_BINS
        for channel in range(2 if state[BINS] == 0 else 0):
            kind, value = _close_window(channel, variance[channel], state)
            before = int(state[ALARM + channel])
            sample = row * size - filled - 1
            if before and kind != before:
                note_verdict(found[count], sample, channel, before, value, ENDED)
                count += 1
            if kind and kind != before:
                note_verdict(
                    found[count], sample, channel, kind, value, BEGUN_AGAIN if before else BEGUN
                )
                count += 1
            state[ALARM + channel] = kind
