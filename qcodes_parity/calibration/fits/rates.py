"""Each qubit's rates of excitation and decay, from the parity records of prepared states."""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._validation import Floats, finite, one_or_each, positive
from qcodes_parity.calibration.fits.hmm import expectations
from qcodes_parity.calibration.fits.statistics import binned
from qcodes_parity.encoding import PARITIES
from qcodes_parity.errors import FitError
from qcodes_parity.results import Cell, Check, Curve, Panel, Quantity, Result, Summary
from qcodes_parity.trackers.events import Masks, as_masks, as_samples

_BITS = np.arange(8)[:, None] >> np.array([2, 1, 0]) & 1
_IS = np.stack([1 - _BITS, _BITS], axis=-1).astype(float)  # (state, qubit, value)
_LEVEL_OF = (1 - np.array(PARITIES)) // 2
_LEVELS = np.array([[1.0, -1.0]] * 2)
# In log-likelihood. With equal rates, three more of them gain this much once in 6,000 fits.
_UNEQUAL_EVIDENCE = 10.0
_MAX_ITERATIONS = 300


@dataclass(frozen=True, repr=False, eq=False)
class RateFit(Result):
    """Rates per second for qubits 1, 2 and 3, with standard errors.

    Attributes:
        counts: The flips seen, `(qubit, up or down)`.
    """

    up: Floats
    down: Floats
    up_error: Floats
    down_error: Floats
    counts: Floats
    panels: tuple[Panel, ...]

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


def fit_rates(r: ArrayLike, prepared: ArrayLike, *, dt: float, tau: ArrayLike) -> RateFit:
    """Fit six rates by expectation maximisation.

    Args:
        r: Normalised `(shots, n, 2)` records.
        prepared: Each shot's intended state as a mask; how often that failed is fitted too. Include
            000 and each qubit excited alone.
        dt: Time between samples, in seconds.
        tau: In seconds, one value or one for each channel.

    Returns:
        Rates per second. A flip never seen counts as half of one, so no rate is zero.

    Raises:
        FitError: If the shots are too few or too short, or leave a qubit in one state only.
    """
    shots, dt = as_samples(finite("r", r), "(shots, n, 2)"), positive("dt", dt)
    states, taus = as_masks("prepared", prepared, len(shots)), one_or_each("tau", tau, 2)
    if len(shots) < 8 or np.any(np.ptp(_BITS[states], axis=0) == 0):
        raise FitError("rates need 8 shots or more, with each qubit prepared in both 0 and 1")
    size = max(round(2 * taus.max() / dt), 1)
    if shots.shape[1] < 4 * size:
        raise FitError("the records must last 8 tau or more to show flips")
    x, width = np.ascontiguousarray(binned(shots, size, axis=1)), size * dt
    chances, slips, flips, exposure, _ = _maximise(x, taus / width, states, np.full((3, 2), 0.01))
    return _rate_fit(chances, flips, exposure, width, _panels(x, states, width, chances, slips))


def unequal_rates(
    x: Floats, width: float, taus: Floats, prepared: int | None, flip_rates: Floats
) -> RateFit | None:
    """Rates up and down from unlabelled records, if they differ beyond doubt.

    `x` holds normalised `(records, n, 2)` bins of `width` seconds. They are shots that start in
    `prepared`, or with None pieces of one stream. `flip_rates` are the flips seen per second.
    """
    variance, equal = taus / width, np.column_stack([flip_rates * width] * 2).clip(max=0.1)
    states = None if prepared is None else np.full(len(x), prepared, np.uint8)
    # Swapping 0 and 1 on all qubits changes no parity. Starting from more decay picks the real way.
    chances, slips, flips, exposure, evidence = _maximise(x, variance, states, equal * [0.6, 3])
    if_equal = expectations(
        x, _LEVEL_OF, _LEVELS, variance, _joint(equal), _prior(states, equal, slips)
    )
    if evidence - if_equal.log_likelihood < _UNEQUAL_EVIDENCE:
        return None
    return _rate_fit(chances, flips, exposure, width, ())


def _maximise(
    x: Floats, variance: Floats, states: Masks | None, chances: Floats
) -> tuple[Floats, Floats, Floats, Floats, float]:
    """Expectation maximisation, from a guess of each qubit's `chances` of (up, down) in a bin.

    Gives those chances, the same for the preparation, each record's expected flips and bins of
    exposure, and the log-likelihood.
    """
    slips, last = np.full((3, 2), 0.03), -math.inf
    for _ in range(_MAX_ITERATIONS):
        prior = _prior(states, chances, slips)
        found = expectations(x, _LEVEL_OF, _LEVELS, variance, _joint(chances), prior)
        moves = np.einsum("sij,iqa,jqb->sqab", found.moves, _IS, _IS, optimize=True)
        flips, exposure = moves[:, :, [0, 1], [1, 0]], moves.sum(axis=-1)
        chances = (flips.sum(axis=0) + 0.5) / (exposure.sum(axis=0) + 1)
        if states is not None:
            starts = np.einsum("sqa,sj,jqb->qab", _IS[states], found.starts, _IS, optimize=True)
            slips = ((starts[:, [0, 1], [1, 0]] + 0.5) / (starts.sum(axis=-1) + 1)).clip(max=0.45)
        if found.log_likelihood - last < 0.01:
            return chances, slips, flips, exposure, found.log_likelihood
        last = found.log_likelihood
    raise FitError("the flip rates did not converge")


def _prior(states: Masks | None, chances: Floats, slips: Floats) -> Floats:
    """Where the records start: as prepared, or else in the steady state."""
    if states is None:
        return reduce(np.kron, chances[:, ::-1] / chances.sum(axis=1, keepdims=True))
    return _joint(slips)[states]


def _rate_fit(
    chances: Floats, flips: Floats, exposure: Floats, width: float, panels: tuple[Panel, ...]
) -> RateFit:
    if chances.sum(axis=1).max() > 0.5:
        raise FitError("qubits flip too fast for this tau, or the records are not normalised")
    # The spread of the shots' scores is the information that the noise has left about each rate.
    scores = (flips - chances * exposure).reshape(len(flips), 6)
    relative = np.sqrt(np.diag(np.linalg.inv(scores.T @ scores + 0.5 * np.eye(6)))).reshape(3, 2)
    total = chances.sum(axis=1, keepdims=True)
    rates = chances / total * -np.log1p(-total) / width
    (up, down), (up_error, down_error) = rates.T, (rates * relative).T
    return RateFit(up, down, up_error, down_error, flips.sum(axis=0), panels)


def _joint(chances: Floats) -> Floats:
    """The 8 x 8 matrix of three qubits that each go (up, down) with the given chances."""
    return reduce(np.kron, [np.array([[1 - up, up], [down, 1 - down]]) for up, down in chances])


def _panels(
    x: Floats, states: ArrayLike, width: float, chances: Floats, slips: Floats
) -> tuple[Panel, ...]:
    times = (np.arange(x.shape[1]) + 0.5) * width * 1e6
    history = [_joint(slips)]
    for _ in times[1:]:
        history.append(history[-1] @ _joint(chances))
    expected, panels = np.array(history) @ np.array(PARITIES), []
    for c, name in enumerate(("12", "23")):
        curves = []
        for colour, state in enumerate(np.unique(states)):
            mean = x[states == state, :, c].mean(axis=0)
            curves.append(Curve(f"{state:03b}", times, mean, "points", colour=colour))
            curves.append(Curve("", times, expected[:, state, c], colour=colour))
        panels.append(Panel(f"Relaxation of parity {name}", "time (µs)", "mean r", curves))
    return tuple(panels)
