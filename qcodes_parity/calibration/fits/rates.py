"""Each qubit's rates of excitation and decay, from the parity records of prepared states."""

import math
from dataclasses import dataclass, field, replace
from functools import reduce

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

_BITS = np.arange(8)[:, None] >> np.array([2, 1, 0]) & 1
_IS = np.stack([1 - _BITS, _BITS], axis=-1).astype(float)  # (state, qubit, value)
# In log-likelihood. With equal rates, three more of them gain this much once in 6,000 fits.
_UNEQUAL_EVIDENCE = 10.0
_MAX_ITERATIONS = 300
_NEGLIGIBLE = 1e-30  # a chance that says only which state a quiet qubit rests in
_CLEAR_VARIANCE = 0.3  # of a bin in r, at which 3 % of them have the wrong sign


@dataclass(frozen=True, repr=False, eq=False)
class RateFit(Result):
    """Rates per second for qubits 1, 2 and 3, with standard errors.

    Attributes:
        counts: The flips seen, `(qubit, up or down)`.
        slips: The chances that a preparation failed, likewise.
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
        check = Check("flip_count", bool(fewest >= 10), detail, required=False)
        return Summary("Flip rates", values, [check], self.panels)


@dataclass(frozen=True, eq=False)
class Bins:
    """Normalised `(records, n, 2)` means over `width` seconds, and what is known of their noise.

    Attributes:
        prepared: Each record's intended state; None for the pieces of one stream.
    """

    x: Floats
    width: float
    covariance: Floats
    prepared: Masks | None
    levels: Floats = field(default_factory=lambda: np.array(PARITIES, float))


def in_bins(
    r: Floats,
    prepared: Masks,
    dt: float,
    taus: Floats,
    correlation: float,
    levels: ArrayLike | None,
) -> Bins:
    size = max(round(taus.max() / dt), 1)
    if r.shape[1] < 8 * size:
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
        correlation: Of the two channels' noise.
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
    if len(shots) < 8 or np.any(np.ptp(_BITS[states], axis=0) == 0):
        raise FitError("rates need 8 shots or more, with each qubit prepared in both 0 and 1")
    bins = in_bins(shots, states, dt, taus, as_correlation(correlation), levels)
    chances, slips, flips, exposure, _ = _maximise(bins, np.full((3, 2), 0.01))
    fit = _rate_fit(chances, flips, exposure, bins)
    return replace(fit, panels=_panels(bins, chances, slips), slips=slips)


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
    guess = equal.clip(max=0.1) * [0.6, 3]
    equal[is_quiet] = guess[is_quiet] = _NEGLIGIBLE * _IS[initial, is_quiet, ::-1]
    chances, slips, flips, exposure, evidence = _maximise(bins, guess, is_quiet)
    start = prior(bins.prepared, equal, slips)
    if_equal = expectations(bins.x, bins.levels, bins.covariance, joint(equal), start)
    if evidence - if_equal.log_likelihood < _UNEQUAL_EVIDENCE:
        return None
    return replace(_rate_fit(chances, flips, exposure, bins), slips=slips)


def _maximise(
    bins: Bins, chances: Floats, is_fixed: ArrayLike = False
) -> tuple[Floats, Floats, Floats, Floats, float]:
    """Expectation maximisation, from a guess of each qubit's `chances` of (up, down) in a bin.

    The qubits for which `is_fixed` holds keep their guess.

    Gives those chances, the same for the preparation, each record's expected flips and bins of
    exposure, and the log-likelihood.
    """
    states = bins.prepared
    slips = np.full((3, 2), 0.03)
    last = -math.inf
    for _ in range(_MAX_ITERATIONS):
        start = prior(states, chances, slips)
        found = expectations(bins.x, bins.levels, bins.covariance, joint(chances), start)
        moves = np.einsum("sij,iqa,jqb->sqab", found.moves, _IS, _IS, optimize=True)
        flips = moves[:, :, [0, 1], [1, 0]]
        exposure = moves.sum(axis=-1)
        fitted = (flips.sum(axis=0) + 0.5) / (exposure.sum(axis=0) + 1)
        chances = np.where(np.reshape(is_fixed, (-1, 1)), chances, fitted)
        if states is not None:
            starts = np.einsum("sqa,sj,jqb->qab", _IS[states], found.starts, _IS, optimize=True)
            slips = ((starts[:, [0, 1], [1, 0]] + 0.5) / (starts.sum(axis=-1) + 1)).clip(max=0.45)
        if found.log_likelihood - last < 0.01:
            return chances, slips, flips, exposure, found.log_likelihood
        last = found.log_likelihood
    raise FitError("the flip rates did not converge")


def prior(states: Masks | None, chances: Floats, slips: Floats) -> Floats:
    """Where the records start: as prepared, or else in the steady state."""
    if states is None:
        return reduce(np.kron, chances[:, ::-1] / chances.sum(axis=1, keepdims=True))
    return joint(slips)[states]


def _rate_fit(chances: Floats, flips: Floats, exposure: Floats, bins: Bins) -> RateFit:
    # Bins that are much longer than tau can each be read by themselves, and so may change often.
    is_clear = bins.covariance.diagonal().max() < _CLEAR_VARIANCE
    if chances.sum(axis=1).max() > (0.9 if is_clear else 0.5):
        raise FitError("qubits flip too fast for this tau, or the records are not normalised")
    # The spread of the shots' scores is the information that the noise has left about each rate.
    scores = (flips - chances * exposure).reshape(len(flips), 6)
    relative = np.sqrt(np.diag(np.linalg.inv(scores.T @ scores + 0.5 * np.eye(6)))).reshape(3, 2)
    total = chances.sum(axis=1, keepdims=True)
    rates = chances / total * -np.log1p(-total) / bins.width
    (up, down) = rates.T
    (up_error, down_error) = (rates * relative).T
    return RateFit(up, down, up_error, down_error, flips.sum(axis=0), ())


def joint(chances: Floats) -> Floats:
    """The 8 x 8 matrix of three qubits that each go (up, down) with the given chances."""
    return reduce(np.kron, [np.array([[1 - up, up], [down, 1 - down]]) for up, down in chances])


def _panels(bins: Bins, chances: Floats, slips: Floats) -> tuple[Panel, ...]:
    x = bins.x
    states = np.asarray(bins.prepared)
    times = (np.arange(x.shape[1]) + 0.5) * bins.width * 1e6
    history = [joint(slips)]
    for _ in times[1:]:
        history.append(history[-1] @ joint(chances))
    expected = np.array(history) @ bins.levels
    panels = []
    for c, name in enumerate(("12", "23")):
        curves = []
        for colour, state in enumerate(np.unique(states)):
            mean = x[states == state, :, c].mean(axis=0)
            curves.append(Curve(f"{state:03b}", times, mean, "points", colour=colour))
            curves.append(Curve("", times, expected[:, state, c], colour=colour))
        panels.append(Panel(f"Relaxation of parity {name}", "time (µs)", "mean r", curves))
    return tuple(panels)
