"""The simulated chip under feedback."""

import numpy as np

from qcodes_parity._model.calibration import CalibrationData, require_dt
from qcodes_parity._model.questions import Question, answers
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._signal.demodulation import FrontEnd
from qcodes_parity._signal.normalising import normalise
from qcodes_parity.drivers.code_checks import refuse_clipping
from qcodes_parity.feedback import Controller, FeedbackData
from qcodes_parity.feedback.controllers import code_space
from qcodes_parity.feedback.loop import close_loop
from qcodes_parity.sim_backend._kernels import EXCITED_BITS
from qcodes_parity.sim_backend.chip import Chip
from qcodes_parity.sim_backend.questions import Ending, ResonatorReadout
from qcodes_parity.trackers.events import Masks

# A choice: more shots side by side need more memory, and fewer need more calls. Changing it changes
# the results that a seed gives.
_SHOTS_AT_ONCE = 4000


def play_feedback(
    chip: Chip,
    shot: Shot,
    repetitions: int,
    controller: Controller,
    calibration: CalibrationData,
    readout: ResonatorReadout | None = None,
) -> FeedbackData:
    """Play one shot many times with `controller` in the loop, and read each out at its end.

    A pulse shows in the samples after the controller's own `latency`, plus the device's
    `loop_delay`, of which the controller knows nothing. A `Question` needs a `readout`.
    """
    require_dt(calibration, controller.dt)
    if shot.flips:
        raise ValueError("a shot under feedback can have no flips of its own")
    converter = chip.device.digitizer
    decimation = round(calibration.dt * converter.sample_rate)
    front_end = FrontEnd(
        chip.code_format, converter.sample_rate, converter.intermediate_frequency, decimation
    )
    delay = round((controller.latency + chip.device.pulses.loop_delay) / front_end.dt)
    readouts = [np.empty(0, np.uint8)]
    pulses = np.zeros(3, np.int64)
    for done in range(0, repetitions, _SHOTS_AT_ONCE):
        count = min(_SHOTS_AT_ONCE, repetitions - done)
        shots = _Shots(chip, front_end, calibration, shot, count)
        shape = (count, front_end.samples_in(shot.duration) // decimation)
        pulses += close_loop(shots.advance, controller, code_space(shot.prepare), shape, delay)
        if readout and isinstance(shot, Question):
            readouts.append(shots.answer(shot, Ending(chip, readout, shot)))
        else:
            readouts.append(chip.misread(shots.states & EXCITED_BITS))
    return FeedbackData(np.concatenate(readouts), pulses)


class _Shots:
    """Many shots that advance side by side, and give the normalised signal r."""

    def __init__(
        self, chip: Chip, front_end: FrontEnd, calibration: CalibrationData, shot: Shot, count: int
    ) -> None:
        self._front_end = front_end
        self._calibration = calibration
        self._samples_done = 0
        self._next_codes, self.states = chip.in_stretches(shot, count)

    def advance(self, pulses: Masks) -> Floats:
        """Apply the `(shots, n)` pulses, and return the `(shots, n, 2)` samples that follow."""
        front_end = self._front_end
        at_converter_rate = np.zeros(
            (len(pulses), pulses.shape[1] * front_end.decimation), np.uint8
        )
        at_converter_rate[:, :: front_end.decimation] = pulses
        codes = self._next_codes(at_converter_rate)
        refuse_clipping(front_end.codes, codes)
        raw = front_end.baseband(codes, self._samples_done)
        self._samples_done += pulses.shape[1]
        is_complex = self._calibration.channels[0].is_complex
        return normalise(self._calibration, raw if is_complex else raw.real, remove_spurs=False)

    def answer(self, question: Question, ending: Ending) -> Masks:
        """Play the ending, in which no more corrections come, and return each shot's answer."""
        states = np.zeros((len(self.states), ending.samples), np.uint8)
        states[:, ending.mapping] = question.asked
        self._next_codes(states)  # this turns the pulses into states
        return answers(ending.means(states), question.tones)
