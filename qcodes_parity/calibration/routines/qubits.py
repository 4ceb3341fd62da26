"""Finding a tunable qubit through its parity resonator, and tuning its pi pulse.

The pump stays on one line of the resonator while the pulse's frequency and amplitude are swept.
Exciting the outer qubit moves the resonator about as far as exciting qubit 2 does. So the response
is given as a share of that to qubit 2's pi pulse, and is near 1 for a good pi pulse.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from qcodes_parity.calibration.fits.qubit import fit_line, fit_rabi
from qcodes_parity.calibration.routines.probe import GROUND, MIDDLE, Probe, whole_kilohertz
from qcodes_parity.drivers import ParityReadout
from qcodes_parity.drivers.abilities import can_tune_qubits
from qcodes_parity.encoding import Encoding

_OUTER_QUBIT_ALONE = (Encoding.XII, Encoding.IIX)  # by k

# Signal to average for each trial pulse. The response is then good to about 0.04, far below the
# threshold. The two references serve every trial, so they are averaged for longer.
_TAUS_PER_TRIAL = 200
_REFERENCE_EFFORT = 4
# The response at which the qubit counts as found. The first side lobe of a square pulse has 0.12.
_FOUND = 0.3

# The search goes outwards in steps, in Hz. The first search must not step over a line of unknown
# width; a square pulse of 200 ns excites a band of about this width.
_FIRST_STEP = 4e6
_STEP_OVER_WIDTH = 0.6  # later searches know the width, and always land within the line
# Choices that bound the time spent on a qubit that never answers. The manual states the reach.
_REACH = 600e6
_MOST_STEPS = 150  # to each side; the reach over the first step

# An unknown width is grown by this factor until the response has fallen off on both sides.
_WIDTH_GROWTH = 1.5
_WIDEST = 200e6  # in Hz: that of a square pulse of about 4 ns
# The line is swept over one width to each side. The sweep is repeated around the fitted centre
# until the fit agrees with the guess. The limits are choices: tighter ones cost further sweeps.
_LINE_POINTS = 7
_LEAST_LINE_POINTS = 4  # one more than the fit has parameters
_MOST_LINE_SWEEPS = 4
_CENTRED = 0.4  # of the width
_SAME_WIDTH = (0.7, 1.4)

# The Rabi sweep, in multiples of the present amplitude. It is repeated around the fitted amplitude
# until that lies well inside the sweep, where the fit has points to both sides of the maximum.
_RABI_FACTORS = np.array([0.4, 0.6, 0.8, 1.0, 1.2, 1.4])
_LEAST_RABI_POINTS = 3  # one more than the fit has parameters
_MOST_RABI_SWEEPS = 3
_INSIDE_THE_SWEEP = (0.75, 1.3)
_MOST_GROWTH_PER_SWEEP = 1.5  # a fit that points far beyond the sweep is not trusted
# Over the amplitude that the sequencer came with. A choice: more would follow a lossier drive
# line, but send ever stronger pulses to a qubit that does not answer.
_MOST_AMPLITUDE_GROWTH = 3.0


@dataclass(frozen=True)
class PulseSearch:
    """What guides the search for one qubit.

    Attributes:
        most_amplitude: No stronger pulse is tried.
        width: The full width at half height of the pulse's response in Hz; NaN until measured.
    """

    most_amplitude: float
    width: float = math.nan

    @classmethod
    def first(cls, readout: ParityReadout, k: int) -> Self:
        """The search for a qubit that has not been found before."""
        _, amplitude = readout.pulses.tuning(k)
        return cls(_MOST_AMPLITUDE_GROWTH * abs(amplitude))


class PiPulse(NamedTuple):
    """A tuned pulse: its frequency, its amplitude, and the width in Hz of the band it excites."""

    frequency: float
    amplitude: float
    width: float


def find_pulse(
    probe: Probe,
    k: int,
    search: PulseSearch,
    line: float,
    near: float | None = None,
    effort: int = 1,
) -> PiPulse | None:
    """Find the outer qubit of resonator `k`, and leave its pi pulse tuned.

    The pulse no longer follows a measured curve afterwards.

    Args:
        line: Where to put the pump: on the ground state's line or on the odd one.
        near: The frequency at which the search starts; by default the pulse's present one.
        effort: A factor on the shots that refine the pulse once the qubit has answered.

    Returns:
        The pulse. None if the qubit was not found, and the pulse is then as it was.
    """
    pulses = probe.readout.pulses
    old_frequency, old_amplitude = pulses.tuning(k)
    pulses.replace_curve(k, None)
    trials = _Trials.on_line(probe, k, line)
    rough = _search_outwards(trials, near or old_frequency, old_amplitude, search.width)
    if math.isfinite(rough):
        trials = trials._replace(shots=trials.shots * effort)
        frequency, width = _centre(trials, rough, old_amplitude, search.width)
        amplitude = _pi_amplitude(trials, frequency, old_amplitude, search.most_amplitude)
        if not math.isnan(frequency + amplitude):
            pulses.tune(k, frequency, amplitude)
            return PiPulse(frequency, amplitude, width)
    pulses.tune(k, old_frequency, old_amplitude)
    return None


def why_pulses_miss(readout: ParityReadout, qubit: int) -> str:
    """Advice for an error message about qubit 1, 2 or 3, which its pi pulse does not excite."""
    k = qubit // 2
    if qubit != 2 and readout.pulses.given[k]:
        return f"its pi pulse misses: check the curve that is given as qubit{qubit}"
    if qubit != 2 and not can_tune_qubits(readout.sequencer):
        return (
            "if it does not decay at once, its pi pulse misses: flux moves the qubit, and the "
            f"sequencer {readout.sequencer.name} cannot follow without `tune_qubit`"
        )
    return "check that the sequencer's pi pulses reach it, and that it does not decay at once"


class _Trials(NamedTuple):
    """Plays trial pulses on the outer qubit of resonator `k`, with so many `shots` of each.

    Attributes:
        ground: The signal with no qubit excited.
        contrast: What exciting qubit 2 adds to that signal.
    """

    probe: Probe
    k: int
    shots: int
    ground: complex
    contrast: complex

    @classmethod
    def on_line(cls, probe: Probe, k: int, line: float) -> "_Trials":
        """Put the pump on `line`, and measure the two references there."""
        probe.pump_alone(k)
        probe.readout.pumps[k].frequency.set(whole_kilohertz(line))
        shots = probe.shots_for(k, _TAUS_PER_TRIAL)
        means = probe.settled_means([GROUND, MIDDLE], _REFERENCE_EFFORT * shots)
        ground, middle = means.mean(axis=0)[:, k]
        return cls(probe, k, shots, ground, middle - ground)

    def response(self, frequency: float, amplitude: float) -> float:
        """The response to one pulse, as a share of the contrast; NaN if it cannot be played."""
        try:
            self.probe.readout.pulses.tune(self.k, whole_kilohertz(frequency), amplitude)
        except ValueError:
            return math.nan
        means = self.probe.settled_means([_OUTER_QUBIT_ALONE[self.k]], self.shots)
        return float(((means[:, 0, self.k].mean() - self.ground) / self.contrast).real)

    def answers(self, frequency: float, amplitude: float) -> bool:
        return self.response(frequency, amplitude) > _FOUND


def _search_outwards(trials: _Trials, near: float, amplitude: float, width: float) -> float:
    """The frequency closest to `near` at which the qubit answers twice running, or NaN."""
    step = _FIRST_STEP if math.isnan(width) else _STEP_OVER_WIDTH * width
    offsets = [0]
    for count in range(1, min(math.ceil(_REACH / step), _MOST_STEPS) + 1):
        offsets += [-count, count]
    for offset in offsets:
        frequency = near + offset * step
        if trials.answers(frequency, amplitude) and trials.answers(frequency, amplitude):
            return frequency
    return math.nan


def _centre(
    trials: _Trials, frequency: float, amplitude: float, known_width: float
) -> tuple[float, float]:
    """The centre and the width of the response that was found at `frequency`.

    A width that is known is kept. The centre is NaN if too few pulses around it can be played.
    """
    is_width_known = not math.isnan(known_width)
    width = known_width if is_width_known else _rough_width(trials, frequency, amplitude)
    for _ in range(_MOST_LINE_SWEEPS):
        sweep = frequency + width * np.linspace(-1, 1, _LINE_POINTS)
        responses = np.array([trials.response(point, amplitude) for point in sweep])
        played = np.isfinite(responses)
        if played.sum() < _LEAST_LINE_POINTS:
            return math.nan, width
        frequency, fitted_width = fit_line(sweep[played], responses[played], width)
        is_centred = abs(frequency - sweep[_LINE_POINTS // 2]) < _CENTRED * width
        is_as_wide = _SAME_WIDTH[0] < fitted_width / width < _SAME_WIDTH[1]
        if not is_width_known:
            width = fitted_width
        if is_centred and is_as_wide:
            break
    return whole_kilohertz(frequency), width


def _rough_width(trials: _Trials, frequency: float, amplitude: float) -> float:
    """How far from `frequency` the qubit has stopped answering on both sides."""
    width = _FIRST_STEP / 4
    while width < _WIDEST and any(
        trials.answers(frequency + side * width, amplitude) for side in (-1, 1)
    ):
        width *= _WIDTH_GROWTH
    return width


def _pi_amplitude(trials: _Trials, frequency: float, amplitude: float, most: float) -> float:
    """The amplitude of a pi pulse, from Rabi sweeps that start around `amplitude`, or NaN."""
    for _ in range(_MOST_RABI_SWEEPS):
        sweep = amplitude * _RABI_FACTORS[abs(amplitude) * _RABI_FACTORS <= most]
        responses = np.array([trials.response(frequency, point) for point in sweep])
        played = np.isfinite(responses)
        if played.sum() < _LEAST_RABI_POINTS:
            return math.nan
        factors = sweep[played] / amplitude
        pi_factor, height = fit_rabi(factors, responses[played])
        if height < _FOUND:
            return math.nan
        if _INSIDE_THE_SWEEP[0] < pi_factor < _INSIDE_THE_SWEEP[1]:
            return amplitude * min(pi_factor, np.max(factors))  # none stronger than was played
        amplitude *= min(pi_factor, _MOST_GROWTH_PER_SWEEP)
    return math.nan
