"""Finding bursts: stretches in which several qubits flip far more often than chance allows.

A group of consecutive flips is crowded if independent qubits would hardly ever give so many in so
short a time. Crowded groups that overlap are joined, and each is then trimmed to its dense part.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv

from qcodes_parity._analysis.flips import Flips

# `start` and `stop` are the samples of the first and last flip. `qubits` is a mask, as an encoding.
BURST_DTYPE = np.dtype([("start", "<i8"), ("stop", "<i8"), ("flips", "<i8"), ("qubits", "u1")])
Bursts = NDArray[np.void]

# The numbers of consecutive flips that are tested. Small groups find brief, dense bursts, and large
# ones find long, mild ones.
_GROUP_SIZES = (8, 16, 32, 64, 128, 256)
# How many bursts a run of independent qubits may be expected to show, however long it is.
_FALSE_BURSTS = 0.01


def find_bursts(flips: Flips, rate: float, total: int) -> Bursts:
    """The bursts among `flips` in which two qubits or more take part.

    Args:
        flips: All the flips of a run, or one piece of them.
        rate: The run's mean number of flips in a sample, of all qubits together.
        total: The number of flips in the whole run. Each is a chance for a false burst.
    """
    samples = flips["sample"]
    rows = []
    for first, last in _crowded_stretches(samples, rate, total):
        first, last = _densest_part(samples, first, last, rate)
        masks = 0b1000 >> flips["qubit"][first : last + 1]
        qubits = np.bitwise_or.reduce(masks)
        if np.bitwise_count(qubits) > 1:
            rows.append((samples[first], samples[last], last - first + 1, qubits))
    return np.array(rows, BURST_DTYPE)


def _crowded_stretches(samples: NDArray[np.int64], rate: float, total: int) -> list[list[int]]:
    """The indices of the first and last flip of each stretch that crowded groups cover."""
    # Each crowded group adds 1 at its first flip and -1 at its last, so the running sum is positive
    # within any of them.
    steps = np.zeros(len(samples) + 1, np.int32)
    for size in _GROUP_SIZES:
        if len(samples) < size:
            break
        # At worst flips come in pairs, an excitation and its decay, and three of the group end
        # spells that began earlier. That leaves (size - 3) / 2 independent pairs, at half the rate.
        # The time that so many take follows a gamma distribution.
        chance = _FALSE_BURSTS / (total * len(_GROUP_SIZES))
        shortest_by_chance = gammaincinv((size - 3) / 2, chance) * 2 / rate
        lengths = samples[size - 1 :] - samples[: 1 - size]
        starts = np.flatnonzero(lengths < shortest_by_chance)
        steps[starts] += 1
        steps[starts + size - 1] -= 1
    is_crowded = np.cumsum(steps) > 0
    borders = np.flatnonzero(np.diff(is_crowded, prepend=False))
    return borders.reshape(-1, 2).tolist()


def _densest_part(
    samples: NDArray[np.int64], first: int, last: int, rate: float
) -> tuple[int, int]:
    """The part of a stretch that has the most flips beyond twice the usual rate.

    A large group can be crowded although it reaches beyond the burst, and takes in ordinary flips.
    """
    elapsed = samples[first : last + 1] - samples[first]
    excess = np.arange(last - first + 1) - 2 * rate * elapsed
    end = int(np.argmax(excess - np.minimum.accumulate(excess)))
    start = int(np.argmin(excess[: end + 1]))
    return first + start, first + end
