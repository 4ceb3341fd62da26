"""Making the most of a short measurement of the levels, with the help of an old calibration.

A whole calibration spends most of its shots on two things that hardly change overnight: the
crosstalk, and how far the level of 11 lies from that of 00. Here the crosstalk comes from the
screened levels, which show it better than mean records do. Each of the two is then pooled with its
old value, unless the two values disagree.

Everything is in units of r, and `k` is a channel's index.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits import mixing
from qcodes_parity.calibration.fits.channel import ChannelFit
from qcodes_parity.calibration.fits.screening import GROUND_STATES, ODD_STATES, PARITY, Place
from qcodes_parity.calibration.fits.states import StatesFit
from qcodes_parity.results import Quantity

# For each channel, the states with its pair in 11. The first of them is the one that is measured.
STATES_IN_11 = ([0b110, 0b111], [0b011, 0b111])
# For each channel, the pairs of states that differ only in the qubit outside its own pair.
_DIFFER_IN_THE_FAR_QUBIT = (
    [(0b000, 0b001), (0b010, 0b011), (0b100, 0b101)],
    [(0b000, 0b100), (0b010, 0b110), (0b001, 0b101)],
)
# An old value is dropped if it is so many errors from the new one; chance does so once in 2,000.
_DISAGREEMENT = 3.5
# Crosstalk is undone from this many standard errors, as in `fit_states`.
_CROSSTALK_SIGNIFICANCE = 3
# Spells too brief to show leave this error in a level, as in `fit_states`.
_SCREEN_LEAK = 0.0015
_UNKNOWN = Place(complex(math.nan), math.inf)


class Prior(NamedTuple):
    """What an old calibration says of one channel today; None where it says nothing.

    Attributes:
        excited: The level of 11 less that of 00.
        crosstalk_error: If the crosstalk was too small to be undone, its error about zero.
    """

    excited: Quantity | None = None
    crosstalk_error: float | None = None


class Sharpened(NamedTuple):
    """The better fit, and the largest standard error of any of its even and odd levels."""

    states: StatesFit
    error: float


def sharpened(fits: Sequence[StatesFit], priors: Sequence[Prior]) -> Sharpened:
    """Correct the last of `fits` for the crosstalk that is left, and for the old level of 11.

    Each fit has the levels of all the shots so far, but the noise of its own shots alone.
    """
    fit = fits[-1]
    weights = np.array([channel.weight for channel in fit.channels])
    offsets = np.array([channel.shift / channel.scale for channel in fit.channels])
    left = [_crosstalk_left(fit, fit.places * weights, priors[k], k) for k in (0, 1)]
    is_undone = np.array([abs(c.value) > _CROSSTALK_SIGNIFICANCE * c.error for c in left])
    is_undone |= fit.unmixing is not None
    shares = np.nan_to_num([c.value for c in left]) * is_undone * weights[::-1] / weights
    middles = (fit.places[0b000] + fit.places[0b111]) / 4 + (fit.places[0b010]) / 2
    correction = mixing.undoing_crosstalk(shares, middles)

    places = np.array(mixing.unmixed(correction, fit.places))
    level_errors = fit.level_errors.copy()
    channels = []
    crosstalk = list(fit.crosstalk)
    worst = 0.0
    for k, channel in enumerate(fit.channels):
        r = (places[:, k] * weights[k]).real - offsets[k]
        doubt = left[k].error if is_undone[k] else math.hypot(left[k].error, abs(left[k].value) / 2)
        ground = _mean(r, level_errors[:, k], GROUND_STATES[k])
        measured = STATES_IN_11[k][0]
        excited = Place(r[measured] - ground.value, math.hypot(level_errors[measured, k], doubt))
        if old := priors[k].excited:
            excited = _pooled_if_alike(excited, Place(old.value, old.error or math.inf))
        if not math.isfinite(excited.error + ground.error + doubt):
            return Sharpened(fit, math.inf)
        r_of_11 = (ground.value + excited.value).real
        places[STATES_IN_11[k], k] += (r_of_11 - r[STATES_IN_11[k]]) / weights[k]
        level_errors[STATES_IN_11[k], k] = math.hypot(excited.error, ground.error)

        # The odd level stays at -1: it is the mean over both parities of the other channel.
        even = Place(ground.value + excited.value / 2, math.hypot(ground.error, excited.error / 2))
        odd_error = _mean(r, level_errors[:, k], ODD_STATES[k]).error
        channels.append(_rescaled(channel, even, odd_error, doubt, _noise(fits, k)))
        worst = max(worst, math.hypot(max(even.error, odd_error), doubt))
        if fit.unmixing is None:
            crosstalk[k] = Quantity(abs(left[k].value), left[k].error)

    levels = np.transpose(
        [(places[:, k] * c.weight).real - c.shift / c.scale for k, c in enumerate(channels)]
    )
    better = replace(
        fit,
        channels=channels,
        unmixing=mixing.chained(fit.unmixing, correction),
        places=places,
        levels=np.where(np.isfinite(level_errors), levels, np.nan),
        level_errors=level_errors,
        crosstalk=crosstalk,
    )
    return Sharpened(better, worst)


def _crosstalk_left(fit: StatesFit, z: Complexes, prior: Prior, k: int) -> Place:
    """The factor with which the other channel still shows in channel `k`, from the places `z`."""
    found = _UNKNOWN
    for first, second in _DIFFER_IN_THE_FAR_QUBIT[k]:
        step = PARITY[first, 1 - k] - PARITY[second, 1 - k]
        error = math.hypot(*fit.level_errors[[first, second], k]) / abs(step)
        found = found.pooled(Place((z[first, k] - z[second, k]) / step, error))
    if fit.unmixing is None and prior.crosstalk_error:
        return _pooled_if_alike(found, Place(0, prior.crosstalk_error))
    return found


def _mean(r: Floats, errors: Floats, states: Sequence[int]) -> Place:
    mean = _UNKNOWN
    for state in states:
        mean = mean.pooled(Place(r[state], errors[state]))
    return mean


def _pooled_if_alike(new: Place, old: Place) -> Place:
    if abs(new.value - old.value) > _DISAGREEMENT * math.hypot(new.error, old.error):
        return new
    return new.pooled(old)


def _noise(fits: Sequence[StatesFit], k: int) -> Place:
    """Tau times the square of the scale, which does not depend on the levels."""
    noise = _UNKNOWN
    for channel in (fit.channels[k] for fit in fits):
        # The error that the shots leave in the scale is that of the shift.
        of_tau = channel.tau_error / channel.tau
        of_noise = math.sqrt(
            max(of_tau**2 - (2 * channel.shift_error / channel.scale) ** 2, of_tau**2 / 10)
        )
        own = channel.tau * channel.scale**2
        noise = noise.pooled(Place(own, of_noise * own))
    return noise


def _rescaled(
    channel: ChannelFit, even: Place, odd_error: float, crosstalk: float, noise: Place
) -> ChannelFit:
    """The channel that puts `even` at +1 and leaves -1 where it is, with the errors of both."""
    half = (even.value.real + 1) / 2
    of_shots = math.hypot(even.error, odd_error) / 2
    of_levels = math.hypot(of_shots, _SCREEN_LEAK)
    tau = noise.value.real / (channel.scale * half) ** 2
    changes = {
        "shift": channel.shift + channel.scale * (half - 1),
        "scale": channel.scale * half,
        "tau": tau,
        "shift_error": of_shots * channel.scale,
        "scale_error": math.hypot(of_levels, crosstalk) * channel.scale,
        "tau_error": tau
        * math.hypot(noise.error / noise.value.real, 2 * math.hypot(of_levels, crosstalk)),
    }
    return channel.model_copy(update=changes)
