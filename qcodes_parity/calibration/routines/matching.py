"""Tune both SQUIDs together until 01 and 10 put each resonator at the same frequency.

With the pump on qubit 2's line, the outer qubit's response is turned against qubit 2's by
arctan(4 mismatch / kappa). That holds at one frequency, and whatever share of either has decayed.

The mismatch is the outer qubit's chi less that of qubit 2. Its slopes against both biases are
measured once, and Newton's method then drives both resonators' mismatches to zero.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits.resonator import ResonatorFit
from qcodes_parity.calibration.fits.statistics import grouped, jackknife
from qcodes_parity.calibration.routines.dephasing import Dephasing, dephasing_within_parities
from qcodes_parity.calibration.routines.flux_maps import FluxMap, FluxMaps, tune_pulse_at_match
from qcodes_parity.calibration.routines.lines import measure_line, measure_lines, plot_lines
from qcodes_parity.calibration.routines.mismatch import FURTHEST_TURN, LEAST_RESPONSE, MAX_MISMATCH
from qcodes_parity.calibration.routines.probe import GROUND, MIDDLE, OUTER, Probe, whole_kilohertz
from qcodes_parity.calibration.routines.qubits import find_pulse, why_pulses_miss
from qcodes_parity.calibration.routines.resonators import Resonator, Resonators, ResultWithLines
from qcodes_parity.calibration.routines.step import Step
from qcodes_parity.encoding import CHANNELS, Encoding
from qcodes_parity.results import Quantity

# Newton's method aims for an error of a tenth of the limit, `MAX_MISMATCH`. It does not correct a
# mismatch that is below a quarter of the limit, or within two errors of zero.
_WANTED_MISMATCH_ERROR = 0.002  # of kappa
_CLOSE_ENOUGH = 0.25  # of the limit
_MOST_ROUNDS = 8  # a choice: a match that takes more is beyond the limits, or lost in the noise
_CORRECTIONS_IN_A_PERIOD = 10  # no correction is longer, since the slopes hold only nearby

# Signal to average, in units of tau. Errors fall as its square root, and time grows in proportion.
_LEAST_TAUS_FOR_A_MISMATCH = 6000  # gives about the wanted error, if no qubit decays
_MOST_TAUS_FOR_A_MISMATCH = 80_000
_TAUS_TO_CENTRE_THE_PUMP = 4000
# For the final lines. The outer qubit's is only shown, since the mismatch gives it more exactly.
_TAUS_TO_FIT_A_LINE = {GROUND: 40_000, OUTER: 10_000, MIDDLE: 40_000}
# The pump is set by qubit 2's line, and must be within 0.05 kappa of it. If that line's error is
# well above the wanted one, it is measured again for longer, by a factor within these limits.
_WANTED_LINE_ERROR = 0.009  # of kappa
_LEAST_EXTRA_EFFORT = 1.5
_MOST_EXTRA_EFFORT = 8

# A slope is taken between biases to each side that change the mismatch by this much, which turns
# the response by 0.4 rad. Near a sweet spot that would be far, so the period limits the step too.
_SLOPE_STEP_IN_KAPPA = 0.1
_SLOPE_STEPS_IN_A_PERIOD = 20
_CROSS_STEP_OVER_OWN = 5  # the other line acts only through crosstalk, so it must go further

# Allowances for what averaging cannot remove. What two qubits typically differ by turns the
# responses a little too: in the share of failed preparations, and in the decay rate per second.
_UNLIKE_PREPARATION = 0.015
_UNLIKE_DECAY = 5e4
_PULL_OF_DECAYS = 0.006  # of kappa: shots that decay draw a line towards the ground state's

# 2 chi / kappa below this lets 00 and 11 dephase at over a tenth of the measurement's own rate.
_MIN_RESOLUTION = 3.0


@dataclass(frozen=True, eq=False)
class ChiMatch(ResultWithLines):
    """Both resonators at the match. Their linewidths are in `estimates`.

    Attributes:
        chi: For each resonator, the mean of its two qubits' chi in Hz.
        dephasing: What the remaining mismatch and the finite chi cost.
        mismatch: The size of each remaining mismatch, in units of kappa.
    """

    chi: Floats
    dephasing: Dephasing
    mismatch: tuple[Quantity, ...]


class Measured(NamedTuple):
    """A number with its standard error."""

    value: float
    error: float


_PULSE_MISSED = Measured(math.nan, math.nan)


class _Slopes(NamedTuple):
    """How the mismatches follow the biases.

    Attributes:
        jacobian: d(mismatch) / d(bias), as `(resonators, flux lines)`.
        mixer_sign: For each resonator, what turns a measured mismatch into the true one.
    """

    jacobian: Floats
    mixer_sign: Floats


def match_chi(probe: Probe, step: Step, resonators: Resonators, maps: FluxMaps) -> ChiMatch:
    """Run the routine, from the `resonators` as they are at the present biases, near the match."""
    slopes = _measure_slopes(probe, step, resonators, maps.maps)
    resonators, mismatch, error = _converge(probe, step, resonators, maps.maps, slopes)
    for k, (resonator, flux_map) in enumerate(zip(resonators, maps.maps, strict=True)):
        if resonator.pulse_search:
            crosstalk = slopes.jacobian[k, 1 - k] / slopes.jacobian[k, k]
            tune_pulse_at_match(probe, step, resonator, flux_map, resonator.middle, crosstalk)
    error = np.hypot(error, _error_from_unlike_qubits(probe.kappa, resonators))

    matched = []
    for k, resonator in enumerate(resonators):
        fits = _measure_final_lines(probe, step, resonator)
        step.panels += plot_lines(f"Resonator {resonator.name}", fits)
        # In a difference, decay narrows the ground state's line.
        kappa_fit = fits[MIDDLE] if resonator.relocks else fits[GROUND]
        probe = probe.with_kappa(k, kappa_fit.kappa)
        _report(probe, step, resonator, fits, kappa_fit, Measured(mismatch[k], error[k]))
        middle = fits[MIDDLE].frequency
        outer = middle + 2 * mismatch[k]
        matched.append(
            replace(resonator, ground=fits[GROUND].frequency, outer=outer, middle=middle)
        )

    kappa = probe.kappa
    chi = np.array([(resonator.chi(OUTER) + resonator.chi(MIDDLE)) / 2 for resonator in matched])
    dephasing = dephasing_within_parities(mismatch / kappa, error / kappa, chi / kappa)
    _warn_of_low_resolution(step, chi, kappa, dephasing)
    sizes = tuple(map(Quantity, abs(mismatch) / kappa, error / kappa))
    return ChiMatch(probe.estimates, tuple(matched), chi, dephasing, sizes)


# Acquiring


def _measure_mismatch(
    probe: Probe, step: Step, resonator: Resonator, taus: float
) -> tuple[Resonator, Measured]:
    """Centre the pump on qubit 2's line, retune the outer qubit's pulse, and measure the mismatch.

    Returns:
        The resonator with its lines moved to the present biases, and the mismatch in Hz, whose
        sign depends on the mixer. The mismatch is NaN if the outer qubit's pulse misses.
    """
    k = resonator.k
    line = measure_line(probe, step, resonator, MIDDLE, _TAUS_TO_CENTRE_THE_PUMP).frequency
    moved_by = line - resonator.middle
    resonator = replace(resonator, ground=resonator.ground + moved_by, outer=line, middle=line)
    if resonator.pulse_search:
        find_pulse(probe, k, resonator.pulse_search, line)
    probe.readout.pumps[k].frequency.set(whole_kilohertz(line))
    means = probe.settled_means([GROUND, OUTER, MIDDLE], probe.shots_for(k, taus))[..., k]
    return resonator, _fit_mismatch(means, probe.kappa[k])


def _measure_slopes(
    probe: Probe, step: Step, resonators: Resonators, maps: Sequence[FluxMap]
) -> _Slopes:
    jacobian = np.zeros((2, 2))
    mixer_sign = np.ones(2)
    for k, (resonator, flux_map) in enumerate(zip(resonators, maps, strict=True)):
        qubit = resonator.outer_qubit
        reach = min(
            _SLOPE_STEP_IN_KAPPA * probe.kappa[k] / abs(flux_map.slope),
            flux_map.period / _SLOPE_STEPS_IN_A_PERIOD,
        )
        own = _measure_slope(probe, step, resonator, k, reach)
        _require_pulse(probe, step, resonator, own)
        step.require(
            f"slope{qubit}",
            abs(own.value) > 3 * own.error,
            f"chi of qubit {qubit} follows its bias by {abs(own.value) / own.error:.0f} sigma",
            "chi cannot be matched: the match lies at a sweet spot, or the signal is too weak",
        )
        cross = _measure_slope(probe, step, resonator, 1 - k, _CROSS_STEP_OVER_OWN * reach)

        # The map's slope has the true sign, since it comes from the pump's own frequencies.
        mixer_sign[k] = np.sign(own.value * flux_map.slope)
        jacobian[k, k] = mixer_sign[k] * own.value
        jacobian[k, 1 - k] = mixer_sign[k] * np.nan_to_num(cross.value)

        crosstalk = cross.value / own.value
        crosstalk_error = math.hypot(cross.error, crosstalk * own.error) / abs(own.value)
        name = f"crosstalk_{probe.readout.fluxes[1 - k].short_name}_to_qubit{qubit}"
        step.values[name] = Quantity(crosstalk, crosstalk_error)
    return _Slopes(jacobian, mixer_sign)


def _measure_slope(
    probe: Probe, step: Step, resonator: Resonator, flux_line: int, reach: float
) -> Measured:
    """The slope of a measured mismatch against one bias, from `reach` to each side of here."""
    flux = probe.readout.fluxes[flux_line]
    here = flux.bias.get()
    biases = np.clip([here - reach, here + reach], *flux.limits)
    ends = []
    for bias in biases:
        flux.bias.set(float(bias))
        _, mismatch = _measure_mismatch(probe, step, resonator, _LEAST_TAUS_FOR_A_MISMATCH)
        ends.append(mismatch)
    flux.bias.set(here)
    low, high = ends
    span = np.ptp(biases)
    return Measured((high.value - low.value) / span, math.hypot(low.error, high.error) / span)


def _converge(
    probe: Probe, step: Step, resonators: Resonators, maps: Sequence[FluxMap], slopes: _Slopes
) -> tuple[Resonators, Floats, Floats]:
    """Measure both mismatches and correct both biases, round by round.

    Returns:
        The resonators at the last biases, and their mismatches and errors there in Hz.
    """
    history: list[Floats] = []
    taus = np.full(2, float(_LEAST_TAUS_FOR_A_MISMATCH))
    try:
        for index in range(_MOST_ROUNDS):
            resonators, measured, error = _measure_both(probe, step, resonators, taus)
            mismatch = measured * slopes.mixer_sign
            history.append(np.array([mismatch, error]) / probe.kappa)
            step.data["mismatch_and_error_over_kappa"] = np.array(history)

            # Qubits that decay within a shot leave a weaker signal, which takes longer to pin down.
            taus = taus * (error / (_WANTED_MISMATCH_ERROR * probe.kappa)) ** 2
            taus = taus.clip(_LEAST_TAUS_FOR_A_MISMATCH, _MOST_TAUS_FOR_A_MISMATCH)
            if index > 0 and _is_matched(mismatch, error, probe.kappa):  # correct at least once
                break
            if index < _MOST_ROUNDS - 1:  # the last measurement must hold for the final biases
                _correct_biases(probe, maps, slopes.jacobian, mismatch)
    finally:
        step.panels.append(_plot_convergence(history))
    return resonators, mismatch, error


def _measure_both(
    probe: Probe, step: Step, resonators: Resonators, taus: Floats
) -> tuple[Resonators, Floats, Floats]:
    """The resonators at the present biases, their measured mismatches, and the errors of those."""
    followed = []
    mismatches = []
    for resonator, own_taus in zip(resonators, taus, strict=True):
        moved, mismatch = _measure_mismatch(probe, step, resonator, own_taus)
        _require_pulse(probe, step, resonator, mismatch)
        followed.append(moved)
        mismatches.append(mismatch)
    values, errors = np.transpose(mismatches)
    return tuple(followed), values, errors


def _correct_biases(
    probe: Probe, maps: Sequence[FluxMap], jacobian: Floats, mismatch: Floats
) -> None:
    """Take one step of Newton's method, within the flux limits."""
    fluxes = probe.readout.fluxes
    low, high = np.array([flux.limits for flux in fluxes]).T
    biases = np.array([flux.bias.get() for flux in fluxes])
    longest = np.array([flux_map.period for flux_map in maps]) / _CORRECTIONS_IN_A_PERIOD
    correction = np.linalg.solve(jacobian, mismatch).clip(-longest, longest)
    for flux, target in zip(fluxes, (biases - correction).clip(low, high), strict=True):
        flux.bias.set(float(target))


def _measure_final_lines(
    probe: Probe, step: Step, resonator: Resonator
) -> dict[Encoding, ResonatorFit]:
    resonator, fits = measure_lines(probe, step, resonator, _TAUS_TO_FIT_A_LINE, "matched")
    # The pump goes by this line, which is harder to pin down if the sources lose their phase.
    effort = (fits[MIDDLE].frequency_error / (_WANTED_LINE_ERROR * probe.kappa[resonator.k])) ** 2
    if effort > _LEAST_EXTRA_EFFORT:
        taus = _TAUS_TO_FIT_A_LINE[MIDDLE] * min(effort, _MOST_EXTRA_EFFORT)
        fits[MIDDLE] = measure_line(probe, step, resonator, MIDDLE, taus, "matched")
    return fits


# Fitting


def _fit_turn(means: Complexes) -> Measured:
    """The tangent of the angle between the two qubits' responses, which is 4 mismatch / kappa.

    Args:
        means: One channel's settled means, `(shots, 3)`, for `GROUND`, `OUTER` and `MIDDLE`.
    """

    def tangent(mean: Complexes) -> float:
        ground, outer, middle = mean
        turn = np.angle((outer - ground) / (middle - ground))
        return math.tan(np.clip(turn, -FURTHEST_TURN, FURTHEST_TURN))

    return Measured(*jackknife(tangent, grouped(means), grouped(np.ones((len(means), 1)))))


def _fit_mismatch(means: Complexes, kappa: float) -> Measured:
    ground, outer, middle = means.mean(axis=0)
    if abs(outer - ground) < LEAST_RESPONSE * abs(middle - ground):
        return _PULSE_MISSED
    tangent = _fit_turn(means)
    return Measured(kappa / 4 * tangent.value, kappa / 4 * tangent.error)


def _is_matched(mismatch: Floats, error: Floats, kappa: Floats) -> bool:
    """Whether both are surely within the limit, and a correction would gain nothing."""
    is_close = abs(mismatch) <= np.maximum(2 * error, _CLOSE_ENOUGH * MAX_MISMATCH * kappa)
    is_within_limit = abs(mismatch) + 3 * error <= MAX_MISMATCH * kappa
    return bool(np.all(is_close & is_within_limit))


def _error_from_unlike_qubits(kappa: Floats, resonators: Resonators) -> Floats:
    """The false mismatch in Hz from two qubits that differ in their preparation and their decay.

    Shots that end up in the ground state add some of its line, which lies 2 chi away. That turns
    a response by about `unlikeness / (2 chi)`.
    """
    chi = np.array([resonator.chi(MIDDLE) for resonator in resonators])
    unlikeness = np.hypot(_UNLIKE_PREPARATION * kappa, _UNLIKE_DECAY / (2 * np.pi))
    return kappa / 4 * unlikeness / (2 * chi)


# Checking and reporting


def _require_pulse(probe: Probe, step: Step, resonator: Resonator, found: Measured) -> None:
    """Fail if a mismatch, or a slope of it, is NaN."""
    if np.isnan(found).any():
        qubit = resonator.outer_qubit
        detail = f"exciting qubit {qubit} hardly moves resonator {resonator.name} near the match"
        step.require(f"pulse{qubit}", False, detail, why_pulses_miss(probe.readout, qubit))


def _report(
    probe: Probe,
    step: Step,
    resonator: Resonator,
    fits: Mapping[Encoding, ResonatorFit],
    kappa_fit: ResonatorFit,
    mismatch: Measured,
) -> None:
    name = resonator.name
    flux = probe.readout.fluxes[resonator.k]
    kappa = kappa_fit.kappa
    ground = fits[GROUND]
    middle = fits[MIDDLE]
    odd = middle.frequency + mismatch.value  # halfway between the lines of 01 and 10
    odd_error = math.hypot(middle.frequency_error, mismatch.error, _PULL_OF_DECAYS * kappa)
    chi_error = math.hypot(ground.frequency_error, odd_error) / 2
    in_hertz = Quantity(mismatch.value, mismatch.error, "Hz")
    step.values |= {
        f"bias{resonator.outer_qubit}": Quantity(flux.bias.get(), unit=flux.bias.unit),
        f"mismatch{name}": in_hertz,
        f"chi{name}": Quantity((odd - ground.frequency) / 2, chi_error, "Hz"),
        f"kappa{name}": Quantity(kappa, kappa_fit.kappa_error, "Hz"),
        f"odd_frequency{name}": Quantity(odd, odd_error, "Hz"),
    }
    step.require(
        f"matched{name}",
        abs(mismatch.value) + 2 * mismatch.error <= MAX_MISMATCH * kappa,
        f"the two chi differ by {in_hertz}, {abs(mismatch.value) / kappa:.4f} kappa",
        "chi cannot be matched: the match is beyond the flux limits, or the signal too weak",
    )


def _warn_of_low_resolution(step: Step, chi: Floats, kappa: Floats, dephasing: Dephasing) -> None:
    for k, name in enumerate(CHANNELS):
        ratio = 2 * abs(chi[k]) / kappa[k]
        step.warn_unless(
            f"resolution{name}",
            ratio >= _MIN_RESOLUTION,
            f"2 chi / kappa = {ratio:.1f}; 00 and 11 dephase at "
            f"{dephasing.even[k]:.1%} of the even-odd rate",
        )


# Plotting


def _plot_convergence(history: Sequence[Floats]) -> Panel:
    """Each entry of `history` is one round's `(mismatch or error, resonators)`, in kappa."""
    curves = []
    if history:
        rounds = np.arange(len(history))
        mismatch, error = np.transpose(history, (1, 2, 0))
        curves = [
            Curve(name, rounds, mismatch[k], "points", error[k]) for k, name in enumerate(CHANNELS)
        ]
    return Panel("Convergence", "round", "(χ outer − χ middle) / κ", curves)
