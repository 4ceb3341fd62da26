"""Each qubit's rates of excitation and decay, from the parity records of prepared states.

Counting a tracker's flips would miss brief spells and include false ones. So the rates are those
that make the records likeliest in a hidden Markov model of the eight states.

Arrays of shape `(3, 2)` are indexed by qubit, and then by up (0 to 1) or down (1 to 0). `chances`
are those of such a flip within one bin. `slips` are the chances that a qubit which was prepared in
0, or in 1, starts in the other state.
"""

import math
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.validation import finite, one_or_each, positive
from qcodes_parity.calibration.fits.hmm import expectations, noise_covariance
from qcodes_parity.calibration.fits.statistics import binned
from qcodes_parity.encoding import PARITIES
from qcodes_parity.errors import FitError
from qcodes_parity.results import Cell, Check, Quantity, Result, Summary
from qcodes_parity.trackers.correlation import as_correlation
from qcodes_parity.trackers.events import Masks, as_masks, as_samples

_BITS = np.arange(8)[:, None] >> np.array([2, 1, 0]) & 1  # (state, qubit)
# 1 where a state has a qubit at a value, and 0 elsewhere: (state, qubit, value).
_HAS_VALUE = np.stack([1 - _BITS, _BITS], axis=-1).astype(float)

# The rates' errors come from the scatter of the shots, and this many give them to 27 %.
_LEAST_SHOTS = 8
# Bins last one tau. A choice: a flip needs a few tau on either side of it to show.
_LEAST_BINS = 8
# Fewer flips than this give a rate to worse than 32 %, which is warned of.
FEW_FLIPS = 10
# The fit starts from these chances of a flip in a bin and of a slip. They are only typical values.
_FIRST_CHANCE = 0.01
TYPICAL_SLIP = 0.03
# A slip stays below 1/2, at which the prepared state would say nothing.
_MOST_SLIP = 0.45
# The fit ends once a round gains less log-likelihood than this. One standard error is worth 0.5.
# The limit on the rounds is a choice that bounds the time.
_CONVERGED = 0.01
_MAX_ITERATIONS = 300
# In log-likelihood. With equal rates, three more of them gain this much once in 6,000 fits.
_UNEQUAL_EVIDENCE = 10.0
# A chance so small that it says only which state a quiet qubit rests in.
_NEGLIGIBLE = 1e-30
# Bins with less variance than this, in r, can be read one by one: 3 % of them have the wrong sign.
_CLEAR_VARIANCE = 0.3
# The chances up and down add to 1 if a qubit forgets its state within a bin. A fit is refused above
# these sums. Both are choices: nearer to 1, flips cannot be told from noise.
_MOST_TOTAL_CHANCE = 0.5
_MOST_TOTAL_CHANCE_IF_CLEAR = 0.9


@dataclass(frozen=True, repr=False, eq=False)
class RateFit(Result):
    """Rates per second for qubits 1, 2 and 3, with standard errors.

    Attributes:
        counts: The flips seen, `(qubit, up or down)`.
        slips: The chances that a preparation failed, `(qubit, prepared in 0 or in 1)`.
    """

    up: Floats
    down: Floats
    up_error: Floats
    down_error: Floats
    counts: Floats
    panels: tuple[Panel, ...]
    slips: Floats = field(default_factory=lambda: np.zeros((3, 2)))

    @property
    def mu(self) -> Floats:
        """The mean of up and down, for the trackers that take one rate."""
        return (self.up + self.down) / 2

    @property
    def mu_error(self) -> Floats:
        """The standard error of `mu`."""
        return np.hypot(self.up_error, self.down_error) / 2

    def summary(self) -> Summary:
        values: dict[str, Cell] = {}
        for q in range(3):
            values[f"up{q + 1}"] = Quantity(self.up[q], self.up_error[q], "/s")
            values[f"down{q + 1}"] = Quantity(self.down[q], self.down_error[q], "/s")
        fewest = self.counts.min()
        detail = f"the rarest kind of flip was seen about {fewest:.0f} times"
        check = Check("flip_count", bool(fewest >= FEW_FLIPS), detail, required=False)
        return Summary("Flip rates", values, [check], self.panels)


@dataclass(frozen=True, eq=False)
class Bins:
    """Normalised records in bins, with all that a hidden Markov model needs to know of them.

    Attributes:
        x: The bins, `(records, n, 2)`, in r.
        width: A bin's duration, in seconds.
        covariance: The 2 x 2 covariance of a bin's noise.
        prepared: Each record's intended state; None for the pieces of one stream.
        levels: The r of each state on each channel, `(8, 2)`.
    """

    x: Floats
    width: float
    covariance: Floats
    prepared: Masks | None
    levels: Floats = field(default_factory=lambda: np.array(PARITIES, float))


class _Optimum(NamedTuple):
    """What expectation maximisation ends with.

    Attributes:
        flips: The expected flips in each record, `(records, qubit, up or down)`.
        exposure: In the same shape, the expected bins in which each such flip could have happened.
    """

    chances: Floats
    slips: Floats
    flips: Floats
    exposure: Floats
    log_likelihood: float


def in_bins(
    r: Floats,
    prepared: Masks,
    dt: float,
    taus: Floats,
    correlation: float,
    levels: ArrayLike | None,
) -> Bins:
    """Average records into bins of about one tau. The arguments are those of `fit_rates`."""
    size = max(round(taus.max() / dt), 1)
    if r.shape[1] < _LEAST_BINS * size:
        raise FitError("the records must last 8 tau or more to show flips")
    covariance = noise_covariance(taus / (size * dt), correlation)
    shown = np.array(PARITIES if levels is None else levels, float)
    return Bins(binned(r, size, axis=1), size * dt, covariance, prepared, shown)


def fit_rates(
    r: ArrayLike,
    prepared: ArrayLike,
    *,
    dt: float,
    tau: ArrayLike,
    correlation: float = 0.0,
    levels: ArrayLike | None = None,
) -> RateFit:
    """Fit six rates by expectation maximisation.

    Args:
        r: Normalised `(shots, n, 2)` records.
        prepared: Each shot's intended state as a mask; how often that failed is fitted too. Include
            000 and each qubit excited alone.
        dt: Time between samples, in seconds.
        tau: In seconds, one value or one for each channel.
        correlation: The correlation of the two channels' noise.
        levels: `(8, 2)`, the r of each encoding, where that is not +1 or -1.

    Returns:
        Rates per second. A flip never seen counts as half of one, so no rate is zero.

    Raises:
        FitError: If the shots are too few or too short, or leave a qubit in one state only.
    """
    shots = as_samples(finite("r", r), "(shots, n, 2)")
    dt = positive("dt", dt)
    states = as_masks("prepared", prepared, len(shots))
    taus = one_or_each("tau", tau, 2)
    if len(shots) < _LEAST_SHOTS or np.any(np.ptp(_BITS[states], axis=0) == 0):
        raise FitError("rates need 8 shots or more, with each qubit prepared in both 0 and 1")
    bins = in_bins(shots, states, dt, taus, as_correlation(correlation), levels)
    best = _maximise(bins, np.full((3, 2), _FIRST_CHANCE))
    return replace(_rate_fit(best, bins), panels=_panels(bins, best.chances, best.slips))


def unequal_rates(bins: Bins, flip_chances: Floats, initial: int) -> RateFit | None:
    """Rates up and down, if they differ beyond doubt.

    Args:
        bins: The normalised record.
        flip_chances: Each qubit's flips per bin. A qubit with none stays as it was at the start.
        initial: The mask at the start.
    """
    is_quiet = flip_chances == 0
    equal = np.column_stack([flip_chances, flip_chances])
    # Swapping 0 and 1 on all qubits changes no parity. Starting from more decay picks the real way.
    # The guess has five times as much decay as excitation, and stays well below saturation.
    guess = equal.clip(max=0.1) * [0.6, 3]
    equal[is_quiet] = guess[is_quiet] = _NEGLIGIBLE * _HAS_VALUE[initial, is_quiet, ::-1]
    best = _maximise(bins, guess, is_quiet)
    start = prior(bins.prepared, equal, best.slips)
    if_equal = expectations(bins.x, bins.levels, bins.covariance, joint(equal), start)
    if best.log_likelihood - if_equal.log_likelihood < _UNEQUAL_EVIDENCE:
        return None
    return _rate_fit(best, bins)


def _maximise(bins: Bins, chances: Floats, is_fixed: ArrayLike = False) -> _Optimum:
    """Expectation maximisation, from a guess of the `chances`.

    Each round finds how many flips are expected given the records and the present chances, and sets
    the chances to match. The qubits for which `is_fixed` holds keep their guess.
    """
    states = bins.prepared
    slips = np.full((3, 2), TYPICAL_SLIP)
    last = -math.inf
    for _ in range(_MAX_ITERATIONS):
        start = prior(states, chances, slips)
        found = expectations(bins.x, bins.levels, bins.covariance, joint(chances), start)
        # From moves between the eight states to (record, qubit, value before, value after).
        moves = np.einsum("sij,iqa,jqb->sqab", found.moves, _HAS_VALUE, _HAS_VALUE, optimize=True)
        flips = moves[:, :, [0, 1], [1, 0]]
        exposure = moves.sum(axis=-1)
        # Half an event is added to each count (Jeffreys' prior), so that no chance becomes zero.
        fitted = (flips.sum(axis=0) + 0.5) / (exposure.sum(axis=0) + 1)
        chances = np.where(np.reshape(is_fixed, (-1, 1)), chances, fitted)
        if states is not None:
            # The expected number of records by (qubit, value intended, value at the start).
            starts = np.einsum(
                "sqa,sj,jqb->qab", _HAS_VALUE[states], found.starts, _HAS_VALUE, optimize=True
            )
            slipped = starts[:, [0, 1], [1, 0]]
            slips = ((slipped + 0.5) / (starts.sum(axis=-1) + 1)).clip(max=_MOST_SLIP)
        if found.log_likelihood - last < _CONVERGED:
            return _Optimum(chances, slips, flips, exposure, found.log_likelihood)
        last = found.log_likelihood
    raise FitError("the flip rates did not converge")


def prior(states: Masks | None, chances: Floats, slips: Floats) -> Floats:
    """The chances of the eight states at the start: as prepared, or else in the steady state."""
    if states is None:
        return reduce(np.kron, chances[:, ::-1] / chances.sum(axis=1, keepdims=True))
    return joint(slips)[states]


def _rate_fit(best: _Optimum, bins: Bins) -> RateFit:
    """Turn the chances in a bin into rates per second, with their errors."""
    chances = best.chances
    total = chances.sum(axis=1, keepdims=True)
    # Bins that are much longer than tau can each be read by themselves, and so may change often.
    is_clear = bins.covariance.diagonal().max() < _CLEAR_VARIANCE
    if total.max() > (_MOST_TOTAL_CHANCE_IF_CLEAR if is_clear else _MOST_TOTAL_CHANCE):
        raise FitError("qubits flip too fast for this tau, or the records are not normalised")
    # A shot's score is the slope of its log-likelihood against the logarithm of a rate. The spread
    # of the scores is the information that the noise has left, to which the half flip is added.
    scores = (best.flips - chances * best.exposure).reshape(len(best.flips), 6)
    information = scores.T @ scores + 0.5 * np.eye(6)
    relative_errors = np.sqrt(np.diag(np.linalg.inv(information))).reshape(3, 2)
    # A qubit may flip and return within a bin, so `total` is 1 - exp(-(up + down) * width).
    rates = chances / total * -np.log1p(-total) / bins.width
    up, down = rates.T
    up_error, down_error = (rates * relative_errors).T
    return RateFit(up, down, up_error, down_error, best.flips.sum(axis=0), (), best.slips)


def joint(chances: Floats) -> Floats:
    """The 8 x 8 matrix of three qubits that each go (up, down) with the given chances."""
    return reduce(np.kron, [np.array([[1 - up, up], [down, 1 - down]]) for up, down in chances])


def _panels(bins: Bins, chances: Floats, slips: Floats) -> tuple[Panel, ...]:
    """Each prepared state's mean record, beside the one that the fitted rates predict."""
    x = bins.x
    states = np.asarray(bins.prepared)
    times = (np.arange(x.shape[1]) + 0.5) * bins.width * 1e6
    history = [joint(slips)]
    for _ in times[1:]:
        history.append(history[-1] @ joint(chances))
    expected = np.array(history) @ bins.levels
    panels = []
    for channel, name in enumerate(("12", "23")):
        curves = []
        for colour, state in enumerate(np.unique(states)):
            mean = x[states == state, :, channel].mean(axis=0)
            curves.append(Curve(f"{state:03b}", times, mean, "points", colour=colour))
            curves.append(Curve("", times, expected[:, state, channel], colour=colour))
        panels.append(Panel(f"Relaxation of parity {name}", "time (µs)", "mean r", curves))
    return tuple(panels)
