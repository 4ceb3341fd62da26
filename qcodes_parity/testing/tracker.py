"""The contract that every tracker must keep."""

import copy
import json
import pickle
import sys
from typing import Any

import numpy as np

from qcodes_parity.calibration import Calibration, ChannelCalibration
from qcodes_parity.encoding import Encoding
from qcodes_parity.results import Summary
from qcodes_parity.testing import signals
from qcodes_parity.testing.contract import BrokenPromiseError, expect, judge
from qcodes_parity.trackers import DriftTracker, Tracker, encodings_at
from qcodes_parity.trackers.choosing import choose_trackers

# In the test signals without noise, each level lasts for a dwell time. That is longer than any box
# that suits the default calibration, and is also many of the tracker's own decisions.
_DWELL_TAUS = 200
_DWELL_DECISIONS = 10
# The noisy stream lasts three dwell times, so each qubit flips a dozen times in it.
_STREAM_DWELLS = 3
_FLIPS_IN_A_DWELL = 4


def check_tracker(
    tracker: str | Tracker | type[Tracker], calibration: Calibration | None = None, *, seed: int = 0
) -> Summary:
    """Test that a tracker keeps the promises on which runs, replays and studies rely.

    It does not judge how well the tracker does: `montecarlo.simulate` is for that.

    Args:
        tracker: A class, an object or a name.
        calibration: What to build it from and make signals for. By default tau is ten samples, of
            10 ns or of an object's own `dt`, and mu tau is 1e-3.
        seed: Fixes the signals.

    Returns:
        A check for each promise. `passed` says whether all hold, and `failures` which do not.

    Raises:
        ValueError: If the tracker cannot be built at all.

    Example:
        >>> check_tracker("half-boxcar").failures
        []
    """
    if calibration is None:
        calibration = _default_calibration(
            tracker.dt if isinstance(tracker, Tracker) else signals.DT
        )
    ((label, built),) = choose_trackers([tracker], calibration).items()
    contract = _Contract(built, calibration, np.random.default_rng(seed))
    return judge(
        f"Contract of the tracker {label}",
        [
            contract.follows_flips,
            contract.block_cuts,
            contract.state_is_all,
            contract.shots,
            contract.bad_blocks,
            contract.any_array,
            contract.gaps,
            contract.settings,
            contract.pickles,
            contract.calibration,
            contract.tuning,
            contract.blinding,
            contract.drift,
        ],
    )


def _default_calibration(dt: float) -> Calibration:
    """The paper's case, scaled to samples of `dt` seconds: tau = 10 dt and mu tau = 1e-3."""
    channel = ChannelCalibration(angle=0, shift=0, scale=1, tau=10 * dt)
    mu = 1e-4 / dt
    return Calibration(dt=dt, channels=(channel, channel), mu=(mu, mu, mu))


class _Contract:
    """Each public method is a promise, whose docstring the user reads; see `contract`."""

    def __init__(
        self, tracker: Tracker, calibration: Calibration, rng: np.random.Generator
    ) -> None:
        self._tracker = tracker
        self._calibration = calibration
        self._rng = rng
        tau = float(calibration.tau.max())
        dwell_time = max(_DWELL_TAUS * tau, _DWELL_DECISIONS * tracker.decision_period)
        self._dwell = round(dwell_time / tracker.dt)  # in samples
        self._stream = self._noisy(_STREAM_DWELLS * self._dwell)

    def follows_flips(self) -> None:
        """from any start, it ends up right after each flip of a signal without noise"""
        for initial in Encoding:
            encodings = np.bitwise_xor.accumulate([initial, 0b100, 0b010, 0b001, 0b010, 0b100])
            truth = np.repeat(encodings, self._dwell)
            events = self._fresh(initial).update(signals.LEVELS[truth])
            ends = np.arange(self._dwell - 1, len(truth), self._dwell)
            found = encodings_at(events, ends, initial)
            expect(np.array_equal(found, truth[ends]), f"it gave {found} for {truth[ends]}")

    def block_cuts(self) -> None:
        """where a stream is cut changes nothing"""
        whole = self._fresh()
        expected = whole.update(self._stream).tolist()
        expect(expected, "it found no flip in a stream that holds dozens")
        for count in (1, 5, 200):
            # The first three cuts make an empty block and two blocks of one sample.
            cuts = np.sort([0, 1, 2, *self._rng.integers(0, len(self._stream), count)])
            tracker = self._fresh()
            found = np.concatenate([tracker.update(r) for r in np.split(self._stream, cuts)])
            same = found.tolist() == expected and tracker.encoding == whole.encoding
            same = same and np.array_equal(
                _probabilities_if_any(tracker), _probabilities_if_any(whole)
            )
            expect(same, "cutting a stream changed the result; carry what is left in the state")

    def state_is_all(self) -> None:
        """a reset forgets everything, and two trackers share nothing"""
        expected = self._events(self._fresh())
        tracker = self._fresh()
        other = self._fresh()
        tracker.update(self._stream[::-1])
        tracker.reset()
        other.update(-self._stream)
        expect(self._events(tracker) == expected, "it keeps something outside its state")

    def shots(self) -> None:
        """shots equal streams, and leave the stream alone"""
        length = self._dwell // 2 + 1
        tracker = self._fresh()
        initial = self._rng.integers(0, 8, 11)
        stops = np.array([0, length // 3, length])
        r = np.array([self._noisy(length, mask) for mask in initial])
        found = tracker.track_shots(r, initial=initial, at=stops)
        for shot, mask, row in zip(r, initial, found, strict=True):
            expected = encodings_at(self._fresh(mask).update(shot), stops - 1, mask)
            expect(np.array_equal(row, expected), f"a shot gave {row}, as a stream {expected}")
        expect(tracker.track_shots(r[:0]).shape == (0,), "no shots must give no estimates")
        expect(self._events(tracker) == self._events(self._fresh()), "shots disturbed the stream")

    def bad_blocks(self) -> None:
        """a block that is malformed or not finite is refused, and changes nothing"""
        tracker = self._fresh()
        twin = self._fresh()
        first, second = np.split(self._stream, [len(self._stream) // 2 + 1])
        tracker.update(first)
        twin.update(first)
        with_nan = second.copy()
        with_nan[len(second) // 2, 1] = np.nan
        with_infinity = second.copy()
        with_infinity[-1, 0] = np.inf
        for block in (with_nan, with_infinity, second[:, :1], second.T, second + 0j):
            try:
                tracker.update(block)
            except ValueError:
                continue
            raise BrokenPromiseError(f"it took a bad block, {block.dtype} of shape {block.shape}")
        same = tracker.update(second).tolist() == twin.update(second).tolist()
        expect(same, "a refused block left its mark")

    def any_array(self) -> None:
        """it takes any real array, and does not write into it"""
        rounded = np.round(self._stream)
        given = rounded.copy()
        expected = self._fresh().update(given).tolist()
        expect(np.array_equal(given, rounded), "it changed the samples, which others share")
        for r in (rounded.astype(">i2"), np.asfortranarray(rounded), rounded.tolist()):
            expect(self._fresh().update(r).tolist() == expected, "the array's type mattered")

    def gaps(self) -> None:
        """it counts lost samples, and finds a flip that happened among them"""
        tracker = self._fresh()
        before = self._dwell // 2 + 1
        lost = self._dwell // 2
        tracker.update(signals.LEVELS[[Encoding.III] * before])
        tracker.skip(lost)
        events = tracker.update(signals.LEVELS[[Encoding.IXI] * self._dwell])
        expect(tracker.samples == before + lost + self._dwell, "it miscounted the samples")
        expect(tracker.encoding == Encoding.IXI, f"it ended in {tracker.encoding.name}, not IXI")
        expect(events["sample"][0] >= before + lost, "an event was dated before the gap's end")

    def settings(self) -> None:
        """its settings survive a run file, and build it anew"""
        tracker = self._fresh(Encoding.XII)
        again = tracker.with_settings(**json.loads(json.dumps(tracker.settings)))
        expect(again.settings == tracker.settings, f"{tracker} became {again}")
        expect(self._events(again) == self._events(tracker), "built anew, it gave other events")

    def pickles(self) -> None:
        """it can be sent to another process in mid-stream"""
        tracker = self._fresh()
        tracker.update(self._stream)
        kind = type(tracker)
        sent = copy.deepcopy(tracker)
        # A class that no import can reach goes to a cluster by value, which pickle cannot do.
        if getattr(sys.modules.get(kind.__module__), kind.__qualname__, None) is kind:
            sent = pickle.loads(pickle.dumps(tracker))
        expect(self._events(sent) == self._events(tracker), "its copy gave other events")

    def calibration(self) -> None:
        """it can be set for another calibration"""
        channels = [c.model_copy(update={"tau": 2 * c.tau}) for c in self._calibration.channels]
        slower = self._calibration.model_copy(update={"channels": tuple(channels)})
        tracker = self._tracker.recalibrated(slower, Encoding.XXX)
        expect(type(tracker) is type(self._tracker), f"it became a {type(tracker).__name__}")
        expect(tracker.encoding == Encoding.XXX, "it ignored `initial`")

    def tuning(self) -> None:
        """each of its knobs can be turned"""
        variants = self._tracker.tuning_variants()
        for knob, changes in variants.items():
            turned = []
            for change in changes:
                try:
                    turned.append(self._tracker.with_settings(**change).settings)
                except ValueError:  # outside what it allows
                    continue
            expect(any(s != self._tracker.settings for s in turned), f"{knob} never changes it")
        unknown = set(self._tracker.tunable) - set(self._tracker.with_settings().settings)
        expect(variants or not unknown, f"{sorted(unknown)} is tunable, but not a setting")

    def blinding(self) -> None:
        """blinded, it treats a state and its complement alike"""
        blinded = self._fresh().blinded()
        expect(type(blinded) is type(self._tracker), f"it became a {type(blinded).__name__}")
        r = np.array([self._noisy(self._dwell) for _ in range(20)])
        from_zero = blinded.track_shots(r, initial=0b000)
        from_one = blinded.track_shots(r, initial=0b111)
        alike = np.array_equal(from_zero ^ 0b111, from_one)
        expect(alike, "it makes use of the prepared logical state; take that away in `blinded`")

    def drift(self) -> None:
        """it works behind drift following"""
        truth = np.repeat([Encoding.III, Encoding.XII], self._dwell)
        tracker = DriftTracker.around(self._fresh(), self._calibration.tau)
        tracker.update(signals.LEVELS[truth])
        expect(tracker.encoding == Encoding.XII, f"it ended in {tracker.encoding.name}, not XII")

    def _fresh(self, initial: Any = Encoding.III) -> Tracker:
        tracker = copy.deepcopy(self._tracker)
        tracker.reset(initial)
        return tracker

    def _events(self, tracker: Tracker) -> list[Any]:
        return tracker.update(self._stream).tolist()

    def _noisy(self, samples: int, initial: Any = 0) -> Any:
        dt = self._tracker.dt
        mu = _FLIPS_IN_A_DWELL / (self._dwell * dt)
        r, _ = signals.ideal_signal(self._rng, samples, self._calibration.tau, mu, dt, initial)
        return r


def _probabilities_if_any(tracker: Tracker) -> Any:
    return getattr(tracker, "probabilities", ())
