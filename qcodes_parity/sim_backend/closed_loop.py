"""The simulated chip under feedback."""

import numpy as np

from qcodes_parity._model.calibration import CalibrationData, require_dt
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._signal.demodulation import FrontEnd
from qcodes_parity._signal.normalising import normalise
from qcodes_parity.drivers.code_checks import refuse_clipping
from qcodes_parity.feedback import Controller, FeedbackData
from qcodes_parity.feedback.controllers import code_space
from qcodes_parity.feedback.loop import close_loop
from qcodes_parity.sim_backend.chip import Chip
from qcodes_parity.trackers.events import Masks

_SHOTS_AT_ONCE = 4000


def play_feedback(
    chip: Chip, shot: Shot, repetitions: int, controller: Controller, calibration: CalibrationData
) -> FeedbackData:
    """A pulse shows after the controller's own `latency`, and the device's `loop_delay` on top."""
    require_dt(calibration, controller.dt)
    if shot.flips:
        raise ValueError("a shot under feedback can have no flips of its own")
    converter = chip.device.digitizer
    size = round(calibration.dt * converter.sample_rate)
    front_end = FrontEnd(
        chip.code_format, converter.sample_rate, converter.intermediate_frequency, size
    )
    delay = round((controller.latency + chip.device.pulses.loop_delay) / front_end.dt)
    readouts = [np.empty(0, np.uint8)]
    pulses = np.zeros(3, np.int64)
    for done in range(0, repetitions, _SHOTS_AT_ONCE):
        shots = _Shots(chip, front_end, calibration, shot, min(_SHOTS_AT_ONCE, repetitions - done))
        shape = (len(shots.states), front_end.samples_in(shot.duration) // size)
        pulses += close_loop(shots.advance, controller, code_space(shot.prepare), shape, delay)
        readouts.append(chip.misread(shots.states & np.uint8(7)))
    return FeedbackData(np.concatenate(readouts), pulses)


class _Shots:
    """Many shots side by side, each as far along as the others."""

    def __init__(
        self, chip: Chip, front_end: FrontEnd, calibration: CalibrationData, shot: Shot, count: int
    ) -> None:
        self._front_end = front_end
        self._calibration = calibration
        self._done = 0
        self._next, self.states = chip.in_stretches(shot, count)

    def advance(self, pulses: Masks) -> Floats:
        front_end = self._front_end
        spread = np.zeros((len(pulses), pulses.shape[1] * front_end.decimation), np.uint8)
        spread[:, :: front_end.decimation] = pulses
        codes = self._next(spread)
        refuse_clipping(front_end.codes, codes)
        raw = front_end.baseband(codes, self._done)
        self._done += pulses.shape[1]
        is_complex = self._calibration.channels[0].is_complex
        return normalise(self._calibration, raw if is_complex else raw.real, remove_spurs=False)
