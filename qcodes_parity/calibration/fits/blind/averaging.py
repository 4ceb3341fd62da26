"""Choosing how many samples to average, and showing that the rates do not depend on it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.blind.labelling import BinnedSignal, Labelling
from qcodes_parity.calibration.fits.blind.residual_noise import covariance_of_bins
from qcodes_parity.calibration.fits.blind.search import FEWEST_BINS, FEWEST_BINS_IN_A_SHOT
from qcodes_parity.calibration.fits.blind.switching import Switching, fit_switching
from qcodes_parity.calibration.fits.noise import Noise

# The most rounds of `labelling.refine` for a fit that is reported, and for one that is only
# compared. Both are choices that bound the time, since a fit ends sooner once it has settled.
ROUNDS = 40
_ROUGH_ROUNDS = 5
# Bins last 2 tau, which loses nothing and makes each pass short. Where the spells are brief, the
# bins are shortened towards this many in a dwell time, but not below half a tau.
_BINS_IN_A_DWELL = 20
# Whatever the noise asks for, a dwell time keeps this many bins. A choice: even then, 18 % of the
# spells are shorter than a bin.
_FEWEST_BINS_IN_A_DWELL = 5
# An edge overshoots if its blur, in bins, is below this. A choice, clear of a sharp edge's 0.
_OVERSHOOT = -0.5
# Bins are lengthened, by this factor at a time, until the integrated noise is at most so many times
# what their variance suggests. Whitening can undo that much, whatever the filter's shape.
_GROWTH = 1.15
_MOST_COLOUR = 1.6
# Halving the bins is worth while if the noise that they show falls by this factor, and is not worth
# while once a bin is half predicted by the last, or is shorter than tau. Both are choices: looser
# ones would go on to bins whose noise only seems smaller because a filter has smoothed it.
_LESS_NOISE = 0.85
_MOST_PREDICTED = 0.5
# The rates are fitted again in bins twice as long, so many times. That ends sooner once the two
# chances of a jump in a bin add to the second number, beyond which longer bins say little.
_DOUBLINGS = 3
_MOST_TOTAL_CHANCE = 0.35
_BINS_TO_COMPARE = 10  # in a shot; with fewer, a jump near either end is too often missed
# A plateau is sought over at most so many doublings. On it, the rates fall by less than these
# shares at one, two and three doublings, or by less than their errors allow. The shares are
# choices: smaller ones would send good records on to longer bins, and larger ones let more spikes
# count as spells.
_MOST_MOVES = 6
_SAME_RATES = (0.1, 0.18, 0.25)


@dataclass(frozen=True, eq=False)
class Plateau:
    """The `labelling` and the `switching` rates at the averaging that was chosen.

    Attributes:
        averagings: The rates at that averaging and at all others that were tried, shortest first.
        is_found: Whether longer bins gave the same rates; None if the spells allow no longer ones.
    """

    labelling: Labelling
    switching: Switching
    averagings: list[Switching]
    is_found: bool | None


def sharpened(signal: Floats, labelling: Labelling) -> Labelling:
    """Halve the bins for as long as that lowers tau.

    Long bins hide the brief spells, which then count as noise. The search prefers such bins where
    the edges are slow or the noise is pink.
    """
    while labelling.bins.size > 1:
        shorter = BinnedSignal.of(signal, labelling.bins.size // 2)
        sharper = labelling.in_other_bins(shorter, _ROUGH_ROUNDS)
        if sharper is None or not sharper.has_spells:
            break
        is_better = sharper.rough_tau < _LESS_NOISE * labelling.rough_tau
        predicted = sharper.model.predictor.clip(min=0).sum()
        if not is_better or sharper.model.tau > 1 or predicted > _MOST_PREDICTED:
            break
        labelling = sharper
    return labelling


def bin_size(labelling: Labelling, noise: Noise, shape: tuple[int, ...]) -> int:
    """The samples in the shortest bins that are worth using, and whose noise is nearly white.

    `shape` is that of the signal, `(shots, n)`.
    """
    tau = max(noise.density, 0) / labelling.model.half_step**2
    dwell = labelling.model.shorter_dwell * labelling.bins.size
    size = max(int(np.clip(dwell / _BINS_IN_A_DWELL, tau / 2, 2 * tau)), 1)
    # On an edge that takes many bins, noise would cross the middle more than once.
    size = max(size, int(labelling.edges.blur * labelling.bins.size))
    while size < noise.window and noise.density > (
        _MOST_COLOUR * size * covariance_of_bins(noise, size, 1).item()
    ):
        size = math.ceil(_GROWTH * size)
    # Pink noise and hum never become white, and must not draw the bins out to the spells' length.
    # Both show in edges that whitening makes overshoot, and then three times as many bins are kept.
    fewest_bins = _FEWEST_BINS_IN_A_DWELL * (3 if labelling.edges.blur < _OVERSHOOT else 1)
    return min(size, max(int(dwell / fewest_bins), 1), _longest_bin(shape))


def find_plateau(signal: Floats, first: Labelling) -> Plateau:
    """Double the bins, and choose the shortest whose rates the longer ones confirm.

    Rates that fall with the averaging count something briefer than the true spells, such as spikes
    of noise or a ringing edge. The choice's errors take in half of what the next bins change.
    """
    labellings = [first]
    averagings = [fit_switching(first)]
    for chosen in range(_MOST_MOVES + 1):
        while len(labellings) <= chosen + _DOUBLINGS:
            more = _doubled(signal, labellings[-1])
            if more is None:
                break
            labellings.append(more)
            averagings.append(fit_switching(more))
        longer = averagings[chosen + 1 :]
        if not longer:
            break
        pairs = zip(longer, _SAME_RATES, strict=False)
        is_level = all(_agree(averagings[chosen], other, share) for other, share in pairs)
        if is_level and labellings[chosen].has_spells:
            switching = _doubted(averagings[chosen], longer[0])
            return Plateau(labellings[chosen], switching, averagings, True)
    if len(averagings) == 1:
        return Plateau(first, averagings[0], averagings, None)
    return Plateau(first, _doubted(averagings[0], averagings[-1]), averagings, False)


def _longest_bin(shape: tuple[int, ...]) -> int:
    shots, length = shape
    return max(min(length // FEWEST_BINS_IN_A_SHOT, shots * length // FEWEST_BINS), 1)


def _doubled(signal: Floats, labelling: Labelling) -> Labelling | None:
    """The fit in bins twice as long; None if the shots or the spells are too short for them."""
    size = 2 * labelling.bins.size
    are_too_brief = labelling.has_spells and labelling.model.chances.sum() > _MOST_TOTAL_CHANCE
    if size > min(_longest_bin(signal.shape), signal.shape[1] / _BINS_TO_COMPARE) or are_too_brief:
        return None
    return labelling.in_other_bins(BinnedSignal.of(signal, size), ROUNDS)


def _fall(shorter: Switching, longer: Switching) -> float:
    """The logarithm of the factor by which longer bins lower the rates."""
    are_measured = ~(shorter.is_limit | longer.is_limit)
    return float(np.log(shorter.rates / longer.rates) @ are_measured / max(are_measured.sum(), 1))


def _agree(shorter: Switching, longer: Switching, share: float) -> bool:
    """Whether longer bins lower the rates by less than `share`, or than 3 standard errors."""
    # Both saw the same jumps, so only the few spells that one of them missed differ by chance.
    jumps = max(shorter.jumps.sum(), 1)
    missed_spells = jumps * shorter.rates.sum() * longer.size / 4
    by_chance = 2 * math.sqrt(1 + missed_spells) / jumps
    less_sure = np.sqrt(np.maximum(longer.statistical**2 - shorter.statistical**2, 0)).min()
    error = math.hypot(by_chance, less_sure, longer.systematic)
    return _fall(shorter, longer) < max(share, 3 * error)


def _doubted(chosen: Switching, longer: Switching) -> Switching:
    """The chosen rates, with half of what the longer bins change added to their error."""
    return replace(chosen, systematic=math.hypot(chosen.systematic, _fall(chosen, longer) / 2))
