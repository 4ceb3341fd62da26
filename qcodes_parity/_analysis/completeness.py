"""What share of the true flips a tracker lists, from a rehearsal at the rates that were found.

The tracker is run on a made-up signal with the calibration's ringing and noise. Long waits between
flips are cut short there, since a tracker has settled long before they end. Whatever it lists in
them is false, and the share of false flips comes from the run itself: it is what the list holds
beyond the true flips that it can be expected to have found.
"""

import copy
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from qcodes_parity._analysis.flips import FlipFinder
from qcodes_parity._model.calibration import CalibrationData
from qcodes_parity._numeric.arrays import Floats, Indices
from qcodes_parity.encoding import PARITIES, QUBIT_FLIPS
from qcodes_parity.trackers import Smoother, Tracker
from qcodes_parity.trackers.ringing import ringing_table

# A true flip is found if one is listed for its qubit from so many tau before it until so many after
# it. A tracker with long boxes gets two of its holds, if that is more.
EARLY_TAUS = 5
LATE_TAUS = 25
# So many flips give a share of 85 % to about 0.02. The samples are limited too, so that a summary
# takes no more than some 30 ms longer.
_FLIPS = 800
_MOST_SAMPLES = 400_000
_FEWEST_FLIPS = 40


class Share(NamedTuple):
    """A share of one, with its standard error."""

    value: float
    error: float


def found_among(true: Floats, listed: Indices, early: float, late: float) -> int:
    """How many of one qubit's true flips are listed in time. Each listed one serves only once."""
    found = 0
    unused = 0
    firsts = np.searchsorted(listed, true - early)
    ends = np.searchsorted(listed, true + late)
    for first, end in zip(firsts.tolist(), ends.tolist(), strict=True):
        unused = max(unused, first)
        if unused < end:
            found += 1
            unused += 1
    return found


def completeness(
    tracker: Tracker | Smoother, hold: int, calibration: CalibrationData, up: Floats, down: Floats
) -> Share | None:
    """The share of true flips that are listed; None if too few would fit into the rehearsal."""
    tau = calibration.tau.max() / calibration.dt
    late = max(LATE_TAUS * tau, 2 * hold)
    rng = np.random.default_rng(0)
    initial = 0 if isinstance(tracker, Smoother) else int(tracker.initial)
    starts, encodings = _history(rng, initial, up * calibration.dt, down * calibration.dt, 2 * late)
    if len(starts) < _FEWEST_FLIPS:
        return None
    r = _signal(rng, starts, encodings, calibration)

    fresh = copy.deepcopy(tracker)
    if isinstance(fresh, Smoother):
        events = np.concatenate([fresh.update(r), fresh.finish()])
    else:
        fresh.reset()
        events = fresh.update(r)
    listed = FlipFinder(hold, initial).feed(events, len(r))

    changes = encodings[1:] ^ encodings[:-1]
    found = 0
    for qubit, bit in enumerate(QUBIT_FLIPS, 1):
        own = listed["sample"][listed["qubit"] == qubit]
        found += found_among(starts[1:-1][changes == bit], own, EARLY_TAUS * tau, late)
    share = found / len(changes)
    # Flips are missed in pairs, which doubles the variance.
    return Share(share, float(np.sqrt(2 * (share * (1 - share) + 1 / len(changes)) / len(changes))))


def _history(
    rng: np.random.Generator, initial: int, up: Floats, down: Floats, longest_wait: float
) -> tuple[Floats, Indices]:
    """The samples at which spells begin and the last one ends, and each spell's encoding."""
    is_excited = np.arange(8)[:, None] & QUBIT_FLIPS > 0
    cumulative_rates = np.where(is_excited, down, up).clip(min=1e-30).cumsum(axis=1).tolist()
    starts = [0.0]
    encodings = [initial]
    for wait, choice in zip(rng.exponential(size=_FLIPS), rng.random(_FLIPS), strict=True):
        of_one, of_two, of_all = cumulative_rates[encodings[-1]]
        time = starts[-1] + min(wait / of_all, longest_wait)
        if time + longest_wait > _MOST_SAMPLES:
            break
        k = int(choice * of_all > of_one) + int(choice * of_all > of_two)
        starts.append(time)
        encodings.append(encodings[-1] ^ QUBIT_FLIPS[k])
    return np.array([*starts, starts[-1] + longest_wait]), np.array(encodings)


def _signal(
    rng: np.random.Generator, starts: Floats, encodings: Indices, calibration: CalibrationData
) -> Floats:
    """The `(n, 2)` normalised samples of such a history."""
    borders = starts.round().astype(np.int64)
    lengths = np.diff(borders)
    r = np.repeat(np.array(calibration.levels or PARITIES, float)[encodings], lengths, axis=0)

    if calibration.ringing and calibration.kappa and calibration.chi:
        steady, decay, mean_decay = ringing_table(
            calibration.kappa, calibration.chi, calibration.dt
        )
        for k in (0, 1):
            powers = np.cumprod(np.tile(decay[k], (lengths.max() + 1, 1)), axis=0).T
            powers = np.column_stack([np.ones(8), powers])
            field = steady[k, encodings[0]]
            for start, length, encoding in zip(borders, lengths, encodings, strict=False):
                transient = (field - steady[k, encoding]) * powers[encoding, : length + 1]
                r[start : start + length, k] -= 2 * (transient[:-1] * mean_decay[k, encoding]).real
                field = steady[k, encoding] + transient[-1]

    noise = rng.standard_normal(r.shape, np.float32)
    correlation = calibration.correlation
    noise[:, 1] = correlation * noise[:, 0] + np.sqrt(1 - correlation**2) * noise[:, 1]
    r += noise * np.sqrt(calibration.tau / calibration.dt)
    for k, channel in enumerate(calibration.channels):
        if channel.noise_filter:
            poles = np.r_[1, np.negative(channel.noise_filter)]
            r[:, k] = lfilter([poles.sum()], poles, r[:, k])
    return r
