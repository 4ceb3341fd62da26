"""A calibration's rates, levels and leakage, from an unlabelled record of both parities."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._model.channel import ChannelCalibration
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits import leakage
from qcodes_parity.calibration.fits.blind.labelling import BinnedSignal
from qcodes_parity.calibration.fits.blind.qubits import QubitFlips, count_flips
from qcodes_parity.calibration.fits.blind.residual_noise import covariance_of_bins
from qcodes_parity.calibration.fits.blind.signal import SignalFit
from qcodes_parity.calibration.fits.blind.switching import Switching
from qcodes_parity.calibration.fits.blind.whitening import ORDER, predictor_for, whitened
from qcodes_parity.calibration.fits.hmm import noise_covariance
from qcodes_parity.calibration.fits.rates import FEW_FLIPS, Bins, RateFit, unequal_rates
from qcodes_parity.calibration.fits.syndromes import split_levels
from qcodes_parity.encoding import Encoding
from qcodes_parity.results import Cell, Check, Quantity

# Separate levels of 00 and 11, and leakage, are sought only with this many flips, in so many
# records or pieces. Both are choices: with less, those slow fits would seldom find anything.
_FLIPS_TO_SEE_MORE = 300
_RECORDS_TO_SEE_MORE = 30
# A stream is cut into pieces of about this many flips, and at most so many pieces, whose scatter
# gives an error to 5 %. A choice: each cut forgets the state, which costs more in a shorter piece.
_FLIPS_IN_A_PIECE = 10
_MOST_PIECES = 200
# Unequal rates are fitted to a stream only if a parity's mean is this many standard errors from 0.
_SIGN_OF_UNEQUAL_RATES = 3
# A chance of flipping in one bin is kept below this. A choice, well short of saturation at 1/2.
_MOST_CHANCE = 0.3
# The chance of a failed preparation, where that was not fitted. It is only a typical value.
_ASSUMED_SLIP = 0.01


@dataclass(eq=False)
class Dynamics:
    """The `fields` of a `Calibration`, and the `values` and `checks` of its step."""

    only_qubit_2_flips: bool
    fields: dict[str, Any] = field(default_factory=dict)
    values: dict[str, Cell] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)


def fit_dynamics(
    samples: NDArray[Any],
    fits: Sequence[SignalFit],
    channels: Sequence[ChannelCalibration],
    dt: float,
    start: Encoding,
    correlation: float,
) -> Dynamics:
    """Fit the qubits' rates, and then whatever else the record has enough flips to show.

    Args:
        samples: `(records, n, 2)` raw samples, without spurs.
        fits: Each channel's fit of two levels.
        channels: Each channel's calibration.
        dt: Time between samples, in seconds.
        start: The encoding in which every record begins.
        correlation: The correlation of the two channels' noise.
    """
    bins = _normalised_bins(samples, fits, channels, dt, start, correlation)
    flips = count_flips(bins, fits)
    is_quiet = flips.is_quiet
    only_qubit_2_flips = bool(is_quiet[0] and is_quiet[2] and flips.counts[1] >= FEW_FLIPS / 2)
    dynamics = Dynamics(only_qubit_2_flips)
    counts = ", ".join(f"{count:.0f}" for count in flips.counts)
    counted = f"about {counts} flips of qubits 1, 2, 3 seen"
    are_enough = flips.counts[~is_quiet].min() >= FEW_FLIPS
    dynamics.checks.append(Check("flip_count", are_enough, counted, required=False))

    is_stream = len(bins.x) == 1
    if is_stream:  # the errors of unequal rates come from the scatter of the pieces
        count = int(np.clip(flips.counts.sum() / _FLIPS_IN_A_PIECE, 1, _MOST_PIECES))
        pieces = bins.x[0, : bins.x.shape[1] // count * count].reshape(count, -1, 2)
        bins = replace(bins, x=pieces, prepared=None)
    # Equal rates leave each parity even for half of a long stream, and that is quick to see.
    jumps = flips.counts[:2] + flips.counts[1:]  # of each parity
    imbalance = np.max(abs(bins.x.mean(axis=(0, 1))) * np.sqrt(jumps))
    may_differ = not is_stream or imbalance >= _SIGN_OF_UNEQUAL_RATES
    unequal = unequal_rates(bins, flips.chances * ~is_quiet, start) if may_differ else None
    rates = _with_lost_spells(unequal or _equal_rates(flips, bins.width, fits), fits, dt)
    dynamics.fields |= {"mu": rates.mu, "mu_error": rates.mu_error}
    if unequal:  # qubits that mostly rest in 0 flip far less often than the mean of their two rates
        dynamics.fields |= {"rate_up": rates.up, "rate_down": rates.down}
        dynamics.values |= rates.summary().values

    limits = flips.chances / bins.width
    if flips.counts.sum() >= _FLIPS_TO_SEE_MORE and len(bins.x) >= _RECORDS_TO_SEE_MORE:
        up, down = np.where(is_quiet, limits, [rates.up, rates.down])
        _add_levels_and_leakage(dynamics, bins, start, up, down, rates.slips)
    for qubit in np.flatnonzero(is_quiet).tolist():
        _set_upper_limit(dynamics, qubit, limits[qubit])
    return dynamics


def _normalised_bins(
    samples: NDArray[Any],
    fits: Sequence[SignalFit],
    channels: Sequence[ChannelCalibration],
    dt: float,
    start: Encoding,
    correlation: float,
) -> Bins:
    """Both channels in bins of one length, without drift, whitened, and at r = +1 or -1."""
    size = max(fit.size for fit in fits)
    columns = []
    for k, (fit, channel) in enumerate(zip(fits, channels, strict=True)):
        steady = BinnedSignal.of(fit.centred(samples[..., k]), size)
        values = steady.without(fit.labelling.model.baseline)
        covariance = covariance_of_bins(fit.noise, size, ORDER + 1)
        values = whitened(values, predictor_for(covariance, values.size))
        raw = (values + fit.centre) * (fit.axis if fit.is_complex else fit.axis.real)
        columns.append(channel.apply(raw))
    variances = np.array([fit.tau for fit in fits]) / size
    prepared = np.full(len(samples), start, np.uint8)
    return Bins(
        np.stack(columns, axis=-1), size * dt, noise_covariance(variances, correlation), prepared
    )


def _equal_rates(flips: QubitFlips, width: float, fits: Sequence[SignalFit]) -> RateFit:
    """The rates if each qubit goes up as readily as down, with the errors of counting."""
    # A qubit may flip and return within a bin, so its chance is (1 - exp(-2 rate width)) / 2.
    rates = -np.log1p(-2 * flips.chances) / 2 / width
    # Where noise hides spells, the errors exceed those of counting by as much as each signal's do.
    hidden = max(_error_over_counting(fit.switching) for fit in fits)
    # The two rates are one measurement here, so each gets the error that gives their mean its own.
    errors = np.sqrt(2) * rates * max(hidden, 1) / np.sqrt(np.maximum(flips.counts, 1))
    counts = np.column_stack([flips.counts, flips.counts]) / 2
    return RateFit(rates, rates, errors, errors, counts, (), np.full((3, 2), _ASSUMED_SLIP))


def _error_over_counting(switching: Switching) -> float:
    """How much larger a signal's errors are than one over the root of its number of jumps."""
    return float(np.mean(switching.statistical * np.sqrt(switching.jumps + 0.25)))


def _with_lost_spells(rates: RateFit, fits: Sequence[SignalFit], dt: float) -> RateFit:
    """Raise the rates for the spells that the signals' edges blur, as each signal's own were."""
    on_12, on_23 = (fit.switching.dead_time * dt for fit in fits)
    dead_times = np.array([on_12, (on_12 + on_23) / 2, on_23])
    factors = np.exp((rates.up + rates.down) * dead_times)
    doubt = max(fit.switching.systematic for fit in fits)
    return replace(
        rates,
        up=factors * rates.up,
        down=factors * rates.down,
        up_error=factors * np.hypot(rates.up_error, doubt * rates.up),
        down_error=factors * np.hypot(rates.down_error, doubt * rates.down),
    )


def _add_levels_and_leakage(
    dynamics: Dynamics, bins: Bins, start: Encoding, up: Floats, down: Floats, slips: Floats
) -> None:
    chances = (np.column_stack([up, down]) * bins.width).clip(max=_MOST_CHANCE)
    if (levels := split_levels(bins, start, chances)) is not None:
        dynamics.fields["levels"] = levels.tolist()
        bins = replace(bins, levels=levels)
    leaks = leakage.fit_leakage(bins, up, down, slips)
    dynamics.values |= leaks.values()
    if leaks.is_seen:
        dynamics.fields |= leaks.fields()
        dynamics.checks.append(leaks.check())


def _set_upper_limit(dynamics: Dynamics, qubit: int, limit: float) -> None:
    """Report a qubit that never flipped: all that is known is that its rate is below `limit`."""
    known = {"mu": limit, "mu_error": 0, "rate_up": limit, "rate_down": limit, "leakage": 0}
    for name in known.keys() & dynamics.fields.keys():
        dynamics.fields[name] = np.where(np.arange(3) == qubit, known[name], dynamics.fields[name])
    number = qubit + 1
    for name in ("up", "down", "leakage", "seepage"):
        if f"{name}{number}" in dynamics.values:
            dynamics.values[f"{name}{number}"] = None
    dynamics.values[f"mu{number}_upper_limit"] = Quantity(limit, unit="/s")
    detail = (
        f"qubit {number} was never seen to flip; its rate is below {limit:.3g} /s at 95 % "
        "confidence, and the trackers use that limit"
    )
    dynamics.checks.append(Check(f"flips_seen{number}", False, detail, required=False))
