"""A whole simulated station in one call."""

import os
from pathlib import Path

from qcodes.instrument import Instrument
from qcodes.station import Station

from qcodes_parity.drivers.binding import close_namesake
from qcodes_parity.drivers.readout import ParityReadout
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.sim_backend.controllers.stations import CONTROLLERS
from qcodes_parity.sim_backend.instruments import (
    SimulatedChip,
    SimulatedDigitizer,
    SimulatedSequencer,
)
from qcodes_parity.sim_backend.presets import DeviceLike, design_values, load_device


def simulated_station(device: DeviceLike = "ideal", seed: int = 0) -> Station:
    """Make a simulated station, replacing an earlier one.

    Args:
        device: Anything that `load_device` takes. As text it may begin with "qblox:", "shfqc:" or
            "tektronix:", for that real driver between the readout and the chip.
        seed: Fixes every jump and all noise.

    Returns:
        A QCoDeS Station with `chip`, `digitizer`, `sequencer` and `readout`. Behind a real
        driver it has `controller` in place of what that stands for.

    Example:
        >>> simulated_station("ideal").chip.truth().tau.round(9).tolist()
        [1e-07, 1e-07]
    """
    kind, _, rest = device.partition(":") if isinstance(device, str) else ("", "", "")
    if controller := CONTROLLERS.get(kind.lower()):
        device = rest or "ideal"
    name = Path(device).name if isinstance(device, str | os.PathLike) else "a device of your own"
    device = load_device(device)
    close_namesake("readout", ParityReadout)  # first, since it may have a run to stop
    parts: list[Instrument]
    if controller:
        device = controller.adapted(device)
        name = f"{kind} and {name}"
        chip = SimulatedChip("chip", device, seed)
        parts = [chip, *controller.instruments(chip)]
    else:
        parts = [SimulatedChip("chip", device, seed), SimulatedDigitizer("digitizer", "chip")]
        parts.append(SimulatedSequencer("sequencer", "chip"))
    converter = device.digitizer
    flux = {"limits": (-0.8, 0.8), "step": 0.02, "rate": 1000}
    source = "chip.pump"
    digitizer = "digitizer"
    roles = ["frequency", "power", "phase", "output"]
    if controller and controller.bin:
        source = "controller.tone"
        digitizer = "controller"
        roles = ["frequency", "power", "output"]
    pump12, pump23 = (
        {role: f"{source}{channel}.{role}" for role in roles} | {"max_power": -10}
        for channel in CHANNELS
    )
    design = design_values(device)
    oscillator12, oscillator23 = (
        {"frequency": f"chip.{name}.frequency"} if device.sources.separate_oscillator else None
        for name in ("oscillator12", "oscillator23")
    )
    readout = ParityReadout(
        "readout",
        flux1={"level": "chip.flux1.voltage", **flux},
        flux3={"level": "chip.flux3.voltage", **flux},
        pump12=pump12,
        pump23=pump23,
        homodyne={
            "digitizer": digitizer,
            "intermediate_frequency": converter.intermediate_frequency,
            "decimation": converter.decimation,
        },
        sequencer=parts[-1].name,
        resonator12=design["resonator12"],
        resonator23=design["resonator23"],
        oscillator12=oscillator12,
        oscillator23=oscillator23,
    )
    readout.station_name = f"simulated: {name}, seed {seed}"
    return Station(*parts, readout)
