"""Which of a tracker's changes of estimate are flips: those that last.

Noise makes any estimate flicker, and the better a tracker is, the sooner it takes a flicker back. A
flip is listed once the new parities have been held for a while, at the sample where they began.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._jit import inlined, kernel
from qcodes_parity._validation import Floats
from qcodes_parity.trackers.base import Tracker
from qcodes_parity.trackers.events import Events, Indices

if TYPE_CHECKING:
    from qcodes_parity.calibration import Calibration

FLIP_DTYPE = np.dtype(
    [("sample", "<i8"), ("qubit", "u1"), ("encoding", "u1"), ("confidence", "<f4")]
)
Flips = NDArray[np.void]
_HOLD_TAUS = 3
_STEPS_IN_TAU, _HOLDS_FILTERED = 2, 4
# The state: the last estimate that lasted, the present one, and how and when its parities began.
LASTING, PRESENT, ENTRY, SINCE = range(4)


def hold_samples(tracker: Tracker | None, calibration: "Calibration") -> int:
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

    def __init__(self, hold: int, initial: int, calibration: "Calibration | None" = None) -> None:
        self.hold, self._model = hold, None
        if calibration is not None:
            dt, tau = calibration.dt, calibration.tau
            size = max(int(tau.min() / dt / _STEPS_IN_TAU), 1)
            chances = -np.expm1(-2 * np.array(calibration.mu) * size * dt) / 2
            self._model = (size, dt / tau, chances)
        self.restart(initial, 0)

    def restart(self, initial: int, sample: int) -> None:
        """Forget all that came before `sample`, as when a new shot begins there."""
        self._state = np.array([initial, initial, initial, sample], np.int64)
        self._tail, self._end = np.empty((0, 2)), sample

    @classmethod
    def for_tracker(cls, tracker: Tracker, calibration: "Calibration") -> "FlipFinder":
        rated = calibration if hasattr(tracker, "probabilities") else None
        return cls(hold_samples(tracker, calibration), tracker.initial, rated)

    def feed(self, events: Events, end: int, r: Floats | None = None) -> Flips:
        """`events` are all that came before sample `end`, and `r` the samples up to there."""
        flips = np.empty(2 * len(events) + 2, FLIP_DTYPE)
        flips = flips[: _find(events, end, self.hold, self._state, flips)].copy()
        if self._model is None or r is None:
            return flips
        tail = self._tail if end - len(r) == self._end else self._tail[:0]  # none across a gap
        _rate(flips, tail, r, end - len(r), self.hold, *self._model)
        kept = _HOLDS_FILTERED * self.hold
        self._tail = np.concatenate([tail, r[-kept:]])[-kept:]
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
                        flip["sample"], flip["qubit"] = state[SINCE], qubit + 1
                        flip["encoding"], flip["confidence"] = state[LASTING], np.nan
                        count += 1
            state[LASTING] = state[PRESENT]  # going over to the complement is no flip
        if index < len(events):
            new = np.int64(events[index]["encoding"])
            if _parities(new) != _parities(state[PRESENT]):
                state[ENTRY], state[SINCE] = new, now
            state[PRESENT] = new
    return count


@kernel
def _rate(
    flips: Flips,
    tail: Floats,
    r: Floats,
    first: int,
    hold: int,
    size: int,
    weights: Floats,
    chances: Floats,
) -> None:
    """Filter the parities from well before each flip to a hold after it, in steps of `size`."""
    belief, moved = np.empty(4), np.empty(4)
    for index in range(len(flips) - 1, -1, -1):
        flip = flips[index]
        if index + 1 < len(flips) and flips[index + 1]["sample"] == flip["sample"]:
            flip["confidence"] = flips[index + 1]["confidence"]
            continue
        stop = flip["sample"] + hold - first
        steps = min(_HOLDS_FILTERED * hold, stop + len(tail)) // size
        if steps * size < hold - size:  # a gap took the samples
            continue
        belief[:] = 0.25
        for start in range(stop - steps * size, stop, size):
            a = b = 0.0
            for n in range(start, start + size):
                a += r[n, 0] if n >= 0 else tail[n, 0]
                b += r[n, 1] if n >= 0 else tail[n, 1]
            odd_a = math.exp(min(max(-2 * weights[0] * a, -100.0), 100.0))
            odd_b = math.exp(min(max(-2 * weights[1] * b, -100.0), 100.0))
            total = 0.0
            for s in range(4):
                arriving = belief[s ^ 2] * chances[0] + belief[s ^ 3] * chances[1]
                arriving += belief[s ^ 1] * chances[2] + 1e-30
                moved[s] = arriving + belief[s] * max(1 - chances.sum(), 0.0)
                moved[s] *= (odd_a if s & 2 else 1.0) * (odd_b if s & 1 else 1.0)
                total += moved[s]
            for s in range(4):
                belief[s] = moved[s] / total
        flip["confidence"] = belief[_parities(np.int64(flip["encoding"]))]
