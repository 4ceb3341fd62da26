"""Turning each pump's phase until its parity signal lies on the quadrature that is read.

That is the amplified quadrature where only one passes, and otherwise I. The signal along it is
measured at two phases a quarter of a turn apart, so the mixer's sense does not matter.
"""

import math

import numpy as np

from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity.calibration.routines.probe import ALL, GROUND, MIDDLE, Probe

# For each state and phase. The phase is then good to about 0.03 rad, which costs 0.1 % in tau.
_TAUS = 1500


def align_phases(probe: Probe) -> None:
    """Align each pump that has a phase. The pumps must be on their odd lines, and end on."""
    for k, pump in enumerate(probe.readout.pumps):
        if "phase" in pump.parameters:
            align_phase(probe, k)
    probe.switch_pumps(True, True)


def align_phase(probe: Probe, k: int, chi: float | None = None) -> None:
    """Align pump `k`, which ends on, and alone. `chi` is in Hz, and by default the design's."""
    readout = probe.readout
    probe.pump_alone(k)
    responses = []
    for degrees in (0, 90):
        with probe.phases_turned([k], degrees):
            means = probe.digitized_means([GROUND, MIDDLE, ALL], probe.shots_for(k, _TAUS))
        ground, *excited = means[..., k].mean(axis=0)
        responses.append(ground - np.array(excited))
    if chi is None:
        chi = readout.design[k].chi if readout.has_design else math.inf
    lean = math.atan(probe.kappa[k] / (4 * abs(chi)))
    turn = _best_turn(np.array(responses), lean, probe.turns_phase(k))
    phase = readout.pumps[k].phase
    phase.set((phase.get() + math.degrees(turn)) % 360)


def _best_turn(responses: Complexes, lean: float, has_own_axis: bool) -> float:
    """By how much to turn the pump's phase, in rad.

    Args:
        responses: 000 less 010 and 000 less 111, at the present phase and at 90 degrees more, as
            `(phases, states)`.
        lean: The angle between the steps from an odd state to 00, and to the middle of 00 and 11.
        has_own_axis: Whether the chain passes one quadrature only.
    """
    # Squaring makes the opposite ends of the ellipse alike, and leaves the direction of its axis.
    axis = np.exp(0.5j * np.angle(np.sum(responses[:, 0] ** 2))) if has_own_axis else 1
    now, later = (responses / axis).real
    # Along the axis, a response is largest once the phase is turned by the angle of this number.
    to_odd, to_all = now + 1j * later
    # Decay leaves it unknown how far 11 lies to one side, but not to which side.
    return float(np.angle(to_odd) - math.copysign(lean, (to_all / to_odd).imag))
