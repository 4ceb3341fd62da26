"""Chips for trying the final readout through the parity resonators."""

import json

import numpy as np

from qcodes_parity.drivers import Shot
from qcodes_parity.sim_backend import DeviceModel, simulated_station

# The published device at its working point. Samples of 128 ns make it four times as quick to run.
PUBLISHED = {"preset": "measured", "digitizer": {"sample_rate": 7.8125e6}}
# The same with all that spoils this readout: photons that move the qubits and speed their decay,
# ZZ, and slow pulses that sometimes do nothing.
WITH_LIGHT = PUBLISHED | {
    "pulses": {"duration": 60e-9, "shape": "cosine", "error": 0.015},
    "resonator12": {"stark_shift": True, "zz": 0.49e6},
    "resonator23": {"stark_shift": True, "zz": 1.05e6},
    **{f"qubit{q}": {"decay_per_photon": 0.5} for q in (1, 2, 3)},
}


def station_with(device, *, own_resonators, seed=0, controller=None, folder=None):
    """A simulated station. Behind a `controller`, the device goes into a file in `folder`."""
    device = device | {"readout_resonators": own_resonators}
    if controller is None:
        return simulated_station(device, seed)
    path = folder / "device.yaml"
    path.write_text(json.dumps(device), encoding="utf-8")  # YAML reads JSON too
    return simulated_station(f"{controller}:{path}", seed)


def known_calibration(station):
    """The true calibration of a station's chip, for the samples and the codes of its digitizer.

    The channels' axes and levels are measured from prepared states, since each controller has a
    phase and a scale of its own. That is far quicker than `calibrate_signals`.
    """
    readout = station.readout
    device = station.chip.model.device
    known = DeviceModel(device).calibration
    dt = readout.homodyne.front_end().dt
    settled = round(2e-6 / dt)
    signal = readout.run_shots([Shot(0b000, 3 * settled * dt), Shot(0b010, 3 * settled * dt)], 1000)
    even, odd = signal.signal[:, :, settled:].mean(axis=(0, 2))
    # On average the odd state has had 4 us to decay.
    odd = even + (odd - even) / np.exp(-4e-6 * known.rate_down[1])
    channels = []
    for channel, half, middle in zip(
        known.channels, (even - odd) / 2, (even + odd) / 2, strict=True
    ):
        shift = (middle * abs(half) / half).real
        levels = {"angle": np.angle(half), "shift": shift, "scale": abs(half), "noise_filter": ()}
        channels.append(channel.model_copy(update=levels))
    return known.model_copy(update={"dt": dt, "channels": tuple(channels)})
