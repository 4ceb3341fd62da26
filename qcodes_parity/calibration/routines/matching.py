"""Tune both SQUIDs together until 01 and 10 put each resonator at the same frequency.

The mismatch is the outer qubit's chi less that of qubit 2. Its slopes against both biases are
measured once, and Newton's method then drives both resonators' mismatches to zero; `newton.py`
does both. The pi pulses and the lines are then measured at the match.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.resonator import ResonatorFit
from qcodes_parity.calibration.routines.dephasing import Dephasing, dephasing_within_parities
from qcodes_parity.calibration.routines.flux_maps import FluxMaps, tune_pulse_at_match
from qcodes_parity.calibration.routines.lines import measure_lines, measure_odd_line, plot_lines
from qcodes_parity.calibration.routines.mismatch import MAX_MISMATCH
from qcodes_parity.calibration.routines.newton import Measured, converge, measure_slopes
from qcodes_parity.calibration.routines.probe import GROUND, MIDDLE, OUTER, Probe
from qcodes_parity.calibration.routines.resonators import Resonator, Resonators, ResultWithLines
from qcodes_parity.calibration.routines.step import Step
from qcodes_parity.encoding import CHANNELS, Encoding
from qcodes_parity.results import Quantity

# Signal to average for the final lines, in units of tau. The outer qubit's is only shown, since the
# mismatch gives it more exactly.
TAUS_FOR_THE_GROUND_LINE = 40_000
_TAUS_TO_FIT_A_LINE = {GROUND: TAUS_FOR_THE_GROUND_LINE, OUTER: 3000}

# Allowances for what averaging cannot remove. What two qubits typically differ by turns the
# responses a little too: in the share of failed preparations, and in the decay rate per second.
_UNLIKE_PREPARATION = 0.015
_UNLIKE_DECAY = 5e4
PULL_OF_DECAYS = 0.003  # of kappa: what the fit leaves of the pull of decays on an excited line

# 2 chi / kappa below this lets 00 and 11 dephase at over a tenth of the measurement's own rate.
_MIN_RESOLUTION = 3.0


@dataclass(frozen=True, eq=False)
class ChiMatch(ResultWithLines):
    """Both resonators at the match. Their linewidths are in `estimates`.

    Attributes:
        chi: For each resonator, the mean of its two qubits' chi in Hz.
        dephasing: What the remaining mismatch and the finite chi cost.
        mismatch: The size of each remaining mismatch, in units of kappa, if it is known.
        slopes: The `jacobian` of `Slopes`; None if a refresh did not need to know it.
        periods: Each line's bias for one flux quantum.
    """

    chi: Floats
    dephasing: Dephasing
    mismatch: tuple[Quantity | None, ...]
    slopes: Floats | None
    periods: Floats


def match_chi(probe: Probe, step: Step, resonators: Resonators, maps: FluxMaps) -> ChiMatch:
    """Run the routine, from the `resonators` as they are at the present biases, near the match."""
    rough_slopes = [flux_map.slope for flux_map in maps.maps]
    periods = [flux_map.period for flux_map in maps.maps]
    slopes = measure_slopes(probe, step, resonators, periods, rough_slopes)
    resonators, measured, error = converge(probe, step, resonators, slopes, least_corrections=1)
    # A map's slope has the true sign, since it comes from the pump's own frequencies.
    mismatch = measured * np.sign(slopes.jacobian.diagonal() * rough_slopes)
    for k, (resonator, flux_map) in enumerate(zip(resonators, maps.maps, strict=True)):
        if resonator.pulse_search:
            crosstalk = slopes.jacobian[k, 1 - k] / slopes.jacobian[k, k]
            tune_pulse_at_match(probe, step, resonator, flux_map, resonator.middle, crosstalk)
    error = np.hypot(error, _error_from_unlike_qubits(probe.kappa, resonators))

    matched = []
    kappa_errors = np.zeros(2)
    for k, resonator in enumerate(resonators):
        measured_lines, fits = _measure_final_lines(probe, step, resonator)
        step.panels += plot_lines(f"Resonator {resonator.name}", fits)
        # In a difference, decay narrows the ground state's line.
        kappa_fit = fits[MIDDLE] if resonator.relocks else fits[GROUND]
        probe = probe.with_kappa(k, kappa_fit.kappa)
        kappa_errors[k] = kappa_fit.kappa_error
        _report(probe, step, resonator, fits, kappa_fit, Measured(mismatch[k], error[k]))
        matched.append(replace(measured_lines, outer=measured_lines.middle + 2 * mismatch[k]))

    kappa = probe.kappa
    chi = np.array([(resonator.chi(OUTER) + resonator.chi(MIDDLE)) / 2 for resonator in matched])
    dephasing = dephasing_within_parities(
        mismatch / kappa, error / kappa, chi / kappa, kappa_errors / kappa
    )
    _warn_of_low_resolution(step, chi, kappa, dephasing)
    sizes = tuple(map(Quantity, abs(mismatch) / kappa, error / kappa))
    return ChiMatch(
        probe.estimates, tuple(matched), chi, dephasing, sizes, slopes.jacobian, slopes.periods
    )


# Acquiring


def _measure_final_lines(
    probe: Probe, step: Step, resonator: Resonator
) -> tuple[Resonator, dict[Encoding, ResonatorFit]]:
    """Qubit 2's line comes first, since the pump goes by it and the others have moved with it."""
    middle = measure_odd_line(probe, step, resonator, "matched")
    ground = resonator.ground + middle.frequency - resonator.middle
    resonator = replace(resonator, ground=ground, outer=middle.frequency, middle=middle.frequency)
    resonator, fits = measure_lines(probe, step, resonator, _TAUS_TO_FIT_A_LINE, "matched")
    return resonator, fits | {MIDDLE: middle}


# Fitting


def _error_from_unlike_qubits(kappa: Floats, resonators: Resonators) -> Floats:
    """The false mismatch in Hz from two qubits that differ in their preparation and their decay.

    Shots that end up in the ground state add some of its line, which lies 2 chi away. That turns
    a response by about `unlikeness / (2 chi)`.
    """
    chi = np.array([resonator.chi(MIDDLE) for resonator in resonators])
    unlikeness = np.hypot(_UNLIKE_PREPARATION * kappa, _UNLIKE_DECAY / (2 * np.pi))
    return kappa / 4 * unlikeness / (2 * chi)


# Checking and reporting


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
    odd_error = math.hypot(middle.frequency_error, mismatch.error, PULL_OF_DECAYS * kappa)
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
