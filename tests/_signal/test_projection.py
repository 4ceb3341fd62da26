"""Every evaluation of the projection gives the r that its formula states."""

import numpy as np
import pytest

from qcodes_parity._signal.bins import CodeBinner
from qcodes_parity._signal.cuts import Cut
from qcodes_parity._signal.projection import Projection, plane_positions, project_in_two_steps
from qcodes_parity._signal.samples import ProjectedSamples, Projector
from qcodes_parity.calibration import Calibration, ChannelCalibration

pytestmark = pytest.mark.kernels
ANGLES = np.array([0.3, -1.1])
SHIFTS = np.array([17.0, -40.0])
SCALES = np.array([310.0, 250.0])


@pytest.mark.parametrize("crosstalk", [0, 0.1])
def test_all_evaluations_agree_with_the_formula(rng, crosstalk):
    matrix = np.eye(4) + crosstalk * rng.normal(size=(4, 4))
    offset = crosstalk * rng.normal(0, 100, 4)
    channels = [
        ChannelCalibration(angle=angle, shift=shift, scale=scale, tau=1e-7, is_complex=True)
        for angle, shift, scale in zip(ANGLES, SHIFTS, SCALES, strict=True)
    ]
    unmixing = {"matrix": matrix.tolist(), "offset": offset.tolist()} if crosstalk else None
    calibration = Calibration(dt=1e-8, channels=channels, mu=[1e4] * 3, unmixing=unmixing)
    codes = rng.integers(-8000, 8000, (101, 4), np.int16)
    unmixed = (codes @ matrix.T + offset).view(complex)
    expected = ((unmixed * np.exp(-1j * ANGLES)).real - SHIFTS) / SCALES

    projection = Projection.of(calibration)
    samples = ProjectedSamples([codes.reshape(-1)], Projector(projection))
    single = Cut(1, 1)
    factors, constants = plane_positions(calibration, origin=SHIFTS * np.exp(1j * ANGLES))
    for r in (
        samples.r,
        CodeBinner([single], projection).feed(samples)[single].values,
        project_in_two_steps(calibration, codes.astype(float).view(complex)),
        (codes @ factors.T + constants).real,
    ):
        np.testing.assert_allclose(r, expected, rtol=0, atol=1e-12)
