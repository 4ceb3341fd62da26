"""Runs and experiments with levels that somebody read off an oscilloscope."""

import numpy as np

from qcodes_parity.calibration import Calibration, ChannelCalibration
from qcodes_parity.experiments import InjectionExperiment, TrackingExperiment
from qcodes_parity.sim_backend import DeviceModel, simulated_station
from qcodes_parity.storage import load_results

readout = simulated_station("ideal", seed=4).readout
true = DeviceModel("ideal").calibration


def rough(scale_factor, tau_factor):
    channels = [
        ChannelCalibration(
            angle=round(channel.angle, 1),
            shift=round(channel.shift),
            scale=round(scale_factor * channel.scale),
            tau=tau_factor * 100e-9,
            is_complex=True,
        )
        for channel in true.channels
    ]
    return Calibration(dt=true.dt, channels=channels, mu=(1e4, 1e4, 1e4))


for name, calibration in {"small": rough(1.6, 1), "small_and_slow": rough(1.6, 2)}.items():
    experiment = TrackingExperiment(readout, calibration, "bayesian")
    run = experiment.run("1 ms", f"{name}.h5", progress=False)
    print(
        name, run.status, "with its own levels:", run.calibration.channels == calibration.channels
    )

    path = f"{name}_injection.h5"
    InjectionExperiment(readout, calibration, "boxcar", shots=32).run(path, progress=False)
    (saved,) = load_results(path)
    print(name, "injection:", all(np.size(values) for values in saved.data.values()))
