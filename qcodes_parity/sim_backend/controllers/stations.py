"""The instruments of a simulated station behind each pulse controller.

Each real driver is configured here as a laboratory would do it, to match the cabling of its
emulated instrument. The oscillators, durations and amplitudes are plausible choices that lie within
the drivers' limits. A vendor's package is imported only when its station is made.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from qcodes.instrument import Instrument

from qcodes_parity.drivers import QbloxController, TektronixSequencer
from qcodes_parity.drivers.binding import close_namesake
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.sim_backend import physics
from qcodes_parity.sim_backend.controllers.wiring import (
    PI_AMPLITUDE,
    PI_DURATION,
    READOUT_FREQUENCIES,
    TIME_OF_FLIGHT,
)
from qcodes_parity.sim_backend.device import ATS9360, Device, Sources
from qcodes_parity.sim_backend.instruments import SimulatedChip
from qcodes_parity.sim_backend.line_tones import TONE_FULL_SCALE
from qcodes_parity.sim_backend.pulses import envelope
from qcodes_parity.sim_backend.questions import USUAL_AMPLITUDE

# Behind a controller that integrates, the chip is simulated with this many samples in each bin. A
# choice: more would time the flips more finely, and take longer.
_SAMPLES_IN_A_BIN = 4
# In Hz. An SHFQC's oscillators lie on this grid; the cluster's are put on it too.
_OSCILLATOR_GRID = 200e6
# In degrees. Half a linewidth off resonance, a readout resonator turns the signal by 45 degrees
# either way. The states therefore differ in Q, and this rotation turns Q onto I.
_READOUT_ROTATION = 270


@dataclass(frozen=True)
class Controller:
    """One kind of pulse controller, as `simulated_station` needs it.

    Attributes:
        instruments: Makes the instruments for a chip. The last of them is the sequencer.
        bin: For a controller that also pumps and digitizes, the seconds of one integration. None
            for one that needs a separate digitizer.
    """

    instruments: Callable[[SimulatedChip], list[Instrument]]
    bin: float | None = None

    def adapted(self, device: Device) -> Device:
        """The device with the converter and the sources that it has behind this controller."""
        if not self.bin:
            digitizer = device.digitizer.model_copy(update=ATS9360)
            return device.model_copy(update={"digitizer": digitizer})
        # Output and input share one clock and one oscillator, and digital demodulation removes
        # the converter's offset.
        converter = {
            "sample_rate": _SAMPLES_IN_A_BIN / self.bin,
            "quadratures": 2,
            "intermediate_frequency": 0.0,
            "clock_error": 0.0,
            "trigger_jitter": 0.0,
        }
        changes: dict[str, Any] = {
            "digitizer": device.digitizer.model_copy(update=converter),
            "sources": Sources(),
            "drift": device.drift.model_copy(update={"offset": 0.0}),
        }
        for name in ("resonator12", "resonator23"):
            no_offsets = {"offset": (0.0, 0.0), "oscillator_leakage": None}
            changes[name] = getattr(device, name).model_copy(update=no_offsets)
        return device.model_copy(update=changes)


def _drives(chip: SimulatedChip, rate: float, lines: list[tuple[Any, float]]) -> dict[str, Any]:
    """A driver's arguments `qubit1` to `qubit3`, given each line's port and oscillator."""
    controls = chip.model.controls
    pulses = chip.model.device.pulses
    shape: dict[str, Any] = {"duration": pulses.duration or PI_DURATION}
    if pulses.duration and pulses.shape != "gaussian":
        shape = {"samples": envelope(pulses.shape, round(pulses.duration * rate)).tolist()}
    return {
        f"qubit{q + 1}": {
            "port": port,
            "oscillator": oscillator,
            "frequency": controls.drive_frequency[q],
            "amplitude": PI_AMPLITUDE * controls.drive_amplitude[q],
            **shape,
        }
        for q, (port, oscillator) in enumerate(lines)
    }


def _tones(chip: SimulatedChip, ports: list[Any], oscillator: float) -> dict[str, Any]:
    """A driver's arguments `tone12` and `tone23`, set as the chip's own pumps start."""
    controls = chip.model.controls
    return {
        name: {
            "port": ports[k],
            "oscillator": oscillator,
            "full_scale": TONE_FULL_SCALE,
            "frequency": controls.frequency[k],
            "power": controls.power[k],
        }
        for k, name in enumerate(("tone12", "tone23"))
    }


def _readout(
    chip: SimulatedChip, port: Any, oscillator: float, duration: float, amplitude: float
) -> dict[str, Any]:
    """A driver's arguments `readout` and `acquisition_delay`.

    `duration` and `amplitude` are for the qubits' own resonators. On a chip without those, the
    readout goes through the parity resonators, which are narrower and take twice as long and
    a stronger tone.
    """
    tones = {
        f"qubit{q}": {"frequency": frequency, "amplitude": amplitude, "rotation": _READOUT_ROTATION}
        for q, frequency in enumerate(READOUT_FREQUENCIES, 1)
    }
    if not chip.model.device.readout_resonators:
        tones = {
            f"resonator{channel}": {"amplitude": max(amplitude, USUAL_AMPLITUDE)}
            for channel in CHANNELS
        }
        duration *= 2
    line = {"port": port, "oscillator": oscillator, "duration": duration, **tones}
    return {"readout": line, "acquisition_delay": TIME_OF_FLIGHT}


def _oscillator_near(chip: SimulatedChip, *qubits: int) -> float:
    """The frequency on the oscillators' grid that is nearest to the mean of these qubits'."""
    mean = np.mean([chip.model.device.qubits[q].frequency for q in qubits])
    return _OSCILLATOR_GRID * round(mean / _OSCILLATOR_GRID)


def _with_tones_as_pumps(controller: Any, chip: SimulatedChip) -> Any:
    """Switch each of the controller's tones on if the chip's own pump starts on."""
    is_on = chip.model.controls.output
    controller.tone12.output.set(is_on[0])
    controller.tone23.output.set(is_on[1])
    return controller


def _qblox(chip: SimulatedChip) -> list[Instrument]:
    from qcodes_parity.sim_backend.controllers import qblox

    cluster = qblox.EmulatedCluster("cluster", chip)
    slot = qblox.READOUT_SLOT
    oscillator = 6.45e9  # between the parity resonators and those of the final readout
    lines = [
        ({"slot": drive_slot, "sequencer": output, "output": output}, _oscillator_near(chip, q))
        for q, (drive_slot, output) in enumerate(qblox.DRIVE_OUTPUTS)
    ]
    sequencers = [2, 3, 4] if chip.model.device.readout_resonators else [2, 3]
    readout_port = {"slot": slot, "sequencers": sequencers}
    controller = QbloxController(
        "controller",
        cluster=cluster,
        **_drives(chip, rate=1e9, lines=lines),
        **_tones(chip, [{"slot": slot, "sequencer": k} for k in (0, 1)], oscillator),
        **_readout(chip, readout_port, oscillator, duration=1e-6, amplitude=0.1),
    )
    return [cluster, _with_tones_as_pumps(controller, chip)]


def _shfqc(chip: SimulatedChip) -> list[Instrument]:
    from qcodes_parity.sim_backend.controllers import shfqc

    shared = _oscillator_near(chip, 0, 1)  # generators share an oscillator in pairs
    drive_oscillators = [shared, shared, _oscillator_near(chip, 2)]
    lines = [
        ({"channel": channel}, frequency)
        for channel, frequency in zip(shfqc.DRIVE_CHANNELS, drive_oscillators, strict=True)
    ]
    oscillator = 6.4e9
    controller = shfqc.EmulatedShfqc(
        "controller",
        chip=chip,
        bin_gap="24 ns",
        **_drives(chip, rate=2e9, lines=lines),
        **_tones(chip, [{"channel": channel} for channel in shfqc.TONE_CHANNELS], oscillator),
        **_readout(chip, {}, oscillator, duration=1.024e-6, amplitude=0.1),  # four whole bins
    )
    return [_with_tones_as_pumps(controller, chip)]


def _tektronix(chip: SimulatedChip, model: str = "5014") -> list[Instrument]:
    from qcodes_parity.sim_backend.controllers import tektronix

    close_namesake("controller", Instrument)
    kind = tektronix.EmulatedAwg5014 if model == "5014" else tektronix.EmulatedAwg70002
    awg: Any = kind("awg")
    lines = [({"channel": channel}, oscillator) for channel, oscillator in tektronix.LINES[model]]
    *drives, (readout_port, _) = lines
    digitizer = tektronix.AwgTriggeredDigitizer("digitizer", chip, awg)
    if not chip.model.device.readout_resonators:
        digitizer.readout_oscillator = _clearest_oscillator(chip, digitizer.readout_oscillator)
    controller = TektronixSequencer(
        "controller",
        awg=awg,
        trigger=dict(tektronix.TRIGGER),
        **_drives(chip, awg.visa_handle.rate, drives),
        **_readout(chip, readout_port, digitizer.readout_oscillator, duration=1e-6, amplitude=0.3),
    )
    return [awg, digitizer, controller]


def _clearest_oscillator(chip: SimulatedChip, usual: float) -> float:
    """An oscillator near the `usual` one, with which the tones on the 00 lines alias onto nothing.

    A laboratory would choose it by hand, once it knows where the lines lie at the working point.
    """
    device = chip.model.device
    rate = device.digitizer.sample_rate
    try:
        bias = physics.matched_bias(device)
    except ValueError:  # such a chip cannot be calibrated, and so is never read out
        return usual
    lines = physics.resonances(device, bias)
    tones = lines[:, 0b000]
    pumps = lines[:, 0b010]
    beside = device.digitizer.intermediate_frequency + (tones[0] - pumps[0]) * np.array([-1, 0, 1])

    def clearance(oscillator: float) -> float:
        offsets = tones - oscillator
        others = np.concatenate([pumps - oscillator, beside, [0]])
        gaps = [np.add.outer(offsets, sign * others).ravel() for sign in (1, -1)]
        gaps += [2 * offsets, offsets[0] + offsets[1] * np.array([1, -1])]
        return min(abs(math.remainder(gap, rate)) for gap in np.concatenate(gaps))

    return max((usual + step * 0.5e6 for step in range(round(rate / 0.5e6))), key=clearance)


# The bins are those that the drivers use by default.
CONTROLLERS = {
    "qblox": Controller(_qblox, bin=300e-9),
    "shfqc": Controller(_shfqc, bin=256e-9),
    "tektronix": Controller(_tektronix),
}
