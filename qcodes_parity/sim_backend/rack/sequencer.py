"""The rack's sequencer, whose trigger goes to both the board and the oscilloscope."""

import json

from qcodes_parity._model.codes import Codes
from qcodes_parity._model.shots import Shot
from qcodes_parity.sim_backend.chip import Chip
from qcodes_parity.sim_backend.rack.scpi import DONE, Commands


class ServedSequencer:
    """Answers `clients.RackSequencer`. Shots are played only when a digitizer fetches their codes.

    Attributes:
        shots: The loaded list.
        repetitions: How often the whole list is played.
        is_running: Whether the sequencer has been started, and so sends triggers.
    """

    def __init__(self, chip: Chip) -> None:
        self.shots: list[Shot] = []
        self.repetitions = 0
        self.is_running = False
        self._chip = chip
        self._reset_time = 0.0
        self._readouts: list[int] = []

    @property
    def triggers(self) -> int:
        """How many triggers the loaded list sends in all."""
        return len(self.shots) * self.repetitions

    @property
    def shot_period(self) -> float:
        """The seconds from one trigger to the next."""
        return self.shots[0].duration + self._reset_time if self.shots else 0.0

    def play(self, samples: int) -> Codes:
        """Play the loaded list on the chip, keep its final readouts, and return its records."""
        codes, _, readouts = self._chip.play(
            self.shots, self.repetitions, samples, self._reset_time
        )
        self._readouts = readouts.tolist()
        return codes

    def commands(self) -> Commands:
        """Every command is a query, so that the client waits until it has been carried out."""
        pulses = self._chip.device.pulses
        return {
            "*IDN?": "qcodes-parity,rehearsal sequencer,0,0",
            "TUNABLE?": str(int(pulses.tunable and pulses.duration is not None)),
            "TUNE?": self._tune,
            "TUNING?": self._tuning,
            "LOAD?": self._load,
            "START?": lambda _: self._set_running(True),
            "STOP?": lambda _: self._set_running(False),
            "READ?": lambda _: "".join(map(str, self._readouts)),
        }

    def _load(self, argument: str) -> int:
        shots, repetitions, reset_time = json.loads(argument)
        self.shots = [Shot(**shot) for shot in shots]
        self.repetitions = repetitions
        self._reset_time = reset_time
        return DONE

    def _set_running(self, is_running: bool) -> int:
        self.is_running = is_running
        return DONE

    def _tune(self, argument: str) -> int:
        qubit, frequency, amplitude = json.loads(argument)
        controls = self._chip.controls
        controls.drive_frequency[qubit - 1] = frequency
        controls.drive_amplitude[qubit - 1] = amplitude
        return DONE

    def _tuning(self, argument: str) -> str:
        index = int(argument) - 1
        controls = self._chip.controls
        return json.dumps([controls.drive_frequency[index], controls.drive_amplitude[index]])
