"""A whole simulated station in one call."""

import os
from pathlib import Path

from qcodes.station import Station

from qcodes_parity.drivers.binding import close_namesake
from qcodes_parity.drivers.readout import ParityReadout
from qcodes_parity.sim_backend.instruments import (
    SimulatedChip,
    SimulatedDigitizer,
    SimulatedSequencer,
)
from qcodes_parity.sim_backend.presets import DeviceLike, design_values, load_device


def simulated_station(device: DeviceLike = "ideal", seed: int = 0) -> Station:
    """Make a simulated station, replacing an earlier one.

    Args:
        device: Anything that `load_device` takes.
        seed: Fixes every jump and all noise.

    Returns:
        A QCoDeS Station with `chip`, `digitizer`, `sequencer` and `readout`.

    Example:
        >>> simulated_station("ideal").chip.truth().tau.round(9).tolist()
        [1e-07, 1e-07]
    """
    name = Path(device).name if isinstance(device, str | os.PathLike) else "a device of your own"
    device = load_device(device)
    converter = device.digitizer
    close_namesake("readout", ParityReadout)  # first, since it may have a run to stop
    parts = (
        SimulatedChip("chip", device, seed),
        SimulatedDigitizer("digitizer", "chip"),
        SimulatedSequencer("sequencer", "chip"),
    )
    flux = {"limits": (-0.8, 0.8), "step": 0.02, "rate": 1000}
    pump12, pump23 = (
        {role: f"chip.{pump}.{role}" for role in ("frequency", "power", "phase", "output")}
        | {"max_power": -10}
        for pump in ("pump12", "pump23")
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
            "digitizer": "digitizer",
            "intermediate_frequency": converter.intermediate_frequency,
            "decimation": converter.decimation,
        },
        sequencer="sequencer",
        resonator12=design["resonator12"],
        resonator23=design["resonator23"],
        oscillator12=oscillator12,
        oscillator23=oscillator23,
    )
    readout.station_name = f"simulated: {name}, seed {seed}"
    return Station(*parts, readout)
