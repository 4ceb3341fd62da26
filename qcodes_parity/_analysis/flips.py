"""Which of a tracker's changes of estimate are flips: those that last.

Noise makes any estimate flicker, and the better a tracker is, the sooner it takes a flicker back. A
flip is listed once the new parities have lasted for a number of samples, called the hold. It is
listed at the sample where those parities began.

A change from an encoding to its complement, such as III to XXX, leaves both parities unchanged. It
is not counted as a flip.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._model.calibration import CalibrationData
from qcodes_parity._numeric.arrays import Floats, Indices
from qcodes_parity._numeric.jit import inlined, kernel
from qcodes_parity._numeric.simd import exp2, fma, lane, load, pack, swapped, within
from qcodes_parity._signal.samples import Samples
from qcodes_parity.trackers.base import Tracker
from qcodes_parity.trackers.events import Events

# A row for each qubit that flipped, numbered from 1, with the `encoding` after its flip.
FLIP_DTYPE = np.dtype(
    [("sample", "<i8"), ("qubit", "u1"), ("encoding", "u1"), ("confidence", "<f4")]
)
Flips = NDArray[np.void]

# The shortest hold, in units of tau. A choice: a shorter one lists noise, and a longer one misses
# brief spells. benchmarks/flips.py sets the lists against the true flips.
_HOLD_TAUS = 3
# A box that is misread is put right by the next one, so a flip must last for just over one box.
_HOLD_BOXES = 1.01

# A flip's confidence comes from a small Bayesian filter of the parities alone. It starts from no
# knowledge this many holds before the end of the flip's hold, and takes so many steps in a tau.
# Both are choices: more of either would cost time for every flip.
_HOLDS_FILTERED = 4
_STEPS_IN_TAU = 2
# One step's likelihood ratio is limited to 2**144, about exp(100), so that products stay finite.
_MAX_BITS = 144.0
# No parities are ever given less probability than this, so that the filter cannot divide by zero.
_LEAST_BELIEF = 1e-30

# The places in the state array of `_find_lasting`.
_LASTING = 0  # the last estimate whose parities lasted
_PRESENT = 1  # the estimate now
_ENTRY = 2  # the estimate with which the present parities began
_SINCE = 3  # the sample at which they began


def hold_samples(tracker: Tracker | None, calibration: CalibrationData) -> int:
    """For how many samples new parities must last, to count as a flip of this tracker."""
    tau = float(calibration.tau.max())
    seconds = _HOLD_TAUS * tau
    if tracker:
        seconds = max(seconds, tracker.verdict_hold(tau), _HOLD_BOXES * tracker.decision_period)
    # The 1e-6 keeps a rounding error from adding a sample to a whole number of them.
    return max(math.ceil(seconds / calibration.dt - 1e-6), 2)


class _ConfidenceModel(NamedTuple):
    """The paper's model of white noise and symmetric flips, in steps of several samples.

    Attributes:
        step_samples: The samples in one step.
        bits: For each channel, the log2 of the odds for even parity that a sample of r = 1 adds.
            The levels are at +1 and -1, with a variance of tau / dt, so this is 2 dt / (tau ln 2).
        flip_chances: For each qubit, the chance that it ends a step flipped.
    """

    step_samples: int
    bits: Floats
    flip_chances: Floats

    @classmethod
    def of(cls, calibration: CalibrationData) -> "_ConfidenceModel":
        dt = calibration.dt
        tau = calibration.tau
        step_samples = max(int(tau.min() / dt / _STEPS_IN_TAU), 1)
        flip_chances = -np.expm1(-2 * np.array(calibration.mu) * step_samples * dt) / 2
        return cls(step_samples, 2 * dt / tau / math.log(2), flip_chances)


class FlipFinder:
    """Finds the flips among one tracker's events, however those are cut into blocks.

    Args:
        hold: For how many samples new parities must last.
        initial: The estimate before the first event.
        calibration: If given, each flip gets a confidence: the Bayesian probability of its new
            parities at the end of the hold.
    """

    def __init__(self, hold: int, initial: int, calibration: CalibrationData | None = None) -> None:
        self.hold = hold
        self._model = None if calibration is None else _ConfidenceModel.of(calibration)
        self.restart(initial, 0)

    def restart(self, initial: int, sample: int) -> None:
        """Forget all that came before `sample`, as when a new shot begins there."""
        self._state = np.array([initial, initial, initial, sample], np.int64)
        # The last samples of the blocks so far, for the confidence of a flip early in the next.
        self._tail = np.empty((0, 2))
        self._tail_end = sample

    @classmethod
    def for_tracker(cls, tracker: Tracker, calibration: CalibrationData) -> "FlipFinder":
        """A finder with the tracker's hold, which gives confidences if it has probabilities."""
        for_confidence = calibration if hasattr(tracker, "probabilities") else None
        return cls(hold_samples(tracker, calibration), tracker.initial, for_confidence)

    def feed(self, events: Events, end: int, samples: Samples | None = None) -> Flips:
        """The flips that have lasted long enough by sample `end`, and were not given before.

        Args:
            events: All the events since the last call, up to before sample `end`.
            end: How far the tracker has come.
            samples: The block of samples that ends at `end`. Without it, confidences are NaN.
        """
        # Each event, and the end, can close one spell of parities, in which two qubits flipped.
        room = np.empty(2 * len(events) + 2, FLIP_DTYPE)
        count = _find_lasting(events, end, self.hold, self._state, room)
        flips = room[:count].copy()
        if self._model is None or samples is None:
            return flips

        first = end - len(samples)
        filtered = _HOLDS_FILTERED * self.hold
        tail = self._tail if first == self._tail_end else self._tail[:0]  # none across a gap
        # Only the samples before the end of each hold are normalised, and those before the end of
        # the block, which become the next tail.
        stops = np.append(flips["sample"] + (self.hold - first), len(samples))
        r, places = samples.windows(stops, filtered)
        _add_confidences(flips, stops, places, tail, r, self.hold, *self._model)

        newest = r[places[-1] - min(filtered, len(samples)) : places[-1]]
        self._tail = np.concatenate([tail, newest])[-filtered:]
        self._tail_end = end
        return flips


@inlined
def _parities(encoding: int) -> int:
    """Bit 1 is set if Z1Z2 is odd, and bit 0 if Z2Z3 is."""
    return (encoding ^ (encoding >> 1)) & 0b11


@kernel
def _find_lasting(events: Events, end: int, hold: int, state: Indices, flips: Flips) -> int:
    """Write the flips that have lasted into `flips`, carry `state` on, and return their number."""
    count = 0
    for index in range(len(events) + 1):  # the last round looks at the time up to `end`
        now = events[index]["sample"] if index < len(events) else end
        if now - state[_SINCE] >= hold:
            if _parities(state[_ENTRY]) != _parities(state[_LASTING]):
                for qubit in range(3):
                    bit = 0b100 >> qubit
                    if (state[_ENTRY] ^ state[_LASTING]) & bit:
                        state[_LASTING] ^= bit
                        flip = flips[count]
                        flip["sample"] = state[_SINCE]
                        flip["qubit"] = qubit + 1
                        flip["encoding"] = state[_LASTING]
                        flip["confidence"] = np.nan
                        count += 1
            # The estimate may since have changed to its complement, which is followed but not
            # listed.
            state[_LASTING] = state[_PRESENT]
        if index < len(events):
            new = np.int64(events[index]["encoding"])
            if _parities(new) != _parities(state[_PRESENT]):
                state[_ENTRY] = new
                state[_SINCE] = now
            state[_PRESENT] = new
    return count


@kernel
def _add_confidences(
    flips: Flips,
    stops: Indices,
    places: Indices,
    tail: Floats,
    r: Floats,
    hold: int,
    step_samples: int,
    bits: Floats,
    flip_chances: Floats,
) -> None:
    """Filter the parities from well before each flip to the end of its hold, and note the result.

    The filter's `belief` is a vector of four probabilities, indexed by `_parities`. A flip of qubit
    1, 2 or 3 changes that index by XOR with 2, 3 or 1, which is what `swapped` does to the lanes.

    Args:
        flips: Their `confidence` is filled in.
        stops: The end of each flip's hold, counted from the start of the block.
        places: Where each of those ends lies in `r`.
        tail: The samples just before the block, which negative indices refer to.
        r: The samples of the block, or at least those before each stop.
        hold: In samples.
        step_samples: See `_ConfidenceModel`, also for `bits` and `flip_chances`.
    """
    stay = max(1 - flip_chances[0] - flip_chances[1] - flip_chances[2], 0.0)
    for index in range(len(flips) - 1, -1, -1):
        flip = flips[index]
        stop = stops[index]
        # Of two qubits that flipped at once, the later row has the new parities. Both get its
        # result.
        if index + 1 < len(flips) and stops[index + 1] == stop:
            flip["confidence"] = flips[index + 1]["confidence"]
            continue
        steps = min(_HOLDS_FILTERED * hold, stop + len(tail)) // step_samples
        if steps * step_samples < hold - step_samples:  # a gap took the samples
            continue

        belief = pack((0.25, 0.25, 0.25, 0.25))
        offset = places[index] - stop
        for start in range(stop - steps * step_samples, stop, step_samples):
            sums = pack((0.0, 0.0))
            for n in range(start, start + step_samples):
                if n >= 0:
                    sums = sums + load(r, 2 * (n + offset), 2)
                else:
                    sums = sums + load(tail, 2 * (n + len(tail)), 2)
            odds = exp2(within(0.0 - sums * load(bits, 0, 2), _MAX_BITS))
            odd12 = lane(odds, 0)
            odd23 = lane(odds, 1)

            # Let each qubit flip, weigh by the likelihoods, and normalise.
            moved = fma(belief, stay, _LEAST_BELIEF)
            moved = fma(swapped(belief, 2), flip_chances[0], moved)
            moved = fma(swapped(belief, 1), flip_chances[2], moved)
            moved = fma(swapped(belief, 3), flip_chances[1], moved)
            moved = moved * pack((1.0, odd23, odd12, odd12 * odd23))
            pairs = moved + swapped(moved, 1)
            belief = moved / (pairs + swapped(pairs, 2))
        flip["confidence"] = lane(belief, _parities(np.int64(flip["encoding"])))
