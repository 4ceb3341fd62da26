"""Measuring both levels as a stream goes by, and noticing when it stops fitting them.

The stream is cut into bins of a few tau. A bin counts towards a level when both its neighbours lie
on that level, which keeps out jumps and, since its own noise has no say, adds no bias.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._numeric.jit import inlined, kernel
from qcodes_parity._numeric.simd import load, pack, store
from qcodes_parity._signal.cuts import Binned, Cut
from qcodes_parity._signal.sums import sum_bins

ALARM_DTYPE = np.dtype([("sample", "<i8"), ("channel", "u1"), ("kind", "S8"), ("value", "<f8")])
Alarms = NDArray[np.void]
KINDS = ("", "level", "scatter")

# The state: samples in this bin, bins in this window, then one value for each channel of the rest.
FILLED = 0
BINS = 1
SUM = 2
LAST = 4
BEFORE = 6
SHIFT = 8
SCALE = 10
SCATTER = 12
ALARM = 14
STATE_SIZE = 16
Channel = tuple[float, float, float, float, float]  # its values from LAST to SCATTER
_BIN_TAUS = 6
_WINDOW_BINS = 512
DEFAULT_TIME_CONSTANT_TAUS = 5000
# A level that is seldom visited mostly follows the other, as it would if the offset drifted.
_SCALE_SHARE = 0.3
_MAX_LEVEL_SHIFT = 0.3
_MAX_SCATTER = 1.7
_MIN_SCATTER = 0.2


class LevelWatch:
    """The settings; the changing state is an array that the caller keeps."""

    def __init__(self, dt: float, tau: Floats, time_constant: float | None = None) -> None:
        self._size = max(round(_BIN_TAUS * tau.max() / dt), 1)
        self.time_constant = time_constant or DEFAULT_TIME_CONSTANT_TAUS * float(tau.max())
        self._gain = min(self._size * dt / self.time_constant, 0.25)
        self._variance, self.cut = tau / (self._size * dt), Cut.of_means(self._size)

    def start(self) -> Floats:
        state = np.zeros(STATE_SIZE)
        state[SCALE : SCALE + 2] = 1.0
        return state

    def skip(self, state: Floats) -> None:
        state[FILLED] = state[SUM:SHIFT] = 0.0

    def feed(self, r: Floats, state: Floats, corrected: Floats | None = None) -> Alarms:
        """The alarms that begin within `r`; `corrected` gets `r` on the followed levels."""
        out = np.empty((0, 2)) if corrected is None else corrected
        fits = corrected is None or corrected.shape == r.shape
        if r.shape[1:] != (2,) or state.shape != (STATE_SIZE,) or not fits:
            raise ValueError(f"r must have shape (n, 2), channels last, got shape {r.shape}")
        return self._alarms(np.ascontiguousarray(r, np.float64), self._size, state, out)

    def judge(self, binned: Binned, state: Floats) -> Alarms:
        """As `feed`, from the means of its `cut`."""
        alarms = self._alarms(binned.values, 1, state, np.empty((0, 2)))
        if len(alarms):
            alarms["sample"] = binned.last_samples(alarms["sample"])
        return alarms

    def _alarms(self, r: Floats, size: int, state: Floats, out: Floats) -> Alarms:
        found = np.empty((2 * (len(r) // (size * _WINDOW_BINS) + 1), 4))
        count = _watch(r, size, self._gain, self._variance, state, out, found)
        rows = [(n, c, KINDS[int(kind)], value) for n, c, kind, value in found[:count].tolist()]
        return np.array(rows, ALARM_DTYPE)


@inlined
def _closed(mean: float, gain: float, limit: float, channel: Channel) -> Channel:
    if not math.isfinite(mean):
        return channel
    last, before, shift, scale, scatter = channel
    now = min(max((mean - shift) / scale, -1e3), 1e3)
    if before * now > 0 and min(abs(before), abs(now)) > 0.4:
        side = math.copysign(1.0, now)
        step = gain * scale * min(max(last - side, -limit), limit)
        shift = shift + step
        scale = max(scale + _SCALE_SHARE * side * step, 0.05)
    return now, last, shift, scale, scatter + min((abs(now) - 1) ** 2, 4.0)


@inlined
def _close_bins(sums: Floats, size: int, gain: float, variance: Floats, state: Floats) -> None:
    limit12 = 4 * math.sqrt(variance[0])
    limit23 = 4 * math.sqrt(variance[1])
    first = _channel(state, 0)
    second = _channel(state, 1)
    for row in range(len(sums)):
        first = _closed(sums[row, 0] / size, gain, limit12, first)
        second = _closed(sums[row, 1] / size, gain, limit23, second)
    for k in range(5):
        state[LAST + 2 * k], state[LAST + 2 * k + 1] = first[k], second[k]


@inlined
def _channel(state: Floats, c: int) -> Channel:
    return (
        state[LAST + c],
        state[BEFORE + c],
        state[SHIFT + c],
        state[SCALE + c],
        state[SCATTER + c],
    )


@inlined
def _verdict(c: int, variance: float, state: Floats) -> tuple[int, float]:
    moved = abs(state[SHIFT + c]) + abs(state[SCALE + c] - 1)
    scatter = state[SCATTER + c] / _WINDOW_BINS / variance
    state[SCATTER + c] = 0.0
    # An alarm ends only well inside the limits, so that it does not ring again and again.
    leeway = 0.8 if state[ALARM + c] else 1.0
    # Bins with a jump in them lie between the levels, however small the noise.
    if not _MIN_SCATTER / leeway < scatter < leeway * (_MAX_SCATTER + 0.06 / variance):
        return 2, scatter
    return (1 if moved > leeway * _MAX_LEVEL_SHIFT else 0), moved


@kernel
def _watch(
    r: Floats, size: int, gain: float, variance: Floats, state: Floats, out: Floats, alarms: Floats
) -> int:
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
        taken = 1 if len(out) else min(bins - row, _WINDOW_BINS - int(state[BINS]))
        _close_bins(sums[row : row + taken], size, gain, variance, state)
        row = row + taken
        state[BINS] = (int(state[BINS]) + taken) % _WINDOW_BINS
        for c in range(2 if state[BINS] == 0 else 0):
            kind, value = _verdict(c, variance[c], state)
            if kind and not state[ALARM + c]:
                alarms[count, 0] = row * size - filled - 1
                alarms[count, 1] = c
                alarms[count, 2] = kind
                alarms[count, 3] = value
                count += 1
            state[ALARM + c] = kind
