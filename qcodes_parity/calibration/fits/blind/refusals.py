"""Saying what a signal shows, when that is not jumps between two levels."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._util.units import format_quantity
from qcodes_parity.calibration.fits.blind.more_levels import MoreLevels, find_more_levels
from qcodes_parity.calibration.fits.blind.search import Candidate
from qcodes_parity.calibration.fits.blind.switching import EVENTS_AT_THE_LIMIT
from qcodes_parity.calibration.fits.statistics import binned
from qcodes_parity.errors import FitError

# Noise is said to wander if its longest means scatter this many times more than shorter ones imply.
# White noise gives 1, to within 25 %. The choice only decides the wording of a refusal.
_WANDERING = 5.0


@dataclass(frozen=True)
class SignalWords:
    """How a refusal speaks of a signal.

    Attributes:
        name: Such as "channel 12".
        dt: The seconds between samples.
        advice: What to do about a signal that shows no jumps.
    """

    name: str
    dt: float
    advice: str

    def duration(self, samples: float) -> str:
        return format_quantity(float(f"{samples * self.dt:.2g}"), "s")


def more_levels_refused(found: MoreLevels, words: SignalWords) -> FitError:
    return FitError(
        f"{words.name} shows {found.described()}. Only two levels can be fitted; choose a part of "
        "the record, or a quadrature, that has two"
    )


def spikes_refused(bin_size: int, words: SignalWords) -> FitError:
    return FitError(
        f"{words.name} shows two levels or spikes, but keeps no memory of them for even "
        f"{words.duration(bin_size)}: its jumps, if that is what they are, come too fast to be "
        "followed. Sample faster, or raise the signal"
    )


def refusal(
    samples: NDArray[Any],
    best: Candidate | None,
    clearest: Candidate | None,
    tones: Sequence[float],
    words: SignalWords,
) -> FitError:
    """The error that says why the search found nothing convincing.

    Args:
        samples: `(shots, n)` samples, without the tones.
        best: The search's fit with the most evidence, if it made any.
        clearest: The search's fit whose levels lay furthest apart in its noise.
        tones: The spurs that were taken out, in turns per sample.
        words: How to speak of the signal.
    """
    if not np.any(samples != samples.flat[0]):
        return FitError(f"{words.name} is constant, so it has neither jumps nor noise")
    if len(np.unique(samples.ravel()[:100_000])) == 2 and not (best and best.has_two_levels):
        return FitError(
            f"{words.name} holds only two values, as if it had been thresholded, and shows no "
            "spells on two levels with noise about them"
        )
    for count, candidate in itertools.product((3, 4), (best, clearest)):
        if candidate and (more := find_more_levels(candidate.labelling, count)):
            return more_levels_refused(more, words)
    if best and best.has_two_levels:
        return spikes_refused(best.labelling.bins.size, words)
    unclear = f"the levels are indistinguishable on {words.name}"
    if tones:
        unclear += f", apart from a tone with a period of {words.duration(1 / tones[0])}"
    if len(samples) > 1:
        return FitError(f"{unclear}: it shows no jumps between two levels; {words.advice}")
    if _wanders(samples[0]):
        return FitError(
            f"{unclear}: it wanders smoothly, as drift, ripple or filtered noise do, or its jumps "
            f"are too fast and too small to be told from that; {words.advice}"
        )
    limit = EVENTS_AT_THE_LIMIT / (samples.size * words.dt)
    return FitError(
        f"{unclear}: it shows one level and noise, for all {words.duration(samples.size)}. Either "
        f"it jumps less often than {limit:.2g} /s, or the noise hides its jumps; {words.advice}"
    )


def _wanders(stream: NDArray[Any]) -> bool:
    """Whether the scatter of long means is far above what that of shorter means would give."""
    long = max(len(stream) // 32, 1)
    short = max(long // 64, 1)
    of_long = binned(stream, long).var() * long
    of_short = np.mean(abs(np.diff(binned(stream, short))) ** 2) / 2 * short
    return bool(of_long > _WANDERING * of_short)
