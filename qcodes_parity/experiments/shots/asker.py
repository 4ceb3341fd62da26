"""Setting up the final readout through the parity resonators, and turning shots into questions.

Each shot can be asked about one state. An answer says more than yes or no: if only one pair is not
in 00, the shot differs from that state in this pair's outer qubit. So four questions between them
recognise all eight states. They are asked in turn, whatever has happened in the shot, which keeps
every share that is estimated from the answers free of selection.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from qcodes_parity._model.questions import Question, QuestionTone
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration import Calibration
from qcodes_parity.drivers import ParityReadout
from qcodes_parity.drivers.asking import resonator_tones, tone_means
from qcodes_parity.drivers.sequencers.lines import LimitError
from qcodes_parity.encoding import CHANNELS, Encoding
from qcodes_parity.errors import FitError
from qcodes_parity.trackers.events import Masks

QUESTIONS = tuple(map(Encoding, (0b000, 0b111, 0b010, 0b101)))

# How often a mapping pulse fails must not depend on how lately the state arose, since a tracker is
# wrong mostly just after a flip. So the photons get this many times 1 / (pi kappa) to come or go,
# which leaves at most a quarter of their change. A longer wait would let more qubits decay.
_RING_UPS_BEFORE_ASKING = 2

# These put both pairs in 00, in an odd state and in 11. They are read out with no mapping pulses.
TUNING_STATES = tuple(map(Encoding, (0b000, 0b010, 0b111)))
# Of each of those states. The median of so many is good to 0.06 of the noise.
_TUNING_SHOTS = 400
# A tone moves by half a linewidth at a time, so that it ends within a quarter of one from the best
# place, and loses at most a tenth of its signal. So many steps allow for a chi that is a third off.
_MOST_STEPS = 5
# It moves only for a gain of this much of the noise, which is two standard errors of that gain.
_LEAST_GAIN = 0.25
# In units of the noise. With less, noise alone would spoil more than a sixth of a pair's replies.
_LEAST_SEPARATION = 2.0
# The standard deviation of a normal distribution, over its median absolute deviation.
_SIGMAS_IN_A_DEVIATION = 1.4826


class _Lines(NamedTuple):
    """For each resonator, in Hz: how far its 00 line is expected from the pump, and its width."""

    distances: Floats
    kappa: Floats


def _expected_lines(readout: ParityReadout, calibration: Calibration) -> _Lines:
    """From the calibration's chi and kappa, or else from the design values."""
    if calibration.chi and calibration.kappa:
        return _Lines(2 * np.abs(calibration.chi), np.array(calibration.kappa))
    if readout.has_design:
        return _Lines(*np.transpose([(2 * abs(each.chi), each.kappa) for each in readout.design]))
    raise ValueError(
        "a final readout through the parity resonators needs their chi and kappa, and this "
        "calibration has none: give the design values resonator12 and resonator23"
    )


class Asker:
    """Finds the two 00 lines and their thresholds. The chain must be held, with the pumps on.

    Attributes:
        ring_up_time: 1 / (pi kappa) of the narrower resonator in seconds; 0 without ringing.
        tones: What was found.
        signals: The `(shots, TUNING_STATES, 2)` means that gave the thresholds. Each channel is
            turned onto its axis, counted from its threshold, and divided by its noise.

    Raises:
        FitError: If a tone does not tell 00 from the other states.
    """

    def __init__(self, readout: ParityReadout, calibration: Calibration) -> None:
        self._readout = readout
        self._dt = calibration.dt
        self._pumps = [float(pump.frequency.get()) for pump in readout.pumps]
        lines = _expected_lines(readout, calibration)
        self.ring_up_time = float(1 / (math.pi * lines.kappa.min())) if calibration.ringing else 0.0
        # With a positive latency, a pulse shows that much earlier in the record than it is played.
        # The trackers must not see the pulses of a question.
        wait = max(calibration.latency, _RING_UPS_BEFORE_ASKING * self.ring_up_time)
        self._wait = math.ceil(wait / self._dt) * self._dt

        frequencies, means = self._find_lines(lines)
        tones = []
        signals = []
        for k, channel in enumerate(CHANNELS):
            rotation, threshold, signal = _discriminator(means[..., k])
            separation = separation_in(signal)
            if not separation >= _LEAST_SEPARATION:
                raise FitError(
                    f"the final readout's tone at {frequencies[k] / 1e9:.6f} GHz parts 00 from the "
                    f"other states by only {separation:.1f} times its noise, where "
                    f"{_LEAST_SEPARATION:g} is needed. Raise the amplitude of the readout's "
                    f"resonator{channel} or lengthen the readout; or give the 00 line's frequency"
                )
            tones.append(QuestionTone(frequencies[k], self._pumps[k], rotation, threshold))
            signals.append(signal)
        self.tones = (tones[0], tones[1])
        self.signals = np.stack(signals, axis=-1)

    def questions(self, shots: Sequence[Shot]) -> list[Question]:
        """The whole list of shots once for each of `QUESTIONS`."""
        return [self._question(shot, asked, self.tones) for asked in QUESTIONS for shot in shots]

    def _question(
        self, shot: Shot, asked: Encoding, tones: tuple[QuestionTone, QuestionTone]
    ) -> Question:
        return Question(
            shot.prepare, shot.duration, shot.flips, asked=asked, tones=tones, wait=self._wait
        )

    def _find_lines(self, lines: _Lines) -> tuple[list[float], Complexes]:
        """The frequencies at which 00 stands out most, and the means of the shots taken there."""
        tones = resonator_tones(self._readout.sequencer) or ()
        given = np.array([tone.frequency or math.nan for tone in tones])
        is_free = np.isnan(given)
        measured = cache(self._measure)

        def means_at(frequencies: Floats) -> Complexes:
            return measured(*np.where(is_free, frequencies.round(-3), given).tolist())

        # Nearly every transmon has a negative chi, which puts the 00 line above the odd one. Where
        # it is positive, this finds the line of 11 instead, and 111 is the state that stands out.
        best = self._pumps + lines.distances
        ground, odd, excited = _medians(means_at(best))
        best -= 2 * lines.distances * (abs(excited - odd) > abs(ground - odd))

        for _ in range(_MOST_STEPS):
            here = means_at(best)
            to_beat = _distance(here) + _LEAST_GAIN * _noise(here[:, 0].real)
            steps = np.zeros(2)
            for step in (-lines.kappa / 2, lines.kappa / 2):
                try:
                    distance = _distance(means_at(best + step))
                except LimitError:  # the controller cannot play or demodulate a tone there
                    continue
                steps = np.where(distance > to_beat, step, steps)
                to_beat = np.maximum(distance, to_beat)
            if not steps[is_free].any():
                break
            best += steps
        return np.where(is_free, best.round(-3), given).tolist(), means_at(best)

    def _measure(self, frequency12: float, frequency23: float) -> Complexes:
        """The tones' `(shots, TUNING_STATES, 2)` means, at these frequencies."""
        readout = self._readout
        pump12, pump23 = self._pumps
        tones = (QuestionTone(frequency12, pump12), QuestionTone(frequency23, pump23))
        shots = [
            self._question(Shot(state, self._dt), Encoding.III, tones) for state in TUNING_STATES
        ]
        # The sequencer keeps the means of only one batch.
        most_records = readout.homodyne.digitizer.max_records or len(shots) * _TUNING_SHOTS
        batch = max(most_records // len(shots), 1)
        means = []
        for done in range(0, _TUNING_SHOTS, batch):
            readout.shot_codes(shots, min(batch, _TUNING_SHOTS - done))
            means.append(tone_means(readout.sequencer).reshape(-1, len(shots), 2))
        return np.concatenate(means)


def untuned_question(shot: Shot, readout: ParityReadout, calibration: Calibration) -> Question:
    """A question that is never played, with which to see whether a sequencer would take it."""
    pumps = [
        calibration.settings.get(f"{pump.short_name}.frequency") or pump.frequency.get()
        for pump in readout.pumps
    ]
    tone12, tone23 = (QuestionTone(frequency, frequency) for frequency in pumps)
    return Question(shot.prepare, shot.duration, asked=Encoding.XXX, tones=(tone12, tone23))


def with_questions(shots: Sequence[Shot], answers: Masks) -> Masks:
    """What is kept as each shot's final readout: 8 times the state asked about, plus its answer.

    `answers` may cover many repetitions of the list. Other shots' readouts stay as they are.
    """
    asked = [shot.asked if isinstance(shot, Question) else 0 for shot in shots]
    return answers + 8 * np.resize(np.array(asked, np.uint8), len(answers))


def separation_in(signal: Floats) -> float:
    """How far 00 lies from the nearer of the other states, in one channel of `Asker.signals`."""
    ground, *others = np.median(signal, axis=0)
    return float(min(others) - ground)


def _medians(means: Complexes) -> Complexes:
    """The centre of each state's cloud. Failed preparations and decays would pull a mean away."""
    return np.median(means.real, axis=0) + 1j * np.median(means.imag, axis=0)


def _distance(means: Complexes) -> Floats:
    """For each channel, how far 00 lies from the nearer of the other states."""
    ground, *others = _medians(means)
    return abs(others - ground).min(axis=0)


def _noise(values: Floats) -> Floats:
    """The standard deviation along the first axis, but for a few values that lie far out."""
    return _SIGMAS_IN_A_DEVIATION * np.median(abs(values - np.median(values, axis=0)), axis=0)


def _discriminator(means: Complexes) -> tuple[float, float, Floats]:
    """One tone's rotation in degrees, its threshold, and its part of `Asker.signals`.

    The axis is Fisher's, which leans away from the direction in which the noise is largest.
    """
    ground, *others = _medians(means)
    difference = np.mean(others) - ground
    covariance = np.cov(means[:, 0].real, means[:, 0].imag)
    axis = np.linalg.pinv(covariance) @ [difference.real, difference.imag]
    rotation = -math.atan2(axis[1], axis[0])
    along = (means * np.exp(1j * rotation)).real
    threshold = float(np.median(along[:, 0]) + separation_in(along) / 2)
    noise = _noise(along[:, 0]) or math.inf  # a dead input tells nothing apart
    return math.degrees(rotation), threshold, (along - threshold) / noise
