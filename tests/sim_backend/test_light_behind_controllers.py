"""The effects of light must also reach the pulses that a real driver has compiled."""

import numpy as np
import pytest

from qcodes_parity.drivers import Shot
from qcodes_parity.sim_backend import simulated_station

DEVICE = """
preset: published
tuned: true
pulses: {duration: 100 ns, shape: cosine}
qubit1: &still {decay: 0, excitation: 0, preparation_error: 0, readout_error: 0}
qubit2: *still
qubit3: *still
resonator12: {stark_shift: true}
resonator23: {stark_shift: true}
"""


@pytest.mark.slow
def test_corrections_suffer_the_stark_shift_behind_a_controller(tmp_path):
    pytest.importorskip("qblox_instruments")
    path = tmp_path / "device.yaml"
    path.write_text(DEVICE, encoding="utf-8")
    readout = simulated_station(f"qblox:{path}").readout
    shots = [Shot(mask, 4.8e-6, ((4.2e-6, mask),), readout=True) for mask in (4, 2, 1)]
    corrected = (readout.run_shots(shots, 500).readouts == 0).mean(axis=0)
    # From an independent model that diagonalises each transmon with its resonator.
    assert corrected == pytest.approx([0.82, 0.61, 0.80], abs=4 * 0.5 / np.sqrt(500))
