"""A `QbloxController` on q1simulator's cluster, which has a feedback network but no chip."""

import numpy as np

from qcodes_parity.drivers import QbloxController
from qcodes_parity.feedback import ThresholdController
from qcodes_parity.sim_backend import DeviceModel

POWERS = {"pump12.power": -20.0, "pump23.power": -20.0}
KNOWN = DeviceModel("measured").calibration.model_copy(update={"settings": POWERS})
PUBLISHED = ThresholdController(dt=KNOWN.dt, latency=1.1e-6)


def controller_on(cluster, **changes):
    lines = {
        f"qubit{q + 1}": {
            "port": {"slot": 2, "sequencer": q, "output": q // 2},
            **{"oscillator": 5.3e9, "frequency": 5.2e9, "amplitude": 0.3, "duration": 40e-9},
        }
        for q in range(3)
    }
    for k, name in enumerate(("tone12", "tone23")):
        lines[name] = {"port": {"slot": 4, "sequencer": k}, "oscillator": 6.45e9, "full_scale": 0}
        lines[name] |= {"frequency": 6.4e9, "power": -20}
    tone = {"frequency": 6.55e9, "amplitude": 0.1, "rotation": 0, "threshold": 0}
    lines["readout"] = {"port": {"slot": 4, "sequencers": [2, 3, 4]}, "oscillator": 6.45e9}
    lines["readout"] |= {"duration": 1e-6, "qubit1": tone, "qubit2": tone, "qubit3": tone}
    qblox = QbloxController("qblox", cluster=cluster, acquisition_delay=160e-9, **lines | changes)
    qblox.tone12.output(True), qblox.tone23.output(True)
    return qblox


def feed(cluster, twin, code, runs, gain=1.0):
    """Have the tones' inputs give each of `runs` in turn: values of r, or one steady level."""
    for k, parity in enumerate(code.parities):
        levels = [np.full((1000, 2), run) if np.isscalar(run) else run for run in runs]
        sums = [(r[..., k] * twin.sizes[k] + twin.centres[k]) * parity * 400 * gain for r in levels]
        cluster.module4.sequencers[k].set_acquisition_mock_data([*map(np.ravel, sums)], "bins")


def quiet(calibration):
    """With little noise, the proof needs few shots."""
    channels = tuple(each.model_copy(update={"tau": 30e-9}) for each in calibration.channels)
    return calibration.model_copy(update={"channels": channels})
