"""The times of past flips, judged by the samples after them as well as before."""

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

_WINDOW = 1 << 16
# Samples further ahead than this change the odds by less than rounding does.
_LOOK_AHEAD_TAUS = 200
# A window spans 1,000 tau and takes 130 bytes a sample, so this limit stands for 2.6 GB.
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
        parities = np.array([*self._initial.parities, math.prod(self._initial.parities)])
        self._gain = -evidence_bits(self._dt, taus, self._correlation) * parities
        self._ahead = math.ceil(_LOOK_AHEAD_TAUS * taus.max() / self._dt) + 8
        self._window = max(_WINDOW, 4 * self._ahead)
        self._state = np.zeros(kernels.STATE_SIZE)
        self._state[kernels.PAIRS : kernels.PAIRS + 2] = 1.0
        self._waiting, self._done, self._last = np.empty((0, 2)), 0, int(self._initial)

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
        flips = np.empty(count, np.uint8)
        seen = self._waiting[: count + self._ahead]
        seen = decorrelated(seen, self._tau, self._correlation)
        _smooth(seen, self._gain, np.tanh(self._mu * self._dt), self._state, flips)
        events = changes_of(flips ^ np.uint8(self._initial), self._last, self._done)
        self._waiting, self._done = self._waiting[count:], self._done + count
        self._last = int(events["encoding"][-1]) if len(events) else self._last
        return events


@kernel
def _smooth(r: Floats, gain: Floats, odds: Floats, state: Floats, flips: Masks) -> None:
    """Later samples cannot tell complements apart, so the backward pass needs only the sums."""
    t1 = pack((odds[0], odds[0]))
    t2 = pack((odds[1], -odds[1]))
    t3 = pack((odds[2], odds[2]))
    one = pack((1.0, 1.0))
    weights = np.empty((len(r), 2))
    later = np.empty((len(r), 4, 2))
    b0 = b1 = b2 = b3 = one
    alone = one * 2.0 ** gain[2]
    for n in range(len(r) - 1, -1, -1):
        for k, b in enumerate((b0, b1, b2, b3)):
            store(later, 8 * n + 2 * k, b)
        w = exp2(kernels.capped(load(r, 2 * n, 2) * load(gain, 0, 2)))
        store(weights, 2 * n, w)
        u = doubled(w, 0)
        v = doubled(w, 1)
        b0, b1, b2, b3 = kernels.step(
            (b0, b1 * v * alone, b2 * u * alone, b3 * u * v), t1, doubled(t2, 0), t3, one, one, one
        )
        norm = 1.0 / (b0 + b1 + b2 + b3)
        b0 = b0 * norm
        b1 = b1 * norm
        b2 = b2 * norm
        b3 = b3 * norm
    x0, x1, x2, x3 = kernels.pairs(state)
    scale = math.ldexp(1.0, int(max(state[kernels.SCALE], -900.0)))
    for n in range(len(flips)):
        w = load(weights, 2 * n, 2)
        u = doubled(w, 0)
        v = doubled(w, 1)
        x0, x1, x2, x3 = kernels.step((x0, x1, x2, x3), t1, t2, t3, u, v, alone)
        if n & 3 == 3 or n == len(flips) - 1:
            kernels.keep_pairs(state, x0, x1, x2, x3)
            kernels.rescale(state)
            x0, x1, x2, x3 = kernels.pairs(state)
            scale = math.ldexp(1.0, int(max(state[kernels.SCALE], -900.0)))
        best = -1.0
        for k, x in enumerate((x0, x1, x2, x3)):
            weight = (lane(x, 0) + scale * abs(lane(x, 1))) * later[n, k, 0]
            if weight > best:
                best = weight
                flips[n] = kernels.PAIR_MEMBER[k] ^ (7 if lane(x, 1) < 0 else 0)
