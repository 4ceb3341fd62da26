"""Finding a tunable qubit through its parity resonator, and tuning its pi pulse.

The pump stays at one frequency while the pulse's frequency and amplitude are swept. Each photon in
the resonator shifts the qubit by 2 chi. In use, a state is prepared from 000 with the pump on the
odd line, where the resonator is dark. So that is also where a pulse is tuned. Where the odd line is
not yet known, the pump goes `beside_the_ground_line`.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from qcodes_parity.calibration.fits.qubit import fit_pulse, fit_rabi, rough_line
from qcodes_parity.calibration.routines.probe import GROUND, MIDDLE, OUTER, Probe, whole_kilohertz
from qcodes_parity.calibration.routines.pulse_trials import Trials, Tuning, pump_alone_on
from qcodes_parity.drivers import ParityReadout
from qcodes_parity.drivers.abilities import can_tune_qubits

# The response at which the qubit counts as found. The first side lobe of a square pulse has 0.12.
_FOUND = 0.3
# A pulse with this response is no noise, and near enough to a pi pulse to be tuned from there.
_PLAINLY_FOUND = 0.6
# A pulse with this response is left as it is, at the price of errors that are a third larger.
_GOOD_ENOUGH = 0.75
_TAUS_TO_TRY_A_PULSE = 400  # which gives the response to about 0.06

# The search goes outwards in steps, in Hz. The first search must not step over a line of unknown
# width; a square pulse of 200 ns excites a band of about this width.
_FIRST_STEP = 4e6
_STEP_OVER_WIDTH = 0.6  # later searches know the width, and always land within the line
# Choices that bound the time spent on a qubit that never answers. The manual states the reach.
_REACH = 600e6
_MOST_STEPS = 150  # to each side; the reach over the first step
_NEARBY = 150e6  # a later search tries other amplitudes only this far: half a usual tuning range
_MOST_CANDIDATES = 3
# The trials in the first list of a search, and in the longest. Each list is twice the last, so that
# neither the number of lists nor the trials beyond the qubit grow large.
_FIRST_LIST = 16
_LONGEST_LIST = 128
# A pulse of twice the pi amplitude leaves the qubit where it was, so weaker pulses are tried too.
_WEAKER = 0.5
_STRONGER = 1.35  # the strongest trial, over the amplitude that is expected

# Where to look around a qubit that has answered: in Hz if its width is unknown, and else in widths.
# The first reach from the band of a pulse of 400 ns to that of a pulse of 4 ns.
_OFFSETS_IN_HZ = np.geomspace(1e6, 128e6, 8)
_OFFSETS_IN_WIDTHS = np.array([0.5, 1.0])

# One sweep tunes both frequency and amplitude. Each trial is a detuning in widths and a factor on
# the amplitude. The middle is a Rabi sweep. Two more, one on each flank, show whether the drive
# line passes more on one side, which would otherwise pass for a shift of the qubit.
_DETUNINGS, _FACTORS = np.transpose(
    [
        *[(0, 0.3), (0, 0.55), (-0.4, 0.6), (0.4, 0.6), (0, 0.8), (-0.8, 0.85), (0.8, 0.85)],
        *[(detuning, factor) for factor in (1, _STRONGER) for detuning in (-0.4, 0, 0.4)],
    ]
)
_LEAST_TRIALS = 7  # one more than the fit has parameters
# The sweep is repeated around the fitted pulse until that lies well inside it. The limits are
# choices: tighter ones cost further sweeps.
_MOST_SWEEPS = 6
_CENTRED = 0.4  # of the width
_SAME_WIDTH = (0.7, 1.4)
_INSIDE_THE_SWEEP = (0.7, 1.2)
# A fit is poor if its residuals are above both of these. The shape of a square pulse alone leaves
# under half of the second, which is a share of the largest response.
_POOR_FIT_IN_ERRORS = 1.8
_POOR_FIT = 0.15
# Over the amplitude that the sequencer came with. A choice: more would follow a lossier drive
# line, but send ever stronger pulses to a qubit that does not answer.
_MOST_AMPLITUDE_GROWTH = 3.0

# A pulse that is kept gets a last Rabi sweep on resonance, where the response is a sine squared for
# any shape of pulse. The strongest trial says most, since the response is steepest there.
_RABI_FACTORS = np.array([0.5, 1, _STRONGER, _STRONGER])
_RABI_EFFORT = 6  # over that of the sweep before it, which shares its shots among far more trials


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

    @property
    def knows_width(self) -> bool:
        return not math.isnan(self.width)


class PiPulse(NamedTuple):
    """A tuned pulse: its frequency, its amplitude, and the width in Hz of the band it excites."""

    frequency: float
    amplitude: float
    width: float


def beside_the_ground_line(ground: float, chi: float, kappa: float) -> float:
    """A frequency for the pump at which the qubit shows, wherever its own line lies.

    One linewidth from the ground state's line, about half of the contrast is left, but only a fifth
    of the photons that shift and broaden the qubit. Towards the odd line, that line adds contrast.
    """
    return ground + math.copysign(min(kappa, 2 * abs(chi)), chi)


def find_pulse(
    probe: Probe,
    k: int,
    search: PulseSearch,
    line: float,
    near: float | None = None,
    effort: int = 1,
    *,
    amplitude: float | None = None,
) -> PiPulse | None:
    """Find the outer qubit of resonator `k`, and leave its pi pulse tuned.

    The pulse no longer follows a measured curve afterwards.

    Args:
        line: Where to put the pump: on the odd line, or `beside_the_ground_line`.
        near: The frequency at which the search starts; by default the pulse's present one.
        effort: A factor on the shots that refine the pulse once it has been found.
        amplitude: The pi amplitude that is expected; by default the pulse's present one.

    Returns:
        The pulse. None if the qubit was not found, and the pulse is then as it was.
    """
    pulses = probe.readout.pulses
    old_frequency, old_amplitude = pulses.tuning(k)
    pulses.replace_curve(k, None)
    trials = Trials.on_line(probe, k, line)
    expected = PiPulse(near or old_frequency, amplitude or old_amplitude, search.width)
    pulse = tune_nearby(trials, search, expected) if search.knows_width else None
    pulse = pulse or _search(trials, search, expected)
    if pulse is None:
        pulses.tune(k, old_frequency, old_amplitude)
        return None
    if effort > 1:
        pulse = _refine(trials.with_effort(effort), search, pulse)
    pulses.tune(k, pulse.frequency, pulse.amplitude)
    return pulse


def retune_if_weak(probe: Probe, k: int, search: PulseSearch, line: float) -> None:
    """Put the pump on the odd `line`, and `find_pulse` only if the present pulse does not work.

    A pulse that follows its curve usually does. The states are those that a mismatch is measured
    with, so that the sequencer need not be given another list.
    """
    pump_alone_on(probe, k, line)
    means = probe.settled_means([GROUND, OUTER, MIDDLE], probe.shots_for(k, _TAUS_TO_TRY_A_PULSE))
    ground, outer, middle = means[..., k].mean(axis=0)
    if abs(outer - ground) < _GOOD_ENOUGH * abs(middle - ground):
        find_pulse(probe, k, search, line)


def tune_nearby(trials: Trials, search: PulseSearch, pulse: PiPulse) -> PiPulse | None:
    """The pi pulse, from sweeps that start around `pulse`; None if the qubit does not answer there.

    The sequencer may be left with any of the trial pulses. A width that is known is kept.
    """
    for _ in range(_MOST_SWEEPS):
        responses, error = _sweep(trials, search, pulse, _DETUNINGS, _FACTORS)
        played = np.isfinite(responses)
        if played.sum() < _LEAST_TRIALS:
            return None
        fit = fit_pulse(_DETUNINGS[played], _FACTORS[played], responses[played], error)
        is_poor = fit.misfit > max(_POOR_FIT_IN_ERRORS * error, _POOR_FIT * fit.largest_response)
        if is_poor and responses[played].max() > _FOUND:
            # Far too strong a pulse turns the qubit many times, and answers off resonance too.
            pulse = pulse._replace(amplitude=_WEAKER * pulse.amplitude)
            continue
        if fit.largest_response < _FOUND:
            return None
        is_centred = abs(fit.detuning) < _CENTRED
        is_inside = (
            is_centred
            and _INSIDE_THE_SWEEP[0] < fit.factor < _INSIDE_THE_SWEEP[1]
            and (search.knows_width or _SAME_WIDTH[0] < fit.width < _SAME_WIDTH[1])
        )
        # The result is no stronger than a pulse that was played, so the sequencer will take it. And
        # a response that is weak for being off resonance is no reason for stronger pulses.
        most_growth = _FACTORS[played].max() if is_centred else 1
        frequency = pulse.frequency + pulse.width * np.clip(
            fit.detuning, _DETUNINGS[played].min(), _DETUNINGS[played].max()
        )
        pulse = PiPulse(
            whole_kilohertz(float(frequency)),
            float(pulse.amplitude * min(fit.factor, most_growth)),
            pulse.width if search.knows_width else pulse.width * fit.width,
        )
        # Where the sequencer's full scale is near, a pulse that is a little weak must do.
        if is_inside or (is_centred and most_growth <= 1 < fit.factor < _STRONGER):
            return pulse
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


def _sweep(
    trials: Trials, search: PulseSearch, pulse: PiPulse, detunings: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray, float]:
    """The responses to pulses around `pulse`, and their error. Too strong a pulse gives NaN."""
    frequencies = pulse.frequency + pulse.width * detunings
    amplitudes = pulse.amplitude * factors
    allowed = abs(amplitudes) <= search.most_amplitude
    responses = np.full(len(factors), math.nan)
    if not allowed.any():
        return responses, math.nan
    tunings = list(zip(frequencies[allowed], amplitudes[allowed], strict=True))
    responses[allowed], error = trials.responses(tunings)
    return responses, error


def _refine(trials: Trials, search: PulseSearch, pulse: PiPulse) -> PiPulse:
    """Tune a pulse that is already near its best once more, and then its amplitude alone."""
    pulse = tune_nearby(trials, search, pulse) or pulse
    trials = replace(trials, shots=_RABI_EFFORT * trials.shots)
    responses, _ = _sweep(trials, search, pulse, np.zeros(len(_RABI_FACTORS)), _RABI_FACTORS)
    played = np.isfinite(responses)
    if len(set(_RABI_FACTORS[played])) < 2:  # the fit has two parameters
        return pulse
    factor = fit_rabi(_RABI_FACTORS[played], responses[played])
    factor = min(factor, _RABI_FACTORS[played].max())
    return pulse._replace(amplitude=float(factor * pulse.amplitude))


def _search(trials: Trials, search: PulseSearch, expected: PiPulse) -> PiPulse | None:
    """Go outwards from the `expected` pulse until the qubit answers, and tune the pulse there."""
    answers = _answers(trials, _search_pattern(search, expected))
    for (frequency, amplitude), response in itertools.islice(answers, _MOST_CANDIDATES):
        rough: PiPulse | None = PiPulse(frequency, amplitude, search.width)
        if response < _PLAINLY_FOUND or not search.knows_width:
            rough = _look_around(trials, search, frequency, amplitude)
        if rough and (pulse := tune_nearby(trials, search, rough)):
            return pulse
    return None


def _search_pattern(search: PulseSearch, expected: PiPulse) -> list[Tuning]:
    """The pulses to try, with the likeliest first."""
    step = _STEP_OVER_WIDTH * search.width if search.knows_width else _FIRST_STEP
    steps = min(math.ceil(_REACH / step), _MOST_STEPS)
    outwards = sorted(range(-steps, steps + 1), key=abs)
    if search.knows_width:
        nearby = [offset for offset in outwards if abs(offset) * step <= _NEARBY]
        passes = [(1, nearby), (_WEAKER, nearby), (1, outwards[len(nearby) :]), (_STRONGER, nearby)]
    else:  # a qubit that has never answered is sent nothing stronger than the laboratory's pulse
        passes = [(1, outwards), (_WEAKER, outwards)]
    return [
        (expected.frequency + offset * step, factor * expected.amplitude)
        for factor, offsets in passes
        if abs(factor * expected.amplitude) <= search.most_amplitude
        for offset in offsets
    ]


def _answers(trials: Trials, pattern: list[Tuning]) -> Iterator[tuple[Tuning, float]]:
    """Play the pattern only as far as it is asked for, and yield each answer with its response."""
    size = _FIRST_LIST if trials.in_one_list else 1
    while pattern:
        tunings = sorted(pattern[:size])
        pattern = pattern[size:]
        responses = trials.responses(tunings).values
        answered = np.flatnonzero(responses > _FOUND)
        for index in sorted(answered, key=lambda index: -responses[index]):
            yield tunings[index], responses[index]
        if trials.in_one_list:
            size = min(2 * size, _LONGEST_LIST)


def _look_around(
    trials: Trials, search: PulseSearch, frequency: float, amplitude: float
) -> PiPulse | None:
    """A rough pi pulse near one that has answered, or None if that was noise.

    Too strong a pulse answers only on the flanks of the line, so a weaker one is tried as well.
    """
    above = search.width * _OFFSETS_IN_WIDTHS if search.knows_width else _OFFSETS_IN_HZ
    frequencies = frequency + np.concatenate([-above[::-1], [0], above])
    amplitudes = (amplitude, _WEAKER * amplitude)
    responses = trials.responses(list(itertools.product(frequencies, amplitudes))).values
    by_amplitude = np.nan_to_num(responses).reshape(-1, 2).T
    # The two highest responses decide, since a single one may be noise.
    heights = np.sort(by_amplitude)[:, -2:].mean(axis=1)
    best = int(heights.argmax())
    if by_amplitude[best].max() < _FOUND:
        return None
    centre, width = rough_line(frequencies, by_amplitude[best])
    return PiPulse(centre, amplitudes[best], search.width if search.knows_width else width)
