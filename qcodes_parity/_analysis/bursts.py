"""Finding bursts: excesses of flips on several qubits at once, against their own rates at the time.

A group of consecutive flips is crowded if independent qubits would hardly ever give so many in so
short a time, at the rate just before it or just after it, whichever is higher. A lasting change of
rate is therefore no burst. Crowded groups that overlap are joined, and each is trimmed to its dense
part. That is a burst if two qubits or more each flip too often in it.

All times here are on a clock that stands still while the signal is not valid.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainc, gammaincinv

from qcodes_parity._analysis.flips import Flips
from qcodes_parity._numeric.arrays import Floats, Indices
from qcodes_parity.encoding import QUBIT_FLIPS

# `start` and `stop` are the samples of the first and last flip. `qubits` is a mask, as an encoding.
BURST_DTYPE = np.dtype([("start", "<i8"), ("stop", "<i8"), ("flips", "<i8"), ("qubits", "u1")])
Bursts = NDArray[np.void]

# The numbers of consecutive flips that are tested. Small groups find brief, dense bursts, and large
# ones find long, mild ones.
_GROUP_SIZES = (8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024)
# How many crowded stretches a run of independent qubits may be expected to show, however long it
# is.
_FALSE_BURSTS = 0.01
# A group must also have so many times the usual rate. Less is taken for T1's ordinary wandering.
_LEAST_EXCESS = 2.5
# The usual rate on each side comes from so many flips, or twice those of the group if that is more.
# More would be less noisy, but slower to follow a change. A side needs the second number to count
# by itself.
_FLIPS_ON_A_SIDE = 150
_FEWEST_FLIPS_ON_A_SIDE = 30
# A qubit takes part in a burst if chance gives it so many flips less often than this.
_CHANCE_OF_TAKING_PART = 0.015
# A tracker puts up to this share of a fast qubit's flips down to each other qubit.
_MISREAD_SHARE = 0.15


def find_bursts(flips: Flips, clock: Indices, ends: tuple[int, int], total: int) -> Bursts:
    """The bursts among `flips`.

    Args:
        flips: All the valid flips of a run, or one piece of them.
        clock: The valid samples before each.
        ends: The same for the start and for the end of the time in which those flips lie.
        total: The number of flips in the whole run. Each is a chance for a false burst.
    """
    # Flip k lies at times[k + 1].
    times = np.concatenate([ends[:1], clock, ends[1:]]).astype(float)
    rows = []
    for first, last in _crowded_stretches(times, total):
        usual = _usual_rates(times, flips["qubit"], first, last)
        first, last = _densest_part(clock, first, last, usual.sum())
        counts = np.bincount(flips["qubit"][first : last + 1], minlength=4)[1:]
        takes_part = _takes_part(counts, usual * (clock[last] - clock[first]))
        if np.count_nonzero(takes_part) > 1:
            start, stop = flips["sample"][[first, last]]
            rows.append((start, stop, last - first + 1, takes_part @ QUBIT_FLIPS))
    return np.array(rows, BURST_DTYPE)


def _sides(times: Floats, first: Indices, last: Indices, reach: int) -> tuple[Indices, Floats]:
    """How many flips there are just before and just after some groups, and in how much time."""
    flips = len(times) - 2
    before = np.minimum(first, reach)
    after = np.minimum(flips - 1 - last, reach)
    # Each side reaches to the next flip beyond it, or else to the end of the time.
    time_before = times[first + 1] - times[first - before]
    time_after = times[last + 2 + after] - times[last + 1]
    return np.array([before, after]), np.array([time_before, time_after])


def _higher_rate(counts: Indices, lengths: Floats, is_enough: NDArray[np.bool_]) -> Floats:
    """A generous rate: that of both sides together, or of one that has enough flips."""

    def generous(count: Indices, length: Floats) -> Floats:
        # One standard error is added, for flips that come in pairs.
        return (count + 2 + np.sqrt(2 * count)) / np.maximum(length, 1)

    of_each = generous(counts, lengths) * is_enough
    return np.maximum(generous(counts.sum(axis=0), lengths.sum(axis=0)), of_each.max(axis=0))


def _crowded_stretches(times: Floats, total: int) -> list[list[int]]:
    """The indices of the first and last flip of each stretch that crowded groups cover."""
    flips = len(times) - 2
    # Each crowded group adds 1 at its first flip and -1 at its last, so the running sum is positive
    # within any of them.
    steps = np.zeros(flips + 1, np.int32)
    for size in _GROUP_SIZES:
        first = np.arange(0, flips - size + 1, max(size // 8, 1))
        last = first + size - 1
        counts, lengths = _sides(times, first, last, max(_FLIPS_ON_A_SIDE, 2 * size))
        rates = _higher_rate(counts, lengths, counts >= _FEWEST_FLIPS_ON_A_SIDE)
        # At worst flips come in pairs, an excitation and its decay, and three of the group end
        # spells that began earlier. That leaves (size - 3) / 2 independent pairs, at half the rate.
        # The time that so many take follows a gamma distribution.
        chance = _FALSE_BURSTS / (max(total, 1) * len(_GROUP_SIZES))
        most_expected = min(2 * gammaincinv((size - 3) / 2, chance), size / _LEAST_EXCESS)
        is_crowded = (times[last + 1] - times[first + 1]) * rates < most_expected
        steps[first[is_crowded]] += 1
        steps[last[is_crowded]] -= 1
    is_crowded = np.cumsum(steps) > 0
    borders = np.flatnonzero(np.diff(is_crowded, prepend=False))
    return borders.reshape(-1, 2).tolist()


def _usual_rates(times: Floats, qubits: NDArray[np.uint8], first: int, last: int) -> Floats:
    """Each qubit's flips in a sample, around one stretch."""
    reach = max(_FLIPS_ON_A_SIDE, last - first)
    (before, after), lengths = _sides(times, np.array(first), np.array(last), reach)
    sides = (qubits[first - before : first], qubits[last + 1 : last + 1 + after])
    counts = np.array([np.bincount(side, minlength=4)[1:] for side in sides])
    is_enough = counts.sum(axis=1, keepdims=True) >= _FEWEST_FLIPS_ON_A_SIDE
    return _higher_rate(counts, lengths[:, None], is_enough)


def _densest_part(clock: Indices, first: int, last: int, rate: float) -> tuple[int, int]:
    """The part of a stretch that has the most flips beyond twice the usual rate.

    A large group can be crowded although it reaches beyond the burst, and takes in ordinary flips.
    """
    elapsed = clock[first : last + 1] - clock[first]
    excess = np.arange(last - first + 1) - 2 * rate * elapsed
    end = int(np.argmax(excess - np.minimum.accumulate(excess)))
    start = int(np.argmin(excess[: end + 1]))
    return first + start, first + end


def _takes_part(counts: Indices, expected: Floats) -> NDArray[np.bool_]:
    """Whether each qubit's count of flips is too high for its own rate, and for misreadings."""
    excess = counts - expected
    misread = _MISREAD_SHARE * excess.max() * (np.arange(3) != excess.argmax())
    # This is the tail of a Poisson count of pairs.
    chances = gammainc(np.maximum(counts, 1e-9) / 2, (expected + misread.clip(min=0)) / 2)
    return chances < _CHANCE_OF_TAKING_PART
