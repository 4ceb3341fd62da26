"""Which of a tracker's changes of estimate are flips: those that last.

Noise makes any estimate flicker, and the better a tracker is, the sooner it takes a flicker back. A
flip is listed once the new parities have been held for a while, at the sample where they began.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats, Indices
from qcodes_parity._numeric.jit import inlined, kernel
from qcodes_parity._numeric.simd import exp2, fma, lane, load, pack, swapped, within
from qcodes_parity._signal.samples import Samples
from qcodes_parity.trackers.base import Tracker
from qcodes_parity.trackers.events import Events

if TYPE_CHECKING:
    from qcodes_parity._model.calibration import CalibrationData

FLIP_DTYPE = np.dtype(
    [("sample", "<i8"), ("qubit", "u1"), ("encoding", "u1"), ("confidence", "<f4")]
)
Flips = NDArray[np.void]
_HOLD_TAUS = 3
_STEPS_IN_TAU = 2
_HOLDS_FILTERED = 4
_MAX_BITS = 144.0
# The state: the last estimate that lasted, the present one, and how and when its parities began.
LASTING, PRESENT, ENTRY, SINCE = range(4)


def hold_samples(tracker: Tracker | None, calibration: "CalibrationData") -> int:
    """For how long new parities must last. Any less lists noise; any more misses brief spells."""
    tau = float(calibration.tau.max())
    # A box that is misread is put right by the next.
    own = max(tracker.verdict_hold(tau), 1.01 * tracker.decision_period) if tracker else 0.0
    return max(math.ceil(max(_HOLD_TAUS * tau, own) / calibration.dt - 1e-6), 2)


class FlipFinder:
    """For one tracker's events, in order. What it finds does not depend on how they are cut.

    Args:
        hold: In samples.
        initial: The estimate before the first event.
        calibration: If given, each flip gets a confidence: the Bayesian probability of its new
            parities at the end of the hold.
    """

    def __init__(
        self, hold: int, initial: int, calibration: "CalibrationData | None" = None
    ) -> None:
        self.hold = hold
        self._model = None
        if calibration is not None:
            dt = calibration.dt
            tau = calibration.tau
            size = max(int(tau.min() / dt / _STEPS_IN_TAU), 1)
            chances = -np.expm1(-2 * np.array(calibration.mu) * size * dt) / 2
            self._model = (size, 2 * dt / tau / math.log(2), chances)
        self.restart(initial, 0)

    def restart(self, initial: int, sample: int) -> None:
        """Forget all that came before `sample`, as when a new shot begins there."""
        self._state = np.array([initial, initial, initial, sample], np.int64)
        self._tail = np.empty((0, 2))
        self._end = sample

    @classmethod
    def for_tracker(cls, tracker: Tracker, calibration: "CalibrationData") -> "FlipFinder":
        rated = calibration if hasattr(tracker, "probabilities") else None
        return cls(hold_samples(tracker, calibration), tracker.initial, rated)

    def feed(self, events: Events, end: int, samples: Samples | None = None) -> Flips:
        """`events` are all that came before sample `end`, and `samples` the last up to there."""
        flips = np.empty(2 * len(events) + 2, FLIP_DTYPE)
        flips = flips[: _find(events, end, self.hold, self._state, flips)].copy()
        if self._model is None or samples is None:
            return flips
        first = end - len(samples)
        kept = _HOLDS_FILTERED * self.hold
        tail = self._tail if first == self._end else self._tail[:0]  # none across a gap
        stops = np.append(flips["sample"] + (self.hold - first), len(samples))
        r, places = samples.windows(stops, kept)
        _rate(flips, stops, places, tail, r, self.hold, *self._model)
        last = r[places[-1] - min(kept, len(samples)) : places[-1]]
        self._tail = np.concatenate([tail, last])[-kept:]
        self._end = end
        return flips


@inlined
def _parities(encoding: int) -> int:
    """Bit 1 is set if Z1Z2 is odd, and bit 0 if Z2Z3 is."""
    return (encoding ^ encoding >> 1) & 3


@kernel
def _find(events: Events, end: int, hold: int, state: Indices, flips: Flips) -> int:
    count = 0
    for index in range(len(events) + 1):
        now = events[index]["sample"] if index < len(events) else end
        if now - state[SINCE] >= hold:
            if _parities(state[ENTRY]) != _parities(state[LASTING]):
                for qubit in range(3):
                    if (state[ENTRY] ^ state[LASTING]) & 4 >> qubit:
                        state[LASTING] ^= 4 >> qubit
                        flip = flips[count]
                        flip["sample"] = state[SINCE]
                        flip["qubit"] = qubit + 1
                        flip["encoding"] = state[LASTING]
                        flip["confidence"] = np.nan
                        count += 1
            state[LASTING] = state[PRESENT]  # going over to the complement is no flip
        if index < len(events):
            new = np.int64(events[index]["encoding"])
            if _parities(new) != _parities(state[PRESENT]):
                state[ENTRY] = new
                state[SINCE] = now
            state[PRESENT] = new
    return count


@kernel
def _rate(
    flips: Flips,
    stops: Indices,
    places: Indices,
    tail: Floats,
    r: Floats,
    hold: int,
    size: int,
    bits: Floats,
    chances: Floats,
) -> None:
    """Filter the parities from well before each flip to a hold after it, in steps of `size`.

    That end is sample `stops` of the block and `places` of `r`. The lanes are `_parities`.
    """
    stay = max(1 - chances[0] - chances[1] - chances[2], 0.0)
    for index in range(len(flips) - 1, -1, -1):
        flip = flips[index]
        stop = stops[index]
        if index + 1 < len(flips) and stops[index + 1] == stop:
            flip["confidence"] = flips[index + 1]["confidence"]
            continue
        steps = min(_HOLDS_FILTERED * hold, stop + len(tail)) // size
        if steps * size < hold - size:  # a gap took the samples
            continue
        belief = pack((0.25, 0.25, 0.25, 0.25))
        offset = places[index] - stop
        for start in range(stop - steps * size, stop, size):
            sums = pack((0.0, 0.0))
            for n in range(start, start + size):
                if n >= 0:
                    sums = sums + load(r, 2 * (n + offset), 2)
                else:
                    sums = sums + load(tail, 2 * (n + len(tail)), 2)
            odds = exp2(within(0.0 - sums * load(bits, 0, 2), _MAX_BITS))
            odd12 = lane(odds, 0)
            odd23 = lane(odds, 1)
            moved = fma(swapped(belief, 2), chances[0], fma(belief, stay, 1e-30))
            moved = fma(swapped(belief, 3), chances[1], fma(swapped(belief, 1), chances[2], moved))
            moved = moved * pack((1.0, odd23, odd12, odd12 * odd23))
            pairs = moved + swapped(moved, 1)
            belief = moved / (pairs + swapped(pairs, 2))
        flip["confidence"] = lane(belief, _parities(np.int64(flip["encoding"])))
