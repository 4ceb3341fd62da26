"""The phase budget, against QuTiP, a random walk, and the published device's rates."""

import numpy as np
import pytest
import qutip

from qcodes_parity.calibration.phase_budget import PhaseModel, budget_of
from qcodes_parity.sim_backend import DeviceModel, simulated_station

PUBLISHED = PhaseModel(
    kappa=np.array([636e3, 810e3]),
    chi=np.array([2.02e6, 2.34e6]),
    tau=np.array([600e-9, 600e-9]),
    photons=np.array([0.7, 0.6]),
    mu=np.array([23_600, 22_200, 22_700]),
    mismatch=np.array([30e3, 50e3]),
    zz=np.array([0.49e6, 1.05e6]),
)


def coherence_block(k, detuning):
    """What acts on the cavity's part of the coherence between two lines, in microseconds."""
    a, kappa = qutip.destroy(12), 2e-6 * np.pi * PUBLISHED.kappa[k]
    drive = 0.5j * kappa * np.sqrt(PUBLISHED.photons[k]) * (a.dag() - a)
    shift = 2e-6 * np.pi * detuning * a.dag() * a
    block = -1j * (qutip.spre(drive + shift) - qutip.spost(drive - shift))
    return block + qutip.lindblad_dissipator(np.sqrt(kappa) * a)


def slowest_rate(block):
    return -1e6 * np.linalg.eigvals(block.full()).real.max()


@pytest.mark.parametrize("k", [0, 1])
def test_the_tones_agree_with_qutip(k):
    for state, detuning in ((0b111, 2 * PUBLISHED.chi[k]), (0b101, PUBLISHED.mismatch[k])):
        expected = slowest_rate(coherence_block(k, detuning))
        assert PUBLISHED.tones(state)[k] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("k", [0, 1])
def test_a_ring_down_agrees_with_qutip(k):
    block, wait = coherence_block(k, 2 * PUBLISHED.chi[k]), 6.0
    start = qutip.operator_to_vector(qutip.coherent_dm(12, np.sqrt(PUBLISHED.photons[k])))
    left = abs(qutip.vector_to_operator((block * wait).expm() * start).tr())
    beyond_the_tone = left * np.exp(slowest_rate(block) * wait * 1e-6)
    assert PUBLISHED.kept_in_a_ring_down()[k] == pytest.approx(beyond_the_tone, rel=1e-3)


def test_the_published_rates():
    # Those were worked out from measured distinguishabilities, and are half as high again.
    np.testing.assert_allclose(np.array([50e3, 70e3]) / PUBLISHED.tones(0), 1.5, atol=0.1)
    # That of the ring-downs is their rate times the photons, which holds for faint tones.
    assert PUBLISHED.brighter(1e-3).ring_downs() * 1e3 == pytest.approx(60e3, abs=5e3)


def test_zz_agrees_with_a_random_walk_of_the_evidence(rng):
    weak = PhaseModel(**vars(PUBLISHED) | {"zz": np.array([1e5, 0]), "mu": np.array([2e4, 0, 0])})
    drift, dt, walks = 2 / weak.tau[0], 4e-9, 2000
    steps = drift * dt + np.sqrt(2 * drift * dt) * rng.standard_normal((walks, 3000))
    waits = dt * np.argmax(steps.cumsum(axis=1) > np.log(9 * drift / 2e4), axis=1)
    lost = 1 - abs(np.exp(2j * np.pi * 1e5 * waits).mean())
    assert weak.static_zz() == pytest.approx(2e4 * lost, rel=4 * np.sqrt(3 / walks))


def test_the_photons_are_those_of_the_simulated_chip():
    device = {"preset": "published", "tuned": True}
    values = budget_of(
        DeviceModel(device).calibration, simulated_station(device).readout.design
    ).values
    assert [values["photons12"], values["photons23"]] == pytest.approx([0.7, 0.6], rel=0.03)
    assert values["dephasing_by_tones"].value == pytest.approx(PUBLISHED.tones(0).sum(), rel=0.05)


@pytest.mark.slow
def test_a_calibration_reports_it_against_pump_power(calibration):
    assert "Phase budget" in [step.title for step in calibration.steps]
    (panel,) = (each for each in calibration.summary().panels if "by the readout" in each.title)
    curves = {curve.label: np.asarray(curve.y) for curve in panel.curves}
    assert curves["tones"][-1] / curves["tones"][0] == pytest.approx(10**1.2)
    assert set(curves) >= {"tones", "ring-downs", "total"}
