"""A simulated station for each pulse controller, set as a laboratory would have set it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from qcodes.instrument import Instrument

from qcodes_parity.drivers import QbloxController, TektronixSequencer
from qcodes_parity.drivers.binding import close_namesake
from qcodes_parity.sim_backend.controllers.wiring import (
    PI_AMPLITUDE,
    PI_DURATION,
    READOUT_FREQUENCIES,
    TIME_OF_FLIGHT,
)
from qcodes_parity.sim_backend.device import Device, Sources
from qcodes_parity.sim_backend.instruments import SimulatedChip

_SAMPLES_IN_A_BIN = 4
# What a two-channel ATS9360 would see.
_BOARD = {"sample_rate": 50e6, "bits": 12, "quadratures": 1, "intermediate_frequency": 12.5e6}


@dataclass(frozen=True)
class Controller:
    """How a device is digitized behind it, and what makes its instruments.

    The last of those is the sequencer. With a `bin`, that is the digitizer and the pumps too.
    """

    instruments: Callable[[SimulatedChip], list[Instrument]]
    bin: float | None = None

    def adapted(self, device: Device) -> Device:
        if not self.bin:
            return device.model_copy(
                update={"digitizer": device.digitizer.model_copy(update=_BOARD)}
            )
        # One clock and one oscillator serve both ways, and a converter's offset is mixed away.
        converter = {"sample_rate": _SAMPLES_IN_A_BIN / self.bin, "quadratures": 2}
        converter |= {"intermediate_frequency": 0.0, "clock_error": 0.0, "trigger_jitter": 0.0}
        changes: dict[str, Any] = {"digitizer": device.digitizer.model_copy(update=converter)}
        changes |= {"sources": Sources(), "drift": device.drift.model_copy(update={"offset": 0.0})}
        for name in ("resonator12", "resonator23"):
            changes[name] = getattr(device, name).model_copy(update={"offset": (0.0, 0.0)})
        return device.model_copy(update=changes)


def _drives(chip: SimulatedChip, rate: float, lines: list[tuple[Any, float]]) -> dict[str, Any]:
    controls = chip.model.controls
    pulses = chip.model.device.pulses
    shape: dict[str, Any] = {"duration": pulses.duration or PI_DURATION}
    if pulses.duration and pulses.shape == "square":
        shape = {"samples": np.ones(round(pulses.duration * rate)).tolist()}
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
    controls = chip.model.controls
    return {
        name: {"port": port, "oscillator": oscillator, "full_scale": 0.0}
        | {"frequency": controls.frequency[k], "power": controls.power[k]}
        for k, (name, port) in enumerate(zip(("tone12", "tone23"), ports, strict=True))
    }


def _readout(port: Any, oscillator: float, duration: float, amplitude: float) -> dict[str, Any]:
    tones = {
        f"qubit{q}": {"frequency": frequency, "amplitude": amplitude, "rotation": 270}
        for q, frequency in enumerate(READOUT_FREQUENCIES, 1)
    }
    line = {"port": port, "oscillator": oscillator, "duration": duration, **tones}
    return {"readout": line, "acquisition_delay": TIME_OF_FLIGHT}


def _near(chip: SimulatedChip, *qubits: int) -> float:
    """An oscillator for these qubits, on a grid of 200 MHz."""
    return 2e8 * round(np.mean([chip.model.device.qubits[q].frequency for q in qubits]) / 2e8)


def _switched_on(controller: Any, chip: SimulatedChip) -> Any:
    for tone, is_on in zip(
        (controller.tone12, controller.tone23), chip.model.controls.output, strict=True
    ):
        tone.output.set(is_on)
    return controller


def _qblox(chip: SimulatedChip) -> list[Instrument]:
    from qcodes_parity.sim_backend.controllers import qblox

    cluster = qblox.EmulatedCluster("cluster", chip)
    slot = qblox.READOUT_SLOT
    lines = [
        ({"slot": own, "sequencer": output, "output": output}, _near(chip, q))
        for q, (own, output) in enumerate(qblox.DRIVE_OUTPUTS)
    ]
    controller = QbloxController(
        "controller",
        cluster=cluster,
        **_drives(chip, 1e9, lines),
        **_tones(chip, [{"slot": slot, "sequencer": k} for k in (0, 1)], 6.45e9),
        **_readout({"slot": slot, "sequencers": [2, 3, 4]}, 6.45e9, 1e-6, 0.1),
    )
    return [cluster, _switched_on(controller, chip)]


def _shfqc(chip: SimulatedChip) -> list[Instrument]:
    from qcodes_parity.sim_backend.controllers import shfqc

    centres = [_near(chip, 0, 1)] * 2 + [_near(chip, 2)]
    lines = [
        ({"channel": c}, centre) for c, centre in zip(shfqc.DRIVE_CHANNELS, centres, strict=True)
    ]
    controller = shfqc.EmulatedShfqc(
        "controller",
        chip=chip,
        **_drives(chip, 2e9, lines),
        **_tones(chip, [{"channel": channel} for channel in shfqc.TONE_CHANNELS], 6.4e9),
        **_readout({}, 6.4e9, 1.024e-6, 0.1),
    )
    return [_switched_on(controller, chip)]


def _tektronix(chip: SimulatedChip, model: str = "5014") -> list[Instrument]:
    from qcodes_parity.sim_backend.controllers import tektronix

    close_namesake("controller", Instrument)
    awg: Any = (tektronix.EmulatedAwg5014 if model == "5014" else tektronix.EmulatedAwg70002)("awg")
    *drives, readout = (({"channel": c}, oscillator) for c, oscillator in tektronix.LINES[model])
    controller = TektronixSequencer(
        "controller",
        awg=awg,
        trigger=dict(zip(("channel", "marker"), tektronix.TRIGGER, strict=True)),
        **_drives(chip, awg.visa_handle.rate, drives),
        **_readout(*readout, 1e-6, 0.3),
    )
    return [awg, tektronix.AwgTriggeredDigitizer("digitizer", chip, awg), controller]


CONTROLLERS = {
    "qblox": Controller(_qblox, 300e-9),
    "shfqc": Controller(_shfqc, 256e-9),
    "tektronix": Controller(_tektronix),
}
