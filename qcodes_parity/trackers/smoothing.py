"""The times of past flips, judged by the samples after them as well as before.

This is the forward-backward algorithm, on the sums and differences of `_bayesian_kernels`. The
reference encoding here stays the initial one.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._numeric.jit import kernel
from qcodes_parity._numeric.simd import doubled, exp2, lane, load, pack, store
from qcodes_parity._util.validation import finite, one_or_each, positive, whole
from qcodes_parity.encoding import Encoding, as_encoding
from qcodes_parity.trackers import _bayesian_kernels as kernels
from qcodes_parity.trackers.bayesian import flip_rates, relax
from qcodes_parity.trackers.correlation import as_correlation, decorrelated, evidence_bits
from qcodes_parity.trackers.events import EVENT_DTYPE, Events, Masks, as_samples, changes_of

# Each window also reads the samples that look ahead from it, and these are read again by the next.
# A window of so many samples, or of four times the look-ahead, keeps that waste small.
_LEAST_WINDOW = 1 << 16
_LOOK_AHEADS_IN_A_WINDOW = 4
# Samples further ahead than this change the odds by less than rounding does.
_LOOK_AHEAD_TAUS = 200
_EXTRA_LOOK_AHEAD = 8  # samples, for a tau that is far shorter than a sample
# A window and its look-ahead span 1,000 tau at 130 bytes a sample, so this limit means 2.6 GB.
_MOST_SAMPLES_IN_TAU = 20_000


class Smoother:
    """Forward-backward smoothing of a stream of any length, in windows of bounded size.

    It takes the arguments of `BayesianTracker`. Events mark where the likeliest encoding changes,
    with no lag and few false alarms, but `update` returns them only a window later. Call `finish`
    for the rest.
    """

    def __init__(
        self,
        *,
        dt: float,
        tau: ArrayLike,
        mu: ArrayLike,
        initial: int | str = Encoding.III,
        correlation: float = 0.0,
    ) -> None:
        self._dt = positive("dt", dt)
        taus = one_or_each("tau", tau, 2)
        if taus.max() / self._dt > _MOST_SAMPLES_IN_TAU:
            raise ValueError(
                f"tau = {taus.max():g} s is {taus.max() / self._dt:.3g} samples of {self._dt:g} s, "
                f"and smoothing takes at most {_MOST_SAMPLES_IN_TAU:,}; a time without a unit is "
                "in seconds, so write it like 100ns, or average the samples first"
            )
        self._mu = flip_rates("mu", mu, self._dt)
        self._initial = as_encoding(initial)
        self._tau = taus
        self._correlation = as_correlation(correlation)
        parity12, parity23 = self._initial.parities
        signs = np.array([parity12, parity23, parity12 * parity23])
        # The evidence for each parity having changed, and for one alone having changed.
        self._gain = -evidence_bits(self._dt, taus, self._correlation) * signs
        self._ahead = math.ceil(_LOOK_AHEAD_TAUS * taus.max() / self._dt) + _EXTRA_LOOK_AHEAD
        self._window = max(_LEAST_WINDOW, _LOOK_AHEADS_IN_A_WINDOW * self._ahead)
        self._state = kernels.first_state(self._initial)
        self._waiting = np.empty((0, 2))  # the samples whose events are not yet final
        self._done = 0  # how many samples came before those
        self._last = int(self._initial)  # the encoding after the last event

    def update(self, r: ArrayLike) -> Events:
        """Take the next `(n, 2)` normalised samples.

        Returns:
            The events that are now final, as `Tracker.update` gives them.

        Raises:
            ValueError: If `r` has another shape or is not finite.
        """
        samples = finite("r", as_samples(r, "(n, 2)"))
        found = [np.empty(0, EVENT_DTYPE)]
        for start in range(0, len(samples), self._window):
            self._waiting = np.concatenate([self._waiting, samples[start : start + self._window]])
            if len(self._waiting) >= self._window + self._ahead:
                found.append(self._emit(self._window))
        return np.concatenate(found)

    def finish(self) -> Events:
        """The events among the samples still held, with no further samples to go by."""
        return self._emit(len(self._waiting))

    def skip(self, samples: int) -> Events:
        """Finish what came before a gap of so many samples, and return its events."""
        if not whole("samples", samples, minimum=0):
            return np.empty(0, EVENT_DTYPE)
        events = self.finish()
        relax(self._state, self._mu * self._dt * samples)
        self._done += samples
        return events

    def _emit(self, count: int) -> Events:
        """Smooth the first `count` waiting samples, drop them, and return their events."""
        flips = np.empty(count, np.uint8)
        seen = self._waiting[: count + self._ahead]
        seen = decorrelated(seen, self._tau, self._correlation)
        _smooth(seen, self._gain, np.tanh(self._mu * self._dt), self._state, flips)
        events = changes_of(flips ^ np.uint8(self._initial), self._last, self._done)
        self._waiting = self._waiting[count:]
        self._done += count
        if len(events):
            self._last = int(events["encoding"][-1])
        return events


@kernel
def _smooth(r: Floats, gain: Floats, odds: Floats, state: Floats, flips: Masks) -> None:
    """Fill `flips` with the likeliest flips since the start, after each of the first samples.

    The rest of `r` only looks ahead. `state` is moved over the samples that `flips` covers.
    """
    odds1 = pack((odds[0], odds[0]))
    odds2 = pack((odds[1], -odds[1]))
    odds3 = pack((odds[2], odds[2]))
    one = pack((1.0, 1.0))
    weights = np.empty((len(r), 2))

    # Backward: later[n, pair] is the likelihood of all samples after n. Those cannot tell
    # complements apart, so only the sums are needed, and both lanes hold the same.
    later = np.empty((len(r), 4, 2))
    b0 = b1 = b2 = b3 = one
    alone = one * 2.0 ** gain[2]
    for n in range(len(r) - 1, -1, -1):
        for pair, b in enumerate((b0, b1, b2, b3)):
            store(later, 8 * n + 2 * pair, b)
        both = exp2(kernels.capped(load(r, 2 * n, 2) * load(gain, 0, 2)))
        store(weights, 2 * n, both)
        weight12 = doubled(both, 0)
        weight23 = doubled(both, 1)
        # Going backward, the weighing comes before the flips.
        weighed = (b0, b1 * weight23 * alone, b2 * weight12 * alone, b3 * weight12 * weight23)
        b0, b1, b2, b3 = kernels.step(weighed, odds1, doubled(odds2, 0), odds3, one, one, one)
        norm = 1.0 / (b0 + b1 + b2 + b3)
        b0 = b0 * norm
        b1 = b1 * norm
        b2 = b2 * norm
        b3 = b3 * norm

    # Forward: the ordinary filter, with each pair's likelier member weighed by what comes later.
    x0, x1, x2, x3 = kernels.pairs(state)
    scale = kernels.scale_of(state)
    for n in range(len(flips)):
        both = load(weights, 2 * n, 2)
        weight12 = doubled(both, 0)
        weight23 = doubled(both, 1)
        x0, x1, x2, x3 = kernels.step(
            (x0, x1, x2, x3), odds1, odds2, odds3, weight12, weight23, alone
        )
        if n & 3 == 3 or n == len(flips) - 1:  # every fourth step, as `kernels.MAX_BITS` allows
            kernels.keep_pairs(state, x0, x1, x2, x3)
            kernels.rescale(state)
            x0, x1, x2, x3 = kernels.pairs(state)
            scale = kernels.scale_of(state)
        best = -1.0
        for pair, x in enumerate((x0, x1, x2, x3)):
            weight = (lane(x, 0) + scale * abs(lane(x, 1))) * later[n, pair, 0]
            if weight > best:
                best = weight
                flips[n] = kernels.PAIR_MEMBER[pair] ^ (0b111 if lane(x, 1) < 0 else 0)
