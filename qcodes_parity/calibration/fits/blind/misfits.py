"""What two levels and steady noise leave unexplained in a signal that they were fitted to."""

import math

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.blind.labelling import Labelling
from qcodes_parity.calibration.fits.blind.more_levels import MoreLevels, find_more_levels
from qcodes_parity.calibration.fits.blind.refusals import (
    SignalWords,
    more_levels_refused,
    spikes_refused,
)
from qcodes_parity.calibration.fits.blind.signal import SignalFit
from qcodes_parity.errors import FitError
from qcodes_parity.results import Check

# The limits here are choices. Stricter ones would refuse or warn of more records whose figures are
# usable, and looser ones would give more figures for signals that are not two levels.

# A signal is refused for a third level if the two nearest levels are this far apart, over even
# spacing. Any nearer, and it is plain which two belong together, as 00 and 11 do in a parity
# signal.
_DISTINCT_LEVEL = 0.66
# The rarest level must also be occupied for this share of the time of the next rarest.
_COMMON_LEVEL = 0.2
# A third level that is not refused is warned of from this spacing.
_NOTICEABLE_LEVEL = 0.3
# Cutting a sine wave or a Gaussian in two leaves more than this on each side, over half the step.
_MOST_WANDER = 0.4
# Beyond this sum of the rates times tau, most spells are hidden by the noise.
_MOST_RATE_TIMES_TAU = 0.4
# Beyond this sum of the rates times the dead time, the edges' blur hides more than a third.
_MOST_LOST = 0.5
# A drift is warned of from this size, from its lowest to its highest point, over half the step.
_NOTICEABLE_DRIFT = 0.3


def check_signal(fit: SignalFit, words: SignalWords) -> list[Check]:
    """The warnings of a fit.

    Raises:
        FitError: If the signal does not jump between two levels after all.
    """
    more = find_more_levels(fit.first_look)
    if (
        not more and fit.first_look is not fit.labelling
    ):  # a second source of jumps makes four levels
        more = find_more_levels(fit.first_look, count=4)
    if more and more.closest > _DISTINCT_LEVEL and more.rarest > _COMMON_LEVEL:
        raise more_levels_refused(more, words)
    if not fit.labelling.has_spells:
        raise spikes_refused(fit.size, words)
    _require_steady_spells(fit, words)
    warnings = _warnings(fit.labelling, more)
    failed = [Check(name, False, text, required=False) for name, text in warnings.items()]
    return [_averaging_check(fit, words), *failed]


def _require_steady_spells(fit: SignalFit, words: SignalWords) -> None:
    """Refuse a signal that wanders, or whose spells are too brief for its noise or its edges."""
    wander = _wander(fit.labelling)
    if wander > _MOST_WANDER:
        raise FitError(
            f"{words.name} wanders: between its apparent jumps it strays by {wander / 2:.0%} of "
            "their height, which two levels, noise and a slow drift do not explain"
        )
    if not fit.labelling.model.drifts_slowly:
        raise FitError(
            f"{words.name} wanders, or has more than two levels: its offset moves by much of a "
            "jump's height within a few spells"
        )
    switching = fit.switching
    if not fit.noise.resolved and switching.rates.sum() * fit.tau > _MOST_RATE_TIMES_TAU / 2:
        raise FitError(
            f"{words.name} wanders: its noise grows with the averaging until it is as slow as the "
            "apparent jumps, and nearly as large"
        )
    if switching.rates.sum() * fit.labelling.rough_tau > _MOST_RATE_TIMES_TAU:
        raise FitError(
            f"{words.name} changes too fast for its noise: tau is about {words.duration(fit.tau)}, "
            f"and a spell lasts {words.duration(1 / switching.rates.max())}. Raise the signal"
        )
    if switching.rates.sum() * switching.dead_time > _MOST_LOST:
        raise FitError(
            f"{words.name} changes too fast for its own edges, which take about "
            f"{words.duration(2 * switching.dead_time)}: a spell lasts "
            f"{words.duration(1 / switching.rates.max())}. Widen the bandwidth"
        )


def _warnings(labelling: Labelling, more: MoreLevels | None) -> dict[str, str]:
    """What the fit has put up with, by the name of the check that reports it."""
    model = labelling.model
    warnings = {}
    if more and more.closest > _NOTICEABLE_LEVEL:
        warnings["two_levels"] = f"it shows {more.described()}; two of them were taken for one"
    drift = np.ptp(model.baseline.values) / model.half_step
    if drift > _NOTICEABLE_DRIFT:
        warnings["steady_levels"] = (
            f"both levels drift by {drift / 2:.0%} of their distance, which this fit followed"
        )
    glitches = np.count_nonzero(np.isnan(labelling.cleaned))
    if glitches:
        warnings["no_glitches"] = f"{glitches} bin(s) lay far from both levels, and were left out"
    if np.ptp(model.variances):
        ratio = model.variances.max() / model.variances.min()
        warnings["equal_noise"] = (
            f"one level has {ratio:.2g} times the other's noise power; tau is their mean over time"
        )
    return warnings


def _averaging_check(fit: SignalFit, words: SignalWords) -> Check:
    used = words.duration(fit.size)
    if fit.has_plateau is None:
        detail = f"the spells or the shots are too short to average beyond {used}"
        return Check("averaging", True, detail, required=False)
    longer = [other for other in fit.averagings if other.size > fit.size]
    change = max(abs(other.rates / fit.switching.rates - 1).max() for other in longer)
    detail = (
        f"the rates are those in bins of {used}, and change by {change:.1%} in bins of "
        f"up to {words.duration(longer[-1].size)}"
    )
    if not fit.has_plateau:
        detail += "; the signal has brief spells or spikes that two steady rates do not explain"
    elif fit.size > fit.averagings[0].size:
        detail += "; shorter bins count more, which may be flicker or spikes of noise"
    is_steady = fit.has_plateau and fit.size == fit.averagings[0].size
    return Check("averaging", is_steady, detail, required=False)


def _wander(labelling: Labelling) -> float:
    """The size of what neighbouring bins share beyond their level, over half the step."""
    model = labelling.model
    residuals: Floats = labelling.cleaned - model.levels[labelling.found.history]
    residuals = np.where(labelling.edges.is_quiet, residuals, np.nan)
    lag = min(4, residuals.shape[1] // 2)  # beyond what whitening has acted on
    products = residuals[:, lag:] * residuals[:, :-lag]
    products = products[~np.isnan(products)]
    if len(products) < 2:
        return 0.0
    # Only what exceeds three standard errors counts.
    shared = products.mean() - 3 * products.std() / math.sqrt(len(products))
    return math.sqrt(max(shared, 0)) / model.half_step
