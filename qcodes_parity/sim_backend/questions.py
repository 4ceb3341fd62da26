"""The plain simulated sequencer's final readout through the parity resonators."""

import math
from collections.abc import Sequence

import numpy as np

from qcodes_parity._model.codes import Codes
from qcodes_parity._model.questions import Question
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._util.config import Duration, Seconds, Settings
from qcodes_parity.drivers.asking import ResonatorTone
from qcodes_parity.sim_backend._kernels import States
from qcodes_parity.sim_backend.chip import Chip
from qcodes_parity.sim_backend.line_tones import echo_of_tones

# What the simulated stations use. The amplitude is 6 dB above the presets' pumps, and the duration
# four times the published resonators' 1 / (pi kappa). Less of either leaves more noise, and a
# longer readout lets more qubits decay.
USUAL_AMPLITUDE = 0.2
USUAL_DURATION = 2e-6


class ResonatorReadout(Settings):
    """The keys of a controller's `readout`, without its port and its oscillator."""

    duration: Duration = USUAL_DURATION
    delay: Seconds = 0.0
    resonator12: ResonatorTone = ResonatorTone(amplitude=USUAL_AMPLITUDE)
    resonator23: ResonatorTone = ResonatorTone(amplitude=USUAL_AMPLITUDE)


class Ending:
    """What follows a question's record: a wait, the mapping pulses, and the tones.

    The chip's pumps go on sounding throughout, as separate sources would.

    Attributes:
        mapping: The sample, counted from the record's end, at whose start the pulses act.
        samples: The length of the whole ending.
    """

    def __init__(self, chip: Chip, readout: ResonatorReadout, question: Question) -> None:
        self._chip = chip
        self._frequencies = np.array([tone.frequency for tone in question.tones])
        rate = chip.device.digitizer.sample_rate
        amplitudes = [readout.resonator12.amplitude, readout.resonator23.amplitude]
        sounding = max(round(readout.duration * rate), 1)
        self._envelopes = np.outer(amplitudes, np.ones(sounding)).astype(complex)
        self.mapping = round((question.wait + readout.delay) * rate)
        pulse = math.ceil((chip.device.pulses.duration or 0) * rate)
        self.samples = self.mapping + pulse + sounding

    def means(self, history: States) -> Complexes:
        """The `(shots, 2)` means as shares of full scale, from the states up to the tones' end."""
        chip = self._chip
        echo = echo_of_tones(chip, chip.rng, history, self._frequencies, self._envelopes)
        return np.sum([part.mean(axis=2) for part in echo], axis=0).T / -chip.code_format.low


def play_questions(
    chip: Chip,
    readout: ResonatorReadout,
    questions: Sequence[Question],
    repetitions: int,
    samples: int,
    reset_time: float,
) -> tuple[Codes, Complexes]:
    """As `Chip.play`, but it returns the codes and the means of the tones."""
    ending = Ending(chip, readout, questions[0])
    dt = 1 / chip.device.digitizer.sample_rate
    record = max(round(questions[0].duration / dt), 1)
    mapping_time = (record + ending.mapping) * dt
    duration = (record + ending.samples) * dt
    shots = [
        Shot(question.prepare, duration, (*question.flips, (mapping_time, question.asked)))
        for question in questions
    ]
    played = chip.play_through(shots, repetitions, samples, reset_time)
    return played.codes, ending.means(played.history[:, : played.end])
