import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qcodes_parity.calibration import fit_flux, fit_flux_map, fit_resonator
from qcodes_parity.errors import FitError

F0, KAPPA = 6.3e9, 7e5
FREQUENCY = F0 + np.linspace(-8, 11, 201) * KAPPA
DEPTH = {"notch": -0.7, "reflection": -1.8, "transmission": 1.0}


def response(rng, geometry, f0=F0, delay=60e-9, asymmetry=0.0, noise=0.02):
    line = DEPTH[geometry] * np.exp(1j * asymmetry) / (1 + 2j * (FREQUENCY - f0) / KAPPA)
    s = (line + (geometry != "transmission")) * np.exp(-2j * np.pi * FREQUENCY * delay)
    return s + noise * (rng.standard_normal((len(s), 2)) @ [1, 1j])


@pytest.mark.slow
@given(
    seed=st.integers(0, 2**32),
    geometry=st.sampled_from(list(DEPTH)),
    delay=st.floats(0, 200e-9),
    asymmetry=st.floats(-0.6, 0.6),
    mirrored=st.booleans(),
)
def test_resonator_with_delay_and_asymmetry(seed, geometry, delay, asymmetry, mirrored):
    s = 1e-3 * response(np.random.default_rng(seed), geometry, F0, delay, asymmetry)
    fit = fit_resonator(FREQUENCY[::-1], (s.conj() if mirrored else s)[::-1], geometry=geometry)
    assert abs(fit.frequency - F0) < 5 * fit.frequency_error < 0.1 * KAPPA
    assert abs(fit.kappa - KAPPA) < 5 * fit.kappa_error < 0.2 * KAPPA


def test_noiseless_sweep_is_exact(rng):
    fit = fit_resonator(FREQUENCY, response(rng, "notch", asymmetry=0.3, noise=0), geometry="notch")
    assert (fit.frequency, fit.kappa) == pytest.approx((F0, KAPPA), abs=1)
    assert (fit.asymmetry, fit.delay * 1e9) == pytest.approx((0.3, 60), abs=1e-4)


@pytest.mark.parametrize("geometry", DEPTH)
@pytest.mark.parametrize("distance", [12, 14, 30, 1e4])
@pytest.mark.parametrize("noise", [0.001, 0.05])
def test_a_resonator_outside_the_sweep_fails(geometry, distance, noise, rng):
    s = response(rng, geometry, F0 + distance * KAPPA, noise=noise)
    with pytest.raises(FitError):
        fit_resonator(FREQUENCY, s, geometry=geometry)


def test_bad_sweeps(rng):
    s = response(rng, "notch")
    with pytest.raises(ValueError, match="did you mean 'notch'"):
        fit_resonator(FREQUENCY, s, geometry="noch")
    with pytest.raises(ValueError, match="not in dB"):
        fit_resonator(FREQUENCY, 20 * np.log10(abs(s)), geometry="notch")
    with pytest.raises(FitError):
        fit_resonator(FREQUENCY, np.zeros_like(s), geometry="notch")


@pytest.mark.slow
@given(seed=st.integers(0, 2**32), top=st.floats(-0.3, 0.3), period=st.floats(0.7, 1.5))
def test_flux_curve_of_a_transmon(seed, top, period):
    bias = np.linspace(-0.8, 0.8, 31)
    angle = np.pi * (bias - top) / period
    f01 = 5.8e9 * (np.cos(angle) ** 2 + 0.6 * np.sin(angle) ** 2) ** 0.25 - 0.3e9
    fit = fit_flux(bias, f01 + np.random.default_rng(seed).normal(0, 3e6, 31))
    assert abs(fit.sweet_spot - top) < 5 * fit.sweet_spot_error < 0.01
    assert abs(fit.period - period) < 5 * fit.period_error < 0.03


def test_a_dead_flux_line_fails(rng):
    rows = [response(rng, "notch") for _ in range(15)]
    with pytest.raises(FitError, match="flux line"):
        fit_flux_map(np.linspace(-1, 1, 15), FREQUENCY, rows)


@pytest.mark.parametrize("sense", [1, -1])
def test_a_line_beside_a_stronger_known_one(sense, rng):
    f = 6e9 + np.linspace(-8e6, 8e6, 81)
    wanted, known = (1 / (1 + sense * 2j * (f - at) / 1e6) for at in (6e9 - 3e6, 6e9))
    s = 1 - 0.6 * wanted - 1.4 * known + rng.normal(0, 0.01, (81, 2)) @ [1, 1j]
    fit = fit_resonator(f, s, geometry="reflection", delay=0, neighbours=[(6e9, 1e6)])
    assert abs(fit.frequency - (6e9 - 3e6)) < 4 * fit.frequency_error < 50e3
    with pytest.raises(FitError):
        fit_resonator(f, s + 0.6 * wanted, geometry="reflection", delay=0, neighbours=[(6e9, 1e6)])


def test_the_background_of_a_magnitude_is_a_magnitude(rng):
    slope = np.sqrt(np.linspace(0.5, 1.5, len(FREQUENCY)))
    magnitude = 3 * slope * abs(response(rng, "notch", noise=0.001))
    fit = fit_resonator(FREQUENCY, magnitude, geometry="notch")
    assert fit.background == pytest.approx(3 * slope, rel=0.01)
