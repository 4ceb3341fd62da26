"""Test whether the pumps still lie on the odd lines, and measure kappa and chi again if not."""

import math
from dataclasses import replace
from typing import NamedTuple

from qcodes_parity.calibration.fits.resonator import ResonatorFit
from qcodes_parity.calibration.routines.lines import measure_line, measure_odd_line, plot_lines
from qcodes_parity.calibration.routines.matching import PULL_OF_DECAYS, TAUS_FOR_THE_GROUND_LINE
from qcodes_parity.calibration.routines.probe import GROUND, MIDDLE, Probe, whole_kilohertz
from qcodes_parity.calibration.routines.resonators import Resonator
from qcodes_parity.calibration.routines.step import Step
from qcodes_parity.results import Quantity

# Signal to average for a first look at qubit 2's line, in units of tau. That gives it to about
# 0.013 kappa if the sources keep their phase, and is enough for the fit to allow for a Kerr shift.
_TAUS_FOR_A_LOOK = 16_000

# In kappa. A pump must be within 0.05 of its line, and stays where it is if it is nearer than half
# of that. A first look is believed if it leaves two errors of room.
_KEPT_OFFSET = 0.025
_MOST_OFFSET = 0.05
# A line whose width has changed by this share puts kappa and chi in doubt, as does one that has
# moved beyond the pump's tolerance. Decay widens an odd line by up to 8 %.
_SAME_WIDTH = 0.15


class Centring(NamedTuple):
    """One resonator, with its odd lines taken to lie at the pump.

    Attributes:
        odd: The odd line as it was measured.
        fit: The last fit of qubit 2's line.
        has_pump_moved: Whether the pump had to be moved to the line.
        is_as_before: Whether the old kappa and chi still hold.
    """

    resonator: Resonator
    odd: Quantity
    fit: ResonatorFit
    has_pump_moved: bool
    is_as_before: bool


def keep_centred(
    probe: Probe, step: Step, resonator: Resonator, old_frequency: float, mismatch: float
) -> Centring:
    """Leave the pump on the odd line: at its `old_frequency` if that will do.

    Args:
        mismatch: Its size in kappa. The odd line lies so far from qubit 2's, to an unknown side.
    """
    kappa = probe.kappa[resonator.k]
    doubt = math.hypot(mismatch, PULL_OF_DECAYS) * kappa
    fit = measure_line(probe, step, resonator, MIDDLE, _TAUS_FOR_A_LOOK, "line")
    offset = abs(fit.frequency - old_frequency) / kappa
    error = math.hypot(fit.frequency_error, doubt) / kappa
    if offset >= _KEPT_OFFSET or offset + 2 * error >= _MOST_OFFSET:
        fit = measure_odd_line(probe, step, _at(resonator, fit.frequency), "line")
        offset = abs(fit.frequency - old_frequency) / kappa
    has_moved = bool(offset >= _KEPT_OFFSET)
    frequency = whole_kilohertz(fit.frequency) if has_moved else old_frequency
    pump = probe.readout.pumps[resonator.k]
    pump.frequency.set(frequency)

    name = resonator.name
    odd = Quantity(fit.frequency, math.hypot(fit.frequency_error, doubt), "Hz")
    step.values[f"odd_frequency{name}"] = odd
    step.warn_unless(f"centred{name}", True, f"the pump lay {offset:.3f} kappa from the line")
    step.panels += plot_lines(f"Resonator {name}", {MIDDLE: fit})
    is_as_wide = abs(fit.kappa - kappa) < _SAME_WIDTH * kappa + 3 * fit.kappa_error
    centred = replace(_at(resonator, frequency), power=pump.power.get())
    return Centring(centred, odd, fit, has_moved, bool(is_as_wide and offset < _MOST_OFFSET))


def measure_kappa_and_chi(
    probe: Probe, step: Step, centring: Centring
) -> tuple[Resonator, float, float]:
    """Measure the ground state's line, and put the pump back.

    Returns:
        The resonator with that line, and its kappa and chi in Hz.
    """
    resonator = centring.resonator
    pump = probe.readout.pumps[resonator.k]
    frequency = pump.frequency.get()
    ground = measure_line(probe, step, resonator, GROUND, TAUS_FOR_THE_GROUND_LINE, "line")
    pump.frequency.set(frequency)

    name = resonator.name
    # In a difference, decay narrows the ground state's line.
    width = centring.fit if resonator.relocks else ground
    chi = (centring.odd.value - ground.frequency) / 2
    chi_error = math.hypot(ground.frequency_error, centring.odd.error or 0) / 2
    step.values[f"chi{name}"] = Quantity(chi, chi_error, "Hz")
    step.values[f"kappa{name}"] = Quantity(width.kappa, width.kappa_error, "Hz")
    step.panels += plot_lines(f"Resonator {name}", {GROUND: ground})
    return replace(resonator, ground=ground.frequency), width.kappa, chi


def _at(resonator: Resonator, odd: float) -> Resonator:
    """The resonator with all its lines moved alike, so that the odd ones lie at `odd`."""
    return replace(resonator, ground=resonator.ground + odd - resonator.odd, outer=odd, middle=odd)
